"""What a tool asks of the reader of cells."""

from dataclasses import dataclass

from anndata import AnnData

from spacemap._adata.representation import Source
from spacemap._core.runtime.threads import Workers


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """A tool's options for reading, checked and resolved."""

    adata: AnnData
    source: Source | None
    """Where to search. None if the object lacks the coordinates."""
    named: bool
    """Whether the user named the representation, its columns or the metric."""
    graph_named: bool
    """Whether the user named the graph."""
    recompute: bool | str
    n_neighbors: int | None
    connectivities: bool
    """Whether the method lays out the stored connectivities, as UMAP does."""
    seed: int
    workers: Workers

    @property
    def has_coordinates(self) -> bool:
        """Whether the coordinates are stored, and need no PCA."""
        return self.source is not None and not self.source.needs_pca

"""Where the coordinates are."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from spacemap._adata.modalities import Modality
from spacemap._adata.results.slots import in_memory
from spacemap._core.neighbors.metrics import Metric, name_of


@dataclass(frozen=True)
class Source:
    """A slot, and how to measure distances in it. Nothing has been loaded."""

    modality: Modality
    slot: str
    """A key of the modality's ``obsm``, or ``"X"``."""
    n_pcs: int | None
    """The leading columns to use, or the PCs to compute; None for every column."""
    metric: Metric
    needs_pca: bool = False
    layer: str | None = None
    """The layer that stands in for ``X``."""
    mask_var: str | None = None
    """The column of ``var`` that picks the genes for a PCA."""
    passed_over: tuple[str, ...] = ()
    """Entries of ``obsm`` that the user may have meant instead of a PCA."""

    @property
    def key(self) -> str:
        """The slot as ``use_rep`` names it."""
        return self.modality.key(self.slot)

    @cached_property
    def matrix(self) -> Any:
        """An array, a table, or a sparse, Dask, zarr or backed matrix. It is loaded only to be reordered."""
        adata = self.modality.adata
        if self.slot != "X":
            stored = adata.obsm[self.slot]
        else:
            stored = adata.X if self.layer is None else adata.layers[self.layer]
        return stored if self.modality.rows is None else self.modality.align(in_memory(stored))

    @property
    def where(self) -> str:
        """The slot as the user would type it, for a message."""
        if self.slot != "X":
            return self.modality.where(f"obsm[{self.slot!r}]")
        return self.modality.where("X" if self.layer is None else f"layers[{self.layer!r}]")

    def record(self) -> dict[str, Any]:
        """A storable description, from which ``locate_recorded`` finds the coordinates again."""
        optional = {"n_pcs": self.n_pcs, "layer": self.layer, "mask_var": self.mask_var}
        given = {name: value for name, value in optional.items() if value is not None}
        return {"use_rep": self.key, "metric": name_of(self.metric), **given}

    def __str__(self) -> str:
        slot = self.where.replace("`adata.", "`", 1)
        return f"PCs of {slot}" if self.needs_pca else slot

"""Which slot holds the coordinates. Nothing here loads them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from anndata import AnnData

from spacemap._adata.graph.record import find_graph, read_params, recorded_metric
from spacemap._adata.results.slots import listing
from spacemap._core import checks
from spacemap._core.neighbors.metrics import Metric, canonical

N_PCS = 50
"""As in scanpy: up to this many variables are used as they are, and more are reduced to this many PCs."""
PCA_KEYS = ("X_pca", "pca", "PCA", "X_PCA")


class NoRepresentationError(ValueError):
    """The object lacks the coordinates, though a stored graph may still do."""


@dataclass(frozen=True)
class Source:
    """Where the coordinates are. Nothing has been loaded."""

    matrix: Any
    """The slot as it is stored: an array, a table, or a sparse, Dask, zarr or backed matrix."""
    key: str
    """A key of ``obsm``, or ``"X"``."""
    n_pcs: int | None
    """The leading columns to use, or the PCs to compute; None for every column."""
    metric: Metric
    needs_pca: bool = False

    def __str__(self) -> str:
        slot = "`X`" if self.key == "X" else f"`obsm[{self.key!r}]`"
        return f"PCs of {slot}" if self.needs_pca else slot


def locate(
    adata: AnnData,
    *,
    use_rep: str | None = None,
    n_pcs: int | None = None,
    neighbors_key: str | None = None,
    metric: Metric | None = None,
    inherit: bool = True,
) -> Source:
    """Choose the slot by scanpy's rule. With ``inherit``, the stored graph's record gives the defaults."""
    find_graph(adata, neighbors_key)
    params = read_params(adata, neighbors_key or "neighbors") if inherit else {}
    built_on = params.get("use_rep")
    if use_rep is not None and not isinstance(use_rep, str):
        raise ValueError(f"`use_rep` must be 'X' or a key of `adata.obsm`, not {type(use_rep).__name__}.")
    if n_pcs is not None:
        n_pcs = checks.integer("n_pcs", n_pcs, 0)
    metric = (recorded_metric(params) or "euclidean") if metric is None else canonical(metric)

    if use_rep is None and isinstance(built_on, Mapping):
        raise NoRepresentationError(
            "The stored graph joins several modalities, so no one representation stands for it. "
            f"Choose one with `use_rep`; `adata.obsm` holds {listing(adata.obsm)}."
        )
    recorded = _find(adata, built_on) if isinstance(built_on, str) else None
    if use_rep is None and isinstance(built_on, str) and recorded is None:
        # Falling back to the PCs could undo a batch correction.
        raise NoRepresentationError(
            f"The stored graph was built on {built_on!r}, which is gone; `adata.obsm` holds "
            f"{listing(adata.obsm)}. Restore it, or choose another with `use_rep`."
        )
    key = recorded if use_rep is None else _find(adata, use_rep)
    if use_rep is not None and key is None:
        raise ValueError(
            f"`use_rep={use_rep!r}` is not there. `adata.obsm` holds {listing(adata.obsm)}"
            f"{', and `adata.X` is empty' if use_rep == 'X' else ''}."
        )
    inherited = n_pcs is None and (use_rep is None or key == (recorded or _default_key(adata)))
    if inherited and isinstance(params.get("n_pcs"), int | float) and params["n_pcs"] >= 0:
        n_pcs = int(params["n_pcs"])
    if key is None:
        key = "X" if n_pcs == 0 and has_x(adata) else _default_key(adata)
    if key is None:
        if not has_x(adata):
            raise NoRepresentationError(
                f"`adata` has neither `X` nor PCs. Name the coordinates with `use_rep`; `adata.obsm` holds "
                f"{listing(adata.obsm)}."
            )
        return Source(adata.X, "X", n_pcs or N_PCS, metric, needs_pca=True)
    if key == "X":
        return Source(adata.X, "X", None, metric)

    matrix = adata.obsm[key]
    if len(matrix.shape) != 2:
        raise ValueError(f"`adata.obsm[{key!r}]` must be a matrix, but has shape {matrix.shape}.")
    if n_pcs and n_pcs > matrix.shape[1] and not inherited:
        raise ValueError(f"`n_pcs={n_pcs}`, but `adata.obsm[{key!r}]` has only {matrix.shape[1]} columns.")
    return Source(matrix, key, n_pcs if n_pcs and n_pcs < matrix.shape[1] else None, metric)


def has_x(adata: AnnData) -> bool:
    """Whether there is an expression matrix. It is not loaded."""
    if adata.n_vars == 0 or not isinstance(adata, AnnData):  # a MuData has no matrix of its own
        return False
    if adata.isbacked:
        if not adata.file.is_open:
            adata.file.open()
        return "X" in adata.file
    return (adata[:0] if adata.is_view else adata).X is not None  # a view's X is copied at every access


def _find(adata: AnnData, name: str) -> str | None:
    if name == "X" and name not in adata.obsm:
        return "X" if has_x(adata) else None
    return next((key for key in (name, f"X_{name}", name.removeprefix("X_")) if key in adata.obsm), None)


def _default_key(adata: AnnData) -> str | None:
    if adata.n_vars <= N_PCS and has_x(adata):
        return "X"
    return next((key for key in PCA_KEYS if key in adata.obsm), None)

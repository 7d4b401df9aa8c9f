"""The coordinates that neighbours are measured in: first which slot, then its values."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from anndata import AnnData
from scipy.sparse import issparse

from spacemap._adata import log
from spacemap._adata.slots import in_memory, listing
from spacemap._adata.stored import find_graph, read_params
from spacemap._core import checks
from spacemap._core.neighbors.metrics import Metric, canonical
from spacemap._core.neighbors.pca import principal_components
from spacemap._core.neighbors.points import as_matrix, find_origin, prepare
from spacemap._core.report import warn

N_PCS = 50
"""As in scanpy: up to this many variables are used as they are, and more are reduced to this many PCs."""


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


@dataclass(frozen=True)
class Representation:
    """Loaded coordinates."""

    points: np.ndarray
    """As ``Cells.points``."""
    key: str
    n_pcs: int | None
    metric: Metric
    origin: np.ndarray
    """What was subtracted from the stored values: zeros, unless they lie far out."""
    computed: bool = False
    """Whether these are PCs of ``X`` that are stored nowhere."""


def read_representation(
    adata: AnnData,
    *,
    use_rep: str | None = None,
    n_pcs: int | None = None,
    neighbors_key: str | None = None,
    metric: Metric | None = None,
) -> Representation:
    """The coordinates asked for; by default, those that the stored graph was built on."""
    return load(
        adata, locate(adata, use_rep=use_rep, n_pcs=n_pcs, neighbors_key=neighbors_key, metric=metric)
    )


def locate(
    adata: AnnData,
    *,
    use_rep: str | None = None,
    n_pcs: int | None = None,
    neighbors_key: str | None = None,
    metric: Metric | None = None,
    inherit: bool = True,
) -> Source:
    """Choose the slot by scanpy's rule. With ``inherit``, the stored graph's record fills in what is not given."""
    find_graph(adata, neighbors_key)
    params = read_params(adata, neighbors_key or "neighbors") if inherit else {}
    built_on = params.get("use_rep")
    if use_rep is not None and not isinstance(use_rep, str):
        raise ValueError(f"`use_rep` must be 'X' or a key of `adata.obsm`, not {type(use_rep).__name__}.")
    if n_pcs is not None:
        n_pcs = checks.integer("n_pcs", n_pcs, 0)
    metric = _recorded_metric(params) if metric is None else canonical(metric)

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
        key = "X" if n_pcs == 0 and _has_x(adata) else _default_key(adata)
    if key is None:
        if not _has_x(adata):
            raise NoRepresentationError(
                f"`adata` has neither `X` nor PCs. Name the coordinates with `use_rep`; `adata.obsm` holds "
                f"{listing(adata.obsm)}."
            )
        return Source(_x(adata), "X", n_pcs or N_PCS, metric, needs_pca=True)
    if key == "X":
        return Source(_x(adata), "X", None, metric)

    matrix = adata.obsm[key]
    if len(matrix.shape) != 2:
        raise ValueError(f"`adata.obsm[{key!r}]` must be a matrix, but has shape {matrix.shape}.")
    if n_pcs and n_pcs > matrix.shape[1] and not inherited:
        raise ValueError(f"`n_pcs={n_pcs}`, but `adata.obsm[{key!r}]` has only {matrix.shape[1]} columns.")
    return Source(matrix, key, n_pcs if n_pcs and n_pcs < matrix.shape[1] else None, metric)


def load(adata: AnnData, source: Source, *, origin: np.ndarray | None = None) -> Representation:
    """Gather, check and convert the coordinates. ``origin`` is that of other cells, to share their space."""
    where = "`adata.X`" if source.key == "X" else f"`adata.obsm[{source.key!r}]`"
    try:
        x = as_matrix(in_memory(source.matrix))
        if source.key == "X" and _looks_like_counts(x):
            warn(
                "`adata.X` looks like raw counts, so distances will mostly reflect sequencing depth. Run "
                "`sc.pp.normalize_total`, `sc.pp.log1p` and `sc.pp.pca` first."
            )
        if source.needs_pca:
            log.info("    computing PCs of `X`, which are not stored")
            x = principal_components(x, source.n_pcs or N_PCS, names=adata.obs_names)
        elif source.n_pcs is not None:
            x = x[:, : source.n_pcs]
        if origin is None:
            origin = find_origin(x, source.metric)
        points = prepare(x, source.metric, origin=origin, names=adata.obs_names)
    except ValueError as error:
        raise ValueError(f"{where} cannot be used. {error}") from None
    n_pcs = points.shape[1] if source.needs_pca else source.n_pcs
    return Representation(points, source.key, n_pcs, source.metric, origin, source.needs_pca)


def _x(adata: AnnData) -> Any:
    if adata.isbacked and adata.file.is_open and "X" not in adata.file:
        return None
    return getattr(adata, "X", None)


def _has_x(adata: AnnData) -> bool:
    # `X` of a view or a backed subset is a fresh copy, which is too dear for this question.
    if adata.n_vars == 0:
        return False
    return (
        (adata.is_view and _x(adata[:1]) is not None)
        if adata.is_view and not adata.isbacked
        else ("X" in adata.file if adata.isbacked and adata.file.is_open else _x(adata) is not None)
    )


def _find(adata: AnnData, name: str) -> str | None:
    if name == "X" and name not in adata.obsm:
        return "X" if _has_x(adata) else None
    return next((key for key in (name, f"X_{name}", name.removeprefix("X_")) if key in adata.obsm), None)


def _default_key(adata: AnnData) -> str | None:
    if adata.n_vars <= N_PCS and _has_x(adata):
        return "X"
    return next((key for key in ("X_pca", "pca", "PCA", "X_PCA") if key in adata.obsm), None)


def _recorded_metric(params: Mapping[str, Any]) -> Metric:
    metric = params.get("metric")
    try:
        return canonical({"angular": "cosine", None: "euclidean"}.get(metric, metric))
    except (ValueError, TypeError):  # "precomputed", or a name from another tool
        return "euclidean"


def _looks_like_counts(x: Any) -> bool:
    """Whole numbers, none negative, mostly small, with a long tail."""
    sample = x[:: max(1, x.shape[0] // 200)]
    values = np.asarray(sample.data if issparse(sample) else sample, np.float64).ravel()
    if x.shape[1] <= N_PCS and not issparse(x) and (values == 0).mean() < 0.2:
        return False
    values = values[values != 0]
    if not len(values) or not np.isfinite(values).all() or values.min() < 0 or (values % 1).any():
        return False
    return bool(values.max() >= 5 * np.median(values))

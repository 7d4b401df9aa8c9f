"""The coordinates that neighbours are measured in."""

import math
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from anndata import AnnData
from scipy.sparse import issparse

from spacemap._adata import log
from spacemap._adata.graph.provenance import built_on
from spacemap._adata.graph.record import find_graph
from spacemap._adata.results.slots import in_memory
from spacemap._adata.source import N_PCS, Source, locate
from spacemap._core.memory import require
from spacemap._core.neighbors.metrics import Metric
from spacemap._core.neighbors.pca import principal_components
from spacemap._core.neighbors.points import as_matrix, find_origin, prepare
from spacemap._core.neighbors.tidy import BrokenGraphError, entries
from spacemap._core.report import warn

_USE_FIT_SIZE = "`sm.tl.spacemap(fit_size=...)` works through it in chunks."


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


def read_representation(
    adata: AnnData,
    *,
    use_rep: str | None = None,
    n_pcs: int | None = None,
    neighbors_key: str | None = None,
    metric: Metric | None = None,
) -> Representation:
    """The coordinates asked for; by default, those that the stored graph was built on."""
    graph = find_graph(adata, neighbors_key)
    source = None
    plain = graph is not None and graph.kind == "knn" and graph.distances is not None
    if graph is not None and plain and use_rep is None and n_pcs is None and metric is None:
        with suppress(BrokenGraphError):
            source = built_on(adata, graph, entries(in_memory(graph.distances), adata.n_obs))
    if source is None:
        source = locate(adata, use_rep=use_rep, n_pcs=n_pcs, neighbors_key=neighbors_key, metric=metric)
    return load(adata, source)


def load(adata: AnnData, source: Source) -> Representation:
    """Gather, check and convert the coordinates."""
    where = "`adata.X`" if source.key == "X" else f"`adata.obsm[{source.key!r}]`"
    matrix = source.matrix
    if hasattr(matrix, "chunks") and not issparse(getattr(matrix, "_meta", None)):  # dense, on disk or lazy
        size = matrix.dtype.itemsize * math.prod(matrix.shape)
        remedy = "Store PCs in `adata.obsm['X_pca']` first." if source.needs_pca else _USE_FIT_SIZE
        require(size, f"Loading {where}", remedy)
    try:
        x = as_matrix(in_memory(matrix))
        if source.key == "X":
            warn_of_counts(x)
        if source.needs_pca:
            log.info("    computing PCs of `X`, which are not stored")
            x = principal_components(x, source.n_pcs or N_PCS, names=adata.obs_names)
        elif source.n_pcs is not None:
            x = x[:, : source.n_pcs]
        origin = find_origin(x, source.metric)
        points = prepare(x, source.metric, origin=origin, names=adata.obs_names)
    except ValueError as error:
        raise ValueError(f"{where} cannot be used. {error}") from None
    n_pcs = points.shape[1] if source.needs_pca else source.n_pcs
    return Representation(points, source.key, n_pcs, source.metric, origin)


def warn_of_counts(x: Any) -> None:
    """Warn if these rows of ``X`` were not normalised."""
    if looks_like_counts(x):
        warn(
            "`adata.X` looks like raw counts, so distances will mostly reflect sequencing depth. Run "
            "`sc.pp.normalize_total`, `sc.pp.log1p` and `sc.pp.pca` first."
        )


def looks_like_counts(x: Any) -> bool:
    """Whole numbers, none negative, mostly small, with a long tail."""
    sample = x[:: max(1, x.shape[0] // 200)]
    values = np.asarray(sample.data if issparse(sample) else sample, np.float64).ravel()
    if x.shape[1] <= N_PCS and not issparse(x) and (values == 0).mean() < 0.2:
        return False
    values = values[values != 0]
    if not len(values) or not np.isfinite(values).all() or values.min() < 0 or (values % 1).any():
        return False
    return bool(values.max() >= 5 * np.median(values))

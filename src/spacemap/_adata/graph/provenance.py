"""Finding the coordinates that a stored graph was built on, by measuring a sample of its edges again."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from anndata import AnnData
from scipy.sparse import issparse

from spacemap._adata.graph.record import StoredGraph
from spacemap._adata.results.slots import in_memory
from spacemap._adata.source import NoRepresentationError, Source, locate
from spacemap._core.neighbors.audit import COMMON_METRICS, fit
from spacemap._core.neighbors.points import as_matrix
from spacemap._core.neighbors.tidy import Entries

_EDGES = 256


def built_on(adata: AnnData, graph: StoredGraph, distances: Entries) -> Source | None:
    """The slot, columns and metric that give the stored distances, whatever the record claims."""
    for source in _candidates(adata, graph):
        if (found := _match(source, distances, loosely=True)) is not None:
            return found
    return None


def agrees(source: Source, distances: Entries) -> bool:
    """Whether exactly these columns and this metric give the stored distances."""
    return _match(source, distances, loosely=False) is not None


def _candidates(adata: AnnData, graph: StoredGraph) -> Iterator[Source]:
    claimed = None
    with suppress(NoRepresentationError):
        claimed = locate(adata, neighbors_key=graph.key)
        yield claimed
    if claimed is None or not graph.vouched:
        others = list(adata.obsm)
    else:
        # No other slot: that the graph fits a copy of the old PCs does not make it fit the corrected ones.
        # But scanpy's rule turns from the PCs to X when few genes are left.
        others = ["X_pca"] if claimed.key == "X" and "use_rep" not in graph.params else []
    for key in others:
        if key in adata.obsm and len(adata.obsm[key].shape) == 2:
            yield Source(adata.obsm[key], key, None, graph.metric)


def _match(source: Source, distances: Entries, *, loosely: bool) -> Source | None:
    rows, columns, stored = distances.sample(_EDGES)
    between = rows != columns
    if source.needs_pca or not between.any():
        return None
    try:
        a, b = np.split(_rows(source.matrix, np.concatenate([rows[between], columns[between]])), 2)
    except ValueError:  # not numbers
        return None
    stored = stored[between]
    if fit(a[:, : source.n_pcs], b[:, : source.n_pcs], stored, source.metric, any_width=False):
        return source
    for metric in COMMON_METRICS if loosely else ():
        if width := fit(a, b, stored, metric, any_width=source.key != "X"):
            return replace(source, n_pcs=width if width < a.shape[1] else None, metric=metric)
    return None


def _rows(matrix: Any, rows: np.ndarray) -> np.ndarray:
    unique, inverse = np.unique(rows, return_inverse=True)  # HDF5 reads rows in order only
    if issparse(matrix):
        matrix = matrix.tocsr()
    table = hasattr(matrix, "iloc")
    block = as_matrix(in_memory(matrix.iloc[unique] if table else matrix[unique]))
    return np.asarray(block.toarray() if issparse(block) else block, np.float64)[inverse]

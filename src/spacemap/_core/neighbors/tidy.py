"""From a stored matrix that has not been checked, to neighbours or edges that a kernel can trust."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csr_matrix, issparse

from spacemap._core.neighbors.brute_force import sort_rows
from spacemap._core.neighbors.knn import Neighbors
from spacemap._core.runtime.threads import Workers

_BLOCK = 2**16  # entries handled at a time
_ROUNDING = 1e-5  # how far below zero a cosine distance can be rounded, or any other, relative to the largest
_LARGEST = 1e30


class BrokenGraphError(ValueError):
    """The matrix cannot be read as a graph. The message completes "The graph ..."."""


@dataclass(frozen=True)
class Entries:
    """A matrix's rows, with indices in range or negative. The arrays may be the user's own."""

    starts: np.ndarray
    columns: np.ndarray | None
    """None for a full matrix."""
    values: np.ndarray

    @property
    def n(self) -> int:
        """Number of cells."""
        return len(self.starts) - 1

    @property
    def is_full(self) -> bool:
        """Whether it holds every pair, and so is no graph."""
        return self.columns is None or len(self.values) >= self.n * (self.n - 1)

    def joins(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """For each of a few pairs of cells, whether either one's row has an entry for the other."""
        if self.columns is None:
            return np.ones(len(a), bool)
        rows, others = np.r_[a, b], np.r_[b, a]
        sizes = self.starts[rows + 1] - self.starts[rows]
        pair = np.repeat(np.arange(len(rows)), sizes)
        at = np.arange(len(pair)) + (self.starts[rows + 1] - sizes.cumsum())[pair]
        return np.bincount(pair[self.columns[at] == others[pair]] % len(a), minlength=len(a)) > 0

    def sample(self, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Rows, columns and finite values of about ``count`` entries, the same ones every time."""
        size = len(self.values)
        at = np.random.default_rng(0).integers(max(size, 1), size=count if size else 0)
        rows = np.searchsorted(self.starts, at, side="right") - 1
        columns = at % self.n if self.columns is None else self.columns[at]
        values = self.values[at].astype(np.float64)
        real = (columns >= 0) & np.isfinite(values)
        return rows[real], columns[real], values[real]


@dataclass(frozen=True)
class Tidied:
    """Rows in order, in the units that they were stored in."""

    neighbors: Neighbors
    counts: np.ndarray
    """Each row's usable entries, before any were cut off."""
    holds_self: np.ndarray
    n_nan: int


def entries(matrix: Any, n: int) -> Entries:
    """Check the structure by hand: scipy's own conversions crash on an index out of range."""
    if matrix.shape != (n, n):
        raise BrokenGraphError(f"has shape {matrix.shape}, but there are {n:,} cells")
    if matrix.dtype.kind not in "biuf":
        raise BrokenGraphError(f"holds {matrix.dtype}, not real numbers")
    if not issparse(matrix):
        matrix = np.asarray(matrix)
        if np.count_nonzero(matrix) > n * (n - 1) / 2:  # then a zero is a distance, not a missing edge
            return Entries(np.arange(n + 1) * n, None, matrix.ravel())
        rows, columns = np.nonzero(matrix)
        return _by_row(rows, columns, matrix[rows, columns], n)
    if matrix.format not in ("csr", "csc"):
        matrix = matrix.tocoo()
        return _by_row(matrix.row, matrix.col, matrix.data, n)
    starts = matrix.indptr.astype(np.int64)
    stored = min(len(matrix.indices), len(matrix.data))
    if len(starts) != n + 1 or starts[0] != 0 or (np.diff(starts) < 0).any() or starts[-1] > stored:
        raise BrokenGraphError("has a damaged `indptr`")
    others, values = matrix.indices[: starts[-1]], matrix.data[: starts[-1]]
    if matrix.format == "csc":
        return _by_row(others, np.repeat(np.arange(n), np.diff(starts)), values, n)
    _check_range(others, n)
    return Entries(starts, others, values)


def tidy(graph: Entries, most: int, workers: Workers) -> Tidied:
    """The ``most`` nearest of each row, without self, repeats, index -1, NaN or inf. A zero is an edge."""
    sizes = np.diff(graph.starts)
    width = max(1, min(most, int(np.quantile(sizes, 0.99, method="higher"))))
    found = Neighbors(np.empty((graph.n, width), np.int32), np.empty((graph.n, width), np.float32))
    counts, holds_self = np.empty(graph.n, np.int64), np.zeros(graph.n, bool)
    blocks = list(_blocks(sizes, 0, graph.n))
    lows, highs, nans = np.zeros((3, len(blocks)))

    def task(number: int, _: int) -> None:
        rows = blocks[number]
        indices, values = _padded(graph, sizes, rows)
        own = indices == np.arange(rows.start, rows.stop, dtype=np.int32)[:, None]
        real = (indices >= 0) & ~own & (values < np.inf)
        if not (whole := real.all()):
            nans[number], holds_self[rows] = np.count_nonzero(np.isnan(values)), own.any(axis=1)
            indices, values = np.where(real, indices, -1), np.where(real, values, 0)
        lows[number], highs[number] = values.min(initial=0), values.max(initial=0)
        distances = np.abs(values.clip(0, _LARGEST).astype(np.float32, copy=False))  # abs clears -0.0
        if not whole:
            distances[~real] = np.inf
        indices, distances = sort_rows(*_without_repeats(indices.astype(np.int32, copy=False), distances))
        filled = indices.shape[1]
        counts[rows] = filled if indices.min(initial=0) >= 0 else np.count_nonzero(indices >= 0, axis=1)
        found.indices[rows, :filled], found.indices[rows, filled:] = indices[:, :width], -1
        found.distances[rows, :filled], found.distances[rows, filled:] = distances[:, :width], np.inf

    workers.run(task, len(blocks), 1)
    lowest, highest, n_nan = lows.min(), highs.max(), int(nans.sum())
    if lowest < -_ROUNDING * max(highest, 0.1):
        raise BrokenGraphError(f"holds negative distances (down to {lowest:.3g})")
    if highest > _LARGEST:
        raise BrokenGraphError(f"holds distances too large to compute with (up to {highest:.3g})")
    if not counts.any():
        raise BrokenGraphError("has no edges")
    return Tidied(found, counts, holds_self, n_nan)


def as_edges(graph: Entries) -> csr_matrix:
    """Similarities as ``Cells.edges``: symmetric, in (0, 1], with no diagonal."""
    n = graph.n
    rows = np.repeat(np.arange(n, dtype=np.int32), np.diff(graph.starts))
    columns = np.tile(np.arange(n, dtype=np.int32), n) if graph.columns is None else graph.columns
    real = (columns >= 0) & (columns != rows) & (graph.values != 0)
    weights = graph.values[real]
    if not np.isfinite(weights).all() or (weights < 0).any():
        raise BrokenGraphError("holds NaN, infinite or negative similarities")
    if not len(weights):
        raise BrokenGraphError("has no edges")
    edges = csr_matrix(((weights / weights.max()).astype(np.float32), (rows[real], columns[real])), (n, n))
    edges = edges.maximum(edges.T).tocsr()
    np.minimum(edges.data, 1, out=edges.data)  # repeated entries were summed
    return edges


def _check_range(indices: np.ndarray, n: int) -> None:
    if indices.max(initial=0) >= n:
        raise BrokenGraphError(f"has an index out of range ({indices.max():,}, for {n:,} cells)")


def _by_row(rows: np.ndarray, columns: np.ndarray, values: np.ndarray, n: int) -> Entries:
    _check_range(rows, n)
    _check_range(columns, n)
    order = np.argsort(rows, kind="stable")[np.count_nonzero(rows < 0) :]
    return Entries(np.searchsorted(rows[order], np.arange(n + 1)), columns[order], values[order])


def _blocks(sizes: np.ndarray, start: int, stop: int) -> Iterator[slice]:
    """Runs of rows that stay small when padded, even beside a hub."""
    if stop - start == 1 or (stop - start) * sizes[start:stop].max() <= _BLOCK:
        yield slice(start, stop)
    else:
        yield from _blocks(sizes, start, (start + stop) // 2)
        yield from _blocks(sizes, (start + stop) // 2, stop)


def _padded(graph: Entries, sizes: np.ndarray, rows: slice) -> tuple[np.ndarray, np.ndarray]:
    sizes, span = sizes[rows], slice(graph.starts[rows.start], graph.starts[rows.stop])
    shape = (len(sizes), sizes.max())
    values = graph.values[span].astype(np.result_type(graph.values.dtype, np.float32), copy=False)
    if graph.columns is None:
        return np.broadcast_to(np.arange(graph.n), shape), values.reshape(shape)
    if sizes.min() == shape[1]:
        return graph.columns[span].reshape(shape), values.reshape(shape)
    filled = np.arange(shape[1]) < sizes[:, None]
    indices, padded = np.full(shape, -1, np.int64), np.zeros(shape, values.dtype)
    indices[filled], padded[filled] = graph.columns[span], values
    return indices, padded


def _without_repeats(indices: np.ndarray, distances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    ordered = np.sort(indices, axis=1)
    repeat = (ordered[:, 1:] == ordered[:, :-1]) & (ordered[:, 1:] >= 0)
    if not repeat.any():
        return indices, distances
    distances = np.take_along_axis(distances, np.lexsort((distances, indices)), 1)
    ordered[:, 1:][repeat], distances[:, 1:][repeat] = -1, np.inf
    return ordered, distances

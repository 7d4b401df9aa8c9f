"""The noise floor: how far neighbours lie apart in the last principal components, which hold only noise."""

import numpy as np

from spacemap._core.depth.trend import EDGES, adjacency, ramp
from spacemap._core.neighbors.knn import Neighbors
from spacemap._core.runtime.jit import kernel
from spacemap._core.runtime.threads import Workers

_LEADING = 20  # components that are never taken for noise
_FEWEST, _MOST = 5, 250  # columns that a floor is measured in; a matrix with more holds genes
_CELLS, _WALKS, _STEPS = 2500, 500, 8
_WIDEST = 50  # columns that depth is looked for in
_FORGOTTEN, _REMEMBERED = 0.15, 0.3  # a column's correlation between the two ends of a walk
_VISIBLE = 0.02, 0.06  # shares of the variance of depth, beyond chance, between which the floor comes in


def first_column(width: int) -> int:
    """Where the floor begins."""
    return max(_LEADING, width // 2)


def trust(points: np.ndarray, log_depth: np.ndarray, neighbors: Neighbors) -> float:
    """From 0 to 1: whether these are principal components that depth has marked, and the last ones are noise."""
    first = first_column(points.shape[1])
    if not _FEWEST <= points.shape[1] - first <= _MOST:
        return 0.0
    variance = _squares(_centred(points[:: 1 + len(points) // 20_000]))
    if (variance[:first, None] > variance[first:]).mean() < 0.8:  # not 1, as Harmony disturbs the order
        return 0.0
    visible = ramp(_depth_in(points, log_depth, neighbors), *_VISIBLE)
    return visible and visible * ramp(_memory(points[:, first:], neighbors), _REMEMBERED, _FORGOTTEN)


def _depth_in(points: np.ndarray, log_depth: np.ndarray, neighbors: Neighbors) -> float:
    """How well a cell's place among its neighbours tells its depth among theirs: R², less what chance gives."""
    rows = np.arange(0, len(points), 1 + len(points) // _CELLS)
    others = neighbors.indices[rows, :EDGES]
    others = np.where(others < 0, rows[:, None].astype(others.dtype), others)
    gaps = log_depth[rows, None] - log_depth[others]
    y = _centred(np.where(np.isnan(gaps), 0, gaps).mean(axis=1, dtype=np.float64))
    offsets = points[rows] - adjacency(others, len(points)) @ points / others.shape[1]
    x = _centred(offsets[:, :_WIDEST]).astype(np.float64)
    n, width = x.shape
    if n <= 2 * width or y.std() < 1e-4 or not x.any():
        return 0.0
    gram, moments = x.T @ x, x.T @ y
    explained = moments @ np.linalg.solve(gram + 1e-12 * gram.trace() * np.eye(width), moments) / (y @ y)
    return float(explained - (width + 3 * np.sqrt(2 * width)) / n)


def _memory(points: np.ndarray, neighbors: Neighbors) -> float:
    """A column that tells types apart keeps its value along a random walk on the graph; noise is forgotten."""
    rng = np.random.default_rng(0)
    starts = ends = rng.integers(len(points), size=_WALKS)
    for slots in rng.integers(min(neighbors.k, EDGES), size=(_STEPS, _WALKS)):
        steps = neighbors.indices[ends, slots]
        ends = np.where(steps < 0, ends, steps)
    before, after = _centred(points[starts]), _centred(points[ends])
    scale = np.sqrt(_squares(before)) * np.sqrt(_squares(after))
    products = np.einsum("ij,ij->j", before, after)
    return float(np.median(np.divide(products, scale, np.ones(len(scale)), where=scale > 0)))


def _centred(values: np.ndarray) -> np.ndarray:
    return values - values.mean(axis=0)


def _squares(values: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->j", values, values)


def share(points: np.ndarray, neighbors: Neighbors, workers: Workers) -> np.ndarray:
    """The share of each cell's squared edge lengths that is noise, if every column holds as much as the last do.

    NaN for a cell without an edge of any length.
    """
    width, shares = points.shape[1], np.empty(len(points), np.float32)
    first = first_column(width)
    workers.run(_last_columns, len(points), 4096, points, neighbors.indices, first, shares)
    return shares * np.float32(width / (width - first))


@kernel
def _last_columns(
    start: int, stop: int, points: np.ndarray, indices: np.ndarray, first: int, shares: np.ndarray
) -> None:
    squares = np.empty(points.shape[1], np.float32)
    for i in range(start, stop):
        for column in range(len(squares)):  # a slice takes as long to compile as all the rest
            squares[column] = 0
        for slot in range(EDGES if indices.shape[1] > EDGES else indices.shape[1]):
            j = indices[i, slot]
            if j >= 0:
                for column in range(len(squares)):
                    step = points[i, column] - points[j, column]
                    squares[column] += step * step
        last = total = 0.0
        for column in range(len(squares)):
            total += squares[column]
            last += squares[column] if column >= first else 0.0
        shares[i] = last / total if last > 0 else np.nan

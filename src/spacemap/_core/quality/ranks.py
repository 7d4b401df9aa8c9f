"""Euclidean distances, neighbours and ranks of chosen cells, alike in the data and on a map."""

from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree

from spacemap._core.neighbors.knn import Neighbors
from spacemap._core.neighbors.search import Index, exact
from spacemap._core.runtime.jit import kernel
from spacemap._core.runtime.threads import Workers

Finder = Callable[[np.ndarray, int], Neighbors]
"""Gives the ``k`` nearest others of some rows."""

_TREE_DIMENSIONS = 4  # beyond this a k-d tree visits too much of the data


def finder(points: np.ndarray, workers: Workers, *, seed: int | None = None) -> Finder:
    """An exact search. With a ``seed``, it may be approximate, in order to serve every cell."""
    if points.shape[1] <= _TREE_DIMENSIONS:
        tree = KDTree(points, balanced_tree=False)
        return lambda rows, k: without_self(rows, *tree.query(points[rows], k + 1, workers=workers.count))
    if seed is None:
        return lambda rows, k: exact(points, rows, k, workers=workers)
    index = Index(points, seed, workers)

    def find(rows: np.ndarray, k: int) -> Neighbors:
        found = index.query(points[rows], k + 1, workers)
        return without_self(rows, found.distances, found.indices)

    return find


def without_self(rows: np.ndarray, distances: np.ndarray, indices: np.ndarray) -> Neighbors:
    """Drop each row's own cell, which among identical cells need not come first, or be there at all."""
    keep = indices != rows[:, None]
    keep[keep.all(axis=1), -1] = False
    shape = (len(rows), indices.shape[1] - 1)
    return Neighbors(
        indices[keep].reshape(shape).astype(np.int32), distances[keep].reshape(shape).astype(np.float32)
    )


def lengths(points: np.ndarray, rows: np.ndarray, others: np.ndarray, workers: Workers) -> np.ndarray:
    """The distance from each of ``rows`` to each cell in its row of ``others``."""
    out = np.empty(others.shape, np.float32)
    rows, others = (np.ascontiguousarray(cells, np.int32) for cells in (rows, others))
    workers.run(_lengths, len(rows), 1024, points, rows, others, out)
    return out


@kernel
def _lengths(
    start: int, stop: int, points: np.ndarray, rows: np.ndarray, others: np.ndarray, out: np.ndarray
) -> None:
    for i in range(start, stop):
        for j in range(others.shape[1]):
            a, b, total = points[rows[i]], points[others[i, j]], np.float32(0)
            for column in range(len(a)):
                total += (a[column] - b[column]) ** 2
            out[i, j] = np.sqrt(total)


def ranks(
    points: np.ndarray, rows: np.ndarray, others: np.ndarray, reference: np.ndarray, workers: Workers
) -> np.ndarray:
    """Where each of ``others`` stands among all cells by distance from its row's cell; the nearest is 1.

    Nearer cells are counted among ``reference``, which holds ``rows``, and scaled up to all cells. The count
    is exact if ``reference`` is every cell, and otherwise unbiased. Ties share their mean rank.
    """
    centre = points[reference].mean(axis=0, dtype=np.float64)
    pool = points[reference] - centre
    norms = np.einsum("ij,ij->i", pool, pool)
    counts = np.empty(others.shape)

    def task(start: int, stop: int) -> None:
        own = points[rows[start:stop]] - centre
        # Squared distances less the row's own squared norm, which does not change their order.
        keys = (-2 * own) @ pool.T
        keys += norms
        targets = points[others[start:stop]] - centre
        target_norms = np.einsum("ijk,ijk->ij", targets, targets)
        wanted = target_norms - 2 * np.einsum("ik,ijk->ij", own, targets)
        rounding = 1e-13 * (target_norms + np.einsum("ij,ij->i", own, own)[:, None])
        for i in range(stop - start):
            row = np.sort(keys[i, keys[i] <= (wanted[i] + rounding[i]).max()])
            below = np.searchsorted(row, wanted[i] - rounding[i])
            counts[start + i] = (below + np.searchsorted(row, wanted[i] + rounding[i], "right")) / 2

    workers.run(task, len(rows), 64)
    # The count includes the row's own cell, and half of the target.
    return (counts - 1) * (len(points) - 1) / (len(reference) - 1) + 0.5

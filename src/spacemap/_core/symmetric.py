"""From each cell's own weights to one symmetric graph."""

import numpy as np
from scipy.sparse import csr_matrix

from spacemap._core.jit import kernel
from spacemap._core.simd.lanes import prefetch
from spacemap._core.threads import Workers


def symmetrize(indices: np.ndarray, weights: np.ndarray, workers: Workers, *, fuzzy: bool) -> csr_matrix:
    """Join the two directions of each edge: ``a + b - ab`` if ``fuzzy``, else ``(a + b) / 2``.

    A row lists the cell's own neighbours first, then the cells that only point at it, so its columns are
    not sorted. Index -1 is no edge.
    """
    n = len(indices)
    joined, one_way = join(indices, weights, workers, fuzzy=fuzzy)
    ends = np.zeros(n + 1, np.int64)
    _count(indices, one_way, ends)
    np.cumsum(ends, out=ends)
    columns, data = np.empty(ends[-1], np.int32), np.empty(ends[-1], np.float32)
    _fill(indices, joined, one_way, ends, ends[1:].copy(), columns, data)
    return csr_matrix((data, columns, ends), shape=(n, n))


def pattern(graph: csr_matrix) -> tuple[np.ndarray, np.ndarray]:
    """Where the rows end, and their columns, in the one pair of types that kernels are compiled for."""
    return graph.indptr.astype(np.int64), graph.indices.astype(np.int32, copy=False)


def join(
    indices: np.ndarray, weights: np.ndarray, workers: Workers, *, fuzzy: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The symmetric weight of each listed edge, and whether its other end leaves it out."""
    joined = np.empty_like(weights)
    one_way = np.empty(indices.shape, np.bool_)
    workers.run(_join, len(indices), 4096, indices, weights, fuzzy, joined, one_way)
    return joined, one_way


@kernel
def _join(
    start: int,
    stop: int,
    indices: np.ndarray,
    weights: np.ndarray,
    fuzzy: bool,
    joined: np.ndarray,
    one_way: np.ndarray,
) -> None:
    k = indices.shape[1]
    for i in range(start, stop):
        for slot in range(k):
            ahead = indices[min(i + 1, stop - 1), slot]
            prefetch(indices, ahead, 0)
            prefetch(indices, ahead, k - 1)
            prefetch(weights, ahead, k // 2)
            j, back = indices[i, slot], -1
            if j >= 0:
                for other in range(k - 1, -1, -1):
                    back = other if indices[np.uint64(j), np.uint64(other)] == i else back
            a, b = weights[i, slot], weights[j, max(back, 0)] * np.float32(back >= 0)
            # Ordered, so that both directions round alike.
            a, b = max(a, b), min(a, b)
            joined[i, slot] = a + b * (1 - a) if fuzzy else (a + b) / 2
            one_way[i, slot] = j >= 0 and back < 0


@kernel
def _count(indices: np.ndarray, one_way: np.ndarray, counts: np.ndarray) -> None:
    for i in range(len(indices)):
        for slot in range(indices.shape[1]):
            if indices[i, slot] >= 0:
                counts[i + 1] += 1
                counts[indices[i, slot] + 1] += one_way[i, slot]


@kernel
def _fill(
    indices: np.ndarray,
    joined: np.ndarray,
    one_way: np.ndarray,
    starts: np.ndarray,
    tails: np.ndarray,
    columns: np.ndarray,
    data: np.ndarray,
) -> None:
    for i in range(len(indices)):
        head = starts[i]
        for slot in range(indices.shape[1]):
            j = indices[i, slot]
            if j >= 0:
                columns[head], data[head] = j, joined[i, slot]
                head += 1
            if one_way[i, slot]:
                tails[j] -= 1
                columns[tails[j]], data[tails[j]] = i, joined[i, slot]

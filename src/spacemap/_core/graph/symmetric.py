"""From each cell's own weights to one symmetric graph."""

import numpy as np
from scipy.sparse import csr_matrix

from spacemap._core.runtime.jit import kernel
from spacemap._core.runtime.threads import Workers
from spacemap._core.simd.lanes import prefetch

_LEAST_BITS = 12  # a block has at least 2 ** 12 cells
_MOST_BLOCKS_BITS = 8  # and there are at most 2 ** 8 blocks


def symmetrize(indices: np.ndarray, weights: np.ndarray, workers: Workers, *, fuzzy: bool) -> csr_matrix:
    """Join the two directions of each edge: ``a + b - ab`` if ``fuzzy``, else ``(a + b) / 2``.

    A row lists the cell's own neighbours first, then the cells that only point at it, so its columns are
    not sorted. Index -1 is no edge.
    """
    n = len(indices)
    joined, one_way = join(indices, weights, workers, fuzzy=fuzzy)
    # One-way edges are first sorted into blocks of the cells that they point at. Then each block's rows fit
    # in the cache, and no two threads write to the same row.
    bits = max(_LEAST_BITS, n.bit_length() - _MOST_BLOCKS_BITS)
    n_blocks = (n >> bits) + 1
    counts = np.zeros((n_blocks, n_blocks), np.int64)
    workers.run(_count_blocks, n, 1 << bits, indices, one_way, bits, counts)
    starts = np.r_[0, counts.T.cumsum()]
    pairs, values = np.empty((starts[-1], 2), np.int32), np.empty(starts[-1], np.float32)
    heads = starts[:-1].reshape(counts.shape).T.copy()
    workers.run(_sort_blocks, n, 1 << bits, indices, joined, one_way, bits, heads, pairs, values)

    blocks, ends = starts[::n_blocks].copy(), np.zeros(n + 1, np.int64)
    workers.run(_count_rows, n, 1 << bits, indices, bits, blocks, pairs, ends[1:])
    np.cumsum(ends, out=ends)
    columns, data = np.empty(ends[-1], np.int32), np.empty(ends[-1], np.float32)
    workers.run(_fill_rows, n, 1 << bits, indices, joined, bits, blocks, pairs, values, ends, columns, data)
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
def _count_blocks(
    start: int, stop: int, indices: np.ndarray, one_way: np.ndarray, bits: int, counts: np.ndarray
) -> None:
    own = counts[start >> bits]
    for i in range(start, stop):
        for slot in range(indices.shape[1]):
            own[np.uint32(max(indices[i, slot], 0) >> bits)] += one_way[i, slot]


@kernel
def _sort_blocks(
    start: int,
    stop: int,
    indices: np.ndarray,
    joined: np.ndarray,
    one_way: np.ndarray,
    bits: int,
    heads: np.ndarray,
    pairs: np.ndarray,
    values: np.ndarray,
) -> None:
    own = heads[start >> bits]
    for i in range(start, stop):
        for slot in range(indices.shape[1]):
            if one_way[i, slot]:
                j = indices[i, slot]
                e = np.uint64(own[np.uint32(j >> bits)])
                own[np.uint32(j >> bits)] += 1
                pairs[e, 0], pairs[e, 1], values[e] = j, i, joined[i, slot]


@kernel
def _count_rows(
    start: int,
    stop: int,
    indices: np.ndarray,
    bits: int,
    blocks: np.ndarray,
    pairs: np.ndarray,
    counts: np.ndarray,
) -> None:
    for i in range(start, stop):
        for slot in range(indices.shape[1]):
            counts[i] += indices[i, slot] >= 0
    for e in range(blocks[start >> bits], blocks[(start >> bits) + 1]):
        counts[np.uint32(pairs[e, 0])] += 1


@kernel
def _fill_rows(
    start: int,
    stop: int,
    indices: np.ndarray,
    joined: np.ndarray,
    bits: int,
    blocks: np.ndarray,
    pairs: np.ndarray,
    values: np.ndarray,
    ends: np.ndarray,
    columns: np.ndarray,
    data: np.ndarray,
) -> None:
    heads = np.empty(stop - start, np.uint64)
    for i in range(start, stop):
        head = ends[i]
        for slot in range(indices.shape[1]):
            if indices[i, slot] >= 0:
                columns[head], data[head] = indices[i, slot], joined[i, slot]
                head += 1
        heads[i - start] = head
    for e in range(blocks[start >> bits], blocks[(start >> bits) + 1]):
        row = np.uint64(pairs[e, 0] - start)
        columns[heads[row]], data[heads[row]] = pairs[e, 1], values[e]
        heads[row] += np.uint64(1)

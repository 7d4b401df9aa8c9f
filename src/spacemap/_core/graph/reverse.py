"""For each edge of a neighbour graph the edge back, and for each cell the edges that only come in.

An edge's number is its place in the flattened rows of neighbours.
"""

from dataclasses import dataclass

import numpy as np

from spacemap._core.runtime.jit import kernel
from spacemap._core.runtime.threads import Workers
from spacemap._core.simd.lanes import prefetch

_FEW = 2**21  # up to so many comparisons, NumPy is done long before the kernels would be compiled
_LEAST_BITS = 12  # a block has at least 2 ** 12 cells
_MOST_BLOCKS_BITS = 8  # and there are at most 2 ** 8 blocks


@dataclass(frozen=True)
class Reverse:
    """What joining the two directions of the edges needs to know, whatever their weights."""

    back: np.ndarray
    """int32, for each listed edge: the first slot in which its other end lists the cell, or -1."""
    incoming: np.ndarray
    """int64: the edges with no edge back, in the order of the cells that they point at, and then in their own."""
    ends: np.ndarray
    """int64: those that point at cell i are ``incoming[ends[i] : ends[i + 1]]``."""


def find_reverse(indices: np.ndarray, workers: Workers) -> Reverse:
    """Of these rows of neighbours, in which index -1 is no edge."""
    n, k = indices.shape
    if n * k * k <= _FEW:
        return _of_few(indices)
    # One-way edges are first sorted into blocks of the cells that they point at. Then each block's rows fit
    # in the cache, and no two threads write to the same row.
    bits = max(_LEAST_BITS, n.bit_length() - _MOST_BLOCKS_BITS)
    n_blocks = (n >> bits) + 1
    back, counts = np.empty_like(indices), np.zeros((n_blocks, n_blocks), np.int64)
    workers.run(_find_back, n, 1 << bits, indices, bits, back, counts)
    starts = np.r_[0, counts.T.cumsum()]
    heads, keys = starts[:-1].reshape(counts.shape).T.copy(), np.empty(starts[-1], np.int64)
    workers.run(_sort_into_blocks, n, 1 << bits, indices, back, bits, heads, keys)
    incoming, ends = np.empty_like(keys), np.zeros(n + 1, np.int64)
    workers.run(_sort_into_rows, n, 1 << bits, bits, starts[::n_blocks].copy(), keys, incoming, ends[1:])
    return Reverse(back, incoming, ends)


def _of_few(indices: np.ndarray) -> Reverse:
    cells = np.arange(len(indices) + 1)
    mutual = (indices[indices] == cells[:-1, None, None]) & (indices >= 0)[:, :, None]
    back = np.where(mutual.any(axis=2), mutual.argmax(axis=2), -1).astype(np.int32)
    edges = np.flatnonzero((back < 0) & (indices >= 0))
    incoming = edges[np.argsort(indices.ravel()[edges], kind="stable")]
    return Reverse(back, incoming, np.searchsorted(indices.ravel()[incoming], cells))


@kernel
def _find_back(
    start: int, stop: int, indices: np.ndarray, bits: int, back: np.ndarray, counts: np.ndarray
) -> None:
    k, block = indices.shape[1], start >> bits
    for i in range(start, stop):
        for slot in range(k):
            ahead = indices[i + (i + 1 < stop), slot]
            prefetch(indices, ahead, 0)
            prefetch(indices, ahead, k - 1)
            j, found = indices[i, slot], -1
            if j >= 0:
                for other in range(k - 1, -1, -1):
                    found = other if indices[np.uint64(j), np.uint64(other)] == i else found
                counts[block, np.uint32(j >> bits)] += found < 0
            back[i, slot] = found


@kernel
def _sort_into_blocks(
    start: int,
    stop: int,
    indices: np.ndarray,
    back: np.ndarray,
    bits: int,
    heads: np.ndarray,
    keys: np.ndarray,
) -> None:
    """A key is an edge's number above the place in its block of the cell that it points at."""
    k, block = indices.shape[1], start >> bits
    for i in range(start, stop):
        for slot in range(k):
            j = indices[i, slot]
            if back[i, slot] < 0 <= j:
                other = np.uint32(j >> bits)
                keys[np.uint64(heads[block, other])] = (i * k + slot) << bits | j & ((1 << bits) - 1)
                heads[block, other] += 1


@kernel
def _sort_into_rows(
    start: int,
    stop: int,
    bits: int,
    blocks: np.ndarray,
    keys: np.ndarray,
    incoming: np.ndarray,
    ends: np.ndarray,
) -> None:
    """A counting sort. ``ends`` holds each row's count, then its start, and at last its end."""
    first, last, mask = blocks[start >> bits], blocks[(start >> bits) + 1], (1 << bits) - 1
    for e in range(first, last):
        ends[np.uint64(start + (keys[e] & mask))] += 1
    head = first
    for i in range(start, stop):
        ends[i], head = head, head + ends[i]
    for e in range(first, last):
        row = np.uint64(start + (keys[e] & mask))
        incoming[np.uint64(ends[row])] = keys[e] >> bits
        ends[row] += 1

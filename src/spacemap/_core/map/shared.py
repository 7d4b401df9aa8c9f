"""Edges weighted by shared neighbours (Jarvis and Patrick 1973).

The two ends of an edge along a chain of cells have many neighbours in common. Those of a stray edge between two
types have none. So a chain can pull hard while stray edges leave a gap open.
"""

import numpy as np
from scipy.sparse import csr_matrix

from spacemap._core.graph.symmetric import pattern
from spacemap._core.runtime.jit import kernel
from spacemap._core.runtime.threads import Workers
from spacemap._core.simd.lanes import prefetch

_AHEAD = 8  # edges; their rows are fetched early, which halves the time


def weigh_by_shared(graph: csr_matrix, power: float, workers: Workers) -> csr_matrix:
    """A symmetric graph with each weight times ``min(1, overlap / mean overlap) ** power``.

    The overlap is the Jaccard index of the two ends' neighbours, themselves included.
    """
    n, factors = graph.shape[0], np.zeros(graph.nnz, np.float32)
    workers.run(_overlaps, n, max(4096, n // 64), *pattern(graph), factors)
    mean = np.einsum("i,i", factors, graph.data, dtype=np.float64) / max(
        graph.data.sum(dtype=np.float64), 1e-30
    )
    factors /= np.float32(mean or 1)
    np.minimum(factors, 1, out=factors)
    factors **= power
    factors *= graph.data
    return csr_matrix((factors, graph.indices, graph.indptr), graph.shape)


@kernel
def _overlaps(start: int, stop: int, ends: np.ndarray, columns: np.ndarray, overlaps: np.ndarray) -> None:
    """The end with more edges looks through those of the other, and writes both directions. No hub is read often."""
    is_neighbor, line = np.zeros(len(ends), np.uint8), columns[None]
    for i in range(start, stop):
        first, last = np.uint64(ends[i]), np.uint64(ends[i + 1])
        for e in range(first, last):
            is_neighbor[np.uint32(columns[e])] = 1
        for e in range(first, last):
            ahead = ends[np.uint32(columns[min(int(e) + _AHEAD, len(columns) - 1)])]
            prefetch(line, 0, ahead)
            prefetch(line, 0, ahead + 16)
            j, shared, back = np.uint32(columns[e]), 2, e
            own, other = ends[i + 1] - ends[i], ends[j + 1] - ends[j]
            if other > own or (other == own and j > i):
                continue
            for f in range(np.uint64(ends[j]), np.uint64(ends[j + 1])):
                shared += is_neighbor[np.uint32(columns[f])]
                back = f if columns[f] == i else back
            overlaps[e] = overlaps[back] = np.float32(shared) / np.float32(own + other + 2 - shared)
        for e in range(first, last):
            is_neighbor[np.uint32(columns[e])] = 0

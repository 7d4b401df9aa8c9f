"""From each cell's own weights to one symmetric graph."""

import numpy as np
from scipy.sparse import csr_matrix

from spacemap._core.graph.reverse import Reverse, find_reverse
from spacemap._core.runtime.jit import kernel
from spacemap._core.runtime.threads import Workers

_CHUNK = 4096


def symmetrize(
    indices: np.ndarray, weights: np.ndarray, workers: Workers, *, fuzzy: bool, reverse: Reverse | None = None
) -> csr_matrix:
    """Join the two directions of each edge: ``a + b - ab`` if ``fuzzy``, else ``(a + b) / 2``.

    A row lists the cell's own neighbours first, then the cells that only point at it, so its columns are
    not sorted. Index -1 is no edge. ``reverse`` is that of ``indices``, if it has been found already.
    """
    n, k = indices.shape
    reverse = reverse or find_reverse(indices, workers)
    own = np.arange(n + 1) * k if indices.min() >= 0 else np.r_[0, (indices >= 0).sum(axis=1).cumsum()]
    ends = own + reverse.ends
    columns, data = np.empty(ends[-1], np.int32), np.empty(ends[-1], np.float32)
    arrays = indices, weights, weights, reverse.back, reverse.incoming, reverse.ends, ends, columns, data
    workers.run(_join, n, _CHUNK, fuzzy, False, *arrays)
    return csr_matrix((data, columns, ends), shape=(n, n))


def root_mean_square(
    indices: np.ndarray, weights: np.ndarray, lengths: np.ndarray, reverse: Reverse, workers: Workers
) -> np.ndarray:
    """Of the lengths of each cell's edges, weighted as in the fuzzy symmetric graph. NaN for a cell with none."""
    found = np.empty(len(indices), np.float32)
    unused = reverse.ends, np.empty(0, np.int32)
    arrays = indices, weights, lengths, reverse.back, reverse.incoming, reverse.ends, *unused, found
    workers.run(_join, len(indices), _CHUNK, True, True, *arrays)
    return found


def pattern(graph: csr_matrix) -> tuple[np.ndarray, np.ndarray]:
    """Where the rows end, and their columns, in the one pair of types that kernels are compiled for."""
    return graph.indptr.astype(np.int64), graph.indices.astype(np.int32, copy=False)


@kernel
def _join(
    start: int,
    stop: int,
    fuzzy: bool,
    average: bool,
    indices: np.ndarray,
    weights: np.ndarray,
    lengths: np.ndarray,
    back: np.ndarray,
    incoming: np.ndarray,
    incoming_ends: np.ndarray,
    ends: np.ndarray,
    columns: np.ndarray,
    out: np.ndarray,
) -> None:
    """Go along each row of the symmetric graph, and write it out or ``average`` its lengths."""
    k = np.uint64(indices.shape[1])
    for i in range(start, stop):
        head, squares, mass = np.uint64(ends[i]), 0.0, 0.0
        for slot in range(k):
            j, other = indices[i, slot], back[i, slot]
            if j < 0:
                continue
            a = weights[i, slot]
            b = weights[np.uint64(j), np.uint64(other * (other >= 0))] * np.float32(other >= 0)
            high, low = (a if a > b else b), (b if a > b else a)  # so that both directions round alike
            weight = high + low * (1 - high) if fuzzy else (high + low) / 2
            if average:
                squares, mass = squares + weight * lengths[i, slot] * lengths[i, slot], mass + weight
            else:
                columns[head], out[head] = j, weight
                head += np.uint64(1)
        for e in range(incoming_ends[i], incoming_ends[i + 1]):
            edge = np.uint64(incoming[np.uint64(e)])
            cell, place = edge // k, edge % k
            weight = weights[cell, place] * (1.0 if fuzzy else 0.5)
            if average:
                squares, mass = squares + weight * lengths[cell, place] * lengths[cell, place], mass + weight
            else:
                columns[head], out[head] = cell, weight
                head += np.uint64(1)
        if average:
            out[i] = np.sqrt(squares / mass)

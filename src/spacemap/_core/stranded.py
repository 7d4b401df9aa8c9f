"""Cells that a layout has left among strangers."""

import numpy as np
from scipy.sparse import csr_matrix
from scipy.spatial import KDTree

from spacemap._core.jit import kernel
from spacemap._core.symmetric import pattern
from spacemap._core.threads import Workers

_STRANGERS = 80
_SUSPECTS = 0.05  # the share of cells, those furthest from any neighbour, that is examined
_BESIDE = 0.3  # of the smaller scale


def rescue(positions: np.ndarray, graph: csr_matrix, rho: np.ndarray, workers: Workers) -> np.ndarray:
    """Move each cell that has 80 strangers nearer than any neighbour to the side of the nearest one.

    A cell whose neighbours are drawn in several places can come to rest between them. In a gap that is the
    truth about it, but inside another group it is not.
    """
    n = len(positions)
    if n <= 2 * _STRANGERS:
        return positions
    nearest, distance = np.empty(n, np.int32), np.empty(n, np.float32)
    workers.run(_nearest_neighbor, n, 8192, *pattern(graph), positions, nearest, distance)
    stretch = distance / np.minimum(rho, 1)
    suspects = np.flatnonzero(stretch > np.quantile(stretch, 1 - _SUSPECTS))
    tree = KDTree(positions, leafsize=64, balanced_tree=False, compact_nodes=False)
    crowd = np.empty(len(suspects))

    def measure(start: int, stop: int) -> None:
        crowd[start:stop] = tree.query(positions[suspects[start:stop]], [_STRANGERS + 1])[0][:, 0]

    workers.run(measure, len(suspects), 1024)
    cells = suspects[crowd < distance[suspects]]
    cells = cells[~np.isin(nearest[cells], cells)]
    hosts = nearest[cells]
    share = np.minimum(_BESIDE * np.minimum(rho[cells], rho[hosts]) / distance[cells], 0.1)
    moved = positions.copy()
    moved[cells] = positions[hosts] + share[:, None] * (positions[cells] - positions[hosts])
    return moved


@kernel
def _nearest_neighbor(
    start: int,
    stop: int,
    ends: np.ndarray,
    columns: np.ndarray,
    positions: np.ndarray,
    nearest: np.ndarray,
    distance: np.ndarray,
) -> None:
    for i in range(start, stop):
        least, nearest[i] = np.inf, i
        for e in range(ends[i], ends[i + 1]):
            d2 = 0.0
            for axis in range(positions.shape[1]):
                d2 += (positions[i, axis] - positions[columns[e], axis]) ** 2
            nearest[i] = columns[e] if d2 < least else nearest[i]
            least = min(least, d2)
        distance[i] = np.sqrt(least) if least < np.inf else 0

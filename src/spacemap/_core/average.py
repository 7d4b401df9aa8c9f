"""Means over each cell's neighbours."""

import numpy as np
from scipy.sparse import csr_matrix

from spacemap._core.jit import kernel
from spacemap._core.neighbors.record import Neighbors
from spacemap._core.threads import Workers


def over_neighbors(values: np.ndarray, neighbors: Neighbors, workers: Workers) -> np.ndarray:
    """The plain mean of a value over each cell's neighbours, leaving out NaN. NaN where none is left."""
    means = np.empty(len(neighbors.indices), np.float32)
    workers.run(_over_neighbors, len(means), 16384, values.astype(np.float32), neighbors.indices, means)
    return means


def smooth(positions: np.ndarray, graph: csr_matrix, steps: int) -> np.ndarray:
    """Positions after each has been replaced, ``steps`` times, by the weighted mean of its neighbours'."""
    degree = graph @ np.ones(graph.shape[0], np.float32)
    alone = degree == 0
    degree[alone] = 1
    columns = np.array(positions.T, np.float32)
    for column in columns:
        for _ in range(steps):
            column[:] = np.where(alone, column, graph @ column / degree)
    return np.ascontiguousarray(columns.T)


@kernel
def _over_neighbors(
    start: int, stop: int, values: np.ndarray, indices: np.ndarray, means: np.ndarray
) -> None:
    for i in range(start, stop):
        total, count = 0.0, 0
        for slot in range(indices.shape[1]):
            j = indices[i, slot]
            if j >= 0 and not np.isnan(values[j]):
                total += values[j]
                count += 1
        means[i] = total / count

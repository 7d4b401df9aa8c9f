"""Means over each cell's neighbours."""

import numpy as np

from spacemap._core.neighbors.knn import Neighbors
from spacemap._core.runtime.jit import kernel
from spacemap._core.runtime.threads import Workers


def over_neighbors(values: np.ndarray, neighbors: Neighbors, workers: Workers) -> np.ndarray:
    """The plain mean of a value over each cell's neighbours, leaving out NaN. NaN where none is left."""
    means = np.empty(len(neighbors.indices), np.float32)
    workers.run(_over_neighbors, len(means), 16384, values.astype(np.float32), neighbors.indices, means)
    return means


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

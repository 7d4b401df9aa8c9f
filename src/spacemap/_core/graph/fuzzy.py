"""UMAP's fuzzy neighbour graph (McInnes, Healy and Melville 2018, algorithms 2 and 3)."""

import numpy as np
from scipy.sparse import csr_matrix

from spacemap._core.graph.symmetric import symmetrize
from spacemap._core.neighbors.knn import Neighbors
from spacemap._core.runtime.jit import kernel
from spacemap._core.runtime.threads import Workers
from spacemap._core.simd.vecmath import LOG2_E, exp2

_MIN_BANDWIDTH = 1e-3  # of the mean neighbour distance, as in umap-learn


def fuzzy_graph(neighbors: Neighbors, workers: Workers) -> csr_matrix:
    """Symmetric weights ``v = m + m' - m m'`` of the memberships ``m``."""
    return symmetrize(neighbors.indices, memberships(neighbors, workers), workers, fuzzy=True)


def memberships(neighbors: Neighbors, workers: Workers) -> np.ndarray:
    """``exp(-(d - d_1) / sigma)``, where sigma makes a row of k sum to ``log2(k + 1)``.

    ``d_1`` is the first distance above zero. The 1 is the cell itself, which umap-learn counts.
    """
    weights = np.zeros(neighbors.distances.shape, np.float32)
    workers.run(_memberships, len(weights), 4096, neighbors.distances, weights)
    return weights


@kernel
def _memberships(start: int, stop: int, distances: np.ndarray, weights: np.ndarray) -> None:
    for i in range(start, stop):
        row, out = distances[i], weights[i]
        k, first, total = 0, 0.0, 0.0
        while k < len(row) and row[k] < np.inf:
            first = row[k] if first == 0 else first
            total += row[k]
            k += 1
        for j in range(k):
            out[j] = (row[j] - first) * k / total if row[j] > first else 0.0
        # The log of the sum is convex in 1 / sigma, so Newton's steps from 0 never overshoot.
        rate, target = 0.0, np.log2(k + 1.0)
        for _ in range(32):
            mass, slope, factor = np.float32(0), np.float32(0), np.float32(-rate * LOG2_E)
            for j in range(k):
                term = exp2(factor * out[j])
                mass += term
                slope += term * out[j]
            if mass <= target * 1.0001 or slope <= 0 or rate >= 1 / _MIN_BANDWIDTH:
                break
            rate += np.log(mass / target) * mass / slope
            rate = rate if rate < 1 / _MIN_BANDWIDTH else 1 / _MIN_BANDWIDTH
        for j in range(k):
            out[j] = exp2(np.float32(-rate * LOG2_E) * out[j])

"""SpaceMAP's similarities over a near and a middle field (Zu and Tao 2022, equations 8, 11 and 12)."""

import numpy as np

from spacemap._core.neighbors.knn import Neighbors
from spacemap._core.runtime.jit import inline, kernel
from spacemap._core.runtime.threads import Workers
from spacemap._core.simd.vecmath import LOG2_E, exp2, power


def conditional(
    neighbors: Neighbors, n_near: int, dimension_ratio: np.ndarray, eta: float, workers: Workers
) -> np.ndarray:
    """P(j | i) for each neighbour, where ``dimension_ratio`` is each cell's d_local / d_global.

    With R the distance and R_1 that of the last near neighbour, the near field is
    ``eta ** (R / R_1) ** (2 * dimension_ratio)``. The middle field is a Gaussian's tail that starts at eta and
    sums to ``eta * log2(n_middle)``. These are the paper's equations with its constants substituted, and in
    this form the units of the data cancel.
    """
    weights = np.zeros(neighbors.distances.shape, np.float32)
    exponents = (2 * dimension_ratio).astype(np.float32)
    workers.run(_conditional, len(weights), 4096, neighbors.distances, n_near, exponents, eta, weights)
    return weights


@kernel
def _conditional(
    start: int,
    stop: int,
    distances: np.ndarray,
    n_near: int,
    exponents: np.ndarray,
    eta: float,
    weights: np.ndarray,
) -> None:
    log2_eta = np.float32(np.log2(eta))
    for i in range(start, stop):
        k = distances.shape[1]
        while k > 0 and distances[i, k - 1] == np.inf:
            k -= 1
        near = n_near if n_near < k else k
        for j in range(near):
            ratio = distances[i, j] / distances[i, near - 1] if distances[i, j] > 0 else np.float32(0)
            weights[i, j] = exp2(log2_eta * power(ratio, exponents[i])) if ratio > 0 else 1
        if k > near:
            _middle_field(distances[i, near - 1 : k], eta, weights[i, near:k])


@inline
def _middle_field(distances: np.ndarray, eta: float, out: np.ndarray) -> None:
    """Find by Newton's steps, kept inside a bracket, the rate at which the tail has its mass."""
    target = eta * (np.log2(len(out)) if len(out) > 1 else 0.5)  # the paper's mass for one neighbour is zero
    span, border = distances[-1] - distances[0], np.float32(np.sqrt(-np.log(eta)))
    unit = np.float32(1) / span if span > 0 else np.float32(0)
    low, high, rate = 0.0, 1e6, 1.0
    for _ in range(40):
        mass, slope = np.float32(0), np.float32(0)
        for j in range(len(out)):
            beyond = (distances[j + 1] - distances[0]) * unit
            u = border + np.float32(rate) * beyond
            out[j] = exp2(-LOG2_E * u * u)
            mass += out[j]
            slope += np.float32(2) * u * beyond * out[j]
        if abs(mass - target) < 1e-4 * target:
            break
        low, high = (rate, high) if mass > target else (low, rate)
        rate += np.log(mass / target) * mass / slope
        if not low < rate < high:
            rate = np.sqrt(low * high) if low > 0 else high / 2

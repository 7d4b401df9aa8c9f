"""Intrinsic dimension (SpaceMAP, equations 5 and 6) and local radius (ScaleMAP, equation 4)."""

from dataclasses import dataclass

import numpy as np

from spacemap._core.graph.average import over_neighbors
from spacemap._core.graph.fuzzy import memberships
from spacemap._core.graph.reverse import Reverse, find_reverse
from spacemap._core.graph.symmetric import root_mean_square
from spacemap._core.neighbors.knn import Neighbors
from spacemap._core.runtime.jit import kernel
from spacemap._core.runtime.threads import Workers

POOL_BELOW = 20
"""An estimate from fewer neighbours is so noisy that it is pooled with the neighbours' own."""
_MAX_DIMENSION = 1000  # what equidistant neighbours get, in place of infinity


@dataclass(frozen=True)
class Geometry:
    """Dimension and radius around each cell."""

    local_dim: np.ndarray
    global_dim: np.ndarray
    radius: np.ndarray
    d_global: float
    n_near: int
    n_middle: int
    reverse: Reverse
    """Of the neighbours that were measured. The similarities need it again."""


def measure(neighbors: Neighbors, n_near: int, workers: Workers) -> Geometry:
    """The geometry with the first ``n_near`` neighbours as near field and all the others as middle field."""
    global_dim, reverse = dimension(neighbors, workers), find_reverse(neighbors.indices, workers)
    return Geometry(
        local_dim=dimension(neighbors.nearest(n_near), workers),
        global_dim=global_dim,
        radius=radius(neighbors, workers, reverse),
        d_global=harmonic_mean(global_dim),
        n_near=n_near,
        n_middle=neighbors.k - n_near,
        reverse=reverse,
    )


def harmonic_mean(dimensions: np.ndarray) -> float:
    """MacKay and Ghahramani's estimate for the whole data set."""
    return float(1 / np.mean(1 / dimensions, dtype=np.float64))


def dimension(neighbors: Neighbors, workers: Workers, *, among: np.ndarray | None = None) -> np.ndarray:
    """Levina and Bickel's estimate: the inverse of the mean of ``ln(R_k / R_j)`` over ``j < k``.

    Identical cells say nothing of dimension and are left out. A cell with no estimate of its own gets the
    harmonic mean of the others'. For new cells, ``among`` holds the inverse estimates of the reference.
    """
    inverse = inverse_dimension(neighbors, workers)
    if neighbors.k < POOL_BELOW:
        inverse = pool(
            inverse, over_neighbors(inverse if among is None else among, neighbors, workers), neighbors.k
        )
    if (unknown := np.isnan(inverse)).any():
        others = inverse if among is None else among
        known = others[~np.isnan(others)]
        inverse[unknown] = known.mean() if len(known) else 1
    return 1 / np.maximum(inverse, np.float32(1 / _MAX_DIMENSION))


def inverse_dimension(neighbors: Neighbors, workers: Workers) -> np.ndarray:
    """Each row's own inverse estimate, NaN where it has fewer than two different distances above zero."""
    inverse = np.empty(len(neighbors.distances), np.float32)
    workers.run(_inverse_dimension, len(inverse), 8192, neighbors.distances, inverse)
    return inverse


def pool(own: np.ndarray, theirs: np.ndarray, k: int) -> np.ndarray:
    """The mean over a cell and its ``k`` neighbours, from its own value and their mean; either may be NaN."""
    return np.where(np.isnan(own), theirs, np.where(np.isnan(theirs), own, (own + k * theirs) / (k + 1)))


def radius(neighbors: Neighbors, workers: Workers, reverse: Reverse | None = None) -> np.ndarray:
    """The root mean square length of each cell's edges, weighted as in UMAP's fuzzy graph.

    A cell with no edge gets the largest radius of any other.
    """
    reverse, weights = reverse or find_reverse(neighbors.indices, workers), memberships(neighbors, workers)
    radii = root_mean_square(neighbors.indices, weights, neighbors.distances, reverse, workers)
    return np.where(np.isnan(radii), np.fmax.reduce(radii, initial=0), radii)


@kernel
def _inverse_dimension(start: int, stop: int, distances: np.ndarray, inverse: np.ndarray) -> None:
    for i in range(start, stop):
        last = distances.shape[1] - 1
        while last > 0 and distances[i, last] == np.inf:
            last -= 1
        # One logarithm of a running product costs far less than one for each neighbour.
        total, product, count = 0.0, 1.0, 0
        for j in range(last):
            if distances[i, j] > 0:
                product *= np.float64(distances[i, last]) / distances[i, j]
                count += 1
            if product > 1e200:
                total, product = total + np.log(product), 1.0
        total += np.log(product)
        inverse[i] = total / count if total > 1e-6 else np.nan

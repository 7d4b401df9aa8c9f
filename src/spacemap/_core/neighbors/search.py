"""Finding nearest neighbours."""

import numpy as np
from sklearn.neighbors import NearestNeighbors

from spacemap._core.neighbors.metrics import Metric
from spacemap._core.neighbors.points import prepare
from spacemap._core.neighbors.record import Neighbors
from spacemap._core.threads import Workers

__all__ = ["exact", "prepare", "search"]


def search(
    points: np.ndarray, k: int, *, metric: Metric = "euclidean", seed: int, workers: Workers
) -> Neighbors:
    """The ``k`` nearest others of each prepared point, or all the others if there are fewer."""
    return exact(points, np.arange(len(points)), k, workers=workers)


def exact(points: np.ndarray, queries: np.ndarray, k: int, *, workers: Workers) -> Neighbors:
    """True Euclidean neighbours among ``points``, a row for each query.

    ``queries`` is a vector of row numbers, and then no cell is its own neighbour, or a matrix of outside points.
    """
    own = queries.ndim == 1
    k = min(k, len(points) - own)
    d, i = NearestNeighbors(n_neighbors=k + own).fit(points).kneighbors(points[queries] if own else queries)
    if own:
        keep = np.argsort(i == queries[:, None], axis=1, kind="stable")[:, :k]
        d, i = np.take_along_axis(d, keep, 1), np.take_along_axis(i, keep, 1)
    return Neighbors(i.astype(np.int32), d.astype(np.float32))

"""Finding nearest neighbours under any metric."""

import numpy as np

from spacemap._core.neighbors import other_metrics
from spacemap._core.neighbors.index import Index
from spacemap._core.neighbors.metrics import Metric, is_native
from spacemap._core.neighbors.points import prepare
from spacemap._core.neighbors.record import Neighbors
from spacemap._core.neighbors.scan import Tick, exact
from spacemap._core.threads import Workers

__all__ = ["Index", "exact", "prepare", "search"]


def search(
    points: np.ndarray,
    k: int,
    *,
    metric: Metric = "euclidean",
    seed: int,
    workers: Workers,
    tick: Tick | None = None,
) -> Neighbors:
    """The ``k`` nearest others of each prepared point, or all the others if there are fewer.

    ``tick(done, total)`` is told of the Euclidean search's progress, always by the caller's thread.
    """
    if is_native(metric):
        return Index(points, seed, workers).neighbors(k, workers, tick)
    return other_metrics.search(points, min(k, len(points) - 1), metric, seed, workers)

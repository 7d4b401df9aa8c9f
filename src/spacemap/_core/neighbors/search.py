"""Finding nearest neighbours under any metric."""

from numbers import Real

import numpy as np

from spacemap._core.neighbors import other_metrics
from spacemap._core.neighbors.brute_force import Tick, exact
from spacemap._core.neighbors.ivf.index import Index
from spacemap._core.neighbors.knn import Neighbors
from spacemap._core.neighbors.metrics import Metric, is_native
from spacemap._core.neighbors.points import prepare
from spacemap._core.runtime.threads import Workers

__all__ = ["Index", "check_recall", "exact", "prepare", "search"]


def search(
    points: np.ndarray,
    k: int,
    *,
    metric: Metric = "euclidean",
    seed: int,
    workers: Workers,
    tick: Tick | None = None,
    recall: float | None = None,
) -> Neighbors:
    """The ``k`` nearest others of each prepared point, or all the others if there are fewer.

    ``tick(done, total)`` is told of the Euclidean search's progress, always by the caller's thread.
    ``recall`` is the share of the true neighbours to find; the result holds the share that was found.
    """
    if is_native(metric):
        return Index(points, seed, workers, recall).neighbors(k, workers, tick)
    return other_metrics.search(points, min(k, len(points) - 1), metric, seed, workers, recall)


def check_recall(recall: object) -> float | None:
    """A user's ``recall``, as :func:`search` takes it."""
    if recall is None:
        return None
    if isinstance(recall, bool) or not isinstance(recall, Real) or not 0.85 <= float(recall) <= 1:
        raise ValueError(
            "`recall` is the share of the true neighbours to find, and must be from 0.85 to 1, or None, "
            f"not {recall!r}."
        )
    return float(recall)

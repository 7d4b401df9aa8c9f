"""The neighbours of outside points among fixed ones, under any metric, and how unusual such points are."""

import numpy as np

from spacemap._core.average import over_neighbors
from spacemap._core.neighbors import other_metrics
from spacemap._core.neighbors.index import Index
from spacemap._core.neighbors.metrics import Metric, is_native
from spacemap._core.neighbors.record import Neighbors
from spacemap._core.neighbors.search import search
from spacemap._core.scale import percentiles
from spacemap._core.threads import Workers

_USUAL = 99  # per cent of the fixed points have a novelty below 1


def index_reference(
    points: np.ndarray, k: int, metric: Metric, workers: Workers, own: Neighbors | None = None
) -> tuple["ReferenceIndex", Neighbors]:
    """A finder among these points, and their ``own`` neighbours, which are searched unless given."""
    index = Index(points, 0, workers) if is_native(metric) else None
    if own is None:
        own = (
            search(points, k, metric=metric, seed=0, workers=workers)
            if index is None
            else index.neighbors(k, workers)
        )
    return ReferenceIndex(points, metric, index, own, workers), own


class ReferenceIndex:
    """Searches among fixed points. It can be pickled, and is not changed by use."""

    def __init__(
        self, points: np.ndarray, metric: Metric, index: Index | None, own: Neighbors, workers: Workers
    ) -> None:
        self._points, self._metric, self._index, self._k = points, metric, index, own.k
        self(points[:1], workers)  # the index measures its effort once, and not again in every process
        reach = own.distances.mean(axis=1)
        self._reach = np.maximum(reach, percentiles(reach, 1)[0])  # identical cells have none
        self._unit = percentiles(self._remoteness(own, workers), _USUAL)[0]

    def __call__(self, queries: np.ndarray, workers: Workers) -> Neighbors:
        """No bit of a row depends on the other queries."""
        if self._index is not None:
            return self._index.query(queries, self._k, workers)
        return other_metrics.query(self._points, queries, self._k, self._metric, workers)

    def novelty(self, found: Neighbors, workers: Workers) -> np.ndarray:
        """Remoteness, in units of what 1 % of the fixed points exceed among themselves."""
        return self._remoteness(found, workers) / np.float32(self._unit)

    def _remoteness(self, found: Neighbors, workers: Workers) -> np.ndarray:
        """The mean distance to the neighbours, over the root of the neighbours' own.

        The plain distance marks every sparse group, and the full ratio misses what lies beside one.
        """
        return found.distances.mean(axis=1) / np.sqrt(over_neighbors(self._reach, found, workers))

"""The neighbours of outside points among fixed ones, under any metric, and how unusual such points are."""

import numpy as np

from spacemap._core.graph.average import over_neighbors
from spacemap._core.map.scale import percentiles
from spacemap._core.neighbors.ivf.index import Index
from spacemap._core.neighbors.knn import Neighbors
from spacemap._core.neighbors.metrics import Metric, is_native
from spacemap._core.neighbors.search import search
from spacemap._core.placing.graph_index import GraphIndex
from spacemap._core.runtime.threads import Workers

_USUAL = 99  # per cent of the fixed points have a novelty below 1


def index_reference(
    points: np.ndarray,
    k: int,
    metric: Metric,
    workers: Workers,
    own: Neighbors | None = None,
    *,
    recall: float | None = None,
) -> tuple["ReferenceIndex", Neighbors]:
    """An index of these points, and their ``own`` neighbours, which are searched unless given.

    ``recall`` is the share of a query's true neighbours to find, if not the search's default.
    """
    index: Index | GraphIndex
    if is_native(metric):
        index = Index(points, 0, workers)
        own = own or index.neighbors(k, workers)
    else:
        own = own or search(points, k, metric=metric, seed=0, workers=workers)
        index = GraphIndex(points, metric, own)
    index.query(points[:1], own.k, workers, recall)  # tunes it once, and not again in every process
    return ReferenceIndex(index, own, recall, workers), own


class ReferenceIndex:
    """Searches among fixed points. It can be pickled, and use does not change what it finds."""

    def __init__(
        self, index: Index | GraphIndex, own: Neighbors, recall: float | None, workers: Workers
    ) -> None:
        self._index, self._k, self._recall = index, own.k, recall
        reach = own.distances.mean(axis=1)
        self._reach = np.maximum(reach, percentiles(reach, 1)[0])  # identical cells have none
        self._unit = percentiles(self._remoteness(own, workers), _USUAL)[0]

    def __call__(self, queries: np.ndarray, workers: Workers, k: int | None = None) -> Neighbors:
        """As many neighbours as the fixed points have, or ``k``. No bit of a row depends on the other queries.

        The first call with another ``k`` tunes the search for it.
        """
        return self._index.query(queries, k or self._k, workers, self._recall)

    def novelty(self, found: Neighbors, workers: Workers) -> np.ndarray:
        """Remoteness, in units of what 1 % of the fixed points exceed among themselves."""
        return self._remoteness(found, workers) / np.float32(self._unit)

    def _remoteness(self, found: Neighbors, workers: Workers) -> np.ndarray:
        """The mean distance to the neighbours, over the root of the neighbours' own.

        The plain distance marks every sparse group, and the full ratio misses what lies beside one.
        """
        return found.distances.mean(axis=1) / np.sqrt(over_neighbors(self._reach, found, workers))

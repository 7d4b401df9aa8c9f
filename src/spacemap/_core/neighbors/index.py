"""Euclidean search that looks only into the parts of the data that can matter.

k-means splits the points into parts. A query visits its own part, then others in order of their centres'
distance. No point of another part lies nearer than the plane halfway between the two centres, so a part
whose plane is beyond the query's k-th neighbour can be skipped without loss. In many dimensions neighbours
seldom lie far beyond a plane, and a fraction of that distance will do. The fraction and the most parts to
visit are measured on a sample of points whose true neighbours are known.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_matrix
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from spacemap._core.neighbors.record import Neighbors
from spacemap._core.neighbors.scan import Shortlist, Tick, batch, check_width, exact, reporting
from spacemap._core.threads import Workers

SMALL = 8192
"""Up to this many points, the search is exact."""

_MAX_PARTS = 8192
_LLOYD_STEPS = 5
_POINTS_PER_CENTRE = 40
_SAMPLE = 768
_LOST_TO_REACH, _LOST_TO_PARTS = 0.008, 0.002  # shares of true neighbours given up
_MOST = 0.6  # beyond this share of the parts, it is quicker to compare with every point
_WAVES = (1, 4)  # near parts come first, so that the k-th distance is tight when far ones are judged


@dataclass(frozen=True)
class _Effort:
    parts: int
    reach: float


class Index:
    """Fixed points, arranged for search. Holds ``points`` without copying them, and can be pickled."""

    def __init__(self, points: np.ndarray, seed: int, workers: Workers) -> None:
        self.points = np.require(points, np.float32, ["C", "A", "W"])
        self._efforts: dict[int, _Effort] = {}
        n = len(points)
        if n <= SMALL:
            return
        rng = np.random.default_rng(seed)
        self._sample = rng.choice(n, _SAMPLE, replace=False)
        self._centres = _k_means(self.points, min(int(2 * n**0.5), _MAX_PARTS), rng, workers)
        self._between = cdist(self._centres, self._centres).astype(np.float32)
        self._home = _nearest(self._centres, self.points, workers)
        self._members = np.argsort(self._home, kind="stable").astype(np.int32)
        self._starts = np.searchsorted(self._home[self._members], np.arange(len(self._centres) + 1))

    def query(self, queries: np.ndarray, k: int, workers: Workers) -> Neighbors:
        """Neighbours of outside points. No bit of a row depends on the other queries, or on the threads."""
        check_width(self.points, queries)
        if len(self.points) <= SMALL or not len(queries):
            return exact(self.points, queries, k, workers=workers)
        order = np.argsort(_nearest(self._centres, queries, workers), kind="stable")
        return self._search(queries, order, min(k, len(self.points)), workers, None)

    def neighbors(self, k: int, workers: Workers, tick: Tick | None = None) -> Neighbors:
        """Each of the points' nearest others."""
        rows = np.arange(len(self.points))
        if len(rows) <= SMALL:
            return exact(self.points, rows, k, workers=workers)
        return self._search(rows, self._members, min(k, len(rows) - 1), workers, tick)

    def _search(
        self, queries: np.ndarray, order: np.ndarray, k: int, workers: Workers, tick: Tick | None
    ) -> Neighbors:
        """``order`` brings together queries that visit the same parts."""
        effort = self._effort(k, workers)
        if effort.parts > _MOST * len(self._centres):
            return exact(self.points, queries, k, workers=workers, tick=tick)
        found = Neighbors(np.empty((len(order), k), np.int32), np.empty((len(order), k), np.float32))

        def task(start: int, stop: int) -> None:
            rows = order[start:stop]
            found.indices[rows], squares = self._visit(*batch(self.points, queries[rows]), k, effort)
            found.distances[rows] = np.sqrt(squares)

        workers.run(reporting(task, len(order), tick), len(order), min(2**19 // effort.parts, 4096))
        short = np.flatnonzero(found.indices[:, -1] < 0)  # the parts visited held fewer than k points
        rest = exact(self.points, queries[short], k, workers=workers)
        found.indices[short], found.distances[short] = rest.indices, rest.distances
        return found

    def _visit(
        self, queries: np.ndarray, own: np.ndarray, k: int, effort: _Effort
    ) -> tuple[np.ndarray, np.ndarray]:
        parts, planes = self._itinerary(queries, effort.parts)
        n_parts = len(self._centres)
        wave = np.searchsorted(_WAVES, np.arange(effort.parts), side="right")
        stops = (parts.astype(np.uint16) + (wave * n_parts).astype(np.uint16)).ravel()
        order = np.argsort(stops, kind="stable")
        counts = np.bincount(stops)
        used = np.flatnonzero(counts)
        ends, part = np.cumsum(counts[used]), used % n_parts
        spans = np.column_stack([ends - counts[used], ends, self._starts[part], self._starts[part + 1]])
        visitors = order.astype(np.int32) // np.int32(effort.parts)
        bars = np.square(planes.ravel()[order] / np.float32(effort.reach))
        shortlist = Shortlist(queries, own, k)
        shortlist.visit(self.points, self._members, visitors, bars, spans)
        return shortlist.sorted()

    def _itinerary(self, queries: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Each query's nearest parts, and its distance to the plane between each of them and the first."""
        shortlist = Shortlist(*batch(self._centres, queries), count)
        shortlist.visit_all(self._centres, np.arange(len(self._centres), dtype=np.int32))
        parts, squares = shortlist.sorted()
        between = np.maximum(self._between[parts[:, :1], parts], np.finfo(np.float32).tiny)
        return parts, (squares - squares[:, :1]) / (2 * between)

    def _effort(self, k: int, workers: Workers) -> _Effort:
        if k not in self._efforts:
            truth = exact(self.points, self._sample, k, workers=workers)
            parts, planes = self._itinerary(self.points[self._sample], len(self._centres))
            ranks = np.take_along_axis(
                np.argsort(parts, axis=1), self._home[truth.indices].astype(np.intp), 1
            )
            radii = truth.distances[:, -1:].astype(np.float64)
            reach = np.take_along_axis(planes, ranks, 1) / np.where(radii > 0, radii, np.inf)
            self._efforts[k] = _Effort(
                parts=min(int(np.quantile(ranks, 1 - _LOST_TO_PARTS)) + 8, len(self._centres)),
                reach=float(np.clip(np.quantile(reach, 1 - _LOST_TO_REACH), 0.1, 1)),
            )
        return self._efforts[k]


def _nearest(centres: np.ndarray, points: np.ndarray, workers: Workers) -> np.ndarray:
    return exact(centres, points, 1, workers=workers).indices[:, 0].astype(np.uint16)


def _k_means(points: np.ndarray, count: int, rng: np.random.Generator, workers: Workers) -> np.ndarray:
    """Centres from a few of Lloyd's steps on a sample, with near centres mostly in near rows."""
    sample = points[rng.choice(len(points), min(len(points), _POINTS_PER_CENTRE * count), replace=False)]
    centres, columns = sample[:count], np.arange(len(sample))
    for _ in range(_LLOYD_STEPS):
        home = _nearest(centres, sample, workers)
        sizes = np.bincount(home, minlength=len(centres))
        means = csr_matrix(
            ((1 / sizes[home]).astype(np.float32), (home, columns)), (len(centres), len(sample))
        )
        centres = (means @ sample)[sizes > 0]
    return centres[KDTree(centres, leafsize=2).indices]

"""Euclidean search through an inverted-file index (IVF).

``lists`` files the points under k-means centres, ``probe`` says which lists a query looks into, ``screen``
goes through them, and ``tuning`` sets how far the search goes.
"""

from dataclasses import replace

import numpy as np

from spacemap._core.neighbors.brute_force import Tick, batch, check_width, exact, reporting
from spacemap._core.neighbors.ivf.lists import file_points, k_means
from spacemap._core.neighbors.ivf.probe import NEAREST, Batch
from spacemap._core.neighbors.ivf.tuning import Tuning, tune
from spacemap._core.neighbors.knn import Neighbors
from spacemap._core.runtime.threads import Workers

SMALL = 8192
"""Up to this many points, the search is exact."""

_LISTS, _MOST_LISTS = 1.25, 8192  # the first times the root of the number of points
_MOST_COLUMNS = 2**15  # sums of 8-bit products must fit in 32 bits
_SAMPLE = 1024
_BATCH = 4096


class Index:
    """Fixed points, arranged for search. Holds ``points`` without copying them, and can be pickled.

    ``recall`` is the share of the true neighbours to find, and 1 is exact. By default it is 99 % if that fits
    a budget of work that grows as ``n log n``, else what the budget buys, and at least 85 %.
    """

    def __init__(self, points: np.ndarray, seed: int, workers: Workers, recall: float | None = None) -> None:
        self.points = np.require(points, np.float32, ["C", "A", "W"])
        self._recall = recall
        self._tunings: dict[tuple[int, float | None], Tuning] = {}
        n, width = points.shape
        self._indexed = n > SMALL and width <= _MOST_COLUMNS
        if not self._indexed:
            return
        rng = np.random.default_rng(seed)
        sample = rng.choice(n, _SAMPLE, replace=False)
        centres = k_means(self.points, min(int(_LISTS * n**0.5), _MOST_LISTS), rng, workers)
        self._centres = np.resize(
            centres, (max(len(centres), NEAREST), width)
        )  # few distinct points give few
        self._nearest = exact(self._centres, self.points, NEAREST, workers=workers)
        home, radii = self._nearest.indices[:, 0].astype(np.uint16), self._nearest.distances[:, 0]
        self._lists = file_points(self.points, self._centres, home, radii, workers)
        self._sample = sample[np.argsort(home[sample], kind="stable")]

    def query(self, queries: np.ndarray, k: int, workers: Workers, recall: float | None = None) -> Neighbors:
        """Neighbours of outside points. No bit of a row depends on the other queries, or on the threads.

        ``recall`` takes the place of the index's own. It holds for queries that are like the points.
        """
        check_width(self.points, queries)
        if not self._indexed or not len(queries) or k >= len(self.points):
            return exact(self.points, queries, k, workers=workers)
        nearest = exact(self._centres, queries, NEAREST, workers=workers)
        return self._search(queries, nearest, k, self._tuning(k, recall or self._recall, workers), workers)

    def neighbors(self, k: int, workers: Workers, tick: Tick | None = None) -> Neighbors:
        """Each of the points' nearest others, with the recall that the sample shows."""
        rows = np.arange(len(self.points))
        if not self._indexed:
            return replace(exact(self.points, rows, k, workers=workers, tick=tick), recall=1.0)
        k = min(k, len(rows) - 1)
        tuning = self._tuning(k, self._recall, workers)
        found = self._search(rows, self._nearest, k, tuning, workers, tick)
        return replace(found, recall=float((found.distances[self._sample] <= tuning.reach[:, None]).mean()))

    def _search(
        self,
        queries: np.ndarray,
        nearest: Neighbors,
        k: int,
        tuning: Tuning,
        workers: Workers,
        tick: Tick | None = None,
    ) -> Neighbors:
        m = len(queries)
        order = np.argsort(nearest.indices[:, 0].astype(np.uint16), kind="stable")  # such runs probe alike
        found = Neighbors(np.empty((m, k), np.int32), np.empty((m, k), np.float32))

        def task(start: int, stop: int) -> None:
            rows = order[start:stop]
            part = self._batch(queries, nearest, rows, k).finish(tuning.cosine)
            found.indices[rows], found.distances[rows] = part.indices, part.distances

        workers.run(reporting(task, m, tick), m, self._batch_size(m, k, workers))
        return found

    def _batch(self, queries: np.ndarray, nearest: Neighbors, rows: np.ndarray, k: int) -> Batch:
        centres = Neighbors(nearest.indices.take(rows, axis=0), nearest.distances.take(rows, axis=0))
        return Batch(self.points, self._lists, *batch(self.points, queries.take(rows, axis=0)), centres, k)

    def _batch_size(self, m: int, k: int, workers: Workers) -> int:
        """A few batches for each thread. That changes no bit, since no query depends on its company."""
        return max(16, min(_BATCH, 2**19 // max(self.points.shape[1], k), -(-m // (3 * workers.count - 2))))

    def _tuning(self, k: int, recall: float | None, workers: Workers) -> Tuning:
        if recall == 1:
            return Tuning(1.0, np.full(_SAMPLE, np.inf))
        if (k, recall) not in self._tunings:
            rows, batches = np.arange(len(self.points)), {}

            def begin(start: int, stop: int) -> None:
                batches[start] = self._batch(rows, self._nearest, self._sample[start:stop], k)

            workers.run(begin, _SAMPLE, min(256, self._batch_size(_SAMPLE, k, workers)))
            ordered = [batches[start] for start in sorted(batches)]
            self._tunings[k, recall] = tune(ordered, self._centres, self._nearest, recall, workers)
        return self._tunings[k, recall]

"""Queries under any metric, by a beam search along the fixed points' own neighbour graph.

This is the search in one layer of HNSW (Malkov and Yashunin 2020), started from the nearest of a few entry
points. It needs nothing of the metric but its values.
"""

import heapq
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse import csr_matrix

from spacemap._core.neighbors import other_metrics
from spacemap._core.neighbors.audit import components
from spacemap._core.neighbors.brute_force import check_width, sort_rows
from spacemap._core.neighbors.knn import Neighbors
from spacemap._core.neighbors.metrics import Metric
from spacemap._core.runtime.threads import Workers

_AIM = 0.98
_SAMPLE = 64
_LEAST_BEAM, _MOST_BEAM = 32, 512


class GraphIndex:
    """Fixed points and their ``own`` neighbours. It can be pickled if the metric can."""

    def __init__(self, points: np.ndarray, metric: Metric, own: Neighbors) -> None:
        self._points, self._metric, n = points, metric, len(points)
        self._beams: dict[tuple[int, float], int] = {}
        if other_metrics.few(n, metric):
            return
        rows, slots = np.nonzero(own.indices >= 0)
        edges = csr_matrix((np.ones(len(rows), bool), (rows, own.indices[rows, slots])), (n, n))
        edges = edges + edges.T  # no edge leads to an outlying point
        self._graph = edges.indptr.astype(np.int64), edges.indices.astype(np.int64)
        shuffled = np.random.default_rng(0).permutation(n)
        # No walk leaves its component, so each has an entry.
        self._entries = np.union1d(shuffled[: int(2 * n**0.5)], components(own))
        self._sample = shuffled[-_SAMPLE:]

    def query(self, queries: np.ndarray, k: int, workers: Workers, recall: float | None = None) -> Neighbors:
        """Neighbours of outside points. No bit of a row depends on the other queries."""
        check_width(self._points, queries)
        k = min(k, len(self._points))
        if recall == 1 or other_metrics.few(len(self._points), self._metric) or k == len(self._points):
            return other_metrics.exact(self._points, queries, k, self._metric, workers)
        beam = self._beam(k, recall or _AIM, workers)
        found = self._search(queries, np.full(len(queries), -1), k, beam, workers)
        if len(short := np.flatnonzero(found.indices[:, -1] < 0)):  # the entries' components are that small
            rest = other_metrics.exact(self._points, queries[short], k, self._metric, workers)
            found.indices[short], found.distances[short] = rest.indices, rest.distances
        return found

    def _beam(self, k: int, recall: float, workers: Workers) -> int:
        """Widened until a sample of the points, each left out of the graph, finds enough of its neighbours."""
        if (k, recall) not in self._beams:
            sample, beam = self._sample, max(k, _LEAST_BEAM)
            truth = other_metrics.exact(self._points, sample, k, self._metric, workers)
            while beam < _MOST_BEAM:
                found = self._search(self._points[sample], sample, k, beam, workers)
                if other_metrics.share_found(found, truth) >= recall:
                    break
                beam *= 2
            self._beams[k, recall] = beam
        return self._beams[k, recall]

    def _search(self, queries: np.ndarray, own: np.ndarray, k: int, beam: int, workers: Workers) -> Neighbors:
        queries, function = (
            np.require(queries, np.float32, ["C", "A", "W"]),
            other_metrics.function(self._metric),
        )
        indices, distances = np.full((len(own), k), -1, np.int32), np.zeros((len(own), k))
        walk = other_metrics.loop_for(_walk, function)

        def task(start: int, stop: int) -> None:
            rows, seen = slice(start, stop), np.zeros(len(self._points), np.int16)
            graph = self._points, *self._graph, self._entries
            walk(function, *graph, queries[rows], own[rows], beam, seen, indices[rows], distances[rows])

        workers.run(task, len(own), 64)
        lengths = np.where(indices < 0, np.float32(np.inf), other_metrics.checked(distances, self._metric))
        return Neighbors(*sort_rows(indices, lengths))


def _walk(
    metric: Callable[[np.ndarray, np.ndarray], Any],
    points: np.ndarray,
    starts: np.ndarray,
    links: np.ndarray,
    entries: np.ndarray,
    queries: np.ndarray,
    own: np.ndarray,
    beam: int,
    seen: np.ndarray,
    indices: np.ndarray,
    distances: np.ndarray,
) -> None:
    """Follow the links of the nearest open point, until it is farther than the ``beam`` best."""
    for query in range(len(queries)):
        best, open_points, candidates = (
            [(-np.inf, -1)],
            [(np.inf, -1)],
            entries,
        )  # heaps, farthest and nearest first
        while True:
            for point in candidates:
                if seen[point] == query + 1 or point == own[query]:
                    continue
                seen[point] = query + 1
                distance: float = np.float64(metric(queries[query], points[point]))
                distance = distance if distance < np.inf else -1.0  # comes out first, and is refused
                if len(best) < beam or distance < -best[0][0]:
                    heapq.heappush(open_points, (distance, point))
                    heapq.heappush(best, (-distance, point))
                    if len(best) > beam:
                        heapq.heappop(best)
            distance, point = heapq.heappop(open_points)
            if point < 0 or distance > -best[0][0]:
                break
            candidates = links[starts[point] : starts[point + 1]]
        while len(best):
            distance, point = heapq.heappop(best)
            if len(best) < indices.shape[1] and point >= 0:
                indices[query, len(best)], distances[query, len(best)] = point, -distance

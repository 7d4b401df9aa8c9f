"""Scores of whole maps, all taken on one sample of the data."""

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import dijkstra
from scipy.stats import rankdata

from spacemap._core.neighbors.search import search
from spacemap._core.quality import groups
from spacemap._core.quality.local import FAR, NEAR, correlation, density_score, kept, radius
from spacemap._core.quality.pieces import GRAPH_NEIGHBORS
from spacemap._core.quality.ranks import finder, lengths, ranks
from spacemap._core.quality.readability import PERCENTAGES
from spacemap._core.runtime.threads import Workers

SAMPLE = 3000
IN_PERCENT = ("lost", *PERCENTAGES)
LOWER_IS_BETTER = ("stress", "mixing", *IN_PERCENT)

_PAIRS = 100_000
_REFERENCE = 10_000  # cells that ranks are counted among and that geodesics run through
_SOURCES = 200  # of geodesics
_SOUND_RECALL = 0.95  # a stored graph that has this share of the true neighbours saves a search


def sample_cells(n: int, size: int, rng: np.random.Generator) -> np.ndarray:
    """Up to ``size`` of ``n`` cells, in order."""
    return np.sort(rng.choice(n, min(size, n), replace=False))


def sample_radii(points: np.ndarray, workers: Workers) -> tuple[np.ndarray, np.ndarray]:
    """The cells that a `Scorer` samples by default, and their radii."""
    cells = sample_cells(len(points), SAMPLE, np.random.default_rng(0))
    return cells, radius(finder(points, workers)(cells, min(NEAR, len(points) - 1)))


class Scorer:
    """The truth about a sample of the data, against which any number of maps can be scored.

    ``labels`` are codes, -1 for a cell with none. ``corrected`` are radii corrected for depth, NaN where unknown.
    """

    def __init__(
        self,
        points: np.ndarray,
        labels: np.ndarray | None,
        corrected: np.ndarray | None,
        sample_size: int,
        seed: int,
        workers: Workers,
    ) -> None:
        n, rng = len(points), np.random.default_rng(seed)
        self._points, self._labels, self._workers = points, labels, workers
        self._cells = sample_cells(n, sample_size, rng)
        self._corrected = None if corrected is None else corrected[self._cells]
        self._true = finder(points, workers)(self._cells, min(FAR, n - 1))

        # Three different cells each: the first two are a pair, and all three a triplet.
        self._anchors = rng.integers(n, size=_PAIRS)
        first = rng.integers(n - 1, size=_PAIRS)
        second = (first + rng.integers(1, n - 1, size=_PAIRS)) % (n - 1)
        self._partners = (self._anchors[:, None] + 1 + np.column_stack([first, second])) % n
        self._spans = lengths(points, self._anchors, self._partners, workers)

        rest = np.setdiff1d(np.arange(n), self._cells, assume_unique=True)
        extra = rest[sample_cells(len(rest), max(_REFERENCE - len(self._cells), 0), rng)]
        self._reference = np.concatenate([self._cells, extra])
        self._ends, self._geodesics = _geodesics(points, self._reference, rng, workers)

    def neighbors(self, stored: np.ndarray | None, seed: int) -> np.ndarray:
        """Rows of every cell's neighbours: the ``stored`` ones if the sample bears them out, else a search's."""
        if stored is not None:
            in_data = lengths(self._points, self._cells, stored[self._cells], self._workers)
            if kept(self._true, in_data, GRAPH_NEIGHBORS).mean() >= _SOUND_RECALL:
                return stored
        k = min(GRAPH_NEIGHBORS, len(self._points) - 1)
        return search(self._points, k, seed=seed, workers=self._workers).indices

    def score(self, positions: np.ndarray) -> dict[str, float]:
        """Every score of one map."""
        drawn = finder(positions, self._workers)(self._cells, self._true.k)
        in_data = lengths(self._points, self._cells, drawn.indices, self._workers)
        near, far = (kept(self._true, in_data, k) for k in (NEAR, FAR))
        spans = lengths(positions, self._anchors, self._partners, self._workers)
        straight = lengths(positions, self._ends[:, 0], self._ends[:, 1:], self._workers)[:, 0]
        scores = {
            "recall15": near.mean(),
            "recall100": far.mean(),
            "density": density_score(radius(self._true), radius(drawn)),
            "spearman": _spearman(self._spans[:, 0], spans[:, 0]),
            "lost": 100 * (~far.any(axis=1)).mean(),
            "trustworthiness": self._rank_score(self._points, drawn.indices),
            "continuity": self._rank_score(positions, self._true.indices),
            "stress": _stress(self._spans[:, 0], spans[:, 0]),
            "triplet_accuracy": (np.sign(np.diff(self._spans)) == np.sign(np.diff(spans))).mean(),
            "demap": _spearman(self._geodesics, straight),
        }
        if self._corrected is not None:
            known = np.isfinite(self._corrected)
            scores["density_corrected"] = density_score(self._corrected[known], radius(drawn)[known])
        if (labels := self._labels) is not None:
            own, around = labels[self._cells], labels[drawn.indices[:, :NEAR]]
            scores["mixing"] = groups.mixing(own, labels[self._true.indices[:, :NEAR]], around)
            scores["silhouette"] = groups.silhouette(own, positions[self._cells])
            scores["knn_accuracy"] = groups.knn_accuracy(own, around)
        return {name: float(value) for name, value in scores.items()}

    def _rank_score(self, space: np.ndarray, neighbors: np.ndarray) -> float:
        """1 less the scaled excess rank in ``space`` of the neighbours found in the other space."""
        n = len(space)
        k = min(NEAR, (n - 1) // 2)  # the scaling holds for k < n / 2
        rank = ranks(space, self._cells, neighbors[:, :k], self._reference, self._workers)
        return float(1 - 2 * np.maximum(rank - k, 0).mean() / (2 * n - 3 * k - 1))


def _geodesics(
    points: np.ndarray, cells: np.ndarray, rng: np.random.Generator, workers: Workers
) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of ``cells`` that their neighbour graph joins, and the length of each shortest path."""
    m = len(cells)
    near = finder(points[cells], workers)(np.arange(m), min(NEAR, m - 1))
    graph = csr_matrix((near.distances.ravel(), near.indices.ravel(), np.arange(m + 1) * near.k), (m, m))
    sources = sample_cells(m, _SOURCES, rng)
    paths = dijkstra(graph, directed=False, indices=sources)
    paths[np.arange(len(sources)), sources] = np.inf
    joined = np.flatnonzero(np.isfinite(paths))
    source, target = np.divmod(joined[sample_cells(len(joined), _PAIRS, rng)], m)
    return np.column_stack([cells[sources[source]], cells[target]]), paths[source, target]


def _spearman(a: np.ndarray, b: np.ndarray) -> float:
    return correlation(rankdata(a), rankdata(b))


def _stress(in_data: np.ndarray, on_map: np.ndarray) -> float:
    """``sum((d - a e)^2) / sum(d^2)`` at the best scale ``a``, since a map has no units."""
    d, e = in_data.astype(np.float64), on_map.astype(np.float64)
    norms = (d @ d) * (e @ e)
    return max(float(1 - (d @ e) ** 2 / norms), 0.0) if norms else 1.0

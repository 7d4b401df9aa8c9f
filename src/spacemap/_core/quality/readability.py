"""Scores of what a reader sees in a flat map: pieces, gaps, clumps, strays, false contacts and hidden cells.

They use no labels. Groups are the communities of the data's neighbour graph.
"""

import numpy as np
from scipy.sparse import csr_matrix
from scipy.spatial import KDTree

from spacemap._core.quality.communities import merge, undirected
from spacemap._core.quality.local import NEAR
from spacemap._core.quality.pieces import LINK, RESOLUTIONS, find_communities, find_pieces
from spacemap._core.quality.ranks import without_self
from spacemap._core.runtime.threads import Workers

PERCENTAGES = ("split", "cut", "grain", "stray", "touch")
"""Lower is better in these; ``visible`` is a share, and higher is better."""

_CELLS, _PAIRS = 8000, 20_000  # sampled
_WAYPOINTS = (0.2, 0.35, 0.5, 0.65, 0.8)
_GAP_NEIGHBOR, _GAP = 8, 2.5  # a waypoint is in a gap if its 8th cell is 2.5 times as far as at either end
_GRAIN_DISCS, _GRAIN = (
    (25, 150),
    0.25,
)  # cells in two discs; how far the log of their radii's ratio may be off
_STRAY_NEIGHBORS, _STRAY = 3, 3.0
_STRANGERS = 3  # cells of an unlinked community that make a contact
_PIXELS_A_CELL = 9
_HIDDEN_QUANTILE = 0.1


class Readability:
    """The communities of one graph, given as rows of neighbours, against which any number of maps are read."""

    def __init__(self, neighbors: np.ndarray, seed: int, workers: Workers) -> None:
        (n, k), rng = neighbors.shape, np.random.default_rng(seed)
        graph = undirected(neighbors)
        self._neighbors, self._workers = neighbors, workers
        self._communities = find_communities(graph, seed, workers)
        self._links = [_links(graph, community) for community in self._communities]
        self._cells = np.sort(rng.choice(n, min(n, _CELLS), replace=False))
        edges = np.sort(rng.choice(n * k, min(n * k, _PAIRS), replace=False))
        self._pairs = edges // k, neighbors.ravel()[edges]

    def score(self, positions: np.ndarray) -> dict[str, float]:
        """The six scores of a map's first two components, which are what a figure shows."""
        n = len(positions)
        if positions.shape[1] < 2 or not np.ptp(positions[:, :2], axis=0).any():
            return dict.fromkeys([*PERCENTAGES, "visible"], np.nan)
        xy = positions[:, :2].astype(np.float64)
        tree = KDTree(xy, balanced_tree=False)
        # In the tree's order, one query finds the last one's nodes in the cache.
        found = without_self(tree.indices, *self._query(tree, xy[tree.indices], min(NEAR + 1, n)))
        back = np.argsort(tree.indices)
        drawn, distances = found.indices[back], found.distances[back].astype(np.float64)
        shares = {
            "split": np.mean([find_pieces(drawn, community)[1] for community in self._communities]),
            "cut": self._cut(tree, distances),
            "grain": self._grain(tree),
            "stray": self._stray(distances),
            "touch": self._touch(tree),
        }
        visible = _visible(xy, self._communities[RESOLUTIONS.index(1)])
        return {**{name: 100 * float(share) for name, share in shares.items()}, "visible": visible}

    def _query(self, tree: KDTree, places: np.ndarray, k: int | list[int]) -> tuple[np.ndarray, np.ndarray]:
        return tree.query(places, k, workers=self._workers.count)

    def _cut(self, tree: KDTree, distances: np.ndarray) -> float:
        """Neighbours in the data between whom the map is empty."""
        k = min(_GAP_NEIGHBOR, distances.shape[1])
        a, b = self._pairs
        gap = _GAP * np.maximum(distances[a, k - 1], distances[b, k - 1])
        start, step = tree.data[a], tree.data[b] - tree.data[a]
        empty = [self._query(tree, start + t * step, [k])[0][:, 0] > gap for t in _WAYPOINTS]
        return np.any(empty, axis=0).mean()

    def _grain(self, tree: KDTree) -> float:
        """Cells around which a small disc and a large one differ in density."""
        small, large = _GRAIN_DISCS
        if tree.n < large:
            return np.nan
        inner, outer = self._query(tree, tree.data[self._cells], [small, large])[0].T
        even = inner * np.sqrt(large / small)
        return 1 - ((outer > even * np.exp(-_GRAIN)) & (outer < even * np.exp(_GRAIN))).mean()

    def _stray(self, distances: np.ndarray) -> float:
        """Cells with far more room around them than their neighbours in the data have."""
        squares = np.square(distances)
        usual = np.median(np.sqrt(squares.mean(axis=1)).astype(np.float32)[self._neighbors], axis=1)
        return (np.sqrt(squares[:, :_STRAY_NEIGHBORS].mean(axis=1)) > _STRAY * usual).mean()

    def _touch(self, tree: KDTree) -> float:
        """Cells with strangers among their nearest √n, a reach that covers the same part of any figure."""
        around = self._query(tree, tree.data[self._cells], max(int(np.sqrt(tree.n)), 2))[1]
        touching = []
        for community, links in zip(self._communities, self._links, strict=True):
            own = community[self._cells]
            rows, columns = np.nonzero(community[around] != own[:, None])
            pairs = own[rows].astype(np.int64) * len(community) + community[around[rows, columns]]
            touching.append(np.bincount(rows[~np.isin(pairs, links)], minlength=len(own)) >= _STRANGERS)
        return float(np.mean(touching))


def _links(graph: csr_matrix, community: np.ndarray) -> np.ndarray:
    """The pairs of communities that the graph links, each as ``first * cells + second``."""
    between, sizes = merge(graph, community).tocoo(), np.bincount(community)
    linked = between.data >= LINK * np.minimum(sizes[between.row], sizes[between.col])
    return between.row[linked].astype(np.int64) * len(community) + between.col[linked]


def _visible(xy: np.ndarray, community: np.ndarray) -> float:
    """The share of its cells that a much hidden community shows, if a pixel shows one of the cells in it."""
    side = np.sqrt(_PIXELS_A_CELL * len(xy))
    column, row = ((xy - xy.min(axis=0)) * (side / np.ptp(xy, axis=0).max())).astype(np.int64).T
    pixel = row * (int(side) + 1) + column
    shown = np.bincount(community, 1 / np.bincount(pixel)[pixel]) / np.bincount(community)
    return float(np.quantile(shown, _HIDDEN_QUANTILE))

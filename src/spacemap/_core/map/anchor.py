"""The anchor: places for the regions that keep the order of their distances. Regions are a hierarchy's top nodes."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import shortest_path
from scipy.spatial.distance import pdist, squareform

from spacemap._core.map.hierarchy import Hierarchy
from spacemap._core.map.mds import classical, smacof

_NEARLY_FLAT = 2  # dimensions more than the map's
_CLEARLY_FLATTER = 0.5  # paths are kept if their stress is under this share of the straight distances'
_STRAY_LINK = 0.05  # of the median link's weight


@dataclass(frozen=True)
class Anchor:
    """The distances between the regions, and each region's share of the cells."""

    distances: np.ndarray
    shares: np.ndarray
    kind: str
    """Either "euclidean" or "geodesic"."""
    flat: np.ndarray | None = None
    """Places that keep the distances themselves. Only data of few dimensions have them."""
    stress: float | None = None
    """The relative error of those places."""

    def rough(self, n_components: int) -> np.ndarray:
        """Places from the distances alone."""
        return classical(self.distances, self.shares, n_components) if self.flat is None else self.flat

    def in_order(self, start: np.ndarray) -> np.ndarray:
        """Places near ``start`` whose distances have the same order, but are distributed as in a round cloud.

        In many dimensions most distances are much alike, and a few outlying groups would leave the rest a corner
        of the picture. Only their order is worth keeping.
        """
        values, rank = np.unique(self.distances, return_inverse=True)
        pairs = np.bincount(rank.ravel(), np.outer(self.shares, self.shares).ravel())
        rayleigh = np.sqrt(-np.log1p(-0.9 * (pairs.cumsum() - pairs / 2))) * (values > 0)
        return smacof(rayleigh[rank].reshape(self.distances.shape), self.shares, start)[0]


def measure(hierarchy: Hierarchy, points: np.ndarray | None, n_components: int, dimension: float) -> Anchor:
    """Straight distances, unless there are no points or those along the graph fit clearly better.

    A rolled-up sheet is flat along the graph. In many dimensions paths zigzag and only look flat, so they
    are not tried.
    """
    regions = hierarchy.levels[-1]
    shares = regions.sizes / regions.sizes.sum(dtype=np.float64)

    def fit(distances: np.ndarray, kind: str) -> Anchor:
        return Anchor(
            distances, shares, kind, *smacof(distances, shares, classical(distances, shares, n_components))
        )

    if points is None:
        paths = _path_lengths(regions.graph, regions.volumes, None)
        apart = np.isinf(paths)
        paths[apart] = 1.5 * max(paths[~apart].max(), 1)
        return Anchor(paths, shares, "geodesic")
    distances = squareform(pdist(hierarchy.means(points, 0, hierarchy.top)))
    if dimension >= n_components + _NEARLY_FLAT:
        return Anchor(distances, shares, "euclidean")
    straight = fit(distances, "euclidean")
    if np.isfinite(paths := _path_lengths(regions.graph, regions.volumes, distances)).all():
        along = fit(paths, "geodesic")
        if (along.stress or 0) < _CLEARLY_FLATTER * (straight.stress or 0):
            return along
    return straight


def _path_lengths(graph: csr_matrix, volumes: np.ndarray, straight: np.ndarray | None) -> np.ndarray:
    """Shortest paths between the regions along the graph; inf between its components.

    A link is as long as the ``straight`` distance. Without those, it is the longer the smaller a share it has
    of its regions' edges.
    """
    links = graph.tocoo()
    weights = np.maximum(links.data.astype(np.float64), 1e-30)
    if straight is None:
        lengths = 1 - np.log(
            weights / np.sqrt(volumes[links.row] + weights) / np.sqrt(volumes[links.col] + weights)
        )
    else:  # a stray edge or two must not short-circuit a sheet
        stray = weights < _STRAY_LINK * (np.median(weights) if len(weights) else 0)
        lengths = straight[links.row, links.col] * np.where(stray, 10, 1) + 1e-30
    return np.asarray(shortest_path(csr_matrix((lengths, (links.row, links.col)), graph.shape), "D", False))

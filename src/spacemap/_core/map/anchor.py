"""The anchor: the distances between regions that a map is to keep. Regions are the top nodes of a hierarchy."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import shortest_path
from scipy.spatial.distance import pdist, squareform

from spacemap._core.map.hierarchy import Hierarchy
from spacemap._core.map.mds import classical, smacof

_PIVOTS = 64
_SAMPLE = 20_000
_NEARLY_FLAT = 2  # dimensions more than the map's
_CLEARLY_FLATTER = 0.5  # paths are kept if their stress is under this share of the straight distances'
_STRAY_LINK = 0.05  # of the median link's weight


@dataclass(frozen=True)
class Anchor:
    """Distances between the regions, and positions that roughly keep them."""

    distances: np.ndarray
    kind: str
    """Either "euclidean" or "geodesic"."""
    positions: np.ndarray
    stress: float | None
    """The positions' relative error. Only data of few dimensions are fitted closely enough to have one."""


def measure(hierarchy: Hierarchy, points: np.ndarray | None, n_components: int, dimension: float) -> Anchor:
    """Straight distances, unless there are no points or those along the graph fit clearly better.

    A rolled-up sheet is flat along the graph. In many dimensions paths zigzag and only look flat, so they
    are not tried.
    """
    regions = hierarchy.levels[-1]
    weights = regions.sizes / regions.sizes.sum(dtype=np.float64)
    pivots = np.searchsorted(weights.cumsum(), (np.arange(_PIVOTS) + 0.5) / _PIVOTS)

    def fit(distances: np.ndarray, kind: str, closely: bool) -> Anchor:
        start = classical(distances[:, pivots], weights, n_components)
        return Anchor(distances, kind, *(smacof(distances, weights, start) if closely else (start, None)))

    if points is None:
        paths = _path_lengths(regions.graph, regions.volumes, None)
        apart = np.isinf(paths)
        paths[apart] = 1.5 * max(paths[~apart].max(), 1)
        return fit(paths, "geodesic", closely=False)
    low = dimension < n_components + _NEARLY_FLAT
    centres = hierarchy.means(points, 0, hierarchy.top)
    straight = fit(squareform(pdist(centres)), "euclidean", low)
    if low and np.isfinite(paths := _path_lengths(regions.graph, regions.volumes, straight.distances)).all():
        along = fit(paths, "geodesic", closely=True)
        if (along.stress or 0) < _CLEARLY_FLATTER * (straight.stress or 0):
            return along
    # In many dimensions much of the distance between two cells lies inside their own regions.
    variances = _variances(points, centres, hierarchy.ancestors(0, hierarchy.top))
    return replace(straight, distances=np.sqrt(straight.distances**2 + np.add.outer(variances, variances)))


def _variances(points: np.ndarray, centres: np.ndarray, region: np.ndarray) -> np.ndarray:
    """The mean squared distance of each region's cells from its centre, from an even sample of the cells."""
    sample = slice(None, None, -(-len(points) // _SAMPLE))
    offsets, region = points[sample] - centres[region[sample]], region[sample]
    squares = np.bincount(region, np.einsum("ij,ij->i", offsets, offsets, dtype=np.float64), len(centres))
    return squares / np.maximum(np.bincount(region, minlength=len(centres)), 1)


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

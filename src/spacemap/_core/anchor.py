"""The global reference: a placing of the graph's regions that keeps their distances."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh, orthogonal_procrustes
from scipy.sparse import csr_matrix
from scipy.spatial.distance import cdist

from spacemap._core.average import smooth
from spacemap._core.regions import Regions, path_lengths

_SMOOTHING_STEPS = 3
_STRESS_STEPS = 40
_SPREADING, _DRAWING_IN = 0.5, 0.7
_LONG = 0.9  # the share of pairs of cells that are not far apart
_NEARLY_FLAT = 2  # dimensions more than the map's
_CLEARLY_FLATTER = 0.5


@dataclass(frozen=True)
class Placing:
    """Positions of the regions."""

    positions: np.ndarray
    distance: str
    """Which distances they keep: "euclidean" or "geodesic"."""
    stress: float
    """The root mean square error of their distances, relative to the distances."""


def place(regions: Regions, n_components: int, dimension: float) -> Placing:
    """Keep straight distances, unless there are none or those along the graph fit clearly better.

    A rolled-up sheet is flat along the graph. In many dimensions paths zigzag and only look flat, so they
    are not tried.
    """
    if regions.centres is None:
        paths = path_lengths(regions)
        apart = np.isinf(paths)
        paths[apart] = 1.5 * max(paths[~apart].max(), 1)
        return _scale(paths, regions.sizes, n_components, "geodesic")
    distances = cdist(regions.centres, regions.centres)
    if dimension < n_components + _NEARLY_FLAT and np.isfinite(paths := path_lengths(regions)).all():
        along = _scale(paths, regions.sizes, n_components, "geodesic")
        if along.stress < _CLEARLY_FLATTER * _scale(distances, regions.sizes, n_components, "").stress:
            return along
    reshaped = _reshape(distances, regions.sizes, max(0, 1 - n_components / dimension))
    return _scale(reshaped, regions.sizes, n_components, "euclidean")


def align(anchor: np.ndarray, start: np.ndarray) -> np.ndarray:
    """The anchor, turned or mirrored to face the same way as a start."""
    return anchor @ orthogonal_procrustes(anchor, start)[0].astype(np.float32)


def spread(positions: np.ndarray, regions: Regions, graph: csr_matrix) -> np.ndarray:
    """From the regions to their cells, with the steps between regions smoothed away; standardised."""
    return blur(standardize(positions)[regions.of_cell], graph)


def blur(positions: np.ndarray, graph: csr_matrix) -> np.ndarray:
    """The coarse arrangement of a map, standardised."""
    return standardize(smooth(positions, graph, _SMOOTHING_STEPS))


def standardize(positions: np.ndarray) -> np.ndarray:
    """Centred, with a root mean square radius of 1."""
    centred = np.array(positions.T, np.float64, order="C")
    centred -= centred.mean(axis=1, keepdims=True)
    size = np.sqrt(np.vdot(centred, centred) / len(positions))
    return np.ascontiguousarray(centred.T / (size or 1), np.float32)


def _reshape(distances: np.ndarray, sizes: np.ndarray, lost: float) -> np.ndarray:
    """Distances in the same order, changed by the share of the dimensions that the map has ``lost``.

    In many dimensions most distances are much alike, so they are spread out. The longest are drawn in, or a
    few outlying cells would leave the rest a corner of the picture.
    """
    order = np.argsort(distances, axis=None)
    pairs = np.cumsum(np.outer(sizes, sizes).ravel()[order])
    long = distances.ravel()[order[np.searchsorted(pairs, _LONG * pairs[-1])]]
    if long == 0:
        return distances
    ratios = distances / long
    return ratios ** np.where(ratios < 1, 1 + _SPREADING * lost, 1 - _DRAWING_IN * lost)


def _scale(distances: np.ndarray, sizes: np.ndarray, n_components: int, name: str) -> Placing:
    """Multidimensional scaling, weighted by size: the classical solution, then de Leeuw's majorisation."""
    m, weights = len(sizes), sizes / sizes.sum()
    unit = distances.max() or 1
    distances = distances / unit
    gram = -0.5 * distances**2
    gram -= weights @ gram
    gram -= (gram @ weights)[:, None]
    root = np.sqrt(weights)[:, None]
    values, vectors = eigh(root * gram * root.T, subset_by_index=(max(m - n_components, 0), m - 1))
    positions = np.zeros((m, n_components))
    positions[:, : len(values)] = (vectors / root * np.sqrt(np.maximum(values, 0)))[:, ::-1]
    # An eigenvector's sign is arbitrary. Fixed by the skew, the map faces the same way for every seed.
    positions *= np.where(weights @ positions**3 < 0, -1, 1)
    weighted = distances * weights
    for _ in range(_STRESS_STEPS):
        ratios = weighted / (cdist(positions, positions) + 1e-9)
        positions = positions * ratios.sum(axis=1)[:, None] - ratios @ positions
    error = weights @ (cdist(positions, positions) - distances) ** 2 @ weights
    return Placing(positions * unit, name, float(np.sqrt(error / (weights @ distances**2 @ weights or 1))))

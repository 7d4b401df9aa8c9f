"""Multidimensional scaling: positions that keep given distances."""

import numpy as np
from scipy.spatial.distance import cdist

_SMACOF_STEPS = 40


def classical(distances: np.ndarray, weights: np.ndarray, n_components: int) -> np.ndarray:
    """Classical scaling from each row's distances to a few pivots (Brandes and Pich 2007), up to a factor.

    ``weights`` belong to the rows and sum to 1.
    """
    squares = np.square(distances / (distances.max() or 1), dtype=np.float64)
    squares -= weights @ squares
    squares -= squares.mean(axis=1, keepdims=True)
    root = np.sqrt(weights)[:, None]
    axes, sizes, _ = np.linalg.svd(root * squares, full_matrices=False)
    positions = (axes / root * np.sqrt(sizes))[:, :n_components]
    # A singular vector's sign is arbitrary. Fixed by the skew, the map faces the same way for every seed.
    positions *= np.where(weights @ positions**3 < 0, -1, 1)
    return np.pad(positions, ((0, 0), (0, n_components - positions.shape[1])))


def smacof(distances: np.ndarray, weights: np.ndarray, start: np.ndarray) -> tuple[np.ndarray, float]:
    """Weighted SMACOF (de Leeuw 1977): positions, and the relative root mean square error of their distances."""
    unit = distances.max() or 1
    distances, positions = distances / unit, start
    weighted = distances * weights
    for _ in range(_SMACOF_STEPS):
        ratios = weighted / (cdist(positions, positions) + 1e-9)
        positions = positions * ratios.sum(axis=1)[:, None] - ratios @ positions
    error = weights @ (cdist(positions, positions) - distances) ** 2 @ weights
    return positions * unit, float(np.sqrt(error / (weights @ distances**2 @ weights or 1)))


def standardize(positions: np.ndarray) -> np.ndarray:
    """Centred, with a root mean square radius of 1."""
    centred = np.array(positions.T, np.float64, order="C")
    centred -= centred.mean(axis=1, keepdims=True)
    size = np.sqrt(np.vdot(centred, centred) / len(positions))
    return np.ascontiguousarray(centred.T / (size or 1), np.float32)


def principal_axes(points: np.ndarray, weights: np.ndarray, n_components: int) -> np.ndarray:
    """The weighted principal components, turned so that they follow the input's own first axes.

    The sign and the order of singular vectors jump with the slightest change of the data. The space that they span
    does not, and neither does the turn within it.
    """
    centred = points - weights @ points
    axes = np.linalg.svd(np.sqrt(weights)[:, None] * centred, full_matrices=False)[2][:n_components]
    # Later columns count a little, in case the first ones have no part in the components.
    column = np.arange(points.shape[1])
    wanted = (column[:, None] % n_components == np.arange(n_components)) / (
        1 + column[:, None] // n_components
    ) ** 2
    left, _, right = np.linalg.svd(axes @ wanted, full_matrices=False)
    return centred @ axes.T @ left @ right

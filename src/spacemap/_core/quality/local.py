"""What a map does to one cell's neighbourhood. Whole-map scores and per-cell checks both build on this."""

import numpy as np

from spacemap._core.neighbors.knn import Neighbors

NEAR, FAR = 15, 100
"""The two sizes of neighbourhood, as in the ScaleMAP paper."""

_TIE = 1 + 2e-6  # float32 sums of the same squares, taken in another order


def kept(true: Neighbors, drawn_lengths: np.ndarray, k: int) -> np.ndarray:
    """Which of a cell's ``k`` nearest on the map are among its ``k`` nearest in the data.

    ``drawn_lengths`` are distances in the data to the neighbours on the map. Going by distance and not by
    name means that of several identical cells any one will do.
    """
    k = min(k, true.k)
    return drawn_lengths[:, :k] <= true.distances[:, k - 1, None] * _TIE


def radius(neighbors: Neighbors) -> np.ndarray:
    """The root mean square distance to the near neighbours."""
    return np.sqrt(np.square(neighbors.distances[:, :NEAR], dtype=np.float64).mean(axis=1))


def log_radius(radii: np.ndarray) -> np.ndarray:
    """Natural logarithms, with the zero radius of identical cells raised to a millionth of the median."""
    positive = radii[radii > 0]
    return np.log(np.maximum(radii, 1e-6 * np.median(positive) if len(positive) else 1.0))


def correlation(a: np.ndarray, b: np.ndarray) -> float:
    """Pearson's r; NaN if either does not vary."""
    if len(a) < 2 or np.ptp(a) == 0 or np.ptp(b) == 0:
        return np.nan
    return float(np.corrcoef(a, b)[0, 1])


def density_score(data_radii: np.ndarray, map_radii: np.ndarray) -> float:
    """R^2 of the log radii, negative if the map draws dense regions sparse."""
    r = correlation(log_radius(data_radii), log_radius(map_radii))
    return r * abs(r)

"""The dimension at each scale, and the similarities that follow from the capacity-adjusted distance."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from spacemap._core.runtime.jit import kernel
from spacemap._core.simd.vecmath import log2

_FIRST_SHELL = 2000
"""Fewest pairs in the innermost shell. With so many, the next shell's dimension is good to about 15 %."""
_LAST_QUANTILE = 0.9
_HIGHEST_DIMENSION = 10
"""Above this, powers of the distance leave sparse cells with no weight at all."""
_TABLE = 4096


def shell_dimension(distances: np.ndarray, inner: float, outer: float) -> float:
    """The n for which distances in a shell are likeliest to have density c n r^(n - 1); 0 if they thin out.

    Equations 13 and 14 of the paper, with c eliminated, read phi = 1 / n - L / (exp(n L) - 1), where phi is the
    mean of log(outer / r) and L = log(outer / inner). The right side falls from L / 2 to 0, so there is one root.
    """
    phi = float(np.log(outer / distances.astype(np.float64)).mean())
    if phi <= 0:  # all at the outer edge, as on a lattice
        return 0.0
    if inner == 0:
        return 1 / phi
    width = np.log(outer / inner)

    def misfit(x: float) -> float:
        return 1 / x - 1 / np.expm1(min(x, 700)) - phi / width

    return 0.0 if misfit(1e-4) <= 0 else brentq(misfit, 1e-4, 2 * width / phi) / width


@dataclass(frozen=True)
class Capacity:
    """How the number of pairs grows with distance."""

    distances: np.ndarray
    """Of all pairs, sorted, without zeros."""
    scales: np.ndarray
    """The median distance in each shell."""
    dimensions: np.ndarray


def measure_capacity(matrix: np.ndarray, n_scales: int) -> Capacity:
    """Cut the pairs into shells that hold ever more of them, by a constant factor, and fit each shell."""
    distances = np.concatenate([row[:i] for i, row in enumerate(matrix)])
    distances.sort()
    distances = distances[np.searchsorted(distances, np.float32(0), side="right") :]
    if not len(distances):
        raise ValueError(
            "All the cells that CPM fits are at distance zero. Remove duplicates, or raise `fit_size`."
        )
    first = min(max(_FIRST_SHELL, len(matrix)) / len(distances), 0.2)
    outers = np.unique(
        distances[(np.geomspace(first, _LAST_QUANTILE, n_scales) * len(distances)).astype(int)]
    )
    shells = np.split(distances, np.searchsorted(distances, outers, side="right"))[:-1]
    edges = [0.0, *outers.tolist()]
    dimensions = [shell_dimension(shell, *edges[i : i + 2]) for i, shell in enumerate(shells)]
    return Capacity(
        distances, np.array([shell[len(shell) // 2] for shell in shells], float), np.array(dimensions)
    )


@dataclass(frozen=True)
class Similarity:
    """1 / (1 + adjusted distance^2), tabulated at even steps of log2(distance / unit)."""

    unit: float
    low: float
    step: float
    table: np.ndarray

    def apply(self, distances: np.ndarray) -> None:
        """Turn a C-contiguous float32 array of distances into similarities, in place."""
        numbers = np.array([1 / self.unit, self.low, 1 / self.step], np.float32)
        _look_up(distances.reshape(-1), self.table, numbers)


def adjust(capacity: Capacity, n_components: int, softening: float) -> Similarity:
    """The paper's equations 2, 3 and 5, with epsilon at the ``softening`` quantile of the distances.

    Equation 2 raises r to the power n(r) / d, which depends on the unit of r wherever n varies. Here n(r) / d
    is the slope of log(adjusted) against log(r). For constant n that is the same, and it never falls, which is
    what equation 3 is for.
    """
    unit = float(capacity.distances[int(softening * len(capacity.distances))])
    low, high = -16.0, np.log2(float(capacity.distances[-1]) / unit) + 4
    grid, step = np.linspace(low, high, _TABLE, retstep=True)
    dimensions = np.clip(capacity.dimensions, n_components, max(_HIGHEST_DIMENSION, n_components))
    slopes = np.interp(grid, np.log2(capacity.scales / unit), dimensions / n_components)
    adjusted = (np.cumsum(slopes) - slopes / 2) * step
    adjusted -= np.interp(0, grid, adjusted)
    # The bound keeps products of similarities clear of float32's slow, denormal numbers.
    return Similarity(unit, low, float(step), (1 / (1 + 4 ** np.minimum(adjusted, 20))).astype(np.float32))


@kernel
def _look_up(values: np.ndarray, table: np.ndarray, numbers: np.ndarray) -> None:
    per_unit, low, per_step = numbers[0], numbers[1], numbers[2]
    last = np.float32(len(table) - 2)
    for i in range(len(values)):
        place = min(max((log2(values[i] * per_unit) - low) * per_step, np.float32(0)), last)
        below = np.int32(place)
        values[i] = table[below] + (place - np.float32(below)) * (table[below + 1] - table[below])

"""From a cell's radius in the data to its scale on the map, rho."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Scale:
    """``rho = (radius / unit) ** exponent``, held between ``low`` < 1 and ``high`` > 1 without losing its order.

    The inner two thirds of the range of logarithms are kept as they are, and all the rest is eased into the
    outer third. It is stored with a map, so that new cells get their scale by the same rule.
    """

    unit: float
    exponent: float
    low: float
    high: float

    def __call__(self, radius: np.ndarray) -> np.ndarray:
        """float32 scales."""
        logs = self.exponent * np.log(np.maximum(radius.astype(np.float64) / self.unit, 1e-100))
        room = np.where(logs < 0, -np.log(self.low), np.log(self.high)) / 3
        beyond = np.maximum(np.abs(logs) - 2 * room, 0)
        return np.exp(logs - np.sign(logs) * beyond * beyond / (room + beyond)).astype(np.float32)


def percentiles(radius: np.ndarray, *which: float) -> list[float]:
    """Percentiles of the radii above zero: identical cells have no size that could serve as a unit."""
    positive = radius[radius > 0]
    return [float(value) for value in np.percentile(positive if len(positive) else 1, which)]

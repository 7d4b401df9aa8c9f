"""From radii in the data to each cell's scale on the map, rho."""

import numpy as np


def log_radius(radius: np.ndarray) -> np.ndarray:
    """Natural logarithms, with a radius of zero (identical cells) a little below the least of the others."""
    least = radius[radius > 0].min(initial=np.inf)
    return np.log(np.maximum(radius, least / 2 if least < np.inf else 1), dtype=np.float64)


def bounded(log_scale: np.ndarray, low: float, high: float) -> np.ndarray:
    """Scales between ``low`` < 1 and ``high`` > 1, in the order given.

    The inner two thirds of the range of logarithms are kept as they are, and all the rest is eased into the
    outer third.
    """
    limit = np.where(log_scale < 0, -np.log(low), np.log(high))
    room = limit / 3
    beyond = np.maximum(np.abs(log_scale) - 2 * room, 0)
    return np.exp(log_scale - np.sign(log_scale) * beyond * beyond / (room + beyond)).astype(np.float32)

"""The radius that each cell would have at the median depth."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from spacemap._core.depth import floor
from spacemap._core.depth.trend import Curve, fit
from spacemap._core.graph.average import over_neighbors
from spacemap._core.neighbors.knn import Neighbors
from spacemap._core.runtime.threads import Workers

_FAR_END = 0.5  # of the curve at the neighbours' depths, since their noise lengthens a cell's edges too
_MOST_FLOOR = 0.8  # of a difference in the floor is removed; genes that vary on their own raise it too


@dataclass(frozen=True)
class Correction:
    """A corrected radius, and how it came about."""

    radius: np.ndarray
    curve: Curve | None = None
    """None if a cell's own depth does not touch its radius."""
    floor: float = 0.0
    """The share of the differences in the noise floor that was removed."""
    explained: float = 0.0
    """The squared correlation of the log radius with what was removed from it."""
    effect: float = 0.0
    """The standard deviation of what was removed from the log radius."""

    @property
    def is_needed(self) -> bool:
        """Whether anything was removed."""
        return self.curve is not None or self.floor > 0

    def record(self) -> dict[str, Any]:
        """What is stored. ``rule`` is the curve, which :class:`Transfer` takes."""
        return {"explained": self.explained, "floor": self.floor, "rule": self.curve and asdict(self.curve)}


def correct(
    radius: np.ndarray,
    log_depth: np.ndarray,
    neighbors: Neighbors,
    points: np.ndarray | None,
    workers: Workers,
) -> Correction:
    """Remove what a cell's own depth adds to its radius, and then the noise that its whole region shares.

    The second part is one that no comparison of neighbours can find: the last principal components turn
    towards the genes of whichever type is noisiest.
    """
    log_radius = _log(radius)
    curve = fit(log_radius, log_depth, neighbors)
    excess = np.zeros_like(radius) if curve is None else curve(log_depth)
    if (unknown := np.isnan(excess)).any():
        excess[unknown] = np.nan_to_num(over_neighbors(excess, neighbors, workers)[unknown])

    weight, far_end = 0.0, np.nan_to_num(over_neighbors(excess, neighbors, workers))
    if points is not None and (trust := floor.trust(points, log_depth, neighbors)):
        share = floor.share(points, neighbors, workers)
        level = over_neighbors(log_radius + np.log(share) / 2 - excess, neighbors, workers)
        if not np.isnan(level).all():
            weight = trust * min(_MOST_FLOOR, float(np.nanmedian(share)))
            excess += np.float32(weight) * np.nan_to_num(level - np.nanmedian(level))
    if curve is None and not weight:
        return Correction(radius.copy())
    excess += np.float32(_FAR_END * (1 - weight)) * far_end  # as far as the floor has not taken it
    return Correction(
        radius * np.exp(-excess), curve, weight, _r_squared(log_radius, excess), float(excess.std())
    )


class Transfer:
    """A reference's correction, for new cells: the curve at their own depth, and the rest from their neighbours.

    ``log_depth`` is the reference's. Without it or the ``rule``, the whole correction is the neighbours'.
    """

    def __init__(
        self, rule: Any, radius: np.ndarray, corrected: np.ndarray, log_depth: np.ndarray | None
    ) -> None:
        self._excess = _log(radius) - _log(corrected)
        self._curve = None if not rule or log_depth is None else Curve.restore(rule)
        if self._curve is not None and log_depth is not None:
            self._regional = self._excess - self._curve(log_depth)

    def __call__(
        self, radius: np.ndarray, log_depth: np.ndarray | None, found: Neighbors, workers: Workers
    ) -> np.ndarray:
        """The corrected radius. A cell of unknown depth is taken to be as deep as its neighbours."""
        excess = over_neighbors(self._excess, found, workers)
        if self._curve is not None and log_depth is not None:
            own = self._curve(log_depth) + over_neighbors(self._regional, found, workers)
            excess = np.where(np.isnan(own), excess, own)
        return radius * np.exp(-np.nan_to_num(excess))


def _log(radius: np.ndarray) -> np.ndarray:
    """Identical cells have no radius, and say nothing of depth."""
    return np.log(np.where(radius > 0, radius, np.nan), dtype=np.float32)


def _r_squared(log_radius: np.ndarray, excess: np.ndarray) -> float:
    known = ~np.isnan(log_radius)
    x, y = (values[known] - values[known].mean(dtype=np.float64) for values in (log_radius, excess))
    return float((x * y).sum() ** 2 / max(np.square(x).sum() * np.square(y).sum(), 1e-300))

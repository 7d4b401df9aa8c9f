"""How the radius changes with depth among cells of one kind."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.optimize import nnls

from spacemap._core.average import over_neighbors
from spacemap._core.neighbors.record import Neighbors
from spacemap._core.threads import Workers

_PIECES = 8
_STIFFNESS = 0.01  # of the slope from piece to piece; raising it gives a straight line
_REACH = np.log(4)  # how far the curve is continued beyond the depths that were seen
_CHANCE, _CERTAIN = 3.5, 5.0  # standard errors of the slope at which the correction starts, and is whole
_MOST_CELLS = 10_000  # that the regression is run on
_FEWEST_CELLS = 20


@dataclass(frozen=True)
class Curve:
    """What depth adds to the log radius: straight between knots, flat beyond them, and 0 at the median depth."""

    log_depth: np.ndarray
    effect: np.ndarray

    def __call__(self, log_depth: np.ndarray) -> np.ndarray:
        """float32 effects; NaN for an unknown depth."""
        return np.interp(log_depth, self.log_depth, self.effect).astype(np.float32)

    @classmethod
    def restore(cls, record: Mapping[str, Any]) -> "Curve":
        """The curve that ``asdict`` stored."""
        return cls(*(np.asarray(record[name], np.float64) for name in ("log_depth", "effect")))


def fit(
    log_radius: np.ndarray, log_depth: np.ndarray, neighbors: Neighbors, workers: Workers
) -> Curve | None:
    """A monotone curve, or None if the radius follows depth no more than by chance. Either may hold NaN.

    Types differ in depth for biological reasons, so only differences from a cell's surroundings are compared.
    """
    known = np.isfinite(log_radius) & np.isfinite(log_depth)
    if known.sum() < _FEWEST_CELLS:
        return None
    low, median, high = np.percentile(log_depth[known], [0.5, 50, 99.5])
    knots = np.linspace(low, high, _PIECES + 1)
    rows = np.flatnonzero(known)[:: 1 + known.sum() // _MOST_CELLS]

    def local(values: np.ndarray) -> np.ndarray:
        values = np.where(known, values, np.nan).astype(np.float32)
        return np.nan_to_num(values[rows] - _surroundings(values, neighbors, workers)[rows]).astype(
            np.float64
        )

    # The slopes of the pieces are the coefficients of these ramps.
    x = np.column_stack([local(np.clip(log_depth, a, b) - a) for a, b in pairwise(knots)])
    y = local(log_radius)
    score = _t_score(x.sum(axis=1), y)
    if abs(score) <= _CHANCE:
        return None
    slopes = np.sign(score) * _rising_slopes(x, np.sign(score) * y) * ramp(abs(score), _CHANCE, _CERTAIN)
    knots = np.r_[low - _REACH, knots, high + _REACH]
    effect = np.r_[0, np.cumsum(np.pad(slopes, 1, "edge") * np.diff(knots))]
    return Curve(knots, effect - np.interp(median, knots, effect))


def _surroundings(values: np.ndarray, neighbors: Neighbors, workers: Workers) -> np.ndarray:
    """The mean over the neighbours' neighbours, who share few edges with the cell itself."""
    return over_neighbors(over_neighbors(values, neighbors, workers), neighbors, workers)


def ramp(value: float, start: float, end: float) -> float:
    """0 at ``start`` and 1 at ``end``, so that nothing jumps as the evidence grows."""
    return float(np.clip((value - start) / (end - start), 0, 1))


def _t_score(x: np.ndarray, y: np.ndarray) -> float:
    """The slope over its standard error, which allows for unequal variances (White 1980)."""
    if x.std() < 1e-4:
        return 0.0
    products = (x - x.mean()) * (y - y.mean())
    return float(products.sum() / max(np.sqrt(np.square(products - products.mean()).sum()), 1e-12))


def _rising_slopes(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Slopes of at least 0 by penalised least squares, with Cauchy's weights against doublets and outliers."""
    bends, weights = np.diff(np.eye(_PIECES), axis=0), np.ones(len(y))
    for _ in range(4):
        gram = np.einsum("ij,ik->jk", x * weights[:, None], x)
        gram += gram.sum() * (_STIFFNESS * bends.T @ bends + 1e-9 * np.eye(_PIECES))
        root = np.linalg.cholesky(gram)
        slopes = nnls(root.T, np.linalg.solve(root, np.einsum("ij,i->j", x, weights * y)))[0]
        errors = y - np.einsum("ij,j->i", x, slopes)
        weights = 1 / (1 + (errors / (3 * np.median(np.abs(errors)) + 1e-9)) ** 2)
    return slopes

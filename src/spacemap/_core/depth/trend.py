"""How the radius changes with depth among cells of one kind."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import nnls
from scipy.sparse import csr_matrix

from spacemap._core.neighbors.knn import Neighbors

EDGES = 15
"""Neighbours of each cell that are looked at, so that the size of the graph does not change the estimate."""
_PIECES = 8
_STIFFNESS = 0.01  # of the slope from piece to piece; raising it gives a straight line
_STEEPEST = 0.5  # counting noise changes with the root of depth, and no faster
_REACH = np.log(4)  # how far the curve is continued beyond the depths that were seen
_CHANCE, _CERTAIN = 3.5, 5.0  # standard errors of the slope at which the correction starts, and is whole
_MOST_CELLS = 8000  # that the regression is run on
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


def fit(log_radius: np.ndarray, log_depth: np.ndarray, neighbors: Neighbors) -> Curve | None:
    """A monotone curve, or None if the radius follows depth no more than by chance. Either may hold NaN.

    Types differ in depth for biological reasons, so only differences from a cell's surroundings are compared.
    """
    known = np.isfinite(log_radius) & np.isfinite(log_depth)
    if known.sum() < _FEWEST_CELLS:
        return None
    low, median, high = np.percentile(log_depth[known], [0.5, 50, 99.5])
    knots = np.linspace(low, high, _PIECES + 1)
    # The slopes of the pieces are the coefficients of these ramps.
    ramps = np.clip(log_depth - knots[:-1, None].astype(np.float32), 0, np.float32(knots[1] - low))
    table = np.ascontiguousarray(
        np.where(known, np.vstack([log_radius, ramps, np.ones_like(log_radius)]), 0).T
    )
    # The neighbours' neighbours share few edges with the cell itself. The last column counts the known ones.
    rows = np.flatnonzero(known)[:: 1 + known.sum() // _MOST_CELLS]
    graph = adjacency(neighbors.indices, len(table))
    sums = (graph @ (graph @ table))[rows]
    local = (table[rows] - sums / np.maximum(sums[:, -1:], 1))[sums[:, -1] > 0].astype(np.float64)
    # Any cell's neighbours tend to be denser and deeper than it is, which a fit through zero would take for a slope.
    local -= local.sum(axis=0) / max(len(local), 1)
    y, x = local[:, 0], local[:, 1:-1]
    score = _t_score(x.sum(axis=1), y)
    if abs(score) <= _CHANCE:
        return None
    slopes = np.sign(score) * _rising_slopes(x, np.sign(score) * y) * ramp(abs(score), _CHANCE, _CERTAIN)
    knots = np.r_[low - _REACH, knots, high + _REACH]
    effect = np.r_[0, np.cumsum(np.pad(slopes, 1, "edge") * np.diff(knots))]
    return Curve(knots, effect - np.interp(median, knots, effect))


def adjacency(indices: np.ndarray, n: int) -> csr_matrix:
    """Ones at each row's nearest :data:`EDGES` neighbours among ``n`` cells."""
    nearest = indices[:, :EDGES]
    starts = np.arange(len(nearest) + 1) * nearest.shape[1]
    weights, columns = (nearest >= 0).astype(np.float32), np.maximum(nearest, 0)
    return csr_matrix((weights.ravel(), columns.ravel(), starts), (len(nearest), n))


def ramp(value: float, start: float, end: float) -> float:
    """0 at ``start`` and 1 at ``end``, so that nothing jumps as the evidence grows."""
    return float(np.clip((value - start) / (end - start), 0, 1))


def _t_score(x: np.ndarray, y: np.ndarray) -> float:
    """The slope over its standard error, which allows for unequal variances (White 1980)."""
    if len(x) < _FEWEST_CELLS or x.std() < 1e-4:
        return 0.0
    products = (x - x.mean()) * (y - y.mean())
    return float(products.sum() / max(np.sqrt(np.square(products - products.mean()).sum()), 1e-12))


def _rising_slopes(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Slopes of at least 0 by penalised least squares, with Cauchy's weights against doublets and outliers."""
    bends, weights = np.diff(np.eye(_PIECES), axis=0), np.ones(len(y))
    for _ in range(3):
        weighted = x.T * weights
        gram = weighted @ x
        gram += gram.sum() * (_STIFFNESS * bends.T @ bends + 1e-9 * np.eye(_PIECES))
        root = np.linalg.cholesky(gram)
        slopes = nnls(root.T, np.linalg.solve(root, weighted @ y))[0]
        errors = y - x @ slopes
        weights = 1 / (1 + (errors / (3 * np.median(np.abs(errors)) + 1e-9)) ** 2)
    return np.minimum(slopes, _STEEPEST)

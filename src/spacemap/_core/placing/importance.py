"""A sample that keeps rare types and bridges, and what it says of the cells that were left out."""

import numpy as np

from spacemap._core.graph.average import over_neighbors
from spacemap._core.graph.geometry import pool
from spacemap._core.neighbors.knn import Neighbors
from spacemap._core.runtime.threads import Workers

_FAVOURED = 0.1  # the share of the cells that are drawn more often than the rest
_MOST_FAVOUR = 30


def draw(novelty: np.ndarray, size: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """``size`` rows in order, and the number of cells that each stands for.

    A cell among the most novel share ``t`` is ``_FAVOURED / t`` times as likely as an ordinary one. Priority
    sampling (Duffield, Lund and Thorup 2007) draws an exact number with weights whose sums are unbiased.
    """
    favours = np.geomspace(1, _MOST_FAVOUR, 32, dtype=np.float32)
    borders = np.quantile(novelty, 1 - _FAVOURED / favours.astype(np.float64))[1:].astype(np.float32)
    keys = rng.random(len(novelty), np.float32)
    favoured = np.flatnonzero(novelty > borders[0])
    keys[favoured] /= favours[np.searchsorted(borders, novelty[favoured])]
    lowest = np.argpartition(keys, size)
    rows = np.sort(lowest[:size])
    chance = keys[lowest[size]] * favours[np.searchsorted(borders, novelty[rows])]
    return rows, 1 / np.minimum(chance, np.float32(1))


def local_weight(weights: np.ndarray, neighbors: Neighbors, workers: Workers) -> np.ndarray:
    """The cells of the whole data for each cell of the sample, in the ball that holds a cell's neighbours."""
    return pool(weights, over_neighbors(weights, neighbors, workers), neighbors.k)


def full_radius(radius: np.ndarray, weight: np.ndarray, dimension: np.ndarray) -> np.ndarray:
    """The radius among all cells: with ``w`` times as many in ``d`` dimensions, it shrinks by ``w ** (1 / d)``."""
    return radius * weight ** (-1 / np.maximum(dimension, np.float32(1)))


def room(weight: np.ndarray, n_components: int) -> np.ndarray:
    """The factor on rho that gives each cell of the sample the room of all the cells that it stands for."""
    return (weight / np.median(weight)) ** np.float32(1 / n_components)

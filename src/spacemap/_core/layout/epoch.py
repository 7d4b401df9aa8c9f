"""One epoch: the hot loop.

Cells stand in the order of a space-filling curve; a cell's place in it is its rank. Each sums its own force
from the last epoch's positions and writes only its own column, so the result is the same for any number of
threads. Positions and inverse scales are kept twice: by rank, a row for each axis, where the cells that repel
sixteen neighbouring ranks lie side by side; and by cell, one record each, for the edges to find.
"""

from typing import NamedTuple

import numpy as np

from spacemap._core.jit import inline, kernel
from spacemap._core.layout.laws import Law, pull, push
from spacemap._core.simd.lanes import RECORD, WIDTH, Axes, Lanes, dot, gather, load, prefetch, store
from spacemap._core.simd.vecmath import sqrt

ONE: Axes = (0,)
"""A single row."""

# Rows of the state of the cells. The momentum and then the anchor follow, each with a row for each axis.
EDGE_WEIGHT, STRIDE, MEAN_SQUARE, MOMENTUM = range(4)


_INERTIA, _MEMORY = 0.5, 0.9  # Adam's two decay rates


class Rates(NamedTuple):
    """The float32 constants of one epoch."""

    step: np.float32
    spring: np.float32
    size: np.float32
    """The factor that brings the anchor to the scale of the map."""


def rates(n_done: int, step: float, spring: float = 0, size: float = 0) -> Rates:
    """With Adam's correction for a mean square that starts at zero."""
    return Rates(
        np.float32(step * (1 - _MEMORY ** (n_done + 1)) ** 0.5), np.float32(spring), np.float32(size)
    )


def records_of(positions: np.ndarray, rho: np.ndarray) -> np.ndarray:
    """A row for each cell, as ``gather`` reads them: its position, its inverse scale, and padding."""
    n, d = positions.shape
    records = np.zeros((n, -(-(d + 1) // RECORD) * RECORD), np.float32)
    records[:, :d], records[:, d] = positions, 1 / rho
    return records


def strides(rho: np.ndarray) -> np.ndarray:
    """Each cell's share of the step.

    The root of rho lets a dense group travel with its surroundings; the very densest would be shaken apart by it.
    """
    return rho / np.sqrt(np.maximum(rho, np.float32(0.01)))


@kernel
def epoch(
    start: int,
    stop: int,
    axes: Axes,
    law: Law,
    rates: Rates,
    order: np.ndarray,
    edges: np.ndarray,
    offsets: np.ndarray,
    weights: np.ndarray,
    state: np.ndarray,
    by_rank: np.ndarray,
    by_cell: np.ndarray,
    next_by_rank: np.ndarray,
    next_by_cell: np.ndarray,
) -> None:
    """Move the cells of some ranks by one step.

    Ranks past the last cell are copies of the first cells. They see the same forces and so stay copies,
    which spares the loop every special case at the end of the order.
    """
    d, n = len(axes), len(by_cell)
    for first in range(start, stop, WIDTH):
        for rank in range(np.uint64(first + WIDTH), np.uint64(min(first + 2 * WIDTH, stop))):
            prefetch(edges, order[rank], 0)
            prefetch(next_by_cell, order[rank], 0)
        y, inverse = load(by_rank, 0, first, axes), load(by_rank, d, first, ONE)

        force = y * 0
        for slot in range(edges.shape[1]):
            other, other_inverse = gather(by_cell, edges, order, first, slot, axes)
            delta = other - y
            force += pull(law, dot(delta, delta), inverse * other_inverse, slot) * delta
        force *= load(state, EDGE_WEIGHT, first, ONE)

        here = first % n
        for m in range(len(offsets)):
            there = here + offsets[m]
            there -= n if there >= n else 0
            for row in range(d + 1):
                prefetch(by_rank, row, there + 3 * WIDTH)
            delta = y - load(by_rank, 0, there, axes)
            scale = inverse * load(by_rank, d, there, ONE)
            force += push(law, dot(delta, delta), scale) * weights[m] * delta

        force += rates.spring * (rates.size * load(state, MOMENTUM + d, first, axes) - y)
        store(next_by_rank, 0, first, y + adam(force, state, first, rates, axes))
        for rank in range(np.uint64(first), np.uint64(first + WIDTH)):
            for row in range(d):
                next_by_cell[order[rank], row] = next_by_rank[row, rank]


@inline
def adam(force: Lanes, state: np.ndarray, first: int, rates: Rates, axes: Axes) -> Lanes:
    """Adam's step (Kingma and Ba 2015), with one mean square for all axes so that none is special."""
    mean = _INERTIA * load(state, MOMENTUM, first, axes) + (1 - _INERTIA) * force
    square = _MEMORY * load(state, MEAN_SQUARE, first, ONE) + (1 - _MEMORY) * dot(force, force)
    store(state, MOMENTUM, first, mean)
    store(state, MEAN_SQUARE, first, square)
    return rates.step * load(state, STRIDE, first, ONE) / sqrt(square + 1e-24) * mean

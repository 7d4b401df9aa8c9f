"""Epochs: the hot loop.

Cells stand in the order of a space-filling curve; a cell's place in it is its rank. Each sums its own force
from the last epoch's positions and writes only its own column, so the result is the same for any number of
threads. Positions and inverse scales are kept twice: by rank, a row for each axis, where the cells that repel
sixteen neighbouring ranks lie side by side; and by cell, one record each, for the edges to find.
"""

import numpy as np

from spacemap._core.layout.laws import Law, pull, push
from spacemap._core.runtime.jit import inline, kernel
from spacemap._core.runtime.tickets import draw, finish
from spacemap._core.simd.lanes import RECORD, WIDTH, Axes, Lanes, dot, gather, load, prefetch, store
from spacemap._core.simd.vecmath import sqrt

ONE: Axes = (0,)
"""A single row."""

# Rows of the state of the cells. The momentum and then the anchor follow, each with a row for each axis.
EDGE_WEIGHT, STRIDE, HOLD, MEAN_SQUARE, MOMENTUM = range(5)


_INERTIA, _MEMORY = 0.6, 0.75  # Adam's decay rates; a short memory soon forgets a rare, heavy sample


def corrected(steps: np.ndarray, n_done: int = 0) -> np.ndarray:
    """The steps of successive epochs as float32, with Adam's correction for a mean square that starts at zero."""
    return (steps * np.sqrt(1 - _MEMORY ** (n_done + 1.0 + np.arange(len(steps))))).astype(np.float32)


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
def run_epochs(
    tickets: np.ndarray,
    axes: Axes,
    law: Law,
    n_done: int,
    steps: np.ndarray,
    chunk: int,
    order: np.ndarray,
    edge_phases: np.ndarray,
    all_offsets: np.ndarray,
    all_weights: np.ndarray,
    state: np.ndarray,
    by_ranks: np.ndarray,
    by_cells: np.ndarray,
) -> None:
    """Run an epoch for each of ``steps``, a ``chunk`` of ranks at a time, with whichever threads join in.

    ``by_ranks`` and ``by_cells`` are pairs: an epoch reads the one of its parity and writes the other. Ranks past
    the last cell are copies of the first cells. They see the same forces and so stay copies, which spares the
    loop every special case at the end of the order.
    """
    d, n = len(axes), by_cells.shape[1]
    while True:
        turn, task = draw(tickets, len(steps), -(-len(order) // chunk))
        if turn >= len(steps):
            return
        e, step, stop = n_done + turn, steps[turn], min(task * chunk + chunk, len(order))
        edges, offsets, weights = edge_phases[e % len(edge_phases)], all_offsets[e], all_weights[e]
        by_rank, next_by_rank = by_ranks[e % 2], by_ranks[1 - e % 2]
        by_cell, next_by_cell = by_cells[e % 2], by_cells[1 - e % 2]
        for first in range(task * chunk, stop, WIDTH):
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

            force += load(state, HOLD, first, ONE) * (load(state, MOMENTUM + d, first, axes) - y)
            store(next_by_rank, 0, first, y + adam(force, state, first, step, axes))
            for rank in range(np.uint64(first), np.uint64(first + WIDTH)):
                for row in range(d):
                    next_by_cell[order[rank], row] = next_by_rank[row, rank]
        finish(tickets)


@inline
def adam(force: Lanes, state: np.ndarray, first: int, step: float, axes: Axes) -> Lanes:
    """Adam's step (Kingma and Ba 2015), with one mean square for all axes so that none is special."""
    mean = _INERTIA * load(state, MOMENTUM, first, axes) + (1 - _INERTIA) * force
    square = _MEMORY * load(state, MEAN_SQUARE, first, ONE) + (1 - _MEMORY) * dot(force, force)
    store(state, MOMENTUM, first, mean)
    store(state, MEAN_SQUARE, first, square)
    return step * load(state, STRIDE, first, ONE) / sqrt(square + 1e-24) * mean

"""The state of a layout between epochs, and the order in which its cells are stored."""

import numpy as np

from spacemap._core.layout.epoch import (
    EDGE_WEIGHT,
    HOLD,
    MOMENTUM,
    STRIDE,
    corrected,
    records_of,
    run_epochs,
    strides,
)
from spacemap._core.layout.hilbert import curve_order
from spacemap._core.layout.laws import Law
from spacemap._core.layout.sampling import EdgeTable, rank_offsets
from spacemap._core.runtime.jit import kernel
from spacemap._core.runtime.threads import Workers
from spacemap._core.runtime.tickets import share
from spacemap._core.simd.lanes import WIDTH

EPOCHS_PER_CURVE = 8
_CHUNKS = 512, 8192  # the fewest and the most cells that a thread takes at a time


class Layout:
    """Cells under the forces of a law. A recipe calls :meth:`advance` until ``n_epochs`` are done.

    ``start`` and ``anchor`` have a row for each cell; ``scale`` is each cell's rho, and ``hold`` the spring that
    pulls it to its place in the anchor. ``n_samples`` is the number of cells that repel each one in an epoch, at
    most ``reach`` places from it along the curve.
    """

    def __init__(
        self,
        edges: EdgeTable,
        start: np.ndarray,
        *,
        n_epochs: int,
        n_samples: int,
        rng: np.random.Generator,
        workers: Workers,
        scale: np.ndarray | None = None,
        anchor: np.ndarray | None = None,
        hold: np.ndarray | float = 0,
        reach: int | None = None,
    ) -> None:
        n, d = start.shape
        self._n, self._d, self._rng, self._workers = n, d, rng, workers
        self._epoch = self._sorted_at = 0
        self._offsets, self._weights = rank_offsets(n, n_samples, n_epochs, rng, reach)

        # Inside, cells are numbered along the first curve, so that the ends of an edge are near in memory.
        self._cells = curve_order(np.ascontiguousarray(start.T, np.float32), n, rng, workers)
        numbers = np.empty_like(self._cells)
        numbers[self._cells] = np.arange(n, dtype=np.uint32)
        self._table = np.empty_like(edges.cells)
        workers.run(_renumber, n, 8192, edges.cells, self._cells, numbers, self._table)

        columns = -(-(n + WIDTH) // WIDTH) * WIDTH
        self._order = np.resize(np.arange(n, dtype=np.uint32), columns)
        ranked = self._cells.take(self._order)
        rho = np.ones(columns, np.float32) if scale is None else scale.take(ranked)
        self._by_rank = np.empty((2, d + 1, columns), np.float32)
        self._by_rank[:, :d], self._by_rank[:, d] = start.take(ranked, axis=0).T, 1 / rho
        self._by_cell = np.array([records_of(self._by_rank[0, :d, :n].T, rho[:n])] * 2)
        self._state, self._spare = np.zeros((2, MOMENTUM + 2 * d, columns), np.float32)
        self._state[EDGE_WEIGHT], self._state[STRIDE] = edges.weight.take(ranked), strides(rho)
        if anchor is not None:
            self._state[MOMENTUM + d :] = anchor.take(ranked, axis=0).T
            self._state[HOLD] = np.broadcast_to(hold, n).take(ranked)

    def positions(self) -> np.ndarray:
        """Where the cells are, a row each."""
        positions = np.empty((self._n, self._d), np.float32)
        positions[self._cells] = self._by_cell[self._epoch % 2, :, : self._d]
        if not np.isfinite(positions).all():
            raise ValueError(
                "The forces overflowed, so there is no map. Choose options nearer to their defaults."
            )
        return positions

    def advance(self, law: Law, steps: np.ndarray) -> None:
        """Run an epoch for each of ``steps``.

        The curve is made anew only between calls, so a call should have at most ``EPOCHS_PER_CURVE`` steps.
        """
        if self._epoch - self._sorted_at >= EPOCHS_PER_CURVE:
            self._sort()
        columns = len(self._order)
        chunk = int(np.clip(columns // (16 * self._workers.count), *_CHUNKS)) // WIDTH * WIDTH
        share(
            self._workers,
            columns // (2 * chunk) or 1,
            run_epochs,
            (0,) * self._d,
            law,
            self._epoch,
            corrected(steps, self._epoch),
            chunk,
            self._order,
            self._table,
            self._offsets,
            self._weights,
            self._state,
            self._by_rank,
            self._by_cell,
        )
        self._epoch += len(steps)

    def _sort(self) -> None:
        """Put the cells in the order of a new curve."""
        now, spare = self._by_rank[self._epoch % 2], self._by_rank[1 - self._epoch % 2]
        moves = np.resize(curve_order(now[: self._d], self._n, self._rng, self._workers), len(self._order))
        order = np.empty_like(self._order)
        arrays = self._order, order, now, spare, self._state, self._spare
        self._workers.run(_reorder, len(moves), 2 * _CHUNKS[1], moves, *arrays)
        now[:] = spare
        self._order, self._state, self._spare, self._sorted_at = order, self._spare, self._state, self._epoch


@kernel
def _reorder(
    start: int,
    stop: int,
    moves: np.ndarray,
    order: np.ndarray,
    new_order: np.ndarray,
    by_rank: np.ndarray,
    new_by_rank: np.ndarray,
    state: np.ndarray,
    new_state: np.ndarray,
) -> None:
    for column in range(np.uint64(start), np.uint64(stop)):
        new_order[column] = order[moves[column]]
    for source, target in ((by_rank, new_by_rank), (state, new_state)):
        for row in range(len(source)):
            for column in range(np.uint64(start), np.uint64(stop)):
                target[row, column] = source[row, moves[column]]


@kernel
def _renumber(
    start: int, stop: int, source: np.ndarray, old: np.ndarray, new: np.ndarray, target: np.ndarray
) -> None:
    for i in range(start, stop):
        for phase in range(len(source)):
            for slot in range(source.shape[2]):
                target[phase, i, slot] = new[source[phase, old[i], slot]]

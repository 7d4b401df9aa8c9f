"""The state of a layout between epochs, and the order in which its cells are stored."""

import numpy as np

from spacemap._core.jit import kernel
from spacemap._core.layout.curve import curve_order
from spacemap._core.layout.epoch import EDGE_WEIGHT, MOMENTUM, STRIDE, epoch, rates, records_of, strides
from spacemap._core.layout.laws import Law
from spacemap._core.layout.sampling import EdgeTable, rank_offsets
from spacemap._core.simd.lanes import WIDTH
from spacemap._core.threads import Workers

_EPOCHS_PER_CURVE = 12
_LEAST_CHUNK = 4096  # cells; handing fewer to another thread costs more than it saves


class Layout:
    """Cells under the forces of a law. A recipe calls :meth:`advance` once for each of ``n_epochs``.

    ``start`` and ``anchor`` have a row for each cell; ``scale`` is each cell's rho; ``n_samples`` is the
    number of cells that repel each one in an epoch.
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
    ) -> None:
        n, d = start.shape
        self._n, self._d, self._rng, self._workers = n, d, rng, workers
        self._epoch = 0
        self._offsets, self._weights = rank_offsets(n, n_samples, n_epochs, rng)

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
        # Each of these is a pair: what the next epoch reads, and room for what it writes.
        by_rank = np.empty((2, d + 1, columns), np.float32)
        by_rank[:, :d], by_rank[:, d] = start.take(ranked, axis=0).T, 1 / rho
        records = records_of(by_rank[0, :d, :n].T, rho[:n])
        state = np.zeros((2, MOMENTUM + 2 * d, columns), np.float32)
        state[0, EDGE_WEIGHT], state[0, STRIDE] = edges.weight.take(ranked), strides(rho)
        if anchor is not None:
            state[0, MOMENTUM + d :] = anchor.take(ranked, axis=0).T
        self._by_rank, self._by_cell, self._state = list(by_rank), [records, records.copy()], list(state)
        self.size = self._measure()
        """The root mean square distance of the cells from their centre, as of the last curve."""

    def positions(self) -> np.ndarray:
        """Where the cells are, a row each."""
        positions = np.empty((self._n, self._d), np.float32)
        positions[self._cells] = self._by_cell[0][:, : self._d]
        if not np.isfinite(positions).all():
            raise ValueError(
                "The forces overflowed, so there is no map. Choose options nearer to their defaults."
            )
        return positions

    def advance(self, law: Law, step: float, *, spring: float = 0) -> None:
        """Run one epoch. ``spring`` pulls each cell towards its place in the anchor, scaled to the map."""
        e, columns = self._epoch, len(self._order)
        if e and e % _EPOCHS_PER_CURVE == 0:
            self._sort()
        self._workers.run(
            epoch,
            columns,
            max(_LEAST_CHUNK, -(-columns // (4 * self._workers.count * WIDTH)) * WIDTH),
            (0,) * self._d,
            law,
            rates(e, step, spring, self.size),
            self._order,
            self._table[e % len(self._table)],
            self._offsets[e],
            self._weights[e],
            self._state[0],
            self._by_rank[0],
            self._by_cell[0],
            self._by_rank[1],
            self._by_cell[1],
        )
        self._by_rank.reverse()
        self._by_cell.reverse()
        self._epoch += 1

    def _measure(self) -> float:
        sample = self._by_cell[0][:: max(1, self._n // 4096), : self._d]
        return max(float(np.sqrt(sample.T.copy().var(axis=1).sum())), 1e-6)

    def _sort(self) -> None:
        """Put the cells in the order of a new curve."""
        self.size = self._measure()
        order = curve_order(self._by_rank[0][: self._d], self._n, self._rng, self._workers)
        moves = np.resize(order, len(self._order))
        for pair in (self._by_rank, self._state):
            self._workers.run(_take_columns, len(moves), 4 * _LEAST_CHUNK, pair[0], moves, pair[1])
            pair.reverse()
        self._by_rank[1][self._d] = self._by_rank[0][self._d]
        self._order = self._order.take(moves)


@kernel
def _take_columns(start: int, stop: int, source: np.ndarray, moves: np.ndarray, target: np.ndarray) -> None:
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

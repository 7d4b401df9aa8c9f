"""The state of a layout between epochs, and the order in which its cells are stored."""

import numpy as np

from spacemap._core.jit import kernel
from spacemap._core.layout.curve import curve_order
from spacemap._core.layout.epoch import EDGE_WEIGHT, MOMENTUM, STRIDE, Rates, epoch
from spacemap._core.layout.lanes import RECORD, WIDTH
from spacemap._core.layout.laws import Law
from spacemap._core.layout.sampling import EdgeTable, rank_offsets
from spacemap._core.threads import Workers

_EPOCHS_PER_CURVE = 12
_RENUMBER_FROM = 16_000  # cells; fewer fit in the cache in any order
_MEMORY = 0.9


class Layout:
    """Cells under the forces of a law. A recipe calls :meth:`advance` once for each epoch.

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
        self._renumber_at = [n_epochs // 50, n_epochs // 4] if n >= _RENUMBER_FROM else []
        self._table = edges.cells
        self._offsets, self._weights = rank_offsets(n, n_samples, n_epochs, rng)
        columns = -(-(n + WIDTH) // WIDTH) * WIDTH
        self._order = np.arange(columns, dtype=np.uint32) % np.uint32(n)
        self._cell_of = np.arange(n, dtype=np.uint32)
        # Each of these is a pair: what the next epoch reads, and room for what it writes.
        self._by_cell = list(np.zeros((2, n, -(-(d + 1) // RECORD) * RECORD), np.float32))
        self._by_rank = list(np.zeros((2, d + 1, columns), np.float32))
        self._state = list(np.zeros((2, MOMENTUM + 2 * d, columns), np.float32))
        self._by_cell[0][:, :d] = start
        self._by_rank[0][:d] = start[self._order].T
        self._state[0][EDGE_WEIGHT] = edges.weight[self._order]
        if anchor is not None:
            self._state[0][MOMENTUM + d :] = anchor[self._order].T
        self.rescale(np.ones(n, np.float32) if scale is None else scale)
        self.size = self._measure()
        """RMS distance of the cells from their centre, as of the last curve."""

    def positions(self) -> np.ndarray:
        """Where the cells are, a row each."""
        positions = np.empty((self._n, self._d), np.float32)
        positions[self._cell_of] = self._by_cell[0][:, : self._d]
        return positions

    def rescale(self, scale: np.ndarray) -> None:
        """Give each cell a new rho."""
        inverse = 1 / scale[self._cell_of]
        ranked = inverse[self._order]
        for by_cell, by_rank in zip(self._by_cell, self._by_rank, strict=True):
            by_cell[:, self._d], by_rank[self._d] = inverse, ranked
        self._state[0][STRIDE] = ranked ** -STEPEXP[0]

    def advance(self, law: Law, step: float, *, momentum: float = 0.5, spring: float = 0) -> None:
        """Run one epoch. ``spring`` pulls each cell towards its place in the anchor, scaled to the map."""
        if self._epoch % _EPOCHS_PER_CURVE == 0:
            self._sort()
        if self._epoch in self._renumber_at:
            self._renumber()
        e = self._epoch
        # Adam's correction for a mean square that starts at zero.
        step *= (1 - _MEMORY ** (e + 1)) ** 0.5
        rates = Rates(*map(np.float32, (step, momentum, _MEMORY, spring, self.size)))
        columns = len(self._order)
        self._workers.run(
            epoch,
            columns,
            max(4096, -(-columns // (4 * self._workers.count * WIDTH)) * WIDTH),
            (0,) * self._d,
            law,
            rates,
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
        moves = np.resize(curve_order(self._by_rank[0][: self._d, : self._n], self._rng), len(self._order))
        for pair in (self._by_rank, self._state):
            self._workers.run(
                _take_columns, len(pair[0]), 1 if self._n > 8192 else 99, pair[0], moves, pair[1]
            )
            pair.reverse()
        self._by_rank[1][self._d] = self._by_rank[0][self._d]
        self._order = self._order.take(moves)

    def _renumber(self) -> None:
        """Number the cells by their present rank, so that the ends of an edge are near in memory."""
        old = self._order[: self._n]
        new = np.empty_like(old)
        new[old] = np.arange(self._n, dtype=np.uint32)
        table = np.empty_like(self._table)
        self._workers.run(_renumber_edges, self._n, 8192, self._table, old, new, table)
        self._table, self._cell_of, self._order = table, self._cell_of[old], new[self._order]
        self._by_cell = [records.take(old, axis=0) for records in self._by_cell]


@kernel
def _take_columns(start: int, stop: int, source: np.ndarray, moves: np.ndarray, target: np.ndarray) -> None:
    for row in range(start, stop):
        for column in range(len(moves)):
            target[row, column] = source[row, moves[column]]


@kernel
def _renumber_edges(
    start: int, stop: int, source: np.ndarray, old: np.ndarray, new: np.ndarray, target: np.ndarray
) -> None:
    for phase in range(len(source)):
        for i in range(start, stop):
            for slot in range(source.shape[2]):
                target[phase, i, slot] = new[source[phase, old[i], slot]]


STEPEXP = [0.5]

"""Moving new cells under the forces of a map that stays as it is.

New cells do not see each other, and every number of a cell is worked out in its own lane. So no bit of its
place depends on the cells that come with it.
"""

import numpy as np

from spacemap._core.layout.epoch import MOMENTUM, ONE, STRIDE, adam, corrected, records_of, strides
from spacemap._core.layout.hilbert import curve_order
from spacemap._core.layout.laws import Law, pull, push
from spacemap._core.layout.sampling import rank_offsets
from spacemap._core.runtime.jit import kernel
from spacemap._core.runtime.threads import Workers
from spacemap._core.simd.lanes import WIDTH, Axes, dot, gather, load, store
from spacemap._core.simd.vecmath import log2

_STEPS, _SAMPLES = 24, 16
_CURVES = 4
_CANDIDATES = 15  # the nearest neighbours, among which a cell's start is chosen
_FIRST_STEP = 0.3


class FixedMap:
    """The positions, scales and law of a finished map."""

    def __init__(self, positions: np.ndarray, rho: np.ndarray, law: Law, workers: Workers) -> None:
        n, d = positions.shape
        rng = np.random.default_rng(0)
        self._law, self._d = law, d
        self._records = records_of(positions, rho)
        columns = np.ascontiguousarray(positions.T)
        self._orders = np.array([curve_order(columns, n, rng, workers) for _ in range(_CURVES)])
        self._ranks = np.argsort(self._orders, axis=1).astype(np.uint32)
        self._offsets, self._weights = rank_offsets(n, _SAMPLES, _STEPS, rng)
        self._steps = corrected(_FIRST_STEP * (1 - np.arange(_STEPS) / _STEPS) ** 2)

    def place(self, indices: np.ndarray, weights: np.ndarray, rho: np.ndarray) -> np.ndarray:
        """Positions of cells that have scales ``rho`` and are drawn to ``indices`` by ``weights``."""
        m = len(indices)
        # Cells with the same nearest neighbour meet the same cells of the map, which are then in the cache.
        order = np.argsort(self._ranks[0, indices[:, 0]])
        cells = np.resize(order, -(-m // WIDTH) * WIDTH).astype(np.uint32)
        own = np.ascontiguousarray(
            np.vstack([weights.T, 1 / rho, strides(rho)]).take(cells, axis=1), np.float32
        )
        placed = np.empty((self._d, len(cells)), np.float32)
        _settle(
            (0,) * self._d,
            self._law,
            self._records,
            self._orders,
            self._ranks,
            self._offsets,
            self._weights,
            self._steps,
            indices.view(np.uint32),
            cells,
            own,
            placed,
        )
        positions = np.empty((m, self._d), np.float32)
        positions[order] = placed[:, :m].T
        return positions


@kernel
def _settle(
    axes: Axes,
    law: Law,
    records: np.ndarray,
    orders: np.ndarray,
    ranks: np.ndarray,
    offsets: np.ndarray,
    counts: np.ndarray,
    steps: np.ndarray,
    edges: np.ndarray,
    cells: np.ndarray,
    own: np.ndarray,
    placed: np.ndarray,
) -> None:
    """``own`` has a column for each of ``cells``: the weights of its edges, its inverse scale and its stride."""
    d, n, k = len(axes), len(records), edges.shape[1]
    lanes, homes = np.empty(WIDTH, np.uint32), np.empty(WIDTH, np.uint32)
    for lane in range(WIDTH):
        lanes[lane] = lane
    ends = np.empty((k * (d + 1), WIDTH), np.float32)
    costs = np.empty((min(k, _CANDIDATES), WIDTH), np.float32)
    others = np.empty((WIDTH, offsets.shape[1]), np.uint32)
    state = np.empty((MOMENTUM + d, WIDTH), np.float32)
    for first in range(0, len(cells), WIDTH):
        inverse = load(own, k, first, ONE)
        for slot in range(k):
            end, end_inverse = gather(records, edges, cells, first, slot, axes)
            store(ends, slot * (d + 1), 0, end)
            store(ends, slot * (d + 1) + d, 0, inverse * end_inverse)

        # Start on the neighbour that stretches the edges least. Their mean may lie between two groups.
        for start in range(len(costs)):
            y, cost = load(ends, start * (d + 1), 0, axes), inverse * 0
            for slot in range(k):
                delta = load(ends, slot * (d + 1), 0, axes) - y
                stretch = dot(delta, delta) * load(ends, slot * (d + 1) + d, 0, ONE)
                cost += load(own, slot, first, ONE) * log2(1 + stretch)
            store(costs, start, 0, cost)
        for lane in range(WIDTH):
            best = 0
            for start in range(len(costs)):
                best = start if costs[start, lane] < costs[best, lane] else best
            homes[lane] = edges[cells[first + lane], best]
            for row in range(d):
                placed[row, first + lane] = ends[best * (d + 1) + row, lane]
            for row in range(len(state)):
                state[row, lane] = own[k + 1, first + lane] if row == STRIDE else 0

        y = load(placed, 0, first, axes)
        for step in range(len(steps)):
            force = y * 0
            for slot in range(k):
                delta = load(ends, slot * (d + 1), 0, axes) - y
                scale = load(ends, slot * (d + 1) + d, 0, ONE)
                force += pull(law, dot(delta, delta), scale, slot) * load(own, slot, first, ONE) * delta

            curve = step % len(orders)
            for lane in range(WIDTH):
                here = ranks[curve, homes[lane]]
                for m in range(others.shape[1]):
                    there = here + offsets[step, m]
                    others[lane, m] = orders[curve, np.uint64(there - n if there >= n else there)]
            for m in range(others.shape[1]):
                other, other_inverse = gather(records, others, lanes, 0, m, axes)
                delta = y - other
                force += push(law, dot(delta, delta), inverse * other_inverse) * counts[step, m] * delta
            y += adam(force, state, 0, steps[step], axes)
        store(placed, 0, first, y)

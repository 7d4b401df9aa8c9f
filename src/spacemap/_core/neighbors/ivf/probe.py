"""Probing inverted lists with a batch of queries.

Let a query lie at distance ``D`` from a list's centre, and its k-th neighbour so far at distance ``r``. A point
at distance ``p`` from that centre is nearer only if ``D^2 + p^2 - 2 D p cos(a) < r^2``, where ``a`` is the angle
between the two, seen from the centre. In many dimensions small angles are rare. So the search assumes that
``cos(a)`` is at most some ``cosine``, which leaves only

    |p - D cosine| < sqrt(r^2 - D^2 (1 - cosine^2)).

That rules out most lists, and the outer points of the rest. With a cosine of 1 it is the triangle inequality,
and the search is exact.
"""

from functools import partial

import numpy as np

from spacemap._core.neighbors.brute_force import aligned, from_keys, no_keys, to_panels
from spacemap._core.neighbors.ivf.filtering import Visits, visit
from spacemap._core.neighbors.ivf.lists import ROUNDING, Lists, padded
from spacemap._core.neighbors.knn import Neighbors
from spacemap._core.runtime.jit import kernel
from spacemap._core.simd.distances import ROWS, lowest_bit, tile
from spacemap._core.simd.ir import WIDTH

NEAREST = 6
"""A query's nearest lists are probed first, and exactly. They give ``r``, and they hold the neighbours of cells
that vary in few dimensions, where small angles are common."""

f32, u64 = np.float32, np.uint64


class Batch:
    """Queries that have probed their ``nearest`` lists. ``own`` is the point that each must not report, or -1.

    What a query finds does not depend on the others.
    """

    def __init__(
        self,
        points: np.ndarray,
        lists: Lists,
        queries: np.ndarray,
        own: np.ndarray,
        nearest: Neighbors,
        k: int,
    ) -> None:
        self._lists, self.queries, self.probed, self._k = lists, queries, nearest.indices, k
        self._keys = no_keys(len(queries), k)
        self._visit = partial(visit, points, lists, padded(queries), own, k, self._keys)
        self.radii = np.full(len(queries), np.inf, np.float32)
        for ranks in (slice(1), slice(1, None)):
            chosen = nearest.indices[:, ranks].astype(np.uint16)
            order = np.argsort(chosen, axis=None, kind="stable")
            starts = np.zeros(len(lists.centres) + 1, np.int64)
            np.bincount(chosen.ravel(), minlength=len(lists.centres)).cumsum(out=starts[1:])
            visitors = (order // chosen.shape[1]).astype(np.int32)
            self._visit(Visits(starts, visitors, nearest.distances[:, ranks].ravel()[order]), self.radii, 1.0)
            self.radii = np.sqrt(from_keys(self._keys[:, k - 1])[1])

    def work(self, cosine: float) -> int:
        """The number of points that :meth:`finish` would screen."""
        return self._visit(self._choose(cosine), self.radii, cosine, count_only=True)

    def finish(self, cosine: float) -> Neighbors:
        """Probe the other lists."""
        self._visit(self._choose(cosine), self.radii, cosine)
        indices, squares = from_keys(self._keys[:, : self._k])
        return Neighbors(indices, np.sqrt(squares))

    def _choose(self, cosine: float) -> Visits:
        (m, width), lists = self.queries.shape, self._lists
        most = m * len(lists.centres) + 1
        visits = Visits(
            np.zeros(len(lists.centres) + 1, np.int64), np.empty(most, np.int32), np.empty(most, f32)
        )
        panels, radii = to_panels(self.queries, self.radii)
        centres = np.ascontiguousarray(lists.centres[:, :width])
        scratch = radii.copy(), aligned(ROWS * len(panels), WIDTH), np.zeros(len(panels) + 4, np.int64)
        _choose(panels, radii, self.probed, centres, lists.outer, cosine, *visits, *scratch)
        return visits


@kernel
def _choose(
    panels: np.ndarray,
    radii: np.ndarray,
    probed: np.ndarray,
    centres: np.ndarray,
    outer: np.ndarray,
    cosine: float,
    starts: np.ndarray,
    visitors: np.ndarray,
    distances: np.ndarray,
    limits: np.ndarray,
    out: np.ndarray,
    masks: np.ndarray,
) -> None:
    """List by list, the queries that may have a neighbour in it. The last three arrays are scratch."""
    stretch, end = f32(1 / np.sqrt(1 - cosine * cosine + 1e-12)), 0
    for first in range(0, len(centres), ROWS):
        rows = ROWS if first + ROWS < len(centres) else len(centres) - first
        widest = f32(0)
        for row in range(rows):
            widest = outer[first + row] if outer[first + row] > widest else widest
        for panel in range(len(panels)):
            for lane in range(WIDTH):
                r = radii[u64(panel), u64(lane)]
                reach = r * stretch if r * stretch < r + widest else r + widest
                limits[u64(panel), u64(lane)] = reach * abs(reach) * f32(1 + ROUNDING)
        for panel in range(len(panels)):
            masks[panel] = tile(panels, centres, limits, out, panel, first, ROWS * panel)
        for row in range(rows):
            for group in range(0, len(panels), 4):
                mask = 0
                for panel in range(4):
                    mask |= (masks[u64(group + panel)] >> WIDTH * row & 0xFFFF) << WIDTH * panel
                while mask:
                    query, new = WIDTH * group + lowest_bit(mask), True
                    mask &= mask - 1
                    for rank in range(NEAREST):
                        new &= probed[u64(query), rank] != first + row
                    if new:
                        visitors[u64(end)] = query
                        distances[u64(end)] = np.sqrt(out[u64((query >> 4) * ROWS + row), u64(query & 15)])
                        end += 1
            starts[first + row + 1] = end

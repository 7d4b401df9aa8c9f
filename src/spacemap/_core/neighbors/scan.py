"""Comparing queries with lists of points, and keeping the nearest."""

import threading
from collections.abc import Callable

import numpy as np

from spacemap._core.jit import kernel
from spacemap._core.neighbors.record import Neighbors
from spacemap._core.neighbors.tile import LANES, ROWS, lowest_bit, tile
from spacemap._core.threads import Workers

Tick = Callable[[int, int], None]

_BLOCK = 1024  # points that stay in the cache while every query passes over them
_CHUNK_WORK = 2**31  # products of coordinates between two chances to stop


class Shortlist:
    """The ``k`` nearest points seen so far, for a batch of queries.

    ``own`` is the point that each query must not report, or -1.
    """

    def __init__(self, queries: np.ndarray, own: np.ndarray, k: int) -> None:
        self._queries, self._own = queries, own
        self._squares = np.full((len(queries), k), np.inf, np.float32)
        self._indices = np.full((len(queries), k), -1, np.int32)

    def visit(
        self,
        points: np.ndarray,
        members: np.ndarray,
        visitors: np.ndarray,
        bars: np.ndarray,
        spans: np.ndarray,
    ) -> None:
        """For each row ``(a, b, c, d)`` of ``spans``, compare ``visitors[a:b]`` with ``members[c:d]``.

        A visit is skipped once the query's k-th squared distance is down to the visit's entry in ``bars``.
        """
        panel = _aligned(points.shape[1] + 1 + ROWS)
        _scan(
            self._queries,
            self._own,
            points,
            members,
            visitors,
            bars,
            spans,
            self._squares,
            self._indices,
            panel[: -1 - ROWS],
            panel[-1 - ROWS],
            panel[-ROWS:],
            np.zeros(LANES, np.int32),
        )

    def visit_all(self, points: np.ndarray, members: np.ndarray) -> None:
        """Compare every query with every member."""
        m = len(self._queries)
        spans = np.array([[0, m, 0, len(members)]], np.int64)
        self.visit(points, members, np.arange(m, dtype=np.int32), np.zeros(m, np.float32), spans)

    def sorted(self) -> tuple[np.ndarray, np.ndarray]:
        """Indices and squared distances, nearest first."""
        return sort_rows(self._indices, self._squares)


def sort_rows(indices: np.ndarray, distances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rows of int32 and non-negative float32, ordered by distance and then by index."""
    # Such floats order as their bits do, and one sort of joined keys is far quicker than an argsort.
    keys = distances.view(np.uint32).astype(np.uint64) << np.uint64(32)
    keys |= indices.view(np.uint32)
    keys.sort(axis=1)
    return keys.astype(np.uint32).view(np.int32), (keys >> np.uint64(32)).astype(np.uint32).view(np.float32)


def exact(
    points: np.ndarray, queries: np.ndarray, k: int, *, workers: Workers, tick: Tick | None = None
) -> Neighbors:
    """True Euclidean neighbours among ``points``, a row for each query. ``points`` is not copied.

    ``queries`` is a vector of row numbers, and then no cell is its own neighbour, or a matrix of outside
    points. Rows are shorter than ``k`` if there are not so many points.
    """
    points, queries = np.require(points, np.float32, ["C", "A", "W"]), np.asarray(queries)
    check_width(points, queries)
    m, k = len(queries), min(k, len(points) - (queries.ndim == 1))
    found = Neighbors(np.empty((m, k), np.int32), np.empty((m, k), np.float32))
    everyone = np.arange(len(points), dtype=np.int32)

    def task(start: int, stop: int) -> None:
        shortlist = Shortlist(*batch(points, queries[start:stop]), k)
        shortlist.visit_all(points, everyone)
        found.indices[start:stop], squares = shortlist.sorted()
        found.distances[start:stop] = np.sqrt(squares)

    if k > 0:
        chunk = min(_CHUNK_WORK // points.size, m // 4, 4096)
        workers.run(reporting(task, m, tick), m, LANES * max(2, chunk // LANES))
    return found


def reporting(task: Callable[[int, int], None], total: int, tick: Tick | None) -> Callable[[int, int], None]:
    """``task``, followed by a tick whenever it is this thread that ran it."""
    caller = threading.get_ident()

    def reported(start: int, stop: int) -> None:
        task(start, stop)
        if tick is not None and threading.get_ident() == caller:
            tick(stop, total)

    return reported


def batch(points: np.ndarray, queries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Coordinates and own rows, for queries given either way."""
    if queries.ndim == 1:
        return points[queries], queries.astype(np.int32)
    return np.require(queries, np.float32, ["C", "A", "W"]), np.full(len(queries), -1, np.int32)


def check_width(points: np.ndarray, queries: np.ndarray) -> None:
    """The kernel trusts that both have the same columns."""
    if queries.ndim != 1 and queries.shape[1:] != points.shape[1:]:
        raise ValueError(
            f"The queries have shape {queries.shape}, but the points have {points.shape[1]} columns."
        )


def _aligned(rows: int) -> np.ndarray:
    """Zeros with each row on one cache line."""
    spare = np.zeros((rows + 1) * LANES, np.float32)
    skip = -spare.ctypes.data % (4 * LANES) // 4
    return spare[skip : skip + rows * LANES].reshape(rows, LANES)


@kernel
def _scan(
    queries: np.ndarray,
    own: np.ndarray,
    points: np.ndarray,
    members: np.ndarray,
    visitors: np.ndarray,
    bars: np.ndarray,
    spans: np.ndarray,
    squares: np.ndarray,
    indices: np.ndarray,
    panel: np.ndarray,
    limits: np.ndarray,
    out: np.ndarray,
    seated: np.ndarray,
) -> None:
    """Each row of ``squares`` is a heap with the farthest first. The last four arrays are scratch."""
    k = squares.shape[1]
    for span in range(len(spans)):
        for first in range(spans[span, 2], spans[span, 3], _BLOCK):
            last = first + _BLOCK - 1 if first + _BLOCK < spans[span, 3] else spans[span, 3] - 1
            visit = spans[span, 0]
            while visit < spans[span, 1]:
                taken = 0
                while visit < spans[span, 1] and taken < LANES:
                    query = visitors[visit]
                    if bars[visit] < squares[query, 0]:
                        seated[taken] = query
                        limits[taken] = squares[query, 0]
                        for column in range(len(panel)):
                            panel[np.uint64(column), np.uint64(taken)] = queries[
                                np.uint64(query), np.uint64(column)
                            ]
                        taken += 1
                    visit += 1
                if taken == 0:
                    break
                for lane in range(taken, LANES):
                    limits[lane] = -1.0

                for at in range(first, last + 1, ROWS):
                    rows = (
                        members[at],
                        members[at + 1 if at + 1 < last else last],
                        members[at + 2 if at + 2 < last else last],
                        members[at + 3 if at + 3 < last else last],
                    )
                    mask = tile(panel, points, rows, limits, out)
                    while mask:
                        bit = lowest_bit(mask)
                        mask &= mask - 1
                        row, lane = bit // LANES, bit % LANES
                        square, query = out[row, lane], seated[lane]
                        if at + row > last or square >= limits[lane] or members[at + row] == own[query]:
                            continue
                        heap, hole = np.uint64(query), 0
                        while 2 * hole + 1 < k:
                            child = 2 * hole + 1
                            if child + 1 < k:
                                child += squares[heap, np.uint64(child + 1)] > squares[heap, np.uint64(child)]
                            if squares[heap, np.uint64(child)] <= square:
                                break
                            squares[heap, np.uint64(hole)] = squares[heap, np.uint64(child)]
                            indices[heap, np.uint64(hole)] = indices[heap, np.uint64(child)]
                            hole = child
                        squares[heap, np.uint64(hole)] = square
                        indices[heap, np.uint64(hole)] = members[at + row]
                        limits[lane] = squares[heap, 0]

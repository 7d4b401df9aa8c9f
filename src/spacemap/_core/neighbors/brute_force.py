"""Comparing queries with every point, and the rows in which the nearest are kept."""

import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from spacemap._core.neighbors.knn import Neighbors
from spacemap._core.runtime.jit import kernel
from spacemap._core.runtime.threads import Workers
from spacemap._core.simd.distances import KEYS, ROWS, insert, lowest_bit, square_at, tile
from spacemap._core.simd.ir import WIDTH

Tick = Callable[[int, int], None]

_BLOCK = 1024  # points that stay in the cache while every query passes over them
_CHUNK_WORK = 2**31  # products of coordinates between two chances to stop
_NOBODY = 0x7F800000_FFFFFFFF  # the key of index -1 at distance inf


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

    def task(start: int, stop: int) -> None:
        coordinates, own = batch(points, queries[start:stop])
        keys, (panels, limits) = no_keys(len(own), k), to_panels(coordinates, np.inf)
        _compare_all(panels, limits, own, points, k, keys, aligned(ROWS, WIDTH))
        found.indices[start:stop], squares = from_keys(keys[:, :k])
        found.distances[start:stop] = np.sqrt(squares)

    if k > 0:
        chunk = min(_CHUNK_WORK // points.size, m // 4, 4096)
        workers.run(reporting(task, m, tick), m, WIDTH * max(2, chunk // WIDTH))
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
    """Coordinates, and the row that each query must not report or else -1, for queries given either way."""
    if queries.ndim == 1:
        return points.take(queries, axis=0), queries.astype(np.int32)
    return np.require(queries, np.float32, ["C", "A", "W"]), np.full(len(queries), -1, np.int32)


def check_width(points: np.ndarray, queries: np.ndarray) -> None:
    """The kernel trusts that both have the same columns."""
    if queries.ndim != 1 and queries.shape[1:] != points.shape[1:]:
        raise ValueError(
            f"The queries have shape {queries.shape}, but the points have {points.shape[1]} columns."
        )


def sort_rows(indices: np.ndarray, distances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rows of int32 and non-negative float32, ordered by distance and then by index."""
    keys = to_keys(indices, distances)
    keys.sort(axis=1)  # far quicker than an argsort
    return from_keys(keys)


def to_keys(indices: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """The bits of each float32 distance above those of its int32 index."""
    keys = distances.view(np.uint32).astype(np.uint64) << np.uint64(32)
    keys |= indices.view(np.uint32)
    return keys


def from_keys(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The inverse of :func:`to_keys`."""
    return keys.astype(np.int32), (keys >> 32).astype(np.uint32).view(np.float32)


def no_keys(rows: int, k: int) -> np.ndarray:
    """Rows with room for the ``k`` nearest, before any point has been seen."""
    keys = aligned(rows, round_up(k, KEYS), np.int64)
    keys[:] = _NOBODY
    return keys


def to_panels(queries: np.ndarray, limits: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
    """Queries and their limits in groups of 16, as ``tile`` reads them. Spare lanes let no point pass."""
    m, width = queries.shape
    whole, count = m // WIDTH, -(-m // WIDTH)
    panels, padded = aligned(count, width * WIDTH), np.full(count * WIDTH, -1, np.float32)
    lanes = panels.reshape(count, width, WIDTH).transpose(0, 2, 1)
    lanes[:whole] = queries[: whole * WIDTH].reshape(whole, WIDTH, width)
    lanes[whole:, : m % WIDTH] = queries[whole * WIDTH :]
    padded[:m] = limits
    return panels, padded.reshape(count, WIDTH)


def aligned(rows: int, columns: int, dtype: Any = np.float32) -> np.ndarray:
    """Zeros that begin on a cache line."""
    size = rows * columns * np.dtype(dtype).itemsize
    spare = np.zeros(size + 64, np.uint8)
    skip = -spare.ctypes.data % 64
    return spare[skip : skip + size].view(dtype).reshape(rows, columns)


def round_up(count: Any, multiple: int) -> Any:
    """To the next multiple."""
    return -(-count // multiple) * multiple


@kernel
def _compare_all(
    panels: np.ndarray,
    limits: np.ndarray,
    own: np.ndarray,
    points: np.ndarray,
    k: int,
    keys: np.ndarray,
    out: np.ndarray,
) -> None:
    n = len(points)
    for start in range(0, n, _BLOCK):
        for panel in range(len(panels)):
            for first in range(start, start + _BLOCK if start + _BLOCK < n else n, ROWS):
                mask = tile(panels, points, limits, out, panel, first, 0)
                while mask:
                    bit = lowest_bit(mask)
                    mask &= mask - 1
                    row, lane = bit // WIDTH, bit % WIDTH
                    query, point = panel * WIDTH + lane, first + row
                    if point < n and point != own[query]:
                        insert(keys, query, out[row, lane], point)
                        limits[panel, lane] = square_at(keys, query, k - 1)

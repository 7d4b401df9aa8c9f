"""Screening inverted lists against the queries that visit them, and measuring the points that pass."""

from typing import NamedTuple

import numpy as np

from spacemap._core.neighbors.brute_force import aligned
from spacemap._core.neighbors.ivf.lists import ROUNDING, Lists
from spacemap._core.runtime.jit import kernel
from spacemap._core.simd.codes import BLOCK, QUERIES, encode, marked, screen, step_for
from spacemap._core.simd.distances import insert, lowest_bit, square_at, squared_distance
from spacemap._core.simd.ir import WIDTH
from spacemap._core.simd.lanes import prefetch

_AHEAD = 6  # pairs whose points are on their way from memory while one is measured
f32, u64 = np.float32, np.uint64


class Visits(NamedTuple):
    """``visitors[starts[i] : starts[i + 1]]`` are the queries for list ``i``, this far from its centre."""

    starts: np.ndarray
    visitors: np.ndarray
    distances: np.ndarray


def visit(
    points: np.ndarray,
    lists: Lists,
    queries: np.ndarray,
    own: np.ndarray,
    k: int,
    keys: np.ndarray,
    visits: Visits,
    radii: np.ndarray,
    cosine: float,
    *,
    count_only: bool = False,
) -> int:
    """Add to each query's ``keys`` what it finds in the part of each list that ``probe`` describes.

    Returns the number of points screened. ``queries`` are padded as the centres are.
    """
    seats = len(queries) + 64
    scratch = (
        aligned(seats, queries.shape[1] // 4 + 1, np.int32),
        *aligned(3, seats),
        *aligned(3, seats, np.uint32),
        np.zeros(len(lists.members) + 2, np.uint32),
        np.zeros((BLOCK * seats + _AHEAD, 2), np.uint32),
    )
    blocks = _visit(points, *lists, queries, own, k, keys, *visits, radii, cosine, count_only, *scratch)
    return BLOCK * int(blocks)


@kernel
def _visit(
    points: np.ndarray,
    centres: np.ndarray,
    blocks: np.ndarray,
    members: np.ndarray,
    inner: np.ndarray,
    outer: np.ndarray,
    codes: np.ndarray,
    terms: np.ndarray,
    queries: np.ndarray,
    own: np.ndarray,
    k: int,
    keys: np.ndarray,
    starts: np.ndarray,
    visitors: np.ndarray,
    distances: np.ndarray,
    radii: np.ndarray,
    cosine: float,
    count_only: bool,
    words: np.ndarray,
    factors: np.ndarray,
    bounds: np.ndarray,
    offsets: np.ndarray,
    depths: np.ndarray,
    seated: np.ndarray,
    marks: np.ndarray,
    deeper: np.ndarray,
    pairs: np.ndarray,
) -> int | np.uint32:
    """From ``words`` on, the arrays are scratch.

    A list's visitors are seated by their depth, the number of blocks that they screen, deepest first. The
    pairs that pass wait for one block, during which their points are fetched.
    """
    cos, sin2, waiting = f32(cosine), f32(1 - cosine * cosine), 0
    screened: int | np.uint32 = 0
    lines = 5 if points.shape[1] > 48 else points.shape[1] // WIDTH + 2
    for centre in range(len(centres) + 1):
        first = count = size = 0
        if centre < len(centres):
            first, start = blocks[centre], starts[centre]
            count, size = starts[centre + 1] - start, blocks[centre + 1] - first
            if count == 0:
                continue
            for i in range(count):
                d, r = distances[u64(start + i)], radii[u64(visitors[u64(start + i)])]
                room = r * r - d * d * sin2
                half = np.sqrt(abs(room)) + d * f32(ROUNDING)
                offsets[i] = d * cos + half if (room > 0) & (d * cos - half <= outer[centre]) else f32(-1)
                depths[i] = 0
            for block in range(size):
                total = np.uint32(0)
                for i in range(count):
                    inside = np.uint32(offsets[i] >= inner[u64(first + block)])
                    depths[i] += inside
                    total = np.uint32(total + inside)
                deeper[block] = total
                screened += total
            if count_only or size == 0:
                continue
            deeper[size] = 0
            for i in range(count):
                if depths[i] > 0:
                    seat, d = deeper[depths[i]], distances[u64(start + i)]
                    deeper[depths[i]] += 1
                    seated[seat], offsets[seat] = visitors[u64(start + i)], d * d * f32(1 - ROUNDING)
            # Counting up has moved each depth's first seat to that of the next lower depth.
            count = deeper[1]
            for seat in range(count):
                factors[seat] = f32(-2) * step_for(queries, centres, seated[seat], centre)
            for seat in range(count):
                encode(queries, centres, words, seated[seat], centre, seat, f32(-2) / factors[seat])

        stale = True
        for block in range(first, first + size if size else 1):
            count = deeper[block - first + 1] if size else 0
            if stale:
                for seat in range(count):
                    limit = square_at(keys, seated[seat], k - 1)
                    bounds[seat] = limit - offsets[seat] if limit > 0 else f32(-np.inf)
            fetched = 0
            for at in range(0, count, QUERIES):
                if fetched < waiting:
                    for line in range(lines):
                        prefetch(points, pairs[u64(fetched), 1], WIDTH * line)
                    fetched += 1
                screen(codes, terms, words, factors, bounds, marks, block, at)

            for pair in range(waiting):
                if pair + _AHEAD >= fetched:
                    for line in range(lines):
                        prefetch(points, pairs[u64(pair + _AHEAD), 1], WIDTH * line)
                query, point = pairs[pair, 0], pairs[pair, 1]
                square = squared_distance(queries, points, query, point)
                better = (square < square_at(keys, query, k - 1)) & (point != own[query])
                insert(keys, query, square if better else f32(np.inf), point if better else 0xFFFFFFFF)
            stale, waiting = 2 * waiting > count, 0

            for at in range(0, count, 64):
                seats = marked(marks, at) & (-1 if count - at >= 64 else (1 << count - at) - 1)
                while seats:
                    seat = at + lowest_bit(seats)
                    seats &= seats - 1
                    mask = np.int64(marks[u64(seat)])
                    while mask:
                        pairs[u64(waiting), 0] = seated[u64(seat)]
                        pairs[u64(waiting), 1] = members[u64(block), u64(lowest_bit(mask))]
                        mask &= mask - 1
                        waiting += 1
            if count == 0:
                break
    return screened

"""Inverted lists: the points filed under their nearest k-means centre, with 8-bit codes of their offsets."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_matrix
from scipy.spatial import KDTree

from spacemap._core.neighbors.brute_force import aligned, exact, from_keys, round_up, to_keys
from spacemap._core.runtime.jit import kernel
from spacemap._core.runtime.threads import Workers
from spacemap._core.simd.codes import BLOCK, LEAST_STEP
from spacemap._core.simd.ir import WIDTH
from spacemap._core.simd.lanes import prefetch

ROUNDING = 1e-4
"""The share of a squared length that float32's rounding is allowed for."""

_LLOYD_STEPS = 4
_POINTS_PER_CENTRE = 48


class Lists(NamedTuple):
    """Each list is a run of blocks of 32 points, nearest to its centre first."""

    centres: np.ndarray
    """Padded with zeros to a multiple of 16 columns."""
    starts: np.ndarray
    """Each list's first block, and the number of blocks."""
    members: np.ndarray
    """The points of each block; -1 pads a list's last."""
    inner: np.ndarray
    """The distance from the centre to each block's first point."""
    outer: np.ndarray
    """The distance from the centre to each list's last point."""
    codes: np.ndarray
    terms: np.ndarray


def k_means(points: np.ndarray, count: int, rng: np.random.Generator, workers: Workers) -> np.ndarray:
    """Centres from a few of Lloyd's steps on a sample, with near centres mostly in near rows."""
    sample = points[rng.choice(len(points), min(len(points), _POINTS_PER_CENTRE * count), replace=False)]
    centres, columns = sample[:count], np.arange(len(sample))
    for _ in range(_LLOYD_STEPS):
        home = exact(centres, sample, 1, workers=workers).indices[:, 0]
        sizes = np.bincount(home, minlength=len(centres))
        means = csr_matrix(
            ((1 / sizes[home]).astype(np.float32), (home, columns)), (len(centres), len(sample))
        )
        centres = (means @ sample)[sizes > 0]
    return centres[KDTree(centres, leafsize=2).indices]


def file_points(
    points: np.ndarray, centres: np.ndarray, home: np.ndarray, radii: np.ndarray, workers: Workers
) -> Lists:
    """``home`` is each point's centre as uint16, which sorts fastest, and ``radii`` its distance from it."""
    sizes = np.bincount(home, minlength=len(centres))
    ends, starts = np.cumsum(sizes), np.r_[0, np.cumsum(-(-sizes // BLOCK))]
    order = np.argsort(home, kind="stable").astype(np.int32)
    blocks = int(starts[-1])
    lists = Lists(
        centres=padded(centres),
        starts=starts,
        members=np.full((blocks, BLOCK), -1, np.int32),
        inner=np.zeros(blocks, np.float32),
        outer=np.zeros(len(centres), np.float32),
        codes=aligned(blocks, round_up(points.shape[1], 4) // 4 * BLOCK, np.int32),
        terms=aligned(blocks, 3 * BLOCK),
    )

    def task(start: int, stop: int) -> None:
        for i in start + np.flatnonzero(sizes[start:stop]):
            rows, own = order[ends[i] - sizes[i] : ends[i]], slice(starts[i], starts[i + 1])
            rows, lengths = from_keys(np.sort(to_keys(rows, radii[rows])))
            lists.members[own].reshape(-1)[: len(rows)] = rows
            lists.inner[own], lists.outer[i] = lengths[::BLOCK], lengths[-1]
            _encode(points, centres[i], lists.members[own], lists.codes[own].view(np.uint8), lists.terms[own])

    workers.run(task, len(centres), 16)
    return lists


def padded(points: np.ndarray) -> np.ndarray:
    """With zeros up to a multiple of 16 columns."""
    wide = aligned(len(points), round_up(points.shape[1], WIDTH))
    wide[:, : points.shape[1]] = points
    return wide


@kernel
def _encode(
    points: np.ndarray, centre: np.ndarray, members: np.ndarray, codes: np.ndarray, terms: np.ndarray
) -> None:
    """In the layout that ``simd.codes`` describes."""
    width = np.uint64(len(centre))
    for block in range(len(members)):
        for lane in range(BLOCK):
            for column in range(0, len(centre), WIDTH):
                prefetch(points, members[block, (lane + 4) % BLOCK], column)
            if members[block, lane] < 0:
                terms[block, lane] = np.inf
                continue
            point, square, step = np.uint64(members[block, lane]), np.float32(0), np.float32(127 * LEAST_STEP)
            for j in range(width):
                gap = abs(points[point, j] - centre[j])
                square += gap * gap
                step = gap if gap > step else step
            step /= np.float32(127)
            factor = np.float32(1) / step
            size: int | np.int32 = 0
            for j in range(width):
                code = np.int32(np.rint((points[point, j] - centre[j]) * factor))
                codes[block, np.uint64(np.int64(j) // 4 * 4 * BLOCK + 4 * lane + np.int64(j) % 4)] = (
                    code + 128
                )
                size += abs(code)
            terms[block, lane] = square * (1 - ROUNDING)
            terms[block, BLOCK + lane] = step
            terms[block, 2 * BLOCK + lane] = step * (size / 2 + width / 4)

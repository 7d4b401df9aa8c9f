"""Where names go on a map. Arrays in, arrays out."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

_BINS = 64  # across the map, to find a group's pieces
_STEPS = 110  # places to try along the panel's longer side
_MOST_HIDDEN = 0.3  # the share of a group's cells that all names together may cover
_SHORTLIST = 400  # places whose lines are checked for crossings
# Costs, in the heights of a name that it would rather move.
_LINE, _ON_CELLS, _CROSSING, _ON_LINE, _HIDING = 2.0, 6.0, 3.0, 12.0, 60.0


@dataclass(frozen=True)
class Name:
    """A name to be placed. Lengths are from the panel's lower left corner, in any one unit."""

    home: np.ndarray
    """The point that it names."""
    size: np.ndarray
    optional: bool = False
    """Whether it is rather left out than joined to its home by a line."""
    group: int | None = None
    """Its group, by its place among the cells."""
    fixed: np.ndarray | None = None
    """Its centre, if that is given."""


def find_homes(cells: Sequence[np.ndarray], sizes: np.ndarray) -> list[np.ndarray]:
    """For each group, a cell of its largest piece, where the group is dense and other groups are few.

    ``cells`` has a sample of each group's positions, and ``sizes`` its true number of cells.
    """
    every = np.vstack(cells)
    low, step = every.min(axis=0), np.ptp(every, axis=0).max() / (_BINS - 1) or 1.0
    bins = [tuple(((xy - low) / step).astype(int).T) for xy in cells]
    counts = np.zeros((len(cells), _BINS, _BINS))
    for count, where, size in zip(counts, bins, sizes, strict=True):
        np.add.at(count, where, size / len(where[0]))
    near = ndimage.gaussian_filter(counts, (0, 1, 1), mode="constant")
    merit = ndimage.gaussian_filter(counts, (0, 3, 3), mode="constant") * near / (near.sum(axis=0) + 1e-12)
    homes = []
    for xy, where, count, good in zip(cells, bins, counts, merit, strict=True):
        piece = ndimage.label(ndimage.binary_dilation(count > 0), np.ones((3, 3)))[0][where]
        score = np.where(piece == np.bincount(piece).argmax(), good[where], -1)
        best = xy[score >= 0.8 * score.max()]
        homes.append(best[np.linalg.norm(best - np.median(best, axis=0), axis=1).argmin()])
    return homes


def place(
    names: Sequence[Name], cells: Sequence[np.ndarray], sizes: np.ndarray, panel: np.ndarray
) -> np.ndarray:
    """The centre of each name in a ``panel`` of this width and height; NaN where there is no room.

    Names choose in turn, each the cheapest place on a grid that overlaps no earlier name. A place costs its
    distance from home, and more if it hides a group of ``cells`` or another name's home or line, if it lies on
    cells that are mostly not its own, or if its line crosses something.
    """
    step = panel.max() / _STEPS
    shape = np.maximum((panel / step).astype(int), 1)
    shares = np.array([_count(xy / step, shape) / len(xy) for xy in cells], np.float32).reshape(-1, *shape)
    shares_below, inked_below = _cumulate(shares), _cumulate(shares.sum(axis=0) > 0)
    homes = np.array([name.home for name in names]) / step
    required = np.array([not name.optional for name in names])
    taken, marked = np.zeros(shape, bool), np.zeros(shape, bool)
    hidden, centres = np.zeros(len(shares), np.float32), np.full((len(names), 2), np.nan)
    for i in sorted(range(len(names)), key=lambda i: names[i].fixed is None):
        name, home, half = names[i], homes[i], names[i].size / step / 2
        span = np.ceil(2 * half).astype(int)
        if name.fixed is not None:
            centre = name.fixed / step
        else:
            free = _sums(_cumulate(taken), span) == 0 if (span <= shape).all() else np.zeros((0, 0), bool)
            tries = np.argwhere(free) + span / 2
            gap = np.linalg.norm(np.maximum(np.abs(tries - home) - half, 0), axis=1) / (2 * half[1])
            lined = needs_line(home, tries, half)
            if not len(tries) or (name.optional and gap.min() > 1):
                continue
            covered = _sums(shares_below, span)[:, free]
            after = covered + hidden[:, None]
            own = 0 if name.group is None else sizes[name.group] * covered[name.group]
            foreign = lined | (2 * own < sizes @ covered) * (name.group is not None)
            excess = np.maximum(after - np.maximum(hidden, _MOST_HIDDEN)[:, None], 0).sum(axis=0)
            others = _count(homes[required & (np.arange(len(names)) != i)], shape)
            cost = (
                gap
                + 0.3 * np.linalg.norm((tries - home) / half, axis=1).clip(max=3)
                + _LINE * lined
                + foreign * (_ON_LINE * ~lined + _ON_CELLS * _sums(inked_below, span)[free] / span.prod())
                + _ON_LINE * (_sums(_cumulate(marked + others), span)[free] > 0)
                + _HIDING * (excess + (excess > 1e-4))
            )
            if name.optional:
                cost[gap > 1] = np.inf
            best = np.argsort(cost, kind="stable")[:_SHORTLIST]
            x, y = _line(home, tries[best], half, shape)
            crossing = _ON_LINE * taken[x, y].any(axis=1) + _CROSSING * marked[x, y].any(axis=1)
            centre = tries[best[(cost[best] + lined[best] * crossing).argmin()]]
        (x0, y0), (x1, y1) = (
            np.maximum(np.round(centre + side * span / 2), 0).astype(int) for side in (-1, 1)
        )
        hidden += shares[:, x0:x1, y0:y1].sum(axis=(1, 2))
        taken[x0:x1, y0:y1] = True
        if needs_line(home, centre, half):
            marked[_line(home, centre[None], half, shape)] = True
        centres[i] = centre * step
    return centres


def needs_line(home: np.ndarray, centre: np.ndarray, half: np.ndarray) -> np.ndarray:
    """Whether a name of this ``half`` size lies beside its home, and not on it."""
    return (np.abs(centre - home) > half * [0.7, 1]).any(axis=-1)


def line_end(home: np.ndarray, centre: np.ndarray, half: np.ndarray) -> np.ndarray:
    """Where the line from home meets a name: at its edge, heading for the nearest point of its midline."""
    reach = np.array([max(half[0] - half[1], 0), 0])
    aim = np.clip(home, centre - reach, centre + reach)
    beyond = np.abs(home - aim) / (half - reach)
    return aim + (home - aim) / np.maximum(beyond.max(axis=-1, keepdims=True), 1)


def _line(
    home: np.ndarray, centres: np.ndarray, half: np.ndarray, shape: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The squares of the grid that the line to each centre passes."""
    along = np.linspace(0, 1, _STEPS)[:, None]
    passed = home + along * (line_end(home, centres, half) - home)[:, None]
    return tuple(np.moveaxis(np.clip(passed.astype(int), 0, shape - 1), -1, 0))


def _count(xy: np.ndarray, shape: np.ndarray) -> np.ndarray:
    return np.histogram2d(xy[:, 0], xy[:, 1], bins=list(shape), range=[(0, side) for side in shape])[0]


def _cumulate(grid: np.ndarray) -> np.ndarray:
    """The summed-area table of the last two axes."""
    table = np.zeros((*grid.shape[:-2], grid.shape[-2] + 1, grid.shape[-1] + 1), np.float32)
    table[..., 1:, 1:] = grid.cumsum(axis=-1).cumsum(axis=-2)
    return table


def _sums(table: np.ndarray, span: np.ndarray) -> np.ndarray:
    """The sum in each box of ``span`` squares, by its lower left corner."""
    columns = table[..., span[0] :, :] - table[..., : -span[0], :]
    return columns[..., span[1] :] - columns[..., : -span[1]]

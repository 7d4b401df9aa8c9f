"""Density along a path: its dip, its emptiest stretch, and how much of it the two cores explain.

Density here is cells per length of path. The distance to the k-th neighbour would not do: in 30 dimensions
it is nearly all noise, and hardly larger on a thin chain than in a core.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import bdtr, ndtr, pdtrc

from spacemap._core.bridges.cores import robust_sd

GRID = np.linspace(-0.3, 1.3, 97)
"""Places along the path at which cells are counted."""

SIGNIFICANT = 1e-3

_LOPSIDED = 1.5
"""How much wider than its far side a core may be; anything more is put down to a chain."""
_BETWEEN = (GRID >= 0) & (GRID <= 1)


def count(ordered: np.ndarray, low: np.ndarray | float, high: np.ndarray | float) -> np.ndarray:
    """How many of some sorted values lie in each interval."""
    return np.searchsorted(ordered, high, side="right") - np.searchsorted(ordered, low)


def at_least(seen: np.ndarray | int, expected: np.ndarray | float) -> np.ndarray:
    """The Poisson chance of so many cells, or more."""
    return np.where(np.greater(seen, 0), pdtrc(np.maximum(seen, 1) - 1, expected), 1)


@dataclass(frozen=True)
class Bell:
    """The core at one end of a path, as a bell curve along it."""

    centre: float
    sigma: float
    size: float
    facing: int
    """1 if the other core lies at larger places, else -1."""
    elsewhere: tuple[np.ndarray, ...] = ()
    """Sorted distances of its cells from the centre, in sigmas, in directions away from the other core."""

    def beyond(self, place: np.ndarray | float) -> np.ndarray:
        """Cells that the core alone would put further out than a place.

        That is a Gaussian's tail, or the core's own if it is heavier in every other direction measured. The
        lightest direction counts because any one of them may hold another bridge.
        """
        z = self.facing * (np.asarray(place) - self.centre) / self.sigma
        seen = [count(distances, z, np.inf) for distances in self.elsewhere]
        return np.maximum(self.size * ndtr(-z), np.where(z > 2, np.min(seen, axis=0), 0) if seen else 0)

    def place(self, z: float) -> float:
        """The place so many sigmas from the centre, towards the other core."""
        return self.centre + self.facing * z * self.sigma

    def within(self, low: np.ndarray | float, high: np.ndarray | float) -> np.ndarray:
        """Cells that the core alone would put between two places."""
        return np.abs(self.beyond(low) - self.beyond(high))


def fit_bell(along: np.ndarray, facing: int) -> Bell:
    """Fit a bell to a group's places, clipping away the chain that may hang from it."""
    centre = (1 - facing) / 2
    # The far side is free of the chain, and so bounds the width.
    behind = np.abs(along - centre)[facing * (along - centre) <= 0]
    widest = _LOPSIDED * 1.4826 * float(np.median(behind)) if len(behind) >= 20 else np.inf
    sigma = min(robust_sd(along), widest)
    kept = along
    for _ in range(3):
        near = np.abs(along - centre) <= 2.5 * sigma
        if near.sum() < 3:
            break
        kept = along[near]
        # A Gaussian cut at 2.5 sigma keeps 0.955 of its standard deviation and 0.988 of its mass.
        centre, sigma = float(kept.mean()), min(float(kept.std()) / 0.955, widest)
    return Bell(centre, max(sigma, 1e-6), len(kept) / 0.988, facing)


def with_tails(core: Bell, points: np.ndarray, along: np.ndarray, chord: np.ndarray) -> Bell:
    """Add what the core's tail looks like behind it, and in one arbitrary direction to the side."""
    behind = np.sort(-core.facing * (along - core.centre) / core.sigma)
    direction = np.random.default_rng(0).normal(size=len(chord))
    direction -= chord * (direction @ chord) / (chord @ chord)
    side = (points - points[0]) @ direction.astype(np.float32)
    if len(chord) == 1 or (sigma := robust_sd(side)) == 0:
        return replace(core, elsewhere=(behind,))
    either_side = np.sort(np.abs(side - np.median(side)) / sigma)
    return replace(core, elsewhere=(behind, either_side[::2]))


@dataclass(frozen=True)
class Dip:
    """The deepest valley between two peaks."""

    depth: float = np.nan
    """1 - valley / lower peak."""
    valley: int = 0
    """Cells in the window at the valley."""
    p_value: float = 1.0
    """Chance of so uneven a split between valley and peak, were both equally dense."""

    @property
    def is_deep(self) -> bool:
        """Whether density falls to half or less, by more than chance or to next to nothing."""
        return self.depth >= 0.5 and (self.p_value < SIGNIFICANT or self.valley < 3)


def find_dip(ordered: np.ndarray, window: float) -> Dip:
    """Slide a window along the path, and compare each count with the highest on either side of it."""
    counts = count(ordered, GRID - window / 2, GRID + window / 2)
    peaks = np.minimum(np.maximum.accumulate(counts), np.maximum.accumulate(counts[::-1])[::-1])
    depths = np.where(_BETWEEN, 1 - counts / np.maximum(peaks, 1), -1)
    deepest = np.flatnonzero(depths == depths.max())
    at = deepest[len(deepest) // 2]
    p_value = float(bdtr(counts[at], counts[at] + peaks[at], 0.5))
    return Dip(float(depths[at]), int(counts[at]), p_value)


def emptiest(ordered: np.ndarray, low: float = 0, high: float = 1) -> float:
    """The longest stretch without a cell, as a share of the whole path."""
    return float(np.diff(np.r_[low, ordered[(ordered > low) & (ordered < high)], high]).max())


def excess(ordered: np.ndarray, source: Bell, target: Bell) -> float:
    """Chance of so many cells between the cores, if their tails held twice what they seem to, plus one.

    The margin allows for tails that are only estimated. The best of five zones counts, at five times its
    Poisson chance.
    """
    z = np.array([2, 2.5, 3, 3.5, 4])
    low, high = source.centre + z * source.sigma, target.centre - z * target.sigma
    seen = count(ordered, low, high)
    expected = source.within(low, high) + target.within(low, high)
    return min(1.0, len(z) * float(at_least(seen, 2 * expected + 1).min()))


def chain_span(ordered: np.ndarray, source: Bell, target: Bell) -> tuple[float, float]:
    """The stretch between the cores, which is empty if they overlap.

    A core reaches three sigmas, and a large one as far as it has three times as many cells as the chain. If
    the two are far apart, a wide one may end at 2.2 sigmas, so that the chain keeps the middle of the way.
    """
    fewest = np.interp(source.sigma + target.sigma, [0.17, 0.22], [2.2, 3])
    least = [float(np.clip(0.2 / core.sigma, fewest, 3)) for core in (source, target)]
    low, high = source.place(least[0]), target.place(least[1])
    if low >= high:
        return low, low
    surplus = count(ordered, low, high) - source.within(low, high) - target.within(low, high)
    rate = max(float(surplus), 1) / (high - low)

    def edge(core: Bell, z: float) -> float:
        peak = core.size / (core.sigma * np.sqrt(2 * np.pi))
        return core.place(max(float(np.sqrt(2 * np.log(max(peak / (3 * rate), 1)))), z))

    low, high = edge(source, least[0]), edge(target, least[1])
    return low, max(low, high)

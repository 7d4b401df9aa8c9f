"""Judge cells between two groups, each by itself: an ordinary cell, a doublet, or a shallow one.

A false bridge is two arcs, doublets above the depth of its cores and shallow cells below, so its median depth
looks normal. A transition has cells of ordinary depth in its middle.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_matrix
from scipy.special import ndtr, softmax

from spacemap._core.bridges.cores import Cores, evenly, reach, robust_sd
from spacemap._core.bridges.doublets import Droplets, simulate
from spacemap._core.bridges.path import on_chord

_SHALLOW = -1.3
"""Standard deviations of log depth. One ordinary cell in ten is shallower."""
_YIELD = 0.9
"""Real doublets hold somewhat less than the sum of two cells, as reagents and reads run short."""
_LIMITS = (0.25, 0.5)
"""Of a score from 0 to 1 that marks a doublet: about Scrublet's, and that of a probability."""
_ASIDE = 0.4
"""In lengths of the chord. Doublets known by genotype or hashtag centre at up to 0.35."""
_PARENTS = 250
_BANDWIDTH = 0.08


@dataclass(frozen=True)
class Evidence:
    """What is known about the droplets."""

    size: np.ndarray | None = None
    """Each cell's log depth; NaN where it is unknown."""
    counts: Callable[[np.ndarray], csr_matrix] | None = None
    """Fetches the raw counts of some cells, in the order asked."""
    scores: np.ndarray | None = None
    """Each cell's score from a doublet detector, from 0 to 1."""
    score_limit: float | None = None
    """A cell with a higher score is a doublet. None if the scores are only reported."""
    lanes: np.ndarray | None = None
    """Each cell's batch, as a code; -1 where it has none."""
    rate: float | None = None
    """The share of doublets in every lane, if the user knows it."""
    seed: int = 0


@dataclass(frozen=True)
class DoubletCheck:
    """How some cells between two cores compare with doublets. What was not measured is NaN."""

    made: str = "not made"
    fraction: float = np.nan
    """Estimated share of doublets among those that are not shallow."""
    library_source: float = np.nan
    """Their median depth over that of the source's core."""
    library_target: float = np.nan
    position: float = np.nan
    """Median place of simulated doublets."""
    overlap: float = np.nan
    """Share of the cells that lie where the central 80 % of simulated doublets do."""
    score: float = np.nan
    """Median stored score of the cells."""


@dataclass(frozen=True)
class Findings:
    """The judgement on each of some cells."""

    cells: np.ndarray
    place: np.ndarray
    shallow: np.ndarray
    deep: np.ndarray
    """Nearer to a doublet's depth than to a single cell's, and so no evidence for a link."""
    chance: np.ndarray
    """That it is a doublet, given how many of the others are."""
    check: DoubletCheck = field(default_factory=DoubletCheck)

    @property
    def doublet(self) -> np.ndarray:
        """The cells that are more likely doublets than not."""
        return self.chance > 0.5

    @property
    def ordinary(self) -> np.ndarray:
        """The cells that speak for a link."""
        return ~(self.shallow | self.deep | self.doublet)


def depth_level(log_depths: np.ndarray) -> np.ndarray:
    """The median and the deviation of a group's log depths; NaN if they are not known."""
    known = log_depths[np.isfinite(log_depths)]
    return np.array([np.median(known), max(robust_sd(known), 0.1)]) if len(known) > 1 else np.full(2, np.nan)


def depth_levels(cores: Cores, evidence: Evidence) -> np.ndarray:
    """:func:`depth_level` of each group."""
    size = np.full(len(cores.owner), np.nan) if evidence.size is None else evidence.size
    return np.array([depth_level(size[cells]) for cells in cores.samples])


def score_limit(scores: np.ndarray) -> float:
    """The score that only outliers exceed; on the usual scale, within the usual limits."""
    known = scores[np.isfinite(scores)]
    return float(np.clip(reach(known), *_LIMITS) if known.min() >= 0 and known.max() <= 1 else reach(known))


def shallow_below(levels: np.ndarray, place: np.ndarray) -> np.ndarray:
    """The log depth under which a cell is shallow, at places between two groups that have these levels."""
    return np.asarray(np.interp(place, [0, 1], levels[:, 0] + _SHALLOW * levels[:, 1]))


def _log_bell(z: np.ndarray) -> np.ndarray:
    return -0.5 * z**2


def _mixture(log_densities: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """Each cell's chance of belonging to each of some known densities, whose weights are fitted by EM."""
    weights = np.ones(len(log_densities))
    for _ in range(60):
        chances = softmax(log_densities + np.log(weights)[:, None], axis=0)
        weights = chances.sum(axis=1) + prior
    return chances


class Inspector:
    """Judges cells against the two cores of a pair."""

    def __init__(
        self, points: np.ndarray, cores: Cores, pair: list[int], evidence: Evidence, levels: np.ndarray
    ) -> None:
        self.points, self.evidence, self.levels, self.cores, self._pair = (
            points,
            evidence,
            levels,
            cores,
            pair,
        )

    @cached_property
    def ends(self) -> np.ndarray:
        """The two centres."""
        return np.asarray(self.cores.centres[self._pair])

    @cached_property
    def knows_depth(self) -> bool:
        """Whether both groups have cells of known depth."""
        return bool(np.isfinite(self.levels).all())

    @cached_property
    def parents(self) -> list[np.ndarray]:
        """Cells of known depth from each group; if there are enough, those that lie near its centre."""
        parents = []
        for end, group in enumerate(self._pair):
            cells = self.cores.samples[group]
            found = self.locate(cells)
            known = np.isfinite(found.size)
            typical = known & (self.cores.core_of[cells] == group) & (np.abs(found.place - end) < 0.35)
            parents.append(evenly(cells[typical if typical.sum() >= 5 else known], _PARENTS))
        return parents

    def locate(self, cells: np.ndarray) -> Droplets:
        """The places and log depths of some cells."""
        size = np.full(len(cells), np.nan) if self.evidence.size is None else self.evidence.size[cells]
        return Droplets(on_chord(self.points, cells, self.ends), size)

    def usual(self, place: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and standard deviation of a single cell's log depth, interpolated between the cores."""
        return np.interp(place, [0, 1], self.levels[:, 0]), np.interp(place, [0, 1], self.levels[:, 1])

    def lowest(self, place: np.ndarray) -> np.ndarray:
        """The log depth below which a cell is shallow."""
        return shallow_below(self.levels, place)

    def _simulate(self, counts: Callable[[np.ndarray], csr_matrix] | None) -> Droplets:
        fetched = None if counts is None else [counts(cells) for cells in self.parents]
        return simulate([self.locate(cells) for cells in self.parents], fetched, self.evidence.seed)

    @cached_property
    def doublets(self) -> Droplets:
        """Simulated doublets, placed by their counts if there are any."""
        return self._simulate(self.evidence.counts)

    @cached_property
    def rough_doublets(self) -> Droplets:
        """Simulated doublets, placed by depth alone, which costs next to nothing."""
        return self._simulate(None)

    def _as_doublets(self, place: np.ndarray, doublets: Droplets) -> tuple[np.ndarray, np.ndarray]:
        """At each place, the density of doublets and how much deeper they are than single cells."""
        grid = np.linspace(0, 1, 41)
        weights = np.exp(_log_bell((grid[:, None] - doublets.place) / _BANDWIDTH))
        surplus = doublets.size - self.usual(doublets.place)[0]
        # Where no simulated doublet lies, one would be twice as deep as a cell.
        surplus = (weights @ surplus + 3 * np.log(2)) / (weights.sum(axis=1) + 3) + np.log(_YIELD)
        return np.interp(place, grid, weights.mean(axis=1)), np.interp(place, grid, np.maximum(surplus, 0.3))

    def screen(self, cells: np.ndarray) -> Findings:
        """Judge cells on a border, where only a detector can name a doublet."""
        return self._add_scores(self._by_depth(cells, None))

    def _by_depth(self, cells: np.ndarray, doublets: Droplets | None) -> Findings:
        """Set aside the cells that are too shallow or too deep."""
        found, none = self.locate(cells), np.zeros(len(cells))
        if not self.knows_depth:
            return Findings(cells, found.place, none > 0, none > 0, none)
        surplus = self._as_doublets(found.place, doublets or self.rough_doublets)[1]
        deep = found.size > self.usual(found.place)[0] + surplus / 2
        return Findings(
            cells, found.place, found.size < self.lowest(found.place), deep, none, DoubletCheck("depth")
        )

    def inspect(self, cells: np.ndarray, span: tuple[float, float], expected: float) -> Findings:
        """Judge the cells between the cores, among which the lanes should hold ``expected`` doublets."""
        findings = self._by_depth(cells, self.doublets if self.knows_depth else None)
        if self.knows_depth and (~findings.shallow & np.isfinite(self.locate(cells).size)).any():
            findings = self._name_doublets(findings, span, expected)
        return self._add_scores(findings)

    def _name_doublets(self, findings: Findings, span: tuple[float, float], expected: float) -> Findings:
        """Fit the cells that are not shallow as a mixture of doublets and single cells, in place and depth."""
        everyone = self.locate(findings.cells)
        judged = ~findings.shallow & np.isfinite(everyone.size)
        place, size = everyone.place[judged], everyone.size[judged]
        mean, sigma = self.usual(place)
        density, surplus = self._as_doublets(place, self.doublets)
        average = self._as_doublets(np.linspace(*span, 20), self.doublets)[0].mean()
        # The simulation only approximates the representation, so doublets are not ruled out anywhere.
        as_doublet = np.log(0.3 + 0.7 * density / max(average, 1e-3))
        as_doublet += _log_bell((size - mean - surplus) / sigma) - np.log(ndtr(surplus / sigma - _SHALLOW))
        # Beside a type with little RNA, a cell can be deep for its place and still too small to be two.
        as_doublet[size < np.quantile(self.doublets.size, 0.02) + np.log(0.7)] = -np.inf
        as_single = _log_bell((size - mean) / sigma) - np.log(ndtr(-_SHALLOW))
        # Single cells may thin out towards either end.
        inside = np.clip((place - span[0]) / (span[1] - span[0]), 0.02, 0.98)
        densities = np.array([as_doublet, as_single + np.log(2 * inside), as_single + np.log(2 - 2 * inside)])
        chance = np.zeros(len(judged))
        chance[judged] = _mixture(densities, np.array([0.5 + min(expected, len(place)) / 2, 0.5, 0.5]))[0]
        suspects = findings.cells[chance > 0.5]
        if len(suspects) > max(2 * expected, 2) and self._is_aside(suspects):
            chance[:] = 0
        low, middle, high = np.quantile(self.doublets.place, [0.1, 0.5, 0.9])
        check = DoubletCheck(
            made="depth" if self.evidence.counts is None else "counts",
            fraction=round(float(chance[judged].mean()), 3),
            library_source=float(np.exp(np.nanmedian(everyone.size) - self.levels[0, 0])),
            library_target=float(np.exp(np.nanmedian(everyone.size) - self.levels[1, 0])),
            position=float(middle),
            overlap=float(np.mean((everyone.place >= low) & (everyone.place <= high))),
        )
        return replace(findings, chance=chance, check=check)

    def _is_aside(self, cells: np.ndarray) -> bool:
        """Whether some cells lie too far to one side of the chord to be sums of cells from its two ends."""
        chord = (self.ends[1] - self.ends[0]) / np.linalg.norm(self.ends[1] - self.ends[0])
        across = self.points[cells] - self.ends[0]
        across -= np.outer(across @ chord, chord)
        offset = np.square(across.mean(axis=0)).sum() - across.var(axis=0, ddof=1).sum() / len(cells)
        return bool(offset > _ASIDE**2 * np.square(self.ends[1] - self.ends[0]).sum())

    def _add_scores(self, findings: Findings) -> Findings:
        """Add a detector's median score, and its verdicts if they are believed."""
        scores = np.empty(0) if self.evidence.scores is None else self.evidence.scores[findings.cells]
        if not np.isfinite(scores).any():
            return findings
        check = replace(findings.check, score=float(np.nanmedian(scores)))
        if self.evidence.score_limit is None:
            return replace(findings, check=check)
        chance = np.where((scores > self.evidence.score_limit) & ~findings.shallow, 1.0, findings.chance)
        share = float((chance > 0.5).sum() / max((~findings.shallow).sum(), 1))
        made = "counts" if check.made == "counts" else "score only"
        return replace(findings, chance=chance, check=replace(check, made=made, fraction=share))

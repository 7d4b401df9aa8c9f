"""The verdict on a pair of groups: one table, from evidence to kind. The burden of proof lies on the link."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from spacemap._core.bridges.contacts import count_paths
from spacemap._core.bridges.path import Corridor
from spacemap._core.bridges.profile import at_least
from spacemap._core.bridges.survey import MIN_VALLEY, Survey
from spacemap._core.bridges.suspects import DoubletCheck, Findings, Inspector
from spacemap._core.neighbors.knn import Neighbors

KINDS = ("bridge", "doublets", "shallow", "unresolved", "continuum")
LINKED = ("bridge", "continuum")

MIN_EDGES = 3

_CHAIN_LEVEL, _BORDER_LEVEL = 0.001, 0.01
"""The highest p-values of a link, after Bonferroni's correction. A chain may rest on a handful of cells."""
_DISGUISED = 0.5
"""The share of doublets, and the number for each shallow cell, that may pass for ordinary cells."""
_PARTNERS = 3
"""An artefact on a border brings its neighbours there with it."""
_TAILS = 2
"""The margin on the cores' tails, which are only estimated."""
_EMPTY = 0.9
"""A deeper dip is crossed by a chain, or by nothing, unless the cores themselves touch."""
_TOUCHING = 0.008
"""Cores touch if they have so many mutual pairs for each edge of the smaller group."""
_GAP = 0.25
"""The longest empty stretch of an unbroken way, as a share of it."""
_SURE = 0.8
"""The chance from which a cell on a true link is named a doublet."""


@dataclass(frozen=True)
class Tally:
    """The cells that speak for a link, against what would be there without one."""

    judged: int = 0
    shallow: int = 0
    doublets: int = 0
    seen: int = 0
    """Ordinary cells."""
    expected: float = np.nan
    """As many of these as doublets, shallow cells and the tails of the cores could supply."""
    p_value: float = np.nan

    @property
    def is_artefact(self) -> bool:
        """Whether most of the cells are doublets or shallow."""
        return self.shallow + self.doublets >= max(self.judged / 2, MIN_VALLEY)


@dataclass(frozen=True)
class Link:
    """A pair of groups that touch, and what was found between them."""

    survey: Survey
    verdict: str
    """One of ``KINDS``, or the reason why the pair is not linked."""
    why: str
    tally: Tally = Tally()
    lane_doublets: float = np.nan
    """Doublets of the two groups that the lanes should hold."""
    check: DoubletCheck = field(default_factory=DoubletCheck)
    chain: Corridor | None = None
    """The cells between the cores. Those of a bridge are without its doublets and shallow cells."""
    doublets: Corridor | None = None
    findings: Findings | None = None
    """The judgement on each cell between the cores."""
    inspector: Inspector | None = None

    @property
    def span(self) -> tuple[float, float]:
        """The places that have position 0 and 1: the ends of the chain, or else the centres."""
        return (0.0, 1.0) if self.chain is None or self.survey.valley is None else self.survey.valley.span


@dataclass(frozen=True)
class Case:
    """The evidence on a pair. Each piece is worked out when a rule first asks for it."""

    survey: Survey
    inspector: Inspector
    neighbors: Neighbors
    n_pairs: int
    lane_doublets: float
    background: float

    @property
    def chain_passes(self) -> bool:
        """Whether more ordinary cells lie between the cores than artefacts could supply."""
        return self.chain.p_value * self.n_pairs < _CHAIN_LEVEL

    @property
    def border_passes(self) -> bool:
        """The same, on the border."""
        return self.border.p_value * self.n_pairs < _BORDER_LEVEL

    def _tally(self, found: Findings, among: np.ndarray, doublets: float, others: float) -> Tally:
        """Count the ordinary cells ``among`` those judged. Without depth, any doublet would pass for one."""
        shallow, named, seen = (
            int((x & among).sum()) for x in (found.shallow, found.doublet, found.ordinary)
        )
        hidden = max(doublets, named) * (_DISGUISED if self.inspector.knows_depth else 1)
        expected = hidden + _DISGUISED * shallow + others
        counts = len(found.cells), int(found.shallow.sum()), int(found.doublet.sum())
        return Tally(*counts, seen, expected, float(at_least(seen, expected)))

    @cached_property
    def in_valley(self) -> Findings:
        """The judgement on each cell between the cores."""
        valley = self.survey.valley
        assert valley is not None
        return self.inspector.inspect(valley.cells.cells, valley.span, self.lane_doublets)

    @cached_property
    def chain(self) -> Tally:
        """The pair's own cells between the cores. Tails may be long, so the best of three stretches counts."""
        if (valley := self.survey.valley) is None:
            return Tally()
        found, tallies = self.in_valley, []
        own = np.isin(found.cells, valley.way.cells)
        for margin in (0, 0.5, 1):
            low, high = np.add(valley.span, [margin * valley.source.sigma, -margin * valley.target.sigma])
            tails = float(valley.source.within(low, high) + valley.target.within(low, high))
            among = own & (found.place > low) & (found.place < high)
            tallies.append(self._tally(found, among, self.lane_doublets, _TAILS * tails + 1))
        best = min(tallies, key=lambda tally: tally.p_value)
        return replace(best, p_value=min(len(tallies) * best.p_value, 1))

    @property
    def is_chain(self) -> bool:
        """Whether a chain of cells lies in a valley between the cores."""
        return self.survey.valley is not None and self.survey.valley.is_chain

    @property
    def leads_to(self) -> int | None:
        """The third group in which that chain ends, if it does."""
        return None if self.survey.valley is None else self.survey.valley.third

    @cached_property
    def n_paths(self) -> int:
        """Separate paths through the graph from core to core, over cells that are neither shallow nor doublets."""
        valley = self.survey.valley
        assert valley is not None
        found, (first, approaches, last) = self.in_valley, valley.banks
        sound = found.cells[~found.shallow & ~found.doublet]
        return count_paths(self.neighbors, first, np.concatenate([approaches, sound]), last)

    @property
    def is_mutual(self) -> bool:
        """Whether k / 3 pairs of mutual neighbours have a cell in either group."""
        return 3 * len(self.survey.contact.mutual) >= self.neighbors.k

    @property
    def is_unbroken(self) -> bool:
        """Whether there is a chain with no long gap, which joins the cores in the graph."""
        if not self.is_chain or self.survey.gap > _GAP:
            return False
        return self.n_paths >= (1 if self.is_mutual else self.neighbors.k)

    @cached_property
    def on_border(self) -> Findings:
        """The judgement on the mutual neighbours, and on the cells halfway that have an edge across."""
        contact = self.survey.contact
        return self.inspector.screen(
            np.union1d(np.intersect1d(self.survey.halfway, contact.cells), contact.mutual)
        )

    @cached_property
    def border(self) -> Tally:
        """The tails of the cores may well supply these cells: that is what a continuum is.

        Without a depth, the background has already set the rate of doublets. Half a cell allows for a wrong label.
        """
        everyone = np.ones(len(self.on_border.cells), bool)
        background = self.background * self.inspector.knows_depth
        return self._tally(
            self.on_border, everyone, _PARTNERS * self.lane_doublets, _PARTNERS * background + 0.5
        )

    @cached_property
    def has_border(self) -> bool:
        """Whether the groups meet along a wide border that has cells on it."""
        contact = self.survey.contact
        if not (contact.is_wide and self.is_mutual):
            return False
        in_cores = self.inspector.cores.in_core(contact.mutual).all(axis=1).sum()
        return bool(
            self.survey.dip.depth < _EMPTY or in_cores >= _TOUCHING * contact.full**2 / self.neighbors.k
        )


class Rule(NamedTuple):
    """If this holds and no earlier rule does, the pair gets this verdict, for this reason."""

    holds: Callable[[Case], bool]
    verdict: str
    evidence: str
    """Which cells were counted: ``"chain"``, ``"border"`` or none."""
    why: str


_COUNT = "{t.seen:,} ordinary cells, where artefacts could supply {t.expected:,.1f}"
_SUSPECTS = "Of {t.judged:,} cells {where}, {t.doublets:,} look like doublets and {t.shallow:,} are shallow."

RULES = (
    Rule(
        lambda c: c.survey.third is not None,
        "third group",
        "",
        "Where the two meet, they have more edges to {third} and other groups between them than to each other.",
    ),
    Rule(lambda c: c.chain.is_artefact and not c.chain_passes, "artefact", "chain", _SUSPECTS),
    Rule(
        lambda c: c.chain_passes and c.is_unbroken and c.leads_to is None,
        "bridge",
        "chain",
        "Density falls by {dip:.0%}, yet an unbroken chain crosses the valley, with " + _COUNT + ".",
    ),
    Rule(
        lambda c: c.has_border and c.border_passes,
        "continuum",
        "border",
        "The groups run into each other along a wide border, with " + _COUNT + ".",
    ),
    Rule(
        lambda c: c.leads_to is not None,
        "third group",
        "",
        "The cells between the two lead to {third} instead.",
    ),
    Rule(lambda c: c.has_border and c.border.is_artefact, "artefact", "border", _SUSPECTS),
    Rule(
        lambda c: c.is_unbroken,
        "unresolved",
        "chain",
        "A chain joins the groups, but is too weak to tell from artefacts: it has " + _COUNT + ".",
    ),
    Rule(
        lambda c: c.has_border,
        "unresolved",
        "border",
        "A wide border joins the groups, but is too weak to tell from artefacts: it has " + _COUNT + ".",
    ),
    Rule(
        lambda c: c.survey.gap > _GAP,
        "broken",
        "",
        "The way between the two is empty for {gap:.0%} of its length.",
    ),
    Rule(lambda c: c.is_chain, "broken", "", "Cells lie between the two, but hardly join them in the graph."),
    Rule(
        lambda c: c.survey.dip.is_deep,
        "tails",
        "",
        "Density falls by {dip:.0%}, and no chain stands out from the outliers of the two groups.",
    ),
    Rule(
        lambda _: True,
        "narrow border",
        "",
        "The groups touch too little for their sizes: by {n_edges:,} edges, with {n_mutual:,} mutual pairs.",
    ),
)


def _named(case: Case, evidence: str, chance: float) -> Corridor | None:
    """The cells to name as doublets. Within three sigmas of a core, a deep cell is often just a large one."""
    if (valley := case.survey.valley) is not None:
        found = case.in_valley
        clear = (found.place > valley.source.place(3)) & (found.place < valley.target.place(3))
        return valley.cells.where(clear & (found.chance > chance))
    if evidence != "border":
        return None
    found = case.on_border
    return Corridor(found.cells, found.place, np.abs(found.place - 0.5)).where(found.doublet)


def judge(case: Case, groups: Sequence[str]) -> Link:
    """The verdict of the first rule that holds."""
    survey, valley = case.survey, case.survey.valley
    _, verdict, evidence, why = next(rule for rule in RULES if rule.holds(case))
    tally = case.chain if evidence == "chain" else case.border if evidence else Tally()
    if verdict == "artefact":
        verdict = "doublets" if tally.doublets >= tally.shallow else "shallow"
    third = survey.third if valley is None else case.leads_to
    why = why.format(
        t=tally,
        where="between the groups" if evidence == "chain" else "on the border",
        third=None if third is None else groups[third],
        dip=survey.dip.depth,
        gap=survey.gap,
        n_edges=survey.contact.n_edges,
        n_mutual=len(survey.contact.mutual),
    )
    if verdict not in KINDS:
        return Link(survey, verdict, why)
    chain = valley.cells if valley is not None and evidence == "chain" else None
    if chain is not None and verdict == "bridge":
        chain = chain.where(~case.in_valley.shallow & (case.in_valley.chance <= _SURE))
    return Link(
        survey,
        verdict,
        why,
        tally,
        case.lane_doublets,
        (case.in_valley if evidence == "chain" else case.on_border).check,
        chain,
        _named(case, evidence, _SURE if verdict in LINKED else 0.5),
        None if valley is None else case.in_valley,
        case.inspector,
    )

"""The verdict on a pair of groups. The burden of proof lies on the link."""

from dataclasses import dataclass, field, replace

import numpy as np

from spacemap._core.bridges.path import Corridor
from spacemap._core.bridges.profile import at_least
from spacemap._core.bridges.survey import MIN_CHAIN, Survey
from spacemap._core.bridges.suspects import DoubletCheck, Findings, Inspector

KINDS = ("bridge", "doublets", "shallow", "unresolved", "continuum")
LINKED = ("bridge", "continuum")

LEVEL = 1e-3
"""The highest p-value of a link, after Bonferroni's correction for the number of pairs."""
MIN_ARTEFACT = 5

_DISGUISED = 0.5
"""The share of doublets, and the number for each shallow cell, that may pass for ordinary cells."""
_STRAYS = 0.5
"""Cells that any two groups may have at their border, as through a wrong label."""
_SURE = 0.8
"""The chance from which a cell on a true link is named a doublet."""
_WIDE = 0.02
"""The share of the smaller group's mutual neighbours that lie across a wide border."""
_FIRM = 0.1
"""The share of a long border's edges that are mutual, if its two sides are alike in density."""
_SLIGHT = 2 / 3
"""The deepest dip at which such a border is enough, wherever its cells lie."""
_MERGED = 0.8
"""The deepest dip at which one-sided edges still count towards a wide border."""


@dataclass(frozen=True)
class Tally:
    """The cells that speak for a link, against what would be there without one."""

    seen: int = 0
    """Ordinary cells."""
    expected: float = np.nan
    """As many of these as doublets, shallow cells and the tails of the cores could supply."""
    p_value: float = np.nan
    shallow: int = 0
    doublets: int = 0
    judged: int = 0


@dataclass(frozen=True)
class Link:
    """A pair of groups that touch, and what was found between them."""

    survey: Survey
    verdict: str
    """One of ``KINDS``, or the reason why the pair is not linked."""
    tally: Tally = field(default_factory=Tally)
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
        return (0.0, 1.0) if self.chain is None else self.survey.span


@dataclass(frozen=True)
class Standard:
    """What a pair is held to."""

    k: int
    """Neighbours of a cell."""
    n_pairs: int
    sizes: list[int]
    """Cells in the two groups, the smaller first."""
    lane_doublets: float

    def is_met(self, p_value: float) -> bool:
        """Whether a p-value stands after the correction."""
        return p_value * self.n_pairs < LEVEL


def _tally(
    found: Findings, among: np.ndarray, tails: float, standard: Standard, inspector: Inspector
) -> Tally:
    """Count the ordinary cells ``among`` those judged. Without depth, any doublet would pass for one."""
    shallow, doublets = (int((mask & among).sum()) for mask in (found.shallow, found.doublet))
    hidden = max(standard.lane_doublets, doublets) * (_DISGUISED if inspector.knows_depth else 1)
    seen, expected = int((found.ordinary & among).sum()), tails + hidden + _DISGUISED * shallow
    return Tally(seen, expected, float(at_least(seen, expected)), shallow, doublets, int(among.sum()))


def _tally_chain(survey: Survey, found: Findings, standard: Standard, inspector: Inspector) -> Tally:
    """The first of three ever narrower stretches to pass, at three times its p-value: tails may be long."""
    assert survey.valley is not None
    source, target = survey.valley.source, survey.valley.target
    own, tallies = np.isin(found.cells, survey.valley.corridor.cells), []
    for margin in (0, 0.5, 1):
        low, high = survey.span[0] + margin * source.sigma, survey.span[1] - margin * target.sigma
        tails = 2 * float(source.within(low, high) + target.within(low, high)) + 1
        among = own & (found.place > low) & (found.place < high)
        tallies.append(_tally(found, among, tails, standard, inspector))
    best = next((tally for tally in tallies if standard.is_met(3 * tally.p_value)), tallies[0])
    counts = {"shallow": int(found.shallow.sum()), "doublets": int(found.doublet.sum())}
    return replace(best, p_value=min(3 * best.p_value, 1), judged=len(found.cells), **counts)


def _tally_all(cells: np.ndarray, standard: Standard, inspector: Inspector) -> Tally:
    """Count cells at a border. The tails of the cores may well supply these: that is what a continuum is."""
    return _tally(inspector.screen(cells), np.ones(len(cells), bool), _STRAYS, standard, inspector)


def _tally_edges(link: Link, standard: Standard, inspector: Inspector) -> Tally:
    """Count the mutual neighbours across a border. A doublet there brings a partner with it."""
    doubled = replace(standard, lane_doublets=2 * standard.lane_doublets)
    return _tally_all(np.unique(link.survey.contact.mutual), doubled, inspector)


def _artefact(tally: Tally) -> str | None:
    """The kind of artefact, if most of the cells are one or the other."""
    if tally.shallow + tally.doublets < max(tally.judged / 2, MIN_ARTEFACT):
        return None
    return "doublets" if tally.doublets >= tally.shallow else "shallow"


def _sound_edges(link: Link, inspector: Inspector) -> np.ndarray:
    """A mask of the mutual neighbours across the border of which neither is shallow or a doublet."""
    mutual = link.survey.contact.mutual
    unsound = inspector.screen(mutual.ravel()).shallow.reshape(-1, 2)
    if link.doublets is not None:
        unsound |= np.isin(mutual, link.doublets.cells)
    return np.asarray(~unsound.any(axis=1))


def is_joined(link: Link, k: int) -> bool:
    """Whether sound cells of the two groups meet. Two tails can pass each other and leave no gap on the way."""
    return link.inspector is not None and 3 * int(_sound_edges(link, link.inspector).sum()) >= k


def _breadth(link: Link, standard: Standard, inspector: Inspector) -> tuple[bool, bool]:
    """Whether a border is long by its edges, and by its mutual neighbours.

    A flat blob of n cells has a border of about sqrt(n) cells.
    """
    edges = standard.k * np.sqrt(standard.sizes[0])
    return bool(link.survey.contact.n_edges >= edges), bool(
        _sound_edges(link, inspector).sum() >= _FIRM * edges
    )


def _named(survey: Survey, found: Findings, chance: float) -> Corridor:
    """The cells to name as doublets. Within three sigmas of a core, a deep cell is often just a large one."""
    assert survey.between is not None and survey.valley is not None
    clear = (found.place > survey.valley.source.place(3)) & (found.place < survey.valley.target.place(3))
    return survey.between.where(clear & (found.chance > chance))


def _judge_chain(link: Link, standard: Standard, inspector: Inspector) -> Link:
    """Judge the cells between the cores."""
    survey, between = link.survey, link.survey.between
    assert between is not None
    found = inspector.inspect(between.cells, survey.span, standard.lane_doublets)
    tally = _tally_chain(survey, found, standard, inspector)
    link = replace(link, tally=tally, check=found.check, findings=found, doublets=_named(survey, found, 0.5))
    # The lanes' rate may be far too low, and a doublet that lost reads looks ordinary.
    proven = standard.is_met(tally.p_value) and not found.check.fraction >= 0.5
    if not proven and (kind := _artefact(tally)):
        return replace(link, verdict=kind, chain=between)
    if survey.shape != "chain":
        return link
    if not proven:
        suspect = inspector.knows_depth or tally.doublets or standard.lane_doublets >= 1
        return (
            replace(link, verdict="unresolved", chain=between) if suspect else replace(link, verdict="tails")
        )
    if survey.astray:
        return replace(link, verdict="third group")
    # The cells of a dense core have their neighbours among themselves, and return few of a chain's edges.
    arrives = survey.contact.n_edges >= (2 if survey.lopsided else 4) * standard.k
    # A valley that is well filled has a broad border, unless the two groups' cells only lie side by side in it.
    narrow = survey.dip.depth < _MERGED and not any(_breadth(link, standard, inspector))
    if narrow or not (arrives or is_joined(link, standard.k)):
        return replace(link, verdict="few edges")
    chain = between.where(~found.shallow & (found.chance <= _SURE))
    if len(chain.cells) < MIN_CHAIN:
        return replace(link, verdict="tails")
    return replace(link, verdict="bridge", chain=chain)


def _border(link: Link, standard: Standard, inspector: Inspector) -> Tally | None:
    """The evidence for a continuum, or None if two groups touch too little for one."""
    survey, contact = link.survey, link.survey.contact
    if contact.n_edges < standard.k or not is_joined(link, standard.k):
        return None
    sound, (long, firm) = _sound_edges(link, inspector), _breadth(link, standard, inspector)
    merged = survey.shape == "level" or (survey.dip.depth < _MERGED and contact.in_cores.mean() >= 0.5)
    full = (long and merged) or (firm and survey.dip.depth < _SLIGHT)
    if full:
        return _tally_all(np.union1d(survey.halfway, contact.mutual), standard, inspector)
    # Two groups of hardly k cells are each other's neighbours for want of any nearer.
    by_choice = standard.sizes[1] >= 2 * standard.k
    valley = survey.shape == "tails" or (survey.shape == "level" and survey.dip.depth >= _SLIGHT)
    if by_choice and valley and (sound & contact.in_cores).sum() >= _WIDE * contact.within_reach:
        return _tally_edges(link, standard, inspector)
    return None


def _judge_border(link: Link, standard: Standard, tally: Tally) -> Link:
    if standard.is_met(tally.p_value):
        return replace(link, verdict="continuum", tally=tally, chain=None, check=DoubletCheck())
    if link.verdict in KINDS or not standard.is_met(float(at_least(tally.judged, _STRAYS))):
        return link
    return replace(link, verdict=_artefact(tally) or "unresolved", tally=tally)


def leave_open(link: Link, standard: Standard) -> Link:
    """A rejected pair as "unresolved", with the evidence of its border."""
    assert link.inspector is not None
    return replace(link, verdict="unresolved", tally=_tally_edges(link, standard, link.inspector))


def judge(survey: Survey, standard: Standard, inspector: Inspector) -> Link:
    """The kind of link between a pair, or the reason why there is none."""
    reason = "few edges" if survey.shape == "level" else survey.shape
    link = Link(survey, reason, lane_doublets=standard.lane_doublets, inspector=inspector)
    if survey.between is not None:
        link = _judge_chain(link, standard, inspector)
    spurious = link.verdict in ("doublets", "shallow") and link.tally.judged >= MIN_CHAIN
    if link.verdict != "bridge" and not spurious and (tally := _border(link, standard, inspector)):
        link = _judge_border(link, standard, tally)
    if link.verdict in LINKED and link.findings is not None:
        return replace(link, doublets=_named(survey, link.findings, _SURE))
    return link

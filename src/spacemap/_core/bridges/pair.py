"""Judge one pair of groups that touch: a bridge, a continuum, or no link at all."""

from dataclasses import dataclass, field, replace

import numpy as np

from spacemap._core.bridges import profile
from spacemap._core.bridges.doublets import DoubletCheck
from spacemap._core.bridges.groups import Contact, Groups, dense_centre, evenly
from spacemap._core.bridges.path import Corridor, on_chord, trace
from spacemap._core.bridges.profile import Core
from spacemap._core.neighbors.record import Neighbors

KINDS = ("bridge", "doublets", "continuum")
MIN_CHAIN = 10

_MERGED = 0.8
"""The deepest dip that groups with a wide border may have, and still be a continuum."""


@dataclass(frozen=True)
class Valley:
    """A pair's own cells near the path, and the cores that they are tested against."""

    corridor: Corridor
    """With places on the chord, in rising order."""
    source: Core
    target: Core

    def p_value(self, mask: np.ndarray | slice = slice(None)) -> float:
        """Chance that the cores' tails alone put these cells, or some of them, between the cores."""
        return profile.excess(self.corridor.along[mask], self.source, self.target)


@dataclass(frozen=True)
class Link:
    """A pair of groups that touch, and what was found between them."""

    contact: Contact
    verdict: str
    """One of ``KINDS``, or the reason why the pair is not linked."""
    length: float = np.nan
    """Distance between the two centres."""
    dip: profile.Dip = field(default_factory=profile.Dip)
    gap: float = np.nan
    p_value: float = np.nan
    span: tuple[float, float] = (0.0, 1.0)
    """The places between the centres that have position 0 and 1."""
    density: np.ndarray = field(default_factory=lambda: np.zeros((2, len(profile.GRID))))
    """Cells per tenth of the distance, at ``profile.GRID``: as counted, and as the two cores would give."""
    chain: Corridor | None = None
    """The cells between the cores, with their positions from 0 to 1."""
    valley: Valley | None = None
    doublets: DoubletCheck = field(default_factory=DoubletCheck)


def _between(groups: Groups, pair: list[int]) -> np.ndarray:
    """Which groups are nearer to both of a pair than these are to each other, and not at either end."""
    first, second = (np.square(groups.centres - centre).sum(axis=1) for centre in groups.centres[pair])
    apart = first[pair[1]]
    return (np.maximum(first, second) < apart) & (np.abs(first - second) < 0.7 * apart)


def _edges_into(neighbors: Neighbors, groups: Groups, cells: np.ndarray, chosen: np.ndarray) -> int:
    """Edges from some cells into the cores of the chosen groups."""
    reached = neighbors.indices[cells]
    reached = reached[reached >= 0]
    return int((chosen[groups.owner[reached]] & groups.in_core(reached)).sum())


def _meets_in_third(points: np.ndarray, neighbors: Neighbors, groups: Groups, contact: Contact) -> bool:
    """Whether two groups meet in a group between them, as two lineages do in their progenitor."""
    between = _between(groups, contact.pair)
    distances = np.linalg.norm(groups.centres - dense_centre(points[evenly(contact.cells, 300)]), axis=1)
    nearer = (distances[between] < distances[contact.pair].min()).any()
    return bool(nearer) and _edges_into(neighbors, groups, contact.cells, between) > contact.n_edges


def _hugs_third(neighbors: Neighbors, groups: Groups, chain: Corridor, pair: list[int]) -> bool:
    """Whether the middle of a chain has most of its neighbours in other cores, and so is their fringe."""
    middle = chain.middle().cells
    others = ~np.isin(np.arange(len(groups.centres)), pair)
    return 2 * _edges_into(neighbors, groups, middle, others) > len(middle) * neighbors.k


def _profiled(link: Link, ordered: np.ndarray, source: Core, target: Core) -> Link:
    low, high = profile.GRID - 0.05, profile.GRID + 0.05
    density = [profile.count(ordered, low, high), source.within(low, high) + target.within(low, high)]
    dip = profile.find_dip(ordered, float(np.clip(min(source.sigma, target.sigma), 1 / 6, 1 / 2)))
    return replace(link, dip=dip, gap=profile.emptiest(ordered), density=np.array(density))


def _seek_chain(
    link: Link, points: np.ndarray, groups: Groups, corridor: Corridor, source: Core, target: Core
) -> Link:
    """Test the cells near the path for a chain. The verdict is "bridge", "broken" or "tails"."""
    pair = link.contact.pair
    # Densities are taken along the chord. There the tail of a Gaussian core is Gaussian, whereas along a
    # curve the cells spread out on the inside of each bend and pile up on the outside.
    place, owner = on_chord(points, corridor.cells, groups.centres[pair]), groups.owner[corridor.cells]
    own, adrift = np.isin(owner, pair), ~groups.in_core(corridor.cells)
    # Cells that have drifted from a third group may fill a gap, but are no evidence that there is a chain.
    filled, rising = np.sort(place[own | adrift]), np.flatnonzero(own & (place > 0) & (place < 1))
    rising = rising[np.argsort(place[rising])]
    valley = Valley(replace(corridor, along=place).where(rising), source, target)
    link = replace(_profiled(link, filled, source, target), p_value=valley.p_value())
    low, high = profile.chain_span(valley.corridor.along, source, target)
    on = (place > low) & (place < high) & (adrift | ~_between(groups, pair)[owner])
    by_chance = max(link.dip.p_value, link.p_value) >= profile.SIGNIFICANT
    if by_chance or not link.dip.is_deep or on.sum() < MIN_CHAIN:
        return replace(link, verdict="broken" if link.dip.valley == 0 else "tails")
    chain = corridor.where(on)
    chain = replace(chain, along=(chain.along - chain.along.min()) / max(np.ptp(chain.along), 1e-12))
    rims = [float(np.median(groups.to_centre[groups.samples[group]])) / link.length for group in pair]
    broken = profile.is_broken(filled, rims, len(chain.cells), (low, high))
    return replace(
        link, verdict="broken" if broken else "bridge", span=(low, high), chain=chain, valley=valley
    )


def judge_pair(
    points: np.ndarray, neighbors: Neighbors, groups: Groups, contact: Contact, others: np.ndarray
) -> Link:
    """Judge a pair. ``others`` are the cells of further groups that might lie on a chain between them."""
    pair, ends = contact.pair, groups.centres[contact.pair]
    link = Link(contact, "continuum", float(np.linalg.norm(ends[1] - ends[0])))
    if link.length <= 1e-4 * groups.radii[pair].max():
        return replace(link, dip=profile.Dip(0.0), gap=0.0)
    members = [groups.members[group] for group in pair]
    places = [on_chord(points, cells, ends) for cells in members]
    source, target = profile.fit_core(places[0], 1), profile.fit_core(places[1], -1)
    place = np.concatenate(places)
    link = _profiled(link, np.sort(place), source, target)
    if _meets_in_third(points, neighbors, groups, contact):
        return replace(link, verdict="third group")
    if not link.dip.is_deep:
        return link if contact.n_edges >= neighbors.k else replace(link, verdict="few edges")

    source, target = (
        profile.with_tails(core, points[cells], along, ends[1] - ends[0])
        for core, cells, along in zip((source, target), members, places, strict=True)
    )
    outside = (place > source.centre + 2.5 * source.sigma) & (place < target.centre - 2.5 * target.sigma)
    corridor = trace(points, groups, contact, np.concatenate(members)[outside], others)
    found = _seek_chain(link, points, groups, corridor, source, target)
    if found.chain is not None and _hugs_third(neighbors, groups, found.chain, pair):
        found = replace(found, verdict="third group", chain=None)
    if found.verdict == "bridge" and 2 * contact.n_edges < neighbors.k:
        found = replace(found, verdict="few edges")
    # A flat blob of n cells has a border of about sqrt(n) cells.
    wide_border = contact.n_edges >= neighbors.k * np.sqrt(min(map(len, members)))
    return link if found.chain is None and wide_border and link.dip.depth < _MERGED else found

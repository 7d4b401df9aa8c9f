"""The shape of what lies between two groups that touch. Whether its cells can be trusted is asked later."""

from dataclasses import dataclass, field, replace

import numpy as np

from spacemap._core.bridges import profile
from spacemap._core.bridges.contacts import Contact, is_returned
from spacemap._core.bridges.cores import Cores
from spacemap._core.bridges.path import Corridor, on_chord, trace
from spacemap._core.bridges.profile import Bell
from spacemap._core.neighbors.knn import Neighbors

MIN_VALLEY = 5
MIN_CHAIN = 10
_CLEARLY = 1.5  # at 1, a diffuse group beside a true chain can take its place


@dataclass(frozen=True)
class Valley:
    """The cells between two cores that stand apart."""

    cells: Corridor
    """Those near the fitted path, whatever their label, with positions from 0 to 1."""
    way: Corridor
    """The pair's own cells near the path, from centre to centre, with their places on the chord in rising order."""
    span: tuple[float, float]
    """The places at which the cores end."""
    banks: tuple[np.ndarray, ...]
    """The cells near the path outside that span: in a core before it, in no core, and in a core after it."""
    source: Bell
    target: Bell
    is_chain: bool
    """Whether they are enough to make a chain, in a valley that is no accident."""
    third: int | None
    """The group to which they lead instead."""


@dataclass(frozen=True)
class Survey:
    """What lies between two groups. A place is on the chord, from 0 at one centre to 1 at the other."""

    contact: Contact
    length: float = np.nan
    """Distance between the two centres."""
    halfway: np.ndarray = field(default_factory=lambda: np.empty(0, np.intp))
    """The pair's cells in the middle three tenths of the chord."""
    dip: profile.Dip = field(default_factory=profile.Dip)
    gap: float = np.nan
    density: np.ndarray | None = None
    """Cells per tenth of the distance, at ``profile.GRID``: as counted, and as the two cores would give."""
    third: int | None = None
    """The group in which the two meet, if they do."""
    valley: Valley | None = None


def _between(cores: Cores, pair: list[int]) -> np.ndarray:
    """Which groups are nearer to both of a pair than these are to each other, and not at either end."""
    first, second = cores.squared_apart[pair]
    return (np.maximum(first, second) < first[pair[1]]) & (np.abs(first - second) < 0.9 * first[pair[1]])


def _meeting_group(neighbors: Neighbors, cores: Cores, contact: Contact) -> int | None:
    """The group between two others in which they meet, as two lineages do in their progenitor.

    Their border has clearly more edges into such cores than across. A full border is the pair's own anywhere.
    """
    reached = neighbors.indices[contact.cells]
    groups = cores.core_of[reached[reached >= 0]]
    edges = np.bincount(groups[groups >= 0], minlength=len(cores.centres)) * _between(cores, contact.pair)
    return int(edges.argmax()) if contact.n_edges < min(edges.sum() / _CLEARLY, contact.full) else None


def _leads_to(neighbors: Neighbors, cores: Cores, chain: Corridor, contact: Contact) -> int | None:
    """The third group that one group's cells on a chain meet, at the far end, three times as often as the other.

    The tail that a group sends to its progenitor points at the progenitor's other daughters too.
    """
    for own, other in (contact.pair, contact.pair[::-1]):
        from_own, from_other = cores.squared_apart[[own, other]]
        tail = chain.where(cores.owner[chain.cells] == own)
        tip = tail.cells[np.argsort(tail.along if own < other else -tail.along)[len(tail.cells) // 2 :]]
        starts, stops = np.repeat(tip, neighbors.k), neighbors.indices[tip].ravel()
        met = cores.owner[stops[(stops >= 0) & is_returned(neighbors, starts, stops)]]
        times = np.bincount(met[(met >= 0) & (met != other) & (from_other < from_own)[met]], minlength=1)
        if times.max() > max(3 * len(contact.mutual), neighbors.k):
            return int(times.argmax())
    return None


def _profiled(survey: Survey, ordered: np.ndarray, source: Bell, target: Bell) -> Survey:
    low, high = profile.GRID - 0.05, profile.GRID + 0.05
    density = [profile.count(ordered, low, high), source.within(low, high) + target.within(low, high)]
    dip = profile.find_dip(ordered, min(max(min(source.sigma, target.sigma), 1 / 6), 1 / 2))
    return replace(survey, dip=dip, gap=profile.emptiest(ordered), density=np.array(density))


def _with_valley(
    survey: Survey, points: np.ndarray, neighbors: Neighbors, cores: Cores, near: Corridor, bells: list[Bell]
) -> Survey:
    """Find the cells between the cores among those ``near`` the path, and test them for a chain."""
    pair, (source, target) = survey.contact.pair, bells
    # Densities are taken along the chord. There the tail of a Gaussian core is Gaussian, whereas along a
    # curve the cells spread out on the inside of each bend and pile up on the outside.
    place, owner = on_chord(points, near.cells, cores.centres[pair]), cores.owner[near.cells]
    own, adrift = (owner == pair[0]) | (owner == pair[1]), ~cores.in_core(near.cells)
    rising = np.flatnonzero(own & (place > 0) & (place < 1))
    way = replace(near, along=place).where(rising[np.argsort(place[rising])])
    low, high = profile.chain_span(way.along, source, target)
    cells = near.where((place > low) & (place < high) & (adrift | ~_between(cores, pair)[owner]))
    if len(cells.cells) < MIN_VALLEY:
        return survey
    # Cells that have drifted from a third group may fill a gap, but are no evidence that there is a chain.
    filled = _profiled(survey, np.sort(place[own | adrift]), source, target)
    is_chain = (
        filled.dip.is_deep and filled.dip.p_value < profile.SIGNIFICANT and len(cells.cells) >= MIN_CHAIN
    )
    before, after, cells = place <= low, place >= high, cells.from_0_to_1()
    banks = near.cells[before & ~adrift], near.cells[(before | after) & adrift], near.cells[after & ~adrift]
    third = _leads_to(neighbors, cores, cells, survey.contact) if is_chain else None
    valley = Valley(cells, way, (low, high), banks, source, target, is_chain, third)
    return replace(filled if is_chain else survey, valley=valley)


def survey_pair(
    points: np.ndarray, neighbors: Neighbors, cores: Cores, contact: Contact, beside: np.ndarray
) -> Survey:
    """Survey a pair. ``beside`` marks the further groups whose cells might lie on a chain between them."""
    pair, ends = contact.pair, cores.centres[contact.pair]
    if (third := _meeting_group(neighbors, cores, contact)) is not None:
        return Survey(contact, third=third)
    members = [cores.members[group] for group in pair]
    cells = np.concatenate(members)
    place = on_chord(points, cells, ends)
    places, ordered = (place[: len(members[0])], place[len(members[0]) :]), np.sort(place)
    bells = [profile.fit_bell(places[0], 1), profile.fit_bell(places[1], -1)]
    survey = Survey(contact, float(np.linalg.norm(ends[1] - ends[0])), cells[np.abs(place - 0.5) < 0.15])
    survey = _profiled(survey, ordered, *bells)
    if not survey.dip.is_deep or profile.count(ordered, *profile.chain_span(ordered, *bells)) == 0:
        return survey

    bells = [
        profile.with_tails(bell, points[own], along, ends[1] - ends[0])
        for bell, own, along in zip(bells, members, places, strict=True)
    ]
    guides = cells[(place > bells[0].place(2.5)) & (place < bells[1].place(2.5))]
    near = trace(points, cores, contact, guides, np.flatnonzero(np.append(beside, False)[cores.owner]))
    return _with_valley(survey, points, neighbors, cores, near, bells)

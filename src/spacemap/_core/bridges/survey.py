"""The shape of what lies between two groups that touch. Whether its cells can be trusted is asked later."""

from dataclasses import dataclass, field, replace

import numpy as np

from spacemap._core.bridges import profile
from spacemap._core.bridges.contacts import Contact, mutual_neighbours
from spacemap._core.bridges.cores import Cores, dense_centre, evenly
from spacemap._core.bridges.path import Corridor, on_chord, trace
from spacemap._core.bridges.profile import Bell
from spacemap._core.neighbors.knn import Neighbors

MIN_CHAIN = 10

_HALFWAY = (0.35, 0.65)


@dataclass(frozen=True)
class Valley:
    """A pair's own cells near the path, and the cores that they are tested against."""

    corridor: Corridor
    """With places on the chord, in rising order."""
    source: Bell
    target: Bell

    def p_value(self, mask: np.ndarray | slice = slice(None)) -> float:
        """Chance that the cores' tails alone put these cells, or some of them, between the cores."""
        return profile.excess(self.corridor.along[mask], self.source, self.target)


@dataclass(frozen=True)
class Survey:
    """What lies between two groups. A place is on the chord, from 0 at one centre to 1 at the other."""

    contact: Contact
    shape: str
    """``"level"`` if density has no dip, ``"chain"`` if one crosses the dip, or else the reason why none does."""
    length: float = np.nan
    """Distance between the two centres."""
    dip: profile.Dip = field(default_factory=profile.Dip)
    gap: float = np.nan
    density: np.ndarray = field(default_factory=lambda: np.zeros((2, len(profile.GRID))))
    """Cells per tenth of the distance, at ``profile.GRID``: as counted, and as the two cores would give."""
    halfway: np.ndarray = field(default_factory=lambda: np.empty(0, np.intp))
    """The pair's cells in the middle three tenths of the chord."""
    valley: Valley | None = None
    span: tuple[float, float] = (0.0, 1.0)
    """The places at which the cores end."""
    between: Corridor | None = None
    """The cells in that span and near the path, whatever their label, with their positions from 0 to 1."""
    lopsided: bool = False
    """Whether nearly all of them have one label, so that the labels meet beside a core."""
    astray: bool = False
    """Whether these cells lead to a third group instead."""


def _between(cores: Cores, pair: list[int]) -> np.ndarray:
    """Which groups are nearer to both of a pair than these are to each other, and not at either end."""
    first, second = (np.square(cores.centres - centre).sum(axis=1) for centre in cores.centres[pair])
    apart = first[pair[1]]
    return (np.maximum(first, second) < apart) & (np.abs(first - second) < 0.7 * apart)


def _edges_into(neighbors: Neighbors, cores: Cores, cells: np.ndarray, chosen: np.ndarray) -> int:
    """Edges from some cells into the cores of the chosen groups."""
    reached = neighbors.indices[cells]
    reached = reached[reached >= 0]
    return int((chosen[cores.owner[reached]] & cores.in_core(reached)).sum())


def _meets_in_third(points: np.ndarray, neighbors: Neighbors, cores: Cores, contact: Contact) -> bool:
    """Whether two groups meet in a group between them, as two lineages do in their progenitor."""
    between = _between(cores, contact.pair)
    distances = np.linalg.norm(cores.centres - dense_centre(points[evenly(contact.cells, 300)]), axis=1)
    nearer = (distances[between] < distances[contact.pair].min()).any()
    return bool(nearer) and _edges_into(neighbors, cores, contact.cells, between) > contact.n_edges


def _hugs_third(neighbors: Neighbors, cores: Cores, chain: Corridor, pair: list[int]) -> bool:
    """Whether the middle of a chain has most of its neighbours in other cores, and so is their fringe."""
    middle = chain.middle().cells
    others = ~np.isin(np.arange(len(cores.centres)), pair)
    return 2 * _edges_into(neighbors, cores, middle, others) > len(middle) * neighbors.k


def _leads_to_third(neighbors: Neighbors, cores: Cores, chain: Corridor, contact: Contact) -> bool:
    """Whether one group's cells on a chain meet a third group, at the far end, three times as often as the other.

    The tail that a group sends to its progenitor points at the progenitor's other daughters too.
    """
    for own, other in (contact.pair, contact.pair[::-1]):
        from_own, from_other = (
            np.linalg.norm(cores.centres - cores.centres[g], axis=1) for g in (own, other)
        )
        tail = chain.where(cores.owner[chain.cells] == own)
        tip = tail.cells[np.argsort(tail.along if own < other else -tail.along)[len(tail.cells) // 2 :]]
        met = cores.owner[mutual_neighbours(neighbors, tip)]
        met = met[(met >= 0) & (met != other) & (from_other < from_own)[met]]
        if np.bincount(met, minlength=1).max() > max(3 * len(contact.mutual), neighbors.k):
            return True
    return False


def _profiled(survey: Survey, ordered: np.ndarray, source: Bell, target: Bell) -> Survey:
    low, high = profile.GRID - 0.05, profile.GRID + 0.05
    density = [profile.count(ordered, low, high), source.within(low, high) + target.within(low, high)]
    dip = profile.find_dip(ordered, float(np.clip(min(source.sigma, target.sigma), 1 / 6, 1 / 2)))
    return replace(survey, dip=dip, gap=profile.emptiest(ordered), density=np.array(density))


def _seek_chain(
    survey: Survey, points: np.ndarray, cores: Cores, corridor: Corridor, source: Bell, target: Bell
) -> Survey:
    """Test the cells near the path for a chain. The shape is "chain", "broken" or "tails"."""
    pair = survey.contact.pair
    # Densities are taken along the chord. There the tail of a Gaussian core is Gaussian, whereas along a
    # curve the cells spread out on the inside of each bend and pile up on the outside.
    place, owner = on_chord(points, corridor.cells, cores.centres[pair]), cores.owner[corridor.cells]
    own, adrift = np.isin(owner, pair), ~cores.in_core(corridor.cells)
    # Cells that have drifted from a third group may fill a gap, but are no evidence that there is a chain.
    filled, rising = np.sort(place[own | adrift]), np.flatnonzero(own & (place > 0) & (place < 1))
    rising = rising[np.argsort(place[rising])]
    valley = Valley(replace(corridor, along=place).where(rising), source, target)
    near = _profiled(survey, filled, source, target)
    low, high = profile.chain_span(valley.corridor.along, source, target)
    between = corridor.where((place > low) & (place < high) & (adrift | ~_between(cores, pair)[owner]))
    if len(between.cells):
        position = (between.along - between.along.min()) / max(np.ptp(between.along), 1e-12)
        survey, near = (
            replace(s, valley=valley, span=(low, high), between=replace(between, along=position))
            for s in (survey, near)
        )
    by_chance = max(near.dip.p_value, valley.p_value()) >= profile.SIGNIFICANT
    if by_chance or not near.dip.is_deep or len(between.cells) < MIN_CHAIN:
        return replace(survey, shape="broken" if near.dip.valley == 0 else "tails")
    rims = [float(np.median(cores.to_centre[cores.samples[group]])) / survey.length for group in pair]
    broken = profile.is_broken(filled, rims, len(between.cells), (low, high))
    return replace(near, shape="broken" if broken else "chain")


def survey_pair(
    points: np.ndarray, neighbors: Neighbors, cores: Cores, contact: Contact, others: np.ndarray
) -> Survey:
    """Survey a pair. ``others`` are the cells of further groups that might lie on a chain between them."""
    pair, ends = contact.pair, cores.centres[contact.pair]
    survey = Survey(contact, "level", float(np.linalg.norm(ends[1] - ends[0])))
    members = [cores.members[group] for group in pair]
    cells = np.concatenate(members)
    if survey.length <= 1e-4 * cores.radii[pair].max():
        return replace(survey, dip=profile.Dip(0.0), gap=0.0, halfway=cells)
    places = [on_chord(points, own, ends) for own in members]
    source, target = profile.fit_bell(places[0], 1), profile.fit_bell(places[1], -1)
    place = np.concatenate(places)
    survey = _profiled(survey, np.sort(place), source, target)
    survey = replace(survey, halfway=cells[(place > _HALFWAY[0]) & (place < _HALFWAY[1])])
    if _meets_in_third(points, neighbors, cores, contact):
        return replace(survey, shape="third group")
    if not survey.dip.is_deep:
        return survey

    source, target = (
        profile.with_tails(bell, points[own], along, ends[1] - ends[0])
        for bell, own, along in zip((source, target), members, places, strict=True)
    )
    outside = (place > source.place(2.5)) & (place < target.place(2.5))
    corridor = trace(points, cores, contact, cells[outside], others)
    survey = _seek_chain(survey, points, cores, corridor, source, target)
    if survey.between is None:
        return survey
    if _hugs_third(neighbors, cores, survey.between, pair):
        return replace(survey, shape="third group" if survey.shape == "chain" else survey.shape, between=None)
    lopsided = max(np.mean(cores.owner[survey.between.cells] == group) for group in pair) >= 0.8
    astray = _leads_to_third(neighbors, cores, survey.between, contact)
    return replace(survey, lopsided=bool(lopsided), astray=astray)

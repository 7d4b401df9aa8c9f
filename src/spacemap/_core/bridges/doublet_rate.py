"""How many cells artefacts should put between two groups: the lanes' doublets, and whatever joins all groups."""

from dataclasses import dataclass

import numpy as np

from spacemap._core.bridges.contacts import Contact
from spacemap._core.bridges.cores import Cores
from spacemap._core.bridges.suspects import Evidence

_PER_CELL = 8e-6
"""10x Genomics gives 0.8 % of doublets for each 1,000 cells recovered from a lane."""
_LOWEST = 0.05
"""A file often holds a sample of a lane's cells, and a sample has the whole lane's rate."""
_HIGHEST = 0.1
"""More cells than this rate implies are taken to be several lanes."""


@dataclass(frozen=True)
class Artefacts:
    """What to expect of each two groups that have nothing to do with each other."""

    rate: float
    """The share of doublets that was assumed, as a mean over the cells."""
    doublets: np.ndarray
    background: np.ndarray
    """Cells with a mutual neighbour across, at the rate of the pairs that have no wide border."""


def expect(cores: Cores, contacts: list[Contact], evidence: Evidence) -> Artefacts:
    """A lane of N cells holds ``2 N p_a p_b rate`` doublets of two groups; cells meet only within their own.

    Doublets, ambient RNA and noise join every two groups in proportion to their sizes, whereas a transition
    joins few. Cells without a depth may never have been in a droplet, so their rate is at most half that background.
    """
    lanes = (
        np.zeros(len(cores.owner), np.intp) if evidence.lanes is None else evidence.lanes.astype(np.intp) + 1
    )
    sizes = np.bincount(lanes)
    counts = np.array([np.bincount(lanes[own], minlength=len(sizes)) for own in cores.members])

    def at(rates: np.ndarray | float) -> np.ndarray:
        return np.asarray(2 * (counts * (rates / np.maximum(sizes, 1))) @ counts.T)

    chances = at(1.0)
    narrow = np.triu(chances, 1)
    for contact in contacts:
        narrow[tuple(contact.pair)] *= not contact.is_wide
    seen = sum(len({*contact.mutual.flat}) for contact in contacts if not contact.is_wide)
    room = max(float(narrow.sum()), 1e-9)
    rates = np.minimum(_PER_CELL * sizes, _HIGHEST)
    if evidence.rate is not None:
        rates[:] = evidence.rate
    elif evidence.size is not None:
        rates = np.maximum(rates, _LOWEST)
    else:
        rates = np.minimum(rates, (seen + 1) / room) / 2
    return Artefacts(float(rates[lanes].mean()), at(rates), chances * min(seen / room, _HIGHEST))

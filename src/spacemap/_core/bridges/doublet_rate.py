"""How many doublets of two groups the lanes of an experiment should hold."""

import numpy as np

from spacemap._core.bridges.contacts import Contact
from spacemap._core.bridges.cores import Cores

_PER_CELL = 8e-6
"""10x Genomics gives 0.8 % of doublets for each 1,000 cells recovered from a lane."""
_LOWEST = 0.05
"""A file often holds a sample of a lane's cells, and a sample has the whole lane's rate."""
_HIGHEST = 0.1
"""More cells than this rate implies are taken to be several lanes."""
_MARGIN = 4
"""Of the doublets that there are, only some touch both of their groups."""


def _by_lane(cores: Cores, lanes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The cells of each lane in each group, and in all. Those without a lane count as one more."""
    sizes = np.bincount(lanes + 1)
    return np.array([np.bincount(lanes[own] + 1, minlength=len(sizes)) for own in cores.members]).T, sizes


def expected_doublets(cores: Cores, lanes: np.ndarray, rates: np.ndarray | float) -> np.ndarray:
    """For each two groups, ``2 N p_a p_b rate`` summed over the lanes: cells meet only within their own."""
    counts, sizes = _by_lane(cores, lanes)
    return 2 * (counts.T * (rates / np.maximum(sizes, 1))) @ counts


def _highest_rate_seen(cores: Cores, contacts: list[Contact], lanes: np.ndarray) -> float:
    """The rate that the emptier half of all pairs of groups leaves room for.

    Doublets join every two groups, in proportion to their sizes, whereas a transition joins few.
    """
    touching = np.zeros((len(cores.members),) * 2)
    for contact in contacts:
        touching[contact.source, contact.target] = len(contact.cells)
    pairs = np.triu_indices(len(touching), 1)
    seen, chances = touching[pairs], np.maximum(expected_doublets(cores, lanes, 1.0)[pairs], 1e-9)
    order = np.argsort(seen / chances, kind="stable")
    # The fullest pair may be a transition, and is left out even if it has most of the cells.
    emptier = order[:-1][: np.searchsorted(np.cumsum(chances[order]), chances.sum() / 2) + 1]
    return _MARGIN * float((seen[emptier].sum() + 1) / chances[emptier].sum())


def default_rates(cores: Cores, contacts: list[Contact], lanes: np.ndarray, *, sequenced: bool) -> np.ndarray:
    """Each lane's share of doublets, from its size.

    Cells that are not known to be ``sequenced`` may never have been in a droplet. For them the rate is no
    higher than the gaps between their groups allow. Two groups have no other gap to go by, and get half.
    """
    rates = np.minimum(_PER_CELL * np.bincount(lanes + 1), _HIGHEST)
    if sequenced:
        return np.maximum(rates, _LOWEST)
    if len(cores.members) == 2:
        return rates / 2
    return np.minimum(rates, _highest_rate_seen(cores, contacts, lanes))

"""Give each chain to one pair of groups, and each cell to one chain."""

from dataclasses import replace

import numpy as np

from spacemap._core.bridges.path import Corridor
from spacemap._core.bridges.profile import SIGNIFICANT, excess
from spacemap._core.bridges.survey import MIN_CHAIN, MIN_VALLEY, Survey
from spacemap._core.bridges.verdict import KINDS, Link


def _repeated(link: Link) -> Link:
    return Link(
        link.survey, "same chain", "The cells between the two are counted for another pair of groups."
    )


def _is_explained(survey: Survey, chain: Corridor, nearest: np.ndarray) -> bool:
    """Whether a chain is none without the cells that lie about as near to the bridges accepted before it."""

    def claimed(corridor: Corridor) -> np.ndarray:
        return nearest[corridor.cells] ** 2 <= corridor.aside**2 + (0.15 * survey.length) ** 2

    valley = survey.valley
    assert valley is not None
    middle = claimed(chain.middle())
    if middle.sum() > 0.75 * len(middle):
        return True
    left = valley.way.along[~claimed(valley.way)]
    return valley.is_chain and excess(left, valley.source, valley.target) >= SIGNIFICANT


def _nearest_path(chains: dict[int, Corridor], taken: np.ndarray) -> dict[int, Corridor]:
    """Each chain, without the cells that are ``taken`` or lie nearer to the path of another."""
    holder, nearest = np.full(len(taken), -1), np.where(taken, -np.inf, np.inf)
    for i, chain in chains.items():
        wins = chain.aside < nearest[chain.cells]
        holder[chain.cells[wins]], nearest[chain.cells[wins]] = i, chain.aside[wins]
    return {i: chain.where(holder[chain.cells] == i) for i, chain in chains.items()}


def _without_repeats(links: list[Link], n_cells: int) -> list[Link]:
    """Reject the chains that a bridge explains.

    A chain that ends in a blob with several labels is found once for each. The pair with most edges keeps it.
    """
    links, nearest = links.copy(), np.full(n_cells, np.inf)
    chains = {i: link.chain for i, link in enumerate(links) if link.chain is not None}
    for i in sorted(chains, key=lambda i: (links[i].verdict != "bridge", -links[i].survey.contact.n_edges)):
        survey = links[i].survey
        if _is_explained(survey, chains[i], nearest):
            links[i] = _repeated(links[i])
        elif links[i].verdict == "bridge" and survey.valley is not None:
            # Its way runs on into both cores, and from there a longer chain to a third group would start.
            for way in (chains[i], survey.valley.way):
                nearest[way.cells] = np.minimum(nearest[way.cells], way.aside)
    return links


def share_out(links: list[Link], n_cells: int) -> list[Link]:
    """The links with chains and doublets that have no cell in common. Bridges choose first."""
    links, taken = _without_repeats(links, n_cells), np.zeros(n_cells, bool)
    for kinds, fewest in ((["bridge"], MIN_CHAIN), (["doublets", "shallow", "unresolved"], MIN_VALLEY)):
        chains = {i: x.chain for i, x in enumerate(links) if x.chain is not None and x.verdict in kinds}
        for i, chain in _nearest_path(chains, taken).items():
            enough = len(chain.cells) >= fewest
            links[i] = replace(links[i], chain=chain.from_0_to_1()) if enough else _repeated(links[i])
            taken[chain.cells] = enough and kinds == ["bridge"]
    doublets = {i: x.doublets for i, x in enumerate(links) if x.doublets is not None and x.verdict in KINDS}
    doublets = _nearest_path(doublets, taken)
    return [replace(link, doublets=doublets.get(i)) for i, link in enumerate(links)]

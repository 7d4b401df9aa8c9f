"""All links: each pair of groups that touch is judged, checked for doublets, and given its own cells."""

from dataclasses import replace

import numpy as np

from spacemap._core.bridges.doublets import Evidence, check_doublets
from spacemap._core.bridges.groups import Groups, describe_groups, evenly, find_contacts
from spacemap._core.bridges.pair import KINDS, MIN_CHAIN, Link, judge_pair
from spacemap._core.bridges.path import Corridor
from spacemap._core.bridges.profile import SIGNIFICANT
from spacemap._core.neighbors.record import Neighbors
from spacemap._core.threads import Workers


def _check(link: Link, groups: Groups, evidence: Evidence) -> Link:
    if link.chain is None:
        return link
    cores = []
    for group in link.contact.pair:
        cells = np.setdiff1d(groups.samples[group], link.chain.cells)
        cores.append(evenly(cells[(groups.owner[cells] == group) & groups.in_core(cells)], 500))
    if min(map(len, cores)) < 2:
        return link
    check = check_doublets(evidence, cores[0], cores[1], link.chain)
    return replace(link, doublets=check, verdict="doublets" if check.is_damning else link.verdict)


def _is_explained(link: Link, chain: Corridor, nearest: np.ndarray) -> bool:
    """Whether a chain is none without the cells that lie about as near to paths accepted before it."""

    def claimed(corridor: Corridor) -> np.ndarray:
        return nearest[corridor.cells] ** 2 <= corridor.aside**2 + (0.15 * link.length) ** 2

    assert link.valley is not None
    middle = claimed(chain.middle())
    return (
        middle.sum() > 0.75 * len(middle)
        or link.valley.p_value(~claimed(link.valley.corridor)) >= SIGNIFICANT
    )


def _share_out(links: list[Link], n_cells: int) -> list[Link]:
    """Give each chain to one pair, and each cell to the nearest path among those that remain.

    A chain that ends in a blob with several labels is found once for each. The pair with most edges keeps it.
    """
    links = links.copy()
    holder, nearest = np.full(n_cells, -1), np.full(n_cells, np.inf)
    chains = {i: x.chain for i, x in enumerate(links) if x.chain is not None and x.verdict in KINDS}
    for i in sorted(chains, key=lambda i: -links[i].contact.n_edges):
        chain = chains[i]
        if _is_explained(links[i], chain, nearest):
            links[i] = replace(links[i], verdict="same chain")
            continue
        wins = chain.aside < nearest[chain.cells]
        holder[chain.cells[wins]], nearest[chain.cells[wins]] = i, chain.aside[wins]
    for i, chain in chains.items():
        kept = holder[chain.cells] == i
        if kept.sum() < MIN_CHAIN:
            links[i] = replace(links[i], verdict="same chain")
        else:
            links[i] = replace(links[i], chain=chain.where(kept))
    return links


def find_links(
    points: np.ndarray, neighbors: Neighbors, labels: np.ndarray, evidence: Evidence, workers: Workers
) -> list[Link]:
    """Judge every pair of groups that has an edge in the graph.

    ``labels`` are codes from 0 with none unused, and -1 where a label is missing.
    """
    groups = describe_groups(points, neighbors, labels)
    contacts = find_contacts(neighbors, groups)
    touches = np.zeros((len(groups.members),) * 2, bool)
    for contact in contacts:
        touches[contact.source, contact.target] = touches[contact.target, contact.source] = True
    links = [Link(contact, "few edges") for contact in contacts]

    def judge(i: int, _stop: int) -> None:
        contact = contacts[i]
        if contact.n_edges >= 3:
            beside = np.flatnonzero(touches[contact.source] & touches[contact.target])
            others = np.concatenate([np.empty(0, np.intp), *(groups.members[group] for group in beside)])
            links[i] = judge_pair(points, neighbors, groups, contact, others)

    workers.run(judge, len(contacts), 1)
    return _share_out([_check(link, groups, evidence) for link in links], len(points))

"""All links: each pair of groups that touch is surveyed, judged, and given its own cells."""

from dataclasses import dataclass

import numpy as np

from spacemap._core.bridges.contacts import Contact, find_contacts
from spacemap._core.bridges.cores import Cores, find_cores
from spacemap._core.bridges.doublet_rate import default_rates, expected_doublets
from spacemap._core.bridges.sharing import share_out
from spacemap._core.bridges.survey import Survey, survey_pair
from spacemap._core.bridges.suspects import Evidence, Inspector
from spacemap._core.bridges.verdict import LINKED, Link, Standard, is_joined, judge, leave_open
from spacemap._core.neighbors.knn import Neighbors
from spacemap._core.runtime.threads import Workers

_MIN_EDGES = 3


@dataclass(frozen=True)
class Search:
    """The outcome for every pair of groups with an edge between them."""

    links: list[Link]
    cores: Cores
    n_pairs: int
    """The pairs with enough edges to be tested."""
    doublet_rate: float
    """The rate that was assumed, as a mean over the cells."""


def _complete_outline(links: list[Link], standards: dict[int, Standard]) -> list[Link]:
    """Leave one pair open for each group without a link: the one with most mutual neighbours for its sizes.

    That is where a lineage would join the group, if the cells in between were not sampled.
    """
    links = links.copy()
    linked = {group for link in links if link.verdict in LINKED for group in link.survey.contact.pair}
    best: dict[int, tuple[float, int]] = {}
    for i, standard in standards.items():
        link, contact = links[i], links[i].survey.contact
        if (
            link.verdict in ("tails", "unresolved")
            and contact.n_edges >= standard.k
            and is_joined(link, standard.k)
        ):
            for group in set(contact.pair) - linked:
                strength = len(contact.mutual) / (standard.sizes[0] * standard.sizes[1])
                best[group] = max(best.get(group, (0, i)), (strength, i))
    for _, i in best.values():
        if links[i].verdict == "tails":
            links[i] = leave_open(links[i], standards[i])
    return links


def _survey_all(
    points: np.ndarray, neighbors: Neighbors, cores: Cores, contacts: list[Contact], workers: Workers
) -> list[Survey]:
    touches = np.zeros((len(cores.members),) * 2, bool)
    for contact in contacts:
        touches[contact.source, contact.target] = touches[contact.target, contact.source] = True
    surveys = [Survey(contact, "few edges") for contact in contacts]

    def survey(i: int, _stop: int) -> None:
        contact = contacts[i]
        if contact.n_edges >= _MIN_EDGES:
            beside = np.flatnonzero(touches[contact.source] & touches[contact.target])
            others = np.concatenate([np.empty(0, np.intp), *(cores.members[group] for group in beside)])
            surveys[i] = survey_pair(points, neighbors, cores, contact, others)

    workers.run(survey, len(contacts), 1)
    return surveys


def find_links(
    points: np.ndarray, neighbors: Neighbors, labels: np.ndarray, evidence: Evidence, workers: Workers
) -> Search:
    """Judge every pair of groups that has an edge in the graph.

    ``labels`` are codes from 0 with none unused, and -1 where a label is missing.
    """
    cores = find_cores(points, neighbors, labels)
    contacts = find_contacts(neighbors, cores)
    n_pairs = max(sum(contact.n_edges >= _MIN_EDGES for contact in contacts), 1)
    lanes = np.zeros(len(points), np.intp) if evidence.lanes is None else evidence.lanes.astype(np.intp)
    if evidence.rate is None:
        rates = default_rates(cores, contacts, lanes, sequenced=evidence.size is not None)
    else:
        rates = np.full(lanes.max() + 2, evidence.rate)
    expected = expected_doublets(cores, lanes, rates)
    surveys = _survey_all(points, neighbors, cores, contacts, workers)
    links, standards = [Link(survey, survey.shape) for survey in surveys], {}
    for i, survey in enumerate(surveys):
        if survey.shape not in ("few edges", "third group"):
            pair = survey.contact.pair
            sizes = sorted(len(cores.members[group]) for group in pair)
            standards[i] = Standard(neighbors.k, n_pairs, sizes, float(expected[pair[0], pair[1]]))
            links[i] = judge(survey, standards[i], Inspector(points, cores, pair, evidence))
    links = _complete_outline(share_out(links, len(points)), standards)
    return Search(links, cores, n_pairs, float(rates[lanes + 1].mean()))

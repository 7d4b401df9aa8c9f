"""All links: each pair of groups that touch is surveyed, judged, and given its own cells."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from spacemap._core.bridges.contacts import Contact, find_contacts, overlap
from spacemap._core.bridges.cores import Cores, find_cores
from spacemap._core.bridges.doublet_rate import expect
from spacemap._core.bridges.sharing import share_out
from spacemap._core.bridges.survey import Survey, survey_pair
from spacemap._core.bridges.suspects import Evidence, Inspector, depth_levels
from spacemap._core.bridges.verdict import MIN_EDGES, Case, Link, judge
from spacemap._core.neighbors.knn import Neighbors
from spacemap._core.runtime.threads import Workers


@dataclass(frozen=True)
class Search:
    """The outcome for every pair of groups with an edge between them."""

    links: list[Link]
    cores: Cores
    levels: np.ndarray
    """Each group's median log depth, and its deviation."""
    n_pairs: int
    """The pairs with enough edges to be tested."""
    doublet_rate: float
    """The rate that was assumed, as a mean over the cells."""
    overlap: float


def _survey_all(
    points: np.ndarray, neighbors: Neighbors, cores: Cores, contacts: list[Contact], workers: Workers
) -> list[Survey]:
    touches = np.zeros((len(cores.members),) * 2, bool)
    for a, b in (contact.pair for contact in contacts):
        touches[a, b] = touches[b, a] = True
    surveys = list(map(Survey, contacts))

    def survey(i: int, _stop: int) -> None:
        if contacts[i].n_edges >= MIN_EDGES:
            a, b = contacts[i].pair
            surveys[i] = survey_pair(points, neighbors, cores, contacts[i], touches[a] & touches[b])

    workers.run(survey, len(contacts), 1)
    return surveys


def find_links(
    points: np.ndarray,
    neighbors: Neighbors,
    labels: np.ndarray,
    groups: Sequence[str],
    evidence: Evidence,
    workers: Workers,
) -> Search:
    """Judge every pair of groups that has an edge in the graph.

    ``labels`` are places in ``groups`` with none unused, and -1 where a label is missing.
    """
    cores = find_cores(points, neighbors, labels)
    contacts, levels = find_contacts(neighbors, cores.owner), depth_levels(cores, evidence)
    n_pairs = max(sum(contact.n_edges >= MIN_EDGES for contact in contacts), 1)
    artefacts, links = expect(cores, contacts, evidence), []
    for survey in _survey_all(points, neighbors, cores, contacts, workers):
        pair, n_edges = survey.contact.pair, survey.contact.n_edges
        if n_edges < MIN_EDGES:
            links.append(
                Link(survey, "few edges", f"Fewer than {MIN_EDGES} edges of the graph join the groups.")
            )
            continue
        expected = (float(each[pair[0], pair[1]]) for each in (artefacts.doublets, artefacts.background))
        inspector = Inspector(points, cores, pair, evidence, levels[pair])
        links.append(judge(Case(survey, inspector, neighbors, n_pairs, *expected), groups))
    return Search(
        share_out(links, len(points)), cores, levels, n_pairs, artefacts.rate, overlap(neighbors, labels)
    )

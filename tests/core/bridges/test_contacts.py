"""Edges between groups, against slow and obvious counts."""

from itertools import combinations

import networkx as nx
import numpy as np
import pytest
from oracles import neighbors_of

from spacemap._core.bridges.contacts import count_paths, find_contacts, overlap


@pytest.fixture(params=range(3))
def graph(request):
    rng = np.random.default_rng(request.param)
    neighbors = neighbors_of(rng.normal(size=(150, 3)), 6)
    neighbors.indices[::7, -1] = -1
    edges = {(i, int(j)) for i, row in enumerate(neighbors.indices) for j in row if j >= 0}
    return neighbors, edges, rng.integers(-1, 7, 150)


def test_contacts_are_the_edges_between_two_groups(graph):
    neighbors, edges, owner = graph
    found = {tuple(contact.pair): contact for contact in find_contacts(neighbors, owner)}
    for a, b in combinations(range(7), 2):
        across = {(i, j) for i, j in edges if {owner[i], owner[j]} == {a, b}}
        contact = found.pop((a, b))
        assert contact.n_edges == len(across)
        assert set(contact.cells) == {cell for edge in across for cell in edge}
        assert set(map(tuple, contact.mutual)) == {
            (i, j) for i, j in across if (j, i) in across and owner[i] == a
        }
    assert not found


def test_paths_are_the_least_cut(graph):
    neighbors, edges, _ = graph
    first, between, last = np.arange(20), np.arange(20, 70), np.arange(70, 90)
    node = dict.fromkeys(first, "first") | dict.fromkeys(last, "last") | {i: i for i in between}
    network = nx.Graph()
    for i, j in edges:
        if i in node and j in node and (i in between or j in between):
            before = network.get_edge_data(node[i], node[j], {"capacity": 0})["capacity"]
            network.add_edge(node[i], node[j], capacity=before + 1)
    assert count_paths(neighbors, first, between, last) == nx.minimum_cut_value(network, "first", "last") > 0


def test_a_lineage_has_no_overlap_and_random_labels_have_that_of_chance():
    neighbors = neighbors_of(np.arange(4000.0)[:, None], 10)
    assert overlap(neighbors, np.arange(4000) // 400) == 0
    assert overlap(neighbors, np.random.default_rng(0).integers(10, size=4000)) == pytest.approx(
        0.6, abs=0.03
    )

import random

import numpy as np
import pytest
from oracles import neighbors_of
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist

from spacemap._core.quality.communities import leiden, undirected
from spacemap._core.quality.pieces import find_communities
from spacemap._core.quality.readability import Readability
from spacemap._core.runtime.threads import Workers


@pytest.mark.parametrize("resolution", [0.7, 1.5])
def test_communities_are_connected_and_as_good_as_those_of_igraph(pbmc, resolution):
    igraph = pytest.importorskip("igraph")
    graph = undirected(neighbors_of(pbmc.obsm["X_pca"], 14).indices)
    peer = igraph.Graph.Weighted_Adjacency(graph.toarray().tolist(), mode="undirected")
    theirs = peer.community_leiden("modularity", weights="weight", resolution=resolution).membership
    state = random.getstate()
    ours = leiden(graph, resolution, np.random.default_rng(0))
    assert random.getstate() == state
    quality = [peer.modularity(list(labels), "weight", resolution) for labels in (ours, theirs)]
    assert quality[0] > quality[1] - 0.01
    assert all(connected_components(graph[ours == c][:, ours == c])[0] == 1 for c in range(ours.max() + 1))


def slow_scores(neighbors, communities, y):
    """Every score from the full distance matrix, one cell or community at a time."""
    n, d = len(y), cdist(y, y)
    order, near = np.argsort(d, axis=1), np.sort(d, axis=1)
    listed, drawn = np.zeros((2, n, n), int)
    np.put_along_axis(listed, neighbors, 1, axis=1)
    np.put_along_axis(drawn, order[:, 1:16], 1, axis=1)
    split = touch = 0
    for labels in communities:
        members = [np.flatnonzero(labels == c) for c in range(labels.max() + 1)]
        for own in members:
            sizes = np.sort(np.bincount(connected_components(drawn[np.ix_(own, own)], directed=False)[1]))[
                :-1
            ]
            split += sizes[sizes >= 5].sum()
            edges = [listed[np.ix_(own, b)].sum() + listed[np.ix_(b, own)].sum() for b in members]
            unlinked = np.array([20 * e < min(len(own), len(b)) for e, b in zip(edges, members, strict=True)])
            touch += (unlinked[labels[order[own, : int(n**0.5)]]].sum(axis=1) >= 3).sum()
    a, b = np.nonzero(listed)
    ways = [np.partition(cdist(y[a] + t * (y[b] - y[a]), y), 7)[:, 7] for t in (0.2, 0.35, 0.5, 0.65, 0.8)]
    spacing = np.sqrt((near[:, 1:16] ** 2).mean(axis=1))
    pixels = np.floor((y - y.min(axis=0)) / np.ptp(y, axis=0).max() * 3 * n**0.5)
    shown = 1 / (cdist(pixels, pixels) == 0).sum(axis=1)
    return {
        "split": 100 * split / (3 * n),
        "cut": 100 * np.mean(np.max(ways, axis=0) > 2.5 * np.maximum(near[a, 8], near[b, 8])),
        "grain": 100 * np.mean(np.abs(np.log(near[:, 149] / near[:, 24] / 6**0.5)) > 0.25),
        "stray": 100
        * np.mean(np.sqrt((near[:, 1:4] ** 2).mean(axis=1)) > 3 * np.median(spacing[neighbors], 1)),
        "touch": 100 * touch / (3 * n),
        "visible": np.quantile([shown[communities[1] == c].mean() for c in set(communities[1])], 0.1),
    }


def test_scores_match_their_definitions_on_a_damaged_map(pbmc):
    neighbors, y = neighbors_of(pbmc.obsm["X_pca"], 14).indices, pbmc.obsm["X_umap"].copy()
    y[:40] += 4
    b_cells, monocytes = (pbmc.obs["bulk_labels"] == name for name in ("CD19+ B", "CD14+ Monocyte"))
    y[b_cells] += y[monocytes].mean(axis=0) - y[b_cells].mean(axis=0)
    y[np.flatnonzero(b_cells)[::3]] -= 15
    expected = slow_scores(neighbors, find_communities(undirected(neighbors), 0, Workers(1)), y)
    assert min(expected.values()) > 0.1
    assert Readability(neighbors, 0, Workers(1)).score(y) == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize("y", [np.zeros((50, 2)), np.arange(50.0)[:, None]])
def test_a_point_or_a_line_is_no_picture(y):
    neighbors = neighbors_of(np.random.default_rng(0).normal(size=(50, 3)), 14).indices
    assert np.isnan(list(Readability(neighbors, 0, Workers(1)).score(y).values())).all()

import numpy as np
import pytest
from oracles import neighbors_of
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import connected_components

from spacemap._core.graph.fuzzy import fuzzy_graph
from spacemap._core.graph.symmetric import symmetrize
from spacemap._core.map.hierarchy import coarsen
from spacemap._core.runtime.threads import Workers


def graph_of(x, k=10):
    return fuzzy_graph(neighbors_of(x, k), Workers())


def members(nodes):
    return csr_matrix((np.ones(len(nodes)), nodes, np.arange(len(nodes) + 1)))


@pytest.fixture(scope="module")
def cloud():
    x = np.random.default_rng(0).normal(size=(3000, 5))
    return x, coarsen(graph_of(x), x, 50, Workers())


def test_large_levels_can_lose_their_edges_and_the_rest_stay_the_same(cloud):
    x, whole = cloud
    lean = coarsen(graph_of(x), x, 50, Workers(), keep=500)
    for level, (a, b) in enumerate(zip(lean.levels, whole.levels, strict=True)):
        assert a.graph.nnz == 0 if level and len(a) > 500 else (a.graph != b.graph).nnz == 0
    assert lean.levels[1].graph.nnz == 0


def test_each_level_is_the_sum_of_the_cells_graph(cloud):
    _, hierarchy = cloud
    cells = hierarchy.levels[0].graph
    assert hierarchy.top >= 3 and 50 <= len(hierarchy.levels[-1]) <= 56
    for k, level in enumerate(hierarchy.levels):
        of = members(hierarchy.ancestors(0, k))
        expected = (of.T @ cells @ of).toarray()
        np.testing.assert_allclose(level.volumes, expected.sum(axis=1), rtol=1e-4)
        np.testing.assert_array_equal(level.sizes, of.sum(axis=0).A1)
        np.fill_diagonal(expected, 0)
        np.testing.assert_allclose(level.graph.toarray(), expected, rtol=1e-4)


def test_regions_are_connected_and_alike_in_size(cloud):
    _, hierarchy = cloud
    region, edges = hierarchy.ancestors(0, hierarchy.top), hierarchy.levels[0].graph.tocoo()
    inside = region[edges.row] == region[edges.col]
    inner = csr_matrix((edges.data[inside], (edges.row[inside], edges.col[inside])), edges.shape)
    sizes = np.bincount(region)
    assert connected_components(inner)[0] == len(sizes)
    assert sizes.max() < 3 * sizes.mean()


def test_means_and_smoothing_are_those_of_the_cells(cloud):
    x, hierarchy = cloud
    node, level = hierarchy.ancestors(0, 2), hierarchy.levels[2]
    means = np.array([x[node == a].mean(axis=0) for a in range(len(level))])
    np.testing.assert_allclose(hierarchy.means(hierarchy.means(x, 0, 1), 1, 2), means, atol=1e-5)
    pulled = members(node).T @ (hierarchy.levels[0].graph @ means[node]) / level.volumes[:, None]
    np.testing.assert_allclose(level.smooth(means, 1, Workers()), pulled, atol=1e-4)


def test_a_star_is_coarsened_although_its_leaves_do_not_touch():
    leaves = np.arange(1, 2000)
    star = csr_matrix((np.ones(1999, np.float32), (leaves, 0 * leaves)), (2000, 2000))
    assert len(coarsen((star + star.T).tocsr(), None, 50, Workers()).levels[-1]) <= 56


def test_components_share_a_region_only_if_they_are_many_and_near():
    place = np.random.default_rng(0).permutation(200)
    x = (100.0 * place).repeat(4)[:, None] + np.tile(np.arange(4), 200)[:, None]
    for most, widest in ((200, 0), (20, 20)):
        hierarchy = coarsen(graph_of(x, 3), x, most, Workers())
        region = hierarchy.ancestors(0, hierarchy.top)
        assert region.max() < 1.12 * most
        assert max(np.ptp(place.repeat(4)[region == a]) for a in np.unique(region)) <= widest


@pytest.mark.parametrize("n", [5, 4096, 9000])
def test_both_directions_are_joined_across_blocks(n):
    rng = np.random.default_rng(0)
    indices = ((np.arange(n)[:, None] + 1 + np.argsort(rng.random((n, 4))) * ((n - 1) // 4)) % n).astype(
        np.int32
    )
    indices[::7, -1] = -1
    weights = np.where(indices < 0, 0, rng.random(indices.shape)).astype(np.float32)
    directed = csr_matrix((weights.ravel(), np.maximum(indices, 0).ravel(), np.arange(n + 1) * 4), (n, n))
    with Workers(2) as workers:
        assert (
            abs(symmetrize(indices, weights, workers, fuzzy=False) - (directed + directed.T) / 2).max() < 1e-6
        )

import numpy as np
import pytest
from oracles import dense, neighbors_of
from scipy.optimize import brentq

from spacemap._core.graph.fuzzy import fuzzy_graph
from spacemap._core.graph.geometry import measure
from spacemap._core.neighbors.knn import Neighbors
from spacemap._core.runtime.threads import Workers


def gaussian(n, d):
    return np.random.default_rng(0).normal(size=(n, d))


def equation_5(distances):
    return np.array([1 / np.mean([np.log(row[-1] / r) for r in row[:-1]]) for row in distances])


def slow_fuzzy(neighbors):
    rows = []
    for row in neighbors.distances.astype(float):
        beyond = row - row[0]
        sigma = brentq(lambda s, d=beyond: np.exp(-d / s).sum() - np.log2(len(d) + 1), 1e-6, 1e3)
        rows.append(np.exp(-beyond / sigma))
    m = dense(neighbors, np.array(rows))
    return m + m.T - m * m.T


def test_dimensions_follow_equations_5_and_6():
    neighbors = neighbors_of(gaussian(300, 6), 70)
    found = measure(neighbors, 20, Workers())
    np.testing.assert_allclose(found.local_dim, equation_5(neighbors.distances[:, :20]), rtol=1e-4)
    np.testing.assert_allclose(found.global_dim, equation_5(neighbors.distances), rtol=1e-4)
    assert found.d_global == pytest.approx(1 / np.mean(1 / equation_5(neighbors.distances)), rel=1e-4)


def test_a_small_field_is_pooled_with_the_neighbours():
    neighbors = neighbors_of(gaussian(300, 6), 14)
    inverse = 1 / equation_5(neighbors.distances[:, :7])
    pooled = (inverse + inverse[neighbors.indices[:, :7]].sum(axis=1)) / 8
    np.testing.assert_allclose(measure(neighbors, 7, Workers()).local_dim, 1 / pooled, rtol=1e-4)


@pytest.mark.parametrize("d", [1, 2, 3, 5, 8])
@pytest.mark.parametrize("k", [14, 70])
def test_gaussians_get_their_dimension(d, k):
    found = measure(neighbors_of(gaussian(4000, d), k), k // 2, Workers())
    assert found.d_global == pytest.approx(d, rel=0.08)


def test_fuzzy_graph_and_radius_follow_their_equations():
    x = gaussian(200, 5)
    neighbors = neighbors_of(x, 14)
    v = slow_fuzzy(neighbors)
    graph = fuzzy_graph(neighbors, Workers()).toarray()
    np.testing.assert_allclose(graph, v, atol=3e-4)
    assert (graph == graph.T).all()
    squares = ((x[:, None] - x) ** 2).sum(axis=2)
    expected = np.sqrt((v * squares).sum(axis=1) / v.sum(axis=1))
    np.testing.assert_allclose(measure(neighbors, 7, Workers()).radius, expected, rtol=1e-4)


def test_rows_of_zeros_ties_and_gaps_give_finite_values():
    base = neighbors_of(gaussian(100, 3), 14)
    indices, distances = base.indices.copy(), base.distances.copy()
    distances[0], distances[1], distances[2, :13] = 0, 1, 0
    for row, kept in ((3, 0), (4, 1), (5, 6)):
        indices[row, kept:], distances[row, kept:] = -1, np.inf
    found = measure(Neighbors(indices, distances), 7, Workers())
    assert np.isfinite([found.local_dim, found.global_dim, found.radius]).all()
    assert found.d_global == pytest.approx(measure(base, 7, Workers()).d_global, rel=0.15)

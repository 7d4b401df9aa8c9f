import numpy as np
import pytest
from oracles import dense, neighbors_of
from scipy.optimize import brentq

from spacemap._core.graph.affinity import conditional
from spacemap._core.graph.symmetric import symmetrize
from spacemap._core.map.scale import Scale
from spacemap._core.neighbors.knn import Neighbors
from spacemap._core.runtime.threads import Workers


def literal(r, k1, d_local, d_global, eta):
    """Equations 8, 11 and 12 for one cell, as printed."""
    power = 2 * d_local / d_global
    sigma_near = -(r[k1 - 1] ** power) / np.log(eta)

    def middle(sigma):
        gamma = r[k1 - 1] - np.sqrt(-sigma * np.log(eta))
        return np.exp(-((r[k1:] - gamma) ** 2) / sigma)

    sigma_middle = brentq(lambda sigma: middle(sigma).sum() - eta * np.log2(len(r) - k1), 1e-14, 1e4)
    return np.concatenate([np.exp(-(r[:k1] ** power) / sigma_near), middle(sigma_middle)])


@pytest.mark.parametrize(("k1", "k2", "eta"), [(20, 50, 0.4), (7, 7, 0.4), (5, 2, 0.9), (3, 30, 0.05)])
@pytest.mark.parametrize("unit", [1, 1e-6, 1e6])
def test_similarities_follow_the_equations_in_any_units(k1, k2, eta, unit):
    rng = np.random.default_rng(0)
    neighbors = neighbors_of(rng.normal(size=(120, 5)), k1 + k2)
    d_local = rng.uniform(2, 9, 120)
    rows = zip(neighbors.distances.astype(float), d_local, strict=True)
    expected = dense(neighbors, np.array([literal(r, k1, d, 5, eta) for r, d in rows]))
    scaled = Neighbors(neighbors.indices, neighbors.distances * np.float32(unit))
    weights = conditional(scaled, k1, d_local / 5, eta, Workers())
    found = symmetrize(neighbors.indices, weights, Workers(), fuzzy=False)
    np.testing.assert_allclose(found.toarray(), (expected + expected.T) / 2, atol=2e-3 * eta)


def test_identical_and_equidistant_neighbours():
    distances = np.array([[0, 0, 0, 0], [1, 1, 1, 1], [0, 1, np.inf, np.inf]], np.float32)
    weights = conditional(Neighbors(np.zeros((3, 4), np.int32), distances), 2, np.ones(3), 0.4, Workers())
    np.testing.assert_allclose(weights, [[1, 1, 0.4, 0.4], [0.4] * 4, [1, 0.4, 0, 0]], rtol=1e-4)


def test_scales_keep_their_order_within_their_limits():
    scale = Scale(unit=2, exponent=2, low=1e-4, high=30)
    rho = scale(np.concatenate([[0], np.geomspace(1e-17, 1e17, 69)]))
    assert (np.diff(rho) > 0).all()
    assert rho[0] >= 1e-4 and rho[-1] <= 30
    np.testing.assert_allclose(scale(np.array([0.2, 2, 4])), [0.01, 1, 4], rtol=1e-6)

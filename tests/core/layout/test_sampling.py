import numpy as np
import pytest
from scipy.sparse import random as random_sparse

from spacemap._core.layout.hilbert import curve_order
from spacemap._core.layout.sampling import edge_table, rank_offsets
from spacemap._core.runtime.threads import Workers


def test_slots_carry_each_edge_s_weight():
    graph = random_sparse(200, 200, 0.02, "csr", np.float32, np.random.default_rng(0))
    assert (np.diff(graph.indptr) == 0).any()
    table = edge_table(graph, np.random.default_rng(0), Workers())
    carried = np.zeros(graph.shape)
    one_slot = table.weight[:, None] / len(table.cells)
    for phase in table.cells:
        np.add.at(carried, (np.arange(200)[:, None], phase), one_slot)
    assert (np.abs(carried - graph.toarray()) <= one_slot * 1.001).all()
    np.testing.assert_allclose(carried.sum(axis=1), graph.toarray().sum(axis=1), rtol=1e-5)


@pytest.mark.parametrize("n", [4, 5, 17, 32, 33, 34, 35, 100, 301])
def test_every_other_cell_repels_with_a_mean_weight_of_one(n):
    offsets, weights = rank_offsets(n, 32, 20_000, np.random.default_rng(n))
    mean = np.bincount(offsets.ravel(), weights.ravel(), minlength=n) / len(offsets)
    np.testing.assert_allclose(mean, np.arange(n) > 0, atol=0.01)


@pytest.mark.parametrize("n_axes", [1, 2, 3])
def test_the_curve_visits_every_cell_in_short_steps(n_axes):
    rng = np.random.default_rng(0)
    y = rng.random((n_axes, 5000), np.float32)
    order = curve_order(y, 5000, rng, Workers())
    assert sorted(order) == list(range(5000))
    steps = np.linalg.norm(np.diff(y[:, order]), axis=0) * 5000 ** (1 / n_axes)
    assert steps.mean() < 1.2  # in units of the spacing between cells


def test_the_curve_takes_cells_that_are_all_in_one_place():
    assert sorted(curve_order(np.ones((2, 50), np.float32), 50, np.random.default_rng(0), Workers())) == list(
        range(50)
    )

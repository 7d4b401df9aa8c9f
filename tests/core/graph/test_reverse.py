import numpy as np
import pytest
from scipy.sparse import csr_matrix

from spacemap._core.graph import reverse
from spacemap._core.graph.symmetric import root_mean_square, symmetrize
from spacemap._core.neighbors import audit
from spacemap._core.neighbors.knn import Neighbors
from spacemap._core.runtime.threads import Workers


@pytest.fixture(params=[5, 4096, 9000])
def indices(request):
    """Rows with mutual edges, edges between blocks, and gaps at their ends."""
    n, rng = request.param, np.random.default_rng(0)
    steps = rng.permuted(np.tile([1, -1, 2, -2, n // 2 + 7][: n - 1], (n, 1)), axis=1)[:, :3]
    rows = (np.arange(n)[:, None] + steps) % n
    return np.where(np.arange(3) < rng.integers(0, 5, (n, 1)), rows, -1).astype(np.int32)


def directed(indices, values):
    rows, slots = np.nonzero(indices >= 0)
    return csr_matrix((values[rows, slots], (rows, indices[rows, slots])), (len(indices),) * 2)


def test_the_kernels_find_what_numpy_finds(indices, monkeypatch):
    plain = reverse.find_reverse(indices, Workers(1)), audit.components(Neighbors(indices, indices))
    monkeypatch.setattr(reverse, "_FEW", 0)
    monkeypatch.setattr(audit, "_FEW", 0)
    with Workers(2) as workers:
        np.testing.assert_equal(vars(reverse.find_reverse(indices, workers)), vars(plain[0]))
    np.testing.assert_array_equal(audit.components(Neighbors(indices, indices)), plain[1])


def test_both_directions_are_joined_as_sparse_matrices_would_be(indices):
    weights, workers = np.random.default_rng(1).random(indices.shape, np.float32), Workers(1)
    a = directed(indices, weights)
    fuzzy = a + a.T - a.multiply(a.T)
    assert abs(symmetrize(indices, weights, workers, fuzzy=True) - fuzzy).max() < 1e-6
    assert abs(symmetrize(indices, weights, workers, fuzzy=False) - (a + a.T) / 2).max() < 1e-6

    lengths = np.abs(np.arange(len(indices))[:, None] - indices).astype(np.float32)
    squares = directed(indices, lengths**2)
    with np.errstate(invalid="ignore"):
        expected = np.sqrt(fuzzy.multiply(squares.maximum(squares.T)).sum(axis=1).A1 / fuzzy.sum(axis=1).A1)
    found = root_mean_square(indices, weights, lengths, reverse.find_reverse(indices, workers), workers)
    np.testing.assert_allclose(found, expected, rtol=1e-5)

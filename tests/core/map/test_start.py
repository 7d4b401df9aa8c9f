import numpy as np
import pytest
from oracles import neighbors_of
from scipy.linalg import eigh, subspace_angles
from scipy.sparse import csr_matrix
from scipy.spatial.distance import pdist
from sklearn.decomposition import PCA

from spacemap._core.cells import Cells
from spacemap._core.graph.fuzzy import fuzzy_graph
from spacemap._core.map.start import start_positions
from spacemap._core.runtime.threads import Workers


def start(x, init):
    cells = Cells(neighbors_of(x, 10), x.astype(np.float32))
    graph = fuzzy_graph(cells.neighbors, Workers())
    return start_positions(init, cells, graph, 2, np.random.default_rng(0), Workers()), graph


def test_spectral_start_spans_the_laplacian_s_lowest_eigenvectors():
    y, graph = start(np.random.default_rng(0).random((1000, 2)) * [1.1, 1], "spectral")
    weights = graph.toarray().astype(float)
    degree = np.diag(weights.sum(axis=1))
    exact = eigh(degree - weights, degree, subset_by_index=(1, 2))[1]
    assert np.cos(subspace_angles(y, exact)).min() > 0.95


def test_spectral_start_keeps_components_apart_and_spread():
    rng = np.random.default_rng(0)
    group = np.arange(1200) % 6
    y, _ = start(rng.normal(size=(1200, 6)) + 50 * np.eye(6)[group], "spectral")
    sizes = [y[group == g].std(axis=0).min() for g in range(6)]
    gaps = pdist([y[group == g].mean(axis=0) for g in range(6)])
    assert gaps.min() / 20 < min(sizes) and max(sizes) < gaps.min() / 2


@pytest.mark.parametrize("n", [4, 2000])
def test_spectral_start_on_a_graph_with_no_edges(n):
    graph = csr_matrix((n, n), dtype=np.float32)
    y = start_positions("spectral", Cells(None, None, graph), graph, 3, np.random.default_rng(0), Workers())
    assert y.shape == (n, 3) and np.isfinite(y).all()


def test_pca_start_is_the_first_components():
    x = np.random.default_rng(0).normal(size=(500, 6)) * [1, 5, 1, 3, 1, 1] + 7
    y, _ = start(x, "pca")
    assert np.abs(np.corrcoef(y.T, PCA(2).fit_transform(x).T).diagonal(2)).min() > 0.999

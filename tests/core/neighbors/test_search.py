import pickle
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist

from spacemap._core.expression.pca import principal_components
from spacemap._core.neighbors import audit, other_metrics
from spacemap._core.neighbors.build import cells_from_points
from spacemap._core.neighbors.knn import Neighbors
from spacemap._core.neighbors.metrics import from_lengths
from spacemap._core.neighbors.search import Index, exact, prepare, search
from spacemap._core.runtime.threads import Workers

ONE = Workers(1)


def clusters(n, seed=0):
    """Groups of unequal widths, with 8 directions of signal and 22 of noise."""
    rng, fixed = np.random.default_rng(seed), np.random.default_rng(99)
    group = rng.integers(12, size=n)
    widths = np.r_[np.ones(8), np.full(22, 0.3)] * fixed.uniform(0.3, 2, (12, 1))
    return (3 * fixed.normal(size=(12, 30))[group] + widths[group] * rng.normal(size=(n, 30))).astype("f")


def assert_true_neighbors(found, full, k):
    np.testing.assert_allclose(found.distances, np.sort(full, axis=1)[:, :k], rtol=1e-5)
    np.testing.assert_allclose(found.distances, np.take_along_axis(full, found.indices, 1), rtol=1e-5)
    assert all(len(set(row)) == k for row in found.indices)


def recall(found, points, queries, k):
    truth = np.sort(cdist(queries, points), axis=1)[:, k - 1 : k]
    return (np.linalg.norm(points[found] - queries[:, None], axis=2) <= truth * 1.00001).mean()


@pytest.fixture(scope="module")
def index():
    return Index(clusters(10_000), 0, ONE)


@pytest.mark.parametrize(("n", "d", "k"), [(2, 1, 1), (5, 3, 4), (17, 1, 3), (130, 50, 70), (1027, 7, 15)])
def test_exact_matches_all_pairs(n, d, k):
    rng = np.random.default_rng(n)
    points, outside = rng.normal(size=(n, d)).astype("f"), rng.normal(size=(19, d)).astype("f")
    rows = rng.integers(n, size=37)
    full = cdist(points[rows], points)
    full[np.arange(37), rows] = np.inf
    assert_true_neighbors(exact(points, rows, k, workers=ONE), full, k)
    assert_true_neighbors(exact(points, outside, k, workers=ONE), cdist(outside, points), k)


def test_tight_groups_far_apart_lose_no_precision():
    points = np.random.default_rng(0).normal(size=(200, 20)).astype("f")
    points[100:] += 1e5
    full = cdist(points, points) + np.diag(np.full(200, np.inf))
    assert_true_neighbors(search(points, 10, seed=0, workers=ONE), full, 10)


def test_queries_of_another_width_are_refused(index):
    with pytest.raises(ValueError, match="30 columns"):
        index.query(np.zeros((3, 29), "f"), 5, ONE)


@pytest.mark.parametrize("k", [15, 70])
def test_large_search_finds_98_percent(index, k):
    found = index.neighbors(k, ONE)
    assert 0.98 <= found.recall < 1
    assert (found.indices != np.arange(10_000)[:, None]).all()
    assert (np.diff(found.distances) >= 0).all()
    assert recall(found.indices[::25], index.points, index.points[::25], k + 1) >= 0.98


def test_large_search_is_the_same_for_any_threads(index):
    with Workers(2) as workers:
        threaded = search(index.points, 15, seed=0, workers=workers)
    serial = index.neighbors(15, ONE)
    np.testing.assert_array_equal(threaded.indices, serial.indices)
    np.testing.assert_array_equal(threaded.distances, serial.distances)


def test_a_query_does_not_depend_on_its_company(index):
    queries = clusters(600, seed=1) + np.float32(0.3)
    together = index.query(queries, 15, ONE)
    assert recall(together.indices, index.points, queries, 15) >= 0.98
    copy = pickle.loads(pickle.dumps(index))
    for rows in ([5], slice(None, None, -7), slice(0)):
        apart = copy.query(queries[rows], 15, ONE)
        np.testing.assert_array_equal(apart.indices, together.indices[rows])
        np.testing.assert_array_equal(apart.distances, together.distances[rows])


@pytest.mark.parametrize("distinct", [2, 300, 5000])
def test_large_search_among_identical_cells(distinct):
    rng = np.random.default_rng(0)
    points = rng.normal(size=(distinct, 3)).astype("f")[rng.integers(distinct, size=9000)]
    found = search(points, 15, seed=0, workers=ONE)
    assert (found.indices != np.arange(9000)[:, None]).all()
    assert (np.diff(np.sort(found.indices)) > 0).all()
    assert recall(found.indices[::30], points, points[::30], 16) >= 0.98


@pytest.mark.parametrize(
    ("metric", "peer"),
    [(name, name) for name in ("cosine", "correlation", "sqeuclidean", "chebyshev")]
    + [("l1", "cityblock"), (lambda a, b: np.abs(a - b).sum(), "cityblock")],
)
def test_metrics_match_scipy(metric, peer):
    x = np.random.default_rng(0).normal(1, size=(60, 8))
    found = cells_from_points(x, n_neighbors=5, metric=metric, seed=0, workers=ONE).neighbors
    full = cdist(x, x, peer) + np.diag(np.full(60, np.inf))
    assert_true_neighbors(Neighbors(found.indices, from_lengths(found.distances, metric)), full, 5)


def test_pynndescent_rows_are_tidied(monkeypatch):
    """Its real search compiles for half a minute, so this stands in with the rows that it can return."""

    class Descent:
        def __init__(self, *_, **__):
            indices = np.array([[0, 2, 1], [2, 1, 0], [0, 1, 3], [3, 2, -1]])
            self.neighbor_graph = indices, np.array([[0, 1, 2], [0, 0, 2], [1, 1, 3], [0, 3, np.inf]], "f")

    monkeypatch.setitem(sys.modules, "pynndescent", SimpleNamespace(NNDescent=Descent))
    monkeypatch.setattr(other_metrics, "_EXACT_WORK", 0)
    monkeypatch.setattr(other_metrics, "FLOOR", 0)
    found = search(np.eye(4, dtype="f"), 2, metric="manhattan", seed=0, workers=ONE)
    assert found.indices.tolist() == [[2, 1], [2, 0], [0, 1], [2, -1]]
    assert found.distances.tolist() == [[1, 2], [0, 2], [1, 1], [3, np.inf]]


def test_a_metric_that_gives_nan_is_refused():
    with pytest.raises(ValueError, match="NaN, infinite or negative"):
        search(np.eye(5, dtype="f"), 2, metric=lambda a, b: np.nan, seed=0, workers=ONE)


def test_clean_points_are_not_copied():
    points = clusters(100)
    assert prepare(points) is points


@pytest.mark.parametrize(("scale", "match"), [(1e20, "too large"), (1e-25, "too little")])
def test_units_beyond_float32_are_refused(scale, match):
    with pytest.raises(ValueError, match=match):
        cells_from_points(clusters(50).astype(float) * scale, seed=0, workers=ONE)


@pytest.mark.parametrize("convert", [np.asarray, csr_matrix])
def test_principal_components_match_the_svd(convert):
    x = clusters(200) + 5
    u, s, _ = np.linalg.svd(x - x.mean(axis=0), full_matrices=False)
    np.testing.assert_allclose(np.abs(principal_components(convert(x), 4)), np.abs(u * s)[:, :4], atol=0.01)


@pytest.mark.parametrize("seed", range(5))
def test_components_match_scipy(seed):
    indices = np.random.default_rng(seed).integers(-300, 200, (200, 2)).clip(-1).astype(np.int32)
    indices = np.sort(indices)[:, ::-1].copy()
    rows, slots = np.nonzero(indices >= 0)
    count, truth = connected_components(
        csr_matrix((np.ones(len(rows)), (rows, indices[rows, slots])), (200, 200))
    )
    labels = audit.components(Neighbors(indices, np.ones((200, 2), "f")))
    assert audit.count_components(labels) == count == len(set(zip(labels, truth, strict=True)))

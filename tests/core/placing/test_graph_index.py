"""Queries under metrics that do not come down to Euclidean distance."""

import pickle

import numba
import numpy as np
import pytest
from scipy.spatial import KDTree

from spacemap._core.neighbors.knn import Neighbors
from spacemap._core.placing.reference_index import index_reference
from spacemap._core.runtime.threads import Workers

ONE = Workers(1)


def manhattan(a, b):
    total = 0.0
    for i in range(len(a)):
        total += abs(a[i] - b[i])
    return total


def cells(n, seed):
    """Two large groups, and 20 cells far from both."""
    points = np.random.default_rng(seed).normal(size=(n, 4)).astype("f")
    points[::2] += 8
    points[:20] -= 50
    return points


def finder(points, metric):
    distances, indices = KDTree(points).query(points, range(2, 12), p=1)
    return index_reference(points, 10, metric, ONE, Neighbors(indices.astype("i"), distances.astype("f")))[0]


def assert_nearly_true(found, points, queries):
    true = KDTree(points).query(queries, found.k, p=1)[0]
    assert np.isclose(found.distances, true, rtol=1e-5).mean() > 0.97
    np.testing.assert_allclose(found.distances, abs(points[found.indices] - queries[:, None]).sum(2), 1e-5)


def test_a_python_function_is_called_for_few_of_the_pairs():
    calls, counts, queries = [], [], cells(50, 1)
    for n in (1200, 4800):
        find = finder(cells(n, 0), lambda a, b: calls.append(1) or manhattan(a.tolist(), b.tolist()))
        calls.clear()
        assert_nearly_true(find(queries, ONE), cells(n, 0), queries)
        counts.append(len(calls) / len(queries))
    assert counts[1] < min(2 * counts[0], 400)


def test_a_compiled_metric_gives_rows_that_do_not_depend_on_their_company():
    points, queries = cells(3000, 0), cells(200, 1)
    find = finder(points, numba.njit(manhattan))
    for k in (None, 30):
        together = find(queries, ONE, k)
        assert together.k == (k or 10)
        assert_nearly_true(together, points, queries)
    apart = pickle.loads(pickle.dumps(find))(queries[::-7], ONE, 30)
    np.testing.assert_array_equal(apart.indices, together.indices[::-7])


def test_a_query_for_which_the_metric_fails_is_refused():
    find = finder(cells(1100, 0), lambda a, b: np.nan if a[0] > 99 else manhattan(a.tolist(), b.tolist()))
    with pytest.raises(ValueError, match="NaN, infinite or negative"):
        find(np.full((1, 4), 100, "f"), ONE)

"""The inverted-file index, on cells so noisy that its recall is a choice."""

import os
import subprocess
import sys

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from spacemap._core.neighbors.ivf import tuning
from spacemap._core.neighbors.search import Index, check_recall, exact, search
from spacemap._core.runtime.threads import Workers

ONE, N, K = Workers(1), 9000, 14
ROWS = np.arange(0, N, 15)


def noise(n=N, width=30, seed=0):
    return np.random.default_rng(seed).normal(size=(n, width)).astype("f")


def share_found(indices, points, rows):
    full = cdist(points[rows], points)
    reach = np.partition(full, K, axis=1)[:, K : K + 1]
    return (np.take_along_axis(full, indices[rows], 1) <= reach * (1 + 1e-6)).mean()


def awkward(kind):
    rng = np.random.default_rng(1)
    return {
        "heavy tails": lambda: rng.standard_cauchy((N, 21)),
        "clumps": lambda: noise(200, 7)[rng.integers(200, size=N)] + 1e-4 * noise(N, 7),
        "ties": lambda: rng.integers(3, size=(N, 9)),
        "one column": lambda: noise(N, 1),
        "tiny": lambda: 1e-13 * noise(N, 18),
        "huge": lambda: 1e13 * noise(N, 67),
    }[kind]().astype("f")


@pytest.mark.parametrize("kind", ["heavy tails", "clumps", "ties", "one column", "tiny", "huge"])
def test_the_codes_rule_out_no_true_neighbor(kind):
    points = awkward(kind)
    found = search(points, K, seed=0, workers=ONE, recall=1)
    assert found.recall == 1
    np.testing.assert_allclose(found.distances, exact(points, np.arange(N), K, workers=ONE).distances, 1e-5)


@pytest.mark.parametrize("recall", [0.85, 0.95])
def test_a_recall_that_is_asked_for_is_met_and_reported(recall):
    found = search(noise(), K, seed=0, workers=ONE, recall=recall)
    true = share_found(found.indices, noise(), ROWS)
    assert recall <= true < recall + 0.08
    assert found.recall == pytest.approx(true, abs=0.015)


@pytest.mark.parametrize(("budget", "least", "most"), [(700, 0.985, 1), (320, 0.94, 0.985), (0, 0.85, 0.94)])
def test_the_budget_lowers_the_recall_as_far_as_the_floor(monkeypatch, budget, least, most):
    monkeypatch.setattr(tuning, "_BUDGET", budget)
    assert least < share_found(search(noise(), K, seed=0, workers=ONE).indices, noise(), ROWS) < most


def test_a_thin_trajectory_among_noisy_cells_keeps_its_neighbors():
    points = noise()
    points[:3000] = 10
    points[:3000, :2] += np.random.default_rng(2).uniform(0, [60, 6], (3000, 2))
    found = search(points, K, seed=0, workers=ONE, recall=0.85)
    assert share_found(found.indices, points, np.arange(0, 3000, 10)) > 0.99


@pytest.mark.parametrize("points", [noise(), awkward("ties"), noise(40, 3).repeat(225, axis=0)])
def test_the_bits_are_the_same_for_64_threads(points):
    many = Workers(1)
    many.count = 64
    with many:
        threaded = search(points, K, seed=0, workers=many, recall=0.9)
    serial = search(points, K, seed=0, workers=ONE, recall=0.9)
    np.testing.assert_array_equal(threaded.indices, serial.indices)
    np.testing.assert_array_equal(threaded.distances, serial.distances)
    assert threaded.recall == serial.recall


def test_more_neighbors_than_the_nearest_lists_hold():
    points, queries = noise(width=5), noise(20, 5, seed=1)
    found = Index(points, 0, ONE).query(queries, 900, ONE)
    np.testing.assert_allclose(found.distances, np.sort(cdist(queries, points))[:, :900], 0.02)


PLAIN_PROCESSOR = """
import numba, numpy as np
from spacemap._core.simd.codes import encode, screen, step_for

@numba.njit
def marks(queries, centre, words, codes, terms, factors, bounds, out):
    for q in range(4):
        step = step_for(queries, centre, q, 0)
        encode(queries, centre, words, q, 0, q, np.float32(1) / step)
        factors[q] = -2 * step
    screen(codes, terms, words, factors, bounds, out, 0, 0)

rng = np.random.default_rng(0)
points, queries = rng.integers(-127, 128, (32, 16)), rng.normal(0, 70, (4, 16)).astype("f")
points[:2], queries[0] = [[127], [-127]], 127  # the largest products
codes = np.ascontiguousarray((points + 128).astype("u1").view("i").T).reshape(1, -1)
terms = np.r_[(points**2).sum(1), np.ones(32), abs(points).sum(1) / 2 + 4].astype("f")[None]
true = (points**2).sum(1) - 2 * queries @ points.T
bounds, out = np.median(true, axis=1).astype("f"), np.zeros(4, "u4")
marks(queries, np.zeros((1, 16), "f"), np.zeros((4, 5), "i"), codes, terms, np.zeros(4, "f"), bounds, out)
passed = out[:, None] >> np.arange(32) & 1
assert passed[true < bounds[:, None]].all() and not passed[true > bounds[:, None] + 9000].any()
"""


@pytest.mark.parametrize("features", ["", "+avx,+avx2,+fma"])
def test_codes_on_processors_without_avx_512(features, tmp_path):
    from llvmlite.binding import get_host_cpu_features

    if features and not get_host_cpu_features().get("avx2"):
        pytest.skip("no AVX2 here")
    # An empty stand-in for the package spares the import of scanpy.
    path = sys.modules["spacemap"].__path__
    bare = (
        f"import sys, types; sys.modules['spacemap'] = m = types.ModuleType('spacemap'); m.__path__ = {path}"
    )
    env = os.environ | {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": features}
    subprocess.run([sys.executable, "-c", bare + PLAIN_PROCESSOR], env=env, check=True, cwd=tmp_path)


@pytest.mark.parametrize("recall", [0.5, 99, True, "high", np.nan])
def test_a_recall_out_of_range_is_refused(recall):
    with pytest.raises(ValueError, match=r"from 0\.85 to 1"):
        check_recall(recall)

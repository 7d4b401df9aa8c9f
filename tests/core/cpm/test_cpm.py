import numpy as np
import pytest
from scipy.optimize import approx_fprime
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import floyd_warshall
from scipy.spatial.distance import cdist, pdist, squareform

from spacemap._core.cpm import all_pairs
from spacemap._core.cpm.capacity import Capacity, adjust, measure_capacity, shell_dimension
from spacemap._core.cpm.descent import gradient
from spacemap._core.runtime.threads import Workers

SERIAL = Workers(1)


@pytest.mark.parametrize("n", [0.5, 2, 7, 30])
@pytest.mark.parametrize("inner", [0, 0.8])
def test_a_shell_gives_back_its_power(n, inner):
    radii = np.linspace(inner**n, 1, 100_001)[1:] ** (1 / n)
    assert shell_dimension(3 * radii, 3 * inner, 3) == pytest.approx(n, rel=0.01)


@pytest.mark.parametrize("dims", [1, 2, 3, 5])
def test_a_periodic_cube_has_its_dimension_up_to_half_its_side(dims):
    offsets = [pdist(axis[:, None]) for axis in np.random.default_rng(0).random((dims, 1500))]
    matrix = squareform(np.sqrt(sum(np.minimum(x, 1 - x) ** 2 for x in offsets))).astype(np.float32)
    capacity = measure_capacity(matrix, 11)
    np.testing.assert_allclose(
        capacity.dimensions[capacity.scales < 0.45], dims, rtol=0.3
    )  # two standard errors
    assert capacity.dimensions[0] == pytest.approx(dims, rel=0.06)


def test_a_tube_has_three_dimensions_close_up_and_one_from_afar():
    points = np.random.default_rng(0).uniform(size=(2000, 3)) * [40, 1, 1]
    capacity = measure_capacity(all_pairs.euclidean(points, SERIAL), 11)
    assert capacity.dimensions[0] > 2.6
    # The ends of a line of length 40 take r / (40 - r) off its dimension.
    assert np.interp(3, capacity.scales, capacity.dimensions) == pytest.approx(1 - 3 / 37, abs=0.1)


@pytest.mark.parametrize(("dimension", "power"), [(6, 3), (0, 1), (50, 5)])
def test_a_constant_dimension_gives_the_papers_power_within_bounds(dimension, power):
    r = np.linspace(0.01, 3, 300, dtype=np.float32)
    similarities = r.copy()
    adjust(Capacity(r, np.array([1.0, 2.0]), np.full(2, dimension)), 2, 0.5).apply(similarities)
    np.testing.assert_allclose(similarities, 1 / (1 + (r / r[150]) ** (2 * power)), rtol=2e-3)


def test_the_adjusted_distance_never_falls():
    r = np.geomspace(0.5, 10, 300, dtype=np.float32)
    similarities = r.copy()
    adjust(Capacity(r, np.array([1.0, 2, 3, 4]), np.array([9, 0, 8, 2])), 2, 0.1).apply(similarities)
    assert (np.diff(similarities) < 0).all()


@pytest.mark.parametrize("d", [1, 2, 3])
def test_gradient_is_that_of_the_divergence(d):
    rng = np.random.default_rng(0)
    p, y = rng.random(190), rng.normal(size=(20, d))
    p /= 2 * p.sum()

    def divergence(flat):
        w = 1 / (1 + pdist(flat.reshape(20, d), "sqeuclidean"))
        return 2 * np.sum(p * np.log(p * 2 * w.sum() / w))

    slope = gradient(squareform(p).astype(np.float32), y.astype(np.float32), SERIAL)[0]
    np.testing.assert_allclose(4 * slope.ravel(), approx_fprime(y.ravel(), divergence), atol=1e-6)


@pytest.fixture
def graph():
    points = np.random.default_rng(0).normal(size=(22, 2))
    lengths = cdist(points, points)
    return csr_matrix(lengths * (lengths < 1.8))


def test_paths_between_landmarks_are_real_paths_and_exact_on_a_line(graph):
    landmarks, truth = np.arange(0, 22, 3), floyd_warshall(graph)
    coarse = all_pairs.landmark_graph(graph, landmarks)
    np.testing.assert_array_equal(coarse.nearest, truth[landmarks].argmin(axis=0))
    assert (all_pairs.geodesic(coarse.lengths) >= truth[np.ix_(landmarks, landmarks)] - 1e-6).all()
    line = csr_matrix(np.eye(22, k=1) + np.eye(22, k=-1))
    paths = all_pairs.geodesic(all_pairs.landmark_graph(line, landmarks).lengths)
    np.testing.assert_allclose(paths, abs(landmarks[:, None] - landmarks))


def test_diffusion_distance_is_the_sum_over_the_steps_of_the_walk(graph):
    lengths = graph.toarray()
    widths = lengths.sum(axis=1) / (lengths > 0).sum(axis=1)
    kernel = np.exp(-(lengths**2) / np.outer(widths, widths)) * (lengths > 0) + np.eye(22)
    degrees = kernel.sum(axis=1)
    steps = (np.linalg.matrix_power(kernel / degrees[:, None], t) for t in range(1, 300))
    expected = np.sqrt(sum(pdist(step / np.sqrt(degrees), "sqeuclidean") for step in steps))
    found = all_pairs.diffusion(graph, np.random.default_rng(0), SERIAL)
    assert np.median(abs(squareform(found, checks=False) / expected - 1)) < 0.01  # it drops one eigenvector

import numpy as np
from scipy.spatial.distance import cdist

from spacemap._core.bridges.path import on_chord, project


def test_a_cell_is_placed_at_the_nearest_point_of_a_bent_path():
    rng, angles = np.random.default_rng(0), np.linspace(0, 2, 13)
    knots = np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
    points = (knots[rng.integers(3, 10, 100)] + rng.normal(0, 0.1, (100, 3))).astype(np.float32)
    fine = np.linspace(0, 1, 6001)
    distances = cdist(points, np.column_stack([np.interp(2 * fine, angles, axis) for axis in knots.T]))
    along, aside = project(points, np.arange(100), knots)
    np.testing.assert_allclose(aside, distances.min(axis=1), atol=1e-3)
    np.testing.assert_allclose(along, fine[distances.argmin(axis=1)], atol=1e-3)


def test_places_on_the_chord_run_on_past_its_ends():
    points = np.array([[-2, 5], [1, -1], [8, 0]], np.float32)
    np.testing.assert_allclose(on_chord(points, np.arange(3), np.array([[0.0, 0], [4, 0]])), [-0.5, 0.25, 2])

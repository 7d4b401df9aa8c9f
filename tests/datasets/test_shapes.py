import anndata as ad
import numpy as np
import pytest
from scipy.spatial import cKDTree

import spacemap as sm


@pytest.mark.parametrize("name", sm.datasets.__all__)
def test_shape_is_seeded_labelled_and_storable(name, tmp_path):
    make = getattr(sm.datasets, name)
    adata = make(301)
    assert adata.n_obs == 301
    assert adata.obsm["truth"].shape == (301, 2)
    assert adata.obs["label"].value_counts(dropna=False).min() > 0
    np.testing.assert_array_equal(adata.X, make(301, rng=0).X)
    assert not np.array_equal(adata.X, make(301, random_state=1).X)
    adata.write_h5ad(tmp_path / "shape.h5ad")
    assert ad.read_h5ad(tmp_path / "shape.h5ad").obs["label"].tolist() == adata.obs["label"].tolist()
    with pytest.raises(ValueError, match="n_cells"):
        make(0)


@pytest.mark.parametrize("make", [sm.datasets.swiss_roll, sm.datasets.swiss_roll_lines])
def test_flat_coordinates_of_a_roll_are_isometric(make):
    roll = make()
    flat = roll.obsm["truth"]
    in_space, nearest = cKDTree(roll.X).query(roll.X, [2, 5, 10])
    np.testing.assert_allclose(np.linalg.norm(flat[nearest] - flat[:, None], axis=2), in_space, rtol=0.01)


def test_the_hole_is_empty_unless_turned_off():
    def nearest_to_middle(roll):
        flat = roll.obsm["truth"]
        return np.linalg.norm(flat - flat.max(axis=0) / 2, axis=1).min()

    assert nearest_to_middle(sm.datasets.swiss_roll()) == pytest.approx(6, abs=0.2)
    assert nearest_to_middle(sm.datasets.swiss_roll(hole=False)) < 1


def test_lines_are_one_dimensional_nearby_and_joined_further_out():
    roll = sm.datasets.swiss_roll_lines()
    line = roll.obs["label"].cat.codes.to_numpy()
    same = line[cKDTree(roll.X).query(roll.X, 31)[1]] == line[:, None]
    assert same[:, :5].all()
    assert not same.all(axis=1).any()


def test_rings_have_whole_radii():
    adata = sm.datasets.rings(noise=0)
    np.testing.assert_allclose(np.linalg.norm(adata.X, axis=1), adata.obs["label"].cat.codes + 1, rtol=1e-6)


def test_xs_are_equal_and_os_grow():
    adata = sm.datasets.xoi()
    width = {
        name: adata.X[rows].std(axis=0)
        for name, rows in adata.obs.groupby("label", observed=True).indices.items()
    }
    np.testing.assert_allclose([width["X1"], width["X2"]], [width["X3"]] * 2, rtol=0.1)
    np.testing.assert_allclose([4 * width["O1"], 2 * width["O2"]], [width["O3"]] * 2, rtol=0.1)
    assert width["I"][1] / width["I"][0] == pytest.approx(12, rel=0.1)


@pytest.mark.parametrize("n_dims", [2, 30])
def test_bridge_runs_between_its_groups(n_dims):
    adata = sm.datasets.bridge(n_dims=n_dims)
    obs, along = adata.obs, adata.X[:, 0]
    on = (obs["label"] == "bridge").to_numpy()
    np.testing.assert_array_equal(obs["position"].notna(), on)
    assert np.corrcoef(along[on], obs["position"][on])[0, 1] > 0.99
    assert along[obs["label"] == "narrow"].mean() < along[on].min()
    assert along[obs["label"] == "wide"].mean() > along[on].max()
    assert obs["group"].value_counts().to_dict() == {"narrow": 1500, "wide": 1500}
    assert sm.datasets.bridge(n_bridge=0).obs["position"].isna().all()


def test_shell_surrounds_ball():
    adata = sm.datasets.ball_in_shell()
    for points in (adata.X, adata.obsm["truth"]):
        np.testing.assert_array_equal(np.linalg.norm(points, axis=1) > 1, adata.obs["label"] == "shell")
    assert adata.obs["radius"].max() == pytest.approx(2**0.2, abs=0.01)

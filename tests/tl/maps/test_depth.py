"""The correction for sequencing depth, on simulated counts whose variety is known."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from scipy.spatial import KDTree
from sklearn.decomposition import PCA

import spacemap as sm
from spacemap._core.depth import floor
from spacemap._core.neighbors.search import search
from spacemap._core.runtime.threads import Workers

N = 900
KIND = np.arange(N) % 3


def as_cells(points, depth):
    obs = pd.DataFrame({"total_counts": depth, "kind": pd.Categorical(KIND)}, map(str, range(N)))
    return ad.AnnData(obs=obs, obsm={"X_pca": np.ascontiguousarray(points, np.float32)})


def sequenced(depths, varieties):
    rng = np.random.default_rng(0)
    programmes = rng.normal(size=(N, 8)) * np.take(varieties, KIND)[:, None] @ rng.normal(size=(8, 400))
    rates = np.exp(rng.normal(size=400) + rng.normal(0, 0.7, (3, 400))[KIND] + programmes)
    depth = np.take(depths, KIND) * rng.lognormal(0, 0.4, N)
    counts = rng.poisson(rates * (depth / rates.sum(axis=1))[:, None])
    logged = np.log1p(3000 * counts / counts.sum(axis=1, keepdims=True))
    return as_cells(PCA(40, svd_solver="full").fit_transform(logged), counts.sum(axis=1))


@pytest.fixture(scope="module")
def _shallow():
    return sequenced([700, 2000, 2000], [0.08] * 3)


@pytest.fixture
def shallow(_shallow):
    """Three equally varied types, of which the first has a third of the reads."""
    return _shallow.copy()


def contrast(values):
    values = np.asarray(values)
    return np.median(values[KIND == 0]) / np.median(values[KIND > 0])


def area(adata, **options):
    sm.tl.spacemap(adata, n_jobs=1, **options)
    positions = adata.obsm["X_spacemap"]
    return contrast(np.square(KDTree(positions).query(positions, 16)[0]).mean(axis=1))


def corrected(adata, **options):
    sm.tl.geometry(adata, **options)
    return adata.obs["spacemap_radius_corrected"].to_numpy()


def test_a_shallow_type_is_not_drawn_larger(shallow):
    assert area(shallow, depth=None) > 3
    radius = shallow.obs["spacemap_radius"]
    assert "spacemap_radius_corrected" not in shallow.obs
    assert 1 / 1.6 < area(shallow) < 1.6
    pd.testing.assert_series_equal(shallow.obs["spacemap_radius"], radius)
    assert contrast(shallow.obs["spacemap_radius_corrected"]) == pytest.approx(1, abs=0.08)


def test_the_correction_leaves_no_trend_of_the_other_sign(shallow):
    logs = np.log(shallow.obs[["total_counts"]].assign(radius=corrected(shallow)))
    assert abs((logs - logs.groupby(KIND).transform("mean")).corr().iloc[0, 1]) < 0.15


def test_a_varied_type_is_drawn_larger_though_it_is_deep():
    adata = sequenced([4000, 1200, 1200], [0.16, 0.08, 0.08])
    assert area(adata) > 1.5
    assert contrast(adata.obs["spacemap_radius"]) < 1


@pytest.mark.parametrize("power", [-0.3, 0.3])
def test_widths_survive_where_noise_follows_depth(power):
    rng = np.random.default_rng(0)
    depth = np.where(KIND == 0, 2, 1) * rng.lognormal(7, 0.5, N)
    widths = np.where(KIND == 0, 2, 1) * (depth / 1000) ** power
    points = 40 * np.eye(40)[KIND] + rng.normal(size=(N, 40)) * widths[:, None]
    adata = as_cells(PCA(svd_solver="full").fit_transform(points), depth)
    after = corrected(adata)
    assert contrast(after) == pytest.approx(2, rel=0.12)
    before, after = (
        np.polyfit(np.log(depth[KIND > 0]), np.log(radius[KIND > 0]), 1)[0]
        for radius in (adata.obs["spacemap_radius"], after)
    )
    assert abs(after) < abs(before) / 3


def test_a_depth_that_touches_nothing_changes_nothing(shallow):
    plain = sm.tl.spacemap(shallow, depth=None, n_epochs=10, copy=True)
    rng = np.random.default_rng(0)
    shuffled = rng.permutation(shallow.obs["total_counts"].to_numpy())
    for depth in (shuffled, shuffled * np.where(KIND == 0, 1, 4), 1000.0 * (1 + KIND)):
        shallow.obs["total_counts"] = depth
        sm.tl.spacemap(shallow, n_epochs=10)
        np.testing.assert_array_equal(shallow.obsm["X_spacemap"], plain.obsm["X_spacemap"])
        np.testing.assert_array_equal(shallow.obs["spacemap_radius_corrected"], plain.obs["spacemap_radius"])
        assert shallow.uns["spacemap"]["depth"]["explained"] == 0


def test_the_form_of_the_column_does_not_matter(shallow):
    expected, sizes = corrected(shallow), shallow.obs["total_counts"].astype(float)
    for name, values in {"log": np.log1p(sizes), "log10": np.log10(sizes), "a": sizes / sizes.mean()}.items():
        shallow.obs[name] = values
        np.testing.assert_allclose(corrected(shallow, depth=name), expected, rtol=0.005)
    shallow.obs["reads"] = np.r_[[0] * 40, [np.nan] * 40, sizes[80:]]
    np.testing.assert_allclose(corrected(shallow, depth="reads")[80:], expected[80:], rtol=0.08)
    assert np.isfinite(shallow.obs["spacemap_radius_corrected"]).all()
    assert shallow.uns["spacemap"]["geometry"]["depth"]["n_unknown"] == 80


@pytest.mark.parametrize("value", [1e4, 0, np.nan])
def test_a_constant_column(shallow, value):
    shallow.obs["total_counts"] = value
    with pytest.warns(sm.SpaceMAPWarning, match="no differences in depth"):
        radius = corrected(shallow, depth="total_counts")
    np.testing.assert_array_equal(radius, shallow.obs["spacemap_radius"])
    sm.tl.geometry(shallow)
    assert "spacemap_radius_corrected" not in shallow.obs


@pytest.mark.filterwarnings("ignore:.*identical to another cell")
def test_units_threads_and_identical_cells(shallow):
    expected = corrected(shallow, n_jobs=1)
    np.testing.assert_array_equal(corrected(shallow, n_jobs=2), expected)
    shallow.obsm["X_pca"] = shallow.obsm["X_pca"] * np.float32(1e-6)
    np.testing.assert_allclose(corrected(shallow), 1e-6 * expected, rtol=1e-3)
    shallow.obsm["X_pca"][:40] = shallow.obsm["X_pca"][0] + 1e-4 * np.eye(40)[0]
    radius = corrected(shallow)
    assert (radius[:40] == 0).all()
    assert contrast(radius) == pytest.approx(1, abs=0.1)


def test_the_floor_is_only_measured_in_noise(shallow):
    points, log_depth = shallow.obsm["X_pca"], np.log(shallow.obs["total_counts"].to_numpy(np.float32))
    neighbors = search(points, 15, seed=0, workers=Workers(1))
    squares = np.square(points[:, None] - points[neighbors.indices]).sum(axis=1)
    expected = squares[:, 20:].mean(axis=1) / squares.mean(axis=1)
    np.testing.assert_allclose(floor.share(points, neighbors, Workers(1)), expected, rtol=1e-4)
    assert floor.trust(points, log_depth, neighbors) == 1
    telling = np.c_[3 * points[:, :20], points[:, 20:] + 1.5 * KIND[:, None]]
    for other in (points[:, ::-1], points[:, :20], telling):
        assert floor.trust(other, log_depth, neighbors) == 0


def test_the_log_and_the_record_say_what_was_done(shallow, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("spacemap.tl._depth.info", print)
    sm.tl.spacemap(shallow, n_epochs=5)
    shallow.write_h5ad(tmp_path / "a.h5ad")
    record = sc.read_h5ad(tmp_path / "a.h5ad").uns["spacemap"]["depth"]
    radius, after = np.log(shallow.obs[["spacemap_radius", "spacemap_radius_corrected"]].to_numpy().T)
    assert record["key"] == "total_counts"
    assert record["explained"] == pytest.approx(np.corrcoef(radius, radius - after)[0, 1] ** 2, abs=1e-4)
    said = capsys.readouterr().out
    assert "total_counts" in said
    assert f"{record['explained']:.0%}" in said


def test_the_published_methods_ignore_depth(shallow):
    with pytest.raises(ValueError, match="no `depth`"):
        sm.tl.spacemap(shallow, flavor="paper", depth="total_counts")
    sm.tl.spacemap(shallow, flavor="paper", n_epochs=2)
    sm.tl.scalemap(shallow, n_epochs=2)
    assert not shallow.obs.columns.str.endswith("corrected").any()
    assert "depth" not in shallow.uns["spacemap"]


@pytest.mark.parametrize("options", [{"eta": 0.9}, {"d_local": 2}, {"n_near": 5}])
def test_options_that_a_corrected_graph_leaves_idle(blobs, options):
    blobs.uns["neighbors"]["params"]["bbknn"] = {"trim": 150}
    with pytest.warns(sm.SpaceMAPWarning, match=next(iter(options))):
        sm.tl.spacemap(blobs, n_epochs=2, **options)
    assert blobs.uns["spacemap"]["params"]["eta"] == 0.4
    assert "d_local" not in blobs.uns["spacemap"]["params"]


@pytest.mark.parametrize("options", [{"density": 2}, {"depth": "reads"}, {"n_middle": 5}])
def test_options_that_need_distances(blobs, options):
    graph = ad.AnnData(obs=blobs.obs.assign(reads=np.arange(300) + 500))
    graph.obsp["connectivities"] = blobs.obsp["connectivities"]
    with pytest.warns(sm.SpaceMAPWarning) as caught:
        sm.tl.spacemap(graph, n_epochs=2, **options)
    assert any(f"`{next(iter(options))}" in str(warning.message) for warning in caught)
    assert graph.uns["spacemap"]["params"]["density"] == 0
    assert "n_middle" not in graph.uns["spacemap"]["params"]

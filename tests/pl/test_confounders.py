"""The plots of what confounds density and dimension: depth, and the number of cells."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt
from scipy.spatial.distance import cdist

import spacemap as sm


@pytest.fixture
def noisy(blobs):
    depth = np.random.default_rng(1).lognormal(7, 0.7, 300)
    centres = 8 * np.eye(10, dtype=np.float32)[blobs.obs["label"].cat.codes]
    points = 5 * centres + (blobs.obsm["X_pca"] - centres) * np.sqrt(1000 / depth)[:, None]
    adata = ad.AnnData(obs=blobs.obs.assign(nUMI=depth), obsm={"X_pca": points, "X_umap": points[:, 3:]})
    sm.tl.geometry(adata)
    return adata


def test_radius_against_depth(noisy):
    _, fit, *row = sm.pl.density(noisy, "umap", depth=True, show=False)
    nearby = cdist(noisy.obsm["X_umap"], noisy.obsm["X_umap"]).argsort(axis=1)[:, :30]
    for ax, column in zip(row, ["spacemap_radius", "spacemap_radius_corrected"], strict=True):
        drawn, logs = np.log(ax.collections[0].get_offsets()), np.log(noisy.obs[["nUMI", column]].to_numpy())
        expected = logs - logs[nearby].mean(axis=1)
        np.testing.assert_allclose(np.sort(drawn, axis=0), np.sort(expected, axis=0), atol=1e-5)
        assert ax.get_title().endswith(f"r = {np.corrcoef(expected.T)[0, 1]:z.2f}")
        assert "nUMI" in ax.get_xlabel()
    assert row[0].get_ylim() == row[1].get_ylim()
    score = sm.tl.compare(noisy, "umap", readability=False).loc["umap", "density_corrected"]
    assert f"{score:z.2f}" in fit.texts[0].get_text()


def test_a_type_that_is_both_wide_and_deep_does_not_read_as_a_bias():
    rng, wide = np.random.default_rng(0), np.arange(2000) % 2
    depth = rng.lognormal(7 + wide, 0.4)
    points = rng.normal(size=(2000, 20)) * ((1 + wide) * (1000 / depth) ** 0.3)[:, None]
    points[:, 0] += 50 * wide
    adata = ad.AnnData(obs=pd.DataFrame({"nUMI": depth}, map(str, range(2000))), obsm={"X_pca": points})
    adata.obsm["X_map"] = points[:, :2]
    sm.tl.geometry(adata)
    assert np.corrcoef(np.log(depth), np.log(adata.obs["spacemap_radius_corrected"]))[0, 1] > 0.5
    row = sm.pl.density(adata, "map", depth=True, show=False)[2:]
    before, after = (float(ax.get_title().split("=")[1]) for ax in row)
    assert before < -0.3
    assert abs(after) < 0.08


def test_the_row_on_depth_leaves_two_axes_for_each_map(noisy):
    def has_row(**options):
        on_map, _ = sm.pl.density(noisy, "umap", show=False, **options)
        return any("depth" in ax.get_xlabel() for ax in on_map.figure.axes)

    assert has_row()
    assert not has_row(depth=False)
    assert not has_row(ax=plt.subplots(1, 2)[1])
    del noisy.obs["nUMI"]
    assert not has_row()
    with pytest.raises(ValueError, match="is gone"):
        has_row(depth=True)


@pytest.fixture
def unequal():
    """Two groups that differ only in size, a flat one, and a tiny one."""
    sizes = {"large": 1500, "small": 60, "flat": 400, "tiny": 12}
    codes = np.repeat(np.arange(4), list(sizes.values()))
    points = np.random.default_rng(0).normal(size=(len(codes), 15)) * 0.75 ** np.arange(15)
    points[codes == 2, 2:] = 0
    points += 30 * np.eye(15)[codes]
    obs = pd.DataFrame({"type": pd.Categorical.from_codes(codes, list(sizes))}, map(str, range(len(codes))))
    adata = ad.AnnData(obs=obs, obsm={"X_pca": points})
    sm.tl.geometry(adata)
    return adata


def by_group(adata, **options):
    ax = sm.pl.dimension(adata, "pca", groupby="type", show=False, **options)[1]
    names = [text.get_text() for text in ax.get_yticklabels()]
    return ax, {names[int(place)]: median for median, place in ax.collections[2].get_offsets()}


def test_groups_are_compared_at_equal_numbers(unequal):
    stored = unequal.obs.groupby("type", observed=True)["spacemap_local_dim"].median()
    assert stored["large"] > 1.2 * stored["small"]
    ax, medians = by_group(unequal)
    assert medians["large"] == pytest.approx(medians["small"], rel=0.1)
    assert medians["flat"] == pytest.approx(2, abs=0.3)
    assert "tiny" not in medians
    assert "60 cells" in ax.get_xlabel()
    assert {"n = 12", "n = 1,500", "too few cells to compare"} <= {text.get_text() for text in ax.texts}
    assert set(by_group(unequal, n_cells=100)[1]) == {"large", "flat"}
    with pytest.raises(ValueError, match="largest has 1,500"):
        by_group(unequal, n_cells=2000)


def test_groups_that_cannot_be_measured_again_are_marked(unequal):
    unequal.obsm["X_map"] = unequal.obsm.pop("X_pca")[:, :2]
    ax = sm.pl.dimension(unequal, "map", groupby="type", show=False)[1]
    assert "NOT comparable" in ax.get_xlabel()
    assert [text.get_text() for text in ax.get_yticklabels()] == ["tiny", "small", "flat", "large"]


def test_a_map_is_shown_with_the_radius_that_it_was_drawn_from(noisy):
    sm.tl.spacemap(noisy, n_epochs=30)
    on_map, fit = sm.pl.density(noisy, show=False)
    scores = sm.tl.compare(noisy, "spacemap", readability=False).loc["spacemap"]
    assert fit.get_title() == f"R² = {scores['density_corrected']:z.2f}"
    assert fit.texts[0].get_text() == f"uncorrected: R² = {scores['density']:z.2f}"
    assert on_map.collections[0].get_array().max() == noisy.obs["spacemap_radius_corrected"].max()

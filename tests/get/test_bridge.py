from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from scenes import blob, chain, lineage, scene

import spacemap as sm


@pytest.fixture
def adata():
    adata = lineage()
    sm.tl.bridges(adata, "label")
    return adata


def test_position_is_the_projection_between_the_medians(adata):
    cells = sm.get.bridge(adata, "a", "b")
    points = adata[cells.index].obsm["X_pca"]
    a, b = (np.median(points[cells["group"] == group], axis=0) for group in "ab")
    np.testing.assert_allclose(cells["position"], (points - a) @ (b - a) / ((b - a) @ (b - a)), atol=1e-4)
    assert len(cells) == adata.n_obs and cells["position"].is_monotonic_increasing
    back = sm.get.bridge(adata, "b", "a").loc[cells.index]
    np.testing.assert_allclose(back["position"], 1 - cells["position"], atol=1e-4)
    assert (back["state"] == cells["state"]).all()


def test_a_renamed_and_lopsided_subset_keeps_positions_and_states(adata):
    whole = sm.get.bridge(adata, "a", "b")
    adata.rename_categories("label", ["b", "x"])
    depth = np.ravel(adata.X.sum(axis=1))
    view = adata[np.flatnonzero((adata.obs["time"] > 0.3) & (depth < np.median(depth)))[::-1]]
    part = sm.get.bridge(view, "b", "x")
    assert len(part) == view.n_obs and view.is_view
    pd.testing.assert_frame_equal(part.iloc[:, :2], whole.loc[part.index].iloc[:, :2])


def test_a_new_representation_gets_new_centres_and_a_missing_one_an_error(adata):
    before = sm.get.bridge(adata, "a", "b")
    adata.obsm["X_pca"] = 5 - 3 * adata.obsm["X_pca"][:, ::-1]
    after = sm.get.bridge(adata, "a", "b").loc[before.index]
    np.testing.assert_allclose(after["position"], before["position"], atol=1e-4)
    del adata.obsm["X_pca"]
    with pytest.raises(ValueError, match="Restore it"):
        sm.get.bridge(adata, "a", "b")


def test_states_name_the_planted_cells_and_a_chain_needs_no_label():
    adata = scene(*chain(160))
    factor = pd.Series(np.r_[np.ones(600), np.resize([1, 1, 1, 1, 1, 1, 2.6, 0.3], 160)], adata.obs_names)
    adata.obs["total_counts"] = factor * np.random.default_rng(1).lognormal(8, 0.2, 760)
    adata.obs.loc["c680", "label"] = None
    sm.tl.bridges(adata, "label")
    cells = sm.get.bridge(adata, "a", "b")
    middle = cells[cells["position"].between(0.25, 0.75)]
    planted = factor[middle.index].map({1: "ordinary", 2.6: "doublet", 0.3: "shallow"})
    assert (middle["state"] == planted)[planted != "ordinary"].mean() > 0.9
    assert (middle["state"] == planted).mean() > 0.85
    assert cells.loc["c680", "position"] == pytest.approx(0.5, abs=0.15)


@pytest.mark.parametrize("version", [1, 2])
def test_earlier_formats_have_cells_and_genes(version):
    stored = ad.read_h5ad(Path(__file__).parents[1] / "data" / f"format_{version}.h5ad")
    cells = sm.get.bridge(stored, "narrow", "wide")
    assert cells["position"].corr(stored.obs["spacemap_bridge_position"]) > 0.95
    np.testing.assert_allclose(cells.groupby("group", observed=True)["position"].median(), [0, 1], atol=0.05)
    assert sm.tl.bridge_genes(stored, "narrow", "wide")["pattern"].iloc[0] in ("rising", "falling")


@pytest.mark.parametrize(
    ("pair", "cause"), [("ac", "no edge"), ("az", "'z' is none of the groups"), ("aa", "one group")]
)
def test_an_untested_pair_gets_the_tested_ones_and_their_kinds(pair, cause):
    adata = scene(*chain(), blob("c", 100, (0, 50)))
    sm.tl.bridges(adata, "label")
    with pytest.raises(ValueError, match=rf"{cause}.*'a' and 'b' \(bridge\)"):
        sm.get.bridge(adata, *pair)

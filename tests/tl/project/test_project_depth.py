"""Placed cells get the reference's correction for sequencing depth."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest

import spacemap as sm
from spacemap import SpaceMAPWarning


def cells(n, seed):
    """Two types that are equally varied, but for noise that follows depth. The second is sequenced deeper."""
    rng, label = np.random.default_rng(seed), np.arange(n) % 2
    depth = rng.lognormal(7 + 1.5 * label, 0.5)
    x = rng.normal(size=(n, 15)) * 30 / np.sqrt(depth)[:, None] + 20 * np.eye(15)[label]
    obs = pd.DataFrame({"label": label, "total_counts": depth}, np.arange(n).astype(str))
    return ad.AnnData(obs=obs, obsm={"X_pca": x.astype(np.float32)})


def slope(adata, column):
    return np.polyfit(np.log(adata.obs["total_counts"]), np.log(adata.obs[column]), 1)[0]


@pytest.fixture(scope="module")
def reference():
    sm.tl.spacemap(adata := cells(1500, 0), n_epochs=20)
    return adata


def test_a_query_is_corrected_as_the_reference(reference):
    sm.tl.project(query := cells(600, 1), reference)
    assert slope(query, "spacemap_radius") < slope(query, "spacemap_radius_corrected") - 0.2
    for column in ("spacemap_radius", "spacemap_radius_corrected"):
        assert slope(query, column) == pytest.approx(slope(reference, column), abs=0.04)
        assert query.obs[column].median() == pytest.approx(reference.obs[column].median(), rel=0.05)


def test_a_query_without_depth_is_placed_with_a_warning(reference):
    known = sm.tl.project(query := cells(600, 1), reference, copy=True)
    del query.obs["total_counts"]
    with pytest.warns(SpaceMAPWarning, match=r"no depth.*obs\['total_counts'\]"):
        sm.tl.project(query, reference)
    ratio = query.obs["spacemap_radius_corrected"] / known.obs["spacemap_radius_corrected"]
    assert ratio.groupby(query.obs["label"]).median().between(0.8, 1.25).all() and ratio.std() > 0.01
    sm.tl.spacemap(plain := cells(300, 0), depth=None, n_epochs=0)
    sm.tl.project(query, plain)
    assert "spacemap_radius_corrected" not in query.obs


def test_fit_size_corrects_every_cell():
    sm.tl.spacemap(adata := cells(3000, 0), fit_size=1000, n_epochs=20)
    assert adata.uns["spacemap"]["depth"]["key"] == "total_counts"
    fitted = adata.obs["spacemap_fit_weight"].to_numpy() > 0
    raw, sample, placed = (
        slope(part, f"spacemap_radius{end}")
        for part, end in [(adata, ""), (adata[fitted], "_corrected"), (adata[~fitted], "_corrected")]
    )
    assert placed == pytest.approx(sample, abs=0.06) and raw < placed - 0.2
    again = sm.tl.project(adata[~fitted], adata, copy=True)
    np.testing.assert_allclose(
        *(a.obs["spacemap_radius_corrected"] for a in (again, adata[~fitted])), rtol=1e-3
    )

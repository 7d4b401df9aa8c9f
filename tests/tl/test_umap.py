import numpy as np
import pytest
import scanpy as sc
from oracles import recall

import spacemap as sm


def test_keeps_neighbours_as_well_as_the_umap_that_scanpy_ships(pbmc):
    theirs = recall(pbmc.obsm["X_pca"], pbmc.obsm.pop("X_umap"))
    sm.tl.umap(pbmc)
    assert recall(pbmc.obsm["X_pca"], pbmc.obsm["X_umap"]) > theirs - 0.01
    assert sc.pl.umap(pbmc, color="bulk_labels", show=False).collections


@pytest.mark.parametrize(("min_dist", "a", "b"), [(0.5, 0.5830, 1.3342), (0.1, 1.5769, 0.8951)])
def test_fits_umap_learn_s_curve(blobs, min_dist, a, b):
    sm.tl.umap(blobs, min_dist=min_dist, maxiter=1)
    params = blobs.uns["umap"]["params"]
    assert (params["a"], params["b"], params["n_epochs"]) == pytest.approx((a, b, 1), abs=1e-3)


def test_follows_the_stored_connectivities(blobs):
    order = np.random.default_rng(0).permutation(300)
    blobs.obsp["connectivities"] = blobs.obsp["connectivities"][order][:, order]
    sm.tl.umap(blobs)
    assert recall(blobs.obsm["X_pca"][order], blobs.obsm["X_umap"]) > 0.35


def test_builds_its_own_graph_and_stores_none(blobs):
    del blobs.uns["neighbors"], blobs.obsp
    sm.tl.umap(blobs)
    assert recall(blobs.obsm["X_pca"], blobs.obsm["X_umap"]) > 0.35
    assert not blobs.obsp


@pytest.mark.parametrize(
    "option", [{"min_dist": 1}, {"gamma": 4}, {"negative_sample_rate": 20}, {"spread": 3}]
)
def test_options_that_spread_the_cells(blobs, option):
    def width(**options):
        y = sm.tl.umap(blobs, copy=True, **options).obsm["X_umap"]
        return y[blobs.obs["label"] == "a"].std(axis=0).sum()

    assert width(**option) > 1.1 * width()


def test_key_added_serves_scanpy_s_name_and_ours(blobs):
    sm.tl.umap(blobs, key_added="mine", n_epochs=5)
    np.testing.assert_array_equal(blobs.obsm["mine"], blobs.obsm["X_mine"])
    assert "mine" in blobs.uns and "X_umap" not in blobs.obsm


@pytest.mark.parametrize(
    "options", [{"min_dist": 2}, {"a": 1}, {"maxiter": 5, "n_epochs": 5}, {"method": "rapids"}, {"alpha": 0}]
)
def test_impossible_options_are_named(blobs, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        sm.tl.umap(blobs, **options)


def test_forces_that_overflow_are_an_error_not_a_map(blobs):
    with pytest.raises(ValueError, match="overflowed"):
        sm.tl.umap(blobs, a=1e6, b=4, alpha=999)
    assert "X_umap" not in blobs.obsm

import numpy as np
import pandas as pd
import pytest
from anndata import AnnData
from scipy.spatial.distance import cdist
from sklearn.metrics import roc_auc_score

import spacemap as sm
from spacemap._core.quality import reliability


def test_recall_matches_its_definition_in_any_batches(pbmc, monkeypatch):
    monkeypatch.setattr(reliability, "_BATCH", 256)
    sm.tl.reliability(pbmc, "X_umap", use_rep="X_pca", n_pcs=50)
    true, drawn = (
        np.argsort(cdist(x, x), axis=1)[:, 1:101] for x in (pbmc.obsm["X_pca"], pbmc.obsm["X_umap"])
    )
    expected = [len(set(a) & set(b)) / 100 for a, b in zip(true, drawn, strict=True)]
    assert (np.abs(pbmc.obs["umap_recall"] - expected) > 1e-6).sum() <= 2  # distances that tie in float32


def test_shuffled_cells_are_found_where_the_search_is_approximate():
    roll, rng = sm.datasets.swiss_roll(9000), np.random.default_rng(0)
    roll.obsm["X_wide"] = roll.X @ np.linalg.qr(rng.normal(size=(8, 3)))[0].T
    moved = rng.choice(9000, 180, replace=False)
    roll.obsm["truth"][moved] = roll.obsm["truth"][np.roll(moved, 1)]
    one, two = (sm.tl.reliability(roll, "truth", use_rep="X_wide", n_jobs=n, copy=True).obs for n in (1, 2))
    pd.testing.assert_frame_equal(one, two, check_exact=True)
    assert "truth_recall" not in roll.obs
    is_moved = np.isin(np.arange(9000), moved)
    assert roc_auc_score(is_moved, -one["truth_recall"]) > 0.98
    assert one["truth_lost"][is_moved].mean() > 0.9
    assert not one["truth_lost"][~is_moved].any()


def test_a_small_group_drawn_twice_too_wide_has_error_one():
    adata = sm.datasets.xoi()
    adata = adata[(adata.obs["label"] != "X1") | (np.arange(6000) % 4 == 0)].copy()
    wrong = (adata.obs["label"] == "X1").to_numpy()
    adata.obsm["truth"][wrong] = 2 * adata.obsm["truth"][wrong] - 100
    sm.tl.reliability(adata, "truth")
    error = adata.obs["truth_radius_error"]
    assert error[wrong].median() == pytest.approx(1, abs=0.2)
    assert error[~wrong].abs().median() < 0.1


def test_a_power_law_has_no_error_and_ignoring_density_has():
    radii = np.exp(np.random.default_rng(0).normal(size=500))
    np.testing.assert_allclose(reliability.radius_error(radii, 7 * radii**3), 0, atol=1e-5)
    even = reliability.radius_error(radii, np.ones(500))
    np.testing.assert_allclose(even, np.log2(np.median(radii) / radii), atol=1e-4)


@pytest.mark.parametrize(("distinct", "copies"), [(4, 1), (3, 150)])
def test_tiny_data_and_identical_cells(distinct, copies):
    x = np.repeat(np.random.default_rng(0).normal(size=(distinct, 3)).astype(np.float32), copies, axis=0)
    adata = AnnData(x, obsm={"X_copy": x.copy()})
    sm.tl.reliability(adata, "copy")
    assert (adata.obs["copy_recall"] == 1).all()
    np.testing.assert_allclose(adata.obs["copy_radius_error"], 0, atol=1e-5)


def test_a_torn_off_piece_is_marked_and_a_rare_type_is_not():
    rng = np.random.default_rng(0)
    sizes = [*[400] * 6, 7]
    label = np.repeat(np.arange(7), sizes)
    x = rng.normal(size=(len(label), 12)) + 12 * np.eye(12)[label]
    x[label == 6] = 0.3 * rng.normal(size=(7, 12)) + 12 * np.eye(12)[0] + 8 * np.eye(12)[11]
    y = x[:, 7:9] + np.c_[15 * label, 0 * label]
    torn = (label == 1) & (x[:, 7] > 1)
    y[torn, 1] += 20
    adata = AnnData(x.astype(np.float32), obsm={"X_map": y})
    sm.tl.reliability(adata, "map")
    np.testing.assert_array_equal(adata.obs["map_detached"], torn)
    assert sm.tl.compare(adata, "map").loc["map", "split"] == pytest.approx(100 * (torn.sum() + 7) / len(x))


def test_an_island_that_holds_most_of_its_communities_is_marked(pbmc):
    y = pbmc.obsm["X_umap"]
    sm.tl.reliability(pbmc, "umap")
    assert pbmc.obs["umap_detached"].mean() < 0.02
    t_cell = np.flatnonzero(pbmc.obs["bulk_labels"] == "CD4+/CD25 T Reg")
    torn = np.argsort(cdist([np.median(y[t_cell], axis=0)], y)[0])[:85]
    y[torn] += 100
    sm.tl.reliability(pbmc, "umap")
    assert pbmc.obs["umap_detached"].iloc[torn].all()


def test_batches_that_a_corrected_graph_mixes_are_no_detached_pieces(blobs):
    clean = blobs.obsm["X_pca"].copy()
    blobs.obsm["X_map"] = clean[:, 3:5] + np.c_[10 * blobs.obs["label"].cat.codes, np.zeros(300)]
    blobs.obsm["X_pca"] = clean + 40 * np.eye(10, dtype=np.float32)[5 + np.arange(300) // 60]
    plain = sm.tl.compare(blobs, "map").loc["map"]
    blobs.uns["neighbors"]["params"]["bbknn"] = {"trim": 150}
    corrected = sm.tl.compare(blobs, "map").loc["map"]
    assert plain["touch"] > 50 > 1 > corrected["touch"]
    sm.tl.reliability(blobs, "map")
    assert not blobs.obs["map_detached"].any()
    assert blobs.uns["map_reliability"]["input"]["neighbors_key"] == "neighbors"


def test_a_map_is_checked_against_its_own_input(blobs):
    blobs.obsm["X_scVI"] = np.random.default_rng(0).normal(size=(300, 4)).astype(np.float32)
    sm.tl.umap(blobs, use_rep="X_scVI", n_pcs=2, n_epochs=50)
    own, pcs = (sm.tl.reliability(blobs, "umap", use_rep=rep, copy=True).obs for rep in (None, "X_pca"))
    assert own["umap_recall"].mean() > 0.7 > 0.3 > pcs["umap_recall"].mean()


def test_a_missing_map_changes_nothing(blobs):
    with pytest.raises(ValueError, match="no map 'spacemap'"):
        sm.tl.reliability(blobs)
    assert blobs.obs.columns.tolist() == ["label"]

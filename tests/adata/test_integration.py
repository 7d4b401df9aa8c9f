"""Graphs from the real bbknn and scanpy. Both import umap-learn, which takes seconds, so they share a file."""

import anndata as ad
import bbknn
import numpy as np
import pytest
import scanpy as sc
from stored_graphs import embed, knn, read, share_alike

import spacemap as sm
from spacemap import SpaceMAPWarning


@pytest.fixture(scope="module")
def _batches():
    """Three types in two batches, which lie farther apart than the types."""
    rng = np.random.default_rng(0)
    kind, batch = np.arange(600) % 3, np.arange(600) // 300
    pcs = rng.normal(size=(600, 10)) + 8 * np.eye(10)[kind] + 14 * batch[:, None] * np.eye(10)[9]
    pcs[:, 9] = 14 * batch + 0.1 * rng.normal(size=600)
    adata = ad.AnnData(obs={"kind": kind, "batch": batch.astype(str)}, obsm={"X_pca": pcs.astype("f")})
    bbknn.bbknn(adata, batch_key="batch", computation="cKDTree", n_pcs=10)
    return adata


@pytest.fixture
def batches(_batches):
    return _batches.copy()


@pytest.mark.parametrize("options", [{}, {"flavor": "paper"}, {"recompute": False}, {"use_rep": "X_pca"}])
def test_bbknn_batches_stay_mixed(batches, options):
    positions, record = embed(batches, n_epochs=200, **options)
    assert record["source"] == "stored edges"
    assert share_alike(positions, batches.obs["batch"]) < 0.75
    assert share_alike(positions, batches.obs["kind"]) > 0.95


def test_the_same_cells_split_by_batch_without_bbknn(batches):
    assert share_alike(embed(batches, n_epochs=200, recompute=True)[0], batches.obs["batch"]) > 0.95


def test_bbknn_radius_comes_from_true_neighbours(batches):
    found = read(batches)[0].neighbors
    np.testing.assert_allclose(found.distances.ravel(), knn(batches.obsm["X_pca"], 15).data, rtol=1e-5)


def test_bbknn_is_recognised_without_its_record(batches):
    del batches.uns["neighbors"]
    assert read(batches, n_neighbors=70)[1]["source"] == "stored edges"


def test_a_subset_of_bbknn_keeps_its_correction(batches):
    with pytest.warns(SpaceMAPWarning, match="run BBKNN again"):
        assert embed(batches[::2].copy())[1]["source"] == "stored edges"


@pytest.mark.parametrize(
    "options",
    [{}, {"metric": "manhattan"}, {"n_pcs": 4}, {"method": "gauss"}, {"method": "gauss", "knn": False}],
    ids=str,
)
def test_scanpy_graphs_are_used(blobs, options):
    sc.pp.neighbors(blobs, key_added="g", **options)
    record = embed(blobs, neighbors_key="g")[1]
    assert (record["source"], record["k"], record.get("n_pcs")) == ("stored", 14, options.get("n_pcs"))


@pytest.mark.parametrize("metric", ["euclidean", "correlation"])
def test_our_graph_equals_scanpys(pbmc, metric):
    pbmc.obsm["X_pca"] = pbmc.obsm["X_pca"].astype(float)
    sc.pp.neighbors(pbmc, metric=metric, key_added="theirs")
    sm.pp.neighbors(pbmc, metric=metric)
    for name in ("distances", "connectivities"):
        assert abs(pbmc.obsp[name] - pbmc.obsp[f"theirs_{name}"]).max() < 2e-3
    assert pbmc.uns["neighbors"]["params"] == pbmc.uns["theirs"]["params"]

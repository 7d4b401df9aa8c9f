import anndata as ad
import numpy as np
import pytest
import scanpy as sc
from scipy.spatial.distance import cdist
from sklearn.metrics import adjusted_rand_score
from stored_graphs import embed, knn

import spacemap as sm


@pytest.mark.parametrize("metric", ["euclidean", "cosine", "sqeuclidean", "chebyshev"])
def test_distances_are_the_metrics_own(blobs, metric):
    sm.pp.neighbors(blobs, 8, 6, metric=metric, key_added="k")
    expected = knn(blobs.obsm["X_pca"][:, :6], 7, metric)
    np.testing.assert_array_equal(blobs.obsp["k_distances"].indices, expected.indices)
    np.testing.assert_allclose(blobs.obsp["k_distances"].data, expected.data, rtol=1e-4)
    assert embed(blobs, neighbors_key="k")[1]["source"] == "stored"


def test_scanpys_tools_run_on_the_saved_graph(blobs, tmp_path):
    sm.pp.neighbors(ad.AnnData(blobs.X, obs=blobs.obs), copy=True).write_h5ad(tmp_path / "a.h5ad")
    adata = ad.read_h5ad(tmp_path / "a.h5ad")
    sc.tl.leiden(adata, flavor="igraph", n_iterations=2, resolution=0.1)
    assert adjusted_rand_score(adata.obs["leiden"], adata.obs["label"]) > 0.95
    sc.tl.diffmap(adata, 4)
    assert embed(adata)[1]["use_rep"] == "X_pca"


def test_an_earlier_graph_has_no_say(blobs):
    blobs.uns["neighbors"]["params"] |= {"use_rep": "X", "metric": "cosine", "bbknn": {}}
    sm.pp.neighbors(blobs, 1000)
    params = {"n_neighbors": 300, "method": "umap", "metric": "euclidean", "random_state": 0}
    assert blobs.uns["neighbors"]["params"] == params


@pytest.mark.parametrize(("recall", "most"), [(0.85, 0.97), (1, 1)])
def test_the_recall_is_reached_and_recorded(recall, most):
    points = np.random.default_rng(0).normal(size=(9000, 30)).astype(np.float32)
    adata = sm.pp.neighbors(ad.AnnData(points), recall=recall, copy=True)
    true = np.argsort(cdist(points[:300], points), axis=1)[:, 1:15]
    found = adata.obsp["distances"].indices.reshape(-1, 14)[:300]
    assert recall <= adata.uns["neighbors"]["recall"] <= most
    assert (true[:, :, None] == found[:, None]).any(axis=2).mean() == pytest.approx(
        adata.uns["neighbors"]["recall"], abs=0.04
    )


@pytest.mark.parametrize(
    "options", [{"n_neighbors": 1}, {"recall": 0.5}, {"n_jobs": 0}, {"key_added": ""}, {"metric": "l3"}]
)
def test_bad_options(blobs, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        sm.pp.neighbors(blobs, **options)

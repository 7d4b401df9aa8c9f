import matplotlib
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from anndata import AnnData
from scipy.sparse import csr_matrix
from scipy.spatial.distance import cdist

matplotlib.use("Agg")


@pytest.fixture(scope="session")
def _pbmc():
    return sc.datasets.pbmc68k_reduced()


@pytest.fixture
def pbmc(_pbmc):
    """700 real cells with PCs, `bulk_labels`, scanpy's graph (9 others a row) and its UMAP."""
    return _pbmc.copy()


@pytest.fixture
def blobs():
    """Three groups (`label`) of 100 cells in 10 PCs, with an exact graph of 14 others in scanpy's format."""
    n, k = 300, 14
    rng = np.random.default_rng(0)
    label = np.arange(n) % 3
    pcs = (rng.normal(size=(n, 10)) + 8 * np.eye(10)[label]).astype(np.float32)
    obs = pd.DataFrame(
        {"label": pd.Categorical.from_codes(label, list("abc"))}, [f"cell{i}" for i in range(n)]
    )
    adata = AnnData((pcs @ rng.normal(size=(10, 60))).astype(np.float32), obs=obs, obsm={"X_pca": pcs})
    full = cdist(pcs, pcs)
    nearest = np.argsort(full, axis=1)[:, 1 : k + 1]
    lengths = np.take_along_axis(full, nearest, 1)
    starts = np.arange(n + 1) * k
    adata.obsp["distances"] = csr_matrix((lengths.ravel(), nearest.flatten(), starts), (n, n))
    weights = csr_matrix((np.exp(2 * (lengths[:, :1] - lengths)).ravel(), nearest.flatten(), starts), (n, n))
    adata.obsp["connectivities"] = weights.maximum(weights.T).astype(np.float32)
    adata.uns["neighbors"] = {
        "connectivities_key": "connectivities",
        "distances_key": "distances",
        "params": {"n_neighbors": k + 1, "method": "umap", "metric": "euclidean", "random_state": 0},
    }
    return adata

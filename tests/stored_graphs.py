"""Graphs as other tools store them, built the slow and obvious way."""

import anndata as ad
import numpy as np
from scipy.sparse import csr_matrix
from scipy.spatial.distance import cdist

import spacemap as sm
from spacemap._adata.graph.read import read_cells
from spacemap._core.runtime.threads import Workers


def knn(points, k=14, metric="euclidean", *, own=False):
    """k others a row, nearest first; with `own`, after the cell itself as a stored zero."""
    n = len(points)
    full = cdist(points, points, metric)
    np.fill_diagonal(full, -1)
    nearest = np.argsort(full, axis=1, kind="stable")[:, 1 - own : k + 1]
    values = np.take_along_axis(full, nearest, 1).clip(0)
    return csr_matrix((values.ravel(), nearest.flatten(), np.arange(n + 1) * (k + own)), (n, n))


def weights(distances):
    out = distances.copy()
    out.data = np.exp(-out.data / out.data.mean())
    return out.maximum(out.T).tocsr()


def with_graph(points, k=14, metric="euclidean"):
    adata = ad.AnnData(obsm={"X_pca": points}, obs={"n": np.arange(len(points))})
    adata.obsp["distances"] = knn(points, k, metric)
    adata.uns["neighbors"] = {"params": {"n_neighbors": k + 1, "method": "umap", "metric": metric}}
    return adata


def read(adata, **options):
    return read_cells(adata, seed=0, workers=Workers(1), **options)


def embed(adata, **options):
    """A quick map, which must be finite, and the record of its input."""
    sm.tl.spacemap(adata, **{"n_epochs": 10, **options})
    positions = np.asarray(adata.obsm["X_spacemap"])
    assert positions.shape == (adata.n_obs, 2)
    assert np.isfinite(positions).all()
    return positions, adata.uns["spacemap"]["input"]


def share_alike(positions, labels, k=10):
    """The share of each cell's neighbours on the map that have its label."""
    labels = np.asarray(labels)
    return (labels[knn(positions, k).indices.reshape(-1, k)] == labels[:, None]).mean()

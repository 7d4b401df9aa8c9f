"""Graphs whose record, or whose connectivities, say something else than their distances."""

import anndata as ad
import numpy as np
import pytest
import scanpy as sc
from scipy.sparse import csr_matrix
from stored_graphs import knn, read, weights

import spacemap as sm


def add_spatial_edges(graph):
    return graph + weights(knn(np.random.default_rng(0).random((graph.shape[0], 2)), 2))


def cut_between_halves(graph):
    half = np.arange(graph.shape[0]) % 2
    return csr_matrix(graph.toarray() * (half[:, None] == half))


@pytest.mark.parametrize("edit", [add_spatial_edges, cut_between_halves])
@pytest.mark.parametrize("options", [{}, {"recompute": False}, {"n_neighbors": 30}])
def test_edited_connectivities_are_laid_out(blobs, edit, options):
    assert read(blobs, **options)[0].edges is None
    blobs.obsp["connectivities"] = edited = edit(blobs.obsp["connectivities"])
    cells, record = read(blobs, **options)
    np.testing.assert_allclose(cells.edges.toarray(), edited.toarray() / edited.max(), rtol=1e-5)
    assert record["source"] == "stored edges" and cells.neighbors.k == options.get("n_neighbors", 14)


@pytest.mark.filterwarnings("ignore:.*identical")
@pytest.mark.parametrize("method", ["umap", "gauss"])
@pytest.mark.parametrize("copies", [1, 3])
def test_scanpys_own_connectivities_are_not_taken_for_edited(blobs, method, copies):
    adata = ad.AnnData(np.repeat(blobs.obsm["X_pca"], copies, axis=0))
    sc.pp.neighbors(adata, method=method)
    assert read(adata)[0].edges is None


def test_many_identical_cells_are_warned_of(blobs):
    x = blobs.obsm["X_pca"]
    x[:5] = x[0]
    read(ad.AnnData(x))
    x[:40] = x[0]
    with pytest.warns(sm.SpaceMAPWarning, match="40 of the 300 cells are identical"):
        read(ad.AnnData(x))
    with pytest.warns(sm.SpaceMAPWarning, match="40 of the 300 cells are identical"):
        sm.SpaceMAP(n_epochs=1).fit(x)


def test_fragments_beside_a_graph_with_no_record_are_passed_over(blobs):
    pcs = blobs.obsm.pop("X_pca")
    blobs.obsm["fragment_paired"], blobs.obsm["X_spectral"] = csr_matrix((300, 3 * 10**9), dtype="u4"), pcs
    del blobs.uns["neighbors"]
    assert read(blobs)[1]["use_rep"] == "X_spectral"


def test_a_representation_that_is_recorded_as_an_accessor(blobs):
    acc = pytest.importorskip("anndata.acc")
    blobs.obsm["latent"], blobs.obsm["X_pca"] = blobs.obsm["X_pca"], blobs.X[:, :10].copy()
    blobs.uns["neighbors"]["params"]["use_rep"] = acc.A.obsm["latent"]
    record = read(blobs)[1]
    assert (record["source"], record["use_rep"]) == ("stored", "latent")

"""Graphs in the layouts of rapids-singlecell, anndataR and scanpy 1.13."""

import inspect

import anndata as ad
import numpy as np
import pytest
import scanpy as sc
from scipy.sparse import csr_matrix
from scipy.spatial.distance import cdist
from stored_graphs import knn, read, weights

from spacemap import SpaceMAPWarning
from spacemap._adata.representation import load, locate_recorded

needs_scanpy_1_13 = pytest.mark.skipif(
    "use" not in inspect.signature(sc.pp.neighbors).parameters, reason="needs scanpy 1.13"
)


@pytest.fixture
def batches(blobs):
    """Three neighbours from each of two distant batches."""
    blobs.obs["batch"] = np.repeat(["1", "2"], 150)
    blobs.obsm["X_pca"][150:, 9] += 20
    full = cdist(blobs.obsm["X_pca"], blobs.obsm["X_pca"])
    nearest = np.hstack([start + np.argsort(full[:, start : start + 150])[:, :3] for start in (0, 150)])
    lengths = np.take_along_axis(full, nearest, 1)
    blobs.obsp["distances"] = csr_matrix((lengths.ravel(), nearest.ravel(), np.arange(301) * 6))
    blobs.obsp["connectivities"] = weights(blobs.obsp["distances"])
    blobs.uns["neighbors"]["params"] |= {"n_neighbors": 6, "method": "rapids", "trim": 30}
    return blobs


def joins_batches(cells):
    return cells.edges is not None and cells.edges[:150, 150:].nnz >= 3 * 150


@pytest.mark.parametrize("options", [{}, {"use_rep": "pca"}, {"n_neighbors": 30}, {"n_pcs": 5}])
def test_rapids_bbknn_keeps_its_edges(batches, options):
    cells, record = read(batches, **options)
    assert joins_batches(cells)
    assert record.get("n_pcs") == options.get("n_pcs")
    assert cells.points.shape[1] == options.get("n_pcs", 10)


def test_options_that_kept_edges_leave_unused_are_warned_of(batches):
    read(batches, use_rep="X_pca", connectivities=True)
    with pytest.warns(SpaceMAPWarning, match="no effect"):
        assert joins_batches(read(batches, metric="cosine", connectivities=True)[0])
    alone = ad.AnnData(obs=batches.obs, obsp=dict(batches.obsp), uns=dict(batches.uns))
    with pytest.warns(SpaceMAPWarning, match="no effect"):
        assert "n_pcs" not in read(alone, n_pcs=5, connectivities=True)[1]


@needs_scanpy_1_13
def test_scanpys_own_bbknn_keeps_its_edges(batches):
    sc.pp.bbknn(batches, batch="obs.batch")
    assert joins_batches(read(batches)[0])


@pytest.fixture(params=["", "RNA_"])
def seurat(blobs, request):
    nn = knn(blobs.obsm["X_pca"], 19, own=True)
    nn.data[:] = 1
    snn = (nn @ nn.T).tocsc()
    snn.data /= 40 - snn.data
    graphs = {f"{request.param}nn": nn.tocsc(), f"{request.param}snn": snn}
    return ad.AnnData(obs=blobs.obs, obsm={"pca": blobs.obsm["X_pca"]}, obsp=graphs)


def test_seurats_bare_graphs_are_used_when_named(seurat):
    for name, matrix in seurat.obsp.items():
        for options in ({}, {"recompute": False}, {"use_rep": "pca", "n_pcs": 5}):
            cells, record = read(seurat, neighbors_key=name, **options)
            assert (record["source"], record["neighbors_key"], record["use_rep"]) == (
                "stored edges",
                name,
                "pca",
            )
            linked = (matrix + matrix.T).toarray() > 0
            np.testing.assert_array_equal(cells.edges.toarray() > 0, linked & ~np.eye(300, dtype=bool))


def test_seurats_bare_graphs_are_not_passed_over_in_silence(seurat):
    with pytest.warns(SpaceMAPWarning, match=r"snn' holds similarities.*searched again in `obsm\['pca'\]`"):
        assert read(seurat)[1]["source"] == "search"
    assert read(seurat, use_rep="pca")[1]["source"] == "search"
    assert read(seurat, recompute=False)[1]["neighbors_key"].endswith("snn")
    with pytest.raises(ValueError, match=r"The graphs in `adata` are: '\w*snn', '\w*nn'"):
        read(seurat, neighbors_key="wsnn")


@pytest.fixture
def layered(blobs):
    blobs.layers["corrected"] = blobs.X * np.linspace(0, 2, 60, dtype=np.float32)
    blobs.obsp["distances"] = knn(blobs.layers["corrected"])
    blobs.obsp["connectivities"] = weights(blobs.obsp["distances"])
    blobs.uns["neighbors"]["params"] |= {"layer": "corrected", "n_pcs": 5}  # scanpy ignores that for a layer
    return blobs


@pytest.mark.parametrize(("options", "route"), [({}, "stored"), ({"n_neighbors": 30}, "search")])
def test_a_graph_on_a_layer(layered, options, route):
    cells, record = read(layered, **options)
    assert (record["source"], record["use_rep"], record["layer"]) == (route, "X", "corrected")
    np.testing.assert_array_equal(cells.points, layered.layers["corrected"])
    np.testing.assert_array_equal(load(layered, locate_recorded(layered, record)).points, cells.points)


def test_a_layer_that_changed_or_is_gone(layered):
    assert "layer" not in read(layered, use_rep="X")[1]
    layered.layers["corrected"] = 2 * layered.layers["corrected"]
    with pytest.warns(SpaceMAPWarning, match=r"searched again in `layers\['corrected'\]`"):
        read(layered)
    del layered.layers["corrected"]
    assert read(layered)[0].points is None
    with pytest.raises(ValueError, match="the layer 'corrected', which is gone"):
        read(layered, recompute=True)


@needs_scanpy_1_13
def test_what_scanpys_use_and_out_record(layered):
    from anndata.acc import A

    for use, expected in (
        (A.layers["corrected"], ("X", "corrected")),
        (A.X, ("X", None)),
        (A.obsm["X_pca"], ("X_pca", None)),
    ):
        sc.pp.neighbors(layered, use=use, out=A.obsp["mine"], method="gauss")
        record = read(layered, neighbors_key="mine")[1]
        assert (record["source"], record["use_rep"], record.get("layer")) == ("stored", *expected)

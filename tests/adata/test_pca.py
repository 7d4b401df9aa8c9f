"""The PCA that is run when there is none, and the options that pick columns."""

import anndata as ad
import numpy as np
import pytest
import scanpy as sc
from scipy import sparse
from stored_graphs import read

import spacemap as sm
from spacemap import SpaceMAPWarning
from spacemap._adata.representation import load, locate_recorded
from spacemap._core.expression import pca as solver


@pytest.fixture
def genes(_pbmc):
    """Real log counts, with a `highly_variable` column and nothing computed."""
    return ad.AnnData(_pbmc.raw.X.copy(), var=_pbmc.var[["highly_variable"]].copy())


def assert_same_axes(ours, theirs, tolerance=2e-3):
    signs = np.sign((ours * theirs).sum(axis=0))
    np.testing.assert_allclose(ours * signs, theirs, atol=tolerance * np.abs(theirs).max())


@pytest.mark.parametrize("masked", [True, False])
def test_the_stored_pca_is_scanpys(genes, masked, tmp_path):
    if not masked:
        del genes.var["highly_variable"]
    theirs = genes.copy()
    sc.pp.pca(theirs, n_comps=12)
    sm.pp.neighbors(genes, n_pcs=12, metric="cosine")
    genes.write_h5ad(tmp_path / "a.h5ad")
    ours = ad.read_h5ad(tmp_path / "a.h5ad")
    assert_same_axes(ours.obsm["X_pca"], theirs.obsm["X_pca"])
    assert_same_axes(ours.varm["PCs"], theirs.varm["PCs"])
    for name in ("variance", "variance_ratio"):
        np.testing.assert_allclose(ours.uns["pca"][name], theirs.uns["pca"][name], rtol=1e-3)
    assert ours.uns["pca"]["params"].get("mask_var") == theirs.uns["pca"]["params"]["mask_var"]
    assert read(ours)[1]["source"] == "stored"


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
@pytest.mark.parametrize(
    ("convert", "limits"),
    [
        (np.asarray, {}),
        (np.asarray, {"_FEW": 0}),
        (lambda x: x[:30], {}),
        (sparse.csr_matrix, {"_MOST_PLACES": 0}),
    ],
    ids=["covariance", "dense arpack", "full", "sparse arpack"],
)
def test_every_solver_gives_the_svd(monkeypatch, convert, limits, scale):
    for name, value in limits.items():
        monkeypatch.setattr(solver, name, value)
    values = np.random.default_rng(0).normal(3, 1, (200, 60)) * 0.8 ** np.arange(60) * scale
    x = convert(values.astype(np.float32))
    before, dense = x.copy(), values[: x.shape[0]]
    found = solver.pca(x, 4, columns=np.arange(1, 60))
    u, s, _ = np.linalg.svd(dense[:, 1:] - dense[:, 1:].mean(axis=0), full_matrices=False)
    assert_same_axes(found.scores, (u * s)[:, :4])
    assert_same_axes(found.scores, (dense - found.mean) @ found.loadings)
    np.testing.assert_allclose(found.variance, s[:4] ** 2 / (len(dense) - 1), rtol=1e-3)
    assert abs(x - before).max() == 0


def test_an_unstored_pca_can_be_repeated_from_the_record(genes):
    cells, record = read(genes, n_pcs=5)
    assert (record["mask_var"], list(genes.obsm)) == ("highly_variable", [])
    np.testing.assert_array_equal(load(genes, locate_recorded(genes, record)).points, cells.points)
    alone = read(ad.AnnData(genes[:, genes.var["highly_variable"]].X), n_pcs=5)[0]
    np.testing.assert_array_equal(alone.points, cells.points)
    del genes.var["highly_variable"]
    with pytest.raises(ValueError, match="picked the genes, is gone"):
        locate_recorded(genes, record)


def test_a_column_with_gaps_or_no_gene(genes):
    expected = read(genes, n_pcs=3)[0].points
    genes.var["highly_variable"] = genes.var["highly_variable"].map({True: True, False: np.nan})
    np.testing.assert_array_equal(read(genes, n_pcs=3)[0].points, expected)
    genes.var["highly_variable"] = False
    with pytest.raises(ValueError, match="marks no gene"):
        read(genes)


def test_the_remains_of_an_earlier_pca_are_left_alone(blobs):
    del blobs.obsm["X_pca"]
    blobs.uns["pca"] = {"variance": np.ones(3)}
    with pytest.warns(SpaceMAPWarning, match="was there already"):
        sm.pp.neighbors(blobs)
    assert (list(blobs.uns["pca"]), list(blobs.varm), list(blobs.obsm)) == (["variance"], [], ["X_pca"])


@pytest.mark.parametrize("key", ["X_lsi", "X_scVI", "X_pca_harmony", "harmony", "integrated.cca", "X_emb"])
def test_a_reduction_is_not_passed_over_in_silence(blobs, key):
    adata = ad.AnnData(blobs.X, obsm={key: blobs.obsm["X_pca"]})
    for tool in (read, lambda a: sm.pp.neighbors(a, copy=True)):
        with pytest.warns(SpaceMAPWarning, match=f"passing over '{key}'"):
            tool(adata)
    read(adata, use_rep=key)


def test_maps_and_measurements_are_no_reductions(blobs):
    pcs = blobs.obsm["X_pca"]
    read(
        ad.AnnData(blobs.X, obsm={"X_umap_harmony": pcs[:, :2], "protein_expression": pcs, "X_diffmap": pcs})
    )


@pytest.mark.parametrize(
    ("width", "options"),
    [(20, {"n_pcs": 5}), (60, {"n_pcs": 5, "use_rep": "X"}), (60, {"n_pcs": 0, "use_rep": "X_pca"})],
)
def test_an_n_pcs_without_effect_is_warned_of_and_not_recorded(blobs, width, options):
    adata = ad.AnnData(blobs.X[:, :width], obsm=dict(blobs.obsm))
    with pytest.warns(SpaceMAPWarning, match="n_pcs=.*no effect"):
        assert "n_pcs" not in read(adata, **options)[1]
    with pytest.warns(SpaceMAPWarning, match="n_pcs=.*no effect"):
        sm.pp.neighbors(adata, **options)
    assert "n_pcs" not in adata.uns["neighbors"]["params"]


def test_more_pcs_than_there_is_room_for(blobs):
    with pytest.warns(SpaceMAPWarning, match="only 60 PCs"):
        assert read(ad.AnnData(blobs.X), n_pcs=70)[1]["n_pcs"] == 60

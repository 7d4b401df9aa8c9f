import anndata as ad
import dask.array as da
import numpy as np
import pandas as pd
import pytest
from oracles import recall
from scipy import sparse
from scipy.spatial.distance import pdist
from stored_graphs import embed, read, share_alike

import spacemap as sm
from spacemap import SpaceMAPWarning
from spacemap._adata.graph.provenance import locate, read_representation


def cells(x):
    return ad.AnnData(obs=pd.DataFrame(index=[f"c{i}" for i in range(x.shape[0])]), obsm={"X_pca": x})


def read_only(x):
    x = x.copy()
    x.flags.writeable = False
    return x


FORMS = {
    "fortran": np.asfortranarray,
    "slice": lambda x: np.repeat(x, 2, axis=1)[:, ::2],
    "read-only": read_only,
    "float16": lambda x: x.astype(np.float16),
    "float64": lambda x: x.astype(np.float64),
    "big-endian": lambda x: x.astype(">f4"),
    "int": lambda x: x.astype(np.int32),
    "table": lambda x: pd.DataFrame(x, index=cells(x).obs_names),
    "csr": sparse.csr_matrix,
    "csc": sparse.csc_array,
    "dask": lambda x: da.from_array(x, chunks=64),
}


@pytest.mark.parametrize("convert", FORMS.values(), ids=FORMS)
@pytest.mark.parametrize("stored", [False, True])
def test_any_form_gives_the_map_of_clean_float32(blobs, convert, stored):
    values = np.round(20 * blobs.obsm["X_pca"])
    clean, adata = cells(values), cells(convert(values))
    for each in (clean, adata) if stored else ():
        sm.pp.neighbors(each)
    positions, record = embed(adata)
    assert record["source"] == ("stored" if stored else "search")
    np.testing.assert_array_equal(positions, embed(clean)[0])


def test_small_sparse_x_is_used_as_it_is(blobs):
    x = blobs.obsm["X_pca"]
    np.testing.assert_array_equal(embed(ad.AnnData(sparse.csr_matrix(x)))[0], embed(cells(x))[0])


@pytest.mark.parametrize(("scale", "shift"), [(1e-6, 0), (1e6, 0), (1, 1e9), (1e-6, 1)])
def test_units_and_origin(blobs, scale, shift):
    x = blobs.obsm["X_pca"].astype(float)
    plain, moved = cells(x), cells(x * scale + shift)
    expected, positions = embed(plain, n_epochs=0)[0], embed(moved, n_epochs=0)[0]
    np.testing.assert_allclose(moved.obs["spacemap_radius"], scale * plain.obs["spacemap_radius"], rtol=1e-3)
    assert np.corrcoef(pdist(positions), pdist(expected))[0, 1] > 0.98
    # From that start, rounding moves cells within their round groups as another seed would.
    assert recall(x, embed(moved)[0]) == pytest.approx(recall(x, embed(plain)[0]), abs=0.02)


@pytest.mark.parametrize("scale", [2.0**-20, 2.0**20])
def test_units_that_round_alike_give_the_same_map(blobs, scale):
    x = blobs.obsm["X_pca"]
    expected, positions = embed(cells(x))[0], embed(cells(x * scale))[0]
    assert np.corrcoef(pdist(positions), pdist(expected))[0, 1] > 0.98


def test_scanpys_rule(blobs):
    del blobs.uns["neighbors"]
    assert locate(blobs).key == "X_pca"
    assert locate(blobs, n_pcs=0).key == locate(blobs[:, :50]).key == "X"
    blobs.obsm["pca"] = blobs.obsm.pop("X_pca")
    assert locate(blobs).key == locate(blobs, use_rep="X_pca").key == "pca"


def test_the_graphs_representation_is_the_default(blobs):
    blobs.obsm["X_harmony"] = blobs.obsm["X_pca"][::-1].copy()
    sm.pp.neighbors(blobs, use_rep="X_harmony", n_pcs=6, metric="cosine")
    found = read_representation(blobs)
    assert (found.key, found.n_pcs, found.metric) == ("X_harmony", 6, "cosine")
    assert embed(blobs, recompute=True)[1]["use_rep"] == "X_harmony"
    assert read_representation(blobs, use_rep="X_pca").points.shape == (300, 10)
    del blobs.obsm["X_harmony"]
    with pytest.raises(ValueError, match="'X_harmony', which is gone"):
        embed(blobs, recompute=True)


def test_pcs_are_computed_and_not_stored(blobs):
    adata = ad.AnnData(blobs.X)
    positions, record = embed(adata, n_epochs=50)
    assert (record["use_rep"], record["n_pcs"], list(adata.obsm)) == ("X", 50, ["X_spacemap"])
    assert share_alike(positions, blobs.obs["label"]) > 0.95


@pytest.mark.parametrize("convert", [np.asarray, sparse.csr_matrix])
def test_raw_counts_get_a_warning(convert):
    rng = np.random.default_rng(0)
    counts = rng.poisson(rng.lognormal(-1, 1.5, 80), (100, 80))
    with pytest.warns(SpaceMAPWarning, match="raw counts"):
        embed(ad.AnnData(convert(counts)))
    embed(ad.AnnData(convert(np.log1p(counts))))


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("options", [{}, {"recompute": True}, {"metric": "cosine"}])
def test_nan_is_counted_and_named(blobs, value, options):
    blobs.obsm["X_pca"][[7, 9], 3] = value
    with pytest.raises(ValueError, match=r"X_pca.* 2 cells \('cell7', 'cell9'\)"):
        embed(blobs, **options)


def test_nan_in_sparse_x_is_named(blobs):
    blobs.X[4, 0] = np.nan
    with pytest.raises(ValueError, match=r"1 cell \('cell4'\)"):
        embed(ad.AnnData(sparse.csr_matrix(blobs.X), obs=blobs.obs))


def test_a_zero_row_under_cosine(blobs):
    blobs.obsm["X_pca"][5] = 0
    with pytest.warns(SpaceMAPWarning, match="all zero"):
        embed(blobs, metric="cosine")


@pytest.mark.parametrize("flavor", ["balanced", "paper"])
@pytest.mark.parametrize("n", [4, 5, 12])
def test_fields_shrink(blobs, n, flavor):
    assert embed(cells(blobs.obsm["X_pca"][:n]), flavor=flavor)[1]["k"] == n - 1


@pytest.mark.parametrize(
    ("x", "match"),
    [(np.eye(3), "At least 4 cells"), (np.ones((0, 3)), "At least 4"), (np.ones((30, 70)), "identical")],
)
def test_nothing_to_map(x, match):
    for adata in (cells(x), ad.AnnData(x)):
        with pytest.raises(ValueError, match=match):
            embed(adata)


def test_a_view_leaves_its_parent_alone(blobs):
    view = blobs[blobs.obs["label"] != "a"]
    expected = embed(view.copy())[0]
    np.testing.assert_array_equal(embed(view)[0], expected)
    assert (list(blobs.obsm), list(blobs.obs), list(blobs.uns)) == (["X_pca"], ["label"], ["neighbors"])


@pytest.mark.filterwarnings("ignore:Observation names")
def test_duplicate_names(blobs):
    plain = blobs.copy()
    blobs.obs_names = ["a", "b"] * 150
    np.testing.assert_array_equal(embed(blobs)[0], embed(plain)[0])
    np.testing.assert_array_equal(blobs.obs["spacemap_radius"], plain.obs["spacemap_radius"])


def test_x_is_not_loaded(blobs):
    def explode(block):
        raise AssertionError("X was loaded")

    blobs.X = da.from_array(blobs.X).map_blocks(explode, meta=blobs.X[:0])
    assert embed(blobs)[1]["source"] == "stored"
    assert embed(blobs, recompute=True)[1]["source"] == "search"


@pytest.mark.parametrize("convert", [np.asarray, sparse.csr_matrix])
def test_backed(blobs, tmp_path, convert):
    blobs.X = convert(blobs.X)
    blobs.write_h5ad(path := tmp_path / "a.h5ad")
    before = path.read_bytes()
    backed = ad.read_h5ad(path, backed="r")
    for options in ({}, {"use_rep": "X"}):
        np.testing.assert_array_equal(embed(backed, **options)[0], embed(blobs, **options)[0])
    assert backed.isbacked
    subset = backed[backed.obs["label"] != "a"]
    assert sm.tl.spacemap(subset, n_epochs=5, copy=True).obsm["X_spacemap"].shape == (200, 2)
    with pytest.raises(ValueError, match="copy=True"):
        embed(subset)
    backed.file.close()
    assert path.read_bytes() == before


@pytest.mark.skipif(not hasattr(ad.experimental, "read_lazy"), reason="needs anndata 0.12")
@pytest.mark.parametrize("suffix", ["h5ad", "zarr"])
def test_read_lazy(blobs, tmp_path, suffix):
    getattr(blobs, f"write_{suffix}")(path := tmp_path / f"a.{suffix}")
    lazy = ad.experimental.read_lazy(path)
    assert isinstance(locate(lazy).matrix, da.Array)
    expected = embed(blobs)[0]
    for _ in range(2):
        np.testing.assert_array_equal(embed(lazy)[0], expected)
    np.testing.assert_array_equal(lazy.to_memory().obs["spacemap_radius"], blobs.obs["spacemap_radius"])


@pytest.mark.parametrize(
    ("options", "match"),
    [
        ({"use_rep": "X_scvi"}, "X_scvi.*holds 'X_pca'"),
        ({"use_rep": "words"}, "numbers"),
        ({"n_pcs": 11}, "only 10 columns"),
        ({"n_pcs": -1}, "n_pcs"),
        ({"metric": "cosin"}, "'cosine'"),
        ({"key_added": "a/b"}, "slashes"),
    ],
)
def test_wrong_options_list_what_is_there(blobs, options, match):
    blobs.obsm["words"] = np.full((300, 2), "a")
    with pytest.raises(ValueError, match=match):
        sm.tl.spacemap(blobs, **options)


def test_an_array_is_pointed_to_the_estimator():
    with pytest.raises(ValueError, match=r"sm\.SpaceMAP"):
        read(np.eye(5))

import tracemalloc

import anndata as ad
import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy.sparse import csc_matrix
from scipy.spatial import KDTree

import spacemap as sm
from spacemap import SpaceMAPWarning

COLUMNS = [f"spacemap_{name}" for name in ("local_dim", "global_dim", "radius", "fit_weight")]
DENSE, SPARSE, BRIDGE = 3, 4, 5


def cells(points):
    return ad.AnnData(obs=pd.DataFrame(index=np.arange(points.shape[0]).astype(str)), obsm={"X_pca": points})


def mapped(adata, **options):
    sm.tl.spacemap(adata, fit_size=120, n_epochs=30, **options)
    return np.column_stack([adata.obsm["X_spacemap"], *(np.asarray(adata.obs[name]) for name in COLUMNS)])


@pytest.fixture(scope="module")
def atlas():
    """30,000 cells: three common types, two of 0.15 % each, and as many cells on a bridge."""
    rng = np.random.default_rng(0)
    label = np.repeat(np.arange(6), [9955] * 3 + [45] * 3)
    points = rng.normal(size=(len(label), 6)) * np.array([0.6, 1, 1.5, 0.3, 1.5, 0.5])[label, None]
    points += 16 * np.eye(6, dtype=float)[label] * (label != BRIDGE)[:, None]
    along = rng.uniform(0.2, 0.8, 45)
    points[label == BRIDGE, :2] += 16 * np.column_stack([along, 1 - along])
    adata = cells(points.astype(np.float32))
    adata.obs["label"] = label
    sm.tl.spacemap(adata, fit_size=2000)
    return adata


@pytest.fixture
def points():
    rng = np.random.default_rng(0)
    return (rng.normal(size=(1500, 6)) + 8 * np.eye(6)[np.arange(1500) % 3]).astype(np.float32)


def test_the_sample_keeps_rare_types_and_bridges(atlas):
    weight, label = atlas.obs["spacemap_fit_weight"], atlas.obs["label"].to_numpy()
    assert (weight > 0).sum() == 2000
    assert (np.bincount(label[weight > 0])[DENSE:] >= 20).all()  # a uniform sample has 3 of each
    np.testing.assert_allclose(np.bincount(label, weight), np.bincount(label), rtol=0.25)
    y = atlas.obsm["X_spacemap"]
    for rare in (DENSE, SPARSE):
        assert (label[KDTree(y).query(y[label == rare], 16)[1]] == rare).mean() > 0.98


def test_radii_are_those_among_all_cells(atlas):
    full = cells(atlas.obsm["X_pca"])
    sm.tl.geometry(full)
    assert np.isfinite(atlas.obs[COLUMNS]).all(axis=None)
    ratio = atlas.obs["spacemap_radius"] / full.obs["spacemap_radius"]
    # Uncorrected, the common types would be at 15 ** (1 / 6) = 1.6, and the rare ones near 1.
    by_type = ratio.groupby(atlas.obs["label"]).median()
    np.testing.assert_allclose(by_type[:BRIDGE], 1, atol=0.1)
    assert atlas.obs["spacemap_global_dim"].median() == pytest.approx(6, abs=0.7)


def test_a_rare_dense_type_is_drawn_dense_though_it_is_oversampled(atlas):
    y = atlas.obsm["X_spacemap"]
    drawn = pd.Series(KDTree(y).query(y, 16)[0][:, -1]).groupby(atlas.obs["label"].to_numpy()).median()
    assert drawn[0] < drawn[1] < drawn[2]
    assert drawn[DENSE] < drawn[2] < drawn[SPARSE]


def test_projecting_on_such_a_map_uses_its_sample(points):
    mapped(adata := cells(points))
    sm.tl.project(query := cells(points[::7]), adata)
    np.testing.assert_array_equal(query.obsm["X_spacemap"], adata.obsm["X_spacemap"][::7])


def test_a_sample_of_flat_data_is_stretched_no_more_than_as_many_cells_are():
    x = np.random.default_rng(0).random((40_000, 2))
    sampled, few = sm.tl.spacemap(ad.AnnData(x), fit_size=1500, copy=True), ad.AnnData(x[:1500])
    sm.tl.spacemap(few)
    assert sampled.obsm["X_spacemap"].std() == pytest.approx(few.obsm["X_spacemap"].std(), rel=0.25)


def test_placed_cells_fill_a_noisy_group_as_its_sample_does():
    adata = cells(np.random.default_rng(0).normal(size=(20_000, 30)).astype(np.float32))
    sm.tl.spacemap(adata, fit_size=1000)
    y, weight = adata.obsm["X_spacemap"], adata.obs["spacemap_fit_weight"].to_numpy()
    sample, placed = y[weight > 0], y[weight == 0]
    np.testing.assert_allclose(
        placed.std(axis=0), np.cov(sample.T, aweights=weight[weight > 0]).diagonal() ** 0.5, rtol=0.1
    )
    near, far = KDTree(placed).query(placed[:2000], [21, 201])[0].T
    assert np.log(near**2 / far**2).std() < 0.4  # evenly scattered cells give 0.22


FORMS = {
    "dask": lambda x: da.from_array(x, (70, 4)),
    "one chunk": lambda x: da.from_array(x, -1),
    "uneven chunks": lambda x: da.from_array(x, ((1, 0, 999, 500), 6)),
    "sparse chunks": lambda x: da.from_array(x, (400, 6)).map_blocks(csc_matrix),
    "sparse": csc_matrix,
    "table": lambda x: pd.DataFrame(x, np.arange(len(x)).astype(str)),
    "float64": lambda x: np.asfortranarray(x, np.float64),
}


@pytest.mark.parametrize("convert", FORMS.values(), ids=FORMS)
def test_the_map_does_not_depend_on_storage_or_threads(points, convert):
    np.testing.assert_array_equal(mapped(cells(convert(points))), mapped(cells(points), n_jobs=1))


@pytest.mark.parametrize("suffix", ["h5ad", "zarr"])
def test_read_lazy(points, tmp_path, suffix):
    getattr(cells(points), f"write_{suffix}")(path := tmp_path / f"a.{suffix}")
    np.testing.assert_array_equal(mapped(ad.experimental.read_lazy(path)), mapped(cells(points)))


def test_the_matrix_is_never_gathered(points):
    mapped(cells(da.from_array(points)))
    matrix = da.random.default_rng(0).random((16_000, 400), chunks=(500, 400))
    tracemalloc.start()
    try:
        mapped(cells(matrix), n_jobs=1)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < matrix.nbytes / 3


@pytest.mark.parametrize(
    "options",
    [{"metric": "cosine"}, {"metric": "manhattan"}, {"flavor": "paper"}, {"n_pcs": 3, "init_pos": "pca"}],
    ids=str,
)
def test_options_reach_the_placed_cells(points, options):
    y, label = mapped(cells(points), **options)[:, :2], np.arange(1500) % 3
    assert (label[KDTree(y).query(y, 10)[1]] == label[:, None]).mean() > 0.97


def test_a_size_that_covers_all_cells_is_the_plain_map(points):
    mapped(adata := cells(points))
    sm.tl.spacemap(adata, fit_size=1500)
    sm.tl.spacemap(plain := cells(points))
    np.testing.assert_array_equal(adata.obsm["X_spacemap"], plain.obsm["X_spacemap"])
    assert "spacemap_fit_weight" not in adata.obs


def test_a_batch_correction_is_not_silently_undone(blobs):
    blobs.uns["neighbors"]["params"]["bbknn"] = {"batch_key": "batch"}
    with pytest.raises(ValueError, match="BBKNN"):
        mapped(blobs)
    blobs.obsm["X_harmony"] = blobs.obsm["X_pca"]
    np.testing.assert_array_equal(mapped(blobs, use_rep="X_harmony"), mapped(blobs, recompute=True))
    del blobs.uns["neighbors"]
    with pytest.warns(SpaceMAPWarning, match="does not say how it was built"):
        mapped(blobs)


def test_bad_input(points):
    for size in (0, 99, 0.5, "all", True):
        with pytest.raises(ValueError, match="fit_size"):
            sm.tl.spacemap(cells(points), fit_size=size)
    with pytest.raises(ValueError, match="recompute=False"):
        mapped(cells(points), recompute=False)
    with pytest.raises(ValueError, match="would load all of `X`"):
        mapped(ad.AnnData(da.ones((1500, 60))))
    points[1::2, 2] = np.nan
    with pytest.raises(ValueError, match=r"750 cells \('1', '3',"):
        mapped(adata := cells(da.from_array(points, 300)))
    assert adata.obs.empty and not adata.uns

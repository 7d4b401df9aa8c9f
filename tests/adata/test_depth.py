import anndata as ad
import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from spacemap import SpaceMAPWarning
from spacemap._adata import counts as module
from spacemap._adata.depth import read_depth, read_depth_like

rng = np.random.default_rng(0)
COUNTS = rng.poisson(rng.lognormal(0, 0.5, (120, 1)) * rng.lognormal(1.5, 1.5, 80)).astype(np.float32)
SIZES = COUNTS.sum(axis=1)
LOGGED = np.log1p(1e4 * COUNTS / SIZES[:, None])


def cells(x=LOGGED, layers=None, **obs):
    return ad.AnnData(x, obs=pd.DataFrame(obs, [f"c{i}" for i in range(120)]), layers=layers)


def assert_sizes(found, key):
    assert found.key == key
    np.testing.assert_allclose(found.log, np.log(SIZES), atol=0.01)


@pytest.mark.parametrize("name", ["total_counts", "n_counts", "nCount_RNA", "nUMI", "sum"])
def test_usual_columns(name):
    assert_sizes(read_depth(cells(n_genes=SIZES[::-1], **{name: SIZES.astype(int)}), "auto"), name)


@pytest.mark.parametrize(
    ("name", "log"),
    [("log1p_total_counts", np.log1p), ("ln_umi", np.log), ("nUMI_log10", np.log10), ("log2_umi", np.log2)],
)
def test_a_logarithm_is_not_taken_twice(name, log):
    assert_sizes(read_depth(cells(**{name: log(SIZES)}), name), name)


def test_size_factors_and_centred_logarithms():
    factors = SIZES / SIZES.mean()
    for name, values in {"a": factors, "log_a": np.log(factors)}.items():
        np.testing.assert_allclose(read_depth(cells(**{name: values}), name).log, np.log(factors), atol=1e-5)


def test_what_is_no_size_is_unknown():
    values = pd.array([0, None, -1, np.inf, *SIZES[4:]], "Float64")
    found = read_depth(cells(total_counts=values), "auto")
    assert np.isnan(found.log).tolist() == [True] * 4 + [False] * 116
    assert found.record()["n_unknown"] == 4


def test_auto_passes_over_what_cannot_be_the_depth():
    adata = cells(layers={"counts": COUNTS}, total_counts=np.full(120, 1e4), n_counts=["a"] * 120)
    assert_sizes(read_depth(adata, "auto"), "counts")
    assert not read_depth(adata, "total_counts").varies
    assert read_depth(adata, None) is None
    pixels = rng.integers(0, 256, COUNTS.shape)
    for x in (LOGGED, pixels, COUNTS[:, :40], None):
        assert read_depth(cells(x), "auto") is None


def test_a_base_comes_from_the_record_or_the_name_and_not_from_the_values():
    shallow = np.log(SIZES / 20)
    np.testing.assert_allclose(read_depth(cells(log_counts=shallow), "auto").log, shallow)
    with pytest.warns(SpaceMAPWarning, match="taken for natural logarithms"):
        record = read_depth(cells(a=np.log(SIZES)), "a").record()
    np.testing.assert_allclose(read_depth_like(cells(a=shallow / 4), record).log, shallow / 4)


def test_a_column_with_gaps_gives_way_to_counts_or_is_warned_of():
    column = np.where(np.arange(120) < 20, SIZES, np.nan)
    assert_sizes(read_depth(cells(layers={"counts": COUNTS}, total_counts=column), "auto"), "counts")
    with pytest.warns(SpaceMAPWarning, match="no depth for 83%"):
        assert read_depth(cells(total_counts=column), "auto").key == "total_counts"


def test_reads_are_brought_to_the_level_of_umis():
    has_reads = np.arange(120) % 3 == 0
    adata = cells(total_counts=SIZES * np.where(has_reads, 300, 1))
    with pytest.warns(SpaceMAPWarning, match="mix reads and UMIs: 33%"):
        found = read_depth(adata, "auto")
    np.testing.assert_allclose(found.log, np.log(SIZES), atol=0.2)
    np.testing.assert_array_equal(read_depth_like(adata[has_reads], found.record()).log, found.log[has_reads])
    for sizes in (SIZES * np.where(has_reads, 8, 1), SIZES / np.where(has_reads, 100, 1), SIZES**3):
        assert read_depth(cells(total_counts=sizes), "auto").reads is None


def test_lsi_takes_fragments():
    adata = cells(nCount_RNA=SIZES, nCount_ATAC=SIZES[::-1])
    assert [read_depth(adata, "auto", rep).key for rep in ("X_pca", "X_lsi")] == ["nCount_RNA", "nCount_ATAC"]


@pytest.mark.parametrize("convert", [np.asarray, sparse.csr_matrix, sparse.csc_matrix])
def test_counts_are_summed_wherever_they_are(convert, tmp_path, monkeypatch):
    monkeypatch.setattr(module, "_BLOCK", 2000)
    assert_sizes(read_depth(cells(layers={"soupx": convert(COUNTS)}), "auto"), "soupx")
    with_raw = cells()
    with_raw.raw = cells(convert(COUNTS))
    assert_sizes(read_depth(with_raw[:, :10], "auto"), "raw.X")
    cells(convert(COUNTS)).write_h5ad(tmp_path / "a.h5ad")
    assert_sizes(read_depth(ad.read_h5ad(tmp_path / "a.h5ad", backed="r"), "auto"), "X")


def test_small_integers_do_not_overflow():
    counts = np.minimum(COUNTS, 255).astype(np.uint8)
    found = read_depth(cells(layers={"counts": sparse.csr_matrix(counts)}), "auto")
    np.testing.assert_allclose(found.log, np.log(counts.sum(axis=1)), atol=1e-5)


def test_of_dask_arrays_only_a_layer_of_counts_is_read():
    assert_sizes(read_depth(cells(layers={"counts": da.from_array(COUNTS, (50, 80))}), "auto"), "counts")
    assert read_depth(cells(da.from_array(COUNTS)), "auto") is None


@pytest.mark.parametrize(
    ("depth", "match"),
    [("umis", "not a column.*'nUMI', 'age'"), ("kind", "numbers.*'nUMI', 'age'"), (True, "not bool")],
)
def test_errors_list_the_candidates(depth, match):
    with pytest.raises(ValueError, match=match):
        read_depth(cells(age=np.arange(120), kind=["a"] * 120, nUMI=SIZES), depth)


def test_other_cells_are_read_in_the_same_unit():
    record = read_depth(cells(reads=SIZES), "reads").record()
    assert_sizes(read_depth_like(cells(total_counts=2 * SIZES, reads=SIZES), record), "reads")
    assert_sizes(read_depth_like(cells(nCount_RNA=SIZES), record), "nCount_RNA")
    assert read_depth_like(cells(), record) is None
    factors = read_depth(cells(factor=SIZES / SIZES.mean()), "factor").record()
    assert read_depth_like(cells(nCount_RNA=SIZES), factors) is None
    summed = read_depth(cells(COUNTS), "auto").record()
    assert_sizes(read_depth_like(cells(COUNTS, total_counts=2 * SIZES), summed), "X")


@pytest.mark.filterwarnings("ignore:Cannot join columns")
def test_a_modality_has_its_own_depth():
    mudata = pytest.importorskip("mudata")
    data = mudata.MuData({"prot": cells(total_counts=SIZES[::-1]), "rna": cells(COUNTS)[::-1].copy()})
    for use_rep in ("rna:X_pca", "rna"):
        assert_sizes(read_depth(data, "auto", use_rep), "rna:X")
    assert read_depth(data, "auto", "X_joint") is None

import tracemalloc

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from scenes import chain, lineage, scene
from scipy import sparse

import spacemap as sm

PATTERNS = {name: name for name in ("rising", "falling", "peak", "dip")}


@pytest.fixture
def adata():
    adata = lineage()
    sm.tl.bridges(adata, "label")
    return adata


def findings(table):
    return table["pattern"][table["pattern"] != "flat"].to_dict()


def logged(adata):
    adata = adata.copy()
    sc.pp.normalize_total(adata, target_sum=1e4)
    sc.pp.log1p(adata)
    return adata


def test_the_planted_patterns_are_the_only_findings_and_come_first(adata):
    table = sm.tl.bridge_genes(adata, "a", "b")
    assert findings(table) == findings(table[:4]) == PATTERNS
    assert table["effect"][:4].abs().is_monotonic_decreasing
    assert np.sign(table["effect"][list(PATTERNS)]).tolist() == [1, -1, 1, -1]
    back = findings(sm.tl.bridge_genes(adata, "b", "a"))
    assert back == PATTERNS | {"rising": "falling", "falling": "rising"}


def test_the_means_are_those_of_the_ordinary_cells(adata):
    table, cells = sm.tl.bridge_genes(adata, "a", "b"), sm.get.bridge(adata, "a", "b")
    assert (cells["state"] == "shallow").sum() > 30
    position, values = cells.query("state == 'ordinary'")["position"], logged(adata).to_df()[table.index]
    masks = {"start": position < 0.2, "middle": position.between(0.35, 0.65), "end": position >= 0.8}
    for column, mask in masks.items():
        np.testing.assert_allclose(table[column], values.loc[position.index[mask]].mean(), rtol=1e-4)


def test_depth_that_grows_along_the_way_makes_no_gene_rise():
    adata = lineage(deepening=6)
    sm.tl.bridges(adata, "label")
    table = sm.tl.bridge_genes(adata, "a", "b")
    assert (table["effect"] > 0.3).sum() > 100
    assert (table["pattern"] == "rising").sum() <= 15


@pytest.mark.parametrize(("n_cells", "n_genes"), [(300, 2000), (4000, 200)])
def test_a_blob_cut_in_two_gives_no_finding(n_cells, n_genes):
    rng = np.random.default_rng(0)
    adata = logged(ad.AnnData(rng.poisson(rng.lognormal(0, 1, n_genes), (n_cells, n_genes)).astype("f4")))
    sc.pp.pca(adata, 10)
    adata.obs["label"] = np.where(adata.obsm["X_pca"][:, 0] < 0, "a", "b")
    sm.tl.bridges(adata, "label")
    assert findings(sm.tl.bridge_genes(adata, "a", "b")) == {}
    sc.tl.rank_genes_groups(adata, "label", method="t-test")
    assert (adata.uns["rank_genes_groups"]["pvals_adj"]["a"] < 0.05).sum() >= 3


def test_samples_are_counted_and_one_that_disagrees_is_seen(adata):
    adata = logged(adata)
    adata.obs["donor"] = np.resize(list("wxyz"), 900)
    adata.obs.loc[adata.obs["time"] < 0.02, "donor"] = "early only"
    adata.X = adata.X.toarray()
    odd = (adata.obs["donor"] == "z").to_numpy()
    adata.X[odd, 0] = adata.X[odd, 1]
    table = sm.tl.bridge_genes(adata, "a", "b", sample_key="donor")
    assert table.loc[["rising", "falling", "peak"], ["n_samples", "n_agree"]].to_numpy().tolist() == [
        [4, 3],
        [4, 4],
        [4, 4],
    ]


@pytest.mark.parametrize("form", ["layer", "raw", "dense", "csc", "backed", "symbols"])
def test_every_form_of_the_matrix_gives_the_same_table(adata, form, tmp_path):
    adata.obs["total_counts"] = np.ravel(adata.X.sum(axis=1))
    sm.tl.bridges(adata, "label")
    expected, other, options = sm.tl.bridge_genes(adata, "a", "b"), logged(adata), {}
    if form == "layer":
        other.layers["mine"], other.X, options = other.X, -other.X, {"layer": "mine"}
    elif form == "raw":
        other.raw = other
        other = other[:, 10:70].copy()
    elif form == "backed":
        other.write_h5ad(tmp_path / "a.h5ad")
        other = ad.read_h5ad(tmp_path / "a.h5ad", backed="r")
    elif form == "symbols":
        other.var["symbol"], options = other.var_names, {"gene_symbols": "symbol"}
        other.var_names = [f"ENSG{i}" for i in range(300)]
    else:
        other.X = other.X.toarray() if form == "dense" else other.X.tocsc()
    table = sm.tl.bridge_genes(other, "a", "b", **options)
    pd.testing.assert_frame_equal(table.loc[expected.index], expected, atol=1e-4, check_names=False)


@pytest.mark.filterwarnings("ignore:Cannot join columns")
def test_a_mudata_names_the_modality():
    mudata, rna = pytest.importorskip("mudata"), lineage()
    both = mudata.MuData({"rna": rna, "adt": rna[::-1, :2].copy()[:700].copy()})
    sm.tl.bridges(both, "rna:label", use_rep="rna:X_pca")
    assert findings(sm.tl.bridge_genes(both, "a", "b")) == PATTERNS
    assert findings(sm.tl.bridge_genes(both, "a", "b", layer="adt:X")).keys() == {"rising", "falling"}


def test_thirty_thousand_genes_stay_sparse(adata):
    rng, shape = np.random.default_rng(0), (900, 30_000)
    rare = sparse.csr_matrix(
        (np.ones(90_000), (rng.integers(900, size=90_000), rng.integers(30_000, size=90_000))), shape
    )
    wide = ad.AnnData(sparse.hstack([adata.X, rare]).tocsr(), adata.obs, obsm=dict(adata.obsm), uns=adata.uns)
    tracemalloc.start()
    table = sm.tl.bridge_genes(wide, "a", "b")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert set(findings(table)) == set("0123")
    assert peak < 900 * 30_000 * 4 / 3


def test_a_pair_that_is_no_link_gets_a_warning():
    cells = scene(*chain())
    adata = ad.AnnData(cells.obsm["X_pca"], cells.obs)
    sm.tl.bridges(adata, "label", doublet_rate=0.3)
    with pytest.warns(sm.SpaceMAPWarning, match="may describe no transition"):
        sm.tl.bridge_genes(adata, "a", "b")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"layer": "nope"}, "no layer 'nope'"),
        ({"use_raw": True}, "needs `adata.raw`"),
        ({"gene_symbols": "nope"}, "column of `var`"),
        ({"sample_key": "nope"}, "no column 'nope'"),
        ({"key": "nope"}, r"Run `sm\.tl\.bridges`"),
    ],
)
def test_bad_options_are_named(adata, options, message):
    with pytest.raises(ValueError, match=message):
        sm.tl.bridge_genes(adata, "a", "b", **options)


def test_no_genes_and_no_cells_at_one_end_are_named(adata):
    with pytest.raises(ValueError, match="no genes"):
        sm.tl.bridge_genes(adata[:, :0].copy(), "a", "b")
    with pytest.raises(ValueError, match="that of 'b' has 0"):
        sm.tl.bridge_genes(adata[adata.obs["time"] < 0.55], "a", "b")

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from planted import PAIRS, plant, score
from scipy.sparse import csr_matrix

import spacemap as sm


def table(adata):
    return adata.uns["spacemap_bridges"]["table"]


def reasons(adata):
    return list(adata.uns["spacemap_bridges"]["rejected"]["reason"])


def line(places, labels, dims=5):
    """Cells with unit noise around places on the first axis."""
    points = np.random.default_rng(0).normal(size=(len(places), dims))
    points[:, 0] += places
    obs = pd.DataFrame({"label": pd.Categorical(labels)}, index=[f"c{i}" for i in range(len(places))])
    return ad.AnnData(obs=obs, obsm={"X_pca": points})


@pytest.fixture
def joined():
    places = np.r_[np.zeros(300), np.full(300, 20), np.linspace(0, 20, 80)]
    return line(places, np.where(places < 10, "G1/S", "G2/M"))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"labels": "either"},
        {"labels": "one"},
        {"labels": "none"},
        {"bend": 0.4},
        {"width": 0.3},
        {"dims": 2},
        {"dims": 100},
        {"apart": 50, "scale": 0.5},
    ],
    ids=str,
)
@pytest.mark.parametrize("seed", [100, 101])
def test_planted_bridges_are_found(seed, options):
    adata = plant(seed, **options)
    sm.tl.bridges(adata, "label")
    found = score(adata)
    assert sorted(found["bridge"]) == list(PAIRS)
    assert found["continuum"] == [(adata.uns["cut"],) * 2]
    assert min(found["recall"]) >= 0.8
    assert min(found["precision"]) >= 0.7
    assert min(found["spearman"]) >= 0.85


@pytest.mark.parametrize("options", [{"apart": 8}, {"apart": 12, "tails": "heavy"}], ids=str)
def test_tails_that_touch_are_no_bridge(options):
    touching = 0
    for seed in range(100, 105):
        adata = plant(seed, cells=0, scale=0.5, **options)
        sm.tl.bridges(adata, "label")
        assert score(adata)["bridge"] == []
        touching += reasons(adata).count("tails")
    assert touching >= 5


def test_dip_and_gap_match_the_known_density():
    places = np.r_[np.zeros(3000), np.full(3000, 30), np.linspace(0, 30, 1800)]
    adata = line(places, np.where(places < 15, "a", "b"))
    sm.tl.bridges(adata, "label")
    # A sixth of the way holds 300 cells of the chain, or a core and 150 of them.
    assert table(adata)["dip"][0] == pytest.approx(1 - 300 / 3150, abs=0.015)
    along = np.sort(adata.obsm["X_pca"][:, 0])
    assert table(adata)["gap"][0] == pytest.approx(
        np.diff(along).max(where=abs(along[1:] - 15) < 15, initial=0) / 30, rel=0.5
    )


def test_a_chain_with_a_hole_is_broken():
    places = np.r_[np.zeros(300), np.full(300, 30), np.linspace(0, 10, 40), np.linspace(21, 30, 40)]
    adata = line(places, np.where(places < 7, "a", "b"))
    sm.tl.bridges(adata, "label")
    assert reasons(adata) == ["broken"]
    assert adata.obs["spacemap_bridge"].isna().all()


def test_two_bridges_in_a_row_do_not_hide_each_other():
    places = np.r_[np.repeat([0, 20, 40], 300), np.linspace(0, 40, 160)]
    adata = line(places, np.array(list("abc"))[np.round(places / 20).astype(int)])
    sm.tl.bridges(adata, "label")
    assert table(adata)[["name", "kind"]].to_numpy().tolist() == [["a - b", "bridge"], ["b - c", "bridge"]]


def test_columns_agree_with_the_table(joined):
    joined.obs["sample"] = np.where(np.arange(680) < 600, "core", np.resize(["x", "x", "x", "y"], 680))
    joined.obs.loc[joined.obs["sample"] == "core", "sample"] = None
    sm.tl.bridges(joined, "label", batch_key="sample")
    (row,) = table(joined).to_dict("records")
    on, position = joined.obs["spacemap_bridge"] == "G1/S - G2/M", joined.obs["spacemap_bridge_position"]
    assert (row["n_cells"], row["n_batches"], row["doublet_check"]) == (on.sum(), 2, "not made")
    assert row["top_batch_share"] == joined.obs["sample"][on].value_counts(normalize=True).max()
    assert (position.notna() == on).all()
    assert (position.min(), position.max()) == (0, 1)


def test_bridge_cells_can_be_ranked(joined):
    sm.tl.bridges(joined, "label")
    middle = np.exp(-(((joined.obsm["X_pca"][:, :1] - 10) / 5) ** 2))
    genes = ad.AnnData(np.hstack([np.abs(joined.obsm["X_pca"][:, 1:]), middle]), obs=joined.obs)
    sc.tl.rank_genes_groups(genes, "spacemap_bridge")
    assert genes.uns["rank_genes_groups"]["names"]["G1/S - G2/M"][0] == "4"


def test_result_depends_on_neither_units_nor_threads_nor_map(joined):
    first = sm.tl.bridges(joined, "label", n_jobs=1, copy=True)
    assert "spacemap_bridges" not in joined.uns
    joined.obsm["X_spacemap"] = np.zeros((680, 2))
    pd.testing.assert_frame_equal(table(first), table(sm.tl.bridges(joined, "label", n_jobs=2, copy=True)))
    for factor in (2.0**-20, 2.0**20):
        scaled = joined.copy()
        scaled.obsm["X_pca"] *= factor
        sm.tl.bridges(scaled, "label", key_added="s")
        np.testing.assert_allclose(
            scaled.obs["s_bridge_position"], first.obs["spacemap_bridge_position"], atol=1e-5
        )


def droplets(between):
    """Counts of two types, and 90 more droplets that hold two cells or one that mixes the types."""
    rng = np.random.default_rng(0)
    profiles = rng.dirichlet(np.full(200, 0.5), 2) * 0.4 + rng.dirichlet(np.ones(200)) * 0.6

    def cells(share):
        depth = rng.lognormal(np.log(1500), 0.45, (len(share), 1))
        return rng.poisson(depth * (np.column_stack([1 - share, share]) @ profiles))

    share = rng.random(90)
    extra = cells(np.zeros(90)) + cells(np.ones(90)) if between == "doublets" else cells(share)
    counts = csr_matrix(np.vstack([cells(np.zeros(400)), cells(np.ones(400)), extra]).astype(np.float32))
    adata = ad.AnnData(counts.copy(), layers={"counts": counts})
    sc.pp.normalize_total(adata, target_sum=1e4)
    sc.pp.log1p(adata)
    sc.pp.pca(adata, 10)
    adata.obs["label"] = pd.Categorical(np.r_[["a"] * 400, ["b"] * 400, np.where(share < 0.5, "a", "b")])
    return adata


def test_doublets_are_named_but_are_no_bridge():
    adata = droplets("doublets")
    sm.tl.bridges(adata, "label", counts="counts")
    (row,) = table(adata).to_dict("records")
    assert (row["kind"], row["doublet_check"]) == ("doublets", "counts")
    assert row["library_vs_source"] == pytest.approx(2, abs=0.35)
    assert row["library_vs_target"] == pytest.approx(2, abs=0.35)
    assert row["doublet_position"] == pytest.approx(0.5, abs=0.1)
    assert adata.obs["spacemap_bridge"].isna().all()
    assert adata.obs["spacemap_bridge_doublets"].iloc[800:].notna().mean() > 0.9


def test_counts_overrule_a_score_that_mistakes_intermediates():
    adata = droplets("single cells")
    adata.obs["scDblFinder.score"] = np.r_[np.full(800, 0.02), np.full(90, 0.9)]
    with pytest.warns(sm.SpaceMAPWarning, match="doublet_key='scDblFinder.score'"):
        sm.tl.bridges(adata, "label", counts="counts")
    columns = ["kind", "doublet_check", "doublet_score"]
    assert list(table(adata).loc[0, columns]) == ["bridge", "counts", 0.9]
    sm.tl.bridges(adata, "label")
    assert list(table(adata).loc[0, columns]) == ["doublets", "score only", 0.9]
    adata.obs["mine"] = 0.02
    sm.tl.bridges(adata, "label", doublet_key="mine")
    assert list(table(adata).loc[0, columns]) == ["bridge", "score only", 0.02]


def test_counts_are_read_from_a_backed_file(tmp_path):
    adata = droplets("doublets")
    adata.X = adata.layers.pop("counts")
    adata.write_h5ad(tmp_path / "a.h5ad")
    backed = ad.read_h5ad(tmp_path / "a.h5ad", backed="r")
    for one in (adata, backed):
        sm.tl.bridges(one, "label", counts="X")
    pd.testing.assert_frame_equal(table(adata), table(backed))


def test_a_column_with_fewer_reads_than_the_counts_is_not_their_depth():
    adata = droplets("doublets")
    adata.obs["total_counts"] = np.ravel(adata.X.sum(axis=1))  # taken after normalising
    sm.tl.bridges(adata, "label", counts="counts")
    assert list(table(adata)["kind"]) == ["doublets"]
    assert adata.uns["spacemap_bridges"]["depth"]["key"] == "counts"


@pytest.mark.filterwarnings("ignore:Cannot join columns")
def test_a_mudata_gives_the_counts_of_a_modality():
    mudata = pytest.importorskip("mudata")
    rna = droplets("doublets")
    both = mudata.MuData({"rna": rna, "adt": ad.AnnData(np.ones((rna.n_obs, 3)))})
    sm.tl.bridges(both, "rna:label", use_rep="rna:X_pca", counts="counts")
    sm.tl.bridges(rna, "label", counts="counts")
    pd.testing.assert_frame_equal(table(both), table(rna))
    both.obsm["X_joint"] = rna.obsm["X_pca"]
    with pytest.raises(ValueError, match="'rna:counts'"):
        sm.tl.bridges(both, "rna:label", use_rep="X_joint", counts="counts")


def test_normalised_counts_are_refused():
    adata = droplets("doublets")
    with pytest.raises(ValueError, match="looks normalised"):
        sm.tl.bridges(adata, "label", counts="X")


@pytest.mark.parametrize("n_cells", [680, 600])
@pytest.mark.parametrize("form", ["h5ad", "zarr"])
def test_tables_survive_a_file_even_if_empty(joined, n_cells, form, tmp_path):
    adata = joined[:n_cells].copy()
    sm.tl.bridges(adata, "label", batch_key="label")
    assert len(table(adata)) == (n_cells == 680)
    getattr(adata, f"write_{form}")(tmp_path / f"a.{form}")
    back = getattr(ad, f"read_{form}")(tmp_path / f"a.{form}")
    assert table(back).astype(str).to_dict("list") == table(adata).astype(str).to_dict("list")
    assert back.obs["spacemap_bridge"].notna().sum() == table(adata)["n_cells"].sum()


def test_groups_of_one_cell_count_as_unlabelled(joined):
    joined.obs["label"] = [*joined.obs["label"][:640], "lone", *joined.obs["label"][641:]]
    with pytest.warns(sm.SpaceMAPWarning, match="unlabelled: 'lone'"):
        sm.tl.bridges(joined, "label")
    assert joined.obs["spacemap_bridge"].iloc[640] == "G1/S - G2/M"


def test_many_groups_in_a_row_link_to_their_neighbours():
    places = np.linspace(0, 130 * 8, 130 * 40, endpoint=False)
    adata = line(places, (places // 8).astype(int), dims=2)
    sm.tl.bridges(adata, "label")
    assert list(table(adata)["name"]) == [f"{i} - {i + 1}" for i in range(129)]
    assert set(table(adata)["kind"]) == {"continuum"}


@pytest.mark.filterwarnings("ignore:.*identical to another cell")
def test_identical_cells_give_finite_evidence(joined):
    joined.obsm["X_pca"][:600] = np.repeat([[0.0] * 5, [20, 0, 0, 0, 0]], 300, axis=0)
    sm.tl.bridges(joined, "label")
    assert list(table(joined)["kind"]) == ["bridge"]
    assert np.isfinite(table(joined)[["dip", "gap", "p_value"]].to_numpy()).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groupby": "nope"}, "no column 'nope'"),
        ({"groupby": "same"}, "two groups"),
        ({"groupby": "missing"}, "two groups"),
        ({"counts": "nope"}, "`counts` must be"),
        ({"counts": "X"}, "is empty"),
        ({"batch_key": "nope"}, "no column 'nope'"),
        ({"doublet_key": "same"}, "must hold doublet scores"),
        ({"doublet_rate": 5}, "from 0 to 1"),
        ({"depth": "nope"}, "not a column"),
        ({"key_added": "a/b"}, "without slashes"),
    ],
)
def test_bad_input_changes_nothing(joined, options, message):
    joined.obs["same"], joined.obs["missing"] = "a", pd.Categorical([None] * 680)
    with pytest.raises(ValueError, match=message):
        sm.tl.bridges(joined, **{"groupby": "label", **options})
    assert not joined.uns
    assert list(joined.obs) == ["label", "same", "missing"]


def test_a_graph_alone_is_refused(blobs):
    graph = ad.AnnData(obs=blobs.obs, obsp=dict(blobs.obsp), uns=blobs.uns)
    with pytest.raises(ValueError, match="use_rep"):
        sm.tl.bridges(graph, "label")

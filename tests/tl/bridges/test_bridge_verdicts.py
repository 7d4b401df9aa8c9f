"""Each kind of link, and each reason for rejection, on cells arranged to need its rule."""

import numpy as np
import pytest
from scenes import blob, chain, scene, strand
from scipy.stats import poisson

import spacemap as sm


def verdict(adata, pair=("a", "b"), **options):
    """A pair's row, with the reason of a rejection as its kind."""
    sm.tl.bridges(adata, "label", n_jobs=1, **options)
    record = adata.uns["spacemap_bridges"]
    rejected = record["rejected"].rename(columns={"reason": "kind"})
    rows = [*record["table"].to_dict("records"), *rejected.to_dict("records")]
    (row,) = (row for row in rows if (row["source"], row["target"]) == pair)
    return row


def sequenced(adata, factors=(1,)):
    """Give the cells a depth, and multiply that of the chain's cells by each factor in turn."""
    on = np.flatnonzero(adata.obs["part"] >= 2)
    factor = np.ones(adata.n_obs)
    factor[on] = np.resize(factors, len(on))
    adata.obs["factor"] = factor
    adata.obs["total_counts"] = factor * np.random.default_rng(1).lognormal(8, 0.2, adata.n_obs)
    return adata


@pytest.mark.parametrize(("factor", "kind"), [(1, "bridge"), (2, "doublets"), (0.3, "shallow")])
def test_depth_decides_between_chains_of_one_shape(factor, kind):
    adata = sequenced(scene(*chain()), [factor])
    row = verdict(adata)
    assert (row["kind"], row["doublet_check"]) == (kind, "depth")
    assert adata.obs["spacemap_bridge"].notna().any() == (kind == "bridge")
    assert verdict(adata, depth=None)["kind"] == "bridge"


def test_two_arcs_are_no_bridge_though_their_median_depth_is_normal():
    adata = sequenced(scene(*chain()), [2, 0.5])
    row = verdict(adata)
    assert row["kind"] in ("doublets", "shallow")
    named = adata.obs["factor"][adata.obs["spacemap_bridge_doublets"].notna()]
    assert set(named) == {2}
    assert len(named) == row["n_doublets"] >= 24


def test_a_bridge_leaves_out_its_doublets_and_shallow_cells_and_the_cores():
    adata = sequenced(scene(*chain(160)), [1, 1, 1, 1, 1, 1, 2.6, 0.3])
    assert verdict(adata)["kind"] == "bridge"
    on = adata.obs["spacemap_bridge"].notna()
    assert (adata.obs["factor"][on] == 1).mean() > 0.97
    assert np.abs(adata.obsm["X_pca"][on, 0]).max() < 7.5
    assert (adata.obs["factor"][adata.obs["spacemap_bridge_doublets"].notna()] == 2.6).sum() >= 10


def test_no_more_cells_than_doublets_could_explain_are_unresolved():
    adata = scene(*chain())
    row = verdict(adata, doublet_rate=0.2)
    assert row["kind"] == "unresolved"
    assert row["lane_doublets"] == pytest.approx(2 * 680 * 0.5 * 0.5 * 0.2, rel=0.01)
    assert row["n_seen"] < row["lane_doublets"] < row["n_expected"]
    assert adata.obs[["spacemap_bridge", "spacemap_bridge_doublets"]].isna().all(axis=None)


def test_doublets_form_only_within_a_lane():
    adata = scene(*chain())
    row = verdict(adata, doublet_rate=0.2, batch_key="label")
    assert row["kind"] == "bridge"
    assert row["lane_doublets"] < 2


@pytest.mark.parametrize(("lanes", "rate"), [(1, 0.064), (2, 0.05)])
def test_the_default_rate_follows_the_size_of_a_lane(lanes, rate):
    adata = sequenced(scene(blob("a", 4000, (0, 0)), blob("b", 4000, (30, 0)), dims=2))
    adata.obs["lane"] = np.arange(8000) % lanes
    sm.tl.bridges(adata, "label", batch_key="lane")
    assert adata.uns["spacemap_bridges"]["doublet_rate"] == pytest.approx(rate)


def test_without_a_depth_empty_gaps_lower_the_rate():
    adata = scene(*(blob(name, 400, (30 * i, 0)) for i, name in enumerate("abcde")))
    sm.tl.bridges(adata, "label")
    assert adata.uns["spacemap_bridges"]["doublet_rate"] < 0.5 * 0.008 * 2


@pytest.mark.parametrize("options", [{}, {"n_dims": 10}, {"random_state": 1}], ids=str)
def test_the_papers_bridge_is_one_by_default(options):
    adata = sm.datasets.bridge(**options)
    adata.obs["label"] = adata.obs["group"]
    assert verdict(adata, ("narrow", "wide"))["kind"] == "bridge"


def test_p_values_are_poisson_and_corrected_for_the_pairs():
    adata = scene(*(strand(name, 100, (5 * i, 0), (5 * i + 5, 0)) for i, name in enumerate("abcd")), dims=2)
    row = verdict(adata)
    assert row["kind"] == "continuum"
    assert np.log(row["p_value"]) == pytest.approx(poisson.logsf(row["n_seen"] - 1, row["n_expected"]))
    assert row["p_adjusted"] / row["p_value"] == pytest.approx(3)


def test_a_border_of_shallow_cells_is_no_continuum():
    adata = scene(strand("a", 300, (-6, 0), (0, 0)), strand("b", 300, (0, 0), (6, 0)), dims=2)
    assert verdict(sequenced(adata))["kind"] == "continuum"
    adata.obs["total_counts"] *= np.where(np.abs(adata.obsm["X_pca"][:, 0]) < 1.2, 0.2, 1)
    assert verdict(adata)["kind"] == "shallow"


def test_a_small_group_with_a_wide_border_is_linked_across_a_deep_valley():
    adata = scene(blob("a", 100, (0, 0)), blob("b", 30, (4.4, 0)), dims=3)
    row = verdict(adata)
    assert (row["kind"], row["dip"] > 0.8) == ("continuum", True)


@pytest.mark.parametrize(
    ("parts", "dims"),
    [
        ([*chain(120), blob("c", 200, (0, 1.6), 0.3)], 5),
        (
            [
                blob("a", 300, (-20, 0)),
                strand("a", 100, (-20, 0), (-2, 0)),
                blob("c", 160, (0, 0), 1.2),
                blob("b", 80, (-2, 5)),
            ],
            5,
        ),
    ],
    ids=["they meet in it", "the chain leads to it"],
)
def test_a_third_group_explains_a_contact(parts, dims):
    assert verdict(scene(*parts, dims=dims))["kind"] == "third group"


def test_a_chain_into_a_group_with_two_labels_is_one_bridge():
    adata = scene(*chain(120), dims=2)
    upper = (adata.obs["label"] == "b") & (adata.obsm["X_pca"][:, 1] > 0)
    adata.obs["label"] = np.where(upper, "c", adata.obs["label"])
    assert sorted(verdict(adata, ("a", end))["kind"] for end in "bc") == ["bridge", "same chain"]


def test_tails_that_pass_each_other_are_no_chain():
    tails = strand("a", 40, (-10, 0), (1, 2.2), 0.5), strand("b", 40, (-1, -2.2), (10, 0), 0.5)
    row = verdict(scene(*chain()[:2], *tails))
    assert (row["kind"], row["gap"] < 0.05) == ("broken", True)


def test_an_island_beside_the_way_joins_nothing():
    adata = scene(*chain()[:2], strand("a", 40, (-7, 40), (0, 40)), strand("b", 40, (0, 40), (7, 40)))
    row = verdict(adata)
    assert (row["kind"], row["n_mutual"] > 20) == ("broken", True)


def test_groups_that_touch_by_their_outliers_are_not_left_open():
    adata = scene(blob("a", 500, (0, 0)), blob("b", 500, (5.6, 0)), dims=3)
    assert verdict(adata, doublet_rate=0)["kind"] == "tails"


@pytest.mark.parametrize(("factor", "rate"), [(1, None), (1, 0.6), (2, None), (0.3, None)])
def test_the_reason_quotes_the_rows_own_numbers(factor, rate):
    row = verdict(sequenced(scene(*chain()), [factor]), doublet_rate=rate)
    if factor == 1:
        assert (
            f"{row['n_seen']} ordinary cells, where artefacts could supply {row['n_expected']:.1f}"
            in row["why"]
        )
        assert row["kind"] == ("bridge" if row["p_adjusted"] < 0.001 else "unresolved")
    else:
        assert f"{row['n_shallow']} are shallow" in row["why"]


@pytest.mark.parametrize("apart", [4, 10])
@pytest.mark.parametrize("as_flags", [False, True])
def test_cells_that_the_user_calls_doublets_link_nothing(apart, as_flags):
    halves = strand("a", 100, (1 - apart, 0), (0, 0)), strand("b", 100, (0, 0), (apart - 1, 0))
    adata = scene(blob("a", 500, (-apart, 0)), blob("b", 500, (apart, 0)), *halves)
    assert verdict(adata)["kind"] in ("bridge", "continuum")
    flagged = (adata.obs["part"] >= 2) | (np.arange(adata.n_obs) % 12 == 0)
    adata.obs["mine"] = flagged if as_flags else np.where(flagged, 0.95, 0.02)
    assert verdict(adata, doublet_key="mine")["kind"] == "doublets"


def test_groups_that_overlap_get_a_warning():
    rng = np.random.default_rng(0)
    adata = scene(*(blob(str(i), 60, rng.normal(size=2)) for i in range(10)))
    with pytest.warns(sm.SpaceMAPWarning, match="overlap"):
        sm.tl.bridges(adata, "label")


def test_a_correction_that_only_the_graph_holds_gets_a_warning():
    adata = scene(*chain())
    sm.pp.neighbors(adata)
    adata.uns["neighbors"]["params"]["bbknn"] = {"trim": 150}
    with pytest.warns(sm.SpaceMAPWarning, match="BBKNN"):
        sm.tl.bridges(adata, "label")


def test_blanked_labels_leave_the_verdict():
    adata = sequenced(scene(*chain()))
    on = sm.tl.bridges(adata, "label", copy=True).obs["spacemap_bridge"].notna()
    adata.obs["label"] = adata.obs["label"].mask(np.arange(680) % 20 == 0)
    assert verdict(adata)["kind"] == "bridge"
    assert (adata.obs["spacemap_bridge"].notna() != on).sum() <= 3


def test_cells_of_unknown_depth_are_borne():
    adata = sequenced(scene(*chain()))
    adata.obs.loc[adata.obs_names[::9], "total_counts"] = np.resize([0, np.nan], 76)
    assert verdict(adata)["kind"] == "bridge"

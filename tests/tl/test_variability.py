"""Widths between conditions, on simulated samples whose widths are known."""

import itertools

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt
from scipy import stats

import spacemap as sm
from spacemap._core.variability import contrast

DESIGN = {"sample_key": "donor", "condition_key": "diet"}


def study(widths=(1, 1), cells=(40, 40), depths=(1, 1), donors=6, seed=0):
    """Types T and B in the diets chow and fat. The arguments are T's in each diet. Noise follows depth."""
    rng, frames, points = np.random.default_rng(seed), [], []
    for side, donor, kind in itertools.product(range(2), range(donors), "TB"):
        width, n, deep = (widths[side], cells[side], depths[side]) if kind == "T" else (1, 40, 1)
        depth = deep * rng.lognormal(0, 0.5, n)
        spread = width * rng.lognormal(0, 0.03) * depth[:, None] ** -0.3
        points.append(rng.normal(size=(n, 20)) * spread + 3 * rng.normal(size=20))
        labels = {"type": kind, "diet": ["chow", "fat"][side], "donor": f"{side}.{donor}"}
        frames.append(pd.DataFrame({**labels, "total_counts": 3000 * depth}))
    obs = pd.concat(frames, ignore_index=True)
    return ad.AnnData(obs=obs.set_axis(obs.index.astype(str)), obsm={"X_pca": np.vstack(points)})


def compared(adata, **options):
    return sm.tl.variability(adata, "type", **DESIGN | options).set_index("group")


def test_without_depth_it_is_welchs_test_of_mean_log_distances():
    adata = study(widths=(1, 1.1), cells=(30, 12))
    widths = {}
    for (kind, diet, _), rows in adata.obs.groupby(["type", "diet", "donor"]).indices.items():
        pairs = itertools.combinations(adata.obsm["X_pca"][rows], 2)
        widths.setdefault((kind, diet), []).append(np.mean([np.log(np.linalg.norm(a - b)) for a, b in pairs]))
    table = compared(adata, depth=None)
    for kind, row in table.iterrows():
        test = stats.ttest_ind(widths[kind, "fat"], widths[kind, "chow"], equal_var=False)
        assert row["p_value"] == pytest.approx(test.pvalue, rel=1e-3)
        assert [row["ci_low"], row["ci_high"]] == pytest.approx(np.exp(test.confidence_interval()), rel=1e-4)
    low, high = np.sort(table["p_value"])
    assert np.sort(table["p_adjusted"]) == pytest.approx([min(2 * low, 1), min(max(2 * low, high), 1)])


def test_a_side_of_few_samples_gives_no_more_false_findings():
    rng, side = np.random.default_rng(0), np.arange(20) < 3
    p_values = [contrast(rng.normal(size=20), np.zeros(20), side).p_value for _ in range(1500)]
    assert np.mean(np.array(p_values) < 0.005) <= 0.005


def test_a_wider_type_is_found_and_no_other():
    adata = study(widths=(1, 1.3))
    before = adata.copy()
    table = compared(adata)
    assert table["ratio"].to_dict() == pytest.approx({"B": 1, "T": 1.3}, rel=0.06)
    assert list(table.index[table["p_adjusted"] < 0.05]) == ["T"]
    assert compared(adata, reference="fat")["ratio"].to_numpy() == pytest.approx(
        1 / table["ratio"].to_numpy()
    )
    pd.testing.assert_frame_equal(adata.obs, before.obs)
    assert not adata.uns


def test_the_number_of_cells_does_not_matter():
    row = compared(study(cells=(700, 12), donors=10)).loc["T"]
    assert row["ratio"] == pytest.approx(1, abs=0.04)


def test_depth_is_allowed_for_where_it_is_known():
    adata = study(depths=(1, 0.4))
    blind = compared(adata, depth=None).loc["T"]
    assert blind["ratio"] > 1.25 and blind["p_adjusted"] < 0.05 and np.isnan(blind["depth_ratio"])
    adata.obs.loc[adata.obs_names[::20], "total_counts"] = np.nan
    row = compared(adata).loc["T"]
    assert row["ratio"] == pytest.approx(1, abs=0.07)
    assert row["depth_ratio"] == pytest.approx(0.4, rel=0.1)
    assert row["ci_high"] > 1.4  # what a correction could leave behind


def test_a_few_outliers_and_copies_are_no_finding():
    adata = study(cells=(100, 100))
    fat = np.flatnonzero((adata.obs["diet"] == "fat") & (adata.obs["type"] == "T"))
    adata.obsm["X_pca"][fat[::100], 0] += 50
    adata.obsm["X_pca"][fat[1::10]] = adata.obsm["X_pca"][fat[2::10]]
    assert compared(adata).loc["T", "ratio"] == pytest.approx(1, abs=0.08)


def test_a_group_with_too_few_cells_is_not_comparable():
    table = compared(study(cells=(40, 9)))
    assert table["comparable"].to_dict() == {"B": True, "T": False}
    assert table.loc["T", ["ratio", "ci_low", "p_adjusted"]].isna().all()
    assert table.loc["T", ["n_samples", "n_reference"]].tolist() == [0, 6]
    assert table.loc["B", "p_adjusted"] == table.loc["B", "p_value"]
    with pytest.warns(sm.SpaceMAPWarning, match="Use coarser groups"):
        assert not compared(study()[::5])["comparable"].any()


def test_each_other_condition_gets_rows_and_unlabelled_cells_none():
    adata = study(donors=7)
    doses = {f"0.{i}": 0 for i in range(7)} | {f"1.{i}": 5 * (1 + i // 3) for i in range(6)}
    adata.obs["diet"] = adata.obs["donor"].map(doses).astype("Int64")
    table = compared(adata, reference=0).reset_index()
    assert table[["group", "condition", "n_samples"]].to_numpy().tolist() == [
        [kind, dose, 3] for kind in "BT" for dose in ("5", "10")
    ]


@pytest.mark.parametrize(
    ("donors", "options", "message"),
    [
        (2, {}, "'chow' has 2, 'fat' has 2. Cells of one sample are not independent"),
        (3, {"sample_key": "diet"}, "'chow' has 1"),
        (3, {"condition_key": "lab"}, "two conditions"),
        (3, {"reference": "lean"}, "'chow', 'fat'"),
        (3, {"sample_key": "mouse"}, "no column 'mouse'"),
    ],
)
def test_a_design_that_allows_no_comparison_is_refused(donors, options, message):
    adata = study(donors=donors)
    adata.obs["lab"] = "ours"
    with pytest.raises(ValueError, match=message):
        compared(adata, **options)


def test_the_plot_shows_the_table_and_the_samples():
    adata = study(widths=(1, 1.3))
    adata.obs.loc[adata.obs_names[:5], "type"] = "rare"
    row, ax = compared(adata).loc["T"], sm.pl.variability(adata, "type", **DESIGN, show=False)
    names = [text.get_text() for text in ax.get_yticklabels()]
    chow, fat, bar = (
        line.get_xdata() for line in ax.lines[1:] if round(line.get_ydata()[0]) == names.index("T")
    )
    assert bar == pytest.approx(row[["ci_low", "ratio", "ci_high"]].tolist())
    assert (len(chow), len(fat)) == (6, 6)
    assert (stats.gmean(chow), stats.gmean(fat)) == pytest.approx((1, row["ratio"]))
    notes = {names[text.get_position()[1]]: text for text in ax.texts[:-1]}
    assert notes["rare"].get_text().startswith("not comparable")
    assert (notes["T"].get_weight(), notes["B"].get_weight()) == ("bold", "normal")
    plt.close(ax.figure)

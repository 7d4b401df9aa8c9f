"""The plots of scores, reliability, density and dimension."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt
from matplotlib.colors import to_hex

import spacemap as sm


@pytest.fixture
def mapped(blobs):
    pcs = blobs.obsm["X_pca"]
    blobs.obsm["X_spacemap"], blobs.obsm["X_umap"] = pcs[:, :2].copy(), pcs[:, 3:6].copy()
    blobs.obs["spacemap_radius"] = np.sqrt((blobs.obsp["distances"].data.reshape(300, -1) ** 2).mean(axis=1))
    blobs.obs["spacemap_local_dim"] = np.array([9.0, 3, 6])[blobs.obs["label"].cat.codes] + pcs[:, 9] / 10
    blobs.obs["spacemap_global_dim"] = 2 * blobs.obs["spacemap_local_dim"]
    blobs.uns["spacemap"] = {"d_global": 5.5}
    blobs.uns["label_colors"] = ["#ff0000", "#00ff00", "#0000ff"]
    return blobs


def by_position(ax, adata, basis="X_spacemap"):
    """The order that puts a panel's dots in the order of the cells."""
    drawn = np.asarray(ax.collections[0].get_offsets())
    order = np.argsort(drawn[:, 0])[np.argsort(np.argsort(adata.obsm[basis][:, 0]))]
    np.testing.assert_allclose(drawn[order], adata.obsm[basis][:, :2])
    return order


def values(ax, adata):
    return ax.collections[0].get_array()[by_position(ax, adata)]


def test_compare_prints_the_scores_under_maps_in_stored_colours(mapped):
    table = sm.tl.compare(mapped, groupby="label")[
        ["recall15", "density", "spearman", "silhouette", "split", "visible"]
    ]
    axes = sm.pl.compare(mapped, groupby="label", show=False)
    assert [ax.get_title() for ax in axes] == ["SpaceMAP", "UMAP (2 of 3 components drawn)"]
    for ax, (_, row) in zip(axes, table.iterrows(), strict=True):
        assert [float(text.get_text()) for text in ax.texts[1::2]] == pytest.approx(row.tolist(), abs=0.005)
    colors = axes[0].collections[0].get_facecolor()[by_position(axes[0], mapped)]
    assert [to_hex(color) for color in colors] == mapped.uns["label_colors"] * 100
    assert [text.get_text() for text in axes[1].get_legend().get_texts()] == ["a", "b", "c"]


def test_compare_marks_the_best_of_given_scores(mapped):
    table = pd.DataFrame({"demap": [0.2, 0.7], "stress": [0.1, 0.4], "density": np.nan}, ["spacemap", "umap"])
    axes = sm.pl.compare(mapped, scores=table, show=False)
    assert [[t.get_text() for t in ax.texts if t.get_weight() == "bold"] for ax in axes] == [
        ["0.10"],
        ["0.70"],
    ]


def test_reliability_draws_the_stored_columns(mapped):
    mapped.obsm["X_spacemap"][[0, 1]] = mapped.obsm["X_spacemap"][[1, 0]]
    sm.tl.reliability(mapped)
    left, right = sm.pl.reliability(mapped, show=False)
    np.testing.assert_allclose(values(left, mapped), mapped.obs["spacemap_recall"])
    np.testing.assert_allclose(values(right, mapped), mapped.obs["spacemap_radius_error"])
    np.testing.assert_allclose(left.collections[1].get_offsets(), mapped.obsm["X_spacemap"][:2])


def test_reliability_shows_detached_pieces(mapped):
    torn = (mapped.obs["label"] == "a").to_numpy() & (np.arange(300) < 60)
    mapped.obsm["X_spacemap"][torn] += 50
    sm.tl.reliability(mapped)
    third = sm.pl.reliability(mapped, detached=True, show=False)[2]
    np.testing.assert_allclose(third.collections[1].get_offsets(), mapped.obsm["X_spacemap"][torn])
    assert third.get_xlabel().startswith("detached: 20 cells")


def test_reliability_is_not_drawn_on_a_map_that_another_tool_made_since(mapped):
    sm.tl.reliability(mapped)
    part = mapped[::-3].copy()
    part.obsm["X_spacemap"] = -2 * part.obsm["X_spacemap"][:, ::-1]
    sm.pl.reliability(part, show=False)
    part.obsm["X_spacemap"] = part.obsm["X_pca"][:, 4:6]
    with pytest.raises(ValueError, match="not the map that was checked"):
        sm.pl.reliability(part, show=False)


def test_density_agrees_with_compare(mapped):
    mapped.obsm["X_umap"] = mapped.obsm["X_pca"][:, :8].copy()
    axes = sm.pl.density(mapped, ["spacemap", "umap"], show=False)
    printed = [float(ax.get_title().removeprefix("R² = ")) for ax in axes[1::2]]
    assert printed == pytest.approx(sm.tl.compare(mapped)["density"].tolist(), abs=0.005)
    assert printed[1] > 0.5
    rank = pd.Series(values(axes[0], mapped)).corr(mapped.obs["spacemap_radius"].reset_index(drop=True))
    assert rank > 0.999


def test_density_says_when_it_uses_the_stored_radius(mapped):
    mapped.obs = mapped.obs.rename(columns={"spacemap_radius": "scalemap_radius"})
    mapped.obs.loc[mapped.obs_names[:3], "scalemap_radius"] = [0, 0, np.nan]
    del mapped.obsm["X_pca"]
    _, fit = sm.pl.density(mapped, show=False)
    fit.figure.canvas.draw()
    assert "stored radius" in fit.get_title()
    assert "scalemap_radius" in fit.get_xlabel()
    assert len(fit.collections[0].get_offsets()) == 297


def test_density_follows_the_representation_of_the_result(pbmc):
    sm.tl.geometry(pbmc)
    assert "stored" not in sm.pl.density(pbmc, "umap", show=False)[1].get_title()
    sm.tl.geometry(pbmc, use_rep="X_pca", n_pcs=5)
    score = sm.tl.compare(pbmc, "umap", use_rep="X_pca", n_pcs=5).loc["umap", "density"]
    assert sm.pl.density(pbmc, "umap", show=False)[1].get_title() == f"R² = {score:.2f}"


def test_dimension_by_group(mapped):
    on_map, by_group = sm.pl.dimension(mapped, groupby="label", show=False)
    np.testing.assert_allclose(values(on_map, mapped), mapped.obs["spacemap_local_dim"])
    assert [text.get_text() for text in by_group.get_yticklabels()] == ["b", "c", "a"]
    np.testing.assert_allclose(by_group.collections[2].get_offsets()[:, 0], [3, 6, 9], atol=0.05)
    assert [to_hex(color) for color in by_group.collections[1].get_color()] == [
        "#00ff00",
        "#0000ff",
        "#ff0000",
    ]
    assert by_group.lines[0].get_xdata()[0] == 5.5


def test_dimension_of_many_groups_under_another_key(mapped):
    mapped.obs["a_global_dim"] = np.arange(300.0)
    mapped.obs["fine"] = [None, *(f"type {i % 133}" for i in range(299))]
    on_map, by_group = sm.pl.dimension(mapped, groupby="fine", kind="global", key="a", show=False)
    np.testing.assert_array_equal(values(on_map, mapped), np.arange(300))
    assert len(by_group.get_xticklabels()) == 133


@pytest.mark.parametrize("options", [{"kind": "scale"}, {"basis": "cpm"}, {"key": "cpm"}])
def test_dimension_against_scale(mapped, options):
    mapped.uns["cpm"] = {"scales": np.array([1.0, 2, 4]), "dimensions": np.array([5.0, 3, 1])}
    ax = sm.pl.dimension(mapped, show=False, **options)
    np.testing.assert_array_equal(ax.lines[0].get_xydata(), [(1, 5), (2, 3), (4, 1)])


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("compare", {"groupby": "label"}),
        ("reliability", {}),
        ("density", {}),
        ("dimension", {"groupby": "label"}),
    ],
)
def test_views_and_given_axes(mapped, name, options, monkeypatch):
    sm.tl.reliability(mapped)
    view, plot, shown = mapped[mapped.obs["label"] != "a"], getattr(sm.pl, name), []
    figure, axes = plt.subplots(1, 2)
    assert plot(view, ax=axes, show=False, **options) == list(axes)
    figure.canvas.draw()
    assert view.is_view
    assert axes[0].get_aspect() == 1
    with pytest.raises(ValueError, match="2 matplotlib Axes"):
        plot(view, ax=axes[0], **options)
    monkeypatch.setattr(plt, "show", lambda: shown.append(True))
    assert plot(view, **options) is None
    assert shown == [True]


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("compare", {"scores": pd.DataFrame()}, "table from `sm.tl.compare`"),
        ("reliability", {}, "Run `sm.tl.reliability"),
        ("density", {"key": "a"}, "with `key`: 'spacemap'"),
        ("dimension", {"key": "a"}, "WNN"),
        ("dimension", {"kind": "scale"}, "Run `sm.tl.cpm`"),
        ("dimension", {"kind": "fractal"}, "`kind` must be"),
        ("dimension", {"groupby": "type"}, "no column 'type'"),
    ],
)
def test_bad_input_opens_no_figure(mapped, name, options, message):
    before = plt.get_fignums()
    with pytest.raises(ValueError, match=message):
        getattr(sm.pl, name)(mapped, **options)
    assert plt.get_fignums() == before

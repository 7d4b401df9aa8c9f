import numpy as np
import pandas as pd
import pytest
from anndata import AnnData
from matplotlib import pyplot as plt
from matplotlib.colors import to_hex, to_rgb

import spacemap as sm

SIZES = {"sick": 400, "well": 100, "old": 90}


@pytest.fixture
def adata():
    """The conditions differ in place, number, types and values. Ten cells have none."""
    code = np.repeat([0, 1, 2, -1], [*SIZES.values(), 10])
    xy = np.random.default_rng(0).normal(size=(600, 2)) + 9 * code[:, None]
    adata = AnnData(shape=(600, 0), obsm={"X_spacemap": xy})
    adata.obs["condition"] = pd.Categorical.from_codes(code, [*SIZES, "unused"])
    adata.obs["type"] = pd.Categorical.from_codes(np.where(code == 1, 2, np.arange(600) % 3), list("abc"))
    adata.obs["x"] = xy[:, 0]
    return adata


def split(adata, **options):
    axes = sm.pl.spacemap(adata, split_by="condition", show=False, **options)
    axes[0].figure.canvas.draw()
    return axes


def layers(ax):
    """The cells behind, and the panel's own."""
    return sorted((dots for dots in ax.collections if len(dots.get_offsets())), key=lambda d: d.get_zorder())


def rows(dots, adata):
    place = {x: row for row, x in enumerate(adata.obs["x"])}
    return np.array([place[x] for x in np.asarray(dots.get_offsets())[:, 0]])


def test_each_panel_has_its_cells_in_front_of_all_others(adata):
    axes = split(adata)
    assert [ax.get_title() for ax in axes] == list(SIZES)
    for ax in axes:
        behind, own = (sorted(rows(dots, adata)) for dots in layers(ax))
        assert own == list(np.flatnonzero(adata.obs["condition"] == ax.get_title()))
        assert sorted(behind + own) == list(range(600))


@pytest.mark.parametrize("given", [False, True])
def test_panels_share_limits_dots_colours_and_one_legend(adata, given):
    ax = plt.subplots(2, 3)[1] if given else None
    axes = split(adata, color=["type", "x"], vmax=[None, "p90"], ax=ax)
    assert len({ax.viewLim.bounds for ax in axes}) == 1
    assert len({layers(ax)[1].get_sizes()[0].round(3) for ax in axes}) == 1
    for ax in axes[:3]:
        dots = layers(ax)[1]
        expected = np.array(adata.uns["type_colors"])[
            adata.obs["type"].cat.codes.to_numpy()[rows(dots, adata)]
        ]
        assert [to_hex(color) for color in dots.get_facecolor()] == list(expected)
    for ax in axes[3:]:
        assert layers(ax)[1].get_clim() == pytest.approx(np.percentile(adata.obs["x"], [0, 90]))
    (legend,) = filter(None, (ax.get_legend() for ax in axes))
    assert [text.get_text() for text in legend.get_texts()] == list("abc")
    assert sum(layers(ax)[1].colorbar is not None for ax in axes) == 1


def test_options_for_each_cell_follow_their_cells(adata):
    sizes = np.arange(1.0, 601)
    for ax in split(adata, color="type", size=sizes, mask_obs=sizes % 2 == 0):
        dots = layers(ax)[1]
        np.testing.assert_array_equal(dots.get_sizes(), sizes[rows(dots, adata)])
        grey = np.ptp(dots.get_facecolor()[:, :3], axis=1) == 0
        np.testing.assert_array_equal(grey, dots.get_sizes() % 2 == 1)


@pytest.mark.parametrize("style", ["default", "dark_background"])
def test_no_group_looks_like_the_page_or_the_cells_behind(adata, style):
    stored = adata.uns["type_colors"] = ["#ffffff", "#e0e0e0", "#000000"]
    with plt.style.context(style):
        ax = split(adata, color="type")[0]
    behind, own = (dots.get_facecolor()[:, :3] for dots in layers(ax))
    for background in (behind[0], to_rgb(ax.get_facecolor())):
        assert np.linalg.norm(own - background, axis=1).min() > 0.2
    assert adata.uns["type_colors"] == stored


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"split_by": "diet"}, "no column 'diet'"),
        ({"split_by": "many"}, "has 600"),
        ({"title": "one"}, "each of the 3 panels"),
        ({"components": ["1,2", "2,1"]}, "one view"),
        ({"color": ["x"] * 3, "vmax": [1, 2]}, "one for each `color`"),
        ({"frameon": "corners"}, "'corner'"),
    ],
)
def test_bad_input_opens_no_figure(adata, options, message):
    adata.obs["many"] = adata.obs_names
    with pytest.raises(ValueError, match=message):
        sm.pl.spacemap(adata, **{"split_by": "condition"} | options)
    assert not plt.get_fignums()

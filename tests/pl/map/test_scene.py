"""Dots, legends and the reference in `sm.pl.spacemap`."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from anndata import AnnData
from matplotlib import pyplot as plt
from matplotlib.colors import to_hex

import spacemap as sm
from spacemap.pl._scatter import pixels


def cells(n, n_groups=3, seed=0):
    adata = AnnData(shape=(n, 0), obsm={"X_spacemap": np.random.default_rng(seed).random((n, 3))})
    adata.obs["type"] = pd.Categorical([f"a long name for type {i * n_groups // n}" for i in range(n)])
    adata.obs["number"] = np.arange(n)
    return adata


def sizes(ax):
    return [dots.get_sizes()[0] for dots in ax.collections if len(dots.get_offsets())]


@pytest.mark.parametrize(("n_reference", "n_query"), [(3000, 20), (1500, 3000)])
def test_a_query_and_its_reference_have_dots_of_one_size(n_reference, n_query):
    reference, query = cells(n_reference), cells(n_query, seed=1)
    (expected,) = sizes(sm.pl.spacemap(cells(3000), show=False))
    assert sizes(sm.pl.spacemap(query, reference=reference, show=False)) == pytest.approx(
        [expected] * 2, rel=0.01
    )
    ax = sm.pl.spacemap(reference, show=False)
    assert sizes(sm.pl.spacemap(query, color="type", ax=ax, show=False)) == pytest.approx(
        [expected] * 2, rel=0.01
    )


def test_dots_match_those_that_the_user_drew():
    ax = plt.figure().add_subplot()
    ax.scatter(*cells(500).obsm["X_spacemap"].T[:2], s=9, marker="o")
    sm.pl.spacemap(cells(20), ax=ax, show=False)
    assert sizes(ax) == pytest.approx([9, 36])  # the marker "." is half as wide


def test_the_reference_lies_under_every_panel_and_lends_its_colours():
    reference, query = cells(90), cells(90, seed=1)[60:].copy()
    reference.uns["type_colors"] = ["#ff0000", "#00ff00", "#0000ff"]
    query.obsm["X_spacemap"] /= 10
    axes = sm.pl.spacemap(query, reference=reference, color="type", components=["1,2", "3,1"], show=False)
    for ax, components in zip(axes, ([0, 1], [2, 0]), strict=True):
        under, over = sorted(ax.collections[:2], key=lambda dots: dots.get_zorder())
        np.testing.assert_array_equal(under.get_offsets(), reference.obsm["X_spacemap"][:, components])
        assert {to_hex(color) for color in over.get_facecolor()} == {"#0000ff"}
        assert ax.viewLim.contains(*under.get_offsets().max(axis=0))


def test_the_reference_is_the_map_that_the_query_was_placed_on(blobs):
    reference, query = blobs[:250].copy(), blobs[250:].copy()
    for each in (reference, query):
        del each.uns["neighbors"], each.obsp["distances"], each.obsp["connectivities"]
    sm.tl.spacemap(reference, key_added="atlas", n_jobs=1)
    sm.tl.project(query, reference, basis="atlas", key_added="placed", n_jobs=1)
    ax = sm.pl.spacemap(query, basis="placed", reference=reference, show=False)
    np.testing.assert_array_equal(ax.collections[-1].get_offsets(), reference.obsm["X_atlas"])
    with pytest.raises(ValueError, match="The reference has no map"):
        sm.pl.spacemap(query, basis="placed", reference=blobs)
    sm.tl.spacemap(query, key_added="atlas", n_jobs=1)
    with pytest.warns(sm.SpaceMAPWarning, match="these cells alone"):
        sm.pl.spacemap(query, basis="atlas", reference=reference, show=False)


@pytest.mark.parametrize(("many", "size"), [(10**6, 100), (10, 3)])
@pytest.mark.parametrize(("sort_order", "share"), [(True, 0.5), (False, 1)])
def test_the_last_sample_does_not_cover_the_first(monkeypatch, many, size, sort_order, share):
    monkeypatch.setattr(pixels, "MANY_CELLS", many)
    figure = plt.figure(figsize=(0.3, 0.3) if size < 10 else (1, 1), dpi=100)
    options = {"palette": ["red", "blue"], "legend_loc": None, "frameon": False, "sort_order": sort_order}
    sm.pl.spacemap(cells(6000, 2), color="type", size=size, ax=figure.add_subplot(), show=False, **options)
    figure = pickle.loads(pickle.dumps(figure))
    figure.canvas.draw()
    red, _, blue, _ = np.asarray(figure.canvas.buffer_rgba()).T
    assert (blue > red).sum() / (blue != red).sum() == pytest.approx(share, abs=0.12)


@pytest.mark.parametrize("n_groups", [5, 60])
def test_legends_are_in_the_figure_and_clear_of_other_panels(n_groups):
    with plt.rc_context({"figure.figsize": (4, 4), "legend.fontsize": 13}):
        axes = sm.pl.spacemap(cells(120, n_groups), color=["type", "number", "type"], show=False)
    figure = axes[0].figure
    boxes = [ax.get_tightbbox() for ax in axes]
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
    assert all(figure.bbox.contains(box.x1, box.y1) for box in boxes)
    assert len(axes[0].get_legend().get_texts()) == n_groups
    assert axes[0].get_legend().get_window_extent().height < 1.05 * axes[0].bbox.height
    assert figure.get_layout_engine() is None  # or `plt.tight_layout()` would fail


def test_hundreds_of_groups_are_counted_not_named():
    legend = sm.pl.spacemap(cells(300, 300), color="type", show=False).get_legend()
    assert not legend.get_texts()
    assert "300 groups" in legend.get_title().get_text()

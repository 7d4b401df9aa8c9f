"""Names, numbers and corner axes on a map."""

import itertools

import numpy as np
import pandas as pd
import pytest
from anndata import AnnData
from matplotlib import pyplot as plt

import spacemap as sm


def cells(groups):
    """From each name's pieces, as (cells, x, y, width)."""
    rng = np.random.default_rng(0)
    pieces = [(name, rng.normal((x, y), width, (n, 2))) for name in groups for n, x, y, width in groups[name]]
    xy = np.vstack([piece for _, piece in pieces])
    adata = AnnData(shape=(len(xy), 0), obsm={"X_spacemap": xy})
    adata.obs["type"] = pd.Categorical([name for name, piece in pieces for _ in piece], list(groups))
    return adata


@pytest.fixture(scope="module")
def crowded():
    """Fifty types, mostly small, in three clumps."""
    places = np.random.default_rng(1).normal(size=(50, 2)) + 7 * np.eye(3, 2)[np.arange(50) % 3]
    return cells({f"CD4 TCM {i}": [(10 + 600 // (i + 1), *xy, 0.25)] for i, xy in enumerate(places)})


def named(adata, legend_loc="on data", **options):
    ax = sm.pl.spacemap(adata, color="type", legend_loc=legend_loc, show=False, **options)
    ax.figure.canvas.draw()
    return ax


def boxes(ax):
    return {text.get_text(): text.get_window_extent() for text in ax.texts if text.get_visible()}


@pytest.mark.parametrize("resized", [None, (4.5, 4.5)])
def test_all_names_are_drawn_clear_of_each_other_and_of_small_groups(crowded, resized):
    ax = named(crowded)
    if resized:
        ax.figure.set_size_inches(resized)
        ax.figure.canvas.draw()
    found = boxes(ax)
    assert set(found) == set(crowded.obs["type"])
    assert not any(a.overlaps(b) for a, b in itertools.combinations(found.values(), 2))
    pixels = ax.transData.transform(crowded.obsm["X_spacemap"])
    hidden = np.any(
        [((box.min <= pixels) & (pixels <= box.max)).all(axis=1) for box in found.values()], axis=0
    )
    assert crowded.obs.assign(hidden=hidden).groupby("type", observed=True)["hidden"].mean().max() < 0.4


def test_the_same_input_gives_the_same_places(crowded):
    first, second = ([text.get_position() for text in named(crowded).texts] for _ in range(2))
    assert first == second


def test_a_name_is_in_the_main_piece_and_not_between_the_pieces():
    adata = cells({"torn": [(500, 0, 0, 1), (300, 10, 0, 1), (300, 20, 0, 1)], "other": [(900, 10, 8, 1)]})
    (text,) = (text for text in named(adata).texts if text.get_text() == "torn")
    assert np.hypot(*text.get_position()) < 1.5


def test_a_name_that_the_user_moves_stays_there():
    ax = named(cells({"a": [(300, 0, 0, 1)], "b": [(200, 8, 0, 1)]}))
    ax.texts[0].set_position((4, 1))
    for _ in range(2):
        ax.figure.canvas.draw()
    assert ax.texts[0].get_position() == (4, 1)


def test_names_without_room_are_counted(crowded):
    with pytest.warns(sm.SpaceMAPWarning, match="of 50 names find no room"):
        named(crowded, ax=plt.figure(figsize=(1, 1)).add_subplot())


@pytest.mark.parametrize(
    ("names", "numbers", "entries"),
    [(["T", "B"], ["1", "2"], ["1  T", "2  B"]), (["0", "7"], ["0", "7"], ["0", "7"])],
)
def test_numbers_on_the_map_match_the_legend(names, numbers, entries):
    ax = named(cells({names[0]: [(200, 0, 0, 1)], names[1]: [(400, 10, 0, 1)]}), "numbered")
    assert [text.get_text() for text in sorted(ax.texts, key=lambda text: text.get_position())] == numbers
    assert [text.get_text() for text in ax.get_legend().get_texts()] == entries


def test_corner_axes_are_two_short_arrows_of_one_length(crowded):
    ax = named(crowded, None, frameon="corner")
    across, up = (arrow.get_window_extent() for arrow in ax.patches)
    assert not ax.get_frame_on()
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("SpaceMAP1", "SpaceMAP2")
    assert across.width == pytest.approx(up.height)
    assert across.width < ax.bbox.width / 4
    assert (across.x0, up.y0) == pytest.approx(ax.bbox.min, abs=1)

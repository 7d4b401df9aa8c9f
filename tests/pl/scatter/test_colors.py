"""Colouring, against scanpy's own plot."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from anndata import AnnData
from anndata.experimental import read_lazy
from matplotlib import pyplot as plt
from matplotlib.colors import to_hex, to_rgb

import spacemap as sm
from spacemap.pl._scatter import theme
from spacemap.pl._scatter.colors import color_groups, read_color
from spacemap.pl._scatter.palettes import scanpy_plots

N = 60
I = np.arange(N)  # noqa: E741
WORDS = np.array(["t10", "t2", "B", "t1"], object)[I % 4]
RED, GREEN, BLUE, BLACK = COLORS = ["#ff0000", "#00ff00", "#0000ff", "#000000"]


def with_gaps(values, dtype=object):
    return pd.Series(values, dtype=dtype).where(I % 7 > 0).array


@pytest.fixture
def adata():
    """Cell i is at x = i."""
    rng = np.random.default_rng(0)
    adata = AnnData(rng.random((N, 4), np.float32), obsm={"X_spacemap": np.c_[I, rng.normal(size=N)]})
    adata.var_names = ["g0", "g1", "g2", "g3"]
    adata.obs["type"] = pd.Categorical(np.array(list("abcd"))[I % 4])
    return adata


def ours(adata, color, **options):
    return sm.pl.spacemap(adata, color=color, show=False, **options)


def scanpys(adata, color, **options):
    return scanpy_plots().embedding(adata.copy(), "spacemap", color=color, show=False, **options)


def cells(ax):
    """Each cell's colour, in the order of the cells."""
    dots = ax.collections[0]
    dots.update_scalarmappable()
    return [to_hex(color) for color in dots.get_facecolor()[np.argsort(dots.get_offsets()[:, 0])]]


def values(ax):
    return np.asarray(ax.collections[0].get_array())[np.argsort(ax.collections[0].get_offsets()[:, 0])]


def legend(ax):
    if (box := ax.get_legend()) is None:
        return []
    pairs = zip(box.get_texts(), box.legend_handles, strict=True)
    return [(text.get_text(), to_hex(dot.get_facecolor()[0])) for text, dot in pairs]


# A column, and where some scanpy that we support cannot draw it, the same values in a type that it can.
COLUMNS = {
    "float32": ((I / 7).astype("f4"),),
    "float with gaps": (with_gaps(I / 7, float),),
    "integer": (I % 5,),
    "unsigned": ((I % 5).astype("u1"), I % 5),
    "nullable integer": (with_gaps(I, "Int64"), with_gaps(I, float)),
    "nullable float": (with_gaps(I / 7, "Float64"), with_gaps(I / 7, float)),
    "sparse": (pd.arrays.SparseArray(I % 3 * 0.5, fill_value=0), I % 3 * 0.5),
    "floats as objects": ((I / 7).astype(object), I / 7),
    "integers as objects": ((I % 5).astype(object), I % 5),
    "numbers and None": ([None if i % 7 == 0 else i if i % 2 else float(i) for i in range(N)],),
    "objects with pd.NA": (np.array([pd.NA if i % 7 == 0 else i / 1 for i in I]), with_gaps(I, float)),
    "decimals": ([Decimal(i) / 4 for i in range(N)], I / 4),
    "strings": (WORDS,),
    "strings with gaps": (with_gaps(WORDS),),
    "nullable strings": (with_gaps(WORDS, "string"), with_gaps(WORDS)),
    "digits": ((I % 12).astype(str),),
    "categories": (pd.Categorical(WORDS, ["t2", "unused", "t10", "B", "t1"]),),
    "ordered categories with gaps": (pd.Categorical(with_gaps(WORDS), ordered=True),),
    "integer categories": (pd.Categorical(I % 12),),
    "25 categories": (pd.Categorical(I % 25),),
    "40 categories": (pd.Categorical(I % 40),),
    "intervals": (pd.cut(I, 3), pd.cut(I, 3).rename_categories(str)),
    "booleans": (I % 3 == 0,),
    "boolean categories": (pd.Categorical(I % 3 == 0), I % 3 == 0),
    "nullable booleans": (with_gaps(I % 3 == 0, "boolean"), with_gaps((I % 3 == 0).astype(str))),
    "booleans as objects": (with_gaps(I % 3 == 0), with_gaps((I % 3 == 0).astype(str))),
    "numbers among strings": (np.array([1, "1", "x"], object)[I % 3], np.array(["1", "1", "x"])[I % 3]),
    "dates": (pd.to_datetime(I % 2, unit="D"), [f"1970-01-0{1 + i % 2} 00:00:00" for i in I]),
}


@pytest.mark.parametrize("kind", COLUMNS)
def test_every_type_of_column_is_drawn_as_by_scanpy(adata, kind, monkeypatch):
    monkeypatch.setattr(theme, "_DISTINCT", 0)  # or the palest of scanpy's colours would be darkened
    plain = adata.copy()
    adata.obs["column"], plain.obs["column"] = COLUMNS[kind][0], COLUMNS[kind][-1]
    found, expected = ours(adata, "column"), scanpys(plain, "column")
    assert cells(found) == cells(expected)
    assert legend(found) == legend(expected)
    assert len(found.figure.axes) == len(expected.figure.axes)  # the colour bar


@pytest.mark.parametrize(
    "options",
    [
        {"groups": "b", "na_color": "pink"},
        {"groups": ["d", "b"], "na_in_legend": False},
        {"mask_obs": I > 20},
        {"palette": COLORS[:3], "legend_loc": "lower left"},
        {"palette": dict(zip("dcba", COLORS, strict=True))},
        {"legend_loc": None},
    ],
)
def test_options_for_groups_act_as_in_scanpy(adata, options):
    expected, found = scanpys(adata, "type", **options), ours(adata, "type", **options)
    assert (cells(found), legend(found)) == (cells(expected), legend(expected))


@pytest.mark.parametrize(
    ("column", "group"),
    [(I % 2 == 1, [True]), (I % 2 == 1, "True"), (I % 2 == 1, True), (pd.Categorical(I % 2), 1)],
)
def test_groups_and_palette_may_be_given_by_value(adata, column, group):
    adata.obs["odd"] = column
    ax = ours(adata, "odd", groups=group, palette={column[0]: BLUE, column[1]: RED})
    assert cells(ax) == ["#d3d3d3", RED] * 30


def test_groups_that_match_nothing_are_reported(adata):
    with pytest.warns(sm.SpaceMAPWarning, match="None of `groups`"):
        ours(adata, "type", groups="B")


def test_missing_labels_beside_a_group_called_na(adata):
    adata.obs["place"], adata.obs["empty"] = with_gaps(np.array(["EU", "NA"])[I % 2]), None
    place, empty = ours(adata, ["place", "empty"])
    assert [name for name, _ in legend(place)] == ["EU", "NA", "no label"]
    assert legend(empty) == [("NA", "#d3d3d3")]


@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_a_subset_keeps_its_colours_here_and_in_scanpy(adata, dtype):
    adata.obs["type"] = adata.obs["type"].astype(str).astype(dtype)
    whole, late = np.array(cells(ours(adata, "type"))), I % 4 > 1
    for ax in (ours(adata[late], "type"), ours(adata[late].copy(), "type"), scanpys(adata[late], "type")):
        assert cells(ax) == list(whole[late])


@pytest.mark.parametrize(
    "stored",
    [
        [*COLORS, "pink"],
        np.array(COLORS, "S"),
        np.array([to_rgb(color) for color in COLORS]),
        dict(zip("dcba", COLORS[::-1], strict=True)),
        pd.Series(COLORS[::-1], list("dcba")),
        ["red1", "Lime", "blue 1", "grey0"],
    ],
)
def test_a_stored_palette_is_used_and_kept(adata, stored):
    adata.uns["type_colors"] = stored
    assert cells(ours(adata, "type")) == COLORS * 15
    assert adata.uns["type_colors"] is stored


def test_colour_names_from_r_are_scanpys(adata):
    adata.uns["type_colors"] = ["gold2", "firebrick3", "grey65", "purple4"]
    expected = [to_rgb(color) for _, color in legend(scanpys(adata, "type"))]
    np.testing.assert_allclose(color_groups(adata, "type").colors[:4, :3], expected, atol=0.02)


@pytest.mark.parametrize("stored", [[RED, "sparkly", BLUE, None], "tab10", {"x": RED}, 3])
def test_a_palette_that_cannot_be_read_is_reported_and_kept(adata, stored):
    adata.uns["type_colors"] = stored
    with pytest.warns(sm.SpaceMAPWarning, match="type_colors"):
        assert len(set(cells(ours(adata, "type")))) == 4
    assert adata.uns["type_colors"] is stored


def test_the_palette_of_a_coarser_clustering_is_replaced_as_in_scanpy(adata):
    adata.uns["type_colors"] = COLORS[:2]
    assert legend(scanpys(adata, "type")) == legend(ours(adata, "type"))
    assert len(adata.uns["type_colors"]) == 4


@pytest.mark.parametrize("raw", ["none", "before the symbols", "with the symbols", "under other names"])
def test_a_symbol_goes_before_a_name(adata, raw):
    expected = adata.X.copy()
    if raw == "before the symbols":
        adata.raw = adata.copy()
    adata.var["symbol"] = pd.array(["g1", "g0", "CD4", None], "string")
    if raw in ("with the symbols", "under other names"):
        adata.raw = adata.copy()
    if raw != "none":
        adata = adata[:, [3, 2, 1, 0]].copy()
        adata.X[:] = 0
    if raw == "under other names":
        adata.var_names = list("wxyz")
    axes = ours(adata, ["g0", "CD4", "g3"], gene_symbols="symbol")
    np.testing.assert_array_equal(np.transpose([values(ax) for ax in axes]), expected[:, 1:])


def test_a_name_with_two_meanings_is_reported(adata):
    adata.obs["g1"], adata.var["symbol"] = I, ["A", "B", "B", "C"]
    with pytest.warns(sm.SpaceMAPWarning, match="both a column of `obs` and a gene"):
        np.testing.assert_array_equal(read_color(adata, "g1"), I)
    with pytest.warns(sm.SpaceMAPWarning, match="2 genes are called 'B'"):
        np.testing.assert_array_equal(read_color(adata, "B", gene_symbols="symbol"), adata.X[:, 1])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"color": "g3"}, "use_raw=False"),
        ({"color": "g0", "gene_symbols": "name"}, "must be a column of `var`"),
        ({"color": I}, "must name columns"),
        ({"color": "type", "palette": {"a": RED}}, "no colour for 'b', 'c', 'd'"),
        ({"color": "type", "palette": "sparkly"}, "sparkly|palette"),
    ],
)
def test_bad_colouring_changes_nothing(adata, options, message):
    adata.raw = adata[:, :3].copy()
    with pytest.raises(ValueError, match=message):
        sm.pl.spacemap(adata, **options)
    assert not plt.get_fignums()
    assert not adata.uns


@pytest.fixture
def mdata(adata):
    """The proteins lack the first ten cells, and have the rest in reverse."""
    protein = AnnData(np.c_[I, -I].astype("f4"), obs=adata.obs[[]], var=pd.DataFrame(index=["CD4", "g0"]))
    protein.layers["counts"] = 2 * protein.X
    protein.obs["gate"] = np.array(["hi", "lo"])[I % 2]
    adata.uns["type_colors"] = COLORS
    mdata = pytest.importorskip("mudata").MuData({"rna": adata, "prot": protein[:9:-1].copy()})
    mdata.obsm["X_spacemap"] = adata.obsm["X_spacemap"]
    return mdata


@pytest.mark.filterwarnings("ignore:Cannot join columns")
def test_genes_of_a_mudata(mdata):
    rna, protein = ours(mdata, ["rna:g0", "CD4"])
    np.testing.assert_array_equal(values(rna), mdata["rna"].X[:, 0])
    np.testing.assert_array_equal(values(protein)[10:], I[10:])
    assert cells(protein)[:10] == ["#d3d3d3"] * 10
    np.testing.assert_array_equal(read_color(mdata, "prot:g0", layer="counts")[10:], -2 * I[10:])
    with pytest.raises(ValueError, match="'rna:g0' or 'prot:g0'"):
        ours(mdata, "g0")


@pytest.mark.parametrize("name", ["type", "rna:type"])
@pytest.mark.filterwarnings("ignore:Cannot join columns")
def test_a_modalitys_groups_have_its_colours(mdata, name):
    assert cells(ours(mdata, name)) == COLORS * 15
    assert cells(ours(mdata[I % 4 > 1], name, basis="rna:spacemap")) == COLORS[2:] * 15
    ours(mdata, "prot:gate", palette=[RED, BLUE])
    assert cells(ours(mdata, "prot:gate")) == ["#d3d3d3"] * 10 + [RED, BLUE] * 25


def test_a_lazy_file_has_its_colours(adata, tmp_path):
    adata.uns["type_colors"] = COLORS
    adata.write_h5ad(tmp_path / "cells.h5ad")
    groups, gene = ours(read_lazy(tmp_path / "cells.h5ad"), ["type", "g2"])
    assert cells(groups) == COLORS * 15
    np.testing.assert_array_equal(values(gene), adata.X[:, 2])

"""The widgets' state. `make browser` checks what a browser makes of it."""

import sys

import numpy as np
import pandas as pd
import pytest
from matplotlib import colormaps
from matplotlib.colors import to_rgba_array
from scipy.spatial.distance import cdist

import spacemap as sm

widgets = pytest.importorskip("ipywidgets")
JupyterScatter = pytest.importorskip("jscatter.widget").JupyterScatter


@pytest.fixture
def mapped(blobs):
    blobs.obsm["X_one"] = blobs.obsm["X_pca"][:, :2] * [10, 1] + 50
    blobs.obsm["two"] = blobs.obsm["X_pca"][:, 2:5].copy()
    return blobs


def parts(box, kind):
    box = getattr(box, "widget", box)
    found = [box] if isinstance(box, kind) else []
    return found + [part for child in getattr(box, "children", ()) for part in parts(child, kind)]


def control(view, title):
    return next(part for part in parts(view, (widgets.Button, widgets.Dropdown)) if part.description == title)


def selected(view):
    return [plot.selection.tolist() for plot in parts(view, JupyterScatter)]


def drawn_colors(plot):
    return np.array(plot.color)[plot.points[:, 2].astype(int)]


def html(view):
    return " ".join(part.value for part in parts(view, widgets.HTML))


def test_a_lasso_selects_everywhere_though_a_map_lacks_cells(mapped):
    mapped.obsm["two"][:2] = np.nan
    view = sm.pl.explore(mapped, ["one", "two"])
    one, two = parts(view, JupyterScatter)
    one.selection = np.array([7, 1, 3])
    assert list(view.selection) == ["cell1", "cell3", "cell7"] and two.selection.tolist() == [1, 5]
    two.selection = np.array([0])
    assert list(view.selection) == ["cell2"] and one.selection.tolist() == [2]
    two.hovering = 4
    assert one.hovering == 6
    control(view, "Clear").click()
    assert selected(view) == [[], []] and view.selection.empty


def test_the_selection_takes_names_and_masks(mapped):
    view = sm.pl.explore(mapped, ["one", "two"])
    mask = pd.Series(np.isin(np.arange(300), [4, 9]), mapped.obs_names)
    for cells in (["cell9", "cell4"], {"cell4", "cell9"}, mask, mask.to_numpy(), mask[::-1], mask[:20]):
        view.selection = None
        view.selection = cells
        assert selected(view) == [[4, 9]] * 2 and list(view.selection) == ["cell4", "cell9"]
    for bad, cause in ((["cell1", "x"], "'x'"), ([1, 2], "obs_names"), ([True, False], "300 cells")):
        with pytest.raises(ValueError, match=cause):
            view.selection = bad
    assert selected(view) == [[4, 9]] * 2
    view.selection = "cell12"
    assert selected(view) == [[12]] * 2


def test_both_axes_have_one_scale(mapped):
    (plot,) = parts(sm.pl.explore(mapped, "one"), JupyterScatter)
    np.testing.assert_allclose(
        *(np.ptp(xy, axis=0) / np.ptp(xy[:, 0]) for xy in (plot.points[:, :2], mapped.obsm["X_one"]))
    )
    assert 0.9 < np.abs(plot.points[:, :2]).max() <= 1


def test_colours_are_those_in_uns_and_nothing_is_written(mapped):
    mapped.obs["label"] = pd.Categorical(["c", None, "a"] * 100, ["c", "unused", "a"])
    mapped.uns["label_colors"] = ["red", "green", "blue"]
    mapped.obs["score"] = [0, np.nan, 5] * 100
    before = repr(mapped)
    view = sm.pl.explore(mapped, "one", color=["label", "score", "3"])
    (plot,) = parts(view, JupyterScatter)
    np.testing.assert_allclose(drawn_colors(plot)[:3], to_rgba_array(["red", "lightgrey", "blue"]))
    view.selection = ["cell0", "cell3"]
    assert drawn_colors(plot).min() > 0.5 and "c <b>(2)</b>" in html(view)
    view.selection = []
    control(view, "Colour").label = "score"
    wanted = to_rgba_array([colormaps["viridis"](0.0), "lightgrey", colormaps["viridis"](1.0)])
    np.testing.assert_allclose(drawn_colors(plot)[:3], wanted, atol=0.01)
    assert list(plot.data["value"][:3]) == ["0", "nan", "5"]
    control(view, "Colour").label = "3"
    assert plot.point_order[-1] == mapped.X[:, 3].argmax()
    assert repr(mapped) == before


@pytest.mark.parametrize("graph", ["distances", "connectivities", "searched"])
def test_neighbours_come_from_the_data_not_from_the_map(mapped, graph):
    near = cdist(mapped.obsm["X_pca"], mapped.obsm["X_pca"]).argsort(axis=1)[:, :15]
    wanted = set(near[[0, 1]].ravel())
    if graph != "distances":
        del mapped.obsp["distances"]
    if graph == "connectivities":  # which go both ways
        wanted |= set(np.flatnonzero(np.isin(near, [0, 1]).any(axis=1)))
    if graph == "searched":
        del mapped.obsp["connectivities"], mapped.uns["neighbors"]
    view = sm.pl.explore(mapped, ["one", "two"])
    view.selection = ["cell0", "cell1"]
    control(view, "Add neighbours").click()
    assert selected(view) == [sorted(wanted)] * 2


def test_a_button_shows_its_error(mapped):
    bare = type(mapped)(obs=mapped.obs, obsm={"X_one": mapped.obsm["X_one"]})
    view = sm.pl.explore(bare, "one")
    view.selection = "cell0"
    control(view, "Add neighbours").click()
    assert "use_rep" in html(view) and list(view.selection) == ["cell0"]


def test_a_bridge_is_selected_by_name_and_labels_stay_text():
    adata = sm.datasets.bridge()
    adata.obs["<u>"] = adata.obs["group"].cat.rename_categories({"narrow": "<i>x", "wide": "a$^$b"})
    adata.obsm["<s>"] = adata.obsm["truth"]
    sm.tl.bridges(adata, "<u>", doublet_rate=0)
    view = sm.pl.explore(adata, "<s>", color="<u>")
    control(view, "Bridge").value = "<i>x - a$^$b"
    assert len(view.selection) > 10 and view.selection.equals(adata.obs["spacemap_bridge"].dropna().index)
    assert all(f"&lt;{tag}&gt;" in html(view) and f"<{tag}>" not in html(view) for tag in "ius")
    view.selection = None
    assert control(view, "Bridge").value is None  # so that it can be chosen again
    with pytest.raises(ValueError, match="<i>x - a"):
        view.select_bridge("other")

    sm.tl.bridges(adata, "group", doublet_rate=0.5)  # so many doublets could make the whole chain
    view = sm.pl.explore(adata, "truth")
    view.select_bridge("narrow - wide (unresolved)")
    assert (adata.obs["label"][view.selection] == "bridge").mean() > 0.5


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"bases": ["one", "umap"]}, "'X_one'"),
        ({"color": "leiden"}, "leiden"),
        ({"neighbors_key": "wnn"}, "'neighbors'"),
        ({"bridges_key": "mine"}, "sm.tl.bridges"),
        ({"height": 0}, "`height`"),
    ],
)
def test_bad_options_are_named(mapped, options, cause):
    with pytest.raises(ValueError, match=cause):
        sm.pl.explore(mapped, **{"bases": "one", **options})


def test_without_the_extra_the_error_names_it(mapped, monkeypatch):
    monkeypatch.setitem(sys.modules, "jscatter", None)
    with pytest.raises(ImportError, match=r"spacemap\[explore\]"):
        sm.pl.explore(mapped, "one")

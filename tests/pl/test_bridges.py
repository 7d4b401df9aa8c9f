import numpy as np
import pytest
from matplotlib import pyplot as plt
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgba
from scipy.spatial.distance import cdist

import spacemap as sm


@pytest.fixture
def adata():
    adata = sm.datasets.bridge(600, n_bridge=60)
    adata.obsm["X_spacemap"] = adata.obsm["truth"]
    adata.uns["group_colors"] = ["#ff0000", "#0000ff"]
    sm.tl.bridges(adata, "group")
    return adata


def as_set(points):
    return set(map(tuple, np.round(np.asarray(points, float), 4)))


def edges(ax):
    (lines,) = (c for c in ax.collections if isinstance(c, LineCollection))
    return np.array(lines.get_segments())


def test_bridge_cells_lie_on_muted_groups_on_any_map(adata):
    adata.obsm["X_umap"] = adata.obsm["truth"][:, ::-1] + 3
    ax = sm.pl.bridges(adata, basis="umap", show=False)
    assert as_set(ax.collections[-1].get_offsets()) == as_set(
        adata.obsm["X_umap"][adata.obs["spacemap_bridge"].notna()]
    )
    assert as_set(ax.collections[0].get_facecolors()) == {(1, 0.6, 0.6, 1), (0.6, 0.6, 1, 1)}
    assert {text.get_text() for text in ax.texts} == {"narrow", "wide", "bridge"}
    assert ax.get_aspect() == 1


def test_kinds_can_be_left_out(adata):
    ax = sm.pl.bridges(adata, kinds="continuum", show=False)
    assert (len(ax.collections), ax.get_legend().get_title().get_text()) == (1, "no link")


def test_edges_go_to_the_two_nearest_cells_in_the_data(adata):
    zoom, _ = sm.pl.bridge(adata, "wide", "narrow", show=False)
    on, xy = np.flatnonzero(adata.obs["spacemap_bridge"].notna()), adata.obsm["truth"]
    nearest = np.argsort(cdist(xy[on], xy), axis=1)[:, 1:3]
    assert as_set(edges(zoom).reshape(-1, 4)) == as_set(np.hstack([xy[on.repeat(2)], xy[nearest.ravel()]]))
    assert {to_rgba("red"), to_rgba("blue")} <= as_set(zoom.collections[-1].get_facecolors())


def test_a_shuffled_view_keeps_the_edges_between_its_cells(adata):
    everything = as_set(edges(sm.pl.bridge(adata, "narrow", "wide", show=False)[0]).reshape(-1, 4))
    view = adata[np.random.default_rng(0).permutation(600)[:400]]
    kept = as_set(view.obsm["truth"])
    _, ax = plt.subplots()
    assert sm.pl.bridge(view, "narrow", "wide", ax=ax, show=False) is ax
    assert as_set(edges(ax).reshape(-1, 4)) == {e for e in everything if e[:2] in kept and e[2:] in kept}
    sm.pl.bridges(view, show=False)
    assert view.is_view


def test_a_gene_that_follows_the_path_rises(adata):
    *_, trend = sm.pl.bridge(adata, "narrow", "wide", genes=adata.var_names[0], show=False)
    curve, means = (line.get_ydata() for line in trend.lines)
    assert (np.diff([means[0], *curve, means[1]]) > 0).all()


def test_finding_nothing_can_be_drawn():
    adata = sm.datasets.bridge(600, n_bridge=0)
    sm.tl.bridges(adata, "group")
    assert sm.pl.bridges(adata, basis="truth", show=False).get_legend().get_title().get_text() == "no link"
    with pytest.raises(ValueError, match="not linked"):
        sm.pl.bridge(adata, "narrow", "wide", basis="truth")


def test_a_continuum_has_a_density_but_no_genes(adata):
    adata.obs["half"] = np.where(
        adata.obs["group"] == "narrow", "narrow", np.where(adata.X[:, 1] > 0, "up", "down")
    )
    sm.tl.bridges(adata, "half", key_added="cut")
    zoom, _ = sm.pl.bridge(adata, "up", "down", key="cut", show=False)
    assert zoom.get_title() == "down - up: continuum"
    with pytest.raises(ValueError, match="no chain"):
        sm.pl.bridge(adata, "up", "down", key="cut", genes=adata.var_names[0])


def test_errors_come_before_a_figure(adata):
    plt.close("all")
    with pytest.raises(ValueError, match=r"Run `sm\.tl\.bridges`"):
        sm.pl.bridges(adata, key="other")
    with pytest.raises(ValueError, match="`kinds`"):
        sm.pl.bridges(adata, kinds="tunnel")
    with pytest.raises(ValueError, match="'nope'"):
        sm.pl.bridge(adata, "narrow", "wide", genes="nope")
    assert not plt.get_fignums()

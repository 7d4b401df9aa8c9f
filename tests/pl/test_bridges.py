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


def test_links_follow_renamed_groups(adata):
    before = edges(sm.pl.bridges(adata, show=False))
    adata.rename_categories("group", ["wide", "CD4$hi"])
    shuffled = adata[np.random.default_rng(0).permutation(600)]
    np.testing.assert_allclose(edges(sm.pl.bridges(shuffled, show=False))[:, [0, -1]], before[:, [0, -1]])
    assert sm.pl.bridge(shuffled, "CD4$hi", "wide", show=False)[0].get_title() == "wide - CD4$hi: bridge"


def test_links_follow_renamed_cells(adata):
    before = edges(sm.pl.bridge(adata, "narrow", "wide", show=False)[0])
    adata.obs_names = "sample1_" + adata.obs_names
    np.testing.assert_array_equal(edges(sm.pl.bridge(adata, "narrow", "wide", show=False)[0]), before)


@pytest.mark.parametrize(
    ("labels", "message"), [(["narrow", "wide"], "are now in"), (["wide"], "now one group")]
)
def test_other_groups_under_the_same_names_are_refused(adata, labels, message):
    adata.obs["group"] = np.random.default_rng(0).choice(labels, 600)
    with pytest.raises(ValueError, match=message):
        sm.pl.bridges(adata)


def test_format_1_warns_of_groups_that_it_cannot_follow(adata):
    del adata.uns["spacemap_bridges"]["groups"]
    adata.uns["spacemap_bridges"]["format_version"] = 1
    adata.rename_categories("group", ["x", "y"])
    with pytest.raises(ValueError, match="has changed"):
        sm.pl.bridges(adata)
    del adata.uns["spacemap_bridges"]["chains"]
    with pytest.warns(sm.SpaceMAPWarning, match="no longer has 'narrow', 'wide'"):
        sm.pl.bridges(adata, show=False)


def test_the_depth_panel_shows_cells_in_front_of_simulated_doublets(adata):
    between = (adata.obs["label"] == "bridge").to_numpy()
    adata.obs["total_counts"] = np.random.default_rng(0).lognormal(np.log(1000), 0.15, 600) * (1 + between)
    sm.tl.bridges(adata, "group")
    zoom, _ = sm.pl.bridge(adata, "narrow", "wide", show=False)
    dots = {c.get_label(): np.asarray(c.get_offsets())[:, 1] for c in zoom.figure.axes[2].collections}
    assert next(iter(dots)) == "simulated doublets"
    assert np.median(dots["simulated doublets"]) == pytest.approx(2000, rel=0.05)
    named = adata.obs["total_counts"][adata.obs["spacemap_bridge_doublets"].notna()]
    np.testing.assert_allclose(np.sort(dots["doublet"]), np.sort(named), rtol=1e-5)
    axes = plt.subplots(1, 3)[1]
    assert sm.pl.bridge(adata, "narrow", "wide", ax=axes, show=False)[2].get_yscale() == "log"
    (line,) = (c for c in sm.pl.bridges(adata, show=False).collections if isinstance(c, LineCollection))
    assert line.get_linestyle()[0][1] is not None  # an artefact is never a solid line


@pytest.mark.parametrize("inches", [3.5, 8])
def test_names_of_groups_in_one_place_do_not_overlap(adata, inches):
    adata.obs["kind"] = [f"a long name {i % 12}" for i in range(600)]
    sm.tl.bridges(adata, "kind")
    ax = sm.pl.bridges(adata, show=False)
    ax.figure.set_size_inches(inches, inches)
    ax.figure.canvas.draw()
    boxes = [text.get_window_extent() for text in ax.texts if text.get_visible()]
    assert len(boxes) >= 12
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)

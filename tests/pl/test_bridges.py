import numpy as np
import pytest
from anndata import AnnData
from matplotlib import pyplot as plt
from matplotlib.collections import LineCollection
from scenes import blob, lineage, scene, strand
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
    dots = zoom.collections[-1]  # wide lies to the right, and was named first
    assert np.corrcoef(dots.get_offsets()[:, 0], dots.get_array())[0, 1] < -0.99


def test_a_shuffled_view_keeps_the_edges_between_its_cells(adata):
    everything = as_set(edges(sm.pl.bridge(adata, "narrow", "wide", show=False)[0]).reshape(-1, 4))
    view = adata[np.random.default_rng(0).permutation(600)[:400]]
    kept = as_set(view.obsm["truth"])
    _, ax = plt.subplots()
    assert sm.pl.bridge(view, "narrow", "wide", ax=ax, show=False) is ax
    assert as_set(edges(ax).reshape(-1, 4)) == {e for e in everything if e[:2] in kept and e[2:] in kept}
    sm.pl.bridges(view, show=False)
    assert view.is_view


@pytest.mark.parametrize("kept", [True, False], ids=["with the representation", "without"])
def test_a_gene_that_follows_the_path_rises(adata, kept):
    adata.obsm["X_pca"] = adata.X.copy()
    sm.tl.bridges(adata, "group", use_rep="X_pca")
    if not kept:
        del adata.obsm["X_pca"]
    *_, trend = sm.pl.bridge(adata, "narrow", "wide", genes=adata.var_names[0], show=False)
    assert (np.diff(trend.lines[0].get_ydata()[4:-4]) > 0).all()
    back = sm.pl.bridge(adata, "wide", "narrow", genes=adata.var_names[0], show=False)[2]
    np.testing.assert_allclose(back.lines[0].get_ydata()[::-1], trend.lines[0].get_ydata(), atol=1e-3)


def test_the_heat_map_shows_the_leading_genes_in_the_order_of_their_patterns():
    adata = lineage()
    sm.tl.bridges(adata, "label")
    *_, heat = sm.pl.bridge(adata, "a", "b", genes=4, basis="pca", show=False)
    assert [text.get_text() for text in heat.get_yticklabels()] == ["falling", "dip", "peak", "rising"]
    highest = np.asarray(heat.collections[0].get_array()).reshape(4, -1).argmax(axis=1) / 48
    assert highest[0] < 0.2 < 0.4 < highest[2] < 0.6 < 0.8 < highest[3]
    zoom, _ = sm.pl.bridge(adata, "a", "b", basis="pca", show=False)
    assert zoom.figure.axes[-1].get_title() == heat.get_title()
    assert len(sm.pl.bridge(adata, "a", "b", genes=0, basis="pca", show=False)[0].figure.axes) == 3


def test_a_rejected_pair_is_drawn_and_its_gap_left_blank():
    places = strand("a", 40, (-15, 0), (-9, 0)), strand("a", 40, (9, 0), (13, 0)), blob("b", 300, (15, 0))
    cells = scene(blob("a", 300, (-15, 0)), *places)
    adata = AnnData(cells.obsm["X_pca"], obs=cells.obs, obsm=dict(cells.obsm))
    sm.tl.bridges(adata, "label")
    zoom, _, trend = sm.pl.bridge(adata, "a", "b", genes="0", basis="pca", show=False)
    assert "no link" in zoom.get_title()
    assert np.isnan(trend.lines[0].get_ydata()[24]) and np.isfinite(trend.lines[0].get_ydata()[4])


def test_finding_nothing_can_be_drawn():
    adata = sm.datasets.bridge(600, n_bridge=0)
    sm.tl.bridges(adata, "group")
    assert sm.pl.bridges(adata, basis="truth", show=False).get_legend().get_title().get_text() == "no link"
    with pytest.raises(ValueError, match="not linked"):
        sm.pl.bridge(adata, "narrow", "wide", basis="truth")


def test_a_continuum_shows_its_cells_and_genes(adata):
    adata.obs["half"] = np.where(
        adata.obs["group"] == "narrow", "narrow", np.where(adata.X[:, 1] > 0, "up", "down")
    )
    sm.tl.bridges(adata, "half", key_added="cut")
    zoom, _, trend = sm.pl.bridge(adata, "up", "down", key="cut", genes=adata.var_names[1], show=False)
    assert zoom.get_title() == "down - up: continuum"
    assert (np.diff(trend.lines[0].get_ydata()) < 0).all()
    marks = sm.pl.bridges(adata, key="cut", kinds="continuum", show=False).collections[-1].get_offsets()
    assert len(marks) >= 10
    assert np.abs(marks[:, 1]).max() < 0.3 * adata.X[adata.obs["half"] != "narrow", 1].std()


def test_all_of_sixty_groups_are_named():
    adata = scene(*(blob(f"type {i}", 20, (8 * (i % 8), 8 * (i // 8))) for i in range(60)), dims=2)
    sm.tl.bridges(adata, "label")
    ax = sm.pl.bridges(adata, basis="pca", show=False)
    ax.figure.canvas.draw()
    assert {text.get_text() for text in ax.texts if text.get_visible()} >= set(adata.obs["label"])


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
    with pytest.warns(sm.SpaceMAPWarning, match="overlap"):
        sm.tl.bridges(adata, "kind")
    ax = sm.pl.bridges(adata, show=False)
    ax.figure.set_size_inches(inches, inches)
    ax.figure.canvas.draw()
    boxes = [text.get_window_extent() for text in ax.texts if text.get_visible()]
    assert len(boxes) >= 12
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)

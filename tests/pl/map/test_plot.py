import tracemalloc
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from anndata import AnnData, read_h5ad
from matplotlib import pyplot as plt
from matplotlib.colors import to_hex
from scipy.sparse import csr_matrix

import spacemap as sm
from spacemap.pl._scatter.palettes import scanpy_plots


@pytest.fixture
def mapped(pbmc):
    pbmc.obsm["X_spacemap"] = pbmc.obsm["X_umap"] * (3, 1)
    pbmc.layers["twice"] = 2 * pbmc.X
    pbmc.var["symbol"] = pbmc.var_names.str.lower()
    pbmc.obs["cycling"] = pbmc.obs["phase"] != "G1"
    pbmc.obs["text"] = [f"sample {i % 12}" for i in range(700)]
    return pbmc


def dots(ax):
    ax.collections[0].update_scalarmappable()
    return np.column_stack([ax.collections[0].get_offsets(), ax.collections[0].get_facecolor()])


@pytest.mark.parametrize(
    "options",
    [
        {"color": "bulk_labels", "groups": ["Dendritic"]},
        {"color": "bulk_labels", "palette": "Set3"},
        {"color": "text"},
        {"color": "cycling"},
        {"color": "CST3", "vmax": "p90"},
        {"color": "CST3", "layer": "twice"},
        {"color": "cst3", "gene_symbols": "symbol", "use_raw": False},
        {"color": "percent_mito", "mask_obs": "cycling"},
    ],
)
def test_cells_are_coloured_as_scanpy_colours_them(mapped, options):
    theirs = scanpy_plots().embedding(mapped.copy(), "spacemap", show=False, **options)
    np.testing.assert_allclose(dots(sm.pl.spacemap(mapped, show=False, **options)), dots(theirs))


def test_every_panel_has_one_scale(mapped):
    axes = sm.pl.spacemap(mapped, color=["phase", "CST3", None], show=False)
    axes[0].figure.canvas.draw()
    for ax in axes:
        across, up = np.diff(ax.transData.transform([(0, 0), (1, 1)]), axis=0)[0]
        assert across == pytest.approx(up, rel=0.01)
        assert ax.get_xlabel() == "SpaceMAP1"


def test_shared_axes_edges_and_figure(mapped):
    figure, axes = plt.subplots(1, 2, sharex=True, sharey=True)
    small = mapped[:100]
    assert sm.pl.spacemap(small, ax=axes[0], edges=True, show=False) is axes[0]
    assert len(axes[0].collections) == 2
    assert sm.pl.spacemap(small, ax=axes[1], return_fig=True) is figure
    figure.canvas.draw()


def test_three_dimensions_under_another_key(mapped):
    mapped.obsm["X_deep"] = mapped.obsm["X_pca"][:, :3] * (5, 1, 1)
    ax = sm.pl.spacemap(mapped, basis="deep", color="phase", projection="3d", show=False)
    scales = np.ptp([ax.get_xlim(), ax.get_ylim(), ax.get_zlim()], axis=1) / ax.get_box_aspect()
    np.testing.assert_allclose(scales, scales[0], rtol=0.01)


def test_colours_are_kept_in_uns(mapped):
    sm.pl.spacemap(mapped, color="phase", palette=["red", "blue", "lime"], show=False)
    assert [to_hex(color) for color in mapped.uns["phase_colors"]] == ["#ff0000", "#0000ff", "#00ff00"]


def test_many_groups_are_not_all_grey(mapped):
    mapped.obs["fine"] = pd.Categorical(np.arange(700) % 133)
    ax = sm.pl.spacemap(mapped, color="fine", legend_loc=None, show=False)
    assert len(np.unique(dots(ax)[:, 2:], axis=0)) > 100


def test_a_view_is_not_copied():
    adata = AnnData(np.ones((2000, 5000), np.float32), obsm={"X_spacemap": np.arange(4000.0).reshape(-1, 2)})
    adata.obs["text"] = ["a", "b"] * 1000
    view = adata[np.arange(2000) % 10 > 0]
    tracemalloc.start()
    sm.pl.spacemap(view, color=["text", "4999"], show=False)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert view.is_view
    assert not adata.uns
    assert peak < adata.X.nbytes / 4


@pytest.mark.parametrize("store", [np.asarray, csr_matrix])
def test_a_backed_file(blobs, tmp_path, store):
    expected = np.sort(blobs.X[:100, 7])
    blobs.X = store(blobs.X)
    blobs.write_h5ad(tmp_path / "blobs.h5ad")
    backed = read_h5ad(tmp_path / "blobs.h5ad", backed="r")
    ax, _ = sm.pl.spacemap(backed[:100], basis="pca", color=["7", "2"], show=False)
    np.testing.assert_array_equal(ax.collections[0].get_array(), expected)


def test_scanpy_2_keeps_its_plots_in_legacy(mapped, monkeypatch):
    monkeypatch.setattr(sc, "pl", SimpleNamespace(legacy=scanpy_plots()))
    assert len(dots(sm.pl.spacemap(mapped, color="text", show=False))) == 700


def test_save_and_show(mapped, tmp_path, monkeypatch):
    shown = []
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(plt, "show", lambda: shown.append(plt.gca().get_aspect()))
    assert sm.pl.spacemap(mapped, save="_cells.png", show=True) is None
    assert shown == [1]
    assert [path.name for path in (tmp_path / "figures").iterdir()] == ["spacemap_cells.png"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"basis": "cpm"}, "no map 'cpm'"),
        ({"color": "CD999"}, "neither a gene"),
        ({"color": "CST3", "layer": "spliced"}, "no layer 'spliced'"),
        ({"color": "CST3", "layer": "twice", "use_raw": True}, "cannot be combined"),
        ({"projection": "3d"}, "n_components=3"),
    ],
)
def test_bad_input_opens_no_figure(mapped, options, message):
    before = plt.get_fignums()
    with pytest.raises(ValueError, match=message):
        sm.pl.spacemap(mapped, **options)
    assert plt.get_fignums() == before

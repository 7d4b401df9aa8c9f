"""What holds for every plot: text is drawn as typed and stays text, and pages and limits are obeyed."""

from xml.etree import ElementTree

import numpy as np
import pytest
import scanpy as sc
from matplotlib import pyplot as plt
from matplotlib.backends.backend_agg import RendererAgg
from matplotlib.colors import to_rgb
from matplotlib.patheffects import PathEffectRenderer
from matplotlib.text import Text

import spacemap as sm

A, B, GENE, COLUMN, MAP = "a$^$b", "_CD4$hi CD8$lo", "_g$^$", r"c\$1", "m$^$"
PLOTS = {
    "spacemap": ({"color": [COLUMN, GENE]}, [A, B, COLUMN, GENE, MAP]),
    "spacemap on data": ({"color": COLUMN, "legend_loc": "on data", "title": GENE}, [A, B, GENE]),
    "compare": ({"bases": [MAP], "groupby": COLUMN}, [A, B, MAP]),
    "reliability": ({}, [MAP]),
    "density": ({}, [MAP]),
    "dimension": ({"groupby": COLUMN}, [A, B, COLUMN, MAP]),
    "variability": ({"groupby": COLUMN, "sample_key": "donor", "condition_key": "side"}, [A, B, GENE]),
    "bridges": ({}, [A, B, MAP]),
    "bridge": ({"a": A, "b": B, "genes": GENE}, [A, B, GENE]),
}


@pytest.fixture(scope="module")
def adata():
    adata = sm.datasets.bridge(600, n_bridge=60)
    adata.obs[COLUMN] = adata.obs["group"].cat.rename_categories({"narrow": A, "wide": B})
    adata.var_names = [GENE, *adata.var_names[1:]]
    adata.obsm[f"X_{MAP}"] = adata.obsm["truth"]
    adata.obs["donor"] = np.arange(adata.n_obs) % 6
    adata.obs["side"] = np.where(adata.obs["donor"] < 3, GENE, "other")
    sm.tl.geometry(adata, n_jobs=1)
    sm.tl.bridges(adata, COLUMN, n_jobs=1)
    sm.tl.reliability(adata, MAP, n_jobs=1)
    return adata


@pytest.fixture
def written(monkeypatch):
    """What reaches the canvas, under False if as plain text and under True if as a formula."""
    seen = {False: [], True: []}

    def record(self, gc, x, y, s, prop, angle, ismath=False, mtext=None):
        seen[ismath].append(s)

    monkeypatch.setattr(RendererAgg, "draw_text", record)
    monkeypatch.setattr(PathEffectRenderer, "draw_text", record)  # text with a halo
    return seen


def drawn(adata, plot, **options):
    basis = {} if plot in ("compare", "variability") else {"basis": MAP}
    return np.ravel(getattr(sm.pl, plot.split()[0])(adata, **basis, **PLOTS[plot][0], **options, show=False))


def test_every_plot_is_listed():
    assert set(sm.pl.__all__) - {"explore"} <= set(PLOTS)  # that one is no matplotlib figure


@pytest.mark.parametrize("plot", PLOTS)
def test_names_are_drawn_as_typed(adata, written, plot):
    drawn(adata, plot)[0].figure.canvas.draw()
    assert not written[True]
    for name in PLOTS[plot][1]:
        assert any(name in line for line in written[False]), name


@pytest.mark.parametrize("plot", PLOTS)
def test_a_dark_vector_figure_has_light_text_that_can_be_edited(adata, plot, tmp_path):
    with plt.style.context("dark_background"):
        sc.set_figure_params(scanpy=False, vector_friendly=False)
        try:
            axes = drawn(adata, plot, save=tmp_path / "plot.svg")
        finally:
            sc.set_figure_params(scanpy=False, vector_friendly=True)
    lines = [each.text or "" for each in ElementTree.parse(tmp_path / "plot.svg").findall(".//{*}text")]
    assert all(any(name in line for line in lines) for name in PLOTS[plot][1])
    assert all(max(to_rgb(text.get_color())) > 0.5 for text in axes[0].figure.findobj(Text))
    for dots in (dots for ax in axes for dots in ax.collections if len(dots.get_offsets()) > 100):
        assert not dots.get_rasterized()
        assert dots.get_array() is None or (dots.cmap([0.0, 1.0])[:, :3] @ [0.3, 0.59, 0.11]).min() > 0.2
    assert all(len(value) for key, value in adata.uns.items() if key.endswith("_colors"))


@pytest.mark.parametrize("plot", ["spacemap on data", "reliability", "bridges"])
def test_limits_set_after_drawing_are_kept(adata, plot):
    ax = drawn(adata, plot)[0]
    ax.set(xlim=(-2, 2), ylim=(-8, 8))
    ax.figure.canvas.draw()
    assert (ax.get_xlim(), ax.get_ylim(), ax.get_aspect()) == ((-2, 2), (-8, 8), 1)


def test_scores_fit_under_maps_in_one_column_of_a_journal(adata, tmp_path):
    with plt.rc_context({"font.size": 7}):
        figure, axes = plt.subplots(1, 2, figsize=(85 / 25.4, 3.4), layout="constrained")
        sm.pl.compare(adata, [MAP, "truth"], groupby=COLUMN, ax=axes, show=False, save=tmp_path / "a.pdf")
    assert b"/Type3" not in (tmp_path / "a.pdf").read_bytes()
    figure.draw_without_rendering()
    boxes = [text.get_window_extent() for ax in axes for text in ax.texts]
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)


def test_the_users_own_formulas_stay_formulas(adata, written):
    figure, (mine, ours) = plt.subplots(1, 2)
    mine.set(title=r"$\alpha$", yscale="log", ylim=(1, 1e3))
    ours.text(0, 0, r"$\beta$")
    sm.pl.spacemap(adata, basis=MAP, color=GENE, ax=ours, show=False)
    ours.set_title("CD4$^+$", parse_math=True)
    figure.canvas.draw()
    assert {r"$\alpha$", r"$\beta$", "CD4$^+$", r"$\mathdefault{10^{2}}$"} <= set(written[True])

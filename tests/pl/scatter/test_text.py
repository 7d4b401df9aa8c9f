"""Labels, titles and gene names are drawn as typed, in every plot."""

import numpy as np
import pytest
from matplotlib import pyplot as plt
from matplotlib.backends.backend_agg import RendererAgg
from matplotlib.patheffects import PathEffectRenderer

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


def test_every_plot_is_listed():
    assert set(sm.pl.__all__) - {"explore"} <= set(PLOTS)  # that one is no matplotlib figure


@pytest.mark.parametrize("plot", PLOTS)
def test_names_are_drawn_as_typed(adata, written, plot):
    options, names = PLOTS[plot]
    basis = {} if plot in ("compare", "variability") else {"basis": MAP}
    axes = getattr(sm.pl, plot.split()[0])(adata, **basis, **options, show=False)
    np.ravel(axes)[0].figure.canvas.draw()
    assert not written[True]
    for name in names:
        assert any(name in line for line in written[False]), name


def test_the_users_own_formulas_stay_formulas(adata, written):
    figure, (mine, ours) = plt.subplots(1, 2)
    mine.set(title=r"$\alpha$", yscale="log", ylim=(1, 1e3))
    ours.text(0, 0, r"$\beta$")
    sm.pl.spacemap(adata, basis=MAP, color=GENE, ax=ours, show=False)
    ours.set_title("CD4$^+$", parse_math=True)
    figure.canvas.draw()
    assert {r"$\alpha$", r"$\beta$", "CD4$^+$", r"$\mathdefault{10^{2}}$"} <= set(written[True])

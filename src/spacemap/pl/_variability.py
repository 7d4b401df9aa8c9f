"""The width of each group in each condition, sample by sample."""

from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from spacemap.pl._scatter import canvas
from spacemap.pl._scatter.output import Save, finish
from spacemap.pl._scatter.text import legend
from spacemap.pl._scatter.theme import ink
from spacemap.tl._variability import Widths, measure

_CONDITION = "#d55e00"
_LEVEL = 0.05


def variability(
    adata: AnnData,
    groupby: str,
    *,
    sample_key: str,
    condition_key: str,
    reference: object = None,
    depth: str | None = "auto",
    use_rep: str | None = None,
    n_pcs: int | None = None,
    ax: canvas.AxesLike = None,
    show: bool | None = None,
    save: Save = None,
) -> Axes | list[Axes] | None:
    """Draw what :func:`spacemap.tl.variability` finds, with the samples behind it.

    Each condition but the reference gets a panel, and each group a row. A dot is the group's width in one sample,
    over its mean width in the reference. The bar is the ratio with its 95 % interval. The adjusted p-value stands
    on the right, in bold under 0.05. Groups that cannot be compared come last.

    Parameters
    ----------
    adata, groupby, sample_key, condition_key, reference, depth, use_rep, n_pcs
        As in :func:`spacemap.tl.variability`.
    ax
        Axes to draw on, one for each panel.
    show
        Show the figure instead of returning its axes. By default, ``sc.settings.autoshow``.
    save
        Save the figure, as in :func:`spacemap.pl.spacemap`.

    Returns
    -------
    With ``show=False``, the axes, or a list of them.

    Examples
    --------
    >>> import numpy as np
    >>> import scanpy as sc
    >>> import spacemap as sm
    >>> adata = sc.datasets.pbmc68k_reduced()
    >>> adata.obs["donor"] = np.arange(700) % 8
    >>> adata.obs["diet"] = np.where(adata.obs["donor"] < 4, "chow", "fat")
    >>> sm.pl.variability(adata, "bulk_labels", sample_key="donor", condition_key="diet", show=False).get_title()
    'fat against chow'
    """
    found = measure(adata, groupby, sample_key, condition_key, reference, depth, use_rep, n_pcs)
    compared = found.table.groupby("group")["comparable"].transform("any")
    tables = pd.concat([found.table[compared], found.table[~compared]]).groupby("condition", sort=False)
    height = (2.0 * found.table["group"].nunique() + 9) * rcParams["font.size"] / 72
    stretch = 0.9, height / rcParams["figure.figsize"][1]
    axes = canvas.panels(ax, len(tables), stretch=stretch, margin=(1.2, 0))
    for panel, (_, table) in zip(axes, tables, strict=True):
        _draw(panel, table, found)
    low, high = min(each.get_xlim()[0] for each in axes), max(each.get_xlim()[1] for each in axes)
    for panel in axes:
        panel.set_xlim(min(low, 1 / 1.1), max(high, 1.1))
        canvas.plain_log_ticks(panel.xaxis)
        if ax is None and not panel.get_subplotspec().is_first_col():  # type: ignore[union-attr]
            panel.tick_params(axis="y", labelleft=False)
    return finish(axes, show, save, "variability")


def _draw(ax: Axes, table: pd.DataFrame, found: Widths) -> None:
    """One condition."""
    condition, size = table["condition"].iloc[0], rcParams["font.size"]
    sides = {found.reference: (ink(ax, 0.45), -0.22), condition: (_CONDITION, 0.22)}
    dot: dict[str, Any] = {"marker": "o", "markersize": 0.36 * size, "markeredgewidth": 0, "linestyle": ""}
    note: dict[str, Any] = {"transform": ax.get_yaxis_transform(), "va": "center", "fontsize": "small"}
    ax.set_xscale("log")
    ax.axvline(1, color=ink(ax, 0.3), linewidth=0.7, zorder=0.8)
    for place, row in enumerate(table.to_dict("records")):
        if place % 2 == 0:
            ax.axhspan(place - 0.5, place + 0.5, color=ink(ax, 0.04), linewidth=0, zorder=0)
        if not row["comparable"]:
            behind = {"facecolor": ink(ax, 0.04 * (place % 2 == 0)), "linewidth": 0, "pad": 0.5}
            ax.text(0.02, place, "not comparable: too few cells", color=ink(ax, 0.55), bbox=behind, **note)
            continue
        own = found.samples[found.samples["group"] == row["group"]]
        widths = {name: own.loc[own["condition"] == name, "log_width"].to_numpy() for name in sides}
        for name, (color, shift) in sides.items():
            ratios = np.exp(widths[name] - widths[found.reference].mean())
            ax.plot(ratios, np.full(len(ratios), place + shift), color=color, alpha=0.8, **dot)
        bar = row["ci_low"], row["ratio"], row["ci_high"]
        ax.plot(
            bar, [place] * 3, "D-", color=ink(ax), linewidth=0.1 * size, markersize=0.35 * size, markevery=[1]
        )
        p = row["p_adjusted"]
        ax.text(
            1.02,
            place,
            f"{p:.2g}" if p >= 1e-4 else "<0.0001",
            weight="bold" if p < _LEVEL else "normal",
            **note,
        )
    ax.text(1.02, 1, "adj. p", transform=ax.transAxes, va="bottom", fontsize="small")
    ax.set_yticks(range(len(table)), table["group"])
    ax.tick_params(axis="y", length=0)
    ax.set(ylim=(len(table) - 0.5, -0.5), xlabel=f"width relative to {found.reference}")
    ax.set_title(f"{condition} against {found.reference}", pad=2.2 * size)
    handles = [Line2D([], [], color=color, **dot) for color, _ in sides.values()]
    style = {
        "frameon": False,
        "fontsize": "small",
        "handletextpad": 0,
        "columnspacing": 1,
        "borderaxespad": 0,
    }
    legend(ax, handles, list(sides), loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, **style)
    canvas.open_frame(ax)

"""Maps side by side, with their scores."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.transforms import offset_copy

from spacemap import tl
from spacemap._adata.results.maps import basis_list, read_map
from spacemap._adata.results.slots import basis_keys
from spacemap._core import checks
from spacemap._core.quality.scores import IN_PERCENT, LOWER_IS_BETTER
from spacemap.pl._scatter import canvas
from spacemap.pl._scatter.colors import color_groups
from spacemap.pl._scatter.legend import add_legend, group_entries
from spacemap.pl._scatter.output import Save, finish
from spacemap.pl._scatter.text import points
from spacemap.pl._scatter.theme import ink

_HEADLINES = {
    "recall15": "neighbours (recall15)",
    "density": "density (R²)",
    "spearman": "arrangement (Spearman)",
    "silhouette": "groups (silhouette)",
    "split": "torn off (split)",
    "visible": "dots seen (visible)",
}
_FULL_BAR = 10  # percent, unless a map has more: a tenth of all cells torn off is a ruined map
_ROW = 1.9  # in font sizes


def compare(
    adata: AnnData,
    bases: str | Iterable[str] = ("spacemap", "umap"),
    *,
    groupby: str | None = None,
    scores: pd.DataFrame | None = None,
    size: float | None = None,
    ncols: int = 4,
    ax: canvas.AxesLike = None,
    show: bool | None = None,
    save: Save = None,
) -> Axes | list[Axes] | None:
    """Draw maps side by side, each above its scores, with the best of each score in bold.

    Of a map with more than two components the first two are drawn, but all are scored.

    Parameters
    ----------
    adata
        Cells with their maps.
    bases
        Maps in ``obsm``, with or without ``X_``.
    groupby
        A column of labels in ``obs`` to colour by.
    scores
        Columns of a table from :func:`spacemap.tl.compare`, all of which are printed. By default that tool is
        run, and ``recall15``, ``density``, ``spearman``, ``silhouette``, ``split`` and ``visible`` are printed.
    size
        Area of a dot in square points. By default it shrinks as cells grow in number.
    ncols
        Panels in a row.
    ax
        Axes to draw on, one for each map.
    show
        Show the figure instead of returning its axes. By default, ``sc.settings.autoshow``.
    save
        Save the figure, as in :func:`spacemap.pl.spacemap`.

    Returns
    -------
    With ``show=False``, the axes, or a list of them.

    Examples
    --------
    >>> import scanpy as sc
    >>> import spacemap as sm
    >>> adata = sc.datasets.pbmc68k_reduced()
    >>> axes = sm.pl.compare(adata, ["umap", "pca"], groupby="bulk_labels", show=False)
    >>> [ax.get_title() for ax in axes]
    ['UMAP', 'PCA (2 of 50 components drawn)']
    """
    keys = basis_keys(adata, basis_list(bases))
    maps = {basis: read_map(adata, key) for basis, key in keys.items()}
    planes = [canvas.plane(positions, basis) for basis, positions in maps.items()]
    groups = None if groupby is None else color_groups(adata, groupby)
    ncols = checks.integer("ncols", ncols, 1)
    canvas.check_axes(ax, len(maps))
    if scores is None:
        table = tl.compare(adata, list(keys.values()), groupby=groupby).filter(items=list(_HEADLINES))
        scores = table.loc[list(keys.values())].set_axis(list(keys))
    elif not isinstance(scores, pd.DataFrame) or not set(maps) <= set(scores.index):
        raise ValueError(f"`scores` must be a table from `sm.tl.compare` with the rows {list(maps)}.")
    scores = scores.loc[list(maps)]

    ncols = min(ncols, len(maps))
    margin = (0.0, (_ROW * points("small") * scores.shape[1] + 25) / 72)
    axes = canvas.panels(ax, len(maps), ncols=ncols, margin=margin)
    for panel, xy, (basis, positions) in zip(axes, planes, maps.items(), strict=True):
        canvas.draw_groups(panel, xy, groups, size=size)
        hidden = f" (2 of {positions.shape[1]} components drawn)" if positions.shape[1] > 2 else ""
        canvas.frame(panel, canvas.map_title(basis) + hidden)
        _print_scores(panel, scores, basis)
    if groups is not None:
        add_legend(axes[ncols - 1], group_entries(axes[ncols - 1], groups), widen=ax is None)
    return finish(axes, show, save, "compare")


def _print_scores(ax: Axes, scores: pd.DataFrame, basis: str) -> None:
    """A line under the panel for each score: its name and its value, over a bar."""
    size = points("small")
    for row, (name, column) in enumerate(scores.items()):
        value, lower = column[basis], name in LOWER_IS_BETTER
        printed = column.round(2)  # a lead that cannot be seen in the figures is not marked
        best = printed.nunique() > 1 and printed[basis] == (printed.min() if lower else printed.max())
        line = offset_copy(ax.transAxes, ax.figure.figure, y=-_ROW * size * (row + 0.7), units="points")
        under = offset_copy(line, ax.figure.figure, y=-0.8 * size, units="points")
        style: dict[str, Any] = {"transform": line, "fontsize": size, "va": "center_baseline"}
        label = _HEADLINES.get(str(name), str(name)) + " %" * (name in IN_PERCENT) + " ↓" * lower
        ax.text(0, 0, label, **style)
        text = f"{value:z.2f}" if np.isfinite(value) else "n/a"
        ax.text(1, 0, text, ha="right", weight="bold" if best else "normal", **style)
        share = np.clip(value / max(column.max(), _FULL_BAR) if name in IN_PERCENT else value, 0, 1)
        for length, color in ((1, ink(ax, 0.08)), (share, ink(ax, 0.8 if best else 0.4))):
            bar = Line2D(
                [0, length],
                [0, 0],
                linewidth=0.35 * size,
                color=color,
                solid_capstyle="butt",
                transform=under,
            )
            ax.add_artist(bar).set_clip_on(False)

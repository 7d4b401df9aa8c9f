"""The drawing that all plots share. Nothing here writes to the AnnData, so a view is never copied.

A plot reads and checks everything first, then takes its `panels`, draws, and returns `finish`.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scanpy as sc
from anndata import AnnData
from matplotlib import pyplot as plt
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.collections import PathCollection
from matplotlib.colors import LogNorm, Normalize
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

from spacemap._adata.results.maps import map_name, read_map
from spacemap._core import checks
from spacemap.pl._scatter.colors import GREY, Groups
from spacemap.pl._scatter.pixels import quicken
from spacemap.pl._scatter.text import as_typed, legend, spare_existing

AxesLike = Axes | Sequence[Axes] | np.ndarray | None

_TITLES = {
    "spacemap": "SpaceMAP",
    "scalemap": "ScaleMAP",
    "umap": "UMAP",
    "cpm": "CPM",
    "tsne": "t-SNE",
    "pca": "PCA",
}
_LEGEND_ROWS = 20
_MAX_LEGEND = 2 * _LEGEND_ROWS
"""With more groups than this, nobody can match a colour to its name."""


def map_title(basis: str) -> str:
    """A map's name as it is printed."""
    return _TITLES.get(map_name(basis), map_name(basis))


def read_plane(adata: AnnData, basis: str) -> np.ndarray:
    """The first two components of a map."""
    return plane(read_map(adata, basis), basis)


def plane(positions: np.ndarray, basis: str) -> np.ndarray:
    """The first two of a map's components."""
    if positions.shape[1] < 2:
        raise ValueError(f"The map {basis!r} has one component, and a plot needs two.")
    return positions[:, :2]


def check_axes(ax: AxesLike, n: int) -> list[Axes]:
    """The user's ``n`` axes as a list, which is empty if there are none."""
    axes = [] if ax is None else list(np.ravel(np.asarray(ax, dtype=object)))
    if ax is not None and (len(axes) != n or not all(isinstance(one, Axes) for one in axes)):
        wanted = "one matplotlib Axes" if n == 1 else f"a list of {n} matplotlib Axes, one for each panel"
        raise ValueError(f"`ax` must be {wanted}, or None.")
    spare_existing(axes)
    return axes


def panels(
    ax: AxesLike,
    n: int = 1,
    *,
    ncols: int = 4,
    stretch: tuple[float, float] = (1, 1),
    margin: tuple[float, float] = (0, 0),
    last: float = 1,
) -> list[Axes]:
    """The user's ``n`` axes, or a new figure of ``n`` square panels, widened and raised by ``stretch``.

    ``margin`` is room in inches beside the figure and under each row. The ``last`` column is so many times as
    wide as the others.
    """
    if axes := check_axes(ax, n):
        return axes
    ncols = min(n, ncols)
    nrows, widths = math.ceil(n / ncols), [*[1.0] * (ncols - 1), last]
    side = rcParams["figure.figsize"][1]
    figsize = (side * stretch[0] * sum(widths) + margin[0], (side * stretch[1] + margin[1]) * nrows)
    figure = plt.figure(figsize=figsize, layout="constrained")
    grid = figure.add_gridspec(nrows, ncols, width_ratios=widths, wspace=0.06, hspace=0.04)
    return [figure.add_subplot(grid[i]) for i in range(n)]


def finish(axes: Sequence[Axes], show: bool | None) -> Axes | list[Axes] | None:
    """Show the figure, or else return its axes: a list if there are several. Text is drawn as typed."""
    as_typed(axes)
    if sc.settings.autoshow if show is None else show:
        plt.show()
        return None
    return axes[0] if len(axes) == 1 else list(axes)


def equal_aspect(ax: Axes) -> None:
    """Give all axes one scale: stretching a map falsifies its density."""
    shared = any(
        len(group.get_siblings(ax)) > 1 for group in (ax.get_shared_x_axes(), ax.get_shared_y_axes())
    )
    ax.set_aspect("equal", adjustable="box" if shared else "datalim")


def frame(ax: Axes, title: str = "", *, around: np.ndarray | None = None) -> None:
    """Dress a panel as a map, zoomed to a square ``around`` some points if they are given."""
    ax.set(xticks=[], yticks=[], title=title)
    ax.grid(visible=False)
    for spine in ax.spines.values():
        spine.set(color=GREY, visible=True)
    equal_aspect(ax)
    if around is not None:
        low, high = np.nanmin(around, axis=0), np.nanmax(around, axis=0)
        (x, y), half = (low + high) / 2, 0.55 * (high - low).max() or 1.0
        ax.set(adjustable="box", xlim=(x - half, x + half), ylim=(y - half, y + half))


def open_frame(ax: Axes) -> None:
    """Dress a panel as a graph."""
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(visible=False)


def dot_size(n: int) -> float:
    """Area of a dot, in square points, among ``n`` cells."""
    return float(np.clip(20_000 / max(n, 1), 0.1, 20))


def shuffled(n: int) -> np.ndarray:
    """A fixed order of drawing in which no sample lies on top merely for coming last in the file."""
    return np.random.default_rng(0).permutation(n)


def draw_dots(ax: Axes, xy: np.ndarray, *, size: float | None = None, **style: Any) -> PathCollection:
    """``ax.scatter`` in the given order; rasterised, and quick however many cells there are."""
    size = dot_size(len(xy)) if size is None else checks.number("size", size, 0)
    return quicken(ax.scatter(xy[:, 0], xy[:, 1], s=size, **{"linewidths": 0, "rasterized": True, **style}))


def draw_groups(
    ax: Axes, xy: np.ndarray, groups: Groups | None, *, size: float | None = None, fade: float = 0.0
) -> None:
    """Cells in their groups' colours, mixed with a share ``fade`` of white; unlabelled cells underneath."""
    if groups is None:
        draw_dots(ax, xy, size=size, color=str(0.35 + 0.65 * fade))
        return
    order = shuffled(len(xy))
    order = order[np.argsort(groups.codes[order] >= 0, kind="stable")]
    colors = groups.colors + fade * (1 - groups.colors)
    draw_dots(ax, xy[order], size=size, c=colors[groups.codes[order]])


def draw_values(
    ax: Axes,
    xy: np.ndarray,
    values: np.ndarray,
    label: str,
    *,
    cmap: Any = "viridis",
    norm: Normalize | None = None,
    size: float | None = None,
) -> PathCollection:
    """Cells coloured by a value, grey where it is NaN, with a colour bar that leaves out 1 % at each end."""
    if norm is None:
        norm = Normalize(*central_range(values))
    order = shuffled(len(xy))
    cmap = plt.get_cmap(cmap).with_extremes(bad=GREY)
    dots = draw_dots(ax, xy[order], size=size, c=values[order], cmap=cmap, norm=norm, plotnonfinite=True)
    bar = ax.figure.colorbar(dots, ax=ax, label=label, pad=0.02, fraction=0.05, aspect=30)
    bar.outline.set_visible(False)
    if isinstance(norm, LogNorm):
        plain_log_ticks(bar.ax.yaxis)
    return dots


def plain_log_ticks(axis: Axis) -> None:
    """Round numbers on a log axis, even if it spans less than a factor of ten."""
    low, high = sorted(axis.get_view_interval())
    steps = (1,) if high > 300 * low else (1, 2, 5)
    axis.set_major_locator(LogLocator(subs=steps) if high > 8 * low else MaxNLocator(7, steps=[1, 2, 5, 10]))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_locator(NullLocator())


def central_range(values: np.ndarray) -> tuple[float, float]:
    """The 1st and 99th percentiles of the finite values."""
    finite = values[np.isfinite(values)]
    low, high = np.quantile(finite, [0.01, 0.99]) if len(finite) else (1, 1)
    return float(low), float(high)


def _in_legend(groups: Groups) -> np.ndarray:
    present = np.flatnonzero(np.bincount(groups.codes + 1)[1:])
    return present if len(present) <= _MAX_LEGEND else present[:0]


def legend_width(groups: Groups) -> float:
    """About how many inches `add_legend` takes."""
    letters = [len(groups.names[code]) for code in _in_legend(groups)]
    return (
        math.ceil(len(letters) / _LEGEND_ROWS) * (max(letters, default=0) + 7) * rcParams["font.size"] / 150
    )


def add_legend(ax: Axes, groups: Groups) -> None:
    """Name the colours in the right margin, unless there are too many to tell apart."""
    if not len(present := _in_legend(groups)):
        return
    legend(
        ax,
        [Line2D([], [], marker="o", linestyle="", color=groups.colors[code]) for code in present],
        [groups.names[code] for code in present],
        loc="center left",
        bbox_to_anchor=(1, 0.5),
        ncols=math.ceil(len(present) / _LEGEND_ROWS),
        fontsize="small",
        frameon=False,
        handletextpad=0.1,
        columnspacing=0.8,
        labelspacing=0.3,
    )


def write_on(ax: Axes, x: float, y: float, text: str, **style: Any) -> None:
    """Centred text with a white halo, which can be read over cells."""
    halo = [withStroke(linewidth=2.5, foreground="white")]
    ax.text(
        x, y, text, **{"ha": "center", "va": "center", "fontsize": "small", "path_effects": halo, **style}
    )

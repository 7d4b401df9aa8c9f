"""The drawing that all plots share. Nothing here writes to the AnnData, so a view is never copied.

A plot reads and checks everything first, then takes its `panels`, draws, and returns `output.finish`.
"""

import math
import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from anndata import AnnData
from matplotlib import pyplot as plt
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.collections import PathCollection
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.ticker import Locator, LogLocator, MaxNLocator, NullLocator

from spacemap._adata.results.maps import map_name, read_map
from spacemap._core import checks
from spacemap.pl._scatter.colors import Groups
from spacemap.pl._scatter.dots import dot_size
from spacemap.pl._scatter.palettes import scanpy_plots
from spacemap.pl._scatter.pixels import follow, quicken
from spacemap.pl._scatter.text import HaloText, points, spare_existing
from spacemap.pl._scatter.theme import MISSING, color_scale, faded, ink, on_page

AxesLike = Axes | Sequence[Axes] | np.ndarray | None

_TITLES = {
    "spacemap": "SpaceMAP",
    "scalemap": "ScaleMAP",
    "umap": "UMAP",
    "cpm": "CPM",
    "tsne": "t-SNE",
    "pca": "PCA",
}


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


def equal_aspect(ax: Axes) -> None:
    """Give all axes one scale: stretching a map falsifies its density.

    The limits widen to fill the panel. Once they are set or shared, it is the panel that gives way.
    """
    ax.set_aspect("equal", adjustable="box" if ax.name == "3d" or _has_limits(ax) else "datalim")
    ax.apply_aspect = partial(_apply_aspect, ax)  # type: ignore[method-assign]  # matplotlib has no event for it


def _has_limits(ax: Axes) -> bool:
    shared = (len(group.get_siblings(ax)) > 1 for group in (ax.get_shared_x_axes(), ax.get_shared_y_axes()))
    return any(shared) or not ax.get_autoscale_on()


def _apply_aspect(ax: Axes, position: Any = None) -> None:
    if ax.get_adjustable() == "datalim" and ax.get_aspect() != "auto" and _has_limits(ax):
        ax.set_adjustable("box")
    type(ax).apply_aspect(ax, position)


def frame(ax: Axes, title: str = "", *, around: np.ndarray | None = None) -> None:
    """Dress a panel as a map, zoomed to a square ``around`` some points if they are given."""
    ax.set(xticks=[], yticks=[], title=title)
    ax.grid(visible=False)
    for spine in ax.spines.values():
        spine.set(color=ink(ax, MISSING), visible=True)
    equal_aspect(ax)
    if around is not None:
        low, high = np.nanmin(around, axis=0), np.nanmax(around, axis=0)
        (x, y), half = (low + high) / 2, 0.55 * (high - low).max() or 1.0
        ax.set(adjustable="box", xlim=(x - half, x + half), ylim=(y - half, y + half))


def open_frame(ax: Axes) -> None:
    """Dress a panel as a graph."""
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(visible=False)


def shuffled(n: int) -> np.ndarray:
    """A fixed order of drawing in which no sample lies on top merely for coming last in the file."""
    return np.random.default_rng(0).permutation(n)


def rasterized() -> bool:
    """Whether dots go into a PDF or SVG as an image: scanpy's ``vector_friendly``, which only its plots reveal."""
    ax, cell = Figure().add_subplot(), AnnData(shape=(1, 0), obsm={"X_map": np.zeros((1, 2))})
    with warnings.catch_warnings(action="ignore"):
        scanpy_plots().embedding(cell, "map", ax=ax, show=False, save=False)
    return bool(ax.collections[0].get_rasterized())


def draw_dots(
    ax: Axes, xy: np.ndarray, *, size: float | None = None, among: int | None = None, **style: Any
) -> PathCollection:
    """``ax.scatter`` in the given order, and quick however many cells there are.

    Without a ``size`` in square points, the dots suit the panel and their number, or the number ``among``.
    """
    area = dot_size(among or len(xy)) if size is None else checks.number("size", size, 0)
    if "cmap" in style:
        style["cmap"] = color_scale(ax, style["cmap"]).with_extremes(bad=ink(ax, MISSING))
    dots = ax.scatter(xy[:, 0], xy[:, 1], s=area, **{"linewidths": 0, "rasterized": rasterized(), **style})
    return quicken(follow(dots) if size is None else dots)


def draw_groups(ax: Axes, xy: np.ndarray, groups: Groups | None, *, fade: float = 0.0, **dots: Any) -> None:
    """`draw_dots` in the groups' colours, mixed with a share ``fade`` of the page; unlabelled cells underneath."""
    if groups is None:
        draw_dots(ax, xy, color=ink(ax, 0.65 * (1 - fade)), **dots)
        return
    order = shuffled(len(xy))
    order = order[np.argsort(groups.codes[order] >= 0, kind="stable")]
    draw_dots(ax, xy[order], c=faded(ax, on_page(ax, groups).colors, fade)[groups.codes[order]], **dots)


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
    dots = draw_dots(ax, xy[order], size=size, c=values[order], cmap=cmap, norm=norm, plotnonfinite=True)
    add_colorbar(ax, dots, label)
    return dots


def add_colorbar(ax: Axes, dots: PathCollection, label: str = "") -> None:
    """A colour bar as high as the panel, which takes no room from it, so that panels stay alike."""
    bar = ax.figure.colorbar(dots, cax=ax.inset_axes((1.03, 0, 0.035, 1)), label=label)
    bar.outline.set_visible(False)
    if isinstance(dots.norm, LogNorm):
        plain_log_ticks(bar.ax.yaxis)


class _RoundNumbers(Locator):
    """As many as fit the axis when it is drawn."""

    def __call__(self) -> Any:
        assert isinstance(self.axis, Axis)
        (low, high), room = sorted(self.axis.get_view_interval()), min(max(self.axis.get_tick_space(), 2), 7)
        if high <= 8 * low:
            return MaxNLocator(room, steps=[1, 2, 5, 10]).tick_values(low, high)
        per_decade = (room + 1) / math.log10(high / low)
        steps = (1, 2, 5) if per_decade >= 3 else (1, 3) if per_decade >= 2 else (1,)
        return LogLocator(subs=steps, numticks=9).tick_values(low, high)


def plain_log_ticks(axis: Axis) -> None:
    """Round numbers on a log axis, even if it spans less than a factor of ten."""
    axis.set_major_locator(_RoundNumbers())
    axis.set_major_formatter("{x:g}")
    axis.set_minor_locator(NullLocator())


def central_range(values: np.ndarray) -> tuple[float, float]:
    """The 1st and 99th percentiles of the finite values."""
    finite = values[np.isfinite(values)]
    low, high = np.quantile(finite, [0.01, 0.99]) if len(finite) else (1, 1)
    return float(low), float(high)


def write_on(ax: Axes, x: float, y: float, text: str, *, halo: float | None = None, **style: Any) -> Text:
    """Centred text that can be read over cells, in a ``halo`` of the page's colour, so many points wide."""
    usual = {"ha": "center", "va": "center", "fontsize": "small", "color": ink(ax), "clip_on": False}
    written = HaloText(x, y, text, **{**usual, **style})
    written.halo = ink(ax, 0), 0.25 if halo is None else halo / points(written.get_fontsize())
    ax.add_artist(written)
    return written

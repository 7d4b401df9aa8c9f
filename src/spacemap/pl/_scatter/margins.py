"""The legend of a map's groups, and room for it in the figure."""

import math
from collections.abc import Sequence
from typing import Any

from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.font_manager import FontProperties
from matplotlib.transforms import Bbox

from spacemap.pl._scatter.text import legend

_MOST_NAMES = 200
_SMALLEST_FONT = 5.5  # points; about the least that journals print
_LINE = 1.35  # the height of an entry, in font sizes
_GAP = 0.12  # inches
_SLACK = 0.12  # small type is fitted to the pixels, so its width changes with the dpi of the saved picture
_RIGHT_MARGIN = {"loc": "center left", "bbox_to_anchor": (1, 0.5), "frameon": False}


def name_groups(ax: Axes, colors: dict[str, Any], loc: Any, fontsize: float | str | None) -> None:
    """Add groups to the axes' legend. In the right margin, it is fitted to the panel's height."""
    if len(colors) > _MOST_NAMES:
        legend(ax, [], [], title=f"{len(colors):,} groups,\ntoo many to name", **_RIGHT_MARGIN)
        return
    entries = {name: handle for handle, name in zip(*ax.get_legend_handles_labels(), strict=True)}
    for name, color in colors.items():
        # On the axes, as in scanpy, so that the user's own `ax.legend()` finds them.
        entries[name] = ax.scatter([], [], color=color, label=name)
    if not entries:
        return
    style = _fit(ax, len(entries), fontsize) if loc == "right margin" else {"loc": loc, "fontsize": fontsize}
    legend(ax, list(entries.values()), list(entries), **style)


def _fit(ax: Axes, n: int, fontsize: float | str | None) -> dict[str, Any]:
    """The style of a legend of ``n`` entries: as they grow in number, smaller type and more columns."""
    height = ax.bbox.height * 72 / ax.figure.dpi
    usual = FontProperties(size=fontsize or rcParams["legend.fontsize"]).get_size_in_points()
    size = usual
    if fontsize is None:
        most_rows = max(1, int(height / (_LINE * _SMALLEST_FONT)))
        columns = math.ceil(max(math.sqrt(n / 16), n / most_rows))
        size = min(usual, max(height / (_LINE * math.ceil(n / columns)), _SMALLEST_FONT))
    return {
        **_RIGHT_MARGIN,
        "fontsize": size,
        "ncols": math.ceil(n / max(1, round(height / (_LINE * size)))),
        "markerscale": min(1, size / 10),
        "labelspacing": _LINE - 1.05,
        "handlelength": 1,
        "handletextpad": 0.4,
        "columnspacing": 1,
        "scatteryoffsets": [0.5],
    }


def make_room(axes: Sequence[Axes], *, between: bool) -> None:
    """Widen a figure of our own until no legend is cut off and, ``between`` panels, none covers the next.

    The panels keep their size. No layout engine is set, so ``tight_layout`` and ``subplots_adjust`` still work.
    """
    figure = axes[0].figure.figure
    columns: dict[int, list[Axes]] = {}
    for ax in axes:
        bars = [dots.colorbar.ax for dots in ax.collections if dots.colorbar is not None]
        place = ax.get_subplotspec().get_topmost_subplotspec().colspan.start  # type: ignore[union-attr]
        columns.setdefault(place, []).extend([ax, *bars])
    width, height = figure.get_size_inches()
    shift = edge = 0.0
    moved: dict[Axes, float] = {}
    for _, column in sorted(columns.items()):
        extent = Bbox.union([box for ax in column if (box := ax.get_tightbbox()) is not None])
        if between and moved:
            shift = max(shift, edge + _GAP - extent.x0 / figure.dpi)
        legends = [legend.get_window_extent() for ax in column if (legend := ax.get_legend()) is not None]
        right = max([extent.x1, *(box.x1 + _SLACK * box.width for box in legends)])
        edge = max(edge, right / figure.dpi + shift)
        moved.update(dict.fromkeys(column, shift))
    wider = max(width, edge + _GAP)
    if wider == width and not shift:
        return
    for ax, shift in moved.items():
        x, y, across, up = ax.get_position(original=True).bounds
        ax.set_position(((x * width + shift) / wider, y, across * width / wider, up))
        ax.set_in_layout(True)
    figure.set_size_inches(wider, height)

"""The legend of groups, fitted to its panel."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.legend import Legend

from spacemap.pl._scatter.colors import Groups
from spacemap.pl._scatter.text import SMALLEST_FONT, as_typed, legend, points
from spacemap.pl._scatter.theme import on_page

_MOST_NAMES = 200
_LINE = 1.35  # the height of an entry, in font sizes
_NARROWEST = 0.6  # of its height: a panel that a legend would squeeze further gets the legend underneath
_RIGHT_MARGIN = {"loc": "center left", "bbox_to_anchor": (1, 0.5), "frameon": False}


def group_entries(ax: Axes, groups: Groups) -> dict[str, Any]:
    """The colour on these axes of each group that has cells."""
    colors = on_page(ax, groups).colors
    return {groups.names[code]: colors[code] for code in np.unique(groups.codes[groups.codes >= 0])}


def add_legend(
    ax: Axes,
    colors: Mapping[str, Any],
    *,
    loc: Any = "right margin",
    fontsize: float | str | None = None,
    widen: bool = False,
) -> None:
    """Add names and their colours to the axes' legend. In the right margin, it is fitted to the panel's height.

    ``widen`` makes the figure wider by the legend. If a figure of fixed size has no room at its side, the legend
    goes under the panels.
    """
    entries = {name: handle for handle, name in zip(*ax.get_legend_handles_labels(), strict=True)}
    for name, color in colors.items() if len(colors) <= _MOST_NAMES else ():
        # On the axes, as in scanpy, so that the user's own `ax.legend()` finds them.
        entries[name] = ax.scatter([], [], color=color, label=name)
    handles, names = list(entries.values()), list(entries)
    if len(colors) > _MOST_NAMES:
        box = legend(ax, [], [], title=f"{len(colors):,} groups,\ntoo many to name", **_RIGHT_MARGIN)
    elif not entries:
        return
    elif loc == "right margin":
        size, ncols = _fit(ax, len(names), fontsize)
        box = legend(ax, handles, names, **_RIGHT_MARGIN, **_style(size, ncols))
        as_typed([ax])
        if box.get_window_extent().height > 1.05 * ax.bbox.height:  # small type is rounded up to whole pixels
            box = legend(ax, handles, names, **_RIGHT_MARGIN, **_style(size, ncols + 1))
    else:
        legend(ax, handles, names, loc=loc, fontsize=fontsize)
        return
    as_typed([ax])
    figure, width = ax.figure.figure, box.get_window_extent().width
    if widen:
        figure.set_figwidth(figure.get_figwidth() + width / figure.dpi)
    elif box.get_texts() and _is_squeezed(ax, width):
        _move_under(ax, box, handles, names, shrink=fontsize is None)


def _fit(ax: Axes, n: int, fontsize: float | str | None) -> tuple[float, int]:
    """The font size and the number of columns for ``n`` entries."""
    height = ax.bbox.height * 72 / ax.figure.dpi
    size = points(fontsize or rcParams["legend.fontsize"])
    if fontsize is None:
        most_rows = max(1, int(height / (_LINE * SMALLEST_FONT)))
        columns = math.ceil(max(math.sqrt(n / 16), n / most_rows))
        size = min(size, max(height / (_LINE * math.ceil(n / columns)), SMALLEST_FONT))
    return size, math.ceil(n / max(1, round(height / (_LINE * size))))


def _style(size: float, ncols: int) -> dict[str, Any]:
    return {
        "fontsize": size,
        "ncols": ncols,
        "markerscale": min(1, size / 10),
        "labelspacing": _LINE - 1.05,
        "handlelength": 1,
        "handletextpad": 0.4,
        "columnspacing": 1,
        "scatteryoffsets": [0.5],
    }


def _is_squeezed(ax: Axes, width: float) -> bool:
    """Whether a legend so many pixels wide leaves too little of the panels, in a figure that could move it."""
    grid = ax.get_gridspec()
    if grid is None or ax.figure.legends or not ax.figure.figure.get_constrained_layout():
        return False
    return bool((ax.figure.bbox.width - width) / grid.ncols < _NARROWEST * ax.bbox.height)


def _move_under(ax: Axes, box: Legend, handles: Sequence[Any], names: Sequence[str], *, shrink: bool) -> None:
    """In as many columns as fit, and in the smallest type if it would take more than a third of the figure."""
    usual = box.get_texts()[0].get_fontproperties().get_size_in_points()
    width, height = np.array(ax.figure.bbox.size) * 72 / ax.figure.dpi
    lengths = np.array([text.get_window_extent().width for text in box.get_texts()]) * 72 / ax.figure.dpi
    entries = lengths / usual + 2.4  # in font sizes, with the dot and the gaps
    needed = np.array([sum(map(max, np.array_split(entries, n))) for n in range(1, len(names) + 1)])
    for size in (usual, min(usual, SMALLEST_FONT) if shrink else usual):
        ncols = 1 + np.flatnonzero(needed * size < 0.98 * width).max(initial=0)
        if math.ceil(len(names) / ncols) * _LINE * size < height / 3:
            break
    box.remove()
    legend(ax.figure, handles, names, loc="outside lower center", frameon=False, **_style(size, ncols))

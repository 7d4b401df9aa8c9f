"""Room for the legends in a figure that scanpy has laid out."""

from collections.abc import Sequence

from matplotlib.axes import Axes
from matplotlib.transforms import Bbox

_GAP = 0.12  # inches
_SLACK = 0.12  # small type is fitted to the pixels, so its width changes with the dpi of the saved picture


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

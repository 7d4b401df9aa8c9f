"""The size of dots: by the number of cells and the size of the panel, and alike where cells lie over others."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.markers import MarkerStyle

from spacemap.pl._scatter.pixels import Dots, panel_scale

_LARGEST = 30.0
_VISIBLE = 2.0


def dot_size(n: int) -> float:
    """The area of a round dot among ``n`` cells, in square points, on a panel of matplotlib's default size.

    Together the dots would cover a fixed share of the panel, so that they overlap only where cells are dense. Few
    cells do not become discs, nor do many fade away. `pixels.follow` fits the size to any other panel.
    """
    return min(_LARGEST, 16_000 / max(n, 1) * max(1.0, n / 20_000) ** 0.4)


def marker_area(marker: Any) -> float:
    """The area of a marker's dots over that of round ones of the same ``size``. scanpy's ``"."`` has a quarter."""
    shape = MarkerStyle(marker)
    return float(max(shape.get_path().transformed(shape.get_transform()).get_extents().size) ** 2)


def cell_dots(ax: Axes | None) -> list[PathCollection]:
    """The scatters on these axes, but for the empty ones that stand in a legend."""
    found = [] if ax is None else ax.collections
    return [dots for dots in found if isinstance(dots, PathCollection) and _count(dots)]


def size_over(earlier: list[PathCollection], n: int) -> float:
    """`dot_size` for ``n`` cells on axes that hold some already: that of the more numerous."""
    most = max(earlier, key=_count, default=None)
    if most is None or _count(most) < n or not len(most.get_sizes()):
        return dot_size(n)
    return query_size(_standard_size(most), n, _count(most))


def query_size(size: float, n: int, n_reference: int) -> float:
    """The reference's ``size``; but where that is a speck, up to twice as wide, so that few cells can be found."""
    return max(size, min(4 * size, _VISIBLE, dot_size(n))) if n < n_reference else size


def shrink_earlier(earlier: list[PathCollection], size: float) -> None:
    """Shrink to this `dot_size` the earlier dots whose size was our choice."""
    for dots in earlier:
        if isinstance(dots, Dots) and dots.standard is not None and _standard_size(dots) > size:
            dots.standard *= size / _standard_size(dots)
            dots.fit()


def _standard_size(dots: PathCollection) -> float:
    """The `dot_size` that these dots look like."""
    if isinstance(dots, Dots):
        dots.fit()
    width = max(dots.get_paths()[0].get_extents().size)
    return float(np.median(dots.get_sizes()) * width**2 / panel_scale(dots.axes))


def _count(dots: PathCollection) -> int:
    return len(np.asarray(dots.get_offsets()))

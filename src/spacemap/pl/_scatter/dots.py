"""The size of a map's dots, which must match when cells are drawn over others."""

from typing import Any
from weakref import WeakSet

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.markers import MarkerStyle

_LARGEST = 120.0
_VISIBLE = 8.0
_sized_by_us: WeakSet[PathCollection] = WeakSet()


def cell_dots(ax: Axes | None) -> list[PathCollection]:
    """The scatters on these axes, but for the empty ones that stand in a legend."""
    found = [] if ax is None else ax.collections
    return [dots for dots in found if isinstance(dots, PathCollection) and _count(dots)]


def default_size(n: int) -> float:
    """Scanpy's ``size`` for ``n`` cells, but few cells do not become discs, nor do many fade away."""
    return min(_LARGEST, 120_000 / n * max(1.0, n / 20_000) ** 0.4)


def size_over(earlier: list[PathCollection], n: int, marker: Any) -> float:
    """The size for ``n`` cells on axes that hold some already: that of the more numerous."""
    most = max(earlier, key=_count, default=None)
    if most is None or _count(most) < n or not len(most.get_sizes()):
        return default_size(n)
    shape = MarkerStyle(marker)
    ours = max(shape.get_path().transformed(shape.get_transform()).get_extents().size)
    size = float(np.median(most.get_sizes()) * (max(most.get_paths()[0].get_extents().size) / ours) ** 2)
    return query_size(size, n, _count(most))


def query_size(size: float, n: int, n_reference: int) -> float:
    """The reference's ``size``; but where that is a speck, up to twice as wide, so that few cells can be found."""
    return max(size, min(4 * size, _VISIBLE, default_size(n))) if n < n_reference else size


def match_earlier(earlier: list[PathCollection], dots: list[PathCollection], size: float) -> None:
    """Note that the size of ``dots`` was our choice, and shrink to it the earlier dots whose size was too."""
    for each in earlier:
        if each in _sized_by_us and each.get_sizes()[0] > size:
            each.set_sizes([size])
    _sized_by_us.update(dots)


def _count(dots: PathCollection) -> int:
    return len(np.asarray(dots.get_offsets()))

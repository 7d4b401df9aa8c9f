"""How cells are drawn: at a size that follows its panel, in a mixed order, and as one image if they are very many."""

from copy import copy
from typing import Any

import numpy as np
from matplotlib.artist import allow_rasterization
from matplotlib.backend_bases import RendererBase
from matplotlib.collections import PathCollection
from matplotlib.image import BboxImage

MANY_CELLS = 100_000
_LARGEST_DOT = 1.0  # points; a larger dot would be seen to be square
_LONE_OPACITY = 0.55
_STANDARD_SIDE = 266  # points: the height of the axes in matplotlib's default figure


class Dots(PathCollection):
    """A scatter of cells."""

    order: np.ndarray | None = None
    """The order of drawing. The stored order stays the one that scanpy gave it."""
    standard: float | None = None
    """The dots' size on a panel of the standard size, if it is to follow the panel's."""
    _fitted: float | None = None

    def fit(self) -> None:
        """Suit the dots to the panel as it is now, unless the user has set their size since."""
        if self._fitted is not None and list(self.get_sizes()) != [self._fitted]:
            self.standard = None
        if self.standard is not None and self.axes is not None:
            self._fitted = self.standard * panel_scale(self.axes)
            self.set_sizes([self._fitted])

    @allow_rasterization
    def draw(self, renderer: RendererBase) -> None:
        self.fit()
        if self.order is None or len(np.asarray(self.get_offsets())) != len(self.order):
            self._draw_in_order(renderer)
            return
        mixed = copy(self)
        mixed.stale_callback = None
        for name in ("offsets", "sizes", "facecolor", "edgecolor", "linewidth", "array", "alpha"):
            values = np.asanyarray(getattr(self, f"get_{name}")())
            if values.shape[:1] == self.order.shape:
                getattr(mixed, f"set_{name}")(values[self.order])
        mixed._draw_in_order(renderer)
        self.stale = False

    def _draw_in_order(self, renderer: RendererBase) -> None:
        super().draw(renderer)


class _Pixels(Dots):
    """A scatter whose dots are binned each time it is drawn, so that zooming and any dpi still work.

    As in an ordinary scatter, the last dot in a bin gives it its colour.
    """

    def _draw_in_order(self, renderer: RendererBase) -> None:
        diameter = self.get_paths()[0].get_extents().width * np.sqrt(self.get_sizes().max())
        if diameter > _LARGEST_DOT or self.axes is None or not self.get_visible():
            super()._draw_in_order(renderer)
            return
        box = self.axes.bbox
        side = max(diameter * self.axes.figure.dpi / 72, 1.0)
        width, height = (max(1, int(length / side)) for length in box.size)
        where = self.get_offset_transform().transform(np.ma.filled(self.get_offsets(), np.nan))
        x, y = ((where - box.min) * (width, height) / box.size).T
        seen = np.flatnonzero((x >= 0) & (x < width) & (y >= 0) & (y < height))
        if len(seen):
            bins = y[seen].astype(np.intp) * width + x[seen].astype(np.intp)
            image = BboxImage(box, origin="lower", interpolation="nearest")
            image.set_data(self._paint(seen, bins, width * height).reshape(height, width, 4))
            image.draw(renderer)
        self.stale = False

    def _paint(self, cells: np.ndarray, bins: np.ndarray, n_bins: int) -> np.ndarray:
        """The RGBA colour of each bin."""
        top = np.full(n_bins, -1)
        np.maximum.at(top, bins, cells)
        filled = np.flatnonzero(top >= 0)
        image = np.zeros((n_bins, 4))
        if (values := self.get_array()) is not None:
            # No shading here: the colour must be the colour bar's.
            image[filled] = self.to_rgba(values[top[filled]], alpha=self.get_alpha())
            return image
        colors = np.asarray(self.get_facecolor())
        image[filled] = colors[top[filled] % len(colors)]
        # Solid dots would hide all differences of density among so many cells.
        crowding = np.log(np.bincount(bins)[filled])
        full = max(np.quantile(crowding, 0.95), np.log(2))
        image[filled, 3] *= np.interp(crowding, [0, full], [_LONE_OPACITY, 1])
        return image


def panel_scale(ax: Any) -> float:
    """The area of the largest square that these axes have room for, over that of standard axes."""
    room = ax.get_position(original=True).transformed(ax.figure.transSubfigure)
    return float(min(room.size) * 72 / ax.figure.dpi / _STANDARD_SIDE) ** 2


def follow(dots: PathCollection) -> PathCollection:
    """Take a scatter's size as meant for a standard panel, and keep it in proportion to its own."""
    if type(dots) is PathCollection:
        dots.__class__ = Dots
    if isinstance(dots, Dots):
        dots.standard = float(dots.get_sizes()[0])
        dots.fit()
    else:  # in three dimensions
        dots.set_sizes(dots.get_sizes()[:1] * panel_scale(dots.axes))
    return dots


def quicken(dots: PathCollection) -> PathCollection:
    """Have a flat scatter of many cells drawn as an image; leave any other as it is."""
    if type(dots) in (PathCollection, Dots) and len(np.asarray(dots.get_offsets())) >= MANY_CELLS:
        dots.__class__ = _Pixels  # in place, as matplotlib makes a scatter three-dimensional
        dots.set_rasterized(True)
    return dots


def mix(dots: PathCollection, order: np.ndarray) -> None:
    """Have a flat scatter drawn in this order."""
    if type(dots) is PathCollection:
        dots.__class__ = Dots
    if isinstance(dots, Dots):
        dots.order = order

"""Scatter plots of very many cells, drawn as one image at the resolution of the output."""

import numpy as np
from matplotlib.artist import allow_rasterization
from matplotlib.backend_bases import RendererBase
from matplotlib.collections import PathCollection
from matplotlib.image import BboxImage

MANY_CELLS = 100_000
_LARGEST_DOT = 1.0  # points; a larger dot would be seen to be square
_LONE_OPACITY = 0.55


class _PixelCollection(PathCollection):
    """A scatter whose dots are binned each time it is drawn, so that zooming and any dpi still work.

    As in an ordinary scatter, the last dot in a bin gives it its colour.
    """

    @allow_rasterization
    def draw(self, renderer: RendererBase) -> None:
        diameter = self.get_paths()[0].get_extents().width * np.sqrt(self.get_sizes().max())
        if diameter > _LARGEST_DOT or self.axes is None or not self.get_visible():
            super().draw(renderer)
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


def quicken(dots: PathCollection) -> PathCollection:
    """Swap a flat scatter of many cells for one that draws as an image; leave any other as it is."""
    ax = dots.axes
    if ax is None or ax.name == "3d" or len(np.asarray(dots.get_offsets())) < MANY_CELLS:
        return dots
    pixels = _PixelCollection(
        dots.get_paths(), dots.get_sizes(), offsets=dots.get_offsets(), offset_transform=ax.transData
    )
    pixels.update_from(dots)
    pixels.set(zorder=dots.get_zorder(), rasterized=True)
    pixels.colorbar = dots.colorbar
    dots.remove()
    ax.add_collection(pixels, autolim=False)
    return pixels

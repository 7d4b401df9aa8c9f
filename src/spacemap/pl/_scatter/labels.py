"""Labels on a map that keep clear of each other, however large the figure is drawn."""

from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.lines import Line2D
from matplotlib.text import Text
from matplotlib.transforms import IdentityTransform

from spacemap.pl._scatter import canvas

_STEPS = np.array([(x, y) for x in range(-16, 17) for y in range(-24, 25)]) * [1.0, 0.5]
_STEPS = _STEPS[np.argsort(np.hypot(0.7 * _STEPS[:, 0], _STEPS[:, 1]), kind="stable")]
"""Places to try, in heights of a line, nearest first."""


class Labels(Artist):
    """Moves each label to the nearest free place just before it is drawn, when its size is known."""

    def __init__(self, ax: Axes) -> None:
        super().__init__()
        self._ax = ax
        self._labels: list[tuple[Text, np.ndarray, bool]] = []
        self.set(zorder=4, in_layout=False)
        ax.add_artist(self)

    def add(self, home: np.ndarray, text: str, *, optional: bool = False, **style: Any) -> None:
        """Write a label. Earlier ones choose first. An ``optional`` one is hidden if it would have to go far."""
        canvas.write_on(self._ax, home[0], home[1], text, zorder=5, in_layout=False, **style)
        self._labels.append((self._ax.texts[-1], home, optional))

    def draw(self, renderer: RendererBase) -> None:
        """Place the labels, and join each that went far to the point that it names."""
        to_pixels, (corner, opposite) = self._ax.transData, self._ax.bbox.get_points()
        centres, halves = np.empty((0, 2)), np.empty((0, 2))
        for text, home, optional in self._labels:
            text.set_visible(True)
            size = np.asarray(text.get_window_extent(renderer).size)
            half, start, line = size / 2 + 0.08 * size[1], to_pixels.transform(home), size[1]
            if not self._ax.bbox.contains(*start):  # zoomed away from
                text.set_visible(False)
                continue
            tries = start + line * (_STEPS[1:25] if optional else _STEPS)
            tries = np.clip(tries, corner + half, np.maximum(opposite - half, corner + half))
            covered = np.maximum(half + halves - np.abs(tries[:, None] - centres), 0).prod(axis=2).sum(axis=1)
            if optional and covered.min() > 0:
                text.set_visible(False)
                continue
            best = tries[covered.argmin()]
            text.set_position(tuple(to_pixels.inverted().transform(best)))
            centres, halves = np.vstack([centres, best]), np.vstack([halves, half])
            edge = np.clip(start, best - half, best + half)
            if not optional and np.hypot(*(edge - start)) > 0.5 * line:
                leader = Line2D(*np.transpose([start, edge]), color="0.3", linewidth=0.5)
                leader.set(transform=IdentityTransform(), figure=self._ax.figure)
                leader.draw(renderer)

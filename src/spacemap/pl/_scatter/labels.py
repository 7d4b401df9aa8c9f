"""Names on a map that keep clear of each other and of small groups, at whatever size the figure is drawn."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.lines import Line2D
from matplotlib.text import Text
from matplotlib.transforms import IdentityTransform

from spacemap._core.report import warn
from spacemap.pl._scatter import canvas
from spacemap.pl._scatter.colors import Groups
from spacemap.pl._scatter.placement import Name, find_homes, line_end, needs_line, place
from spacemap.pl._scatter.text import SMALLEST_FONT, points
from spacemap.pl._scatter.theme import ink

_SAMPLE = 1000  # cells that stand for a group
_MOST_COVERED = 0.12  # the share of a panel above which its names are written smaller
_PADDING = 0.15  # around a name, in its heights


@dataclass
class _Label:
    text: Text
    home: np.ndarray
    optional: bool
    largest: float | None
    """The font size that it has where there is room; None if its size is not ours to change."""
    group: int | None = None
    left_as: tuple[Any, ...] = ()

    def state(self) -> tuple[Any, ...]:
        return self.text.get_position(), self.text.get_visible(), self.text.get_fontsize()


class Labels(Artist):
    """Places its names just before they are drawn, when their sizes and the panel's are known.

    The names are in ``ax.texts``. One that the user moves, hides or resizes stays so.
    """

    def __init__(self, ax: Axes) -> None:
        super().__init__()
        self._ax = ax
        self._labels: list[_Label] = []
        self._cells: list[np.ndarray] = []
        self._sizes: list[int] = []
        self._placed: tuple[bytes, np.ndarray] = (b"", np.empty((0, 2)))
        self.set(zorder=4, in_layout=False)
        ax.add_artist(self)

    def add(
        self, home: np.ndarray, text: str, *, optional: bool = False, shrink: bool = True, **style: Any
    ) -> None:
        """Name a point. Earlier names choose their places first.

        An ``optional`` one is hidden if it would have to go far. Unless ``shrink`` is off, it is written smaller
        in a crowded panel. ``style`` is that of `canvas.write_on`.
        """
        written = canvas.write_on(self._ax, home[0], home[1], text, zorder=5, in_layout=False, **style)
        label = _Label(written, home, optional, points(written.get_fontsize()) if shrink else None)
        label.left_as = label.state()
        self._labels.append(label)

    def add_groups(
        self, xy: np.ndarray, groups: Groups, texts: Mapping[str, str] | None = None, **style: Any
    ) -> None:
        """Name the groups in their main pieces, largest first, and keep all names from hiding any group.

        ``texts`` says which groups are named, and what is written for each. By default all get their names.
        """
        rows = canvas.shuffled(len(xy))
        rows = rows[np.isfinite(xy[rows]).all(axis=1) & (groups.codes[rows] >= 0)]
        if not len(rows):
            return
        codes, sizes = np.unique(groups.codes[rows], return_counts=True)
        members = np.split(rows[np.argsort(groups.codes[rows], kind="stable")], np.cumsum(sizes)[:-1])
        cells = [xy[each[:_SAMPLE]].astype(float) for each in members]
        homes = find_homes(cells, sizes)
        for i in np.argsort(-sizes, kind="stable"):
            name = groups.names[codes[i]]
            if texts is None or name in texts:
                self.add(homes[i], name if texts is None else texts[name], **style)
                self._labels[-1].group = len(self._cells) + i
        self._cells += cells
        self._sizes += list(sizes)

    def draw(self, renderer: RendererBase) -> None:
        """Place the names, and join each that lies beside its home to it."""
        box, to_pixels = self._ax.bbox, self._ax.transData
        labels, moved = self._in_view()
        if not labels:
            return
        sizes = self._fit_fonts(labels, renderer)
        homes = to_pixels.transform([label.home for label in labels]) - box.min
        now = to_pixels.transform([label.text.get_position() for label in labels]) - box.min
        question = np.r_[homes.ravel(), sizes.ravel(), now[moved].ravel(), box.size].round(2).tobytes()
        if question != self._placed[0]:
            names = [
                Name(home, size, label.optional, label.group, at if stays else None)
                for label, home, size, at, stays in zip(labels, homes, sizes, now, moved, strict=True)
            ]
            cells = [to_pixels.transform(xy) - box.min for xy in self._cells]
            self._placed = question, place(names, cells, np.array(self._sizes), np.asarray(box.size))
            if lost := int((np.isnan(self._placed[1][:, 0]) & [not name.optional for name in names]).sum()):
                warn(
                    f"{lost:,} of {len(names):,} names find no room on the map, and are left out. Make the figure "
                    'larger, or pass `legend_loc="numbered"` to `sm.pl.spacemap`.'
                )
        for label, home, size, centre, stays in zip(
            labels, homes, sizes, self._placed[1], moved, strict=True
        ):
            label.text.set_visible(fits := bool(np.isfinite(centre).all()))
            if fits and not stays:
                label.text.set_position(tuple(to_pixels.inverted().transform(centre + box.min)))
            label.left_as = (None, *label.state()[1:]) if stays else label.state()
            if fits and not label.optional and needs_line(home, centre, size / 2):
                self._draw_line(home + box.min, line_end(home, centre, size / 2) + box.min, renderer)

    def _in_view(self) -> tuple[list[_Label], np.ndarray]:
        """The names to draw, and which of them the user has moved."""
        self._labels = [
            label
            for label in self._labels
            if label.text.axes is not None and (label.text.get_visible() or not label.left_as[1])
        ]
        shown = []
        for label in self._labels:
            if label.text.get_fontsize() != label.left_as[2]:
                label.largest = None
            label.text.set_visible(bool(self._ax.bbox.contains(*self._ax.transData.transform(label.home))))
            label.left_as = (label.left_as[0], *label.state()[1:])
            shown += [label] * label.text.get_visible()
        return shown, np.array([label.text.get_position() != label.left_as[0] for label in shown], bool)

    def _fit_fonts(self, labels: list[_Label], renderer: RendererBase) -> np.ndarray:
        """Shrink the names until they leave most of the panel free. Returns their widths and heights in pixels."""

        def measure(scale: float) -> np.ndarray:
            for label in labels:
                if label.largest is not None:
                    label.text.set_fontsize(max(scale * label.largest, min(label.largest, SMALLEST_FONT)))
            sizes = np.array([label.text.get_window_extent(renderer).size for label in labels])
            return np.maximum(sizes + 2 * _PADDING * sizes[:, 1:], 1)

        sizes = measure(1)
        excess = sizes.prod(axis=1).sum() / (_MOST_COVERED * np.prod(self._ax.bbox.size))
        return measure(excess**-0.5) if excess > 1 else sizes

    def _draw_line(self, home: np.ndarray, end: np.ndarray, renderer: RendererBase) -> None:
        line = Line2D(*np.transpose([home, end]), color=ink(self._ax, 0.8), linewidth=0.4)
        line.set(marker="o", markevery=[0], markersize=1.2, markeredgewidth=0)
        line.set(transform=IdentityTransform(), figure=self._ax.figure)
        line.draw(renderer)

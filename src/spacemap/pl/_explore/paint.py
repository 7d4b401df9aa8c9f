"""A colouring as the view needs it: a palette, each cell's place in it, and a legend in HTML."""

from dataclasses import dataclass
from functools import cached_property
from html import escape

import numpy as np
from matplotlib import colormaps, rcParams
from matplotlib.colors import to_hex

from spacemap.pl._scatter.canvas import shuffled
from spacemap.pl._scatter.colors import GREY, Groups

_LEVELS = 128
_PLAIN = "#595959"


@dataclass(frozen=True)
class Paint:
    """Groups and numbers alike are a list of colours, whose last is for missing values."""

    name: str
    """Empty if the cells are not coloured."""
    values: Groups | np.ndarray
    codes: np.ndarray
    colors: list[str]

    def order(self) -> np.ndarray:
        """The cells from the bottom of the picture to its top: missing values first, high numbers last."""
        order, known = shuffled(len(self.codes)), self.codes < len(self.colors) - 1
        height = known if isinstance(self.values, Groups) else np.where(known, self.values, -np.inf)
        return order[np.argsort(height[order], kind="stable")]

    @cached_property
    def texts(self) -> np.ndarray:
        """Each cell's value, for its tooltip."""
        if isinstance(self.values, Groups):
            return np.array([*self.values.names, "no label"], object)[self.codes]
        return np.array([f"{value:.4g}" for value in self.values.tolist()], object)

    def legend(self, selected: np.ndarray) -> str:
        """The meaning of the colours, and what the ``selected`` rows hold."""
        if not self.name:
            return ""
        if isinstance(self.values, Groups):
            items = self._groups(self.values, selected)
        else:
            items = self._scale(self.values, selected)
        spans = "".join(f'<span style="white-space: pre">{item}</span>' for item in items)
        style = "display: flex; flex-wrap: wrap; gap: 0 1.2em; line-height: 1.6; max-height: 10em; overflow-y: auto"
        return f'<div class="spacemap-legend" style="{style}"><b>{escape(self.name)}</b>{spans}</div>'

    def _groups(self, groups: Groups, selected: np.ndarray) -> list[str]:
        sizes, chosen = (
            np.bincount(c, minlength=len(self.colors)) for c in (self.codes, self.codes[selected])
        )
        return [
            f'<span style="color: {color}">●</span> {escape(name)}'
            + (f" <b>({count:,})</b>" if count else "")
            for name, color, size, count in zip(
                [*groups.names, "no label"], self.colors, sizes, chosen, strict=True
            )
            if size
        ]

    def _scale(self, numbers: np.ndarray, selected: np.ndarray) -> list[str]:
        known = np.isfinite(numbers)
        if not known.any():
            return ["no values"]
        stops = ", ".join([*self.colors[:-1:8], self.colors[-2]])
        style = f"display: inline-block; width: 12em; height: 0.8em; background: linear-gradient(to right, {stops})"
        items = [f'{numbers[known].min():.4g} <span style="{style}"></span> {numbers[known].max():.4g}']
        inside = np.zeros(len(numbers), bool)
        inside[selected] = True
        for name, cells in (("selected", known & inside), ("others", known & ~inside)):
            if len(selected) and cells.any():
                items.append(f"mean of {name}: <b>{numbers[cells].mean():.3g}</b>")
        return items


def paint(name: str, values: Groups | np.ndarray) -> Paint:
    """Groups keep their colours. Numbers take matplotlib's default colour map, from the lowest to the highest."""
    if isinstance(values, Groups):
        return Paint(name, values, values.codes % len(values.colors), [to_hex(c) for c in values.colors])
    known, codes = np.isfinite(values), np.full(len(values), _LEVELS)
    if known.any():
        shares = (values[known] - values[known].min()) / (np.ptp(values[known]) or 1)
        codes[known] = np.round(shares * (_LEVELS - 1))
    colors = [to_hex(color) for color in colormaps[rcParams["image.cmap"]](np.linspace(0, 1, _LEVELS))]
    return Paint(name, values, codes, [*colors, GREY if name else _PLAIN])

"""Colours that follow the page, so that a plot can be read in a dark style as in a light one."""

from dataclasses import replace

import numpy as np
from matplotlib import colormaps, rcParams
from matplotlib.axes import Axes
from matplotlib.colors import Colormap, ListedColormap, to_hex, to_rgb, to_rgba

from spacemap.pl._scatter.colors import Groups

MISSING, BEHIND = 0.172, 0.11
"""The strength of `ink` for cells that have no value (scanpy's light grey), and for cells in the background."""
_LIGHTNESS = np.array([0.3, 0.59, 0.11])
_DISTINCT = 0.25  # a distance in RGB, a little under that from white to scanpy's light grey


def page(ax: Axes | None) -> np.ndarray:
    """The RGB colour behind what is drawn on these axes, or on axes yet to be made."""
    if ax is None:
        layers = [rcParams["axes.facecolor"], rcParams["figure.facecolor"]]
    else:
        layers = [ax.get_facecolor()] * (ax.axison and ax.get_frame_on()) + [ax.figure.figure.get_facecolor()]
    opaque = [to_rgb(color) for color in layers if to_rgba(color)[3] > 0.5]
    # A transparent figure is meant for a page on which its text can be read.
    return np.array(opaque[0]) if opaque else np.full(3, float(is_dark(to_rgb(rcParams["text.color"]))))


def ink(ax: Axes | None, strength: float = 1.0) -> str:
    """A grey between the page, at 0, and its opposite, black or white, at 1."""
    behind = page(ax)
    dark = is_dark(behind)
    return to_hex(
        tuple(behind + strength ** (0.75 if dark else 1) * (dark - behind))
    )  # dark greys look alike


def faded(ax: Axes | None, colors: np.ndarray, share: float) -> np.ndarray:
    """RGBA rows, mixed with a ``share`` of the page."""
    return colors + share * (np.append(page(ax), 1) - colors)


def on_page(ax: Axes | None, groups: Groups, *, behind: bool = False) -> Groups:
    """The groups with colours that cannot be taken for the background.

    That is the page, the grey of any unlabelled cells, and that of the cells ``behind`` if there are such. A
    colour too close to one of them is darkened, or lightened on a dark page, until it is distinct.
    """
    greys = [0.0] + [MISSING] * bool((groups.codes < 0).any()) + [BEHIND] * behind
    taken = np.array([to_rgb(ink(ax, strength)) for strength in greys])
    colors, opposite = groups.colors.copy(), np.array(to_rgb(ink(ax)))
    for color in colors[:-1, :3]:
        while np.linalg.norm(taken - color, axis=1).min() < _DISTINCT < np.linalg.norm(opposite - color):
            color += 0.05 * (opposite - color)
    colors[-1] = to_rgba(ink(ax, MISSING))
    return replace(groups, colors=colors)


def color_scale(ax: Axes | None, cmap: str | Colormap | None = None) -> Colormap:
    """A colour map, by default matplotlib's, without the ends that would vanish on a dark page."""
    whole = colormaps.get_cmap(cmap)  # type: ignore[arg-type]
    colors = whole(np.linspace(0, 1, 256))
    seen = np.flatnonzero(np.abs((colors[:, :3] - page(ax)) @ _LIGHTNESS) > _DISTINCT)
    if not is_dark(page(ax)) or len(seen) < 2:
        return whole
    return ListedColormap(colors[seen[0] : seen[-1] + 1], whole.name)


def is_dark(rgb: np.ndarray | tuple[float, ...]) -> bool:
    """Whether white can be read on this colour better than black."""
    return bool(np.dot(rgb, _LIGHTNESS) < 0.5)

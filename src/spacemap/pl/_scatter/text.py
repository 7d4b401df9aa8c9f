"""Labels are text: ``CD4$hi`` is no formula, ``_doublets`` belongs in the legend, and a PDF holds letters."""

from collections.abc import Iterable, Sequence
from typing import Any
from weakref import WeakKeyDictionary

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.figure import FigureBase
from matplotlib.font_manager import FontProperties
from matplotlib.legend import Legend
from matplotlib.patheffects import Stroke
from matplotlib.text import Text

SMALLEST_FONT = 5.0  # points; the least that journals print
_TEX_SPECIALS = frozenset("#$%&_{}~^\\<>|")
_NUMBER = "\\mathdefault"  # in the formulas that matplotlib itself writes on an axis, such as 10^3
_users_own: WeakKeyDictionary[Text, str] = WeakKeyDictionary()


class HaloText(Text):
    """Text over a halo. A path effect alone would turn the letters themselves into outlines."""

    halo: tuple[Any, float] = ("white", 0.0)
    """Its colour, and its width in font sizes."""

    def draw(self, renderer: RendererBase) -> None:
        """Draw the halo, then the text."""
        (color, width), own = self.halo, self.get_path_effects()
        if width and not own:
            width *= points(self.get_fontsize())
            stroke = Stroke(linewidth=width, foreground=color, joinstyle="round")
            self.set_path_effects([stroke])
            super().draw(renderer)
            self.set_path_effects(own)
        super().draw(renderer)


def points(fontsize: float | str) -> float:
    """A font size such as ``"small"``, in points."""
    return FontProperties(size=fontsize).get_size_in_points()


def _texts(axes: Iterable[Axes]) -> list[Text]:
    return [text for figure in {ax.figure.figure for ax in axes} for text in figure.findobj(Text)]


def spare_existing(axes: Iterable[Axes]) -> None:
    """Note what the user has already written in these axes' figures, where a formula may be meant."""
    _users_own.update({text: text.get_text() for text in _texts(axes)})


def as_typed(axes: Iterable[Axes]) -> None:
    """Have all that we wrote in these axes' figures drawn as typed. Call it before any text is measured."""
    for text in _texts(axes):
        string = text.get_text()
        if _users_own.get(text) == string or _NUMBER in string:
            continue
        if "$" in string:
            text.set_parse_math(False)
        if not _TEX_SPECIALS.isdisjoint(string):
            text.set_usetex(False)


def legend(ax: Axes | FigureBase, handles: Sequence[Artist], names: Sequence[str], **style: Any) -> Legend:
    """``ax.legend`` with every name, also those with a leading underscore, which matplotlib leaves out."""
    box = ax.legend(handles, ["-"] * len(handles), **style)
    for text, name in zip(box.get_texts(), names, strict=True):
        text.set_text(name)
    return box

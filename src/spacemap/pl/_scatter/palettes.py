"""Palettes: the ones that scanpy would choose, and the ones that users keep in ``uns``."""

import itertools
import re
from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import scanpy as sc
from matplotlib import rcParams
from matplotlib.colors import CSS4_COLORS, is_color_like, to_hex, to_rgb

from spacemap._adata.results.slots import listing
from spacemap._core.report import warn

_SCANPYS_MOST = 102
# R uses the colour names of X11. These are not among the web's, which matplotlib knows, or differ in their shades.
_X11 = {
    "purple": "#9b30ff",
    "maroon": "#b03060",
    "violetred": "#d02090",
    "navyblue": "#000080",
    "lightgoldenrod": "#eedd82",
    "lightslateblue": "#8470ff",
}
_X11_SHADES = {"1": 1.0, "2": 0.932, "3": 0.804, "4": 0.548}


def scanpy_plots() -> ModuleType:
    """Scanpy's matplotlib plots, which are in ``sc.pl.legacy`` from scanpy 1.13."""
    return getattr(sc.pl, "legacy", sc.pl)


def default_palette(n: int) -> list[str]:
    """Scanpy's choice for ``n`` groups. Beyond 102, where it would draw all in grey, colours repeat."""
    palettes = scanpy_plots().palettes
    choices = (
        rcParams["axes.prop_cycle"].by_key().get("color", []),
        palettes.default_20,
        palettes.default_28,
    )
    palette = next((colors for colors in choices if len(colors) >= n), palettes.default_102)
    return [to_hex(color) for color in itertools.islice(itertools.cycle(palette), n)]


def fill_palette(known: Mapping[str, str], names: Sequence[str]) -> list[str]:
    """A colour for each name: the known one, or else a default that no other group has."""
    defaults, taken = default_palette(len({*known, *names})), set(known.values())
    spare = itertools.cycle([color for color in defaults if color not in taken] or defaults)
    return [known[name] if name in known else next(spare) for name in names]


def is_outdated(stored: Any, n: int) -> bool:
    """Whether there is no palette to keep: none, one for an earlier and coarser clustering, or scanpy's greys."""
    if stored is None:
        return True
    if not _is_list(stored):
        return False
    return len(stored) < n or (n > _SCANPYS_MOST and len(set(map(str, stored))) == 1)


def read_palette(stored: Any, names: Sequence[str], key: str) -> dict[str, str]:
    """The colours in ``uns[key]``, a list in the order of ``names`` or a mapping from them, by name."""
    if is_outdated(stored, len(names)) or not names:
        return {}
    if _is_list(stored):
        given = dict(zip(names, stored, strict=False))
    elif isinstance(stored, Mapping | pd.Series):
        given = {str(name): color for name, color in stored.items()}
    else:
        given = {}
    colors = {name: _read_color(given[name]) for name in names if name in given}
    if unread := [name for name, color in colors.items() if color is None] if colors else names:
        warn(
            f"`uns[{key!r}]` holds no colour that can be read for {listing(unread)}, so default colours are "
            "drawn. It is left as it is. Store a list with a colour such as '#1f77b4' for each group, or pass "
            "`palette` to `sm.pl.spacemap`."
        )
    return {name: color for name, color in colors.items() if color is not None}


def _is_list(stored: Any) -> bool:
    if isinstance(stored, pd.Series):
        return isinstance(stored.index, pd.RangeIndex)
    return isinstance(stored, list | tuple | pd.Index) or (isinstance(stored, np.ndarray) and stored.ndim > 0)


def _read_color(color: Any) -> str | None:
    """A colour as a hex code, or None if it is none."""
    if isinstance(color, bytes):
        color = color.decode(errors="replace")
    if isinstance(color, str) and not is_color_like(color):
        color = _from_r(color.replace(" ", "").lower())
    if not is_color_like(color):
        return None
    code = to_hex(color, keep_alpha=True)
    return code.removesuffix("ff")


def _from_r(name: str) -> Any:
    """R's ``grey80`` is 80 % white, and ``gold1`` to ``gold4`` are close to shades of the brightest gold."""
    if grey := re.fullmatch(r"gr[ae]y(\d{1,2}|100)", name):
        return (int(grey[1]) / 100,) * 3
    known = {**CSS4_COLORS, **_X11}
    if name[-1:] in _X11_SHADES and name[:-1] in known and max(rgb := to_rgb(known[name[:-1]])):
        return tuple(_X11_SHADES[name[-1]] * (channel / max(rgb)) for channel in rgb)
    return known.get(name)

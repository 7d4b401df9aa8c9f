"""The colours of groups: those stored in ``uns``, or else the ones that scanpy would choose."""

import itertools
from dataclasses import dataclass
from types import ModuleType

import numpy as np
import scanpy as sc
from anndata import AnnData
from matplotlib import rcParams
from matplotlib.colors import is_color_like, to_hex, to_rgba_array

from spacemap._adata.results.maps import read_groups

GREY = "#d3d3d3"


@dataclass(frozen=True)
class Groups:
    """A labelling of the cells, ready to draw."""

    names: list[str]
    codes: np.ndarray
    """Each cell's place in ``names``; -1 where it has no label."""
    colors: np.ndarray
    """An RGBA row for each name, and a last grey one that code -1 finds."""


def scanpy_plots() -> ModuleType:
    """Scanpy's matplotlib plots, which scanpy 2 keeps in ``sc.pl.legacy``."""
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


def palette_of(adata: AnnData, key: str, n: int) -> list[str]:
    """The colours of the ``n`` groups in ``obs[key]``."""
    stored = list(adata.uns.get(f"{key}_colors", []))[:n]
    all_grey = n > 102 and len(set(map(str, stored))) == 1  # left by one of scanpy's plots
    if len(stored) == n and all(map(is_color_like, stored)) and not all_grey:
        return stored
    return default_palette(n)


def color_groups(adata: AnnData, groupby: str) -> Groups:
    """The groups in ``obs[groupby]`` with their colours. Nothing is written."""
    labels = read_groups(adata, groupby)
    names = [str(name) for name in labels.categories]
    colors = to_rgba_array([*palette_of(adata, groupby, len(names)), GREY])
    return Groups(names, np.asarray(labels.codes, dtype=np.intp), colors)

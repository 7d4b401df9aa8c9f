"""What is handed to scanpy's embedding plot, and read back from it."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba_array

from spacemap._adata.results.slots import listing, read_column
from spacemap._core.report import warn
from spacemap.pl._scatter import canvas
from spacemap.pl._scatter.colors import Groups
from spacemap.pl._scatter.palettes import scanpy_plots

Rows = np.ndarray | slice
ALL = slice(None)

_BASIS = "map"
"""What scanpy is told that the map is called, since it treats some names apart."""


def as_list(given: Any) -> list[Any]:
    """An option that takes one value or several, as a list."""
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def make_extract(positions: np.ndarray, colors: dict[str, Groups | np.ndarray], rows: Rows = ALL) -> AnnData:
    """A small object with what is to be coloured in ``obs``, which scanpy is free to change."""
    extract = AnnData(shape=(len(positions[rows]), 0), obsm={f"X_{_BASIS}": positions[rows]})
    for key, found in colors.items():
        if isinstance(found, Groups):
            extract.obs[key] = pd.Categorical.from_codes(found.codes[rows], found.names)
            extract.uns[f"{key}_colors"] = list(found.palette().values())
        else:
            extract.obs[key] = found[rows]
    return extract


def as_drawn(extract: AnnData, key: str, groups: Groups) -> Groups:
    """The groups in the colours that scanpy gave them."""
    drawn = to_rgba_array(list(extract.uns.get(f"{key}_colors", []))[: len(groups.names)])
    return replace(groups, colors=np.vstack([drawn, groups.colors[-1]]))


def read_mask(adata: AnnData, mask: Any) -> np.ndarray | None:
    """``mask_obs`` as an array."""
    if isinstance(mask, str):
        mask = read_column(adata, mask)
    if isinstance(mask, pd.Series) and pd.api.types.infer_dtype(mask.dropna()) == "boolean":
        mask = mask.to_numpy(dtype=bool, na_value=False)
    return None if mask is None else np.asarray(mask)


def add_overlays(
    extract: AnnData, adata: AnnData, name: str, options: dict[str, Any], rows: Rows = ALL
) -> None:
    """Hand on the slots that scanpy's ``edges`` and ``arrows`` read."""
    if options.get("edges") and (key := options.get("neighbors_key") or "neighbors") in adata.uns:
        extract.uns[key] = dict(adata.uns[key])
        graph = adata.uns[key].get("connectivities_key", "connectivities")
        if graph in adata.obsp:
            extract.obsp[graph] = adata.obsp[graph][rows][:, rows].copy()
    for kind in ("velocity", "Delta") if options.get("arrows") else ():
        if f"{kind}_{name}" in adata.obsm:
            extract.obsm[f"{kind}_{_BASIS}"] = np.array(adata.obsm[f"{kind}_{name}"])[rows]


def check_groups(groups: dict[str, Groups], options: dict[str, Any]) -> None:
    """Make ``groups`` and ``palette`` call groups by their printed names, so that ``True`` finds ``"True"``."""
    if options.get("groups") is not None:
        wanted = options["groups"] = [str(name) for name in as_list(options["groups"])]
        known = [name for each in groups.values() for name in each.names]
        if wanted and groups and not set(wanted) & set(known):
            warn(f"None of `groups` ({listing(wanted)}) is among {listing(known)}, so all cells are grey.")
    if isinstance(palette := options.get("palette"), Mapping | pd.Series):
        palette = options["palette"] = {str(name): color for name, color in palette.items()}
        for key, each in groups.items():
            if missing := [name for name in each.names if name not in palette]:
                raise ValueError(f"`palette` has no colour for {listing(missing)} of {key!r}. Add them.")
    elif isinstance(palette, np.ndarray):
        options["palette"] = palette.tolist()


def draw_panels(
    extract: AnnData, keys: list[str | None], ax: Axes | None, options: dict[str, Any]
) -> list[Axes]:
    """Scanpy's panels, without legends or colour bars."""
    ours = {"legend_loc": None, "colorbar_loc": None, "na_in_legend": False, "show": False, "save": False}
    drawn = scanpy_plots().embedding(extract, _BASIS, color=keys, ax=ax, **options | ours)
    return drawn if isinstance(drawn, list) else [drawn]


def name_axes(ax: Any, name: str) -> list[int]:
    """Put the map's name on a panel's axes. Returns the components that scanpy has drawn along them."""
    components = []
    for axis in (ax.xaxis, ax.yaxis, *([ax.zaxis] if ax.name == "3d" else [])):
        number = axis.get_label_text().removeprefix(_BASIS)
        axis.set_label_text(canvas.map_title(name) + number)
        components.append(int(number) - 1)
    return components

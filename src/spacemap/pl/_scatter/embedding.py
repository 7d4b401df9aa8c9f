"""What is handed to scanpy's embedding plot, and read back from it."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib import pyplot as plt
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.colors import to_hex

from spacemap._adata.results.slots import listing, read_column
from spacemap._core.report import warn
from spacemap.pl._scatter import canvas
from spacemap.pl._scatter.colors import Groups
from spacemap.pl._scatter.palettes import scanpy_plots

_BASIS = "map"
"""What scanpy is told that the map is called, since it treats some names apart."""
_FULL_SIZE_NAMES = 12  # more names on the data are written smaller


def as_list(given: Any) -> list[Any]:
    """An option that takes one value or several, as a list."""
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def make_extract(positions: np.ndarray, colors: dict[str, Groups | np.ndarray]) -> AnnData:
    """A small object with what is to be coloured in ``obs``, which scanpy is free to change."""
    extract = AnnData(shape=(len(positions), 0), obsm={f"X_{_BASIS}": positions})
    for key, found in colors.items():
        if isinstance(found, Groups):
            extract.obs[key] = pd.Categorical.from_codes(found.codes, found.names)
            codes = (to_hex(color, keep_alpha=color[3] < 1) for color in found.colors[:-1])
            extract.uns[f"{key}_colors"] = list(codes)
        else:
            extract.obs[key] = found
    return extract


def palette_in(extract: AnnData, key: str) -> dict[str, str]:
    """The colours that scanpy gave to the groups."""
    return dict(zip(extract.obs[key].cat.categories, extract.uns[f"{key}_colors"], strict=False))


def add_overlays(extract: AnnData, adata: AnnData, name: str, options: dict[str, Any]) -> None:
    """Hand on the slots that scanpy's ``mask_obs``, ``edges`` and ``arrows`` read."""
    if isinstance(mask := options.get("mask_obs"), str):
        mask = read_column(adata, mask)
    if isinstance(mask, pd.Series) and pd.api.types.infer_dtype(mask.dropna()) == "boolean":
        mask = mask.to_numpy(dtype=bool, na_value=False)
    options["mask_obs"] = None if mask is None else np.asarray(mask)
    if options.get("edges") and (key := options.get("neighbors_key") or "neighbors") in adata.uns:
        extract.uns[key] = dict(adata.uns[key])
        graph = adata.uns[key].get("connectivities_key", "connectivities")
        if graph in adata.obsp:
            extract.obsp[graph] = adata.obsp[graph].copy()
    for kind in ("velocity", "Delta") if options.get("arrows") else ():
        if f"{kind}_{name}" in adata.obsm:
            extract.obsm[f"{kind}_{_BASIS}"] = np.array(adata.obsm[f"{kind}_{name}"])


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
    """Scanpy's panels, with no legend but names on the data. An option that it refuses leaves no figure open."""
    on_data = options.get("legend_loc") == "on data"
    ours: dict[str, Any] = {
        "legend_loc": "on data" if on_data else None,
        "na_in_legend": False,
        "show": False,
        "save": False,
    }
    most = max(
        [len(column.cat.categories) for _, column in extract.obs.select_dtypes("category").items()] or [1]
    )
    if on_data and most > _FULL_SIZE_NAMES and options.get("legend_fontsize") is None:
        ours["legend_fontsize"] = rcParams["font.size"] * max(0.55, (_FULL_SIZE_NAMES / most) ** 0.5)
    before = set(plt.get_fignums())
    try:
        drawn = scanpy_plots().embedding(
            extract, _BASIS, color=keys, ax=ax, **{"legend_fontoutline": 2, **options, **ours}
        )
    except Exception:
        for number in set(plt.get_fignums()) - before:
            plt.close(number)
        raise
    return drawn if isinstance(drawn, list) else [drawn]


def name_axes(ax: Any, name: str) -> list[int]:
    """Put the map's name on a panel's axes. Returns the components that scanpy has drawn along them."""
    components = []
    for axis in (ax.xaxis, ax.yaxis, *([ax.zaxis] if ax.name == "3d" else [])):
        number = axis.get_label_text().removeprefix(_BASIS)
        axis.set_label_text(canvas.map_title(name) + number)
        components.append(int(number) - 1)
    return components

"""scanpy's embedding plot, with equal aspect."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scanpy as sc
from anndata import AnnData
from matplotlib import pyplot as plt
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

from spacemap._adata.results.maps import map_name, map_record, read_map
from spacemap._adata.results.records import section, text
from spacemap._adata.results.slots import basis_key, check_adata, find_key, listing, read_column
from spacemap._core.report import warn
from spacemap.pl import _canvas, _dots
from spacemap.pl._colors import Groups, keep_colors, read_colors
from spacemap.pl._genes import read_genes  # noqa: F401
from spacemap.pl._margins import make_room, name_groups
from spacemap.pl._palettes import scanpy_plots
from spacemap.pl._pixels import quicken

_BASIS = "map"
"""What scanpy is told that the map is called, since it treats some names apart."""
_QUERY_COLOR = "#1f3b73"


def spacemap(
    adata: AnnData,
    *,
    color: str | Sequence[str] | None = None,
    basis: str = "spacemap",
    reference: AnnData | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
    save: bool | str | None = None,
    return_fig: bool | None = None,
    **kwargs: Any,
) -> Figure | Axes | list[Axes] | None:
    """Draw the map, as :func:`scanpy.pl.umap` draws UMAP.

    Unlike scanpy's plots, every panel has the same scale on all axes, because stretching a map falsifies its
    density. The figure is widened to hold its legends. Labels and titles are drawn as typed, never as formulas.
    A view is drawn without being copied. From 100,000 cells the dots are drawn as one image, paler where cells
    are few; a larger ``size`` brings ordinary dots back.

    Parameters
    ----------
    adata
        Cells with a map from :func:`spacemap.tl.spacemap`: an AnnData or a MuData.
    color
        Columns of ``obs`` or genes, a panel for each. Numbers get a colour bar, and all else a legend. In a
        MuData, ``"rna:CD4"`` or ``"rna:leiden"`` names the modality, which is needed if several have the name.
    basis
        The map in ``obsm``, with or without ``X_``: the ``key_added`` that it was made with, or another
        tool's map, such as ``"scalemap"``.
    reference
        The cells on whose map :func:`spacemap.tl.project` placed ``adata``. They are drawn underneath in grey,
        and groups without colours of their own take the reference's.
    ax
        Axes to draw a single panel on. If cells are drawn there already, the new dots match theirs.
    show
        Show the figure instead of returning its axes. By default, ``sc.settings.autoshow``.
    save
        Save the figure in ``sc.settings.figdir``. A string is added to the file's name, and may end in
        ``.png``, ``.pdf`` or ``.svg``.
    return_fig
        Return the figure, unshown.
    **kwargs
        Any option of :func:`scanpy.pl.embedding`, such as ``groups``, ``legend_loc``, ``layer``, ``vmax``, or
        ``projection="3d"`` for a map with three components.

    Returns
    -------
    With ``show=False``, the axes, or a list of them. As in scanpy, the colours given to groups are kept in
    ``uns["<color>_colors"]``, and a column of strings that is drawn becomes categorical; except on a view.
    A stored palette, which may also be a dict or have R's colour names, is replaced only if it is too short or
    ``palette`` is given.

    Examples
    --------
    >>> import scanpy as sc
    >>> import spacemap as sm
    >>> adata = sc.datasets.pbmc68k_reduced()
    >>> axes = sm.pl.spacemap(adata, basis="umap", color=["bulk_labels", "CST3"], show=False)
    >>> [ax.get_title() for ax in axes]
    ['bulk_labels', 'CST3']
    """
    key, is_3d = basis_key(adata, basis), kwargs.get("projection") == "3d"
    positions, name = read_map(adata, key), map_name(key)
    if positions.shape[1] < 2 + is_3d:
        raise ValueError(
            f"The map {basis!r} has too few components for this plot. Make it with `n_components={2 + is_3d}`."
        )
    behind = None if reference is None else _read_reference(adata, key, reference, positions.shape[1])
    keys = _as_list(color) or [None]
    source = {option: kwargs.pop(option, None) for option in ("use_raw", "layer", "gene_symbols")}
    names = [each for each in keys if each is not None]
    colors = read_colors(adata, names, reference=reference, **source)
    groups = {each: found for each, found in colors.items() if isinstance(found, Groups)}
    _canvas.check_axes(ax, 1)
    earlier = _dots.cell_dots(ax)
    extract = _extract(positions, colors)
    _add_overlays(extract, adata, name, kwargs)
    _check_groups(groups, kwargs)
    chosen = kwargs.pop("s", None) if kwargs.get("size") is None else kwargs["size"]
    kwargs["size"], size_behind = _sizes(chosen, positions, behind, earlier, kwargs.get("marker", "."))

    axes = _embedding(extract, keys, ax, kwargs)
    palettes = {each: _palette(extract, each) for each in groups}
    for place, panel in enumerate(axes):
        shown = keys[place * len(keys) // len(axes)]
        dots = [each for each in _dots.cell_dots(panel) if each not in earlier]
        if is_3d and np.ndim(kwargs["size"]) == 0:  # scanpy ignores the size in three dimensions
            dots[-1].set_sizes([kwargs["size"]])
        if behind is not None and shown is None and "na_color" not in kwargs:
            dots[-1].set_facecolor(_QUERY_COLOR)
        dots = [quicken(each) for each in dots]
        if chosen is None and not kwargs.get("add_outline"):
            _dots.match_earlier(earlier, dots, kwargs["size"])
        components = _name_axes(panel, name)
        if behind is not None:
            _dots.draw_reference(panel, behind[:, components], size_behind)
        if shown in groups:
            _add_legend(panel, groups[shown], palettes[shown], kwargs)
        _canvas.equal_aspect(panel)
    _canvas.as_typed(axes)
    if ax is None:
        make_room(axes, between=kwargs.get("wspace") is None)
    for each, palette in palettes.items():
        keep_colors(adata, each, palette, replace=kwargs.get("palette") is not None)

    figure = axes[0].figure.figure
    if return_fig:
        return figure
    if saving := sc.settings.autosave if save is None else save:
        _save(figure, name.replace(":", "_") + (save if isinstance(save, str) else ""))
    result = _canvas.finish(axes, show)
    if saving:
        plt.close(figure)
    return result


def _as_list(given: Any) -> list[Any]:
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def _read_reference(query: AnnData, key: str, reference: AnnData, n_components: int) -> np.ndarray:
    """The map that the query was placed on, which has another name if ``key_added`` was given."""
    check_adata(reference)
    record = map_record(query, key)
    basis = text(section(record, "params").get("basis")) if record.get("method") == "project" else None
    if basis is None and record.get("method") and not query.obs_names.isin(reference.obs_names).all():
        warn(
            f"The map {key!r} was made of these cells alone, so their places say nothing about the reference's. "
            "Run `sm.tl.project(query, reference)` first."
        )
    basis = key if basis is None or basis == map_name(key) else basis
    if find_key(reference, basis) is None:
        raise ValueError(
            f"The reference has no map {basis!r}, only {listing(reference.obsm)}. Pass the cells that were the "
            "reference in `sm.tl.project`."
        )
    positions = read_map(reference, basis)
    if positions.shape[1] != n_components:
        raise ValueError(
            f"The reference's map has {positions.shape[1]} components and the query's has {n_components}. "
            "Run `sm.tl.project(query, reference)` again."
        )
    return positions


def _extract(positions: np.ndarray, colors: dict[str, Groups | np.ndarray]) -> AnnData:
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


def _palette(extract: AnnData, key: str) -> dict[str, str]:
    return dict(zip(extract.obs[key].cat.categories, extract.uns[f"{key}_colors"], strict=False))


def _add_overlays(extract: AnnData, adata: AnnData, name: str, options: dict[str, Any]) -> None:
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


def _check_groups(groups: dict[str, Groups], options: dict[str, Any]) -> None:
    """Make ``groups`` and ``palette`` call groups by their printed names, so that ``True`` finds ``"True"``."""
    if options.get("groups") is not None:
        wanted = options["groups"] = [str(name) for name in _as_list(options["groups"])]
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


def _sizes(
    chosen: Any, positions: np.ndarray, behind: np.ndarray | None, earlier: list[Any], marker: Any
) -> tuple[Any, float]:
    """The size of the cells' dots, and of the reference's."""
    n, n_behind = int(np.isfinite(positions).all(axis=1).sum()), 0 if behind is None else len(behind)
    size = _dots.size_over(earlier, max(n, n_behind, 1), _as_list(marker)[0])
    if chosen is None:
        return _dots.query_size(size, n, n_behind), size
    return chosen, chosen if np.ndim(chosen) == 0 else size


def _embedding(
    extract: AnnData, keys: list[str | None], ax: Axes | None, options: dict[str, Any]
) -> list[Axes]:
    """Scanpy's panels, with no legend but names on the data. An option that it refuses leaves no figure open."""
    on_data = options.get("legend_loc") == "on data"
    ours = {"legend_loc": "on data" if on_data else None, "na_in_legend": False, "show": False, "save": False}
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


def _name_axes(ax: Any, name: str) -> list[int]:
    """Put the map's name on a panel's axes. Returns the components that scanpy has drawn along them."""
    components = []
    for axis in (ax.xaxis, ax.yaxis, *([ax.zaxis] if ax.name == "3d" else [])):
        number = axis.get_label_text().removeprefix(_BASIS)
        axis.set_label_text(_canvas.map_title(name) + number)
        components.append(int(number) - 1)
    return components


def _add_legend(ax: Axes, groups: Groups, palette: dict[str, str], options: dict[str, Any]) -> None:
    """The legend that scanpy's options ask for."""
    if (loc := options.get("legend_loc", "right margin")) in (None, "none", "on data"):
        return
    entries = {name: palette[name] for name in groups.names if name in (options.get("groups") or palette)}
    colored = np.array([*(name in entries for name in groups.names), False])[groups.codes]
    if options["mask_obs"] is not None:
        colored &= options["mask_obs"]
    if options.get("na_in_legend", True) and not colored.all():
        entries["no label" if "NA" in entries else "NA"] = options.get("na_color", "lightgray")
    name_groups(ax, entries, loc, options.get("legend_fontsize"))


def _save(figure: Figure, name: str) -> None:
    """Save under the name that scanpy would use. scanpy itself would save before the aspect is set."""
    stem, _, extension = name.rpartition(".")
    if extension not in {"png", "pdf", "svg"}:
        stem, extension = name, sc.settings.file_format_figs
    path = Path(sc.settings.figdir) / f"{stem}{sc.settings.plot_suffix}.{extension}"
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, bbox_inches="tight")

"""scanpy's embedding plot, with equal aspect."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.figure import Figure

from spacemap._adata.results.maps import map_name, read_map
from spacemap._adata.results.slots import basis_key
from spacemap.pl._scatter import canvas
from spacemap.pl._scatter.colors import Groups, keep_colors, read_colors
from spacemap.pl._scatter.dots import cell_dots, marker_area, query_size, shrink_earlier, size_over
from spacemap.pl._scatter.embedding import (
    add_overlays,
    as_list,
    check_groups,
    draw_panels,
    make_extract,
    name_axes,
    palette_in,
)
from spacemap.pl._scatter.legend import add_legend
from spacemap.pl._scatter.output import Save, finish
from spacemap.pl._scatter.pixels import follow, mix, quicken
from spacemap.pl._scatter.reference import draw_reference, read_reference
from spacemap.pl._scatter.room import make_room
from spacemap.pl._scatter.text import as_typed

_QUERY_COLOR = "#1f3b73"


def spacemap(
    adata: AnnData,
    *,
    color: str | Sequence[str] | None = None,
    basis: str = "spacemap",
    reference: AnnData | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
    save: Save = None,
    return_fig: bool | None = None,
    **kwargs: Any,
) -> Figure | Axes | list[Axes] | None:
    """Draw the map, as :func:`scanpy.pl.umap` draws UMAP.

    Unlike scanpy's plots, every panel has the same scale on all axes, because stretching a map falsifies its
    density. The figure is widened to hold its legends. Labels and titles are drawn as typed, never as formulas.
    Groups are drawn mixed, so that the last sample in the file does not cover the others; ``sort_order=False``
    keeps the file's order. A view is drawn without being copied. From 100,000 cells the dots are drawn as one
    image, paler where cells are few; a larger ``size`` brings ordinary dots back.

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
    behind = None if reference is None else read_reference(adata, key, reference, positions.shape[1])
    keys = as_list(color) or [None]
    source = {option: kwargs.pop(option, None) for option in ("use_raw", "layer", "gene_symbols")}
    names = [each for each in keys if each is not None]
    colors = read_colors(adata, names, reference=reference, **source)
    groups = {each: found for each, found in colors.items() if isinstance(found, Groups)}
    canvas.check_axes(ax, 1)
    earlier = cell_dots(ax)
    extract = make_extract(positions, colors)
    add_overlays(extract, adata, name, kwargs)
    check_groups(groups, kwargs)
    chosen = kwargs.pop("s", None) if kwargs.get("size") is None else kwargs["size"]
    kwargs["size"], size_behind = _sizes(chosen, positions, behind, earlier, kwargs.get("marker", "."))

    axes = draw_panels(extract, keys, ax, kwargs)
    palettes = {each: palette_in(extract, each) for each in groups}
    for place, panel in enumerate(axes):
        shown = keys[place * len(keys) // len(axes)]
        dots = [each for each in cell_dots(panel) if each not in earlier]
        if is_3d and np.ndim(kwargs["size"]) == 0:  # scanpy ignores the size in three dimensions
            dots[-1].set_sizes([kwargs["size"]])
        if behind is not None and shown is None and "na_color" not in kwargs:
            dots[-1].set_facecolor(_QUERY_COLOR)
        for each in dots:
            quicken(follow(each) if chosen is None else each)
        if chosen is None and not kwargs.get("add_outline"):
            shrink_earlier(earlier, kwargs["size"] * marker_area(as_list(kwargs.get("marker", "."))[0]))
        components = name_axes(panel, name)
        if behind is not None:
            draw_reference(panel, behind[:, components], size_behind)
            if chosen is None:
                follow(cell_dots(panel)[-1])
        if shown in groups:
            _dress_groups(panel, dots, groups[shown], palettes[shown], kwargs)
        canvas.equal_aspect(panel)
    as_typed(axes)
    if ax is None:
        make_room(axes, between=kwargs.get("wspace") is None)
    for column, palette in palettes.items():
        keep_colors(adata, column, palette, replace=kwargs.get("palette") is not None)

    figure = axes[0].figure.figure
    if return_fig:
        return figure
    return finish(axes, show, save, name)


def _sizes(
    chosen: Any, positions: np.ndarray, behind: np.ndarray | None, earlier: list[Any], marker: Any
) -> tuple[Any, float]:
    """The size of the cells' dots, and of the reference's."""
    n, n_behind = int(np.isfinite(positions).all(axis=1).sum()), 0 if behind is None else len(behind)
    size = size_over(earlier, max(n, n_behind, 1))
    if chosen is None:
        return query_size(size, n, n_behind) / marker_area(as_list(marker)[0]), 4 * size
    return chosen, chosen if np.ndim(chosen) == 0 else 4 * size


def _dress_groups(
    ax: Axes, dots: list[PathCollection], groups: Groups, palette: dict[str, str], options: dict[str, Any]
) -> None:
    """Mix the groups' cells, so that the last sample in the file does not cover the others, and add the legend."""
    entries = {name: palette[name] for name in groups.names if name in (options.get("groups") or palette)}
    colored = np.array([*(name in entries for name in groups.names), False])[groups.codes]
    if options["mask_obs"] is not None:
        colored &= options["mask_obs"]
    n_grey = int((~colored).sum())  # scanpy has put them first
    if dots and options.get("sort_order", True):
        mix(dots[-1], np.r_[:n_grey, n_grey + canvas.shuffled(len(colored) - n_grey)])
    if n_grey and options.get("na_in_legend", True):
        entries["no label" if "NA" in entries else "NA"] = options.get("na_color", "lightgray")
    if (loc := options.get("legend_loc", "right margin")) not in (None, "none", "on data"):
        add_legend(ax, entries, loc=loc, fontsize=options.get("legend_fontsize"))

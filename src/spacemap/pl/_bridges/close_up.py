"""One link close up."""

from collections.abc import Sequence
from textwrap import fill
from typing import Any

import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap

from spacemap._adata.bridges.stored import StoredLinks, read_links
from spacemap._adata.results.slots import listing
from spacemap.pl._bridges.depth_panel import draw_depths, has_depths
from spacemap.pl._bridges.overview import group_centres
from spacemap.pl._scatter import canvas
from spacemap.pl._scatter.colors import color_groups
from spacemap.pl._scatter.dots import dot_size
from spacemap.pl._scatter.genes import read_genes
from spacemap.pl._scatter.labels import Labels
from spacemap.pl._scatter.output import Save, finish
from spacemap.pl._scatter.palettes import default_palette
from spacemap.pl._scatter.text import as_typed, legend
from spacemap.pl._scatter.theme import ink

_CORE_PLACES = (-0.3, 1.3)


def bridge(
    adata: AnnData,
    a: str,
    b: str,
    *,
    genes: str | Sequence[str] | None = None,
    basis: str = "spacemap",
    key: str | None = None,
    layer: str | None = None,
    use_raw: bool | None = None,
    gene_symbols: str | None = None,
    ax: canvas.AxesLike = None,
    show: bool | None = None,
    save: Save = None,
) -> Axes | list[Axes] | None:
    """Show the evidence for the link between two groups.

    The first panel zooms in on the chain and joins each of its cells to its two nearest neighbours in the data,
    as Figure 4 of the ScaleMAP paper does: short edges that run along the chain show that the map did not
    invent it. The second counts cells along the path, beside the number that the two cores alone would give.
    If depth was known, the next shows depth against position, with simulated doublets behind the cells: a true
    bridge has ordinary cells in its middle, and a false one has doublets above and shallow cells below.
    With ``genes``, the last shows their expression along the chain, with each group's mean at its end.

    Parameters
    ----------
    adata
        Cells after :func:`spacemap.tl.bridges`, or a subset of them. Density and depth are those of the cells
        searched.
    a, b
        The two groups, in either order and by their present names. Position runs from the table's ``source``
        to its ``target``.
    genes
        Genes to draw along the chain. A continuum has no chain.
    basis
        The map in ``obsm``.
    key
        The ``key_added`` that :func:`spacemap.tl.bridges` was given.
    layer, use_raw, gene_symbols
        Where to read the genes, as in scanpy's plots.
    ax
        Two axes, or three with ``genes``; one more after these gets the depth. A single one gets the zoom alone.
    show
        Show the figure instead of returning its axes. By default, ``sc.settings.autoshow``.
    save
        Save the figure, as in :func:`spacemap.pl.spacemap`.

    Returns
    -------
    With ``show=False``, the axes that were given, or else those of the zoom, the density and any genes. The
    panel of depth is then ``figure.axes[2]``.

    Examples
    --------
    >>> import spacemap as sm
    >>> adata = sm.datasets.bridge()
    >>> sm.tl.bridges(adata, "group")
    >>> zoom, density = sm.pl.bridge(adata, "narrow", "wide", basis="truth", show=False)
    >>> zoom.get_title()
    'narrow - wide: bridge'
    """
    links = read_links(adata, key)
    row = _find_link(links, str(a), str(b))
    link = links.table.iloc[row]
    xy, groups = canvas.read_plane(adata, basis), color_groups(adata, links.groupby)
    cells, position, neighbours = links.chain(row)
    names = [genes] if isinstance(genes, str) else list(dict.fromkeys([] if genes is None else genes))
    if names and not len(cells):
        raise ValueError(
            f"The {link['kind']} {link['name']!r} has no chain of cells here. Leave out `genes`."
        )
    values = read_genes(adata, names, use_raw, layer, gene_symbols) if names else None
    pair = [link["source"], link["target"]]
    codes = [groups.names.index(name) if name in groups.names else -1 for name in pair]
    centres = {name: centre for name, centre in group_centres(xy, groups).items() if name in pair}
    around = np.vstack([xy[cells], *centres.values()])
    if not np.isfinite(around).any():
        raise ValueError(f"No cell of {pair[0]!r} or {pair[1]!r} is on the map {basis!r}.")
    axes, depth = _panels(ax, with_genes=bool(names), with_depth=has_depths(links, row))

    zoom = axes[0]
    # A margin around the centres, so that both cores are in the picture.
    middle = (np.nanmin(around, axis=0) + np.nanmax(around, axis=0)) / 2
    canvas.frame(zoom, fill(f"{link['name']}: {link['kind']}", 40), around=middle + 1.3 * (around - middle))
    in_view = (np.abs(xy - middle) <= np.ptp(zoom.get_xlim()) / 2).all(axis=1)
    canvas.draw_groups(zoom, xy, groups, among=int(in_view.sum()), fade=0.55)
    if len(cells):
        _draw_chain(zoom, xy, cells, position, neighbours, groups.colors[codes])
    labels = Labels(zoom)
    for name, centre in centres.items():
        labels.add(centre, name)
    if depth is not None:
        draw_depths(depth, links, row)
        depth.set_xlabel(_direction(pair))
    if len(axes) > 1:
        _draw_density(axes[1], links, row)
    if values is not None:
        cores = [(groups.codes == code) & (code >= 0) for code in codes]
        for core in cores:
            core[cells] = False
        for gene, color in zip(names, default_palette(len(names)), strict=True):
            _draw_gene(axes[2], position, values[gene], cells, cores, label=gene, color=color)
        axes[2].set_xticks([_CORE_PLACES[0], 0, 0.5, 1, _CORE_PLACES[1]], ["mean", "0", "0.5", "1", "mean"])
        axes[2].set(xlabel=_direction(pair), ylabel="expression", title="Genes along the chain")
        legend(axes[2], list(axes[2].lines)[::2], names, fontsize="small", frameon=False, ncols=2)
        axes[2].set_ylim(top=1.25 * axes[2].get_ylim()[1])  # room for the legend
        canvas.open_frame(axes[2])
    if depth is not None:
        as_typed([depth])
    return finish(axes, show, save, "bridge")


def _panels(ax: canvas.AxesLike, *, with_genes: bool, with_depth: bool) -> tuple[list[Axes], Axes | None]:
    """The axes to return, and the one for depth. Callers unpack the former, so depth does not change their number."""
    n = 2 + with_genes
    if ax is None:
        axes = canvas.panels(None, n + with_depth)
        return (axes[:2] + axes[3:], axes[2]) if with_depth else (axes, None)
    given = np.size(np.asarray(ax, dtype=object))
    if given == n + 1 and not with_depth:
        raise ValueError(
            f"Depth was not known to `sm.tl.bridges`, so there are only {n} panels. Give it `counts` or `depth`."
        )
    axes = canvas.panels(ax, given if given == n + 1 or (given == 1 and not with_genes) else n)
    return axes, axes[-1] if given == n + 1 else None


def _find_link(links: StoredLinks, a: str, b: str) -> int:
    for row, pair in enumerate(links.table[["source", "target"]].to_numpy()):
        if set(pair) == {a, b}:
            return row
    rejected = links.rejected[["source", "target", "reason"]].to_numpy()
    why = "".join(f" (rejected: {reason})" for *pair, reason in rejected if set(pair) == {a, b})
    raise ValueError(f"{a!r} and {b!r} are not linked{why}. The links are: {listing(links.table['name'])}.")


def _direction(pair: list[str]) -> str:
    return fill(f"position, from {pair[0]} to {pair[1]}", 32)


def _draw_chain(
    ax: Axes,
    xy: np.ndarray,
    cells: np.ndarray,
    position: np.ndarray,
    neighbours: np.ndarray,
    ends: np.ndarray,
) -> None:
    starts, stops = np.repeat(cells, neighbours.shape[1]), neighbours.ravel()
    edges = np.stack([xy[starts], xy[stops]], axis=1)[stops >= 0]
    alpha = float(np.clip(300 / len(cells), 0.1, 0.7))
    ax.add_collection(
        LineCollection(
            list(edges), color=ink(ax, 0.8), linewidth=0.5, alpha=alpha, rasterized=canvas.rasterized()
        )
    )
    colors = LinearSegmentedColormap.from_list("ends", list(ends))(position)
    canvas.draw_dots(
        ax,
        xy[cells],
        among=2 * len(cells),
        c=colors,
        edgecolors=ink(ax),
        linewidths=dot_size(2 * len(cells)) / 60,
        zorder=3,
    )


def _draw_density(ax: Axes, links: StoredLinks, row: int) -> None:
    link = links.table.iloc[row]
    position, seen, expected = (np.asarray(links.profiles[k][row]) for k in ("position", "cells", "expected"))
    chained = bool((links.link == row).any())
    if chained:
        ax.axvspan(0, 1, color=ink(ax, 0.07), linewidth=0)
        canvas.write_on(ax, 0.5, 0.05, f"{link['n_cells']:,} cells", transform=ax.get_xaxis_transform())
    ax.plot(position, seen, color=ink(ax, 0.9), linewidth=1.4, label="counted")
    ax.plot(position, expected, color="0.5", linewidth=1, linestyle="--", label="the two cores alone")
    ax.set_yscale("symlog", linthresh=1, linscale=0.3)
    ax.yaxis.set_major_formatter("{x:,.0f}")
    checked = f"; doublet check: {link['doublet_check']}" if chained else ""
    ax.set(
        xlabel=_direction([link["source"], link["target"]]),
        ylabel="cells per tenth of the way",
        ylim=(0, 5 * max(seen.max(), 1)),
        title=f"Dip {link['dip']:.2f}{checked}",
    )
    ax.legend(fontsize="small", frameon=False, loc="upper center")
    canvas.open_frame(ax)


def _draw_gene(
    ax: Axes,
    position: np.ndarray,
    values: np.ndarray,
    cells: np.ndarray,
    cores: list[np.ndarray],
    **line: Any,
) -> None:
    """The chain's cells, their Gaussian running mean, and the mean of each core."""
    grid = np.linspace(0, 1, 41)
    weights = np.exp(-0.5 * ((grid[:, None] - position) / 0.1) ** 2)
    canvas.draw_dots(
        ax, np.column_stack([position, values[cells]]), among=20 * len(cells), color=line["color"], alpha=0.35
    )
    ax.plot(grid, weights @ values[cells] / weights.sum(axis=1), linewidth=1.8, **line)
    means = [values[core].mean() if core.any() else np.nan for core in cores]
    ax.plot(_CORE_PLACES, means, "D", color=line["color"], markersize=5)

"""One pair of groups close up."""

from textwrap import fill

import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from spacemap._adata.bridges.passage import STATES, Passage, Passages
from spacemap._adata.bridges.stored import Pair, StoredLinks, read_links
from spacemap._core.bridges import profile
from spacemap._core.bridges.verdict import KINDS
from spacemap.pl._bridges.depth_panel import draw_depths, has_depths
from spacemap.pl._bridges.gene_panel import Genes, read_panel
from spacemap.pl._bridges.overview import MARKS, group_centres
from spacemap.pl._scatter import canvas
from spacemap.pl._scatter.colors import color_groups
from spacemap.pl._scatter.labels import Labels
from spacemap.pl._scatter.output import Save, finish
from spacemap.pl._scatter.text import as_typed
from spacemap.pl._scatter.theme import BEHIND, ink


def bridge(
    adata: AnnData,
    a: str,
    b: str,
    *,
    genes: Genes = None,
    basis: str = "spacemap",
    key: str | None = None,
    layer: str | None = None,
    use_raw: bool | None = None,
    gene_symbols: str | None = None,
    ax: canvas.AxesLike = None,
    show: bool | None = None,
    save: Save = None,
) -> Axes | list[Axes] | None:
    """Show the cells between two groups, the evidence for a link, and the genes that change on the way.

    The first panel colours the cells of :func:`spacemap.get.bridge` by position. Those of a chain are joined to
    their two nearest neighbours in the data, as in Figure 4 of the ScaleMAP paper: short edges that run along
    the chain show that the map did not invent it. The second counts cells along the way, beside the number that
    the two cores alone would give. If depth was known, the next shows it, with simulated doublets behind the
    cells: a true link has ordinary cells in its middle, and a false one has doublets above and shallow cells
    below. The last shows genes, as running means over the ordinary cells, blank where there are none.

    Parameters
    ----------
    adata
        Cells after :func:`spacemap.tl.bridges`, or a subset of them. Density and depth are those of the cells
        searched.
    a, b
        Any pair that was tested, by the groups' present names. Position runs from ``a`` to ``b``.
    genes
        Genes to draw as curves; or how many leading genes of :func:`spacemap.tl.bridge_genes` to draw as a heat
        map, taking each pattern in turn. By default 20, if there are genes and no ``ax``. 0 draws none.
    basis
        The map in ``obsm``.
    key
        The ``key_added`` that :func:`spacemap.tl.bridges` was given.
    layer, use_raw, gene_symbols
        Where to read the genes, as in :func:`spacemap.tl.bridge_genes`.
    ax
        Two axes, or three with ``genes``; one more after these gets the depth. A single one gets the map alone.
    show
        Show the figure instead of returning its axes. By default, ``sc.settings.autoshow``.
    save
        Save the figure, as in :func:`spacemap.pl.spacemap`.

    Returns
    -------
    With ``show=False``, the axes that were given, or else those of the map, the density and any ``genes`` that
    were asked for. All panels are in ``figure.axes``.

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
    pair = links.pair(a, b)
    xy, groups = canvas.read_plane(adata, basis), color_groups(adata, links.groupby)
    passage = Passages(adata, links).roughly(pair)
    if not np.isfinite(xy[passage.cells]).any():
        raise ValueError(f"No cell of {pair.groups[0]!r} or {pair.groups[1]!r} is on the map {basis!r}.")
    panel = None
    if genes is not None or ax is None:
        panel = read_panel(adata, passage, genes, links.use_rep, layer, use_raw, gene_symbols)
    axes, asked = _panels(ax, with_genes=panel is not None, with_depth=has_depths(links, pair.row))

    _draw_map(axes["map"], xy, passage, links, pair)
    labels = Labels(axes["map"])
    for name, centre in group_centres(xy, groups).items():
        if name in pair.groups:
            labels.add(centre, name, halo=2.5)
    if "density" in axes:
        _draw_density(axes["density"], passage, links, pair)
    if "depth" in axes:
        draw_depths(axes["depth"], links, pair)
    if panel is not None:
        panel(axes["genes"])
    for name in axes.keys() - {"map"}:
        axes[name].set_xlabel(fill(f"position, from {pair.groups[0]} to {pair.groups[1]}", 32))
    if ax is None and pair.why:
        axes["map"].figure.supxlabel(fill(pair.why, 45 * len(axes)), fontsize="medium")
    as_typed(axes.values())
    # Callers unpack the axes, so the panels that nobody asked for do not change their number.
    asked += ["genes"] * (ax is None and genes is not None and panel is not None)
    return finish([axes[name] for name in asked], show, save, "bridge")


def _panels(ax: canvas.AxesLike, *, with_genes: bool, with_depth: bool) -> tuple[dict[str, Axes], list[str]]:
    """The axes by what they show, and the names of those to return."""
    names = ["map", "density"]
    if ax is None:
        shown = names + ["depth"] * with_depth + ["genes"] * with_genes
        return dict(zip(shown, canvas.panels(None, len(shown)), strict=True)), names
    given, names = np.size(np.asarray(ax, dtype=object)), names + ["genes"] * with_genes
    if given == len(names) + 1:
        if not with_depth:
            raise ValueError(
                f"No depth was stored for this pair, so there are only {len(names)} panels. It needs a row in the "
                "table, and `counts` or `depth` in `sm.tl.bridges`."
            )
        names.append("depth")
    elif given == 1 and not with_genes:
        names = ["map"]
    return dict(zip(names, canvas.panels(ax, len(names)), strict=True)), names


def _draw_map(ax: Axes, xy: np.ndarray, passage: Passage, links: StoredLinks, pair: Pair) -> None:
    chain, _, neighbours = links.chain(pair.row)
    # A few cells with the wrong label would make the zoom as wide as the map.
    around = np.vstack([np.nanquantile(xy[passage.cells], [0.02, 0.98], axis=0), xy[chain]])
    verdict = pair.verdict if pair.verdict in KINDS else f"no link ({pair.verdict})"
    canvas.frame(ax, fill(f"{pair.name}: {verdict}", 36), around=around)
    in_view = int(
        (np.abs(xy - [np.mean(ax.get_xlim()), np.mean(ax.get_ylim())]) <= np.ptp(ax.get_xlim()) / 2)
        .all(axis=1)
        .sum()
    )
    canvas.draw_dots(ax, np.delete(xy, passage.cells, axis=0), among=in_view, color=ink(ax, BEHIND))
    if len(chain):
        starts, stops = np.repeat(chain, neighbours.shape[1]), neighbours.ravel()
        edges = list(np.stack([xy[starts], xy[stops]], axis=1)[stops >= 0])
        alpha = float(np.clip(100 / len(chain), 0.1, 0.6))
        ax.add_collection(
            LineCollection(
                edges, color=ink(ax, 0.8), linewidth=0.5, alpha=alpha, rasterized=canvas.rasterized()
            )
        )
    order = canvas.shuffled(len(passage.cells))
    order = order[passage.state[order] != STATES.index("doublet")]
    dots = canvas.draw_dots(
        ax,
        xy[passage.cells[order]],
        among=in_view,
        c=passage.position[order],
        cmap="viridis",
        vmin=0,
        vmax=1,
        zorder=3,
    )
    canvas.add_colorbar(ax, dots, "position")
    if len(doublets := xy[passage.cells[passage.state == STATES.index("doublet")]]):
        ax.scatter(
            doublets[:, 0],
            doublets[:, 1],
            s=10,
            zorder=3.5,
            rasterized=canvas.rasterized(),
            **MARKS["doublets"],
        )


def _draw_density(ax: Axes, passage: Passage, links: StoredLinks, pair: Pair) -> None:
    if pair.row < 0:  # the profiles of rejected pairs are not stored
        position, title = profile.GRID, "Density"
        seen, expected = profile.count(passage.position, position - 0.05, position + 0.05), None
    else:
        link, stored = links.table.iloc[pair.row], links.record["profiles"]
        position, seen, expected = (
            np.asarray(stored[k][pair.row]) for k in ("position", "cells", "expected")
        )
        position, title = links.places(pair, position), f"Dip {link['dip']:.2f}"
        if (links.link == pair.row).any():
            ends = links.places(pair, np.array([0, 1]))
            ax.axvspan(*ends, color=ink(ax, 0.07), linewidth=0)
            canvas.write_on(
                ax, ends.mean(), 0.05, f"{link['n_cells']:,} cells", transform=ax.get_xaxis_transform()
            )
            title += f"; doublet check: {link['doublet_check']}"
    ax.plot(position, seen, color=ink(ax, 0.9), linewidth=1.4, label="counted")
    if expected is not None:
        ax.plot(position, expected, color="0.5", linewidth=1, linestyle="--", label="the two cores alone")
    ax.set_yscale("symlog", linthresh=1, linscale=0.3)
    ax.yaxis.set_major_formatter("{x:,.0f}")
    ax.set(ylabel="cells per tenth of the way", ylim=(0, 5 * max(seen.max(), 1)), title=title)
    ax.legend(fontsize="small", frameon=False, loc="upper center")
    canvas.open_frame(ax)

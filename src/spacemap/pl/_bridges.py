"""The links between groups, on a map."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D

from spacemap._adata.bridges import read_links
from spacemap.pl import _canvas
from spacemap.pl._colors import Groups, color_groups

STYLES: dict[str, dict[str, Any]] = {
    "bridge": {"color": "#111111", "linestyle": "-", "linewidth": 1.1},
    "doublets": {"color": "#d55e00", "linestyle": "--", "linewidth": 1.1},
    "continuum": {"color": "#7f7f7f", "linestyle": ":", "linewidth": 1.1},
}
_MAX_NAMES = 25
_MAX_TAGS = 8


def bridges(
    adata: AnnData,
    *,
    basis: str = "spacemap",
    kinds: str | Sequence[str] = ("bridge", "doublets", "continuum"),
    key: str | None = None,
    size: float | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | list[Axes] | None:
    """Draw the groups muted, the cells of bridges on top, and a line for each link.

    The links were found in the data, so they are the same on every map. A line's course means nothing more
    than that it passes the middle of its chain. Groups are named on the map if there are at most 25.

    Parameters
    ----------
    adata
        Cells after :func:`spacemap.tl.bridges`, or a subset of them.
    basis
        The map in ``obsm``. ``"umap"`` shows the same cells on UMAP.
    kinds
        The kinds of link to draw.
    key
        The ``key_added`` that :func:`spacemap.tl.bridges` was given.
    size
        Area of the groups' dots, in square points.
    ax
        Axes to draw on.
    show
        Show the figure instead of returning its axes. By default, ``sc.settings.autoshow``.

    Returns
    -------
    With ``show=False``, the axes.

    Examples
    --------
    >>> import spacemap as sm
    >>> adata = sm.datasets.bridge()
    >>> sm.tl.bridges(adata, "group")
    >>> ax = sm.pl.bridges(adata, basis="truth", show=False)
    >>> [text.get_text() for text in ax.get_legend().get_texts()]
    ['bridge (1)']
    """
    kinds = [kinds] if isinstance(kinds, str) else list(kinds)
    if not set(kinds) <= set(STYLES):
        raise ValueError(f"`kinds` may hold 'bridge', 'doublets' and 'continuum', not {kinds!r}.")
    links = read_links(adata, key)
    xy, groups = _canvas.read_plane(adata, basis), color_groups(adata, links.groupby)
    centres = group_centres(xy, groups)
    (ax,) = _canvas.panels(ax)
    _canvas.draw_groups(ax, xy, groups, size=size, fade=0.6)

    drawn: dict[str, list[np.ndarray]] = {kind: [] for kind in STYLES if kind in kinds}
    chains: dict[str, list[np.ndarray]] = {kind: [] for kind in drawn}
    for row, (source, target, kind) in enumerate(links.table[["source", "target", "kind"]].to_numpy()):
        if kind in drawn and source in centres and target in centres:
            cells, position, _ = links.chain(row)
            middle = xy[cells[np.abs(position - 0.5) < 0.25]]
            middle = middle[np.isfinite(middle).all(axis=1)]
            via = (
                middle[np.argsort(np.abs(middle - np.median(middle, axis=0)).sum(axis=1))[:1]]
                if len(middle)
                else []
            )
            drawn[kind].append(np.array([centres[source], *via, centres[target]]))
            chains[kind].append(cells)
    for kind, lines in drawn.items():
        if lines:
            ax.add_collection(LineCollection(lines, zorder=2, alpha=0.7, **STYLES[kind]))
            cells = np.concatenate(chains[kind])
            dots = min(3 * _canvas.dot_size(len(xy)) + 2, _canvas.dot_size(2 * len(cells)), 9)
            if len(cells):
                _canvas.draw_dots(ax, xy[cells], size=dots, color=STYLES[kind]["color"], zorder=3)
    if len(centres) <= _MAX_NAMES:
        _name_groups(ax, centres)
    chained = [(kind, line) for kind, lines in drawn.items() if kind != "continuum" for line in lines]
    if len(chained) <= _MAX_TAGS:
        for kind, line in chained:
            _tag(ax, line, kind)
    ax.autoscale_view()
    _canvas.frame(ax, _canvas.map_title(basis))
    _name_kinds(ax, {kind: len(lines) for kind, lines in drawn.items() if lines})
    return _canvas.finish([ax], show)


def _tag(ax: Axes, line: np.ndarray, kind: str) -> None:
    """Write the kind beside the longer leg of a line."""
    leg = int(np.linalg.norm(np.diff(line, axis=0), axis=1).argmax())
    (x, y), (dx, dy) = line[leg : leg + 2].mean(axis=0), line[leg + 1] - line[leg]
    angle = (np.degrees(np.arctan2(dy, dx)) + 90) % 180 - 90
    style = {"rotation": angle, "rotation_mode": "anchor", "va": "bottom", "style": "italic", "zorder": 4}
    _canvas.write_on(ax, x, y, kind, color=STYLES[kind]["color"], fontsize="x-small", **style)


def _name_groups(ax: Axes, centres: dict[str, np.ndarray]) -> None:
    """Write each name at its centre, or a line or two off if another is there already."""
    places = np.array(list(centres.values())).reshape(-1, 2)
    extent = float(np.ptp(places, axis=0).max()) if len(places) else 0.0
    line, letter = 0.045 * extent, 0.018 * extent
    written: list[tuple[float, float, int]] = []
    for name, (x, y) in centres.items():
        rivals = [v for u, v, letters in written if abs(u - x) < letter * (letters + len(name)) / 2]
        heights = y + line * np.array([0, 1, -1, 2, -2, 3, -3])
        y = next((h for h in heights if all(abs(h - v) >= 0.99 * line for v in rivals)), y)
        ax.update_datalim([(x, y - line), (x, y + line)])
        written.append((x, y, len(name)))
        _canvas.write_on(ax, x, y, name, fontsize="x-small", zorder=5)


def _name_kinds(ax: Axes, counts: dict[str, int]) -> None:
    marks = [Line2D([], [], marker="" if kind == "continuum" else ".", **STYLES[kind]) for kind in counts]
    ax.legend(
        marks,
        [f"{kind} ({count})" for kind, count in counts.items()],
        title=None if counts else "no link",
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        ncols=3,
        fontsize="small",
        frameon=False,
    )


def group_centres(xy: np.ndarray, groups: Groups) -> dict[str, np.ndarray]:
    """The median position of each group that has cells on the map."""
    rows = _canvas.shuffled(len(xy))
    rows = rows[np.isfinite(xy[rows]).all(axis=1)]
    codes = groups.codes[rows]
    members = {name: rows[codes == code][:5000] for code, name in enumerate(groups.names)}
    return {name: np.median(xy[cells], axis=0) for name, cells in members.items() if len(cells)}

"""The links between groups, on a map."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D

from spacemap._adata.bridges.passage import Passage, Passages
from spacemap._adata.bridges.stored import Pair, read_links
from spacemap._adata.results.slots import listing
from spacemap._core import checks
from spacemap._core.bridges.cores import evenly
from spacemap.pl._scatter import canvas
from spacemap.pl._scatter.colors import Groups, color_groups
from spacemap.pl._scatter.dots import dot_size
from spacemap.pl._scatter.labels import Labels
from spacemap.pl._scatter.output import Save, finish
from spacemap.pl._scatter.theme import ink

_DOUBLETS, _SHALLOW, _UNRESOLVED = "#d55e00", "#0072b2", "#9467bd"
# A link is a solid line, and nothing else is.
_LINES: dict[str, dict[str, Any]] = {
    "bridge": {"linestyle": "-", "linewidth": 1.5},
    "doublets": {"color": _DOUBLETS, "linestyle": ":", "linewidth": 0.8},
    "shallow": {"color": _SHALLOW, "linestyle": ":", "linewidth": 0.8},
    "unresolved": {"color": _UNRESOLVED, "linestyle": ":", "linewidth": 0.8},
    "continuum": {"linestyle": "-", "linewidth": 0.9},
}
_INK = {"bridge": 0.93, "continuum": 0.6}
MARKS: dict[str, dict[str, Any]] = {
    "doublets": {"marker": "x", "color": _DOUBLETS, "linewidths": 0.6},
    "shallow": {"marker": "v", "facecolors": "none", "edgecolors": _SHALLOW, "linewidths": 0.5},
    "unresolved": {"marker": "o", "facecolors": "none", "edgecolors": _UNRESOLVED, "linewidths": 0.5},
}
_ROOMY = 20
"""Groups whose names fit in a panel of the usual size."""
_MAX_TAGS = 8
_MARKS, _LEAST_MARKS = 400, 10
"""Cells that are marked for each kind, and at least for each link. More would hide the groups under them."""


def bridges(
    adata: AnnData,
    *,
    basis: str = "spacemap",
    kinds: str | Sequence[str] = ("bridge", "doublets", "shallow", "unresolved", "continuum"),
    key: str | None = None,
    size: float | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
    save: Save = None,
) -> Axes | list[Axes] | None:
    """Draw the groups muted, and for each link a line and the cells between its groups.

    Bridges and continua are solid lines. Doublets, shallow cells and unresolved pairs are no links: they get
    coloured marks and a dotted line. The cells are those of a chain, or else those nearest to halfway. The
    links of a kind share 400 marks, and each has at least ten.

    The links were found in the data, so they are the same on every map. A line's course means nothing more
    than that it passes the middle of its chain. The figure grows with the number of groups to name.

    Parameters
    ----------
    adata
        Cells after :func:`spacemap.tl.bridges`, or a subset of them. Groups may have been renamed since, but
        not split or merged.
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
    save
        Save the figure, as in :func:`spacemap.pl.spacemap`.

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
    if not set(kinds) <= set(_LINES):
        raise ValueError(f"`kinds` may hold {listing(_LINES)}, not {kinds!r}.")
    links = read_links(adata, key)
    xy, groups = canvas.read_plane(adata, basis), color_groups(adata, links.groupby)
    centres = group_centres(xy, groups)
    area = dot_size(len(xy)) if size is None else checks.number("size", size, 0)
    drawn: dict[str, list[np.ndarray]] = {kind: [] for kind in _LINES if kind in kinds}
    marked: dict[str, list[np.ndarray]] = {kind: [] for kind in drawn}
    passages, n_links = Passages(adata, links), links.table["kind"].value_counts()
    for row, (source, target, kind) in enumerate(links.table[["source", "target", "kind"]].to_numpy()):
        if kind in drawn and source in centres and target in centres:
            most = max(_MARKS // n_links[kind], _LEAST_MARKS)
            cells, position, _ = links.chain(row)
            via = _middle(xy[cells[np.abs(position - 0.5) < 0.25]]) if kind == "bridge" else xy[:0]
            drawn[kind].append(np.array([centres[source], *via, centres[target]]))
            if not len(cells):
                cells = _halfway(passages.roughly(Pair((source, target), "", kind, "", row, False)), most)
            marked[kind].append(evenly(cells, most))

    growth = float(np.clip(np.sqrt(len(centres) / _ROOMY), 1, 3))
    (ax,) = canvas.panels(ax, stretch=(growth, growth))
    canvas.draw_groups(ax, xy, groups, size=size, fade=0.6)
    for kind, lines in drawn.items():
        if lines:
            ax.add_collection(LineCollection(lines, zorder=2, alpha=0.8, **_style(ax, kind)))
            _mark(ax, xy[np.concatenate(marked[kind])], kind, area)
    labels = Labels(ax)
    labels.add_groups(xy, groups, fontsize="x-small")
    for line in drawn.get("bridge", []) if len(drawn.get("bridge", [])) <= _MAX_TAGS else ():
        halfway = line[1] if len(line) == 3 else line.mean(axis=0)
        labels.add(halfway, "bridge", optional=True, fontsize="x-small", style="italic")
    ax.autoscale_view()
    canvas.frame(ax, canvas.map_title(basis))
    _name_kinds(ax, {kind: len(lines) for kind, lines in drawn.items() if lines})
    return finish([ax], show, save, "bridges")


def _style(ax: Axes, kind: str) -> dict[str, Any]:
    return _LINES[kind] | ({"color": ink(ax, _INK[kind])} if kind in _INK else {})


def _halfway(passage: Passage, most: int) -> np.ndarray:
    """The ordinary cells nearest to halfway, within the middle half of the way, and no more than a tenth of all."""
    off = np.where(passage.is_ordinary, np.abs(passage.position - 0.5), np.inf)
    nearest = np.argsort(off)[: min(most, max(len(off) // 10, _LEAST_MARKS))]
    return passage.cells[nearest[off[nearest] < 0.25]]


def _middle(xy: np.ndarray) -> np.ndarray:
    """The one cell nearest to the median of some, or none."""
    xy = xy[np.isfinite(xy).all(axis=1)]
    return xy[np.argsort(np.abs(xy - np.median(xy, axis=0)).sum(axis=1))[:1]] if len(xy) else xy


def _mark(ax: Axes, xy: np.ndarray, kind: str, size: float) -> None:
    """Mark cells with no more ink than the groups' own dots have."""
    if not len(xy):
        return
    if kind not in MARKS:
        canvas.draw_dots(ax, xy, size=float(np.clip(size, 3, 9)), color=ink(ax, _INK[kind]), zorder=3)
    else:
        ax.scatter(
            xy[:, 0], xy[:, 1], s=float(np.clip(800 / len(xy), 4, 10)), alpha=0.7, zorder=2.5, **MARKS[kind]
        )


def _name_kinds(ax: Axes, counts: dict[str, int]) -> None:
    markers = {"bridge": ".", "continuum": "."} | {kind: mark["marker"] for kind, mark in MARKS.items()}
    hollow: dict[str, Any] = {"markerfacecolor": "none", "markersize": 4}
    fills = {kind: hollow if kind in MARKS else {} for kind in counts}
    order = sorted(counts, key=lambda kind: kind in MARKS)
    ax.legend(
        [Line2D([], [], marker=markers[kind], **fills[kind], **_style(ax, kind)) for kind in order],
        [f"{kind} ({counts[kind]})" for kind in order],
        title=None if counts else "no link",
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        ncols=3,
        fontsize="small",
        frameon=False,
        columnspacing=1,
    )


def group_centres(xy: np.ndarray, groups: Groups) -> dict[str, np.ndarray]:
    """The median position of each group that has cells on the map."""
    rows = canvas.shuffled(len(xy))
    rows = rows[np.isfinite(xy[rows]).all(axis=1)]
    codes = groups.codes[rows]
    members = {name: rows[codes == code][:5000] for code, name in enumerate(groups.names)}
    return {name: np.median(xy[cells], axis=0) for name, cells in members.items() if len(cells)}

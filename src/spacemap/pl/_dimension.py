"""Intrinsic dimension: on the map, by group, and against scale."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes

from spacemap._adata.results.maps import read_record, read_result_column, result_name
from spacemap._core import checks
from spacemap.pl import _canvas
from spacemap.pl._colors import Groups, color_groups

_MAX_ROWS = 30  # more groups than this stand side by side, in a wider panel
_GROUPS_PER_SQUARE = 50
_SMALLEST_FONT = 4


def dimension(
    adata: AnnData,
    basis: str = "spacemap",
    *,
    groupby: str | None = None,
    kind: str | None = None,
    key: str | None = None,
    size: float | None = None,
    ax: _canvas.AxesLike = None,
    show: bool | None = None,
) -> Axes | list[Axes] | None:
    """Draw the intrinsic dimension of the data: how many directions they vary in around each cell.

    One cell's estimate is noisy, and in many dimensions all are too low, so read differences between regions
    and not single values. Noise counts as dimensions too: a uniform group of shallow cells scores high.

    Parameters
    ----------
    adata
        Cells on which :func:`spacemap.tl.spacemap` or :func:`spacemap.tl.geometry` has been run, or
        :func:`spacemap.tl.cpm` for ``kind="scale"``.
    basis
        The map to draw on.
    groupby
        A column of labels in ``obs``. Adds a panel with each group's median, quartiles, and 5th and 95th
        percentiles, and a dashed line at ``d_global``.
    kind
        ``"local"`` or ``"global"`` colours the map by the estimate from the near field, or from the near and
        middle fields. ``"scale"`` draws CPM's dimension against distance instead of a map. The default is
        ``"local"``, or ``"scale"`` for a result of CPM.
    key
        The ``key_added`` of the result to draw. By default that of ``basis`` if it has one, else the tool's.
    size
        Area of a dot in square points. By default it shrinks as cells grow in number.
    ax
        Axes to draw on; two with ``groupby``.
    show
        Show the figure instead of returning its axes. By default, ``sc.settings.autoshow``.

    Returns
    -------
    With ``show=False``, the axes, or a list of them.

    Examples
    --------
    >>> import scanpy as sc
    >>> import spacemap as sm
    >>> adata = sc.datasets.pbmc68k_reduced()
    >>> sm.tl.geometry(adata)
    >>> on_map, by_group = sm.pl.dimension(adata, "umap", groupby="bulk_labels", show=False)
    >>> len(by_group.get_yticklabels())
    10
    """
    if kind is None:
        has_local = result_name(adata, key, [basis, "spacemap"], "local_dim") is not None
        candidates = [key] if key else [basis] if has_local else [basis, "cpm"]
        kind = "scale" if any("scales" in read_record(adata, name) for name in candidates) else "local"
    if checks.choice("kind", kind, ("local", "global", "scale")) == "scale":
        if groupby is not None:
            raise ValueError("Dimension against scale is one curve for all cells. Leave out `groupby`.")
        name = key or (basis if "scales" in read_record(adata, basis) else "cpm")
        return _canvas.finish([_against_scale(read_record(adata, name), name, ax)], show)

    name, values = read_result_column(adata, key, [basis, "spacemap"], f"{kind}_dim")
    xy = _canvas.read_plane(adata, basis)
    groups = None if groupby is None else color_groups(adata, groupby)
    label = f"{kind} dimension"
    if groups is None:
        axes = _canvas.panels(ax, stretch=(1.15, 1))
    else:
        table = _percentiles(values, groups)
        wide = len(table) > _MAX_ROWS
        last = np.clip(len(table) / _GROUPS_PER_SQUARE, 1, 3) if wide else 0.7
        axes = _canvas.panels(ax, 2, margin=(0.8, 1.2) if wide else (2.2, 0), last=last)
        _by_group(axes[1], table, groups, label, read_record(adata, name).get("d_global"))
        axes[1].set_title(str(groupby))
    _canvas.draw_values(axes[0], xy, values, label, size=size)
    _canvas.frame(axes[0], _canvas.map_title(basis))
    return _canvas.finish(axes, show)


def _percentiles(values: np.ndarray, groups: Groups) -> pd.DataFrame:
    """A row for each group that has values, by rising median."""
    known = (groups.codes >= 0) & np.isfinite(values)
    if not known.any():
        raise ValueError("No cell has both a label and a dimension. Choose another `groupby`.")
    by_group = pd.Series(values[known]).groupby(groups.codes[known])
    return (
        by_group.quantile(np.array([0.05, 0.25, 0.5, 0.75, 0.95])).unstack().sort_values(0.5, kind="stable")
    )


def _by_group(ax: Axes, table: pd.DataFrame, groups: Groups, label: str, d_global: float | None) -> None:
    in_rows, places = len(table) <= _MAX_ROWS, np.arange(len(table))
    name_axis, value_axis = (ax.yaxis, ax.xaxis) if in_rows else (ax.xaxis, ax.yaxis)
    lines, rule, limits = (
        (ax.hlines, ax.axvline, ax.set_ylim) if in_rows else (ax.vlines, ax.axhline, ax.set_xlim)
    )
    pitch = (ax.bbox.height if in_rows else ax.bbox.width) * 72 / ax.figure.dpi / len(table)
    lines(places, table[0.05], table[0.95], colors="0.5", linewidth=0.7)
    lines(places, table[0.25], table[0.75], colors=groups.colors[table.index], linewidth=min(0.7 * pitch, 10))
    x, y = (table[0.5], places) if in_rows else (places, table[0.5])
    ax.scatter(x, y, s=min(0.5 * pitch, 5) ** 2, c="white", edgecolors="black", linewidths=0.6, zorder=3)
    if d_global is not None:
        rule(d_global, color="0.3", linestyle="--", linewidth=0.8, label=f"d_global = {d_global:.1f}")
        ax.legend(loc="lower right", frameon=False, fontsize="small")
    if pitch >= _SMALLEST_FONT:
        names = [groups.names[code] for code in table.index]
        name_axis.set_ticks(places, names, fontsize=min(pitch, 10), rotation=0 if in_rows else 90)
    else:
        name_axis.set_ticks([])
        name_axis.set_label_text(f"{len(table):,} groups, by median")
    name_axis.set_tick_params(length=0)
    value_axis.set_label_text(label)
    limits(-0.8, len(table) - 0.2)
    _canvas.open_frame(ax)


def _against_scale(record: Mapping, name: str, ax: _canvas.AxesLike) -> Axes:
    if not {"scales", "dimensions"} <= set(record):
        raise ValueError(f"`adata.uns[{name!r}]` holds no dimension at each scale. Run `sm.tl.cpm` first.")
    (panel,) = _canvas.panels(ax, stretch=(1.1, 0.8))
    panel.plot(record["scales"], record["dimensions"], "o-", color="0.15", markersize=4, linewidth=1.2)
    panel.set(xlabel="distance in the data", ylabel="dimension", title="Dimension against scale")
    panel.set_ylim(0, 1.1 * np.nanmax(record["dimensions"]))
    _canvas.open_frame(panel)
    return panel

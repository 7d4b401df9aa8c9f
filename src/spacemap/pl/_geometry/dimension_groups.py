"""The panel that compares the dimension of groups, whose sizes must not decide the outcome."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes

from spacemap._adata.results.maps import read_record
from spacemap._adata.results.records import section
from spacemap._adata.results.truth import read_stored_truth
from spacemap._core import checks
from spacemap._core.graph.rarefaction import rarefied_dimension
from spacemap._core.runtime.threads import Workers
from spacemap.pl._scatter import canvas
from spacemap.pl._scatter.colors import Groups
from spacemap.pl._scatter.text import points
from spacemap.pl._scatter.theme import ink, on_page

_MAX_ROWS = 40  # more groups than this stand side by side, in a wider panel
_GROUPS_PER_SQUARE = 50
_SMALLEST_FONT = 4
_LEVELS = [0.05, 0.25, 0.5, 0.75, 0.95]
_SAME_SIZE = 1.25  # the largest group over the smallest
_FEWEST, _USUAL, _MOST = 20, 50, 500  # cells that a group is measured in


@dataclass(frozen=True)
class Comparison:
    """What is drawn for each group."""

    table: pd.DataFrame
    """A row for each group's code, in the order of drawing: its ``cells``, and its quantiles or NaN."""
    caption: str
    d_global: float | None = None

    def room(self) -> dict[str, Any]:
        """The options of ``canvas.panels`` that fit the names."""
        if len(self.table) > _MAX_ROWS:
            return {"margin": (0.8, 1.8), "last": np.clip(len(self.table) / _GROUPS_PER_SQUARE, 1, 3)}
        return {"margin": (2.6, 0), "last": 0.7}

    def draw(self, ax: Axes, groups: Groups, label: str, title: str) -> None:
        """A box and whiskers for each group that has an estimate, beside its name and size."""
        table = self.table
        in_rows, places = len(table) <= _MAX_ROWS, np.arange(len(table))
        name_axis, value_axis = (ax.yaxis, ax.xaxis) if in_rows else (ax.xaxis, ax.yaxis)
        lines, rule, limits = (
            (ax.hlines, ax.axvline, ax.set_ylim) if in_rows else (ax.vlines, ax.axhline, ax.set_xlim)
        )
        pitch = (ax.bbox.height if in_rows else ax.bbox.width) * 72 / ax.figure.dpi / len(table)
        has = table[0.5].notna().to_numpy()
        at, shown = places[has], table[has]
        colors, size = on_page(ax, groups).colors[shown.index], min(pitch, points("medium"))
        lines(at, shown[0.05], shown[0.95], colors="0.5", linewidth=0.7)
        lines(at, shown[0.25], shown[0.75], colors=colors, linewidth=min(0.7 * pitch, size))
        x, y = (shown[0.5], at) if in_rows else (at, shown[0.5])
        ax.scatter(x, y, s=(size / 2) ** 2, c="white", edgecolors="black", linewidths=0.6, zorder=3)
        if self.d_global is not None:
            name = f"d_global = {self.d_global:.1f}"
            rule(self.d_global, color=ink(ax, 0.7), linestyle="--", linewidth=0.8, label=name)
            ax.legend(loc="lower right", frameon=False, fontsize="small")
        if pitch >= _SMALLEST_FONT:
            font: dict[str, Any] = {"fontsize": size, "rotation": 0 if in_rows else 90}
            name_axis.set_ticks(places, [groups.names[code] for code in table.index], **font)
            for place, cells, measured in zip(places, table["cells"], has, strict=True):
                _write_size(ax, int(place), cells, measured, in_rows, font)
        else:
            name_axis.set_ticks([])
            name_axis.set_label_text(
                f"{len(table):,} groups" + f", {(~has).sum():,} too small" * (not has.all())
            )
        name_axis.set_tick_params(length=0)
        value_axis.set_label_text(f"{label}\n{self.caption}".strip())
        ax.set_title(title, pad=None if in_rows else 6 + 5 * size)  # above the sizes
        limits(-0.8, len(table) - 0.2)
        canvas.open_frame(ax)


def compare_groups(
    adata: AnnData, name: str, kind: str, values: np.ndarray, groups: Groups, n_cells: int | None
) -> Comparison:
    """The groups at equal numbers of cells if that can be done. ``values`` are the result ``name``'s estimates."""
    known = np.flatnonzero((groups.codes >= 0) & np.isfinite(values))
    if not len(known):
        raise ValueError("No cell has both a label and a dimension. Choose another `groupby`.")
    members = {
        code: known[rows] for code, rows in pd.Series(known).groupby(groups.codes[known]).indices.items()
    }
    sizes = np.array([len(rows) for rows in members.values()])
    record = read_record(adata, name)
    stored = _table(members, {code: values[rows] for code, rows in members.items()})
    if n_cells is None and sizes.max() <= _SAME_SIZE * sizes.min():
        return Comparison(stored, "", record.get("d_global"))

    size = _common_size(sizes) if n_cells is None else checks.integer("n_cells", n_cells, _FEWEST)
    points = read_stored_truth(adata, name)
    if points is None or size > sizes.max():
        if n_cells is not None:
            lack = (
                "the representation is not stored" if points is None else f"the largest has {sizes.max():,}"
            )
            raise ValueError(
                f"The groups cannot be measured in {n_cells:,} cells: {lack}. Leave out `n_cells`."
            )
        by_size = stored.sort_values("cells", kind="stable")
        return Comparison(
            by_size, "NOT comparable: it rises with the number of cells", record.get("d_global")
        )
    k = min(_neighbors(record, kind), size // 3)
    with Workers(1) as workers:
        large = {code: rows for code, rows in members.items() if len(rows) >= size}
        measured = {code: rarefied_dimension(points, rows, size, k, workers) for code, rows in large.items()}
    return Comparison(_table(members, measured), f"in {size:,} cells of each group")


def _common_size(sizes: np.ndarray) -> int:
    """That of the smallest group with enough cells; fewer will do where no two groups have enough."""
    enough = sizes[sizes >= (_USUAL if (sizes >= _USUAL).sum() > 1 else _FEWEST)]
    return int(min(enough.min(), _MOST)) if len(enough) else _FEWEST


def _neighbors(record: Mapping[str, Any], kind: str) -> int:
    fields = section(record, "geometry") or section(record, "params")
    return int(fields.get("n_near", 7)) + (int(fields.get("n_middle", 7)) if kind == "global" else 0)


def _table(members: Mapping[Any, np.ndarray], estimates: Mapping[Any, np.ndarray]) -> pd.DataFrame:
    """By rising median, after the groups that have none."""
    rows = [np.quantile(estimates[code], _LEVELS) if code in estimates else [np.nan] * 5 for code in members]
    table = pd.DataFrame(rows, list(members), _LEVELS).assign(cells=[len(each) for each in members.values()])
    return table.sort_values("cells", kind="stable").sort_values(0.5, kind="stable", na_position="first")


def _write_size(
    ax: Axes, place: int, cells: int, measured: bool, in_rows: bool, font: Mapping[str, Any]
) -> None:
    style = {**font, "fontsize": 0.9 * font["fontsize"], "color": ink(ax, 0.55)}
    notes = [(1.01, f"n = {cells:,}"), *([] if measured else [(0.02, "too few cells to compare")])]
    for along, note in notes:
        if in_rows:
            ax.text(along, place, note, transform=ax.get_yaxis_transform(), va="center", **style)
        else:
            ax.text(place, along, note, transform=ax.get_xaxis_transform(), ha="center", va="bottom", **style)

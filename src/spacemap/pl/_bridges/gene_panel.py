"""Genes against position: curves for named ones, or a heat map of the leading ones."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial

import numpy as np
from anndata import AnnData
from matplotlib import rcParams
from matplotlib.axes import Axes

from spacemap._adata.bridges.genes import Expression, NoGenesError, gene_table, read_expression
from spacemap._adata.bridges.passage import Passage
from spacemap._core import checks
from spacemap._core.bridges.cores import evenly
from spacemap._core.bridges.trends import smooth
from spacemap.pl._scatter import canvas
from spacemap.pl._scatter.genes import read_genes
from spacemap.pl._scatter.palettes import default_palette
from spacemap.pl._scatter.text import legend

Genes = str | Sequence[str] | int | None

_GRID = np.linspace(-0.1, 1.1, 49)
_LEADING = 20
_MOST_DOTS = 1000
_ROWS = ("falling", "dip", "peak", "rising")


def read_panel(
    adata: AnnData,
    passage: Passage,
    genes: Genes,
    use_rep: str | None,
    layer: str | None,
    use_raw: bool | None,
    gene_symbols: str | None,
) -> Callable[[Axes], None] | None:
    """Read what the panel shows, and return what draws it; None if there is nothing to draw."""
    if genes is None or isinstance(genes, int | np.integer):
        if not (n := _LEADING if genes is None else checks.integer("genes", genes, 0)):
            return None
        try:
            return _leading(passage, read_expression(adata, use_rep, layer, use_raw, gene_symbols), n)
        except NoGenesError:
            if genes is None:
                return None
            raise
    if not (names := [genes] if isinstance(genes, str) else list(dict.fromkeys(genes))):
        return None
    cells, found = passage.cells[passage.is_ordinary], read_genes(adata, names, use_raw, layer, gene_symbols)
    # Counts are drawn as the table reads them. The genes may be another modality's, with another layer.
    with suppress(ValueError):
        expression = read_expression(adata, use_rep, layer, use_raw, gene_symbols)
        if expression.is_counts and set(names) <= set(expression.names):
            position, values = expression.columns(
                passage, np.array([list(expression.names).index(g) for g in names])
            )
            return partial(_draw_curves, position, dict(zip(names, values.T, strict=True)))
    return partial(_draw_curves, passage.position[passage.is_ordinary], {g: found[g][cells] for g in names})


def _leading(passage: Passage, expression: Expression, n: int) -> Callable[[Axes], None]:
    table, columns = gene_table(passage, expression)
    table = table.assign(column=columns)[table["pattern"] != "flat"]
    turn = table.groupby("pattern", observed=True).cumcount().to_numpy()
    table = table.iloc[np.argsort(turn, kind="stable")[:n]]
    curves = smooth(*expression.columns(passage, table["column"].to_numpy()), _GRID).T
    low, high = (extreme.reduce(curves, axis=1, keepdims=True) for extreme in (np.fmin, np.fmax))
    curves = (curves - low) / np.maximum(high - low, 1e-300)
    # Within a pattern, the genes that are high earliest come first.
    when = np.nansum(curves * _GRID, axis=1) / np.maximum(np.nansum(curves, axis=1), 1e-300)
    order = np.lexsort((when, [_ROWS.index(pattern) for pattern in table["pattern"]]))
    return partial(
        _draw_heat_map, curves[order], list(table.index[order]), list(table["pattern"].iloc[order])
    )


def _draw_heat_map(curves: np.ndarray, names: list[str], patterns: list[str], ax: Axes) -> None:
    ax.grid(visible=False)
    ax.set(title="Leading genes,\neach from low to high", xlim=(_GRID[0], _GRID[-1]), xticks=[0, 0.5, 1])
    if not names:
        ax.set(yticks=[], title="Leading genes")
        canvas.write_on(ax, 0.5, 0.5, "no gene stands out from noise", transform=ax.transAxes)
        return
    ax.pcolormesh(_GRID, np.arange(len(names)), curves, cmap="magma", rasterized=canvas.rasterized())
    size = min(0.9 * rcParams["font.size"], 0.8 * ax.bbox.height * 72 / ax.figure.dpi / len(names))
    ax.set_yticks(np.arange(len(names)), names, fontsize=size)
    ax.set_ylim(len(names) - 0.5, -0.5)
    ax.tick_params(axis="y", length=0)
    for pattern in dict.fromkeys(patterns):
        rows = np.flatnonzero(np.array(patterns) == pattern)
        ax.axhline(rows[0] - 0.5, color=ax.get_facecolor(), linewidth=1.5)
        ax.text(1.02, rows.mean(), pattern, transform=ax.get_yaxis_transform(), va="center", fontsize="small")


def _draw_curves(position: np.ndarray, genes: dict[str, np.ndarray], ax: Axes) -> None:
    for values, color in zip(genes.values(), default_palette(len(genes)), strict=True):
        known = np.flatnonzero(np.isfinite(values))
        some = evenly(known, _MOST_DOTS)
        canvas.draw_dots(ax, np.column_stack([position[some], values[some]]), size=4, color=color, alpha=0.25)
        ax.plot(_GRID, smooth(position[known], values[known], _GRID), color=color, linewidth=2)
    legend(
        ax,
        list(ax.lines)[-len(genes) :],
        list(genes),
        fontsize="small",
        frameon=False,
        ncols=2,
        loc="upper center",
    )
    low, high = ax.get_ylim()
    room = 0.1 * (high - low) * np.ceil(len(genes) / 2)  # for the legend
    ax.set(
        ylabel="expression", title="Genes along the way", xlim=(_GRID[0], _GRID[-1]), ylim=(low, high + room)
    )
    canvas.open_frame(ax)

"""``--plot``: a picture of the saved map."""

from pathlib import Path

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib import pyplot as plt
from matplotlib.colorbar import Colorbar
from matplotlib.colors import FuncNorm
from matplotlib.figure import Figure

from spacemap import pl
from spacemap._adata.counts import Counts, are_counts
from spacemap._adata.modalities import find_column, find_gene
from spacemap.pl._map.split import Split
from spacemap.pl._scatter.colors import read_color
from spacemap.pl._scatter.output import write

SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
_MAX_CLUSTERS = 102  # scanpy's longest palette
_MIN_MEAN_SIZE = 10
_COUNTS = np.r_[0, np.outer(10 ** np.arange(7), [1, 2, 5]).ravel()]  # on a colour bar


def check(adata: AnnData, color: str | None, split_by: str | None) -> None:
    """Refuse what `draw` would refuse."""
    if color is not None and find_column(adata, color) is None:
        read_color(adata, color)
    if split_by is not None:
        Split.read(adata, split_by, [color], {})


def draw(
    adata: AnnData, basis: str, path: Path, *, color: str | None, groupby: str | None, split_by: str | None
) -> None:
    """Save a picture: the links of ``groupby``, unless a colour or a split is asked for. ``adata.obs`` may change."""
    plt.switch_backend("agg")  # so that no window system is needed
    with plt.rc_context({"figure.figsize": (7, 7), "savefig.dpi": 200}):
        if groupby is not None and color is None and split_by is None:
            pl.bridges(adata, basis=basis, show=False)
            figure = plt.gcf()
        else:
            figure = _coloured(adata, basis, color or groupby, groupby, split_by)
        write(figure, path)
    plt.close(figure)


def _coloured(
    adata: AnnData, basis: str, color: str | None, groupby: str | None, split_by: str | None
) -> Figure:
    column = None if color is None else find_column(adata, color)
    if column is not None and column.dtype.kind in "iuf" and (color == groupby or _are_clusters(column)):
        adata.obs[color] = pd.Categorical(column.astype("Int64"))
    is_log = color is not None and column is None and _is_counted(adata, color)
    norm = FuncNorm((np.log1p, np.expm1), vmin=0) if is_log else None
    figure = pl.spacemap(adata, basis=basis, color=color, split_by=split_by, norm=norm, return_fig=True)
    assert isinstance(figure, Figure)
    for dots in (dots for ax in figure.axes for dots in ax.collections):
        if is_log and dots.colorbar is not None:
            _mark_counts(dots.colorbar, f"counts of {color} (log scale)")
    return figure


def _is_counted(adata: AnnData, gene: str) -> bool:
    """Whether the gene is drawn from raw counts, where a few high cells would leave all others dark."""
    if (found := find_gene(adata, gene)) is None:
        return False
    return are_counts(Counts(found[0], "X" if found[0].adata.raw is None else "raw.X").matrix, declared=True)


def _mark_counts(bar: Colorbar, label: str) -> None:
    ticks = _COUNTS[bar.norm.vmax >= _COUNTS]
    bar.set_ticks(ticks, labels=[f"{tick:,}" for tick in ticks])
    bar.set_label(label, parse_math=False)


def _are_clusters(numbers: pd.Series) -> bool:
    """In Python one would call ``.astype("category")`` first. On a command line there is no such step."""
    known = numbers.dropna()
    few = known.nunique() <= min(_MAX_CLUSTERS, len(known) / _MIN_MEAN_SIZE)
    return bool(few and (known % 1 == 0).all())

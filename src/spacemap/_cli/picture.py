"""``--plot``: a picture of the saved map."""

from pathlib import Path

import pandas as pd
from anndata import AnnData
from matplotlib.figure import Figure

from spacemap import pl
from spacemap._adata.modalities import find_column

SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
_MAX_CLUSTERS = 102  # scanpy's longest palette
_MIN_MEAN_SIZE = 10


def draw(adata: AnnData, basis: str, color: str | None, groupby: str | None, path: Path) -> None:
    """Save a picture, coloured by ``color`` or else by ``groupby``. ``adata.obs`` may be changed."""
    color = color or groupby
    column = None if color is None else find_column(adata, color)
    if column is not None and column.dtype.kind in "iuf" and (color == groupby or _are_clusters(column)):
        adata.obs[color] = pd.Categorical(column.astype("Int64"))
    figure = Figure(figsize=(7, 7))  # not a pyplot figure, so that no window system is needed
    pl.spacemap(adata, basis=basis, color=color, ax=figure.add_subplot(), show=False)
    figure.savefig(path, dpi=200, bbox_inches="tight")


def _are_clusters(numbers: pd.Series) -> bool:
    """In Python one would call ``.astype("category")`` first. On a command line there is no such step."""
    known = numbers.dropna()
    few = known.nunique() <= min(_MAX_CLUSTERS, len(known) / _MIN_MEAN_SIZE)
    return bool(few and (known % 1 == 0).all())

"""``split_by``: a panel for each value of a column, all drawn alike."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from anndata import AnnData
from matplotlib import pyplot as plt
from matplotlib import rcParams
from matplotlib.axes import Axes

from spacemap._adata.results.maps import read_groups
from spacemap._core import checks
from spacemap.pl._map.embedding import as_list
from spacemap.pl._scatter import canvas

_MOST_VALUES = 100
_FOR_EACH_COLOR = ("vmin", "vmax", "vcenter", "norm", "marker")
_FOR_EACH_CELL = ("size", "mask_obs", "alpha", "linewidths")


@dataclass(frozen=True)
class Split:
    """The cells of each value, and the grid of their panels. Each ``color`` starts a new row."""

    cells: dict[str, np.ndarray]
    titles: list[str]
    ncols: int

    @classmethod
    def read(
        cls, adata: AnnData, column: str, keys: Sequence[str | None], options: dict[str, Any]
    ) -> "Split":
        """Take ``ncols`` and ``title`` out of the ``options``."""
        labels = read_groups(adata, column)
        cells = {
            str(labels.categories[code]): np.flatnonzero(labels.codes == code)
            for code in np.unique(labels.codes[labels.codes >= 0])
        }
        if not 0 < len(cells) <= _MOST_VALUES:
            raise ValueError(
                f"`split_by` draws a panel for each of 1 to {_MOST_VALUES} values, and {column!r} has "
                f"{len(cells):,}. Name a column of conditions or samples."
            )
        if len(as_list(options.get("components"))) > 1 or np.ndim(options.get("dimensions", 0)) > 1:
            raise ValueError(
                "`split_by` draws one view of the map. Give one set of `components` or `dimensions`."
            )
        titles = [f"{key}: {value}" if len(keys) > 1 and key else value for key in keys for value in cells]
        if (given := options.pop("title", None)) is not None:
            if len(as_list(given)) != len(titles):
                raise ValueError(f"`title` must have a title for each of the {len(titles)} panels.")
            titles = as_list(given)
        ncols = checks.integer(
            "ncols", options.pop("ncols", math.ceil(len(cells) / math.ceil(len(cells) / 4))), 1
        )
        return cls(cells, titles, min(ncols, len(cells)))

    def panels(self, ax: canvas.AxesLike, positions: np.ndarray, options: dict[str, Any]) -> list[Axes]:
        """The user's axes, or a new figure whose panels have about the shape of the map."""
        if axes := canvas.check_axes(ax, len(self.titles)):
            return axes
        per_color = math.ceil(len(self.cells) / self.ncols)
        nrows, side = per_color * len(self.titles) // len(self.cells), 0.8 * rcParams["figure.figsize"][1]
        across, up = np.nanmax(positions[:, :2], axis=0) - np.nanmin(positions[:, :2], axis=0)
        shape = np.clip(across / up, 0.5, 2) ** 0.5 if up > 0 else 1
        size = self.ncols * side * shape + 0.6, nrows * (side / shape + 0.3) + 0.2
        figure = plt.figure(figsize=size, layout="compressed")
        grid = figure.add_gridspec(
            nrows, self.ncols, wspace=options.get("wspace"), hspace=options.get("hspace")
        )
        for place in range(len(self.titles)):
            color, value = divmod(place, len(self.cells))
            flat = {"sharex": axes[0], "sharey": axes[0]} if axes else {}
            kind = {"projection": "3d"} if options.get("projection") == "3d" else flat
            axes.append(figure.add_subplot(grid[color * per_color * self.ncols + value], **kind))
        return axes


def for_color(options: dict[str, Any], place: int) -> dict[str, Any]:
    """The options for one of several ``color``s."""
    lists = {name: as_list(options[name]) for name in _FOR_EACH_COLOR if options.get(name) is not None}
    if short := [name for name, each in lists.items() if 1 < len(each) <= place]:
        raise ValueError(f"`{short[0]}` must be one value, or a list with one for each `color`.")
    return options | {name: each[place if len(each) > 1 else 0] for name, each in lists.items()}


def for_cells(options: dict[str, Any], rows: np.ndarray, norm: Any) -> dict[str, Any]:
    """The options for some of the cells, on the colour scale of all."""
    own = {name: np.asarray(options[name])[rows] for name in _FOR_EACH_CELL if np.ndim(options.get(name, 0))}
    return options | own | {"vmin": None, "vmax": None, "vcenter": None, "norm": norm, "palette": None}


def set_limits(ax: Any, positions: np.ndarray) -> None:
    """Limits that hold all these cells."""
    low, high = np.nanmin(positions, axis=0), np.nanmax(positions, axis=0)
    margin = 0.04 * (high - low).max() or 1.0
    for name, start, end in zip("xyz", low - margin, high + margin, strict=False):
        ax.set(**{f"{name}lim": (start, end)})

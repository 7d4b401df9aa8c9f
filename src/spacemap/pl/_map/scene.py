"""The steps from a map and its colours to dressed panels."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.figure import Figure

from spacemap.pl._map import marks
from spacemap.pl._map.embedding import (
    ALL,
    Rows,
    add_overlays,
    as_drawn,
    as_list,
    draw_panels,
    make_extract,
    name_axes,
)
from spacemap.pl._map.room import make_room
from spacemap.pl._map.split import Split, for_cells, for_color, set_limits
from spacemap.pl._scatter import canvas
from spacemap.pl._scatter.colors import Groups
from spacemap.pl._scatter.dots import cell_dots, marker_area, query_size, shrink_earlier, size_over
from spacemap.pl._scatter.pixels import follow, mix, quicken
from spacemap.pl._scatter.text import as_typed
from spacemap.pl._scatter.theme import BEHIND, MISSING, color_scale, ink, is_dark, on_page, page

_PLAIN = "#1f3b73", "#8fb4f0"  # uncoloured cells in front of others, on a light page and on a dark one


class Scene:
    """One call's cells and options. ``given`` are the user's axes, if any."""

    def __init__(
        self,
        adata: AnnData,
        name: str,
        positions: np.ndarray,
        colors: dict[str, Groups | np.ndarray],
        reference: np.ndarray | None,
        options: dict[str, Any],
        given: list[Axes],
        split: Split | None,
    ) -> None:
        self._adata, self._name, self._positions, self._reference = adata, name, positions, reference
        self._given, ax = given, next(iter(given), None)
        has_behind = split is not None or reference is not None
        self.groups = {
            key: on_page(ax, each, behind=has_behind)
            for key, each in colors.items()
            if isinstance(each, Groups)
        }
        self._colors = colors | self.groups
        self._plain = _PLAIN[is_dark(page(ax))] if has_behind and "na_color" not in options else None
        self._options = {"na_color": ink(ax, MISSING), "outline_color": (ink(ax), ink(ax, 0))} | options
        if options.get("cmap") is None and options.get("color_map") is None:
            self._options["cmap"] = color_scale(ax)
        self._earlier = [dots for each in given for dots in cell_dots(each)]

        chosen: Any = self._options.pop("s", None) if options.get("size") is None else options["size"]
        n, n_reference = (
            int(np.isfinite(positions).all(axis=1).sum()),
            0 if reference is None else len(reference),
        )
        usual, area = (
            size_over(self._earlier, max(n, n_reference)),
            marker_area(as_list(options.get("marker", "."))[0]),
        )
        own = query_size(usual, n, n_reference)
        if split is not None and reference is None:  # the fullest panel decides
            own = size_over(self._earlier, max(map(len, split.cells.values())))
        self._size = own if chosen is None else None
        self._options["size"] = chosen if self._size is None else self._size / area
        self._is_fixed = chosen is not None and np.ndim(chosen) == 0
        self._size_behind = chosen * area if self._is_fixed else usual

    def draw(self, keys: list[str | None]) -> list[Axes]:
        """A panel for each key, in scanpy's layout."""
        options = self._options
        axes = self._scatter(keys, next(iter(self._given), None), options)
        for place, ax in enumerate(axes):
            key = keys[place * len(keys) // len(axes)]
            dots = self._dress(ax, key, ALL, self._reference)
            if key in self.groups:
                marks.write_legend(ax, marks.colored(self.groups[key], options), options, widen=False)
            elif key is not None and (side := options.get("colorbar_loc", "right")) is not None:
                ax.figure.colorbar(dots, ax=ax, pad=0.01, fraction=0.08, aspect=30, location=side)
            if options.get("frameon") == "corner":
                marks.corner_axes(ax)
        as_typed(axes)
        if not self._given:
            make_room(axes, between=options.get("wspace") is None)
        return axes

    def draw_split(self, keys: list[str | None], split: Split) -> list[Axes]:
        """For each key, a panel for each value."""
        if (side := self._options.get("colorbar_loc", "right")) not in ("right", None):
            raise ValueError(f"With `split_by`, `colorbar_loc` must be 'right' or None, not {side!r}.")
        every = np.vstack([self._positions, *([] if self._reference is None else [self._reference])])
        axes, n = split.panels(self._given or None, every, self._options), len(split.cells)
        for place, key in enumerate(keys):
            options, row = for_color(self._options, place), axes[place * n : (place + 1) * n]
            # All cells, drawn out of sight, settle the palette and the colour scale by scanpy's own rules.
            unseen = Figure().add_subplot(projection=row[0].name)
            self._scatter([key], unseen, options | {"edges": False, "arrows": False})
            norm = unseen.collections[-1].norm
            for ax, rows, title in zip(row, split.cells.values(), split.titles[place * n :], strict=False):
                self._scatter([key], ax, for_cells(options, rows, norm) | {"title": title}, rows)
                behind = (
                    np.delete(self._positions, rows, axis=0) if self._reference is None else self._reference
                )
                dots = self._dress(ax, key, rows, behind, every)
            last = row[-1] if self._given else row[split.ncols - 1]
            if key in self.groups:
                widen = not self._given and not any(ax.get_legend() for ax in axes)
                marks.write_legend(last, marks.colored(self.groups[key], options), options, widen=widen)
            elif key is not None and side is not None:
                canvas.add_colorbar(last, dots, key)
        self._name_outer_axes(axes)
        return axes

    def _scatter(
        self, keys: list[str | None], ax: Axes | None, options: dict[str, Any], rows: Rows = ALL
    ) -> list[Axes]:
        """Have scanpy draw some of the cells, and note the colours that it chose."""
        drawn = {key: self._colors[key] for key in keys if key is not None}
        extract = make_extract(self._positions, drawn, rows)
        add_overlays(extract, self._adata, self._name, options, rows)
        axes = draw_panels(extract, keys, ax, options)
        for key in drawn.keys() & self.groups:
            self._colors[key] = self.groups[key] = as_drawn(extract, key, self.groups[key])
        return axes

    def _dress(
        self, ax: Any, key: str | None, rows: Rows, behind: np.ndarray | None, every: np.ndarray | None = None
    ) -> PathCollection:
        """Size and mix a panel's new dots, draw the cells ``behind`` them, and name the groups on the map."""
        options = self._options
        layers = [dots for dots in cell_dots(ax) if dots not in self._earlier]
        if not layers:  # with `scale_factor`, scanpy draws circles in the map's units
            layers = ax.collections[-1:]
        if ax.name == "3d" and np.ndim(options["size"]) == 0:  # scanpy ignores the size in three dimensions
            layers[-1].set_sizes([options["size"]])
        if key is None and self._plain is not None:
            layers[-1].set_facecolor(self._plain)
        for dots in layers:
            quicken(follow(dots) if self._size is not None and isinstance(dots, PathCollection) else dots)
        if self._size is not None and not options.get("add_outline"):
            shrink_earlier(self._earlier, self._size)
        components = name_axes(ax, self._name)
        if behind is not None:
            self._draw_behind(ax, behind[:, components])
        if every is not None:
            set_limits(ax, every[:, components])
        if key in self.groups:
            groups = marks.colored(self.groups[key], options)
            groups = replace(groups, codes=groups.codes[rows])
            if options.get(
                "sort_order", True
            ):  # so that the last sample in the file does not cover the others
                n_grey = int((groups.codes < 0).sum())  # scanpy has put them first
                mix(layers[-1], np.r_[:n_grey, n_grey + canvas.shuffled(len(groups.codes) - n_grey)])
            marks.write_names(ax, self._positions[rows][:, components], groups, options)
        canvas.equal_aspect(ax)
        return layers[-1]

    def _draw_behind(self, ax: Any, positions: np.ndarray) -> None:
        if ax.name == "3d":
            ax.computed_zorder = False
        area = marker_area(".")
        style = {"color": ink(ax, BEHIND), "marker": ".", "linewidths": 0, "zorder": 0.5}
        dots = ax.scatter(*positions.T, s=self._size_behind / area, rasterized=canvas.rasterized(), **style)
        quicken(dots if self._is_fixed else follow(dots))

    def _name_outer_axes(self, axes: Sequence[Axes]) -> None:
        """Keep the axes' names only on the left and at the bottom."""
        boxes = np.array([ax.get_position(original=True).min for ax in axes]).round(3)
        for ax, (x, y) in zip(axes, boxes, strict=True):
            if ax.name != "3d" and x > boxes[:, 0].min():
                ax.set_ylabel("")
            if ax.name != "3d" and y > boxes[boxes[:, 0] == x, 1].min():
                ax.set_xlabel("")
            if self._options.get("frameon") == "corner":
                marks.corner_axes(ax)

"""One map of the view, drawn by jupyter-scatter."""

from collections.abc import Callable
from html import escape

import numpy as np
import pandas as pd
from ipywidgets import HTML, Layout, VBox
from jscatter import Scatter

from spacemap.pl._explore.paint import Paint

_TOOLBAR_WIDTH = 48
_MARGIN = 1.04
_FADE = 0.75
_TOOLBAR = ["pan_zoom", "lasso", "full_screen", "download", "reset"]


class Panel:
    """Its methods speak of rows of the AnnData. It draws only those that have a position."""

    def __init__(
        self, title: str, names: pd.Index, positions: np.ndarray, paint: Paint, *, size: float, height: int
    ) -> None:
        self._rows = np.flatnonzero(np.isfinite(positions).all(axis=1))
        self._points = np.full(len(positions), -1)
        self._points[self._rows] = np.arange(len(self._rows))
        xy = positions[self._rows]
        # jupyter-scatter fits each axis' range to one square, so equal ranges make the scales equal.
        middle, reach = (xy.min(axis=0) + xy.max(axis=0)) / 2, _MARGIN * np.ptp(xy, axis=0).max() / 2 or 1.0
        x_range, y_range = np.column_stack([middle - reach, middle + reach]).tolist()
        self._table = pd.DataFrame({"x": xy[:, 0], "y": xy[:, 1], "cell": names[self._rows], "value": ""})
        self._scatter = Scatter(
            "x",
            "y",
            self._table,
            x_scale=x_range,
            y_scale=y_range,
            size=size,
            height=height,
            axes=False,
            reticle=False,
            opacity=0.9,
            opacity_unselected=0.7,
            mouse_mode="lasso",
            lasso_min_dist=1,  # a lasso that ends closer than this to its start is taken for a click
            tooltip=True,
            tooltip_properties=["cell", "value"] if paint.name else ["cell"],
            tooltip_histograms=False,
            options={"pointSizeSelected": 1, "pointOutlineWidth": 0},
        )
        self._color(paint)
        self._widget = self._scatter.widget.show(_TOOLBAR)
        heading = HTML(f'<div style="text-align: center"><b>{escape(title)}</b></div>')
        # A canvas that is narrower than it is high would cut off the map's sides.
        layout = Layout(flex=f"1 0 {height + _TOOLBAR_WIDTH}px", overflow="visible")
        self.box = VBox([heading, self._widget], layout=layout)

    def paint(self, paint: Paint) -> None:
        """Colour the cells."""
        with self._widget.hold_sync():
            self._color(paint)
            # Selected cells keep their colours, which takes three lists of one length.
            self._widget.color_selected = self._widget.color
            self._widget.color_hover = [[0, 0, 0, 1]] * len(self._widget.color)
            self._widget.point_order = self._drawn(paint.order())
        self._widget.data["value"] = paint.texts[self._rows]

    def fade(self, is_faded: bool) -> None:
        """Make unselected cells pale. Transparency would not do: a dense group would still look selected."""
        colors = np.array(self._widget.color_selected)
        self._widget.color = (colors + _FADE * is_faded * (1 - colors)).tolist()

    def select(self, rows: np.ndarray) -> None:
        """Show these cells as selected."""
        self._widget.selection = self._drawn(rows)

    def hover(self, row: int | None) -> None:
        """Mark the cell that is under the mouse in another map."""
        self._widget.hovering = -1 if row is None else int(self._points[row])

    def on_select(self, call: Callable[[np.ndarray], None]) -> None:
        """Call this with the rows whenever the selection changes."""
        self._widget.observe(
            lambda c: call(self._rows[np.asarray([] if c.new is None else c.new, int)]), "selection"
        )

    def on_hover(self, call: Callable[[int | None], None]) -> None:
        """Call this with the row under the mouse, or None."""
        self._widget.observe(
            lambda c: call(None if c.new is None or c.new < 0 else self._rows[c.new]), "hovering"
        )

    def _color(self, paint: Paint) -> None:
        used, codes = np.unique(paint.codes[self._rows], return_inverse=True)
        column = f"color {paint.name}"  # points are sent again only if the column has another name
        self._table[column] = pd.Categorical.from_codes(codes, used.astype(str))
        self._scatter.color(by=column, map=[paint.colors[code] for code in used])

    def _drawn(self, rows: np.ndarray) -> np.ndarray:
        points = self._points[rows]
        return points[points >= 0].astype(np.uint32)

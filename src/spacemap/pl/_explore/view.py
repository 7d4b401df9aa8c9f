"""The linked maps, their controls, and the one selection that they share."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from html import escape
from threading import RLock
from typing import Any

import numpy as np
import pandas as pd
from ipywidgets import HTML, Button, Dropdown, HBox, Layout, VBox

from spacemap._adata.results.slots import listing
from spacemap.pl._explore.paint import Paint
from spacemap.pl._explore.panel import Panel

_NOBODY = np.empty(0, np.intp)


class LinkedView:
    """What :func:`spacemap.pl.explore` returns."""

    def __init__(
        self,
        names: pd.Index,
        maps: Mapping[str, np.ndarray],
        paints: Sequence[Paint],
        neighbors: Callable[[np.ndarray], np.ndarray],
        bridges: Mapping[str, np.ndarray],
        *,
        size: float,
        height: int,
    ) -> None:
        self._names, self._neighbors, self._bridges = names, neighbors, bridges
        self._rows, self._is_updating, self._lock = _NOBODY, False, RLock()
        self._panels = {
            name: Panel(name, names, xy, paints[0], size=size, height=height) for name, xy in maps.items()
        }
        for panel in self._panels.values():
            panel.on_select(partial(self._select, source=panel))
            panel.on_hover(partial(self._hover, source=panel))

        self._status, self._legend = HTML(), HTML()
        self._grow = Button(
            description="Add neighbours", tooltip="Add the selected cells' neighbours in the graph"
        )
        self._grow.on_click(self._on_grow)
        clear = Button(description="Clear", layout=Layout(width="auto"))
        clear.on_click(lambda _: self._select(_NOBODY))
        self._bridge = _menu("Bridge", {name: name for name in bridges}, None)
        self._bridge.observe(self._on_bridge, "value")
        color = _menu("Colour", {paint.name: place for place, paint in enumerate(paints)}, 0)
        color.observe(lambda change: self._use(paints[change.new]), "value")

        menus = [color] * (len(paints) > 1) + [self._bridge] * bool(bridges)
        rows = [[*menus, self._grow, clear, self._status], [panel.box for panel in self._panels.values()]]
        wrapped = [HBox(row, layout=Layout(flex_flow="row wrap", overflow="visible")) for row in rows]
        self.widget = VBox([*wrapped, self._legend])
        self._use(paints[0])

    @property
    def selection(self) -> pd.Index:
        """The ``obs_names`` of the selected cells. Assign names, a boolean mask or None."""
        return self._names[self._rows]

    @selection.setter
    def selection(self, cells: Any) -> None:
        self._select(_NOBODY if cells is None else self._find(cells))

    def add_neighbors(self) -> None:
        """Add the selected cells' neighbours in the graph."""
        self._select(np.concatenate([self._rows, self._neighbors(self._rows)]))

    def select_bridge(self, name: str) -> None:
        """Select the cells of this bridge, and no others."""
        if name not in self._bridges:
            remedy = (
                f"The bridges are {listing(self._bridges)}."
                if self._bridges
                else "`sm.tl.bridges` finds them."
            )
            raise ValueError(f"There is no bridge {name!r}. {remedy}")
        self._select(self._bridges[name], bridge=name)

    def __repr__(self) -> str:
        return f"Linked view of {listing(self._panels)}: {len(self._rows):,} of {len(self._names):,} cells selected"

    def _repr_mimebundle_(self, **options: Any) -> dict[str, Any]:
        return {**self.widget._repr_mimebundle_(**options), "text/plain": repr(self)}

    def _find(self, cells: Any) -> np.ndarray:
        given = pd.Index(list(cells) if isinstance(cells, set) else cells if np.ndim(cells) else [cells])
        if len(given) and given.inferred_type == "boolean":
            mask = given.fillna(False).to_numpy(bool)
            is_named = isinstance(cells, pd.Series) and not isinstance(cells.index, pd.RangeIndex)
            if is_named and not cells.index.equals(self._names):  # of a subset, or in another order
                return self._find(cells.index[mask])
            if len(mask) != len(self._names):
                raise ValueError(
                    f"A mask needs a value for each of the {len(self._names):,} cells, not {len(mask):,}."
                )
            return np.flatnonzero(mask)
        unknown = given[~given.isin(self._names)]
        if len(unknown):
            raise ValueError(
                f"A selection takes `obs_names` or a boolean mask. {len(unknown):,} of those given are not among "
                f"the cells: {listing(unknown[:5])}."
            )
        return np.flatnonzero(self._names.isin(given))

    @contextmanager
    def _updating(self) -> Iterator[bool]:
        """Gives True within another update: widgets report what we tell them as if the user had done it."""
        with self._lock:  # JupyterLab sends the mouse's events to another thread than the cells' code
            is_echo, self._is_updating = self._is_updating, True
            try:
                yield is_echo
            finally:
                self._is_updating = is_echo

    def _select(self, rows: np.ndarray, *, source: Panel | None = None, bridge: str | None = None) -> None:
        with self._updating() as is_echo:
            if is_echo:
                return
            self._rows = np.unique(rows)
            for panel in self._panels.values():
                if panel is not source:
                    panel.select(self._rows)
            self._bridge.value = bridge
            self._describe()

    def _hover(self, row: int | None, *, source: Panel) -> None:
        with self._updating() as is_echo:
            for panel in self._panels.values():
                if panel is not source and not is_echo:
                    panel.hover(row)

    def _use(self, paint: Paint) -> None:
        self._paint = paint
        for panel in self._panels.values():
            panel.paint(paint)
        self._describe()

    def _on_bridge(self, change: Any) -> None:
        if change.new is not None:
            self.select_bridge(change.new)

    def _on_grow(self, _: Button) -> None:
        self._say("Finding neighbours...")
        try:
            self.add_neighbors()
        except ValueError as error:  # a notebook hides what a button raises
            self._say(str(error))

    def _describe(self) -> None:
        count = len(self._rows)
        self._say(
            f"{count:,} of {len(self._names):,} cells selected" if count else "Drag a lasso to select cells"
        )
        self._legend.value = self._paint.legend(self._rows)
        self._grow.disabled = not count
        for panel in self._panels.values():
            panel.fade(count > 0)

    def _say(self, text: str) -> None:
        self._status.value = f'<span class="spacemap-status" style="margin-left: 0.5em">{escape(text)}</span>'


def _menu(title: str, options: Mapping[str, Any], value: Any) -> Dropdown:
    layout = Layout(width="auto", max_width="22em", margin="2px 1em 2px 2px")
    return Dropdown(
        options=list(options.items()),
        value=value,
        description=title,
        layout=layout,
        style={"description_width": "auto"},
    )

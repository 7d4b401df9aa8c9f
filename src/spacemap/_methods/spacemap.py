"""SpaceMAP: its options, and the steps that both flavours share."""

from collections.abc import Iterable
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from spacemap._core.cells import Cells
from spacemap._core.checks import choice, number
from spacemap._core.placing import importance
from spacemap._core.report import warn
from spacemap._methods import balanced, fields, paper
from spacemap._methods.run import Result, Run

ETA = 0.4
_DIMENSIONS = 0.1, 1000


@dataclass(frozen=True, kw_only=True)
class Spacemap:
    """The checked options of ``sm.tl.spacemap``; calling them makes the map."""

    flavor: str
    n_near: int | None
    n_middle: int | None
    eta: float
    d_local: float | None
    d_global: float | None
    density: float
    repulsion: float
    anchor: float

    def __post_init__(self) -> None:
        choice("flavor", self.flavor, ("balanced", "paper"))
        fields.Fields(self.n_near, self.n_middle)
        number("eta", self.eta, 0, 1, strict=True)
        for name in ("d_local", "d_global"):
            if getattr(self, name) is not None:
                number(name, getattr(self, name), *_DIMENSIONS)
        number("density", self.density, 0, 4)
        number("repulsion", self.repulsion, 0.01, 100)
        number("anchor", self.anchor, 0, 100)
        if self.flavor == "paper" and (self.density, self.anchor) != (1, 1):
            raise ValueError(
                'The published method has no `density` and no `anchor`. Leave them out, or use `flavor="balanced"`.'
            )

    @property
    def fields(self) -> fields.Fields:
        """The fields asked for, with the paper's own as its default."""
        near, middle = paper.FIELDS if self.flavor == "paper" else (None, None)
        return fields.Fields(
            near if self.n_near is None else self.n_near, middle if self.n_middle is None else self.n_middle
        )

    def __call__(
        self, cells: Cells, run: Run, weights: np.ndarray | None = None, log_depth: np.ndarray | None = None
    ) -> Result:
        """Make the map. If the cells are a sample, ``weights`` are the numbers of cells that they stand for."""
        return self._usable_on(cells)._map(cells, run, weights, log_depth)

    def _usable_on(self, cells: Cells) -> "Spacemap":
        """These options without those that the graph leaves no use for, of which the user is warned."""
        idle: dict[str, Any] = {} if cells.plain else {"eta": ETA, "d_local": None}
        if cells.neighbors is None:
            idle |= {"n_near": None, "n_middle": None}
        if names := _listed(name for name, usual in idle.items() if getattr(self, name) != usual):
            warn(
                f"{names} cannot change this map, which keeps the stored graph's own weights. To use them, pass "
                "`recompute=True`, which drops any integration that only the graph holds."
            )
        sizes = _listed(name for name in ("n_near", "n_middle") if getattr(self, name) is not None)
        if sizes and not cells.plain and cells.neighbors is not None:
            warn(
                f"The map keeps the stored graph's own edges, so {sizes} can change only the estimates of "
                "dimension and radius. For more neighbours on the map, build the graph again with more."
            )
        if cells.neighbors is None and self.flavor == "balanced":
            idle["density"] = 0.0
            if self.density not in (0, 1):
                warn(
                    "`density` has no effect: the graph has no distances, so there is no radius to draw. Name "
                    "the representation that it was built on with `use_rep`."
                )
        return replace(self, **idle)

    def _map(
        self, cells: Cells, run: Run, weights: np.ndarray | None, log_depth: np.ndarray | None
    ) -> Result:
        measured, weight = self.fields.measure(cells, run.workers), None
        if weights is not None and measured is not None and cells.neighbors is not None:
            weight = importance.local_weight(weights, cells.neighbors, run.workers)
            radius = importance.full_radius(measured.radius, weight, measured.global_dim)
            measured = replace(measured, radius=radius)
        correction = fields.corrected(cells, measured, log_depth, run.workers)
        drawn = correction or measured
        geometry = measured and fields.with_priors(measured, self.d_local, self.d_global)
        d_global = geometry.d_global if geometry else self.d_global
        graph = fields.similarities(cells, geometry, self.eta, run.workers)
        if self.flavor == "balanced":
            positions, chosen = balanced.lay_out(
                cells,
                graph,
                None if drawn is None else drawn.radius,
                d_global,
                run,
                density=self.density,
                repulsion=self.repulsion,
                anchor=self.anchor,
                weight=weight,
                depth_effect=0 if correction is None else correction.effect,
            )
        elif d_global is None:
            raise ValueError(
                '`flavor="paper"` needs the intrinsic dimension, and this graph has no distances to estimate it '
                'from. Give `d_global`, or use `flavor="balanced"`.'
            )
        else:
            positions, chosen = paper.lay_out(cells, graph, d_global, run, repulsion=self.repulsion)
        params = {**asdict(self), **fields.summary(geometry), "n_epochs": chosen.pop("n_epochs")}
        record = {"d_global": d_global, "layout": chosen, "depth": correction and correction.record()}
        return Result(positions, params, fields.columns(measured, correction), record)


def _listed(names: Iterable[str]) -> str:
    return ", ".join(f"`{name}`" for name in names)

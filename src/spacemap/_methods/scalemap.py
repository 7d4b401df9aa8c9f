"""ScaleMAP (Poorna and Cicerone 2026): UMAP or PaCMAP with distances divided by the local radii."""

from dataclasses import asdict, dataclass

import numpy as np

from spacemap._core.cells import Cells
from spacemap._core.checks import choice, number
from spacemap._core.graph import geometry
from spacemap._core.layout.laws import describe
from spacemap._core.map.scale import Scale, percentiles
from spacemap._core.report import warn
from spacemap._methods import pacmap
from spacemap._methods.descent import descend, pair_weight
from spacemap._methods.run import Result, Run
from spacemap._methods.umap import fit_curve, fuzzy_law, graph_of

MIN_DIST = 0.1
"""The default, as in umap-learn."""

_RANGE = 1e-4, 30  # of rho: float32 positions could not tell apart the cells of a finer group


@dataclass(frozen=True, kw_only=True)
class Scalemap:
    """The checked options of ``sm.tl.scalemap``; calling them makes the map."""

    flavor: str
    strength: float | None
    percentile: float
    min_dist: float

    def __post_init__(self) -> None:
        choice("flavor", self.flavor, ("umap", "pacmap"))
        if self.strength is not None:
            number("strength", self.strength, 0, 10)
        number("percentile", self.percentile, 0, 100)
        number("min_dist", self.min_dist, 0, 1)
        if self.flavor == "pacmap" and self.min_dist != MIN_DIST:
            warn("PaCMAP has no `min_dist`, so it has no effect.")

    def __call__(self, cells: Cells, run: Run) -> Result:
        """Make the map."""
        neighbors = cells.neighbors
        if neighbors is None:
            raise ValueError(
                "ScaleMAP needs distances, and the stored graph holds only similarities. Name a representation "
                "with `use_rep` and pass `recompute=True`, or use `sm.tl.umap`."
            )
        radius = geometry.radius(neighbors, run.workers)
        strength = self.strength
        if strength is None:
            d_global = geometry.harmonic_mean(geometry.dimension(neighbors, run.workers))
            strength = float(np.clip(d_global / run.n_components, 1, 2))
        if self.flavor == "pacmap":
            sigma = pacmap.sigma(neighbors)
            positions, n_epochs = pacmap.lay_out(cells, sigma, self._scale(sigma, strength)(sigma), run)
            layout = {}
        else:
            graph = graph_of(cells, run.workers)
            law = fuzzy_law(*fit_curve(self.min_dist), pair_weight(graph))
            scale = self._scale(radius, strength)
            positions, n_epochs = descend(cells, graph, law, run, scale=scale(radius))
            layout = {**describe(law), "scale": asdict(scale)}
        params = {**asdict(self), "strength": strength, "n_epochs": n_epochs}
        if self.flavor == "pacmap":
            del params["min_dist"]
        return Result(positions, params, {"radius": radius}, {"layout": layout})

    def _scale(self, radius: np.ndarray, strength: float) -> Scale:
        """Equation 10, raised to the strength."""
        return Scale(percentiles(radius, self.percentile)[0], strength, *_RANGE)

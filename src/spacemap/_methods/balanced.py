"""The default map: the groups are arranged first, then the neighbours within them.

docs/methods/spacemap.md states the method and what each part is worth.
"""

from collections.abc import Callable
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import csr_matrix

from spacemap._core.affinity import balance
from spacemap._core.anchor import align, blur, place, spread
from spacemap._core.cells import Cells
from spacemap._core.layout.engine import Layout
from spacemap._core.layout.laws import Balanced, Coarse, describe, make
from spacemap._core.layout.sampling import edge_table
from spacemap._core.regions import partition
from spacemap._core.scale import Scale, percentiles
from spacemap._core.start import jitter, start_positions
from spacemap._core.stranded import rescue
from spacemap._methods.run import Run


@dataclass(frozen=True)
class Recipe:
    """The constants of the method. Each comment says what raising the constant does."""

    coarse_epochs: int = 180  # fewer groups are left split
    fine_epochs: int = 220  # slightly more neighbours are kept
    hub_damping: float = 0.2  # fewer cells are lost, and density suffers
    tail: float = 2  # attraction lets go sooner: more neighbours are kept, and continua tear
    scale_range: float = 7  # density is truer, and sparse cells turn into haze
    weak: float = 20  # the coarse stage's near repulsion: more of its detail, and narrower gaps
    far: float = 0.15  # wider gaps between groups, until trajectories break
    spring: float = 0.65  # a truer arrangement, in which more groups overlap
    zoom: float = 1  # more neighbours are kept, and continua curdle
    strong: float = 0.024  # the fine stage's repulsion: more neighbours are kept, and more cells lost
    sharpness: float = 2.4  # density is truer, at the cost of neighbours
    tether: float = 8  # longer bridges stay whole, and more cells hang in the gaps
    hold: float = 1  # the fine stage keeps more of the coarse one's gaps, at the cost of neighbours


RECIPE = Recipe()
_TYPICAL_DIMENSION = 10.0  # of cells in their PCs; for a graph that has no distances to estimate it from
_TYPICAL_STRESS = 0.15  # of their anchor
_MANY_CELLS = 100_000
_FEW_CELLS = 5000  # below this, the coarse stage stops repelling each pair harder


def lay_out(
    cells: Cells,
    graph: csr_matrix,
    radius: np.ndarray | None,
    d_global: float | None,
    run: Run,
    *,
    density: float,
    repulsion: float,
    anchor: float,
    room: np.ndarray | None = None,
) -> tuple[np.ndarray, dict[str, Any]]:
    """Positions, and what was chosen on the way. ``room`` multiplies the scales of a sample's cells."""
    recipe, rng = RECIPE, np.random.default_rng(run.seed)
    d_global = d_global or _TYPICAL_DIMENSION
    expansion = max(1, d_global / run.n_components)
    scale = None if radius is None else _choose_scale(radius, expansion, density, recipe)
    rho = np.ones(cells.n, np.float32) if scale is None or radius is None else scale(radius)
    rho = rho if room is None else rho * room
    graph = balance(graph, recipe.hub_damping)

    regions = partition(graph, cells.points if cells.plain else None, rng)
    placing = place(regions, run.n_components, d_global)
    reference = spread(placing.positions, regions, graph)
    if run.init is None:
        start = jitter(reference, rng)
    else:
        start = start_positions(run.init, cells, graph, run.n_components, rng)
        reference = align(reference, start)

    n_coarse, n_epochs = _count_epochs(cells.n, run.n_epochs)
    stages = _Stages(
        recipe,
        run,
        partial(Layout, edge_table(graph, rng, run.workers), rng=rng, workers=run.workers),
        n_cells=cells.n,
        n_coarse=n_coarse,
        n_epochs=n_epochs,
        repulsion=repulsion,
        beta=min(1, expansion**-recipe.tail / repulsion**0.5),
        trust=min(10, max(1, _TYPICAL_STRESS / (placing.stress + 1e-9))) ** (expansion**-recipe.tail),
    )
    # At their expanded scales, sparse groups would float outwards and bury the dense ones.
    mild = rho ** np.float32(max(0.5, 1 / expansion))
    positions, law = stages.fine(stages.coarse(start, mild, reference, anchor), rho, graph)
    if n_epochs:
        positions = rescue(positions, graph, rho, run.workers)
    chosen = {"anchor": placing.distance, "anchor_stress": placing.stress, "scale": scale and asdict(scale)}
    return positions, {"n_epochs": n_epochs, **describe(law), **chosen}


@dataclass(frozen=True)
class _Stages:
    """The two runs of the epoch loop."""

    recipe: Recipe
    run: Run
    new_layout: Callable[..., Layout]
    n_cells: int
    n_coarse: int
    n_epochs: int
    repulsion: float
    beta: float
    trust: float
    """Above 1 for flat data that the anchor fits closely. They start larger and are held more firmly."""

    @property
    def _share(self) -> float:
        return self.repulsion**0.5 / (self.n_cells + _FEW_CELLS)

    def coarse(self, start: np.ndarray, rho: np.ndarray, reference: np.ndarray, anchor: float) -> np.ndarray:
        """Repulsion falls as 1 / n, so the map stays small and a group can cross it however many cells it has."""
        recipe, start = self.recipe, 5 * self.trust**0.75 * start
        layout = self.new_layout(start, n_epochs=self.n_coarse, n_samples=16, scale=rho, anchor=reference)
        near, far = recipe.weak * self._share, recipe.far * self._share
        for t in self.run.epochs(self.n_epochs, 0, self.n_coarse):
            law = make(Coarse, beta=self.beta, near=near, far=far, reach=(layout.size / 5) ** 2)
            # The spring sets in slowly, so that a group which the anchor has split can first find itself.
            spring = recipe.spring * anchor * self.trust * min(1, t / 0.6)
            layout.advance(law, 8 * (1 - 0.9 * t), spring=spring / layout.size**2)
        return layout.positions()

    def fine(self, coarse: np.ndarray, rho: np.ndarray, graph: csr_matrix) -> tuple[np.ndarray, Balanced]:
        """A larger map under t-SNE's strength of repulsion, held to the coarse one's outline."""
        recipe, knob, bulk = self.recipe, self.repulsion, self.n_cells / 10_000
        # Beyond twice that strength more repulsion only adds noise, and detail has to come from more room.
        near = recipe.strong * 2 * knob / (1 + knob) * bulk**-0.2
        zoom = recipe.zoom * (near / (recipe.weak * self._share)) ** 0.35 * max(1, knob) ** 0.2
        start = zoom * (coarse - coarse.mean(axis=0, dtype=np.float64).astype(np.float32))
        n_fine = self.n_epochs - self.n_coarse
        layout = self.new_layout(start, n_epochs=n_fine, n_samples=32, scale=rho, anchor=blur(start, graph))
        # Attraction that fades with distance lets a sparse chain snap, so unusually long edges pull harder.
        slack = max(layout.size / 2, 2 * _long_edge(start, graph)) ** 2
        tether = recipe.tether / max(1, knob) / max(1, bulk) ** 0.5 / slack
        sharpness = recipe.sharpness / knob**0.2
        law = make(Balanced, beta=self.beta, near=near, sharpness=sharpness, tether=tether, slack=slack)
        for t in self.run.epochs(self.n_epochs, self.n_coarse):
            layout.advance(law, 1.2 * (1 - t) ** 2, spring=recipe.hold * self.trust**0.5 / layout.size**2)
        return layout.positions(), law


def _count_epochs(n_cells: int, asked: int | None) -> tuple[int, int]:
    """The epochs of the coarse stage, and of both. Cells that outgrow the cache get somewhat fewer."""
    usual = RECIPE.coarse_epochs + RECIPE.fine_epochs
    total = round(usual * min(1, _MANY_CELLS / n_cells) ** 0.15) if asked is None else asked
    return total * RECIPE.coarse_epochs // usual, total


def _choose_scale(radius: np.ndarray, expansion: float, density: float, recipe: Recipe) -> Scale:
    """Space expansion of the radius, with the exponent lowered, not below 1, until rho's range can be drawn."""
    low, median, high = percentiles(radius, 5, 50, 95)
    exponent = max(1, min(expansion, np.log(recipe.scale_range) / max(np.log(high / low), 1e-9)))
    return Scale(median, float(density * exponent), low=0.01, high=9)


def _long_edge(positions: np.ndarray, graph: csr_matrix) -> float:
    """The length on the map that nine edges in ten stay below."""
    edges = np.arange(0, graph.nnz, max(1, graph.nnz // 10_000))
    starts = np.searchsorted(graph.indptr, edges, side="right") - 1
    lengths = np.linalg.norm(positions[starts] - positions[graph.indices[edges]], axis=1)
    return float(np.quantile(lengths, 0.9)) if len(edges) else 0

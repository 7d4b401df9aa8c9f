"""The default map: the groups are arranged first, then the neighbours within them.

docs/methods/spacemap.md states the method and what each part is worth.
"""

from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import csr_matrix

from spacemap._core.affinity import balance
from spacemap._core.anchor import align, blur, place, spread
from spacemap._core.cells import Cells
from spacemap._core.layout.engine import Layout
from spacemap._core.layout.laws import Balanced, describe, make
from spacemap._core.layout.sampling import edge_table
from spacemap._core.regions import partition
from spacemap._core.scale import Scale, percentiles
from spacemap._core.start import jitter, start_positions
from spacemap._methods.run import Run


@dataclass(frozen=True)
class Recipe:
    """The constants of the method. Each comment says what raising the constant does."""

    n_epochs: int = 400
    coarse_share: float = 0.45  # of the epochs: fewer groups are left split, at the cost of detail
    hub_damping: float = 0.3  # fewer cells are lost, and density suffers
    tail: float = 1.5  # attraction lets go sooner: more neighbours are kept, and continua tear
    scale_range: float = 7  # density is truer, and sparse cells turn into haze
    weak: float = 20  # the coarse stage's near repulsion: more of its detail, and narrower gaps
    far: float = 0.15  # wider gaps between groups, until trajectories break
    spring: float = 0.55  # a truer arrangement, in which more groups overlap
    zoom: float = 0.82  # more neighbours are kept, and continua curdle
    strong: float = 0.021  # the fine stage's repulsion: more neighbours are kept, and more cells lost
    sharpness: float = 2.4  # density is truer, at the cost of neighbours
    hold: float = 1  # the fine stage keeps more of the coarse one's gaps, at the cost of neighbours


RECIPE = Recipe()
_TYPICAL_DIMENSION = 10.0  # of cells in their PCs; for a graph that has no distances to estimate it from
_TYPICAL_STRESS = 0.15  # of their anchor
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
    recipe, rng, n = RECIPE, np.random.default_rng(run.seed), cells.n
    n_epochs = recipe.n_epochs if run.n_epochs is None else run.n_epochs
    n_coarse = int(recipe.coarse_share * n_epochs)
    d_global = d_global or _TYPICAL_DIMENSION
    expansion = max(1, d_global / run.n_components)
    scale = None if radius is None else _choose_scale(radius, expansion, density, recipe)
    rho = np.ones(n, np.float32) if scale is None or radius is None else scale(radius)
    rho = rho if room is None else rho * room
    graph = balance(graph, recipe.hub_damping)
    new_layout = partial(Layout, edge_table(graph, rng, run.workers), rng=rng, workers=run.workers)
    new_law = partial(make, Balanced, beta=min(1, expansion**-recipe.tail / repulsion**0.5))

    regions = partition(graph, cells.points if cells.plain else None, rng)
    placing = place(regions, run.n_components, d_global)
    # Flat data that the anchor fits closely need little change: they start large, and are held more firmly.
    trust = min(10, max(1, _TYPICAL_STRESS / (placing.stress + 1e-9))) ** (expansion**-recipe.tail)
    reference = spread(placing.positions, regions, graph)
    if run.init is None:
        start = jitter(reference, rng)
    else:
        start = start_positions(run.init, cells, graph, run.n_components, rng)
        reference = align(reference, start)

    # Coarse: repulsion falls as 1 / n, so the map is small and groups can cross it however many cells they
    # have. At their expanded scales, sparse groups would float outwards and bury the dense ones.
    share = repulsion**0.5 / (n + _FEW_CELLS)
    weak = recipe.weak * share
    mild = rho ** np.float32(max(0.5, 1 / expansion))
    layout = new_layout(
        5 * trust**0.75 * start, n_epochs=n_coarse, n_samples=16, scale=mild, anchor=reference
    )
    for t in run.epochs(n_epochs, 0, n_coarse):
        law = new_law(near=weak, sharpness=1, far=recipe.far * share, reach=(layout.size / 5) ** 2)
        # The spring sets in slowly, so that a group which the anchor has split can first find itself.
        spring = recipe.spring * anchor * trust * min(1, t / 0.6)
        layout.advance(law, 8 * (1 - 0.9 * t), spring=spring / layout.size**2)
    coarse = layout.positions()
    del layout

    # Fine: a larger map with t-SNE's strength of repulsion, held to the coarse one's outline.
    # Beyond twice that strength more repulsion only adds noise, and detail has to come from more room.
    strong = recipe.strong * 2 * repulsion / (1 + repulsion) * (n / 10_000) ** -0.2
    coarse -= coarse.mean(axis=0, dtype=np.float64)
    coarse *= recipe.zoom * (strong / weak) ** 0.4 * max(1, repulsion) ** 0.2
    layout = new_layout(
        coarse, n_epochs=n_epochs - n_coarse, n_samples=32, scale=rho, anchor=blur(coarse, graph)
    )
    law = new_law(near=strong, sharpness=recipe.sharpness / repulsion**0.2, far=0, reach=1)
    for t in run.epochs(n_epochs, n_coarse):
        layout.advance(law, 1.2 * (1 - t) ** 2, spring=recipe.hold * trust**0.5 / layout.size**2)

    chosen = {"anchor": placing.distance, "anchor_stress": placing.stress, "scale": scale and asdict(scale)}
    return layout.positions(), {"n_epochs": n_epochs, **describe(law), **chosen}


def _choose_scale(radius: np.ndarray, expansion: float, density: float, recipe: Recipe) -> Scale:
    """Space expansion of the radius, with the exponent lowered, not below 1, until rho's range can be drawn."""
    low, median, high = percentiles(radius, 5, 50, 95)
    exponent = max(1, min(expansion, np.log(recipe.scale_range) / max(np.log(high / low), 1e-9)))
    return Scale(median, float(density * exponent), low=0.01, high=9)

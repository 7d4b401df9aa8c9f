"""The default map: regions are arranged first, then the communities within them, then the neighbours.

docs/methods/spacemap.md states the method. Its constants are in ``recipe``.
"""

from dataclasses import asdict, replace
from typing import Any

import numpy as np
from scipy.linalg import orthogonal_procrustes
from scipy.sparse import csr_matrix

from spacemap._core.cells import Cells
from spacemap._core.layout.laws import Liquid, describe, make
from spacemap._core.map import anchor as anchors
from spacemap._core.map.hierarchy import coarsen
from spacemap._core.map.mds import standardize
from spacemap._core.map.scale import Scale, percentiles
from spacemap._core.map.start import jitter, start_positions
from spacemap._core.placing import importance
from spacemap._methods.recipe import RECIPE, Recipe
from spacemap._methods.run import Run
from spacemap._methods.stages import Stages

_FEWEST_REGIONS = 32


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
    weight: np.ndarray | None = None,
    is_corrected: bool = False,
) -> tuple[np.ndarray, dict[str, Any]]:
    """Positions, and what was chosen on the way. In a sample, ``weight`` cells of the data lie around each.

    ``is_corrected`` says that the effect of sequencing depth was taken out of the radius.
    """
    recipe, rng, workers = RECIPE, np.random.default_rng(run.seed), run.workers
    recipe = replace(recipe, most_expansion=recipe.corrected_expansion) if is_corrected else recipe
    d_global = d_global or recipe.usual_dimension
    expansion = max(1, d_global / run.n_components)
    scale = None if radius is None else _choose_scale(radius, expansion, density, recipe)
    rho = np.ones(cells.n, np.float32) if scale is None or radius is None else scale(radius)
    rho = rho if weight is None else rho * importance.room(weight, run.n_components)

    # The PCs would bring back the batches that a graph corrects.
    points = cells.points if cells.plain else None
    n_regions = min(recipe.regions, max(cells.n // recipe.least_cells, _FEWEST_REGIONS))
    hierarchy = coarsen(graph, points, n_regions, workers)
    target = anchors.measure(hierarchy, points, run.n_components, d_global)
    beta = max(expansion**-recipe.tail, (recipe.springy - expansion) / (recipe.springy - 1))
    law = make(
        Liquid,
        beta=min(1, max(0, beta + 1 - repulsion**recipe.beta_response)),
        near=recipe.near,
        sharpness=recipe.sharpness / repulsion**recipe.sharpness_response,
        grip=1,
    )
    n_epochs = recipe.coarse_epochs + recipe.fine_epochs if run.n_epochs is None else run.n_epochs
    stages = Stages(recipe, run, rng, hierarchy, rho, law, n_epochs)

    given = None
    if run.init is not None:
        given = start_positions(run.init, cells, graph, run.n_components, rng, workers)
    is_flat = target.stress is not None and target.stress < recipe.flat_stress
    if n_epochs == 0:
        positions = (
            jitter(standardize(stages.carry_down(target.positions, 0)), rng) if given is None else given
        )
    elif is_flat and anchor > 0 and radius is not None:
        own = radius if weight is None else radius * weight ** (1 / run.n_components)  # within the sample
        positions = stages.flat(target.positions, own, anchor)
    else:
        start = target.positions if given is None else hierarchy.means(given, 0, hierarchy.top)
        coarse = stages.coarse(start, target.distances, anchor)
        positions = stages.fine(coarse, stages.coarse_level, recipe.hold)
    if given is not None:  # face the same way as the start
        positions = positions @ orthogonal_procrustes(positions, given)[0].astype(np.float32)
    chosen = {"anchor": target.kind, "anchor_stress": target.stress, "scale": scale and asdict(scale)}
    return positions, {"n_epochs": n_epochs, **describe(law), **chosen}


def _choose_scale(radius: np.ndarray, expansion: float, density: float, recipe: Recipe) -> Scale:
    """Space expansion of the radius, with the exponent lowered, not below 1, until rho's range can be drawn."""
    low, median, high = percentiles(radius, 5, 50, 95)
    drawable = np.log(recipe.scale_range) / max(np.log(high / low), 1e-9)
    exponent = max(1, min(recipe.expansion * expansion, recipe.most_expansion, drawable))
    most = recipe.most_scale ** (1 + expansion**-recipe.tail)  # in flat data the outliers' radii are true
    return Scale(median, float(density * exponent), low=recipe.least_scale, high=most)

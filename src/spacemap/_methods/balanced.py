"""The default map: an anchor orders the groups, a shape stage opens the gaps, and a detail stage sorts the cells.

docs/methods/spacemap.md states the method. Its constants are in ``recipe``.
"""

from dataclasses import asdict
from typing import Any

import numpy as np
from scipy.linalg import orthogonal_procrustes
from scipy.sparse import csr_matrix

from spacemap._core.cells import Cells
from spacemap._core.layout.laws import Liquid, describe, make
from spacemap._core.map import anchor as anchors
from spacemap._core.map.hierarchy import coarsen
from spacemap._core.map.mds import principal_axes, standardize
from spacemap._core.map.scale import Scale, percentiles
from spacemap._core.map.shared import weigh_by_shared
from spacemap._core.map.start import start_positions
from spacemap._core.placing import importance
from spacemap._methods.recipe import RECIPE
from spacemap._methods.run import Run
from spacemap._methods.stages import Stages

RADIUS = 6
"""The root mean square radius of a stored map. Other tools expect UMAP's units."""
_USUAL_DIMENSION = 10  # about that of cells in their PCs; for a graph that has no distances
_LEAST_SCALE = 0.01  # that of identical cells
_RESPONSE = 0.25  # the power of the knob `repulsion` that the law follows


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
    depth_effect: float = 0,
) -> tuple[np.ndarray, dict[str, Any]]:
    """Positions, and what was chosen on the way. In a sample, ``weight`` cells of the data lie around each.

    ``depth_effect`` is the standard deviation of what the correction for depth took out of the log radius.
    """
    rng, workers, m = np.random.default_rng(run.seed), run.workers, run.n_components
    d_global = d_global or _USUAL_DIMENSION
    # The PCs would bring back the batches that a graph corrects.
    points = cells.points if cells.plain else None
    graph = weigh_by_shared(graph, RECIPE.shared, workers)
    hierarchy = coarsen(graph, points, min(RECIPE.regions, max(cells.n // 5, 32)), workers, keep=RECIPE.nodes)
    target = anchors.measure(hierarchy, points, m, d_global)
    is_flat = target.stress is not None and target.stress < RECIPE.flat_stress

    expansion = max(1, d_global / m)
    flatness = max(0, (3 - expansion) / 2)
    scale = None if radius is None else _choose_scale(radius, expansion, is_flat, density, depth_effect)
    rho = np.ones(cells.n, np.float32) if scale is None or radius is None else scale(radius)
    rho = rho if weight is None else rho * importance.room(weight, m)
    stages = Stages(RECIPE, run, rng, hierarchy, rho, _choose_law(flatness, repulsion), flatness)

    def carried_down(regions: np.ndarray) -> np.ndarray:
        return standardize(hierarchy.interpolate(standardize(regions), stages.level, workers))

    # The map faces as the start does, or else as the principal components do.
    given = None if run.init is None else start_positions(run.init, cells, graph, m, rng, workers)
    if given is not None:
        facing = hierarchy.means(given, 0, hierarchy.top)
    elif cells.points is not None:
        facing = principal_axes(hierarchy.means(cells.points, 0, hierarchy.top), target.shares, m)
    else:
        facing = target.rough(m)

    if run.n_epochs == 0 and given is not None:
        positions = given
    elif is_flat and anchor > 0 and given is None:
        positions = stages.detail(carried_down(target.rough(m)), RECIPE.flat_hold * anchor)
    else:
        first = facing if given is not None or target.kind == "euclidean" else target.rough(m)
        goal = _framed(carried_down(target.in_order(first)))
        start = goal if given is None else hierarchy.means(given, 0, stages.level)
        positions = stages.detail(stages.shape(start, goal, RECIPE.anchor * anchor), RECIPE.hold)

    positions, unit = _on_the_page(
        positions, hierarchy.means(positions, 0, hierarchy.top), target.shares, facing
    )
    chosen = {"anchor": target.kind, "anchor_stress": target.stress, "scale": scale and asdict(scale)}
    return positions, {"n_epochs": sum(stages.epochs), **describe(stages.law), **chosen, "unit": unit}


def _on_the_page(
    positions: np.ndarray, regions: np.ndarray, shares: np.ndarray, facing: np.ndarray
) -> tuple[np.ndarray, float]:
    """The map centred, turned so that its ``regions`` lie as ``facing`` has them, and enlarged; and by how much."""
    centre = shares @ regions
    turn = orthogonal_procrustes((regions - centre) * shares[:, None], facing)[0]
    positions = positions - centre.astype(np.float32)
    unit = RADIUS / (
        np.sqrt(np.einsum("ij,ij", positions, positions, dtype=np.float64) / len(positions)) or 1
    )
    return positions @ (unit * turn).astype(np.float32), float(unit)


def _choose_scale(
    radius: np.ndarray, expansion: float, is_flat: bool, density: float, depth_effect: float
) -> Scale:
    """Space expansion of the radius, as far as rho's range can be drawn. Flat data are drawn to scale."""
    low, median, high = percentiles(radius, 5, 50, 95)
    drawable = np.log(RECIPE.scale_range) / max(np.log(high / low), 1e-9)
    # What is left of the depth is magnified too.
    trusted = max(1, RECIPE.depth_range / max(depth_effect, 1e-9))
    exponent = 1 if is_flat else min(expansion, RECIPE.most_expansion, drawable, trusted)
    most = RECIPE.most_scale ** (1 + expansion**-2)  # in flat data the outliers' radii are true
    return Scale(median, float(density * exponent), low=_LEAST_SCALE, high=most)


def _choose_law(flatness: float, repulsion: float) -> Liquid:
    """Attraction is a spring in flat data, and t-SNE's logarithm from three times the map's dimension on."""
    response = repulsion**_RESPONSE
    beta = min(1, max(0, flatness + 1 - response))
    return make(Liquid, beta=beta, near=RECIPE.near, sharpness=RECIPE.sharpness / response, grip=1)


def _framed(positions: np.ndarray) -> np.ndarray:
    """Standardised positions with the outliers drawn in, so that they do not leave the rest a corner."""
    radii = np.linalg.norm(positions, axis=1, keepdims=True)
    return positions / (1 + (radii / np.float32(RECIPE.frame)) ** 4) ** np.float32(0.25)

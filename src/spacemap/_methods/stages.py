"""The stages of the default map. docs/methods/spacemap.md describes them."""

from dataclasses import dataclass, replace
from math import gamma

import numpy as np

from spacemap._core.layout.engine import Layout
from spacemap._core.layout.laws import Liquid, make
from spacemap._core.layout.sampling import EdgeTable, edge_table
from spacemap._core.map.arrange import Arrangement
from spacemap._core.map.hierarchy import Hierarchy
from spacemap._core.map.mds import standardize
from spacemap._core.map.scale import percentiles
from spacemap._core.map.start import jitter
from spacemap._methods.recipe import Recipe
from spacemap._methods.run import Run


@dataclass(frozen=True)
class Stages:
    """The stages of one layout. Between them, lengths are such that a cell with rho = 1 has an area of 1."""

    recipe: Recipe
    run: Run
    rng: np.random.Generator
    hierarchy: Hierarchy
    rho: np.ndarray
    law: Liquid
    n_epochs: int

    @property
    def coarse_level(self) -> int:
        """The first level above the cells that is small enough; or the cells, if they are few."""
        levels, recipe = self.hierarchy.levels, self.recipe
        if len(levels) == 1 or len(levels[1]) < recipe.least_nodes:
            return 0
        return next(
            (k for k in range(1, len(levels)) if len(levels[k]) <= recipe.most_nodes), len(levels) - 1
        )

    @property
    def _axes(self) -> int:
        """Beyond three axes there is room to spare, so it is counted as in three."""
        return min(self.run.n_components, 3)

    def carry_down(self, of_regions: np.ndarray, level: int) -> np.ndarray:
        """Positions or moves of the regions, carried smoothly down to a level."""
        return self.hierarchy.interpolate(of_regions, level, self.recipe.smoothing, self.run.workers)

    def coarse(self, start: np.ndarray, distances: np.ndarray, anchor: float) -> np.ndarray:
        """Arrange the regions, let the nodes of the coarse level sort themselves, and arrange the regions again."""
        recipe, hierarchy, workers, level = self.recipe, self.hierarchy, self.run.workers, self.coarse_level
        radii = self._node_scales(hierarchy.top, 1)
        radii /= (radii**self._axes).sum() ** (1 / self._axes)
        forces = replace(recipe.forces, order=recipe.forces.order * anchor)
        arrangement = Arrangement(hierarchy.levels[-1], radii, distances, forces)
        regions = jitter(standardize(start), self.rng)
        regions = arrangement.run(regions, recipe.first_steps, recipe.first_step, recipe.untangling, workers)

        ball = np.pi ** (self._axes / 2) / gamma(self._axes / 2 + 1)
        unit = np.float32(((self.rho**self._axes).sum(dtype=np.float64) / ball) ** (1 / self._axes))
        positions = standardize(self._sort_communities(unit * self.carry_down(regions, level)))
        centres = hierarchy.means(positions, level, hierarchy.top)
        moves = arrangement.run(centres, recipe.second_steps, recipe.second_step, 0, workers) - centres
        return unit * (positions + self.carry_down(moves, level))

    def flat(self, regions: np.ndarray, radius: np.ndarray, anchor: float) -> np.ndarray:
        """Flat data start where they are, at the size at which their radii are their scales."""
        positions = self.carry_down(regions - regions.mean(axis=0), 0)
        positions *= self.recipe.flat_zoom * np.median(self.rho) / percentiles(radius, 50)[0]
        return self.fine(positions, 0, self.recipe.flat_hold * self.recipe.hold * anchor)

    def fine(self, positions: np.ndarray, level: int, hold: float) -> np.ndarray:
        """Cells start at their node of a level, and are held to the outline of that map."""
        recipe, nodes = self.recipe, self.hierarchy.ancestors(0, level)
        positions = positions * (recipe.zoom * self._unit(0, self.law))
        outline = self.hierarchy.levels[level].smooth(positions, 1, self.run.workers)
        spring, count = hold / _mean_square(outline), self._epochs(recipe.fine_epochs)
        start, outline = positions.take(nodes, axis=0), outline.take(nodes, axis=0)
        layout = self._layout(0, start, outline, count, recipe.fine_samples, 1, recipe.reach)
        near, sharpness = float(self.law.near), float(self.law.sharpness)
        for t in self.run.blocks(count):
            # Forces start with a longer reach, so that groups which overlap part whole and not in scraps.
            early = max(0, 1 - t.mean() / recipe.sharpening)
            blur = max(recipe.blur, len(nodes) / len(positions)) ** early
            beta = max(float(self.law.beta), recipe.fine_beta * early)
            law = make(Liquid, beta=beta, near=near / blur, sharpness=sharpness / blur, grip=1 / blur)
            layout.advance(law, recipe.step * blur**0.5 * (1 - t) ** 2, spring=spring)
        return layout.positions()

    def _sort_communities(self, start: np.ndarray) -> np.ndarray:
        """Repulsion falls as 1 / n, so the map is small beside its reach, and cells can cross it at any size."""
        recipe, level, count = self.recipe, self.coarse_level, self._epochs(self.recipe.coarse_epochs)
        near = recipe.coarse_repulsion / len(start) / (1 + recipe.few_cells / len(self.rho))
        law = self.law._replace(near=np.float32(near), sharpness=np.float32(recipe.sharpness))
        start = start * (recipe.coarse_zoom * self._unit(level, law))
        layout = self._layout(level, start, start, count, recipe.coarse_samples, recipe.coarse_scales, None)
        spring = recipe.coarse_hold / _mean_square(start)
        # Only the fine stage, which takes most of the time, reports its progress.
        for t in replace(self.run, tick=lambda done, total: None).blocks(count):
            beta = max(law.beta, recipe.coarse_beta * (1 - t.mean() / recipe.untangling))
            layout.advance(
                law._replace(beta=np.float32(beta)),
                recipe.coarse_step * (1 - recipe.cooling * t),
                spring=spring,
            )
        return layout.positions()

    def _layout(
        self,
        level: int,
        start: np.ndarray,
        anchor: np.ndarray,
        n_epochs: int,
        n_samples: int,
        power: float,
        reach: int | None,
    ) -> Layout:
        graph, rng, workers = self.hierarchy.levels[level].graph, self.rng, self.run.workers
        sums = graph @ np.ones(graph.shape[0], np.float32) if level else self.hierarchy.levels[0].volumes
        damping = np.where(sums > 0, sums, 1) ** np.float32(-self.recipe.hub_damping)
        edges = edge_table(graph, rng, workers, n_slots=self.recipe.edge_slots, factors=damping)
        degree = max(float(edges.weight.mean(dtype=np.float64)) * self.recipe.edge_slots, 1e-30)
        scale = self._node_scales(level, power)
        start = start + np.float32(self.recipe.jitter) * scale[:, None] * rng.standard_normal(
            start.shape, np.float32
        )
        return Layout(
            EdgeTable(edges.cells, edges.weight / np.float32(degree)),
            start,
            n_epochs=n_epochs,
            n_samples=n_samples,
            rng=rng,
            workers=workers,
            scale=scale,
            anchor=anchor,
            reach=reach,
        )

    def _node_scales(self, level: int, power: float) -> np.ndarray:
        """Scales that give each node its cells' share of the area, with the same mean area as the cells have."""
        if level == 0 and power == 1:
            return self.rho
        areas = np.bincount(self.hierarchy.ancestors(0, level), self.rho ** np.float32(power * self._axes))
        areas *= (self.rho**self._axes).mean(dtype=np.float64) / areas.mean()
        return (areas ** (1 / self._axes)).astype(np.float32)

    def _unit(self, level: int, law: Liquid) -> np.float32:
        """The length, in a layout of this level, of 1 between the stages.

        In a plane, the pressures of the two forces cancel when a node has the area ``pi near / (6 sharpness)``.
        """
        area = np.pi * law.near / (6 * law.sharpness) * len(self.hierarchy.levels[level]) / len(self.rho)
        return np.float32(area ** (1 / self._axes))

    def _epochs(self, usual: int) -> int:
        return round(usual * self.n_epochs / (self.recipe.coarse_epochs + self.recipe.fine_epochs))


def _mean_square(positions: np.ndarray) -> float:
    return max(float(positions[:: max(1, len(positions) // 4096)].var(axis=0, dtype=np.float64).sum()), 1e-6)

"""The two stages of the default map. docs/methods/spacemap.md describes them."""

from dataclasses import dataclass, replace
from math import gamma

import numpy as np
from scipy.spatial import KDTree

from spacemap._core.layout.engine import Layout
from spacemap._core.layout.laws import Liquid, make
from spacemap._core.layout.sampling import EdgeTable, edge_table
from spacemap._core.map.hierarchy import Hierarchy
from spacemap._methods.recipe import Recipe
from spacemap._methods.run import Run

_JITTER = 0.1  # of rho: cells that start in one place would feel no force from each other
_SLOTS, _REACH = 4, 3000  # see docs/methods/engine.md


@dataclass(frozen=True)
class Stages:
    """The stages of one layout.

    ``rho`` is each cell's scale, and ``law`` that of the finished map. ``flatness`` runs from 0 for data of many
    dimensions to 1 for those that fit the map's axes. Their neighbours stay near and so pull less.
    """

    recipe: Recipe
    run: Run
    rng: np.random.Generator
    hierarchy: Hierarchy
    rho: np.ndarray
    law: Liquid
    flatness: float

    @property
    def level(self) -> int:
        """The finest level that is small enough for the shape stage."""
        return min(sum(len(level) > self.recipe.nodes for level in self.hierarchy.levels), self.hierarchy.top)

    @property
    def epochs(self) -> tuple[int, int]:
        """Those of the two stages. Small data can afford up to three times as many for their detail."""
        shape = self.recipe.shape_epochs
        detail = round(self.recipe.detail_epochs * np.clip((100_000 / len(self.rho)) ** 0.5, 1, 3))
        total = shape + detail if self.run.n_epochs is None else self.run.n_epochs
        shape = round(total * shape / (shape + detail))
        return shape, total - shape

    def shape(self, start: np.ndarray, anchor: np.ndarray, hold: float) -> np.ndarray:
        """Which groups touch, from a standardised start and anchor for the nodes of :attr:`level`.

        Repulsion falls as 1 / n and reaches across the map, so the picture is the same for any number of cells.
        """
        recipe, count, n = self.recipe, self.epochs[0], len(start)
        scale = (self._areas(recipe.shape_scales) * (n / len(self.rho))) ** (1 / self._axes)
        start, anchor = (np.float32(recipe.size) * each for each in (start, anchor))
        layout = self._layout(self._edges(self.level, 0), start, scale, count, anchor, hold)
        # Only the detail stage, which takes most of the time, reports its progress.
        for t in replace(self.run, tick=lambda done, total: None).blocks(count):
            # Repulsion starts weak, so that a group which the start has cut in two finds itself.
            far = recipe.far / n / (1 + self.flatness) ** 2 / recipe.softness ** max(0, 1 - 3 * t.mean())
            law = make(
                Liquid, beta=recipe.shape_beta, near=0, sharpness=recipe.far_sharpness, grip=1, far=far
            )
            layout.advance(law, recipe.shape_step * (1 - t))
        return layout.positions()

    def detail(self, shape: np.ndarray, hold: float) -> np.ndarray:
        """Each cell's room and neighbours. Cells start at their node of the shape, and are held to its outline."""
        recipe, count, nodes = self.recipe, self.epochs[1], self.hierarchy.ancestors(0, self.level)
        start, outline, holds = (each.take(nodes, axis=0) for each in self._enlarged(shape, hold))
        layout = self._layout(
            self._edges(0, recipe.hub_damping), start, self.rho, count, outline, holds, _REACH
        )
        beta, near, sharpness = (float(each) for each in self.law[:3])
        for t in self.run.blocks(count):
            # Forces start with a longer reach, so that groups which overlap part whole and not in scraps.
            early = max(0, 1 - 2 * t.mean())
            blur = max(recipe.softness, len(nodes) / len(shape)) ** early
            softened = {"near": near / blur, "sharpness": sharpness / blur, "grip": 1 / blur}
            law = make(Liquid, beta=max(beta, recipe.shape_beta * early), **softened)
            layout.advance(law, blur**0.5 * (1 - t) ** 2)
        return layout.positions()

    def _enlarged(self, shape: np.ndarray, hold: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The shape at the size at which a typical cell has its room, its outline, and each node's spring to that."""
        recipe, workers, level = self.recipe, self.run.workers, self.hierarchy.levels[self.level]
        # In a plane, the pressures of the two forces cancel when a cell has about this area.
        areas = self._areas(1) * np.float32(np.pi * self.law.near / (6 * self.law.sharpness))
        crowding = self._crowding(shape, areas)
        typical = np.exp(np.log(crowding).mean())
        zoom = (1 + self.flatness) * (len(self.rho) / 1000) ** recipe.growth
        shape = shape * np.float32(zoom * typical ** (1 / self._axes))
        outline = level.smooth(shape, 1, workers)
        # A thin chain would contract into beads. Its cells and their neighbours have room to spare, and are pinned.
        crowding = level.smooth(crowding[:, None] / typical, 1, workers)[:, 0].astype(np.float64)
        pins = recipe.pin / (1 + (crowding / recipe.roomy) ** 4) / areas ** (2 / self._axes)
        return shape, outline, pins + hold / max(outline.var(axis=0, dtype=np.float64).sum(), 1e-6)

    @property
    def _axes(self) -> int:
        """Beyond three axes there is room to spare, so it is counted as in three."""
        return min(self.run.n_components, 3)

    def _areas(self, power: float) -> np.ndarray:
        """The summed areas of each node's cells, if their scales are rho to a power."""
        areas = self.rho ** np.float32(power * self._axes)
        return np.bincount(self.hierarchy.ancestors(0, self.level), areas).astype(np.float32)

    def _crowding(self, positions: np.ndarray, areas: np.ndarray) -> np.ndarray:
        """The area that the nodes nearest to each node need, over the area that they have."""
        ranks = range(1, min(32, len(positions)) + 1)
        reach, nearest = KDTree(positions).query(positions, ranks, workers=self.run.workers.count)
        ball = np.pi ** (self._axes / 2) / gamma(self._axes / 2 + 1)
        return areas[nearest].sum(axis=1) / (ball * np.maximum(reach[:, -1], 1e-4) ** self._axes)

    def _edges(self, level: int, damping: float) -> EdgeTable:
        """Those of a node weigh 1 on average."""
        nodes = self.hierarchy.levels[level]
        factors = np.maximum(nodes.volumes, 1e-6) ** np.float32(-damping)
        edges = edge_table(nodes.graph, self.rng, self.run.workers, n_slots=_SLOTS, factors=factors)
        degree = max(float(edges.weight.mean(dtype=np.float64)) * _SLOTS, 1e-30)
        return EdgeTable(edges.cells, edges.weight / np.float32(degree))

    def _layout(
        self,
        edges: EdgeTable,
        start: np.ndarray,
        scale: np.ndarray,
        n_epochs: int,
        anchor: np.ndarray,
        hold: np.ndarray | float,
        reach: int | None = None,
    ) -> Layout:
        return Layout(
            edges,
            start + np.float32(_JITTER) * scale[:, None] * self.rng.standard_normal(start.shape, np.float32),
            n_epochs=n_epochs,
            n_samples=self.recipe.samples,
            rng=self.rng,
            workers=self.run.workers,
            scale=scale,
            anchor=anchor,
            hold=hold,
            reach=reach,
        )

"""SpaceMAP's two fields: their sizes, and the geometry and similarities that follow from them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.sparse import csr_matrix

from spacemap._core.cells import Cells
from spacemap._core.checks import integer
from spacemap._core.depth.correct import Correction, correct
from spacemap._core.graph.affinity import conditional
from spacemap._core.graph.geometry import Geometry, measure
from spacemap._core.graph.symmetric import symmetrize
from spacemap._core.runtime.threads import Workers

COLUMNS = ("local_dim", "global_dim", "radius")
CORRECTED = "radius_corrected"


@dataclass(frozen=True)
class Fields:
    """The sizes asked for. With neither, the graph is cut in half; with one, the other is as large."""

    n_near: int | None = None
    n_middle: int | None = None

    def __post_init__(self) -> None:
        if self.n_near is not None:
            integer("n_near", self.n_near, 2)
        if self.n_middle is not None:
            integer("n_middle", self.n_middle, 0)

    @property
    def total(self) -> int | None:
        """Neighbours needed, or None if any graph will do."""
        if self.n_near is None:
            return None if self.n_middle is None else self.n_middle + self._near_for(self.n_middle)
        return self.n_near + (self.n_near if self.n_middle is None else self.n_middle)

    @staticmethod
    def _near_for(n_middle: int) -> int:
        return max(n_middle, 7)

    def near(self, k: int) -> int:
        """The near field among ``k`` neighbours. If they are too few, both fields shrink in proportion."""
        total = self.total
        share = 0.5 if total is None else (self.n_near or self._near_for(self.n_middle or 0)) / total
        return min(k, max(2, int(share * k + 1e-9)))

    def measure(self, cells: Cells, workers: Workers) -> Geometry | None:
        """Dimension and radius, or None for a graph without distances."""
        if cells.neighbors is None:
            return None
        return measure(cells.neighbors, self.near(cells.neighbors.k), workers)


def corrected(
    cells: Cells, geometry: Geometry | None, log_depth: np.ndarray | None, workers: Workers
) -> Correction | None:
    """The radius without the effect of sequencing depth, or None if either is unknown."""
    if geometry is None or cells.neighbors is None or log_depth is None:
        return None
    return correct(geometry.radius, log_depth, cells.neighbors, cells.points, workers)


def with_priors(geometry: Geometry, d_local: float | None, d_global: float | None) -> Geometry:
    """The geometry that the map is made from: the user's dimensions in place of the estimates."""
    if d_local is not None:
        geometry = replace(geometry, local_dim=np.full_like(geometry.local_dim, d_local))
    return geometry if d_global is None else replace(geometry, d_global=d_global)


def similarities(cells: Cells, geometry: Geometry | None, eta: float, workers: Workers) -> csr_matrix:
    """Equation 8, or the edges that must be kept."""
    if cells.edges is not None:
        return cells.edges
    assert cells.neighbors is not None and geometry is not None
    ratio = geometry.local_dim / geometry.d_global
    weights = conditional(cells.neighbors, geometry.n_near, ratio, eta, workers)
    return symmetrize(cells.neighbors.indices, weights, workers, fuzzy=False, reverse=geometry.reverse)


def columns(geometry: Geometry | None, correction: Correction | None) -> dict[str, Any]:
    """What is stored for each cell."""
    measured = {name: getattr(geometry, name, None) for name in COLUMNS}
    return measured if correction is None else {**measured, CORRECTED: correction.radius}


def summary(geometry: Geometry | None) -> dict[str, Any]:
    """The sizes that the estimates were made with."""
    return {} if geometry is None else {"n_near": geometry.n_near, "n_middle": geometry.n_middle}

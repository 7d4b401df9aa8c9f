"""UMAP (McInnes, Healy and Melville 2018)."""

from dataclasses import asdict, dataclass, replace

import numpy as np
from scipy.optimize import curve_fit
from scipy.sparse import csr_matrix

from spacemap._core.cells import Cells
from spacemap._core.checks import integer, number
from spacemap._core.graph.fuzzy import fuzzy_graph
from spacemap._core.layout.laws import Fuzzy, describe, make
from spacemap._core.report import warn
from spacemap._core.runtime.threads import Workers
from spacemap._methods.descent import descend, pair_weight
from spacemap._methods.run import Result, Run

MIN_DIST = 0.5
"""scanpy's default."""


@dataclass(frozen=True, kw_only=True)
class Umap:
    """The checked options of ``sm.tl.umap``; calling them makes the map."""

    min_dist: float
    spread: float
    alpha: float
    gamma: float
    negative_sample_rate: int
    a: float | None
    b: float | None

    def __post_init__(self) -> None:
        number("spread", self.spread, 1e-3, 1e3)
        number("min_dist", self.min_dist, 0, self.spread if self.a is None else np.inf)
        number("alpha", self.alpha, 0, 1e3, strict=True)
        number("gamma", self.gamma, 0, 1e3)
        integer("negative_sample_rate", self.negative_sample_rate, 0, 1000)
        if (self.a is None) != (self.b is None):
            raise ValueError("Give both `a` and `b`, or neither: then `min_dist` and `spread` set them.")
        if self.a is not None:
            number("a", self.a, 1e-6, 1e6)
            number("b", self.b, 0.01, 4)
            if self.min_dist != MIN_DIST:
                warn("`min_dist` has no effect, since `a` and `b` are given. Leave out one or the others.")

    def __call__(self, cells: Cells, run: Run, points: np.ndarray | None = None) -> Result:
        """Make the map. The start goes by ``points``, if they are given."""
        a, b = (self.a, self.b) if self.a and self.b else fit_curve(self.min_dist, self.spread)
        graph = graph_of(cells, run.workers)
        law = fuzzy_law(a, b, pair_weight(graph, self.gamma * self.negative_sample_rate), self.spread)
        if points is not None and (isinstance(run.init, np.ndarray) or run.init == "random"):
            warn(
                "`rep` has no effect, since this `init_pos` does not look at the data. Leave one of them out."
            )
        cells = cells if points is None else replace(cells, points=points)
        positions, n_epochs = descend(cells, graph, law, run, step=self.alpha * self.spread)
        params = {**asdict(self), "a": a, "b": b, "n_epochs": n_epochs}
        if self.a is not None:
            del params["min_dist"]
        return Result(positions, params, record={"layout": describe(law)})


def graph_of(cells: Cells, workers: Workers) -> csr_matrix:
    """The stored connectivities, or the paper's fuzzy graph."""
    if cells.edges is not None:
        return cells.edges
    assert cells.neighbors is not None
    return fuzzy_graph(cells.neighbors, workers)


def fuzzy_law(a: float, b: float, repulsion: float, spread: float = 1) -> Fuzzy:
    """The law, with forces that level off at short range, as those of umap-learn do by clipping."""
    return make(Fuzzy, a=a, b=b, repulsion=repulsion, softening=0.03 * spread**2)


def fit_curve(min_dist: float, spread: float = 1) -> tuple[float, float]:
    """``a`` and ``b`` for which ``1 / (1 + a d ** 2b)`` is 1 up to ``min_dist`` and then decays over ``spread``."""
    d = np.linspace(0, 3, 300)
    target = np.minimum(1, np.exp(min_dist / spread - d))
    (a, b), _ = curve_fit(lambda d, a, b: 1 / (1 + a * d ** (2 * b)), d, target, bounds=(0, np.inf))
    return float(a / spread ** (2 * b)), float(b)

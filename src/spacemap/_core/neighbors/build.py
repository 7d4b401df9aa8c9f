"""From a plain matrix to what a method is given."""

from typing import Any

from spacemap._core.cells import Cells
from spacemap._core.neighbors.metrics import Metric, canonical
from spacemap._core.neighbors.points import check_spread, prepare
from spacemap._core.neighbors.search import search
from spacemap._core.runtime.memory import require
from spacemap._core.runtime.threads import Workers

DEFAULT_NEIGHBORS = 15
# An index and a distance, a similarity, and the symmetric graph with the copies made on the way to it.
_BYTES_PER_NEIGHBOR = 48


def cells_from_points(
    x: Any, *, n_neighbors: int | None = None, metric: Metric = "euclidean", seed: int, workers: Workers
) -> Cells:
    """Check a dense or sparse matrix and find each row's neighbours."""
    metric = canonical(metric)
    points = prepare(x, metric)
    check_spread(points)
    k = affordable(len(points), n_neighbors or DEFAULT_NEIGHBORS)
    return Cells(search(points, k, metric=metric, seed=seed, workers=workers), points)


def affordable(n: int, k: int) -> int:
    """``k``, lowered to the number of other cells, unless so many neighbours cannot fit in memory."""
    k = min(k, n - 1)
    require(
        _BYTES_PER_NEIGHBOR * n * k,
        f"{k:,} neighbours for each of {n:,} cells",
        "Ask for fewer (`n_near`, `n_middle` or `n_neighbors`).",
    )
    return k

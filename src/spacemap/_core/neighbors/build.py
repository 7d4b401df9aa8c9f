"""From a plain matrix to what a method is given."""

from typing import Any

import numpy as np

from spacemap._core.cells import Cells
from spacemap._core.neighbors.metrics import Metric, canonical
from spacemap._core.neighbors.points import check_spread, prepare
from spacemap._core.neighbors.search import search
from spacemap._core.report import warn
from spacemap._core.runtime.memory import require
from spacemap._core.runtime.threads import Workers

DEFAULT_NEIGHBORS = 15
_MANY_IDENTICAL = 0.01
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
    cells = Cells(search(points, k, metric=metric, seed=seed, workers=workers), points)
    warn_of_identical(cells)
    return cells


def warn_of_identical(cells: Cells) -> None:
    """Warn if many cells have an exact copy, which measured cells never have."""
    if cells.neighbors is None:
        return
    indices, distances = cells.neighbors.indices, cells.neighbors.distances
    share = 0.0 if cells.points is None else 0.01  # another tool's search may round a zero up
    rows = np.flatnonzero(distances[:, 0] <= share * np.nan_to_num(distances[:, -1], posinf=0))
    if cells.points is not None:
        rows = rows[(cells.points[rows] == cells.points[indices[rows, 0]]).all(axis=1)]
    if len(rows) >= max(_MANY_IDENTICAL * cells.n, DEFAULT_NEIGHBORS):
        warn(
            f"{len(rows):,} of the {cells.n:,} cells are identical to another cell, so they look denser than "
            "they are and can form false islands. Remove empty cells, and any that were joined twice."
        )


def affordable(n: int, k: int) -> int:
    """``k``, lowered to the number of other cells, unless so many neighbours cannot fit in memory."""
    k = min(k, n - 1)
    require(
        _BYTES_PER_NEIGHBOR * n * k,
        f"{k:,} neighbours for each of {n:,} cells",
        "Ask for fewer (`n_near`, `n_middle` or `n_neighbors`).",
    )
    return k

"""SpaceMAP for more cells than one machine can lay out: a sample is laid out, and the rest are placed on it."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial

import numpy as np

from spacemap._core.checks import integer
from spacemap._core.neighbors.brute_force import Tick
from spacemap._core.neighbors.build import cells_from_points
from spacemap._core.neighbors.metrics import Metric
from spacemap._core.neighbors.points import find_origin, prepare
from spacemap._core.placing import importance
from spacemap._core.placing.fill import fill
from spacemap._core.placing.reference_index import ReferenceIndex, index_reference
from spacemap._core.rows import Rows
from spacemap._core.runtime.threads import Workers
from spacemap._methods.fields import CORRECTED
from spacemap._methods.project import Placer, Reference, spacing
from spacemap._methods.run import Result, Run
from spacemap._methods.spacemap import Spacemap

WEIGHT = "fit_weight"
"""The column that says how many cells each cell of the sample stands for; 0 for a placed cell."""

_LEAST_FIT = 100
_PILOT, _PILOT_NEIGHBORS = 1024, 10
_MOST_SPACING = 95  # a percentile; a lone cell must not smear its placed neighbours over a gap


def check_fit_size(fit_size: object, n: int) -> int | None:
    """The size of the sample, or None if all ``n`` cells are to be laid out."""
    size = None if fit_size is None else integer("fit_size", fit_size, _LEAST_FIT)
    return size if size is not None and size < n else None


def fit_and_place(
    rows: Rows,
    method: Spacemap,
    run: Run,
    *,
    size: int,
    metric: Metric,
    k: int | None,
    log_depth: np.ndarray | None = None,
    stage: Callable[[str], AbstractContextManager[Tick]] | None = None,
) -> tuple[Result, Reference]:
    """The map of all cells, and that of the sample. Neither depends on how the rows are cut into blocks.

    ``stage(name)`` surrounds each of the three stages, and gives what its progress is reported to.
    """
    workers, stage = run.workers, stage or (lambda name: nullcontext(run.tick))
    with stage(f"drawing {size:,} of {len(rows):,} cells") as tick:
        chosen, weights = _draw(rows, size, metric, replace(run, tick=tick))
        coordinates = rows.take(chosen, workers)

    with stage("laying them out") as tick:
        k = method.fields.total or k
        cells = cells_from_points(coordinates, n_neighbors=k, metric=metric, seed=run.seed, workers=workers)
        init = run.init[chosen] if isinstance(run.init, np.ndarray) else run.init
        depth = None if log_depth is None else log_depth[chosen]
        fitted = method(cells, replace(run, init=init, tick=tick), weights, depth)
    reference = replace(reference_of(fitted, coordinates, metric, weights), log_depth=depth)

    with stage("placing the others") as tick:
        placer = Placer(reference, workers, cells.neighbors, quick=True)
        positions, measured, _ = placer.place(rows, workers, tick, log_depth=log_depth)
        if run.n_components == 2:
            placed = np.ones(len(rows), bool)
            placed[chosen] = False
            nearest = measured["nearest"][placed].astype(np.intp)
            positions[placed] = _filled(positions[placed], nearest, fitted.positions, weights, run)
    positions[chosen] = fitted.positions
    measured[WEIGHT] = np.zeros(len(rows), np.float32)
    columns = {}
    for name, values in {**fitted.columns, WEIGHT: weights}.items():
        columns[name] = measured[name]
        columns[name][chosen] = values
    return Result(positions, {**fitted.params, "fit_size": size}, columns, fitted.record), reference


def reference_of(
    result: Result, coordinates: object, metric: Metric, weights: np.ndarray | None = None
) -> Reference:
    """A SpaceMAP that has just been made, as a reference."""
    return Reference(
        coordinates=coordinates,
        metric=metric,
        k=result.params["n_near"] + result.params["n_middle"],
        positions=result.positions,
        record={"params": result.params, **result.record},
        radius=result.columns["radius"],
        radius_corrected=result.columns.get(CORRECTED),
        weights=weights,
    )


def _filled(
    positions: np.ndarray, nearest: np.ndarray, sample: np.ndarray, weights: np.ndarray, run: Run
) -> np.ndarray:
    gaps = spacing(sample, run.workers)
    gaps = np.minimum(gaps, np.float32(np.percentile(gaps, _MOST_SPACING)))
    others = np.maximum(weights - 1, 1e-6)  # a cell of the sample stands for itself too
    return fill(
        positions, gaps[nearest], sample, gaps, others, np.random.default_rng([run.seed, 2]), run.workers
    )


def _draw(rows: Rows, size: int, metric: Metric, run: Run) -> tuple[np.ndarray, np.ndarray]:
    """Favour the cells that are novel beside a small uniform sample.

    A type with fewer cells in that pilot than a cell has neighbours is novel, however dense it is.
    """
    rng = np.random.default_rng([run.seed, 1])
    pilot = rows.take(np.sort(rng.choice(len(rows), min(_PILOT, size // 4), replace=False)), run.workers)
    pilot = np.nan_to_num(pilot, posinf=0, neginf=0)  # the pass over all cells counts and names these
    origin = find_origin(pilot, metric)
    finder, _ = index_reference(prepare(pilot, metric, origin=origin), _PILOT_NEIGHBORS, metric, run.workers)
    novelty = rows.apply(partial(_novelty, finder), metric, origin, run.workers, run.tick)
    return importance.draw(novelty, size, rng)


def _novelty(finder: ReferenceIndex, points: np.ndarray, rows: slice) -> np.ndarray:
    workers = Workers(1)
    return finder.novelty(finder(points, workers), workers)

"""A matrix that is worked through block by block, and is never in memory as a whole."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import issparse

from spacemap._core.neighbors.brute_force import Tick, reporting
from spacemap._core.neighbors.metrics import Metric
from spacemap._core.neighbors.points import as_matrix, not_finite, prepare
from spacemap._core.runtime.threads import Workers

_BLOCK_VALUES = 2**22
_LEAST_ROWS, _MOST_ROWS = 256, 2**16
_LEAST_BLOCKS = 16  # so that small data keep several workers busy too
_SPLIT_BEYOND = 8  # blocks in a stored chunk; splitting a smaller one would only move it between workers


def dense(block: Any) -> np.ndarray:
    """An array, from one that may be sparse."""
    return block.toarray() if issparse(block) else np.asarray(block)


def some_rows(n: int, size: int) -> np.ndarray:
    """At most ``size`` of ``n`` rows, in order, and the same at every call."""
    return np.sort(np.random.default_rng(0).choice(n, min(size, n), replace=False))


@dataclass(frozen=True)
class Columns:
    """Picks the coordinates from a block."""

    which: slice | np.ndarray

    def __call__(self, block: Any) -> Any:
        """These columns."""
        return block[:, self.which]


@dataclass(frozen=True)
class Rows:
    """An array in memory or on disk, a sparse matrix or a Dask array, with a row for each cell.

    Dask arrays are computed wherever Dask would compute them: on the current client, or else on threads.
    """

    matrix: Any
    convert: Callable[[Any], Any] | None = None
    """From a block of stored rows to their coordinates."""
    names: Sequence | None = None
    """Of the cells, for errors."""

    def __len__(self) -> int:
        return int(self.matrix.shape[0])

    def take(self, rows: np.ndarray, workers: Workers) -> np.ndarray:
        """The coordinates of these rows, which are in order."""
        return np.concatenate(self._each(_Take(self.convert, rows), workers, None))

    def apply(
        self,
        function: Callable[[np.ndarray, slice], np.ndarray],
        metric: Metric,
        origin: np.ndarray,
        workers: Workers,
        tick: Tick | None = None,
    ) -> np.ndarray:
        """``function(points, rows)`` of the prepared points of every block, joined. It must survive pickling."""
        results = self._each(_Apply(self.convert, function, metric, origin), workers, tick)
        if bad := [result.rows for result in results if isinstance(result, _Unusable)]:
            raise not_finite(np.concatenate(bad), self.names)
        return np.concatenate(results)

    def total(self, function: Callable[[Any, int], tuple], workers: Workers) -> list[np.ndarray]:
        """The sums over the blocks of each item of ``function(block, first_row)``. Sparse blocks stay sparse."""
        results = self._each(partial(_converted, self.convert, function), workers, None)
        return [sum(rest, first) for first, *rest in zip(*results, strict=True)]

    def _each(self, task: Callable[[Any, int], Any], workers: Workers, tick: Tick | None) -> list[Any]:
        """``task(block, first_row)`` for every block, in order."""
        n, width = self.matrix.shape
        size = int(np.clip(min(_BLOCK_VALUES // max(width, 1), n // _LEAST_BLOCKS), _LEAST_ROWS, _MOST_ROWS))
        if chunks := getattr(self.matrix, "chunks", None):  # whole stored chunks, so that each is read once
            stored = int(np.max(chunks[0]))
            size = size if stored > _SPLIT_BEYOND * size else stored * max(1, size // stored)
        if hasattr(self.matrix, "__dask_graph__"):
            return _with_dask(self.matrix, size, task, workers, tick)
        matrix = self.matrix.tocsr() if issparse(self.matrix) else getattr(self.matrix, "iloc", self.matrix)
        results = {}

        def run(start: int, stop: int) -> None:
            results[start] = task(matrix[start:stop], start)

        workers.run(reporting(run, n, tick), n, size)
        return [results[start] for start in sorted(results)]


def _with_dask(
    array: Any, height: int, task: Callable[[Any, int], Any], workers: Workers, tick: Tick | None
) -> list[Any]:
    import dask

    # Plain tasks can be run again when a worker is lost, at no cost to the others.
    array = array.rechunk((height, -1), method="tasks")
    # The task holds the reference. As one node of the graph it is sent to each worker once, and unlike
    # scattered data it outlives any worker.
    shared = dask.delayed(task, traverse=False)
    blocks = array.to_delayed()[:, 0]
    calls = [dask.delayed(_call)(shared, block, i * height) for i, block in enumerate(blocks)]
    tick = tick or (lambda done, total: None)
    client = getattr(dask.base.get_scheduler(), "__self__", None)
    return (
        _on_cluster(client, calls, tick) if hasattr(client, "scheduler") else _locally(calls, workers, tick)
    )


def _locally(calls: list[Any], workers: Workers, tick: Tick) -> list[Any]:
    import dask
    from dask.callbacks import Callback

    waiting = {call.key for call in calls}

    def report(key: Any, *_: object) -> None:
        waiting.discard(key)
        tick(len(calls) - len(waiting), len(calls))

    with Callback(posttask=report):
        return list(dask.compute(*calls, num_workers=workers.count))


def _on_cluster(client: Any, calls: list[Any], tick: Tick) -> list[Any]:
    """Results are fetched as they come, so that they neither fill the workers nor die with one."""
    from distributed import as_completed

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        futures = client.compute(calls)
    results = {}
    try:
        for future in as_completed(futures):
            results[future.key] = future.result()
            future.release()
            tick(len(results), len(calls))
    except BaseException:
        client.cancel(futures)
        raise
    return [results[future.key] for future in futures]


def _call(task: Callable[[Any, int], Any], block: Any, first: int) -> Any:
    return task(block, first)


def _converted(
    convert: Callable[[Any], Any] | None, function: Callable[[Any, int], Any], block: Any, first: int
) -> Any:
    block = as_matrix(block)
    return function(block if convert is None else convert(block), first)


def _coordinates(block: Any, convert: Callable[[Any], Any] | None) -> np.ndarray:
    return _converted(convert, lambda x, first: dense(x), block, 0)


class _Take:
    def __init__(self, convert: Callable[[Any], Any] | None, rows: np.ndarray) -> None:
        self._convert, self._rows = convert, rows

    def __call__(self, block: Any, first: int) -> np.ndarray:
        low, high = np.searchsorted(self._rows, [first, first + block.shape[0]])
        return _coordinates(as_matrix(block)[self._rows[low:high] - first], self._convert)


@dataclass(frozen=True)
class _Unusable:
    rows: np.ndarray


class _Apply:
    def __init__(
        self,
        convert: Callable[[Any], Any] | None,
        function: Callable[[np.ndarray, slice], np.ndarray],
        metric: Metric,
        origin: np.ndarray,
    ) -> None:
        self._convert, self._function, self._metric, self._origin = convert, function, metric, origin

    def __call__(self, block: Any, first: int) -> np.ndarray | _Unusable:
        x = _coordinates(block, self._convert)
        if not (finite := np.isfinite(x)).all():
            return _Unusable(first + np.flatnonzero(~finite.all(axis=1)))
        results = []
        for start in range(0, len(x), _MOST_ROWS):
            points = prepare(x[start : start + _MOST_ROWS], self._metric, origin=self._origin)
            results.append(self._function(points, slice(first + start, first + start + len(points))))
        return np.concatenate(results)

"""Sharing rounds of work between threads without leaving compiled code.

The tasks of all rounds are numbered in a row. A thread draws the next number, waits until the earlier rounds are
done, and does that task. No thread waits for another to arrive, so any number of them may join, at any time.
"""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types

from spacemap._core.runtime.jit import inline, intrinsic
from spacemap._core.runtime.threads import Workers
from spacemap._core.simd.ir import INT, LONG, Matrix, call

_DRAWN, _DONE = 0, 16  # in different cache lines
_SPINS = 4000  # about as long as it takes to switch threads
_YIELD = "SwitchToThread" if sys.platform == "win32" else "sched_yield"


def share(workers: Workers, most: int, task: Callable[..., object], *args: object) -> None:
    """Call ``task(tickets, *args)`` on up to ``most`` threads. It loops over :func:`draw` and :func:`finish`."""
    tickets = np.zeros(2 * _DONE, np.int64)
    workers.run(lambda start, stop: task(tickets, *args), min(workers.count, most), 1)


@inline
def draw(tickets: np.ndarray, n_rounds: int, n_tasks: int) -> tuple[int, int]:
    """The round and the task to do next, once it may begin. The round is ``n_rounds`` or more if none is left."""
    turn, task = divmod(_add_one(tickets, _DRAWN), n_tasks)
    spins = 0
    while turn < n_rounds and _read(tickets, _DONE) < turn * n_tasks:
        spins += 1
        if spins > _SPINS:  # the thread that is waited for may need this core
            _yield_core()
    return turn, task


@inline
def finish(tickets: np.ndarray) -> None:
    """Say that a task is done, and make what it wrote visible to later rounds."""
    _add_one(tickets, _DONE)


@intrinsic
def _add_one(_: Any, counters: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        address = Matrix(context, builder, counters, values[0]).address(values[1])
        return builder.atomic_rmw("add", address, LONG(1), "acq_rel")

    return types.int64(counters, types.intp), generate


@intrinsic
def _read(_: Any, counters: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        address = Matrix(context, builder, counters, values[0]).address(values[1])
        return builder.load_atomic(address, "acquire", 8)

    return types.int64(counters, types.intp), generate


@intrinsic
def _yield_core(_: Any) -> Any:
    return types.int32(), lambda context, builder, signature, values: call(builder, _YIELD, INT)

"""Sharing rounds of work between threads without leaving compiled code.

The tasks of all rounds are numbered in a row. A thread draws the next number only once the earlier rounds are done,
and then does that task at once. So a thread that waits holds nothing: if the system pauses it, the others go on
without it. No thread waits for another to arrive or to leave.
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
_YIELDS = 500  # about as long as a task takes
_NAP = 50  # microseconds


def share(workers: Workers, most: int, task: Callable[..., object], *args: object) -> None:
    """Call ``task(tickets, *args)`` on up to ``most`` threads. It loops over :func:`draw` and :func:`finish`.

    The task must not fail between the two, and must touch nothing once no task is left.
    """
    tickets = np.zeros(2 * _DONE, np.int64)
    helpers = workers.start(most - 1, task, tickets, *args)
    task(tickets, *args)
    for helper in helpers:
        helper.cancel()


@inline
def draw(tickets: np.ndarray, n_rounds: int, n_tasks: int) -> tuple[int, int]:
    """The round and the task to do now. The round is ``n_rounds`` once every task is done."""
    waits = 0
    while True:
        number = _read(tickets, _DRAWN)
        turn, task = divmod(number, n_tasks)
        if _read(tickets, _DONE) >= turn * n_tasks:
            if turn == n_rounds or _add_one_if(tickets, _DRAWN, number):
                return turn, task
        elif (waits := waits + 1) > _SPINS + _YIELDS:
            _nap()  # a thread was paused in its task, and the system can move it to a core that is idle
        elif waits > _SPINS:
            _yield_core()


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
def _add_one_if(_: Any, counters: Any, index: Any, expected: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        address = Matrix(context, builder, counters, values[0]).address(values[1])
        swap = builder.cmpxchg(address, values[2], builder.add(values[2], LONG(1)), "acq_rel", "acquire")
        return builder.extract_value(swap, 1)

    return types.boolean(counters, types.intp, types.int64), generate


@intrinsic
def _yield_core(_: Any) -> Any:
    name = "SwitchToThread" if sys.platform == "win32" else "sched_yield"
    return types.int32(), lambda context, builder, signature, values: call(builder, name, INT)


@intrinsic
def _nap(_: Any) -> Any:
    # The shortest sleep of Windows is longer than many epochs.
    name, *operands = ("SwitchToThread",) if sys.platform == "win32" else ("usleep", INT(_NAP))
    return types.int32(), lambda context, builder, signature, values: call(builder, name, INT, *operands)

"""Holding BLAS to one thread during a call, because its sums depend on its number of threads.

Some libraries have one limit for the process, and others one for each thread. The first kind is set by the first
call that begins and put back by the last that ends, in whichever threads they run. The second kind is set and
put back by each thread for itself.
"""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_Limits = list[tuple[Any, int | None]]


class _Calls:
    """The calls that are running, and the process's limits from before the first."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.count = 0
        self.before: _Limits = []


_calls = _Calls()


@contextmanager
def serial() -> Iterator[None]:
    """Within this block, BLAS that is called from this thread uses no other."""
    calls = _calls
    with calls.lock:
        if calls.count == 0:
            calls.before = _limit(per_thread=False)
        calls.count += 1
    own: _Limits = []
    try:
        own = limit_this_thread()
        yield
    finally:
        _restore(own)
        with calls.lock:
            calls.count -= 1
            if calls.count == 0:
                _restore(calls.before)


def limit_this_thread() -> _Limits:
    """For a thread that is started within :func:`serial` and ends there. Returns its earlier limits."""
    return _limit(per_thread=True)


def _limit(*, per_thread: bool) -> _Limits:
    before = [(each, each.num_threads) for each in _libraries() if _is_per_thread(each) == per_thread]
    for library, _ in before:
        _set(library, 1)
    return before


def _restore(limits: _Limits) -> None:
    for library, count in limits:
        if count is not None and library.num_threads == 1:  # any other limit has since been set by its owner
            _set(library, count)


def _set(library: Any, count: int) -> None:
    # From threadpoolctl 3.8, the first thread to set OpenBLAS's limit keeps control, and others are ignored.
    release = getattr(library, "clear_controlling_thread", lambda force: None)
    release(force=True)
    library.set_num_threads(count)
    release(force=True)


def _is_per_thread(library: Any) -> bool:
    """OpenMP has a limit for each thread. So has MKL, where threadpoolctl is new enough to use it."""
    if library.internal_api == "openblas":
        return bool(library.threading_layer == "openmp")
    return "MKL_Set_Num_Threads_Local" in getattr(library, "check_symbols", ())


@cache
def _libraries() -> list[Any]:
    import scipy.linalg  # noqa: F401  (scipy has its own BLAS, which must be loaded to be found)

    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


def _forget_calls() -> None:
    """A forked child has none of the threads that ran them, one of which may have held the lock."""
    global _calls
    _calls = _Calls()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_calls)

"""An ordinary thread pool for kernels that release the GIL.

numba's own pools abort after ``fork`` or when two threads enter them; this one lives for one call.
"""

import itertools
import math
import os
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from numbers import Integral
from typing import Self

from spacemap._core.runtime import blas, cgroups

_LIMITS = ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS")


def count_threads(n_jobs: int | None) -> int:
    """Threads to use: -1 is every CPU that the process may use, and -2 all but one.

    ``None`` is -1, but no more than ``NUMBA_NUM_THREADS`` or ``OMP_NUM_THREADS``.
    """
    if type(n_jobs) is int and n_jobs == 1:  # asked once for each block of cells: spare it the files
        return 1
    available = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    available = math.ceil(min(available, cgroups.cpu_quota()))
    if n_jobs is None:
        # OpenMP takes a list, with a number for each level of nesting.
        asked = (os.environ.get(name, "").partition(",")[0].strip() for name in _LIMITS)
        return min([available, *(int(word) for word in asked if word.isdecimal() and int(word) > 0)])
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, Integral) or n_jobs == 0:
        raise ValueError(f"`n_jobs` must be a number of threads, or -1 or None for all CPUs, not {n_jobs!r}.")
    return min(int(n_jobs), available) if n_jobs > 0 else max(1, available + 1 + int(n_jobs))


class Workers:
    """The threads of one call. Outside a ``with`` block, all work is done by the caller's thread."""

    def __init__(self, n_jobs: int | None = None) -> None:
        self.count = count_threads(n_jobs)
        self._pool: ThreadPoolExecutor | None = None

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            stack.enter_context(blas.serial())
            if self.count > 1:
                self._pool = ThreadPoolExecutor(self.count - 1, "spacemap", blas.limit_this_thread)
                stack.callback(self._pool.shutdown, cancel_futures=True)
            self._close = stack.pop_all().close
        return self

    def __exit__(self, *_: object) -> None:
        self._pool = None
        self._close()

    def start(self, most: int, task: Callable[..., object], *args: object) -> list[Future]:
        """Offer ``task(*args)`` to up to ``most`` threads beside the caller's, and do not wait for them."""
        return (
            [self._pool.submit(task, *args) for _ in range(min(self.count - 1, most))] if self._pool else []
        )

    def run(self, task: Callable[..., object], n_items: int, chunk: int, *args: object) -> None:
        """Call ``task(start, stop, *args)`` on each chunk of ``range(n_items)``.

        The chunks do not depend on the number of threads, so neither does the result of tasks that write
        only their own rows. An error or Ctrl-C stops every thread at the end of its chunk.
        """
        starts = itertools.count(0, chunk)
        failed: list[bool] = []

        def drain() -> None:
            try:
                while not failed and (start := next(starts)) < n_items:
                    task(start, min(start + chunk, n_items), *args)
            except BaseException:
                failed.append(True)
                raise

        futures = self.start(-(-n_items // chunk) - 1, drain)
        drain()
        for future in futures:
            if not future.cancel():
                future.result()

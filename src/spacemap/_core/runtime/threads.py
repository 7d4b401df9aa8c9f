"""An ordinary thread pool for kernels that release the GIL.

numba's own pools abort after ``fork`` or when two threads enter them; this one lives for one call.
"""

import itertools
import math
import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from numbers import Integral
from typing import Any, Self

from threadpoolctl import ThreadpoolController

from spacemap._core.runtime import cgroups


def count_threads(n_jobs: int | None) -> int:
    """Threads to use: ``None`` or -1 is every CPU that the process may use, -2 all but one."""
    if type(n_jobs) is int and n_jobs == 1:  # asked once for each block of cells: spare it the files
        return 1
    available = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    available = math.ceil(min(available, cgroups.cpu_quota()))
    if n_jobs is None:
        return available
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, Integral) or n_jobs == 0:
        raise ValueError(f"`n_jobs` must be a number of threads, or -1 or None for all CPUs, not {n_jobs!r}.")
    return min(int(n_jobs), available) if n_jobs > 0 else max(1, available + 1 + int(n_jobs))


class _SerialBlas:
    """Keeps BLAS on one thread while any call is running: its sums depend on its thread count."""

    def __init__(self) -> None:
        self.reset()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self.reset)

    def reset(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._limit: Any = None

    def acquire(self) -> None:
        with self._lock:
            if self._users == 0:
                self._limit = _blas().limit(limits=1)
            self._users += 1

    def release(self) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                self._limit.restore_original_limits()


@cache
def _blas() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (scipy has its own BLAS, which must be loaded to be found)

    return ThreadpoolController().select(user_api="blas")


_SERIAL_BLAS = _SerialBlas()


class Workers:
    """The threads of one call. Outside a ``with`` block, all work is done by the caller's thread."""

    def __init__(self, n_jobs: int | None = None) -> None:
        self.count = count_threads(n_jobs)
        self._pool: ThreadPoolExecutor | None = None

    def __enter__(self) -> Self:
        _SERIAL_BLAS.acquire()
        if self.count > 1:
            self._pool = ThreadPoolExecutor(self.count - 1, thread_name_prefix="spacemap")
        return self

    def __exit__(self, *_: object) -> None:
        pool, self._pool = self._pool, None
        try:
            if pool is not None:
                pool.shutdown(cancel_futures=True)
        finally:
            _SERIAL_BLAS.release()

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

        helpers = min(self.count, -(-n_items // chunk)) - 1
        futures = [self._pool.submit(drain) for _ in range(helpers)] if self._pool else []
        drain()
        for future in futures:
            if not future.cancel():
                future.result()

import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from spacemap._core.runtime import blas, threads
from spacemap._core.runtime.threads import Workers, count_threads


class Library:
    """An OpenBLAS of 8 threads, whose limit is the process's or, under OpenMP, each thread's."""

    internal_api = "openblas"

    def __init__(self, layer):
        self.threading_layer = layer
        self.state = threading.local() if layer == "openmp" else SimpleNamespace()

    @property
    def num_threads(self):
        return getattr(self.state, "count", 8)

    def set_num_threads(self, count):
        self.state.count = count


@pytest.fixture(params=["pthreads", "openmp"])
def library(request, monkeypatch):
    library = Library(request.param)
    monkeypatch.setattr(blas, "_libraries", lambda: [library])
    return library


@pytest.fixture
def other():
    """Runs a function in a second thread, which is always the same."""
    with ThreadPoolExecutor(1) as pool:
        yield lambda function: pool.submit(function).result()


@pytest.fixture
def eight_cpus(monkeypatch):
    monkeypatch.setattr(threads.os, "sched_getaffinity", lambda _: range(8), raising=False)
    monkeypatch.setattr(threads.cgroups, "cpu_quota", lambda: 8)


def test_overlapping_calls_each_keep_the_limit_and_give_it_back(library, other):
    second = Workers(1)
    with Workers(1):
        other(second.__enter__)
        assert library.num_threads == 1
    assert other(lambda: library.num_threads) == 1
    other(second.__exit__)
    assert (library.num_threads, other(lambda: library.num_threads)) == (8, 8)


def test_the_pools_threads_are_limited(library, eight_cpus):
    together, seen = threading.Barrier(3), []
    with Workers(3) as workers:
        workers.run(lambda start, stop: (together.wait(30), seen.append(library.num_threads)), 3, 1)
    assert seen == [1, 1, 1]


def test_a_limit_that_another_thread_sets_meanwhile_stays(library, other):
    with Workers(1):
        other(lambda: library.set_num_threads(3))
    assert other(lambda: library.num_threads) == 3


def test_the_installed_blas_is_limited_from_a_second_thread(other):
    def limits():
        return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}

    def within():
        with Workers(1):
            return limits()

    if not within():
        pytest.skip("threadpoolctl knows no BLAS here")
    with threadpool_limits(2, "blas"):
        before = limits()
        assert other(within) == {1}
        assert limits() == before


@pytest.mark.parametrize(
    ("numba", "openmp", "expected"),
    [("", "", 8), ("3", "", 3), ("", "4,2", 4), ("5", "2", 2), ("64", "", 8), ("0", "many", 8)],
)
def test_the_environment_limits_only_the_default(eight_cpus, monkeypatch, numba, openmp, expected):
    monkeypatch.setenv("NUMBA_NUM_THREADS", numba)
    monkeypatch.setenv("OMP_NUM_THREADS", openmp)
    assert [count_threads(n_jobs) for n_jobs in (None, 6, -1)] == [expected, 6, 8]

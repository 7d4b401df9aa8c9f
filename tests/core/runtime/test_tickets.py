import threading
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest

from spacemap._core.runtime import threads
from spacemap._core.runtime.tickets import draw, finish, share

ROUNDS, TASKS = 200, 7


@numba.njit(nogil=True)
def add_up(tickets, sums):
    """Each task adds the whole of the last round to its own number, so one done early, twice or never shows."""
    while True:
        turn, task = draw(tickets, ROUNDS, TASKS)
        if turn == ROUNDS:
            return
        for other in range(TASKS):
            sums[turn + 1, task] += sums[turn, other] % 1009 + task
        finish(tickets)


@pytest.fixture
def workers(monkeypatch):
    monkeypatch.setattr(threads, "count_threads", lambda n_jobs: n_jobs)
    with threads.Workers(4) as workers:
        yield workers


def expected():
    sums = np.zeros((ROUNDS + 1, TASKS), np.int64)
    for turn in range(ROUNDS):
        sums[turn + 1] = (sums[turn] % 1009).sum() + TASKS * np.arange(TASKS)
    return sums


def test_each_task_is_done_once_and_after_the_round_before(workers):
    sums, together = np.zeros_like(expected()), threading.Barrier(4)
    add_up.compile((numba.int64[::1], numba.int64[:, ::1]))
    share(workers, 4, lambda tickets: (together.wait(60), add_up(tickets, sums)))
    np.testing.assert_array_equal(sums, expected())


def test_a_paused_thread_is_not_waited_for_and_changes_nothing_when_it_goes_on(workers):
    sums, caller = np.zeros_like(expected()), threading.current_thread()
    paused, go_on, left = (threading.Event() for _ in range(3))

    def task(tickets):
        if threading.current_thread() is caller:
            paused.wait(60)
            add_up(tickets, sums)
        else:
            paused.set()
            go_on.wait(60)
            add_up(tickets, sums)
            left.set()

    share(workers, 2, task)
    assert not left.is_set()
    np.testing.assert_array_equal(sums, expected())
    go_on.set()
    assert left.wait(60)
    np.testing.assert_array_equal(sums, expected())


def test_a_thread_that_waits_for_a_round_holds_no_task(workers):
    take = numba.njit(nogil=True)(lambda tickets: draw(tickets, 2, 1))
    done = numba.njit(nogil=True)(lambda tickets: finish(tickets))

    def task(tickets):
        assert take(tickets) == (0, 0)
        before = tickets.copy()
        with ThreadPoolExecutor(1) as pool:
            waiting = pool.submit(take, tickets)
            threading.Event().wait(0.2)
            meanwhile, early = tickets.copy(), waiting.done()
            done(tickets)
        assert not early and waiting.result() == (1, 0)
        np.testing.assert_array_equal(meanwhile, before)

    share(workers, 1, task)

import multiprocessing
import os
import threading
from concurrent.futures import ThreadPoolExecutor

import anndata as ad
import dask.array as da
import numpy as np
import pytest
from stored_graphs import embed

import spacemap as sm
from spacemap._core.runtime import memory


@pytest.fixture
def cells():
    """Enough cells for several chunks of work."""
    return ad.AnnData(np.random.default_rng(0).normal(size=(9000, 3)).astype("f"))


@pytest.fixture
def started(monkeypatch):
    """The threads that are started."""
    threads, start = [], threading.Thread.start
    monkeypatch.setattr(threading.Thread, "start", lambda self: (threads.append(self), start(self)))
    return threads


@pytest.mark.skipif(not hasattr(os, "fork"), reason="no fork here")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_after_fork(cells):
    expected = embed(cells)[0]
    with multiprocessing.get_context("fork").Pool(1) as pool:
        np.testing.assert_array_equal(pool.apply_async(embed, (cells,)).get(60)[0], expected)


def test_from_several_threads(cells):
    expected = embed(cells.copy())[0]
    with ThreadPoolExecutor(3) as pool:
        for positions, _ in pool.map(embed, [cells.copy() for _ in range(3)]):
            np.testing.assert_array_equal(positions, expected)


def test_one_job_starts_no_thread(cells, started):
    embed(cells, n_jobs=1)
    assert not started


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="no CPU affinity here")
def test_affinity_is_respected(cells, started):
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(allowed)})
    try:
        embed(cells)
    finally:
        os.sched_setaffinity(0, allowed)
    assert not started


def test_what_cannot_fit_is_refused_with_its_estimate(cells, monkeypatch):
    monkeypatch.setattr(memory, "capacity", lambda: 10**9)
    with pytest.raises(ValueError, match=r"8,999 neighbours .* about 3\.9 GB .* 1\.0 GB"):
        embed(cells, n_middle=10**6)
    with pytest.raises(ValueError, match="GB"):
        sm.pp.neighbors(cells, 5000)
    with pytest.raises(ValueError, match=r"Loading `adata\.X` would need about 3\.6 GB"):
        embed(ad.AnnData(da.zeros((9000, 50_000))))

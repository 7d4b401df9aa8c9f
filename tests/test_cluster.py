"""Real Dask processes, on the loopback interface."""

import logging
import os
import socket
import sys

import anndata as ad
import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import spacemap as sm
from spacemap._cli import main

OPTIONS = {"fit_size": 300, "n_epochs": 30}
FLAGS = ["--fit-size", "300", "--n-epochs", "30"]


def cells(points):
    return ad.AnnData(obs=pd.DataFrame(index=np.arange(len(points)).astype(str)), obsm={"X_pca": points})


@pytest.fixture(scope="module")
def expected():
    rng = np.random.default_rng(0)
    adata = cells((rng.normal(size=(8000, 6)) + 8 * np.eye(6)[np.arange(8000) % 3]).astype(np.float32))
    sm.tl.spacemap(adata, **OPTIONS)
    return adata


@pytest.fixture(scope="module")
def cluster():
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.CRITICAL}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **options) as cluster:
        yield cluster


def assert_same(found, expected):
    np.testing.assert_array_equal(found.obsm["X_spacemap"], expected.obsm["X_spacemap"])
    pd.testing.assert_frame_equal(found.obs, expected.obs, check_index_type=False, check_exact=True)


@pytest.mark.parametrize(
    ("suffix", "remote"), [("zarr", True), ("h5ad", True), ("zarr", False), ("h5ad", False)]
)
def test_the_command_gives_the_same_map(expected, cluster, tmp_path, monkeypatch, suffix, remote):
    monkeypatch.chdir(tmp_path)
    getattr(cells(expected.obsm["X_pca"]), f"write_{suffix}")(f"in.{suffix}")
    before = cluster.scheduler.n_tasks
    flags = [*FLAGS, "--scheduler", cluster.scheduler_address] if remote else FLAGS
    assert main(["embed", f"in.{suffix}", "-o", "out.h5ad", *flags]) == 0
    assert (cluster.scheduler.n_tasks > before) == remote
    assert_same(ad.read_h5ad("out.h5ad"), expected)


@pytest.mark.parametrize("kill", [False, True])
def test_the_map_is_the_same_on_two_workers_even_if_one_dies(expected, cluster, tmp_path, kill):
    def read(block, block_id=None):
        """Note who reads each block. The fourth pass over the data is the one that places the cells."""
        with (log := tmp_path / str(block_id[0])).open("a") as file:
            print(os.getpid(), file=file)
        if kill and block_id[0] == 8 and len(log.read_text().split()) == 4:
            os._exit(1)
        return block

    points = expected.obsm["X_pca"]
    adata = cells(da.from_array(points, (500, 6)).map_blocks(read, meta=points[:0]))
    with Client(cluster) as client:
        workers = {str(pid) for pid in client.run(os.getpid).values()}
        sm.tl.spacemap(adata, **OPTIONS)
    assert_same(adata, expected)
    readers = {pid for log in tmp_path.iterdir() for pid in log.read_text().split()}
    assert len(workers) == 2 and workers <= readers and str(os.getpid()) not in readers
    assert len((tmp_path / "8").read_text().split()) == 4 + kill


def test_scheduler_errors(blobs, tmp_path, capsys, monkeypatch):
    blobs.write_h5ad(source := tmp_path / "in.h5ad")
    with socket.socket() as silent, dask.config.set({"distributed.comm.timeouts.connect": "0.2s"}):
        silent.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        command = ["embed", str(source), "-o", str(tmp_path / "out.h5ad"), "--scheduler", address]
        assert main(command) == 1 and "--fit-size" in capsys.readouterr().err
        assert main(command + FLAGS) == 1 and "Cannot reach" in capsys.readouterr().err
        monkeypatch.setitem(sys.modules, "distributed", None)
        assert main(command + FLAGS) == 1 and "spacemap[dask]" in capsys.readouterr().err
    assert list(tmp_path.iterdir()) == [source]


def test_fit_size_with_a_stored_graph_bridges_and_a_picture(blobs, tmp_path):
    blobs.write_h5ad(source := tmp_path / "in.h5ad")
    flags = ["--fit-size", "150", "--groupby", "label", "--plot", str(tmp_path / "map.png")]
    assert main(["embed", str(source), "-o", str(tmp_path / "out.h5ad"), *flags]) == 0
    found = ad.read_h5ad(tmp_path / "out.h5ad")
    assert (found.obs["spacemap_fit_weight"] > 0).sum() == 150 and "spacemap_bridges" in found.uns

"""Time and memory. Writes the tables and pictures of docs/benchmarks.md. Run it on an idle machine.

python benchmarks/speed.py race FOLDER      every method on real data, beside its peers
python benchmarks/speed.py rival FOLDER     beside umap-learn 0.6, which needs Python 3.12 or later
python benchmarks/speed.py curve FOLDER     from PCs to a map, on 10,000 to 1,000,000 grown cells
python benchmarks/speed.py threads FOLDER   one thread against two, and the serial share
python benchmarks/speed.py start            a new process, with and without compiled code on disk

FOLDER holds fashion_mnist.h5ad, flow_spectre_cns.h5ad and kang_doublets.h5ad.
"""

import argparse
import multiprocessing
import os
import subprocess
import sys
import tempfile
import threading
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path
from time import perf_counter
from typing import Any
from unittest.mock import patch

import anndata as ad
import numpy as np
import psutil
from common import read_cells, seconds, with_graph, write_picture, write_table
from noisy_cells import noisy_cells

import spacemap as sm
from spacemap._core.runtime.threads import Workers
from spacemap._methods import balanced, fields, stages
from spacemap.tl import _embed as embed

SIZES = 10_000, 100_000, 300_000, 1_000_000
STAGES = {
    "search": [(embed, "read_cells")],
    "geometry": [(fields, "measure"), (fields, "similarities")],
    "hierarchy": [(balanced, "weigh_by_shared"), (balanced, "coarsen")],
    "shape stage": [(stages.Stages, "shape")],
    "detail stage": [(stages.Stages, "detail")],
}
PEERS = "`sc.tl.umap`", "manifolds-rs UMAP"


@contextmanager
def clocked(stages: dict[str, list[tuple[object, str]]]) -> Iterator[Counter]:
    """Seconds spent in each stage's functions."""
    spent: Counter = Counter()

    def wrap(stage: str, function: Callable) -> Callable:
        def timed(*args: object, **options: object) -> object:
            start, before = perf_counter(), spent[stage]
            result = function(*args, **options)
            spent[stage] = before + perf_counter() - start  # a call within a call counts once
            return result

        return timed

    with ExitStack() as stack:
        for stage, places in stages.items():
            for owner, name in places:
                stack.enter_context(patch.object(owner, name, wrap(stage, getattr(owner, name))))
        yield spent


def peak_megabytes(call: Callable[[], object]) -> float:
    """The most resident memory during a call, above what there was before it."""
    process, done = psutil.Process(), threading.Event()
    seen = [process.memory_info().rss]

    def watch() -> None:
        while not done.wait(0.005):
            seen.append(process.memory_info().rss)

    watcher = threading.Thread(target=watch)
    watcher.start()
    call()
    done.set()
    watcher.join()
    return (max(seen) - seen[0]) / 1e6


def in_new_process(function: Callable, *args: object) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def grown(folder: Path, n: int) -> ad.AnnData:
    return noisy_cells(folder / "kang_doublets.h5ad", n)


def from_pcs(folder: Path, n: int) -> list[str]:
    """One call with no stored graph, in a warm process."""
    sm.tl.spacemap(grown(folder, 20_000), n_epochs=30)
    adata, whole = grown(folder, n), []
    with clocked(STAGES) as spent:
        memory = peak_megabytes(lambda: whole.append(seconds(sm.tl.spacemap, adata)))
    if n == SIZES[-1]:
        write_picture("million", sm.pl.spacemap(adata, color="label", show=False).figure, 130)
    return [
        f"{n:,}",
        *(f"{t:.2f}" for t in (*whole, *(spent[stage] for stage in STAGES))),
        f"{memory:.0f} MB",
    ]


def curve(folder: Path) -> None:
    rows = [in_new_process(from_pcs, folder, n) for n in SIZES]
    write_table("speed_stages", ["cells", "whole call", *STAGES, "peak memory"], rows)


def race(folder: Path) -> None:
    import peers

    theirs, rows = [peers.PEERS[name] for name in PEERS], []
    tools = {f"`sm.tl.{tool.__name__}`": tool for tool in (sm.tl.spacemap, sm.tl.umap, sm.tl.scalemap)}
    for name in ("flow_spectre_cns", "fashion_mnist"):
        adata = with_graph(folder / f"{name}.h5ad")
        small = ad.AnnData(obsm={"X_pca": adata.obsm["X_pca"][:: adata.n_obs // 700].copy()})
        sm.pp.neighbors(small)
        for call in (*tools.values(), *theirs):
            call(small)
        times = [seconds(peer, adata) for peer in theirs]
        for method, tool in tools.items():
            ours = np.median([seconds(tool, adata) for _ in range(3)])
            ratios = (f"{t:.1f} s ({t / ours:.0f}x)" for t in times)
            rows.append([f"{name}, {adata.n_obs:,}", method, f"{ours:.2f} s", *ratios])
    write_table("speed_race", ["data", "method", "time", *PEERS], rows)


def rival(folder: Path) -> None:
    """umap-learn 0.6 has a new optimiser, which scanpy does not call. Both start from the same neighbours."""
    import umap

    def calls(points: np.ndarray) -> list[Callable[[], object]]:
        adata = sm.pp.neighbors(ad.AnnData(obsm={"X_pca": points}), copy=True)
        graph, rows = adata.obsp["distances"], np.arange(len(points), dtype=np.int32)
        cells, distances = (each.reshape(len(points), -1) for each in (graph.indices, graph.data))
        order = distances.argsort(axis=1)[:, -14:]
        cells, distances = (np.take_along_axis(each, order, axis=1) for each in (cells, distances))
        found = np.column_stack([rows, cells]), np.pad(distances, ((0, 0), (1, 0))).astype(np.float32)
        model = umap.UMAP(compatibility_layout=False, precomputed_knn=found)
        return [lambda: sm.tl.spacemap(adata), lambda: model.fit_transform(points)]

    rows = []
    for name in ("flow_spectre_cns", "fashion_mnist"):
        points = read_cells(folder / f"{name}.h5ad").obsm["X_pca"]
        for call in calls(points[:6000]):
            call()
        ours, theirs = np.median([[seconds(call) for call in calls(points)] for _ in range(3)], axis=0)
        rows.append([f"{name}, {len(points):,}", f"{ours:.2f} s", f"{theirs:.1f} s ({theirs / ours:.0f}x)"])
    write_table("speed_rival", ["data", "`sm.tl.spacemap`", f"umap-learn {umap.__version__}"], rows)


def threads(folder: Path) -> None:
    """What `Workers.run` is given can be shared between threads; the rest of a call is serial."""
    adata = with_graph(folder / "fashion_mnist.h5ad")
    sm.tl.spacemap(adata)
    times = np.array([[seconds(sm.tl.spacemap, adata, n_jobs=count) for count in (1, 2)] for _ in range(10)])
    row = [*(f"{t:.2f} s" for t in np.median(times, axis=0)), f"{np.median(times[:, 0] / times[:, 1]):.2f}"]
    write_table("speed_threads", ["one thread", "two threads", "ratio"], [row])

    sm.tl.spacemap(grown(folder, 20_000), n_epochs=30)
    with clocked({"shared": [(Workers, "run")]}) as spent:
        whole = seconds(sm.tl.spacemap, grown(folder, SIZES[-1]), n_jobs=1)
    serial = whole - spent["shared"]
    row = [
        f"{whole:.1f} s",
        f"{serial / whole:.1%}",
        *(f"{serial + spent['shared'] / k:.0f} s" for k in (8, 32)),
    ]
    write_table(
        "speed_serial", ["one thread", "serial share", "8 threads, estimated", "32 threads, estimated"], [row]
    )


def start() -> None:
    load = "import scanpy as sc; adata = sc.AnnData(obsm={'X_pca': sc.datasets.pbmc68k_reduced().obsm['X_pca']}); "
    rows = []
    for tool, call in (
        ("`sm.tl.spacemap`", "import spacemap; spacemap.tl.spacemap(adata)"),
        ("`sc.pp.neighbors` and `sc.tl.umap`", "sc.pp.neighbors(adata, use_rep='X_pca'); sc.tl.umap(adata)"),
        ("imports and loading alone", ""),
    ):
        with tempfile.TemporaryDirectory() as cache:
            environment = os.environ | {"NUMBA_CACHE_DIR": cache}
            command = [sys.executable, "-W", "ignore", "-c", load + call]
            first, *later = (seconds(subprocess.run, command, env=environment, check=True) for _ in range(3))
        rows.append([tool, f"{first:.1f} s", f"{min(later):.1f} s"])
    write_table("speed_start", ["a new process runs", "first ever", "later"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("task", choices=["curve", "race", "rival", "start", "threads"])
    parser.add_argument("folder", type=Path, nargs="?")
    arguments = parser.parse_args()
    if arguments.task == "start":
        start()
    elif arguments.folder is None:
        parser.error("name a folder of .h5ad files")
    else:
        {"race": race, "rival": rival, "curve": curve, "threads": threads}[arguments.task](arguments.folder)

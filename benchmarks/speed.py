"""Time and memory. Writes the tables and pictures of docs/speed.md. Run it on an idle machine.

python benchmarks/speed.py curve FOLDER    by stage from 10,000 to 1,000,000 cells, beside the peers
python benchmarks/speed.py race FOLDER     every method on real cells, beside its peers
python benchmarks/speed.py start           a new process, with and without compiled code on disk
python benchmarks/speed.py pairs FOLDER    time per pair, for this processor and for AVX2

FOLDER holds fashion_mnist.h5ad, flow_spectre_cns.h5ad and sadefeldman_melanoma.h5ad.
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
from unittest.mock import patch

import anndata as ad
import numpy as np
import psutil
from common import read_cells, seconds, with_graph, write_picture, write_table
from matplotlib import pyplot as plt

import spacemap as sm
from spacemap._core.layout import engine
from spacemap._methods import balanced, fields
from spacemap.tl import _embed as embed

SIZES = 10_000, 30_000, 100_000, 300_000, 1_000_000
STAGES = {
    "reading": [(embed, "read_cells")],
    "geometry": [(fields, "measure")],
    "similarities": [(fields, "similarities"), (balanced, "balance")],
    "anchor": [(balanced, name) for name in ("partition", "place", "spread")],
    "layout": [
        (balanced, "edge_table"),
        (balanced._Stages, "coarse"),
        (balanced._Stages, "fine"),
        (balanced, "rescue"),
    ],
}


@contextmanager
def clocked(stages: dict[str, list[tuple[object, str]]]) -> Iterator[Counter]:
    """Seconds spent in each stage's functions."""
    spent: Counter = Counter()

    def wrap(stage: str, function: Callable) -> Callable:
        def timed(*args: object, **options: object) -> object:
            start = perf_counter()
            result = function(*args, **options)
            spent[stage] += perf_counter() - start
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


def in_new_process(function: Callable, *args: object, **environment: str) -> object:
    with (
        patch.dict(os.environ, environment),
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool,
    ):
        return pool.submit(function, *args).result()


def fashion(folder: Path, n: int) -> ad.AnnData:
    """Real images up to 70,000. Beyond, each is a real one moved towards three of its neighbours, plus noise."""
    real = read_cells(folder / "fashion_mnist.h5ad")
    if n <= real.n_obs:
        return real[:n].copy()
    sm.pp.neighbors(real)
    rng, x, graph = np.random.default_rng(0), real.obsm["X_pca"], real.obsp["distances"]
    rows = rng.integers(len(x), size=n)
    points = x[rows]
    for _ in range(3):
        edges = graph.indptr[rows] + rng.integers(14, size=n)
        points += (x[graph.indices[edges]] - points) * 0.7 * rng.random((n, 1), np.float32)
    points += rng.standard_normal(points.shape, np.float32) * (graph.data[edges, None] / 10).astype(
        np.float32
    )
    return ad.AnnData(obs={"label": real.obs["label"].array[rows]}, obsm={"X_pca": points})


def memory_from_points(folder: Path, n: int) -> float:
    sm.tl.spacemap(fashion(folder, 9000), n_epochs=30)
    adata = fashion(folder, n)
    return peak_megabytes(lambda: sm.tl.spacemap(adata))


def umap_peers() -> dict[str, Callable]:
    import peers

    named = {name: peers.PEERS[name] for name in ("`sc.tl.umap`", "manifolds-rs UMAP")}
    return named | {"umap-learn, threads": peers.threaded_umap}


def warm_up(adata: ad.AnnData, *calls: Callable) -> None:
    small = ad.AnnData(obsm={"X_pca": adata.obsm["X_pca"][:: adata.n_obs // 700].copy()})
    sm.pp.neighbors(small)
    for call in calls:
        call(small)


def curve(folder: Path, peers_up_to: int) -> None:
    peers = umap_peers()
    warm_up(fashion(folder, 9000), sm.tl.spacemap, *peers.values())
    sm.pp.neighbors(fashion(folder, 9000))
    times: dict[str, dict[int, float]] = {name: {} for name in ("`sm.tl.spacemap`", *peers)}
    by_stage = []
    for n in SIZES:
        memory = in_new_process(memory_from_points, folder, n)
        adata = fashion(folder, n)
        search = seconds(sm.pp.neighbors, adata)
        runs = []
        for _ in range(2):
            with clocked(STAGES) as spent:
                runs.append((seconds(sm.tl.spacemap, adata), [spent[stage] for stage in STAGES]))
        times["`sm.tl.spacemap`"][n], stages = min(runs)
        by_stage.append([f"{n:,}", *(f"{t:.2f}" for t in (search, *stages)), f"{memory:.0f} MB"])
        for name, peer in peers.items() if n <= peers_up_to else ():
            times[name][n] = seconds(peer, adata)
    write_table("speed_stages", ["cells", "search", *STAGES, "peak memory"], by_stage)
    ours = times["`sm.tl.spacemap`"]
    write_table(
        "speed_curve",
        ["cells", *times],
        (
            [f"{n:,}", f"{ours[n]:.2f} s"]
            + [
                f"{t[n]:.1f} s ({t[n] / ours[n]:.0f}x)" if n in t else "not run"
                for t in list(times.values())[1:]
            ]
            for n in SIZES
        ),
    )
    figure, ax = plt.subplots(figsize=(6, 4), layout="constrained")
    for name, measured in times.items():
        ax.loglog(list(measured), list(measured.values()), "o-", label=name.strip("`"))
    ax.set(xlabel="cells", ylabel="seconds, from a stored graph")
    ax.legend(frameon=False)
    write_picture("speed", figure)
    sm.pl.compare(adata, "spacemap", groupby="label", show=False)
    write_picture("million", plt.gcf(), 130)


def race(folder: Path) -> None:
    from peers import PEERS

    peers, rows = umap_peers(), []
    tools = {f"`sm.tl.{tool.__name__}`": tool for tool in (sm.tl.spacemap, sm.tl.umap, sm.tl.scalemap)}
    for name in ("fashion_mnist", "flow_spectre_cns"):
        adata = with_graph(folder / f"{name}.h5ad")
        warm_up(adata, *tools.values(), *peers.values())
        theirs = [seconds(peer, adata) for peer in peers.values()]
        for method, tool in tools.items():
            ours = min(seconds(tool, adata) for _ in range(2))
            rows.append(
                [f"{name}, {adata.n_obs:,}", method, f"{ours:.2f} s", *(f"{t / ours:.0f}x" for t in theirs)]
            )
    write_table("speed_race", ["cells", "method", "time", *peers], rows)

    adata, authors = read_cells(folder / "sadefeldman_melanoma.h5ad"), PEERS["ScaleMAP, authors' package"]
    for call in (sm.tl.scalemap, authors):
        call(adata[:9000].copy())  # enough cells to compile both approximate searches
    ours, theirs = seconds(sm.tl.scalemap, adata), seconds(authors, adata)
    row = [f"{adata.n_obs:,}", f"{ours:.2f} s", f"{theirs:.1f} s", f"{theirs / ours:.0f}x"]
    write_table("speed_scalemap", ["cells", "`sm.tl.scalemap`", "authors' package", "ratio"], [row])


def start() -> None:
    load = "import scanpy as sc; adata = sc.datasets.pbmc68k_reduced(); "
    rows = []
    for tool, call in (
        ("`sm.tl.spacemap`", "import spacemap; spacemap.tl.spacemap(adata)"),
        ("`sc.tl.umap`", "sc.tl.umap(adata)"),
        ("imports and loading alone", ""),
    ):
        with tempfile.TemporaryDirectory() as cache:
            environment = os.environ | {"NUMBA_CACHE_DIR": cache}
            command = [sys.executable, "-W", "ignore", "-c", load + call]
            first, *later = (seconds(subprocess.run, command, env=environment, check=True) for _ in range(3))
        rows.append([tool, f"{first:.1f} s", f"{min(later):.1f} s"])
    write_table("speed_start", ["a new process runs", "first ever", "later"], rows)


def nanoseconds_per_pair(folder: Path) -> list[float]:
    """On one thread: the epoch loop on cells that fit the cache and on 70,000; the whole call."""
    recipe, found = balanced.RECIPE, []
    pairs = recipe.coarse_epochs * (8 + 16) + recipe.fine_epochs * (8 + 32)
    for n in (4000, 70_000):
        adata = fashion(folder, n)
        sm.pp.neighbors(adata)
        runs = []
        for _ in range(3):
            with clocked({"loop": [(engine, "epoch")]}) as spent:
                runs.append((seconds(sm.tl.spacemap, adata, n_jobs=1), spent["loop"]))
        whole, loop = (1e9 * t / (n * pairs) for t in min(runs))
        found.append(loop)
    return [*found, whole]


def pairs(folder: Path) -> None:
    rows = []
    with tempfile.TemporaryDirectory() as cache:
        avx2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "", "NUMBA_CACHE_DIR": cache}
        for name, environment in (("this processor", {}), ("AVX2 (Haswell)", avx2)):
            rows.append(
                [name, *(f"{t:.2f} ns" for t in in_new_process(nanoseconds_per_pair, folder, **environment))]
            )
    header = ["compiled for", "bare loop, 4,000 cells", "bare loop, 70,000", "whole call, 70,000"]
    write_table("speed_pairs", header, rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("task", choices=["curve", "race", "start", "pairs"])
    parser.add_argument("folder", type=Path, nargs="?")
    parser.add_argument(
        "--peers-up-to", type=int, default=SIZES[-1], help="cells; at a million they take most of an hour"
    )
    arguments = parser.parse_args()
    if arguments.task == "start":
        start()
    elif arguments.folder is None:
        parser.error("name a folder of .h5ad files")
    elif arguments.task == "curve":
        curve(arguments.folder, arguments.peers_up_to)
    else:
        {"race": race, "pairs": pairs}[arguments.task](arguments.folder)

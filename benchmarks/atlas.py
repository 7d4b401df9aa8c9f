"""Maps that are fitted to a sample. Writes the tables and the picture of docs/large-data.md.

python benchmarks/atlas.py scale SCRATCH
python benchmarks/atlas.py quality FOLDER

`scale` maps a simulated atlas from zarr on two Dask workers and then on one. It writes 1 GB under SCRATCH and
removes it. `quality` compares with laying out every cell; FOLDER holds fashion_mnist and flow_spectre_cns.
"""

import argparse
import io
import logging
import tempfile
import threading
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from time import perf_counter

import anndata as ad
import atlas_cells
import numpy as np
import pandas as pd
import psutil
import scanpy as sc
import zarr
from common import read_cells, write_picture, write_table
from distributed import Client, LocalCluster
from matplotlib.figure import Figure
from scipy.spatial import KDTree

import spacemap as sm

FIT_SIZE = 200_000
TARGET = 100_000_000
STAGES = {"drawing": "drawing the sample", "laying": "laying it out", "placing": "placing"}


def write_atlas(path: Path, n: int) -> None:
    ad.AnnData(obs=pd.DataFrame(index=np.arange(n).astype(str))).write_zarr(path)
    root = zarr.open_group(path, use_consolidated=False)
    shape, chunks = (n, atlas_cells.N_PCS), (atlas_cells.BLOCK, atlas_cells.N_PCS)
    pcs = root["obsm"].create_array("X_pca", shape=shape, chunks=chunks, dtype="float32")
    pcs.attrs.update({"encoding-type": "array", "encoding-version": "0.2.0"})
    labels = np.empty(n, np.int8)
    for number, start in enumerate(range(0, n, atlas_cells.BLOCK)):
        rows = slice(start, min(start + atlas_cells.BLOCK, n))
        pcs[rows], labels[rows] = atlas_cells.block(number, rows.stop - start)
    zarr.consolidate_metadata(path)
    np.save(path.with_suffix(".npy"), labels)


class Stopwatch(io.StringIO):
    """A log file that notes when each message came, by its first word."""

    def __init__(self) -> None:
        super().__init__()
        self.times: dict[str, float] = {}

    def write(self, text: str) -> int:
        """Keep the time, and drop the text."""
        self.times.update(dict.fromkeys(text.split()[:1], perf_counter()))
        return len(text)


@contextmanager
def peak_memory(pids: list[int]) -> Iterator[np.ndarray]:
    """Resident bytes of each process, read twenty times a second."""
    processes, peaks, done = [psutil.Process(pid) for pid in pids], np.zeros(len(pids)), threading.Event()

    def watch() -> None:
        while not done.wait(0.05):
            np.maximum(peaks, [process.memory_info().rss for process in processes], out=peaks)

    (watcher := threading.Thread(target=watch)).start()
    try:
        yield peaks
    finally:
        done.set()
        watcher.join()


@dataclass
class Measured:
    """One run."""

    positions: np.ndarray
    fitted: np.ndarray
    seconds: np.ndarray
    client_idle: float
    client_peak: float
    worker_peak: float


def run(path: Path, n_workers: int) -> Measured:
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.ERROR}
    with (
        LocalCluster(n_workers=n_workers, threads_per_worker=1, memory_limit="2GB", **options) as cluster,
        Client(cluster) as client,
    ):
        few = ad.experimental.read_elem_lazy(zarr.open(path / "obsm" / "X_pca"))[:30_000]
        sm.tl.spacemap(ad.AnnData(few), fit_size=10_000)  # imports and compiles
        pids = [psutil.Process().pid, *client.run(lambda: psutil.Process().pid).values()]
        idle = psutil.Process().memory_info().rss
        sc.settings.verbosity, sc.settings.logfile = "info", (watch := Stopwatch())
        with peak_memory(pids) as peaks:
            adata = ad.experimental.read_lazy(path)
            sm.tl.spacemap(adata, fit_size=FIT_SIZE)
        sc.settings.verbosity = "error"
        if set(client.run(lambda: psutil.Process().pid).values()) != set(pids[1:]):
            raise RuntimeError("A worker was restarted.")
    seconds = np.diff([watch.times[word] for word in (*STAGES, "finished")])
    fitted = np.asarray(adata.obs["spacemap_fit_weight"]) > 0
    return Measured(adata.obsm["X_spacemap"], fitted, seconds, idle, peaks[0], peaks[1:].max())


def describe_types(found: Measured, labels: np.ndarray) -> None:
    tree, rows = KDTree(found.positions), []
    for label in (atlas_cells.COMMON, atlas_cells.COMMON + 1):
        own = labels == label
        around = labels[tree.query(found.positions[own], 16)[1][:, 1:]]
        centre = np.median(found.positions[own], axis=0)
        reach = np.quantile(np.linalg.norm(found.positions[own] - centre, axis=1), 0.99)
        counts = own.sum(), (own & found.fitted).sum()
        others = (labels[tree.query_ball_point(centre, reach)] != label).sum()
        rows.append(
            [
                atlas_cells.NAMES[label],
                *(f"{c:,}" for c in counts),
                f"{(around == label).mean():.1%}",
                f"{others:,}",
            ]
        )
    header = ["type", "cells", "in the sample", "own type among 15 map neighbours", "other cells in its disc"]
    write_table("atlas_rare", header, rows)


def draw(positions: np.ndarray, labels: np.ndarray) -> None:
    """The whole map, and part of its largest type close up."""
    figure = Figure(figsize=(11, 5.5), layout="constrained")
    whole, close = figure.subplots(1, 2)
    whole.plot(*positions.T, ",", color="0.6")
    for label, color in enumerate(["tab:red", "tab:blue", "tab:green"], atlas_cells.COMMON):
        whole.plot(*positions[labels == label].T, ".", ms=2, color=color, label=atlas_cells.NAMES[label])
    whole.legend(markerscale=5, frameon=False, ncols=3, loc="upper center", bbox_to_anchor=(0.5, 0))
    largest = positions[labels == 0]
    size = 0.3 * largest.std(axis=0).mean()
    centre = np.median(largest, axis=0) + np.array([5 * size, 0])
    near = positions[(np.abs(positions - centre) < size).all(axis=1)]
    close.scatter(*near.T, s=1, lw=0, color="0.2")
    whole.plot(*(centre + size * np.array([[-1, -1], [1, -1], [1, 1], [-1, 1], [-1, -1]])).T, "k", lw=0.7)
    whole.set(title=f"{len(positions):,} cells", aspect=1, xticks=[], yticks=[])
    close.set(title=f"the {len(near):,} cells in the square", aspect=1, xticks=[], yticks=[])
    write_picture("atlas", figure)


def scale(scratch: Path, n: int) -> None:
    with tempfile.TemporaryDirectory(dir=scratch) as folder:
        path = Path(folder).resolve() / "atlas.zarr"
        with ProcessPoolExecutor(1) as pool:  # so that this process's memory shows the map alone
            pool.submit(write_atlas, path, n).result()
        two, one = run(path, 2), run(path, 1)
        labels = np.load(path.with_suffix(".npy"))
    if not np.array_equal(one.positions, two.positions):
        raise RuntimeError("One worker and two gave different maps.")

    times = zip([*STAGES.values(), "all"], *([*m.seconds, m.seconds.sum()] for m in (one, two)), strict=True)
    rows = [[stage, f"{a:.0f} s", f"{b:.0f} s", f"{a / b:.2f}"] for stage, a, b in times]
    write_table("atlas_time", [f"{n:,} cells", "1 worker", "2 workers", "ratio"], rows)
    client = two.client_idle + (two.client_peak - two.client_idle) * TARGET / n
    worker = max(one.worker_peak, two.worker_peak)
    write_table(
        "atlas_memory",
        ["process", f"peak, {n:,} cells", f"estimate, {TARGET:,} cells"],
        [
            [
                "a worker",
                f"{worker / 1e9:.1f} GB",
                f"{worker / 1e9:.1f} GB",
            ],
            ["client and scheduler", f"{two.client_peak / 1e9:.1f} GB", f"{client / 1e9:.0f} GB"],
        ],
    )
    drawing, laying, placing = two.seconds
    minutes = {w: (laying + (drawing + placing) * TARGET / n * 2 / w) / 60 for w in (2, 8, 32)}
    rows = [[str(w), f"{time:.0f} min"] for w, time in minutes.items()]
    write_table("atlas_estimate", ["workers", f"estimate, {TARGET:,} cells"], rows)
    describe_types(two, labels)
    draw(two.positions, labels)


def quality(folder: Path) -> None:
    rows, shown = [], ["recall15", "recall100", "density", "spearman", "knn_accuracy"]
    for name in ("fashion_mnist", "flow_spectre_cns"):
        adata = read_cells(folder / f"{name}.h5ad")
        sizes = {f"fit{size}": size for size in (adata.n_obs, adata.n_obs // 4, adata.n_obs // 25)}
        for key, size in sizes.items():
            sm.tl.spacemap(adata, fit_size=size, key_added=key)
        scores = sm.tl.compare(adata, list(sizes), groupby="label")[shown].to_numpy()
        radii = np.log(adata.obs[[f"{key}_radius" for key in sizes]].to_numpy().T)
        for size, row, radius in zip(sizes.values(), scores, radii, strict=True):
            against = np.exp(np.median(radius - radii[0])), np.corrcoef(radius, radii[0])[0, 1]
            rows.append(
                [
                    name,
                    f"{size:,}" + " (all)" * (size == adata.n_obs),
                    *(f"{v:.2f}" for v in (*row, *against)),
                ]
            )
    write_table("atlas_quality", ["data", "`fit_size`", *shown, "radius ratio", "radius r"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["scale", "quality"])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--cells", type=int, default=5_000_000)
    args = parser.parse_args()
    sc.settings.verbosity = "error"
    scale(args.folder, args.cells) if args.part == "scale" else quality(args.folder)


if __name__ == "__main__":
    main()

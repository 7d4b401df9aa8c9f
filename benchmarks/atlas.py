"""Maps that are fitted to a sample. Writes the tables and the picture of docs/reference/large-data.md.

python benchmarks/atlas.py scale FOLDER
python benchmarks/atlas.py quality FOLDER

`scale` grows noisy cells from FOLDER/kang_doublets.h5ad, and maps them from zarr on two Dask workers. It needs 1 GB
in the temporary folder. `quality` compares with laying out every cell; FOLDER also holds fashion_mnist and
flow_spectre_cns.
"""

import argparse
import io
import logging
import tempfile
import threading
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from time import perf_counter

import anndata as ad
import noisy_cells
import numpy as np
import pandas as pd
import psutil
import scanpy as sc
import zarr
from common import read_cells, seconds, write_picture, write_table
from distributed import Client, LocalCluster
from matplotlib.figure import Figure

import spacemap as sm

SEED_CELLS = "kang_doublets.h5ad"
FIT_SIZE, CHUNK, GROWN = 200_000, 50_000, 300_000
STAGES = {"drawing": "drawing the sample", "laying": "laying it out", "placing": "placing"}


def write_atlas(source: Path, path: Path, n: int) -> pd.Categorical:
    mixture = noisy_cells.fit(source)
    ad.AnnData(obs=pd.DataFrame(index=np.arange(n).astype(str))).write_zarr(path)
    root, width = zarr.open_group(path, use_consolidated=False), mixture.draw(1)[0].shape[1]
    pcs = root["obsm"].create_array("X_pca", shape=(n, width), chunks=(CHUNK, width), dtype="float32")
    pcs.attrs.update({"encoding-type": "array", "encoding-version": "0.2.0"})
    labels = []
    for start in range(0, n, CHUNK):
        pcs[start : start + CHUNK], block = mixture.draw(min(CHUNK, n - start), seed=start)
        labels.append(block)
    zarr.consolidate_metadata(path)
    return pd.api.types.union_categoricals(labels)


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


def run(path: Path) -> np.ndarray:
    """One timed call on two workers. Returns the map."""
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.ERROR}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, memory_limit="2GB", **options) as cluster,
        Client(cluster) as client,
    ):
        few = ad.experimental.read_elem_lazy(zarr.open(path / "obsm" / "X_pca"))[:30_000]
        sm.tl.spacemap(ad.AnnData(few.rechunk((2000, -1))), fit_size=10_000)  # imports and compiles
        pids = [psutil.Process().pid, *client.run(lambda: psutil.Process().pid).values()]
        sc.settings.verbosity, sc.settings.logfile = "info", (watch := Stopwatch())
        with peak_memory(pids) as peaks:
            adata = ad.experimental.read_lazy(path)
            whole = seconds(sm.tl.spacemap, adata, fit_size=min(FIT_SIZE, adata.n_obs // 5))
        sc.settings.verbosity = "error"
        if set(client.run(lambda: psutil.Process().pid).values()) != set(pids[1:]):
            raise RuntimeError("A worker was restarted.")
    times = np.diff([watch.times[word] for word in (*STAGES, "finished")])
    rows = [
        [name, f"{time:.0f} s"]
        for name, time in zip([*STAGES.values(), "the whole call"], [*times, whole], strict=True)
    ]
    rows += [["peak memory of a worker", f"{peaks[1:].max() / 1e9:.1f} GB"]]
    rows += [["peak memory of the client and scheduler", f"{peaks[0] / 1e9:.1f} GB"]]
    write_table("atlas_time", [f"{adata.n_obs:,} grown cells", "measured"], rows)
    return adata.obsm["X_spacemap"]


def draw(positions: np.ndarray, labels: pd.Categorical) -> None:
    """The whole map, and part of its largest type close up."""
    figure = Figure(figsize=(12, 5.5), layout="constrained")
    whole, close = figure.subplots(1, 2)
    adata = ad.AnnData(
        obs=pd.DataFrame({"label": labels}, np.arange(len(labels)).astype(str)),
        obsm={"X_spacemap": positions},
    )
    sm.pl.spacemap(adata, color="label", title=f"{len(positions):,} grown cells", ax=whole, show=False)
    largest = positions[labels == labels.value_counts().idxmax()]
    centre, size = np.median(largest, axis=0), 0.25 * largest.std(axis=0).mean()
    near = positions[(np.abs(positions - centre) < size).all(axis=1)]
    close.scatter(*near.T, s=min(2, 50_000 / len(near)), lw=0, color="0.2")
    whole.plot(*(centre + size * np.array([[-1, -1], [1, -1], [1, 1], [-1, 1], [-1, -1]])).T, "k", lw=0.7)
    close.set(title=f"the {len(near):,} cells in the square", aspect=1, xticks=[], yticks=[])
    write_picture("atlas", figure)


def scale(folder: Path, n: int) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch).resolve() / "atlas.zarr"
        with ProcessPoolExecutor(1) as pool:  # so that this process's memory shows the map alone
            labels = pool.submit(write_atlas, folder / SEED_CELLS, path, n).result()
        draw(run(path), labels)


def quality(folder: Path) -> None:
    rows, shown = [], ["recall15", "recall100", "density", "spearman", "knn_accuracy"]
    data = {
        "flow_spectre_cns": read_cells(folder / "flow_spectre_cns.h5ad"),
        "fashion_mnist (images)": read_cells(folder / "fashion_mnist.h5ad"),
        "kang_doublets (grown)": noisy_cells.noisy_cells(folder / SEED_CELLS, GROWN),
    }
    sm.tl.spacemap(data["fashion_mnist (images)"][:20_000].copy(), fit_size=10_000)  # compiles
    for name, adata in data.items():
        sizes = {f"fit{size}": size for size in (adata.n_obs, adata.n_obs // 4, adata.n_obs // 25)}
        times = [seconds(sm.tl.spacemap, adata, fit_size=size, key_added=key) for key, size in sizes.items()]
        scores = sm.tl.compare(adata, list(sizes), groupby="label")[shown].to_numpy()
        radii = np.log(adata.obs[[f"{key}_radius" for key in sizes]].to_numpy().T)
        for size, time, row, radius in zip(sizes.values(), times, scores, radii, strict=True):
            against = np.exp(np.median(radius - radii[0])), np.corrcoef(radius, radii[0])[0, 1]
            fitted = f"{size:,}" + " (all)" * (size == adata.n_obs)
            rows.append([name, fitted, f"{time:.1f} s", *(f"{v:.2f}" for v in (*row, *against))])
    write_table("atlas_quality", ["data", "`fit_size`", "time", *shown, "radius ratio", "radius r"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("part", choices=["scale", "quality"])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--cells", type=int, default=5_000_000)
    args = parser.parse_args()
    sc.settings.verbosity = "error"
    scale(args.folder, args.cells) if args.part == "scale" else quality(args.folder)


if __name__ == "__main__":
    main()

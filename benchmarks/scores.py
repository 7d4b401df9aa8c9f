"""How steady, how sensitive and how quick the scores are. Writes the tables and pictures of the pages on scores.

python benchmarks/scores.py accuracy FOLDER_OF_H5AD_FILES
python benchmarks/scores.py detached FOLDER_OF_H5AD_FILES
python benchmarks/scores.py speed
python benchmarks/scores.py pictures
"""

import argparse
import io
import time
from collections.abc import Callable
from pathlib import Path

import anndata as ad
import matplotlib
import numpy as np
import pandas as pd
import scanpy as sc
from common import read_cells, write_picture, write_table
from matplotlib import pyplot as plt
from scipy.spatial import KDTree
from sklearn.metrics import roc_auc_score

import spacemap as sm

SEEDS = 5
DATA = ("packer_neurons", "paul15", "pbmc3k", "hao_pbmc", "shahan_root", "tasic10k")
TORN = (10, 30, 100, 300)


def shuffled_auc(adata: ad.AnnData) -> float:
    """How well low recall picks out 2 % of the cells after they have swapped places."""
    moved = np.random.default_rng(0).choice(adata.n_obs, adata.n_obs // 50, replace=False)
    adata.obsm["X_shuffled"] = adata.obsm["X_spacemap"].copy()
    adata.obsm["X_shuffled"][moved] = adata.obsm["X_spacemap"][np.roll(moved, 1)]
    sm.tl.reliability(adata, "shuffled")
    return roc_auc_score(np.isin(np.arange(adata.n_obs), moved), -adata.obs["shuffled_recall"])


def accuracy(files: list[Path]) -> None:
    found, spreads = [], []
    for file in files:
        adata = read_cells(file)
        sm.tl.spacemap(adata)
        found.append([file.stem, f"{adata.n_obs:,}", f"{shuffled_auc(adata):.3f}"])
        runs = [sm.tl.compare(adata, "spacemap", groupby="label", rng=seed) for seed in range(SEEDS)]
        spreads.append(pd.concat(runs).std())
    write_table("scores_shuffled", ["data", "cells", "AUC"], found)
    spread = pd.DataFrame(spreads)
    rows = ([f"`{name}`", f"{sd.median():.4f}", f"{sd.max():.4f}"] for name, sd in spread.items())
    write_table("scores_noise", ["score", "median", "largest"], rows)


def detached(files: list[Path]) -> None:
    """Carry a patch of a UMAP far away, and count its cells that are marked."""
    rows = []
    for file in files:
        adata, rng = read_cells(file), np.random.default_rng(0)
        sm.tl.umap(adata)
        sm.tl.reliability(adata, "umap")
        whole = adata.obsm["X_umap"]
        shares = np.empty((len(TORN), SEEDS))
        for size, trial in np.ndindex(shares.shape):
            patch = KDTree(whole).query(rng.choice(whole), TORN[size])[1]
            adata.obsm["X_torn"] = whole.copy()
            adata.obsm["X_torn"][patch] += 10 * np.ptp(whole)
            sm.tl.reliability(adata, "torn")
            shares[size, trial] = adata.obs["torn_detached"].iloc[patch].mean()
        intact = adata.obs["umap_detached"].mean()
        rows.append([file.stem, f"{100 * intact:.1f} %", *(f"{100 * s:.0f} %" for s in shares.mean(axis=1))])
    write_table("scores_detached", ["data", "intact map", *(f"{size} cells" for size in TORN)], rows)


def mixture(n: int) -> ad.AnnData:
    """30 groups of unequal spread in 50 dimensions, whose variances fall off as those of PCs do."""
    rng = np.random.default_rng(0)
    label = rng.integers(30, size=n)
    spread = rng.uniform(0.5, 1.5, 30)
    points = rng.standard_normal((n, 50), np.float32) * spread[label, None].astype(np.float32)
    points += 4 * rng.standard_normal((30, 50), np.float32)[label]
    points *= np.arange(1, 51, dtype=np.float32) ** -0.7
    adata = ad.AnnData(points, obsm={"X_spacemap": points[:, :2].copy()})
    adata.obs["label"] = pd.Categorical(label)
    adata.obs["spacemap_radius"] = spread[label]
    return adata


def seconds(call: Callable[[ad.AnnData], object], adata: ad.AnnData) -> str:
    start = time.perf_counter()
    call(adata)
    if plt.get_fignums():
        plt.savefig(io.BytesIO(), dpi=150)
        plt.close("all")
    return f"{time.perf_counter() - start:.1f} s"


def speed() -> None:
    calls = {
        "`sm.tl.compare`, one map": lambda adata: sm.tl.compare(adata, "spacemap", groupby="label"),
        "the same with `readability=False`": lambda adata: sm.tl.compare(
            adata, "spacemap", groupby="label", readability=False
        ),
        "`sm.tl.reliability`": sm.tl.reliability,
        "`sm.pl.reliability`": lambda adata: sm.pl.reliability(adata, show=False),
        "`sm.pl.density`": lambda adata: sm.pl.density(adata, show=False),
        "`sm.pl.spacemap`": lambda adata: sm.pl.spacemap(adata, color="label", show=False),
    }
    columns = []
    for n in (10_000, 100_000, 500_000):  # the first is to compile
        adata = mixture(n)
        sm.pp.neighbors(adata)
        columns.append([seconds(call, adata) for call in calls.values()])
    rows = map(list, zip(calls, *columns[1:], strict=True))
    write_table("scores_speed", ["call", "100,000 cells", "500,000 cells"], rows)


def pictures() -> None:
    adata = sc.datasets.pbmc68k_reduced()
    sm.tl.spacemap(adata)
    sm.pl.density(adata, ["spacemap", "umap"], show=False)
    write_picture("scores_density", plt.gcf(), dpi=80)
    xy = adata.obsm["X_umap"]
    monocytes = xy[adata.obs["bulk_labels"] == "CD14+ Monocyte"]
    patch = KDTree(xy).query(np.median(monocytes, axis=0), 40)[1]
    xy[patch] += xy.min(axis=0) - xy[patch].min(axis=0)
    sm.tl.reliability(adata, "umap")
    sm.pl.reliability(adata, "umap", detached=True, show=False)
    write_picture("scores_reliability", plt.gcf(), dpi=80)


if __name__ == "__main__":
    matplotlib.use("Agg")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["accuracy", "detached", "speed", "pictures"])
    parser.add_argument("folder", type=Path, nargs="?", help=f"holds {', '.join(DATA)} as .h5ad files")
    options = parser.parse_args()
    if options.what == "speed":
        speed()
    elif options.what == "pictures":
        pictures()
    elif options.folder is None:
        parser.error(f"{options.what} needs a folder")
    else:
        measure = accuracy if options.what == "accuracy" else detached
        measure([options.folder / f"{name}.h5ad" for name in DATA])

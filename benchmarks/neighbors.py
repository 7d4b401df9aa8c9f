"""The neighbour search. Each part writes a table of docs/benchmarks.md.

python benchmarks/neighbors.py {speed,scanpy,peers,recall} FOLDER

FOLDER holds fashion_mnist, flow_spectre_cns, kang_doublets, mnist and shahan_root as .h5ad files. `peers` needs
faiss-cpu and usearch, and `recall` needs igraph.
"""

import argparse
import tracemalloc
from pathlib import Path

import anndata as ad
import numpy as np
import scanpy as sc
from common import read_cells, seconds, write_table
from neighbors_peers import K, Truth, compare
from noisy_cells import noisy_cells
from scipy.spatial import KDTree
from scipy.stats import spearmanr
from sklearn.metrics import adjusted_rand_score

import spacemap as sm

NOISY = "noisy cells, grown"


def noisy(folder: Path, n: int) -> ad.AnnData:
    return noisy_cells(folder / "kang_doublets.h5ad", n)


def found(adata: ad.AnnData, truth: Truth) -> str:
    return f"{100 * truth.recall([adata.obsp['distances'][row].indices for row in truth.rows]):.1f} %"


def shape(adata: ad.AnnData) -> str:
    return "{:,} x {}".format(*adata.obsm["X_pca"].shape)


def speed(folder: Path) -> None:
    sm.pp.neighbors(noisy(folder, 9000))

    def row(name: str, adata: ad.AnnData) -> list[str]:
        tracemalloc.start()
        time = seconds(sm.pp.neighbors, adata)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return [
            name,
            shape(adata),
            f"{time:.1f} s",
            found(adata, Truth(adata.obsm["X_pca"])),
            f"{peak / 1e6:.0f} MB",
        ]

    real = {"flow cytometry": "flow_spectre_cns", "images, PCs": "fashion_mnist", "images, pixels": "mnist"}
    write_table(
        "neighbors_speed",
        ["data", "shape", "time", "recall", "peak memory"],
        [
            *(row(NOISY, noisy(folder, n)) for n in (100_000, 300_000, 1_000_000)),
            *(row(name, read_cells(folder / f"{file}.h5ad")) for name, file in real.items()),
        ],
    )


def scanpy(folder: Path) -> None:
    warm, rows = noisy(folder, 9000), []
    sm.pp.neighbors(warm)
    sc.pp.neighbors(warm, use_rep="X_pca")
    for name, adata in {
        NOISY: noisy(folder, 300_000),
        "images, PCs": read_cells(folder / "fashion_mnist.h5ad"),
    }.items():
        truth = Truth(adata.obsm["X_pca"])
        ours, our_recall = seconds(sm.pp.neighbors, adata), found(adata, truth)
        theirs, their_recall = seconds(sc.pp.neighbors, adata, use_rep="X_pca"), found(adata, truth)
        times = [f"{ours:.1f} s", our_recall, f"{theirs:.1f} s", their_recall, f"{theirs / ours:.0f}"]
        rows.append([name, shape(adata), *times])
    header = ["data", "shape", "`sm.pp.neighbors`", "recall", "`sc.pp.neighbors`", "recall", "ratio of times"]
    write_table("neighbors_scanpy", header, rows)


def peers(folder: Path) -> None:
    rows = compare(noisy(folder, 100_000).obsm["X_pca"], 0.9)
    write_table("neighbors_peers", ["search", "setting", "recall", "CPU time"], rows)


def recall(folder: Path) -> None:
    """Each result against that from the exact graph. Another seed on that graph shows what chance does."""
    rows = []
    for name, adata in {
        f"100,000 {NOISY}": noisy(folder, 100_000),
        "10,000 root cells": read_cells(folder / "shahan_root.h5ad"),
    }.items():
        truth, labels, first = Truth(adata.obsm["X_pca"]), adata.obs["label"].cat.codes.to_numpy(), None
        for asked, seed in ((1, 0), (1, 1), (0.85, 0)):
            sm.pp.neighbors(adata, recall=asked)
            sc.tl.leiden(adata, flavor="igraph", n_iterations=2, random_state=seed)
            sm.tl.spacemap(adata, random_state=seed)
            radius, clusters = adata.obs["spacemap_radius"].to_numpy(), adata.obs["leiden"].to_numpy()
            first = first or (radius, clusters)
            positions = adata.obsm["X_spacemap"]
            near = KDTree(positions).query(positions[truth.rows], range(2, K + 2))[1]
            rows.append(
                [
                    name,
                    found(adata, truth) + ", another seed" * seed,
                    f"{100 * truth.recall(near):.1f} %",
                    f"{100 * (labels[near] == labels[truth.rows, None]).mean():.1f} %",
                    f"{np.median(radius / first[0]):.3f}",
                    f"{spearmanr(radius, first[0])[0]:.3f}",
                    str(len(set(clusters))),
                    f"{adjusted_rand_score(clusters, first[1]):.2f}",
                ]
            )
    header = ["data", "recall", "kept", "same type", "radius: ratio", "radius: Spearman", "clusters", "ARI"]
    write_table("neighbors_recall", header, rows)


def main() -> None:
    parts = {part.__name__: part for part in (speed, scanpy, peers, recall)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("part", choices=parts)
    parser.add_argument("folder", type=Path)
    args = parser.parse_args()
    parts[args.part](args.folder)


if __name__ == "__main__":
    main()

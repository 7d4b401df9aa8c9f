"""Time, recall and memory of the neighbour search beside scanpy's. Writes the tables of docs/neighbors.md.

python benchmarks/neighbors.py FOLDER

FOLDER holds fashion_mnist, flow_spectre_cns, mnist and pbmc3k as .h5ad files.
"""

import argparse
import tracemalloc
from pathlib import Path

import anndata as ad
import numpy as np
import scanpy as sc
from common import grown, read_cells, seconds, write_table
from sklearn.neighbors import NearestNeighbors

import spacemap as sm

K = 14  # others in scanpy's default neighbourhood of 15
SAMPLE = 1000


def recall(adata: ad.AnnData) -> str:
    """The share of a sample's true neighbours, by scikit-learn, that the graph holds. Ties count."""
    points = adata.obsm["X_pca"]
    rows = np.random.default_rng(1).choice(len(points), SAMPLE, replace=False)
    truth = NearestNeighbors(n_neighbors=K + 1, algorithm="brute").fit(points).kneighbors(points[rows])[0]
    found = 0
    for row, reach in zip(rows, truth[:, -1], strict=True):
        others = np.setdiff1d(adata.obsp["distances"][row].indices, row)
        found += min(K, np.sum(np.linalg.norm(points[others] - points[row], axis=1) <= reach * 1.0001))
    return f"{100 * found / (SAMPLE * K):.1f} %"


def cells(points: np.ndarray) -> ad.AnnData:
    return ad.AnnData(obsm={"X_pca": points}, shape=(len(points), 0))


def compare(name: str, points: np.ndarray, *, peer: bool) -> list[str]:
    adata = cells(points)
    tracemalloc.start()
    time = seconds(sm.pp.neighbors, adata)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    row = [
        name,
        f"{len(points):,} x {points.shape[1]}",
        f"{time:.1f} s",
        recall(adata),
        f"{peak / 1e6:.0f} MB",
    ]
    if not peer:
        return [*row, "not run", ""]
    return [*row, f"{seconds(sc.pp.neighbors, adata, use_rep='X_pca'):.1f} s", recall(adata)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    fashion, flow, mnist, pbmc = (
        read_cells(folder / f"{name}.h5ad").obsm["X_pca"]
        for name in ("fashion_mnist", "flow_spectre_cns", "mnist", "pbmc3k")
    )
    warm = cells(fashion[:9000].copy())
    sm.pp.neighbors(warm)
    sm.tl.spacemap(warm)
    sc.pp.neighbors(warm, use_rep="X_pca")
    sc.tl.umap(warm, maxiter=11)

    adata = cells(fashion)
    ours = seconds(sm.tl.spacemap, adata)
    theirs = seconds(sc.pp.neighbors, adata, use_rep="X_pca") + seconds(sc.tl.umap, adata)
    write_table(
        "neighbors_to_map",
        ["`sm.tl.spacemap`", "`sc.pp.neighbors` and `sc.tl.umap`", "ratio"],
        [[f"{ours:.1f} s", f"{theirs:.1f} s", f"{theirs / ours:.0f}"]],
    )
    write_table(
        "neighbors_search",
        ["data", "shape", "`sm.pp.neighbors`", "recall", "peak memory", "`sc.pp.neighbors`", "its recall"],
        [
            compare("Fashion-MNIST, PCs", fashion, peer=True),
            compare("flow cytometry (Spectre)", flow, peer=True),
            compare("PBMC 3k, PCs, grown", grown(pbmc, 70_000)[0], peer=True),
            compare("MNIST, pixels", mnist, peer=False),
            compare("Fashion-MNIST, PCs, grown", grown(fashion, 1_000_000)[0], peer=False),
        ],
    )


if __name__ == "__main__":
    main()

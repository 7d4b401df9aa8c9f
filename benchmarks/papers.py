"""Our figures beside the papers' own. Writes the tables of docs/benchmarks.md.

python benchmarks/papers.py FOLDER

FOLDER holds mnist, fashion_mnist, coil20, tasic10k and mammoth10k as .h5ad files with obs["label"].
"""

import argparse
from pathlib import Path

import anndata as ad
import numpy as np
from common import read_cells, write_table

import spacemap as sm

NAMES = {
    "mnist": "MNIST",
    "fashion_mnist": "Fashion-MNIST",
    "coil20": "COIL-20",
    "tasic10k": "Tasic",
    "mammoth10k": "Mammoth",
}
# Zu and Tao 2022. Table 1: trustworthiness, continuity, Shepard goodness, 1 - stress. Table 3: dimension.
SPACEMAP = {
    "mnist": (0.97, 0.98, 0.35, 0.55, 8.8),
    "fashion_mnist": (0.99, 0.99, 0.67, 0.67, 9.3),
    "coil20": (1.00, 1.00, 0.61, 0.60, 3.3),
    "tasic10k": (1.00, 1.00, 0.63, 0.52, 16.7),
}
# Their Table 2: local KL divergence and local stress, without the hierarchy and with it.
HIERARCHY = {
    "mnist": ((0.9961, 0.6714), (0.9915, 0.6576)),
    "fashion_mnist": ((1.2915, 0.9403), (1.2594, 0.9218)),
}
# Poorna and Cicerone 2026, Table 1: recall at 15 in %, disconnected in %, density, mixing in %.
SCALEMAP = {
    "mnist": (12.9, 0.19, 0.66, 23),
    "fashion_mnist": (14.3, 0.19, 0.51, 38),
    "coil20": (74.1, 0.00, 0.61, 2),
    "mammoth10k": (68.8, 0.00, 0.39, 2),
}


def beside(ours: list[float], theirs: tuple[float, ...], digits: list[int]) -> list[str]:
    return [f"{a:.{d}f} ({b:.{d}f})" for a, b, d in zip(ours, theirs, digits, strict=True)]


def local_errors(adata: ad.AnnData, key: str) -> list[float]:
    """The paper's equations 13 and 14 over the graph's edges, and the stress of the same distances."""
    edges = adata.obsp["distances"].tocoo()
    kept = edges.data > 0
    y = adata.obsm[key].astype(np.float64)
    true, drawn = edges.data[kept], np.linalg.norm(y[edges.row[kept]] - y[edges.col[kept]], axis=1) + 1e-12
    true, drawn = true / true.sum(dtype=np.float64), drawn / drawn.sum()
    return [true @ np.log(true / drawn), 1 - (true @ drawn) ** 2 / (true @ true * (drawn @ drawn))]


def main(folder: Path) -> None:
    quality, dimension, hierarchy, scalemap = [], [], [], []
    for name, title in NAMES.items():
        adata = read_cells(folder / f"{name}.h5ad")
        sm.pp.neighbors(adata, n_neighbors=71, use_rep="X_pca")
        if name in SPACEMAP:
            sm.tl.spacemap(adata, flavor="paper")
            s, d = sm.tl.compare(adata, "spacemap").iloc[0], adata.uns["spacemap"]["d_global"]
            ours = [s["trustworthiness"], s["continuity"], s["spearman"], 1 - s["stress"]]
            quality.append([title, *beside(ours, SPACEMAP[name][:4], [2] * 4)])
            shape = " x ".join(f"{size:,}" for size in adata.obsm["X_pca"].shape)
            dimension.append([title, shape, f"{d:.1f}", f"{d * np.log(2):.1f}", f"{SPACEMAP[name][4]}"])
        if name in HIERARCHY:
            sm.tl.spacemap(adata, flavor="paper", d_local=d, key_added="flat")
            for label, key, theirs in zip(
                ("without", "with"), ("X_flat", "X_spacemap"), HIERARCHY[name], strict=True
            ):
                hierarchy.append([title, label, *beside(local_errors(adata, key), theirs, [3, 3])])
        if name in SCALEMAP:
            sm.pp.neighbors(adata, use_rep="X_pca")
            sm.tl.scalemap(adata)
            s = sm.tl.compare(adata, "scalemap", groupby="label").iloc[0]
            ours = [100 * s["recall15"], s["lost"], s["density"], 100 * s["mixing"]]
            strength = f"{adata.uns['scalemap']['params']['strength']:.1f}"
            scalemap.append([title, strength, *beside(ours, SCALEMAP[name], [1, 2, 2, 0])])
    write_table(
        "papers_spacemap", ["data", "trustworthiness", "continuity", "Shepard", "1 - stress"], quality
    )
    write_table("papers_dimension", ["data", "our input", "equation 6", "times ln 2", "Table 3"], dimension)
    write_table("papers_hierarchy", ["data", "hierarchy", "local KL", "local stress"], hierarchy)
    header = ["data", "strength", "recall15, %", "lost, %", "density", "mixing, %"]
    write_table("papers_scalemap", header, scalemap)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    main(parser.parse_args().folder)

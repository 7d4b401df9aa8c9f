"""CPM against known answers and its paper. Writes the tables and the picture of docs/methods/cpm.md.

python benchmarks/cpm.py shapes
python benchmarks/cpm.py {mnist,speed} FOLDER_OF_H5AD_FILES
"""

import argparse
import time
from pathlib import Path

import anndata as ad
import numpy as np
from common import write_table
from matplotlib import pyplot as plt
from sklearn.decomposition import PCA
from sklearn.manifold import TSNE
from sklearn.metrics import roc_auc_score

import spacemap as sm

DISTANCES = ("euclidean", "geodesic", "diffusion")
PAPER_VARIANCES = (0.991, 0.448, 1.000, 0.880, 0.824, 0.952, 0.871, 0.750, 0.891, 0.756)


def cpm_of(points: np.ndarray, **options: object) -> ad.AnnData:
    return sm.tl.cpm(ad.AnnData(points.astype(np.float32)), use_rep="X", copy=True, **options)


def shapes() -> None:
    rng, dims = np.random.default_rng(0), (1, 2, 3, 5, 10)
    makers = {
        "sphere": lambda d: (x := rng.normal(size=(3000, d + 1))) / np.linalg.norm(x, axis=1, keepdims=True),
        "Gaussian": lambda d: rng.normal(size=(3000, d)),
        "cube": lambda d: rng.uniform(size=(3000, d)),
    }
    rows = [
        [name, *(f"{cpm_of(make(d), n_epochs=0).uns['cpm']['dimensions'][0]:.1f}" for d in dims)]
        for name, make in makers.items()
    ]
    write_table("cpm_dimensions", ["true dimension", *map(str, dims)], rows)

    mappers = {
        "`sm.tl.cpm`": lambda x: cpm_of(x).obsm["X_cpm"],
        "`softening=0.003`": lambda x: cpm_of(x, softening=0.003).obsm["X_cpm"],
        "`softening=0.2`": lambda x: cpm_of(x, softening=0.2).obsm["X_cpm"],
        '`distance="geodesic"`': lambda x: cpm_of(x, distance="geodesic").obsm["X_cpm"],
        "PCA": PCA(2).fit_transform,
        "t-SNE (scikit-learn)": TSNE(random_state=0).fit_transform,
    }
    balls, rows = [sm.datasets.ball_in_shell(random_state=seed) for seed in range(5)], []
    for name, mapper in mappers.items():
        maps = [mapper(ball.X) for ball in balls]
        radii = [np.linalg.norm(xy - xy.mean(axis=0), axis=1) for xy in maps]
        aucs = [roc_auc_score(ball.obs["label"] == "shell", r) for ball, r in zip(balls, radii, strict=True)]
        rows.append([name, f"{np.mean(aucs):.2f}", f"{min(aucs):.2f}"])
    write_table("cpm_ball", ["map", "mean AUC", "lowest"], rows)


def digits(folder: Path, n: int) -> ad.AnnData:
    every = ad.read_h5ad(folder / "mnist.h5ad")
    adata = every[np.sort(np.random.default_rng(0).permutation(every.n_obs)[:n])].copy()
    adata.X = adata.X.astype(np.float32)
    return adata


def mnist(folder: Path) -> None:
    adata = digits(folder, 6000)
    adata.obsm["pixels"] = adata.X

    def variances(points: np.ndarray) -> list[str]:
        each = np.array(
            [points[adata.obs["label"].cat.codes == digit].var(axis=0).sum() for digit in range(10)]
        )
        return [f"{value:.2f}" for value in each / each.max()]

    rows = [
        ["pixels, the paper's Table 1", *(f"{v:.2f}" for v in PAPER_VARIANCES)],
        ["pixels", *variances(adata.X)],
    ]
    _, axes = plt.subplots(1, 3, figsize=(12, 4), layout="constrained")
    for distance, ax in zip(DISTANCES, axes, strict=True):
        sm.tl.cpm(adata, distance=distance, use_rep="pixels")
        rows.append([f"map, {distance}", *variances(adata.obsm["X_cpm"])])
        style = {"legend_loc": "on data", "legend_fontoutline": 2, "frameon": False, "size": 6}
        sm.pl.spacemap(adata, basis="cpm", color="label", title=distance, ax=ax, show=False, **style)
    write_table("cpm_mnist", ["digit", *map(str, range(10))], rows)
    plt.savefig(Path(__file__).parents[1] / "docs/images/cpm.png", dpi=80)


def speed(folder: Path) -> None:
    every, rows = ad.read_h5ad(folder / "fashion_mnist.h5ad"), []
    sm.tl.cpm(every[:500].copy(), fit_size=100)  # to compile
    for n in (6000, 70_000):
        adata, row = every[:n].copy(), [f"{n:,}"]
        sm.pp.neighbors(adata)
        for distance in DISTANCES:
            began = time.perf_counter()
            sm.tl.cpm(adata, distance=distance)
            row.append(f"{time.perf_counter() - began:.1f} s")
        rows.append(row)
    write_table("cpm_speed", ["cells", *DISTANCES], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", choices=["shapes", "mnist", "speed"])
    parser.add_argument(
        "folder", type=Path, nargs="?", default=Path(), help="holds mnist.h5ad, fashion_mnist.h5ad"
    )
    options = parser.parse_args()
    {"shapes": lambda _: shapes(), "mnist": mnist, "speed": speed}[options.task](options.folder)

"""Whether area follows biology or sequencing depth. Writes the tables and the picture on depth in docs/.

python benchmarks/depth.py area FOLDER    # halve one type's reads, and measure it on the map
python benchmarks/depth.py radius FOLDER  # the same on the radius, for each part of the correction
python benchmarks/depth.py cost FOLDER    # the correction's share of a call
python benchmarks/depth.py groups FOLDER  # whether a group's dimension follows its size

FOLDER holds .h5ad files with obs["label"]. The first three use those whose X is raw counts.
"""

import argparse
from collections.abc import Callable, Iterator
from pathlib import Path
from time import process_time

import anndata as ad
import matplotlib
import numpy as np
import scanpy as sc
from common import read_cells, write_picture, write_table
from matplotlib import pyplot as plt
from scipy.sparse import csr_matrix, diags, issparse
from scipy.spatial import KDTree
from scipy.stats import spearmanr

import spacemap as sm
from spacemap._core.depth.trend import Curve

MAPS: dict[str, Callable[[ad.AnnData], None]] = {
    "UMAP": lambda adata: sm.tl.umap(adata, key_added="X_map"),
    "`depth=None`": lambda adata: sm.tl.spacemap(adata, depth=None, key_added="map"),
    "default": lambda adata: sm.tl.spacemap(adata, key_added="map"),
}


def count_sets(folder: Path) -> Iterator[tuple[str, csr_matrix, dict[str, np.ndarray]]]:
    """Each file of sparse raw counts, with the cells of its two commonest types."""
    for path in sorted(folder.glob("*.h5ad")):
        if issparse((adata := ad.read_h5ad(path)).X) and adata.n_vars > 1000:
            counts, labels = csr_matrix(adata.X, dtype=np.float32), adata.obs["label"]
            if not (counts.data % 1).any():
                yield path.stem, counts, {t: np.asarray(labels == t) for t in labels.value_counts().index[:2]}


def thinned(counts: csr_matrix, cells: np.ndarray) -> csr_matrix:
    """Each read of these cells is lost with a chance of one half."""
    lost = diags(cells.astype(np.float32)) @ counts
    lost.data = np.random.default_rng(1).binomial(lost.data.astype(np.int64), 0.5).astype(np.float32)
    return counts - lost


def prepared(counts: csr_matrix, *, scale: bool = False) -> ad.AnnData:
    """Log-normalised variable genes in 50 PCs, or scaled ones in 30."""
    adata = ad.AnnData(counts[:, counts.getnnz(axis=0) >= 3])
    depth = np.ravel(counts.sum(axis=1))
    sc.pp.normalize_total(adata, target_sum=10_000)
    sc.pp.log1p(adata)
    sc.pp.highly_variable_genes(adata, n_top_genes=min(2000, adata.n_vars - 1), subset=True)
    if scale:
        adata.X = adata.X.toarray()
        sc.pp.scale(adata, max_value=10)
    sc.pp.pca(adata, 30 if scale else 50)
    cells = ad.AnnData(obs=adata.obs.assign(total_counts=depth), obsm={"X_pca": adata.obsm["X_pca"]})
    sm.pp.neighbors(cells)
    return cells


def simulated(programmes: int | None) -> tuple[ad.AnnData, np.ndarray]:
    """Three types. The first has three times the reads, and varies twice as much: in programmes, or gene by gene."""
    rng, n, n_genes = np.random.default_rng(1), 2400, 1500
    types = rng.integers(3, size=n)
    if programmes is None:
        variation = rng.standard_normal((n, n_genes))
    else:
        variation = rng.standard_normal((n, programmes)) @ rng.standard_normal((programmes, n_genes))
    variation *= np.where(types == 0, 0.5, 0.25)[:, None] / variation.std()
    shares = np.exp(
        1.2 * rng.standard_normal(n_genes) + 0.6 * rng.standard_normal((3, n_genes))[types] + variation
    )
    reads = np.where(types == 0, 6000, 2000) * rng.lognormal(0, 0.4, n)
    counts = rng.poisson(reads[:, None] * shares / shares.sum(axis=1, keepdims=True))
    return prepared(csr_matrix(counts, dtype=np.float32)), types == 0


def ratio(values: np.ndarray, cells: np.ndarray) -> float:
    return float(np.median(values[cells]) / np.median(values[~cells]))


def rooms(adata: ad.AnnData) -> list[np.ndarray]:
    """On each map, a cell's mean squared distance to its 15 neighbours."""
    found = []
    for make in MAPS.values():
        mapped = adata.copy()
        make(mapped)
        positions = mapped.obsm["X_map"]
        found.append(np.square(KDTree(positions).query(positions, range(2, 17))[0]).mean(axis=1))
    return found


def radii(adata: ad.AnnData) -> list[np.ndarray]:
    """As it is, without the curve, and without the floor too."""
    sm.tl.geometry(adata)
    radius, corrected = adata.obs[["spacemap_radius", "spacemap_radius_corrected"]].to_numpy().T
    rule = adata.uns["spacemap"]["geometry"]["depth"].get("rule")
    effect = Curve.restore(rule)(np.log(adata.obs["total_counts"])) if rule else 0
    return [radius, radius / np.exp(effect), corrected]


def changes(
    folder: Path, measure: Callable[[ad.AnnData], list[np.ndarray]], **recipe: bool
) -> dict[str, list[float]]:
    """The factor by which thinning changes each measure of a type, relative to the other cells."""
    found = {}
    for name, counts, types in count_sets(folder):
        whole = measure(prepared(counts, **recipe))
        for label, cells in types.items():
            half = measure(prepared(thinned(counts, cells), **recipe))
            found[f"{name}, {label}"] = [
                ratio(b, cells) / ratio(a, cells) for a, b in zip(whole, half, strict=True)
            ]
    return found


def summary(found: dict[str, list[float]], note: str = "") -> list[list[str]]:
    logs = np.abs(np.log(list(found.values())))
    return [
        row(f"**typical** change{note}", np.exp(logs.mean(0))),
        row(f"**worst**{note}", np.exp(logs.max(0))),
    ]


def controls(measure: Callable[[ad.AnnData], list[np.ndarray]]) -> Iterator[list[str]]:
    for programmes in (10, 40, None):
        adata, cells = simulated(programmes)
        how = "gene by gene" if programmes is None else f"in {programmes} programmes"
        yield row(f"simulated: twice as varied {how}", [ratio(values, cells) for values in measure(adata)])


def row(name: str, values: list[float]) -> list[str]:
    return [name, *(f"{value:.2f}" for value in values)]


def area(folder: Path) -> None:
    found = changes(folder, rooms)
    rows = [*(row(*item) for item in found.items()), *summary(found), *controls(rooms)]
    write_table("depth_area", ["area of the type", *MAPS], rows)
    adata = ad.read_h5ad(folder / "pbmc_facs.h5ad")
    sm.tl.spacemap(adata)
    write_picture("depth_density", sm.pl.density(adata, show=False)[0].figure, dpi=80)


def radius(folder: Path) -> None:
    rows = [*summary(changes(folder, radii)), *summary(changes(folder, radii, scale=True), ", scaled genes")]
    write_table(
        "depth_radius",
        ["radius of the type", "as it is", "curve", "curve and floor"],
        [*rows, *controls(radii)],
    )


def cost(folder: Path) -> None:
    rows = []
    for name, counts, _ in count_sets(folder):
        adata = prepared(counts)
        plain, whole = (min(cpu(sm.tl.geometry, adata, depth=d) for _ in range(5)) for d in (None, "auto"))
        call = min(cpu(sm.tl.spacemap, adata) for _ in range(2))
        explained = adata.uns["spacemap"]["depth"]["explained"]
        rows.append([name, f"{adata.n_obs:,}", f"{explained:.0%}", f"{(whole - plain) / call:.1%}"])
    write_table("depth_cost", ["data set", "cells", "radius explained", "share of a call's CPU time"], rows)


def cpu(tool: Callable[..., None], adata: ad.AnnData, **options: object) -> float:
    start = process_time()
    tool(adata, n_jobs=1, **options)
    return process_time() - start


def groups(folder: Path) -> None:
    rows = []
    for name in ("hao_pbmc", "tasic10k", "samusik_marrow", "shahan_root"):
        adata = read_cells(folder / f"{name}.h5ad")
        sm.tl.geometry(adata)
        ax = sm.pl.dimension(adata, "pca", groupby="label", show=False)[1]
        dots, in_rows = ax.collections[2].get_offsets(), "dimension" in ax.get_xlabel()
        medians, places = dots.T if in_rows else dots.T[::-1]
        ticks = ax.get_yticklabels() if in_rows else ax.get_xticklabels()
        stored = adata.obs.groupby("label", observed=True)["spacemap_local_dim"].agg(["median", "size"])
        stored = stored.loc[[ticks[int(place)].get_text() for place in places]]
        both = [spearmanr(values, stored["size"])[0] for values in (stored["median"], medians)]
        rows.append(row(f"{name}, {len(stored)} types", both))
        plt.close()
    write_table("depth_groups", ["Spearman with the number of cells", "stored", "at equal numbers"], rows)


if __name__ == "__main__":
    matplotlib.use("Agg")
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("what", choices=["area", "radius", "cost", "groups"])
    parser.add_argument("folder", type=Path)
    options = parser.parse_args()
    {"area": area, "radius": radius, "cost": cost, "groups": groups}[options.what](options.folder)

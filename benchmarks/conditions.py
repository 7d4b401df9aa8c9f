"""Whether `sm.tl.variability` finds what is there, and nothing else. Writes "Conditions" of docs/benchmarks.md.

python benchmarks/conditions.py splits FOLDER    # samples split at random, with and without a wider type
python benchmarks/conditions.py depth FOLDER     # one side has half the reads
python benchmarks/conditions.py numbers FOLDER   # the radius and the width of a type with fewer cells
python benchmarks/conditions.py pictures FOLDER  # those of docs/guide/figures.md

FOLDER holds .h5ad files with obs["label"]; stephenson_covid also has samples and conditions.
"""

import argparse
from pathlib import Path

import anndata as ad
import matplotlib
import numpy as np
import pandas as pd
from common import read_cells, write_picture, write_table
from depth import count_sets, prepared, thinned

import spacemap as sm
from spacemap._core.variability import log_widths

SPLITS = 200
LEVEL = 0.05


def compared(adata: ad.AnnData, groupby: str = "label", **options: object) -> pd.DataFrame:
    table = sm.tl.variability(adata, groupby, sample_key="sample", condition_key="side", **options)
    return table[table["comparable"]].assign(found=table["p_adjusted"] < LEVEL).set_index("group")


def split(blood: ad.AnnData, n: int, rng: np.random.Generator) -> ad.AnnData:
    """So many samples are one side, and lose two thirds of their cells."""
    side = blood.obs["sample"].isin(rng.permutation(blood.obs["sample"].cat.categories)[:n]).to_numpy()
    kept = ~side | (rng.random(len(side)) < 1 / 3)
    return ad.AnnData(obs=blood.obs.assign(side=side)[kept], obsm={"X_pca": blood.obsm["X_pca"][kept]})


def widen(adata: ad.AnnData, label: str, factor: float) -> None:
    cells = (adata.obs["side"] & (adata.obs["label"] == label)).to_numpy()
    points = adata.obsm["X_pca"][cells]
    adata.obsm["X_pca"][cells] = points.mean(axis=0) + factor * (points - points.mean(axis=0))


def splits(folder: Path) -> None:
    blood, rows = ad.read_h5ad(folder / "stephenson_covid.h5ad"), []
    common = ["CD4", "CD8", "B_cell", "NK_16hi"]
    for n in (10, 6, 3):
        rng, false, true, ratios = np.random.default_rng(n), [], [], []
        for turn in range(SPLITS):
            adata, label = split(blood, n, rng), common[turn % len(common)]
            false.append([compared(adata, groupby)["found"].any() for groupby in ("label", "label_fine")])
            widen(adata, label, 1.3)
            table = compared(adata)
            true.append(table["found"].get(label, False))
            ratios.append(table["ratio"].get(label, np.nan))
        shares = (f"{100 * share:.1f} %" for share in [*np.mean(false, axis=0), np.mean(true)])
        rows.append([f"{n} and {20 - n}", *shares, f"{np.nanmedian(ratios):.2f}"])
    header = ["samples", "any finding, 18 types", "any finding, 45 types", "wider type found", "its ratio"]
    write_table("conditions_splits", header, rows)


def depth(folder: Path) -> None:
    rows = []
    for name, counts, _ in count_sets(folder):
        labels = ad.read_h5ad(folder / f"{name}.h5ad").obs["label"].array
        sample = np.random.default_rng(1).permutation(len(labels)) % 10
        tables = []
        for scale in (False, True):
            adata = prepared(thinned(counts, sample < 5), scale=scale)
            adata.obs = adata.obs.assign(label=labels, sample=sample, side=sample < 5)
            tables.append([compared(adata, depth=depth) for depth in (None, "auto")])
        both = [pd.concat(each) for each in zip(*tables, strict=True)]
        rows.append([name, str(len(both[0])), *(figure for table in both for figure in _errors(table))])
    header = ["data set", "comparisons", "findings, `depth=None`", "error", "findings, default", "error"]
    write_table("conditions_depth", header, rows)


def _errors(table: pd.DataFrame) -> list[str]:
    off = np.abs(np.log(table["ratio"]))
    return [str(table["found"].sum()), f"{np.exp(off.mean()):.2f} ({np.exp(off.max()):.2f})"]


def numbers(folder: Path) -> None:
    rows = []
    for name in ("haber_infection", "stephenson_covid", "hao_pbmc"):
        adata, rng, changes = read_cells(folder / f"{name}.h5ad"), np.random.default_rng(0), []
        sizes = adata.obs["label"].value_counts()
        sm.tl.geometry(whole := adata.copy())
        for label in sizes.index[sizes >= 100]:
            own = (adata.obs["label"] == label).to_numpy()
            kept = ~own | (rng.random(len(own)) < 0.25)
            sm.tl.geometry(fewer := adata[kept].copy())
            radius = fewer.obs["spacemap_radius"][own[kept]] / whole.obs["spacemap_radius"][own & kept]
            widths, _ = log_widths(
                adata.obsm["X_pca"], [np.flatnonzero(own), np.flatnonzero(own & kept)], None
            )
            changes.append([radius.median(), np.exp(widths[1] - widths[0])])
        spans = np.quantile(changes, [0.5, 0, 1], axis=0).T
        rows.append([name, str(len(changes)), *("{:.2f} ({:.2f} to {:.2f})".format(*span) for span in spans)])
    write_table("conditions_numbers", ["data set", "types", "radius", "width"], rows)


def pictures(folder: Path) -> None:
    adata = ad.read_h5ad(folder / "stephenson_covid.h5ad")
    adata.obs["cell_type"] = adata.obs["label"]
    sm.tl.spacemap(adata)
    ax = sm.pl.spacemap(adata, color="cell_type", legend_loc="on data", frameon="corner", show=False)
    write_picture("figures_names", ax.figure)
    axes = sm.pl.spacemap(adata, color="cell_type", split_by="condition", show=False)
    write_picture("figures_split", axes[0].figure, dpi=90)
    design = {"sample_key": "patient", "condition_key": "condition", "reference": "Healthy"}
    write_picture(
        "figures_variability", sm.pl.variability(adata, "cell_type", **design, show=False).figure, 90
    )


if __name__ == "__main__":
    matplotlib.use("Agg")
    parts = {part.__name__: part for part in (splits, depth, numbers, pictures)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("what", choices=parts)
    parser.add_argument("folder", type=Path)
    options = parser.parse_args()
    parts[options.what](options.folder)

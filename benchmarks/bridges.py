"""How well and how quickly bridges are found. Writes the tables and pictures of the pages on bridges.

python benchmarks/bridges.py simulated
python benchmarks/bridges.py {real,steady,doublets,speed,pictures} FOLDER_OF_H5AD_FILES
"""

import argparse
import sys
import timeit
import warnings
from collections import Counter
from functools import partial
from pathlib import Path

import anndata as ad
import numpy as np
import scanpy as sc
from bridges_tissues import TISSUES, Tissue
from common import read_cells, write_picture, write_table
from matplotlib import pyplot as plt
from scipy import sparse
from sklearn.cluster import KMeans

import spacemap as sm

ROOT = Path(__file__).parents[1]
sys.path.append(str(ROOT / "tests"))
from planted import PAIRS, plant, score  # noqa: E402

SEEDS = range(1000, 1020)
PLANTED = {
    "as described": {},
    "centres 14 apart": {"apart": 14},
    "centres 10 apart": {"apart": 10},
    "30 cells a bridge": {"cells": 30},
    "groups 3 times as large": {"scale": 3},
    "2 dimensions": {"dims": 2},
    "100 dimensions": {"dims": 100},
    "bent by 0.4 of their length": {"bend": 0.4},
    "thin bridges (standard deviation 0.3)": {"width": 0.3},
    "stretched groups": {"tails": "stretched"},
    "heavy tails (Student's t, 4 degrees)": {"tails": "heavy"},
    "bridge cells labelled as either group": {"labels": "either"},
    "bridge cells all labelled as one group": {"labels": "one"},
    "bridge cells unlabelled": {"labels": "none"},
}
NOTHING = {
    "as described": {"cells": 0},
    "centres 8 apart": {"cells": 0, "apart": 8},
    "heavy tails, 12 apart": {"cells": 0, "apart": 12, "tails": "heavy"},
    "heavy tails, 10 apart, 2 dimensions": {"cells": 0, "apart": 10, "tails": "heavy", "dims": 2},
    "skewed groups, 10 apart, 8 dimensions": {"cells": 0, "apart": 10, "tails": "skewed", "dims": 8},
    "chains that lack their middle 30 %": {"hole": 0.3},
}
B, MONOCYTE = "CD19+ B", "CD14+ Monocyte"
LINKED = ("bridge", "continuum")


def simulated() -> None:
    def runs(options: dict) -> list[dict]:
        return [score(sm.tl.bridges(plant(seed, **options), "label", copy=True)) for seed in SEEDS]

    rows = []
    for name, options in PLANTED.items():
        found = runs(options)
        exact = sum(sorted(run["bridge"]) == list(PAIRS) for run in found)
        cuts = sum(any(a == b for a, b in run["continuum"]) for run in found)
        pooled = [[x for run in found for x in run[key]] for key in ("recall", "precision", "spearman")]
        false = sum(pair not in PAIRS for run in found for pair in run["bridge"])
        rows.append(
            [name, *map(str, (exact, false, cuts)), *(f"{np.mean(x):.2f} ({min(x):.2f})" for x in pooled)]
        )
    header = ["case", "exact", "false bridges", "cut is a continuum", "recall", "precision", "Spearman"]
    write_table("bridges_planted", header, rows)
    rows = []
    for name, options in NOTHING.items():
        found = runs(options)
        continua = sum(any(a != b for a, b in run["continuum"]) for run in found)
        rows.append([name, str(sum(bool(run["bridge"]) for run in found)), str(continua)])
    write_table("bridges_nothing", ["case", "seeds of 20 that report a bridge", "a continuum"], rows)


def with_added(pbmc: ad.AnnData, kind: str, seed: int) -> ad.AnnData:
    """The cells and 90 more, each made of a B cell and a monocyte, after scanpy's usual steps."""
    rng, labels = np.random.default_rng(seed), pbmc.obs["label"].to_numpy(str)
    b, monocyte = (
        pbmc.X[rng.choice(np.flatnonzero(labels == g), 90)].toarray().astype(int) for g in (B, MONOCYTE)
    )
    share = rng.random((90, 1))
    if kind == "mixed":
        added = rng.binomial(b, 1 - share) + rng.binomial(monocyte, share)
    else:
        added = rng.binomial(b + monocyte, 1 if kind == "doublets" else 0.75)
        share = monocyte.sum(axis=1) / (b + monocyte).sum(axis=1)
    counts = sparse.vstack([pbmc.X, sparse.csr_matrix(added.astype(np.float32))]).tocsr()
    adata = ad.AnnData(counts.copy(), var=pbmc.var[[]], layers={"counts": counts})
    adata.obs["label"] = np.r_[labels, np.where(share.ravel() < 0.5, B, MONOCYTE)]
    sc.pp.filter_genes(adata, min_cells=3)
    sc.pp.normalize_total(adata, target_sum=1e4)
    sc.pp.log1p(adata)
    sc.pp.highly_variable_genes(adata, n_top_genes=2000)
    sc.pp.pca(adata, 50)
    return adata


def verdicts(adata: ad.AnnData) -> dict[frozenset, str]:
    """The kind of each link, and in brackets the reason of each rejection."""
    record = adata.uns["spacemap_bridges"]
    linked = {frozenset(row[:2]): row[2] for row in record["table"].to_numpy()}
    return linked | {frozenset(row[:2]): f"no link ({row[2]})" for row in record["rejected"].to_numpy()}


def doublets(folder: Path) -> None:
    pbmc, rows = ad.read_h5ad(folder / "pbmc_facs.h5ad"), []
    names = {
        "doublets": "doublets",
        "thinned": "doublets with 75 % of their reads",
        "mixed": "mixtures at the depth of one cell",
    }
    for kind, name in names.items():
        checked, by_depth, unchecked, on = Counter(), Counter(), Counter(), []
        for seed in SEEDS[:10]:
            adata = with_added(pbmc, kind, seed)
            sm.pp.neighbors(adata)
            for options, tally in (
                ({"depth": None}, unchecked),
                ({}, by_depth),
                ({"counts": "counts"}, checked),
            ):
                sm.tl.bridges(adata, "label", **options)
                tally[verdicts(adata).get(frozenset((B, MONOCYTE)), "no link")] += 1
            on.append(adata.obs["spacemap_bridge"].iloc[-90:].notna().sum())
        tallies = (
            "; ".join(f"{verdict}: {n}" for verdict, n in t.most_common())
            for t in (checked, by_depth, unchecked)
        )
        rows.append([name, *tallies, f"{np.mean(on):.0f}"])
    write_table(
        "bridges_doublets",
        ["90 added cells", "with `counts`", "with depth alone", "with neither", "added cells on a bridge"],
        rows,
    )


def pairs_of(adata: ad.AnnData, kinds: tuple[str, ...] = LINKED) -> set[frozenset]:
    return {pair for pair, kind in verdicts(adata).items() if kind in kinds}


def search(adata: ad.AnnData, tissue: Tissue) -> ad.AnnData:
    batch_key = "batch" if "batch" in adata.obs else None
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Groups of fewer")
        sm.tl.bridges(adata, "label", counts="X" if tissue.counts else None, batch_key=batch_key)
    return adata


def named(pairs: set[frozenset]) -> str:
    return "; ".join(sorted(" with ".join(sorted(pair)) for pair in pairs))


def real(folder: Path) -> None:
    rows, peers, cells = [], [], []
    for name, tissue in TISSUES.items():
        adata = search(tissue.read(folder / f"{name}.h5ad"), tissue)
        linked, steps = pairs_of(adata), tissue.known_steps()
        false = tissue.false(linked)
        found = f"{len(steps & linked)} of {len(steps)}" if steps else ""
        wrong = (named(false) or "none") if tissue.lineages else ""
        rows.append(
            [
                f"{tissue.title} (`{name}`)",
                wrong,
                found,
                named(steps - linked),
                str(len(linked - steps - false)),
            ]
        )
        if "doublet" in adata.obs:
            known, called = adata.obs["doublet"], adata.obs["spacemap_bridge_doublets"].notna()
            cells.append([f"`{name}`", *(str(mask.sum()) for mask in (known, called, known & called))])
        sc.tl.paga(adata, "label")
        groups, strengths = adata.obs["label"].cat.categories, adata.uns["paga"]["connectivities"].toarray()
        by_paga = [
            {frozenset(groups[pair]) for pair in np.argwhere(strengths >= low)} for low in (0.01, 0.1, 0.3)
        ]
        peers.append(
            [
                (len(s & steps), len(tissue.false(s)), len(s - steps - tissue.false(s)))
                for s in (linked, *by_paga)
            ]
        )
    write_table("bridges_real", ["tissue", "false links", "known steps found", "missed", "other links"], rows)
    write_table("bridges_named", ["data", "known doublets", "cells named", "of these, known doublets"], cells)
    methods = ["`sm.tl.bridges`", *(f"PAGA, connectivity from {low}" for low in (0.01, 0.1, 0.3))]
    totals = [
        [method, *map(str, total)] for method, total in zip(methods, np.sum(peers, axis=0), strict=True)
    ]
    write_table("bridges_paga", ["method", "known steps found", "false links", "other links"], totals)


def steady(folder: Path) -> None:
    rows = []
    for name in (
        "stoeckius_lines",
        "kang_doublets",
        "pbmc_facs",
        "paul15",
        "pancreas_endocrine739",
        "setty_marrow",
    ):
        tissue = TISSUES[name]
        whole = search(tissue.read(folder / f"{name}.h5ad"), tissue)
        same, false, kept = Counter(), 0, []
        for rng in map(np.random.default_rng, SEEDS[:8]):
            blanked = whole.copy()
            blanked.obs["label"] = blanked.obs["label"].mask(rng.random(whole.n_obs) < 0.02)
            search(blanked, tissue)
            same.update(
                kinds for kinds in (("bridge",), LINKED) if pairs_of(blanked, kinds) == pairs_of(whole, kinds)
            )
            part = whole[rng.random(whole.n_obs) < 0.8].copy()
            sm.pp.neighbors(part, use_rep="X_pca")
            linked = pairs_of(search(part, tissue))
            false += len(tissue.false(linked) | tissue.false(pairs_of(blanked)))
            kept += [step in linked for step in tissue.known_steps() & pairs_of(whole)]
        share = f"{np.mean(kept):.0%}" if kept else ""
        rows.append(
            [f"`{name}`", str(same["bridge",]), str(same[LINKED]), share, str(false) * bool(tissue.lineages)]
        )
    header = [
        "data",
        "blanked: same bridges",
        "blanked: same links",
        "sampled: steps still found",
        "false links",
    ]
    write_table("bridges_steady", header, rows)


def speed(folder: Path) -> None:
    flow, blood = (
        read_cells(folder / "flow_spectre_cns.h5ad"),
        read_cells(folder / "hao_pbmc.h5ad")[:8000].copy(),
    )
    blood.obs["label"] = KMeans(200, n_init=1, random_state=0).fit_predict(blood.obsm["X_pca"]).astype(str)
    warnings.filterwarnings("ignore", "Groups of fewer|The groups of")
    rows = []
    for name, adata in {"flow_spectre_cns": flow, "hao_pbmc": blood}.items():
        sm.pp.neighbors(adata)
        calls = partial(sm.tl.bridges, adata, "label"), partial(sm.tl.spacemap, adata)
        best = (min(timeit.repeat(call, number=1, repeat=3)) for call in calls)
        rows.append(
            [
                f"`{name}`",
                f"{adata.n_obs:,}",
                str(adata.obs["label"].nunique()),
                *(f"{s:.2f} s" for s in best),
            ]
        )
    write_table("bridges_speed", ["data", "cells", "groups", "`sm.tl.bridges`", "`sm.tl.spacemap`"], rows)


def pictures(folder: Path) -> None:
    figure, axes = plt.subplots(1, 2, figsize=(11, 6), layout="constrained")
    for name, ax in zip(("stoeckius_lines", "paul15"), axes, strict=True):
        adata = search(TISSUES[name].read(folder / f"{name}.h5ad"), TISSUES[name])
        sm.tl.spacemap(adata)
        sm.pl.bridges(adata, ax=ax, show=False).set_title(TISSUES[name].title)
    write_picture("bridges", figure)
    sm.pl.bridge(adata, "Multipotent progenitors", "Erythrocyte", show=False)
    write_picture("bridge", plt.gcf(), dpi=90)


if __name__ == "__main__":
    tasks = {task.__name__: task for task in (real, steady, doublets, speed, pictures)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", choices=["simulated", *tasks])
    parser.add_argument("folder", type=Path, nargs="?", help='.h5ad files with obs["label"]')
    options = parser.parse_args()
    if options.task == "simulated":
        simulated()
    elif options.folder is None:
        parser.error(f"{options.task} needs a folder")
    else:
        tasks[options.task](options.folder)

"""How well and how quickly bridges are found. Writes the tables and pictures of docs/bridges.md.

python benchmarks/bridges.py simulated
python benchmarks/bridges.py {doublets,lineages,speed,pictures} FOLDER_OF_H5AD_FILES
"""

import argparse
import itertools
import sys
import timeit
from collections import Counter
from pathlib import Path

import anndata as ad
import numpy as np
import scanpy as sc
from common import write_table
from matplotlib import pyplot as plt
from scipy import sparse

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
LINEAGES = {
    "pancreas_endocrine739": {
        "Ductal": ["Ngn3 low EP"],
        "Ngn3 low EP": ["Ngn3 high EP"],
        "Ngn3 high EP": ["Pre-endocrine"],
        "Pre-endocrine": ["Alpha", "Beta", "Delta", "Epsilon"],
    },
    "paul15": {
        "Multipotent progenitors": ["Erythrocyte", "Megakaryocytes", "GMP"],
        "GMP": ["Monocytes", "Neutrophils", "Basophils"],
    },
    "packer_neurons": {"Neuroblast_ASG_AWA": ["ASG_AWA"], "ASG_AWA": ["ASG", "AWA"], "ADL_parent": ["ADL"]},
}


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
    rows = [
        [name, str(sum(bool(run["bridge"]) for run in runs(options)))] for name, options in NOTHING.items()
    ]
    write_table("bridges_nothing", ["case", "seeds of 20 that report a bridge"], rows)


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
        checked, unchecked, on = Counter(), Counter(), []
        for seed in SEEDS[:10]:
            adata = with_added(pbmc, kind, seed)
            for counts, tally in ((None, unchecked), ("counts", checked)):
                sm.tl.bridges(adata, "label", counts=counts)
                tally[verdicts(adata).get(frozenset((B, MONOCYTE)), "no link")] += 1
            on.append(adata.obs["spacemap_bridge"].iloc[-90:].notna().sum())
        tallies = (
            "; ".join(f"{verdict}: {n}" for verdict, n in t.most_common()) for t in (checked, unchecked)
        )
        rows.append([name, *tallies, f"{np.mean(on):.0f}"])
    write_table(
        "bridges_doublets", ["90 added cells", "with `counts`", "without", "added cells on a bridge"], rows
    )


def lineages(folder: Path) -> None:
    summary, rows = [], []
    for name, tree in LINEAGES.items():
        adata = ad.read_h5ad(folder / f"{name}.h5ad")
        sc.pp.neighbors(adata, use_rep="X_pca")
        sc.tl.paga(adata, "label")
        sm.tl.bridges(adata, "label", counts="X" if adata.n_vars > 50 else None)
        groups, strengths = (
            list(adata.obs["label"].cat.categories),
            adata.uns["paga"]["connectivities"].toarray(),
        )
        paga = {
            frozenset((a, b)): strengths[i, j]
            for (i, a), (j, b) in itertools.combinations(enumerate(groups), 2)
        }
        known, ours = [frozenset((a, b)) for a in tree for b in tree[a]], verdicts(adata)
        linked = [pair for pair, kind in ours.items() if kind in ("bridge", "continuum")]
        found = [set(linked), *({pair for pair in paga if paga[pair] >= low} for low in (0.01, 0.1, 0.3))]
        summary.append(
            [name, str(len(known)), *(f"{len(s & set(known))} + {len(s - set(known))}" for s in found)]
        )
        for pair in dict.fromkeys([*known, *linked]):
            verdict = ours.get(pair, "no link")
            rows.append(
                [
                    name,
                    ", ".join(sorted(pair)),
                    "yes" if pair in known else "no",
                    verdict,
                    f"{paga[pair]:.2f}",
                ]
            )
    header = ["data", "known steps", "`sm.tl.bridges`", *(f"PAGA from {low}" for low in (0.01, 0.1, 0.3))]
    write_table("bridges_lineages", header, summary)
    write_table("bridges_lineage_pairs", ["data", "pair", "known step", "`sm.tl.bridges`", "PAGA"], rows)


def speed(folder: Path) -> None:
    adata = ad.read_h5ad(folder / "flow_spectre_cns.h5ad")
    sm.pp.neighbors(adata)
    calls = {
        "`sm.tl.bridges`": lambda: sm.tl.bridges(adata, "label"),
        "`sm.tl.spacemap`": lambda: sm.tl.spacemap(adata),
    }
    best = [min(timeit.repeat(call, number=1, repeat=2)) for call in calls.values()]
    write_table("bridges_speed", ["cells", *calls], [[f"{adata.n_obs:,}", *(f"{s:.1f} s" for s in best)]])


def pictures(folder: Path) -> None:
    adata = with_added(ad.read_h5ad(folder / "pbmc_facs.h5ad"), "mixed", 0)
    adata.obs["type"] = adata.obs["label"].str.replace(r"CD[48]\+.*", "T", regex=True)
    sm.pp.neighbors(adata)
    sc.tl.umap(adata)
    sm.tl.spacemap(adata)
    sm.tl.bridges(adata, "type", counts="counts")
    _, axes = plt.subplots(1, 2, figsize=(10, 5.4), layout="constrained")
    for basis, ax in zip(("spacemap", "umap"), axes, strict=True):
        sm.pl.bridges(adata, basis=basis, ax=ax, show=False)
    plt.savefig(ROOT / "docs/images/bridges.png", dpi=110)
    sm.pl.bridge(adata, B, MONOCYTE, genes=["CD79A", "MS4A1", "LYZ", "S100A9"], show=False)
    plt.savefig(ROOT / "docs/images/bridge.png", dpi=90)


if __name__ == "__main__":
    tasks = {task.__name__: task for task in (doublets, lineages, speed, pictures)}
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

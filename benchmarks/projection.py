"""New cells on a finished map. Writes the tables of docs/guide/new-cells.md and docs/methods/projection.md.

python benchmarks/projection.py accuracy FOLDER    held-out cells on each kind of map
python benchmarks/projection.py labels FOLDER      transferred labels, beside sc.tl.ingest's
python benchmarks/projection.py novelty FOLDER     types that are left out of the reference
python benchmarks/projection.py checks FOLDER      warnings on proper and on faulty queries

FOLDER holds the data sets that are named here and in projection_checks.py, with labels in obs["label"].
"""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import scanpy as sc
from common import read_cells, write_table
from projection_checks import bare, checks, logged
from sklearn.metrics import roc_auc_score
from sklearn.neighbors import KNeighborsClassifier, NearestNeighbors

import spacemap as sm

SETS = (
    *("pbmc3k", "pbmc_facs", "paul15", "packer_neurons", "tasic10k", "sadefeldman_melanoma"),
    *("flow_flowsom_mouse", "fashion_mnist"),
)
TOOLS = ("spacemap", "scalemap", "umap")
K = 15
ENOUGH_HELD_OUT = 10_000
NOVELTY_CELLS, NOVELTY_TYPES = 10_000, 12


def cells(points: np.ndarray) -> ad.AnnData:
    return ad.AnnData(obsm={"X_pca": points}, shape=(len(points), 0))


def accuracy(points: np.ndarray, labels: np.ndarray) -> list[float]:
    """On the PCs; relative to that on each map; and the same ratio for the default map's own cells."""
    folds = []
    for fold in range(min(5, -(-5 * ENOUGH_HELD_OUT // len(points)))):
        held = np.arange(len(points)) % 5 == fold
        reference, query = cells(points[~held]), cells(points[held])
        for tool in TOOLS:
            getattr(sm.tl, tool)(reference)
            sm.tl.project(query, reference, basis=tool)
        keys = [f"X_{name}" for name in ("pca", *TOOLS)]
        votes = [KNeighborsClassifier(K).fit(reference.obsm[key], labels[~held]) for key in keys]
        new = [vote.score(query.obsm[key], labels[held]) for vote, key in zip(votes, keys, strict=True)]
        folds.append([*new, *(vote.score(None, labels[~held]) for vote in votes[:2])])
    on_pcs, *on_maps, own_on_pcs, own_on_map = np.mean(folds, axis=0)
    return [on_pcs, *(np.array(on_maps) / on_pcs), own_on_map / own_on_pcs]


def novelty(points: np.ndarray, labels: np.ndarray) -> list[float]:
    """Mean AUC of novelty and of plain distance; for new and known types, the share above 1 and the confidence."""
    points, labels = points[:NOVELTY_CELLS], labels[:NOVELTY_CELLS]
    held = np.arange(len(points)) % 5 == 0
    types = np.flatnonzero(np.bincount(labels[held]) >= 5)
    found = []
    for left_out in np.random.default_rng(0).permutation(types)[:NOVELTY_TYPES]:
        known = ~held & (labels != left_out)
        reference, query = cells(points[known]), cells(points[held])
        reference.obs["label"] = pd.Categorical(labels[known])
        sm.tl.spacemap(reference, n_epochs=0)  # novelty does not depend on the layout
        sm.tl.project(query, reference, obs="label")
        confidence = query.obs["label_confidence"].to_numpy()
        ours, new = query.obs["spacemap_novelty"].to_numpy(), labels[held] == left_out
        plain = NearestNeighbors(n_neighbors=K).fit(reference.obsm["X_pca"]).kneighbors(points[held])[0]
        areas = [roc_auc_score(new, score) for score in (ours, plain.mean(axis=1))]
        found.append(
            [
                *areas,
                (ours[new] > 1).mean(),
                (ours[~new] > 1).mean(),
                confidence[new].mean(),
                confidence[~new].mean(),
            ]
        )
    return list(np.mean(found, axis=0))


def report(name: str, header: list[str], formats: list[str], results: dict[str, list[float]]) -> None:
    results = {**results, "**mean**": list(np.mean(list(results.values()), axis=0))}
    write_table(name, ["data", *header], [[key, *map(format, row, formats)] for key, row in results.items()])


def shuffled(folder: Path) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    for name in SETS:
        adata = read_cells(folder / f"{name}.h5ad")
        order = np.random.default_rng(0).permutation(adata.n_obs)
        yield name, adata.obsm["X_pca"][order], adata.obs["label"].cat.codes.to_numpy()[order]


def report_accuracy(folder: Path) -> None:
    report(
        "projection_accuracy",
        ["accuracy on the PCs", "SpaceMAP", "ScaleMAP", "UMAP", "SpaceMAP's own cells"],
        [".3f", *[".1%"] * 4],
        {name: accuracy(*each) for name, *each in shuffled(folder)},
    )


def report_novelty(folder: Path) -> None:
    report(
        "projection_novelty",
        [
            *("AUC of novelty", "AUC of neighbour distance", "new type above 1", "known types above 1"),
            *("confidence, new type", "confidence, known types"),
        ],
        [".3f", ".3f", ".0%", ".1%", ".2f", ".2f"],
        {name: novelty(*each) for name, *each in shuffled(folder)},
    )


def samples(folder: Path) -> Iterator[tuple[str, ad.AnnData, ad.AnnData, ad.AnnData]]:
    """A reference with scanpy's graph, and a query: as we get it, and as `sc.tl.ingest` needs it."""
    kang = ad.read_h5ad(folder / "kang_doublets.h5ad")
    for lane in kang.obs["batch"].cat.categories:
        held = (kang.obs["batch"] == lane).to_numpy()
        reference = logged(kang[~held])
        sc.pp.highly_variable_genes(reference, n_top_genes=2000)
        sc.pp.pca(reference)
        sc.pp.neighbors(reference)
        yield f"kang_doublets, lane {lane}", reference, bare(kang[held].copy()), logged(kang[held])
    hao = ad.read_h5ad(folder / "hao_pbmc.h5ad")
    for donor in hao.obs["batch"].cat.categories:
        held = (hao.obs["batch"] == donor).to_numpy()
        sc.pp.neighbors(reference := hao[~held].copy(), use_rep="X_pca")
        yield f"hao_pbmc, donor {donor}", reference, hao[held].copy(), hao[held].copy()


def report_labels(folder: Path) -> None:
    rows = []
    for name, reference, query, theirs in samples(folder):
        columns = [column for column in ("label_l1", "label_l2", "label") if column in reference.obs]
        sm.tl.spacemap(reference, n_epochs=0)  # labels do not depend on the layout
        sm.tl.project(query, reference, obs={column: f"{column}_found" for column in columns})
        sc.tl.ingest(theirs, reference, obs=columns, embedding_method=())
        for column in columns:
            truth = query.obs[column].astype(str)
            right, peer = (
                found.astype(str) == truth for found in (query.obs[f"{column}_found"], theirs.obs[column])
            )
            scores = right.mean(), peer.mean(), roc_auc_score(right, query.obs[f"{column}_found_confidence"])
            rows.append([name, str(reference.obs[column].nunique()), *(f"{score:.3f}" for score in scores)])
    header = ["query", "types", "accuracy", "accuracy of `sc.tl.ingest`", "AUC of the confidence"]
    write_table("projection_labels", header, rows)


def main() -> None:
    parts = {
        "accuracy": report_accuracy,
        "labels": report_labels,
        "novelty": report_novelty,
        "checks": checks,
    }
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("part", choices=parts)
    parser.add_argument("folder", type=Path)
    args = parser.parse_args()
    sc.settings.verbosity = 0
    warnings.filterwarnings("ignore", ".*unlike the reference", sm.SpaceMAPWarning)
    parts[args.part](args.folder)


if __name__ == "__main__":
    main()

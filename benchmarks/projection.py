"""New cells on a finished map. Writes the tables of "New cells" in docs/benchmarks.md.

python benchmarks/projection.py accuracy FOLDER    held-out cells on each kind of map
python benchmarks/projection.py labels FOLDER      another study's labels, beside symphonypy and sc.tl.ingest
python benchmarks/projection.py unseen FOLDER      types that the reference lacks, beside the same
python benchmarks/projection.py novelty FOLDER     unseen types in a query without genes
python benchmarks/projection.py checks FOLDER      warnings on proper and on faulty queries
python benchmarks/projection.py picture FOLDER     that of docs/guide/new-cells.md

FOLDER holds the data sets that are named here and in projection_*.py, with labels in obs["label"].
"""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path

import anndata as ad
import numpy as np
import scanpy as sc
from common import read_cells
from projection_checks import checks
from projection_peers import picture, report, report_labels, report_unseen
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
    """Mean AUC of novelty and of plain distance; for new and known types, the share above 1."""
    points, labels = points[:NOVELTY_CELLS], labels[:NOVELTY_CELLS]
    held = np.arange(len(points)) % 5 == 0
    types = np.flatnonzero(np.bincount(labels[held]) >= 5)
    found = []
    for left_out in np.random.default_rng(0).permutation(types)[:NOVELTY_TYPES]:
        known = ~held & (labels != left_out)
        reference, query = cells(points[known]), cells(points[held])
        sm.tl.spacemap(reference, n_epochs=0)  # novelty does not depend on the layout
        sm.tl.project(query, reference)
        ours, new = query.obs["spacemap_novelty"].to_numpy(), labels[held] == left_out
        plain = NearestNeighbors(n_neighbors=K).fit(reference.obsm["X_pca"]).kneighbors(points[held])[0]
        areas = [roc_auc_score(new, score) for score in (ours, plain.mean(axis=1))]
        found.append([*areas, (ours[new] > 1).mean(), (ours[~new] > 1).mean()])
    return list(np.mean(found, axis=0))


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
        ["AUC of novelty", "AUC of neighbour distance", "new type above 1", "known types above 1"],
        [".3f", ".3f", ".0%", ".1%"],
        {name: novelty(*each) for name, *each in shuffled(folder)},
    )


def main() -> None:
    parts = {
        "accuracy": report_accuracy,
        "labels": report_labels,
        "unseen": report_unseen,
        "novelty": report_novelty,
        "checks": checks,
        "picture": picture,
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

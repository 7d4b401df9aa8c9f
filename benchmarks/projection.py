"""Held-out cells on a map, and the novelty of left-out types. Writes the tables of docs/projection.md.

python benchmarks/projection.py FOLDER

FOLDER holds the data sets named below as .h5ad files, with labels in obs["label"].
"""

import argparse
import warnings
from pathlib import Path

import anndata as ad
import numpy as np
import scanpy as sc
from common import read_cells, write_table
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
    """Mean AUC of the novelty and of the plain mean neighbour distance; shares above 1 of new and known types."""
    points, labels = points[:NOVELTY_CELLS], labels[:NOVELTY_CELLS]
    held = np.arange(len(points)) % 5 == 0
    types = np.flatnonzero(np.bincount(labels[held]) >= 5)
    found = []
    for left_out in np.random.default_rng(0).permutation(types)[:NOVELTY_TYPES]:
        reference, query = cells(points[~held & (labels != left_out)]), cells(points[held])
        sm.tl.spacemap(reference, n_epochs=0)  # novelty does not depend on the layout
        sm.tl.project(query, reference)
        ours, new = query.obs["spacemap_novelty"].to_numpy(), labels[held] == left_out
        plain = NearestNeighbors(n_neighbors=K).fit(reference.obsm["X_pca"]).kneighbors(points[held])[0]
        areas = [roc_auc_score(new, score) for score in (ours, plain.mean(axis=1))]
        found.append([*areas, (ours[new] > 1).mean(), (ours[~new] > 1).mean()])
    return list(np.mean(found, axis=0))


def report(name: str, header: list[str], formats: list[str], results: dict[str, list[float]]) -> None:
    results = {**results, "**mean**": list(np.mean(list(results.values()), axis=0))}
    write_table(name, ["data", *header], [[key, *map(format, row, formats)] for key, row in results.items()])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    sc.settings.verbosity = 0
    warnings.filterwarnings("ignore", ".*unlike the reference", sm.SpaceMAPWarning)
    data = {}
    for name in SETS:
        adata = read_cells(folder / f"{name}.h5ad")
        order = np.random.default_rng(0).permutation(adata.n_obs)
        data[name] = adata.obsm["X_pca"][order], adata.obs["label"].cat.codes.to_numpy()[order]
    report(
        "projection_accuracy",
        ["accuracy on the PCs", "SpaceMAP", "ScaleMAP", "UMAP", "SpaceMAP's own cells"],
        [".3f", *[".1%"] * 4],
        {name: accuracy(*each) for name, each in data.items()},
    )
    report(
        "projection_novelty",
        ["AUC of novelty", "AUC of neighbour distance", "new type above 1", "known types above 1"],
        [".3f", ".3f", ".0%", ".1%"],
        {name: novelty(*each) for name, each in data.items()},
    )


if __name__ == "__main__":
    main()

"""How sm.tl.project treats proper and faulty queries of real cells. Run through benchmarks/projection.py."""

import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path

import anndata as ad
import numpy as np
import scanpy as sc
from anndata import AnnData
from common import write_table
from sklearn.decomposition import PCA

import spacemap as sm

# A data set, and the column whose samples are held out; a third of the cells at random if there is none.
WITH_COUNTS = {"kang_doublets": "donor", "packer_neurons": "batch", "pbmc3k": None, "paul15": None}
WITH_COORDINATES = {
    **{"hao_pbmc": "batch", "sadefeldman_melanoma": "sample", "flow_spectre_cns": "sample"},
    **{"braun_ipc": None, "tasic10k": None, "shahan_root": None, "samusik_marrow": None},
}
MOST_CELLS, LEAST_CELLS, MOST_QUERIES = 12_000, 25, 6
HARM = 0.05  # of the accuracy that the proper query gets


def split(path: Path, column: str | None) -> tuple[AnnData, dict[str, list[AnnData]]]:
    """A reference, and queries by their kind."""
    adata, rng = ad.read_h5ad(path), np.random.default_rng(0)
    adata = adata[np.sort(rng.permutation(adata.n_obs)[:MOST_CELLS])].copy()
    if column is None:
        samples = [rng.random(adata.n_obs) < 1 / 3]
    else:
        names = adata.obs[column].value_counts().index[1::3][:MOST_QUERIES]
        samples = [(adata.obs[column] == name).to_numpy() for name in names]
    held = np.any(samples, axis=0)
    labels = adata.obs["label"]
    types = [held & (labels == name).to_numpy() for name in labels[held].value_counts().index[:MOST_QUERIES]]
    few = [
        np.isin(np.arange(adata.n_obs), rng.permutation(np.flatnonzero(held))[:LEAST_CELLS]) for _ in range(2)
    ]
    kinds = {
        "another donor or batch" if column else "a random part": samples,
        "a single type": types,
        "25 cells": few,
    }
    queries = {
        kind: [adata[m].copy() for m in masks if m.sum() >= LEAST_CELLS] for kind, masks in kinds.items()
    }
    return adata[~held].copy(), queries


def logged(adata: AnnData, total: float | None = 1e4, base: float | None = None) -> AnnData:
    adata = AnnData(adata.X.astype(np.float32), adata.obs[["label"]], adata.var[[]])
    sc.pp.normalize_total(adata, target_sum=total)
    sc.pp.log1p(adata, base=base)
    return adata


def bare(adata: AnnData) -> AnnData:
    """As after anndata.concat: values and names, but no records."""
    return AnnData(adata.X, adata.obs[["label"]], adata.var[[]])


def prepared_reference(counts: AnnData, *, scaled: bool) -> AnnData:
    """Either all genes, logged; or only the variable ones, scaled, with no copy of what went before."""
    reference = logged(counts)
    sc.pp.highly_variable_genes(reference, n_top_genes=1000, subset=scaled)
    if scaled:
        sc.pp.scale(reference, max_value=10)
    sc.pp.pca(reference, n_comps=30)
    sm.tl.spacemap(reference, n_epochs=0)  # neither the checks nor the labels depend on the layout
    return reference


def alike(counts: AnnData, reference: AnnData) -> AnnData:
    query = logged(counts)
    if "std" in reference.var:
        query = query[:, reference.var_names].copy()
        query.X = np.clip(
            (query.X.toarray() - reference.var["mean"].values) / reference.var["std"].values, -10, 10
        )
    return bare(query)


def self_scaled(counts: AnnData, reference: AnnData) -> AnnData:
    query = logged(counts)[:, reference.var_names[reference.var["highly_variable"]]].copy()
    sc.pp.scale(query, max_value=10)
    return query


def padded(counts: AnnData, reference: AnnData) -> AnnData:
    query = logged(counts)
    query.X = query.X.multiply(np.random.default_rng(0).random(query.n_vars) < 0.6).tocsr()
    return query


def own_pcs(points: np.ndarray, width: int) -> np.ndarray:
    """Fitted to nine tenths of the cells, so that no exact zeros give them away."""
    fitted = PCA(width, random_state=0).fit(points[: max(width + 1, len(points) * 9 // 10)])
    return fitted.transform(points).astype(np.float32)


def with_own_pca(counts: AnnData, reference: AnnData, *, exact: bool) -> AnnData:
    query = alike(counts, reference)
    x = query[:, reference.var_names[reference.var["highly_variable"]]].to_df().to_numpy()
    query.obsm["X_pca"] = PCA(30, random_state=0).fit_transform(x) if exact else own_pcs(x, 30)
    return query


GENE_FAULTS: dict[str, Callable[[AnnData, AnnData], AnnData]] = {
    "raw counts": lambda q, r: bare(q),
    "another total": lambda q, r: bare(logged(q, None)),
    "another total and base": lambda q, r: bare(logged(q, 1e6, 2)),
    "normalised after picking genes": lambda q, r: bare(logged(q[:, r.var_names[r.var["highly_variable"]]])),
    "scaled by its own means": self_scaled,
    "the same, without `var`": lambda q, r: bare(self_scaled(q, r)),
    "40 % of genes padded with zeros": padded,
    "own PCA, with genes": lambda q, r: with_own_pca(q, r, exact=True),
    "the same, fitted to 90 % of the cells": lambda q, r: with_own_pca(q, r, exact=False),
}
COORDINATE_FAULTS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "own PCA, without genes": lambda x: PCA(x.shape[1]).fit_transform(x),
    "the same, fitted to 90 %, without genes": lambda x: own_pcs(x, x.shape[1]),
}


def coordinates(adata: AnnData, change: Callable[[np.ndarray], np.ndarray] = np.asarray) -> AnnData:
    return AnnData(obs=adata.obs[["label"]], obsm={"X_pca": change(adata.obsm.get("X_pca", adata.X))})


def outcome(query: AnnData, reference: AnnData) -> tuple[str | None, float]:
    """What the user is warned of, and the accuracy of the labels."""
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        try:
            sm.tl.project(query, reference, obs={"label": "predicted"})
        except ValueError as error:
            return str(error), 0
    told = next((str(each.message) for each in seen if each.category is sm.SpaceMAPWarning), None)
    return told, float((query.obs["predicted"].astype(str) == query.obs["label"].astype(str)).mean())


def trials(folder: Path) -> Iterator[tuple[str, str, AnnData, AnnData, dict[str, AnnData]]]:
    """A data set's name, the kind of query, a reference, a proper query, and faulty forms of it."""
    for name, column in WITH_COUNTS.items():
        counts, queries = split(folder / f"{name}.h5ad", column)
        for scaled in (False, True):
            reference = prepared_reference(counts, scaled=scaled)
            for kind, each in queries.items():
                for i, query in enumerate(each):
                    spoiled = GENE_FAULTS if i == 0 and query.n_obs > 50 else {}
                    faults = {fault: spoil(query, reference) for fault, spoil in spoiled.items()}
                    yield name, kind, reference, alike(query, reference), faults
    for name, column in WITH_COORDINATES.items():
        cells, queries = split(folder / f"{name}.h5ad", column)
        sm.tl.spacemap(reference := coordinates(cells), n_epochs=0)
        for kind, each in queries.items():
            for i, query in enumerate(each):
                spoiled = COORDINATE_FAULTS if i < 2 and query.n_obs > 60 else {}
                faults = {fault: coordinates(query, spoil) for fault, spoil in spoiled.items()}
                yield name, kind, reference, coordinates(query), faults


def checks(folder: Path) -> None:
    proper, faulty = defaultdict(list), defaultdict(list)
    for name, kind, reference, query, faults in trials(folder):
        told, accuracy = outcome(query, reference)
        proper[kind].append(told is not None)
        if told:
            print(f"false warning: {name}, {kind}, {query.n_obs} cells: {told}")
        for fault, spoiled in faults.items():
            told, found = outcome(spoiled, reference)
            right = found >= accuracy - HARM
            faulty[fault].append(
                [right and not told, right and bool(told), not right and bool(told), not (right or told)]
            )
            if not (right or told):
                print(f"silent: {name}, {kind}, {fault}: accuracy {found:.2f} for {accuracy:.2f}")
    proper["**all**"] = [each for results in proper.values() for each in results]
    write_table(
        "projection_false_warnings",
        ["proper query", "queries", "warned of or refused"],
        [[kind, str(len(told)), f"{sum(told)} ({np.mean(told):.1%})"] for kind, told in proper.items()],
    )
    write_table(
        "projection_faults",
        ["fault", "right", "right, with a warning", "wrong, with a warning, or refused", "wrong in silence"],
        [[fault, *map(str, np.sum(results, axis=0))] for fault, results in faulty.items()],
    )

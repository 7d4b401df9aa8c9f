"""Labels and unseen types beside symphonypy and sc.tl.ingest. Run through benchmarks/projection.py."""

import warnings
from collections.abc import Iterator
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import scanpy as sc
from anndata import AnnData
from common import write_picture, write_table
from matplotlib import pyplot as plt
from scipy.sparse import csr_matrix
from sklearn.metrics import roc_auc_score
from sklearn.neighbors import NearestNeighbors

import spacemap as sm

TOOLS = ("spacemap", "symphonypy", "`sc.tl.ingest`")
STUDIES = ("pbmc_3chemistries", "pancreas_5studies", "cellbench_lines")
# The study that is the reference; a random three fifths of the cells if there is none.
UNSEEN = {
    **dict.fromkeys(("pbmc3k", "pbmc_facs", "kang_doublets", "packer_neurons", "paul15")),
    **dict.fromkeys(("stoeckius_lines", "merfish_hypothalamus")),
    **{"cellbench_lines": "celseq2_3lines", "pbmc_3chemistries": "10x_3prime_v2"},
}
NO_TYPES = ("doublet", "Negative", "Ambiguous")
MOST_CELLS, MOST_TYPES, K = 4000, 4, 15


def read_counts(path: Path, *, coarse: bool = False) -> AnnData:
    source = ad.read_h5ad(path)
    obs = source.obs.filter(["study"])
    obs["label"] = source.obs["label_coarse" if coarse and "label_coarse" in source.obs else "label"]
    adata = AnnData(csr_matrix(source.X, dtype=np.float32), obs.astype(str), source.var[[]])
    is_cell = ~adata.obs["label"].isin(NO_TYPES).to_numpy() & (adata.X.getnnz(axis=1) > 0)
    if "doublet" in source.obs:
        is_cell &= ~source.obs["doublet"].to_numpy(bool)
    adata = adata[np.sort(np.random.default_rng(0).permutation(np.flatnonzero(is_cell))[:MOST_CELLS])]
    return adata[:, adata.X.getnnz(axis=0) > 0].copy()


def logged(counts: AnnData) -> AnnData:
    adata = counts.copy()
    sc.pp.normalize_total(adata, target_sum=1e4)
    sc.pp.log1p(adata)
    return adata


def prepared(counts: AnnData) -> AnnData:
    reference = logged(counts)
    sc.pp.highly_variable_genes(reference, n_top_genes=min(2000, reference.n_vars))
    sc.pp.scale(reference, max_value=10)
    sc.pp.pca(reference, n_comps=30)
    return reference


def three_tools(counts: AnnData, known: AnnData, *, correct: bool) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each tool's labels, and its score of being new. A reference of several studies is joined by Harmony."""
    import symphonypy

    reference, use_rep = prepared(known), "X_pca"
    if correct and known.obs["study"].nunique() > 1:
        symphonypy.pp.harmony_integrate(reference, key="study")
        use_rep = "X_pca_harmony"

    sm.tl.spacemap(reference, use_rep=use_rep, n_epochs=0)  # neither result depends on the layout
    ours = sm.tl.project(counts, reference, obs={"label": "found"}, correct=correct, copy=True).obs

    symphony = logged(counts)
    symphonypy.tl.map_embedding(symphony, reference)
    symphonypy.tl.transfer_labels_kNN(symphony, reference, "label", K, weights="distance", ref_basis=use_rep)
    symphonypy.tl.per_cell_confidence(symphony, reference, ref_basis_adjusted=use_rep)

    ingest = logged(counts)
    ingest.X = ((ingest.X.toarray() - reference.var["mean"].values) / reference.var["std"].values).clip(
        -10, 10
    )
    sc.pp.neighbors(reference, K)
    sc.tl.ingest(ingest, reference, obs="label", embedding_method="pca")
    distances = (
        NearestNeighbors(n_neighbors=K).fit(reference.obsm["X_pca"]).kneighbors(ingest.obsm["X_pca"])[0]
    )

    labels = ours["found"], symphony.obs["label"], ingest.obs["label"]
    scores = ours["spacemap_novelty"], symphony.obs["symphony_per_cell_dist"], distances.mean(axis=1)
    return [(np.asarray(a, str), np.asarray(b)) for a, b in zip(labels, scores, strict=True)]


def other_studies(adata: AnnData, *, one_type: bool) -> Iterator[list[float]]:
    """Each study is the query once: all its cells, or those of its commonest known type."""
    for study in sorted(set(adata.obs["study"])):
        query, known = (adata[(adata.obs["study"] == study) == side].copy() for side in (True, False))
        is_known = query.obs["label"].isin(known.obs["label"]).to_numpy()
        if one_type:
            query = query[query.obs["label"] == query.obs["label"][is_known].mode()[0]].copy()
            is_known = np.ones(query.n_obs, bool)
        truth = query.obs["label"].to_numpy()
        yield [(found == truth)[is_known].mean() for found, _ in three_tools(query, known, correct=True)]


def unseen_types(adata: AnnData, study: str | None) -> Iterator[list[float]]:
    """Each of the commonest types is left out of the reference once."""
    at_random = np.random.default_rng(0).random(adata.n_obs) < 0.6
    in_reference = at_random if study is None else (adata.obs["study"] == study).to_numpy()
    labels, sizes = adata.obs["label"].to_numpy(), adata.obs["label"][~in_reference].value_counts()
    for left_out in sizes.index[(sizes >= 25) & (sizes < 0.4 * sizes.sum())][:MOST_TYPES]:
        known = in_reference & (labels != left_out)
        asked = ~in_reference & np.isin(labels, [*set(labels[known]), left_out])
        scores = [score for _, score in three_tools(adata[asked].copy(), adata[known].copy(), correct=False)]
        is_new, is_marked = labels[asked] == left_out, scores[0] > 1
        yield [
            is_marked[is_new].mean(),
            is_marked[~is_new].mean(),
            *(roc_auc_score(is_new, s) for s in scores),
        ]


def report(name: str, header: list[str], formats: list[str], results: dict[str, list[float]]) -> None:
    results = {**results, "**mean**": list(np.mean(list(results.values()), axis=0))}
    write_table(name, ["data", *header], [[key, *map(format, row, formats)] for key, row in results.items()])


def report_labels(folder: Path) -> None:
    warnings.simplefilter("ignore")
    labels = {}
    for name in STUDIES:
        adata = read_counts(folder / f"{name}.h5ad")
        means = (pd.DataFrame(other_studies(adata, one_type=each)).mean() for each in (False, True))
        labels[name] = list(pd.concat(means))
    report("projection_labels", [*TOOLS, *(f"one type: {tool}" for tool in TOOLS)], [".1%"] * 6, labels)


def report_unseen(folder: Path) -> None:
    warnings.simplefilter("ignore")
    unseen = {
        name: list(
            pd.DataFrame(unseen_types(read_counts(folder / f"{name}.h5ad", coarse=True), study)).mean()
        )
        for name, study in UNSEEN.items()
    }
    header = ["new type marked", "known types marked", *(f"AUC: {tool}" for tool in TOOLS)]
    report("projection_unseen", header, [".0%", ".1%", *[".3f"] * 3], unseen)


def picture(folder: Path) -> None:
    """Blood cells on a Harmony map of two other chemistries, from which the B cells were taken."""
    import harmonypy

    adata = read_counts(folder / "pbmc_3chemistries.h5ad", coarse=True)
    names = {"bcells": "B", "tcells": "T", "nk": "NK", "mono": "monocyte", "dc": "dendritic"}
    adata.obs["cell_type"] = pd.Categorical(adata.obs["label"].map(names).fillna("other"))
    is_query = adata.obs["study"] == "10x_3prime_v2"
    query, known = adata[is_query].copy(), adata[~is_query & (adata.obs["cell_type"] != "B")].copy()
    reference = prepared(known)
    colors = dict(zip(adata.obs["cell_type"].cat.categories, sc.pl.palettes.default_20, strict=False))
    for each in (query, reference):
        each.uns["cell_type_colors"] = [colors[name] for name in each.obs["cell_type"].cat.categories]
    pcs = reference.obsm["X_pca"].astype(float)
    joined = harmonypy.run_harmony(pcs, reference.obs, "study", verbose=False)
    reference.obsm["X_pca_harmony"] = np.asarray(joined.Z_corr)
    sm.tl.spacemap(reference, use_rep="X_pca_harmony")
    sm.tl.project(query, reference, obs={"cell_type": "predicted"})
    figure, axes = plt.subplots(1, 3, figsize=(12, 3.8), layout="constrained")
    for ax, color in zip(axes, ("cell_type", "predicted", "spacemap_novelty"), strict=True):
        sm.pl.spacemap(query, reference=reference, color=color, ax=ax, frameon=False, show=False)
    write_picture("new_cells", figure)

"""An option is used, refused or warned of. It is never just recorded.

Every argument of every tool must be listed here, so a new one cannot escape the rule.
"""

import inspect
import warnings
from functools import cache

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from scipy.sparse import csr_matrix, issparse
from stored_graphs import knn, weights

import spacemap as sm

TOOLS = {
    name: getattr(module, name)
    for module in (getattr(sm, name) for name in ("pp", "tl", "get") if name in sm.__all__)
    for name in module.__all__
}

OBJECTS = {"adata", "query"}
NO_EFFECT_BY_DESIGN = {"n_jobs", "copy"}
SEEDS = {"random_state": 1, "rng": 1}
OTHER_VALUES = {
    **SEEDS,
    "a": 1.0,
    "alpha": 0.5,
    "anchor": 0,
    "b": 1.0,
    "bases": "other",
    "basis": "other",
    "batch_key": "side",
    "compatibility_layout": False,
    "counts": "shuffled",
    "d_global": 3,
    "d_local": 2,
    "density": 0.5,
    "depth": "umis",
    "distance": "geodesic",
    "doublet_key": "score",
    "doublet_rate": 0.3,
    "eta": 0.8,
    "fit_size": 100,
    "gamma": 2,
    "groupby": "side",
    "init_pos": "random",
    "key_added": "elsewhere",
    "maxiter": 2,
    "method": "rapids",
    "metric": "cosine",
    "min_dist": 0.3,
    "n_components": 3,
    "n_epochs": 5,
    "n_middle": 20,
    "n_near": 4,
    "n_neighbors": 8,
    "n_pcs": 3,
    "n_scales": 4,
    "negative_sample_rate": 2,
    "neighbors_key": "second",
    "obs": {"label": "guess"},
    "out": True,
    "percentile": 50,
    "readability": False,
    "recall": 0.9,
    "recompute": True,
    "rep": "obsm.X_latent",
    "repulsion": 2,
    "sample_size": 50,
    "softening": 0.2,
    "spread": 2,
    "strength": 0.5,
    "use": "obsp.second_connectivities",
    "use_rep": "X_latent",
}
PAIR = {"source": "c", "target": "c", "key": "sides"}
OWN_VALUES = {
    "variability": {"sample_key": "litter", "condition_key": "side", "reference": 1},
    "bridge": {**PAIR},
    "bridge_genes": {
        **PAIR,
        "layer": "shuffled",
        "use_raw": True,
        "gene_symbols": "symbol",
        "sample_key": "mouse",
    },
    "spacemap": {"flavor": "paper"},
    "scalemap": {"flavor": "pacmap"},
    "project": {"reference": lambda: cells(seed=1), "correct": True, "preparation": "done"},
}
"""Where a name means something else in one tool. A function gives the value."""
BESIDE = {
    "a": {"a": 2.0, "b": 2.0},
    "b": {"a": 2.0, "b": 2.0},
    "maxiter": {"n_epochs": None},
    "rep": {"init_pos": "pca"},
}
"""What both calls are given, for an option that acts only beside others."""
IDLE_ON_THESE_CELLS = {
    "neighbors": {*SEEDS, "recall"},  # few cells are searched exactly
    "geometry": {*SEEDS},  # likewise
    "reliability": {*SEEDS},  # likewise, and any clustering finds the two groups
    "cpm": {"recompute"},  # straight distances need no graph
}

REQUIRED = {
    "bridge": {"source": "a", "target": "b"},
    "bridge_genes": {"source": "a", "target": "b"},
    "bridges": {"groupby": "label"},
    "compare": {"bases": "spacemap"},
    "project": {"reference": lambda: cells()},
    "variability": {"groupby": "label", "sample_key": "mouse", "condition_key": "diet"},
}
MAPS = ("spacemap", "umap", "scalemap", "cpm")


@cache
def cells(seed=0, n=300):
    """Two groups and a chain between them, with two of everything that an option can name."""
    rng = np.random.default_rng(seed)
    along = np.r_[np.zeros(125), np.linspace(0, 1, n - 250), np.ones(125)]
    pcs = (rng.normal(size=(n, 8)) + np.outer(16 * along, np.eye(8)[0])).astype(np.float32)
    depth = rng.lognormal(0, 0.5, n)
    counts = rng.poisson(depth[:, None] * np.exp(1 + pcs @ rng.normal(0, 0.08, (8, 60)))).astype(np.float32)
    obs = {
        "label": pd.Categorical(np.where(along < 0.5, "a", "b")),
        "side": pd.Categorical(np.where(pcs[:, 1] < 0, "a", "b")),
        "umis": np.round(3000 / (1 + np.abs(pcs[:, 1:]).sum(axis=1))),
        "score": np.where(along % 1 > 0, 0.9, 0.01),
    }
    adata = ad.AnnData(np.log1p(counts), obs=pd.DataFrame(obs, [f"{seed}-{i}" for i in range(n)]))
    adata.obs[["diet", "mouse", "litter"]] = np.arange(n)[:, None] % [2, 6, 10]
    adata.layers["shuffled"] = csr_matrix(rng.permutation(counts))
    adata.obsm["X_pca"], adata.obsm["X_latent"] = pcs, pcs + rng.normal(size=pcs.shape).astype(np.float32)
    sm.pp.neighbors(adata, use_rep="X_latent", key_added="second")
    # A sound graph, but of fewer neighbours than a search would find.
    adata.obsp["distances"] = knn(pcs, 10)
    adata.obsp["connectivities"] = weights(adata.obsp["distances"])
    adata.uns["neighbors"] = {"params": {"n_neighbors": 15, "method": "umap", "metric": "euclidean"}}
    sm.tl.spacemap(adata, n_epochs=3, n_jobs=1)
    sm.tl.scalemap(adata, n_epochs=3, n_jobs=1, key_added="other")
    adata.var["symbol"] = "G" + adata.var_names
    return adata


def numbers(value):
    """All that was computed. Of a record only the tables count, since it would hold an option that did nothing."""
    if isinstance(value, ad.AnnData):
        tables = [record.get("table") for record in value.uns.values() if isinstance(record, dict)]
        slots = {**value.obsm, **value.obsp}
        return list(slots), [numbers(part) for part in (value.obs, *tables, *slots.values())]
    if isinstance(value, pd.DataFrame):
        return value.to_csv()
    return None if value is None else (value.toarray() if issparse(value) else value).tobytes()


def outcome(name, options, corrected=False):
    adata, accepted = cells(2 if name == "project" else 0).copy(), inspect.signature(TOOLS[name]).parameters
    if "source" in accepted:
        adata.obs["sector"] = pd.cut(np.arctan2(*adata.obsm["X_pca"][:, 1:3].T), 3, labels=list("abc"))
        sm.tl.bridges(adata, "sector", n_jobs=1)
        sm.tl.bridges(adata, "side", n_jobs=1, key_added="sides")
    if corrected:
        adata.uns["neighbors"]["params"]["bbknn"] = {"trim": 150}
    quick = {key: value for key, value in {"n_epochs": 3, "n_jobs": 1}.items() if key in accepted}
    options = {key: value() if callable(value) else value for key, value in options.items()}
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always", sm.SpaceMAPWarning)
        returned = TOOLS[name](adata, **quick | options)
    return (
        numbers(returned),
        numbers(adata),
        {str(w.message) for w in seen if w.category is sm.SpaceMAPWarning},
    )


@pytest.mark.parametrize(
    ("name", "options", "corrected"),
    [
        *((name, {}, False) for name in TOOLS),
        *((name, {}, True) for name in MAPS),
        *(("scalemap", {"flavor": "pacmap"}, corrected) for corrected in (False, True)),
        *(("cpm", {"distance": "diffusion"}, corrected) for corrected in (False, True)),
    ],
)
def test_each_option_changes_the_result_or_is_refused_or_warned_of(name, options, corrected):
    values, given = OTHER_VALUES | OWN_VALUES.get(name, {}), REQUIRED.get(name, {}) | options
    names = inspect.signature(TOOLS[name]).parameters.keys() - OBJECTS - NO_EFFECT_BY_DESIGN
    assert not names - values.keys(), "List another value for each of these options."
    usual, ignored = outcome(name, given, corrected), set()
    for option in sorted(names - options.keys()):
        both = given | BESIDE.get(option, {})
        before = outcome(name, both, corrected) if option in BESIDE else usual
        try:
            if outcome(name, both | {option: values[option]}, corrected) == before:
                ignored.add(option)
        except ValueError as error:
            assert f"`{option}" in str(error), f"The refusal does not name `{option}`."
    assert not ignored - IDLE_ON_THESE_CELLS.get(name, set())


def test_umap_says_that_a_random_start_ignores_rep():
    with pytest.warns(sm.SpaceMAPWarning, match="`rep` has no effect"):
        sm.tl.umap(cells(), rep="obsm.X_latent", init_pos="random", n_epochs=0, copy=True)

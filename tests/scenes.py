"""Small hand-built arrangements of groups, each of which calls on one rule of `sm.tl.bridges`."""

import anndata as ad
import numpy as np
import pandas as pd
from scipy.sparse import csr_matrix


def blob(label, n, at, width=1.0):
    return label, np.tile(np.array(at, float), (n, 1)), width


def strand(label, n, start, stop, width=1.0):
    return label, np.linspace(start, stop, n), width


def scene(*parts, dims=5, seed=0):
    """Cells with noise around places in a plane. `obs["part"]` counts the parts."""
    rng, sizes = np.random.default_rng(seed), [len(part[1]) for part in parts]
    points = rng.normal(size=(sum(sizes), dims)) * np.repeat([part[2] for part in parts], sizes)[:, None]
    points[:, :2] += np.vstack([part[1] for part in parts])
    obs = {
        "label": pd.Categorical(np.repeat([part[0] for part in parts], sizes)),
        "part": np.repeat(np.arange(len(parts)), sizes),
    }
    return ad.AnnData(
        obs=pd.DataFrame(obs, index=[f"c{i}" for i in range(len(points))]), obsm={"X_pca": points}
    )


def chain(n=80):
    """Parts 0 and 1 are the cores of a and b, and parts 2 and 3 the halves of a chain between them."""
    halves = strand("a", n // 2, (-10, 0), (0, 0)), strand("b", n // 2, (0, 0), (10, 0))
    return blob("a", 300, (-10, 0)), blob("b", 300, (10, 0)), *halves


def lineage(n=900, n_genes=300, deepening=1.0):
    """Counts along a path from a to b. Four genes are named for their patterns, and the others do not change.

    The representation is the time with noise. The last cells are `deepening` times as deep as the first.
    """
    rng = np.random.default_rng(0)
    time = rng.random(n)
    bump = np.exp(-(((time - 0.5) / 0.1) ** 2))
    rates = np.tile(rng.lognormal(0, 1, n_genes), (n, 1))
    rates[:, :4] = 0.2 + 5 * np.column_stack([time, 1 - time, bump, 1 - bump])
    counts = rng.poisson(rates * (rng.lognormal(0, 0.2, n) * deepening ** (time - 1))[:, None])
    points = rng.normal(size=(n, 5)) + np.outer(60 * time, np.eye(5)[0])
    obs = {"label": pd.Categorical(np.where(time < 0.5, "a", "b")), "time": time}
    return ad.AnnData(
        csr_matrix(counts.astype(np.float32)),
        obs=pd.DataFrame(obs, index=[f"c{i}" for i in range(n)]),
        var=pd.DataFrame(index=["rising", "falling", "peak", "dip", *(f"g{i}" for i in range(4, n_genes))]),
        obsm={"X_pca": points.astype(np.float32)},
    )

"""Small hand-built arrangements of groups, each of which calls on one rule of `sm.tl.bridges`."""

import anndata as ad
import numpy as np
import pandas as pd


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

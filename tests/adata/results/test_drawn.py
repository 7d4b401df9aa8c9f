"""A map that is made again warns of what other tools drew on the old one, and removes none of it."""

import re

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scanpy as sc

import spacemap as sm


def remake(adata, seed=1):
    sm.tl.spacemap(adata, n_epochs=2, init_pos="random", rng=seed)


@pytest.fixture
def mapped(blobs):
    blobs.obs["label"] = pd.Categorical(np.where(blobs.obsm["X_pca"][:, 5] > 0, "up", "down"))  # they touch
    remake(blobs, 0)
    yield blobs
    plt.close("all")


def arrows(name):
    return lambda adata: adata.obsm.update({name: np.ones((adata.n_obs, 2))})


def paga_on_the_map(adata):
    sc.tl.paga(adata, "label")
    sc.pl.paga_compare(adata, basis="spacemap", show=False)


@pytest.mark.parametrize(
    ("draw", "slot", "key"),
    [
        (arrows("velocity_spacemap"), "obsm", "velocity_spacemap"),
        (arrows("T_fwd_spacemap"), "obsm", "T_fwd_spacemap"),
        (lambda a: sc.tl.embedding_density(a, "spacemap", groupby="label"), "obs", "spacemap_density_label"),
        (lambda a: sc.tl.dendrogram(a, "label", use_rep="X_spacemap"), "uns", "dendrogram_label"),
        (paga_on_the_map, "uns", "paga"),
    ],
)
def test_it_is_named_and_kept(mapped, draw, slot, key):
    draw(mapped)
    remake(mapped, 0)  # the same map again
    with pytest.warns(sm.SpaceMAPWarning, match=re.escape(f"adata.{slot}[{key!r}]")):
        remake(mapped)
    assert key in getattr(mapped, slot)


def test_what_lies_on_another_map_is_not_named(mapped):
    for name in ("velocity_umap", "X_old_spacemap"):
        arrows(name)(mapped)
    mapped.obs["umap_density"] = mapped.obs["leiden_spacemap"] = 1.0
    sc.tl.paga(mapped, "label")
    sc.pl.paga(mapped, plot=False)
    remake(mapped)

"""Other people's maps, at their default settings. Each takes cells with a graph and returns positions.

They need ``pip install ".[benchmark]"``. Those from outside scanpy search for their own neighbours.
"""

from collections.abc import Callable
from functools import partial

import anndata as ad
import manifolds_rs
import numpy as np
import scanpy as sc
from common import CACHE

Peer = Callable[[ad.AnnData], np.ndarray]


def _on_points(make: Callable[[], object]) -> Peer:
    return lambda adata: make().fit_transform(adata.obsm["X_pca"].copy())


def _like_tsne(make: Callable[..., object]) -> Peer:
    """Above 5,000 cells with FFT interpolation, since the default tree takes very long."""
    return lambda adata: _on_points(partial(make, approx="fft" if adata.n_obs > 5000 else "barnes_hut"))(
        adata
    )


def _on_graph(tool: Callable[..., ad.AnnData], **options: object) -> Peer:
    return lambda adata: tool(adata, copy=True, **options).obsm["X_umap"]


PEERS: dict[str, Peer] = {
    "`sc.tl.umap`": _on_graph(sc.tl.umap),
    "manifolds-rs UMAP": _on_graph(manifolds_rs.umap),
    "t-SNE": _like_tsne(manifolds_rs.TSNE),
    "den-SNE": _like_tsne(manifolds_rs.DensNE),
    "DREAMS": _like_tsne(manifolds_rs.DREAMS),
}
UMAP = "`sc.tl.umap`"
RIVALS = UMAP, "t-SNE", "den-SNE", "DREAMS"
"""The peers that the quality tables show."""


def cached(name: str, data: str, adata: ad.AnnData) -> np.ndarray:
    """A peer's map of a data set, made once: together they take a quarter of an hour."""
    path = CACHE / f"{data} {name.strip('`')}.npy"
    if not path.exists():
        CACHE.mkdir(exist_ok=True)
        np.save(path, PEERS[name](adata))
    return np.load(path)

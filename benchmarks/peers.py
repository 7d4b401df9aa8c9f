"""Other people's maps, at their default settings. Each takes cells with a graph and returns positions.

They need ``pip install ".[benchmark]"``. Those from outside scanpy search for their own neighbours.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import anndata as ad
import manifolds_rs
import numpy as np
import pacmap
import scaleMAP
import scanpy as sc
import umap

Peer = Callable[[ad.AnnData], np.ndarray]


def _on_points(make: Callable[[], object]) -> Peer:
    return lambda adata: make().fit_transform(adata.obsm["X_pca"].copy())


def _like_tsne(make: Callable[..., object]) -> Peer:
    """Above 20,000 cells with FFT interpolation, since the default tree takes very long."""
    return lambda adata: _on_points(partial(make, approx="fft" if adata.n_obs > 20_000 else "barnes_hut"))(
        adata
    )


def _on_graph(tool: Callable[..., ad.AnnData], **options: object) -> Peer:
    return lambda adata: tool(adata, copy=True, **options).obsm["X_umap"]


PEERS: dict[str, Peer] = {
    "`sc.tl.umap`": _on_graph(sc.tl.umap),
    "manifolds-rs UMAP": _on_graph(manifolds_rs.umap),
    "densMAP": _on_points(lambda: umap.UMAP(densmap=True)),
    "ScaleMAP, authors' package": _on_points(lambda: scaleMAP.UMAP(scalemap=True)),
    "PaCMAP": _on_points(lambda: pacmap.PaCMAP(random_state=0)),
    "t-SNE": _like_tsne(manifolds_rs.TSNE),
    "den-SNE": _like_tsne(manifolds_rs.DensNE),
    "DREAMS": _like_tsne(manifolds_rs.DREAMS),
}


def threaded_umap(adata: ad.AnnData) -> np.ndarray:
    """The layout that ``sc.tl.umap`` calls, on the same graph, with umap-learn's threads switched on."""
    a, b = umap.umap_.find_ab_params(1, 0.5)
    return umap.umap_.simplicial_set_embedding(
        *(adata.obsm["X_pca"], adata.obsp["connectivities"].tocoo(copy=True), 2, 1.0, a, b, 1.0, 5),
        *(500 if adata.n_obs <= 10_000 else 200, "spectral", np.random.RandomState(0), "euclidean", {}),
        densmap=False,
        densmap_kwds={},
        output_dens=False,
        parallel=True,
    )[0]


def cached(name: str, data: str, adata: ad.AnnData, folder: Path) -> np.ndarray:
    """A peer's map of a data set, made once: together they take a quarter of an hour."""
    path = folder / f"{data} {name.strip('`')}.npy"
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        np.save(path, PEERS[name](adata))
    return np.load(path)

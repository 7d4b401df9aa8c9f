"""What the benchmarks share: reading data sets, timing, and writing the tables and pictures of the docs."""

from collections.abc import Callable, Iterable
from pathlib import Path
from time import perf_counter

import anndata as ad
import numpy as np
import scanpy as sc
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial import Delaunay
from sklearn.decomposition import PCA

DOCS = Path(__file__).parents[1] / "docs"
CACHE = Path(__file__).parents[1] / ".benchmark_cache"
"""Graphs and the peers' maps, by the name of the file. Delete it if a file changes."""


def read_cells(path: Path) -> ad.AnnData:
    """A file's labels, and its PCs or else its ``X`` as ``obsm["X_pca"]``."""
    source = ad.read_h5ad(path)
    points = np.ascontiguousarray(source.obsm.get("X_pca", source.X), np.float32)
    return ad.AnnData(obs=source.obs[["label"]].copy(), obsm={"X_pca": points})


def with_graph(path: Path) -> ad.AnnData:
    """The same, reduced to 50 PCs if it is wider, with scanpy's default graph. It is made once, and kept in CACHE."""
    if not (kept := CACHE / path.name).exists():
        adata = read_cells(path)
        if adata.obsm["X_pca"].shape[1] > 50:
            adata.obsm["X_pca"] = PCA(50, random_state=0).fit_transform(adata.obsm["X_pca"])
        sc.pp.neighbors(adata, use_rep="X_pca")
        CACHE.mkdir(exist_ok=True)
        adata.write_h5ad(kept)
    return ad.read_h5ad(kept)


def grown(points: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Cells drawn with replacement, plus Gaussian noise as wide as the last PC; and the rows that they came from."""
    rng = np.random.default_rng(0)
    noise = rng.standard_normal((n, points.shape[1]), np.float32) * points[:, -1].std()
    rows = rng.integers(len(points), size=n)
    return points[rows] + noise, rows


def spanning_tree(y: np.ndarray, least: np.ndarray | None = None) -> csr_matrix:
    """The minimum spanning tree of a flat map. Between any two cells, its way has the shortest longest step.

    An edge is as long as its ends are apart, but no shorter than the ``least`` of either.
    """
    sides = Delaunay(y, qhull_options="QJ").simplices[:, [[0, 1], [1, 2], [0, 2]]].reshape(-1, 2)
    ends = np.unique(np.sort(sides), axis=0).T
    lengths = np.linalg.norm(y[ends[0]] - y[ends[1]], axis=1) + 1e-12
    lengths = lengths if least is None else np.maximum(lengths, least[ends].max(axis=0))
    return csr_matrix(minimum_spanning_tree(csr_matrix((lengths, ends), (len(y),) * 2)))


def seconds(call: Callable[..., object], *args: object, **options: object) -> float:
    start = perf_counter()
    call(*args, **options)
    return perf_counter() - start


def write_table(name: str, header: list[str], rows: Iterable[list[str]]) -> None:
    text = "".join(f"| {' | '.join(row)} |\n" for row in [header, ["---"] * len(header), *rows])
    (DOCS / "tables" / f"{name}.md").write_text(text)
    print(text, flush=True)


def scatter(ax: Axes, positions: np.ndarray, codes: np.ndarray, title: str) -> None:
    """A small map, coloured by group."""
    size, order = min(5, 12_000 / len(positions)), np.random.default_rng(0).permutation(len(positions))
    ax.scatter(
        *positions[order].T, c=codes[order] * 3 % 20, cmap="tab20", vmin=0, vmax=19, s=size, linewidths=0
    )
    ax.set(title=title, xticks=[], yticks=[])
    ax.set_aspect("equal", "datalim")


def write_picture(name: str, figure: Figure, dpi: int = 100) -> None:
    """With 256 colours, which keeps the repository small."""
    path = DOCS / "images" / f"{name}.png"
    figure.savefig(path, dpi=dpi)
    Image.open(path).convert("RGB").quantize(256, dither=Image.Dither.NONE).save(path, optimize=True)

"""Where the cells stand before the first epoch."""

import numpy as np
from scipy.linalg import eigh
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import connected_components, dijkstra
from scipy.spatial.distance import cdist

from spacemap._core.cells import Cells
from spacemap._core.checks import choice
from spacemap._core.expression.pca import principal_components
from spacemap._core.map import anchor
from spacemap._core.map.hierarchy import Hierarchy, coarsen
from spacemap._core.map.mds import standardize
from spacemap._core.runtime.threads import Workers

NAMES = ("pca", "random", "spectral")
_JITTER = 1e-3  # cells that start in one place would feel no force from each other
_PCA_SAMPLE = 5000
_REGIONS = 256


def check_start(init: object, n: int, n_components: int) -> str | np.ndarray | None:
    """None, one of ``NAMES``, or the first ``n_components`` columns of an array with a row for each cell."""
    if init is None or isinstance(init, str):
        return None if init is None else choice("init_pos", init, NAMES)
    positions = np.asarray(init)
    shape = positions.shape
    if positions.dtype.kind not in "iuf" or len(shape) != 2 or shape[0] != n or shape[1] < n_components:
        raise ValueError(
            f"`init_pos` must be numbers with a row for each of the {n} cells and at least {n_components} "
            f"columns, not {positions.dtype} of shape {shape}."
        )
    positions = positions[:, :n_components]
    if bad := int((~np.isfinite(positions)).any(axis=1).sum()):
        raise ValueError(f"`init_pos` holds NaN or inf for {bad} cells. Give every cell a position.")
    return positions


def start_positions(
    init: str | np.ndarray,
    cells: Cells,
    graph: csr_matrix,
    n_components: int,
    rng: np.random.Generator,
    workers: Workers,
) -> np.ndarray:
    """Standardised positions by one of ``NAMES``, or from an array, in which a cell with no place has NaN."""
    if isinstance(init, np.ndarray):
        positions = _completed(init, graph)
    elif init == "random":
        positions = rng.standard_normal((cells.n, n_components))
    elif init == "pca":
        positions = _pca(cells, n_components, rng)
    else:
        hierarchy = coarsen(graph, cells.points, _REGIONS, workers)
        positions = hierarchy.interpolate(standardize(_eigenmap(hierarchy, cells, n_components)), 0, workers)
    return jitter(standardize(positions), rng)


def jitter(positions: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Standardised positions, no two of them the same."""
    return positions + np.float32(_JITTER) * rng.standard_normal(positions.shape, np.float32)


def _completed(positions: np.ndarray, graph: csr_matrix) -> np.ndarray:
    """Cells with no place take that of their nearest placed cell along the graph, or else the centre."""
    known = ~np.isnan(positions[:, 0])
    if known.all():
        return positions
    if not known.any():
        raise ValueError(
            "`init_pos` names none of the cells that are laid out. Raise `fit_size`, or leave it out."
        )
    lengths = csr_matrix((1 / np.maximum(graph.data, 1e-30), graph.indices, graph.indptr), graph.shape)
    source = dijkstra(lengths, indices=np.flatnonzero(known), min_only=True, return_predecessors=True)[2]
    return np.where((source >= 0)[:, None], positions[np.maximum(source, 0)], positions[known].mean(axis=0))


def _pca(cells: Cells, n_components: int, rng: np.random.Generator) -> np.ndarray:
    if cells.points is None:
        raise ValueError(
            '`init_pos="pca"` needs a representation, and there is only a graph. Use "spectral".'
        )
    sample = cells.points[rng.choice(cells.n, min(cells.n, _PCA_SAMPLE), replace=False)]
    scores = principal_components(sample, n_components).astype(np.float64)
    loadings = np.linalg.lstsq(scores, sample - sample.mean(axis=0), rcond=1e-5)[0].astype(np.float32)
    return np.pad(cells.points @ loadings.T, ((0, 0), (0, n_components - len(loadings))))


def _eigenmap(hierarchy: Hierarchy, cells: Cells, n_components: int) -> np.ndarray:
    """The Laplacian eigenmap of the graph of regions.

    The lowest eigenvectors are smooth, so a few hundred regions carry them, and a dense solver takes the same
    time on any graph. Each component gets its own eigenmap, at its place among the others.
    """
    regions = hierarchy.levels[-1]
    count, component = connected_components(regions.graph, directed=False)
    all_links = regions.graph.toarray().astype(np.float64)
    all_links += np.diag(np.maximum(regions.volumes - all_links.sum(axis=1), 0))
    if count == 1:
        positions = np.zeros((len(component), n_components))
    else:
        positions = anchor.measure(hierarchy, cells.points, n_components, n_components).rough(n_components)
    members = [np.flatnonzero(component == c) for c in range(count)]
    centres = np.array([positions[rows].mean(axis=0) for rows in members])
    gaps = np.sort(cdist(centres, centres), axis=1)[:, 1] if count > 1 else [1.0]
    for rows, centre, gap in zip(members, centres, gaps, strict=True):
        m = len(rows)
        if m > n_components:
            links = all_links[np.ix_(rows, rows)]
            root = np.sqrt(links.sum(axis=1))[:, None]
            vectors = eigh(links / root / root.T, subset_by_index=(m - n_components - 1, m - 2))[1]
            size = max(gap / 4, np.sqrt(positions[rows].var(axis=0).sum()))
            positions[rows] = centre + size * standardize(vectors[:, ::-1] / root)
    return positions

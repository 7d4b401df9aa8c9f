"""How faithfully a map draws each single cell."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from spacemap._core.quality.local import FAR, NEAR, kept, log_radius, radius
from spacemap._core.quality.pieces import GRAPH_NEIGHBORS, find_detached
from spacemap._core.quality.ranks import finder, lengths
from spacemap._core.runtime.threads import Workers

_BATCH = 32_768  # cells whose neighbour lists are in memory at once


@dataclass(frozen=True)
class Reliability:
    """A value for each cell."""

    recall: np.ndarray
    radius_error: np.ndarray
    detached: np.ndarray


def check_cells(
    points: np.ndarray,
    positions: np.ndarray,
    edges: np.ndarray | None,
    seed: int,
    workers: Workers,
    tick: Callable[[int, int], None],
) -> Reliability:
    """Set each cell's neighbourhood on the map against its neighbourhood in the data.

    ``edges`` are rows of neighbours that say which cells belong together, in place of the nearest in ``points``.
    """
    n = len(points)
    k = min(FAR, max(n // 4, 1))
    in_data, on_map = finder(points, workers, seed=seed), finder(positions, workers, seed=seed)
    recall, data_radii, map_radii = np.empty(n, np.float32), np.empty(n), np.empty(n)
    near_in_data, near_on_map = (np.empty((n, min(most, k)), np.int32) for most in (GRAPH_NEIGHBORS, NEAR))
    # Cells that are drawn together search the same parts of the data, which then stay in the cache.
    order = KDTree(positions[:, :3], leafsize=256, balanced_tree=False).indices
    for start in range(0, n, _BATCH):
        rows = order[start : start + _BATCH]
        true, drawn = in_data(rows, k), on_map(rows, k)
        recall[rows] = kept(true, lengths(points, rows, drawn.indices, workers), k).mean(axis=1)
        data_radii[rows], map_radii[rows] = radius(true), radius(drawn)
        near_in_data[rows], near_on_map[rows] = true.indices[:, :GRAPH_NEIGHBORS], drawn.indices[:, :NEAR]
        tick(start + len(rows), n)
    detached = find_detached(near_in_data if edges is None else edges, near_on_map, seed, workers)
    return Reliability(recall, radius_error(data_radii, map_radii), detached)


def radius_error(data_radii: np.ndarray, map_radii: np.ndarray) -> np.ndarray:
    """log2 of the radius that the map suggests over the true one.

    A flat map has to exaggerate differences of radius, so any power law counts as faithful: the map's log
    radii are first given the median and the spread of the data's. A regression line would not do, since a map
    that ignores density lies close to a flat one.
    """
    true, drawn = (logs - np.median(logs) for logs in map(log_radius, (data_radii, map_radii)))
    true_spread, drawn_spread = (np.ptp(np.quantile(logs, [0.1, 0.9])) for logs in (true, drawn))
    power = true_spread / drawn_spread if drawn_spread > 0 else 1.0
    return ((power * drawn - true) / np.log(2)).astype(np.float32)

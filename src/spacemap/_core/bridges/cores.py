"""Where each group's core lies, and which group each cell belongs to."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from spacemap._core.neighbors.knn import Neighbors
from spacemap._core.runtime.jit import kernel

MIN_GROUP = 5
"""A smaller group has no core to speak of. Its cells count as unlabelled."""

CORE_SAMPLE = 2000


@dataclass(frozen=True)
class Cores:
    """The groups and their cores, after stray and missing labels have been replaced by those of the neighbours."""

    owner: np.ndarray
    """Each cell's group, or -1 if no labelled cell can be reached from it."""
    members: list[np.ndarray]
    samples: list[np.ndarray]
    """Some of the cells that were given each label."""
    centres: np.ndarray
    """The middle of each group's dense half."""
    radii: np.ndarray
    """Distance from the centre within which nearly all of a group's core lies."""
    to_centre: np.ndarray
    """Each cell's distance from its own group's centre."""

    @cached_property
    def squared_apart(self) -> np.ndarray:
        """The squared distance between each two centres."""
        return np.asarray(cdist(self.centres, self.centres, "sqeuclidean"))

    @cached_property
    def core_of(self) -> np.ndarray:
        """Each cell's group if it lies within that group's radius, or else -1."""
        return np.where(self.to_centre <= self.radii[self.owner], self.owner, -1)

    def in_core(self, cells: np.ndarray) -> np.ndarray:
        """Whether each of these cells lies in its own group's core."""
        return np.asarray(self.core_of[cells] >= 0)


def evenly(items: np.ndarray, most: int) -> np.ndarray:
    """At most ``most`` of the items, evenly spaced."""
    return items if len(items) <= most else items[np.linspace(0, len(items) - 1, most).astype(np.intp)]


def robust_sd(values: np.ndarray) -> float:
    """A standard deviation that outliers do not move, from the median absolute deviation."""
    return 1.4826 * float(np.median(np.abs(values - np.median(values))))


def reach(distances: np.ndarray) -> float:
    """The distance that only outliers exceed."""
    return float(np.median(distances)) + 3 * robust_sd(distances)


def dense_centre(points: np.ndarray) -> np.ndarray:
    """The mean of the tightest half, which lies in one of the parts even if the points form two."""
    centre = np.median(points, axis=0).astype(np.float64)
    for _ in range(4):
        distances = np.linalg.norm(points - centre, axis=1)
        centre = points[distances <= np.median(distances)].mean(axis=0, dtype=np.float64)
    return centre


@kernel
def _vote(indices: np.ndarray, labels: np.ndarray, votes: np.ndarray, out: np.ndarray) -> None:
    """Give its neighbours' commonest label to a cell that has none, or one that they hardly share.

    A label that no neighbour shares is dropped even if no other has a majority.
    """
    for i in range(len(labels)):
        best, most, total = -1, 0, 0
        for j in indices[i]:
            if j >= 0 and labels[j] >= 0:
                total += 1
                votes[labels[j]] += 1
                if votes[labels[j]] > most:
                    best, most = labels[j], votes[labels[j]]
        own = labels[i]
        if own < 0 or (5 * votes[own] < total and 2 * most > indices.shape[1]):
            out[i] = best
        else:
            out[i] = own if votes[own] > 0 else -1
        for j in indices[i]:
            if j >= 0 and labels[j] >= 0:
                votes[labels[j]] = 0


def _to_own(points: np.ndarray, centres: np.ndarray, owner: np.ndarray) -> np.ndarray:
    """Each cell's distance from its own group's centre; inf if it has no group."""
    distances = np.full(len(points), np.inf, np.float32)
    for cells, centre in zip(split_by(owner, len(centres)), centres.astype(np.float32), strict=True):
        distances[cells] = np.linalg.norm(points[cells] - centre, axis=1)
    return distances


def _owners(
    points: np.ndarray, neighbors: Neighbors, labels: np.ndarray, centres: np.ndarray, radii: np.ndarray
) -> np.ndarray:
    votes, owner = np.zeros(len(centres), np.int32), np.empty_like(labels)
    _vote(neighbors.indices, labels, votes, owner)
    owner[labels < 0] = -1  # not yet, or a stray label would spread
    # In many dimensions a diffuse group finds its neighbours in a tight one, so the centres must agree too.
    moved = np.flatnonzero((labels >= 0) & (owner != labels))
    old, new = (np.linalg.norm(points[moved] - centres[codes[moved]], axis=1) for codes in (labels, owner))
    stays = moved[old <= np.where(owner[moved] < 0, radii[labels[moved]], new)]
    owner[stays] = labels[stays]
    # Wrong labels that come in numbers, as from an impure sort, vouch for each other. They lie in another core.
    far = np.flatnonzero((owner >= 0) & (_to_own(points, centres, owner) > radii[owner]))
    distances = cdist(points[far], centres)
    nearest = distances.argmin(axis=1)
    # A diffuse core reaches over cells that have nothing to do with it, so some neighbours must agree.
    around = neighbors.indices[far]
    agreeing = ((owner[around] == nearest[:, None]) & (around >= 0)).mean(axis=1)
    inside = (distances.min(axis=1) <= radii[nearest]) & (agreeing >= 0.1)
    owner[far[inside]] = nearest[inside]
    # A group that would be left with hardly a cell is rare, not wrongly labelled.
    known = labels >= 0
    rare = np.bincount(labels[known & (owner == labels)], minlength=len(centres)) < MIN_GROUP
    owner = np.where(known & rare[labels], labels, owner)
    voted = np.empty_like(owner)
    for _ in range(30):
        missing = owner < 0
        _vote(neighbors.indices, owner, votes, voted)
        if (voted[missing] < 0).all():
            break
        owner[missing] = voted[missing]
    return owner


def split_by(keys: np.ndarray, n_keys: int) -> list[np.ndarray]:
    """The places that hold each key from 0 up."""
    order = np.argsort(keys, kind="stable")
    return np.split(order, np.searchsorted(keys[order], np.arange(n_keys)))[1:]


def find_cores(points: np.ndarray, neighbors: Neighbors, labels: np.ndarray) -> Cores:
    """Find the cores. ``labels`` are codes from 0 with none unused, and -1 where a label is missing."""
    n_groups = int(labels.max()) + 1
    samples = [evenly(cells, CORE_SAMPLE) for cells in split_by(labels, n_groups)]
    centres = np.array([dense_centre(points[cells]) for cells in samples])
    radii = np.array(
        [reach(np.linalg.norm(points[s] - c, axis=1)) for s, c in zip(samples, centres, strict=True)]
    )
    owner = _owners(points, neighbors, labels.astype(np.int32), centres, radii)
    return Cores(owner, split_by(owner, n_groups), samples, centres, radii, _to_own(points, centres, owner))

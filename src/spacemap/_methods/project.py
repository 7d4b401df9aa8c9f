"""Placing new cells on a finished map, with the map's own similarities, scales and forces."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from spacemap._core.depth.correct import Transfer
from spacemap._core.expression import axes
from spacemap._core.graph import geometry
from spacemap._core.graph.affinity import conditional
from spacemap._core.graph.average import over_neighbors
from spacemap._core.graph.fuzzy import fuzzy_graph, memberships
from spacemap._core.layout.laws import Law, Liquid, Tethered, make, restore
from spacemap._core.map.scale import Scale, percentiles
from spacemap._core.neighbors.brute_force import Tick
from spacemap._core.neighbors.knn import Neighbors
from spacemap._core.neighbors.metrics import Metric
from spacemap._core.neighbors.points import find_origin, prepare
from spacemap._core.placing import importance
from spacemap._core.placing.place import FixedMap
from spacemap._core.placing.reference_index import index_reference
from spacemap._core.placing.transfer import VOTERS, Annotation, transfer
from spacemap._core.report import SpaceMAPWarning
from spacemap._core.rows import Rows, some_rows
from spacemap._core.runtime.threads import Workers
from spacemap._methods.descent import pair_weight
from spacemap._methods.fields import CORRECTED
from spacemap._methods.umap import fuzzy_law

COLUMNS = ("local_dim", "global_dim", "radius", CORRECTED, "novelty", "nearest")
"""What is measured for each new cell. The last is the row of its nearest neighbour."""

# More than the layout has: a new cell lacks the edges from outer cells, which draw a fitted one outwards.
_HUB_DAMPING = 0.5
_JUDGED, _JUDGED_AMONG = 200, 50_000  # cells of the query and of the reference
_COMPARED = 15  # neighbours that a cell's genes and batch effect are measured against
_QUICK_RECALL = 0.8  # a missed neighbour gives way to one that is hardly farther
_SPACING = 4  # the neighbour on the map whose distance is taken for the spacing of cells


@dataclass(frozen=True, kw_only=True)
class Reference:
    """A finished map, as it is stored."""

    coordinates: Any
    """The matrix that neighbours are measured in."""
    metric: Metric
    k: int
    positions: np.ndarray
    record: Mapping[str, Any]
    """``params``, and for our own maps ``layout``; for SpaceMAP also ``d_global``."""
    radius: np.ndarray | None = None
    radius_corrected: np.ndarray | None = None
    """If the map was drawn from a radius without the effect of sequencing depth."""
    log_depth: np.ndarray | None = None
    weights: np.ndarray | None = None
    """If the map was fitted to a sample: the number of cells that each of its cells stands for."""
    fingerprints: np.ndarray | None = None
    """Then also those of all the cells on the map, in ascending order."""
    fingerprint_positions: np.ndarray | None = None

    def with_all_cells(self, rows: Rows, positions: np.ndarray, workers: Workers) -> "Reference":
        """A sample's map that knows its placed cells again. They were spread out together, unlike new ones."""
        found = rows.apply(_fingerprints, self.metric, find_origin(self.coordinates, self.metric), workers)
        order = np.argsort(found, kind="stable")
        return replace(self, fingerprints=found[order], fingerprint_positions=positions[order])


class Placed(NamedTuple):
    """What new cells get."""

    positions: np.ndarray
    columns: dict[str, np.ndarray]
    """:data:`COLUMNS`."""
    transferred: list[tuple[np.ndarray, np.ndarray]]
    """The values of each annotation, and the confidence in them."""


class Placer:
    """A reference made ready for new cells. It can be pickled, and is not changed by use.

    ``own`` are the reference's neighbours, if they are at hand. With ``quick`` it searches less.
    """

    def __init__(
        self,
        reference: Reference,
        workers: Workers,
        own: Neighbors | None = None,
        *,
        quick: bool = False,
    ) -> None:
        self._metric, self._positions = reference.metric, reference.positions
        self._origin = find_origin(reference.coordinates, self._metric)
        points = self._points = prepare(reference.coordinates, self._metric, origin=self._origin)
        self._finder, own = index_reference(
            points, reference.k, self._metric, workers, own, recall=_QUICK_RECALL if quick else None
        )

        self._params, layout = dict(reference.record.get("params", {})), reference.record.get("layout", {})
        self._d_global = reference.record.get("d_global") if "eta" in self._params else None
        self._n_near = min(int(self._params.get("n_near", own.k)), own.k)
        self._inverses = [geometry.inverse_dimension(n, workers) for n in (own.nearest(self._n_near), own)]
        self._radius = geometry.radius(own, workers) if reference.radius is None else reference.radius
        self._excess, self._bias = _calibrate(self._radius, own, workers)

        self._drawn, self._correct = self._radius, None
        """The radius that the map was drawn from, and how a new cell gets it."""
        if reference.radius_corrected is not None:
            rule = (reference.record.get("depth") or {}).get("rule")
            self._drawn = reference.radius_corrected
            self._correct = Transfer(rule, self._radius, self._drawn, reference.log_depth)

        self._scale = Scale(**layout["scale"]) if layout.get("scale") else None
        self._room = np.ones(len(points), np.float32)
        """The factor on rho that a new cell takes over from its neighbours."""
        if reference.weights is not None and self._scale is not None:
            weight = importance.local_weight(reference.weights, own, workers)
            self._room = importance.room(weight, self._positions.shape[1])
        law: Law
        if "law" in layout:
            law = restore(layout)
        elif "a" in self._params and "b" in self._params:  # scanpy's UMAP
            law = fuzzy_law(self._params["a"], self._params["b"], pair_weight(fuzzy_graph(own, workers)))
        else:  # forces that are not known: attraction alone, at the scale that the map is drawn at
            law = make(Tethered, beta=0, near=0, sharpness=1, tether=0, slack=1)
            self._room = spacing(self._positions, workers)
        self._edges = own.k + np.bincount(own.indices[own.indices >= 0], minlength=len(points))
        self._damping = np.ones(len(points), np.float32)
        if isinstance(law, Tethered):
            # The tether holds chains of cells together. A lone cell it would only drag in among strangers.
            law = law._replace(tether=np.float32(0))
        if isinstance(law, Tethered | Liquid):
            self._degree = 1.0
            self._damping[:] = self._edges**-_HUB_DAMPING
        else:
            self._degree = self._mean_degree(own, workers)
        self._unit = np.float32(layout.get("unit", 1))
        """The length, on the stored map, of 1 in the law."""
        self._map = FixedMap(self._positions / self._unit, self._rho(self._drawn, self._room), law, workers)
        self._known = reference.fingerprints, reference.fingerprint_positions

    def place(
        self,
        rows: Rows,
        workers: Workers,
        tick: Tick | None = None,
        *,
        log_depth: np.ndarray | None = None,
        annotations: tuple[Annotation, ...] = (),
        least_novelty: np.ndarray | None = None,
    ) -> Placed:
        """Place these cells, and give them their neighbours' ``annotations``.

        ``least_novelty`` is what other evidence than the coordinates has shown.
        """
        if annotations:
            self._finder(self._points[:1], workers, VOTERS)  # tunes the search once, and not in every block
        task = partial(self._place_block, log_depth, least_novelty, annotations)
        table = rows.apply(task, self._metric, self._origin, workers, tick)
        measured, positions, transferred = np.split(
            table, np.cumsum([len(COLUMNS), self._positions.shape[1]]), 1
        )
        return Placed(
            positions.astype(np.float32, order="C"),
            {name: column.astype(np.float32) for name, column in zip(COLUMNS, measured.T, strict=True)},
            list(zip(transferred.T[::2].copy(), transferred.T[1::2], strict=True)),
        )

    def neighbors(self, coordinates: np.ndarray, workers: Workers) -> np.ndarray:
        """The rows of these cells' neighbours in the reference, nearest first."""
        with warnings.catch_warnings(action="ignore", category=SpaceMAPWarning):  # placing will give them
            points = prepare(
                np.nan_to_num(coordinates, posinf=0, neginf=0), self._metric, origin=self._origin
            )
        return self._finder(points, workers, _COMPARED).indices

    def lie_off(self, rows: Rows, workers: Workers) -> bool:
        """Whether these cells, as a whole, are not where the reference's are."""
        sample = rows.take(some_rows(len(rows), _JUDGED), workers)
        known = self._points[some_rows(len(self._points), _JUDGED_AMONG)]
        with warnings.catch_warnings(action="ignore", category=SpaceMAPWarning):  # placing has given them
            return axes.lie_off(prepare(sample, self._metric, origin=self._origin), known, workers)

    def _place_block(
        self,
        log_depth: np.ndarray | None,
        least_novelty: np.ndarray | None,
        annotations: tuple[Annotation, ...],
        points: np.ndarray,
        rows: slice,
    ) -> np.ndarray:
        workers = Workers(1)  # blocks are what runs in parallel
        found = self._finder(points, workers)
        fields = found.nearest(self._n_near), found
        local_dim, global_dim = (
            geometry.dimension(field, workers, among=inverse)
            for field, inverse in zip(fields, self._inverses, strict=True)
        )
        radius = _outward_radius(found, workers) * _inherit(self._excess, found, workers) * self._bias
        weights = self._similarities(found, local_dim, workers) * self._damping[found.indices]
        weights *= self._degree / weights.sum(axis=1, keepdims=True)
        drawn = radius.copy()
        if self._correct is not None:
            drawn = self._correct(radius, None if log_depth is None else log_depth[rows], found, workers)
        rho = self._rho(drawn, over_neighbors(self._room, found, workers))
        positions = self._unit * self._map.place(found.indices, weights, rho)
        # A cell of the reference, or a copy of one, is where it already is.
        if (known := self._known[0]) is not None and self._known[1] is not None:
            at = np.searchsorted(known, new := _fingerprints(points, rows)) % len(known)
            positions[known[at] == new] = self._known[1][at[known[at] == new]]
        twins = found.distances[:, 0] == 0
        originals = found.indices[twins, 0]
        positions[twins], radius[twins] = self._positions[originals], self._radius[originals]
        drawn[twins] = self._drawn[originals]
        novelty = self._finder.novelty(found, workers)
        if least_novelty is not None:
            novelty = np.maximum(novelty, least_novelty[rows], dtype=np.float32)
        table = [
            local_dim,
            global_dim,
            radius,
            drawn,
            novelty,
            found.indices[:, 0].astype(np.float32),
            positions,
        ]
        if annotations:
            table.append(transfer(annotations, self._finder(points, workers, VOTERS), self._edges, novelty))
        return np.column_stack(table)

    def _similarities(self, found: Neighbors, local_dim: np.ndarray, workers: Workers) -> np.ndarray:
        if self._d_global is None:
            return memberships(found, workers)
        d_local = np.full_like(local_dim, self._params.get("d_local") or local_dim)
        return conditional(found, self._n_near, d_local / self._d_global, float(self._params["eta"]), workers)

    def _mean_degree(self, own: Neighbors, workers: Workers) -> float:
        """The weight of a cell's edges that the law's repulsion was set against."""
        if self._d_global is None:
            weights = fuzzy_graph(own, workers).data
        else:
            weights = self._similarities(own, geometry.dimension(own.nearest(self._n_near), workers), workers)
        return float(weights.sum(dtype=np.float64)) / len(own.indices)

    def _rho(self, radius: np.ndarray, room: np.ndarray) -> np.ndarray:
        return room if self._scale is None else room * self._scale(radius)


def _fingerprints(points: np.ndarray, rows: slice) -> np.ndarray:
    """64 bits for each cell, from those of its coordinates."""
    factors = np.random.default_rng(0).integers(2**63, size=points.shape[1], dtype=np.uint64) * np.uint64(
        2
    ) + np.uint64(1)
    return points.view(np.uint32) @ factors


def _outward_radius(found: Neighbors, workers: Workers) -> np.ndarray:
    """The radius over a cell's own edges, without those that point at it: a new cell has none of these."""
    weights = memberships(found, workers)
    return np.sqrt((weights * found.distances**2).sum(axis=1) / weights.sum(axis=1))


def _calibrate(radius: np.ndarray, own: Neighbors, workers: Workers) -> tuple[np.ndarray, np.float32]:
    """The log of each stored radius over the outward one, and the factor that makes inheriting it unbiased.

    The excess holds the edges that point at a cell, and any correction for sampling. Neighbours are more often
    hubs than the cell itself, and have more of it.
    """
    outward = _outward_radius(own, workers)
    known = (outward > 0) & (radius > 0)
    excess = np.full(len(radius), np.nan, np.float32)
    excess[known] = np.log(radius[known] / outward[known])
    errors = excess[known] - np.log(_inherit(excess, own, workers)[known])
    return excess, np.float32(np.exp(errors.mean(dtype=np.float64)) if known.any() else 1)


def _inherit(excess: np.ndarray, found: Neighbors, workers: Workers) -> np.ndarray:
    return np.exp(np.nan_to_num(over_neighbors(excess, found, workers)))


def spacing(positions: np.ndarray, workers: Workers) -> np.ndarray:
    """How far apart the cells around each cell are drawn; never zero."""
    k = min(_SPACING, len(positions) - 1)
    gaps = KDTree(positions).query(positions, [k + 1], workers=workers.count)[0][:, 0]
    return np.maximum(gaps, percentiles(gaps, 5)[0]).astype(np.float32)

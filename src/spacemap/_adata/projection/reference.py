"""Reading a stored map as the reference for new cells."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from anndata import AnnData

from spacemap._adata.depth import read_depth_like
from spacemap._adata.graph.params import find_graph, plain
from spacemap._adata.graph.provenance import locate
from spacemap._adata.projection.landmarks import frame_of
from spacemap._adata.projection.query import Space
from spacemap._adata.projection.stated import read_stated
from spacemap._adata.representation import Source, locate_recorded
from spacemap._adata.results.maps import map_column, map_name, map_record
from spacemap._adata.results.slots import Slots, basis_key, check_adata, listing, read_basis, read_column
from spacemap._core.neighbors.build import DEFAULT_NEIGHBORS
from spacemap._core.neighbors.metrics import canonical
from spacemap._core.neighbors.points import check_spread, not_finite
from spacemap._core.report import warn
from spacemap._core.runtime.threads import Workers
from spacemap._methods.fields import CORRECTED
from spacemap._methods.project import Reference
from spacemap._methods.sampled import WEIGHT


@dataclass(frozen=True)
class Mapped:
    """A reference as it was read."""

    reference: Reference
    cells: np.ndarray
    """Those that the map was fitted to."""
    source: Source
    space: Space
    frame: np.ndarray
    """The affine matrix from the map as it was made to the map as it is stored."""

    def stored(self, positions: np.ndarray) -> np.ndarray:
        """Places on the map as it was made, on the map as it is stored."""
        return (positions @ self.frame[:-1] + self.frame[-1]).astype(np.float32)


def map_key(reference: AnnData, basis: str) -> str:
    """The map's key in ``obsm``."""
    check_adata(reference)
    try:
        return basis_key(reference, basis)
    except ValueError:
        raise ValueError(
            f"The reference has no map {basis!r}; its `obsm` holds {listing(reference.obsm)}. Run "
            "`sm.tl.spacemap` on it first, or name its map with `basis`."
        ) from None


def read_reference(
    reference: AnnData, key: str, use_rep: str | None, preparation: object, workers: Workers
) -> Mapped:
    """The map ``obsm[key]``, with what it was made from."""
    record = _read_record(reference, key)
    made_from = record.get("input") or _from_graph(reference)
    source = _source(reference, made_from, use_rep)
    space = Space(source, read_stated(preparation, record), workers)
    positions = read_basis(reference, key)
    if (frame := frame_of(reference, positions, record)) is None:
        warn(
            f"The reference's `obsm[{key!r}]` was replaced or bent after it was made, so its forces no longer hold. "
            "New cells settle under the pull of their neighbours alone."
        )
        frame = np.eye(positions.shape[1] + 1, positions.shape[1])
        params = {name: value for name, value in record["params"].items() if name not in ("a", "b")}
        record = {**record, "layout": {}, "params": params}
    positions = np.ascontiguousarray((positions - frame[-1]) @ np.linalg.inv(frame[:-1]), np.float32)

    fitted, weights = np.arange(reference.n_obs), None
    if record.get("method") == "spacemap" and "fit_size" in record["params"]:
        weights = _numbers(reference, key, WEIGHT)
        fitted = np.flatnonzero(weights)
        weights = weights[fitted]
    radius = None
    if "input" in record and map_column(reference, map_name(key), "radius") in reference.obs.columns:
        radius = _numbers(reference, key, "radius")[fitted]
    corrected = depth = None
    if radius is not None and record.get("depth"):
        corrected = _numbers(reference, key, CORRECTED)[fitted]
        depth = read_depth_like(reference, record["depth"], source.key)
    try:
        coordinates = space.known.take(fitted, workers)
        if len(bad := fitted[~np.isfinite(coordinates).all(axis=1)]):
            raise not_finite(bad, reference.obs_names)
        check_spread(coordinates)
    except ValueError as error:
        raise ValueError(f"The reference's {source} cannot be used. {error}") from None
    if made_from.get("source") == "stored edges":
        warn(
            f"The reference was mapped from a graph that may correct batches, but the query's neighbours can "
            f"only be searched in {source}. Batch effects there will misplace cells."
        )
    found = Reference(
        coordinates=coordinates,
        metric=source.metric,
        k=int(made_from.get("k") or DEFAULT_NEIGHBORS),
        positions=positions[fitted],
        record=record,
        radius=radius,
        radius_corrected=corrected,
        log_depth=None if depth is None else depth.log[fitted],
        weights=weights,
    )
    if weights is not None:
        found = found.with_all_cells(space.known, positions, workers)
    return Mapped(found, fitted, source, space, frame)


def query_depth(query: AnnData, mapped: Mapped) -> np.ndarray | None:
    """The logarithm of the query's depth, if the map was corrected for it."""
    reference = mapped.reference
    radius, corrected = reference.radius, reference.radius_corrected
    if radius is None or corrected is None or np.array_equal(radius, corrected):
        return None
    record = reference.record["depth"]
    depth = read_depth_like(query, record, mapped.source.key)
    if depth is None:
        column = record.get("key") if record.get("slot") == "obs" else "total_counts"
        warn(
            "The reference's map is corrected for sequencing depth, and the query has no depth. Its cells are placed "
            f"as if they were as deep as their neighbours. Put its library sizes in `obs[{column!r}]`."
        )
    return None if depth is None else depth.log


def _read_record(reference: AnnData, key: str) -> dict[str, Any]:
    """Ours, scanpy's, or an empty one for another tool's map."""
    record = _plain_record(map_record(reference, key))
    if record.get("method") == "project":
        raise ValueError(
            "The reference was itself placed by `sm.tl.project`. Pass the cells that the map was made from."
        )
    if not record and (width := reference.obsm[key].shape[-1]) > 3:
        raise ValueError(f"`basis={map_name(key)!r}` has {width} columns: it is a representation, not a map.")
    return record


def _plain_record(record: Mapping[str, Any]) -> dict[str, Any]:
    return {key: _plain_record(v) if isinstance(v, Mapping) else plain(v) for key, v in record.items()}


def _from_graph(reference: AnnData) -> dict[str, Any]:
    """Other tools do not record their input, which is nearly always the default graph."""
    graph = find_graph(reference, None)
    if graph is None:
        return {}
    return {"k": graph.k} if graph.kind == "knn" else {"source": "stored edges"}


def _source(reference: AnnData, made_from: Mapping[str, Any], use_rep: str | None) -> Source:
    key, metric = made_from.get("use_rep"), made_from.get("metric")
    if str(metric).startswith("function"):
        raise ValueError(
            f"The reference's metric was the {metric}, which a file cannot keep. Map it with a named metric, or "
            "use `sm.SpaceMAP`."
        )
    if key is None and use_rep is None and "reason" in made_from:
        raise ValueError(
            "The reference was mapped from a graph alone. Name coordinates that both objects have with "
            f"`use_rep`; the reference's `obsm` holds {listing(reference.obsm)}."
        )
    try:
        if key is None:
            return locate(reference, use_rep=use_rep)
        named = None if use_rep is None else locate(reference, use_rep=use_rep, inherit=False)
        if named is None or named.key == key:
            return locate_recorded(reference, made_from)
    except ValueError as error:
        raise ValueError(f"The reference's coordinates cannot be found. {error}") from None
    return replace(named, metric=canonical(metric))


def _numbers(reference: AnnData, key: str, end: str) -> np.ndarray:
    column = map_column(reference, map_name(key), end) or Slots(map_name(key)).obs(end)
    if column in reference.obs.columns:
        values = np.asarray(read_column(reference, column))
        if values.dtype.kind in "fiu" and np.isfinite(values).all() and (values >= 0).all():
            return values.astype(np.float32)
    raise ValueError(
        f"The reference's `obs[{column!r}]` is gone or has gaps, as after joining objects. Pass only the cells "
        "that the map was made from, or map the reference again."
    )

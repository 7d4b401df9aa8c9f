"""Reading a stored map as the reference for new cells."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from anndata import AnnData

from spacemap._adata.graph.record import find_graph, plain
from spacemap._adata.projection.query import shared_space
from spacemap._adata.results.slots import Slots, basis_key, listing, read_basis, read_column, read_result
from spacemap._adata.source import Source, locate
from spacemap._core.neighbors.build import DEFAULT_NEIGHBORS
from spacemap._core.neighbors.metrics import canonical
from spacemap._core.neighbors.points import check_spread, not_finite
from spacemap._core.report import warn
from spacemap._core.rows import Rows
from spacemap._core.threads import Workers
from spacemap._methods.project import Reference
from spacemap._methods.sampled import WEIGHT


def map_slots(reference: AnnData, basis: str) -> Slots:
    """Where the map and what belongs to it are stored."""
    try:
        return Slots(basis_key(reference, basis).removeprefix("X_"))
    except ValueError:
        raise ValueError(
            f"The reference has no map {basis!r}; its `obsm` holds {listing(reference.obsm)}. Run "
            "`sm.tl.spacemap` on it first, or name its map with `basis`."
        ) from None


def read_reference(
    query: AnnData, reference: AnnData, where: Slots, use_rep: str | None, workers: Workers
) -> tuple[Rows, Reference, dict[str, Any]]:
    """The query in the reference's coordinates, the reference, and a storable record of those coordinates."""
    record = _read_record(reference, where)
    made_from = record.get("input") or _from_graph(reference)
    source = _source(reference, made_from, use_rep)
    rows, known, route = shared_space(query, reference, source, workers)
    if made_from.get("source") == "stored edges":
        warn(
            f"The reference was mapped from a graph that may correct batches, but the query's neighbours can "
            f"only be searched in {source}. Batch effects there will misplace cells."
        )

    fitted, weights = np.arange(reference.n_obs), None
    if record.get("method") == "spacemap" and "fit_size" in record["params"]:
        weights = _numbers(reference, where.obs(WEIGHT))
        fitted = np.flatnonzero(weights)
        weights = weights[fitted]
    radius = None
    if "input" in record and where.obs("radius") in reference.obs.columns:
        radius = _numbers(reference, where.obs("radius"))[fitted]
    try:
        coordinates = known.take(fitted, workers)
        if len(bad := fitted[~np.isfinite(coordinates).all(axis=1)]):
            raise not_finite(bad, reference.obs_names)
        check_spread(coordinates)
    except ValueError as error:
        raise ValueError(f"The reference's {source} cannot be used. {error}") from None
    found = Reference(
        coordinates=coordinates,
        metric=source.metric,
        k=int(made_from.get("k") or DEFAULT_NEIGHBORS),
        positions=read_basis(reference, where.name)[fitted],
        record=record,
        radius=radius,
        weights=weights,
    )
    return (
        rows,
        found,
        {"use_rep": source.key, "n_pcs": source.n_pcs, "metric": source.metric, "route": route},
    )


def _read_record(reference: AnnData, where: Slots) -> dict[str, Any]:
    """Ours, scanpy's, or an empty one for another tool's map."""
    stored = reference.uns.get(where.uns)
    record = _plain_record(stored) if isinstance(stored, Mapping) else {}
    if "format_version" in record:
        read_result(reference, where.uns, "sm.tl.spacemap")
        if record.get("method") == "project":
            raise ValueError(
                "The reference was itself placed by `sm.tl.project`. Pass the cells that the map was made from."
            )
    elif (width := reference.obsm[basis_key(reference, where.name)].shape[-1]) > 3 and not record.get(
        "params", {}
    ).get("a"):
        raise ValueError(f"`basis={where.name!r}` has {width} columns: it is a representation, not a map.")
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
    key, n_pcs, metric = (made_from.get(name) for name in ("use_rep", "n_pcs", "metric"))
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
        source = locate(reference, use_rep=key if use_rep is None else use_rep, inherit=key is None)
    except ValueError as error:
        raise ValueError(f"The reference's coordinates cannot be found. {error}") from None
    if key is None:
        return source
    source = replace(source, metric=canonical(metric))
    if source.key != key or n_pcs is None:
        return source
    return replace(source, n_pcs=int(n_pcs), needs_pca=key == "X")


def _numbers(reference: AnnData, column: str) -> np.ndarray:
    if column in reference.obs.columns:
        values = np.asarray(read_column(reference, column))
        if values.dtype.kind in "fiu" and np.isfinite(values).all() and (values >= 0).all():
            return values.astype(np.float32)
    raise ValueError(
        f"The reference's `obs[{column!r}]` is gone or has gaps, as after joining objects. Pass only the cells "
        "that the map was made from, or map the reference again."
    )

"""Measurements stored under the name of a map, which must stay as it was made."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from anndata import AnnData

from spacemap._adata.results.ownership import refusal, written_by
from spacemap._adata.results.records import kind_of, section, text
from spacemap._adata.results.save import Entry, check_free, save
from spacemap._adata.results.slots import Slots, read_column, read_result
from spacemap._adata.results.upgrade import entry


def check_geometry_free(adata: AnnData, where: Slots, columns: Iterable[str], *, copy: bool) -> None:
    """Refuse now what :func:`save_geometry` would refuse. ``columns`` are the ends of their names."""
    check_free(adata, where.uns, "map", obs=map(where.obs, columns), copy=copy)
    if where.uns in adata.uns:
        if kind_of(entry(adata, where.uns)) is None:  # scanpy's UMAP gives way only to a map
            raise ValueError(refusal(adata, ("uns", where.uns)))
        read_result(adata, where.uns, "sm.tl.spacemap")


def save_geometry(
    adata: AnnData, where: Slots, findings: Mapping[str, Any], columns: Mapping[str, Any], *, copy: bool
) -> AnnData | None:
    """Add ``findings`` to the record under this name, and store ``columns``, given by the ends of their names.

    New cells are placed by a map's own measurements. Those that would change are first set aside: a column
    ``radius`` as ``map_radius``, and the rest in the record's ``as_mapped``.
    """
    check_geometry_free(adata, where, [end for end in columns if columns[end] is not None], copy=copy)
    record = dict(read_result(adata, where.uns, "sm.tl.spacemap")) if where.uns in adata.uns else {}
    obs = {where.obs(end): values for end, values in columns.items()}
    if "method" in record:
        mapped = section(record, "as_mapped") or _as_mapped(adata, where, record, findings)
        places = {end: text(place) for end, place in section(mapped, "columns").items()}
        for end, values in columns.items():
            if places.get(end) == end and where.obs(end) in adata.obs.columns:
                before = read_column(adata, where.obs(end))
                if values is None or not np.array_equal(before, values, equal_nan=True):
                    places[end] = f"map_{end}"
                    obs[where.obs(f"map_{end}")] = before
            elif places.get(end) == end:
                del places[end]
        record["as_mapped"] = {**mapped, "columns": places}
    return save(adata, Entry(where.uns, "map", {**record, **findings}, obs, keep=True), copy=copy)


def _as_mapped(
    adata: AnnData, where: Slots, record: Mapping[str, Any], findings: Mapping[str, Any]
) -> dict[str, Any]:
    prefix = where.obs("")
    ends = [name.removeprefix(prefix) for slot, name in written_by(adata, where.uns, "map") if slot == "obs"]
    return {
        "method": record["method"],  # an empty section would not be stored
        "record": {name: record[name] for name in findings if name in record and name != "geometry"},
        "columns": {end: end for end in sorted(ends)},
    }

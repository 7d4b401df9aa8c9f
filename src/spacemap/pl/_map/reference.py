"""The reference under a query that was placed on its map."""

import numpy as np
from anndata import AnnData

from spacemap._adata.projection.landmarks import is_same_map
from spacemap._adata.results.maps import map_name, map_record, read_map
from spacemap._adata.results.records import section, text
from spacemap._adata.results.slots import check_adata, find_key, listing
from spacemap._core.report import warn


def read_reference(query: AnnData, key: str, reference: AnnData, n_components: int) -> np.ndarray:
    """The map that the query was placed on, which has another name if ``key_added`` was given."""
    check_adata(reference)
    record = map_record(query, key)
    basis = text(section(record, "params").get("basis")) if record.get("method") == "project" else None
    if basis is None and record.get("method") and not query.obs_names.isin(reference.obs_names).all():
        warn(
            f"The map {key!r} was made of these cells alone, so their places say nothing about the reference's. "
            "Run `sm.tl.project(query, reference)` first."
        )
    basis = key if basis is None or basis == map_name(key) else basis
    if find_key(reference, basis) is None:
        raise ValueError(
            f"The reference has no map {basis!r}, only {listing(reference.obsm)}. Pass the cells that were the "
            "reference in `sm.tl.project`."
        )
    positions = read_map(reference, basis)
    if positions.shape[1] != n_components:
        raise ValueError(
            f"The reference's map has {positions.shape[1]} components and the query's has {n_components}. "
            "Run `sm.tl.project(query, reference)` again."
        )
    if not is_same_map(reference, positions, record):
        warn(
            "The reference's map was moved or made again after the query was placed, so the two do not line up. Run "
            "`sm.tl.project(query, reference)` again."
        )
    return positions

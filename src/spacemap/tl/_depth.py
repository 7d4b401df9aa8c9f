"""The steps around the correction for depth that the tools share: find it, and say what it did."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from anndata import AnnData

from spacemap._adata.depth import Depth, read_depth
from spacemap._adata.graph.provenance import locate
from spacemap._adata.log import hint, info
from spacemap._core.report import warn


def find_depth(
    adata: AnnData, depth: str | None, use_rep: str | None, neighbors_key: str | None
) -> Depth | None:
    """The depth that goes with the representation which the tool will measure in."""
    key = None
    with suppress(ValueError):  # a graph may stand alone, and a wrong key is for its reader to refuse
        key = locate(adata, use_rep=use_rep, neighbors_key=neighbors_key).key
    found = read_depth(adata, depth, key)
    if found is not None and not found.varies:
        warn(
            f"{found} holds no differences in depth, so the radius is not corrected. Name the library sizes "
            "from before normalisation, or pass `depth=None`."
        )
    return found


def account(depth: Depth | None, correction: Mapping[str, Any] | None) -> dict[str, Any] | None:
    """Log what the depth explained, and return the record of it. ``correction`` is None without a radius."""
    if depth is None:
        hint("    no sequencing depth is used, so the radius includes the noise of shallow cells")
        return None
    if correction is None:
        if depth.named:
            warn(f"`depth={depth.key!r}` has no effect: the graph has no distances, so there is no radius.")
        return None
    record = {**depth.record(), **correction}
    if correction["rule"] or correction["floor"]:
        noise = ", with the noise of the last components," if correction["floor"] else ""
        effect = f"{noise} explains {correction['explained']:.0%} of the radius, and is removed"
    else:
        effect = " explains none of the radius, which is left as it is"
    unknown = f"; it is unknown for {record['n_unknown']:,} cells" if record["n_unknown"] else ""
    info(f"    depth from {depth}{effect}{unknown}")
    return record

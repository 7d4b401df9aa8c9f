"""Our entries in ``uns``: how one is told from another tool's, and which slots it speaks for.

A record that is given to these functions comes from ``upgrade.entry``, not straight from ``uns``.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

FORMAT_VERSION = 3
"""The layout of our entries in ``uns``. Raise it when older code would misread a newer entry."""


def text(value: Any) -> str | None:
    """A stored string, which R and old files write as bytes or as an array of one item."""
    found = texts(value)
    return found[0] if len(found) == 1 else None


def texts(value: Any) -> list[str]:
    """A stored list of strings."""
    if value is None or isinstance(value, Mapping):
        return []
    return [item.decode() if isinstance(item, bytes) else str(item) for item in np.ravel(np.asarray(value))]


def section(record: object, *path: str) -> Mapping[str, Any]:
    """A nested part of a record, or an empty one."""
    for key in path:
        record = record.get(key) if isinstance(record, Mapping) else None
    return record if isinstance(record, Mapping) else {}


def kind_of(record: object) -> str | None:
    """The kind of result that a record of ours describes; None for another tool's entry, and for a graph."""
    if not isinstance(record, Mapping) or "format_version" not in record:
        return None
    return text(section(record, "slots").get("kind"))


def is_graph(record: object) -> bool:
    """Whether this is the record of a neighbour graph, from any tool."""
    names = {"distances_key", "connectivities_key", "distances", "connectivities"}
    params = section(record, "params")
    return bool(names & section(record).keys()) or ("n_neighbors" in params and "a" not in params)


def is_scanpys_umap(record: object) -> bool:
    """Whether ``sc.tl.umap``, or a tool that imitates it, wrote this entry."""
    return section(record).keys() == {"params"} and {"a", "b"} <= section(record, "params").keys()


def manifest(record: object, key: str) -> Mapping[str, Any]:
    """The list of slots in the record ``uns[key]``. It is empty in an alias, which speaks for none."""
    slots = section(record, "slots")
    return slots if kind_of(record) and text(slots.get("key")) == key else {}


def made_maps(record: object, key: str) -> list[str]:
    """The keys of ``obsm`` that the result ``uns[key]`` wrote."""
    return texts(manifest(record, key).get("obsm"))

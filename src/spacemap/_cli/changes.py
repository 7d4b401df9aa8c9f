"""What the tools wrote to an object, or removed from it. No slot is known by name."""

from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd
from anndata import AnnData

Place = tuple[str, ...]
"""The keys that lead to an element, in the object and in its file: ``("mod", "rna", "obs", "leiden")``."""
Changes = dict[Place, Any]
"""The new value in each place; ``GONE`` for one that was removed."""

GONE = object()

_TABLES = ("obs", "var")
_MAPPINGS = ("obsm", "obsp", "varm", "varp", "layers", "uns")


def snapshot(adata: AnnData) -> dict[str, Any]:
    """Every slot as nested dictionaries. Columns are copied, since pandas may change them in place."""
    slots = {slot: dict(getattr(adata, slot).copy().items()) for slot in _TABLES}
    slots |= {slot: _nested(getattr(adata, slot) or {}) for slot in _MAPPINGS}
    slots["mod"] = {name: snapshot(modality) for name, modality in getattr(adata, "mod", {}).items()}
    return slots


def differences(old: Mapping[str, Any], new: Mapping[str, Any], place: Place = ()) -> Changes:
    """What turns one snapshot into another."""
    changes: Changes = {}
    for key in dict.fromkeys([*old, *new]):
        before, after = old.get(key, GONE), new.get(key, GONE)
        if isinstance(before, dict) and isinstance(after, dict):
            changes |= differences(before, after, (*place, key))
        elif after is not before and not (
            isinstance(after, pd.Series | pd.DataFrame) and _same(after, before)
        ):
            changes[(*place, key)] = after
    return changes


def leaves(slots: Mapping[str, Any], place: Place = ()) -> Iterator[tuple[Place, Any]]:
    """Each element of a snapshot that is no dictionary, with its place."""
    for key, value in slots.items():
        if isinstance(value, dict):
            yield from leaves(value, (*place, key))
        else:
            yield (*place, key), value


def _nested(value: Any) -> Any:
    if not isinstance(value, Mapping):
        return value
    return {key: _nested(item) for key, item in value.items() if key is not None}  # layers[None] is X


def _same(new: pd.Series | pd.DataFrame, old: Any) -> bool:
    if type(old) is not type(new) or not new.equals(old):
        return False
    # To pandas, the order of categories is no difference. Stored colours follow it.
    return not hasattr(new, "cat") or new.cat.categories.equals(old.cat.categories)

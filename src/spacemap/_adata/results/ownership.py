"""Who owns a slot. We replace only what we wrote.

A record lists the slots of its result, each with a checksum, so a column that the user has since changed is
theirs. Without a record, as after ``anndata.concat`` has dropped ``uns``, the names decide.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from spacemap._adata.results.records import (
    is_graph,
    is_scanpys_umap,
    kind_of,
    made_maps,
    manifest,
    section,
    text,
    texts,
)
from spacemap._adata.results.slots import in_memory, is_drawable, read_column
from spacemap._adata.results.upgrade import entries, entry

Slot = tuple[str, str]
"""Such as ``("obs", "spacemap_radius")``."""

_OWN_NAMES = ("spacemap", "scalemap", "cpm")


@dataclass(frozen=True)
class _Names:
    """The ends of the names by which a result's columns are known when no record lists them."""

    signs: tuple[tuple[str, ...], ...]
    """Sets of columns that no other tool would write together."""
    others: tuple[str, ...] = ()


_NAMES = {
    "map": _Names(
        (("local_dim", "global_dim", "radius"), ("radius", "novelty")), ("fit_weight", "radius_corrected")
    ),
    "bridges": _Names((("bridge", "bridge_position", "bridge_doublets"),)),
    "reliability": _Names((("recall", "radius_error", "lost"),), ("detached",)),
}


def checksum(values: Any) -> str:
    """A digest that survives sorting the cells, saving, and a change of number type or to categories."""
    if len(np.shape(values)) == 1 and not pd.api.types.is_float_dtype(values):
        labels = pd.Categorical(values)
        hashes = np.append(pd.util.hash_array(np.array(texts(labels.categories), object)), np.uint64(0))
        return f"{hashes[labels.codes].sum():x}"
    array = values.to_numpy(na_value=np.nan) if isinstance(values, pd.Series) else in_memory(values)
    if not isinstance(array, np.ndarray) or array.dtype.kind not in "iuf":
        return "none"
    with np.errstate(over="ignore"):
        plain = np.nan_to_num(np.asarray(array, np.float32))  # pandas would write through anndata's views
    plain[plain == 0] = 0  # whether -0.0 has a hash of its own depends on the release of pandas
    return f"{pd.util.hash_array(plain.ravel()).sum():x}"


def exists(adata: AnnData, slot: Slot) -> bool:
    """Whether something is stored there."""
    return slot[1] in (adata.obs.columns if slot[0] == "obs" else getattr(adata, slot[0]))


def value_of(adata: AnnData, slot: Slot) -> Any:
    """What is stored there."""
    return read_column(adata, slot[1]) if slot[0] == "obs" else getattr(adata, slot[0])[slot[1]]


def written_by(adata: AnnData, key: str, kind: str) -> set[Slot]:
    """The slots that hold what the result ``uns[key]`` wrote, its record included. They go when it goes."""
    record = entry(adata, key)
    listed = _listed(adata, key) if kind_of(record) == kind else {}
    named = {
        slot for slot in _by_name(adata, key, kind) - _listed_by_others(adata, key) if slot not in listed
    }
    return named | {slot for slot, intact in listed.items() if intact}


def drawable_maps(adata: AnnData, key: str) -> list[str]:
    """The maps of the result ``uns[key]`` that still look like maps, whether or not the user has edited them."""
    made = made_maps(entry(adata, key), key)
    return [name for name in made if name in adata.obsm and is_drawable(adata.obsm[name])]


def check_claim(
    adata: AnnData, key: str, kind: str, wanted: Iterable[Slot], remedy: str | None = None
) -> None:
    """Refuse unless each of these slots is empty, or the result ``uns[key]`` may write over it."""
    if key == "neighbors":
        raise ValueError(
            "`adata.uns['neighbors']` is the record of a neighbour graph. Choose another `key_added`."
        )
    taken = [slot for slot in wanted if exists(adata, slot)]
    ours = written_by(adata, key, kind) if taken else set()
    for slot in taken:
        if slot not in ours and not _may_overwrite(adata, key, kind, slot):
            raise ValueError(refusal(adata, slot, remedy))


def refusal(adata: AnnData, slot: Slot, remedy: str | None = None) -> str:
    """Why a slot will not be replaced, and what to do."""
    value = None if slot[0] == "obs" else value_of(adata, slot)
    owner = next((key for key, record in entries(adata).items() if slot in _names_in(record, key)), None)
    if slot[0] == "uns" and is_graph(value):
        what = "is the record of a neighbour graph"
    elif slot[0] == "obsm" and not is_drawable(value):
        what = "holds a representation, not a map"
    elif owner is not None and not _listed(adata, owner).get(slot, True):
        what = "has been changed since spacemap wrote it"
    elif owner is not None or (slot[0] == "uns" and kind_of(entry(adata, slot[1]))):
        what = f"belongs to another result, {owner or slot[1]!r}"
    else:
        what = "holds something that spacemap has no record of writing"
    return f"`adata.{slot[0]}[{slot[1]!r}]` {what}. {remedy or 'Choose another `key_added`, or delete it.'}"


def dependents(adata: AnnData, maps: set[str]) -> dict[str, str]:
    """The keys and kinds of the results that describe these entries of ``obsm``, or were computed from them."""
    found = {}
    for key, record in entries(adata).items():
        kind = kind_of(record)
        needs = {*texts(section(record, "slots").get("describes")), input_of(record)}
        if kind is not None and needs & maps:
            found[key] = kind
    for name in maps:  # its columns may have outlived their record
        key = f"{name.removeprefix('X_')}_reliability"
        if kind_of(entry(adata, key)) is None:
            found[key] = "reliability"
    return found


def input_of(record: object) -> str | None:
    """The representation that a result was computed from."""
    return text((section(record, "input") or section(record, "neighbors")).get("use_rep"))


def _names_in(record: object, key: str) -> list[Slot]:
    slots = manifest(record, key)
    return [(slot, name) for slot in ("obs", "obsm", "uns") for name in texts(slots.get(slot))]


def _listed(adata: AnnData, key: str) -> dict[Slot, bool]:
    """The slots that our record ``uns[key]`` speaks for, and whether each is as we left it."""
    record = entry(adata, key)
    slots = manifest(record, key)
    found = {("uns", key): True}
    same_cells = text(slots.get("n_obs")) == str(adata.n_obs)  # a subset cannot be checked
    sums = dict(zip(_names_in(record, key), texts(slots.get("checksums")), strict=False))
    for slot in filter(lambda slot: exists(adata, slot), _names_in(record, key)):
        value = value_of(adata, slot)
        if slot[0] == "uns":
            found[slot] = text(section(value, "slots").get("key")) == key
        elif slot[0] == "obsm" and not is_drawable(value) and not _has_recorded_width(value, record):
            found[slot] = False
        else:
            found[slot] = not same_cells or checksum(value) == sums.get(slot)
    return found


def _has_recorded_width(value: Any, record: Mapping[str, Any]) -> bool:
    """``sm.tl.project`` records no width: that of its reference is taken on trust."""
    width = text(section(record, "params").get("n_components"))
    return width is None or width == str(value.shape[-1])


def _listed_by_others(adata: AnnData, key: str) -> set[Slot]:
    return {
        slot for other, record in entries(adata).items() if other != key for slot in _names_in(record, other)
    }


def _by_name(adata: AnnData, key: str, kind: str) -> set[Slot]:
    """Slots that are ours by their names alone: a default name, or a set of columns that only we write."""
    if kind not in _NAMES:
        return set()
    names, prefix = _NAMES[kind], key if kind == "map" else key.removesuffix(f"_{kind}")
    present = {end for end in {*names.others}.union(*names.signs) if f"{prefix}_{end}" in adata.obs.columns}
    signed = kind_of(entry(adata, key)) is None and any(present >= set(sign) for sign in names.signs)
    if not signed and prefix not in _OWN_NAMES:
        return set()
    found = {("obs", f"{prefix}_{end}") for end in present}
    if kind == "map" and f"X_{key}" in adata.obsm and is_drawable(adata.obsm[f"X_{key}"]):
        found.add(("obsm", f"X_{key}"))
    return found


def _may_overwrite(adata: AnnData, key: str, kind: str, slot: Slot) -> bool:
    """Slots that we would not remove, but that asking for this result again does replace."""
    where, name = slot
    if slot in _listed_by_others(adata, key):
        return False
    if where == "obs":
        return any(name.startswith(f"{own}_") and key in (own, f"{own}_{kind}") for own in _OWN_NAMES)
    if kind != "map":
        return False
    # `sm.tl.umap` stands in for scanpy's, and `key_added="umap"` is how a map gets into tools that want a UMAP.
    value = value_of(adata, slot)
    if where == "uns":
        return is_scanpys_umap(value)
    if name == "X_umap" or is_scanpys_umap(adata.uns.get(name)):
        return True
    # A map that the user flipped or turned is still the map.
    known = key in ("umap", *_OWN_NAMES) or name in made_maps(entry(adata, key), key)
    return is_drawable(value) and (known or is_scanpys_umap(entry(adata, key)))

"""Storing results under the rule of ownership. Every tool writes through here."""

from collections.abc import Iterable, Mapping
from copy import deepcopy
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from spacemap._adata.results.drawn import drawn_on
from spacemap._adata.results.ownership import (
    Slot,
    check_claim,
    checksum,
    dependents,
    drawable_maps,
    exists,
    input_of,
    refusal,
    value_of,
    written_by,
)
from spacemap._adata.results.records import FORMAT_VERSION, is_graph, texts
from spacemap._adata.results.slots import listing, same_values
from spacemap._adata.results.transaction import check_writable, commit, storable
from spacemap._core.report import warn


@dataclass(frozen=True)
class Entry:
    """One result: a record, and the slots that come and go with it."""

    key: str
    """Where the record goes in ``uns``. Other kinds than a map end it with their kind: ``"spacemap_bridges"``."""
    kind: str
    """Such as ``"map"`` or ``"bridges"``. A result replaces only one of its own kind."""
    record: Mapping[str, Any]
    obs: Mapping[str, Any] = field(default_factory=dict)
    """Columns by their full names, matched to the cells by position. None removes a column, if it is ours."""
    obsm: Mapping[str, np.ndarray] = field(default_factory=dict)
    describes: str | None = None
    """The key of a map. This result is removed when that map is replaced."""
    keep: bool = False
    """Add to the result under this key, whose other slots then stay. The record is still replaced."""
    aliases: tuple[str, ...] = ()
    """Further keys of ``uns`` that get the record."""
    remedy: str | None = None
    """What to tell the user if a slot is taken, in place of the advice to choose another ``key_added``."""


def check_free(
    adata: AnnData,
    key: str,
    kind: str,
    *,
    obs: Iterable[str] = (),
    obsm: Iterable[str] = (),
    aliases: Iterable[str] = (),
    remedy: str | None = None,
    copy: bool,
) -> None:
    """Refuse now what :func:`save` would refuse after the work."""
    check_writable(adata, copy=copy)
    names = {"obsm": obsm, "uns": (key, *aliases), "obs": obs}
    check_claim(adata, key, kind, [(slot, name) for slot in names for name in names[slot]], remedy)


def save(adata: AnnData, *entries: Entry, copy: bool) -> AnnData | None:
    """Store results in the place of those under their keys, and remove what depended on these: all, or none.

    With ``copy`` they are stored in a copy, which is returned.
    """
    changes: dict[Slot, Any] = {}
    for entry in entries:
        new = _contents(entry)
        check_free(
            adata,
            entry.key,
            entry.kind,
            obs=[name for slot, name in new if slot == "obs"],
            obsm=entry.obsm,
            aliases=entry.aliases,
            remedy=entry.remedy,
            copy=copy,
        )
        earlier = written_by(adata, entry.key, entry.kind)
        kept = {slot for slot in earlier - new.keys() if entry.keep and slot not in _struck_out(entry)}
        if entry.keep:  # a map that the user has turned stays the map of this record
            kept |= {("obsm", name) for name in drawable_maps(adata, entry.key)}
        gone = earlier - kept
        gone |= _outdated(adata, entry, {name for slot, name in gone | new.keys() if slot == "obsm"})
        record = _record(adata, entry, new, kept)
        new |= {("uns", key): record if key == entry.key else deepcopy(record) for key in _keys(entry, kept)}
        changes = dict.fromkeys(sorted(gone)) | changes | new
        _warn_of_twins(adata, entry, gone)
    _warn_of_drawings(adata, changes)
    changes = _palettes(adata, changes) | changes
    return commit(adata, _by_slot(changes), copy=copy)


def check_graph_free(adata: AnnData, key: str | None, *, copy: bool) -> None:
    """Refuse a graph's key if its slots hold anything but a graph, which is replaced as scanpy replaces it."""
    check_writable(adata, copy=copy)
    record = adata.uns.get(key)
    if key in (None, "neighbors") or is_graph(record):
        return
    for slot in (("uns", key), ("obsp", f"{key}_distances"), ("obsp", f"{key}_connectivities")):
        if exists(adata, slot):
            raise ValueError(refusal(adata, slot))


def save_graph(
    adata: AnnData,
    key: str | None,
    record: Mapping[str, Any],
    obsp: Mapping[str, Any],
    *,
    beside: Mapping[str, Mapping[str, Any]] | None = None,
    copy: bool,
) -> AnnData | None:
    """Store a graph. ``beside`` holds further keys by slot, such as a PCA's; each must be empty."""
    check_graph_free(adata, key, copy=copy)
    changes: dict[Slot, Any] = {("obsp", name): matrix for name, matrix in obsp.items()}
    changes["uns", key or "neighbors"] = storable({**record, "format_version": FORMAT_VERSION})
    for slot, values in (beside or {}).items():
        for name, value in values.items():
            if exists(adata, (slot, name)) or (slot, name) in changes:
                raise ValueError(
                    f"`adata.{slot}[{name!r}]` is taken. Run `sc.pp.pca` first, or name a `use_rep`."
                )
            changes[slot, name] = storable(value) if slot == "uns" else value
    return commit(adata, _by_slot(changes), copy=copy)


def _contents(entry: Entry) -> dict[Slot, Any]:
    columns = {
        name: v.array if isinstance(v, pd.Series) else v for name, v in entry.obs.items() if v is not None
    }
    return {("obs", name): values for name, values in columns.items()} | {
        ("obsm", name): values for name, values in entry.obsm.items()
    }


def _struck_out(entry: Entry) -> set[Slot]:
    return {("obs", name) for name, values in entry.obs.items() if values is None}


def _keys(entry: Entry, kept: set[Slot]) -> list[str]:
    """The record's own key, and then its aliases."""
    return list(
        dict.fromkeys([entry.key, *entry.aliases, *sorted(name for slot, name in kept if slot == "uns")])
    )


def _record(adata: AnnData, entry: Entry, new: Mapping[Slot, Any], kept: set[Slot]) -> dict[str, Any]:
    """The record with the list of its slots."""
    values = {slot: value_of(adata, slot) for slot in sorted(kept) if slot[0] != "uns"} | dict(new)
    names = {kind: [name for slot, name in values if slot == kind] for kind in ("obs", "obsm")}
    listed = {
        "key": entry.key,
        "kind": entry.kind,
        **names,
        "uns": _keys(entry, kept)[1:],
        "describes": entry.describes,
        "n_obs": adata.n_obs,
        "checksums": [checksum(values[slot, name]) for slot in names for name in names[slot]],
    }
    return storable({**entry.record, "slots": listed, "format_version": FORMAT_VERSION})


def _outdated(adata: AnnData, entry: Entry, maps: set[str]) -> set[Slot]:
    """The slots of all results that depend, directly or not, on maps that are about to be replaced."""
    gone: set[Slot] = set()
    seen, computed, fresh = {entry.key}, [], set(maps)
    while fresh:
        found = {key: kind for key, kind in dependents(adata, fresh).items() if key not in seen}
        slots = {slot for key, kind in found.items() for slot in written_by(adata, key, kind)}
        computed += [key for key in found if input_of(adata.uns.get(key)) in fresh]
        seen |= found.keys()
        gone |= slots
        fresh = {name for slot, name in slots if slot == "obsm"}
        maps = maps | fresh
    if (source := input_of(entry.record)) in maps and exists(adata, ("obsm", source)):
        raise ValueError(
            f"The result was computed from `adata.obsm[{source!r}]`, and storing it under {entry.key!r} would "
            "replace or remove that. Choose another `key_added`."
        )
    if computed:
        warn(
            f"The map {entry.key!r} is replaced, so the results computed from it are removed: {listing(computed)}."
        )
    return gone


def _warn_of_twins(adata: AnnData, entry: Entry, gone: set[Slot]) -> None:
    for key, positions in entry.obsm.items():
        twin = key.removeprefix("X_")
        stays = twin in adata.obsm and twin not in entry.obsm and ("obsm", twin) not in gone
        if stays and not same_values(adata.obsm[twin], positions):
            warn(
                f"The new map is `adata.obsm[{key!r}]`, but asked for {twin!r} scanpy draws `adata.obsm[{twin!r}]`. "
                f"Rename or delete that, or pass `basis={key!r}` to `sc.pl.embedding`."
            )


def _warn_of_drawings(adata: AnnData, changes: Mapping[Slot, Any]) -> None:
    """What other tools stored about a map that changes. It is theirs, so it stays."""
    maps = [
        key
        for (slot, key), new in changes.items()
        if slot == "obsm" and key in adata.obsm and (new is None or not same_values(adata.obsm[key], new))
    ]
    if stale := dict.fromkeys(slot for key in maps for slot in drawn_on(adata, key) if slot not in changes):
        names = ", ".join(f"`adata.{slot}[{key!r}]`" for slot, key in stale)
        warn(
            f"The map {listing(maps)} is replaced, so what other tools computed from the old one no longer fits "
            f"it: {names}. Nothing of that was removed. Compute it again, or arrows and nodes will be drawn wrongly."
        )


def _palettes(adata: AnnData, changes: Mapping[Slot, Any]) -> dict[Slot, None]:
    """Colours go by position, so those of a column of ours are removed when its categories change."""
    stale: dict[Slot, None] = {}
    for (slot, name), values in changes.items():
        if slot == "obs" and f"{name}_colors" in adata.uns and exists(adata, (slot, name)):
            before, after = (
                getattr(getattr(v, "dtype", None), "categories", None)
                for v in (value_of(adata, (slot, name)), values)
            )
            if values is None or texts(before) != texts(after):
                stale["uns", f"{name}_colors"] = None
    return stale


def _by_slot(changes: Mapping[Slot, Any]) -> dict[str, dict[str, Any]]:
    found: dict[str, dict[str, Any]] = {}
    for (slot, name), value in changes.items():
        found.setdefault(slot, {})[str(name)] = value
    return found

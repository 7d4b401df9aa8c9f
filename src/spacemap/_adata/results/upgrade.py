"""The one place that knows earlier formats. A record is brought to today's as it is read; ``uns`` is not changed.

- Format 1 does not list a result's slots, nor say which cells the groups of a search for bridges had.
- Formats 1 and 2 keep the fingerprint of a map that was checked under the key ``witness``.
- What else they lack has a default where it is read, such as a map's ``unit``, which was 1.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from spacemap._adata.modalities import find_column
from spacemap._adata.results.records import FORMAT_VERSION, kind_of, section, text, texts
from spacemap._core.report import warn

_GEOMETRY = ("local_dim", "global_dim", "radius")
_COLUMNS = {
    "spacemap": _GEOMETRY,
    "scalemap": ("radius",),
    "umap": (),
    "cpm": (),
    "project": ("radius", "novelty"),
}
_BRIDGE_COLUMNS = ("bridge", "bridge_position", "bridge_doublets")


def entry(adata: AnnData, key: str) -> Any:
    """``uns[key]``, or None. If it is a result of ours, it lists the slots that it speaks for.

    Where it does not say, their names decide. So they do for a record that was copied from another key, whose
    slots it still names. An alias stays as it is.
    """
    record = adata.uns.get(key)
    slots = section(record, "slots")
    kind = kind_of(record) or _kind_in_format_1(record)
    if kind is None or key in (text(slots.get("key")), *texts(slots.get("uns"))):
        return record
    found = _slots_of_map(adata, key, record) if kind == "map" else {}
    if kind == "bridges":
        found = {"obs": [f"{key.removesuffix('_bridges')}_{end}" for end in _BRIDGE_COLUMNS]}
    return {**record, "slots": {"key": key, "kind": kind, "describes": slots.get("describes"), **found}}


def entries(adata: AnnData) -> dict[str, Any]:
    """All of ``uns``, as :func:`entry` gives it."""
    return {key: entry(adata, key) for key in adata.uns}


def upgraded(adata: AnnData, key: str, tool: str) -> Mapping[str, Any]:
    """Our record ``uns[key]``, whole, as ``tool`` would write it today. Its ``format_version`` is as stored."""
    record = dict(entry(adata, key))
    version = int(np.ravel(record["format_version"])[0])
    if version > FORMAT_VERSION:
        raise ValueError(
            f"`adata.uns[{key!r}]` has format version {version}, and this spacemap reads up to version "
            f"{FORMAT_VERSION}. Upgrade spacemap, or run `{tool}` again."
        )
    if "witness" in record:
        record["fingerprint"] = record.pop("witness")
    if version == 1 and kind_of(record) == "bridges":
        record["groups"] = _groups(adata, record)
    return record


def _kind_in_format_1(record: object) -> str | None:
    if not isinstance(record, Mapping) or "format_version" not in record:
        return None
    if text(record.get("method")) in _COLUMNS or {"geometry", "d_global"} <= record.keys():
        return "map"
    return "bridges" if {"table", "params"} <= record.keys() else None


def _slots_of_map(adata: AnnData, key: str, record: Mapping[str, Any]) -> dict[str, list[str]]:
    method = text(record.get("method"))
    ends = [*_COLUMNS.get(method or "", ()), *_GEOMETRY * ("geometry" in record)]
    ends += ["fit_weight"] * (method == "spacemap" and "fit_size" in section(record, "params"))
    maps = [f"X_{key}"] * (method is not None)
    twins = method == "umap" and key in adata.obsm and maps[0] in adata.obsm
    if twins and np.array_equal(np.asarray(adata.obsm[key]), np.asarray(adata.obsm[maps[0]])):
        maps.append(key)
    return {"obs": [f"{key}_{end}" for end in dict.fromkeys(ends)], "obsm": maps}


def _groups(adata: AnnData, record: Mapping[str, Any]) -> dict[str, Any] | None:
    """The groups are taken to be today's, unless their names or the cells between them show a change."""
    groupby = record["params"]["groupby"]
    if (column := find_column(adata, groupby)) is None:
        return None
    labels = pd.Categorical(column).remove_unused_categories()
    names = [str(name) for name in labels.categories]
    if chains := record.get("chains"):
        today = pd.Series(np.array([*names, None], object)[labels.codes], adata.obs_names)
        between = today[~today.index.duplicated(keep=False)].reindex(np.asarray(chains["names"])[:, 0])
        for row, pair in enumerate(record["table"][["source", "target"]].to_numpy()):
            _check_chain(between[np.asarray(chains["link"]) == row].dropna(), list(pair), groupby)
    linked, rejected = ({*record[t]["source"], *record[t]["target"]} for t in ("table", "rejected"))
    if (lost := linked - set(names)) and set(names) - linked - rejected:
        warn(
            f"`adata.obs[{groupby!r}]` no longer has {', '.join(map(repr, sorted(lost)))}, whose links are left "
            "out. If groups were renamed, run `sm.tl.bridges` again."
        )
    group, rows = np.unique(labels.codes, return_index=True)
    return {
        "labels": np.array([*names, *sorted((linked | rejected) - set(names))], object),
        "group": group,
        "rows": rows,
        "names": np.asarray(adata.obs_names[rows], object),
        "n_obs": -1,  # not known
    }


def _check_chain(found: pd.Series, pair: list[str], groupby: str) -> None:
    strangers = found[~found.isin(pair)]
    if len(found) >= 10 and not set(pair) <= set(found) and len(strangers) > 0.3 * len(found):
        raise ValueError(
            f"`adata.obs[{groupby!r}]` has changed since `sm.tl.bridges` ran: cells between {pair[0]!r} and "
            f"{pair[1]!r} are now in {', '.join(map(repr, strangers.unique()))}. Run `sm.tl.bridges` again."
        )

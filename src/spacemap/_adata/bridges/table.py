"""The record that a search for bridges leaves in ``uns``, and its columns of ``obs``."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from spacemap._adata.results.slots import check_key
from spacemap._core.bridges.cores import evenly, split_by
from spacemap._core.bridges.depths import depth_dots
from spacemap._core.bridges.find import Search
from spacemap._core.bridges.path import Corridor
from spacemap._core.bridges.profile import GRID
from spacemap._core.bridges.verdict import KINDS, Link
from spacemap._core.neighbors.knn import Neighbors

_DOUBLET_COLUMNS = {
    "made": "doublet_check",
    "fraction": "doublet_fraction",
    "library_source": "library_vs_source",
    "library_target": "library_vs_target",
    "position": "doublet_position",
    "overlap": "doublet_overlap",
    "score": "doublet_score",
}
_WITNESSES = 200
"""Cells of each group that are recorded by name, to tell later whether it is still that group."""


class BridgeSlots:
    """Where one search for bridges is stored."""

    def __init__(self, key: str | None) -> None:
        prefix = "spacemap" if key is None else check_key(key)
        self.uns = f"{prefix}_bridges"
        self.bridge = f"{prefix}_bridge"
        self.position = f"{prefix}_bridge_position"
        self.doublets = f"{prefix}_bridge_doublets"


def _cells(link: Link) -> np.ndarray:
    return link.survey.contact.cells if link.chain is None else link.chain.cells


def _position(place: Any, link: Link) -> Any:
    return (place - link.span[0]) / (link.span[1] - link.span[0])


def _words(values: Sequence[str]) -> pd.Categorical:
    # An empty column of objects cannot be saved, and an empty categorical cannot be saved to zarr.
    return pd.Categorical(values, categories=pd.Index(list(dict.fromkeys(values)) or [""], dtype=object))


def _table(links: list[Link], groups: list[str], verdict: str, n_pairs: int) -> pd.DataFrame:
    """The columns that linked and rejected pairs share."""
    contacts, p_values = [x.survey.contact for x in links], np.array([x.tally.p_value for x in links], float)
    return pd.DataFrame(
        {
            "source": _words([groups[contact.pair[0]] for contact in contacts]),
            "target": _words([groups[contact.pair[1]] for contact in contacts]),
            verdict: _words([link.verdict for link in links]),
            "n_cells": np.array([len(_cells(link)) for link in links], np.int64),
            "n_edges": np.array([contact.n_edges for contact in contacts], np.int64),
            "dip": np.array([link.survey.dip.depth for link in links], float),
            "gap": np.array([link.survey.gap for link in links], float),
            "p_value": p_values,
            "p_adjusted": np.minimum(p_values * n_pairs, 1),
            "n_seen": np.array([link.tally.seen for link in links], np.int64),
            "n_expected": np.array([link.tally.expected for link in links], float),
            "n_mutual": np.array([len(contact.mutual) for contact in contacts], np.int64),
        }
    )


def _check(link: Link) -> dict[str, Any]:
    return vars(link.check) | {"position": _position(link.check.position, link)}


def _add_evidence(table: pd.DataFrame, links: list[Link], batches: pd.Categorical | None) -> None:
    table["n_shallow"] = np.array([link.tally.shallow for link in links], np.int64)
    table["n_doublets"] = np.array(
        [0 if x.doublets is None else len(x.doublets.cells) for x in links], np.int64
    )
    table["lane_doublets"] = np.array([link.lane_doublets for link in links], float)
    checks = [_check(link) for link in links]
    for field, column in _DOUBLET_COLUMNS.items():
        values = [check[field] for check in checks]
        table[column] = _words(values) if field == "made" else np.array(values, float)
    if batches is not None:
        shares = [np.bincount(batches.codes[_cells(link)].astype(int) + 1)[1:] for link in links]
        table["n_batches"] = np.array([np.count_nonzero(share) for share in shares], np.int64)
        table["top_batch_share"] = np.array([s.max() / s.sum() if s.any() else np.nan for s in shares], float)


def _link_names(links: list[Link], groups: list[str]) -> list[str]:
    names: dict[str, None] = {}
    for link in links:
        name = " - ".join(groups[group] for group in link.survey.contact.pair)
        while name in names:  # "a - b" with "c", and "a" with "b - c"
            name += "'"
        names[name] = None
    return list(names)


def _membership(members: list[Corridor | None], names: list[str], n: int) -> pd.Categorical:
    chosen = {name: own.cells for name, own in zip(names, members, strict=True) if own and len(own.cells)}
    codes = np.full(n, -1)
    for code, cells in enumerate(chosen.values()):
        codes[cells] = code
    return pd.Categorical.from_codes(codes, pd.Index(list(chosen), dtype=object))


def _chain_cells(links: list[Link], neighbors: Neighbors, obs_names: pd.Index) -> dict[str, np.ndarray]:
    """Each chain cell with its link, position and two nearest neighbours. Names outlast a subset."""
    chains = [(row, link.chain) for row, link in enumerate(links) if link.chain is not None]
    if not chains:
        return {}
    cells = np.concatenate([chain.cells for _, chain in chains])
    nearest = neighbors.indices[cells, :2]
    rows = np.column_stack([cells, np.where(nearest < 0, cells[:, None], nearest)])
    return {
        "link": np.concatenate([np.full(len(chain.cells), row) for row, chain in chains]),
        "position": np.concatenate([chain.along for _, chain in chains]),
        "rows": rows,
        "names": np.asarray(obs_names[rows.ravel()], dtype=object).reshape(rows.shape),
    }


def _witnesses(
    labels: pd.Categorical, obs_names: pd.Index, search: Search, points: np.ndarray, size: np.ndarray | None
) -> dict[str, Any]:
    """Each group's centre and depth, and some of its cells, which tell later whether these still hold.

    A cell's name outlasts a new name for its group.
    """
    members = [evenly(own, _WITNESSES) for own in split_by(np.asarray(labels.codes), len(labels.categories))]
    rows = np.concatenate(members)
    centres = np.array([np.median(points[cells], axis=0) for cells in search.cores.samples])
    record = {
        "labels": np.array([str(name) for name in labels.categories], object),
        "group": np.asarray(labels.codes)[rows],
        "rows": rows,
        "names": np.asarray(obs_names[rows], dtype=object),
        "n_obs": len(obs_names),
        "centres": centres,
        "to_centre": np.linalg.norm(points[rows] - centres[labels.codes[rows]], axis=1).astype(np.float32),
    }
    if size is not None:
        record["depth_levels"] = search.levels
        record["log_depth"] = size[rows].astype(np.float32)
    return record


def _depths(links: list[Link], search: Search) -> dict[str, np.ndarray]:
    """The dots of each link's panel of depth, and the depth below which a cell is shallow."""
    dots = [depth_dots(link, search.cores) for link in links]
    if not any(map(len, dots)):
        return {}
    lowest = [
        x.inspector.lowest(GRID) if x.inspector and len(own) else np.full(len(GRID), np.nan)
        for x, own in zip(links, dots, strict=True)
    ]
    positions = [_position(own[:, 1], link) for own, link in zip(dots, links, strict=True)]
    return {
        "link": np.repeat(np.arange(len(links), dtype=np.int32), [len(own) for own in dots]),
        "role": np.concatenate(dots)[:, 0].astype(np.int8),
        "position": np.concatenate(positions).astype(np.float32),
        "depth": np.exp(np.concatenate(dots)[:, 2]).astype(np.float32),
        "lowest": np.exp(lowest).astype(np.float32),
    }


def describe(
    search: Search,
    labels: pd.Categorical,
    batches: pd.Categorical | None,
    points: np.ndarray,
    size: np.ndarray | None,
    neighbors: Neighbors,
    obs_names: pd.Index,
    slots: BridgeSlots,
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The record for ``uns``, and the columns for ``obs``."""
    groups, n = [str(name) for name in labels.categories], len(obs_names)
    links = sorted(
        (x for x in search.links if x.verdict in KINDS), key=lambda link: KINDS.index(link.verdict)
    )
    names = _link_names(links, groups)
    table = _table(links, groups, "kind", search.n_pairs)
    table.insert(3, "name", _words(names))
    _add_evidence(table, links, batches)
    others = [link for link in search.links if link.verdict not in KINDS]
    rejected = _table(others, groups, "reason", search.n_pairs)
    table["why"], rejected["why"] = (_words([link.why for link in each]) for each in (links, others))
    density = np.array([link.survey.density for link in links], np.float32).reshape(-1, 2, len(GRID))
    bridges = [link.chain if link.verdict == "bridge" else None for link in links]
    position = np.full(n, np.nan, np.float32)
    for chain in filter(None, bridges):
        position[chain.cells] = chain.along
    record = {
        "table": table,
        "rejected": rejected,
        "overlap": search.overlap,
        "n_pairs": search.n_pairs,
        "doublet_rate": search.doublet_rate,
        "profiles": {
            "position": np.array([_position(GRID, link) for link in links], np.float32),
            "cells": density[:, 0].copy(),
            "expected": density[:, 1].copy(),
        },
        "chains": _chain_cells(links, neighbors, obs_names),
        "groups": _witnesses(labels, obs_names, search, points, size),
        "depths": _depths(links, search),
    }
    return record, {
        slots.bridge: _membership(bridges, names, n),
        slots.position: position,
        slots.doublets: _membership([link.doublets for link in links], names, n),
    }

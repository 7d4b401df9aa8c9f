"""A stored search for bridges, matched to the cells and the labels that the object holds now."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from spacemap._adata.bridges.table import BridgeSlots
from spacemap._adata.results.records import section, text
from spacemap._adata.results.slots import listing, read_labels, read_result
from spacemap._core.bridges.profile import GRID

_SAME_GROUP = 0.9
"""The share of a group's cells that must still have one label."""
_LISTED = 40


@dataclass(frozen=True)
class Pair:
    """Two groups that were tested, in the order in which the user named them."""

    groups: tuple[str, str]
    name: str
    verdict: str
    """Its kind, or the reason for its rejection."""
    why: str
    """Empty in formats 1 and 2."""
    row: int
    """Of the table; -1 if it was rejected."""
    is_reversed: bool


@dataclass(frozen=True)
class StoredLinks:
    """The links, with their groups under today's names."""

    record: Mapping[str, Any]
    slots: BridgeSlots
    labels: pd.Categorical
    """Today's."""
    names: list[str]
    """Today's name for each recorded group."""
    witnesses: np.ndarray
    """The rows of ``obs`` of the cells that were recorded for the groups; -1 where one is gone."""
    table: pd.DataFrame
    rejected: pd.DataFrame
    link: np.ndarray
    """For each cell of a chain, its row of the table."""
    position: np.ndarray
    rows: np.ndarray
    """Its own row of ``obs`` and those of its two nearest neighbours; -1 where a cell is gone."""

    @property
    def groupby(self) -> str:
        """The column of ``obs`` with the groups."""
        return str(self.record["params"]["groupby"])

    @property
    def use_rep(self) -> str | None:
        """The representation that was searched."""
        return text(section(self.record, "neighbors").get("use_rep"))

    def members(self, group: str) -> np.ndarray:
        """The cells that have this label today."""
        return np.flatnonzero(
            np.append(self.labels.categories.astype(str) == group, False)[self.labels.codes]
        )

    def chain(self, row: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """One link's cells, their positions from one end of the chain to the other, and their neighbours."""
        on = (self.link == row) & (self.rows[:, 0] >= 0)
        return self.rows[on, 0], self.position[on], self.rows[on, 1:]

    def places(self, pair: Pair, stored: np.ndarray) -> np.ndarray:
        """Stored positions, which span a link's chain if it has one, as they are between the pair's centres."""
        first, last = np.asarray(self.record["profiles"]["position"][pair.row])[[0, -1]]
        place = GRID[0] + (stored - first) / (last - first) * (GRID[-1] - GRID[0])
        return np.asarray(1 - place if pair.is_reversed else place)

    def pair(self, source: object, target: object) -> Pair:
        """Find two groups among those tested, or say which were."""
        groups, tested = (str(source), str(target)), []
        for table, column in ((self.table, "kind"), (self.rejected, "reason")):
            for row, (a, b, verdict) in enumerate(table[["source", "target", column]].to_numpy()):
                if groups in ((a, b), (b, a)):
                    why = str(table["why"].iloc[row]) if "why" in table else ""
                    return Pair(
                        groups, f"{a} - {b}", verdict, why, row if column == "kind" else -1, groups[0] != a
                    )
                tested.append((a, b, verdict if column == "kind" else f"rejected: {verdict}"))
        if unknown := [group for group in groups if group not in self.names]:
            cause = f"{unknown[0]!r} is none of the groups that were searched ({listing(self.names)})"
        else:
            cause = "they are one group" if groups[0] == groups[1] else "no edge of the graph joins them"
        tested.sort(key=lambda each: not {*each[:2]} & {*groups})
        pairs = "; ".join(f"{a!r} and {b!r} ({verdict})" for a, b, verdict in tested[:_LISTED])
        raise ValueError(
            f"{groups[0]!r} and {groups[1]!r} are not linked and were not tested, because {cause}. The tested pairs "
            f"are: {pairs or 'none'}{'; ...' * (len(tested) > _LISTED)}."
        )


def _find_rows(adata: AnnData, stored: Mapping[str, Any], n_obs: int) -> np.ndarray:
    """Where stored cells are now, after any subsetting or sorting; -1 for those that are gone."""
    rows, names = np.asarray(stored["rows"]), np.asarray(stored["names"], dtype=object)
    if rows.max() < adata.n_obs and (np.asarray(adata.obs_names[rows.ravel()]) == names.ravel()).all():
        return rows
    if adata.n_obs == n_obs and not adata.obs_names.isin(names.ravel()).any():
        return rows  # the cells were renamed; had they moved too, their labels would show it
    single = np.flatnonzero(~adata.obs_names.duplicated(keep=False))
    return np.append(single, -1)[adata.obs_names[single].get_indexer(names.ravel())].reshape(rows.shape)


def _changed(groupby: str, how: str) -> ValueError:
    return ValueError(
        f"`adata.obs[{groupby!r}]` has changed since `sm.tl.bridges` ran: {how}. The stored links are between "
        "other groups than these. Run `sm.tl.bridges` again."
    )


def _follow(
    groups: Mapping[str, Any], rows: np.ndarray, labels: pd.Categorical, groupby: str
) -> dict[str, str]:
    """The name that each stored group's cells have now."""
    before, names = [str(name) for name in groups["labels"]], [str(name) for name in labels.categories]
    codes = np.where(rows >= 0, labels.codes[rows], -1)
    now: dict[str, str] = {}
    for group, old in enumerate(before):
        tally = np.bincount(codes[(np.asarray(groups["group"]) == group) & (codes >= 0)], minlength=1)
        if tally.max() < _SAME_GROUP * tally.sum():
            parts = listing(names[code] for code in np.flatnonzero(tally))
            raise _changed(groupby, f"the cells of {old!r} are now in {parts}")
        if tally.any():
            new = names[tally.argmax()]
            if twins := [other for other in now if now[other] == new]:
                raise _changed(groupby, f"{twins[0]!r} and {old!r} are now one group, {new!r}")
            now[old] = new
    # A group whose recorded cells are all gone keeps its name only while no other group has changed its own.
    renamed = any(old != new for old, new in now.items())
    return {old: now.get(old, f"{old} (removed)" if renamed and old in names else old) for old in before}


def _renamed(table: pd.DataFrame, now: dict[str, str]) -> pd.DataFrame:
    if all(old == new for old, new in now.items()):
        return table
    source, target = ([now[name] for name in table[end]] for end in ("source", "target"))
    return table.assign(
        source=source, target=target, name=[f"{a} - {b}" for a, b in zip(source, target, strict=True)]
    )


def read_links(adata: AnnData, key: str | None) -> StoredLinks:
    """The result of ``sm.tl.bridges``. It follows a renaming of its groups, and refuses any other change."""
    slots = BridgeSlots(key)
    record = read_result(adata, slots.uns, "sm.tl.bridges")
    groupby, groups, chains = record["params"]["groupby"], record["groups"], record.get("chains")
    labels, n_obs = read_labels(adata, groupby), int(groups["n_obs"])
    witnesses = _find_rows(adata, groups, n_obs)
    now = _follow(groups, witnesses, labels, groupby)
    return StoredLinks(
        record,
        slots,
        labels,
        list(now.values()),
        witnesses,
        _renamed(record["table"], now),
        _renamed(record["rejected"], now),
        np.asarray(chains["link"]) if chains else np.empty(0),
        np.asarray(chains["position"]) if chains else np.empty(0),
        _find_rows(adata, chains, n_obs) if chains else np.empty((0, 3), np.intp),
    )

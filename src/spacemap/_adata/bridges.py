"""What the search for bridges reads besides the cells, and the record that it leaves."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy.sparse import csr_matrix

from spacemap._adata.results.slots import check_key, in_memory, listing, read_column, read_result
from spacemap._core.bridges.pair import KINDS, Link
from spacemap._core.bridges.profile import GRID
from spacemap._core.neighbors.record import Neighbors

# scanpy's Scrublet, Scrublet itself, scDblFinder and DoubletFinder. All run from 0 to 1.
_SCORE_NAMES = re.compile(r"doublet_scores?|scrublet_scores?|scDblFinder[._]score|pANN.*", re.IGNORECASE)
_DOUBLET_COLUMNS = {
    "made": "doublet_check",
    "fraction": "doublet_fraction",
    "library_source": "library_vs_source",
    "library_target": "library_vs_target",
    "position": "doublet_position",
    "overlap": "doublet_overlap",
    "score": "doublet_score",
}


class BridgeSlots:
    """Where one search for bridges is stored."""

    def __init__(self, key: str | None) -> None:
        prefix = "spacemap" if key is None else check_key(key)
        self.uns = f"{prefix}_bridges"
        self.bridge = f"{prefix}_bridge"
        self.position = f"{prefix}_bridge_position"
        self.doublets = f"{prefix}_bridge_doublets"


def read_counts(adata: AnnData, counts: str) -> Callable[[np.ndarray], csr_matrix]:
    """A function that loads the counts of some cells. Nothing else of the matrix is loaded."""
    if not isinstance(counts, str) or (counts != "X" and counts not in adata.layers):
        layers = listing(key for key in adata.layers if key is not None)
        raise ValueError(f"`counts` must be 'X' or a key of `adata.layers` ({layers}), not {counts!r}.")
    where = "`adata.X`" if counts == "X" else f"`adata.layers[{counts!r}]`"
    matrix = adata.X if counts == "X" else adata.layers[counts]
    if matrix is None or adata.n_vars == 0:
        raise ValueError(f"{where} is empty. Name a layer of raw counts, or leave `counts` out.")

    def fetch(cells: np.ndarray) -> csr_matrix:
        rising, order = np.unique(cells, return_inverse=True)  # files are read in rising order only
        rows = csr_matrix(in_memory(matrix[rising]).astype(np.float64))[order]
        if not np.isfinite(rows.data).all() or (rows.data < 0).any():
            raise ValueError(f"{where} holds negative or missing values. `counts` must name raw counts.")
        return rows

    sample = fetch(np.arange(0, adata.n_obs, max(1, adata.n_obs // 200)))
    sizes = np.asarray(sample.sum(axis=1)).ravel()
    # Counts corrected for ambient RNA are fractions, but still pile up at the small whole numbers.
    fractional = np.abs(sample.data - np.round(sample.data)) > 1e-3
    if sizes.std() <= 1e-3 * sizes.mean() or fractional.mean() > 0.9:
        raise ValueError(
            f"{where} looks normalised, which hides the library sizes that give doublets away. Name a layer "
            "of raw counts, or leave `counts` out."
        )
    return fetch


def read_doublet_scores(adata: AnnData, key: str | None) -> tuple[str | None, np.ndarray | None]:
    """The name and values of the column asked for, or else of the first that a known detector wrote."""
    if key is None:
        known = (name for name in adata.obs.columns if _SCORE_NAMES.fullmatch(str(name)))
        key = next((name for name in known if pd.api.types.is_numeric_dtype(read_column(adata, name))), None)
        if key is None:
            return None, None
    column = read_column(adata, key)
    if not pd.api.types.is_numeric_dtype(column):
        raise ValueError(f"`adata.obs[{key!r}]` must hold doublet scores, as numbers, or True and False.")
    return key, column.to_numpy(dtype=np.float64, na_value=np.nan)


def _cells(link: Link) -> np.ndarray:
    return link.contact.cells if link.chain is None else link.chain.cells


def _words(values: Sequence[str]) -> pd.Categorical:
    # An empty column of objects cannot be saved, and an empty categorical cannot be saved to zarr.
    return pd.Categorical(values, categories=pd.Index(list(dict.fromkeys(values)) or [""], dtype=object))


def _table(links: list[Link], groups: list[str], verdict: str) -> pd.DataFrame:
    """The columns that linked and rejected pairs share."""
    return pd.DataFrame(
        {
            "source": _words([groups[link.contact.source] for link in links]),
            "target": _words([groups[link.contact.target] for link in links]),
            verdict: _words([link.verdict for link in links]),
            "n_cells": np.array([len(_cells(link)) for link in links], np.int64),
            "n_edges": np.array([link.contact.n_edges for link in links], np.int64),
            "dip": np.array([link.dip.depth for link in links], float),
            "gap": np.array([link.gap for link in links], float),
            "p_value": np.array([link.p_value for link in links], float),
        }
    )


def _add_evidence(table: pd.DataFrame, links: list[Link], batches: pd.Categorical | None) -> None:
    checks = [asdict(link.doublets) for link in links]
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
        name = f"{groups[link.contact.source]} - {groups[link.contact.target]}"
        while name in names:  # "a - b" with "c", and "a" with "b - c"
            name += "'"
        names[name] = None
    return list(names)


def _membership(links: list[Link], names: list[str], kind: str, n: int) -> pd.Categorical:
    chosen = [i for i, link in enumerate(links) if link.verdict == kind]
    codes = np.full(n, -1)
    for code, i in enumerate(chosen):
        codes[_cells(links[i])] = code
    return pd.Categorical.from_codes(codes, pd.Index([names[i] for i in chosen], dtype=object))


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


def describe(
    adata: AnnData, found: list[Link], groups: list[str], neighbors: Neighbors, batches: pd.Categorical | None
) -> tuple[dict[str, Any], pd.Categorical, np.ndarray, pd.Categorical]:
    """The record for ``uns``, then each cell's bridge, its position, and its chain of doublets."""
    links = sorted((x for x in found if x.verdict in KINDS), key=lambda link: KINDS.index(link.verdict))
    names = _link_names(links, groups)
    table = _table(links, groups, "kind")
    table.insert(3, "name", _words(names))
    _add_evidence(table, links, batches)
    position = np.full(adata.n_obs, np.nan, np.float32)
    for link in links:
        if link.verdict == "bridge" and link.chain is not None:
            position[link.chain.cells] = link.chain.along
    record = {
        "table": table,
        "rejected": _table([link for link in found if link.verdict not in KINDS], groups, "reason"),
        "profiles": {
            "position": np.array([(GRID - x.span[0]) / (x.span[1] - x.span[0]) for x in links], np.float32),
            "cells": np.array([link.density[0] for link in links], np.float32),
            "expected": np.array([link.density[1] for link in links], np.float32),
        },
        "chains": _chain_cells(links, neighbors, adata.obs_names),
    }
    bridge, doublets = (_membership(links, names, kind, adata.n_obs) for kind in ("bridge", "doublets"))
    return record, bridge, position, doublets


@dataclass(frozen=True)
class StoredLinks:
    """A stored search, matched to the cells that the object holds now."""

    groupby: str
    table: pd.DataFrame
    profiles: Mapping[str, np.ndarray]
    link: np.ndarray
    """For each cell of a chain, its row of the table."""
    position: np.ndarray
    rows: np.ndarray
    """Its own row of ``obs`` and those of its two nearest neighbours; -1 where a cell is gone."""

    def chain(self, row: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """One link's cells, their positions and their neighbours."""
        on = (self.link == row) & (self.rows[:, 0] >= 0)
        return self.rows[on, 0], self.position[on], self.rows[on, 1:]


def read_links(adata: AnnData, key: str | None) -> StoredLinks:
    """The result of ``sm.tl.bridges``."""
    record = read_result(adata, BridgeSlots(key).uns, "sm.tl.bridges")
    found = record["params"]["groupby"], record["table"], record.get("profiles", {})
    if "chains" not in record:
        return StoredLinks(*found, np.empty(0), np.empty(0), np.empty((0, 3), np.intp))
    chains = record["chains"]
    rows = _find_rows(adata, chains["rows"], chains["names"])
    return StoredLinks(*found, np.asarray(chains["link"]), np.asarray(chains["position"]), rows)


def _find_rows(adata: AnnData, rows: np.ndarray, names: np.ndarray) -> np.ndarray:
    """Where stored cells are now, after any subsetting or sorting; -1 for those that are gone."""
    rows, names = np.asarray(rows), np.asarray(names, dtype=object)
    if rows.max() < adata.n_obs and (np.asarray(adata.obs_names[rows.ravel()]) == names.ravel()).all():
        return rows
    single = np.flatnonzero(~adata.obs_names.duplicated(keep=False))
    return np.append(single, -1)[adata.obs_names[single].get_indexer(names.ravel())].reshape(rows.shape)

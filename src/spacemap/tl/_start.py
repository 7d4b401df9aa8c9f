"""Reading ``init_pos``."""

from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from spacemap._adata.log import info
from spacemap._adata.modalities import find_obsm, keys
from spacemap._adata.results.slots import ExactKey, basis_key, find_key, in_memory, listing, read_column
from spacemap._core.map.start import NAMES, check_start

Start = str | np.ndarray | pd.DataFrame | AnnData | None


def read_start(
    adata: AnnData, init_pos: Any, n_components: int, seed: int, maps: list[str]
) -> str | np.ndarray | None:
    """A name that the methods know, or checked positions, which are NaN for cells that an earlier map lacks.

    An earlier AnnData gives the first of ``maps`` that it holds.
    """
    if hasattr(init_pos, "obsm"):
        return _by_name(adata, _earlier_map(init_pos, maps), n_components)
    if isinstance(init_pos, pd.DataFrame) and not _is_positional(adata, init_pos):
        return _by_name(adata, init_pos, n_components)
    if isinstance(init_pos, ExactKey) or (isinstance(init_pos, str) and init_pos not in NAMES):
        if init_pos == "paga":
            return _from_paga(adata, n_components, np.random.default_rng(seed))
        if find_key(adata, init_pos) is None:
            raise ValueError(
                f"`init_pos` must be {listing(NAMES)}, 'paga', an array or a key of `adata.obsm`, which holds "
                f"{listing(keys(adata, 'obsm'))}; not {init_pos!r}."
            )
        init_pos = in_memory(find_obsm(adata, basis_key(adata, init_pos)))
    return check_start(init_pos, adata.n_obs, n_components)


def _earlier_map(earlier: AnnData, maps: list[str]) -> pd.DataFrame:
    for key in maps:
        if find_key(earlier, key) is not None:
            return pd.DataFrame(
                np.asarray(in_memory(find_obsm(earlier, basis_key(earlier, key)))), earlier.obs_names
            )
    raise ValueError(
        f"The AnnData in `init_pos` has no map called {maps[0]!r}; its `obsm` holds {listing(keys(earlier, 'obsm'))}. "
        "To start from one of those, pass `pd.DataFrame(earlier.obsm[key], earlier.obs_names)`."
    )


def _is_positional(adata: AnnData, frame: pd.DataFrame) -> bool:
    """Whether there is a row for each cell, and no names to match them by."""
    names = frame.index, adata.obs_names
    return len(frame) == adata.n_obs and not (
        all(each.is_unique for each in names) and names[0].isin(names[1]).any()
    )


def _by_name(adata: AnnData, frame: pd.DataFrame, n_components: int) -> np.ndarray:
    if frame.index.equals(adata.obs_names):
        rows = np.arange(adata.n_obs)
    elif frame.index.is_unique and adata.obs_names.is_unique:
        rows = frame.index.get_indexer(adata.obs_names)
    else:
        raise ValueError(
            "`init_pos` is matched by cell name, and some names occur twice. Make them unique in both, as "
            "`obs_names_make_unique()` does."
        )
    known = rows >= 0
    if known.sum() <= n_components:
        raise ValueError(
            f"`init_pos` is matched by cell name, and names only {known.sum()} of these cells: it has "
            f"{listing(frame.index[:2])} where `adata` has {listing(adata.obs_names[:2])}. Give them the same "
            f"names, or pass an array with a row for each of the {adata.n_obs} cells."
        )
    positions = np.full((adata.n_obs, n_components), np.nan)
    positions[known] = check_start(frame.to_numpy()[rows[known]], int(known.sum()), n_components)
    info(f"    {known.sum():,} of {adata.n_obs:,} cells start from their earlier places")
    return positions


def _from_paga(adata: AnnData, n_components: int, rng: np.random.Generator) -> np.ndarray:
    """Each cell near its group's node, scattered by a fraction of the way to the nearest other node."""
    paga = adata.uns.get("paga", {})
    if "pos" not in paga or "groups" not in paga:
        raise ValueError(
            "`init_pos='paga'` needs node positions. Run `sc.tl.paga`, then `sc.pl.paga`, first."
        )
    groups = read_column(adata, paga["groups"]).astype("category").cat
    nodes = np.asarray(paga["pos"], np.float64)
    if len(nodes) != len(groups.categories) or (groups.codes < 0).any() or not np.isfinite(nodes).all():
        raise ValueError(
            f"PAGA's {len(nodes)} nodes no longer match `adata.obs[{paga['groups']!r}]`, or a cell has no group. "
            "Run `sc.tl.paga` and `sc.pl.paga` again."
        )
    gaps = np.sort(np.linalg.norm(nodes[:, None] - nodes, axis=2))[:, 1] if len(nodes) > 1 else np.ones(1)
    nodes = np.pad(nodes, ((0, 0), (0, n_components)))[:, :n_components]
    codes = groups.codes.to_numpy()
    return nodes[codes] + gaps[codes, None] / 5 * rng.standard_normal((len(codes), n_components))

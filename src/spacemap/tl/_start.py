"""Reading ``init_pos``."""

from typing import Any

import numpy as np
from anndata import AnnData

from spacemap._adata.modalities import find_obsm, keys
from spacemap._adata.results.slots import ExactKey, basis_key, find_key, in_memory, listing, read_column
from spacemap._core.map.start import NAMES, check_start


def read_start(adata: AnnData, init_pos: Any, n_components: int, seed: int) -> str | np.ndarray | None:
    """A name that the methods know, or checked positions."""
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

"""What other tools have stored about a map, which no longer fits once the map is made again."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd
from anndata import AnnData

from spacemap._adata.modalities import find_column
from spacemap._adata.results.ownership import Slot
from spacemap._adata.results.records import kind_of, section, text
from spacemap._adata.results.slots import in_memory, is_drawable
from spacemap._adata.results.upgrade import entries


def drawn_on(adata: AnnData, key: str) -> Iterator[Slot]:
    """The slots that other tools filled from the map ``obsm[key]``, as far as their names or records tell."""
    name = key.removeprefix("X_")
    for other in adata.obsm:  # arrows: scVelo's velocity_<name>, CellRank's T_fwd_<name>
        if other.endswith(f"_{name}") and not other.startswith("X_") and is_drawable(adata.obsm[other]):
            yield "obsm", other
    for column in map(str, adata.obs.columns):  # sc.tl.embedding_density
        if f"{column}_".startswith(f"{name}_density_"):
            yield "obs", column
    for other, record in entries(adata).items():  # a graph, a dendrogram or a density of the positions
        if kind_of(record) is None and any(
            text(part.get(option)) in names
            for part in (section(record), section(record, "params"))
            for option, names in (("use_rep", [key]), ("basis", [key, name]))
            if isinstance(part.get(option), str | bytes | np.ndarray)
        ):
            yield "uns", other
    if _paga_lies_on(adata, section(adata.uns, "paga"), key):
        yield "uns", "paga"


def _paga_lies_on(adata: AnnData, paga: Mapping[str, object], key: str) -> bool:
    """``sc.pl.paga_compare`` and scVelo put each node at its group's median, and keep that as ``pos``."""
    groups = find_column(adata, text(paga.get("groups")) or "") if "pos" in paga else None
    if groups is None or not is_drawable(adata.obsm[key]):
        return False
    positions = pd.DataFrame(np.array(in_memory(adata.obsm[key]), float)[:, :2])
    medians, nodes = positions.groupby(groups.array, observed=True).median(), np.asarray(paga["pos"])
    return nodes.shape == medians.shape and np.allclose(nodes, medians, atol=1e-3 * positions.std().max())

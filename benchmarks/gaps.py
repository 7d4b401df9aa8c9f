"""Do a map's gaps follow what is known of the cells? Writes a table of docs/benchmarks.md.

python benchmarks/gaps.py FOLDER

FOLDER holds .h5ad files and `links.json`. Under "sets" that names files, and for each the pairs of groups that are
"steps" of one lineage and the lists of groups that form unrelated "lineages". It may also give the column of the
groups ("groupby"), groups to "merge" and a "query" that picks cells. Sets marked "overlapping" are left out.
"""

import argparse
import json
from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations, product
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import peers
import scanpy as sc
from common import CACHE, spanning_tree, write_table
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

import spacemap as sm

FEWEST_CELLS, TOUCHING_SPACINGS = 30, 4


@dataclass(frozen=True)
class Tissue:
    """Cells with a graph and `obs["label"]`, and what is known of their groups."""

    name: str
    adata: ad.AnnData
    steps: list[list[str]]
    lineages: list[list[str]]


def tissues(folder: Path) -> Iterator[Tissue]:
    for name, known in json.loads((folder / "links.json").read_text())["sets"].items():
        if known.get("overlapping"):
            continue
        if not (kept := CACHE / f"{name} for gaps.h5ad").exists():
            source = ad.read_h5ad(folder / f"{name}.h5ad")
            source = source[source.obs.eval(known["query"])] if "query" in known else source
            labels = source.obs[known.get("groupby", "label")].astype(str).replace(known.get("merge", {}))
            obs = source.obs.filter(["total_counts"]).assign(label=labels.astype("category"))
            adata = ad.AnnData(obs=obs, obsm={"X_pca": np.array(source.obsm["X_pca"][:, :50])})
            sc.pp.neighbors(adata, use_rep="X_pca")
            CACHE.mkdir(exist_ok=True)
            adata.write_h5ad(kept)
        yield Tissue(name, ad.read_h5ad(kept), known.get("steps", []), known.get("lineages", []))


def gap(a: np.ndarray, b: np.ndarray) -> tuple[float, float]:
    """The shortest stride that joins most of two groups, and the spacing of the looser group.

    A stride counts as at least the spacing at its ends, so a lone cell is no stepping stone.
    """
    y, in_a = np.vstack([a, b]), np.arange(len(a) + len(b)) < len(a)
    spacing = KDTree(y).query(y, [5])[0].ravel()
    tree = spanning_tree(y, spacing)

    def joins(stride: float) -> bool:
        piece = connected_components(tree - tree.multiply(tree > stride), directed=False)[1]
        shares = [np.bincount(piece[side], minlength=len(y)) / side.sum() for side in (in_a, ~in_a)]
        return np.minimum(*shares).max() > 0.5

    strides = np.sort(tree.data)
    return strides[bisect_left(strides, True, key=joins)], max(np.median(spacing[s]) for s in (in_a, ~in_a))


def measure(tissue: Tissue, y: np.ndarray) -> dict[str, list[float]]:
    """For each pair of lineages, whether they touch; and each step's gap, in % of the page."""
    rows = tissue.adata.obs.groupby("label", observed=True).indices
    groups = {name: y[cells].astype(float) for name, cells in rows.items() if len(cells) >= FEWEST_CELLS}
    centres = {name: np.median(places, axis=0) for name, places in groups.items()}
    page, touching = np.ptp(np.percentile(y, [0.5, 99.5], axis=0), axis=0).max(), []
    for first, second in combinations(tissue.lineages, 2):
        if pairs := [pair for pair in product(first, second) if groups.keys() >= set(pair)]:
            pairs.sort(key=lambda pair: np.linalg.norm(centres[pair[0]] - centres[pair[1]]))
            gaps = [gap(groups[a], groups[b]) for a, b in pairs[:3]]
            touching.append(any(width < TOUCHING_SPACINGS * spacing for width, spacing in gaps))
    steps = [100 * gap(groups[a], groups[b])[0] / page for a, b in tissue.steps if groups.keys() >= {a, b}]
    return {"touching": touching, "steps": steps}


def summary(measured: list[dict[str, list[float]]]) -> pd.Series:
    return pd.Series(
        {
            "unrelated pairs that touch (%)": 100 * np.mean([t for m in measured for t in m["touching"]]),
            "gap in a known step (% of the page)": np.mean([s for m in measured for s in m["steps"]]),
            "widest such gap of a set": np.mean([max(m["steps"]) for m in measured if m["steps"]]),
        }
    )


def ours(tissue: Tissue, **options: object) -> np.ndarray:
    return sm.tl.spacemap(tissue.adata, copy=True, **options).obsm["X_spacemap"]


def main(folder: Path) -> None:
    data = list(tissues(folder))
    found = {"`sm.tl.spacemap`": summary([measure(t, ours(t, rng=seed)) for t in data for seed in range(3)])}
    for peer in peers.RIVALS:
        found[peer] = summary([measure(t, peers.cached(peer, f"{t.name} for gaps", t.adata)) for t in data])
    table = pd.DataFrame(found).T
    rows = ([name, *map("{:.1f}".format, row)] for name, row in table.iterrows())
    write_table("quality_gaps", ["method", *table.columns], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    main(parser.parse_args().folder)

"""How far a map moves when the analysis is repeated with a small change. Writes a table of docs/benchmarks.md.

python benchmarks/steadiness.py FOLDER
"""

import argparse
from collections.abc import Callable
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import scanpy as sc
from common import read_cells, write_table

import spacemap as sm

SETS = (
    "haber_infection stephenson_covid merfish_hypothalamus pbmc3k paul15 packer_neurons hao_pbmc shahan_root"
)
Tool = Callable[..., pd.DataFrame]


def spacemap(adata: ad.AnnData, **options: object) -> pd.DataFrame:
    return pd.DataFrame(sm.tl.spacemap(adata, copy=True, **options).obsm["X_spacemap"], adata.obs_names)


def umap(adata: ad.AnnData, **options: object) -> pd.DataFrame:
    with_graph = sm.pp.neighbors(adata, use_rep="X_pca", copy=True)
    return pd.DataFrame(sc.tl.umap(with_graph, copy=True, **options).obsm["X_umap"], adata.obs_names)


def move(*maps: pd.DataFrame) -> float:
    """The median distance between a cell's two places, in map radii. Neither map is turned."""
    a, b = (y - y.mean() for y in maps[0].align(maps[1], join="inner", axis=0))
    return np.median(np.linalg.norm(a / np.sqrt(a.var().sum()) - b / np.sqrt(b.var().sum()), axis=1))


def moves(tool: Tool, adata: ad.AnnData) -> list[float]:
    adata.obs_names_make_unique()
    order, first = np.random.default_rng(0).permutation(adata.n_obs), tool(adata)

    def most(share: float) -> pd.DataFrame:
        return tool(adata[np.sort(order[: int(share * adata.n_obs)])].copy())

    found = [move(first, y) for y in (tool(adata, random_state=1), tool(adata[order].copy()), most(0.95))]
    if tool is umap:  # it needs a start for every cell
        return [*found, np.nan]
    earlier = most(0.8)
    return [*found, move(earlier, tool(adata, init_pos=earlier))]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    data, rows = [read_cells(folder / f"{name}.h5ad") for name in SETS.split()], []
    for name, tool in (("`sm.tl.spacemap`", spacemap), ("`sc.tl.umap`", umap)):
        means = np.mean([moves(tool, adata) for adata in data], axis=0)
        rows.append([name, *("" if np.isnan(mean) else f"{mean:.2f}" for mean in means)])
    changes = ["another seed", "rows shuffled", "5 % fewer cells", "25 % more cells, with `init_pos`"]
    write_table("quality_steadiness", ["method", *changes], rows)

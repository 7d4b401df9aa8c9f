"""How true the maps are. Writes the tables and pictures of docs/quality.md and docs/methods/spacemap.md.

python benchmarks/quality.py peers FOLDER     every method and every peer
python benchmarks/quality.py other FOLDER     the default map and UMAP on further sets
python benchmarks/quality.py parts FOLDER     the default map with each part removed
python benchmarks/quality.py pictures FOLDER
python benchmarks/quality.py shapes

FOLDER holds .h5ad files with obs["label"] and either obsm["X_pca"] or a small X. --sets picks some of them.
"""

import argparse
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from unittest.mock import patch

import anndata as ad
import numpy as np
import pandas as pd
import scanpy as sc
from common import scatter, with_graph, write_picture, write_table
from matplotlib import pyplot as plt
from scipy.spatial import procrustes

import spacemap as sm
from spacemap._methods import balanced

SETS = "tasic10k sadefeldman_melanoma paul15 pbmc3k packer_neurons flow_flowsom_mouse fashion_mnist"
OTHER_SETS = "pbmc_facs pancreas_endocrine739 flow_hipc_tcell flow_spectre_cns coil20 mammoth10k"
UMAP = "`sc.tl.umap`"
SCORES = ["recall15", "density", "spearman", "lost", "mixing", "silhouette"]
Data = dict[str, ad.AnnData]


def ours(tool: Callable[..., object], adata: ad.AnnData, **options: object) -> np.ndarray:
    tool(adata, key_added="ours", **options)
    return adata.obsm["X_ours"]


def score(adata: ad.AnnData, maps: dict[str, np.ndarray]) -> pd.DataFrame:
    keys = [f"X_map{i}" for i in range(len(maps))]
    adata.obsm.update(dict(zip(keys, maps.values(), strict=True)))
    return sm.tl.compare(adata, keys, groupby="label")[SCORES].set_axis(list(maps))


def rows(scores: pd.DataFrame) -> Iterator[list[str]]:
    return ([name, *(f"{value:.3f}" for value in row)] for name, row in scores.iterrows())


def means(scores: dict[str, pd.DataFrame]) -> pd.DataFrame:
    return pd.concat(scores.values()).groupby(level=0, sort=False).mean()


def peers(data: Data, cache: Path) -> None:
    import peers

    methods = {f"`sm.tl.spacemap`, seed {seed}": partial(ours, sm.tl.spacemap, rng=seed) for seed in range(3)}
    methods |= {
        '`sm.tl.spacemap(flavor="paper")`': partial(ours, sm.tl.spacemap, flavor="paper"),
        "`sm.tl.umap`": partial(ours, sm.tl.umap),
        "`sm.tl.scalemap`": partial(ours, sm.tl.scalemap),
        '`sm.tl.scalemap(flavor="pacmap")`': partial(ours, sm.tl.scalemap, flavor="pacmap"),
    }
    scores = {}
    for name, adata in data.items():
        maps = {method: make(adata) for method, make in methods.items()}
        scores[name] = score(
            adata, maps | {peer: peers.cached(peer, name, adata, cache) for peer in peers.PEERS}
        )
    write_table("quality_peers", ["method", *SCORES], rows(means(scores)))
    beside_umap("quality_sets", data, scores)


def other(data: Data) -> None:
    scores = {}
    for name, adata in data.items():
        sc.tl.umap(adata)
        scores[name] = score(adata, {"ours": ours(sm.tl.spacemap, adata), UMAP: adata.obsm["X_umap"]})
    beside_umap("quality_other", data, scores)


def beside_umap(table: str, data: Data, scores: dict[str, pd.DataFrame]) -> None:
    """The first method's scores on each set, with UMAP's in brackets."""
    lines = (
        [name, f"{data[name].n_obs:,}", *(f"{of[s].iloc[0]:.2f} ({of.at[UMAP, s]:.2f})" for s in SCORES)]
        for name, of in scores.items()
    )
    write_table(table, ["data", "cells", *SCORES], lines)


def widest_gap(**options: object) -> float:
    """Of a chain of 80 cells between two of four 30-D groups, in percent of the distance between the two."""
    rng = np.random.default_rng(0)
    group = np.repeat(np.arange(4), 1000)
    share = rng.random((80, 1))
    centres = 20 * np.eye(30)[:4]
    points = np.vstack([centres[group], share * centres[0] + (1 - share) * centres[1]])
    y = ours(sm.tl.spacemap, ad.AnnData(points + rng.normal(size=points.shape)), **options)
    a, b = (y[:4000][group == g].mean(axis=0) for g in (0, 1))
    along = (np.vstack([y[:2000], y[4000:]]) - a) @ (b - a) / ((b - a) ** 2).sum()
    return 100 * float(np.diff(np.sort(along[(along > 0) & (along < 1)])).max())


def parts(data: Data) -> None:
    def recipe(**changes: float) -> AbstractContextManager:
        return patch.object(balanced, "RECIPE", replace(balanced.RECIPE, **changes))

    variants = {
        "nothing": (nullcontext(), {}),
        "scales (`density=0`)": (nullcontext(), {"density": 0}),
        "expansion of the radius (λ = 1)": (recipe(scale_range=1), {}),
        "heavy tail (β = 1)": (recipe(tail=0), {}),
        "tail set by the dimension (β = 0)": (recipe(tail=50), {}),
        "middle field (`n_near=14, n_middle=0`)": (nullcontext(), {"n_near": 14, "n_middle": 0}),
        "damping of hubs": (recipe(hub_damping=0), {}),
        "anchor (`anchor=0`)": (nullcontext(), {"anchor": 0}),
        "far repulsion": (recipe(far=0), {}),
        "coarse stage": (recipe(coarse_epochs=0), {}),
        "fine stage": (recipe(fine_epochs=0), {}),
        "hold on the coarse map": (recipe(hold=0), {}),
        "tether": (recipe(tether=0), {}),
        "rescue of stranded cells": (patch.object(balanced, "rescue", lambda positions, *_: positions), {}),
    }
    maps: dict[str, dict[str, np.ndarray]] = {name: {} for name in data}
    gaps = []
    for variant, (change, options) in variants.items():
        with change:
            gaps.append(np.mean([widest_gap(rng=seed, **options) for seed in range(3)]))
            for name, adata in data.items():
                maps[name][variant] = ours(sm.tl.spacemap, adata, **options)
    table = rows(means({name: score(adata, maps[name]) for name, adata in data.items()}))
    write_table(
        "quality_parts",
        ["removed", *SCORES, "gap in a chain"],
        ([*row, f"{gap:.0f} %"] for row, gap in zip(table, gaps, strict=True)),
    )


def codes(adata: ad.AnnData) -> np.ndarray:
    return adata.obs["label"].cat.codes.to_numpy()


def pictures(data: Data) -> None:
    figure, axes = plt.subplots(
        2, len(data), figsize=(2.3 * len(data), 5), layout="constrained", squeeze=False
    )
    for (name, adata), (top, bottom) in zip(data.items(), axes.T, strict=True):
        sc.tl.umap(adata)
        scatter(top, adata.obsm["X_umap"], codes(adata), name)
        scatter(bottom, ours(sm.tl.spacemap, adata), codes(adata), "")
    axes[0, 0].set_ylabel("sc.tl.umap")
    axes[1, 0].set_ylabel("sm.tl.spacemap")
    write_picture("gallery", figure)

    adata = data.get("pbmc3k", next(iter(data.values())))
    sm.tl.spacemap(adata)
    sm.pl.compare(adata, ["umap", "spacemap"], groupby="label", show=False)
    write_picture("umap_beside_spacemap", plt.gcf(), 110)

    adata = data.get("packer_neurons", adata)
    knobs = {"density": (0, 0.5, 1, 2), "repulsion": (0.1, 0.3, 1, 10), "anchor": (0, 0.3, 1, 10)}
    shown = {"density": "density", "repulsion": "recall15", "anchor": "spearman"}
    figure, axes = plt.subplots(3, 4, figsize=(11, 8.6), layout="constrained")
    for (knob, values), row in zip(knobs.items(), axes, strict=True):
        maps = {f"{knob}={value}": ours(sm.tl.spacemap, adata, **{knob: value}) for value in values}
        for ax, (title, value) in zip(row, score(adata, maps)[shown[knob]].items(), strict=True):
            scatter(ax, maps[title], codes(adata), title)
            ax.set_xlabel(f"{shown[knob]} score {value:.2f}")
    write_picture("knobs", figure, 90)


def shapes() -> None:
    rng = np.random.default_rng(0)
    group = np.repeat(np.arange(3), 1000)
    flat = np.array([[0, 0], [25, 0], [10, 35]])[group] + 2.0 ** group[:, None] * rng.normal(size=(3000, 2))
    data = {
        name: getattr(sm.datasets, name)() for name in ("swiss_roll", "swiss_roll_lines", "xoi", "bridge")
    }
    for name, x, label in (
        ("Gaussians 1 : 2 : 4", flat, group),
        ("30-D Gaussian", rng.normal(size=(3000, 30)), 0 * group),
    ):
        data[name] = ad.AnnData(x)
        data[name].obs["label"] = pd.Categorical(label)
    tools = {"sm.tl.umap": sm.tl.umap, "sm.tl.scalemap": sm.tl.scalemap, "sm.tl.spacemap": sm.tl.spacemap}
    figure, axes = plt.subplots(3, len(data), figsize=(13, 6.8), layout="constrained")
    table = []
    for (method, tool), row in zip(tools.items(), axes, strict=True):
        maps = {name: ours(tool, adata) for name, adata in data.items()}
        for ax, (name, y) in zip(row, maps.items(), strict=True):
            scatter(ax, y, codes(data[name]), name if row[0] is axes[0, 0] else "")
        row[0].set_ylabel(method)
        errors = [
            procrustes(data[name].obsm["truth"], maps[name])[2] for name in ("swiss_roll", "swiss_roll_lines")
        ]
        widths = np.array(
            [maps["Gaussians 1 : 2 : 4"][group == g].var(axis=0).sum() ** 0.5 for g in range(3)]
        )
        table.append(
            [f"`{method}`", *(f"{e:.3f}" for e in errors), " : ".join(f"{w:.1f}" for w in widths / widths[0])]
        )
    write_table(
        "quality_shapes", ["method", "roll with a hole", "roll of lines", "widths of the Gaussians"], table
    )
    write_picture("shapes", figure, 90)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("tasks", type=lambda text: text.split(","), help="one or more, with commas between")
    parser.add_argument("folder", type=Path, nargs="?")
    parser.add_argument("--sets", nargs="+", help="names of files, without .h5ad")
    parser.add_argument("--cache", type=Path, default=Path(".benchmark_cache"), help="for the peers' maps")
    arguments = parser.parse_args()
    if arguments.tasks != ["shapes"] and arguments.folder is None:
        parser.error("name a folder of .h5ad files")
    names = arguments.sets or (OTHER_SETS if arguments.tasks == ["other"] else SETS).split()
    loaded = {name: with_graph(arguments.folder / f"{name}.h5ad") for name in names if arguments.folder}
    tasks = {
        "peers": partial(peers, cache=arguments.cache),
        "other": other,
        "parts": parts,
        "pictures": pictures,
    }
    for task in arguments.tasks:
        shapes() if task == "shapes" else tasks[task](loaded)

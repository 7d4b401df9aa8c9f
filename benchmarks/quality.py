"""How true the maps are. Writes the tables and pictures of docs/benchmarks.md.

python benchmarks/quality.py peers FOLDER     every method and every peer
python benchmarks/quality.py other FOLDER     the default map and UMAP on further sets
python benchmarks/quality.py parts FOLDER     the default map with each part removed
python benchmarks/quality.py pictures FOLDER
python benchmarks/quality.py shapes

FOLDER holds .h5ad files with obs["label"] and either obsm["X_pca"] or a small X. --sets picks some of them.
"""

import argparse
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from unittest.mock import patch

import anndata as ad
import gaps
import numpy as np
import pandas as pd
import peers
from common import scatter, spanning_tree, with_graph, write_picture, write_table
from matplotlib import pyplot as plt
from peers import RIVALS, UMAP
from scipy.sparse.csgraph import breadth_first_order
from scipy.spatial import KDTree, procrustes

import spacemap as sm
from spacemap._methods import balanced

SETS = (
    "tasic10k sadefeldman_melanoma hao_pbmc pbmc3k paul15 packer_neurons shahan_root braun_ipc flow_flowsom_mouse "
    "samusik_marrow wishbone_thymus fashion_mnist mnist"
)
OTHER_SETS = (
    "setty_marrow pancreas_endocrine739 pbmc_facs kang_doublets flow_hipc_tcell flow_spectre_cns coil20"
)
GALLERY = "shahan_root packer_neurons hao_pbmc sadefeldman_melanoma wishbone_thymus"
SCORES = [
    "recall15",
    "density",
    "spearman",
    "mixing",
    "silhouette",
    "split",
    "cut",
    "grain",
    "stray",
    "touch",
    "visible",
]
BY_SET = ["recall15", "density", "spearman", "silhouette", "split", "touch", "visible"]
MOST_CELLS_FOR_PARTS = 30_000
Data = dict[str, ad.AnnData]


def ours(tool: Callable[..., object], adata: ad.AnnData, **options: object) -> np.ndarray:
    tool(adata, key_added="ours", **options)
    return adata.obsm["X_ours"]


def score(adata: ad.AnnData, maps: dict[str, np.ndarray]) -> pd.DataFrame:
    keys = [f"X_map{i}" for i in range(len(maps))]
    adata.obsm.update(dict(zip(keys, maps.values(), strict=True)))
    return sm.tl.compare(adata, keys, groupby="label", use_rep="X_pca")[SCORES].set_axis(list(maps))


def rows(scores: pd.DataFrame) -> Iterator[list[str]]:
    digits = [3 if name.startswith("recall") else 1 if name == "grain" else 2 for name in scores.columns]
    return ([name, *map("{:.{}f}".format, row, digits)] for name, row in scores.iterrows())


def means(scores: dict[str, pd.DataFrame]) -> pd.DataFrame:
    return pd.concat(scores.values()).groupby(level=0, sort=False).mean()


def compare_peers(data: Data) -> None:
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
        scores[name] = score(adata, maps | {peer: peers.cached(peer, name, adata) for peer in RIVALS})
    write_table("quality_peers", ["method", *SCORES], rows(means(scores)))
    beside_umap("quality_sets", data, scores)


def other(data: Data) -> None:
    scores = {}
    for name, adata in data.items():
        scores[name] = score(
            adata, {"ours": ours(sm.tl.spacemap, adata), UMAP: peers.cached(UMAP, name, adata)}
        )
    beside_umap("quality_other", data, scores)


def beside_umap(table: str, data: Data, scores: dict[str, pd.DataFrame]) -> None:
    """The first method's scores on each set, with UMAP's in brackets."""
    lines = (
        [name, f"{data[name].n_obs:,}", *(f"{of[s].iloc[0]:.2f} ({of.at[UMAP, s]:.2f})" for s in BY_SET)]
        for name, of in scores.items()
    )
    write_table(table, ["data", "cells", *BY_SET], lines)


def widest_gaps(tool: Callable[..., object], **options: object) -> list[float]:
    """For chains between 30-D groups: the longest step on the best way from centre to centre, over their distance.

    Each of four simulations has eight groups of 400 cells, with widths from 0.7 to 1.2 and about 19 apart. Three
    pairs are joined by 80 cells.
    """
    found, group, pairs = [], np.repeat(np.arange(8), 400), ((0, 1), (2, 3), (4, 5))
    for rng in map(np.random.default_rng, range(4)):
        centres, widths = 2.45 * rng.normal(size=(8, 30)), rng.permutation(np.linspace(0.7, 1.2, 8))
        points = [centres[group] + widths[group, None] * rng.normal(size=(len(group), 30))]
        for a, b in pairs:
            share = rng.random((80, 1))
            points.append(share * centres[a] + (1 - share) * centres[b] + 0.8 * rng.normal(size=(80, 30)))
        y = ours(tool, ad.AnnData(np.vstack(points)), **options)
        near, tree = KDTree(y), spanning_tree(y)
        for pair in pairs:
            ends = [y[: len(group)][group == g].mean(axis=0) for g in pair]
            first, *way = near.query(ends)[1]
            before = breadth_first_order(tree, first, directed=False)[1]
            while way[-1] != first:
                way.append(before[way[-1]])
            found.append(
                np.linalg.norm(np.diff(y[way], axis=0), axis=1).max() / np.linalg.norm(ends[0] - ends[1])
            )
    return found


def parts(data: Data, folder: Path) -> None:
    variants: dict[str, tuple[dict, dict]] = {
        "nothing": ({}, {}),
        "scales (`density=0`)": ({}, {"density": 0}),
        "expansion of the radius": ({"most_expansion": 1}, {}),
        "limits on the scales": ({"scale_range": 1000, "most_scale": 1000}, {}),
        "middle field": ({}, {"n_near": 14, "n_middle": 0}),
        "shared neighbours": ({"shared": 0}, {}),
        "spring to the anchor (`anchor=0`)": ({}, {"anchor": 0}),
        "frame": ({"frame": 100}, {}),
        "shape stage": ({"shape_epochs": 0}, {}),
        "its even pull": ({"shape_beta": 0}, {}),
        "its scales": ({"shape_scales": 0}, {}),
        "soft starts": ({"softness": 1}, {}),
        "detail stage": ({"detail_epochs": 0}, {}),
        "growth": ({"growth": 0}, {}),
        "damping of hubs": ({"hub_damping": 0}, {}),
        "hold": ({"hold": 0}, {}),
        "pins": ({"pin": 0}, {}),
    }
    data = {name: adata for name, adata in data.items() if adata.n_obs <= MOST_CELLS_FOR_PARTS}
    maps: dict[str, dict[str, np.ndarray]] = {name: {} for name in data}
    tissues, ends = list(gaps.tissues(folder)), []
    for variant, (changes, options) in variants.items():
        with patch.object(balanced, "RECIPE", replace(balanced.RECIPE, **changes)):
            touching, step, _ = gaps.summary([gaps.measure(t, gaps.ours(t, **options)) for t in tissues])
            ends.append(
                [f"{touching:.0f} %", f"{step:.1f}", f"{np.mean(widest_gaps(sm.tl.spacemap, **options)):.2f}"]
            )
            for name, adata in data.items():
                maps[name][variant] = ours(sm.tl.spacemap, adata, **options)
    shown = [*BY_SET, "stray"]
    table = rows(means({name: score(adata, maps[name]) for name, adata in data.items()})[shown])
    lines = ([*row, *end] for row, end in zip(table, ends, strict=True))
    write_table(
        "quality_parts", ["removed", *shown, "pairs that touch", "gap in a step", "gap in a chain"], lines
    )


def codes(adata: ad.AnnData) -> np.ndarray:
    return adata.obs["label"].cat.codes.to_numpy()


def pictures(data: Data) -> None:
    data = {name: data[name] for name in GALLERY.split() if name in data} or data
    figure, axes = plt.subplots(
        2, len(data), figsize=(3.2 * len(data), 6.8), layout="constrained", squeeze=False
    )
    for (name, adata), (top, bottom) in zip(data.items(), axes.T, strict=True):
        adata.obsm["X_umap"] = peers.cached(UMAP, name, adata)
        scatter(top, adata.obsm["X_umap"], codes(adata), name)
        scatter(bottom, ours(sm.tl.spacemap, adata), codes(adata), "")
    axes[0, 0].set_ylabel("sc.tl.umap")
    axes[1, 0].set_ylabel("sm.tl.spacemap")
    write_picture("gallery", figure)

    adata = data.get("packer_neurons", next(iter(data.values())))
    sm.tl.spacemap(adata)
    sm.pl.compare(adata, ["umap", "spacemap"], groupby="label", show=False)
    write_picture("umap_beside_spacemap", plt.gcf(), 110)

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
        ratios, chains = " : ".join(f"{w:.1f}" for w in widths / widths[0]), widest_gaps(tool)
        table.append(
            [
                f"`{method}`",
                *(f"{e:.3f}" for e in errors),
                ratios,
                f"{np.mean(chains):.2f} ({max(chains):.2f})",
            ]
        )
    header = [
        "method",
        "roll with a hole",
        "roll of lines",
        "widths of the Gaussians",
        "gap in a chain (worst)",
    ]
    write_table("quality_shapes", header, table)
    write_picture("shapes", figure, 90)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("tasks", type=lambda text: text.split(","), help="one or more, with commas between")
    parser.add_argument("folder", type=Path, nargs="?")
    parser.add_argument("--sets", nargs="+", help="names of files, without .h5ad")
    arguments = parser.parse_args()
    if arguments.tasks != ["shapes"] and arguments.folder is None:
        parser.error("name a folder of .h5ad files")
    names = arguments.sets or (OTHER_SETS if arguments.tasks == ["other"] else SETS).split()
    loaded = {name: with_graph(arguments.folder / f"{name}.h5ad") for name in names if arguments.folder}
    tasks = {
        "peers": compare_peers,
        "other": other,
        "parts": partial(parts, folder=arguments.folder),
        "pictures": pictures,
    }
    for task in arguments.tasks:
        shapes() if task == "shapes" else tasks[task](loaded)

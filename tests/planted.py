"""Groups with bridges planted between them, and how well a search finds these. Benchmarks use it too."""

from collections import defaultdict

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy.stats import spearmanr

SIZES = (900, 700, 500, 400, 300, 250, 200, 120)
PAIRS = ((0, 1), (1, 2), (3, 4))


def _noise(rng, shape, tails):
    z = rng.normal(size=shape)
    if tails == "heavy":
        return z / np.sqrt(rng.chisquare(4, (len(z), 1)) / 4)
    if tails == "skewed":
        return (np.exp(0.6 * z) - 1.2) / 0.79
    return z * np.exp(0.6 * rng.normal(size=shape[1]) - 0.36) if tails == "stretched" else z


def _centres(rng, dims, apart):
    if dims > 5:
        return rng.normal(size=(8, dims)) * apart / np.sqrt(2 * dims)
    # Scattered in so few dimensions, groups would overlap and bridges would cross. So they form a ring.
    centres, angles = rng.normal(size=(8, dims)), np.arange(8) * np.pi / 4
    centres[:, :2] += 1.3 * apart * np.column_stack([np.cos(angles), np.sin(angles)])
    return centres


def plant(
    seed, *, dims=30, apart=24, cells=80, scale=1, bend=0, width=None, hole=0, labels="nearer", tails=""
):
    """Eight groups of standard deviation 0.6 to 1.5; three pairs joined; 1 % of labels wrong; one group cut.

    The cut makes the label "cut" out of half of group 7, or for even seeds of group 4, which has a bridge.
    `bend` and `hole` are shares of a bridge's length. `width` replaces the standard deviation of its groups.
    """
    rng = np.random.default_rng(seed)
    sizes, sigmas = (scale * rng.permutation(SIZES)).astype(int), rng.uniform(0.6, 1.5, 8)
    centres = _centres(rng, dims, apart)
    points = [c + s * _noise(rng, (n, dims), tails) for c, s, n in zip(centres, sigmas, sizes, strict=True)]
    codes, places = [np.repeat(np.arange(8), sizes)], [np.full(sizes.sum(), np.nan)]
    for a, b in PAIRS:
        t = rng.random(cells)
        t = t * (1 - hole) + hole * (t > 0.5)
        chord, across = centres[b] - centres[a], rng.normal(size=dims)
        across -= chord * (across @ chord) / (chord @ chord)
        across *= 4 * bend * np.linalg.norm(chord) / np.linalg.norm(across)
        noise = (width or np.interp(t, [0, 1], sigmas[[a, b]])[:, None]) * rng.normal(size=(cells, dims))
        points.append(centres[a] + np.outer(t, chord) + np.outer(t * (1 - t), across) + noise)
        given = {"nearer": np.where(t < 0.5, a, b), "either": rng.choice([a, b], cells), "one": a, "none": -1}
        codes.append(np.broadcast_to(given[labels], cells))
        places.append(t)
    points, codes, cut = np.concatenate(points), np.concatenate(codes), 7 if seed % 2 else 4
    codes[(codes == cut) & (points[:, 0] > centres[cut, 0])] = 8
    wrong = rng.random(len(codes)) < 0.01
    codes[wrong] = rng.integers(9, size=wrong.sum())
    obs = {
        "label": pd.Categorical.from_codes(codes, [*"01234567", "cut"]),
        "planted": np.repeat([-1, 0, 1, 2], [sizes.sum(), cells, cells, cells]),
        "place": np.concatenate(places),
    }
    return AnnData(
        obs=pd.DataFrame(obs, index=[f"cell{i}" for i in range(len(codes))]),
        obsm={"X_pca": points.astype(np.float32)},
        uns={"cut": cut},
    )


def score(adata):
    """The pairs called bridge and continuum, and for each planted bridge that was found, three scores."""
    table, obs = adata.uns["spacemap_bridges"]["table"], adata.obs
    found = defaultdict(list)
    for source, target, kind, name in table[["source", "target", "kind", "name"]].to_numpy():
        pair = tuple(sorted(adata.uns["cut"] if g == "cut" else int(g) for g in (source, target)))
        found[kind].append(pair)
        if kind == "bridge" and pair in PAIRS:
            true, called = obs["planted"] == PAIRS.index(pair), obs["spacemap_bridge"] == name
            found["recall"].append(called[true & obs["place"].between(0.2, 0.8)].mean())
            found["precision"].append(true[called].mean())
            both = obs[true & called]
            found["spearman"].append(spearmanr(both["place"], both["spacemap_bridge_position"])[0])
    return found

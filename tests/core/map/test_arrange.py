from dataclasses import replace

import numpy as np
from scipy.sparse import csr_matrix
from scipy.spatial.distance import cdist, pdist
from scipy.stats import spearmanr

from spacemap._core.map.arrange import Arrangement
from spacemap._core.map.bottlenecks import bottlenecks
from spacemap._core.map.hierarchy import Level
from spacemap._core.map.mds import classical, smacof
from spacemap._core.runtime.threads import Workers
from spacemap._methods.recipe import RECIPE

GROUP = np.repeat([0, 1, 2], 20)


def three_cliques(chain=0):
    """The first two are joined through a row of ``chain`` further regions."""
    m = 60 + chain
    links = np.zeros((m, m), np.float32)
    links[:60, :60] = (GROUP[:, None] == GROUP) & ~np.eye(60, dtype=bool)
    if chain:
        links[60, :20] = links[m - 1, 20:40] = 0.25
        links[np.arange(60, m - 1), np.arange(61, m)] = 5
    return np.maximum(links, links.T)


def arranged(links, centres, **forces):
    """From a classical start; ``centres`` are the cliques' places in the data."""
    m = len(links)
    x = np.vstack([np.array(centres, float)[GROUP], np.linspace(*centres[:2], m - 58)[1:-1]])
    x += 0.05 * np.random.default_rng(0).normal(size=x.shape)
    regions = Level(csr_matrix(links), np.ones(m, np.float32), 2 * links.sum(axis=1))
    arrangement = Arrangement(regions, np.full(m, m**-0.5), cdist(x, x), replace(RECIPE.forces, **forces))
    return arrangement.run(x / x.std() / 2, 300, 0.15, 0.4, Workers(1))


def gap(y, a, b):
    return cdist(y[:60][a == GROUP], y[:60][b == GROUP]).min()


def test_unlinked_groups_are_parted_by_the_moat():
    centres = [[0, 0], [0.3, 0], [5, 0]]
    with_moat, without = (arranged(three_cliques(), centres, moat=moat, order=3) for moat in (12, 0))
    assert gap(with_moat, 0, 1) > gap(without, 0, 1) + RECIPE.forces.moat_width / 2


def test_groups_keep_the_order_of_their_distances():
    y = arranged(three_cliques(), [[0, 0], [2, 0], [0, 5]])
    assert pdist([y[g == GROUP].mean(axis=0) for g in range(3)]).argsort().tolist() == [0, 1, 2]


def test_a_rope_holds_a_chain_between_far_groups():
    centres = [[0, 0], [9, 0], [4, 2]]
    held, loose = (arranged(three_cliques(3), centres, rope=rope) for rope in (RECIPE.forces.rope, 0))
    assert gap(held, 0, 1) < 0.8 * gap(loose, 0, 1)


def test_only_the_links_of_a_chain_are_loaded():
    links = three_cliques(3)
    partners, loads = bottlenecks(links, links / links.sum(axis=1)[:, None], np.full(63, 1 / 63), 0.001, 0.7)
    heavy = np.flatnonzero(loads > 0.3)
    assert len(heavy) == 4 and (np.maximum(heavy, partners[heavy]) >= 60).all()
    # The lighter side of each has a clique, and at most one region of the chain.
    np.testing.assert_allclose(loads[heavy], np.sqrt(20.5 / 63) / (1 + 0.7**4), rtol=0.06)


def test_scaling_recovers_points_in_a_plane():
    x = np.random.default_rng(0).normal(size=(80, 2)) * [3, 1]
    weights, distances = np.full(80, 1 / 80), cdist(x, x)
    start = classical(distances[:, :30], weights, 2)
    assert spearmanr(pdist(start), pdist(x))[0] > 0.98
    y, stress = smacof(distances, weights, start)
    assert stress < 1e-3
    np.testing.assert_allclose(pdist(y), pdist(x), atol=0.05)

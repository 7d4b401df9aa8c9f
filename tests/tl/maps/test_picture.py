"""What a reader takes from the default map: gaps, arms, and the way it faces."""

import itertools

import numpy as np
import pandas as pd
import pytest
from anndata import AnnData
from oracles import neighbors_of
from scipy.cluster.hierarchy import cophenet, linkage
from scipy.spatial.distance import squareform
from scipy.stats import spearmanr

import spacemap as sm


def mapped(adata, **options):
    return sm.tl.spacemap(adata, copy=True, **options).obsm["X_spacemap"]


def strides(y):
    """For each two cells, the shortest stride with which one can walk from one to the other over cells."""
    return squareform(cophenet(linkage(y, "single")))


def move(a, b):
    """The median distance between a cell's two places, in map radii. Neither map is turned."""
    a, b = ((y - y.mean(axis=0)) / np.sqrt(y.var(axis=0).sum()) for y in (a, b))
    return np.median(np.linalg.norm(a - b, axis=1))


def test_unrelated_groups_do_not_touch_and_a_small_one_is_no_speck():
    """Five groups are much alike beside a sixth, so their distances alone would put them on one heap."""
    label = np.repeat(np.arange(6), [800, 800, 400, 400, 40, 400])
    centres = np.diag([8, 8, 8, 8, 8, 60]) @ np.eye(6, 20)
    y = mapped(AnnData(centres[label] + np.random.default_rng(0).normal(size=(len(label), 20))))
    walk, near = strides(y), neighbors_of(y, 4).distances[:, -1]
    spacing = [np.median(near[label == group]) for group in range(6)]
    for a, b in itertools.combinations(range(6), 2):
        assert np.median(walk[np.ix_(label == a, label == b)]) > 6 * max(spacing[a], spacing[b])
    assert spacing[4] > spacing[0] / 2


def test_a_sparse_chain_between_two_groups_is_drawn_whole():
    rng = np.random.default_rng(0)
    centres, share = 20 * np.eye(30)[:4], rng.random((80, 1))
    points = np.vstack([share * centres[1] + (1 - share) * centres[0], np.repeat(centres, 600, axis=0)])
    y = mapped(AnnData(points + rng.normal(size=points.shape)))
    a, b = y[80:680].mean(axis=0), y[680:1280].mean(axis=0)
    along = (y[:1280] - a) @ (b - a) / ((b - a) ** 2).sum()
    assert np.diff(np.sort(along[(along > 0) & (along < 1)])).max() < 0.12
    assert spearmanr(along[:80], share.ravel())[0] > 0.9


def test_thin_arms_reach_their_stem_and_do_not_break_into_beads():
    rng = np.random.default_rng(0)
    arm, time = np.repeat(np.arange(4), 150), np.tile(np.linspace(0, 1, 150), 4)
    points = np.vstack([40 * time[:, None] * np.eye(20)[arm], np.zeros((2000, 20))])
    y = mapped(AnnData(points + rng.normal(size=points.shape)))
    walk, stem = strides(y), np.median(y[600:], axis=0)
    for tip in np.flatnonzero(time == 1) - 10:
        length = np.linalg.norm(y[tip] - stem)
        assert walk[tip, tip - 110] < 0.06 * length
        assert np.median(walk[tip, 600:]) < 0.25 * length  # few edges join the two, and UMAP leaves as much


def test_seed_order_and_a_few_cells_neither_turn_nor_mirror_the_map(pbmc):
    """A mirrored map moves by more than 1."""
    cells, rng = AnnData(obsm={"X_pca": pbmc.obsm["X_pca"]}), np.random.default_rng(0)
    first = mapped(cells)
    for seed, kept in itertools.product(range(1, 4), (700, 665)):
        rows = rng.permutation(700)[:kept]
        assert move(first[rows], mapped(cells[rows].copy(), rng=seed)) < 0.5


def test_a_map_survives_more_cells(pbmc):
    """The earlier map is mirrored, so that a fresh one would not do."""
    cells = AnnData(obs=pbmc.obs[[]], obsm={"X_pca": pbmc.obsm["X_pca"]})
    earlier = pd.DataFrame(mapped(cells[:560].copy()) * [-1, 1], cells.obs_names[:560])
    assert move(earlier.to_numpy(), mapped(cells, init_pos=earlier)[:560]) < 0.35


@pytest.mark.parametrize("n", [100, 10_000])
def test_a_map_is_some_tens_wide_at_any_size(n):
    y = mapped(AnnData(np.random.default_rng(0).normal(size=(n, 10))), n_epochs=50)
    assert 10 < np.ptp(y, axis=0).max() < 40

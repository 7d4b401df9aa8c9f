import re

import numba
import numpy as np
import pytest
from scipy.sparse import csr_matrix

from spacemap._core.layout.engine import Layout
from spacemap._core.layout.epoch import MOMENTUM, run_epochs
from spacemap._core.layout.laws import Expanded, Fuzzy, Liquid, Pacmap, Tethered, make
from spacemap._core.layout.sampling import edge_table
from spacemap._core.runtime.threads import Workers

N = 37
# Each law beside its losses, written from the papers: for an edge, and for any pair.
LAWS = {
    "liquid": (
        make(Liquid, beta=0.3, near=6, sharpness=0.5, grip=0.7, far=0.4),
        lambda s, d2: (1 + 0.7 * s) ** 0.3 / 0.6,
        lambda s, d2: 1 / (1 + 0.5 * s) ** 3 + 0.2 / (1 + 0.5 * s),
    ),
    "tethered": (
        make(Tethered, beta=0.3, near=0.2, sharpness=2, tether=0.4, slack=3),
        lambda s, d2: (1 + s) ** 0.3 / 0.6 + 0.2 * (d2 - 3 * np.log(3 + d2)),
        lambda s, d2: 0.1 / (1 + 2 * s),
    ),
    "expanded": (
        make(Expanded, beta=0.4, repulsion=0.3, softening=0.5),
        lambda s, d2: -np.log(np.exp(-((s + 0.5) ** 0.4))),
        lambda s, d2: -0.3 * np.log(1 - np.exp(-((s + 0.5) ** 0.4))),
    ),
    "fuzzy": (
        make(Fuzzy, a=1.5, b=0.9, repulsion=0.3, softening=0.1),
        lambda s, d2: -np.log(1 / (1 + 1.5 * (s + 0.1) ** 0.9)),
        lambda s, d2: -0.3 * np.log(1 - 1 / (1 + 1.5 * (s + 0.1) ** 0.9)),
    ),
    "pacmap near": (
        make(Pacmap, near=2, middle=500, repulsion=0.3, near_slots=8),
        lambda s, d2: 2 * (1 + s) / (10 + 1 + s),
        lambda s, d2: 0.3 / (1 + 1 + s),
    ),
    "pacmap mid-near": (
        make(Pacmap, near=2, middle=500, repulsion=0.3, near_slots=0),
        lambda s, d2: 500 * (1 + s) / (10_000 + 1 + s),
        lambda s, d2: 0.3 / (1 + 1 + s),
    ),
}


def ring(n, reach=4):
    """Every cell has eight equal edges, so each epoch sees all of them."""
    columns = (np.arange(n)[:, None] + np.r_[-reach:0, 1 : reach + 1]) % n
    return csr_matrix((np.full(columns.size, 0.7, np.float32), columns.ravel(), np.arange(n + 1) * 2 * reach))


def layout_of(y, workers=None, *, n_epochs=1, n_samples=64, **options):
    rng, workers = np.random.default_rng(1), workers or Workers()
    edges = edge_table(ring(len(y)), rng, workers)
    return Layout(edges, y, n_epochs=n_epochs, n_samples=n_samples, rng=rng, workers=workers, **options)


def first_force(layout, d):
    """After one epoch, Adam's momentum is 0.4 of the force."""
    force = np.empty((N, d))
    force[layout._cells] = layout._state[MOMENTUM : MOMENTUM + d, :N].T / 0.4
    return force


@pytest.mark.parametrize(
    ("name", "d"), [*((name, 2) for name in LAWS), ("liquid", 1), ("liquid", 3), ("liquid", 5)]
)
def test_forces_are_the_finite_differences_of_the_loss(name, d):
    law, edge_loss, pair_loss = LAWS[name]
    rng = np.random.default_rng(0)
    y, anchor = rng.normal(size=(2, N, d)).astype(np.float32)
    rho, hold = rng.uniform(0.5, 2, (2, N)).astype(np.float32)
    layout = layout_of(y, scale=rho, anchor=anchor, hold=hold / 4)
    weights, pairs = ring(N).toarray(), np.triu_indices(N, 1)

    def loss(y):
        d2 = ((y[:, None] - y) ** 2).sum(axis=2)
        s = d2 / np.outer(rho, rho)
        spring = hold / 8 @ ((y - anchor) ** 2).sum(axis=1)
        return (weights * edge_loss(s, d2) + pair_loss(s, d2))[pairs].sum() + spring

    nudges = 1e-5 * np.eye(N * d).reshape(-1, N, d)
    expected = np.reshape([(loss(y - nudge) - loss(y + nudge)) / 2e-5 for nudge in nudges], (N, d))
    layout.advance(law, np.array([0.1]))
    np.testing.assert_allclose(first_force(layout, d), expected, atol=1e-3 * np.abs(expected).max())
    moved = layout.positions() - y
    assert ((moved * expected).sum(axis=1) > 0).all()


def test_new_curves_lose_no_cell():
    rng = np.random.default_rng(0)
    y = rng.normal(size=(1000, 2)).astype(np.float32)
    anchor = rng.normal(size=(1000, 2)).astype(np.float32)
    anchor = (anchor - anchor.mean(axis=0)) / np.sqrt(anchor.var(axis=0).sum())
    layout = layout_of(
        y,
        n_epochs=100,
        n_samples=4,
        anchor=anchor,
        hold=1e4,
        scale=rng.uniform(1, 2, 1000).astype(np.float32),
    )
    for t in np.split(np.arange(100) / 100, 20):
        layout.advance(LAWS["liquid"][0], 0.3 * (1 - t))
    np.testing.assert_allclose(layout.positions(), anchor, atol=0.05)


def test_the_arithmetic_of_the_epoch_is_on_vectors():
    layout_of(np.eye(N, 2, dtype=np.float32)).advance(LAWS["liquid"][0], np.ones(1))
    fresh = numba.njit(run_epochs.py_func)  # cached code cannot be inspected
    signature = next(s for s in run_epochs.signatures if "Liquid" in str(s) and len(s[1]) == 2)
    fresh.compile(signature)
    divisions = re.findall(r"fdiv (?:\w+ )*?(<16 x float>|float|double)", fresh.inspect_llvm(signature))
    assert set(divisions) == {"<16 x float>"}

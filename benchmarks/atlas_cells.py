"""A simulated atlas in 50 PCs with two rare types and a bridge, made block by block."""

import numpy as np

N_PCS = 50
BLOCK = 50_000
COMMON = 24
RARE_SHARE = 0.0005
NAMES = [*(f"type {i + 1}" for i in range(COMMON)), "rare, dense", "rare, sparse", "bridge"]

_rng = np.random.default_rng(0)
_DECAY = (1 + np.arange(N_PCS)) ** -0.4
_FAMILIES = 9 * _DECAY * _rng.standard_normal((6, N_PCS))
_CENTRES = _FAMILIES[np.arange(COMMON + 2) % 6] + 3.5 * _DECAY * _rng.standard_normal((COMMON + 2, N_PCS))
_WIDTHS = np.append(_rng.uniform(0.7, 1.3, COMMON), [0.6, 1.4])
_PROGRAMS = 0.5 * _rng.standard_normal((COMMON + 2, 8, N_PCS)) * _DECAY
_SHARES = np.geomspace(1, 0.05, COMMON)
_SHARES = np.append(_SHARES / _SHARES.sum() * (1 - 3 * RARE_SHARE), [RARE_SHARE] * 3)


def block(number: int, n: int = BLOCK) -> tuple[np.ndarray, np.ndarray]:
    """PCs and labels. A type varies along eight programs of its own, and by noise in every PC."""
    rng = np.random.default_rng([1, number])
    labels = rng.choice(len(NAMES), n, p=_SHARES).astype(np.int8)
    points = 0.5 * rng.standard_normal((n, N_PCS), np.float32)
    for label, (centre, width, programs) in enumerate(zip(_CENTRES, _WIDTHS, _PROGRAMS, strict=True)):
        rows = np.flatnonzero(labels == label)
        points[rows] = centre + width * (points[rows] + rng.standard_normal((len(rows), 8)) @ programs)
    rows = np.flatnonzero(labels == len(NAMES) - 1)
    points[rows] += _CENTRES[0] + rng.random((len(rows), 1)) * (_CENTRES[6] - _CENTRES[0])
    return points, labels

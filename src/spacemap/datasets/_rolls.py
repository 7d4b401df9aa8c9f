"""Flat sheets rolled up in three dimensions."""

import numpy as np
from anndata import AnnData

from spacemap._core import checks
from spacemap.datasets._shape import assemble, deal

# The classic roll: one and a half turns of the spiral (t cos t, t sin t), 21 units high.
_FIRST_ANGLE, _LAST_ANGLE, _HEIGHT = 1.5 * np.pi, 4.5 * np.pi, 21.0
_HOLE_RADIUS = 6.0


def swiss_roll(
    n_cells: int = 3000,
    *,
    hole: bool = True,
    noise: float = 0.0,
    random_state: checks.Seed = 0,
    rng: checks.Seed = None,
) -> AnnData:
    """A Swiss roll with a round hole: can a map unroll it without tearing it?

    After Figure 4b of the SpaceMAP paper (Zu and Tao, ICML 2022). The points are
    ``(t cos t, h, t sin t)`` with ``t`` uniform from 1.5 pi to 4.5 pi and ``h`` from 0 to 21, so the inner
    end is three times as dense as the outer one. Unrolled, the sheet is 89 by 21 units.

    Parameters
    ----------
    n_cells
        Number of points. Below about 1,500, neighbours begin to jump between the turns.
    hole
        Leave out a disc of radius 6 in the middle of the sheet.
    noise
        Standard deviation of Gaussian noise on each coordinate. The turns are 6.3 units apart.
    random_state, rng
        The seed, under either of scanpy's names.

    Returns
    -------
    Points in three dimensions.

    ``obs["label"]``
        Six bands of equal length, from the inner end outwards.
    ``obsm["truth"]``
        Arc length and height: distances in these coordinates are distances along the sheet.

    Examples
    --------
    >>> import spacemap as sm
    >>> roll = sm.datasets.swiss_roll()
    >>> roll.shape, roll.obsm["truth"].shape
    ((3000, 3), (3000, 2))
    """
    n_cells = checks.integer("n_cells", n_cells, 1)
    noise = checks.number("noise", noise, 0)
    generator = np.random.default_rng(checks.seed(random_state, rng))
    length = _arc_length(_LAST_ANGLE)
    angle, height = np.empty(n_cells), np.empty(n_cells)
    redraw = np.arange(n_cells)
    while len(redraw):
        angle[redraw] = generator.uniform(_FIRST_ANGLE, _LAST_ANGLE, len(redraw))
        height[redraw] = generator.uniform(0, _HEIGHT, len(redraw))
        from_middle = np.hypot(_arc_length(angle) - length / 2, height - _HEIGHT / 2)
        redraw = np.flatnonzero(from_middle < (_HOLE_RADIUS if hole else 0))
    points, flat = _roll_up(angle, height, noise, generator)
    band = (6 * flat[:, 0] / length).astype(int)
    return assemble(points, flat, band, [f"band {i + 1}" for i in range(6)])


def swiss_roll_lines(
    n_cells: int = 3000,
    *,
    n_lines: int = 12,
    noise: float = 0.0,
    random_state: checks.Seed = 0,
    rng: checks.Seed = None,
) -> AnnData:
    """A Swiss roll made of parallel lines: one-dimensional nearby, two-dimensional from afar.

    After Figure 4a of the SpaceMAP paper (Zu and Tao, ICML 2022). The lines follow the spiral of
    :func:`swiss_roll` at evenly spaced heights, and the points are evenly spaced along them, with a little
    jitter. A map must look past a point's own line to keep the lines side by side.

    Parameters
    ----------
    n_cells
        Number of points. More make the lines finer, so that more neighbours are needed to reach the next one.
    n_lines
        Number of lines. More bring them closer together.
    noise
        Standard deviation of Gaussian noise on each coordinate.
    random_state, rng
        The seed, under either of scanpy's names.

    Returns
    -------
    Points in three dimensions.

    ``obs["label"]``
        The line.
    ``obsm["truth"]``
        Arc length and height: distances in these coordinates are distances along the sheet.

    Examples
    --------
    >>> import spacemap as sm
    >>> sm.datasets.swiss_roll_lines(n_lines=3).obs["label"].cat.categories.tolist()
    ['line 1', 'line 2', 'line 3']
    """
    n_lines = checks.integer("n_lines", n_lines, 2)
    n_cells = checks.integer("n_cells", n_cells, n_lines)
    noise = checks.number("noise", noise, 0)
    generator = np.random.default_rng(checks.seed(random_state, rng))
    line = deal(n_cells, np.ones(n_lines))
    step = np.arange(n_cells) - np.searchsorted(line, line)
    along = (step + generator.uniform(0.25, 0.75, n_cells)) / np.bincount(line)[line]
    angles = np.linspace(_FIRST_ANGLE, _LAST_ANGLE, 4096)
    angle = np.interp(along * _arc_length(_LAST_ANGLE), _arc_length(angles), angles)
    points, flat = _roll_up(angle, line * _HEIGHT / (n_lines - 1), noise, generator)
    return assemble(points, flat, line, [f"line {i + 1}" for i in range(n_lines)])


def _arc_length(angle: np.ndarray | float) -> np.ndarray:
    """Length of the spiral from its inner end: the integral of sqrt(1 + t^2)."""
    to_angle, to_start = (t * np.hypot(1, t) + np.arcsinh(t) for t in (angle, _FIRST_ANGLE))
    return (to_angle - to_start) / 2


def _roll_up(
    angle: np.ndarray, height: np.ndarray, noise: float, generator: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The points in space, and on the flat sheet."""
    points = np.column_stack([angle * np.cos(angle), height, angle * np.sin(angle)])
    return generator.normal(points, noise), np.column_stack([_arc_length(angle), height])

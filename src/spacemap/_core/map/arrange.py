"""Arranging a few hundred regions as discs: linked ones together, unlinked ones apart, all in the anchor's order.

Lengths are in units of the radius of one disc that has the area of all. docs/methods/spacemap.md gives the loss.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import inv

from spacemap._core.map.bottlenecks import bottlenecks
from spacemap._core.map.hierarchy import Level
from spacemap._core.runtime.jit import inline, kernel
from spacemap._core.runtime.threads import Workers
from spacemap._core.runtime.tickets import draw, finish, share

f32 = np.float32
_ROWS = 32  # regions in a task
_THREADS = 8  # more would only wait for each other
_INERTIA, _MEMORY = f32(0.6), f32(0.9)
_QUANTILES = 4096
_NEGLIGIBLE = 1e-9  # products of smaller numbers would be denormal, which is slow
# The rows of a region's constants, and of its sums over all others.
_MASS, _RADIUS, _ROPE = range(3)
_DISTANCE, _SQUARE, _AGREEMENT = range(3)


@dataclass(frozen=True)
class Forces:
    """The strength of each force beside the springs along the links. The recipe says what each is for."""

    overlap: float
    moat: float
    moat_width: float
    kinship: float
    rope: float
    rope_share: float
    rope_neck: float
    order: float
    early_order: float
    gravity: float
    frame: float
    self_link: float
    rigidity: float


class Arrangement:
    """The forces between the regions, made ready to be run from any start."""

    def __init__(self, regions: Level, radii: np.ndarray, distances: np.ndarray, forces: Forces) -> None:
        mass = (regions.sizes / regions.sizes.sum(dtype=np.float64)).astype(f32)
        links, volumes = regions.graph.toarray(), regions.volumes + f32(1e-20)
        # A region's links as shares of those that leave it: so a spring is as strong for any number of cells.
        walk = links / (links.sum(axis=1) + f32(forces.self_link) * volumes)[:, None]
        flow = walk * mass[:, None]
        flow += flow.T.copy()
        around = _surroundings(walk)
        moats = f32(forces.moat_width) / (1 + (_cosines(around / np.sqrt(mass)) / f32(forces.kinship)) ** 2)
        partners, loads = bottlenecks(links, walk, mass, forces.rope_share, forces.rope_neck)
        # Forces are spread along the links, so that a group moves as one and not disc by disc. A rope pulls on
        # the surroundings of its ends, or it would only tear out the discs that it is tied to.
        laplacian = np.diag(flow.sum(axis=1, dtype=np.float64)) - flow
        spreading = inv(np.diag(mass) + forces.rigidity * laplacian, check_finite=False)
        spreading = np.where(spreading > _NEGLIGIBLE, spreading, 0).astype(f32)
        self._early_order = forces.early_order
        self._arrays = (
            np.array([mass, radii, forces.rope * loads], f32),
            partners,
            np.array([flow / np.add.outer(radii, radii) ** 2, moats, _ordinal(distances, mass)], f32),
            np.ascontiguousarray(np.hstack([spreading, spreading @ (around - around[partners]).T])),
            np.array([forces.overlap, forces.moat, forces.order, forces.gravity, forces.frame], f32),
        )

    def run(
        self, start: np.ndarray, n_steps: int, step: float, untangling: float, workers: Workers
    ) -> np.ndarray:
        """Positions of the regions. For the share ``untangling`` of the steps, they can pass through each other."""
        t = np.arange(n_steps) / max(n_steps, 1)
        steps = step * (1 - t) ** 1.5 * np.sqrt(1 - _MEMORY ** np.arange(1, n_steps + 1))
        solid = np.minimum(1, (t + 1e-9) / (untangling + 1e-9)) ** 2
        positions = np.array(start.T, f32, order="C")
        state = np.zeros((3, len(positions), 2 * len(start)), f32)
        sums = np.zeros((2, 3, len(start)), f32)
        sums[1] = np.array([1.2, 1.8, 0.5], f32)[:, None]  # typical of a standardised start
        share(
            workers,
            _THREADS,
            _relax,
            *self._arrays,
            np.array([steps, solid, self._early_order + (1 - self._early_order) * solid], f32),
            positions,
            state,
            sums,
        )
        return positions.T


def _surroundings(walk: np.ndarray) -> np.ndarray:
    """For each region, where two steps of a lazy random walk end."""
    lazy = f32(0.75) * walk
    lazy[np.diag_indices_from(lazy)] += 1 - lazy.sum(axis=1)
    reached = lazy @ lazy
    reached[reached < _NEGLIGIBLE] = 0
    return reached


def _cosines(rows: np.ndarray) -> np.ndarray:
    rows = rows / np.linalg.norm(rows, axis=1, keepdims=True)
    return rows @ rows.T


def _ordinal(distances: np.ndarray, mass: np.ndarray) -> np.ndarray:
    """Distances in the same order, but distributed about as those within a round cloud; standardised.

    In many dimensions most distances are much alike, and a few outlying groups would leave the rest a corner
    of the picture. Only their order is worth keeping.
    """
    bins = (distances * ((_QUANTILES - 1) / (distances.max() or 1))).astype(np.intp)
    weights = np.bincount(bins.ravel(), np.outer(mass, mass).ravel(), _QUANTILES)
    values = np.sqrt(-np.log1p(-0.9 * (weights.cumsum() - weights / 2)))
    values -= weights @ values
    return (values / (np.sqrt(weights @ values**2) + 1e-9)).astype(f32).take(bins)


@kernel
def _relax(
    tickets: np.ndarray,
    regions: np.ndarray,
    partners: np.ndarray,
    pairs: np.ndarray,
    spreading: np.ndarray,
    strengths: np.ndarray,
    schedule: np.ndarray,
    positions: np.ndarray,
    state: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Each step has two rounds: the forces on all regions, then their moves."""
    m, n_rounds = positions.shape[1], 2 * schedule.shape[1]
    mass, radius, forces = regions[_MASS], regions[_RADIUS], state[0]
    overlap, moat, order, gravity, frame = strengths
    lengths, push = np.empty(m, f32), np.empty(m, f32)
    while True:
        turn, task = draw(tickets, n_rounds, -(-m // _ROWS))
        if turn >= n_rounds:
            return
        step, rows = turn // 2, range(task * _ROWS, min(task * _ROWS + _ROWS, m))
        if turn % 2:
            for a in rows:
                _move(a, spreading[a], state, schedule[0, step], positions)
            finish(tickets)
            continue

        # The gradient of the correlation between the map's distances and the anchor's, from last step's sums.
        last, new, solid = sums[1 - step % 2], sums[step % 2], schedule[1, step]
        mean = _dot(mass, last[_DISTANCE])
        deviation = np.sqrt(max(_dot(mass, last[_SQUARE]) - mean * mean, f32(1e-8)))
        gain, slope = schedule[2, step] * order / deviation, _dot(mass, last[_AGREEMENT]) / deviation**2
        # The mean squared distance of a cell from all others is that from their centre, plus its mean over all.
        variance = max(_dot(mass, last[_SQUARE]) / 2, f32(1e-8))
        for a in rows:
            springs, moats, targets = pairs[0, a], pairs[1, a], pairs[2, a]
            for b in range(m):
                lengths[b] = f32(1e-10)
            for axis in positions:
                own = axis[a]
                for b in range(m):
                    lengths[b] += (own - axis[b]) ** 2
            total, square, agreement, own_mass, own_radius = f32(0), f32(0), f32(0), mass[a], radius[a]
            for b in range(m):
                length = np.sqrt(lengths[b])
                contact = own_radius + radius[b]
                clear = contact + moats[b]
                apart = (
                    overlap * max(contact - length, f32(0))
                    + moat * max(clear - length, f32(0)) * moats[b] / clear
                )
                apart *= f32(2) * solid / ((own_mass + mass[b]) * contact * contact)
                apart += gain * (targets[b] - slope * (length - mean))
                lengths[b], push[b] = length, own_mass * mass[b] * apart / length - springs[b]
                total += mass[b] * length
                square += mass[b] * length * length
                agreement += mass[b] * length * targets[b]
            new[_DISTANCE, a], new[_SQUARE, a], new[_AGREEMENT, a] = total, square, agreement
            b = partners[a]
            stretch = lengths[b] / (own_radius + radius[b]) - 1
            tension = regions[_ROPE, a] * min(max(stretch, 0), 1) / lengths[b]
            outside = max((square - variance) / (frame * frame * variance) - 1, 0)
            inwards = own_mass * (gravity + order * outside / variance)
            for row in range(len(positions)):
                axis, force = positions[row], f32(0)
                for b in range(m):
                    force += push[b] * (axis[a] - axis[b])
                forces[row, a] = force - inwards * axis[a]
                forces[row, m + a] = tension * (axis[partners[a]] - axis[a])
        finish(tickets)


@inline
def _move(a: int, spreading: np.ndarray, state: np.ndarray, step: float, positions: np.ndarray) -> None:
    """Adam's step, on the spread forces."""
    forces, momentum, square = state[0], state[1], f32(0)
    for row in range(len(positions)):
        force = _dot(spreading, forces[row])
        momentum[row, a] = _INERTIA * momentum[row, a] + (1 - _INERTIA) * force
        square += force * force
    state[2, 0, a] = _MEMORY * state[2, 0, a] + (1 - _MEMORY) * square
    for row in range(len(positions)):
        positions[row, a] += step * momentum[row, a] / np.sqrt(state[2, 0, a] + 1e-20)


@inline
def _dot(a: np.ndarray, b: np.ndarray) -> np.float32:
    total = f32(0)
    for i in range(len(a)):
        total += a[i] * b[i]
    return total

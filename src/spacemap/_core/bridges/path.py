"""A smooth path from one core to another, and the cells that lie along it.

The path is the chord between the centres plus three sine terms across it. More freedom would let it thread
its way through the noise of a few cells, of which there is plenty in 30 dimensions.
"""

from dataclasses import dataclass

import numpy as np

from spacemap._core.bridges.contacts import Contact
from spacemap._core.bridges.cores import Cores, dense_centre, evenly
from spacemap._core.runtime.jit import kernel

_SEGMENTS = 12
_TERMS = np.arange(1, 4)
_ROUNDS = 8
_PER_STRETCH = 80
_WIDER = 1.4


@dataclass(frozen=True)
class Corridor:
    """The cells near a path."""

    cells: np.ndarray
    along: np.ndarray
    """0 at the source's centre and 1 at the target's, in proportion to length; it runs on past both."""
    aside: np.ndarray
    """Distance from the path."""

    def where(self, mask: np.ndarray) -> "Corridor":
        """Some of the cells, by a mask or by their places."""
        return Corridor(self.cells[mask], self.along[mask], self.aside[mask])

    def from_0_to_1(self) -> "Corridor":
        """The same cells, with the first at 0 and the last at 1."""
        return Corridor(
            self.cells, (self.along - self.along.min()) / max(np.ptp(self.along), 1e-12), self.aside
        )

    def middle(self) -> "Corridor":
        """The cells of the middle three fifths."""
        return self.where(np.abs(self.along - 0.5) < 0.3)


@kernel
def _project(
    points: np.ndarray, cells: np.ndarray, knots: np.ndarray, steps: np.ndarray, out: np.ndarray
) -> None:
    """Write each cell's nearest place on a chain of segments, and its squared distance from there."""
    last = len(steps) - 1
    squares = np.zeros(len(steps), np.float32)
    for s in range(len(steps)):
        for c in range(points.shape[1]):
            squares[s] += steps[s, c] * steps[s, c]
    for i in range(len(cells)):
        point = points[cells[i]]
        place, nearest = 0.0, np.inf
        for s in range(len(steps)):
            dot, square = np.float32(0), np.float32(0)
            for c in range(len(point)):
                offset = point[c] - knots[s, c]
                dot += offset * steps[s, c]
                square += offset * offset
            share = dot / squares[s]
            if (share < 0 and s > 0) or (share > 1 and s < last):
                share = np.float32(share > 1)
            square += share * (share * squares[s] - dot - dot)
            if square < nearest:
                place, nearest = s + share, square
        out[0, i], out[1, i] = place / len(steps), max(nearest, 0.0)


def project(points: np.ndarray, cells: np.ndarray, knots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's place along evenly spaced knots, and its distance from the path through them."""
    out = np.empty((2, len(cells)))
    _project(points, cells, knots.astype(np.float32), np.diff(knots, axis=0).astype(np.float32), out)
    return out[0], np.sqrt(out[1])


def on_chord(points: np.ndarray, cells: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Each cell's place on the straight line through two centres, which are at 0 and 1."""
    if np.linalg.norm(ends[1] - ends[0]) < 1e-18:
        return np.full(len(cells), 0.5)
    return project(points, cells, ends)[0]


def _waves(along: np.ndarray) -> np.ndarray:
    return np.sin(np.pi * along[:, None] * _TERMS)


def _knots(start: np.ndarray, chord: np.ndarray, bends: np.ndarray) -> np.ndarray:
    """Evenly spaced points of the curve ``start + t chord + sum of bends[j] sin((j + 1) pi t)``."""
    if not bends.any():
        return np.array([start, start + chord])
    t = np.linspace(0, 1, 4 * _SEGMENTS + 1)
    steps = np.diff(t[:, None] * chord + _waves(t) @ bends, axis=0)
    travelled = np.r_[0, np.cumsum(np.linalg.norm(steps, axis=1))]
    t = np.interp(np.linspace(0, travelled[-1], _SEGMENTS + 1), travelled, t)
    return start + t[:, None] * chord + _waves(t) @ bends


def _fit_bends(offsets: np.ndarray, along: np.ndarray, chord: np.ndarray) -> np.ndarray:
    """Least squares across the chord, with each term shrunk to zero unless it stands out from its noise."""
    across = offsets - np.outer(offsets @ chord / (chord @ chord), chord)
    waves = _waves(along)
    inverse = np.linalg.inv(waves.T @ waves + np.diag(0.2 * _TERMS**2))
    bends = inverse @ waves.T @ across
    noise = np.square(across - waves @ bends).sum() / (len(along) - len(_TERMS)) * np.diag(inverse)
    size = np.square(bends).sum(axis=1)
    return bends * (np.maximum(size - 2 * noise, 0) / np.maximum(size, 1e-300))[:, None]


def _stratified(along: np.ndarray) -> np.ndarray:
    """Equally many cells from each stretch of the path, so that the cores do not outweigh the chain."""
    stretch = np.floor(along * _SEGMENTS)
    return np.concatenate([evenly(np.flatnonzero(stretch == s), _PER_STRETCH) for s in range(_SEGMENTS)])


def trace(
    points: np.ndarray, cores: Cores, contact: Contact, guides: np.ndarray, others: np.ndarray
) -> Corridor:
    """Fit the path between two groups through the place where they touch.

    Only the ``guides`` shape it: cells outside both cores, for a curve fitted to a blob curls up inside it.
    ``others`` are cells of further groups. One joins the corridor if the path is nearer to it than its own
    group's centre is, because the cells of a chain may carry any label.
    """
    pair = contact.pair
    ends = cores.centres[pair]
    start, chord = ends[0], ends[1] - ends[0]
    touching = evenly(contact.cells, 300)
    guides = guides[_stratified(on_chord(points, guides, ends))]
    places, offsets = on_chord(points, guides, ends), points[guides] - start

    def width(knots: np.ndarray, along: np.ndarray) -> np.ndarray:
        # A chain may be wider than either core.
        at_contact = _WIDER * np.median(project(points, touching, knots)[1])
        return np.maximum(np.interp(along, [0, 1], cores.radii[pair]), at_contact)

    meeting = dense_centre(points[touching]) - start
    bends = np.zeros((len(_TERMS), len(chord)))
    share = meeting @ chord / (chord @ chord)
    bends[0] = (meeting - share * chord) / np.sin(np.pi * np.clip(share, 0.12, 0.88))
    knots = _knots(start, chord, bends)
    for _ in range(_ROUNDS):
        along, aside = project(points, guides, knots)
        inside = aside <= width(knots, along)
        if inside.sum() <= 2 * len(_TERMS):
            knots = ends
            break
        previous, bends = bends, _fit_bends(offsets[inside], places[inside], chord)
        knots = _knots(start, chord, bends)
        if np.linalg.norm(bends - previous) < 0.01 * np.linalg.norm(chord):
            break

    cells = np.concatenate([cores.members[pair[0]], cores.members[pair[1]], others])
    along, aside = project(points, cells, knots)
    inside = aside <= width(knots, along)
    n_own = len(cells) - len(others)
    inside[n_own:] &= aside[n_own:] < cores.to_centre[others]
    return Corridor(cells, along, aside).where(inside)

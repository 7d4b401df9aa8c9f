"""What a force law is, and how the epoch loop calls one.

A law is a named tuple of float32 constants with two methods. They get the squared distance ``d2`` of a pair on
the map and its ``scale``, ``1 / (rho_i rho_j)``, and return the number that ``y_i - y_j`` is multiplied by to
give the force: twice the size of the loss's derivative by ``d2``. They are compiled into the epoch loop and run
on lanes, so they may use arithmetic and :mod:`vecmath`, but no ``if`` on a distance.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
from numba.extending import overload

from spacemap._core.simd.lanes import Lanes
from spacemap._core.simd.vecmath import LOG2_E, exp2, power


class Law(Protocol):
    """What the epoch loop needs of a law."""

    def pull(self, d2: Lanes, scale: Lanes, slot: int) -> Lanes:
        """Attraction along an edge of weight 1, in one of a cell's slots."""

    def push(self, d2: Lanes, scale: Lanes) -> Lanes:
        """Repulsion between any two cells."""


_L = TypeVar("_L", bound=Law)


def make(kind: Callable[..., _L], **constants: float) -> _L:
    """A law with its constants as float32: any other type would compile the loop again."""
    return kind(**{name: np.float32(value) for name, value in constants.items()})


def describe(law: Any) -> dict[str, Any]:
    """A law's name and constants, to be stored with a map."""
    return {"law": type(law).__name__.lower(), "constants": {k: float(v) for k, v in law._asdict().items()}}


def restore(description: Mapping[str, Any]) -> Law:
    """The inverse of :func:`describe`."""
    kinds: dict[str, Any] = {kind.__name__.lower(): kind for kind in (Liquid, Expanded, Fuzzy)}
    kinds["balanced"] = Tethered
    return make(kinds[description["law"]], **description["constants"])


def pull(law: Law, d2: Lanes, scale: Lanes, slot: int) -> Lanes:
    """``law.pull``, in a form that numba can call."""
    return law.pull(d2, scale, slot)


def push(law: Law, d2: Lanes, scale: Lanes) -> Lanes:
    """``law.push``, in a form that numba can call."""
    return law.push(d2, scale)


def _method(name: str) -> Callable[..., Any]:
    return lambda law, *_: getattr(law.instance_class, name)


_OPTIONS: Any = {"forceinline": True, "no_cfunc_wrapper": True}
overload(pull, jit_options=_OPTIONS, strict=False)(_method("pull"))
overload(push, jit_options=_OPTIONS, strict=False)(_method("push"))


class Liquid(NamedTuple):
    """The default map's law, in terms of ``s = d2 * scale``. Its ``near`` repulsion is short, as a liquid's is."""

    beta: np.float32
    near: np.float32
    sharpness: np.float32
    grip: np.float32
    """Attraction is a spring up to about ``s = 1 / grip``, and fades beyond."""
    far: np.float32 = np.float32(0)
    """A repulsion that reaches across the map, as UMAP's does."""

    def pull(self, d2: Lanes, scale: Lanes, slot: int) -> Lanes:
        """From the loss ``(1 + grip s) ** beta / (2 beta)``."""
        tight = self.grip * scale
        return tight * power(1 + d2 * tight, self.beta - 1)

    def push(self, d2: Lanes, scale: Lanes) -> Lanes:
        """From the loss ``near q ** 3 / 6 + far q / 2``, where ``q = 1 / (1 + sharpness s)``."""
        sharp = self.sharpness * scale
        q = 1 / (1 + d2 * sharp) + 1e-6  # never so small that its power is a denormal number, which is slow
        q *= q
        return sharp * q * (self.near * q + self.far)


class Tethered(NamedTuple):
    """The law of default maps in format 1, which call it "balanced". They still take new cells under it."""

    beta: np.float32
    near: np.float32
    sharpness: np.float32
    tether: np.float32
    slack: np.float32

    def pull(self, d2: Lanes, scale: Lanes, slot: int) -> Lanes:
        """From the losses ``(1 + s) ** beta / (2 beta)`` and ``tether (d2 - slack ln(slack + d2)) / 2``."""
        return scale * power(1 + d2 * scale, self.beta - 1) + self.tether * d2 / (self.slack + d2)

    def push(self, d2: Lanes, scale: Lanes) -> Lanes:
        """From the loss ``near / (2 (1 + sharpness s))``."""
        sharp = self.sharpness * scale
        q = 1 + d2 * sharp
        return self.near * sharp / (q * q)


class Expanded(NamedTuple):
    """SpaceMAP's cross-entropy (equation 10) with ``Q = exp(-s ** beta)`` (equation 9)."""

    beta: np.float32
    repulsion: np.float32
    softening: np.float32
    """Added to s, because both forces are infinite at s = 0."""

    def pull(self, d2: Lanes, scale: Lanes, slot: int) -> Lanes:
        """From the loss ``-ln Q``."""
        return 2 * self.beta * scale * power(d2 * scale + self.softening, self.beta - 1)

    def push(self, d2: Lanes, scale: Lanes) -> Lanes:
        """From the loss ``-ln(1 - Q)``."""
        s = d2 * scale + self.softening
        raised = power(s, self.beta)
        q = exp2(-LOG2_E * raised)
        return 2 * self.repulsion * self.beta * scale * raised * q / (s * (1 - q))


class Fuzzy(NamedTuple):
    """UMAP's cross-entropy with ``Q = 1 / (1 + a s ** b)``; with scales, ScaleMAP's equations 8 and 9."""

    a: np.float32
    b: np.float32
    repulsion: np.float32
    softening: np.float32
    """Added to s, because both forces are infinite at s = 0."""

    def pull(self, d2: Lanes, scale: Lanes, slot: int) -> Lanes:
        """From the loss ``-ln Q``."""
        s = d2 * scale + self.softening
        raised = self.a * power(s, self.b)
        return 2 * self.b * scale * raised / (s * (1 + raised))

    def push(self, d2: Lanes, scale: Lanes) -> Lanes:
        """From the loss ``-ln(1 - Q)``."""
        s = d2 * scale + self.softening
        return 2 * self.repulsion * self.b * scale / (s * (1 + self.a * power(s, self.b)))


class Pacmap(NamedTuple):
    """PaCMAP's three losses (Wang et al. 2021), in terms of ``t = 1 + s``."""

    near: np.float32
    middle: np.float32
    repulsion: np.float32
    near_slots: np.float32
    """The first slots hold neighbours, the others mid-near pairs."""

    def pull(self, d2: Lanes, scale: Lanes, slot: int) -> Lanes:
        """From the losses ``t / (10 + t)`` for a neighbour and ``t / (10000 + t)`` for a mid-near pair."""
        weight, width = (self.near, 10) if slot < self.near_slots else (self.middle, 10_000)
        q = width + 1 + d2 * scale
        return 2 * weight * width * scale / (q * q)

    def push(self, d2: Lanes, scale: Lanes) -> Lanes:
        """From the loss ``1 / (1 + t)``."""
        q = 2 + d2 * scale
        return 2 * self.repulsion * scale / (q * q)

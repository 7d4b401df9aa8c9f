"""Checks of options. Each names the option and what it may be, and returns the plain value."""

import math
from collections.abc import Collection
from numbers import Integral, Real

import numpy as np

from spacemap._core.report import warn

Seed = int | np.random.Generator | np.random.RandomState | np.random.SeedSequence | None


def integer(name: str, value: object, low: int, high: float = math.inf) -> int:
    """A whole number from ``low`` to ``high``."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        limits = f"of at least {low}" if high == math.inf else f"from {low} to {high}"
        raise ValueError(f"`{name}` must be a whole number {limits}, not {value!r}.")
    return int(value)


def number(name: str, value: object, low: float, high: float = math.inf, *, strict: bool = False) -> float:
    """A finite number from ``low`` to ``high``; with ``strict``, the limits themselves are excluded."""
    if isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value):
        x = float(value)
        if low < x < high if strict else low <= x <= high:
            return x
    if high == math.inf:
        limits = f"above {low:g}" if strict else f"of at least {low:g}"
    else:
        limits = f"above {low:g} and below {high:g}" if strict else f"from {low:g} to {high:g}"
    raise ValueError(f"`{name}` must be a finite number {limits}, not {value!r}.")


def flag(name: str, value: object) -> bool:
    """True or False."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"`{name}` must be True or False, not {value!r}.")
    return bool(value)


def choice(name: str, value: object, allowed: Collection[str]) -> str:
    """One of some words."""
    if not isinstance(value, str) or value not in allowed:
        raise ValueError(f"`{name}` must be one of {', '.join(map(repr, allowed))}, not {value!r}.")
    return value


def seed(random_state: Seed, rng: Seed = None) -> int:
    """One storable seed from either of scanpy's two names for it. ``rng`` wins; ``None`` draws afresh."""
    if rng is not None and random_state is not None and random_state not in (0, rng):
        warn("`random_state` has no effect, since `rng` is given. They are two names for the seed: pass one.")
    name, source = ("random_state", random_state) if rng is None else ("rng", rng)
    if isinstance(source, np.random.RandomState):
        return int(source.randint(2**31 - 1))
    if source is None or isinstance(source, np.random.Generator | np.random.SeedSequence):
        return int(np.random.default_rng(source).integers(2**31 - 1))
    return integer(name, source, 0, 2**63 - 1)

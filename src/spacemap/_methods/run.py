"""What every recipe is given beside the cells, and what it returns."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from spacemap._core.checks import integer
from spacemap._core.threads import Workers

_MOST_COMPONENTS = 100
_MOST_EPOCHS = 1_000_000


def check_run(n_components: object, n_epochs: object) -> tuple[int, int | None]:
    """The two numbers, if they are possible."""
    return (
        integer("n_components", n_components, 1, _MOST_COMPONENTS),
        None if n_epochs is None else integer("n_epochs", n_epochs, 0, _MOST_EPOCHS),
    )


@dataclass(frozen=True)
class Run:
    """The checked options that all embedding tools share."""

    n_components: int
    n_epochs: int | None
    """None leaves it to the method."""
    init: str | np.ndarray | None
    """One of ``_core.start.NAMES``, or finite positions. None leaves it to the method."""
    seed: int
    workers: Workers
    tick: Callable[[int, int], None] = lambda done, total: None

    def epochs(self, total: int, first: int = 0, last: int | None = None) -> Iterator[float]:
        """How far the epochs ``first`` to ``last`` of ``total`` have come, from 0 to below 1; reports progress."""
        last = total if last is None else last
        for epoch in range(first, last):
            yield (epoch - first) / (last - first)
            self.tick(epoch + 1, total)


@dataclass(frozen=True)
class Result:
    """A map, and what is stored with it."""

    positions: np.ndarray
    params: Mapping[str, Any]
    """The method's options as they were used, with every default resolved."""
    columns: Mapping[str, np.ndarray | None] = field(default_factory=dict)
    """A value for each cell, by the end of the column's name. None removes the column of an earlier run."""
    record: Mapping[str, Any] = field(default_factory=dict)
    """Further findings."""

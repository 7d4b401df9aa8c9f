"""What every recipe is given beside the cells, and what it returns."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from spacemap._core.checks import integer
from spacemap._core.layout.engine import EPOCHS_PER_CURVE
from spacemap._core.runtime.threads import Workers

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
    """One of ``_core.map.start.NAMES``, or positions, which may be NaN. None leaves it to the method."""
    seed: int
    workers: Workers
    tick: Callable[[int, int], None] = lambda done, total: None

    def epochs(self, total: int) -> Iterator[float]:
        """How far each epoch has come, from 0 to below 1; reports progress."""
        for epoch in range(total):
            yield epoch / total
            self.tick(epoch + 1, total)

    def blocks(self, count: int) -> Iterator[np.ndarray]:
        """The same, in the blocks that a layout runs without coming back to Python."""
        for first in range(0, count, EPOCHS_PER_CURVE):
            last = min(first + EPOCHS_PER_CURVE, count)
            yield np.arange(first, last) / count
            self.tick(last, count)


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

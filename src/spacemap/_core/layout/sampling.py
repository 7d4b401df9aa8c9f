"""Which pairs an epoch looks at. The samples are unbiased: their mean force is the full gradient."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_matrix

from spacemap._core.graph.symmetric import pattern
from spacemap._core.runtime.jit import kernel
from spacemap._core.runtime.threads import Workers

_PHASES = 6
_GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True)
class EdgeTable:
    """The edges that pull on each cell. Epochs take the phases in turn."""

    cells: np.ndarray
    """uint32, (phase, cell, slot): the other end."""
    weight: np.ndarray
    """For each cell, the weight that one of its slots carries."""


def edge_table(
    graph: csr_matrix,
    rng: np.random.Generator,
    workers: Workers,
    *,
    n_slots: int = 8,
    factors: np.ndarray | None = None,
) -> EdgeTable:
    """Deal each cell's edges into slots in proportion to their weight.

    A fixed number of slots keeps branches out of the epoch loop, and the noise of one phase is cancelled by
    the others. A cell with no edge gets itself, with no weight. ``factors`` of both its ends
    multiply an edge's weight.
    """
    n = graph.shape[0]
    table = np.empty((_PHASES, n, n_slots), np.uint32)
    weight = np.empty(n, np.float32)
    factors = np.ones(n, np.float32) if factors is None else factors
    workers.run(_deal, n, 8192, *pattern(graph), graph.data, factors, rng.random(n), table, weight)
    return EdgeTable(table, weight)


@kernel
def _deal(
    start: int,
    stop: int,
    ends: np.ndarray,
    columns: np.ndarray,
    data: np.ndarray,
    factors: np.ndarray,
    jitter: np.ndarray,
    table: np.ndarray,
    weight: np.ndarray,
) -> None:
    n_phases, _, n_slots = table.shape
    for i in range(start, stop):
        total = 0.0
        for e in range(ends[i], ends[i + 1]):
            total += data[e] * factors[columns[e]]
        weight[i] = total * factors[i] / n_slots
        share = total / (n_phases * n_slots)
        e, passed, j = ends[i], -jitter[i] * share, i
        for slot in range(n_slots):
            for phase in range(n_phases):
                while passed <= 0 and e < ends[i + 1]:
                    passed += data[e] * factors[columns[e]]
                    j = columns[e]
                    e += 1
                table[phase, i, slot] = j
                passed -= share


def rank_offsets(
    n: int, n_samples: int, n_epochs: int, rng: np.random.Generator, reach: int | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """For each epoch, how far along the curve each cell finds those that repel it; and how many each stands for.

    The offsets 1 to n / 2 are cut into stretches of geometrically growing length, and one is drawn from each,
    to be used in both directions. Near cells, which push hardest, are so nearly all counted. A ``reach`` ends the
    offsets sooner, for a law under which far cells do not push.
    """
    half = min(n // 2, reach or n)
    n_strata = min(n_samples // 2, half)
    growth = np.linspace(1, max(2, half ** (1 / max(n_strata - 1, 1))), 2048)
    totals = (growth[:, None] ** np.arange(n_strata)).sum(axis=1)
    widths = np.interp(half, totals, growth) ** np.arange(n_strata)
    ends = np.round(np.cumsum(widths) * half / widths.sum()).astype(np.int64)
    widths = np.diff(ends, prepend=0)
    # The golden ratio spreads successive epochs evenly over a stretch.
    draws = (rng.random(n_strata) + _GOLDEN * np.arange(n_epochs)[:, None]) % 1
    ahead = ends - (draws * widths).astype(np.int64)
    weights = np.where(2 * ahead == n, widths / 2, widths)  # both directions reach the opposite cell
    return np.hstack([ahead, n - ahead]), np.hstack([weights, weights]).astype(np.float32)

"""Whether the cells of a chain look more like two cells in one droplet than like one cell in between."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_matrix
from scipy.special import ndtr, softmax

from spacemap._core.bridges.groups import evenly
from spacemap._core.bridges.path import Corridor

_SIMULATED = 1000
# Real doublets hold somewhat less than the sum of two cells, as reagents and reads run short.
_YIELD = 0.9
_LOWEST_SCORE = 0.25


@dataclass(frozen=True)
class Evidence:
    """What is known about doublets."""

    counts: Callable[[np.ndarray], csr_matrix] | None = None
    """Fetches the raw counts of some cells, in the order asked."""
    scores: np.ndarray | None = None
    """Each cell's score from a doublet detector, from 0 to 1."""
    seed: int = 0


@dataclass(frozen=True)
class DoubletCheck:
    """The outcome for one chain. What was not measured is NaN."""

    made: str = "not made"
    fraction: float = np.nan
    """Estimated share of doublets among its cells."""
    library_source: float = np.nan
    """Its median library size over that of the source's core."""
    library_target: float = np.nan
    position: float = np.nan
    """Median position of simulated doublets."""
    overlap: float = np.nan
    """Share of its cells that lie where the central 80 % of simulated doublets do."""
    score: float = np.nan
    """Median stored score of its cells."""

    @property
    def is_damning(self) -> bool:
        """Whether doublets account for the chain. They never make all of it, for its ends are in the cores."""
        if self.overlap < 0.2:  # doublets would lie elsewhere, and the fit only extrapolates
            return False
        larger = min(self.library_source, self.library_target) >= 1.5
        return self.fraction >= (0.1 if larger else 1 / 3)


def _log_normalised(counts: csr_matrix, depth: float) -> tuple[csr_matrix, np.ndarray]:
    """Expression as scanpy's usual recipe has it, and the log of each library size."""
    sizes = np.maximum(np.asarray(counts.sum(axis=1)).ravel(), 1)
    values = np.log1p(counts.data * np.repeat(depth / sizes, np.diff(counts.indptr)))
    return csr_matrix((values, counts.indices, counts.indptr), shape=counts.shape), np.log(sizes)


def _log_bell(x: np.ndarray, mean: np.ndarray | float, sigma: float) -> np.ndarray:
    return -0.5 * ((x - mean) / sigma) ** 2 - np.log(sigma * np.sqrt(2 * np.pi))


def _mixing_weights(log_densities: np.ndarray) -> np.ndarray:
    """The likeliest weights of known densities, given a row for each of its log at every cell."""
    weights = np.full(len(log_densities), 1 / len(log_densities))
    for _ in range(200):
        weights = softmax(log_densities + np.log(weights + 1e-12)[:, None], axis=0).mean(axis=1)
    return weights


def _against_simulation(
    parents: tuple[csr_matrix, csr_matrix], between: csr_matrix, positions: np.ndarray, seed: int
) -> DoubletCheck:
    """Fit the chain as a mixture, in position and log library size.

    Doublets are sums of one random cell from each core. Single cells lie anywhere along the chain, with the
    library sizes of either core.
    """
    rng = np.random.default_rng(seed)
    first, second = (counts[rng.integers(counts.shape[0], size=_SIMULATED)] for counts in parents)
    (source, source_size), (target, target_size), (chain, size), (simulated, simulated_size) = (
        _log_normalised(counts, 1e4) for counts in (*parents, between, first + second)
    )
    # How the representation was made is unknown, so simulated cells cannot be put into it. They are placed
    # by their expression along the difference of the cores, which the chain's own cells turn into a position.
    axis = np.asarray(target.mean(axis=0) - source.mean(axis=0)).ravel()
    score = chain @ axis
    slope = positions.std() / max(score.std(), 1e-12)
    place, simulated_place = (
        positions.mean() + slope * (s - score.mean()) for s in (score, simulated @ axis)
    )

    centre, width = simulated_place.mean(), max(simulated_place.std(), 0.02)
    trend = np.mean((simulated_place - centre) * simulated_size) / width**2
    scatter = max(np.std(simulated_size - trend * simulated_place), 0.1)
    on_chain = max(ndtr((1 - centre) / width) - ndtr(-centre / width), 0.05)
    as_doublet = _log_bell(place, centre, width) - np.log(on_chain)
    as_doublet += _log_bell(size, simulated_size.mean() + np.log(_YIELD) + trend * (place - centre), scatter)
    typical = np.median(source_size), np.median(target_size)
    # Single cells may thin out towards either end, evenly or steeply.
    inside = np.clip(place, 0.02, 0.98)
    spreads = [np.log(power + 1) + power * np.log(x) for power in (1, 4) for x in (inside, 1 - inside)]
    depths = [_log_bell(size, s.mean(), max(s.std(), 0.1)) for s in (source_size, target_size)]
    as_single = [spread + depth for spread in spreads for depth in depths]

    low, middle, high = np.quantile(simulated_place, [0.1, 0.5, 0.9])
    return DoubletCheck(
        made="counts",
        fraction=round(float(_mixing_weights(np.array([as_doublet, *as_single]))[0]), 3),
        library_source=float(np.exp(np.median(size) - typical[0])),
        library_target=float(np.exp(np.median(size) - typical[1])),
        position=float(middle),
        overlap=float(np.mean((positions >= low) & (positions <= high))),
    )


def check_doublets(
    evidence: Evidence, source: np.ndarray, target: np.ndarray, chain: Corridor
) -> DoubletCheck:
    """Check a chain against the cells of its two cores.

    Counts decide where there are any: a detector's score is high for every cell that mixes two types, so it
    cannot tell a doublet from a cell in transition.
    """
    check = DoubletCheck()
    if evidence.counts is not None:
        some = evenly(np.arange(len(chain.cells)), 2000)
        parents = evidence.counts(source), evidence.counts(target)
        check = _against_simulation(
            parents, evidence.counts(chain.cells[some]), chain.along[some], evidence.seed
        )
    if evidence.scores is None:
        return check
    scores, usual = (
        s[np.isfinite(s)] for s in (evidence.scores[chain.cells], evidence.scores[np.r_[source, target]])
    )
    if len(scores) == 0 or len(usual) == 0:
        return check
    if evidence.counts is None:
        high = scores > max(np.quantile(usual, 0.95), _LOWEST_SCORE)
        check = DoubletCheck(made="score only", fraction=float(high.mean()))
    return replace(check, score=float(np.median(scores)))

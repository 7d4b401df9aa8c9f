"""Choosing the factor for each cell of a query that brings it to the reference's normalisation."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_matrix

from spacemap._adata.counts import are_counts
from spacemap._adata.projection.preparation import USUAL_TOTALS, Recipe
from spacemap._adata.representation import N_PCS
from spacemap._core.expression.form import Total, has_counts, row_sums, to_counts
from spacemap._core.expression.matching import MatchedTotal, Matcher

_NEARLY_ALL = 0.99  # of the reference's counts
# How far the level of a query may lie from that of similar cells: to be left alone, for a total to be taken
# for the reference's, and before values of unknown form get a warning. Sums of logarithms also follow depth.
_ALIKE, _SAME_TOTAL, _SUSPECT, _SUSPECT_CURVED = 1.3, 1.15, 1.6, 3.0


@dataclass(frozen=True)
class Normalization:
    """Nothing, if the query has the reference's already."""

    factors: Callable[[csr_matrix], np.ndarray] | None = None
    step: str | None = None
    """The same in words."""
    doubt: str | None = None


def normalization(
    new: csr_matrix,
    recipe: Recipe,
    places: np.ndarray,
    telling: np.ndarray,
    clipped: np.ndarray,
    *,
    is_guess: bool,
) -> Normalization:
    """For a query with this sample of linear values. With ``is_guess`` they may not be linear, and are left alone.

    The other arrays speak of the reference's genes: the query's column for each, those to match cells by, and which
    have lost values to a clip.
    """
    known, shared = recipe.linear, np.flatnonzero(places >= 0)
    if is_guess and len(shared) <= N_PCS:
        return Normalization()
    if not is_guess and are_counts(known):  # the reference was not normalised
        if are_counts(new):
            return Normalization()
        if has_counts(new):
            return Normalization(to_counts, "normalisation undone")
        return Normalization(doubt="The query was normalised, and the reference was not.")

    if not is_guess and recipe.total and not clipped[shared].any():
        covered = known[:, shared].sum() / known.sum()
        if covered > _NEARLY_ALL:
            rule = Total(recipe.total * covered, places[shared])
            is_done = np.abs(rule(new) - 1)[row_sums(new) > 0].max(initial=0) < 1 - _NEARLY_ALL
            return Normalization() if is_done else _to_total(rule, recipe.total)

    summed = shared[~clipped[shared]]
    matched = MatchedTotal(
        Matcher(known[:, telling]), places[telling], places[summed], row_sums(known[:, summed])
    )
    needed = matched(new)
    if not (filled := needed > 0).any():
        return Normalization()

    def level(factors: np.ndarray | float) -> float:
        return float(np.median((factors / np.where(filled, needed, 1))[filled]))

    def within(factors: np.ndarray | float, limit: float) -> bool:
        return 1 / limit < level(factors) < limit

    if is_guess:
        if within(1, _SUSPECT if recipe.preparation.wanted.curve else _SUSPECT_CURVED):
            return Normalization()
        return Normalization(
            doubt=f"The query's values are {level(1):.2g} times those of similar cells in the reference, so the two "
            "were normalised differently, in a way that the values do not show."
        )
    if not are_counts(new) and within(1, _ALIKE):
        return Normalization()
    for total in [recipe.total] if recipe.total else USUAL_TOTALS:
        if within((rule := Total(total, slice(None)))(new), _SAME_TOTAL):
            return _to_total(rule, total)
    return Normalization(matched, "normalised to the sums of similar cells in the reference")


def _to_total(rule: Total, total: float) -> Normalization:
    return Normalization(
        rule, f"normalised to a total of {total:,.0f}" if total > 10 else f"normalised to {total:g}"
    )

"""Choosing the factor for each cell of a query that brings it to the reference's normalisation."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_matrix

from spacemap._adata.counts import PANEL, are_counts
from spacemap._adata.projection.preparation import Preparation
from spacemap._adata.projection.stated import Stated
from spacemap._core.expression.conversion import Factors, Total, to_counts
from spacemap._core.expression.form import Form, row_sums
from spacemap._core.expression.matching import MatchedTotal, Matcher

_NEARLY_ALL = 0.99  # of the reference's counts
# How far the level of a query may lie from that of similar cells: for a total to be taken for the reference's,
# to be left alone, and before it gets a warning. Sums of logarithms also follow depth.
_SAME_TOTAL, _ALIKE, _SUSPECT, _SUSPECT_CURVED = 1.15, 1.3, 1.6, 3.0


@dataclass(frozen=True)
class Normalization:
    """It has no ``step``, in words, if the query has the reference's already."""

    factors: Factors | None = None
    step: str | None = None
    is_known: bool = False
    """Whether the rule is the reference's own, and not just one that fits."""
    doubt: str | None = None


def normalization(
    sample: csr_matrix,
    given: Form,
    places: np.ndarray,
    leading: np.ndarray,
    found: Preparation,
    stated: Stated,
) -> Normalization:
    """For a query with this sample. If either curve is unknown, the values are only compared.

    ``places`` has its column for each of the reference's genes, and cells are matched by the ``leading`` genes.
    """
    rule, curve, known = found.conversion.factors, found.conversion.wanted.curve, found.linear
    is_linear = bool(given.curve and curve)
    new = replace(given, curve=given.curve if is_linear else curve).linear(sample)
    shared = np.flatnonzero(places >= 0)
    clipped = given.clipped(sample)[places] | found.conversion.given.clipped(found.expression.sample)
    covered = known[:, shared].sum() / (known.sum() or 1)

    def by(factors: Factors, step: str, *, is_known: bool = True) -> Normalization:
        if np.abs(factors(new) - 1)[row_sums(new) > 0].max(initial=0) > 1 - _NEARLY_ALL:
            return Normalization(factors, step, is_known)
        return Normalization(factors if (places >= 0).all() else None, None, is_known)

    if not is_linear and len(shared) <= PANEL:
        return Normalization()
    if is_linear and rule is to_counts:
        if not (given.of_counts or are_counts(new, declared=True)):
            return Normalization(doubt="The query was normalised, and the reference was not.")
        return by(rule, "normalisation undone") if given.of_counts else Normalization()
    if is_linear and rule is not None and covered > _NEARLY_ALL and not clipped[shared].any():
        if isinstance(rule, Total):
            return by(Total(rule.total * covered, places[shared]), _to_total(rule.total))
        if new.shape[1] == known.shape[1]:
            return by(rule, "normalised by its centred log ratio") if given.of_counts else Normalization()

    summed = shared[~clipped[shared]]
    matched = MatchedTotal(
        Matcher(known[:, leading]), places[leading], places[summed], row_sums(known[:, summed])
    )
    if not (filled := (needed := matched(new)) > 0).any():
        return Normalization()

    def level(factors: np.ndarray | float) -> float:
        return float(np.median((factors / np.where(filled, needed, 1))[filled]))

    def within(factors: np.ndarray | float, limit: float) -> bool:
        return 1 / limit < level(factors) < limit

    if not is_linear:
        doubt = (
            f"The query's values are {level(1):.2g} times those of similar cells in the reference, so the two were "
            "normalised differently, in a way that the values do not show."
        )
        return Normalization(doubt=None if within(1, _SUSPECT if curve else _SUSPECT_CURVED) else doubt)
    if not are_counts(new, declared=given.of_counts and not (new.data % 1).any()) and within(1, _ALIKE):
        return Normalization()
    for total in [rule.total] if isinstance(rule, Total) else stated.totals:
        if within(Total(total)(new), _SUSPECT if stated.by_user else _SAME_TOTAL):
            return by(Total(total), _to_total(total), is_known=bool(rule or stated.total))
    doubt = (
        f"A total of {stated.total:g} does not fit similar cells of the reference." if stated.by_user else ""
    )
    return Normalization(matched, "normalised to the sums of similar cells in the reference", doubt=doubt)


def _to_total(total: float) -> str:
    return f"normalised to a total of {total:,.0f}" if total > 10 else f"normalised to {total:g}"

"""Saying what was done to a query, and what is wrong with it."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from spacemap._adata.log import notice
from spacemap._adata.projection.query import Query
from spacemap._adata.results.slots import listing
from spacemap._core.report import warn
from spacemap._core.runtime.threads import Workers

_ENOUGH_TO_JUDGE = 100
_FAULTS = (
    "have no counts. Filter them out",
    "were normalised or logged in another way than the rest, as after joining objects. Project each part by itself",
)


def unusable_cells(query: Query, names: pd.Index, workers: Workers) -> np.ndarray:
    """Which cells cannot be prepared as the others are. They get a warning."""
    if query.plan is None or query.plan.faults is None:
        return np.zeros(len(names), bool)
    faults = query.plan.faults.take(np.arange(len(names)), workers).astype(bool)
    for cells, fault in zip(faults.T, _FAULTS, strict=True):
        if cells.any():
            warn(
                f"{cells.sum():,} of the query's cells, such as {listing(names[cells][:3])}, {fault}: their places "
                "mean nothing, and their confidence is 0."
            )
    return np.asarray(faults.any(axis=1))


def tell_preparation(query: Query, *, is_stated: bool) -> None:
    """The steps that the genes went through, and the doubts about them."""
    if (plan := query.plan) is None:
        if is_stated:
            warn(
                "`preparation` has no effect: the query is placed by its own coordinates, and not by its genes."
            )
    elif plan.steps and plan.is_verified:
        notice(f"The query's `{plan.matrix}` is prepared as the reference was: {', '.join(plan.steps)}.")
    elif not plan.is_verified and (plan.steps or query.route == "loadings"):
        done = "prepared: " + ", ".join(plan.steps) if plan.steps else "used as it is"
        notice(
            f"The query's `{plan.matrix}` is {done}. That this matches the reference's normalisation cannot be "
            "verified, and is taken on trust."
        )
    for message in query.warnings:
        warn(message)


def tell_novelty(
    query: Query, novelty: np.ndarray, column: str, lie_off: Callable[[], bool], *, corrected: bool
) -> None:
    """How many cells are unlike the reference's, and what else than new types could cause that."""
    count = int((novelty > 1).sum())
    share = "Under 1%" if count < len(novelty) / 100 else f"{count / len(novelty):.0%}"
    found = (
        f"{share} of the query's cells ({count:,} of {len(novelty):,}) are unlike the reference's: "
        f"their `obs[{column!r}]` is above 1."
    )
    if query.route == "obsm":
        cause = (
            "its coordinates come from another model than the reference's (such as a PCA, Harmony or scVI run on it "
            "alone), or hold a batch effect. Compute them on both together, or with a model that takes new cells."
        )
    else:
        cause = "the two were normalised differently" + ("." if corrected else ", or need `correct=True`.")
    is_most, is_explained = count > len(novelty) / 2, bool(query.warnings) and query.route == "obsm"
    if is_most and len(novelty) >= _ENOUGH_TO_JUDGE and not is_explained:
        warn(f"{found} Unless they are of new types, {cause}")
        return
    if not is_most and not query.warnings and lie_off():  # the novelty does not show it
        warn(
            f"The query's cells as a whole are unlike the reference's. Unless they are of new types, {cause}"
        )
    if count:
        notice(found)

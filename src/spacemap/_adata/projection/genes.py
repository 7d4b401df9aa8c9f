"""Bringing a query's genes to where the reference's were when its coordinates were computed."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy.sparse import csr_matrix
from sklearn.metrics import pairwise_distances_argmin_min

from spacemap._adata.counts import are_counts
from spacemap._adata.projection.expression import Expression, expressions, match_genes
from spacemap._adata.projection.normalization import normalization
from spacemap._adata.projection.preparation import EXACT, Recipe
from spacemap._adata.representation import N_PCS
from spacemap._adata.results.slots import listing
from spacemap._core.expression.axes import LEAST_CELLS, Moments, share_cells
from spacemap._core.expression.form import (
    LINEAR,
    Form,
    Preparation,
    Projection,
    Scaling,
    is_signed,
    is_sparse,
)
from spacemap._core.expression.matching import padded_genes
from spacemap._core.rows import Columns, Rows, dense
from spacemap._core.runtime.threads import Workers

SAMPLE = 500
_MOST_MISSING = 0.2  # of the squared loadings
_TELLING = 2000  # the most genes that cells are matched by
_GIVE_COUNTS = "Pass its raw counts, in `X`, `raw` or `layers['counts']`."


@dataclass(frozen=True)
class Plan:
    """One way to the reference's coordinates."""

    rows: Rows
    matrix: str
    steps: list[str]
    """What is done to the matrix, in words."""
    warnings: list[str]
    flaws: tuple[bool, float, bool, bool]
    """Worst first: values in doubt, the weight of missing genes, a rough recipe, and values lost to a clip."""


def plan_genes(query: AnnData, recipes: list[Recipe], layer: str | None, workers: Workers) -> Plan:
    """The best way from any of the query's matrices."""
    plans, errors = [], []
    for matrix in expressions(query, SAMPLE, layer):
        for recipe in recipes:
            try:
                plans.append(_Planner(matrix, recipe, query.obs_names, workers).plan())
            except ValueError as error:
                errors.append(error)
            if plans and not any(plans[-1].flaws):
                return plans[-1]
    if not plans:
        raise errors[0] if errors else ValueError("The query has no `X`.")
    return min(plans, key=lambda plan: plan.flaws)


class _Planner:
    """Compares one of the query's matrices with one of the reference's recipes."""

    def __init__(self, matrix: Expression, recipe: Recipe, names: pd.Index, workers: Workers) -> None:
        self.matrix, self.recipe, self.names, self.workers = matrix, recipe, names, workers
        self.used, self.wanted = recipe.preparation.genes, recipe.preparation.wanted
        self.weight = (
            recipe.prepared.var(axis=0) if recipe.loadings is None else np.square(recipe.loadings).sum(1)
        )
        self.places, how = match_genes(matrix, recipe.expression)
        """The query's column for each of the reference's genes; -1 for one that it lacks or has only filled in."""
        self.steps: list[str] = [how] if how else []
        self.doubts: list[str] = []
        self.n_padded = 0

    @property
    def present(self) -> np.ndarray:
        """Which of the used genes the query has."""
        return self.places[self.used] >= 0

    @property
    def columns(self) -> np.ndarray:
        """Where it has them."""
        return self.places[self.used[self.present]]

    def plan(self) -> Plan:
        self._missing_share()
        theirs = self._reference_scaling()
        given = self.matrix.form_with([] if theirs is None else [theirs])
        preparation = self._as_stored() if self._is_final(given) else self._prepared(given)
        share, present, recipe = self._missing_share(), self.present, self.recipe
        warnings = list(self.doubts)
        if not present.all():
            warnings.append(
                f"The query lacks {(~present).sum():,} of the {len(present):,} genes behind the reference's PCs "
                f"({share:.1%} of their weight){self._padding()}. They are set to the reference's mean."
            )
        if recipe.error > EXACT:
            warnings.append(
                "The reference's genes went through a step that cannot be repeated, such as `sc.pp.regress_out`. The "
                f"query is prepared without it, which moves the reference's own cells by {recipe.error:.0%} of their "
                "spread. For exact places, map a reference without that step."
            )
        convert: Any = Columns(self.columns)
        if recipe.loadings is not None or self.steps:
            base = recipe.prepared.mean(axis=0)
            base[present] = preparation.floor
            loadings = recipe.loadings if recipe.loadings is None else recipe.loadings[present]
            shift = base if recipe.loadings is None else base @ recipe.loadings - recipe.offset
            convert = Projection(preparation, loadings, shift)
        lossy = bool(self.steps) and given.scaling is not None and np.isfinite(given.scaling.high)
        flaws = bool(self.doubts), round(share, 3), recipe.error > EXACT, lossy
        return Plan(
            Rows(self.matrix.matrix, convert, self.names), self.matrix.name, self.steps, warnings, flaws
        )

    def _reference_scaling(self) -> Scaling | None:
        """On the query's columns. Undoing it turns those that it does not know into zeros."""
        if self.wanted.scaling is None:
            return None
        mean, std = np.zeros((2, len(self.matrix.var)))
        scaling = self.wanted.scaling.of(self.present)
        mean[self.columns], std[self.columns] = scaling.mean, scaling.std
        return Scaling(mean, std)

    def _is_final(self, given: Form) -> bool:
        """Whether the values can only be taken as they are stored."""
        if self.recipe.is_opaque or given.scaling is not None:
            return self.recipe.is_opaque
        new = self.matrix.sample[:, self.columns]
        if self.wanted.scaling is None or is_sparse(self.recipe.linear) or self.wanted.curve:
            return is_signed(new) or is_signed(self.recipe.linear)
        # With no zeros to go by, as in cytometry, the values are scaled already if they fit better as they are.
        known, scaling = self.recipe.prepared[:, self.present], self.wanted.scaling.of(self.present)
        as_stored, scaled = (
            pairwise_distances_argmin_min(x, known)[1] for x in (dense(new), scaling.apply(dense(new)))
        )
        return bool(np.median(as_stored - scaled) < 0)

    def _as_stored(self) -> Preparation:
        new, known = dense(self.matrix.sample[:, self.columns]), self.recipe.prepared[:, self.present]
        is_uncentred = (new.shape[1] > N_PCS and not (new < 0).any()) or (is_sparse(new) and new.size > 100)
        if is_uncentred and self.recipe.is_opaque and (known < 0).mean() > 0.1:
            raise ValueError(
                "The reference's genes are centred and the query's are not, and the reference does not show how: it "
                "needs the `var['mean']` and `var['std']` of `sc.pp.scale`, or its unscaled values in `raw`."
            )
        if new.shape[1] > N_PCS and (new < 0).mean() > 0.1 and not (known < 0).any():
            raise ValueError(f"The query's genes are centred and the reference's are not. {_GIVE_COUNTS}")
        self._refuse_counts(new, known)
        floor = known.min(axis=0)
        above = [csr_matrix(np.where(np.isclose(x, floor, 2e-3, 1e-6), 0, x - floor)) for x in (new, known)]
        if self._scaled_otherwise(new, known, *(1 - x.nnz / np.prod(x.shape) for x in above)):
            remedy = (
                "Scale both together." if self.recipe.is_opaque else "Pass it unscaled, or as raw counts."
            )
            self.doubts.append(
                "The query was centred by its own means, or by others than the reference's, and that cannot be undone. "
                f"Unless it has the reference's mix of types, its cells are misplaced. {remedy}"
            )
        else:
            self._drop_padded(above[0], above[1], self.used[self.present])
        return Preparation(self.columns)

    def _scaled_otherwise(
        self, new: np.ndarray, known: np.ndarray, new_zeros: float, known_zeros: float
    ) -> bool:
        """Under one scaling, a gene's zeros all have one value. Without zeros, own means show as means of zero."""
        if known_zeros > 0.2 and new.shape[1] > N_PCS:
            return new_zeros < 0.2 * known_zeros
        n = self.matrix.matrix.shape[0]
        if n < LEAST_CELLS or share_cells(new, known) or not 0.7 < np.median(new.std(axis=0)) < 1.3:
            return False
        moments = Moments.of(Rows(self.matrix.matrix, Columns(self.columns[:N_PCS])), self.workers)
        return moments.centred(self.recipe.expression.matrix.shape[0]) > (0.25 if new.shape[1] > 20 else 0.9)

    def _prepared(self, given: Form) -> Preparation:
        sample, recipe, wanted = self.matrix.sample, self.recipe, self.wanted
        if given.scaling is not None:
            self.places[given.scaling.std[self.places] == 0] = -1
        if wanted.curve is None:
            self._refuse_counts(given.unscaled(sample)[:, self.columns], recipe.linear[:, self.used])
        is_guess = given.curve is None or wanted.curve is None
        given = replace(given, curve=wanted.curve if is_guess else given.curve)
        linear, shared = given.linear(sample), np.flatnonzero(self.places >= 0)
        self._drop_padded(linear[:, self.places[shared]], recipe.linear[:, shared], shared)
        self._missing_share()

        clipped = np.zeros(len(self.places), bool)
        if given.scaling is not None:
            clipped |= given.scaling.clipped(sample)[self.places]
        if recipe.preparation.given.scaling is not None:
            clipped |= recipe.preparation.given.scaling.clipped(recipe.expression.sample)
        found = normalization(linear, recipe, self.places, self._telling(), clipped, is_guess=is_guess)
        if found.doubt:
            self.doubts.append(f"{found.doubt} Its cells may be misplaced. {_GIVE_COUNTS}")
        wanted = Form(wanted.curve, wanted.scaling and wanted.scaling.of(self.present))
        steps = _steps(given, wanted, self.columns, found.step, float(sample.max()))
        self.steps += steps
        return Preparation(self.columns, given, wanted, found.factors) if steps else Preparation(self.columns)

    def _refuse_counts(self, new: Any, known: Any) -> None:
        if are_counts(new) and not are_counts(known):
            raise ValueError(
                "The query holds raw counts, and the reference's values do not show how they were normalised. "
                "Normalise the query in the way that the reference was."
            )

    def _telling(self) -> np.ndarray:
        """The reference's genes that cells are matched by."""
        return np.sort(self.used[self.present][np.argsort(-self.weight[self.present])[:_TELLING]])

    def _drop_padded(self, new: csr_matrix, known: csr_matrix, genes: np.ndarray) -> None:
        """``new`` and ``known`` hold these of the reference's genes."""
        padded = genes[padded_genes(new, known, np.flatnonzero(np.isin(genes, self._telling())))]
        if self.recipe.loadings is not None:
            self.n_padded = int(np.isin(padded, self.used).sum())
            self.places[padded] = -1
        elif len(padded := np.intersect1d(padded, self.used)):
            self.doubts.append(
                f"{len(padded):,} variables, such as {listing(self.recipe.expression.var.index[padded][:5])}, are "
                "constant in the query, though not in similar cells of the reference. If they were filled in and not "
                "measured, cells are misplaced: map the reference from the variables that both have."
            )

    def _padding(self) -> str:
        if not self.n_padded:
            return ""
        return (
            f"; {self.n_padded:,} of these are there but constant, as if padded with zeros by an outer join"
        )

    def _missing_share(self) -> float:
        missing = ~self.present
        share = float(self.weight[missing].sum() / (self.weight.sum() or 1))
        if share <= _MOST_MISSING and (self.recipe.loadings is not None or not missing.any()):
            return share
        what = f"genes behind the reference's PCs ({share:.0%} of their weight)"
        what = "variables that the reference was mapped from" if self.recipe.loadings is None else what
        names = self.recipe.expression.var.index[self.used[missing]]
        remedy = (
            "Map the reference from the genes that both have."
            if self.n_padded
            else "Run `var_names_make_unique()`: genes are matched by name, and some names repeat."
            if not (self.matrix.var.index.is_unique and names.is_unique)
            else "Check that both use the same kind of names, and that the query was not cut down to its own "
            "variable genes."
        )
        raise ValueError(
            f"The query lacks {missing.sum():,} {what}, such as {listing(names[:5])}{self._padding()}. {remedy}"
        )


def _steps(
    given: Form, wanted: Form, columns: np.ndarray, normalized: str | None, largest: float
) -> list[str]:
    """What it takes to get from one form to the other, in words. ``largest`` is the largest stored value."""
    steps = []
    if normalized or given.curve != wanted.curve:
        steps += [f"{given.curve} undone"] * (given.curve != LINEAR)
        steps += [normalized] if normalized else []
        steps += [f"{wanted.curve} taken"] * (wanted.curve != LINEAR)
    old, new = given.scaling and given.scaling.of(columns), wanted.scaling
    is_same = old and new and np.allclose(old.mean, new.mean) and np.allclose(old.std, new.std)
    if steps or not is_same:
        steps = ["scaling undone"] * bool(old) + steps + ["scaled as the reference"] * bool(new)
    if new is not None and np.isfinite(new.high) and (steps or largest > new.high):
        steps.append(f"clipped at {new.high:g}")
    return steps

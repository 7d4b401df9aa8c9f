"""Bringing a query's genes to where the reference's were when its coordinates were computed."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy.sparse import csr_matrix
from sklearn.metrics import pairwise_distances_argmin_min

from spacemap._adata.counts import PANEL, are_counts
from spacemap._adata.projection.expression import Expression, expressions, match_genes
from spacemap._adata.projection.normalization import normalization
from spacemap._adata.projection.preparation import EXACT, Preparation
from spacemap._adata.projection.stated import Stated
from spacemap._adata.results.slots import listing
from spacemap._core.expression.axes import LEAST_CELLS, Moments, share_cells
from spacemap._core.expression.conversion import Conversion, Projection
from spacemap._core.expression.form import LINEAR, ROUNDING, Form, Scaling, is_signed, is_sparse, moments
from spacemap._core.expression.matching import check_genes
from spacemap._core.rows import Columns, Rows, dense
from spacemap._core.runtime.threads import Workers

SAMPLE = 500
_MOST_MISSING = 0.2  # of the squared loadings
_LEADING = 2000  # the most genes that cells are matched by
_GIVE_COUNTS = "Pass its raw counts, in `X`, `raw` or `layers['counts']`."
_DO_IT = "Prepare the query's `X` as the reference's was, and pass `preparation='done'`."


@dataclass(frozen=True)
class Plan:
    """One way to the reference's coordinates."""

    rows: Rows
    matrix: str
    steps: list[str]
    """What is done to the matrix, in words."""
    is_verified: bool
    """Whether the same takes the reference's own counts to their coordinates."""
    warnings: list[str]
    flaws: tuple[bool, float, bool, bool]
    """Worst first: values in doubt, the weight of missing genes, a step left out, and values lost to a clip."""
    faults: Rows | None
    """For each cell: whether it has no counts, and whether it is in another form than the rest."""


def plan_genes(
    query: AnnData, found: list[Preparation], stated: Stated, layer: str | None, workers: Workers
) -> Plan:
    """The best way from any of the query's matrices."""
    plans, errors = [], []
    for matrix in expressions(query, SAMPLE, layer)[: 1 if stated.is_done else None]:
        for preparation in found:
            try:
                plans.append(_Planner(matrix, preparation, stated, workers).plan(query.obs_names))
            except ValueError as error:
                errors.append(error)
            if plans and not any(plans[-1].flaws):
                return plans[-1]
    if not plans:
        raise errors[0] if errors else ValueError("The query has no `X`.")
    return min(plans, key=lambda plan: plan.flaws)


class _Planner:
    """Compares one of the query's matrices with one of the reference's preparations."""

    def __init__(self, matrix: Expression, found: Preparation, stated: Stated, workers: Workers) -> None:
        self.matrix, self.found, self.stated, self.workers = matrix, found, stated, workers
        self.used, self.wanted = found.conversion.genes, found.conversion.wanted
        self.mean, variance = moments(found.values)
        self.weight = variance if found.loadings is None else np.square(found.loadings).sum(axis=1)
        self.places, how = match_genes(matrix, found.expression)
        """The query's column for each of the reference's genes; -1 for one that it lacks or has only filled in."""
        self.steps: list[str] = [how] if how else []
        self.doubts: list[str] = []
        self.padding, self.is_verified = "", False

    @property
    def present(self) -> np.ndarray:
        """Which of the used genes the query has."""
        return self.places[self.used] >= 0

    @property
    def columns(self) -> np.ndarray:
        """Where it has them."""
        return self.places[self.used[self.present]]

    def plan(self, names: pd.Index) -> Plan:
        self._missing_share()
        given = Form() if self.stated.is_done else self.matrix.form_with(self._reference_scaling())
        if self.stated.is_done:
            conversion = Conversion(self.columns)
        else:
            conversion = self._as_stored() if self._is_final(given) else self._converted(given)
        share, present, found, warnings = self._missing_share(), self.present, self.found, list(self.doubts)
        if not present.all():
            warnings.append(
                f"The query lacks {(~present).sum():,} of the {len(present):,} genes behind the reference's PCs "
                f"({share:.1%} of their weight){self.padding}. They are set to the reference's mean."
            )
        if is_rough := found.error > EXACT:
            warnings.append(
                "The reference's genes went through a step that cannot be repeated, such as `sc.pp.regress_out`. The "
                f"query is prepared without it, which moves the reference's own cells by {found.error:.0%} of their "
                "spread. For exact places, map a reference without that step."
            )
        convert: Any = Columns(self.columns)
        if found.loadings is not None or self.steps:
            base, loadings = self.mean.copy(), found.loadings
            base[present] = conversion.floor - found.conversion.floor[present]
            shift = (base if loadings is None else base @ loadings) - found.offset
            convert = Projection(conversion, None if loadings is None else loadings[present], shift)
        is_lossy = bool(self.steps) and given.scaling is not None and np.isfinite(given.scaling.high)
        faults = None
        if given.curve and self.wanted.curve and given.scaling is None:
            faults = Rows(self.matrix.matrix, partial(_faults, given, self.columns))
        flaws = bool(self.doubts), round(share, 3), is_rough, is_lossy
        rows, is_verified = Rows(self.matrix.matrix, convert, names), self.is_verified and not is_rough
        return Plan(rows, self.matrix.name, self.steps, is_verified, warnings, flaws, faults)

    def _reference_scaling(self) -> list[Scaling]:
        """On the query's columns. Undoing it turns those that it does not know into zeros."""
        if (scaling := self.wanted.scaling) is None:
            return []
        mean, std = np.zeros((2, len(self.matrix.var)))
        mean[self.columns], std[self.columns] = scaling.mean[self.present], scaling.std[self.present]
        return [Scaling(mean, std)]

    def _known(self) -> np.ndarray:
        return (self.found.values.toarray() + self.found.conversion.floor)[:, self.present]

    def _is_final(self, given: Form) -> bool:
        """Whether the values can only be taken as they are stored."""
        if self.found.is_centred or given.scaling is not None:
            return self.found.is_centred
        new = self.matrix.sample[:, self.columns]
        if self.wanted.scaling is None or is_sparse(self.found.linear) or self.wanted.curve:
            return is_signed(new) or is_signed(self.found.linear)
        # With no zeros to go by, as in cytometry, the values are scaled already if they fit better as they are.
        both = dense(new), self.wanted.scaling.of(self.present).apply(dense(new))
        as_stored, scaled = (pairwise_distances_argmin_min(x, self._known())[1] for x in both)
        return bool(np.median(as_stored - scaled) < 0)

    def _as_stored(self) -> Conversion:
        new, known = dense(self.matrix.sample[:, self.columns]), self._known()
        is_wide = new.shape[1] > PANEL
        if self.found.is_centred and new.min() >= 0 and (is_wide or is_sparse(new)):
            raise ValueError(
                "The reference's genes are centred and the query's are not, and the reference does not show how. After "
                "`sc.pp.scale` it needs `var['mean']` and `var['std']`, or its logarithms in `raw`. Other steps, such "
                f"as Pearson residuals, cannot be repeated. {_DO_IT}"
            )
        if is_wide and (new < 0).mean() > 0.1 and known.min() >= 0:
            raise ValueError(f"The query's genes are centred and the reference's are not. {_GIVE_COUNTS}")
        self._refuse_counts(new, known)
        floor = known.min(axis=0)
        above = [
            csr_matrix(np.where(np.isclose(x, floor, ROUNDING, 1e-6), 0, x - floor)) for x in (new, known)
        ]
        new_zeros, known_zeros = (1 - x.nnz / np.prod(x.shape) for x in above)
        # Under one scaling, a gene's zeros all have one value. Without zeros, own means show as means of zero.
        if (
            new_zeros < 0.2 * known_zeros
            if is_wide and known_zeros > 0.2
            else self._has_own_means(new, known)
        ):
            self.doubts.append(
                "The query was centred by its own means, or by others than the reference's, and that cannot be undone. "
                "Unless it has the reference's mix of types, its cells are misplaced. "
                + ("Scale both together." if self.found.is_centred else "Pass it unscaled, or as raw counts.")
            )
        else:
            self._check_genes(above[0], above[1], self.used[self.present])
        return Conversion(self.columns)

    def _has_own_means(self, new: np.ndarray, known: np.ndarray) -> bool:
        if len(new) < LEAST_CELLS or share_cells(new, known) or not 0.7 < np.median(new.std(axis=0)) < 1.3:
            return False
        whole = Moments.of(Rows(self.matrix.matrix, Columns(self.columns[:PANEL])), self.workers)
        return whole.centred(self.found.expression.matrix.shape[0]) > (0.25 if new.shape[1] > 20 else 0.9)

    def _converted(self, given: Form) -> Conversion:
        sample, found, wanted = self.matrix.sample, self.found, self.wanted
        if given.scaling is not None:
            self.places[given.scaling.std[self.places] == 0] = -1
        elif given.of_counts:  # cells in another form are reported, and must not sway the checks of the rest
            sample = sample[~given.others(sample)]
        assumed = given if given.curve and wanted.curve else replace(given, curve=wanted.curve)
        linear, shared = assumed.linear(sample), np.flatnonzero(self.places >= 0)
        if wanted.curve is None:
            self._refuse_counts(linear[:, self.columns], found.linear[:, self.used])
        self._check_genes(linear[:, self.places[shared]], found.linear[:, shared], shared)
        self._missing_share()

        rule = normalization(sample, given, self.places, self._leading(), found, self.stated)
        self.is_verified = rule.is_known and found.is_of_counts
        if rule.doubt:
            self.doubts.append(f"{rule.doubt} The query's cells may be misplaced. {_GIVE_COUNTS}")
        elif given.of_counts and wanted.curve and not found.is_of_counts:
            self._doubt_the_reference()
        wanted = Form(wanted.curve, wanted.scaling and wanted.scaling.of(self.present))
        steps = _steps(assumed, wanted, self.columns, rule.step, float(sample.max()))
        self.steps += steps
        return (
            Conversion(self.columns, assumed, wanted, rule.factors)
            if steps or rule.factors
            else Conversion(self.columns)
        )

    def _doubt_the_reference(self) -> None:
        if error := self.found.counts_error:
            shown = (
                f"The same steps take its own counts {error:.0%} of their spread away from their coordinates."
            )
        else:
            shown = "It holds no counts to verify the steps with, so they are taken on trust."
        if error or not self.stated.by_user:
            self.doubts.append(
                "Unlike the query's, the reference's values are not counts times one factor for each cell: they were "
                f"estimated, cleaned, or weighted by gene, as in TPM and TF-IDF. {shown} {_DO_IT}"
            )

    def _refuse_counts(self, new: Any, known: Any) -> None:
        if are_counts(new) and not are_counts(known):
            raise ValueError(
                "The query holds raw counts, and the reference's values do not show how they were normalised. State "
                "that, as in `preparation={'target_sum': 1e4}`, or normalise the query in the same way."
            )

    def _leading(self) -> np.ndarray:
        """The reference's genes that cells are matched by."""
        return np.sort(self.used[self.present][np.argsort(-self.weight[self.present])[:_LEADING]])

    def _check_genes(self, new: csr_matrix, known: csr_matrix, genes: np.ndarray) -> None:
        """``new`` and ``known`` hold these of the reference's genes."""
        names, leading = self.found.expression.var.index, np.flatnonzero(np.isin(genes, self._leading()))
        padded, out_of_step = (genes[mask] for mask in check_genes(new, known, leading, self.places[genes]))
        if len(out_of_step):
            self.doubts.append(
                f"The query's levels of {len(out_of_step):,} genes, such as {listing(names[out_of_step][:3])}, bear no "
                "relation to those in the reference's most similar cells. Unless it is of wholly other cells, its "
                "`var_names` are out of step with its columns, as after sorting the names alone."
            )
        elif self.found.loadings is not None:
            self.places[padded] = -1
            if count := np.isin(padded, self.used).sum():
                self.padding = (
                    f"; {count:,} of these are there but constant, as if padded with zeros by an outer join"
                )
        elif len(padded := np.intersect1d(padded, self.used)):
            self.doubts.append(
                f"{len(padded):,} variables, such as {listing(names[padded][:5])}, are constant in the query, though "
                "not in similar cells of the reference. If they were filled in and not measured, cells are misplaced: "
                "map the reference from the variables that both have."
            )

    def _missing_share(self) -> float:
        missing, has_pcs = ~self.present, self.found.loadings is not None
        share = float(self.weight[missing].sum() / (self.weight.sum() or 1))
        if share <= _MOST_MISSING and (has_pcs or not missing.any()):
            return share
        what = f"genes behind the reference's PCs ({share:.0%} of their weight)"
        names = self.found.expression.var.index[self.used[missing]]
        remedy = "Check that both use the same kind of names, and that the query has all its genes."
        if self.padding:
            remedy = "Map the reference from the genes that both have."
        elif not (self.matrix.var.index.is_unique and names.is_unique):
            remedy = "Run `var_names_make_unique()`: genes are matched by name, and some names repeat."
        raise ValueError(
            f"The query lacks {missing.sum():,} {what if has_pcs else 'variables that the reference was mapped from'}, "
            f"such as {listing(names[:5])}{self.padding}. {remedy}"
        )


def _faults(given: Form, columns: np.ndarray, block: Any) -> np.ndarray:
    return np.column_stack([np.ravel((block > 0).sum(axis=1)) == 0, given.others(block[:, columns])])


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
    if steps or not (old and new and np.allclose(old.mean, new.mean) and np.allclose(old.std, new.std)):
        steps = ["scaling undone"] * bool(old) + steps + ["scaled as the reference"] * bool(new)
    if new is not None and np.isfinite(new.high) and (steps or largest > new.high):
        steps.append(f"clipped at {new.high:g}")
    return steps

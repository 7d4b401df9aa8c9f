"""Reading the genes of both objects in one form, to find the query's cells that are unlike the reference's."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from spacemap._adata.counts import PANEL
from spacemap._adata.projection.expression import Expression, match_genes
from spacemap._core.expression import remainders
from spacemap._core.expression.conversion import Conversion, Projection, Total
from spacemap._core.expression.form import LOG1P, Form
from spacemap._core.rows import Rows, some_rows
from spacemap._core.runtime.threads import Workers

_COMPARED = 3000  # cells of the query; the others take the novelty of the most similar ones


def gene_novelty(
    query: list[Expression],
    reference: list[Expression],
    neighbors: Callable[[np.ndarray], np.ndarray],
    batches: np.ndarray,
    workers: Workers,
    *,
    has_batch_effect: bool,
) -> tuple[np.ndarray, dict[int, bool]] | None:
    """Each cell's novelty, and whether each batch holds several types. None without genes of a known form.

    ``neighbors`` gives the reference's rows that are nearest to some rows of the query.
    """
    if (
        len(batches) < remainders.FEWEST_CELLS
        or not (new := _fullest(query))
        or not (known := _fullest(reference))
    ):
        return None
    places = match_genes(new, known)[0]
    if len(shared := np.flatnonzero(places >= 0)) <= PANEL:
        return None
    ours, theirs = (
        Conversion(genes, matrix.form, Form(LOG1P), Total(1e4, genes))
        for matrix, genes in ((new, places[shared]), (known, shared))
    )
    rows = some_rows(len(batches), _COMPARED)
    values = new.read(rows, ours)
    if len(genes := remainders.variable_genes(values, theirs(known.sample))) <= PANEL:
        return None
    ours, theirs = (replace(each, genes=each.genes[genes]) for each in (ours, theirs))
    needed, found = np.unique(neighbors(rows), return_inverse=True)
    with Workers(1):  # one BLAS thread, for the same bits everywhere
        compared = remainders.compare(
            values[:, genes],
            known.read(needed, theirs),
            found.reshape(len(rows), -1),
            batches[rows],
            has_batch_effect=has_batch_effect,
        )
    novelty = compared.novelty
    if len(rows) < len(batches):
        scores = Rows(new.matrix, Projection(ours, compared.axes, np.zeros(1)))
        novelty = compared.of(np.nan_to_num(scores.take(np.arange(len(batches)), workers)))
        novelty[rows] = compared.novelty
    return novelty, {int(batch): bool(compared.is_varied[batch]) for batch in np.unique(batches[rows])}


def _fullest(matrices: list[Expression]) -> Expression | None:
    """The one with the most genes, and unscaled if possible."""
    usable = (matrix for matrix in matrices if len(matrix.var) > PANEL and matrix.form.curve)
    return max(usable, key=lambda matrix: (len(matrix.var), matrix.form.scaling is None), default=None)

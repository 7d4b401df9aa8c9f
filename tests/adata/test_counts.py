import numpy as np
import pytest
from scipy import sparse

from spacemap._adata.counts import are_counts

rng = np.random.default_rng(0)
COUNTS = rng.poisson(rng.lognormal(0, 0.5, (300, 1)) * rng.lognormal(-1, 1.5, 200)).astype(np.float32)
SIZES = COUNTS.sum(axis=1, keepdims=True)
CLEANED = np.maximum(COUNTS - 0.05 * SIZES * COUNTS.sum(axis=0) / COUNTS.sum(), 0)

# Whether they are counts as they are, and if they are said to be.
MATRICES = {
    "counts": (COUNTS, True, True),
    "a panel of genes": (COUNTS[:, :30], True, True),
    "peaks that are open or not": (np.minimum(COUNTS, 1), False, True),
    "less ambient RNA": (CLEANED, False, True),
    "estimated": (COUNTS * np.where(rng.random(COUNTS.shape) < 0.2, 1.3, 1), False, True),
    "normalised": (COUNTS / SIZES * 1e4, False, False),
    "normalised, then cut down": ((COUNTS / SIZES * 1e4)[:, :100], False, False),
    "cleaned and normalised": (CLEANED / CLEANED.sum(axis=1, keepdims=True), False, False),
    "logged": (np.log1p(COUNTS / SIZES * 100), False, False),
    "centred": (COUNTS - 1, False, False),
    "intensities": (rng.lognormal(3, 2, (300, 60)), False, False),
    "whole intensities": (rng.lognormal(5, 2, (300, 8)).round(), False, False),
    "intensities with zeros": (np.maximum(rng.lognormal(0, 2, (300, 40)) - 1, 0), False, False),
    "nothing": (0 * COUNTS, False, False),
}


@pytest.mark.parametrize("convert", [np.asarray, sparse.csr_matrix, sparse.csc_matrix])
@pytest.mark.parametrize(("values", "plain", "declared"), MATRICES.values(), ids=MATRICES)
def test_what_counts_are(values, plain, declared, convert):
    assert (are_counts(convert(values)), are_counts(convert(values), declared=True)) == (plain, declared)

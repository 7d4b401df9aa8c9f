import numpy as np
import pytest
from scipy.sparse import csr_matrix, random_array

from spacemap._core.map.shared import weigh_by_shared
from spacemap._core.runtime.threads import Workers


@pytest.mark.parametrize("power", [1, 2])
def test_weights_follow_the_jaccard_index_of_sets(power):
    edges = np.triu(random_array((60, 60), density=0.2, random_state=0).toarray(), 1)
    edges[7] = edges[:, 7] = 0  # a cell with no edge
    edges = (edges + edges.T).astype(np.float32)
    around = [{cell, *np.flatnonzero(row)} for cell, row in enumerate(edges)]
    overlap = np.array([[len(a & b) / len(a | b) for b in around] for a in around])
    expected = edges * np.minimum(1, overlap / np.average(overlap, weights=edges)) ** power
    np.testing.assert_allclose(
        weigh_by_shared(csr_matrix(edges), power, Workers(1)).toarray(), expected, rtol=1e-5
    )

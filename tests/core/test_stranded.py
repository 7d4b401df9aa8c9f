import numpy as np
from oracles import neighbors_of

from spacemap._core.fuzzy import fuzzy_graph
from spacemap._core.stranded import rescue
from spacemap._core.threads import Workers


def test_only_a_cell_among_strangers_is_moved():
    y = np.random.default_rng(0).random((2000, 2), np.float32) * 30
    y[1000:, 0] += 100
    neighbors = neighbors_of(y, 10)
    among_strangers, in_the_gap = 0, int(np.argmax(y[:1000, 0]))
    y[among_strangers] = 115, 15
    y[in_the_gap, 0] = 60
    moved = rescue(y, fuzzy_graph(neighbors, Workers()), np.ones(2000, np.float32), Workers())
    assert np.flatnonzero((moved != y).any(axis=1)).tolist() == [among_strangers]
    assert np.linalg.norm(y[neighbors.indices[among_strangers]] - moved[among_strangers], axis=1).min() < 3

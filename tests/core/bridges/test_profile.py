"""Counts along a way, on densities that are known."""

import numpy as np
import pytest
from scipy.stats import norm, poisson

from spacemap._core.bridges.profile import at_least, emptiest, find_dip, fit_bell


def bell(n, centre, sigma):
    return norm.ppf((np.arange(n) + 0.5) / n, centre, sigma)


@pytest.mark.parametrize("seen", [0, 1, 7, 60])
def test_at_least_is_the_poisson_tail(seen):
    assert at_least(seen, 2.7) == pytest.approx(poisson.sf(seen - 1, 2.7), rel=1e-9, abs=0)


def test_a_chain_does_not_widen_the_core_that_it_hangs_from():
    core = fit_bell(np.r_[bell(1000, 0, 0.05), np.linspace(0, 0.5, 100)], 1)
    assert core.sigma == pytest.approx(0.05, rel=0.05)
    assert core.within(0.05, 0.1) == pytest.approx(1000 * (norm.cdf(2) - norm.cdf(1)), rel=0.1)


def test_the_dip_is_the_valley_over_the_lower_peak():
    places = np.sort(np.r_[bell(900, 0, 0.01), bell(300, 1, 0.01), np.linspace(-0.5, 1.5, 1000)])
    dip = find_dip(places, 0.2)
    assert dip.depth == pytest.approx(1 - 100 / 400, abs=0.01)
    assert dip.is_deep


def test_a_slope_is_no_dip():
    assert find_dip(np.linspace(0, 1, 2000) ** 2 * 2 - 0.5, 0.2).depth < 0.02


def test_the_emptiest_stretch_may_lie_at_an_end():
    assert emptiest(np.array([-1, 0.1, 0.3, 0.6, 2])) == pytest.approx(0.4)

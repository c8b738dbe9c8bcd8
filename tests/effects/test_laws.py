"""Check the mixing distributions against numerical integration and scipy.

Given a random effect u, a policyholder's likelihood is proportional to u^a exp(-b u). For counts,
a is the number of past claims and b is their a priori expected number.
"""

import numpy as np
import pytest
from scipy import stats

from credfit.effects.gamma import GammaLaw
from credfit.effects.law import MixingLaw
from credfit.effects.lognormal import LognormalLaw
from tests.helpers import close, over_log_scale


@pytest.mark.parametrize("order", [-1, 2])
@pytest.mark.parametrize("variance", [0.05, 4.0])
def test_interpolated_lognormal_moments_match_numerical_integration(variance, order):
    # The first two values of a are frequent enough to be interpolated, and the third is not.
    a = np.repeat([0.0, 3.0, 7.0], [21_000, 21_000, 9])
    b = np.tile(np.geomspace(1e-4, 300, 67), 627)
    moments = LognormalLaw(variance).moment(a, b, order)

    def log_integral(a, b):
        """Integrate the likelihood times the normal prior over z = log u, up to a constant."""
        return over_log_scale(lambda z: a * z - b * np.exp(z) - z * z / 2 / variance)

    for i in (0, 40, 66, 21_000, 21_030, 42_008):
        expected = np.exp(log_integral(a[i] + order, b[i]) - log_integral(a[i], b[i]))
        close(moments[i], expected, 1e-8)


def test_the_general_mixed_poisson_series_matches_the_negative_binomial():
    rate = np.array([0.3, 4.0, 900.0])
    a = np.array([0.0, 2.0, 500.0])
    b = np.array([0.0, 1.5, 400.0])
    # The base class's method gives the series that a law without a closed form would use.
    series = MixingLaw.poisson_mixture(GammaLaw(0.5), rate, a, b)
    expected = stats.nbinom(2 + a, (2 + b) / (2 + b + rate))
    close([series.mean(), series.var()], expected.stats())
    rows = np.arange(3)
    for x in expected.ppf([[0.01], [0.6], [0.999]]):
        close(series.evaluate("cdf", rows, x), expected.cdf(x))
        close(series.evaluate("sf", rows, x), expected.sf(x))
    draws_of_row_1 = series.draw(np.ones(4000, dtype=int), np.random.default_rng(0))
    close(draws_of_row_1.mean(), expected.mean()[1], 0.04)

import numpy as np
import pytest
from scipy import stats

from credfit.effects.gamma import GammaLaw
from credfit.effects.law import Law
from credfit.effects.lognormal import LognormalLaw
from tests.helpers import close, over_log_scale


@pytest.mark.parametrize("order", [-1, 2])
@pytest.mark.parametrize("variance", [0.05, 4.0])
def test_a_large_portfolios_lognormal_moments_are_the_integrals(variance, order):
    a, b = (
        np.repeat([0.0, 3.0, 7.0], [21_000, 21_000, 9]),
        np.tile(np.geomspace(1e-4, 300, 67), 627),
    )
    found = LognormalLaw(variance).moment(a, b, order)
    for i in (0, 40, 66, 21_000, 21_030, 42_008):
        shifted, plain = (
            over_log_scale(
                lambda z, a=a[i] + j, b=b[i]: a * z - b * np.exp(z) - z * z / 2 / variance
            )
            for j in (order, 0)
        )
        close(found[i], np.exp(shifted - plain), 1e-8)


def test_the_count_of_a_law_without_a_closed_form_is_summed_as_a_series():
    rate, a, b = np.array([[0.3, 4.0, 900.0], [0.0, 2.0, 500.0], [0.0, 1.5, 400.0]])
    law = Law.poisson_mixture(GammaLaw(0.5), rate, a, b)
    expected, rows = stats.nbinom(2 + a, (2 + b) / (2 + b + rate)), np.arange(3)
    close([law.mean(), law.var()], expected.stats())
    for x in expected.ppf([[0.01], [0.6], [0.999]]):
        close([law.at("cdf", rows, x), law.at("sf", rows, x)], [expected.cdf(x), expected.sf(x)])
    draws = law.draw(np.ones(4000, dtype=int), np.random.default_rng(0))
    close(draws.mean(), expected.mean()[1], 0.04)

"""Tests of the special functions and of the lognormal integral, against their definitions."""

import mpmath as mp
import numpy as np
import pytest

from credfit.effects.lognormal import LognormalLaw
from credfit.numerics import special
from credfit.numerics.jet import Jet
from tests.helpers import close, over_log_scale


def stirling_remainder(z):
    """Return log Gamma(x) less Stirling's approximation to it, at x = 1 / z."""
    x = 1 / z
    return mp.loggamma(x) - (x - 0.5) * mp.log(x) + x - mp.log(2 * mp.pi) / 2


def log_gamma_moment(variance, order):
    """Return log E[u^order] for a gamma variable u with mean one and this variance."""
    return mp.loggamma(1 / variance + order) - mp.loggamma(1 / variance) + order * mp.log(variance)


@pytest.mark.parametrize("x", [1e-7, 1e-3, 0.0999, 0.1001, 0.7, 30.0])
@pytest.mark.parametrize(
    ("ours", "definition"),
    [
        (special.log1p_remainder, lambda x: (x - mp.log1p(x)) / x**2),
        (special.expm1_remainder, lambda x: (mp.expm1(x) - x) / x**2),
        (special.stirling_remainder, stirling_remainder),
        (lambda v: special.log1p_over(v, 3.0), lambda v: mp.log1p(3 * v) / v),
        (lambda v: special.log_gamma_moment(v, 7.5), lambda v: log_gamma_moment(v, 7.5)),
        (lambda p: special.log_power_mean(0.5, p), lambda p: log_gamma_moment(p * p / 2, 1 / p)),
    ],
)
def test_the_value_and_two_derivatives_agree_with_80_digits(ours, definition, x):
    """The functions change from a power series to a closed form at 0.1."""
    jet = ours(Jet.variable(np.float64(x), 0))
    with mp.workdps(80):
        exact = [float(d) for d in mp.diffs(definition, mp.mpf(x), 2)]
    close([jet.value, jet.first[0], jet.second[0, 0]], exact, 1e-8, 1e-10)


@pytest.mark.parametrize("variance", [1e-4, 0.05, 1.0, 4.0])
@pytest.mark.parametrize("a", [0.0, 0.3, 1.0, 12.0, 4000.0])
def test_the_lognormal_integral(variance, a):
    """Compare log E[u^a exp(-b u)] with a numerical integral over z = log u."""
    b = np.array([1e-3, 0.05, 2.0, 90.0, 5000.0])
    exact = [
        over_log_scale(lambda z, b=each: a * z - b * np.exp(z) - z * z / (2 * variance))
        for each in b
    ]
    ours = LognormalLaw(variance).log_mixing_integral(np.full(5, a), b) + 0.5 * np.log(
        2 * np.pi * variance
    )
    close(ours, exact, 0, 1e-8)

"""The gamma mixing distribution, which is conjugate to Poisson counts and to gamma claim sizes.

Given a random variable u, a policyholder's likelihood is proportional to u^A exp(-B u). For counts,
A is the number of past claims and B is their a priori expected number. The arguments ``a`` and
``b`` are arrays of A and B. If u is gamma with mean one and variance v, then its posterior is gamma
with shape 1 / v + A and rate 1 / v + B, and the marginal likelihood M = E[u^A exp(-B u)] has

    log M(A, B) = log E[u^A] - (A + 1 / v) log(1 + v B).

The formulas are written in v, not in the shape 1 / v, so that they hold at v = 0 too. The methods
are those of `MixingLaw`. A `Jet` is an array with its first and second derivatives, which a fit
passes in the place of plain numbers. A `Value` is either, and ``value_of`` strips the derivatives.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from credfit.distributions.closed_form import NegativeBinomial
from credfit.distributions.distribution import Predictive
from credfit.effects.law import MixingLaw
from credfit.numerics.jet import Array, Jet, Value, compose, value_of
from credfit.numerics.special import log1p_over, log_gamma_moment, log_gamma_moments, tabulated

_SMALL_VARIANCE = 1e-3  # Below this, the terms of `_log_rate_term`'s derivatives cancel.
_NEGLIGIBLE_TAIL = 1e-13  # the posterior probability on each side of `posterior_range`
_V, _B, _A = range(3)  # the numbers of the variables in `_log_rate_term`'s derivatives


def _log_rate_term(a: Value, b: Jet, variance: Value) -> Jet:
    """Return -(A + 1 / v) log(1 + v B) with its first and second derivatives.

    Jet arithmetic would give the same result. The partial derivatives are written out because that
    takes fewer passes over the arrays, and ``compose`` then applies the chain rule.
    """
    v = value_of(variance)
    posterior_shape = value_of(a) + 1.0 / v
    product = v * b.value
    log_term = np.log1p(product)
    reciprocal = 1.0 / (1.0 + product)
    dlog_dv = b.value * reciprocal
    minus_dlog_db = reciprocal * -v

    # The derivative in v has one part through the shape, and one through the logarithm.
    through_shape = log_term * v**-2
    through_log = posterior_shape * dlog_dv
    first = {_V: through_shape - through_log, _B: posterior_shape * minus_dlog_db}
    second = {
        (_V, _V): dlog_dv * (through_log + 2.0 * v**-2) - through_shape * (2.0 / v),
        (_B, _B): first[_B] * minus_dlog_db,
        (_V, _B): (b.value - value_of(a)) * (reciprocal * reciprocal),
    }
    if isinstance(a, Jet):
        first[_A] = -log_term
        second[_V, _A] = -dlog_dv
        second[_B, _A] = minus_dlog_db
    return compose(Jet(-posterior_shape * log_term, first, second), {_V: variance, _B: b, _A: a})


@dataclass(frozen=True)
class GammaLaw(MixingLaw):
    """The gamma distribution with mean one. With a variance of zero, u is the constant one."""

    variance: Value = 0.0

    def log_mixing_integral(self, counts: Array, b: Value, a_per_count: Value = 1.0) -> Value:
        """Return log M(A, B), where A is ``counts`` times ``a_per_count``."""
        v = self.variance
        if isinstance(v, float) and v == 0.0:
            return -b
        # Both branches give log E[u^A], computed once for each distinct count.
        if isinstance(a_per_count, float) and a_per_count == 1.0:
            log_prior_moment = log_gamma_moments(v, counts)
        else:
            log_prior_moment = tabulated(lambda n: log_gamma_moment(v, n * a_per_count), counts)
        if isinstance(b, Jet) and np.ndim(value_of(v)) == 0 and value_of(v) > _SMALL_VARIANCE:
            return _log_rate_term(counts * a_per_count, b, v) + log_prior_moment
        # log1p_over(v, b) is log(1 + v b) / v, which stays accurate as v tends to zero.
        return log_prior_moment + log1p_over(v, b) * (counts * -(a_per_count * v) - 1.0)

    def moment(self, a: Array, b: Array, order: int) -> Array:
        """Return the posterior mean of u^order, which may be infinite for a negative order.

        It is the product of (shape + j) / rate over j = 0, ..., order - 1. For a negative order it
        is the reciprocal of that product over j = order, ..., -1.
        """
        v = self.variance
        steps = range(order) if order > 0 else range(order, 0)
        with np.errstate(divide="ignore"):
            factors = [np.maximum(1.0 + v * (a + j), 0.0) / (1.0 + v * b) for j in steps]
            product = np.prod(factors, axis=0)
            return product if order > 0 else 1.0 / product

    def log_laplace_transform(self, a: Array, b: Array, s: Array) -> Array:
        """Return the log of the posterior mean of exp(-s u), which is -shape log(1 + s / rate)."""
        v = self.variance
        return -(1.0 + v * a) * log1p_over(v, s / (1.0 + v * b))

    def posterior_range(self, a: Array, b: Array) -> tuple[Array, Array]:
        """Return an extreme lower and an extreme upper quantile of the posterior of u."""
        if not self.variance:
            return np.ones_like(b), np.ones_like(b)
        shape = 1.0 / self.variance + a
        rate = 1.0 / self.variance + b
        low = special.gammaincinv(shape, _NEGLIGIBLE_TAIL) / rate
        high = special.gammainccinv(shape, _NEGLIGIBLE_TAIL) / rate
        return low, high

    def quantile(self, q: float) -> float:
        v = self.variance
        return special.gammaincinv(1.0 / v, q) * v if v else 1.0

    @property
    def min_b(self) -> float:
        """The B below which M(A, B) is infinite, because the posterior rate is negative."""
        return -1.0 / self.variance if self.variance else -np.inf

    def poisson_mixture(self, rate: Array, a: Array, b: Array) -> Predictive:
        """Return the distribution of a Poisson count with mean ``rate`` u, over u's posterior."""
        v = self.variance
        return NegativeBinomial(rate * self.moment(a, b, 1), overdispersion=v / (1 + v * a))

"""The lognormal mixing distribution of the two GLMMs, and their predictive distributions.

Given a random variable u, a policyholder's likelihood is proportional to u^A exp(-B u). For counts,
A is the number of past claims and B is their a priori expected number. The arguments ``a`` and
``b`` are arrays of A and B. For a lognormal u the marginal likelihood M(A, B) = E[u^A exp(-B u)]
has no closed form, so it is computed by quadrature over log u.

A `LogEffectPosterior` is the posterior density of log u, located by its mode. It supplies the
quadrature nodes and random draws. A `Predictive` is a vector of distributions, one for each priced
row, and ``rows`` is an array of row numbers. A `Mixture` is a `Predictive` that evaluates its cdf
at each pair of a row and an x as a weighted sum over components, which here are the quadrature
nodes. A `Value` is a number or an array, which during a fit also carries its derivatives.
"""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import interpolate, special

from credfit.distributions.closed_form import GB2, NegativeBinomial
from credfit.distributions.distribution import Predictive
from credfit.distributions.mixtures import Components, Mixture
from credfit.effects.law import MixedPoisson, MixingLaw
from credfit.numerics.jet import Array, Value, exp
from credfit.numerics.quadrature import LogEffectPosterior, log_lognormal_integral

_MIN_TO_INTERPOLATE = 20_000  # With this many policyholders of one A, a spline saves time.
_KNOT_SPACING = 0.01  # in log B, at which a cubic spline is as exact as the quadrature
_MAX_INTERPOLATED_B = 1e9  # B is interpolated between 1 / this and this, to limit the knots.


@dataclass(frozen=True)
class LognormalLaw(MixingLaw):
    """The distribution of u when log u is normal with this ``variance`` and ``mean``."""

    variance: Value
    mean: Value = 0.0

    def log_mixing_integral(self, counts: Array, b: Value, a_per_count: Value = 1.0) -> Value:
        """Return log M(A, B), where A is ``counts`` times ``a_per_count``."""
        a = counts * a_per_count
        # log_centred_m is log M for u / exp(mean), whose log has mean zero.
        return a * self.mean + log_lognormal_integral(a, b * exp(self.mean), self.variance)

    def moment(self, a: Array, b: Array, order: int) -> Array:
        """Return the posterior mean of u^order.

        In a large portfolio, many policyholders have the same A. Their moments are interpolated in
        B, and the others are integrated one by one.
        """
        moments = np.empty(len(a))
        remaining = np.ones(len(a), dtype=bool)
        distinct_a, frequencies = np.unique(a, return_counts=True)
        for common_a in distinct_a[frequencies >= _MIN_TO_INTERPOLATE]:
            chosen = (a == common_a) & (b > 1.0 / _MAX_INTERPOLATED_B) & (b < _MAX_INTERPOLATED_B)
            moments[chosen] = self._interpolated_moment(common_a, b[chosen], order)
            remaining &= ~chosen
        moments[remaining] = super().moment(a[remaining], b[remaining], order)
        return moments

    def _interpolated_moment(self, a: float, b: Array, order: int) -> Array:
        """Return the posterior moments for one A, from a cubic spline of their log in log B."""
        log_b = np.log(b)
        # Two more knots at each end keep the data away from the spline's least accurate pieces.
        start = log_b.min(initial=0.0) - 2 * _KNOT_SPACING
        stop = log_b.max(initial=0.0) + 3 * _KNOT_SPACING
        knots = np.arange(start, stop, _KNOT_SPACING)
        at_knots = super().moment(np.full(len(knots), a), np.exp(knots), order)
        return np.exp(interpolate.CubicSpline(knots, np.log(at_knots))(log_b))

    def posterior_of_log(self, a: Array, b: Array) -> LogEffectPosterior:
        """Return the posterior of log u, by shifting that of log u - mean."""
        centred = LogEffectPosterior.of(a, b * np.exp(self.mean), self.variance)
        return LogEffectPosterior(centred.mode + self.mean, centred.b_u_at_mode, centred.variance)

    def posterior_range(self, a: Array, b: Array) -> tuple[Array, Array]:
        """Return the limits outside which the posterior probability of u is negligible."""
        posterior = self.posterior_of_log(a, b)
        left, right = posterior.ends()
        return np.exp(posterior.mode + left), np.exp(posterior.mode + right)

    def quantile(self, q: float) -> float:
        return np.exp(self.mean + np.sqrt(self.variance) * special.ndtri(q))

    @property
    def min_b(self) -> float:
        """The B below which M(A, B) is infinite. A lognormal has no exponential moments."""
        return 0.0

    def poisson_mixture(self, rate: Array, a: Array, b: Array) -> Predictive:
        """Return the distribution of a Poisson count with mean ``rate`` u, over u's posterior."""
        return PoissonLognormal(rate, a, b, self)


@dataclass(frozen=True)
class _LognormalMixture(Mixture):
    """A response whose distribution given u is averaged over the posterior of u.

    ``scale`` is the mean of each row's response at u = 1. ``law`` is the prior of u, and ``a`` and
    ``b`` describe the past of the row's policyholder.
    """

    scale: Array
    a: Array
    b: Array
    law: LognormalLaw

    @abstractmethod
    def conditional(self, rows: Array, log_u: Array) -> Predictive:
        """Return the distribution of the response of ``rows[i]`` given ``log_u[i]``, for each i."""

    @abstractmethod
    def curvature(self, rows: Array, x: Array) -> Array:
        """Return roughly the curvature, in log u, of the conditional log density at x.

        The greater it is, the faster the conditional cdf changes with log u, and the closer the
        quadrature nodes must be.
        """

    @cached_property
    def _posterior(self) -> LogEffectPosterior:
        return self.law.posterior_of_log(self.a, self.b)

    @cached_property
    def _integration_limits(self) -> tuple[Array, Array]:
        """The lower and upper limits of log u, as differences from its posterior mode."""
        return self._posterior.ends()

    def max_components(self, rows: Array, x: Array) -> Array:
        left, right = self._integration_limits
        width = right[rows] - left[rows]
        return self._posterior.take(rows).nodes_needed(width, self.curvature(rows, x))

    def components(self, rows: Array, x: Array) -> Components:
        point, log_u, weight = self._posterior.take(rows).grid(self.curvature(rows, x))
        at_nodes = self.conditional(rows[point], log_u)
        return Components(point, weight, at_nodes, np.arange(len(point)))

    def draw(self, rows: Array, rng: np.random.Generator) -> Array:
        log_u = self._posterior.take(rows).draw(rng)
        return self.conditional(rows, log_u).draw(np.arange(len(rows)), rng)


class PoissonLognormal(_LognormalMixture):
    """A count that is Poisson with mean ``scale`` u, given u."""

    def mean(self) -> Array:
        return self.scale * self.law.moment(self.a, self.b, 1)

    def var(self) -> Array:
        return MixedPoisson(self.scale, self.a, self.b, self.law).var()

    def lattice_denominator(self) -> Array:
        """Return ones, because the values are whole numbers."""
        return np.ones(len(self.scale))

    def conditional(self, rows: Array, log_u: Array) -> Predictive:
        poisson_mean = self.scale[rows] * np.exp(log_u)
        return NegativeBinomial(poisson_mean, overdispersion=np.zeros(len(rows)))

    def curvature(self, rows: Array, x: Array) -> Array:
        """Return the Poisson mean where the cdf changes fastest: x, if the mean can reach it."""
        _, right = self._integration_limits
        highest_mean = self.scale[rows] * np.exp(self._posterior.mode[rows] + right[rows])
        return np.minimum(x, highest_mean)


@dataclass(frozen=True)
class GammaLognormal(_LognormalMixture):
    """An average claim that is gamma with mean ``scale`` / u and shape 1 / ``dispersion``."""

    dispersion: Array

    def mean(self) -> Array:
        return self.scale * self.law.moment(self.a, self.b, -1)

    def var(self) -> Array:
        squared_conditional_mean = self.scale**2 * self.law.moment(self.a, self.b, -2)
        return squared_conditional_mean * (1.0 + self.dispersion) - self.mean() ** 2

    def conditional(self, rows: Array, log_u: Array) -> Predictive:
        mean = self.scale[rows] * np.exp(-log_u)
        # A GB2 with no variance between policyholders is the gamma distribution.
        return GB2(mean, within=self.dispersion[rows], between=np.zeros(len(rows)))

    def curvature(self, rows: Array, x: Array) -> Array:
        return 1.0 / self.dispersion[rows]

"""The mixing distribution (law) of a policyholder's random effect, and the mixed Poisson count.

In the frequency and severity models, a policyholder's likelihood given a positive random variable
u is proportional to u^A exp(-B u). For Poisson counts u is the random effect, A is the number of
past claims, and B is their a priori expected number. For gamma claim sizes u is proportional to the
reciprocal of the effect. So a model needs little more of u than the integral

    M(A, B) = E[u^A exp(-B u)].

log M is the policyholder's term of the marginal log-likelihood, and a posterior moment is the ratio
M(A + j, B) / M(A, B). The arguments ``a`` and ``b`` below are arrays of A and B.

A `Value` is a number or an array, which during a fit also carries its derivatives. A `Predictive`
is a vector of distributions, one for each priced row. In its methods, ``rows`` is an array of row
numbers, and ``evaluate`` gives the cdf, the survival function or the limited mean at each x.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import optimize, special

from credfit.distributions.distribution import FunctionName, Predictive, discrete_quantile
from credfit.distributions.mixtures import sum_over_support
from credfit.errors import DataError
from credfit.numerics.jet import Array, Value

_MAX_TERMS = 10_000_000  # All the terms of one row's series must fit in memory together.
_POISSON_MARGIN = 8.0  # A series runs this many standard deviations beyond a Poisson mean.
_PROBABILITY_TOLERANCE = 1e-12  # of the lower tail probability that gives the shortest interval


class MixingLaw(ABC):
    """The prior distribution of u, at given values of its parameters."""

    @abstractmethod
    def log_mixing_integral(self, counts: Array, b: Value, a_per_count: Value = 1.0) -> Value:
        """Return log M(A, B), where A is ``counts`` times ``a_per_count``.

        A is given as a product so that a term in A alone can be computed once for each count.
        """

    @abstractmethod
    def quantile(self, q: float) -> float:
        """Return the quantile of the prior distribution of u at the probability q."""

    @property
    @abstractmethod
    def min_b(self) -> float:
        """The B below which M(A, B) is infinite."""

    @abstractmethod
    def posterior_range(self, a: Array, b: Array) -> tuple[Array, Array]:
        """Return the limits outside which u has a posterior probability below 1e-12."""

    def log_laplace_transform(self, a: Array, b: Array, s: Array) -> Array:
        """Return the log of the posterior mean of exp(-s u)."""
        return self.log_mixing_integral(a, b + s) - self.log_mixing_integral(a, b)

    def moment(self, a: Array, b: Array, order: int) -> Array:
        """Return the posterior mean of u^order."""
        return np.exp(self.log_mixing_integral(a + order, b) - self.log_mixing_integral(a, b))

    def poisson_mixture(self, rate: Array, a: Array, b: Array) -> Predictive:
        """Return the distribution of a Poisson count with mean ``rate`` u, over u's posterior.

        The default sums a series. A subclass overrides it if it has a faster form.
        """
        return MixedPoisson(rate, a, b, self)


@dataclass(frozen=True)
class MixedPoisson(Predictive):
    """A Poisson count N with mean ``rate`` u, where u has the posterior of ``law`` given a and b.

    It works for any mixing law, because each probability is a ratio of two values of M.
    """

    rate: Array
    a: Array
    b: Array
    law: MixingLaw

    def fastest_form(self) -> Predictive:
        """Return the same distribution in the law's own form, such as the negative binomial."""
        return self.law.poisson_mixture(self.rate, self.a, self.b)

    def mean(self) -> Array:
        return self.rate * self.law.moment(self.a, self.b, 1)

    def var(self) -> Array:
        mean = self.mean()
        return mean + self.rate**2 * self.law.moment(self.a, self.b, 2) - mean * mean

    def lattice_denominator(self) -> Array:
        return np.ones(len(self.rate))

    def pmf(self, rows: Array, n: Array) -> Array:
        """Return P(N = n), which is (rate^n / n!) M(A + n, B + rate) / M(A, B)."""
        rate = self.rate[rows]
        log_m_with_n = self.law.log_mixing_integral(self.a[rows] + n, self.b[rows] + rate)
        log_ratio = log_m_with_n - self._log_m_of_history[rows]
        return np.exp(special.xlogy(n, rate) - special.gammaln(n + 1.0) + log_ratio)

    @cached_property
    def _log_m_of_history(self) -> Array:
        return self.law.log_mixing_integral(self.a, self.b)

    def truncated_support(self) -> tuple[Array, Array]:
        """Return each row's first count, and its number of counts, for a series over N.

        The counts outside that range have a negligible probability.
        """
        lowest_u, highest_u = self.law.posterior_range(self.a, self.b)
        lowest_mean = self.rate * lowest_u
        highest_mean = self.rate * highest_u
        first = np.floor(np.maximum(lowest_mean - _POISSON_MARGIN * np.sqrt(lowest_mean), 0.0))
        # The last term allows for the skewness of a count with a small mean.
        stop = np.ceil(highest_mean + _POISSON_MARGIN * np.sqrt(highest_mean) + _POISSON_MARGIN)
        n_counts = stop - first
        if n_counts.max(initial=0) > _MAX_TERMS:
            raise DataError(
                f"The claim count's tail needs more than {_MAX_TERMS:,} terms. Use rvs, or a "
                "frequency model with a lighter tail."
            )
        return first, n_counts.astype(np.intp)

    def evaluate(self, function: FunctionName, rows: Array, x: Array) -> Array:
        first, n_counts = self.truncated_support()

        def count_and_probability(point: Array, k: Array) -> tuple[Array, Array]:
            row = rows[point]
            count = first[row] + k
            return count, self.pmf(row, count)

        return sum_over_support(function, x, n_counts[rows], count_and_probability)

    def draw(self, rows: Array, rng: np.random.Generator) -> Array:
        """Draw by inverting the cdf at uniform random numbers."""
        return discrete_quantile(self, rows, rng.random(len(rows)), np.ones(len(rows)))

    def max_dependence_coefficient(self) -> Array:
        """Return the coefficient gamma above which `log_dependence_factor` is infinite."""
        with np.errstate(divide="ignore", invalid="ignore"):
            limit = np.log1p((self.b - self.law.min_b) / self.rate)
        return np.where(self.rate > 0, limit, np.inf)

    def log_dependence_factor(self, gamma: float) -> Array:
        """Return the log of the dependence factor D = E[N exp(gamma N)] / E[N] (Jeong 2020).

        D multiplies the premium when the mean claim size has the factor exp(gamma N). It equals
        exp(gamma) M(A + 1, B - rate (exp(gamma) - 1)) / M(A + 1, B), and may be infinite.
        """
        is_finite = (gamma <= 0) | (gamma < self.max_dependence_coefficient())
        change_in_b = -self.rate * np.expm1(gamma) * is_finite
        log_ratio = self.law.log_laplace_transform(self.a + 1.0, self.b, change_in_b)
        return np.where(is_finite, gamma + log_ratio, np.inf)


def shortest_interval(quantile: Callable[[float], float], alpha: float) -> tuple[float, float]:
    """Return the shortest interval of probability 1 - alpha, given a quantile function.

    The search is over the probability below the interval, which lies between 0 and alpha.
    """

    def interval(lower_tail: float) -> tuple[float, float]:
        with np.errstate(divide="ignore"):
            return float(quantile(lower_tail)), float(quantile(lower_tail + 1.0 - alpha))

    def length(lower_tail: float) -> float:
        low, high = interval(lower_tail)
        return high - low

    search = optimize.minimize_scalar(
        length, bounds=(0.0, alpha), method="bounded", options={"xatol": _PROBABILITY_TOLERANCE}
    )
    # The search never tries a bound, and 0 is the answer for a density that only decreases.
    return interval(min(search.x, 0.0, key=length))

"""Laws of a random effect u, known through M(A, B) = E[u^A exp(-B u)].

A policyholder's history leaves only A and B behind: log M is its share of the likelihood, and
a posterior moment is a ratio of two values of M.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import optimize, special

from credfit.distributions.distribution import Predictive, discrete_quantile
from credfit.distributions.mixtures import sum_over_lattice
from credfit.errors import DataError
from credfit.numerics.jet import Array, Value

_MOST_TERMS = 10_000_000


class Law(ABC):
    """A law at given parameters, which are jets while a model is fitted."""

    @abstractmethod
    def log_m(self, counts: Array, b: Value, unit: Value = 1.0) -> Value:
        """log M(counts * unit, b)."""

    @abstractmethod
    def quantile(self, q: float) -> float:
        """A quantile of u before any experience."""

    @property
    @abstractmethod
    def least_b(self) -> float:
        """The B below which M is infinite."""

    @abstractmethod
    def posterior_range(self, a: Array, b: Array) -> tuple[Array, Array]:
        """Limits outside which u has a probability below 1e-12, given a history."""

    def log_tilt(self, a: Array, b: Array, change: Array) -> Array:
        """log E[exp(-change u)] given a history."""
        return self.log_m(a, b + change) - self.log_m(a, b)

    def moment(self, a: Array, b: Array, order: int) -> Array:
        """E[u^order] given a history."""
        return np.exp(self.log_m(a + order, b) - self.log_m(a, b))

    def poisson_mixture(self, rate: Array, a: Array, b: Array) -> Predictive:
        """The law of a count with mean ``rate`` u, given a history. By default it is a series."""
        return MixedPoisson(rate, a, b, self)


@dataclass(frozen=True)
class MixedPoisson(Predictive):
    """Counts with mean ``rate`` u, where u follows the law given the history (a, b)."""

    rate: Array
    a: Array
    b: Array
    law: Law

    def predictive(self) -> Predictive:
        """The same law, in the quickest form that it has."""
        return self.law.poisson_mixture(self.rate, self.a, self.b)

    def mean(self) -> Array:
        return self.rate * self.law.moment(self.a, self.b, 1)

    def var(self) -> Array:
        mean = self.mean()
        return mean + self.rate**2 * self.law.moment(self.a, self.b, 2) - mean * mean

    def lattice(self) -> Array:
        return np.ones(len(self.rate))

    def at(self, what: str, rows: Array, x: Array) -> Array:
        first, counts = (ends[rows] for ends in self.term_range())
        return sum_over_lattice(
            what, x, counts, lambda i, k: (first[i] + k, self.mass(rows[i], first[i] + k))
        )

    def draw(self, rows: Array, rng: np.random.Generator) -> Array:
        return discrete_quantile(self, rows, rng.random(len(rows)), np.ones(len(rows)))

    def gamma_limit(self) -> Array:
        """The gamma above which E[N exp(gamma N)] is infinite."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(
                self.rate > 0, np.log1p((self.b - self.law.least_b) / self.rate), np.inf
            )

    def log_dependence(self, gamma: float) -> Array:
        """log(E[N exp(gamma N)] / E[N]), which is infinite past the limit."""
        is_finite = (gamma <= 0) | (gamma < self.gamma_limit())
        change = -self.rate * np.expm1(gamma) * is_finite
        return np.where(is_finite, gamma + self.law.log_tilt(self.a + 1.0, self.b, change), np.inf)

    def term_range(self) -> tuple[Array, Array]:
        """The first count, and the number of counts, that hold all but 1e-12 of the law."""
        low, high = (self.rate * u for u in self.law.posterior_range(self.a, self.b))
        first = np.floor(np.maximum(low - 8.0 * np.sqrt(low), 0.0))
        counts = np.ceil(high + 8.0 * np.sqrt(high) + 8.0) - first
        if counts.max(initial=0) > _MOST_TERMS:
            raise DataError(
                f"The claim count's tail needs more than {_MOST_TERMS:,} terms. Use rvs, or a "
                "frequency model with a lighter tail."
            )
        return first, counts.astype(np.intp)

    def mass(self, rows: Array, n: Array) -> Array:
        rate, a, b = self.rate[rows], self.a[rows], self.b[rows]
        evidence = self.law.log_m(a + n, b + rate) - self._log_m[rows]
        return np.exp(special.xlogy(n, rate) - special.gammaln(n + 1.0) + evidence)

    @cached_property
    def _log_m(self) -> Array:
        return self.law.log_m(self.a, self.b)


def shortest_interval(quantile: Callable[[float], float], alpha: float) -> tuple[float, float]:
    """The shortest interval that holds 1 - alpha of a law with this quantile function."""

    def ends(below: float) -> tuple[float, float]:
        with np.errstate(divide="ignore"):
            return float(quantile(below)), float(quantile(below + 1.0 - alpha))

    def length(below: float) -> float:
        low, high = ends(below)
        return high - low

    found = optimize.minimize_scalar(
        length, bounds=(0.0, alpha), method="bounded", options={"xatol": 1e-12}
    )
    return ends(min(found.x, 0.0, key=length))

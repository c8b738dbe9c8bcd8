"""The lognormal law, and the predictive laws that are sums over its quadrature nodes."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import interpolate, special

from credfit.distributions.closed_form import GB2, NegativeBinomial
from credfit.distributions.distribution import Predictive
from credfit.distributions.mixtures import Mixture, Parts
from credfit.effects.law import Law, MixedPoisson
from credfit.numerics.jet import Array, Value, exp
from credfit.numerics.quadrature import Peak, log_centred_m

_STEP = 0.01  # in log B, at which a cubic spline is as exact as the quadrature
_MANY = 20_000


@dataclass(frozen=True)
class LognormalLaw(Law):
    """log u is normal with this variance and mean."""

    variance: Value
    mean: Value = 0.0

    def log_m(self, counts: Array, b: Value, unit: Value = 1.0) -> Value:
        a = counts * unit
        return a * self.mean + log_centred_m(a, b * exp(self.mean), self.variance)

    def moment(self, a: Array, b: Array, order: int) -> Array:
        """Where many histories share their A, it is interpolated in B."""
        result, is_left = np.empty(len(a)), np.ones(len(a), dtype=bool)
        values, counts = np.unique(a, return_counts=True)
        for value in values[counts >= _MANY]:
            rows = (a == value) & (b > 1e-9) & (b < 1e9)
            x = np.log(b[rows])
            grid = np.arange(x.min(initial=0.0) - 2 * _STEP, x.max(initial=0.0) + 3 * _STEP, _STEP)
            exact = Law.moment(self, np.full(len(grid), value), np.exp(grid), order)
            result[rows] = np.exp(interpolate.CubicSpline(grid, np.log(exact))(x))
            is_left &= ~rows
        result[is_left] = Law.moment(self, a[is_left], b[is_left], order)
        return result

    def peak(self, a: Array, b: Array) -> Peak:
        """The posterior of log u."""
        centred = Peak.of(a, b * np.exp(self.mean), self.variance)
        return Peak(centred.mode + self.mean, centred.pull, centred.variance)

    def posterior_range(self, a: Array, b: Array) -> tuple[Array, Array]:
        peak = self.peak(a, b)
        left, right = peak.ends()
        return np.exp(peak.mode + left), np.exp(peak.mode + right)

    def quantile(self, q: float) -> float:
        return np.exp(self.mean + np.sqrt(self.variance) * special.ndtri(q))

    @property
    def least_b(self) -> float:
        return 0.0

    def poisson_mixture(self, rate: Array, a: Array, b: Array) -> Predictive:
        return PoissonLognormal(rate, a, b, self)


@dataclass(frozen=True)
class _OverLognormal(Mixture):
    """A law whose mean is ``scale`` times a power of u, over u's lognormal posterior."""

    scale: Array
    a: Array
    b: Array
    law: LognormalLaw

    @cached_property
    def _peak(self) -> Peak:
        return self.law.peak(self.a, self.b)

    @abstractmethod
    def given(self, rows: Array, log_u: Array) -> Predictive:
        """The law of these rows, were log u known."""

    @abstractmethod
    def sharpness(self, rows: Array, x: Array) -> Array:
        """The curvature in log u of that law at x, which sets the number of nodes."""

    @cached_property
    def _ends(self) -> tuple[Array, Array]:
        return self._peak.ends()

    def part_counts(self, rows: Array, x: Array) -> Array:
        span = self._ends[1][rows] - self._ends[0][rows]
        return self._peak.take(rows).nodes_needed(span, self.sharpness(rows, x))

    def parts(self, rows: Array, x: Array) -> Parts:
        owner, log_u, weights = self._peak.take(rows).grid(self.sharpness(rows, x))
        return owner, weights, self.given(rows[owner], log_u), np.arange(len(owner))

    def draw(self, rows: Array, rng: np.random.Generator) -> Array:
        return self.given(rows, self._peak.take(rows).draw(rng)).draw(np.arange(len(rows)), rng)


class PoissonLognormal(_OverLognormal):
    def mean(self) -> Array:
        return self.scale * self.law.moment(self.a, self.b, 1)

    def var(self) -> Array:
        return MixedPoisson(self.scale, self.a, self.b, self.law).var()

    def lattice(self) -> Array:
        return np.ones(len(self.scale))

    def given(self, rows: Array, log_u: Array) -> Predictive:
        return NegativeBinomial(self.scale[rows] * np.exp(log_u), np.zeros(len(rows)))

    def sharpness(self, rows: Array, x: Array) -> Array:
        return np.minimum(x, self.scale[rows] * np.exp(self._peak.mode[rows] + self._ends[1][rows]))


@dataclass(frozen=True)
class GammaLognormal(_OverLognormal):
    """Gamma with mean scale / u, and a squared coefficient of variation ``within``."""

    within: Array

    def mean(self) -> Array:
        return self.scale * self.law.moment(self.a, self.b, -1)

    def var(self) -> Array:
        square = self.scale**2 * self.law.moment(self.a, self.b, -2)
        return square * (1.0 + self.within) - self.mean() ** 2

    def given(self, rows: Array, log_u: Array) -> Predictive:
        return GB2(self.scale[rows] * np.exp(-log_u), self.within[rows], np.zeros(len(rows)))

    def sharpness(self, rows: Array, x: Array) -> Array:
        return 1.0 / self.within[rows]

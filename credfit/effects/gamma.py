"""The gamma law, which is conjugate to Poisson counts and to the rate of gamma claims."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from credfit.distributions.closed_form import NegativeBinomial
from credfit.distributions.distribution import Predictive
from credfit.effects.law import Law
from credfit.numerics.jet import Array, Value
from credfit.numerics.special import log1p_over, log_gamma_moment, tabulated


@dataclass(frozen=True)
class GammaLaw(Law):
    """u is gamma with mean one. With no variance, it is the constant one."""

    variance: Value = 0.0

    def log_m(self, counts: Array, b: Value, unit: Value = 1.0) -> Value:
        v = self.variance
        if isinstance(v, float) and v == 0.0:
            return -b
        prior = tabulated(lambda n: log_gamma_moment(v, n * unit), counts)
        decay = log1p_over(v, b)
        return prior + decay * (counts * -(unit * v) - 1.0)

    def moment(self, a: Array, b: Array, order: int) -> Array:
        v = self.variance
        shapes = [1.0 + v * (a + j) for j in range(min(order, 0), max(order, 0))]
        with np.errstate(divide="ignore"):
            product = np.prod([np.maximum(s, 0.0) / (1.0 + v * b) for s in shapes], axis=0)
            return product if order > 0 else 1.0 / product

    def log_tilt(self, a: Array, b: Array, change: Array) -> Array:
        v = self.variance
        return -(1.0 + v * a) * log1p_over(v, change / (1.0 + v * b))

    def posterior_range(self, a: Array, b: Array) -> tuple[Array, Array]:
        if not self.variance:
            return np.ones_like(b), np.ones_like(b)
        shape, rate = 1.0 / self.variance + a, 1.0 / self.variance + b
        return special.gammaincinv(shape, 1e-13) / rate, special.gammainccinv(shape, 1e-13) / rate

    def quantile(self, q: float) -> float:
        v = self.variance
        return special.gammaincinv(1.0 / v, q) * v if v else 1.0

    @property
    def least_b(self) -> float:
        return -1.0 / self.variance if self.variance else -np.inf

    def poisson_mixture(self, rate: Array, a: Array, b: Array) -> Predictive:
        v = self.variance
        return NegativeBinomial(rate * self.moment(a, b, 1), v / (1 + v * a))

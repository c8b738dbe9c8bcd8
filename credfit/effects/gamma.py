"""The gamma law, which is conjugate to Poisson counts and to the rate of gamma claims."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from credfit.distributions.closed_form import NegativeBinomial
from credfit.distributions.distribution import Predictive
from credfit.effects.law import Law
from credfit.numerics.jet import Array, Jet, Value, compose, plain
from credfit.numerics.special import log1p_over, log_gamma_moment, log_gamma_moments, tabulated


def _decay(a: Value, b: Jet, variance: Value) -> Jet:
    """-(a + 1 / variance) log(1 + variance b), with its derivatives written out to save passes."""
    v, x = plain(variance), b.value
    product, shape = v * x, plain(a) + 1.0 / v
    decay, kept = np.log1p(product), 1.0 / (1.0 + product)
    share, slope = x * kept, kept * -v
    pull, scaled, in_b = shape * share, decay * v**-2, shape * slope
    first = {0: scaled - pull, 1: in_b}
    second = {(0, 0): share * (pull + 2.0 * v**-2) - scaled * (2.0 / v), (1, 1): in_b * slope}
    second[0, 1] = (x - plain(a)) * (kept * kept)
    if isinstance(a, Jet):
        first[2], second[0, 2], second[1, 2] = -decay, -share, slope
    return compose(Jet(-shape * decay, first, second), {0: variance, 1: b, 2: a})


@dataclass(frozen=True)
class GammaLaw(Law):
    """u is gamma with mean one. With no variance, it is the constant one."""

    variance: Value = 0.0

    def log_m(self, counts: Array, b: Value, unit: Value = 1.0) -> Value:
        v = self.variance
        if isinstance(v, float) and v == 0.0:
            return -b
        if isinstance(unit, float) and unit == 1.0:
            prior = log_gamma_moments(v, counts)
        else:
            prior = tabulated(lambda n: log_gamma_moment(v, n * unit), counts)
        if isinstance(b, Jet) and not np.ndim(plain(v)) and plain(v) > 1e-3:  # or it would cancel
            return _decay(counts * unit, b, v) + prior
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

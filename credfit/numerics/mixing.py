"""Laws of a random effect u, known through M(A, B) = E[u^A exp(-B u)].

A policyholder's history leaves only A and B behind: log M is its share of the likelihood, and
a posterior moment is a ratio of two values of M.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from credfit.numerics.jet import Array, Value
from credfit.numerics.special import log1p_over, log_gamma_moment, tabulated


class Law(ABC):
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

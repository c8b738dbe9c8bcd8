"""Predictive laws in closed form."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from credfit.distributions.distribution import Predictive
from credfit.numerics.jet import Array
from credfit.numerics.special import log_power_mean

_LOGNORMAL_BELOW = 1e-6  # a power this small leaves no digits in a draw
_NO_SPREAD = 1e-13
_NEARLY_NORMAL = 1e-9  # the inverse of gamma shapes for which the skewness is all that is left


def _gamma_ratio_tail(shape: Array, other: Array, log_ratio: Array, is_upper: bool) -> Array:
    """The lower or upper tail of a ratio of two standard gamma variables."""
    flipped = log_ratio > 0
    a, b = np.where(flipped, other, shape), np.where(flipped, shape, other)
    z = special.expit(-np.abs(log_ratio))
    tail = special.betainc(a, b, z)
    far = flipped != is_upper
    tail[far] = 1.0 - tail[far]
    small = far & (tail < 1e-4)  # the complement is slow, so it serves only where digits were lost
    tail[small] = special.betaincc(a[small], b[small], z[small])
    return tail


def _mixed_gamma_tail(
    shape: Array, spread: Array, added: float, log_x: Array, is_upper: bool
) -> Array:
    """A tail of G / V: G is standard gamma, and V has shape 1 / spread + added and scale spread."""
    tail, mixed = np.empty(len(shape)), spread * np.maximum(shape, 1.0) > _NO_SPREAD
    with np.errstate(over="ignore"):
        x = np.exp(log_x[~mixed])
    tail[~mixed] = (special.gammaincc if is_upper else special.gammainc)(shape[~mixed], x)
    shape, spread = shape[mixed], spread[mixed]
    tail[mixed] = _gamma_ratio_tail(
        shape, 1 / spread + added, log_x[mixed] + np.log(spread), is_upper
    )
    return tail


@dataclass(frozen=True)
class NegativeBinomial(Predictive):
    """Poisson with a gamma mean whose squared coefficient of variation is ``spread``."""

    expected: Array
    spread: Array

    def mean(self) -> Array:
        return self.expected

    def var(self) -> Array:
        return self.expected * (1.0 + self.spread * self.expected)

    def lattice(self) -> Array:
        return np.ones(len(self.expected))

    def at(self, what: str, rows: Array, x: Array) -> Array:
        mean, spread, k = self.expected[rows], self.spread[rows], np.floor(x)
        with np.errstate(divide="ignore"):
            log_mean = np.log(mean)
        # At most k events have happened if event k + 1 takes longer than the mean allows.
        tail = _mixed_gamma_tail(k + 1.0, spread, 0.0, log_mean, what == "cdf")
        if what != "limited":
            return tail
        below = _mixed_gamma_tail(np.maximum(k, 1.0), spread, 1.0, log_mean, True)
        return mean * below * (k >= 1) + x * tail

    def draw(self, rows: Array, rng: np.random.Generator) -> Array:
        spread = np.maximum(self.spread[rows], _NO_SPREAD)
        return rng.poisson(self.expected[rows] * rng.gamma(1.0 / spread, spread)).astype(float)


@dataclass(frozen=True)
class Normal(Predictive):
    location: Array
    variance: Array
    is_signed = True

    def mean(self) -> Array:
        return self.location

    def var(self) -> Array:
        return self.variance

    def at(self, what: str, rows: Array, x: Array) -> Array:
        mean, sd = self.location[rows], np.sqrt(self.variance[rows])
        z = (x - mean) / sd
        if what != "limited":
            return special.ndtr(z if what == "cdf" else -z)
        density = np.exp(-0.5 * np.minimum(np.abs(z), 40.0) ** 2) / np.sqrt(2.0 * np.pi)
        return mean * special.ndtr(z) - sd * density + x * special.ndtr(-z)

    def draw(self, rows: Array, rng: np.random.Generator) -> Array:
        return rng.normal(self.location[rows], np.sqrt(self.variance[rows]))


def _normal_score(e: Array, within: Array, between: Array, p: float, by_size: bool) -> Array:
    """The Cornish-Fisher score of log(U / V) / p, to first order in p."""
    variance, third = within + between, p * (between**2 - within**2)
    mean = 0.5 * p * (between - within) + by_size * (variance + 0.5 * third)
    variance = variance + by_size * third
    z = np.clip((e - mean) / np.sqrt(variance), -40.0, 40.0)
    return z - third / variance**1.5 * (z * z - 1.0) / 6.0


@dataclass(frozen=True)
class GB2(Predictive):
    """A multiple of (U / V)^(1/p), for gamma U and V with variances p^2 ``within`` and ``between``.

    It is the gamma at p = 1 with nothing between, the generalized Pareto at p = 1, and the
    lognormal at p = 0.
    """

    expected: Array
    within: Array
    between: Array
    p: float = 1.0

    def _log_moment(self, order: float, rows: Array | slice) -> Array:
        p, square = self.p / order, order * order
        within, between = square * self.within[rows], square * self.between[rows]
        exists = (within * p > -1.0) & (between * p < 1.0)
        moment = log_power_mean(within * exists, p) + log_power_mean(between * exists, -p)
        return np.where(exists, moment, np.inf)

    def _location(self, rows: Array) -> Array:
        return np.log(self.expected[rows]) - self._log_moment(1.0, rows)

    def mean(self) -> Array:
        return self.expected

    def var(self) -> Array:
        everything = slice(None)
        ratio = self._log_moment(2.0, everything) - 2.0 * self._log_moment(1.0, everything)
        return self.expected**2 * np.expm1(ratio)

    def _tail(self, rows: Array, e: Array, is_upper: bool, by_size: bool = False) -> Array:
        within, between, p = self.within[rows], self.between[rows], self.p
        tail, near = np.empty(len(e)), (within + between) * p * p < _NEARLY_NORMAL
        z = _normal_score(e[near], within[near], between[near], p, by_size)
        tail[near] = special.ndtr(-z if is_upper else z)
        if not near.all():
            shape, bias = 1.0 / (within[~near] * p * p), by_size / p
            log_x, spread = p * e[~near] + np.log(shape), between[~near] * p * p
            tail[~near] = _mixed_gamma_tail(shape + bias, spread, -bias, log_x, is_upper == (p > 0))
        return tail

    def at(self, what: str, rows: Array, x: Array) -> Array:
        with np.errstate(divide="ignore"):
            e = np.log(x) - self._location(rows)
        tail = self._tail(rows, e, is_upper=what != "cdf")
        if what != "limited":
            return tail
        return self.expected[rows] * self._tail(rows, e, is_upper=False, by_size=True) + x * tail

    def draw(self, rows: Array, rng: np.random.Generator) -> Array:
        within, between, p = self.within[rows], self.between[rows], self.p
        if abs(p) < _LOGNORMAL_BELOW:
            return rng.lognormal(self._location(rows), np.sqrt(within + between))

        def log_gamma(variance: Array) -> Array:  # on the log scale, or a small shape underflows
            variance = np.maximum(variance, 1e-30)
            raised = rng.gamma(1.0 / variance + 1.0, variance)
            return np.log(raised) - variance * rng.exponential(size=len(variance))

        ratio = log_gamma(within * p * p) - log_gamma(between * p * p)
        return np.exp(self._location(rows) + ratio / p)

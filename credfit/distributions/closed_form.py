"""The negative binomial, normal and generalised beta (GB2) predictive distributions.

Each class is a `Predictive`: a vector of distributions, whose parameters are arrays with one
element for each priced row. ``evaluate(function, rows, x)`` gives the "cdf", the "sf" (survival
function) or the "limited_mean" E[min(X, x)] of row ``rows[i]`` at ``x[i]``, and ``draw`` gives one
random value for each element of ``rows``.

They are parametrised by means and variances, not by shapes as in scipy. A fit can end at a variance
of zero, where a shape is infinite, and the formulas here stay accurate up to that limit.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from credfit.distributions.distribution import FunctionName, Predictive
from credfit.numerics.jet import Array
from credfit.numerics.special import log_power_mean

_NEGLIGIBLE_VARIANCE = 1e-13  # A gamma variable of mean one with less variance counts as constant.
_SMALL_TAIL = 1e-4  # Below this, a probability computed as 1 - p has lost too many digits.
_MAX_SCORE = 40.0  # The normal density and tail underflow to zero before this z-score.
_LOGNORMAL_POWER = 1e-6  # Dividing by a smaller power p would leave too few digits in a GB2 draw.
_NEARLY_NORMAL_VARIANCE = 1e-9  # With less, the log of a gamma is normal but for a slight skewness.
_MIN_DRAW_VARIANCE = 1e-30  # This keeps the shape of a gamma draw finite.


def _beta_prime_tail(
    numerator_shape: Array, denominator_shape: Array, log_x: Array, is_upper: bool
) -> Array:
    """Return P(G / H <= x), or P(G / H > x) if ``is_upper``, for gamma G and H of scale one.

    The lower tail is the incomplete beta function at x / (1 + x). For x > 1 that argument would
    round towards one, so the function is evaluated for H / G at 1 / x instead.
    """
    is_inverted = log_x > 0
    a = np.where(is_inverted, denominator_shape, numerator_shape)
    b = np.where(is_inverted, numerator_shape, denominator_shape)
    argument = special.expit(-np.abs(log_x))
    tail = special.betainc(a, b, argument)
    needs_complement = is_inverted != is_upper
    tail[needs_complement] = 1.0 - tail[needs_complement]
    # betaincc is slow, so it is used only where the subtraction has lost digits.
    inexact = needs_complement & (tail < _SMALL_TAIL)
    tail[inexact] = special.betaincc(a[inexact], b[inexact], argument[inexact])
    return tail


def _gamma_ratio_tail(
    shape: Array, variance: Array, log_x: Array, *, is_upper: bool, extra_shape: float = 0.0
) -> Array:
    """Return P(G / V <= x), or P(G / V > x) if ``is_upper``, for independent gamma G and V.

    G has the given ``shape`` and scale one. V has shape 1 / ``variance`` + ``extra_shape`` and
    scale ``variance``, so without an extra shape it has mean one and that variance. Where the
    variance is negligible, V is the constant one.
    """
    tail = np.empty(len(shape))
    is_random = variance * np.maximum(shape, 1.0) > _NEGLIGIBLE_VARIANCE
    with np.errstate(over="ignore"):
        x = np.exp(log_x[~is_random])
    gamma_tail = special.gammaincc if is_upper else special.gammainc
    tail[~is_random] = gamma_tail(shape[~is_random], x)
    scale = variance[is_random]
    tail[is_random] = _beta_prime_tail(
        shape[is_random], 1 / scale + extra_shape, log_x[is_random] + np.log(scale), is_upper
    )
    return tail


@dataclass(frozen=True)
class NegativeBinomial(Predictive):
    """A Poisson count with mean ``expected`` V, where V is gamma with mean one.

    ``overdispersion`` is the variance of V. At zero the count is Poisson.
    """

    expected: Array
    overdispersion: Array

    def mean(self) -> Array:
        return self.expected

    def var(self) -> Array:
        return self.expected * (1.0 + self.overdispersion * self.expected)

    def lattice_denominator(self) -> Array:
        return np.ones(len(self.expected))

    def evaluate(self, function: FunctionName, rows: Array, x: Array) -> Array:
        """Use the waiting times of a Poisson process.

        With k = floor(x), N <= k if the time of event k + 1, which is gamma with shape k + 1,
        exceeds ``expected`` V. The limited mean is E[N; N <= k] + x P(N > k). Its first term is
        E[N] P(N' <= k - 1), where N' is the count whose V has a shape that is greater by one.
        """
        mean = self.expected[rows]
        variance = self.overdispersion[rows]
        k = np.floor(x)
        with np.errstate(divide="ignore"):
            log_mean = np.log(mean)
        probability = _gamma_ratio_tail(k + 1.0, variance, log_mean, is_upper=function == "cdf")
        if function != "limited_mean":
            return probability
        size_biased_cdf = _gamma_ratio_tail(
            np.maximum(k, 1.0), variance, log_mean, is_upper=True, extra_shape=1.0
        )
        return mean * size_biased_cdf * (k >= 1) + x * probability

    def draw(self, rows: Array, rng: np.random.Generator) -> Array:
        variance = np.maximum(self.overdispersion[rows], _NEGLIGIBLE_VARIANCE)
        poisson_mean = self.expected[rows] * rng.gamma(1.0 / variance, variance)
        return rng.poisson(poisson_mean).astype(float)


@dataclass(frozen=True)
class Normal(Predictive):
    """The normal distribution with mean ``location``."""

    location: Array
    variance: Array

    @property
    def can_be_negative(self) -> bool:
        return True

    def mean(self) -> Array:
        return self.location

    def var(self) -> Array:
        return self.variance

    def evaluate(self, function: FunctionName, rows: Array, x: Array) -> Array:
        mean = self.location[rows]
        sd = np.sqrt(self.variance[rows])
        z = (x - mean) / sd
        if function != "limited_mean":
            return special.ndtr(z if function == "cdf" else -z)
        density = np.exp(-0.5 * np.minimum(np.abs(z), _MAX_SCORE) ** 2) / np.sqrt(2.0 * np.pi)
        return mean * special.ndtr(z) - sd * density + x * special.ndtr(-z)

    def draw(self, rows: Array, rng: np.random.Generator) -> Array:
        return rng.normal(self.location[rows], np.sqrt(self.variance[rows]))


def _cornish_fisher_score(
    y: Array, within: Array, between: Array, p: float, is_size_biased: bool
) -> Array:
    """Return the z at which the normal cdf approximates P(Y <= y), for `GB2`'s Y = log(U / V) / p.

    This is the Cornish-Fisher expansion up to the skewness, with the cumulants of Y to first order
    in p. Size-biasing multiplies the density by exp(Y), which shifts the mean and the variance.
    """
    mean = 0.5 * p * (between - within)
    variance = within + between
    third_cumulant = p * (between**2 - within**2)
    if is_size_biased:
        mean = mean + (variance + 0.5 * third_cumulant)
        variance = variance + third_cumulant
    z = np.clip((y - mean) / np.sqrt(variance), -_MAX_SCORE, _MAX_SCORE)
    skewness = third_cumulant / variance**1.5
    return z - skewness * (z * z - 1.0) / 6.0


def _draw_log_gamma(variance: Array, rng: np.random.Generator) -> Array:
    """Draw the logs of gamma variables with mean one and these variances.

    A direct draw underflows to zero at a small shape a. So this uses the fact that a gamma of shape
    a is a gamma of shape a + 1 times a uniform variable to the power 1 / a.
    """
    variance = np.maximum(variance, _MIN_DRAW_VARIANCE)
    with_greater_shape = rng.gamma(1.0 / variance + 1.0, variance)
    return np.log(with_greater_shape) - variance * rng.exponential(size=len(variance))


@dataclass(frozen=True)
class GB2(Predictive):
    """The generalised beta distribution of the second kind: X = scale (U / V)^(1/p).

    U and V are independent gamma variables with mean one. U is the randomness of the claims, and V
    is the uncertainty about the policyholder's effect. At p = 1 this is the generalised Pareto
    distribution, or the gamma if ``between`` is zero. The limit at p = 0 is the lognormal with log
    variance ``within`` + ``between``.

    Attributes
    ----------
    expected
        The mean of X, which determines the scale.
    within
        The variance of U, divided by p^2.
    between
        The variance of V, divided by p^2.
    p
        The power, which may be negative.
    """

    expected: Array
    within: Array
    between: Array
    p: float = 1.0

    def _log_moment(self, order: float, rows: Array | slice) -> Array:
        """Return log E[(X / scale)^order], which is infinite where the moment does not exist."""
        # X^order is a GB2 with the same U and V, and with the power p / order.
        p = self.p / order
        within = order * order * self.within[rows]
        between = order * order * self.between[rows]
        exists = (within * p > -1.0) & (between * p < 1.0)
        # log_power_mean(s, p) is log E[U^(1/p)], for a gamma U with mean one and variance s p^2.
        log_moment = log_power_mean(within * exists, p) + log_power_mean(between * exists, -p)
        return np.where(exists, log_moment, np.inf)

    def _log_scale(self, rows: Array) -> Array:
        return np.log(self.expected[rows]) - self._log_moment(1.0, rows)

    def mean(self) -> Array:
        return self.expected

    def var(self) -> Array:
        all_rows = slice(None)
        log_ratio = self._log_moment(2.0, all_rows) - 2.0 * self._log_moment(1.0, all_rows)
        return self.expected**2 * np.expm1(log_ratio)

    def _tail(self, rows: Array, y: Array, is_upper: bool, is_size_biased: bool = False) -> Array:
        """Return P(Y <= y), or P(Y > y) if ``is_upper``, for Y = log(X / scale).

        The size-biased distribution has the density x f(x) / E[X]. It is again a GB2, with 1 / p
        added to the shape of U and subtracted from the shape of V.
        """
        p = self.p
        within = self.within[rows]
        between = self.between[rows]
        tail = np.empty(len(y))

        normal = (within + between) * p * p < _NEARLY_NORMAL_VARIANCE
        z = _cornish_fisher_score(y[normal], within[normal], between[normal], p, is_size_biased)
        tail[normal] = special.ndtr(-z if is_upper else z)
        if normal.all():
            return tail

        shape = 1.0 / (within[~normal] * p * p)
        shape_change = 1.0 / p if is_size_biased else 0.0
        tail[~normal] = _gamma_ratio_tail(
            shape + shape_change,
            between[~normal] * p * p,
            p * y[~normal] + np.log(shape),
            is_upper=is_upper == (p > 0),  # A negative power reverses the order.
            extra_shape=-shape_change,
        )
        return tail

    def evaluate(self, function: FunctionName, rows: Array, x: Array) -> Array:
        with np.errstate(divide="ignore"):
            y = np.log(x) - self._log_scale(rows)
        probability = self._tail(rows, y, is_upper=function != "cdf")
        if function != "limited_mean":
            return probability
        # E[min(X, x)] = E[X] P(size-biased X <= x) + x P(X > x)
        size_biased_cdf = self._tail(rows, y, is_upper=False, is_size_biased=True)
        return self.expected[rows] * size_biased_cdf + x * probability

    def draw(self, rows: Array, rng: np.random.Generator) -> Array:
        p = self.p
        within = self.within[rows]
        between = self.between[rows]
        if abs(p) < _LOGNORMAL_POWER:
            return rng.lognormal(self._log_scale(rows), np.sqrt(within + between))
        log_u = _draw_log_gamma(within * p * p, rng)
        log_v = _draw_log_gamma(between * p * p, rng)
        return np.exp(self._log_scale(rows) + (log_u - log_v) / p)

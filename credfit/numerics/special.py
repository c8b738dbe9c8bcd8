"""Special functions that stay exact, with their derivatives, where a variance tends to zero."""

import math
from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np
from numpy.polynomial import polynomial
from scipy import special

from credfit.numerics.jet import Array, Jet, Value, compose, log, log1p, plain, take
from credfit.numerics.ragged import expand, sum_by

HALF_LOG_2PI = 0.5 * math.log(2.0 * math.pi)
_SERIES_RADIUS = 0.1
_MOST_SUMMED = 500
_MOST_TERMS_ON_AVERAGE = 10  # of a sum of logs; beyond it, the gamma function is quicker


def _with_series(
    coefficients: list[float], direct: Callable[[Array], Iterator[Array]]
) -> Callable[[Value], Value]:
    """A function given by a power series near zero, and elsewhere by ``direct``.

    ``direct`` yields the value, the slope and the curvature in turn.
    """
    derivatives = [polynomial.polyder(coefficients, order) for order in range(3)]
    series = np.array([np.pad(terms, (0, order)) for order, terms in enumerate(derivatives)])

    def near_zero(x: Array, orders: int) -> Array:
        powers = np.ones((len(coefficients), len(x)))
        if len(x) < 100:
            powers[1:] = x
            np.cumprod(powers, axis=0, out=powers)
        else:
            for j in range(1, len(powers)):
                np.multiply(powers[j - 1], x, out=powers[j])
        return series[:orders] @ powers

    def function(x: Value) -> Value:
        at, orders = np.ravel(plain(x)).astype(float, copy=False), 3 if isinstance(x, Jet) else 1
        near = np.flatnonzero(np.abs(at) < _SERIES_RADIUS)
        if len(near) == len(at):
            parts = list(near_zero(at, orders))
        else:
            far = at.copy()
            far[near] = 1.0
            parts = list(islice(direct(far), orders))
            for part, values in zip(parts, near_zero(at[near], orders), strict=True):
                part[near] = values
        parts = [part.reshape(np.shape(plain(x)))[()] for part in parts]
        return x.through(*parts) if isinstance(x, Jet) else parts[0]

    return function


def _log1p_remainder(x: Array) -> Iterator[Array]:
    value = (x - np.log1p(x)) / x / x
    yield value
    inverse = 1.0 / (1.0 + x)
    slope = (inverse - 2.0 * value) / x
    yield slope
    yield (-inverse * inverse - 3.0 * slope) / x


def _expm1_remainder(x: Array) -> Iterator[Array]:
    value = (np.expm1(x) - x) / (x * x)
    yield value
    slope = value + (1.0 - 2.0 * value) / x
    yield slope
    yield slope + (value - 3.0 * slope) / x


def _stirling_remainder(z: Array) -> Iterator[Array]:
    x = 1.0 / z
    yield special.gammaln(x) - (x - 0.5) * np.log(x) + x - HALF_LOG_2PI
    slope = special.digamma(x) - np.log(x) + 0.5 * z
    yield -x * x * slope
    yield x**4 * (special.zeta(2, x) - z - 0.5 * z * z) + 2.0 * x**3 * slope


# (x - log(1 + x)) / x^2
log1p_remainder = _with_series([(-1) ** j / (j + 2) for j in range(16)], _log1p_remainder)

# (exp(x) - 1 - x) / x^2
expm1_remainder = _with_series([1 / math.factorial(j + 2) for j in range(10)], _expm1_remainder)

# log Gamma(1 / z) less Stirling's approximation to it
stirling_remainder = _with_series(
    [0.0 if j % 2 == 0 else b / (j * (j + 1)) for j, b in enumerate(special.bernoulli(16)[1:])],
    _stirling_remainder,
)


def log1p_over(v: Value, x: Value) -> Value:
    """log(1 + v x) / v, which is x at v = 0."""
    if (
        np.min(np.abs(plain(v)), initial=np.inf) > 1e-3
        or np.min(plain(v) * plain(x), initial=1.0) > 0.1
    ):
        return _log1p_over(v, x)
    return x * _log1p_ratio(v * x)


def _log1p_over(v: Value, x: Value) -> Value:
    """With the derivatives written out, which takes fewer passes over the arrays."""
    a, b = plain(v), plain(x)
    product, inverse = a * b, np.divide(1.0, a)
    value = np.log1p(product) * inverse
    if not isinstance(v, Jet) and not isinstance(x, Jet):
        return value
    in_x = 1.0 / (1.0 + product)
    share = b * in_x
    in_v = (share - value) * inverse
    in_v_twice = (share * share + 2.0 * in_v) * -inverse
    if not isinstance(x, Jet):
        return v.through(value, in_v, in_v_twice)
    second = {(0, 0): in_v_twice, (0, 1): -share * in_x, (1, 1): -a * in_x * in_x}
    return compose(Jet(value, {0: in_v, 1: in_x}, second), {0: v, 1: x})


def _log1p_ratio_direct(x: Array) -> Iterator[Array]:
    value = np.log1p(x) / x
    yield value
    inverse = 1.0 / (1.0 + x)
    slope = (inverse - value) / x
    yield slope
    yield (-inverse * inverse - 2.0 * slope) / x


_log1p_ratio = _with_series([(-1) ** j / (j + 1) for j in range(17)], _log1p_ratio_direct)


def _log_gamma_ratio(leading: Value, ratio: Value, inverse_shape: Value) -> Value:
    # With ratio = q / x and leading = q^2 / x, this is log(Gamma(x + q) / (Gamma(x) x^q)).
    return (
        leading * (_log1p_ratio(ratio) - log1p_remainder(ratio))
        - 0.5 * log1p(ratio)
        + stirling_remainder(inverse_shape / (1.0 + ratio))
        - stirling_remainder(inverse_shape)
    )


def log_gamma_moment(variance: Value, order: Value) -> Value:
    """log E[u^order] for a gamma variable u with mean one."""
    ratio = variance * order
    return _log_gamma_ratio(ratio * order, ratio, variance)


def log_gamma_moments(variance: Value, counts: Array) -> Value:
    """The same at whole orders, for one variance: a running sum of log(1 + j variance)."""
    if (most := counts.max(initial=0.0)) <= _MOST_SUMMED and not np.ndim(plain(variance)):
        index = counts.astype(np.intp)
        if np.array_equal(index, counts) and index.min(initial=0) >= 0:
            terms = log1p(variance * np.maximum(np.arange(-1.0, most), 0.0))
            return take(terms.map(np.cumsum) if isinstance(terms, Jet) else terms.cumsum(), index)
    return tabulated(lambda n: log_gamma_moment(variance, n), counts)


def log_gamma_moments_by_element(variances: Jet, counts: Array) -> Jet:
    """The same at whole, positive orders, each with its own variance."""
    if counts.mean() > _MOST_TERMS_ON_AVERAGE:
        return log_gamma_moment(variances, counts)
    element, j = expand(counts.astype(np.intp))
    terms = log1p(take(variances, element) * j)
    return terms.map(lambda values: sum_by(element, values, len(counts)))


def log_power_mean(spread: Value, p: Value) -> Value:
    """log E[u^(1/p)] for a gamma variable u with mean one and variance spread p^2.

    At p = 0 the power is lognormal with log variance ``spread``, and this is spread / 2.
    """
    ratio = spread * p
    return _log_gamma_ratio(spread, ratio, ratio * p)


def log_gamma_peak(inverse_shape: Value) -> Value:
    """x log x - x - log Gamma(x) at x = 1 / inverse_shape, free of cancellation."""
    return -0.5 * log(inverse_shape) - HALF_LOG_2PI - stirling_remainder(inverse_shape)


def log_gamma(x: Value) -> Value:
    if not isinstance(x, Jet):
        return special.gammaln(x)
    return x.through(special.gammaln(x.value), special.digamma(x.value), special.zeta(2, x.value))


def log_choose(n: Array, k: Array) -> Array:
    return special.gammaln(n + 1.0) - special.gammaln(k + 1.0) - special.gammaln(n - k + 1.0)


def log_beta_binomial(successes: Array, failures: Array, mean: Value, spread: Value) -> Value:
    """log E[p^successes (1 - p)^failures], for a beta p whose shapes add up to 1 / spread."""

    def moment(variance: Value, counts: Array) -> Value:
        if np.ndim(plain(variance)):
            return log_gamma_moment(variance, counts)
        return log_gamma_moments(variance, counts)

    at_mean = successes * log(mean) + failures * log1p(-mean)
    total = at_mean + moment(spread / mean, successes) + moment(spread / (1.0 - mean), failures)
    return total - moment(spread, successes + failures)


def tabulated(function: Callable[[Array], Value], counts: Array) -> Value:
    """``function(counts)``, evaluated once for each value where they are small whole numbers."""
    if counts.size > 64:
        low, high = counts.min(), counts.max()
        if high - low < counts.size // 2:
            steps = counts - low if low else counts
            index = steps.astype(np.intp)
            if np.array_equal(index, steps):
                return take(function(low + np.arange(high - low + 1.0)), index)
    return function(counts)


def poisson_term(counts: Array, log_mean: Value) -> Value:
    """The Poisson log-probability without its -mean, which belongs to the mixing."""
    factorials, several = np.zeros(counts.shape), np.nonzero(counts > 1)
    factorials[several] = tabulated(lambda n: -special.gammaln(n + 1.0), counts[several])
    return counts * log_mean + factorials


def gamma_term(log_y: Array, log_mean: Value, weights: Array, phi: Value) -> Value:
    """The gamma log-density at shape weights / phi, without its -shape y / mean."""
    peak = tabulated(lambda n: log_gamma_peak(phi / n), weights)
    return (log_mean - (log_y + 1.0)) * weights * (-1.0 / phi) + peak - log_y

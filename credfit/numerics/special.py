"""Special functions for the likelihoods, in forms that stay accurate as a variance tends to zero.

The textbook formulas for gamma and beta mixtures subtract huge log-gamma values when the variance
of the random effect is small, and are undefined when it is zero. Estimates do reach that boundary.
So the functions here are written in the variance itself, through remainders such as
(x - log(1 + x)) / x^2, which a power series gives near zero.

An argument of type `Value` may be a number, an array or a `Jet`, which is a value with its first
and second derivatives. Given a jet, a function returns a jet. All functions work elementwise.
"""

import math
from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np
from numpy.polynomial import polynomial
from scipy import special

from credfit.numerics.jet import Array, Jet, Value, compose, log, log1p, take, value_of
from credfit.numerics.ragged import expand_runs, sum_by

HALF_LOG_2PI = 0.5 * math.log(2.0 * math.pi)

_SERIES_RADIUS = 0.1  # Within it the closed forms lose digits, and the series converge quickly.
_MIN_SAFE_DIVISOR = 1e-3  # A smaller v costs the derivatives of log(1 + v x) / v too many digits.
_SHORT_ARRAY = 100  # Below this length, one call of cumprod is quicker than a loop over the powers.
_MAX_SUMMED_ORDER = 500  # of a gamma moment that is taken from a running sum of logs
_MAX_MEAN_SUMMED_ORDER = 10  # Beyond it, the gamma function is quicker than a sum for each element.
_MAX_SIZE_WITHOUT_TABLE = 64  # So few counts are not worth the search for repeated values.

# A function that yields f(x), f'(x) and f''(x) in turn, so that only what is needed is computed
_ClosedForm = Callable[[Array], Iterator[Array]]


def _powers(x: Array, n_powers: int) -> Array:
    """Return the array whose row j is x^j, for j from 0 to n_powers - 1."""
    powers = np.ones((n_powers, len(x)))
    if len(x) < _SHORT_ARRAY:
        powers[1:] = x
        np.cumprod(powers, axis=0, out=powers)
    else:
        for j in range(1, n_powers):
            np.multiply(powers[j - 1], x, out=powers[j])
    return powers


def _with_series_near_zero(
    closed_form: _ClosedForm, coefficients: list[float]
) -> Callable[[Value], Value]:
    """Build a function that uses its power series near zero, and its closed form elsewhere.

    ``coefficients`` are those of 1, x, x^2 and so on. The function accepts numbers and jets.
    """
    # Row k holds the coefficients of the k-th derivative.
    series = np.array([np.pad(polynomial.polyder(coefficients, k), (0, k)) for k in range(3)])

    def evaluate(x: Array, n_results: int) -> list[Array]:
        """Return the first ``n_results`` of f, f' and f'' at a flat array."""
        near_zero = np.flatnonzero(np.abs(x) < _SERIES_RADIUS)
        if len(near_zero) == len(x):
            return list(series[:n_results] @ _powers(x, len(coefficients)))
        away_from_zero = x.copy()
        away_from_zero[near_zero] = 1.0  # a harmless argument, whose results are overwritten
        results = list(islice(closed_form(away_from_zero), n_results))
        by_series = series[:n_results] @ _powers(x[near_zero], len(coefficients))
        for result, values in zip(results, by_series, strict=True):
            result[near_zero] = values
        return results

    def function(x: Value) -> Value:
        flat = np.ravel(value_of(x)).astype(float, copy=False)
        results = evaluate(flat, 3 if isinstance(x, Jet) else 1)
        # Indexing by () turns an array without dimensions back into a scalar.
        results = [result.reshape(np.shape(value_of(x)))[()] for result in results]
        return x.chain(*results) if isinstance(x, Jet) else results[0]

    return function


def _log1p_ratio_closed_form(x: Array) -> Iterator[Array]:
    """Yield log(1 + x) / x and its first two derivatives."""
    value = np.log1p(x) / x
    yield value
    reciprocal = 1.0 / (1.0 + x)
    slope = (reciprocal - value) / x
    yield slope
    yield (-reciprocal * reciprocal - 2.0 * slope) / x


def _log1p_remainder_closed_form(x: Array) -> Iterator[Array]:
    """Yield (x - log(1 + x)) / x^2 and its first two derivatives."""
    value = (x - np.log1p(x)) / x / x
    yield value
    reciprocal = 1.0 / (1.0 + x)
    slope = (reciprocal - 2.0 * value) / x
    yield slope
    yield (-reciprocal * reciprocal - 3.0 * slope) / x


def _expm1_remainder_closed_form(x: Array) -> Iterator[Array]:
    """Yield (exp(x) - 1 - x) / x^2 and its first two derivatives."""
    value = (np.expm1(x) - x) / (x * x)
    yield value
    slope = value + (1.0 - 2.0 * value) / x
    yield slope
    yield slope + (value - 3.0 * slope) / x


def _stirling_remainder_closed_form(z: Array) -> Iterator[Array]:
    """Yield log Gamma(x) less Stirling's approximation at x = 1 / z, and two derivatives in z."""
    x = 1.0 / z
    yield special.gammaln(x) - (x - 0.5) * np.log(x) + x - HALF_LOG_2PI
    slope_in_x = special.digamma(x) - np.log(x) + 0.5 * z
    yield -x * x * slope_in_x
    curvature_in_x = special.zeta(2, x) - z - 0.5 * z * z  # zeta(2, x) is the trigamma function.
    yield x**4 * curvature_in_x + 2.0 * x**3 * slope_in_x


def _stirling_series(n_terms: int) -> list[float]:
    """Return the coefficients of Stirling's series: B_(j+1) / (j (j + 1)) for each odd power j."""
    bernoulli = special.bernoulli(n_terms)
    return [bernoulli[j + 1] / (j * (j + 1)) if j % 2 else 0.0 for j in range(n_terms)]


# Each series has enough terms for its value to be exact to about rounding within the radius.
_log1p_ratio = _with_series_near_zero(
    _log1p_ratio_closed_form, [(-1) ** j / (j + 1) for j in range(17)]
)
log1p_remainder = _with_series_near_zero(
    _log1p_remainder_closed_form, [(-1) ** j / (j + 2) for j in range(16)]
)
expm1_remainder = _with_series_near_zero(
    _expm1_remainder_closed_form, [1 / math.factorial(j + 2) for j in range(10)]
)
stirling_remainder = _with_series_near_zero(_stirling_remainder_closed_form, _stirling_series(16))


def log1p_over(v: Value, x: Value) -> Value:
    """Return log(1 + v x) / v, which is x at v = 0."""
    if (
        np.min(np.abs(value_of(v)), initial=np.inf) > _MIN_SAFE_DIVISOR
        or np.min(value_of(v) * value_of(x), initial=1.0) > _SERIES_RADIUS
    ):
        return _log1p_over_closed_form(v, x)
    return x * _log1p_ratio(v * x)


def _log1p_over_closed_form(v: Value, x: Value) -> Value:
    """Return log(1 + v x) / v where it is safe to divide by v.

    The derivatives are written out, which takes fewer passes over the arrays than jet arithmetic.
    """
    product = value_of(v) * value_of(x)
    reciprocal = np.divide(1.0, value_of(v))
    value = np.log1p(product) * reciprocal
    if not isinstance(v, Jet) and not isinstance(x, Jet):
        return value
    d_x = 1.0 / (1.0 + product)
    slope_of_log = value_of(x) * d_x  # the derivative of log(1 + v x) in v
    d_v = (slope_of_log - value) * reciprocal
    d_vv = (slope_of_log * slope_of_log + 2.0 * d_v) * -reciprocal
    if not isinstance(x, Jet):
        return v.chain(value, d_v, d_vv)
    d_vx = -slope_of_log * d_x
    d_xx = -value_of(v) * d_x * d_x
    in_v_and_x = Jet(value, {0: d_v, 1: d_x}, {(0, 0): d_vv, (0, 1): d_vx, (1, 1): d_xx})
    return compose(in_v_and_x, {0: v, 1: x})


def _log_gamma_ratio(q_squared_over_x: Value, q_over_x: Value, one_over_x: Value) -> Value:
    """Return log(Gamma(x + q) / (Gamma(x) x^q)), by Stirling's formula with its remainder.

    It takes three ratios instead of x and q, because they stay finite when x or q is infinite.
    """
    return (
        q_squared_over_x * (_log1p_ratio(q_over_x) - log1p_remainder(q_over_x))
        - 0.5 * log1p(q_over_x)
        + stirling_remainder(one_over_x / (1.0 + q_over_x))
        - stirling_remainder(one_over_x)
    )


def log_gamma_moment(variance: Value, order: Value) -> Value:
    """Return log E[u^order] for a gamma variable u with mean one and this variance."""
    order_over_shape = variance * order
    return _log_gamma_ratio(order_over_shape * order, order_over_shape, variance)


def log_gamma_moments(variance: Value, counts: Array) -> Value:
    """Return `log_gamma_moment` for one variance and many orders, which are usually claim counts.

    At a whole order n, it is the sum of log(1 + j variance) over j < n. So if all orders are small
    whole numbers, one running sum gives them all.
    """
    largest = counts.max(initial=0.0)
    if largest <= _MAX_SUMMED_ORDER and not np.ndim(value_of(variance)):
        orders = counts.astype(np.intp)
        if np.array_equal(orders, counts) and orders.min(initial=0) >= 0:
            j = np.r_[0.0, np.arange(largest)]  # The first 0 gives the empty sum, of order 0.
            terms = log1p(variance * j)
            running_sum = terms.map(np.cumsum) if isinstance(terms, Jet) else terms.cumsum()
            return take(running_sum, orders)
    return tabulated(lambda order: log_gamma_moment(variance, order), counts)


def log_gamma_moments_by_element(variances: Jet, counts: Array) -> Jet:
    """Return `log_gamma_moment` at positive whole orders, each with a variance of its own."""
    if counts.mean() > _MAX_MEAN_SUMMED_ORDER:
        return log_gamma_moment(variances, counts)
    element, j = expand_runs(counts.astype(np.intp))
    terms = log1p(take(variances, element) * j)
    return terms.map(lambda values: sum_by(element, values, len(counts)))


def log_power_mean(log_variance: Value, p: Value) -> Value:
    """Return log E[u^(1/p)] for a gamma variable u with mean one and variance log_variance p^2.

    As p tends to 0, the log of u^(1/p) becomes normal with the variance ``log_variance``. The
    result at p = 0 is that limit, log_variance / 2.
    """
    order_over_shape = log_variance * p
    return _log_gamma_ratio(log_variance, order_over_shape, order_over_shape * p)


def log_gamma(x: Value) -> Value:
    """Return log Gamma(x)."""
    if not isinstance(x, Jet):
        return special.gammaln(x)
    return x.chain(special.gammaln(x.value), special.digamma(x.value), special.zeta(2, x.value))


def log_choose(n: Array, k: Array) -> Array:
    """Return the log of the binomial coefficient."""
    return special.gammaln(n + 1.0) - special.gammaln(k + 1.0) - special.gammaln(n - k + 1.0)


def log_beta_binomial(successes: Array, failures: Array, mean: Value, dispersion: Value) -> Value:
    """Return log E[p^successes (1 - p)^failures] for a beta variable p.

    Its two shapes are mean / dispersion and (1 - mean) / dispersion, so a dispersion of 0 makes p
    constant. The result is the beta-binomial log-probability without the binomial coefficient.
    """

    def log_moment(variance: Value, counts: Array) -> Value:
        if np.ndim(value_of(variance)):
            return log_gamma_moment(variance, counts)
        return log_gamma_moments(variance, counts)

    return (
        successes * log(mean)
        + failures * log1p(-mean)
        + log_moment(dispersion / mean, successes)
        + log_moment(dispersion / (1.0 - mean), failures)
        - log_moment(dispersion, successes + failures)
    )


def tabulated(function: Callable[[Array], Value], counts: Array) -> Value:
    """Return ``function(counts)`` for an elementwise function, from a table if that saves work.

    The table has the values from the least count to the largest, in steps of one. It is used if it
    contains every count and is no more than half as long as the array.
    """
    if counts.size <= _MAX_SIZE_WITHOUT_TABLE:
        return function(counts)
    low = counts.min()
    high = counts.max()
    if high - low < counts.size // 2:
        steps = counts - low if low else counts
        index = steps.astype(np.intp)
        if np.array_equal(index, steps):
            table = function(low + np.arange(high - low + 1.0))
            return take(table, index)
    return function(counts)


def poisson_term(counts: Array, log_mean: Value) -> Value:
    """Return n log(mean) - log(n!), which is the Poisson log-probability without its term -mean.

    A random effect multiplies that term, so it belongs to the integral over the effect.
    """
    above_one = np.nonzero(counts > 1)
    minus_log_factorials = np.zeros(counts.shape)
    minus_log_factorials[above_one] = tabulated(
        lambda n: -special.gammaln(n + 1.0), counts[above_one]
    )
    return counts * log_mean + minus_log_factorials


def _gamma_normalising_term(inverse_shape: Value) -> Value:
    """Return x log x - x - log Gamma(x) for the shape x, free of cancellation when x is large."""
    return -0.5 * log(inverse_shape) - HALF_LOG_2PI - stirling_remainder(inverse_shape)


def gamma_term(log_y: Array, log_mean: Value, weights: Array, phi: Value) -> Value:
    """Return the gamma log-density of y, with shape weights / phi, without its -shape y / mean.

    A random effect multiplies that term, so it belongs to the integral over the effect.
    """
    normalising_term = tabulated(lambda weight: _gamma_normalising_term(phi / weight), weights)
    return (log_mean - (log_y + 1.0)) * weights * (-1.0 / phi) + normalising_term - log_y

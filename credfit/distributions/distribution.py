"""The predictive distribution of each priced row, and its quantiles.

A fitted model describes the next response of some rows with a `Predictive`. That is a vector of
distributions of one family, with different parameters in each row. It only has to give moments,
probabilities and random draws for valid arguments.

``results.get_distribution`` wraps it in a `Distribution`, which is what users see. The wrapper has
scipy's method names. It checks and broadcasts the arguments, handles points outside the support,
and finds quantiles by inverting the distribution function.
"""

from abc import ABC, abstractmethod
from typing import Any, Literal, TypeAlias

import numpy as np

from credfit.errors import DataError, check_proportion
from credfit.numerics.jet import Array

# The functions of x that a distribution evaluates: P(X <= x), P(X > x) and E[min(X, x)].
FunctionName: TypeAlias = Literal["cdf", "sf", "limited_mean"]

_ROUNDING = 1e-15  # a few times the relative precision of a float
_MAX_EXPONENT = 650.0  # exp() of this leaves room for a factor before it overflows, at 709
_ROOT_TOLERANCE = 1e-12  # of a quantile: relative, or in standard deviations if it can be negative


class Predictive(ABC):
    """A vector of distributions, one for each row.

    In the methods, ``rows`` is an array of row numbers, which may repeat. The result has one
    element for each of them.
    """

    @property
    def can_be_negative(self) -> bool:
        """Whether the support is the whole real line. Otherwise it starts at zero."""
        return False

    @abstractmethod
    def mean(self) -> Array:
        """Return the mean of every row."""

    @abstractmethod
    def var(self) -> Array:
        """Return the variance of every row."""

    @abstractmethod
    def evaluate(self, function: FunctionName, rows: Array, x: Array) -> Array:
        """Evaluate the named function of the distribution of ``rows[i]`` at ``x[i]``, for each i.

        Every x is finite, and none is below the support.
        """

    @abstractmethod
    def draw(self, rows: Array, rng: np.random.Generator) -> Array:
        """Return one independent random draw for each element of ``rows``."""

    def support_maximum(self) -> float:
        """Return the upper end of the support."""
        return np.inf

    def lattice_denominator(self) -> Array | None:
        """Return each row's d if its values are 0, 1/d, 2/d, ..., or None if it is not discrete.

        For a count d is 1, and for a proportion it is the number of trials.
        """
        return None


def _cdf_minus_q(predictive: Predictive, rows: Array, x: Array, q: Array) -> Array:
    """Return cdf(x) - q. Above the median this is (1 - q) - sf(x), which keeps more digits."""
    upper = q > 0.5
    difference = np.empty(len(x))
    difference[upper] = (1.0 - q[upper]) - predictive.evaluate("sf", rows[upper], x[upper])
    difference[~upper] = predictive.evaluate("cdf", rows[~upper], x[~upper]) - q[~upper]
    return difference


def discrete_quantile(predictive: Predictive, rows: Array, q: Array, denominator: Array) -> Array:
    """Return the least k / denominator, with k an integer, at which the cdf reaches q.

    The three arrays have one element for each quantile. An upper bound on k starts at the mean and
    is doubled until it reaches q. Bisection then keeps cdf(low) < q <= cdf(high).
    """

    def reaches_q(chosen: Array, k: Array) -> Array:
        x = k / denominator[chosen]
        return _cdf_minus_q(predictive, rows[chosen], x, q[chosen]) >= -_ROUNDING

    low = np.full(len(q), -1.0)
    high = np.ceil(predictive.mean()[rows] * denominator)
    too_low = np.arange(len(q))
    while True:
        too_low = too_low[~reaches_q(too_low, high[too_low])]
        if not len(too_low):
            break
        low[too_low] = high[too_low]
        high[too_low] = 2.0 * high[too_low] + 1.0
        if not np.isfinite(high).all():
            raise DataError(
                "The quantile is too large for a floating-point number. Check the rows' covariates."
            )

    while True:
        # Very large floats are more than 1 apart, so the bisection must stop earlier for them.
        unresolved = np.flatnonzero(high - low > np.maximum(1.0, _ROUNDING * high))
        if not len(unresolved):
            return high / denominator
        middle = np.floor((low[unresolved] + high[unresolved]) / 2.0)
        is_reached = reaches_q(unresolved, middle)
        high[unresolved[is_reached]] = middle[is_reached]
        low[unresolved[~is_reached]] = middle[~is_reached]


def _continuous_quantile(predictive: Predictive, rows: Array, q: Array) -> Array:
    """Solve cdf(x) = q for each pair of a row and a probability, by bracketed root finding.

    The search is in a variable t without units: x = mean + sd t if the distribution can be
    negative, and x = mean exp(t) otherwise. In the second case there may be a point mass at zero,
    as in a total claim amount, and the quantile is 0 wherever that mass reaches q.
    """
    from scipy.optimize import elementwise

    mean = predictive.mean()[rows]
    pairs = np.arange(len(q))
    if predictive.can_be_negative:
        sd = np.sqrt(predictive.var()[rows])
    else:
        almost_zero = mean * np.exp(-_MAX_EXPONENT)
        pairs = pairs[_cdf_minus_q(predictive, rows, almost_zero, q) < 0]

    def x_of(t: Array, pair: Array) -> Array:
        if predictive.can_be_negative:
            return mean[pair] + sd[pair] * t
        return mean[pair] * np.exp(np.clip(t, -_MAX_EXPONENT, _MAX_EXPONENT))

    def equation(t: Array, pair: Array) -> Array:
        # scipy passes only the unfinished pairs, and may have converted their numbers to floats.
        pair = np.broadcast_to(pair, t.shape).astype(np.intp).ravel()
        x = x_of(t.ravel(), pair)
        return _cdf_minus_q(predictive, rows[pair], x, q[pair]).reshape(t.shape)

    quantile = np.zeros(len(q))
    if len(pairs):
        ones = np.ones(len(pairs))
        bracket = elementwise.bracket_root(equation, -ones, ones, args=(pairs,)).bracket
        tolerances = {"xatol": _ROOT_TOLERANCE}
        root = elementwise.find_root(equation, bracket, args=(pairs,), tolerances=tolerances)
        quantile[pairs] = x_of(root.x, pairs)
    return quantile


class Distribution:
    """The predictive distribution of each row, as ``get_distribution`` returns it.

    Every method returns an array. Its argument broadcasts against the rows as in scipy: a
    scalar serves all rows, and a column of shape (m, 1) gives m values for each. A row that
    could not be priced has NaN.

    Examples
    --------
    >>> import credfit as cf
    >>> data = cf.datasets.simulate_portfolio(500, 4, seed=0)
    >>> results = cf.MVNB.from_formula("claims ~ sex", data, groups="policy").fit()
    >>> counts = results.get_distribution(data.head(3))
    >>> counts.cdf([[0], [1]]).shape, counts.rvs(10, random_state=1).shape
    ((2, 3), (10, 3))
    >>> bool((counts.tvar(0.99) >= counts.ppf(0.99)).all())
    True
    """

    def __init__(self, law: Predictive, valid: Array) -> None:
        self._predictive = law
        self._is_priced = valid

    def __len__(self) -> int:
        return len(self._is_priced)

    def __repr__(self) -> str:
        return f"<Predictive distribution of {len(self):,} rows>"

    def _broadcast(self, x: Any) -> tuple[Array, Array]:
        """Return the row numbers and x in one shape, with x set to NaN in the unpriced rows."""
        try:
            rows, x = np.broadcast_arrays(np.arange(len(self)), np.asarray(x, dtype=float))
        except ValueError:
            raise DataError(
                f"An argument of shape {np.shape(x)} does not match the rows. Give one number, one "
                f"for each of the {len(self):,} rows, or a column of shape (m, 1)."
            ) from None
        return rows, np.where(self._is_priced[rows], x, np.nan)

    def _evaluate(self, function: FunctionName, x: Any) -> Array:
        """Evaluate the named function at any x, also below the support and at infinity."""
        rows, x = self._broadcast(x)
        is_below = np.isneginf(x) if self._predictive.can_be_negative else x < 0
        outside = [is_below, np.isposinf(x)]
        if function == "cdf":
            result = np.select(outside, [0.0, 1.0], np.nan)
        elif function == "sf":
            result = np.select(outside, [1.0, 0.0], np.nan)
        else:
            result = np.select(outside, [x, self.mean()[rows]], np.nan)
        inside = np.isfinite(x) & ~is_below
        result[inside] = self._predictive.evaluate(function, rows[inside], x[inside])
        return result if function == "limited_mean" else np.clip(result, 0.0, 1.0)

    def mean(self) -> Array:
        """Return the mean."""
        return np.where(self._is_priced, self._predictive.mean(), np.nan)

    def var(self) -> Array:
        """Return the variance, which is infinite where the tail is too heavy to have one."""
        return np.where(self._is_priced, self._predictive.var(), np.nan)

    def std(self) -> Array:
        """Return the standard deviation."""
        return np.sqrt(self.var())

    def cdf(self, x: Any) -> Array:
        """Return the probability of an outcome of at most ``x``."""
        return self._evaluate("cdf", x)

    def sf(self, x: Any) -> Array:
        """Return the probability of an outcome of more than ``x``."""
        return self._evaluate("sf", x)

    def limited_mean(self, limit: Any) -> Array:
        """Return the limited expected value, which is the mean of min(outcome, ``limit``)."""
        return self._evaluate("limited_mean", limit)

    def ppf(self, q: Any) -> Array:
        """Return the quantile, or value at risk: the least value whose `cdf` reaches ``q``."""
        rows, q = self._broadcast(q)
        if ((q < 0) | (q > 1)).any():
            raise DataError("q is a probability between 0 and 1, such as 0.995.")
        predictive = self._predictive
        minimum = -np.inf if predictive.can_be_negative else 0.0
        # An outcome that cannot be negative and has mean zero is always zero.
        can_be_positive = predictive.can_be_negative | (predictive.mean()[rows] > 0)
        maximum = np.where(can_be_positive, predictive.support_maximum(), 0.0)
        quantile = np.select([q == 0, q == 1], [minimum, maximum], np.nan)

        inside = (q > 0) & (q < 1)
        rows = rows[inside]
        denominator = predictive.lattice_denominator()
        if denominator is None:
            quantile[inside] = _continuous_quantile(predictive, rows, q[inside])
        else:
            quantile[inside] = discrete_quantile(predictive, rows, q[inside], denominator[rows])
        return quantile

    def interval(self, confidence: float) -> tuple[Array, Array]:
        """Return the two quantiles that leave (1 - ``confidence``) / 2 on either side."""
        check_proportion("confidence", confidence)
        return self.ppf((1.0 - confidence) / 2.0), self.ppf((1.0 + confidence) / 2.0)

    def tvar(self, q: Any) -> Array:
        """Return the tail value at risk, which is the mean of the worst 1 - ``q`` of outcomes.

        It is VaR + E[max(outcome - VaR, 0)] / (1 - q), where VaR is ``ppf(q)``.
        """
        q = np.asarray(q, dtype=float)
        value_at_risk = self.ppf(q)
        with np.errstate(invalid="ignore", divide="ignore"):
            expected_excess = self.mean() - self.limited_mean(value_at_risk)
            tail_mean = value_at_risk + expected_excess / (1.0 - q)
        return np.where(q == 0, self.mean(), np.where(q == 1, value_at_risk, tail_mean))

    def rvs(self, size: int | tuple[int, ...] | None = None, random_state: Any = None) -> Array:
        """Return independent draws: one for each row, or ``size`` of them in an array (size, rows).

        A tuple is the whole shape, as in scipy. ``random_state`` is a seed or a generator.
        """
        if size is None:
            size = ()
        shape = size if isinstance(size, tuple) else (size, 1)
        rows, draws = self._broadcast(np.zeros(shape))
        is_priced = ~np.isnan(draws)
        rng = np.random.default_rng(random_state)
        draws[is_priced] = self._predictive.draw(rows[is_priced], rng)
        return draws

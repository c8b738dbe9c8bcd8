"""The public `cap_factors` and `limited_fluctuation`.

An *experience factor* multiplies a policyholder's a priori premium, which depends on the rating
factors alone, to give the premium after the policyholder's own claims.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special

from credfit.dataframes.frames import align_to_index, as_numbers, describe_rows
from credfit.errors import DataError, check_flag, check_proportion, suggest_keywords
from credfit.numerics.jet import Array

_TOTAL_TOLERANCE = 1e-13  # Relative. Totals this close differ by the rounding of their sums alone.
# Brent's method is to stop on its relative tolerance, however small the root. That can take more
# steps than scipy's default of 100.
_ROOT_ABSOLUTE_TOLERANCE = 1e-300
_ROOT_MAX_STEPS = 1000


def _read_numbers(values: Any, index: pd.Index, name: str, is_limit: bool = False) -> Array:
    """Return a number for each row. None may be NaN, and only a limit may be negative or inf."""
    numbers = as_numbers(align_to_index(values, index, name), name)
    is_invalid = np.isnan(numbers) if is_limit else (~np.isfinite(numbers) | (numbers < 0))
    if is_invalid.any():
        raise DataError(
            f"{name} is missing or negative in {describe_rows(index, is_invalid)}. Leave these out."
        )
    return numbers


def _check_total_attainable(prior: Array, factor: Array, lower: Array, upper: Array) -> None:
    """Refuse limits within which no multiple of the factors gives the present total premium."""
    total = prior @ factor
    floor = np.maximum(lower, 0.0)
    can_rise = (prior > 0) & (factor > 0)  # No multiplier lifts a factor of zero off its floor.
    lowest = prior @ floor
    highest = prior[can_rise] @ upper[can_rise] + prior[~can_rise] @ floor[~can_rise]
    if not lowest * (1 - _TOTAL_TOLERANCE) <= total <= highest * (1 + _TOTAL_TOLERANCE):
        raise DataError(
            f"Within these limits the total premium lies between {lowest:,.6g} and {highest:,.6g}, "
            f"so it cannot stay at {total:,.6g}. Widen the limits, or pass rebalance=False."
        )


def _balancing_multiplier(prior: Array, factor: Array, lower: Array, upper: Array) -> float:
    """Solve sum(prior * clip(c * factor, lower, upper)) = sum(prior * factor) for c.

    The left side is continuous and never falls as c grows. The root is bracketed by halving or
    doubling from 1, and then found by Brent's method.
    """
    _check_total_attainable(prior, factor, lower, upper)
    total = prior @ factor
    tolerance = _TOTAL_TOLERANCE * total

    def surplus(multiplier: float) -> float:
        return prior @ np.clip(multiplier * factor, lower, upper) - total

    low = high = 1.0
    while surplus(low) > tolerance:
        low /= 2.0
    while surplus(high) < -tolerance:
        high *= 2.0
    for end in (low, high):
        if abs(surplus(end)) <= tolerance:
            return end
    return optimize.brentq(
        surplus, low, high, xtol=_ROOT_ABSOLUTE_TOLERANCE, maxiter=_ROOT_MAX_STEPS
    )


@suggest_keywords
def cap_factors(prior: Any, factor: Any, *, lower: Any, upper: Any, rebalance: bool = True) -> Any:
    """Bring experience factors within limits, and keep the total premium unchanged.

    All factors are multiplied by one number and then capped, so their order is kept.

    Parameters
    ----------
    prior : array or Series
        The a priori premiums.
    factor : array or Series
        The experience factors.
    lower, upper : float, array or Series
        The limits, for all rows or for each.
    rebalance : bool
        If False, the factors are only capped, and the total may change. If True, limits that
        cannot keep the total are an error.

    Returns
    -------
    Series or array
        The capped factors. They are a Series if ``factor`` or ``prior`` is one.

    Raises
    ------
    DataError
        If a value is missing or negative, or the limits cannot keep the total.

    See Also
    --------
    credfit.Results.explain_premium : Gives the a priori premiums and the factors.

    Examples
    --------
    >>> import credfit as cf
    >>> cf.pricing.cap_factors([100, 100, 100], [0.6, 0.9, 1.8], lower=0.7, upper=1.5).round(2)
    array([0.72, 1.08, 1.5 ])
    """
    check_flag("rebalance", rebalance)
    series = [values for values in (factor, prior) if isinstance(values, pd.Series)]
    index = series[0].index if series else pd.RangeIndex(np.size(factor))
    prior = _read_numbers(prior, index, "prior")
    factor = _read_numbers(factor, index, "factor")
    lower = _read_numbers(lower, index, "lower", is_limit=True)
    upper = _read_numbers(upper, index, "upper", is_limit=True)
    if (lower > upper).any():
        raise DataError(f"lower is above upper in {describe_rows(index, lower > upper)}.")
    if rebalance:
        factor = _balancing_multiplier(prior, factor, lower, upper) * factor
    capped = np.clip(factor, lower, upper)
    return pd.Series(capped, index, name="factor") if series else capped


@suggest_keywords
def limited_fluctuation(
    claims: Any, *, probability: float = 0.9, tolerance: float = 0.05, cv: float = 0.0
) -> Any:
    """Return the classical credibility of a claim count, by the square-root rule.

    The credibility of n claims is min(1, sqrt(n / n_full)). The standard for full credibility is
    n_full = (z / tolerance)^2 (1 + cv^2), where z is the normal quantile at (1 + probability) / 2.

    Parameters
    ----------
    claims : float, array or Series
        The number of claims.
    probability, tolerance : float
        Full credibility is for experience that lies within ``tolerance`` of its mean with this
        probability.
    cv : float
        The coefficient of variation of a claim's size, for the credibility of a total.

    Returns
    -------
    float, array or Series
        The credibility, from 0 to 1, in the form of ``claims``.

    Raises
    ------
    DataError
        If a count is missing or negative.

    See Also
    --------
    credfit.BuhlmannStraub : Credibility that is estimated from the portfolio.

    References
    ----------
    - Mowbray, A. H. (1914). How extensive a payroll exposure is necessary to give a dependable pure
      premium? Proceedings of the Casualty Actuarial Society 1.

    Examples
    --------
    >>> import credfit as cf
    >>> cf.pricing.limited_fluctuation([0, 271, 1083]).round(3)
    array([0. , 0.5, 1. ])
    """
    check_proportion("probability", probability)
    if not (tolerance > 0 and cv >= 0):
        raise DataError("tolerance must be positive, and cv not negative.")
    counts = (
        claims.astype(float) if isinstance(claims, pd.Series) else np.asarray(claims, dtype=float)
    )
    if not np.all(counts >= 0):
        raise DataError("claims must be numbers of at least 0, with none missing.")
    z = special.ndtri((1.0 + probability) / 2.0)
    standard = (z / tolerance) ** 2 * (1.0 + cv * cv)
    return np.minimum(np.sqrt(counts / standard), 1.0)

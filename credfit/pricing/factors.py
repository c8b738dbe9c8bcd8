"""Experience factors: capping them, and the classical square-root rule."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special

from credfit.dataframes.frames import aligned, as_numbers, describe_rows
from credfit.errors import DataError, check_flag, check_share, suggest_keywords
from credfit.numerics.jet import Array


def _column(values: Any, index: pd.Index, name: str, is_limit: bool = False) -> Array:
    numbers = as_numbers(aligned(values, index, name), name)
    if (bad := np.isnan(numbers) if is_limit else ~np.isfinite(numbers) | (numbers < 0)).any():
        raise DataError(
            f"{name} is missing or negative in {describe_rows(index, bad)}. Leave these out."
        )
    return numbers


def _rebalanced(prior: Array, factor: Array, lower: Array, upper: Array) -> Array:
    total, moves = prior @ factor, (prior > 0) & (factor > 0)

    def surplus(scale: float) -> float:
        return prior @ np.clip(scale * factor, lower, upper) - total

    least = prior @ np.maximum(lower, 0.0)
    most = prior[moves] @ upper[moves] + prior[~moves] @ np.maximum(lower[~moves], 0.0)
    if not least * (1 - 1e-13) <= total <= most * (1 + 1e-13):
        raise DataError(
            f"Within these limits the total premium lies between {least:,.6g} and {most:,.6g}, so "
            f"it cannot stay at {total:,.6g}. Widen the limits, or pass rebalance=False."
        )
    slack, low, high = 1e-13 * total, 1.0, 1.0
    while surplus(low) > slack:
        low /= 2.0
    while surplus(high) < -slack:
        high *= 2.0
    ends = [scale for scale in (low, high) if abs(surplus(scale)) <= slack]
    scale = ends[0] if ends else optimize.brentq(surplus, low, high, xtol=1e-300, maxiter=1000)
    return np.clip(scale * factor, lower, upper)


@suggest_keywords
def cap_factors(prior: Any, factor: Any, *, lower: Any, upper: Any, rebalance: bool = True) -> Any:
    """Experience factors within limits, which still collect the same total premium.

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
        False only caps. With True, limits that cannot keep the total are an error.

    Returns
    -------
    Series or array
        A Series if ``factor`` or ``prior`` is one.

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
    labelled = next((v for v in (factor, prior) if isinstance(v, pd.Series)), None)
    index = pd.RangeIndex(np.size(factor)) if labelled is None else labelled.index
    weights, factors = _column(prior, index, "prior"), _column(factor, index, "factor")
    low, high = _column(lower, index, "lower", True), _column(upper, index, "upper", True)
    if (low > high).any():
        raise DataError(f"lower is above upper in {describe_rows(index, low > high)}.")
    capped = _rebalanced(weights, factors, low, high) if rebalance else np.clip(factors, low, high)
    return capped if labelled is None else pd.Series(capped, index, name="factor")


@suggest_keywords
def limited_fluctuation(
    claims: Any, *, probability: float = 0.9, tolerance: float = 0.05, cv: float = 0.0
) -> Any:
    """The classical credibility of a claim count: the root of its share of the full standard.

    Parameters
    ----------
    claims : float, array or Series
    probability, tolerance : float
        Full credibility is for experience that lies within ``tolerance`` of its mean with this
        probability.
    cv : float
        The coefficient of variation of a claim's size, for the credibility of a total.

    Returns
    -------
    float, array or Series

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
    check_share("probability", probability)
    if not (tolerance > 0 and cv >= 0):
        raise DataError("tolerance must be positive, and cv not negative.")
    counts = (
        claims.astype(float) if isinstance(claims, pd.Series) else np.asarray(claims, dtype=float)
    )
    if not np.all(counts >= 0):
        raise DataError("claims must be numbers of at least 0, with none missing.")
    standard = (special.ndtri((1.0 + probability) / 2.0) / tolerance) ** 2 * (1.0 + cv * cv)
    return np.minimum(np.sqrt(counts / standard), 1.0)

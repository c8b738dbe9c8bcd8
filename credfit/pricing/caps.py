"""The cap on each claim, which is fixed or else rises with inflation from year to year.

Under inflation a fixed cap cuts off a larger part of the claims each year. The capped claims then
rise more slowly than the whole claims. And the large-loss loading, which is the whole claims over
the capped ones in past years, is too small for the next. A cap that rises as the claims do cuts off
the same part every year, so neither happens.

`ClaimRules` has the ``cap``, its ``cap_inflation``, and the ``cap_year`` in which the cap is that
amount. ``periods`` is the policy table's column of periods, or None if it has none.
"""

import numpy as np
import pandas as pd

from credfit.errors import DataError
from credfit.numerics.jet import Array
from credfit.pricing.rules import ClaimRules

_CALENDAR_YEARS = (1900, 2200)


def holds_years(values: pd.Series) -> bool:
    """Say whether a column has calendar years, and nothing else but missing values."""
    return values.dtype.kind in "iuf" and bool(values.dropna().between(*_CALENDAR_YEARS).all())


def _years(periods: pd.Series | None) -> Array:
    if periods is None or not holds_years(periods):
        raise DataError("cap_inflation= needs the covers' dates, or a column of calendar years.")
    return periods.to_numpy(float, na_value=np.nan)


def year_of_cap(rules: ClaimRules, periods: pd.Series | None) -> float:
    """Return the year in which a rising cap is ``rules.cap``: by default the latest period."""
    return float(np.nanmax(_years(periods))) if rules.cap_year is None else rules.cap_year


def cap_by_row(rules: ClaimRules, periods: pd.Series | None, n_rows: int) -> Array:
    """Return the cap in each row of the policy table, which is infinite if there is none."""
    cap = np.inf if rules.cap is None else float(rules.cap)
    if rules.cap_inflation is None:
        return np.full(n_rows, cap)
    return cap * (1.0 + rules.cap_inflation) ** (_years(periods) - year_of_cap(rules, periods))


def describe_cap(rules: ClaimRules, periods: pd.Series | None) -> str | None:
    """Return the cap in words, as "50,000" or "50,000 in 2024 (+5% a year)", or else None."""
    if rules.cap is None:
        return None
    if rules.cap_inflation is None:
        return f"{rules.cap:,.10g}"
    year = year_of_cap(rules, periods)
    return f"{rules.cap:,.10g} in {year:g} ({100 * rules.cap_inflation:+.3g}% a year)"

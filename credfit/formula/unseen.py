"""What to do when a table that is priced has a level of a factor that the fit never saw.

The user chooses with the keyword ``unseen=``. One case is special: in a factor of time such as
``C(year)``, next year is always unseen, and it can be priced like the last fitted year.

A `Factor` is one expression of the formula, with the ``levels`` that it had in the fit. A
`Calendar` turns the values of a time column into period numbers that step by one. A model has one
only if it was fitted with ``time=``. If the model also rates by that column, the calendar's
``column`` is its name and ``latest`` is its value in the last fitted period.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from credfit.dataframes.frames import column
from credfit.dataframes.labels import factorize_labels
from credfit.dataframes.periods import Calendar, read_periods
from credfit.errors import DataError, check_choice
from credfit.formula.formula import Factor
from credfit.numerics.jet import Array

UNSEEN_LEVEL_REMEDY = (
    "Merge it with a level that the fit knows, or pass unseen='base' to price such rows at the "
    "base level, or unseen='nan' to leave them unpriced."
)
LATER_PERIOD_REMEDY = (
    "Pass unseen='latest' to price a later period at the last fitted one, or fit a trend in place "
    "of a factor."
)
_NO_LEVEL = -1  # the position of a label that is not among a factor's levels


@dataclass(frozen=True)
class UnseenLevelRule:
    """The rule for rows with an unseen level.

    Attributes
    ----------
    action
        "raise" refuses such rows, "base" prices them at the reference level, and "nan" leaves them
        unpriced.
    latest
        Whether a period after the fit is priced as the last fitted period. The action then applies
        only to the other unseen levels.
    """

    action: str
    latest: bool = False

    @classmethod
    def of(cls, value: "str | UnseenLevelRule") -> "UnseenLevelRule":
        """Build the rule from the value of ``unseen=``. A finished rule is returned as it is."""
        if isinstance(value, UnseenLevelRule):
            return value
        check_choice("unseen", value, ("raise", "base", "nan", "latest"))
        if value == "latest":
            return cls("raise", latest=True)
        return cls(value)


def _last_fitted_time(factor: Factor, calendar: Calendar | None) -> tuple[Calendar, Any] | None:
    """Return a calendar and the last fitted time if the factor depends on time alone, or None.

    In a model without a calendar, a factor counts as time only if its levels are evidently years
    or dates. A calendar is then inferred from them.
    """
    column_name, *other_columns = factor.expression.columns
    if other_columns or (calendar is not None and calendar.column != column_name):
        return None
    if calendar is not None and calendar.latest is not None:
        return calendar, calendar.latest
    # The last time must now be found among the levels, so they must be the column's own values.
    if not factor.expression.is_level or not factor.levels:
        return None
    inferred_calendar, periods, _ = read_periods(pd.Series(factor.levels), column_name)
    if calendar is None and inferred_calendar.unit == "step":  # The levels are plain numbers.
        return None
    return calendar or inferred_calendar, factor.levels[periods.argmax()]


def later_periods(
    factor: Factor, calendar: Calendar | None, table: pd.DataFrame, is_unseen: Array
) -> tuple[Array, int]:
    """Find the rows whose level is unseen because they lie after the last fitted period.

    ``is_unseen`` is a mask of the table's rows that have an unseen level of this factor.

    Returns
    -------
    is_later
        A mask of the table's rows. It is all False if the factor is not one of time.
    last_level
        The position of the level that the last fitted period has, or -1 if there is none.
    """
    is_later = np.zeros(len(table), dtype=bool)
    column_name = factor.expression.columns[0]
    try:
        calendar_and_time = _last_fitted_time(factor, calendar)
        if calendar_and_time is None:
            return is_later, _NO_LEVEL
        calendar, last_time = calendar_and_time
        periods = calendar.periods(factorize_labels(column(table, column_name)[is_unseen]))
        last_period = calendar.ordinals(pd.Index([last_time]))[0]
        row_at_last_time = pd.DataFrame({column_name: [last_time]})
        last_level = int(factor.values(factor.evaluate(row_at_last_time))[0])
    except DataError:  # The values cannot be read as times.
        return is_later, _NO_LEVEL
    if last_level != _NO_LEVEL:
        is_later[is_unseen] = periods > last_period
    return is_later, last_level

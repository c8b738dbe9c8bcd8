"""What to do with a level that the fit never saw, which may be a period that is yet to come."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from credfit.dataframes.frames import column
from credfit.dataframes.labels import encode
from credfit.dataframes.periods import Calendar, read_periods
from credfit.errors import DataError, check_choice
from credfit.formula.formula import Factor
from credfit.numerics.jet import Array

REMEDY = (
    "Merge it with a level that the fit knows, or pass unseen='base' to price such rows at the "
    "base level, or unseen='nan' to leave them unpriced."
)
LATER_REMEDY = (
    "Pass unseen='latest' to price a later period at the last fitted one, or fit a trend in place "
    "of a factor."
)


@dataclass(frozen=True)
class Unseen:
    """``action`` is "raise", "base" or "nan". With ``latest``, a later period is exempt from it."""

    action: str
    latest: bool = False

    @classmethod
    def of(cls, value: Any) -> "Unseen":
        if isinstance(value, Unseen):
            return value
        check_choice("unseen", value, ("raise", "base", "nan", "latest"))
        return cls("raise", True) if value == "latest" else cls(value)


def _last_fitted(factor: Factor, calendar: Calendar | None) -> tuple[Calendar, Any] | None:
    """For a factor of the time alone, its calendar and its last time.

    A model without ``time`` has one only if its levels are evidently years or dates.
    """
    name, *others = factor.expression.columns
    if others or (calendar is not None and calendar.column != name):
        return None
    if calendar is not None and calendar.latest is not None:
        return calendar, calendar.latest
    if not factor.expression.is_level or not factor.levels:
        return None
    own, periods, _ = read_periods(pd.Series(factor.levels), name)
    is_dated = calendar is not None or own.unit != "step"
    return (calendar or own, factor.levels[periods.argmax()]) if is_dated else None


def later_periods(
    factor: Factor, calendar: Calendar | None, table: pd.DataFrame, unseen: Array
) -> tuple[Array, int]:
    """Which of the ``unseen`` rows lie after the last fitted period, and that period's level."""
    later, name = np.zeros(len(table), dtype=bool), factor.expression.columns[0]
    try:
        if (found := _last_fitted(factor, calendar)) is None:
            return later, -1
        calendar, latest = found
        periods = calendar.periods(encode(column(table, name)[unseen]))
        level = int(factor.values(factor.evaluate(pd.DataFrame({name: [latest]})))[0])
        later[unseen] = (periods > calendar.ordinals(pd.Index([latest]))[0]) & (level >= 0)
    except DataError:  # these are no times
        return later, -1
    return later, level

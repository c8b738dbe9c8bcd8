"""The period for which a rate table is made. It settles any trend, and how old past claims are.

A `Fit` is one fitted model, and a compound tariff has two. A model that was fitted with ``time=``
has a `Calendar`, which turns a time into its *ordinal*: an integer that rises by one each period.
If the formula reads the time column, the calendar's ``column`` names it, and its ``latest`` is the
last fitted time as the user wrote it.
"""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from credfit.dataframes.frames import column
from credfit.dataframes.labels import as_number, factorize_labels, label_as_text
from credfit.dataframes.periods import Calendar
from credfit.errors import DataError, warn
from credfit.experience_rating.fit import Fit

_MAX_PERIODS_AHEAD = 1_000
# A column seems to hold years if its greatest value is so near to a period that is a year.
_MAX_YEARS_APART = 30
_FIRST_YEAR = 1900


@dataclass(frozen=True)
class PricedPeriod:
    """The period that is priced.

    Attributes
    ----------
    label
        Its name for a reader, or None if the model has no periods and none was given.
    value
        The period as the time column would hold it. It is None if the model has no use for it.
    columns
        The names of the time columns, which are held at that value and get no table.
    """

    label: str | None
    value: Any = None
    columns: tuple[str, ...] = ()

    def assign(self, table: pd.DataFrame) -> pd.DataFrame:
        """Return the table with this period in its time columns."""
        table = table.copy(deep=False)
        for name in self.columns:
            table[name] = self.value
        return table

    def ordinal(self, fit: Fit) -> int | None:
        calendar = fit.schema.calendar
        if calendar is None or self.value is None:
            return None
        return _ordinal(calendar, self.value)


def _ordinal(calendar: Calendar, time: Any) -> int:
    return int(calendar.ordinals(pd.Index([time]))[0])


def _last_ordinal(fit: Fit) -> int | None:
    """Return the last period in the fit or in its updated history, if the model has kept it."""
    calendar = fit.schema.calendar
    assert calendar is not None
    ordinals = fit.estimates.periods.tolist()
    if calendar.latest is not None:
        ordinals.append(_ordinal(calendar, calendar.latest))
    if fit.history_source is not None:
        ordinals.append(int(fit.history.latest_period.max()))
    return max(ordinals, default=None)


def _as_in_time_column(calendar: Calendar, ordinal: int, given: Any) -> Any:
    """Return the time of a period in the type and the format that the formula was fitted with."""
    if calendar.latest is None:
        return calendar.label(ordinal) if given is None or calendar.column is None else given
    n_periods_ahead = ordinal - _ordinal(calendar, calendar.latest)
    if n_periods_ahead < 0:
        return given
    if n_periods_ahead > _MAX_PERIODS_AHEAD:
        raise DataError(f"period={given!r} lies {n_periods_ahead:,} periods after the fit.")
    time = pd.Index([calendar.latest])
    for _ in range(n_periods_ahead):
        time = calendar.following(time)
    return time.tolist()[0]


def _refuse_trend_without_time(fits: list[Fit], period: Any) -> None:
    """Raise an error if a model without ``time=`` rates by a column that seems to be the period."""
    number = as_number(period)
    if not isinstance(number, int):
        return
    for fit in fits:
        highest = {name: r.high for name, r in fit.schema.ranges.items() if r.values}
        for factor in fit.schema.formula.factors:
            if factor.levels and factor.expression.is_level and factor.index.dtype.kind in "iu":
                highest[factor.expression.columns[0]] = factor.index.max()
        for name, high in highest.items():
            if number >= _FIRST_YEAR and abs(number - high) <= _MAX_YEARS_APART:
                raise DataError(
                    f"period={period!r} cannot settle the terms in {name!r}, since the model was "
                    f"fitted without time=. Fit with time={name!r}, or leave the period out."
                )


def _warn_of_later_rows(
    fits: list[Fit], calendar: Calendar, ordinal: int, data: pd.DataFrame
) -> None:
    """Warn if some rows are later than the default period, and the period affects premiums."""
    matters = calendar.column is not None or any(fit.requirements.is_ordered for fit in fits)
    name = calendar.column or calendar.name
    if not matters or name not in data.columns:
        return
    latest = calendar.ordinals(factorize_labels(column(data, name)).values).max(initial=ordinal)
    if latest > ordinal:
        warn(
            f"The tables are for {calendar.label(ordinal)}, the period after the model's last, but "
            f"{name!r} goes up to {calendar.label(latest)} in the data. Choose one with period=."
        )


def choose_period(fits: list[Fit], period: Any, data: pd.DataFrame) -> PricedPeriod:
    """Return the user's period, or by default the one after the last that the models have seen."""
    if period is not None and (not pd.api.types.is_scalar(period) or pd.isna(period)):
        raise DataError(f"period must be one period, such as 2025, not {period!r}.")
    calendars = [(fit, fit.schema.calendar) for fit in fits if fit.schema.calendar is not None]
    if not calendars:
        _refuse_trend_without_time(fits, period)
        return PricedPeriod(None if period is None else label_as_text(period))
    # A calendar whose column is in a formula knows how that column writes its times.
    calendar = max((calendar for _, calendar in calendars), key=lambda c: c.column is not None)
    if period is None:
        last_ordinals = [_last_ordinal(fit) for fit, c in calendars if c.unit == calendar.unit]
        known = [ordinal for ordinal in last_ordinals if ordinal is not None]
        if not known:  # This is a GLM without a trend, whose premiums hold for any period.
            return PricedPeriod(None)
        ordinal = max(known) + 1
        _warn_of_later_rows(fits, calendar, ordinal, data)
    else:
        ordinal = _ordinal(calendar, period)

    names = [c.column or fit.schema.roles.sources["time"] for fit, c in calendars]
    return PricedPeriod(
        label=str(calendar.label(ordinal)),
        value=_as_in_time_column(calendar, ordinal, period),
        columns=tuple(dict.fromkeys(filter(None, names))),
    )

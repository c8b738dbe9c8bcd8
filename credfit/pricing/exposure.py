"""The public `earned_exposure`, which turns covers with dates into exposure by calendar period.

A *cover* is one row of a policy table: insurance from a start date to an end date. Dates are numpy
arrays of type datetime64[D], with NaT where one is missing. `experience_table` and the command
line use `Covers` too.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from credfit.dataframes.days import DAY, as_days, years_of
from credfit.dataframes.frames import as_table, column_or_values, describe_rows
from credfit.errors import DataError, check_choice, check_flag, format_items, suggest_keywords, warn
from credfit.numerics.jet import Array
from credfit.numerics.ragged import expand_runs

_MONTHS_IN_PERIOD = {"Y": 12, "Q": 3, "M": 1}
# A date outside this range is a placeholder, such as 9999-12-31 for a cover with no end.
_FAR_PAST = np.datetime64("1800-01-01")
_FAR_FUTURE = np.datetime64("2200-01-01")
_MAX_DAYS_AFTER_NEWEST_START = 3_660  # Even a builder's liability is covered for only ten years.
_EPOCH_YEAR = 1970  # numpy counts months from January of this year.


def _month_number(days: Array) -> Array:
    """Return the month of each date, counted from 0 for January 1970."""
    return days.astype("datetime64[M]").astype(np.int64)


def _first_day_of_month(month_numbers: Array) -> Array:
    return month_numbers.astype("datetime64[M]").astype("datetime64[D]")


def _is_anniversary(start: Array, end: Array) -> Array:
    """Return whether each end has the day and the month of its start, in a later year."""
    start_month = _month_number(start)
    end_month = _month_number(end)
    months = end_month - start_month
    is_same_day = start - _first_day_of_month(start_month) == end - _first_day_of_month(end_month)
    return (months > 0) & (months % 12 == 0) & is_same_day


def _year_and_fraction(days: Array) -> tuple[Array, Array]:
    """Return each date's year, and the fraction of that year which has passed as the day begins."""
    year = years_of(days)
    january = 12 * (year - _EPOCH_YEAR)
    year_start = _first_day_of_month(january)
    next_year_start = _first_day_of_month(january + 12)
    return year, (days - year_start) / (next_year_start - year_start)


def read_until(until: Any, dayfirst: bool | None = None) -> np.datetime64:
    """Return the user's ``until``, the last day on which exposure is earned, as a date."""
    day = as_days(pd.Series([until], dtype=object), "until=", dayfirst)[0]
    if not _FAR_PAST <= day < _FAR_FUTURE:
        raise DataError(f"until= must be the last day that is earned, not {until!r}.")
    return day


def read_cover_dates(
    policies: pd.DataFrame, start: Any, end: Any, dayfirst: bool | None = None
) -> tuple[Array, Array]:
    """Return each row's start and end. ``dayfirst`` says whether 01/02/2020 is in February."""
    first = as_days(column_or_values(policies, start, "start"), "The cover's start", dayfirst)
    last = as_days(column_or_values(policies, end, "end"), "The cover's end", dayfirst)
    return first, last


def _warn_of_placeholder_ends(index: pd.Index, first: Array, last: Array) -> None:
    """Warn of ends such as 2099-12-31, which lie many years after the start of the newest cover."""
    if not len(first):
        return
    is_far = last > first.max() + _MAX_DAYS_AFTER_NEWEST_START * DAY
    if is_far.any():
        warn(
            f"The cover ends as late as {last.max()} in {describe_rows(index, is_far)}, and earns "
            "exposure up to its end. If that date stands for an open cover, give the last day that "
            "is earned with until=."
        )


@dataclass(frozen=True)
class Covers:
    """Intervals of insured time: whole covers, or the pieces into which `split` has cut them.

    Attributes
    ----------
    row
        The position in the policy table of each interval's cover.
    inception
        The first day of that whole cover.
    first_day
        The first day of the interval.
    stop_day
        The day after the interval's last day.
    """

    row: Array
    inception: Array
    first_day: Array
    stop_day: Array

    @classmethod
    def from_dates(
        cls,
        index: pd.Index,
        first: Array,
        last: Array,
        end_inclusive: bool | None,
        until: Any,
        dayfirst: bool | None = None,
    ) -> "Covers":
        """Make an interval from each start and end, by the rules that `earned_exposure` describes.

        ``index`` has the labels of the rows, for messages. ``dayfirst`` says whether an ``until``
        such as 01/02/2020 is in February.
        """

        def refuse(rows: Array, fault: str, remedy: str) -> None:
            if rows.any():
                raise DataError(f"{fault} in {describe_rows(index, rows)}. {remedy}")

        # A comparison with NaT is False, so has_start and has_end are False for missing dates.
        has_start = (first >= _FAR_PAST) & (first < _FAR_FUTURE)
        has_end = last < _FAR_FUTURE
        refuse(~has_start, "The cover has no start, or an impossible one,", "Fill it in.")
        # By default, an end on an anniversary is the day of renewal, and any other is a day of
        # cover.
        is_covered = ~_is_anniversary(first, last) if end_inclusive is None else end_inclusive
        stop = np.where(has_end, np.where(is_covered, last + DAY, last), _FAR_FUTURE)
        # A cover that stops on its first day was cancelled from inception, and earns nothing.
        refuse(stop < first, "The cover ends before it starts", "Correct or remove these rows.")
        if until is None:
            remedy = "Fill it in, or give the last day that is earned with until=."
            refuse(~has_end, "The cover has no end, or one as late as 9999,", remedy)
            _warn_of_placeholder_ends(index, first, last)
            return cls(np.arange(len(first)), inception=first, first_day=first, stop_day=stop)
        last_earned = read_until(until, dayfirst)
        stop = np.minimum(stop, last_earned + DAY)
        starts_later = first > last_earned
        if starts_later.any():
            rows = describe_rows(index, starts_later)
            warn(f"Covers that start after {last_earned} are left out: {rows}.")
        kept = np.flatnonzero(~starts_later)
        return cls(kept, inception=first[kept], first_day=first[kept], stop_day=stop[kept])

    def split(self, months: int) -> "Covers":
        """Cut the intervals at the start of each calendar period of this many months."""
        first_period = _month_number(self.first_day) // months
        last_period = _month_number(self.stop_day - DAY) // months
        # Each piece has the interval that it is cut from, and its number from 0 within that.
        n_pieces = np.where(self.first_day < self.stop_day, last_period - first_period + 1, 0)
        interval, piece_number = expand_runs(n_pieces)
        first_month = (first_period[interval] + piece_number) * months
        return Covers(
            row=self.row[interval],
            inception=self.inception[interval],
            first_day=np.maximum(self.first_day[interval], _first_day_of_month(first_month)),
            stop_day=np.minimum(self.stop_day[interval], _first_day_of_month(first_month + months)),
        )

    @property
    def earned_years(self) -> Array:
        """The length of each interval in years. A day is 1/365, or 1/366 in a leap year."""
        first_year, first_fraction = _year_and_fraction(self.first_day)
        stop_year, stop_fraction = _year_and_fraction(self.stop_day)
        return (stop_year - first_year) + (stop_fraction - first_fraction)

    @property
    def quoted_years(self) -> Array:
        """The lengths to quote a premium for: a year's cover is exactly 1, even in a leap year."""
        years = self.earned_years
        return np.where(_is_anniversary(self.first_day, self.stop_day), np.rint(years), years)

    def exposure_table(self, policies: pd.DataFrame, period: Any) -> pd.DataFrame:
        """Return each interval's policy row, with the given ``period`` and its earned exposure."""
        existing = [name for name in ("period", "exposure") if name in policies.columns]
        if existing:
            raise DataError(
                f"The policy table already has {format_items(existing)}. Drop or rename that."
            )
        rows = policies.iloc[self.row].reset_index(drop=True)
        return rows.assign(period=period, exposure=self.earned_years)


@suggest_keywords
def earned_exposure(
    policies: Any,
    *,
    start: Any,
    end: Any,
    period: str = "Y",
    until: Any = None,
    end_inclusive: bool | None = None,
) -> pd.DataFrame:
    """Return a row for each cover and calendar period, with the exposure earned in that period.

    The start and the end are both days of cover. But an end on an anniversary of the start is
    the day of renewal, and is not covered. So a cover from 1 January lasts one year, whether its
    end is written as 31 December or as the next 1 January.

    Parameters
    ----------
    policies : table
        A row for each cover. Covers that overlap each earn their own exposure. One that was
        cancelled from inception, and so has no day of cover, gets no row.
    start, end : str or array
        Dates; text such as 2020-12-31 or 31-Dec-20, where a year of two digits lies in 1950 to
        2049; or numbers such as 20201231 and a spreadsheet's 44196. A cancelled cover ends on its
        last day. An end that is missing, or as late as 9999, is open.
    period : {"Y", "Q", "M"}
        Calendar years, quarters or months.
    until : date or str, optional
        The last day that is earned: usually the day up to which the claims are known.
    end_inclusive : bool, optional
        True if every end is a day of cover, and False if none is. The default is the rule above.

    Returns
    -------
    DataFrame
        The covers' columns under a new index, with ``period``, a pandas Period, and ``exposure`` in
        years. A day is 1/365 of a year, and 1/366 of a leap year. An amount in ``policies``, such
        as a premium or a count, is repeated in each row and not shared out.

    Raises
    ------
    DataError
        If a start is missing, a cover ends before it starts, or an end is open without ``until``.

    Warns
    -----
    DataWarning
        If a cover starts after ``until``, and so has no row. Also if, without ``until``, an end
        lies over ten years after the latest start.

    See Also
    --------
    experience_table : Adds the claims as well.

    Examples
    --------
    >>> import credfit as cf
    >>> covers = {"policy": [7], "from": ["2020-10-01"], "to": ["2021-09-30"]}
    >>> earned = cf.pricing.earned_exposure(covers, start="from", end="to")
    >>> earned[["policy", "period", "exposure"]].round({"exposure": 4})
       policy period  exposure
    0       7   2020    0.2514
    1       7   2021    0.7479
    """
    check_choice("period", period, _MONTHS_IN_PERIOD)
    policies = as_table(policies)
    months = _MONTHS_IN_PERIOD[period]
    if end_inclusive is not None:
        check_flag("end_inclusive", end_inclusive)
    first, last = read_cover_dates(policies, start, end)
    pieces = Covers.from_dates(policies.index, first, last, end_inclusive, until).split(months)
    ordinals = _month_number(pieces.first_day) // months
    return pieces.exposure_table(policies, pd.PeriodIndex.from_ordinals(ordinals, freq=period))

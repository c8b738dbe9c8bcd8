"""From covers with a start and an end to exposure by calendar period."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from credfit.dataframes.days import DAY, as_days, years_of
from credfit.dataframes.frames import as_table, column_or_values, describe_rows
from credfit.errors import DataError, check_choice, listing, suggest_keywords, warn
from credfit.numerics.jet import Array
from credfit.numerics.ragged import expand

_MONTHS = {"Y": 12, "Q": 3, "M": 1}
_FAR_FUTURE = np.datetime64("2200-01-01")  # 9999-12-31 and its kin stand for no end
_FAR_PAST = np.datetime64("1800-01-01")


def _months(days: Array) -> Array:
    return days.astype("datetime64[M]").astype(np.int64)


def _first_day(months: Array) -> Array:
    return months.astype("datetime64[M]").astype("datetime64[D]")


def _is_anniversary(start: Array, end: Array) -> Array:
    months = _months(end) - _months(start)
    is_same_day = start - _first_day(_months(start)) == end - _first_day(_months(end))
    return (months > 0) & (months % 12 == 0) & is_same_day


def _in_years(days: Array) -> tuple[Array, Array]:
    """The year, and the share of it that has passed when the day begins."""
    year = years_of(days)
    opening, closing = (_first_day(12 * (year - 1970 + i)) for i in (0, 1))
    return year, (days - opening) / (closing - opening)


def last_day(until: Any, dayfirst: bool | None = None) -> Any:
    day = as_days(pd.Series([until], dtype=object), "until=", dayfirst)[0]
    if not _FAR_PAST <= day < _FAR_FUTURE:
        raise DataError(f"until= must be the last day that is earned, not {until!r}.")
    return day


@dataclass(frozen=True)
class Covers:
    """Stretches of time from the ``first`` day up to, but without, the ``stop``.

    Each comes from a ``row`` of the policy table, whose cover began on ``start``.
    """

    row: Array
    start: Array
    first: Array
    stop: Array

    @classmethod
    def of(
        cls, policies: pd.DataFrame, start: Any, end: Any, until: Any, dayfirst: bool | None = None
    ) -> "Covers":
        def refuse(rows: Array, fault: str, remedy: str) -> None:
            if rows.any():
                raise DataError(f"{fault} in {describe_rows(policies.index, rows)}. {remedy}")

        first = as_days(column_or_values(policies, start, "start"), "The cover's start", dayfirst)
        last = as_days(column_or_values(policies, end, "end"), "The cover's end", dayfirst)
        is_lost = ~((first >= _FAR_PAST) & (first < _FAR_FUTURE))
        refuse(is_lost, "The cover has no start, or an impossible one,", "Fill it in.")
        refuse(last < first, "The cover ends before it starts", "Correct or remove these rows.")
        is_open = ~(last < _FAR_FUTURE)
        stop = np.where(is_open, _FAR_FUTURE, last + DAY * ~_is_anniversary(first, last))
        if until is None:
            remedy = "Fill it in, or give the last day that is earned with until=."
            refuse(is_open, "The cover has no end, or one as late as 9999,", remedy)
            return cls(np.arange(len(first)), first, first, stop)
        stop = np.minimum(stop, (day := last_day(until, dayfirst)) + DAY)
        if (is_later := first > day).any():
            rows = describe_rows(policies.index, is_later)
            warn(f"Covers that start after {day} are left out: {rows}.")
        row = np.flatnonzero(~is_later)
        return cls(row, first[row], first[row], stop[row])

    def split(self, months: int) -> "Covers":
        """At the start of each calendar period of this many months."""
        opening, closing = _months(self.first) // months, _months(self.stop - DAY) // months
        cover, place = expand(closing - opening + 1)
        begins = (opening[cover] + place) * months
        first = np.maximum(self.first[cover], _first_day(begins))
        stop = np.minimum(self.stop[cover], _first_day(begins + months))
        return Covers(self.row[cover], self.start[cover], first, stop)

    @property
    def years(self) -> Array:
        """A day is 1/365 of a year, and 1/366 of a leap year."""
        (year, share), (later, more) = _in_years(self.first), _in_years(self.stop)
        return (later - year) + (more - share)

    @property
    def quoted_years(self) -> Array:
        """A whole year is quoted as 1, also across a leap day."""
        return np.where(_is_anniversary(self.first, self.stop), np.rint(self.years), self.years)

    def table(self, policies: pd.DataFrame, period: Any) -> pd.DataFrame:
        if taken := [name for name in ("period", "exposure") if name in policies.columns]:
            raise DataError(f"The policy table already has {listing(taken)}. Drop or rename that.")
        rows = policies.iloc[self.row].reset_index(drop=True)
        return rows.assign(period=period, exposure=self.years)


@suggest_keywords
def earned_exposure(
    policies: Any, *, start: Any, end: Any, period: str = "Y", until: Any = None
) -> pd.DataFrame:
    """A row for each cover and calendar period that it touches, with the exposure earned there.

    The start and the end are both days of cover. But an end on an anniversary of the start is
    the day of renewal, and is not: from 1 January, both 31 December and 1 January make one year.

    Parameters
    ----------
    policies : table
        A row for each cover. Covers that overlap each earn their own exposure.
    start, end : str or array
        Dates; text such as 2020-12-31 or 31-Dec-20, where a year of two digits lies in 1950 to
        2049; or numbers such as 20201231 and a spreadsheet's 44196. A cancelled cover ends on its
        last day. An end that is missing, or as late as 9999, is open.
    period : {"Y", "Q", "M"}
        Calendar years, quarters or months.
    until : date or str, optional
        The last day that is earned: usually the day up to which the claims are known.

    Returns
    -------
    DataFrame
        The covers' columns under a new index, with ``period``, a pandas Period, and ``exposure`` in
        years. A day is 1/365 of a year, and 1/366 of a leap year. An amount in ``policies``, such
        as a premium or a count, is repeated in each row and not shared out.

    Raises
    ------
    DataError
        If a start is missing or after its end, or an end is open without ``until``.

    Warns
    -----
    DataWarning
        If a cover starts after ``until``, and so has no row.

    See Also
    --------
    aggregate_claims : Adds the claims to these rows.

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
    check_choice("period", period, _MONTHS)
    policies = as_table(policies)
    pieces = Covers.of(policies, start, end, until).split(_MONTHS[period])
    ordinals = _months(pieces.first) // _MONTHS[period]
    return pieces.table(policies, pd.PeriodIndex.from_ordinals(ordinals, freq=period))

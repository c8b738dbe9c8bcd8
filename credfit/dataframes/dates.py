"""Parse dates that are written as text: in a file, as the days of a cover, or in a time column.

The *shape* of a text has 9 in place of its digits, except for a leading zero: "15/02/2023" has the
shape "99/09/9999". A ``DateFormat`` is worked out once for each shape, and converts all the texts
of that shape at once. ``DateTexts`` does this for a whole column, and says whether the column shows
if the day or the month comes first. Throughout, ``dayfirst`` is True if 01/02/2020 is in February.

Those two classes give local times to the microsecond. Text that must keep an offset from UTC, or
its nanoseconds, goes through ``parse_iso_timestamp``.
"""

import re
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from credfit.dataframes.shapes import positions_by_shape, shapes_of
from credfit.numerics.jet import Array

ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ].*)?")  # 2023-02-15, with or without a time

_FIRST_SHORT_YEAR = 1950  # A year of two digits lies in the hundred years from this one.
_DOUBTFUL_SHORT_YEARS = range(30, 50)  # A cover may end in 2035, and a driver be born in 1935.
_WIDE_SPAN = np.timedelta64(15 * 365, "D")  # Days of the month, taken for years, span about 30.
_NO_DATE = np.datetime64("NaT", "us")
_MICROSECONDS = 10**6  # in a second

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH_NAME = rf"(?P<month_name>{'|'.join(_MONTHS)})[a-z]*\.?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_YEAR = r"(?:\d{4}|(?P<short_year>\d\d))"
_SEPARATOR = r"(?P<separator>[-/.])"
_CLOCK = r"(?:[T :]\d\d?:\d\d(?::\d\d(?:\.(?P<fraction>\d{1,9}))?)?(?: ?(?P<am_pm>[AP])M)?)?"
_LAYOUTS = [  # the ``order`` of a DateFormat, and the pattern of its shapes
    ("YMD", rf"\d{{4}}{_SEPARATOR}\d\d?(?P=separator)\d\d?"),  # 2023-02-15
    ("??Y", rf"(?P<first>\d\d?){_SEPARATOR}(?P<second>\d\d?)(?P=separator){_YEAR}"),  # 15/2/23
    ("DY", rf"{_WEEKDAY}\d\d?\.?[-/ ]?{_MONTH_NAME}[-/ ,]*{_YEAR}"),  # 15-Feb-23
    ("DY", rf"{_WEEKDAY}{_MONTH_NAME} \d\d?,? {_YEAR}"),  # February 15, 2023
]
_PATTERNS = [(order, re.compile(layout + _CLOCK, re.I)) for order, layout in _LAYOUTS]
# This table for bytes.translate turns everything but the digits into spaces.
_KEEP_DIGITS = bytes(byte if byte in b"0123456789" else ord(" ") for byte in range(256))


def parse_iso_timestamp(text: str) -> pd.Timestamp:
    """Return the time that an ISO 8601 text names, with its offset from UTC, or else NaT."""
    return pd.to_datetime(text, errors="coerce") if ISO_DATE.fullmatch(text) else pd.NaT


@dataclass(frozen=True)
class DateFormat:
    """The way in which the dates of one shape are written.

    Attributes
    ----------
    order : str
        What the numbers of the date stand for, from left to right: Y for the year, M for the month
        and D for the day. "??" is a day and a month in unknown order. A month in words has no M.
    matched : dict
        What the named groups of the pattern matched in the shape, such as "separator",
        "month_name" and "am_pm". An optional group that did not match has None.
    """

    order: str
    matched: dict[str, Any]

    @property
    def needs_dayfirst(self) -> bool:
        """Whether the format leaves open if the day or the month comes first."""
        return self.order == "??Y"

    @property
    def has_short_year(self) -> bool:
        """Whether the year has only two digits."""
        return bool(self.matched.get("short_year"))

    @property
    def is_three_pairs(self) -> bool:
        """Whether the day, the month and the year have two digits each, as in 01-02-03."""
        numbers = (self.matched.get(name) or "" for name in ("first", "second", "short_year"))
        return all(len(number) == 2 for number in numbers)

    def extract_numbers(self, texts: list[str]) -> Array:
        """Return the numbers in texts of this format, with shape (numbers in a date, texts)."""
        digits = " ".join(texts).encode().translate(_KEEP_DIGITS)
        return np.fromstring(digits, np.int64, sep=" ").reshape(len(texts), -1).T

    def to_dates(self, numbers: Array, dayfirst: bool) -> Array:
        """Convert the result of ``extract_numbers`` to dates, with NaT where none such exists."""
        order = self.order.replace("??", "DM" if dayfirst else "MD")
        by_letter = dict(zip(order, numbers, strict=False))
        year = by_letter["Y"]
        if self.has_short_year:
            year = _FIRST_SHORT_YEAR + (year - _FIRST_SHORT_YEAR) % 100
        if "M" in by_letter:
            month = by_letter["M"]
        else:
            month = _MONTHS.index(self.matched["month_name"].lower()) + 1
        months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
        days = months.astype("datetime64[D]") + (by_letter["D"] - 1).astype("timedelta64[D]")
        stays_in_month = days.astype(months.dtype) == months  # 30 February does not.
        is_valid_day = (year > 0) & (month >= 1) & (month <= 12) & stays_in_month
        time_of_day, is_valid_time = self._time_of_day(*numbers[len(order) :])
        return np.where(is_valid_day & is_valid_time, days + time_of_day, _NO_DATE)

    def _time_of_day(
        self, hour: Any = 0, minute: Any = 0, second: Any = 0, fraction: Any = 0
    ) -> tuple[Array, Array]:
        """Return the time since midnight, and whether a clock can show it.

        Each argument is an array, or 0 if the format lacks it. ``fraction`` has the digits after
        the decimal point of the seconds, as a whole number.
        """
        am_pm = self.matched["am_pm"]
        is_valid = (hour < (13 if am_pm else 24)) & (minute < 60) & (second < 60)
        if am_pm:
            hour = hour % 12 + (12 if am_pm.upper() == "P" else 0)
        seconds = (hour * 60 + minute) * 60 + second
        microseconds = fraction * _MICROSECONDS // 10 ** len(self.matched["fraction"] or "")
        return np.asarray(seconds * _MICROSECONDS + microseconds, "timedelta64[us]"), is_valid


@lru_cache(maxsize=4096)
def date_format_of(shape: str) -> DateFormat | None:
    """Return the format of the texts of this shape, or None if they are not dates."""
    if shape.isascii():
        for order, pattern in _PATTERNS:
            if match := pattern.fullmatch(shape):
                return DateFormat(order, match.groupdict())
    return None


class DateGroup(NamedTuple):
    """The texts of one shape: their format, their positions in the list, and their numbers."""

    date_format: DateFormat
    positions: Array
    numbers: Array  # with shape (numbers in a date, texts)


class Ambiguity(NamedTuple):
    """Some dates whose order cannot be told, and a phrase that lists the possible orders."""

    examples: list[str]
    possible_orders: str


@dataclass(frozen=True)
class DateTexts:
    """A list of texts, with those that look like dates grouped by their shape.

    An argument ``dayfirst_elsewhere`` is the union of ``dayfirst_evidence`` over all the columns
    of the same file. It decides where these texts do not show their own order.
    """

    texts: list[str]
    groups: list[DateGroup]

    @classmethod
    def of(cls, texts: list[str], by_shape: dict[str, Array] | None = None) -> "DateTexts":
        """Find the dates. ``by_shape`` has the positions of each shape, if the caller has them."""
        if by_shape is None:
            without_nul = [text.replace("\0", "?") for text in texts]
            by_shape = positions_by_shape(shapes_of(without_nul)) if texts else {}
        groups = []
        for shape, positions in by_shape.items():
            if date_format := date_format_of(shape):
                numbers = date_format.extract_numbers([texts[i] for i in positions.tolist()])
                groups.append(DateGroup(date_format, positions, numbers))
        return cls(texts, groups)

    @property
    def formats(self) -> list[DateFormat]:
        return [group.date_format for group in self.groups]

    def _groups_needing_dayfirst(self) -> list[DateGroup]:
        return [group for group in self.groups if group.date_format.needs_dayfirst]

    @property
    def dayfirst_evidence(self) -> set[bool]:
        """The values of ``dayfirst`` that some date requires: True for 13/02, False for 02/13."""
        required = set()
        for group in self._groups_needing_dayfirst():
            if 12 < group.numbers[0].max() <= 31:
                required.add(True)
            if 12 < group.numbers[1].max() <= 31:
                required.add(False)
        return required

    def _may_be_year_first(self) -> bool:
        """Return whether these could as well be dates such as 23-02-15 for 15 February 2023.

        All must be valid when read so. With hyphens that is enough. With other separators, the
        day-first reading must also scatter the dates over many more years.
        """
        if not self.groups or not all(date_format.is_three_pairs for date_format in self.formats):
            return False
        year_first = np.concatenate(
            [
                replace(group.date_format, order="YMD").to_dates(group.numbers, dayfirst=True)
                for group in self.groups
            ]
        )
        if np.isnat(year_first).any():
            return False
        if any(date_format.matched["separator"] == "-" for date_format in self.formats):
            return True
        day_first = np.concatenate(
            [group.date_format.to_dates(group.numbers, dayfirst=True) for group in self.groups]
        )
        return bool(np.ptp(day_first) > max(_WIDE_SPAN, 2 * np.ptp(year_first)))

    def find_ambiguity(self, dayfirst_elsewhere: set[bool]) -> Ambiguity | None:
        """Return examples of dates whose order cannot be told, or None if there are none."""
        if self._may_be_year_first():
            first_date = self.texts[self.groups[0].positions[0]]
            return Ambiguity([first_date], "day first, month first or year first")
        if self.dayfirst_evidence or len(dayfirst_elsewhere) == 1:
            return None
        for date_format, positions, numbers in self._groups_needing_dayfirst():
            ambiguous = positions[numbers[0] != numbers[1]]
            # Dates with dots have the day first by convention.
            if len(ambiguous) and date_format.matched["separator"] != ".":
                return Ambiguity([self.texts[i] for i in ambiguous[:2]], "day first or month first")
        return None

    def infer_dayfirst(self, dayfirst_elsewhere: set[bool]) -> bool:
        """Return the order that these dates require, or else the one that other columns require.

        The day comes first if the evidence conflicts, or if there is none.
        """
        evidence = self.dayfirst_evidence or dayfirst_elsewhere
        return evidence != {False}

    def find_doubtful_century(self) -> int | None:
        """Return the position of a date whose two-digit year may well lie a century earlier."""
        for date_format, positions, numbers in self.groups:
            if date_format.has_short_year:
                years = numbers[date_format.order.index("Y")]
                is_doubtful = np.isin(years, _DOUBTFUL_SHORT_YEARS)
                if is_doubtful.any():
                    return int(positions[is_doubtful][0])
        return None

    def to_dates(self, dayfirst: bool) -> Array:
        """Return a datetime64 for each text, with NaT for a text that is not a valid date."""
        dates = np.full(len(self.texts), _NO_DATE)
        for date_format, positions, numbers in self.groups:
            dates[positions] = date_format.to_dates(numbers, dayfirst)
        return dates

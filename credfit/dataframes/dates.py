"""The one parser of dates that are written as text, for files, covers and time columns."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from credfit.dataframes.shapes import places_by_shape, shapes_of
from credfit.numerics.jet import Array

FIRST_SHORT_YEAR = 1950  # a year of two digits lies in the hundred years from this one
_DOUBTFUL_SHORT_YEARS = range(30, 50)  # a cover may end in 2035, and a driver be born in 1935
_WIDE_SPAN = np.timedelta64(15 * 365, "D")  # days of the month, taken for years, span about 30
_NO_DATE = np.datetime64("NaT", "us")

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_NAME = rf"(?P<name>{'|'.join(_MONTHS)})[a-z]*\.?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_YEAR = r"(?:\d{4}|(?P<short>\d\d))"
_CLOCK = r"(?:[T :]\d\d?:\d\d(?::\d\d(?:\.(?P<fraction>\d{1,9}))?)?(?: ?(?P<half>[AP])M)?)?"
_LAYOUTS = [  # what the numbers stand for, where "?" is the day or the month
    ("YMD", r"\d{4}(?P<mark>[-/.])\d\d?(?P=mark)\d\d?"),
    ("??Y", rf"(?P<first>\d\d?)(?P<mark>[-/.])(?P<second>\d\d?)(?P=mark){_YEAR}"),
    ("DY", rf"{_WEEKDAY}\d\d?\.?[-/ ]?{_NAME}[-/ ,]*{_YEAR}"),
    ("DY", rf"{_WEEKDAY}{_NAME} \d\d?,? {_YEAR}"),
]
_PATTERNS = [(order, re.compile(layout + _CLOCK, re.I)) for order, layout in _LAYOUTS]
_DIGITS = bytes(i if chr(i).isdigit() and i < 128 else ord(" ") for i in range(256))


@dataclass(frozen=True)
class DateForm:
    """How the dates of one shape are written. ``order`` says what their numbers stand for."""

    order: str
    parts: dict[str, Any]

    @property
    def needs_order(self) -> bool:
        return self.order == "??Y"

    @property
    def has_short_year(self) -> bool:
        return bool(self.parts.get("short"))

    @property
    def is_three_pairs(self) -> bool:
        """Whether it is written as 01-02-03 is, with two digits in each place."""
        pairs = (self.parts.get(part) or "" for part in ("first", "second", "short"))
        return all(len(pair) == 2 for pair in pairs)

    def numbers(self, texts: list[str]) -> Array:
        """A row for each of the numbers in a date."""
        digits = " ".join(texts).encode().translate(_DIGITS)
        return np.fromstring(digits, np.int64, sep=" ").reshape(len(texts), -1).T

    def values(self, numbers: Array, dayfirst: bool) -> Array:
        """The dates, with NaT where the calendar has no such day or time."""
        order = self.order.replace("??", "DM" if dayfirst else "MD")
        own = dict(zip([*order, "h", "m", "s", "f"], numbers, strict=False))
        year = own["Y"]
        if self.has_short_year:
            year = FIRST_SHORT_YEAR + (year - FIRST_SHORT_YEAR) % 100
        month = own["M"] if "M" in own else _MONTHS.index(self.parts["name"].lower()) + 1
        hour, minute, second, fraction = (own.get(part, 0) for part in "hmsf")
        is_valid = (hour < (13 if self.parts["half"] else 24)) & (minute < 60) & (second < 60)
        if self.parts["half"]:
            hour = hour % 12 + 12 * (self.parts["half"].upper() == "P")
        months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
        days = months.astype("datetime64[D]") + (own["D"] - 1).astype("timedelta64[D]")
        is_valid &= (month >= 1) & (month <= 12) & (days.astype(months.dtype) == months)
        micros = fraction * 10**6 // 10 ** len(self.parts["fraction"] or "")
        clock = np.asarray(((hour * 60 + minute) * 60 + second) * 10**6 + micros, "timedelta64[us]")
        return np.where(is_valid & (year > 0), days + clock, _NO_DATE)


@lru_cache(maxsize=4096)
def date_form(shape: str) -> DateForm | None:
    """None unless texts of this shape are dates."""
    matches = ((order, pattern.fullmatch(shape)) for order, pattern in _PATTERNS if shape.isascii())
    return next((DateForm(order, found.groupdict()) for order, found in matches if found), None)


@dataclass(frozen=True)
class DateTexts:
    """The dates among some texts. Each of ``groups`` has a form, its places and its numbers."""

    texts: list[str]
    groups: list[tuple[DateForm, Array, Array]]

    @classmethod
    def of(cls, texts: list[str], by_shape: dict[str, Array] | None = None) -> "DateTexts":
        """``by_shape`` gives the places of each shape, if the caller has them already."""
        if by_shape is None:
            printable = [text.replace("\0", "?") for text in texts]
            by_shape = places_by_shape(shapes_of(printable)) if texts else {}
        groups = [
            (form, places, form.numbers([texts[i] for i in places.tolist()]))
            for shape, places in by_shape.items()
            if (form := date_form(shape))
        ]
        return cls(texts, groups)

    @property
    def forms(self) -> list[DateForm]:
        return [form for form, _, _ in self.groups]

    def _unordered(self) -> Iterator[tuple[DateForm, Array, Array]]:
        return (group for group in self.groups if group[0].needs_order)

    @property
    def day_orders(self) -> set[bool]:
        """The values of dayfirst that some date cannot do without."""
        return {
            place == 0
            for _, _, numbers in self._unordered()
            for place in (0, 1)
            if 12 < numbers[place].max() < 32
        }

    def _may_be_year_first(self) -> bool:
        """Whether these could as well be dates such as 23-02-15 for 15 February 2023."""
        if not self.groups or not all(form.is_three_pairs for form in self.forms):
            return False
        year_first = np.concatenate(
            [replace(form, order="YMD").values(numbers, True) for form, _, numbers in self.groups]
        )
        if np.isnat(year_first).any():
            return False
        if any(form.parts["mark"] == "-" for form in self.forms):
            return True
        day_first = np.concatenate([form.values(numbers, True) for form, _, numbers in self.groups])
        return bool(np.ptp(day_first) > max(_WIDE_SPAN, 2 * np.ptp(year_first)))

    def doubt(self, elsewhere: set[bool]) -> tuple[list[str], str] | None:
        """Examples whose order cannot be told, and the orders that they could have.

        ``elsewhere`` has the values of dayfirst that other columns need.
        """
        if self._may_be_year_first():
            return [self.texts[self.groups[0][1][0]]], "day first, month first or year first"
        if self.day_orders or len(elsewhere) == 1:
            return None
        for form, places, numbers in self._unordered():
            unclear = places[numbers[0] != numbers[1]]
            if len(unclear) and form.parts["mark"] != ".":  # with dots, the day is first
                return [self.texts[i] for i in unclear[:2]], "day first or month first"
        return None

    def is_day_first(self, elsewhere: set[bool]) -> bool:
        """The order that these dates show, or else the one that other columns show."""
        return max(self.day_orders or elsewhere, default=True)

    def doubtful_century(self) -> int | None:
        """The place of a date whose two-digit year is as likely to lie a century earlier."""
        for form, places, numbers in self.groups:
            years = numbers[form.order.index("Y")]
            if form.has_short_year and (doubtful := np.isin(years, _DOUBTFUL_SHORT_YEARS)).any():
                return int(places[doubtful][0])
        return None

    def values(self, dayfirst: bool) -> Array:
        """A date for each text, and NaT for a text that is none."""
        dates = np.full(len(self.texts), _NO_DATE)
        for form, places, numbers in self.groups:
            dates[places] = form.values(numbers, dayfirst)
        return dates

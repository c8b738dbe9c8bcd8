"""Dates as people write them."""

import re
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from credfit.numerics.jet import Array

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_NAME = rf"(?P<name>{'|'.join(_MONTHS)})[a-z]*\.?"
_CLOCK = r"(?:[T :]\d\d?:\d\d(?::\d\d(?:\.(?P<fraction>\d{1,9}))?)?(?: ?(?P<half>[AP])M)?)?"
_ORDERS = {  # "?" is the day or the month
    "YMD": r"\d{4}(?P<mark>[-/.])\d\d?(?P=mark)\d\d?",
    "??Y": r"\d\d?(?P<mark>[-/.])\d\d?(?P=mark)(?:\d{4}|(?P<short>\d\d))",
    "DY": rf"\d\d?[- ]?{_NAME}[- ,]*\d{{4}}",
    "DY ": rf"{_NAME} \d\d?,? \d{{4}}",
}
_PATTERNS = [(order.strip(), re.compile(date + _CLOCK, re.I)) for order, date in _ORDERS.items()]
_DIGITS = bytes(i if chr(i).isdigit() and i < 128 else ord(" ") for i in range(256))


@dataclass(frozen=True)
class DateForm:
    """``order`` says what the leading numbers in the dates of one shape stand for."""

    order: str
    parts: dict[str, Any]

    @property
    def needs_order(self) -> bool:
        return self.order == "??Y"

    def numbers(self, texts: list[str]) -> Array:
        """A row for each of the numbers in a date."""
        digits = " ".join(texts).encode().translate(_DIGITS)
        return np.fromstring(digits, np.int64, sep=" ").reshape(len(texts), -1).T

    def values(self, numbers: Array, dayfirst: bool) -> Array:
        """NaT where the calendar has no such day or time."""
        order = self.order.replace("??", "DM" if dayfirst else "MD")
        own = dict(zip([*order, "h", "m", "s", "f"], numbers, strict=False))
        month = own["M"] if "M" in own else _MONTHS.index(self.parts["name"].lower()) + 1
        hour, minute, second, fraction = (own.get(part, 0) for part in "hmsf")
        is_valid = (hour < (13 if self.parts["half"] else 24)) & (minute < 60) & (second < 60)
        if self.parts["half"]:
            hour = hour % 12 + 12 * (self.parts["half"].upper() == "P")
        months = ((own["Y"] - 1970) * 12 + month - 1).astype("datetime64[M]")
        days = months.astype("datetime64[D]") + (own["D"] - 1).astype("timedelta64[D]")
        is_valid &= (month >= 1) & (month <= 12) & (days.astype(months.dtype) == months)
        micros = fraction * 10**6 // 10 ** len(self.parts["fraction"] or "")
        clock = np.asarray(((hour * 60 + minute) * 60 + second) * 10**6 + micros, "timedelta64[us]")
        return np.where(is_valid & (own["Y"] > 0), days + clock, np.datetime64("NaT", "us"))


@lru_cache(maxsize=4096)
def date_form(shape: str) -> DateForm | None:
    """None unless cells of this shape are dates."""
    matches = ((order, pattern.fullmatch(shape)) for order, pattern in _PATTERNS if shape.isascii())
    return next((DateForm(order, found.groupdict()) for order, found in matches if found), None)


def as_dates(cells: list[Any]) -> Array:
    return np.asarray(pd.Series(cells, dtype=object), dtype="datetime64[us]")

"""Numbers as people write them: 1.234,50 €, (1,234.50), 12 %."""

import re
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from credfit.numerics.jet import Array

_CURRENCY = (
    r"(?:[A-Z]{0,2}[$€£¥₹₩₽]|EUR|USD|GBP|CHF|JPY|CAD|AUD|SGD|SEK|NOK|DKK|PLN|CZK|kr\.?|zł|Kč|Fr\.)"
)
_SHAPE = re.compile(
    rf"(?P<open>\()?\s*(?P<sign>[-+])?\s*(?:(?P<before>{_CURRENCY})\s*)?(?P<inner>[-+(])?\s*"
    rf"(?P<body>[.,]?\d(?:[\d.,'\s]*\d)?[.,]?)(?P<power>[eE][-+]?\d{{1,3}})?"
    r"(?:(?<=[.,])[-\u2014]{1,2}(?!-))?"  # 12.- has no cents, and is not negative
    rf"\s*(?P<percent>%)?\s*(?P<close>\))?\s*(?P<after>{_CURRENCY})?\s*(?P<end>[-)])?"
)
_DASH = re.compile(rf"\s*({_CURRENCY})?\s*[-\u2013\u2014]\s*({_CURRENCY})?\s*")
_SYMBOLS = {"€": "EUR", "$": "USD", "US$": "USD", "£": "GBP", "¥": "JPY", "Fr.": "CHF"}
# From twelve digits on, a spreadsheet's General format shows the first six.
SPREADSHEET_ROUNDED = re.compile(r"\d[.,]\d{5}E\+0?[1-9]\d")
_LONGEST = 400  # characters
_SPELLING = str.maketrans({"\u2212": "-", "\u2013": "-", "\u2019": "'"})


def _grammar(decimal: str, thousands: str) -> re.Pattern[str]:
    group = rf"[{thousands}'\s]"
    whole = rf"\d*|[1-9]\d{{0,2}}(?:{group}\d{{3}})+|[1-9]\d?(?:{group}\d\d)+{group}\d{{3}}"
    return re.compile(rf"({whole})(?:[{decimal}](\d*))?")


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}


@dataclass(frozen=True)
class Form:
    """How the numbers of one shape are written. ``marks`` are the decimal marks that they allow."""

    marks: str
    body: str
    span: slice  # of the digits and their marks
    power: slice
    is_negative: bool
    unit: str  # a currency, or the per cent sign

    @property
    def is_unclear(self) -> bool:
        """Whether it is one number with a decimal point, and another with a decimal comma."""
        return len(self.marks) == 2 and ("." in self.body or "," in self.body)

    @property
    def has_power(self) -> bool:
        return self.power.stop > self.power.start

    def is_whole(self, decimal: str) -> bool:
        is_plain = decimal not in self.body and not self.has_power and self.unit != "%"
        return is_plain and sum(map(str.isdigit, self.body)) < 19

    def values(self, texts: list[str], decimal: str) -> Array:
        joined, shift = "\0".join([text[self.span] for text in texts]), -2 * (self.unit == "%")
        for sign in set(self.body).difference("09", decimal):
            joined = joined.replace(sign, "")
        digits = joined.replace(decimal, ".").split("\0")
        if self.has_power or shift:
            powers = (int(text[self.power] or 0) + shift for text in texts)
            digits = [f"{number}e{power}" for number, power in zip(digits, powers, strict=True)]
        kind = int if self.is_whole(decimal) else float
        values = np.fromiter(map(kind, digits), np.int64 if kind is int else float, len(digits))
        return -values if self.is_negative else values


@lru_cache(maxsize=4096)
def form_of(shape: str) -> Form | None:
    """None unless cells of this shape are numbers."""
    is_possible = len(shape) < _LONGEST and all(c in "09" for c in shape if c.isdigit())
    if not is_possible or (found := _SHAPE.fullmatch(shape.translate(_SPELLING))) is None:
        return None
    signs = [found[name] for name in ("open", "sign", "inner", "close", "end")]
    if signs.count("(") != signs.count(")") or signs.count("(") + signs.count("-") > 1:
        return None
    marks = "".join(mark for mark in ".," if _GRAMMARS[mark].fullmatch(found["body"]))
    span, (start, stop) = slice(*found.span("body")), found.span("power")
    unit = found["percent"] or found["before"] or found["after"] or ""
    power, is_negative = slice(start + 1, stop + (stop < 0)), "(" in signs or "-" in signs
    return (
        Form(marks, shape[span], span, power, is_negative, _SYMBOLS.get(unit, unit))
        if marks
        else None
    )


def is_accounting_zero(cell: str) -> bool:
    """Excel writes 0 as a dash with a currency sign, or with the room for digits behind it."""
    found = _DASH.fullmatch(cell)
    return found is not None and bool(found[1] or found[2] or cell != cell.rstrip())

"""Parse numbers as people write them in files, such as 1.234,50 € or (1,234.50) or 12 %.

The *shape* of a text has 9 in place of each digit, except for a leading zero: "1,234.50" has the
shape "9,999.99". ``number_format_of`` analyses a shape once, and the ``NumberFormat`` that it
returns converts all the texts of that shape. The caller decides whether the column's decimal mark
is the point or the comma. The other one is then the thousands mark, as an apostrophe or a space may
be.
"""

import re
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from credfit.numerics.jet import Array

DECIMAL_MARKS = ".,"
LARGEST_EXACT_INTEGER = 2**53  # A float holds every whole number up to this one.
# From twelve digits on, a spreadsheet's General format shows only the first six: 4.10002E+11.
SPREADSHEET_ROUNDED = re.compile(r"\d[.,]\d{5}E\+0?[1-9]\d")

_CURRENCY = (
    r"(?:[A-Z]{0,2}[$€£¥₹₩₽]|EUR|USD|GBP|CHF|JPY|CAD|AUD|SGD|SEK|NOK|DKK|PLN|CZK|kr\.?|zł|Kč|Fr\.)"
)
_CURRENCY_CODES = {"€": "EUR", "$": "USD", "US$": "USD", "£": "GBP", "¥": "JPY", "Fr.": "CHF"}
# A negative amount has a minus sign or accountants' brackets, inside or outside its currency.
_NUMBER = re.compile(
    r"(?P<open>\()?\s*(?P<sign>[-+])?\s*"
    rf"(?:(?P<currency_before>{_CURRENCY})\s*)?(?P<inner_sign>[-+(])?\s*"
    r"(?P<mantissa>[.,]?\d(?:[\d.,'\s]*\d)?[.,]?)(?:[eE](?P<exponent>[-+]?\d{1,3}))?"
    r"(?:(?<=[.,])[-\u2014]{1,2}(?!-))?"  # 12.- has no cents, and is not negative.
    r"\s*(?P<percent>%)?\s*(?P<close>\))?\s*"
    rf"(?P<currency_after>{_CURRENCY})?\s*(?P<last_sign>[-)])?"
)
_SIGN_GROUPS = ("open", "sign", "inner_sign", "close", "last_sign")
_LONE_DASH = re.compile(rf"\s*({_CURRENCY})?\s*[-\u2013\u2014]\s*({_CURRENCY})?\s*")
_TYPOGRAPHIC_TO_ASCII = str.maketrans({"\u2212": "-", "\u2013": "-", "\u2019": "'"})
_MAX_LENGTH = 400  # characters; a longer text is not tried as a number
_MAX_INTEGER_DIGITS = 18  # An int64 holds every number of this many digits.


def _mantissa_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    """Return the pattern of the digits and marks of a number that is written with these marks."""
    separator = rf"[{thousands}'\s]"
    in_threes = rf"[1-9]\d{{0,2}}(?:{separator}\d{{3}})+"  # 1,250,000
    in_indian_groups = rf"[1-9]\d?(?:{separator}\d\d)+{separator}\d{{3}}"  # 12,50,000
    return re.compile(rf"(\d*|{in_threes}|{in_indian_groups})(?:[{decimal}](\d*))?")


_MANTISSA_BY_DECIMAL = {".": _mantissa_pattern(".", ","), ",": _mantissa_pattern(",", ".")}


@dataclass(frozen=True)
class NumberFormat:
    """The way in which the numbers of one shape are written.

    Attributes
    ----------
    decimal_marks : str
        The decimal marks under which the shape is a number: ".", "," or both, as for "9.999".
    mantissa : str
        The part of the shape that has the digits, the thousands marks and the decimal mark.
    mantissa_span, exponent_span : slice
        Where the mantissa, and the exponent after the E, lie in a text. The second may be empty.
    is_negative : bool
    unit : str
        The currency, or "%", or "" for none.
    """

    decimal_marks: str
    mantissa: str
    mantissa_span: slice
    exponent_span: slice
    is_negative: bool
    unit: str

    @property
    def is_ambiguous(self) -> bool:
        """Whether the value depends on which mark is the decimal mark, as that of 1.234 does."""
        return len(self.decimal_marks) == 2 and ("." in self.mantissa or "," in self.mantissa)

    @property
    def has_exponent(self) -> bool:
        return self.exponent_span.stop > self.exponent_span.start

    def is_integer(self, decimal: str) -> bool:
        """Return whether, under this decimal mark, the texts are written as 64-bit integers."""
        if decimal in self.mantissa or self.has_exponent or self.unit == "%":
            return False
        return sum(map(str.isdigit, self.mantissa)) <= _MAX_INTEGER_DIGITS

    def to_numbers(self, texts: list[str], decimal: str) -> Array:
        """Convert texts of this format to integers or floats. A percentage is divided by 100."""
        joined = "\0".join([text[self.mantissa_span] for text in texts])
        for thousands_mark in set(self.mantissa).difference("09", decimal):
            joined = joined.replace(thousands_mark, "")
        literals = joined.replace(decimal, ".").split("\0")
        # Lowering the exponent, unlike dividing by 100, adds no rounding error.
        shift = -2 if self.unit == "%" else 0
        if self.has_exponent or shift:
            exponents = (int(text[self.exponent_span] or 0) + shift for text in texts)
            literals = [
                f"{mantissa}e{exponent}"
                for mantissa, exponent in zip(literals, exponents, strict=True)
            ]
        if self.is_integer(decimal):
            numbers = np.fromiter(map(int, literals), np.int64, len(literals))
        else:
            numbers = np.fromiter(map(float, literals), float, len(literals))
        return -numbers if self.is_negative else numbers


@lru_cache(maxsize=4096)
def number_format_of(shape: str) -> NumberFormat | None:
    """Return the format of the texts of this shape, or None if they are not numbers."""
    # A shape keeps digits other than 0 and 9 only if they are of another script, such as Arabic.
    has_foreign_digits = any(sign.isdigit() and sign not in "09" for sign in shape)
    if len(shape) >= _MAX_LENGTH or has_foreign_digits:
        return None
    match = _NUMBER.fullmatch(shape.translate(_TYPOGRAPHIC_TO_ASCII))
    if match is None:
        return None
    signs = [match[group] for group in _SIGN_GROUPS]
    negations = signs.count("(") + signs.count("-")
    if signs.count("(") != signs.count(")") or negations > 1:
        return None
    decimal_marks = "".join(
        mark for mark in DECIMAL_MARKS if _MANTISSA_BY_DECIMAL[mark].fullmatch(match["mantissa"])
    )
    if not decimal_marks:
        return None
    mantissa_span = slice(*match.span("mantissa"))
    unit = match["percent"] or match["currency_before"] or match["currency_after"] or ""
    return NumberFormat(
        decimal_marks=decimal_marks,
        mantissa=shape[mantissa_span],
        mantissa_span=mantissa_span,
        exponent_span=slice(*match.span("exponent")) if match["exponent"] else slice(0, 0),
        is_negative=negations == 1,
        unit=_CURRENCY_CODES.get(unit, unit),
    )


def is_accounting_zero(cell: str) -> bool:
    """Return whether a cell is the dash by which Excel's accounting format shows 0.

    Unlike a dash for a missing value, it has a currency sign, or spaces after it.
    """
    match = _LONE_DASH.fullmatch(cell)
    if match is None:
        return False
    has_currency = bool(match[1] or match[2])
    return has_currency or cell != cell.rstrip()

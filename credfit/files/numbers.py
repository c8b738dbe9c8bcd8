"""Numbers as people write them: 1.234,50 €, (1,234.50), 12 %."""

import re
from dataclasses import dataclass

_CURRENCY = (
    r"(?:[A-Z]{0,2}[$€£¥₹₩₽]|EUR|USD|GBP|CHF|JPY|CAD|AUD|SGD|SEK|NOK|DKK|PLN|CZK|kr\.?|zł|Kč|Fr\.)"
)
_SHAPE = re.compile(
    rf"(?P<open>\()?\s*(?P<sign>[-+])?\s*(?:{_CURRENCY}\s*)?(?P<inner>[-+(])?\s*"
    rf"(?P<body>[.,]?\d(?:[\d.,'\s]*\d)?[.,]?)(?P<power>[eE][-+]?\d{{1,3}})?"
    rf"\s*(?P<percent>%)?\s*(?P<close>\))?\s*(?:{_CURRENCY})?\s*(?P<end>[-)])?"
)
_SPELLING = str.maketrans({"\u2212": "-", "\u2013": "-", "\u2019": "'"})


def _grammar(decimal: str, thousands: str) -> re.Pattern[str]:
    group = rf"[{thousands}'\s]"
    whole = rf"\d*|[1-9]\d{{0,2}}(?:{group}\d{{3}})+|[1-9]\d?(?:{group}\d\d)+{group}\d{{3}}"
    return re.compile(rf"({whole})(?:[{decimal}](\d*))?")


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}


@dataclass(frozen=True, slots=True)
class Readings:
    """A text's value with a decimal point and with a decimal comma, where it has one."""

    point: float | None
    comma: float | None

    def under(self, decimal: str) -> float | None:
        return self.point if decimal == "." else self.comma


def read_number(text: str) -> Readings | None:
    if text.isascii() and text.isdigit():
        return Readings(int(text), int(text)) if len(text) < 19 else None
    shape = _SHAPE.fullmatch(text.translate(_SPELLING))
    if shape is None:
        return None
    marks = [shape[name] for name in ("open", "sign", "inner", "close", "end")]
    if marks.count("(") != marks.count(")") or marks.count("(") + marks.count("-") > 1:
        return None
    sign = "-" if "(" in marks or "-" in marks else ""
    power = int((shape["power"] or "e0")[1:]) - 2 * bool(shape["percent"])

    def value(decimal: str) -> float | None:
        if (parts := _GRAMMARS[decimal].fullmatch(shape["body"])) is None:
            return None
        whole = sign + (re.sub(r"\D", "", parts[1]) or "0")
        is_whole = parts[2] is None and not (shape["power"] or shape["percent"]) and len(whole) < 19
        return int(whole) if is_whole else float(f"{whole}.{parts[2] or 0}e{power}")

    readings = Readings(value("."), value(","))
    return None if readings.point is None and readings.comma is None else readings

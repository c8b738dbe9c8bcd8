"""Dates as people write them."""

import datetime
import re
from typing import Any

import pandas as pd

from credfit.errors import DataError, listing, warn

_CLOCK = r"(?:[T ]\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[AP]M)?)?"
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_PLAIN = re.compile(
    rf"(?:\d{{4}}([-/.])\d\d?\1\d\d?|\d\d?[- ]{_MONTH}[- ,]+\d{{4}}"
    rf"|{_MONTH} \d\d?,? \d{{4}}){_CLOCK}",
    re.I,
)
_YEAR_LAST = re.compile(rf"(\d\d?)([-/.])(\d\d?)\2(\d{{4}}|\d\d)({_CLOCK})")


def _is_day_first(name: str, found: list[re.Match[str]], dayfirst: bool | None) -> bool:
    if dayfirst is not None:
        return dayfirst
    if any(int(m[1]) > 12 for m in found):
        return True
    if any(int(m[3]) > 12 for m in found):
        return False
    if unclear := [m[0] for m in found if m[2] != "." and int(m[1]) != int(m[3])]:
        raise DataError(
            f"{name!r} has dates such as {listing(unclear[:2])}, which could be day first or month "
            "first. Pass dayfirst=True or dayfirst=False."
        )
    return True


def read_dates(name: str, cells: list[Any], dayfirst: bool | None) -> pd.DatetimeIndex | None:
    """The cells as dates, or None if they are something else."""
    texts = [cell for cell in cells if not isinstance(cell, datetime.date)]
    if not all(
        isinstance(t, str) and (_PLAIN.fullmatch(t) or _YEAR_LAST.fullmatch(t)) for t in texts
    ):
        return None
    found = [match for text in texts if (match := _YEAR_LAST.fullmatch(text))]
    if short := [m[0] for m in found if len(m[4]) == 2]:
        warn(f"{name!r} stays text, because dates such as {short[0]!r} lack their century.")
        return None
    day, month = (1, 3) if _is_day_first(name, found, dayfirst) else (3, 1)
    spelt = {m[0]: f"{m[4]}-{m[month]:0>2}-{m[day]:0>2}{m[5]}" for m in found}
    iso = pd.Index([str(spelt.get(cell, cell)) for cell in cells])
    is_iso = all(text[4] == "-" and not text.endswith("M") for text in iso)
    dates = pd.to_datetime(iso, format="ISO8601" if is_iso else "mixed", errors="coerce")
    if dates.hasnans:
        bad = [cell for cell, is_bad in zip(cells, dates.isna(), strict=True) if is_bad]
        raise DataError(
            f"{name!r} has {listing(bad)}, which is no date that can be held. Correct it, check "
            f"dayfirst=, or keep the column as it is with text=[{name!r}]."
        )
    return dates.as_unit("us")

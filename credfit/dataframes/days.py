"""A column that is known to hold dates, as calendar days."""

import re

import numpy as np
import pandas as pd

from credfit.dataframes.dates import DateTexts
from credfit.dataframes.frames import describe_rows, is_missing
from credfit.dataframes.labels import as_text
from credfit.errors import DataError, listing
from credfit.numerics.jet import Array

DAY = np.timedelta64(1, "D")
# A spreadsheet counts days from this origin. Only its dates of 1970 to 2099 are recognised, since
# smaller numbers could be years, or the day counts of SAS, Stata and R.
SERIAL_ORIGIN = np.datetime64("1899-12-30")
SERIAL_RANGE = (25_569, 73_050)
_OPEN_ENDS = (401_768, 2_958_465)  # the last days of 2999 and 9999
_SERIAL = re.compile(r"(\d{5,7})(?:[.,]\d+)?")
_ISO = re.compile(r"(\d{4})(-?)(\d\d)\2(\d\d)(?:[T ].*)?")
_NO_DAY = np.datetime64("NaT", "D")


def day_texts(texts: list[str]) -> DateTexts:
    """The dates among texts that name a day. ISO 8601 may be compact, or have any time and zone."""
    matches = zip(texts, map(_ISO.fullmatch, texts), strict=True)
    return DateTexts.of([f"{iso[1]}-{iso[3]}-{iso[4]}" if iso else text for text, iso in matches])


def _serial_day(text: str) -> np.datetime64:
    serial = int(found[1]) if (found := _SERIAL.fullmatch(text)) else 0
    is_date = SERIAL_RANGE[0] <= serial <= SERIAL_RANGE[1] or serial in _OPEN_ENDS
    return SERIAL_ORIGIN + serial * DAY if is_date else _NO_DAY


def as_days(values: pd.Series, name: str, dayfirst: bool | None = None) -> Array:
    """The day on the local clock, and NaT for a gap.

    The values may be dates, text, or a spreadsheet's serial numbers.
    """
    if isinstance(values.dtype, pd.DatetimeTZDtype):
        values = values.dt.tz_localize(None)
    if isinstance(values.dtype, np.dtype) and values.dtype.kind == "M":
        return values.to_numpy().astype("datetime64[D]")
    codes, distinct = pd.factorize(values.astype(object).mask(is_missing(values)))
    texts = [text.strip() for text in as_text(distinct)]
    dates = day_texts(texts)
    if dayfirst is None:
        if doubt := dates.doubt(set()):
            raise DataError(
                f"{name} has {listing(doubt[0])}, which could be {doubt[1]}. Give dates, or write "
                "them as 2020-12-31. In a file, settle it with dayfirst=True or dayfirst=False."
            )
        dayfirst = dates.is_day_first(set())
    days = dates.values(dayfirst).astype("datetime64[D]")
    for i in np.flatnonzero(np.isnat(days)):
        days[i] = _serial_day(texts[i])
    wrong = np.isnat(days) & np.array([text != "" for text in texts], dtype=bool)
    if wrong.any():
        rows = describe_rows(values.index, np.append(wrong, False)[codes])
        raise DataError(
            f"{name} has {listing(distinct[wrong], 3)} in {rows}. "
            "Give dates, or write them as 2020-12-31."
        )
    return np.append(days, _NO_DAY)[codes]


def years_of(days: Array) -> Array:
    return days.astype("datetime64[Y]").astype(np.int64) + 1970

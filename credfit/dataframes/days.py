"""Read a column that is known to hold dates as calendar days.

This serves the start and end of a cover, and the date of a claim. The column may hold dates, text,
or *serial numbers*, which are the counts of days by which a spreadsheet stores its dates. Text is
parsed by ``DateTexts``, which takes a list of texts and finds the dates among them.
"""

import re

import numpy as np
import pandas as pd

from credfit.dataframes.dates import DateTexts
from credfit.dataframes.frames import describe_rows, is_missing
from credfit.dataframes.labels import as_text
from credfit.errors import DataError, format_items
from credfit.numerics.jet import Array

DAY = np.timedelta64(1, "D")
# A spreadsheet counts days from this origin. Only its dates of 1970 to 2099 are recognised, since
# smaller numbers could be years, or the day counts of SAS, Stata and R.
SERIAL_ORIGIN = np.datetime64("1899-12-30")
SERIAL_RANGE = (25_569, 73_050)
_OPEN_END_SERIALS = (401_768, 2_958_465)  # the last days of 2999 and 9999, for "no end date"
_SERIAL = re.compile(r"(\d{5,7})(?:[.,]\d+)?")  # The fraction is the time of day.
_ISO_DAY = re.compile(r"(?P<year>\d{4})(-?)(?P<month>\d\d)\2(?P<day>\d\d)(?:[T ].*)?")
_NO_DAY = np.datetime64("NaT", "D")


def _shorten_iso_date(text: str) -> str:
    """Write an ISO 8601 date as 2023-02-15, without its time and zone. Other text is unchanged."""
    iso = _ISO_DAY.fullmatch(text)
    return f"{iso['year']}-{iso['month']}-{iso['day']}" if iso else text


def parse_day_texts(texts: list[str]) -> DateTexts:
    """Find the dates among texts that are meant to name days.

    Beyond what ``DateTexts`` reads, this takes ISO 8601 without hyphens, or with any time and zone.
    """
    return DateTexts.of([_shorten_iso_date(text) for text in texts])


def _day_from_serial(text: str) -> np.datetime64:
    """Return the day of a serial number, or NaT if the text is not a plausible one."""
    match = _SERIAL.fullmatch(text)
    if match is None:
        return _NO_DAY
    serial = int(match[1])
    is_plausible = SERIAL_RANGE[0] <= serial <= SERIAL_RANGE[1] or serial in _OPEN_END_SERIALS
    return SERIAL_ORIGIN + serial * DAY if is_plausible else _NO_DAY


def _infer_dayfirst(dates: DateTexts, name: str) -> bool:
    """Return whether the day precedes the month, or raise DataError if the dates do not show it."""
    if ambiguity := dates.find_ambiguity(dayfirst_elsewhere=set()):
        raise DataError(
            f"{name} has {format_items(ambiguity.examples)}, which could be "
            f"{ambiguity.possible_orders}. Give dates, or write them as 2020-12-31. In a file, "
            "settle it with dayfirst=True or dayfirst=False."
        )
    return dates.infer_dayfirst(dayfirst_elsewhere=set())


def as_days(values: pd.Series, name: str, dayfirst: bool | None = None) -> Array:
    """Return each row's day on the local clock as datetime64[D], with NaT for a missing value.

    ``name`` is what messages call the column. ``dayfirst`` says whether 01/02/2020 is in February,
    and is inferred if it is None. A value that is not a date raises DataError.
    """
    if isinstance(values.dtype, pd.DatetimeTZDtype):
        values = values.dt.tz_localize(None)
    if isinstance(values.dtype, np.dtype) and values.dtype.kind == "M":
        return values.to_numpy().astype("datetime64[D]")

    # Each distinct value is parsed once. A missing row has the code -1, and so picks the entry
    # that is appended to an array below.
    codes, distinct = pd.factorize(values.astype(object).mask(is_missing(values)))
    texts = [text.strip() for text in as_text(distinct)]
    dates = parse_day_texts(texts)
    if dayfirst is None:
        dayfirst = _infer_dayfirst(dates, name)
    days = dates.to_dates(dayfirst).astype("datetime64[D]")
    for i in np.flatnonzero(np.isnat(days)):
        days[i] = _day_from_serial(texts[i])

    is_invalid = np.isnat(days) & np.array([text != "" for text in texts], dtype=bool)
    if is_invalid.any():
        rows = describe_rows(values.index, np.append(is_invalid, False)[codes])
        raise DataError(
            f"{name} has {format_items(distinct[is_invalid], 3)} in {rows}. "
            "Give dates, or write them as 2020-12-31."
        )
    return np.append(days, _NO_DAY)[codes]


def years_of(days: Array) -> Array:
    """Return the calendar year of each datetime64, which numpy counts from 1970."""
    return days.astype("datetime64[Y]").astype(np.int64) + 1970

"""A column of dates as calendar days."""

import re
from typing import Any

import numpy as np
import pandas as pd

from credfit.errors import DataError, listing
from credfit.numerics.jet import Array
from credfit.tables.frames import describe_rows, is_missing
from credfit.tables.labels import as_text

_SPELT = re.compile(r"(\d{4})(-?)(\d\d)\2(\d\d)([T ].*)?")
DAY = np.timedelta64(1, "D")
_NO_DAY = np.datetime64("NaT", "D")


def _day(text: str) -> Any:
    """None unless it is a date with its year first, which cannot be misread."""
    if not (text := text.strip()):
        return _NO_DAY
    if (found := _SPELT.fullmatch(text)) is None:
        return None
    try:
        return np.datetime64(f"{found[1]}-{found[3]}-{found[4]}", "D")
    except ValueError:
        return None


def as_days(values: pd.Series, name: str) -> Array:
    """The day on the local clock, and NaT for a gap."""
    if isinstance(values.dtype, pd.DatetimeTZDtype):
        values = values.dt.tz_localize(None)
    if isinstance(values.dtype, np.dtype) and values.dtype.kind == "M":
        return values.to_numpy().astype("datetime64[D]")
    codes, distinct = pd.factorize(values.astype(object).mask(is_missing(values)))
    days = [*map(_day, as_text(distinct)), _NO_DAY]
    if (wrong := np.array([day is None for day in days])).any():
        raise DataError(
            f"{name} has {listing(distinct[wrong[:-1]], 3)} in "
            f"{describe_rows(values.index, wrong[codes])}. Give dates, or write them as 2020-12-31."
        )
    return np.array(days, dtype="datetime64[D]")[codes]


def years_of(days: Array) -> Array:
    return days.astype("datetime64[Y]").astype(np.int64) + 1970

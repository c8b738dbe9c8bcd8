"""The time column as whole periods, correctly ordered and spaced."""

import re
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from credfit.dataframes.days import SERIAL_ORIGIN, SERIAL_RANGE, day_texts
from credfit.dataframes.frames import zone_name
from credfit.dataframes.labels import Labels, concatenate, encode
from credfit.errors import DataError, listing
from credfit.numerics.jet import Array

_QUARTER = re.compile(r"(\d{4})[-/ ]?Q([1-4])|Q([1-4])[-/ ]?(\d{4})", re.IGNORECASE)
_MONTH = re.compile(r"(\d{4})[-M](0[1-9]|1[0-2])")
_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ].*)?")
_EXCEL_ORIGIN = pd.Timestamp(SERIAL_ORIGIN)
_LEAST_DAYS = 7  # plain numbers this far apart look like a count of days
_SPACING = "If a period is longer, give period numbers, or pandas Periods such as '6M'."
_MONTHS = {"Y": 12, "Q-DEC": 3, "M": 1}


def _refusal(name: str, values: Any, reason: str) -> DataError:
    return DataError(
        f"The time column {name!r} holds {listing(values, 3)}: {reason}. Give whole years or "
        "period numbers, or pandas Periods, as from .dt.to_period('Y')."
    )


def _within(values: pd.Index, low: int, high: int) -> bool:
    return bool(len(values)) and low <= values.min() and values.max() <= high


def _parse_dates(texts: list[str], values: pd.Index, name: str) -> pd.DatetimeIndex:
    """The days that ``texts`` name. A message shows the ``values`` that they were made from."""
    written = day_texts(texts)
    # 01/02/2020 is refused even beside 13/02/2020, as it could come alone at prediction.
    is_clear = not any(form.needs_order for form in written.forms)
    if not is_clear or sum(len(places) for _, places, _ in written.groups) < len(texts):
        raise _refusal(name, values, "their order and spacing cannot be told")
    dates = pd.DatetimeIndex(written.values(dayfirst=True)).normalize()
    if dates.hasnans:
        raise _refusal(name, values[dates.isna()], "no such date exists")
    return dates


def _parse_numbers(values: pd.Index, name: str) -> pd.Index:
    """Whole numbers, or the quarters, months or days that they evidently spell."""
    if (values % 1 != 0).any():
        raise _refusal(name, values[values % 1 != 0], "these are not whole periods")
    values = values.astype(np.int64)
    if _within(values, 19001, 22004) and (values % 10).isin([1, 2, 3, 4]).all():
        return pd.PeriodIndex([f"{v // 10}Q{v % 10}" for v in values], freq="Q")
    if _within(values, 190000, 220099):
        return _parse_dates([f"{v // 100}-{v % 100:02}-01" for v in values], values, name)
    if _within(values, 19000000, 22009999):
        return _parse_dates([str(v) for v in values], values, name)
    if (np.abs(values) > 10**8).any():
        raise _refusal(name, values, "these look like time stamps, not like periods")
    return values


def _parse(values: pd.Index, name: str) -> pd.Index:
    """Distinct times as integers, Periods or dates."""
    if isinstance(values, pd.PeriodIndex):
        return values
    if values.dtype.kind in "iuf":
        return _parse_numbers(values, name)
    if isinstance(values, pd.DatetimeIndex):
        return values.tz_localize(None)
    if values.inferred_type == "period" and len({v.freq for v in values}) == 1:
        return pd.PeriodIndex(list(values))
    text = [str(value).strip() for value in values]
    if all(re.fullmatch(r"-?\d{1,18}(\.0*)?", t) for t in text):
        return _parse_numbers(pd.Index([float(t) for t in text], dtype=float), name)
    quarters = [match for t in text if (match := _QUARTER.fullmatch(t))]
    if len(quarters) == len(text):
        return pd.PeriodIndex([f"{q[1] or q[4]}Q{q[2] or q[3]}" for q in quarters], freq="Q")
    if all(_MONTH.fullmatch(t) for t in text):
        return _parse_dates([t.replace("M", "-") + "-01" for t in text], values, name)
    return _parse_dates(text, values, name)


def _from_serials(days: pd.Index) -> pd.DatetimeIndex:
    return _EXCEL_ORIGIN + pd.to_timedelta(days, "D")


def _are_serials(times: pd.Index) -> bool:
    return times.dtype.kind in "iu" and _within(times, *SERIAL_RANGE)


def _months(dates: pd.DatetimeIndex) -> Array:
    return np.asarray(dates.year * 12 + dates.month, dtype=np.int64)


def renewal_gaps(time: Labels, groups: Labels | None, name: str) -> Counter[int]:
    """How often a policyholder's successive dates lie so many months apart."""
    if groups is None:
        return Counter()
    dates = _parse(time.values, name)
    dates = _from_serials(dates) if _are_serials(dates) else dates
    if not isinstance(dates, pd.DatetimeIndex):
        return Counter()
    days = dates.to_numpy().astype("datetime64[D]").astype(np.int64)[time.codes]
    order = np.lexsort((days, groups.codes))
    gaps = np.diff(days[order])[np.diff(groups.codes[order]) == 0]
    months, counts = np.unique(np.rint(gaps[gaps > 0] / 30.44).astype(int), return_counts=True)
    return Counter(dict(zip(months.tolist(), counts.tolist(), strict=True)))


def _unit_of_dates(dates: pd.DatetimeIndex, gaps: Counter[int], name: str) -> str:
    months = _months(dates)
    if gaps:  # renewals fall on each policyholder's own anniversary
        step = max(gaps, key=lambda gap: (gaps[gap], -gap))
    elif len(np.unique(months)) == dates.normalize().nunique():
        step = int(np.gcd.reduce(months - months.min())) or 12
    else:
        step = 0
    if not step:
        raise _refusal(name, dates.date, "these dates follow no year, quarter or month")
    return "Y" if step % 12 == 0 else "Q-DEC" if step % 3 == 0 else "M"


def _respelt(value: Any, time: Any) -> Any:
    """A time in the spelling of another one, ``value``. A date in words becomes ISO 8601."""
    if isinstance(value, pd.Period | pd.Timestamp):
        return time
    if hasattr(value, "day"):
        return time if hasattr(value, "hour") else time.date()
    text = str(value).strip()
    if quarter := _QUARTER.fullmatch(text):
        return re.sub(
            r"\d{4}|\d", lambda m: str(time.year if len(m[0]) > 1 else time.quarter), quarter[0]
        )
    if _MONTH.fullmatch(text) or _DATE.fullmatch(text):
        return time.strftime(f"%Y{text[4]}%m" + "-%d" * (len(text) > 7)) + text[10:]
    if day_texts([text]).forms and not text.isdigit():  # such as 15-Feb-23
        return time.strftime("%Y-%m-%d")
    digits, point, zeros = text.partition(".")
    if isinstance(time, pd.Timestamp) and len(digits) == 5:
        time = (time - _EXCEL_ORIGIN).days
    elif isinstance(time, pd.Period | pd.Timestamp):
        time = int(time.strftime({5: "%Y%q", 6: "%Y%m", 8: "%Y%m%d"}[len(digits)]))
    if isinstance(value, str):
        return str(time).zfill(len(digits) * digits.startswith("0")) + point + zeros
    return float(time) if isinstance(value, float) else int(time)


@dataclass(frozen=True)
class Calendar:
    """The length of a period: "step" for plain numbers, "Y", or a pandas frequency.

    pandas numbers a frequency such as "6M" in months, which ``step`` and ``phase`` undo.
    ``is_serial`` says that numbers are a spreadsheet's dates. Dates are read in the time ``zone``
    of the fit, where all may have been at a month's end. ``column`` is the time column where
    the model also prices by it, and ``latest`` its value in the last fitted period.
    """

    name: str
    unit: str
    step: int = 1
    phase: int = 0
    is_serial: bool = False
    zone: str | None = None
    is_month_end: bool = False
    column: str | None = None
    latest: Any = None

    @classmethod
    def infer(cls, name: str, seen: list[pd.Index], gaps: Counter[int]) -> "Calendar":
        raw = concatenate(seen).unique()
        times = _parse(raw, name)
        if isinstance(times, pd.PeriodIndex):
            unit, step = "Y" if times.freqstr == "Y-DEC" else times.freqstr, int(times.freq.n)
            return cls(name, unit, step, int(times.asi8.min() % step))
        if _are_serials(times) and len(times) > 1:
            with suppress(DataError):  # they follow no month, so they are plain numbers after all
                unit = _unit_of_dates(_from_serials(times), gaps, name)
                if gaps or np.diff(np.sort(times)).min() >= 28:
                    ends = bool(_from_serials(times).is_month_end.all())
                    return cls(name, unit, is_serial=True, is_month_end=ends)
        if not isinstance(times, pd.DatetimeIndex):
            return cls(name, "Y" if _within(times, 1800, 2400) else "step")
        first = str(raw[0]).removesuffix(".0")
        has_no_day = len(first) <= len("2019-01") and not day_texts([first]).forms
        if has_no_day and set(times.month) == {1, 2, 3, 4} and times.year.nunique() > 1:
            raise _refusal(name, raw, "01 to 04 could be months or quarters")
        unit, ends = _unit_of_dates(times, gaps, name), bool(times.is_month_end.all())
        return cls(name, unit, zone=zone_name(getattr(raw, "tz", None)), is_month_end=ends)

    def _times(self, values: pd.Index) -> pd.Index:
        if self.zone and values.dtype.kind in "MO" and all(getattr(v, "tzinfo", 0) for v in values):
            values = pd.to_datetime(values, utc=True).tz_convert(self.zone)
        is_plain = self.unit == "step" and values.dtype.kind in "iu"
        times = values if is_plain else _parse(values, self.name)
        return _from_serials(times) if self.is_serial and _are_serials(times) else times

    def ordinals(self, values: pd.Index) -> Array:
        """Period numbers that step by one."""
        if not len(values):
            return np.zeros(0, dtype=np.int64)
        times = self._times(values)
        if isinstance(times, pd.DatetimeIndex) and self.unit != "step":
            times = times.to_period(self.unit)
        if isinstance(times, pd.PeriodIndex):
            if self.unit == "Y" and times.freqstr == "Y-DEC":
                return np.asarray(times.year, dtype=np.int64)
            if times.freqstr == self.unit:
                return (times.asi8 - self.phase) // self.step
        elif times.dtype.kind in "iu" and (
            self.unit == "step" or (self.unit == "Y" and _within(times, 1000, 9999))
        ):
            return np.asarray(times, dtype=np.int64)
        raise _refusal(self.name, values, "the fitted table counted time in another way")

    def spacing_note(self, seen: pd.Index, gaps: Counter[int]) -> str | None:
        """Where the rows evidently lie several periods apart, as half-years do among quarters."""
        if isinstance(seen, pd.PeriodIndex):  # the user has said how long a period is
            return None
        periods, months = np.unique(self.ordinals(seen)), _MONTHS.get(self.unit)
        step = int(np.gcd.reduce(np.diff(periods))) if len(periods) > 2 else 1
        if gaps and months:
            step = int(np.gcd.reduce(list(gaps))) // months if gaps.total() > 1 else 1
        elif self.unit == "step" and len(periods) > 1 and np.diff(periods).min() >= _LEAST_DAYS:
            step = np.diff(periods).min()
        elif self.unit == "Q-DEC" and len(periods) > 3 and set(periods % 4) == {0, 1}:
            return f"{self.name!r} is read as quarters, but has only the first two. {_SPACING}"
        unit = {"Y": "year", "Q-DEC": "quarter", "M": "month", "step": "unit"}.get(
            self.unit, self.unit
        )
        text = f"The values of {self.name!r} lie at least {step:,} apart, counting each {unit}"
        return f"{text} as one period. {_SPACING}" if step > 1 else None

    def periods(self, time: Labels) -> Array:
        return time.translate(self.ordinals(time.values))

    def label(self, ordinal: int) -> Any:
        if self.unit in ("step", "Y"):
            return int(ordinal)
        return pd.Period(ordinal=int(ordinal) * self.step + self.phase, freq=self.unit)

    def following(self, values: pd.Index) -> pd.Index:
        """The times one period later, spelt as these are."""
        time = encode(pd.Series(values))
        later = self._times(time.values)
        if isinstance(later, pd.DatetimeIndex):
            if self.unit not in _MONTHS:
                raise _refusal(self.name, values, "the fitted table counted time in another way")
            shifted = later + pd.DateOffset(months=_MONTHS[self.unit])
            later = shifted + pd.offsets.MonthEnd(0) if self.is_month_end else shifted
        else:
            later = later + 1
        return pd.Index([*map(_respelt, time.values.tolist(), later)])[time.codes]


def read_periods(values: pd.Series, name: str) -> tuple[Calendar, Array, Array]:
    """A time column on its own: its calendar, each row's period, and where it is missing."""
    time = encode(values)
    if not len(time.values):
        raise DataError(f"The time column {name!r} is empty.")
    calendar = Calendar.infer(name, [time.values], Counter())
    return calendar, calendar.periods(time), time.missing

"""Read a model's time column as consecutively numbered periods.

Dynamic models need to know the order of a policyholder's rows, and how many periods lie between
them. Users write time in many ways: 2019, 201912, "2019Q4", dates, pandas Periods, or the *serial
numbers* by which a spreadsheet counts days. A ``Calendar`` is inferred from the fitted table and
saved with the model. It maps a time to its *ordinal*, an integer that rises by one each period.

``Labels`` is a factorized column, in which row i holds ``values[codes[i]]``, so that each distinct
time is parsed once. An argument ``name`` is the name of the time column, for messages.
"""

import re
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from credfit.dataframes.dates import ISO_DATE
from credfit.dataframes.days import SERIAL_ORIGIN, SERIAL_RANGE, parse_day_texts
from credfit.dataframes.frames import zone_name
from credfit.dataframes.labels import Labels, concatenate_labels, factorize_labels
from credfit.errors import DataError, format_items
from credfit.numerics.jet import Array

_QUARTER = re.compile(r"(\d{4})[-/ ]?Q([1-4])|Q([1-4])[-/ ]?(\d{4})", re.IGNORECASE)
_MONTH = re.compile(r"(\d{4})[-M](0[1-9]|1[0-2])")  # 2019-12 or 2019M12
_WHOLE_NUMBER = re.compile(r"-?\d{1,18}(\.0*)?")

# Whole numbers in these ranges spell a quarter, a month or a day of the years 1900 to 2200.
_YYYYQ_RANGE = (1900_1, 2200_4)
_YYYYMM_RANGE = (1900_00, 2200_99)
_YYYYMMDD_RANGE = (1900_00_00, 2200_99_99)
_FORMAT_BY_DIGITS = {5: "%Y%q", 6: "%Y%m", 8: "%Y%m%d"}
_MAX_PERIOD_NUMBER = 10**8  # Larger numbers are taken for time stamps, and refused.
_PLAUSIBLE_YEARS = (1800, 2400)  # A fitted column of numbers in this range holds years.
_FOUR_DIGIT_YEARS = (1000, 9999)  # A model that was fitted on years takes any of these.

_SERIAL_ORIGIN = pd.Timestamp(SERIAL_ORIGIN)
_SERIAL_DIGITS = 5
_DAYS_IN_MEAN_MONTH = 30.44
_DAYS_IN_SHORTEST_MONTH = 28
_MIN_GAP_OF_DAY_COUNTS = 7  # Period numbers this far apart look like counts of days.

_MONTHS_IN_UNIT = {"Y": 12, "Q-DEC": 3, "M": 1}
_UNIT_NAMES = {"Y": "year", "Q-DEC": "quarter", "M": "month", "step": "unit"}
_SPACING_ADVICE = "If a period is longer, give period numbers, or pandas Periods such as '6M'."
_UNLIKE_THE_FIT = "the fitted table counted time in another way"


def _time_error(name: str, values: Any, reason: str) -> DataError:
    return DataError(
        f"The time column {name!r} holds {format_items(values, 3)}: {reason}. Give whole years or "
        "period numbers, or pandas Periods, as from .dt.to_period('Y')."
    )


def _all_within(values: pd.Index, bounds: tuple[int, int]) -> bool:
    """Return whether there are values, and all lie between the bounds or on them."""
    low, high = bounds
    return bool(len(values)) and low <= values.min() and values.max() <= high


def _parse_dates(texts: list[str], values: pd.Index, name: str) -> pd.DatetimeIndex:
    """Return the days that ``texts`` name. A message shows the ``values`` they were made from."""
    parsed = parse_day_texts(texts)
    # 01/02/2020 is refused even beside 13/02/2020, as it could come alone at prediction.
    is_ambiguous = any(date_format.needs_dayfirst for date_format in parsed.formats)
    date_count = sum(len(group.positions) for group in parsed.groups)
    if is_ambiguous or date_count < len(texts):
        raise _time_error(name, values, "their order and spacing cannot be told")
    dates = pd.DatetimeIndex(parsed.to_dates(dayfirst=True)).normalize()
    if dates.hasnans:
        raise _time_error(name, values[dates.isna()], "no such date exists")
    return dates


def _parse_numbers(values: pd.Index, name: str) -> pd.Index:
    """Return whole numbers as integers, or as the quarters, months or days that they all spell.

    So 20194 becomes a quarterly Period, 201912 the first day of that month, and 20191231 a day.
    """
    is_fraction = values % 1 != 0
    if is_fraction.any():
        raise _time_error(name, values[is_fraction], "these are not whole periods")
    values = values.astype(np.int64)
    if _all_within(values, _YYYYQ_RANGE) and (values % 10).isin([1, 2, 3, 4]).all():
        return pd.PeriodIndex([f"{value // 10}Q{value % 10}" for value in values], freq="Q")
    if _all_within(values, _YYYYMM_RANGE):
        first_days = [f"{value // 100}-{value % 100:02}-01" for value in values]
        return _parse_dates(first_days, values, name)
    if _all_within(values, _YYYYMMDD_RANGE):
        return _parse_dates([str(value) for value in values], values, name)
    if (np.abs(values) > _MAX_PERIOD_NUMBER).any():
        raise _time_error(name, values, "these look like time stamps, not like periods")
    return values


def _parse_times(values: pd.Index, name: str) -> pd.Index:
    """Return times of any type as an index of integers, of Periods, or of dates without a zone."""
    if isinstance(values, pd.PeriodIndex):
        return values
    if values.dtype.kind in "iuf":
        return _parse_numbers(values, name)
    if isinstance(values, pd.DatetimeIndex):
        return values.tz_localize(None)
    if values.inferred_type == "period" and len({period.freq for period in values}) == 1:
        return pd.PeriodIndex(list(values))
    texts = [str(value).strip() for value in values]
    if all(map(_WHOLE_NUMBER.fullmatch, texts)):
        return _parse_numbers(pd.Index([float(text) for text in texts], dtype=float), name)
    matches = [match for match in map(_QUARTER.fullmatch, texts) if match]
    if len(matches) == len(texts):
        # The pattern's groups are the year and quarter of "2019Q4", then those of "Q4 2019".
        quarters = [f"{match[1] or match[4]}Q{match[2] or match[3]}" for match in matches]
        return pd.PeriodIndex(quarters, freq="Q")
    if all(map(_MONTH.fullmatch, texts)):
        return _parse_dates([text.replace("M", "-") + "-01" for text in texts], values, name)
    return _parse_dates(texts, values, name)


def _dates_from_serials(serials: pd.Index) -> pd.DatetimeIndex:
    return _SERIAL_ORIGIN + pd.to_timedelta(serials, "D")


def _may_be_serials(times: pd.Index) -> bool:
    return times.dtype.kind in "iu" and _all_within(times, SERIAL_RANGE)


def renewal_gaps(time: Labels, groups: Labels | None, name: str) -> Counter[int]:
    """Count the gaps between each policyholder's successive dates, by their length in months.

    ``groups`` has the policyholder of each row. The result is empty without it, or if the times
    are not dates. ``Calendar.infer`` takes it, summed over the partitions of a table, as ``gaps``.
    """
    if groups is None:
        return Counter()
    dates = _parse_times(time.values, name)
    if _may_be_serials(dates):
        dates = _dates_from_serials(dates)
    if not isinstance(dates, pd.DatetimeIndex):
        return Counter()
    days = dates.to_numpy().astype("datetime64[D]").astype(np.int64)[time.codes]
    order = np.lexsort((days, groups.codes))
    is_same_policyholder = np.diff(groups.codes[order]) == 0
    day_gaps = np.diff(days[order])[is_same_policyholder]
    month_gaps = np.rint(day_gaps[day_gaps > 0] / _DAYS_IN_MEAN_MONTH).astype(int)
    lengths, counts = np.unique(month_gaps, return_counts=True)
    return Counter(dict(zip(lengths.tolist(), counts.tolist(), strict=True)))


def _unit_of_dates(dates: pd.DatetimeIndex, gaps: Counter[int]) -> str | None:
    """Return whether dates mark years ("Y"), quarters ("Q-DEC") or months ("M"), or else None.

    Renewals fall on each policyholder's own anniversary, so the commonest of the ``gaps`` decides,
    and the shortest on a tie. Without gaps, each month may hold only one of the days, and the
    greatest common divisor of their distances in months decides. A single date marks a year.
    """
    months = np.asarray(dates.year * 12 + dates.month, dtype=np.int64)
    if gaps:
        months_apart = max(gaps, key=lambda length: (gaps[length], -length))
    elif len(np.unique(months)) == dates.normalize().nunique():
        months_apart = int(np.gcd.reduce(months - months.min())) or 12
    else:
        return None
    if months_apart == 0:
        return None
    if months_apart % 12 == 0:
        return "Y"
    return "Q-DEC" if months_apart % 3 == 0 else "M"


def _may_be_months_or_quarters(first_value: Any, dates: pd.DatetimeIndex) -> bool:
    """Return whether times such as 201901 run from 01 to 04, and no further, over several years."""
    text = str(first_value).removesuffix(".0")
    has_no_day = len(text) <= len("2019-01") and not parse_day_texts([text]).formats
    return has_no_day and set(dates.month) == {1, 2, 3, 4} and dates.year.nunique() > 1


def _write_like(example: Any, time: Any) -> Any:
    """Write a parsed time in the type and format of ``example``, a value of the user's column.

    ``time`` is an integer, a Period or a Timestamp. If the example is "Q3 2019", the result may be
    "Q4 2019". A date with the month in words is the exception, and is written in ISO 8601.
    """
    if isinstance(example, pd.Period | pd.Timestamp):
        return time
    if hasattr(example, "day"):  # Python's datetime or date
        return time if hasattr(example, "hour") else time.date()
    text = str(example).strip()
    if _QUARTER.fullmatch(text):
        # Four digits are the year, and the digit after the Q is the quarter.
        year_or_quarter = {4: str(time.year), 1: str(time.quarter)}
        return re.sub(r"(?<=[Qq])\d|\d{4}", lambda digits: year_or_quarter[len(digits[0])], text)
    if _MONTH.fullmatch(text):
        separator = text[len("2019")]
        return time.strftime(f"%Y{separator}%m")
    if ISO_DATE.fullmatch(text):
        time_of_day = text[len("2019-12-31") :]
        return time.strftime("%Y-%m-%d") + time_of_day
    if parse_day_texts([text]).formats and not text.isdigit():  # such as 15-Feb-23
        return time.strftime("%Y-%m-%d")
    return _write_like_number(example, time)


def _write_like_number(example: Any, time: Any) -> Any:
    """Write a parsed time like an example that is a number, or a text such as "08" or "2019.0"."""
    digits, point, decimals = str(example).strip().partition(".")
    if isinstance(time, pd.Timestamp) and len(digits) == _SERIAL_DIGITS:
        number = (time - _SERIAL_ORIGIN).days
    elif isinstance(time, pd.Period | pd.Timestamp):
        number = int(time.strftime(_FORMAT_BY_DIGITS[len(digits)]))
    else:
        number = time
    if isinstance(example, str):
        padded_width = len(digits) if digits.startswith("0") else 0
        return str(number).zfill(padded_width) + point + decimals
    return float(number) if isinstance(example, float) else int(number)


@dataclass(frozen=True)
class Calendar:
    """The way in which a fitted table counted time.

    Attributes
    ----------
    name : str
        The name of the time column, for messages.
    unit : str
        The length of a period: "Y" for calendar years, another pandas frequency such as "M", or
        "step" for period numbers that have no calendar meaning.
    step, phase : int
        pandas numbers the Periods of a frequency such as "6M" in months. The ordinal here is
        ``(pandas ordinal - phase) // step``.
    is_serial : bool
        Whether the times were a spreadsheet's serial numbers.
    zone : str or None
        The time zone of the fitted dates, to which later dates are converted.
    is_month_end : bool
        Whether every fitted date was the last of its month, so that following dates are too.
    column : str or None
        The name of the time column if the model also prices by it, as with a trend in the formula.
    latest : object
        The value of the time column in the last fitted period.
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
    def infer(cls, name: str, partition_times: list[pd.Index], gaps: Counter[int]) -> "Calendar":
        """Infer the calendar from the distinct times in each partition of the fitted table.

        ``gaps`` is the result of ``renewal_gaps``, and may be empty.
        """
        values = concatenate_labels(partition_times).unique()
        times = _parse_times(values, name)
        if isinstance(times, pd.PeriodIndex):
            frequency = "Y" if times.freqstr == "Y-DEC" else times.freqstr
            step = int(times.freq.n)
            return cls(name, frequency, step, phase=int(times.asi8.min() % step))
        if not isinstance(times, pd.DatetimeIndex):
            return cls._from_integers(name, times, gaps)
        if _may_be_months_or_quarters(values[0], times):
            raise _time_error(name, values, "01 to 04 could be months or quarters")
        unit = _unit_of_dates(times, gaps)
        if unit is None:
            raise _time_error(name, times.date, "these dates follow no year, quarter or month")
        zone = zone_name(getattr(values, "tz", None))
        return cls(name, unit, zone=zone, is_month_end=bool(times.is_month_end.all()))

    @classmethod
    def _from_integers(cls, name: str, times: pd.Index, gaps: Counter[int]) -> "Calendar":
        """Take integers as serial numbers if they lie months apart, else as years or periods."""
        if _may_be_serials(times) and len(times) > 1:
            dates = _dates_from_serials(times)
            unit = _unit_of_dates(dates, gaps)
            if unit and (gaps or np.diff(np.sort(times)).min() >= _DAYS_IN_SHORTEST_MONTH):
                return cls(name, unit, is_serial=True, is_month_end=bool(dates.is_month_end.all()))
        return cls(name, "Y" if _all_within(times, _PLAUSIBLE_YEARS) else "step")

    def _parse_as_fitted(self, values: pd.Index) -> pd.Index:
        """Parse times to integers, Periods or dates, with the fit's time zone and conventions."""
        may_convert_zone = self.zone and values.dtype.kind in "MO"
        if may_convert_zone and all(getattr(value, "tzinfo", None) for value in values):
            values = pd.to_datetime(values, utc=True).tz_convert(self.zone)
        are_period_numbers = self.unit == "step" and values.dtype.kind in "iu"
        times = values if are_period_numbers else _parse_times(values, self.name)
        return _dates_from_serials(times) if self.is_serial and _may_be_serials(times) else times

    def ordinals(self, values: pd.Index) -> Array:
        """Return the ordinal of each time. The ordinal of a calendar year is the year itself."""
        if not len(values):
            return np.zeros(0, dtype=np.int64)
        times = self._parse_as_fitted(values)
        if isinstance(times, pd.DatetimeIndex) and self.unit != "step":
            times = times.to_period(self.unit)
        if isinstance(times, pd.PeriodIndex):
            if self.unit == "Y" and times.freqstr == "Y-DEC":
                return np.asarray(times.year, dtype=np.int64)
            if times.freqstr == self.unit:
                return (times.asi8 - self.phase) // self.step
        elif times.dtype.kind in "iu":
            are_years = self.unit == "Y" and _all_within(times, _FOUR_DIGIT_YEARS)
            if are_years or self.unit == "step":
                return np.asarray(times, dtype=np.int64)
        raise _time_error(self.name, values, _UNLIKE_THE_FIT)

    def spacing_note(self, fitted_times: pd.Index, gaps: Counter[int]) -> str | None:
        """Return a warning's text if the rows always lie several periods apart, or else None.

        Half-yearly dates, for example, are counted in quarters, so that a dynamic model would see
        an empty period between any two rows. ``gaps`` is the result of ``renewal_gaps``.
        """
        if isinstance(fitted_times, pd.PeriodIndex):  # The user has said how long a period is.
            return None
        periods = np.unique(self.ordinals(fitted_times))
        distances = np.diff(periods)
        months_in_unit = _MONTHS_IN_UNIT.get(self.unit)
        if gaps and months_in_unit:
            spacing = int(np.gcd.reduce(list(gaps))) // months_in_unit if gaps.total() > 1 else 1
        elif self.unit == "step" and len(distances) and distances.min() >= _MIN_GAP_OF_DAY_COUNTS:
            spacing = distances.min()
        elif self.unit == "Q-DEC" and len(periods) > 3 and set(periods % 4) == {0, 1}:
            # 20191, 20192, 20201, 20202 are more likely half-years.
            return (
                f"{self.name!r} is read as quarters, but has only the first two. {_SPACING_ADVICE}"
            )
        else:
            spacing = int(np.gcd.reduce(distances)) if len(distances) > 1 else 1
        if spacing <= 1:
            return None
        return (
            f"The values of {self.name!r} lie at least {spacing:,} apart, counting each "
            f"{_UNIT_NAMES.get(self.unit, self.unit)} as one period. {_SPACING_ADVICE}"
        )

    def periods(self, time: Labels) -> Array:
        """Return the ordinal of each row, with -1 where its time is missing."""
        return time.translate(self.ordinals(time.values))

    def label(self, ordinal: int) -> int | pd.Period:
        """Return the year, the period number or the pandas Period that has this ordinal."""
        if self.unit in ("step", "Y"):
            return int(ordinal)
        return pd.Period(ordinal=int(ordinal) * self.step + self.phase, freq=self.unit)

    def following(self, values: pd.Index) -> pd.Index:
        """Return the time one period after each value, in the same type and format as the value."""
        time = factorize_labels(pd.Series(values))
        parsed = self._parse_as_fitted(time.values)
        if isinstance(parsed, pd.DatetimeIndex):
            if self.unit not in _MONTHS_IN_UNIT:
                raise _time_error(self.name, values, _UNLIKE_THE_FIT)
            later = parsed + pd.DateOffset(months=_MONTHS_IN_UNIT[self.unit])
            if self.is_month_end:
                later = later + pd.offsets.MonthEnd(0)
        else:
            later = parsed + 1
        written = list(map(_write_like, time.values.tolist(), later))
        return pd.Index(written)[time.codes]


def read_periods(values: pd.Series, name: str) -> tuple[Calendar, Array, Array]:
    """Read a time column without regard to policyholders.

    Return its calendar, the ordinal of each row, and a mask of the rows whose time is missing.
    """
    time = factorize_labels(values)
    if not len(time.values):
        raise DataError(f"The time column {name!r} is empty.")
    calendar = Calendar.infer(name, [time.values], gaps=Counter())
    return calendar, calendar.periods(time), time.missing

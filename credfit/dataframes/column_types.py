"""Record the type that a column had in the fit, and convert a later table's column to that type.

A formula must see the same types when it prices as when it was fitted. Otherwise ``zone == "007"``
would silently be false in a table where the zone was read as the number 7. So a fitted formula
keeps a ``ColumnType`` for each column that it reads, and that is saved with the model. A value that
cannot be converted raises DataError.

``to_numpy_backed`` gives a column a numpy dtype where one fits. ``as_number`` returns the number
that a text spells, or else the text itself.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from credfit.dataframes.dates import parse_iso_timestamp
from credfit.dataframes.frames import (
    as_numbers,
    describe_rows,
    is_missing,
    to_numpy_backed,
    zone_name,
)
from credfit.dataframes.labels import as_number, locate_labels
from credfit.errors import DataError, format_items

# The kinds of column to which another column can be converted, and what messages call their values.
_KIND_DESCRIPTIONS = {
    "integer": "whole numbers",
    "float": "numbers",
    "boolean": "flags",
    "text": "text",
    "mixed": "numbers and text",  # as a workbook's column may have
    "category": "categories",
    "date": "dates",  # datetime64
    "day": "dates",  # Python's datetime.date
    "duration": "durations",
    "period": "periods",
}
KINDS = tuple(_KIND_DESCRIPTIONS)
OTHER = "other"  # the kind of any other column, to which nothing is converted
# A model that was saved in format 1 has no record of its types. That version read numbers as
# floats, except inside C().
UNRECORDED = "unrecorded"
UNRECORDED_FLOAT = "unrecorded, as float"

MAX_CODE_WIDTH = 100  # the greatest ``width`` of zero-padded codes that is recorded
_MAX_SPELLINGS = 1_000  # the greatest number of text codes that are recorded one by one
_KIND_OF_INFERRED_DTYPE = {"integer": "integer", "boolean": "boolean", "date": "day"}
_BOOLEANS = {"true": True, "false": False, "1": True, "0": False, "1.0": True, "0.0": False}


def _is_categorical(values: pd.Series) -> bool:
    return isinstance(values.dtype, pd.CategoricalDtype)


def _is_text_or_number(value: Any) -> bool:
    return isinstance(value, str | int | float | np.number) and not isinstance(value, bool)


def _spells_number(text: str) -> bool:
    return not isinstance(as_number(text), str)


def _as_floats(values: pd.Series, dtype: str | None) -> pd.Series:
    """Convert a column of numbers, or of text that spells numbers, to floats of this dtype."""
    if values.dtype.kind != "f":
        values = pd.Series(as_numbers(values, repr(values.name)))
    elif values.dtype.itemsize < np.dtype(dtype).itemsize:
        # Widening a float through its text keeps 0.1 from becoming 0.10000000149.
        codes, distinct = pd.factorize(values.to_numpy())
        values = pd.Series(distinct.astype(values.dtype).astype(str).astype(float)[codes])
    return values.astype(dtype)


def _text_type(distinct_texts: list[str]) -> "ColumnType":
    """Return the type of a text column, with the way in which it spells codes that are numbers."""
    codes = [text for text in distinct_texts if _spells_number(text)]
    if not codes:
        return ColumnType("text")
    if all(text == str(as_number(text)) and "." not in text for text in codes):
        return ColumnType("text", width=0)
    width = len(codes[0])
    if width <= MAX_CODE_WIDTH and all(text.isdigit() and len(text) == width for text in codes):
        return ColumnType("text", width=width)
    return ColumnType("text", values=tuple(codes) if len(codes) <= _MAX_SPELLINGS else ())


@dataclass(frozen=True)
class ColumnType:
    """The type of a column in the fit.

    Attributes
    ----------
    kind : str
        One of ``KINDS``, or ``OTHER``, ``UNRECORDED`` or ``UNRECORDED_FLOAT``.
    unit : str or None
        The dtype of floats, the resolution of dates or durations, or the frequency of periods.
    zone : str or None
        The time zone of dates.
    values : tuple
        The categories of a categorical column. For a text column without a ``width``, and for a
        mixed column, they are the texts that spell numbers, such as "1.10".
    is_ordered : bool
        Whether the categories are ordered.
    width : int or None
        The number of digits to which a text column pads its whole numbers with zeros. It is 3 for
        "007", 0 if they are not padded, and None if they follow no such rule.
    """

    kind: str
    unit: str | None = None
    zone: str | None = None
    values: tuple[Any, ...] = ()
    is_ordered: bool = False
    width: int | None = None

    @property
    def is_unrecorded(self) -> bool:
        return self.kind in (UNRECORDED, UNRECORDED_FLOAT)

    @classmethod
    def of(cls, values: pd.Series) -> "ColumnType | None":
        """Return the type of a column, or None if all its values are missing."""
        missing = is_missing(values)
        if missing.all():
            return None
        values = to_numpy_backed(values[~missing] if missing.any() else values)
        dtype = values.dtype
        if _is_categorical(values):
            return cls("category", values=tuple(dtype.categories), is_ordered=bool(dtype.ordered))
        if isinstance(dtype, pd.PeriodDtype):
            return cls("period", values.array.freqstr)
        if dtype.kind in "mM":
            zone = zone_name(getattr(dtype, "tz", None))
            return cls("date" if dtype.kind == "M" else "duration", values.dt.unit, zone)
        if dtype.kind == "f":
            return cls("float", dtype.name)
        inferred = types.infer_dtype(values)
        if inferred == "string":
            return _text_type(values.unique().tolist())
        if inferred in ("mixed", "mixed-integer") and all(map(_is_text_or_number, values)):
            texts = [value for value in values.unique() if isinstance(value, str)]
            return cls("mixed", values=tuple(filter(_spells_number, texts)))
        return cls(_KIND_OF_INFERRED_DTYPE.get(inferred, OTHER))

    @classmethod
    def common(cls, partition_types: list["ColumnType | None"]) -> "ColumnType":
        """Return the type of a whole column, from its type in each partition of a table."""
        distinct = list(dict.fromkeys(filter(None, partition_types)))
        if len(distinct) <= 1:
            return distinct[0] if distinct else cls(OTHER)
        kinds = {column_type.kind for column_type in distinct}
        values = [value for column_type in distinct for value in column_type.values]
        if kinds <= {"integer", "float"}:
            return cls("float", "float64")
        if kinds == {"category"}:
            return cls("category", values=tuple(pd.Index(values).unique().sort_values()))
        if "mixed" in kinds:
            return cls("mixed", values=tuple(dict.fromkeys(values)))
        if kinds == {"text"}:
            # A spelling of the codes is kept only if all the partitions that have one agree on it.
            with_spelling = [text for text in distinct if text.values or text.width is not None]
            return with_spelling[0] if len(with_spelling) == 1 else cls("text")
        return distinct[0] if len(kinds) == 1 else cls(OTHER)

    def conform(self, values: pd.Series, is_level: bool = False) -> pd.Series:
        """Convert a column that has no missing values to this type. The result is indexed from 0.

        ``is_level`` says that the formula uses the column directly as a factor. It then mostly
        stays as it is, because a factor matches text and numbers to its levels by itself.
        """
        values = to_numpy_backed(values)
        if values.dtype.kind in "iu" and values.dtype != np.uint64:
            values = values.astype(np.int64)  # Arithmetic on small integers overflows silently.
        if self.kind == UNRECORDED_FLOAT:
            dtype = values.cat.categories.dtype if _is_categorical(values) else values.dtype
            if dtype.kind in "iuf":
                values = values.astype(float)
        elif (
            self.kind in KINDS
            and len(values)
            and (not is_level or self._must_convert_levels(values))
        ):
            if _is_categorical(values) and self.kind != "category":
                values = to_numpy_backed(values.astype(values.cat.categories.dtype))
            convert = getattr(self, f"_to_{self.kind}")  # Each of KINDS has such a method below.
            values = convert(values)
        return values.reset_index(drop=True)

    def _must_convert_levels(self, values: pd.Series) -> bool:
        """Return whether even a factor needs these values converted, to match them to its levels.

        That is so where the levels mix text and numbers, and for floats, whose precision may
        differ.
        """
        return self.kind == "mixed" or (self.kind == "float" and values.dtype.kind == "f")

    def _conversion_error(self, values: pd.Series, is_invalid: Any, remedy: str) -> DataError:
        """Return the error for the rows that cannot be converted: a mask, or True for all rows."""
        is_invalid = np.broadcast_to(is_invalid, len(values))
        return DataError(
            f"{values.name!r} held {_KIND_DESCRIPTIONS[self.kind]} in the fit, but has "
            f"{format_items(values[is_invalid].unique(), 3)} in "
            f"{describe_rows(values.index, is_invalid)}. {remedy}"
        )

    def _convert_each_value(
        self, values: pd.Series, convert: Callable[[Any], Any], remedy: str
    ) -> pd.Series:
        """Apply ``convert`` once to each distinct value, and return the results by row.

        If it returns None or NaT for a value, DataError is raised with the sentence ``remedy``.
        """
        codes, distinct = pd.factorize(values)
        converted = pd.Series([convert(value) for value in distinct.tolist()], dtype=object)
        is_invalid = converted.isna().to_numpy()
        if is_invalid.any():
            raise self._conversion_error(values, is_invalid[codes], remedy)
        return converted.take(codes)

    def _to_float(self, values: pd.Series) -> pd.Series:
        return _as_floats(values, self.unit)

    def _to_integer(self, values: pd.Series) -> pd.Series:
        """Convert to integers, or to floats if there is a fraction: an age of 35.5 has a price."""
        if values.dtype.kind in "iu":
            return values
        if types.infer_dtype(values) == "string":  # Long codes must not pass through floats.
            parsed = self._convert_each_value(values, as_number, "Correct these values.")
            parsed = to_numpy_backed(parsed)
            if parsed.dtype.kind in "iu":
                return parsed
        numbers = _as_floats(values, "float64")
        fits_int64 = (numbers % 1 == 0) & (numbers.abs() < 2.0**63)
        return numbers.astype(np.int64) if fits_int64.all() else numbers

    def _to_boolean(self, values: pd.Series) -> pd.Series:
        def as_boolean(value: Any) -> bool | None:
            return _BOOLEANS.get(str(value).lower())

        if values.dtype == bool:
            return values
        return self._convert_each_value(values, as_boolean, "Give True or False.").astype(bool)

    def _text_in_fit(self, value: Any) -> str | None:
        """Return a number as the fit's text spelt it, or None if that is unknown. Text is kept."""
        if isinstance(value, str):
            return value
        if isinstance(value, bool) or not types.is_number(value):
            return None
        if self.width is not None:
            return str(int(value)).zfill(self.width) if value % 1 == 0 else None
        spellings = [text for text in self.values if as_number(text) == value]
        return spellings[0] if len(spellings) == 1 else None

    def _to_text(self, values: pd.Series) -> pd.Series:
        if types.infer_dtype(values) == "string":
            return values
        return self._convert_each_value(values, self._text_in_fit, "Read the column as text.")

    def _to_mixed(self, values: pd.Series) -> pd.Series:
        """Convert each text that spells a number to that number, unless the fit had it as text."""
        texts_in_fit = set(self.values)

        def as_in_fit(value: Any) -> Any:
            is_new_text = isinstance(value, str) and value not in texts_in_fit
            return as_number(value) if is_new_text else value

        return self._convert_each_value(values, as_in_fit, "Correct these values.")

    def _to_category(self, values: pd.Series) -> pd.Series:
        """Convert to the categories of the fit, followed by any new ones.

        A new category has no position in the order, so the result is then unordered.
        """
        known = pd.Index(list(self.values), tupleize_cols=False)
        codes, distinct = pd.factorize(values)
        distinct = pd.Index(np.asarray(distinct, dtype=object).tolist(), tupleize_cols=False)
        positions = locate_labels(distinct, known, repr(values.name))  # -1 for a new category
        is_new = positions < 0
        if not is_new.any():
            return pd.Series(pd.Categorical.from_codes(positions[codes], known, self.is_ordered))
        added = distinct[is_new]
        if known.dtype.kind in "iuf":
            added = pd.Index([as_number(value) for value in added])
        elif known.inferred_type != added.inferred_type:
            raise self._conversion_error(values, is_new[codes], "Give the categories of the fit.")
        positions[is_new] = len(known) + np.arange(is_new.sum())
        return pd.Series(pd.Categorical.from_codes(positions[codes], known.append(added)))

    def _as_timestamp(self, value: Any) -> pd.Timestamp:
        """Convert a date object or an ISO 8601 text to a Timestamp, and anything else to NaT.

        The result has a time zone exactly if the fit had one.
        """
        if isinstance(value, str):
            date = parse_iso_timestamp(value)
        elif hasattr(value, "day"):
            date = pd.to_datetime(value, errors="coerce")
        else:
            return pd.NaT
        return date if self.zone and date.tzinfo else date.tz_localize(self.zone)

    def _to_date(self, values: pd.Series) -> pd.Series:
        """Convert to datetime64 with the resolution and the time zone of the fit."""
        dates = values
        if values.dtype.kind != "M":
            remedy = "Convert it with pd.to_datetime."
            timestamps = self._convert_each_value(values, self._as_timestamp, remedy)
            dates = pd.to_datetime(timestamps, utc=bool(self.zone))
        if dates.dt.tz is None or self.zone is None:
            # Where either side has no zone, the time on the clock is kept.
            dates = dates.dt.tz_localize(self.zone)
        elif str(dates.dt.tz) != self.zone:
            dates = dates.dt.tz_convert(self.zone)
        return dates.dt.as_unit(self.unit or "s")

    def _to_day(self, values: pd.Series) -> pd.Series:
        return values if types.infer_dtype(values) == "date" else self._to_date(values).dt.date

    def _to_duration(self, values: pd.Series) -> pd.Series:
        if values.dtype.kind != "m" and types.infer_dtype(values) != "timedelta":
            raise self._conversion_error(values, True, "Convert it with pd.to_timedelta.")
        return pd.to_timedelta(values).dt.as_unit(self.unit)

    def _as_period(self, value: Any) -> pd.Period | None:
        """Return the Period of the fit's frequency that prints as this value does, or else None."""
        try:
            period = pd.Period(str(value), self.unit)
        except ValueError:
            return None
        return period if str(period) == str(value) else None

    def _to_period(self, values: pd.Series) -> pd.Series:
        dtype = pd.PeriodDtype(self.unit)
        if values.dtype.kind == "M":
            return values.dt.tz_localize(None).dt.to_period(self.unit)
        if values.dtype == dtype:
            return values
        remedy = f"Give Periods of {self.unit}."
        return self._convert_each_value(values, self._as_period, remedy).astype(dtype)

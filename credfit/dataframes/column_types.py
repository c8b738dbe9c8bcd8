"""The type that a column had in the fit, and how a later table's column is brought to it."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from credfit.dataframes.frames import as_numbers, describe_rows, is_missing, plain_column, zone_name
from credfit.dataframes.labels import as_number, locate
from credfit.errors import DataError, listing

KINDS = (
    *("integer", "float", "boolean", "text", "mixed", "category"),
    *("date", "day", "duration", "period"),
)
OTHER = "other"
# In a file of format 1, which kept no types. It read numbers as floats, except inside C().
UNRECORDED, UNRECORDED_FLOAT = "unrecorded", "unrecorded, as float"
MOST_DIGITS = 100
_MOST_SPELLINGS = 1_000
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ].*)?")
_FLAGS = {"true": True, "false": False, "1": True, "0": False, "1.0": True, "0.0": False}


def _is_category(values: pd.Series) -> bool:
    return isinstance(values.dtype, pd.CategoricalDtype)


def _is_code(value: Any) -> bool:
    return isinstance(value, str | int | float | np.number) and not isinstance(value, bool)


def _as_floats(values: pd.Series, dtype: str | None) -> pd.Series:
    if values.dtype.kind != "f":
        values = pd.Series(as_numbers(values, repr(values.name)))
    elif values.dtype.itemsize < np.dtype(dtype).itemsize:  # 0.1 stays 0.1
        codes, distinct = pd.factorize(values.to_numpy())
        values = pd.Series(distinct.astype(values.dtype).astype(str).astype(float)[codes])
    return values.astype(dtype)


def _text_type(distinct: Any) -> "ColumnType":
    """How the codes that look like numbers are spelt: plainly, padded, or each in its own way."""
    codes = [text for text in distinct if not isinstance(as_number(text), str)]
    if codes and all(text == str(as_number(text)) and "." not in text for text in codes):
        return ColumnType("text", width=0)
    if codes and all(
        text.isdigit() and len(text) == len(codes[0]) <= MOST_DIGITS for text in codes
    ):
        return ColumnType("text", width=len(codes[0]))
    return ColumnType("text", values=tuple(codes) if len(codes) <= _MOST_SPELLINGS else ())


@dataclass(frozen=True)
class ColumnType:
    """``unit`` is a float's dtype, a date's resolution or a period's frequency.

    ``values`` are the categories, or the spellings of text codes that no ``width`` describes.
    A "mixed" column has numbers and text, as a workbook's may.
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
        """None for a column without a value."""
        missing = is_missing(values)
        if missing.all():
            return None
        values = plain_column(values[~missing] if missing.any() else values)
        dtype = values.dtype
        if _is_category(values):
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
        if inferred in ("mixed", "mixed-integer") and all(map(_is_code, values)):
            texts = [value for value in values.unique() if isinstance(value, str)]
            return cls("mixed", values=tuple(t for t in texts if not isinstance(as_number(t), str)))
        return cls({"integer": "integer", "boolean": "boolean", "date": "day"}.get(inferred, OTHER))

    @classmethod
    def common(cls, found: list["ColumnType | None"]) -> "ColumnType":
        """The type of a column whose partitions have these."""
        first, *others = dict.fromkeys(filter(None, found)) or [cls(OTHER)]
        kinds = {part.kind for part in (first, *others)}
        if not others:
            return first
        if kinds <= {"integer", "float"}:
            return cls("float", "float64")
        if kinds == {"category"}:
            values = pd.Index([v for part in (first, *others) for v in part.values]).unique()
            return cls("category", values=tuple(values.sort_values()))
        if "mixed" in kinds:
            return cls("mixed", values=tuple({v: 0 for p in (first, *others) for v in p.values}))
        if kinds == {"text"}:
            spelt = {
                (p.width, p.values): p for p in (first, *others) if p.values or p.width is not None
            }
            return next(iter(spelt.values())) if len(spelt) == 1 else cls("text")
        return first if len(kinds) == 1 else cls(OTHER)

    def conform(self, values: pd.Series, is_level: bool = False) -> pd.Series:
        """A column without gaps, in this type.

        One that ``is_level`` goes straight to a factor, which matches text and numbers itself.
        """
        plain = plain_column(values)
        if plain.dtype.kind in "iu" and plain.dtype != np.uint64:
            plain = plain.astype(np.int64)  # small integers overflow without a word
        if self.kind == UNRECORDED_FLOAT:
            numbers = plain.cat.categories if _is_category(plain) else plain
            plain = plain.astype(float) if numbers.dtype.kind in "iuf" else plain
        elif self.kind in KINDS and len(plain) and (not is_level or self._misleads(plain)):
            if _is_category(plain) and self.kind != "category":
                plain = plain_column(plain.astype(plain.cat.categories.dtype))
            plain = getattr(self, f"_to_{self.kind}")(plain)
        return plain.reset_index(drop=True)

    def _misleads(self, values: pd.Series) -> bool:
        """Whether a factor could not match the values as they are."""
        return self.kind == "mixed" or (self.kind == "float" and values.dtype.kind == "f")

    def _refusal(self, values: pd.Series, wrong: Any, remedy: str) -> DataError:
        had = {"integer": "whole numbers", "float": "numbers", "text": "text", "day": "dates"}
        had |= {"category": "categories", "boolean": "flags"}
        wrong = np.broadcast_to(wrong, len(values))
        return DataError(
            f"{values.name!r} held {had.get(self.kind, f'{self.kind}s')} in the fit, but has "
            f"{listing(values[wrong].unique(), 3)} in {describe_rows(values.index, wrong)}. "
            + remedy
        )

    def _each(self, values: pd.Series, convert: Any, remedy: str) -> pd.Series:
        """``convert`` gives None for a value that it cannot take."""
        codes, distinct = pd.factorize(values)
        converted = pd.Series([convert(value) for value in distinct.tolist()], dtype=object)
        if (wrong := converted.isna().to_numpy()).any():
            raise self._refusal(values, wrong[codes], remedy)
        return converted.take(codes)

    def _to_float(self, values: pd.Series) -> pd.Series:
        return _as_floats(values, self.unit)

    def _to_integer(self, values: pd.Series) -> pd.Series:
        """Fractions stay: an age of 35.5 has a price."""
        if values.dtype.kind in "iu":
            return values
        if types.infer_dtype(values) == "string":  # long codes must not pass through floats
            exact = plain_column(self._each(values, as_number, "Correct these values."))
            if exact.dtype.kind in "iu":
                return exact
        numbers = _as_floats(values, "float64")
        is_whole = (numbers % 1 == 0) & (numbers.abs() < 2.0**63)
        return numbers.astype(np.int64) if is_whole.all() else numbers

    def _to_boolean(self, values: pd.Series) -> pd.Series:
        if values.dtype == bool:
            return values
        flags = self._each(values, lambda v: _FLAGS.get(str(v).lower()), "Give True or False.")
        return flags.astype(bool)

    def _spelt(self, value: Any) -> str | None:
        if isinstance(value, bool) or not types.is_number(value):
            return value if isinstance(value, str) else None
        if self.width is not None:
            return str(int(value)).zfill(self.width) if value % 1 == 0 else None
        spellings = [text for text in self.values if as_number(text) == value]
        return spellings[0] if len(spellings) == 1 else None

    def _to_text(self, values: pd.Series) -> pd.Series:
        if types.infer_dtype(values) == "string":
            return values
        return self._each(values, self._spelt, "Read the column as text.")

    def _to_mixed(self, values: pd.Series) -> pd.Series:
        """Text that spells a number is that number, unless the fit had it as text."""

        def as_in_fit(value: Any) -> Any:
            return as_number(value) if isinstance(value, str) and value not in texts else value

        texts = set(self.values)
        return self._each(values, as_in_fit, "Correct these values.")

    def _to_category(self, values: pd.Series) -> pd.Series:
        """A new category has no place in the order, so the column then has none."""
        known = pd.Index(list(self.values), tupleize_cols=False)
        codes, distinct = pd.factorize(values)
        distinct = pd.Index(np.asarray(distinct, dtype=object).tolist(), tupleize_cols=False)
        places = locate(distinct, known, repr(values.name))
        if not (new := places < 0).any():
            return pd.Series(pd.Categorical.from_codes(places[codes], known, self.is_ordered))
        added = distinct[new]
        if known.dtype.kind in "iuf":
            added = pd.Index([as_number(value) for value in added])
        elif known.inferred_type != added.inferred_type:
            raise self._refusal(values, new[codes], "Give the categories of the fit.")
        places[new] = len(known) + np.arange(new.sum())
        return pd.Series(pd.Categorical.from_codes(places[codes], known.append(added)))

    def _to_date(self, values: pd.Series) -> pd.Series:
        def parsed(value: Any) -> Any:
            is_date = (
                _ISO_DATE.fullmatch(value) if isinstance(value, str) else hasattr(value, "day")
            )
            date = pd.to_datetime(value, errors="coerce") if is_date else pd.NaT
            return date if self.zone and date.tzinfo else date.tz_localize(self.zone)

        dates = values
        if values.dtype.kind != "M":
            each = self._each(values, parsed, "Convert it with pd.to_datetime.")
            dates = pd.to_datetime(each, utc=bool(self.zone))
        if dates.dt.tz is None or self.zone is None:  # either way, the time on the clock stays
            dates = dates.dt.tz_localize(self.zone)
        elif str(dates.dt.tz) != self.zone:
            dates = dates.dt.tz_convert(self.zone)
        return dates.dt.as_unit(self.unit or "s")

    def _to_day(self, values: pd.Series) -> pd.Series:
        return values if types.infer_dtype(values) == "date" else self._to_date(values).dt.date

    def _to_duration(self, values: pd.Series) -> pd.Series:
        if values.dtype.kind != "m" and types.infer_dtype(values) != "timedelta":
            raise self._refusal(values, True, "Convert it with pd.to_timedelta.")
        return pd.to_timedelta(values).dt.as_unit(self.unit)

    def _to_period(self, values: pd.Series) -> pd.Series:
        dtype = pd.PeriodDtype(self.unit)
        if values.dtype.kind == "M":
            return values.dt.tz_localize(None).dt.to_period(self.unit)

        def parsed(value: Any) -> Any:
            try:
                period = pd.Period(str(value), self.unit)
            except ValueError:
                return None
            return period if str(period) == str(value) else None

        if values.dtype == dtype:
            return values
        return self._each(values, parsed, f"Give Periods of {self.unit}.").astype(dtype)

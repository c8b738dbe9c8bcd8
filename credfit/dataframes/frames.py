"""Tables and columns of any common type, as plain pandas and numpy."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types
from scipy import sparse

from credfit.errors import DataError, listing, suggestion
from credfit.numerics.jet import Array

NUMBER_KINDS = ("integer", "floating", "mixed-integer-float", "decimal", "empty")
_FRACTIONS = NUMBER_KINDS[1:-1]


def is_dask(data: Any) -> bool:
    return hasattr(data, "__dask_graph__")


def _from_arrow(data: Any) -> Any:
    """An Arrow or polars table or column. pandas would make floats of integers beside a null."""
    try:
        converted = data.to_pandas()
    except TypeError as error:  # as pyarrow does for categories that are intervals
        raise DataError(
            f"This {type(data).__name__} cannot be turned into pandas: {error}. If a column holds "
            "the bands of pd.cut, give them as text."
        ) from error
    if isinstance(converted, pd.Series):
        return _with_integers(converted, data)
    for name in converted.columns.drop_duplicates(keep=False):
        if converted[name].dtype.kind == "f" and converted[name].hasnans:
            converted[name] = _with_integers(converted[name], data[name])
    return converted


def _with_integers(converted: pd.Series, source: Any) -> pd.Series:
    kind = str(getattr(source, "type", None) or getattr(source, "dtype", "")).lower()
    if converted.dtype.kind != "f" or not re.fullmatch(r"u?int\d+", kind):
        return converted
    present = ~np.isnan(converted.to_numpy())
    whole = np.zeros(len(converted), dtype=np.uint64 if kind == "uint64" else np.int64)
    whole[present] = source.drop_nulls() if hasattr(source, "drop_nulls") else source.drop_null()
    return pd.Series(pd.arrays.IntegerArray(whole, ~present), converted.index, name=converted.name)


def densified(values: Any) -> Any:
    return values.toarray() if sparse.issparse(values) else values


def as_table(data: Any) -> pd.DataFrame:
    """A pandas table from pandas, polars, Arrow, a mapping of columns or a single row."""
    if isinstance(data, pd.DataFrame):
        return data
    if is_dask(data):
        raise DataError(
            "A Dask table works only in fitting and pricing the static frequency and severity "
            "models. For anything else, call .compute() on it first."
        )
    if isinstance(data, pd.Series):
        return data.to_frame().T.infer_objects()
    if hasattr(data, "to_pandas"):
        return _from_arrow(data)
    if isinstance(data, Mapping):
        is_one_row = all(np.ndim(value) == 0 for value in data.values())
        try:
            return pd.DataFrame([data] if is_one_row else data)
        except ValueError as error:
            raise DataError(f"These columns do not make a table: {error}.") from error
    raise DataError(f"Expected a table such as a pandas DataFrame, not {type(data).__name__}.")


def _with_quiet_nans(values: pd.Series) -> pd.Series:
    """Replace signalling NaNs, such as R's NA, on which numpy's arithmetic would warn.

    A column that has none is not copied.
    """
    dtype = values.dtype
    if not isinstance(dtype, np.dtype) or dtype.kind != "f" or dtype.itemsize > 8:
        return values
    numbers = values.to_numpy()
    is_nan = np.isnan(numbers)
    bits = numbers[is_nan].view(dtype.str.replace("f", "u"))
    quiet_bit = 1 << (np.finfo(dtype).nmant - 1)  # the highest bit of the mantissa, in IEEE 754
    if (bits & quiet_bit).all():
        return values
    return pd.Series(np.where(is_nan, dtype.type("nan"), numbers), values.index, name=values.name)


def column(table: pd.DataFrame, name: Any) -> pd.Series:
    if name not in table.columns:
        raise DataError(f"The table has no column {name!r}. {suggestion(name, table.columns)}")
    values = table[name]
    if isinstance(values, pd.DataFrame):
        raise DataError(f"The table has {values.shape[1]} columns named {name!r}. Rename or drop.")
    return _with_quiet_nans(values)


def places_of(subset: Any, index: pd.Index) -> Array:
    """The rows that a mask or some labels of the index pick, as in ``table.loc``."""
    if np.ndim(subset) != 1 and not isinstance(subset, slice):
        raise DataError("subset is a mask, such as data['year'] < 2020, or labels of the index.")
    is_mask = not isinstance(subset, slice) and pd.api.types.infer_dtype(subset) == "boolean"
    if is_mask:
        mask = aligned(subset, index, "subset").astype("boolean")
        return np.flatnonzero(mask.to_numpy(bool, na_value=False))
    try:
        places = pd.Series(np.arange(len(index)), index).loc[subset].to_numpy()
    except (KeyError, TypeError) as error:
        raise DataError(f"subset has labels that the table's index lacks: {error}") from error
    if len(np.unique(places)) < len(places):
        raise DataError("subset names a row twice. Give a mask of True and False, not of 0 and 1.")
    return places


def refuse_repeats(own: pd.Index, index: pd.Index, name: str) -> None:
    """Two different indexes pair their rows only if no label repeats in either."""
    if not (own.is_unique and index.is_unique):
        repeats = index if own.is_unique else own
        raise DataError(
            f"The index of {name} does not match that of the other rows, and labels such as "
            f"{listing(repeats[repeats.duplicated()].unique(), 3)} repeat, so the rows cannot be "
            "paired. Index both by something that identifies a row, such as policy and period."
        )


def _by_index(values: pd.Series, index: pd.Index, name: str) -> pd.Series:
    if values.index.equals(index):
        return values
    refuse_repeats(values.index, index, name)
    if (absent := ~index.isin(values.index)).any():
        raise DataError(
            f"The index of {name} does not match that of the other rows: it lacks "
            f"{describe_rows(index, absent)}. Give each row its value under that row's own label."
        )
    return values.reindex(index)


def aligned(values: Any, index: pd.Index, name: str) -> pd.Series:
    """One value for each row: a Series by its index, an array by position, a scalar repeated."""
    return _with_quiet_nans(_one_for_each_row(values, index, name))


def _one_for_each_row(values: Any, index: pd.Index, name: str) -> pd.Series:
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    if isinstance(values, pd.Series):
        return _by_index(values, index, name)
    if is_dask(values):
        raise DataError(f"With Dask, {name} must be the name of a column.")
    if hasattr(values, "to_pandas"):
        converted = _from_arrow(values)
        values = converted.array if isinstance(converted, pd.Series) else converted.to_numpy()
    values = densified(values)
    if np.ndim(values) == 0:
        return pd.Series(values, index=index)
    if np.ndim(values) == 2 and np.shape(values)[1] == 1:
        values = np.asarray(values)[:, 0]
    if np.shape(values) != (len(index),):
        raise DataError(
            f"{name} has shape {np.shape(values)}, but needs one value for each of the table's "
            f"{len(index):,} rows."
        )
    return pd.Series(values, index=index)


def column_or_values(table: pd.DataFrame, source: Any, name: str) -> pd.Series:
    return column(table, source) if isinstance(source, str) else aligned(source, table.index, name)


def name_rows(count: int, labels: list[Any]) -> str:
    if count == 1:
        return f"1 row (index {listing(labels)})"
    return f"{count:,} rows (index {listing(labels[:3])}{', ...' if count > 3 else ''})"


def describe_rows(index: pd.Index, mask: Array) -> str:
    rows = np.flatnonzero(mask)
    return name_rows(len(rows), index[rows[:3]].tolist())


def plain_column(values: pd.Series) -> pd.Series:
    """The column in a numpy dtype where it has one. Text and categories stay as they are."""
    return _with_quiet_nans(_in_numpy_dtype(values))


def _in_numpy_dtype(values: pd.Series) -> pd.Series:
    dtype = values.dtype
    if isinstance(dtype, pd.ArrowDtype):
        plain = values.array.__arrow_array__().to_pandas()
        values = plain.set_axis(values.index).rename(values.name)
        dtype = values.dtype
    if types.is_object_dtype(dtype):
        kind = types.infer_dtype(values, skipna=True)
        if kind in NUMBER_KINDS or kind == "boolean":
            if values.hasnans or kind not in ("integer", "boolean"):
                filled = values.where(values.notna(), np.nan)
                return values if kind == "boolean" else filled.astype(float)
            return values.infer_objects()
    elif types.is_numeric_dtype(dtype) and not isinstance(dtype, np.dtype):
        if not values.hasnans:
            return values.astype(getattr(dtype, "numpy_dtype", getattr(dtype, "subtype", float)))
        if not types.is_bool_dtype(dtype):
            return pd.Series(
                values.to_numpy(float, na_value=np.nan), values.index, name=values.name
            )
    return values


def zone_name(zone: Any) -> str | None:
    """The name of a time zone, from whichever library."""
    if zone is None:
        return None
    return re.sub(r".*zoneinfo/(.*)'\)", r"\1", str(zone)).replace("tzutc()", "UTC")


def is_missing(values: pd.Series) -> Array:
    if values.dtype.kind == "f":
        return ~np.isfinite(values.to_numpy(float, na_value=np.nan))
    missing = values.isna().to_numpy()
    if values.dtype == object and types.infer_dtype(values, skipna=True) in _FRACTIONS:
        return ~np.isfinite(values.mask(missing, np.nan).to_numpy(float))
    return missing


def as_numbers(values: pd.Series, name: str) -> Array:
    """The column as floats, with NaN where it is missing. Anything else is refused."""
    values = plain_column(values)
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "iufb":
        return values.to_numpy(float)
    if values.dtype.kind in "mMc":
        raise DataError(f"{name} must hold real numbers, but holds {values.dtype}. Convert it.")
    codes, distinct = pd.factorize(values)
    parsed = pd.to_numeric(np.asarray(distinct, dtype=object), errors="coerce").astype(float)
    stray = np.isnan(parsed)
    if stray.any():
        raise DataError(
            f"{name} must hold numbers, but has {listing(distinct[stray])} in "
            f"{describe_rows(values.index, np.append(stray, False)[codes])}. Correct these values "
            "or set them to NaN."
        )
    return np.append(parsed, np.nan)[codes]

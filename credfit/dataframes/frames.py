"""Convert the tables and columns that users give to pandas, and then to checked numpy arrays.

A user may give a table from pandas, polars or Arrow, or a dict of columns. An argument such as
``exposure`` may be a column's name, a Series, an array or one number. Every part of the package
that takes a table calls these functions first, and so has only pandas and numpy to deal with.

An argument ``name`` is what an error message calls the values, such as "exposure".
"""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types
from scipy import sparse

from credfit.errors import DataError, format_items, suggest_name
from credfit.numerics.jet import Array

# These are results of pandas' infer_dtype.
_FRACTION_KINDS = ("floating", "mixed-integer-float", "decimal")
NUMBER_KINDS = ("integer", *_FRACTION_KINDS, "empty")

_ROWS_SHOWN = 3  # the number of index labels that a message gives as examples


def is_dask(data: Any) -> bool:
    return hasattr(data, "__dask_graph__")


def _from_arrow_or_polars(data: Any) -> pd.DataFrame | pd.Series:
    """Convert an Arrow or polars table or column to pandas, and keep its integers exact."""
    try:
        converted = data.to_pandas()
    except TypeError as error:  # pyarrow raises this for categories that are intervals.
        raise DataError(
            f"This {type(data).__name__} cannot be turned into pandas: {error}. If a column holds "
            "the bands of pd.cut, give them as text."
        ) from error
    if isinstance(converted, pd.Series):
        return _restore_integers(converted, data)
    for name in converted.columns.drop_duplicates(keep=False):
        if converted[name].dtype.kind == "f" and converted[name].hasnans:
            converted[name] = _restore_integers(converted[name], data[name])
    return converted


def _restore_integers(converted: pd.Series, source: Any) -> pd.Series:
    """Undo the conversion of an Arrow or polars column of integers to floats.

    ``to_pandas`` makes floats of integers that have a null among them, which rounds long ids. The
    result is a nullable integer column with the values of ``source``. Other columns are unchanged.
    """
    source_type = str(getattr(source, "type", None) or getattr(source, "dtype", "")).lower()
    if converted.dtype.kind != "f" or not re.fullmatch(r"u?int\d+", source_type):
        return converted
    is_present = ~np.isnan(converted.to_numpy())
    integers = np.zeros(len(converted), dtype=np.uint64 if source_type == "uint64" else np.int64)
    is_polars = hasattr(source, "drop_nulls")
    integers[is_present] = source.drop_nulls() if is_polars else source.drop_null()
    nullable = pd.arrays.IntegerArray(integers, ~is_present)
    return pd.Series(nullable, converted.index, name=converted.name)


def to_dense(values: Any) -> Any:
    """Return a scipy sparse matrix as a numpy array, and anything else unchanged."""
    return values.toarray() if sparse.issparse(values) else values


def as_table(data: Any) -> pd.DataFrame:
    """Return a pandas table from a table of pandas, polars or Arrow, or from a dict of columns.

    A Series, or a dict of scalars, is taken as a single row.
    """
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
        return _from_arrow_or_polars(data)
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
    try:
        # A sum meets every element, and is several times as quick as a search among the NaNs.
        with np.errstate(all="ignore", invalid="raise"):
            numbers.sum()
    except FloatingPointError:  # Infinities of both signs lead here too, which costs only a copy.
        quiet = np.where(np.isnan(numbers), dtype.type("nan"), numbers)
        return pd.Series(quiet, values.index, name=values.name)
    return values


def column(table: pd.DataFrame, name: Any) -> pd.Series:
    """Return the column of this name. Raise DataError unless the table has exactly one."""
    if name not in table.columns:
        raise DataError(f"The table has no column {name!r}. {suggest_name(name, table.columns)}")
    values = table[name]
    if isinstance(values, pd.DataFrame):
        raise DataError(
            f"The table has {values.shape[1]} columns named {name!r}. Rename or drop all but one."
        )
    return _with_quiet_nans(values)


def subset_positions(subset: Any, index: pd.Index) -> Array:
    """Return the positions of the rows that a model's ``subset`` argument selects.

    As in ``table.loc``, the subset is a boolean mask, a list of index labels, or a slice of them.
    A missing value in a mask counts as False.
    """
    is_slice = isinstance(subset, slice)
    if not is_slice and np.ndim(subset) != 1:
        raise DataError("subset is a mask, such as data['year'] < 2020, or labels of the index.")
    if not is_slice and types.infer_dtype(subset) == "boolean":
        mask = align_to_index(subset, index, "subset").astype("boolean")
        return np.flatnonzero(mask.to_numpy(bool, na_value=False))
    try:
        positions = pd.Series(np.arange(len(index)), index).loc[subset].to_numpy()
    except (KeyError, TypeError) as error:
        raise DataError(f"subset has labels that the table's index lacks: {error}") from error
    if len(np.unique(positions)) < len(positions):
        raise DataError("subset names a row twice. Give a mask of True and False, not of 0 and 1.")
    return positions


def refuse_repeated_labels(values_index: pd.Index, row_index: pd.Index, name: str) -> None:
    """Raise DataError if either index repeats a label, since their rows cannot then be paired."""
    for index in (values_index, row_index):
        if not index.is_unique:
            raise DataError(
                f"The index of {name} does not match that of the other rows, and labels such as "
                f"{format_items(index[index.duplicated()].unique(), 3)} repeat, so the rows cannot "
                "be "
                "paired. Index both by something that identifies a row, such as policy and period."
            )


def _reindex_checked(values: pd.Series, index: pd.Index, name: str) -> pd.Series:
    """Put the values in the order of ``index``. Raise DataError if a row would have no value."""
    if values.index.equals(index):
        return values
    refuse_repeated_labels(values.index, index, name)
    is_absent = ~index.isin(values.index)
    if is_absent.any():
        raise DataError(
            f"The index of {name} does not match that of the other rows: it lacks "
            f"{describe_rows(index, is_absent)}. Give each row its value under that row's own "
            "label."
        )
    return values.reindex(index)


def align_to_index(values: Any, index: pd.Index, name: str) -> pd.Series:
    """Return a Series with one value for each row of a table that has this index.

    A Series is matched to the rows by its index, an array by position, and a scalar is repeated.
    """
    return _with_quiet_nans(_as_series_on_index(values, index, name))


def _as_series_on_index(values: Any, index: pd.Index, name: str) -> pd.Series:
    """Match the values to the rows for ``align_to_index``. A matrix may have one column."""
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    if isinstance(values, pd.Series):
        return _reindex_checked(values, index, name)
    if is_dask(values):
        raise DataError(f"With Dask, {name} must be the name of a column.")
    if hasattr(values, "to_pandas"):  # Arrow and polars have no index, so position counts.
        converted = _from_arrow_or_polars(values)
        values = converted.array if isinstance(converted, pd.Series) else converted.to_numpy()
    values = to_dense(values)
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
    """Return the column that ``source`` names, or else its values matched to the table's rows."""
    return (
        column(table, source)
        if isinstance(source, str)
        else align_to_index(source, table.index, name)
    )


def format_row_count(count: int, labels: list[Any]) -> str:
    """Return a phrase such as "12 rows (index 3, 7, 8, ...)", from the first rows' index labels."""
    if count == 1:
        return f"1 row (index {format_items(labels)})"
    ellipsis = ", ..." if count > _ROWS_SHOWN else ""
    return f"{count:,} rows (index {format_items(labels[:_ROWS_SHOWN])}{ellipsis})"


def describe_rows(index: pd.Index, mask: Array) -> str:
    """Return a phrase for a message that counts the masked rows and names the first few."""
    rows = np.flatnonzero(mask)
    return format_row_count(len(rows), index[rows[:_ROWS_SHOWN]].tolist())


def to_numpy_backed(values: pd.Series) -> pd.Series:
    """Convert a column of Arrow, nullable, sparse or object dtype to a numpy dtype, if one fits.

    Numbers with missing values become floats with NaN. Text, categories, and booleans with missing
    values are left as pandas holds them.
    """
    if isinstance(values.dtype, pd.ArrowDtype):
        converted = values.array.__arrow_array__().to_pandas()
        values = converted.set_axis(values.index).rename(values.name)
    if types.is_object_dtype(values.dtype):
        values = _objects_to_numpy(values)
    elif types.is_numeric_dtype(values.dtype) and not isinstance(values.dtype, np.dtype):
        values = _extension_numbers_to_numpy(values)
    return _with_quiet_nans(values)


def _objects_to_numpy(values: pd.Series) -> pd.Series:
    """Convert a column of Python objects to a numpy dtype if they are numbers or booleans."""
    kind = types.infer_dtype(values, skipna=True)
    if kind in ("integer", "boolean") and not values.hasnans:
        return values.infer_objects()
    if kind in NUMBER_KINDS:
        return values.where(values.notna(), np.nan).astype(float)
    return values


def _extension_numbers_to_numpy(values: pd.Series) -> pd.Series:
    """Convert a nullable or sparse column of numbers to a numpy dtype."""
    dtype = values.dtype
    if not values.hasnans:
        # A nullable dtype has a numpy_dtype, and a sparse one has a subtype.
        return values.astype(getattr(dtype, "numpy_dtype", getattr(dtype, "subtype", float)))
    if types.is_bool_dtype(dtype):
        return values
    return pd.Series(values.to_numpy(float, na_value=np.nan), values.index, name=values.name)


def zone_name(zone: Any) -> str | None:
    """Return a name such as "Europe/Berlin" for a time zone of zoneinfo, pytz or dateutil."""
    if zone is None:
        return None
    # dateutil prints its zones as "tzfile('/usr/share/zoneinfo/Europe/Berlin')" and "tzutc()".
    return re.sub(r".*zoneinfo/(.*)'\)", r"\1", str(zone)).replace("tzutc()", "UTC")


def is_missing(values: pd.Series) -> Array:
    """Return a mask of the missing values. An infinite number counts as missing."""
    if values.dtype.kind == "f":
        return ~np.isfinite(values.to_numpy(float, na_value=np.nan))
    missing = values.isna().to_numpy()
    if values.dtype == object and types.infer_dtype(values, skipna=True) in _FRACTION_KINDS:
        return ~np.isfinite(values.mask(missing, np.nan).to_numpy(float))
    return missing


def as_numbers(values: pd.Series, name: str) -> Array:
    """Return the column as floats, with NaN where it is missing.

    Text such as "1.5" is converted. Any value that is not a real number raises DataError.
    """
    values = to_numpy_backed(values)
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "iufb":
        return values.to_numpy(float)
    if values.dtype.kind in "mMc":  # durations, dates and complex numbers
        raise DataError(
            f"{name} must hold real numbers, but holds {values.dtype}. Convert it to numbers."
        )
    # A missing row has the code -1, and so picks the entry that is appended to an array below.
    codes, distinct = pd.factorize(values)
    numbers = pd.to_numeric(np.asarray(distinct, dtype=object), errors="coerce").astype(float)
    is_invalid = np.isnan(numbers)
    if is_invalid.any():
        raise DataError(
            f"{name} must hold numbers, but has {format_items(distinct[is_invalid])} in "
            f"{describe_rows(values.index, np.append(is_invalid, False)[codes])}. Correct these "
            "values or set them to NaN."
        )
    return np.append(numbers, np.nan)[codes]

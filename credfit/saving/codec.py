"""Converting the values in a saved model to JSON, and back.

None, Booleans, finite numbers, text and lists are written as they are. Every other value becomes a
JSON object whose key "type" holds a *tag*. For example, the tuple (1, 2) is written as
``{"type": "tuple", "values": [1, 2]}``.

This module knows the tags of the standard, numpy, pandas and scipy types. The package's own classes
pass through it as `TaggedRecord` objects, which `credfit.saving.records` converts.

A file may have been edited by anyone. So decoding calls only the fixed list of decoders here, and
they check sizes before they allocate memory.
"""

import datetime
import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from credfit.dataframes.labels import path_index
from credfit.errors import DataError
from credfit.numerics.design import MAX_COLUMNS

# A saved integer must lie below this in size, so that sums and differences fit in 64 bits.
INTEGER_LIMIT = 2**62
MAX_FREQUENCY_LENGTH = 19  # characters in the name of a pandas frequency, such as "Q-DEC"
_MAX_DURATION_LENGTH = 59  # characters in an ISO 8601 duration, such as "P1DT0H0M0S"

_DTYPE_NAME_OF_KIND = {"f": "float", "i": "int", "u": "int", "b": "bool"}
_DTYPE_OF_NAME = {"float": np.float64, "int": np.int64, "bool": np.bool_}
_NON_FINITE_FLOATS = {"nan": math.nan, "inf": math.inf, "-inf": -math.inf}
_ISO_TIMESTAMP = re.compile(r"\d{4}-\d\d-\d\dT[\d:.+-]{8,30}")
_LABEL_TYPES = (int, float, str, datetime.date, datetime.timedelta, pd.Period, pd.Interval)


@dataclass
class TaggedRecord:
    """An object of one of the package's classes, as the tag of that class and its saved fields."""

    tag: str
    fields: dict[str, Any]


class DamageError(Exception):
    """A file holds something that no fit can have produced. The message names that part."""


def expect(condition: Any, subject: str) -> None:
    """Raise a `DamageError` unless the condition holds.

    The user reads "something is wrong with" and then the subject, so that is a noun phrase.
    """
    if not condition:
        raise DamageError(subject)


def is_label(value: Any) -> bool:
    """Say whether a value has a type that can be saved as an id or as a factor's level."""
    if isinstance(value, tuple):
        return all(map(is_label, value))
    return isinstance(value, _LABEL_TYPES)


# Encoding


def encode(value: Any) -> Any:
    """Return the value as data that ``json.dumps`` accepts, or raise a DataError."""
    match value:
        case np.generic():
            return encode(value.item())
        case float() if not math.isfinite(value):
            return _tagged("float", value=str(value))
        case None | bool() | int() | float() | str():
            return value
        case list():
            return [encode(item) for item in value]
        case tuple():
            return _tagged("tuple", values=list(value))
        case dict():  # Its keys need not be text, as those of a JSON object must.
            return _tagged("mapping", keys=list(value), values=list(value.values()))
        case np.ndarray():
            return _encode_array(value)
        case pd.MultiIndex():  # These are the ids of a hierarchy, each a path down its levels.
            levels = [value.get_level_values(i) for i in range(value.nlevels)]
            return _tagged("paths", levels=levels)
        case pd.Index():
            return _tagged("labels", values=value.tolist())
        case pd.Series():
            return _tagged("series", keys=value.index.tolist(), values=value.tolist())
        case pd.Interval():
            return _tagged("interval", left=value.left, right=value.right, closed=value.closed)
        case pd.Period():
            return _tagged("period", ordinal=value.ordinal, freq=value.freqstr)
        case datetime.datetime():
            return _tagged("timestamp", value=value.isoformat())
        case datetime.date():
            return _tagged("date", value=value.isoformat())
        case datetime.timedelta():
            return _tagged("duration", value=pd.Timedelta(value).isoformat())
        case sparse.sparray():
            matrix = value.tocoo()
            shape = list(matrix.shape)
            return _tagged(
                "sparse", shape=shape, rows=matrix.row, columns=matrix.col, values=matrix.data
            )
        case TaggedRecord():
            return _tagged(value.tag, **value.fields)
    raise DataError(f"A label such as {value!r} cannot be saved. Make it text, and fit again.")


def _tagged(tag: str, **fields: Any) -> dict[str, Any]:
    return {"type": tag} | {name: encode(value) for name, value in fields.items()}


def _encode_array(array: np.ndarray) -> Any:
    """Encode a numeric or Boolean array as its shape and flat values, and any other as a list."""
    if array.dtype.kind not in _DTYPE_NAME_OF_KIND:
        return encode(array.tolist())
    values = array.ravel().tolist()
    if not np.isfinite(array).all():  # JSON has no NaN or infinity, so they are written as text.
        values = [value if math.isfinite(value) else str(value) for value in values]
    dtype_name = _DTYPE_NAME_OF_KIND[array.dtype.kind]
    return {"type": "array", "dtype": dtype_name, "shape": list(array.shape), "values": values}


# Decoding. The parameters of each decoder are the fields of its tag, already decoded themselves.


def _decode_array(dtype: str, shape: list[int], values: list[Any]) -> np.ndarray:
    numpy_dtype = _DTYPE_OF_NAME[dtype]
    allowed_types = {int, float, str} if dtype == "float" else {int, bool}
    expect(isinstance(values, list), "an array's values")
    expect(set(map(type, values)) <= allowed_types, "an array's values")
    expect(len(shape) <= 2, "an array's shape")
    expect(all(type(length) is int and length >= 0 for length in shape), "an array's shape")
    # An empty array could otherwise claim a huge axis, as in the shape (0, 10**12).
    expect(max(shape, default=0) <= max(len(values), MAX_COLUMNS), "an array's shape")
    return np.array(values, dtype=numpy_dtype).reshape(shape)


def _decode_index(values: list[Any]) -> pd.Index:
    expect(isinstance(values, list), "a list of labels")
    expect(all(value is None or is_label(value) for value in values), "a list of labels")
    index = pd.Index(values, dtype=object if None in values else None, tupleize_cols=False)
    return index.astype(object) if index.inferred_type == "string" else index


def _decode_series(keys: list[Any], values: list[Any]) -> pd.Series:
    return pd.Series(_decode_index(values), index=_decode_index(keys), dtype=object)


def _decode_multi_index(levels: list[pd.Index]) -> pd.MultiIndex:
    for level in levels:
        expect(isinstance(level, pd.Index) and not level.hasnans, "a hierarchy's ids")
    return path_index(levels)


def _decode_sparse(
    shape: list[int], rows: np.ndarray, columns: np.ndarray, values: np.ndarray
) -> sparse.csr_array:
    expect(len(shape) == 2, "a matrix's shape")
    expect(all(0 <= length <= 2 * MAX_COLUMNS for length in shape), "a matrix's shape")
    expect(rows.dtype.kind == columns.dtype.kind == "i", "a matrix's row and column numbers")
    return sparse.coo_array((values.astype(float), (rows, columns)), shape=tuple(shape)).tocsr()


def _decode_timestamp(value: str) -> pd.Timestamp:
    expect(_ISO_TIMESTAMP.fullmatch(value), "a date")
    return pd.Timestamp(value)


def _decode_period(ordinal: int, freq: str) -> pd.Period:
    expect(type(ordinal) is int and abs(ordinal) < INTEGER_LIMIT, "a period")
    expect(len(freq) <= MAX_FREQUENCY_LENGTH, "a period")
    period = pd.Period(ordinal=ordinal, freq=freq)
    expect(datetime.MINYEAR <= period.year <= datetime.MAXYEAR, "a period")
    return period


def _decode_duration(value: str) -> pd.Timedelta:
    expect(value.startswith("P") and len(value) <= _MAX_DURATION_LENGTH, "a duration")
    return pd.Timedelta(value)


_DECODER_OF_TAG: dict[str, Callable[..., Any]] = {
    "float": lambda value: _NON_FINITE_FLOATS[value],
    "tuple": lambda values: tuple(values),
    "mapping": lambda keys, values: dict(zip(keys, values, strict=True)),
    "series": _decode_series,
    "array": _decode_array,
    "labels": _decode_index,
    "paths": _decode_multi_index,
    "interval": pd.Interval,
    "period": _decode_period,
    "timestamp": _decode_timestamp,
    "date": lambda value: datetime.date.fromisoformat(value),
    "duration": _decode_duration,
    "sparse": _decode_sparse,
}


def decode(value: Any) -> Any:
    """Undo `encode`. An object whose tag has no decoder here becomes a `TaggedRecord`.

    Malformed content can raise any exception, which the caller reports as damage.
    """
    if isinstance(value, list):
        # Testing the type here saves a function call for each number of a long array.
        return [decode(item) if isinstance(item, list | dict) else item for item in value]
    if not isinstance(value, dict):
        return value
    tag = value["type"]
    fields = {name: decode(item) for name, item in value.items() if name != "type"}
    if tag in _DECODER_OF_TAG:
        return _DECODER_OF_TAG[tag](**fields)
    return TaggedRecord(tag, fields)

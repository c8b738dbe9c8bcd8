"""The constants that our own operations take: plain data, which a saved model can hold."""

import datetime
import decimal
from collections.abc import Callable, KeysView, ValuesView
from typing import Any

import numpy as np
import pandas as pd

_SCALARS = (bool, int, float, str, datetime.date, datetime.timedelta, pd.Period, pd.Interval)
_SEQUENCES = (list, tuple, set, frozenset, range, np.ndarray, pd.Index, KeysView, ValuesView)
_DTYPES = {
    *(f"{kind}{bits}" for kind in ("int", "uint", "Int") for bits in (8, 16, 32, 64)),
    *("int", "float", "float32", "float64", "Float64", "bool", "boolean"),
    *(f"datetime64[{unit}]" for unit in ("s", "ms", "us", "ns")),
    *("str", "string", "object", "category"),
}


class NotKnownError(Exception):
    """An expression is not among those that the interpreter knows to work row by row."""

    part: str | None = None


def require(condition: Any) -> None:
    if not condition:
        raise NotKnownError


def scalar(value: Any) -> Any:
    match value:
        case np.datetime64():
            return scalar(pd.Timestamp(value))
        case np.timedelta64():
            return scalar(pd.Timedelta(value))
        case np.ndarray(ndim=0):
            return scalar(value[()])
        case np.generic():
            value = value.item()
        case decimal.Decimal():
            return float(value)
    if value is None or value is pd.NA or value is pd.NaT:
        return None
    require(isinstance(value, _SCALARS))
    return value


def items(value: Any) -> list[Any]:
    require(isinstance(value, (*_SEQUENCES, pd.Series, pd.api.extensions.ExtensionArray)))
    require(getattr(value, "ndim", 1) == 1)
    return [scalar(item) for item in value]


def mapping(value: Any) -> dict[Any, Any]:
    """A dictionary with a default is more than its items, and so is no plain data."""
    require(isinstance(value, dict | pd.Series) and not hasattr(value, "__missing__"))
    return {scalar(key): scalar(item) for key, item in value.items()}


def whole(value: Any) -> int:
    """A number of digits or characters."""
    require(isinstance(value := scalar(value), int) and abs(value) <= 100)
    return value


def text(value: Any) -> str:
    require(isinstance(value := scalar(value), str))
    return value


def dtype(value: Any) -> str:
    name = value.__name__ if isinstance(value, type) else str(value)
    require(name in _DTYPES and not isinstance(value, pd.CategoricalDtype))
    return name


def either(*converters: Callable[[Any], Any]) -> Callable[[Any], Any]:
    def convert(value: Any) -> Any:
        for converter in converters[:-1]:
            try:
                return converter(value)
            except NotKnownError:
                continue
        return converters[-1](value)

    return convert


def as_data(value: Any) -> Any:
    """The form in which a constant is saved. Every operation reads it as it does the original."""
    if isinstance(value, pd.Series):
        return pd.Series(items(value), items(value.index), dtype=object)
    if isinstance(value, dict) and not hasattr(value, "__missing__"):
        return {scalar(key): as_data(item) for key, item in value.items()}
    if isinstance(value, np.ndarray) and value.dtype.kind in "bif" and value.ndim:
        return value
    return either(scalar, items, dtype)(value)

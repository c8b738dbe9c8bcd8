"""Checks that the constants in a formula are plain data, which a saved model can hold.

A constant is a part of a formula that uses no column, such as the breaks in ``pd.cut(x, [0, 9])``.
Plain data are numbers, text, dates, periods, intervals and None, and lists or dictionaries of them.
The ``as_...`` functions are *converters*: each returns its argument as plain data of one kind, or
else raises `UnsupportedError`. An operation names a converter for each of its constant arguments.
"""

import datetime
import decimal
from collections.abc import Callable, KeysView, ValuesView
from typing import Any

import numpy as np
import pandas as pd

Converter = Callable[[Any], Any]

_SCALARS = (bool, int, float, str, datetime.date, datetime.timedelta, pd.Period, pd.Interval)
_SEQUENCES = (
    *(list, tuple, set, frozenset, range, KeysView, ValuesView),
    *(np.ndarray, pd.Index, pd.Series, pd.api.extensions.ExtensionArray),
)
_DTYPE_NAMES = {
    *(f"{kind}{bits}" for kind in ("int", "uint", "Int") for bits in (8, 16, 32, 64)),
    *("int", "float", "float32", "float64", "Float64", "bool", "boolean"),
    *(f"datetime64[{unit}]" for unit in ("s", "ms", "us", "ns")),
    *("str", "string", "object", "category"),
}
_MAX_DIGITS = 100  # to round or pad to; the limit keeps a saved file from asking for huge values


class UnsupportedError(Exception):
    """A part of an expression is not among the operations and constants that credfit knows.

    Users never see this error. In a formula that the user typed, the compiler catches it and leaves
    that part to Python. On saving or loading it becomes a ``DataError``, which quotes ``part``: the
    offending code, or a description of it.
    """

    def __init__(self, message: str = "", *, part: str | None = None) -> None:
        super().__init__(message)
        self.part = part


def require(condition: object) -> None:
    """Raise `UnsupportedError` unless the condition is true."""
    if not condition:
        raise UnsupportedError


def as_scalar(value: Any) -> Any:
    """Return a single value in a type of Python or pandas. NA and NaT become None."""
    match value:
        case np.datetime64():
            return as_scalar(pd.Timestamp(value))
        case np.timedelta64():
            return as_scalar(pd.Timedelta(value))
        case np.ndarray(ndim=0):
            return as_scalar(value[()])
        case np.generic():
            value = value.item()
        case decimal.Decimal():
            return float(value)
    if value is None or value is pd.NA or value is pd.NaT:
        return None
    require(isinstance(value, _SCALARS))
    return value


def as_list(value: Any) -> list[Any]:
    """Return a one-dimensional collection as a list of scalars."""
    require(isinstance(value, _SEQUENCES))
    require(getattr(value, "ndim", 1) == 1)
    return [as_scalar(item) for item in value]


def _is_plain_dict(value: Any) -> bool:
    """Tell a dictionary from one with a default, such as a defaultdict, which a copy would lose."""
    return isinstance(value, dict) and not hasattr(value, "__missing__")


def as_dict(value: Any) -> dict[Any, Any]:
    """Return a dictionary or a Series as a dictionary from scalars to scalars."""
    require(_is_plain_dict(value) or isinstance(value, pd.Series))
    return {as_scalar(key): as_scalar(item) for key, item in value.items()}


def as_digit_count(value: Any) -> int:
    """Return a number of decimals or of characters."""
    count = as_scalar(value)
    require(isinstance(count, int) and abs(count) <= _MAX_DIGITS)
    return count


def as_string(value: Any) -> str:
    string = as_scalar(value)
    require(isinstance(string, str))
    return string


def as_dtype_name(value: Any) -> str:
    """Return the name of a dtype. A ``CategoricalDtype`` is refused: its name omits its levels."""
    name = value.__name__ if isinstance(value, type) else str(value)
    require(name in _DTYPE_NAMES and not isinstance(value, pd.CategoricalDtype))
    return name


def any_of(*converters: Converter) -> Converter:
    """Return a converter that uses the first of these converters to accept the value."""

    def convert(value: Any) -> Any:
        for converter in converters[:-1]:
            try:
                return converter(value)
            except UnsupportedError:
                continue
        return converters[-1](value)

    return convert


def as_saved_constant(value: Any) -> Any:
    """Return any constant in the form in which it is saved.

    Every operation gives the same result with this form as with the original. So a Series stays a
    Series, since ``map`` reads its index and ``isin`` reads its values.
    """
    if isinstance(value, pd.Series):
        return pd.Series(as_list(value), as_list(value.index), dtype=object)
    if _is_plain_dict(value):
        return {as_scalar(key): as_saved_constant(item) for key, item in value.items()}
    if isinstance(value, np.ndarray) and value.dtype.kind in "bif" and value.ndim:
        return value
    return any_of(as_scalar, as_list, as_dtype_name)(value)

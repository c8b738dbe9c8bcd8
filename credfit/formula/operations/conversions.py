"""The operations of a formula that recode a column, or take a part of its text or its dates.

Examples are ``zone.map(scores)``, ``x.astype(int)``, ``postcode.str[:2]`` and ``start.dt.year``.

Each `Operation` below gives the spellings in a formula (a leading dot marks a method) and the
function that computes it on a whole column. ``options`` names the arguments that must be constants,
each with a converter that returns the constant as plain data. A converter refuses any other value
by raising ``UnsupportedError``, which ``require`` does when its condition is false.
"""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from credfit.formula.operations import masked
from credfit.formula.operations.arithmetic import decode_categorical, is_categorical
from credfit.formula.operations.constants import (
    any_of,
    as_dict,
    as_digit_count,
    as_dtype_name,
    as_list,
    as_scalar,
    as_string,
    require,
)
from credfit.formula.operations.numeric import NUMPY_FUNCTIONS
from credfit.formula.operations.operation import Operation, one_operand

# The only functions that a saved model may pass to x.map(), by their spelling in a formula.
MAP_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{f"np.{name}": getattr(np, name) for name in (*NUMPY_FUNCTIONS, "abs")},
    **{function.__qualname__: function for function in (int, float, bool, str, len, abs)},
    **{f"str.{name}": getattr(str, name) for name in ("lower", "upper", "strip")},
}
_NOT_GIVEN = object()  # None cannot serve, since it is a valid replacement

# Each method of Series.str, with a dummy function that has the parameters which a formula may use.
_STRING_METHODS: dict[str, Callable[..., None]] = {
    **dict.fromkeys(("lower", "upper", "title", "len", "isdigit", "isalpha"), one_operand),
    **dict.fromkeys(("strip", "lstrip", "rstrip"), lambda x, to_strip=None: None),
    **dict.fromkeys(("startswith", "endswith"), lambda x, pat, na=None: None),
    "contains": lambda x, pat, case=True, *, na=None, regex=True: None,
    "replace": lambda x, pat, repl, n=-1, case=None, *, regex=False: None,
    "slice": lambda x, start=None, stop=None, step=None: None,
    "zfill": lambda x, width: None,
}
_STRING_OPTIONS = {"pat": any_of(as_string, as_list), "repl": as_string, "width": as_digit_count}
_DATE_ATTRIBUTES = ("year", "quarter", "month", "day", "day_of_week", "day_of_year", "hour", "days")


def _as_map_function(value: Any) -> Callable[..., Any]:
    require(any(value is function for function in MAP_FUNCTIONS.values()))
    return value


def _as_position_or_slice(value: Any) -> int | slice:
    require(value is not None)
    positions = (value.start, value.stop, value.step) if isinstance(value, slice) else (value,)
    require(all(position is None or isinstance(as_scalar(position), int) for position in positions))
    return value


def _map(x: Any, arg: Any, na_action: Any = None) -> pd.Series:
    return pd.Series(x).map(arg, na_action)


def _replace(x: Any, to_replace: Any, value: Any = _NOT_GIVEN, *, regex: bool = False) -> Any:
    """Apply ``Series.replace`` to the distinct values, and give each row its value's replacement.

    A categorical stays categorical and keeps its order, although some categories may merge. A float
    column keeps its dtype if the results are numbers.
    """
    if value is _NOT_GIVEN and not isinstance(to_replace, dict):
        raise TypeError("replace needs a new value, or a dictionary from old values to new ones")
    arguments = (to_replace,) if value is _NOT_GIVEN else (to_replace, value)
    x = pd.Series(x)
    codes, distinct = pd.factorize(x, use_na_sentinel=False)
    old_categories = x.cat.categories if is_categorical(x) else ()
    # The last element, which is dropped again, keeps pandas 2 from downcasting with a warning.
    old_values = pd.Series([*distinct, *old_categories, object()], dtype=object)
    replaced = old_values.replace(*arguments, regex=regex)[:-1]
    if is_categorical(x):
        categories = replaced[len(distinct) :].dropna().unique().tolist()
        replaced = replaced.where(replaced.isin(categories))
        return pd.Categorical(replaced, categories, x.cat.ordered).take(codes)
    replaced = masked.as_column(replaced.infer_objects())
    if replaced.dtype.kind in "iuf" and x.dtype.kind == "f":
        replaced = replaced.astype(x.dtype)
    return replaced.take(codes)


def _astype(x: Any, dtype: str) -> Any:
    return (x if np.ndim(x) == 2 else pd.Series(x)).astype(dtype)


def _isin(x: Any, values: list[Any], *, invert: bool = False) -> pd.Series:
    return pd.Series(x).isin(values) != bool(invert)


def _look_up(index: Any, table: list[Any]) -> Any:
    """Evaluate ``table[index]``, where the table is a constant and the index is a column."""
    return pd.Series(table).to_numpy()[np.asarray(decode_categorical(index))]


def _select_columns(x: Any, key: int | slice) -> Any:
    """Evaluate ``x[:, key]``, where ``x`` is a matrix such as a spline basis."""
    if np.ndim(x) != 2:
        raise TypeError("[:, ...] needs a matrix, such as a spline basis, but got a single column")
    return x[:, key]


def _string_method(name: str, signature_of: Callable[..., None]) -> Operation:
    """Return the operation ``x.str.name(...)``, all of whose arguments are constants."""

    def call_method(x: Any, **options: Any) -> Any:
        x = pd.Series(x)
        if x.dtype.kind == "f" and x.isna().all():  # text with no value at all arrives as floats
            x = x.astype(object)
        keywords = {
            keyword: tuple(value) if isinstance(value, list) else value  # startswith needs a tuple
            for keyword, value in options.items()
            if value is not None
        }
        return getattr(x.str, name)(**keywords)

    option_names = list(inspect.signature(signature_of).parameters)[1:]
    converters = {option: _STRING_OPTIONS.get(option, as_scalar) for option in option_names}
    return Operation((f".str.{name}",), call_method, signature_of, converters)


def _date_attribute(name: str) -> Operation:
    """Return the operation ``x.dt.name``, which may also be spelt without underscores."""

    def get_attribute(x: Any) -> Any:
        x = decode_categorical(pd.Series(x))
        if x.dtype == object and pd.api.types.infer_dtype(x) == "date":
            x = pd.to_datetime(x)
        return getattr(x.dt, name)

    return Operation((f".dt.{name}", f".dt.{name.replace('_', '')}"), get_attribute)


_as_replacement = any_of(as_scalar, as_dict, as_list)

OPERATIONS = [
    Operation(
        (".map",), _map, options={"arg": any_of(_as_map_function, as_dict), "na_action": as_scalar}
    ),
    Operation(
        (".replace",),
        _replace,
        options={"to_replace": _as_replacement, "value": _as_replacement, "regex": as_scalar},
    ),
    Operation((".astype",), _astype, options={"dtype": as_dtype_name}),
    Operation((".isin", "np.isin"), _isin, options={"values": as_list, "invert": as_scalar}),
    Operation(("I",), lambda x: x),
    Operation((".values", ".to_numpy", "np.asarray", "np.array"), lambda x: np.asarray(x)),
    *(_string_method(name, signature_of) for name, signature_of in _STRING_METHODS.items()),
    *(_date_attribute(name) for name in _DATE_ATTRIBUTES),
    # The compiler gives these three spellings to table[x], x[:, key] and x.str[key].
    Operation(("constant[]",), _look_up, options={"table": as_list}),
    Operation(("[:,]",), _select_columns, options={"key": _as_position_or_slice}),
    Operation(
        (".str[]",), lambda x, key: pd.Series(x).str[key], options={"key": _as_position_or_slice}
    ),
]

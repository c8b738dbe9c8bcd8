"""The types that a field of a saved model can have, each as a function that checks a value.

A *reader* takes a field's value, as it was decoded from the file's JSON. It returns the value to
put into the object, or raises an error if the type is wrong. `credfit.saving.records` names a
reader for every field, by combining those here: ``optional(tuple_of(text))`` reads None or a tuple
of strings.

A `DamageError` from a reader has an empty message. The caller, which knows the field's name, fills
that in.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from credfit.saving.codec import INTEGER_LIMIT, DamageError, is_label

Reader = Callable[[Any], Any]


def satisfying(is_valid: Callable[[Any], bool]) -> Reader:
    """Return a reader that accepts the values which pass a test, and leaves them unchanged."""

    def read(value: Any) -> Any:
        if not is_valid(value):
            raise DamageError
        return value

    return read


def _instance_of(value_type: type) -> Reader:
    return satisfying(lambda value: isinstance(value, value_type))


def optional(read: Reader) -> Reader:
    return lambda value: None if value is None else read(value)


def _sequence_of(sequence_type: type, read_item: Reader) -> Reader:
    def read(values: Any) -> Any:
        if not isinstance(values, sequence_type):
            raise DamageError
        return sequence_type(map(read_item, values))  # type: ignore[call-overload]

    return read


def tuple_of(read_item: Reader) -> Reader:
    return _sequence_of(tuple, read_item)


def list_of(read_item: Reader) -> Reader:
    return _sequence_of(list, read_item)


def dict_of(read_value: Reader) -> Reader:
    """Return a reader of dictionaries whose keys are text."""
    return lambda mapping: {text(key): read_value(value) for key, value in mapping.items()}


def pair_of(read_first: Reader, read_second: Reader) -> Reader:
    def read(pair: Any) -> tuple[Any, Any]:
        first, second = pair
        return read_first(first), read_second(second)

    return read


def _array_of(dtype_kind: str, ndim: int) -> Reader:
    def is_valid(value: Any) -> bool:
        return isinstance(value, np.ndarray) and (value.dtype.kind, value.ndim) == (
            dtype_kind,
            ndim,
        )

    return satisfying(is_valid)


def _is_text(value: Any) -> bool:
    """Say whether this is a string that UTF-8 can encode. JSON also allows lone surrogates."""
    return isinstance(value, str) and value.encode(errors="ignore").decode() == value


def _is_finite_number(value: Any) -> bool:
    if type(value) is int:  # Unlike isinstance, this excludes True and False.
        return abs(value) < INTEGER_LIMIT
    return type(value) is float and math.isfinite(value)


def _is_plain_data(value: Any) -> bool:
    """Say whether this is None, a label, an array or a Series, or containers of only those."""
    if isinstance(value, dict):
        return all(map(_is_plain_data, value.items()))
    if isinstance(value, list | tuple):
        return all(map(_is_plain_data, value))
    return value is None or is_label(value) or isinstance(value, np.ndarray | pd.Series)


text = satisfying(_is_text)
boolean = _instance_of(bool)
non_negative_int = satisfying(lambda value: type(value) is int and 0 <= value < INTEGER_LIMIT)
finite_number = satisfying(_is_finite_number)
non_negative_number = satisfying(lambda value: _is_finite_number(value) and value >= 0)
positive_number = satisfying(lambda value: _is_finite_number(value) and value > 0)
non_negative_float = satisfying(lambda value: type(value) is float and value >= 0)  # or infinity
# A label is an id or a factor's level. Comparing it with itself excludes NaN.
label = satisfying(lambda value: is_label(value) and value == value)
plain_data = satisfying(_is_plain_data)
pandas_index = _instance_of(pd.Index)
any_array = _instance_of(np.ndarray)
int_vector = _array_of("i", ndim=1)
float_vector = _array_of("f", ndim=1)
float_matrix = _array_of("f", ndim=2)
sparse_matrix = satisfying(sparse.issparse)

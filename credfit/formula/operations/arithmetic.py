"""Wrappers that make numpy's arithmetic and comparisons safe for the columns of a portfolio.

The operations of a formula are built from these. An *operand* is a Series, an array with a row for
each row of the table, or a single constant. Integers stay integers, as in patsy, so that the code
110 is not spelt "110.0" as text. But where numpy would overflow without a word, the result is
computed in a wider type.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from credfit.dataframes.frames import to_numpy_backed

_INT64_LIMIT = 2.0**63  # the first number that int64 cannot hold
_NUMBER_KINDS = "biufmM"  # numpy's letters for booleans, integers, floats, durations and dates


def _dtype_kind(operand: Any) -> str:
    return operand.dtype.kind if hasattr(operand, "dtype") else np.asarray(operand).dtype.kind


def is_categorical(operand: Any) -> bool:
    return isinstance(getattr(operand, "dtype", None), pd.CategoricalDtype)


def decode_categorical(operand: Any) -> Any:
    """Return a categorical as the numbers or text that it stands for, and the rest unchanged."""
    if not is_categorical(operand):
        return operand
    return to_numpy_backed(
        operand.astype(object if operand.hasnans else operand.cat.categories.dtype)
    )


def _widen_integers(operand: Any) -> Any:
    """Convert an integer column to int64 if it fits, and a huge integer constant to a float."""
    if isinstance(operand, int) and abs(operand) >= _INT64_LIMIT:
        return float(operand)
    if not hasattr(operand, "dtype") or operand.dtype.kind not in "iu" or operand.dtype == np.int64:
        return operand
    if operand.dtype == np.uint64 and len(operand) and operand.max() >= _INT64_LIMIT:
        return operand
    return operand.astype(np.int64)


def _align_with_matrix(operands: list[Any]) -> list[Any]:
    """If an operand is a matrix, reshape the columns to (n, 1) so that they pair with its rows."""
    if all(np.ndim(x) < 2 for x in operands):
        return operands
    return [np.asarray(x)[:, None] if np.ndim(x) == 1 else x for x in operands]


def _as_floats(operands: Sequence[Any]) -> list[Any]:
    return [x.astype(float) if hasattr(x, "astype") else np.float64(x) for x in operands]


def _is_text(operand: Any) -> bool:
    """Tell whether an operand is a string, or a column of neither numbers nor times."""
    if np.ndim(operand):
        return _dtype_kind(operand) not in _NUMBER_KINDS
    return isinstance(operand, str)


def on_numbers(function: Callable[..., Any], allow_text: bool = False) -> Callable[..., Any]:
    """Wrap a function of numbers so that it takes categoricals, and small dtypes do not overflow.

    Integers are widened to int64. Where a float32 or float16 result is infinite, it is computed
    again in float64. Text is refused unless ``allow_text`` is set, because ``text * n`` or
    ``text % n`` in a saved file could fill the memory.
    """

    def apply(*operands: Any) -> Any:
        numbers = _align_with_matrix([_widen_integers(decode_categorical(x)) for x in operands])
        if not allow_text and any(map(_is_text, numbers)):
            raise TypeError(
                "it calculates with text. If that text spells numbers, use .astype(float)"
            )
        result = function(*numbers)
        is_short_float = _dtype_kind(result) == "f" and np.asarray(result).itemsize < 8
        if is_short_float and np.isinf(result).any():
            return np.where(np.isinf(result), function(*_as_floats(numbers)), result)
        return result

    return apply


def without_overflow(function: Callable[..., Any], allow_text: bool = False) -> Callable[..., Any]:
    """Wrap ``+``, ``-``, ``*`` or ``**`` as `on_numbers` does, and guard against overflow of int64.

    Integer operands give integers. The whole result is in floats instead if an operand or a result
    is too large for int64, or if an exponent is negative.
    """

    def apply(*operands: Any) -> Any:
        kinds = {_dtype_kind(x) for x in operands}
        if kinds <= set("biu") and kinds != {"b"}:
            in_floats = function(*_as_floats(operands))
            has_negative_exponent = function is operator.pow and np.any(operands[1] < 0)
            has_huge_operand = "u" in kinds  # on_numbers has made int64 of all that fit
            if has_negative_exponent or has_huge_operand:
                return in_floats
            if np.any(np.abs(in_floats) >= _INT64_LIMIT):
                return in_floats
        return function(*operands)

    return on_numbers(apply, allow_text)


def exclusive_or(left: Any, right: Any) -> Any:
    """Return ``left ^ right`` for booleans. Between numbers, the user probably meant a power."""
    if {_dtype_kind(left), _dtype_kind(right)} != {"b"}:
        raise TypeError("^ is not a power in Python. Write a square as I(x**2)")
    return left ^ right


def _compares_by_category_order(left: Any, right: Any) -> bool:
    """Tell whether ``<`` and its like should use a categorical's order, and not its values.

    An ordered categorical uses its order, unless its categories are numbers and the other side is
    neither a categorical nor one of those categories. Unordered text cannot be compared at all.
    """
    if not is_categorical(left) and not is_categorical(right):
        return False
    categorical, other = (left, right) if is_categorical(left) else (right, left)
    categories = categorical.cat.categories
    if categories.dtype.kind in "iuf":
        other_is_category = is_categorical(other) or (not np.ndim(other) and other in categories)
        return categorical.cat.ordered and other_is_category
    if not categorical.cat.ordered:
        raise TypeError(
            "its categories have no order, or one of them is not in the order of the fit"
        )
    return True


def comparison(function: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """Wrap a comparison operator, such as ``operator.lt``, so that it takes categoricals."""
    needs_order = function not in (operator.eq, operator.ne)

    def compare(left: Any, right: Any) -> Any:
        if needs_order and _compares_by_category_order(left, right):
            return function(left, right)
        return function(*_align_with_matrix([decode_categorical(left), decode_categorical(right)]))

    return compare

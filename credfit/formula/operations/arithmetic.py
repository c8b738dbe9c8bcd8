"""Arithmetic and comparisons on columns. They keep a column's type, but never overflow it."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from credfit.dataframes.frames import plain_column

_LARGEST_INTEGER = 2.0**63


def _kind(operand: Any) -> str:
    return operand.dtype.kind if hasattr(operand, "dtype") else np.asarray(operand).dtype.kind


def uncategorised(operand: Any) -> Any:
    """Categories as the numbers or the text that they stand for."""
    if not isinstance(getattr(operand, "dtype", None), pd.CategoricalDtype):
        return operand
    return plain_column(operand.astype(object if operand.hasnans else operand.cat.categories.dtype))


def widened(operand: Any) -> Any:
    operand = uncategorised(operand)
    if isinstance(operand, int) and abs(operand) >= _LARGEST_INTEGER:
        return float(operand)
    if not hasattr(operand, "dtype") or operand.dtype.kind not in "iu":
        return operand
    is_beyond = operand.dtype == np.uint64 and len(operand) and operand.max() >= _LARGEST_INTEGER
    return operand if is_beyond or operand.dtype == np.int64 else operand.astype(np.int64)


def _by_row(operands: list[Any]) -> list[Any]:
    """Beside a matrix, a column applies to each of its columns."""
    if all(np.ndim(x) < 2 for x in operands):
        return operands
    return [np.asarray(x)[:, None] if np.ndim(x) == 1 else x for x in operands]


def _as_float(operand: Any) -> Any:
    return operand.astype(float) if hasattr(operand, "astype") else np.float64(operand)


def on_numbers(function: Callable[..., Any], takes_text: bool = False) -> Callable[..., Any]:
    """Text is refused, because repeating or formatting it costs more than its rows."""

    def apply(*operands: Any) -> Any:
        numbers = _by_row([widened(x) for x in operands])
        if not takes_text and any(_kind(x) not in "biufmM" and np.ndim(x) for x in numbers):
            raise TypeError("it calculates with text")
        if not takes_text and any(isinstance(x, str) for x in numbers):
            raise TypeError("it calculates with text")
        result = function(*numbers)
        if _kind(result) == "f" and np.asarray(result).itemsize < 8 and np.isinf(result).any():
            return np.where(np.isinf(result), function(*map(_as_float, numbers)), result)
        return result

    return apply


def exact(function: Callable[..., Any], takes_text: bool = False) -> Callable[..., Any]:
    """Whole numbers stay whole, unless the result is too large for that or is a fraction."""

    def apply(*operands: Any) -> Any:
        kinds = {_kind(x) for x in operands}
        if kinds <= set("biu") and kinds != {"b"}:
            floats = function(*map(_as_float, operands))
            is_fraction = function is operator.pow and np.any(operands[1] < 0)
            if is_fraction or "u" in kinds or np.any(np.abs(floats) >= _LARGEST_INTEGER):
                return floats
        return function(*operands)

    return on_numbers(apply, takes_text)


def exclusive_or(left: Any, right: Any) -> Any:
    if {_kind(left), _kind(right)} != {"b"}:
        raise TypeError("^ is no power in Python. Write a square as I(x**2)")
    return left ^ right


def comparison(function: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """Ordered categories compare in their own order, and others as what they stand for."""

    def compare(left: Any, right: Any) -> Any:
        sides = [
            x for x in (left, right) if isinstance(getattr(x, "dtype", 0), pd.CategoricalDtype)
        ]
        if sides and function not in (operator.eq, operator.ne):
            categories, other = sides[0].cat.categories, right if sides[0] is left else left
            is_numeric = categories.dtype.kind in "iuf"
            is_listed = len(sides) == 2 or (not np.ndim(other) and other in categories)
            if sides[0].cat.ordered and (is_listed or not is_numeric):
                return function(left, right)
            if not is_numeric:
                raise TypeError(
                    "its categories have no order, or one of them is not in the order of the fit"
                )
        return function(*_by_row([uncategorised(left), uncategorised(right)]))

    return compare

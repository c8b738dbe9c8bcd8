"""Running the parts of a formula for which credfit has no operation, such as a user's function.

The compiler makes such a part a `UserCode` node, which has Python's syntax ``tree`` of the code.
Its ``operand_trees`` are the subtrees that credfit can compute itself, such as columns, and its
``operands`` are their compiled forms. The interpreter computes these and calls `run`, which has
Python evaluate the rest. A saved model never has such a node.

An operand's value is a `MaskedColumn`: a mask of the missing rows, and the values of the others.
"""

import ast
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from credfit.formula.compiler import python, syntax
from credfit.formula.compiler.functions import NAMESPACE, ORDER_DEPENDENT
from credfit.formula.compiler.nodes import PendingStatistic, UserCode, varies_by_row
from credfit.formula.compiler.portable import names_used_by
from credfit.formula.operations import masked
from credfit.formula.operations.arithmetic import decode_categorical
from credfit.formula.operations.masked import MaskedColumn

# Code that uses one of these names is taken to handle missing values itself.
_MISSING_VALUE_FUNCTIONS = {
    *("fillna", "isna", "isnull", "notna", "notnull", "isnan", "isfinite", "nan_to_num"),
    *("combine_first", "fmax", "fmin"),
}


class NotRowByRowError(Exception):
    """The code does not compute one value for each row from that row's columns."""


def _refuse_nested_c(*args: Any, **kwargs: Any) -> None:
    raise TypeError("C() must be the outermost function of a term")


def evaluate(
    node: UserCode | PendingStatistic, operand_values: Sequence[Any], constants: Mapping[str, Any]
) -> Any:
    """Have Python evaluate a node's code, given plain columns as the values of its operands."""
    variables = {"I": lambda x: x, "C": _refuse_nested_c, **NAMESPACE, **constants}
    known_parts = dict(zip(node.operand_trees, operand_values, strict=True))
    return python.evaluate(node.tree, variables, known_parts)


def find_order_dependent_call(node: UserCode) -> str | None:
    """Return the name of a call, such as ``rank``, that makes a row depend on the others, if any.

    Only the code in the formula is searched, and not the bodies of the functions that it calls. A
    call with ``axis=`` is passed over, since it may work within each row.
    """
    pairs = zip(node.operand_trees, node.operands, strict=True)
    column_trees = {tree for tree, operand in pairs if varies_by_row(operand)}
    for call in ast.walk(node.tree):
        if not (isinstance(call, ast.Call) and isinstance(call.func, ast.Attribute)):
            continue
        spelling = syntax.standard_name(call.func) or ""
        if not spelling.startswith(("np.", "pd.")):
            spelling = f".{call.func.attr}"
        has_axis = any(keyword.arg == "axis" for keyword in call.keywords)
        uses_a_column = column_trees.intersection(ast.walk(call))
        if spelling in ORDER_DEPENDENT and uses_a_column and not has_axis:
            return spelling.removeprefix(".")
    return None


def _names_used(node: UserCode, constants: Mapping[str, Any]) -> set[str]:
    """Return the names and attributes in a node's code, and in the functions that it names."""
    variables = syntax.names_in(node.tree)
    attributes = {part.attr for part in ast.walk(node.tree) if isinstance(part, ast.Attribute)}
    names = variables | attributes
    for name in variables & constants.keys():
        names |= names_used_by(constants[name])
    return names


def _evaluate_to_column(
    node: UserCode, columns: Sequence[Any], constants: Mapping[str, Any]
) -> Any:
    """Evaluate the code, and require a column or a matrix with a row for each input row."""
    copies = [column.copy() for column in columns]  # the code may change its arguments in place
    value = evaluate(node, copies, constants)
    if isinstance(value, list | tuple):
        is_matrix = value and np.ndim(value[0])
        value = np.array(value) if is_matrix else pd.Series(value)
    if np.shape(value)[:1] != (len(columns[0]),):
        raise NotRowByRowError
    return masked.as_column(np.asarray(value) if np.ndim(value) == 2 else value)


def _numbers_as_floats(column: Any) -> Any:
    """Convert numbers, or categories that are numbers, to float64. Leave other columns alone."""
    decoded = decode_categorical(column)
    return decoded.astype(float) if decoded.dtype.kind in "iuf" else column


def _evaluate_without_overflow(
    node: UserCode, columns: Sequence[Any], constants: Mapping[str, Any], handles_text: bool
) -> Any:
    """Evaluate the code on the columns in their own dtypes, or on floats where those will not do.

    Floats are used if the code fails on the columns' own dtypes. They are also used if they give
    other numbers than integers do, which is the sign of an overflow. That comparison is skipped for
    code that ``handles_text``, since there 110 and 110.0 rightly give different results.
    """
    floats = [_numbers_as_floats(column) for column in columns]
    if all(new.dtype == old.dtype for new, old in zip(floats, columns, strict=True)):
        return _evaluate_to_column(node, columns, constants)
    try:
        result = _evaluate_to_column(node, columns, constants)
    except (TypeError, ValueError):
        return _evaluate_to_column(node, floats, constants)
    if handles_text or not any(column.dtype.kind in "iu" for column in columns):
        return result
    try:
        float_result = _evaluate_to_column(node, floats, constants)
    except Exception:  # the code needs integers, for example as an index
        return result
    are_numbers = {result.dtype.kind, float_result.dtype.kind} <= set("biuf")
    has_overflowed = are_numbers and not np.allclose(result, float_result, equal_nan=True)
    return float_result if has_overflowed else result


def run(node: UserCode, operands: list[MaskedColumn], constants: Mapping[str, Any]) -> MaskedColumn:
    """Return the value of user code in every row, given its operands and the named constants.

    A row with a missing operand is hidden from the code and stays missing, unless the code names a
    function for missing values, such as ``fillna``.
    """
    if not operands:
        raise NotRowByRowError
    names = _names_used(node, constants)

    def function(*columns: Any) -> Any:
        return _evaluate_without_overflow(node, columns, constants, handles_text="str" in names)

    if names & _MISSING_VALUE_FUNCTIONS and masked.any_missing(operands).any():
        with suppress(TypeError, ValueError):  # the code may test for missing values to refuse them
            return masked.pass_missing(function, *operands)
    return masked.skip_missing(function, *operands)

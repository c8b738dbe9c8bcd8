"""Calling the user's own code, which the interpreter cannot read."""

import ast
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from credfit.formula.compiler import python, syntax
from credfit.formula.compiler.portable import vocabulary
from credfit.formula.compiler.program import NAMESPACE, ORDERED, Own, is_by_row
from credfit.formula.operations import masked
from credfit.formula.operations.arithmetic import uncategorised
from credfit.formula.operations.masked import Masked

_ON_GAPS = {
    *("fillna", "isna", "isnull", "notna", "notnull", "isnan", "isfinite", "nan_to_num"),
    *("combine_first", "fmax", "fmin"),
}


class OtherRowsError(Exception):
    """An expression's value in one row depends on the others."""


def _misplaced(*args: Any, **kwargs: Any) -> None:
    raise TypeError("C() must be the outermost function of a term")


def evaluate(tree: ast.expr, constants: Mapping[str, Any], parts: Mapping[Any, Any]) -> Any:
    return python.evaluate(tree, parts, constants, NAMESPACE, {"I": lambda x: x, "C": _misplaced})


def ordered_part(node: Own) -> str | None:
    """A call that is known to depend on the order of the rows."""
    pairs = zip(node.parts, node.operands, strict=True)
    by_row = {part for part, operand in pairs if is_by_row(operand)}
    for call in ast.walk(node.tree):
        if isinstance(call, ast.Call) and isinstance(call.func, ast.Attribute):
            name = syntax.spelling(call.func) or ""
            name = name if name.startswith(("np.", "pd.")) else f".{call.func.attr}"
            is_across = any(keyword.arg == "axis" for keyword in call.keywords)
            if name in ORDERED and not is_across and by_row.intersection(ast.walk(call)):
                return name.removeprefix(".")
    return None


def _words(node: Own, constants: Mapping[str, Any]) -> set[str]:
    names = syntax.names_in(node.tree)
    attributes = {part.attr for part in ast.walk(node.tree) if isinstance(part, ast.Attribute)}
    return attributes.union(names, *(vocabulary(constants[n]) for n in names & constants.keys()))


def _as_floats(values: Any) -> Any:
    plain = uncategorised(values)
    return plain.astype(float) if plain.dtype.kind in "iuf" else values


def run(node: Own, operands: list[Masked], constants: Mapping[str, Any]) -> Masked:
    """Rows with a missing input are passed only to code that speaks of missing values."""
    words = _words(node, constants)

    def once(*columns: Any) -> Any:
        copies = {part: column.copy() for part, column in zip(node.parts, columns, strict=True)}
        value = evaluate(node.tree, constants, copies)
        if isinstance(value, list | tuple):
            value = np.array(value) if value and np.ndim(value[0]) else pd.Series(value)
        if np.shape(value)[:1] != (len(columns[0]),):
            raise OtherRowsError
        return masked.as_column(np.asarray(value) if np.ndim(value) == 2 else value)

    def call(*columns: Any) -> Any:
        """Whole numbers are passed as they are, unless they overflow or cannot be used so."""
        floats = [_as_floats(column) for column in columns]
        if all(one.dtype == other.dtype for one, other in zip(floats, columns, strict=True)):
            return once(*columns)
        try:
            value = once(*columns)
        except (TypeError, ValueError):
            return once(*floats)
        if "str" in words or not any(column.dtype.kind in "iu" for column in columns):
            return value
        try:
            wide = once(*floats)
        except Exception:  # the code needs whole numbers, as an index does
            return value
        is_comparable = {value.dtype.kind, wide.dtype.kind} <= set("biuf")
        return wide if is_comparable and not np.allclose(value, wide, equal_nan=True) else value

    if words & _ON_GAPS and masked.any_missing(operands).any():
        with suppress(TypeError, ValueError):  # it speaks of them to refuse them
            return masked.with_gaps(call, *operands)
    return masked.where_present(call, *operands)

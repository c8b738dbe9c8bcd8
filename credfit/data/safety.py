"""The whitelist that a formula passes before it is saved, and again before a saved one runs."""

import ast
from typing import Any

import numpy as np

from credfit.data.expression import Expression, quoted_name
from credfit.data.transforms import LEARNERS
from credfit.errors import DataError

_CONTRASTS = {"Treatment", "Sum", "Poly", "Helmert", "Diff"}
_TYPES = {"int", "float", "str", "bool"}
_FUNCTIONS = {"C", "I", "Q", "log", "exp", "sqrt", "abs", "round", *LEARNERS, *_CONTRASTS}
_NUMPY = {
    *("abs", "absolute", "cbrt", "ceil", "clip", "cos", "digitize", "exp", "expm1", "floor"),
    *("fmax", "fmin", "inf", "isin", "log", "log10", "log1p", "log2", "maximum", "minimum"),
    *("nan", "pi", "power", "round", "sign", "sin", "sqrt", "square", "tanh", "where"),
}
_MODULES = {"np": _NUMPY, "numpy": _NUMPY, "pd": {"cut"}, "pandas": {"cut"}}
_METHODS = {
    *("abs", "astype", "between", "clip", "isin", "map", "replace", "round", "where"),
    *("str", "endswith", "lower", "startswith", "strip", "upper"),
    *("dt", "month", "quarter", "year"),
}
_CONTAINERS = (ast.List, ast.Tuple, ast.Set, ast.Dict, ast.Slice, ast.Subscript)
_MOST_CHARACTERS = 20_000


def _is_data(value: Any) -> bool:
    if isinstance(value, dict):
        return _is_data(list(value.items()))
    if isinstance(value, list | tuple):
        return all(_is_data(item) for item in value)
    if isinstance(value, np.ndarray | np.generic):
        return value.dtype.kind in "biufU"
    return value is None or isinstance(value, bool | int | float | str)


def _has_column(node: ast.AST, columns: tuple[str, ...]) -> bool:
    return any(
        (quoted_name(part) or getattr(part, "id", None)) in columns for part in ast.walk(node)
    )


def _is_number(node: ast.AST, expression: Expression) -> bool:
    """Whether a constant operand is a number that arithmetic cannot blow up."""
    match node:
        case ast.Constant(value=value):
            return isinstance(value, int | float)
        case ast.Name(id=name):
            return isinstance(expression.constants.get(name), int | float | np.number)
        case ast.UnaryOp() | ast.BinOp():  # their own operands are checked in turn
            return _has_no_text(node)
    return isinstance(node, ast.Attribute | ast.Call)


def _has_no_text(node: ast.AST) -> bool:
    return not any(isinstance(getattr(part, "value", None), str) for part in ast.walk(node))


def _arithmetic_is_bounded(node: ast.BinOp, expression: Expression) -> bool:
    """Repeating a list, or a tower of powers, could exhaust memory without calling anything."""
    constant = [s for s in (node.left, node.right) if not _has_column(s, expression.columns)]
    if isinstance(node.op, ast.Add):
        return True
    if isinstance(node.op, ast.LShift) or not all(_is_number(s, expression) for s in constant):
        return False
    if isinstance(node.op, ast.Pow) and len(constant) == 2:
        sides = [getattr(side, "value", None) for side in constant]
        return all(isinstance(side, int | float) and side <= 100 for side in sides)
    return not isinstance(node.left, _CONTAINERS[:3]) and not isinstance(
        node.right, _CONTAINERS[:3]
    )


def _offender(node: ast.AST, expression: Expression) -> ast.AST | None:
    """The first part of the tree that is not on the whitelist."""
    children = [c for c in ast.iter_child_nodes(node) if isinstance(c, ast.expr | ast.keyword)]
    match node:
        case ast.Call(func=ast.Name(id=name)):
            allowed = name in _FUNCTIONS and name not in expression.constants
            allowed &= name != "Q" or quoted_name(node) in expression.columns
            children = children[1:]
        case ast.Call(func=function):
            allowed = isinstance(function, ast.Attribute)
        case ast.Attribute(value=ast.Name(id=module), attr=name) if module in _MODULES:
            allowed, children = name in _MODULES[module], []
        case ast.Attribute(attr=name):
            allowed = name in _METHODS
        case ast.Name(id=name):
            allowed = name in {*expression.columns, *expression.constants, *_CONTRASTS, *_TYPES}
        case ast.keyword(arg=name):
            allowed = name not in (None, "out", "inplace")
        case ast.BinOp():
            allowed = _arithmetic_is_bounded(node, expression)
        case _:
            allowed = isinstance(node, (ast.Constant, ast.UnaryOp, ast.Compare, *_CONTAINERS))
    if not allowed:
        return node
    return next(filter(None, (_offender(child, expression) for child in children)), None)


def check_safe(expression: Expression) -> None:
    """Refuse an expression that does more than compute on columns with known functions."""
    code = expression.code
    try:
        if len(code) > _MOST_CHARACTERS:
            raise SyntaxError
        found = _offender(ast.parse(code, mode="eval").body, expression)
        culprit = None if found is None else ast.unparse(found)
    except (SyntaxError, ValueError, RecursionError):
        culprit = code
    for name, value in expression.constants.items():
        if name.startswith("__") or not _is_data(value):
            culprit = name
    if culprit is not None:
        raise DataError(
            f"The formula uses {culprit[:80]!r}, which a saved model may not run: only arithmetic, "
            "patsy's functions and a list of numpy's are allowed. Compute the term in a column of "
            "the table, and fit again."
        )

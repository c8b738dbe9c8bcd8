"""Constant folding: computing the parts of an expression that use no column, without ``eval``.

The formula compiler calls this for literals and named constants, and for operations on them, such
as ``np.log(2)`` or ``[0, 1] + breaks``. Such operations come mainly from saved files of format 1;
today's fit stores their values instead. A file may come from a stranger, so only plain data and
known operations are accepted, and the work is bounded. Anything else raises ``UnsupportedError``,
as ``require`` does when its condition is false.
"""

import ast
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from credfit.formula.compiler import syntax
from credfit.formula.operations.constants import as_list, as_scalar, require
from credfit.formula.operations.conversions import MAP_FUNCTIONS
from credfit.formula.operations.table import OPERATIONS

MAX_TEXT_LENGTH = 2_000  # characters, in a text that a saved expression builds

# A file could name one large constant thousands of times. So the sizes of all constants that its
# code uses may add up to a fixed allowance, plus a multiple of the size of those that it stores.
_FIXED_ALLOWANCE = 100_000
_USES_PER_CONSTANT = 20
_CHARACTERS_PER_ITEM = 100  # a text of this length counts as much as one more number

# The names, other than its own constants, that an expression may use as values.
_KNOWN_VALUES: dict[str, Any] = {
    **MAP_FUNCTIONS,
    **{"log": np.log, "exp": np.exp, "sqrt": np.sqrt},
    **{"object": object, "np.inf": np.inf, "np.nan": np.nan, "np.pi": np.pi},
}


def _size(value: Any) -> int:
    """Return roughly the number of scalars in a constant."""
    if isinstance(value, dict):
        return 1 + sum(map(_size, value.values()))
    if isinstance(value, list | tuple):
        return 1 + sum(map(_size, value))
    if isinstance(value, str):
        return 1 + len(value) // _CHARACTERS_PER_ITEM
    return getattr(value, "size", 1)


class ConstantFolder:
    """The named constants of one expression, with the budget for using them.

    Code that ``is_trusted`` was typed by the user, and has no budget.
    """

    def __init__(self, constants: Mapping[str, Any], is_trusted: bool) -> None:
        self._constants = constants
        self._budget: int | None = None
        if not is_trusted:
            self._budget = _FIXED_ALLOWANCE + _USES_PER_CONSTANT * _size(dict(constants))

    def charge_for(self, value: Any) -> None:
        """Take one use of a constant from the budget, and refuse it if the budget is spent."""
        if self._budget is not None:
            self._budget -= _size(value)
            require(self._budget > 0)

    def literal(self, tree: ast.expr, value_of: Callable[[ast.expr | None], Any]) -> Any:
        """Return the value of a literal, a name, a slice or a container that is written out.

        ``value_of`` returns the value of a constant subtree, and None for None. A set becomes a
        list, since the operations read the two alike.
        """
        match tree:
            case ast.Constant(value=value):
                return as_scalar(value)
            case ast.Name(id=name) if name in self._constants:
                return self._constants[name]
            case ast.List(elts=items) | ast.Set(elts=items):
                return list(map(value_of, items))
            case ast.Tuple(elts=items):
                return tuple(map(value_of, items))
            case ast.Dict(keys=keys, values=values) if all(keys):  # the key of **other is None
                pairs = zip(keys, values, strict=True)
                return {as_scalar(value_of(key)): value_of(item) for key, item in pairs}
            case ast.Slice(lower=lower, upper=upper, step=step):
                return slice(*(as_scalar(value_of(part)) for part in (lower, upper, step)))
        known_name = syntax.standard_name(tree) or ""
        require(known_name in _KNOWN_VALUES)
        return _KNOWN_VALUES[known_name]


def fold_subscript(container: Any, key: Any) -> Any:
    """Return ``container[key]``. A list as the key is refused, since it could enlarge an array."""
    require(isinstance(container, list | tuple | dict | str | np.ndarray))
    has_several_axes = isinstance(key, tuple) and isinstance(container, np.ndarray)
    axis_keys = key if has_several_axes else [key]
    require(all(isinstance(axis_key, slice | int | float | str) for axis_key in axis_keys))
    return container[key]


def _is_sequence(value: Any) -> bool:
    return isinstance(value, list | tuple | np.ndarray)


def fold_operation(name: str, operands: list[Any], options: dict[str, Any]) -> Any:
    """Return the value of ``OPERATIONS[name]`` on constant operands.

    The operations work on columns, so a sequence is passed as a short column, and the result is an
    array. If all operands are scalars, the first is passed as a column of one row, and the result
    is a scalar. Two lists or tuples are joined by ``+``, as in Python.
    """
    # The cost of transforms and text methods is bounded only where they are applied to a column.
    require("learnt" not in options and "replace" not in name and not name.startswith(".str"))
    if name == "+" and all(isinstance(operand, list | tuple) for operand in operands):
        return [*operands[0], *operands[1]]
    arguments = [pd.Series(as_list(x)) if _is_sequence(x) else as_scalar(x) for x in operands]
    all_scalars = not any(map(_is_sequence, operands))
    if all_scalars:
        arguments[0] = pd.Series([arguments[0]])
    with np.errstate(all="ignore"):
        results = as_list(OPERATIONS[name].function(*arguments, **options))
    require(all(len(result) <= MAX_TEXT_LENGTH for result in results if isinstance(result, str)))
    return results[0] if all_scalars else np.array(results)

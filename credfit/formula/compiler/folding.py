"""The value of an expression's constant parts, at a cost that its size bounds."""

import ast
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from credfit.formula.compiler import syntax
from credfit.formula.operations.by_row import MAPPERS, OPERATIONS
from credfit.formula.operations.constants import items, require, scalar

MOST_CHARACTERS = 2_000  # in a text that an expression builds
_NAMES = MAPPERS | {"object": object, "np.inf": np.inf, "np.nan": np.nan, "np.pi": np.pi}
_NAMES |= {name: MAPPERS[f"np.{name}"] for name in ("log", "exp", "sqrt")}
_MOST_USES = 20  # of each constant, on average


def _size(value: Any) -> int:
    if isinstance(value, dict):
        return 1 + sum(map(_size, value.values()))
    if isinstance(value, list | tuple):
        return 1 + sum(map(_size, value))
    return 1 + len(value) // 100 if isinstance(value, str) else getattr(value, "size", 1)


class Folder:
    def __init__(self, constants: Mapping[str, Any], live: bool) -> None:
        self.constants = constants
        self.budget = None if live else 100_000 + _MOST_USES * _size(dict(constants))

    def counted(self, value: Any) -> Any:
        if self.budget is not None:
            self.budget -= _size(value)
            require(self.budget > 0)
        return value

    def literal(self, tree: ast.expr, constant: Callable[[Any], Any]) -> Any:
        match tree:
            case ast.Constant(value=value):
                return scalar(value)
            case ast.Name(id=name) if name in self.constants:
                return self.constants[name]
            case ast.List(elts=elements) | ast.Set(elts=elements):
                return [*map(constant, elements)]
            case ast.Tuple(elts=elements):
                return (*map(constant, elements),)
            case ast.Dict(keys=keys, values=values) if all(keys):
                return {scalar(constant(k)): constant(v) for k, v in zip(keys, values, strict=True)}
            case ast.Slice(lower=lower, upper=upper, step=step):
                return slice(*(scalar(constant(part)) for part in (lower, upper, step)))
        require(syntax.spelling(tree) in _NAMES)
        return _NAMES[syntax.spelling(tree) or ""]

    def item(self, container: Any, key: Any) -> Any:
        keys = key if isinstance(key, tuple) and isinstance(container, np.ndarray) else [key]
        require(isinstance(container, list | tuple | dict | str | np.ndarray))
        require(all(isinstance(part, slice | int | float | str) for part in keys))
        return container[key]

    def result(self, name: str, operands: list[Any], options: dict[str, Any]) -> Any:
        """An operation on constants alone, which are taken as short columns."""
        require("learnt" not in options and "replace" not in name and not name.startswith(".str"))
        if name == "+" and all(isinstance(x, list | tuple) for x in operands):
            return [*operands[0], *operands[1]]
        is_single = [not isinstance(x, list | tuple | np.ndarray) for x in operands]
        values = [
            scalar(x) if one else items(x) for x, one in zip(operands, is_single, strict=True)
        ]
        columns = [pd.Series(v) if isinstance(v, list) else v for v in values]
        columns[0] = pd.Series(values[:1]) if all(is_single) else columns[0]
        with np.errstate(all="ignore"):
            found = items(OPERATIONS[name].function(*columns, **options))
        require(all(len(v) <= MOST_CHARACTERS for v in found if isinstance(v, str)))
        return found[0] if all(is_single) else np.array(found)

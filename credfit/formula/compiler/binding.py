"""Settling a formula's names at the fit, so that it never looks at its caller again.

Whatever uses no column is worked out here, once, and kept as a named constant.
"""

import ast
import builtins
import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

from credfit.errors import DataError, suggestion
from credfit.formula.compiler import hints, python, syntax
from credfit.formula.compiler.portable import portable, restored
from credfit.formula.compiler.program import NAMESPACE, ORDERED, STATISTICS
from credfit.formula.operations.by_row import MAPPERS, OPERATIONS
from credfit.formula.operations.transforms import LEARNERS

_PATSY = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
_OURS = {"poly": object(), "ns": object()}  # they are known by name alone
_BUILT_IN = _PATSY | _OURS | {"log": np.log, "exp": np.exp, "sqrt": np.sqrt}
_BUILT_IN |= {"np": np, "numpy": np, "pd": pd, "pandas": pd}
_FUNCTIONS = [*OPERATIONS, *LEARNERS, *STATISTICS, *ORDERED, *MAPPERS, *NAMESPACE, "np.select", "C"]


def _spellings() -> dict[int, str]:
    """Our name for each function that we know, by identity: the caller may have any alias."""
    found = {id(value): name for name, value in (_PATSY | _OURS).items() if name in _FUNCTIONS}
    for name in reversed(_FUNCTIONS):
        if name.partition(".")[0] in NAMESPACE and name not in syntax.MODULES:
            found[id(python.evaluate(syntax.parse(name), NAMESPACE))] = name
    return found


_SPELLINGS = _spellings()


def _is_quoting(node: ast.AST) -> bool:
    return isinstance(node, ast.Call) and syntax.dotted(node.func) == "Q"


def _operands(node: ast.AST) -> list[tuple[ast.expr, set[str]]]:
    """The parts that could be columns. A called name is a function, even if a column has it."""
    parts = list(syntax.inner_parts(node))
    match node:
        case ast.Call(func=ast.Name()):
            return parts[1:]
        case ast.Call(func=ast.Attribute(value=owner, attr=method)):
            is_module = syntax.dotted(owner) in syntax.MODULES and not hasattr(pd.Series, method)
            return parts[1:] if is_module else [(owner, set()), *parts[1:]]
    return parts


class _Binder:
    """``local`` always holds the variables of the lambdas and comprehensions around a node."""

    def __init__(self, tree: ast.expr, columns: Collection[Any], scope: Mapping[str, Any]) -> None:
        self.available, self.scope = columns, scope
        self.variables = set().union(*map(syntax.declared, ast.walk(tree)))
        self.columns: dict[str, None] = {}
        self.constants: dict[str, Any] = {}
        self.assigned: dict[str, ast.expr] = {}  # by :=

    def _column_of(self, node: ast.AST, local: set[str]) -> str | None:
        """A dotted name may be a column too, as in R."""
        name = syntax.dotted(node) or ""
        is_column = name and name in self.available and name.partition(".")[0] not in local
        return name if is_column else None

    def _uses_rows(self, node: ast.AST, local: set[str]) -> bool:
        if self._column_of(node, local) or _is_quoting(node):
            return True
        return any(self._uses_rows(part, local | own) for part, own in _operands(node))

    def _is_constant(self, node: ast.expr, local: set[str]) -> bool:
        is_bound = syntax.names_in(node) & {*local, *self.assigned}
        is_assigning = any(isinstance(part, ast.NamedExpr) for part in ast.walk(node))
        return syntax.is_whole_value(node) and not (
            is_bound or is_assigning or self._uses_rows(node, local)
        )

    def _look_up(self, name: str, is_called: bool) -> Any:
        first = name.partition(".")[0]
        if first in self.scope and (name != first or not is_called or self._is_function(first)):
            return restored(self.scope[first])
        if first in _BUILT_IN or hasattr(builtins, first):
            return _BUILT_IN.get(first) or getattr(builtins, first)
        if is_called and name == first:
            hint = hints.for_function(name, [n for n in _BUILT_IN if n not in syntax.MODULES])
            raise DataError(f"A formula knows no function {name!r}. {hint}")
        name = name.rpartition(".")[0] if is_called else name
        hint = (name[0].isupper() and hints.for_name(name)) or suggestion(name, self.available)
        raise DataError(f"The table has no column {name!r}. {hint}")

    def _is_function(self, name: str) -> bool:
        return callable(restored(self.scope[name]))

    def _values(self, node: ast.expr, local: set[str], is_called: bool) -> dict[ast.AST, Any]:
        """The value of each name in a constant part."""
        if name := syntax.dotted(node):
            root = next(part for part in ast.walk(node) if isinstance(part, ast.Name))
            return {} if root.id in local else {root: self._look_up(name, is_called)}
        found: dict[ast.AST, Any] = {}
        for part, own in syntax.inner_parts(node):
            found |= self._values(part, local | own, part is getattr(node, "func", None))
        return found

    def _value(self, node: ast.expr, is_called: bool = False) -> Any:
        return python.evaluate(node, self._values(node, set(), is_called))

    def _constant(self, node: ast.expr, is_called: bool = False) -> ast.expr:
        value = self._value(node, is_called)
        if (name := _SPELLINGS.get(id(value))) and (is_called or name.split(".")[0] in NAMESPACE):
            return syntax.parse(name)
        name = re.sub(r"[\W_]+", "_", ast.unparse(node), flags=re.ASCII).strip("_")[:40]
        name = name if isinstance(syntax.column_node(name), ast.Name) else f"_{name}"
        while (
            name in {*_FUNCTIONS, "Q", *self.variables, *self.constants} or name in self.available
        ):
            name += "_"
        kept = self.scope.get(syntax.dotted(node) or "")  # a copy already, on a second binding
        source = kept if restored(kept) is value else value
        self.constants[name] = portable(source, self.scope.get("__name__"))
        return ast.Name(name, ast.Load())

    def _column(self, name: Any) -> ast.expr:
        if not isinstance(name, str) or name not in self.available:
            raise DataError(f"The table has no column {name!r}. {suggestion(name, self.available)}")
        self.columns[name] = None
        return syntax.parse(f"Q({name!r})") if name in self.variables else syntax.column_node(name)

    def _function(self, call: ast.Call, local: set[str]) -> ast.expr:
        function = call.func
        if syntax.dotted(function) in OPERATIONS and any(k.arg == "learnt" for k in call.keywords):
            return function
        if self._is_constant(ast.Call(function, [], []), local) and syntax.is_whole_value(function):
            return self._constant(function, is_called=True)
        if isinstance(function, ast.Attribute):
            return ast.Attribute(self.bound(function.value, local), function.attr, ast.Load())
        return self.bound(function, local)

    def bound(self, node: ast.expr, local: set[str]) -> ast.expr:
        match node:
            case ast.Constant():
                return node
            case ast.NamedExpr(target=target, value=value):
                self.assigned[target.id] = self.bound(value, local)
                return self.assigned[target.id]
            case ast.Name(id=name) if name in local or name in self.assigned:
                return node if name in local else self.assigned[name]
            case ast.Call(args=args, keywords=keywords) if _is_quoting(node):
                (quoted,) = [*args, *(keyword.value for keyword in keywords)]
                return self._column(self._value(quoted))
        if column := self._column_of(node, local):
            return self._column(column)
        if self._is_constant(node, local):
            is_text = isinstance(node, ast.JoinedStr)  # it may be a format inside another
            return ast.Constant(self._value(node)) if is_text else self._constant(node)
        parts = {
            part: self._function(node, local)
            if isinstance(node, ast.Call) and part is node.func
            else self.bound(part, local | own)
            for part, own in syntax.inner_parts(node)
        }
        syntax.replace_children(node, parts)
        return node


def bind(
    tree: ast.expr, columns: Collection[Any], scope: Mapping[str, Any]
) -> tuple[str, tuple[str, ...], dict[str, Any]]:
    """The code that is left to run on rows, the columns that it uses, and its constants."""
    binder = _Binder(tree, columns, scope)
    code = ast.unparse(binder.bound(tree, set()))
    return code, tuple(binder.columns), binder.constants

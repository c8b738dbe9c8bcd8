"""Resolving the names in a formula's expression at the fit, so that it no longer needs its caller.

A name is looked up among the table's columns, then among the variables of the code that called
credfit, and then among the functions of patsy, credfit and Python. A name that is called, as in
``max(x)``, is never a column. `bind` rewrites the expression in three ways:

- A column is written by its name, or as ``Q("name")`` where the bare name would not do.
- A function that credfit knows gets its standard spelling, whatever alias the caller used.
- Any other part that uses no column is evaluated once, and a copy is kept as a named constant.
  Literals stay as they are, and so do slices, lambdas and generators, which are not *storable*.

So with ``from numpy import log as ln``, the expression ``ln(x + limits[0])`` becomes the code
``np.log(x + limits_0)``, with the column ``x`` and the constant ``limits_0``.

This runs the user's code, and so is never used on an expression from a saved file. ``portable``
makes the copies, and ``restored`` turns such a copy back into a usable value. An expression is
bound a second time once the fit has written what a transform learnt into it, such as the mean in
``center(x)``. ``NAMESPACE`` holds the modules and built-ins that compiled code may name.
"""

import ast
import builtins
import functools
import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

from credfit.errors import DataError, suggest_name
from credfit.formula.compiler import hints, python, syntax
from credfit.formula.compiler.functions import NAMESPACE, ORDER_DEPENDENT, STATISTICS
from credfit.formula.compiler.portable import portable, restored
from credfit.formula.operations.conversions import MAP_FUNCTIONS
from credfit.formula.operations.table import OPERATIONS
from credfit.formula.operations.transforms import LEARNERS

_MAX_NAME_LENGTH = 40  # of a constant's name, which is made from its code

_FORMULA_FUNCTIONS = {
    **{name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__},
    # The compiler implements these two by name, so they need only an object to be recognised by.
    **{"poly": object(), "ns": object()},
}
# What a formula may use without importing it, beside Python's built-ins.
_PREDEFINED = {
    **_FORMULA_FUNCTIONS,
    **{"log": np.log, "exp": np.exp, "sqrt": np.sqrt},
    **{"np": np, "numpy": np, "pd": pd, "pandas": pd},
}
# Every spelling to which the compiler gives a meaning.
_KNOWN_SPELLINGS = [
    *(*OPERATIONS, *LEARNERS, *STATISTICS, *ORDER_DEPENDENT, *MAP_FUNCTIONS, *NAMESPACE),
    *("np.select", "C"),
]


def _standard_spellings() -> dict[int, str]:
    """Return the spelling of each known function by its ``id``. The first of several is used."""
    spellings = {
        id(function): name
        for name, function in _FORMULA_FUNCTIONS.items()
        if name in _KNOWN_SPELLINGS
    }
    for name in _KNOWN_SPELLINGS:
        first, *attributes = name.split(".")
        if first in NAMESPACE and name not in syntax.MODULES:
            function = functools.reduce(getattr, attributes, NAMESPACE[first])
            spellings.setdefault(id(function), name)
    return spellings


_STANDARD_SPELLINGS = _standard_spellings()


def _is_call_of_q(tree: ast.AST) -> bool:
    return isinstance(tree, ast.Call) and syntax.dotted(tree.func) == "Q"


def _children_that_may_be_columns(tree: ast.AST) -> list[tuple[ast.expr, set[str]]]:
    """Return a node's children, each with the local variables that the node declares for it.

    A called function is left out, and a called method is replaced by its owner. Even if the table
    has a column ``pd``, that name is the module in ``pd.cut(...)``, since a Series has no ``cut``.
    """
    children = list(syntax.children_with_variables(tree))
    match tree:
        case ast.Call(func=ast.Name()):
            return children[1:]
        case ast.Call(func=ast.Attribute(value=owner, attr=method)):
            is_module = syntax.dotted(owner) in syntax.MODULES and not hasattr(pd.Series, method)
            return children[1:] if is_module else [(owner, set()), *children[1:]]
    return children


class _Binder:
    """The rewriter of one expression, which collects the columns and constants that it uses.

    In every method, ``local_variables`` are the variables of the lambdas and comprehensions that
    enclose the subtree. They hide columns and the caller's variables of the same name.
    """

    def __init__(
        self, tree: ast.expr, table_columns: Collection[Any], scope: Mapping[str, Any]
    ) -> None:
        self._table_columns = table_columns
        self._scope = scope
        self._all_local_variables = set().union(*map(syntax.declared_variables, ast.walk(tree)))
        self._assignments: dict[str, ast.expr] = {}  # the rewritten value of each "name := value"
        self.columns: list[str] = []  # in the order of their first use
        self.constants: dict[str, Any] = {}

    def rewrite(self, tree: ast.expr, local_variables: set[str]) -> ast.expr:
        """Return a subtree with its names resolved.

        An assignment ``name := value`` is removed, and its value is written out wherever the name
        is used.
        """
        match tree:
            case ast.Constant():
                return tree
            case ast.NamedExpr(target=target, value=value):
                self._assignments[target.id] = self.rewrite(value, local_variables)
                return self._assignments[target.id]
            case ast.Name(id=name) if name in local_variables:
                return tree
            case ast.Name(id=name) if name in self._assignments:
                return self._assignments[name]
            case ast.Call(args=positional, keywords=keywords) if _is_call_of_q(tree):
                (column_name,) = [*positional, *(keyword.value for keyword in keywords)]
                return self._use_column(self._evaluate(column_name))
        if column := self._column_name(tree, local_variables):
            return self._use_column(column)
        if self._is_constant(tree, local_variables):
            if isinstance(tree, ast.JoinedStr):
                # This may be the format within an f-string, as in f"{x:{width}}", where a name
                # could not stand.
                return ast.Constant(self._evaluate(tree))
            return self._use_constant(tree)
        children = {}
        for child, declared in syntax.children_with_variables(tree):
            if isinstance(tree, ast.Call) and child is tree.func:
                children[child] = self._rewrite_callee(tree, local_variables)
            else:
                children[child] = self.rewrite(child, local_variables | declared)
        return syntax.substitute(tree, children)

    def _rewrite_callee(self, call: ast.Call, local_variables: set[str]) -> ast.expr:
        """Return the function or method of a call, with its names resolved."""
        callee = call.func
        has_learnt_state = any(keyword.arg == "learnt" for keyword in call.keywords)
        if has_learnt_state and syntax.dotted(callee) in OPERATIONS:
            return callee  # the fit wrote this call, in the place of a transform such as center(x)
        # The callee is tested within a call, where a function's name is not taken for a column's.
        is_constant = self._is_constant(ast.Call(callee, [], []), local_variables)
        if is_constant and syntax.has_storable_value(callee):
            return self._use_constant(callee, is_called=True)
        if isinstance(callee, ast.Attribute):
            owner = self.rewrite(callee.value, local_variables)
            return ast.Attribute(owner, callee.attr, ast.Load())
        return self.rewrite(callee, local_variables)

    # Columns

    def _column_name(self, tree: ast.AST, local_variables: set[str]) -> str | None:
        """Return the column that a subtree names, if any. It may be dotted, like R's drv.age."""
        name = syntax.dotted(tree)
        if name is None or name.partition(".")[0] in local_variables:
            return None
        return name if name in self._table_columns else None

    def _uses_a_column(self, tree: ast.AST, local_variables: set[str]) -> bool:
        if self._column_name(tree, local_variables) or _is_call_of_q(tree):
            return True
        return any(
            self._uses_a_column(child, local_variables | declared)
            for child, declared in _children_that_may_be_columns(tree)
        )

    def _use_column(self, name: Any) -> ast.expr:
        """Record that a column is used, and return the node that refers to it."""
        if not isinstance(name, str) or name not in self._table_columns:
            hint = suggest_name(name, self._table_columns)
            raise DataError(f"The table has no column {name!r}. {hint}")
        if name not in self.columns:
            self.columns.append(name)
        if name in self._all_local_variables:
            return syntax.quoted_node(name)
        return syntax.column_node(name)

    # Constants

    def _is_constant(self, tree: ast.expr, local_variables: set[str]) -> bool:
        """Tell whether a subtree can be evaluated now, and replaced by its value."""
        uses_a_variable = syntax.names_in(tree) & {*local_variables, *self._assignments}
        assigns = any(isinstance(part, ast.NamedExpr) for part in ast.walk(tree))
        if uses_a_variable or assigns or not syntax.has_storable_value(tree):
            return False
        return not self._uses_a_column(tree, local_variables)

    def _use_constant(self, tree: ast.expr, is_called: bool = False) -> ast.expr:
        """Evaluate a constant subtree, and return the name that stands for it from now on.

        That is a known function's standard spelling, where compiled code would understand it in
        this place. Otherwise it is the name of a new constant.
        """
        value = self._evaluate(tree, is_called)
        spelling = _STANDARD_SPELLINGS.get(id(value))
        # A name such as bs has a meaning in compiled code only where it is called.
        if spelling and (is_called or spelling.partition(".")[0] in NAMESPACE):
            return syntax.parse(spelling)
        # When an expression is bound again, its scope holds the copies made the first time.
        in_scope = self._scope.get(syntax.dotted(tree) or "")
        original = in_scope if restored(in_scope) is value else value
        name = self._new_constant_name(tree)
        self.constants[name] = portable(original, self._scope.get("__name__"))
        return ast.Name(name, ast.Load())

    def _new_constant_name(self, tree: ast.expr) -> str:
        """Return an unused name that resembles the constant's code, since errors may quote it."""
        name = re.sub(r"[\W_]+", "_", ast.unparse(tree), flags=re.ASCII)
        name = name.strip("_")[:_MAX_NAME_LENGTH]
        if not syntax.is_plain_name(name):
            name = f"_{name}"
        taken = {*_KNOWN_SPELLINGS, "Q", *self._all_local_variables, *self.constants}
        while name in taken or name in self._table_columns:
            name += "_"
        return name

    def _evaluate(self, tree: ast.expr, is_called: bool = False) -> Any:
        """Return the value of a constant subtree. It ``is_called`` if it is a call's function."""
        return python.evaluate(tree, {}, self._values_of_names(tree, set(), is_called))

    def _values_of_names(
        self, tree: ast.expr, local_variables: set[str], is_called: bool
    ) -> dict[ast.expr, Any]:
        """Return the value of each name in a constant subtree, by its node in the syntax tree."""
        if name := syntax.dotted(tree):
            first = next(part for part in ast.walk(tree) if isinstance(part, ast.Name))
            return {} if first.id in local_variables else {first: self._look_up(name, is_called)}
        values: dict[ast.expr, Any] = {}
        for child, declared in syntax.children_with_variables(tree):
            is_callee = isinstance(tree, ast.Call) and child is tree.func
            values |= self._values_of_names(child, local_variables | declared, is_callee)
        return values

    def _look_up(self, dotted_name: str, is_called: bool) -> Any:
        """Return the value of the first part of a name, such as ``np`` for ``np.log``.

        A variable of the caller that is not callable does not hide a called function. So
        ``scale(x)`` works although the caller has set ``scale = 2``.
        """
        first = dotted_name.partition(".")[0]
        must_be_callable = is_called and dotted_name == first
        if first in self._scope:
            value = restored(self._scope[first])
            if callable(value) or not must_be_callable:
                return value
        if first in _PREDEFINED:
            return _PREDEFINED[first]
        if hasattr(builtins, first):
            return getattr(builtins, first)
        if must_be_callable:
            functions = [name for name in _PREDEFINED if name not in syntax.MODULES]
            hint = hints.for_unknown_function(first, functions)
            raise DataError(f"A formula knows no function {first!r}. {hint}")
        column = dotted_name.rpartition(".")[0] if is_called else dotted_name  # less the method
        hint_for_r = hints.for_r_name(column) if column[0].isupper() else None  # such as TRUE
        hint = hint_for_r or suggest_name(column, self._table_columns)
        raise DataError(f"The table has no column {column!r}. {hint}")


def bind(
    tree: ast.expr, table_columns: Collection[Any], scope: Mapping[str, Any]
) -> tuple[str, tuple[str, ...], dict[str, Any]]:
    """Return an expression's rewritten code, the columns that it uses, and its named constants.

    ``scope`` holds the caller's variables.
    """
    binder = _Binder(tree, table_columns, scope)
    code = ast.unparse(binder.rewrite(tree, set()))
    return code, tuple(binder.columns), binder.constants

"""One expression of a formula, such as ``np.log(x)`` or ``C(zone)``, evaluated on a table."""

import ast
import builtins
import functools
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

from credfit.data import transforms
from credfit.data.labels import Labels, code_type, encode
from credfit.data.portable import portable, restored
from credfit.data.tables import as_numbers, column, is_missing, plain_column
from credfit.errors import CredfitError, DataError, suggestion
from credfit.numerics.jet import Array


@dataclass(frozen=True)
class Categorical:
    """What ``C()`` returns: values to be treated as levels."""

    data: Any
    contrast: Any = None
    levels: Any = None


NAMESPACE: dict[str, Any] = {
    **{name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__},
    **{"C": Categorical, "np": np, "numpy": np, "pd": pd, "pandas": pd},
    **{"log": np.log, "exp": np.exp, "sqrt": np.sqrt},
}


@dataclass(frozen=True)
class Evaluated:
    """An expression's value on each row: ``numbers`` (a row for each column) or ``labels``."""

    missing: Array
    numbers: Array | None = None
    labels: Labels | None = None
    contrast: Any = None
    order: list[Any] | None = None  # of the levels, where the data or the formula gives one
    is_declared: bool = False  # by C(levels=...): levels without rows stay
    held: Array | None = None  # rows held at a spline's boundary


def quoted_name(node: ast.AST) -> str | None:
    """The name in ``Q("name")``."""
    match node:
        case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))]):
            return name
    return None


class _Rewriter(ast.NodeTransformer):
    """Columns become look-ups, so that one named C cannot hide C(). Transforms get numbers."""

    def __init__(self, columns: tuple[str, ...], shadowed: frozenset[str]) -> None:
        self.columns, self.shadowed = columns, shadowed
        self.calls: list[tuple[str, ast.Call, bool]] = []

    def _lookup(self, name: str) -> ast.AST:
        return ast.Subscript(ast.Name("__columns__", ast.Load()), ast.Constant(name), ast.Load())

    def visit_Name(self, node: ast.Name) -> ast.AST:
        return self._lookup(node.id) if node.id in self.columns else node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if (name := quoted_name(node)) is not None:
            return self._lookup(name)
        function, before = node.func, len(self.calls)
        self.generic_visit(node)
        if not isinstance(function, ast.Name):
            return node
        node.func = function
        if function.id not in transforms.LEARNERS or function.id in self.shadowed:
            return node
        arguments = ast.Call(ast.Name("__arguments__", ast.Load()), node.args, node.keywords)
        self.calls.append((function.id, arguments, before == len(self.calls)))
        number = ast.Constant(len(self.calls) - 1)
        return ast.Call(ast.Name("__transform__", ast.Load()), [number, arguments], [])


@dataclass(frozen=True)
class _Program:
    whole: CodeType
    calls: list[tuple[str, CodeType, bool]]  # innermost first: name, arguments, has none inside
    bare_column: str | None
    is_factor: bool


@functools.lru_cache(maxsize=4096)
def _compile(code: str, columns: tuple[str, ...], shadowed: frozenset[str]) -> _Program:
    def compiled(node: Any) -> CodeType:
        return compile(ast.fix_missing_locations(ast.Expression(node)), "<formula>", "eval")

    tree = ast.parse(code, mode="eval").body
    bare = tree.id if isinstance(tree, ast.Name) and tree.id in columns else quoted_name(tree)
    rewriter = _Rewriter(columns, shadowed)
    whole = compiled(rewriter.visit(tree))
    calls = [(name, compiled(call), innermost) for name, call, innermost in rewriter.calls]
    return _Program(whole, calls, bare, code.startswith("C("))


def _names(tree: ast.AST) -> Iterator[tuple[str, str]]:
    """Each free name with its use: "quoted", "called" or "value"."""
    nodes = list(ast.walk(tree))
    called = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
    local = {n.arg for n in nodes if isinstance(n, ast.arg)}
    local |= {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
    for node in nodes:
        if (name := quoted_name(node)) is not None:
            yield name, "quoted"
        elif isinstance(node, ast.Name) and node.id not in local:
            yield node.id, "called" if id(node) in called else "value"


@dataclass(frozen=True)
class Expression:
    """Code, the columns and the caller's values that it uses, and what its transforms learnt."""

    code: str
    columns: tuple[str, ...]
    constants: dict[str, Any] = field(default_factory=dict)
    states: tuple[transforms.State, ...] = ()

    @classmethod
    def parse(cls, code: str, available: pd.Index, scope: Mapping[str, Any]) -> "Expression":
        try:
            tree = ast.parse(code, mode="eval")
        except SyntaxError as error:
            raise DataError(
                f"The formula cannot be read at {code!r}. Write a name that has spaces or "
                'punctuation as Q("the name").'
            ) from error
        columns, constants = [], {}
        for name, use in _names(tree):
            is_alone = code == name
            is_builtin = name in NAMESPACE or hasattr(builtins, name)
            value = scope.get(name)
            is_ours = value is NAMESPACE.get(name) or value is getattr(patsy.builtins, name, None)
            if use != "called" and name in available:
                columns.append(name)
            elif use == "quoted" or is_alone or not (name in scope or is_builtin):
                kind = "function" if use == "called" else "column"
                hint = suggestion(name, NAMESPACE if use == "called" else available)
                subject = "A formula knows no" if use == "called" else "The table has no"
                raise DataError(f"{subject} {kind} {name!r}. {hint}")
            elif not is_ours and name in scope and (use == "value" or callable(value)):
                constants[name] = portable(value)
        if not columns:
            raise DataError(f"{code} uses no column of the table. Put its values in a column.")
        return cls(code, tuple(dict.fromkeys(columns)), constants)

    @classmethod
    def of_column(cls, name: str) -> "Expression":
        return cls(f"Q({name!r})", (name,))

    @property
    def _program(self) -> _Program:
        return _compile(self.code, self.columns, frozenset(self.constants))

    @property
    def is_column(self) -> bool:
        return self._program.bare_column is not None

    @property
    def is_learnt(self) -> bool:
        return len(self.states) == len(self._program.calls)

    @contextmanager
    def _explaining_errors(self) -> Iterator[None]:
        try:
            with np.errstate(all="ignore"):  # what is not finite is counted and reported later
                yield
        except CredfitError:
            raise
        except Exception as error:
            raise DataError(f"{self.code} in the formula cannot be evaluated: {error}") from error

    def _operand(self, values: pd.Series) -> pd.Series:
        values = plain_column(values.reset_index(drop=True))
        is_factor = self._program.is_factor
        if isinstance(values.dtype, pd.CategoricalDtype) and not is_factor:
            is_numeric = values.dtype.categories.dtype.kind in "iuf"
            return values.astype(float) if is_numeric else values
        if values.dtype.kind in "iu":  # integers overflow without a word
            return values.astype(np.int64 if is_factor else float)
        return values.astype(float) if values.dtype.kind == "f" and not is_factor else values

    def _bind(self, table: pd.DataFrame) -> tuple[dict[str, Any], Array, Array]:
        """A scope over the rows that have all inputs, those rows, and the rows held at a bound."""
        inputs = {name: column(table, name) for name in self.columns}
        present = ~np.any([is_missing(values) for values in inputs.values()], axis=0)
        if not present.all():
            inputs = {name: values[present] for name, values in inputs.items()}
        held = np.zeros(len(table), dtype=bool)

        def transform(number: int, call: tuple[tuple[Any, ...], Any]) -> Array:
            name = self._program.calls[number][0]
            values, beyond = transforms.apply(name, self.states[number], call[0])
            held[present] |= beyond
            return values

        scope = NAMESPACE | {name: restored(value) for name, value in self.constants.items()}
        scope["__columns__"] = {name: self._operand(values) for name, values in inputs.items()}
        scope["__arguments__"] = lambda *args, **kwargs: (args, kwargs)
        scope["__transform__"] = transform
        return scope, present, held

    def unusable_inputs(self, table: pd.DataFrame) -> Array:
        """Rows that no transform may learn from."""
        scope, usable, _ = self._bind(table)
        present = usable.copy()
        with self._explaining_errors():
            for name, arguments, is_innermost in self._program.calls:
                if is_innermost:
                    x = transforms.operand(name, eval(arguments, scope)[0])
                    usable[present] &= np.isfinite(x).all(axis=1)
        return ~usable

    def summarise(
        self, table: pd.DataFrame, rows: Array, is_remote: bool
    ) -> transforms.Summary | None:
        """What the next transform that has not learnt yet needs from these rows."""
        if not rows.any():
            return None
        scope, present, _ = self._bind(table)
        name, arguments, _ = self._program.calls[len(self.states)]
        with self._explaining_errors():
            args, kwargs = eval(arguments, scope)
            return transforms.summarise(name, args, kwargs, rows[present], is_remote)

    def learn(self, summaries: list[transforms.Summary | None]) -> "Expression":
        parts = [summary for summary in summaries if summary is not None]
        if not parts:
            raise DataError(f"{self.code} in the formula has no finite value to learn from.")
        with self._explaining_errors():
            learner = transforms.LEARNERS[self._program.calls[len(self.states)][0]]
            return replace(self, states=(*self.states, learner(parts, **parts[0].options)))

    def evaluate(self, table: pd.DataFrame, as_levels: bool | None = None) -> Evaluated:
        """The value on every row.

        ``as_levels`` settles the kind, which the dtype does otherwise.
        """
        if (name := self._program.bare_column) is not None:
            return _classify(Categorical(column(table, name)), as_levels, repr(name))
        scope, present, held = self._bind(table)
        if not present.any():
            return Evaluated(~present)
        with self._explaining_errors():
            value = eval(self._program.whole, scope)
            if isinstance(value, Categorical):
                as_levels = True
            else:
                value = Categorical(value)
            if np.shape(value.data)[:1] != (present.sum(),):
                raise ValueError("it does not give one value for each row")
            result = _classify(value, as_levels, self.code)
        return replace(result if present.all() else _spread(result, present), held=held)


def _classify(value: Categorical, as_levels: bool | None, name: str) -> Evaluated:
    if np.ndim(value.data) == 2:
        numbers = np.asarray(value.data, dtype=float).T
        return Evaluated(~np.isfinite(numbers).all(axis=0), numbers)
    raw = value.data if isinstance(value.data, pd.Series) else pd.Series(value.data)
    values = raw if as_levels and raw.dtype.kind in "iuf" else plain_column(raw)
    if as_levels is False or (as_levels is None and values.dtype.kind in "iuf"):
        numbers = as_numbers(values, name)
        return Evaluated(~np.isfinite(numbers), numbers[None])
    labels = encode(values)
    labels = replace(labels, codes=labels.codes.astype(code_type(len(labels.values))))
    order = None if value.levels is None else pd.Index(list(value.levels)).tolist()
    if order is None and isinstance(values.dtype, pd.CategoricalDtype):
        order = values.dtype.categories.tolist()
    contrast, is_declared = portable(value.contrast), value.levels is not None
    return Evaluated(labels.missing, None, labels, contrast, order, is_declared)


def _spread(result: Evaluated, present: Array) -> Evaluated:
    """A result on the rows that have all inputs, put back among all rows."""
    source = np.maximum(np.cumsum(present) - 1, 0)
    missing = ~present | result.missing[source]
    if result.labels is not None:
        codes = np.where(missing, -1, result.labels.codes[source])
        return replace(result, missing=missing, labels=Labels(codes, result.labels.values))
    assert result.numbers is not None
    numbers = np.where(present, result.numbers[:, source], np.nan)
    return replace(result, missing=missing, numbers=numbers)

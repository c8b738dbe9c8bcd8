"""An expression as a tree of columns, constants and known operations.

What an expression does to the rows is decided here, from what it is. A statistic or a transform is
`Unlearnt` until the fit replaces it, and what is not known is the user's `Own` Python.
"""

import ast
import builtins
import inspect
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from credfit.formula.compiler import syntax
from credfit.formula.compiler.folding import Folder
from credfit.formula.compiler.python import OPERATORS
from credfit.formula.operations.by_row import OPERATIONS
from credfit.formula.operations.constants import NotKnownError, items, require, scalar
from credfit.formula.operations.splines import BASES
from credfit.formula.operations.transforms import LEARNERS, Learner

NAMESPACE = {"np": np, "pd": pd} | {name: getattr(builtins, name) for name in syntax.BUILT_IN}
_SUMMARIES = ("mean", "median", "std", "var", "min", "max", "sum", "quantile")
STATISTICS = (
    *(f".{name}" for name in (*_SUMMARIES, "count", "nunique", "unique", "mode", "value_counts")),
    *(f"np.{nan}{name}" for nan in ("", "nan") for name in (*_SUMMARIES, "percentile")),
    *("np.average", "np.amin", "np.amax", "np.ptp", "np.unique", "pd.unique"),
    *("min", "max", "sum", "set"),
)
ORDERED = (  # a row's value depends on where it stands among the others
    *(".rank", ".shift", ".diff", ".pct_change", ".rolling", ".expanding", ".ewm", ".groupby"),
    *(".cumsum", ".cumprod", ".cummax", ".cummin", ".ffill", ".bfill", ".interpolate"),
    *(".duplicated", ".factorize", ".sort_values", ".argsort"),
    *("np.cumsum", "np.cumprod", "np.roll", "np.sort", "np.argsort", "np.gradient", "pd.factorize"),
)


@dataclass(frozen=True)
class Input:
    name: str


@dataclass(frozen=True)
class Constant:
    value: Any


@dataclass(frozen=True, eq=False)
class Call:
    name: str
    operands: tuple["Node", ...]
    options: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Own:
    """``parts`` are the nodes of ``tree`` whose values are the ``operands``."""

    tree: ast.expr
    parts: tuple[ast.expr, ...]
    operands: tuple["Node", ...]


@dataclass(frozen=True, eq=False)
class Unlearnt:
    """A transform with its ``learner``, or else a statistic, which ``tree`` computes."""

    tree: ast.expr
    parts: tuple[ast.expr, ...]
    operands: tuple["Node", ...]
    learner: Learner | None = None
    options: dict[str, Any] = field(default_factory=dict)


Node: TypeAlias = Input | Constant | Call | Own | Unlearnt


def walk(node: Node) -> Iterator[Node]:
    """Every node, each after its operands."""
    for operand in getattr(node, "operands", ()):
        yield from walk(operand)
    yield node


def is_by_row(node: Node) -> bool:
    if isinstance(node, Unlearnt) and node.learner is None:
        return False
    return isinstance(node, Input) or any(map(is_by_row, getattr(node, "operands", ())))


@dataclass(frozen=True)
class Program:
    """``factor`` has the contrast and levels of an outer ``C()``, and ``data`` is its inside."""

    tree: ast.expr
    data: ast.expr
    root: Node
    factor: dict[str, Node] | None

    @property
    def nodes(self) -> list[Node]:
        return [n for top in (self.root, *(self.factor or {}).values()) for n in walk(top)]


def _bound(signature: inspect.Signature, args: list[Any], keywords: list[ast.keyword]) -> Any:
    require(not any(isinstance(a, ast.Starred) for a in args) and all(k.arg for k in keywords))
    try:
        return signature.bind(*args, **{str(k.arg): k.value for k in keywords})
    except TypeError as error:
        raise NotKnownError(str(error)) from None


_C = inspect.signature(lambda data, contrast=None, levels=None: None)
_SELECT = inspect.signature(lambda condlist, choicelist, default=0: None)


class _Compiler:
    """Code that is not ``live`` came from a file, and may hold known operations only."""

    def __init__(self, columns: tuple[str, ...], constants: Mapping[str, Any], live: bool) -> None:
        self.columns, self.constants, self.live = columns, constants, live
        self.folder = Folder(constants, live)
        self.done: dict[ast.expr, Node] = {}

    def node(self, tree: ast.expr) -> Node:
        if tree not in self.done:
            try:
                self.done[tree] = self._known(tree)
            except NotKnownError as error:
                if not self.live:
                    error.part = error.part or ast.unparse(tree)
                    raise
                self.done[tree] = Own(tree, *self._operands(tree))
        return self.done[tree]

    def constant(self, tree: Any) -> Any:
        node = self.node(tree) if isinstance(tree, ast.expr) else Constant(tree)
        if not isinstance(node, Constant):
            raise NotKnownError
        return self.folder.counted(node.value)

    def _known(self, tree: ast.expr) -> Node:
        name = tree.id if isinstance(tree, ast.Name) else syntax.quoted_name(tree)
        is_builtin = self.live and isinstance(tree, ast.Name) and name in syntax.RESERVED
        if name is not None and name in self.columns and not is_builtin:
            return Input(name)
        match tree:
            case ast.BinOp(left=left, op=sign, right=right):
                return self._call(OPERATORS[type(sign)][0], [left, right], [])
            case ast.UnaryOp(op=unary, operand=operand):
                return self._call(OPERATORS[type(unary)][0], [operand], [])
            case ast.Compare(left=left, ops=[test], comparators=[right]):
                return self._call(OPERATORS[type(test)][0], [left, right], [])
            case ast.Subscript():
                return self._subscript(tree)
            case ast.Call(args=args, keywords=keywords):
                name, receivers = self._callee(tree.func)
                return self._function(tree, name, [*receivers, *args], keywords)
            case ast.Attribute() if self._callee(tree)[1]:
                name, receivers = self._callee(tree)
                require(name.startswith((".dt.", ".cat.")) or name == ".values")
                return self._function(tree, name, receivers, [])
        return Constant(self.folder.literal(tree, self.constant))

    def _callee(self, function: ast.expr) -> tuple[str, list[ast.expr]]:
        """An operation's key, and what it is a method of."""
        name = syntax.spelling(function) or ""
        if isinstance(function, ast.Name):
            return name, []
        require(isinstance(function, ast.Attribute))
        if name.startswith(("np.", "pd.")) or (name.startswith("str.") and name.count(".") == 1):
            return name, []
        match function:
            case ast.Attribute(value=ast.Attribute(value=owner, attr="str" | "dt" | "cat" as kind)):
                return f".{kind}.{function.attr}", [owner]
            case ast.Attribute(value=owner, attr=method):
                return f".{method}", [owner]
        raise NotKnownError

    def _function(
        self, tree: ast.expr, name: str, args: list[ast.expr], keywords: list[ast.keyword]
    ) -> Node:
        if name == "np.select":
            return self._select(_bound(_SELECT, args, keywords).arguments)
        if self.live and all(keyword.arg != "learnt" for keyword in keywords):
            if unlearnt := self._statistic(tree, name, args, keywords):
                return unlearnt
            if unlearnt := self._transform(tree, name, args, keywords):
                return unlearnt
        require(isinstance(tree, ast.Call) != (name.startswith(".dt.") or name == ".values"))
        return self._call(name, args, keywords)

    def _call(self, name: str, args: list[Any], keywords: list[ast.keyword]) -> Node:
        require(name in OPERATIONS)
        operation, options = OPERATIONS[name], {}
        operands: list[Any] = []
        given = _bound(operation.signature, args, keywords).arguments
        for key, parameter in operation.signature.parameters.items():
            value = given.get(key, parameter.default)
            if key not in operation.options:
                operands += value if isinstance(value, tuple) else [value]
            elif key in given:
                options[key] = operation.options[key](self.constant(value))
        nodes = [self.node(x) if isinstance(x, ast.expr) else Constant(x) for x in operands]
        if all(isinstance(node, Constant) for node in nodes):
            return Constant(self.folder.result(name, [self.constant(x) for x in operands], options))
        return self._checked(name, nodes, options)

    def _checked(self, name: str, nodes: list[Node], options: dict[str, Any]) -> Call:
        """A constant with several values would be paired with the rows by position."""
        operands = (Constant(scalar(x.value)) if isinstance(x, Constant) else x for x in nodes)
        return Call(name, tuple(operands), options)

    def _select(self, given: dict[str, Any]) -> Node:
        conditions, choices = (
            [*map(self.node, tree.elts)]
            if isinstance(tree := given[key], ast.List | ast.Tuple)
            else [*map(Constant, items(self.constant(tree)))]
            for key in ("condlist", "choicelist")
        )
        require(len(conditions) == len(choices) and any(map(is_by_row, conditions[-1:])))
        node = self.node(given.get("default", ast.Constant(0)))
        for condition, choice in zip(conditions[::-1], choices[::-1], strict=True):
            node = self._checked("np.where", [condition, choice, node], {})
        return node

    def _subscript(self, tree: ast.Subscript) -> Node:
        match tree.value, tree.slice:
            case ast.Attribute(value=owner, attr="str"), key:
                return self._call(".str[]", [owner, key], [])
            case owner, key if isinstance(self.node(owner), Constant):
                if isinstance(self.node(key), Constant):
                    return Constant(self.folder.item(self.constant(owner), self.constant(key)))
                require(not isinstance(self.constant(owner), pd.Series))
                return self._call("constant[]", [key, owner], [])
            case owner, ast.Tuple(elts=[ast.Slice(lower=None, upper=None, step=None), key]):
                return self._call("[:,]", [owner, key], [])
            case owner, ast.Constant(value=int()) if operation_of(self.node(owner)) in BASES:
                return self._call("[:,]", [owner, tree.slice], [])  # patsy's bases are tables
        raise NotKnownError

    def _statistic(
        self, tree: ast.expr, name: str, args: list[ast.expr], keywords: list[ast.keyword]
    ) -> Unlearnt | None:
        takes_more = name.endswith(("quantile", "percentile"))
        if name not in STATISTICS or not 1 <= len(args) <= 1 + takes_more:
            return None
        if any(k.arg == "axis" for k in keywords) or isinstance(args[0], ast.List | ast.Tuple):
            return None
        match args[0]:
            case ast.Call(func=ast.Attribute(attr="groupby")) as grouping:
                return Unlearnt(tree, *self._operands(grouping))
            case ast.Subscript(value=owner, slice=key) as subset if all(
                is_by_row(self.node(part)) for part in (owner, key)
            ) and all(map(self._is_constant, [*args[1:], *(k.value for k in keywords)])):
                return Unlearnt(tree, *self._operands(subset))
            case ast.Call(func=ast.Attribute(attr="rolling" | "expanding" | "ewm")):
                return None
        parts = [p for p in (*args, *(k.value for k in keywords)) if not self._is_constant(p)]
        return Unlearnt(tree, tuple(parts), tuple(map(self.node, parts)))

    def _is_constant(self, tree: ast.expr) -> bool:
        return isinstance(self.node(tree), Constant)

    def _transform(
        self, tree: ast.expr, name: str, args: list[ast.expr], keywords: list[ast.keyword]
    ) -> Unlearnt | None:
        if name in (".astype", ".map", ".apply") and len(args) == 2 and not keywords:
            target = getattr(self.node(args[1]), "value", None)
            if target is str or (name == ".astype" and isinstance(target, str) and target == "str"):
                name, args = "as_text", args[:1]
        if name not in LEARNERS:
            return None
        learner = LEARNERS[name]
        try:
            options = _bound(learner.signature, args, keywords).arguments
        except NotKnownError as error:
            if name == "pd.cut":
                return None
            raise TypeError(f"{name}() {error}") from None
        first = options.pop("x")
        parts = list(first) if isinstance(first, tuple) else [first]
        waiting = [option for option in options.values() if not self._is_constant(option)]
        if name == "pd.cut" and (waiting or np.ndim(self.constant(options["bins"]))):
            return None
        if any(is_by_row(self.node(option)) for option in waiting) or not all(
            is_by_row(self.node(part)) for part in parts
        ):
            raise TypeError(f"{name}() takes a column, and then constants")
        known = {key: self.constant(v) for key, v in options.items() if v not in waiting}
        parts += waiting
        return Unlearnt(tree, tuple(parts), tuple(map(self.node, parts)), learner, known)

    def _operands(self, tree: ast.expr) -> tuple[tuple[ast.expr, ...], tuple[Node, ...]]:
        parts = tuple(self._known_parts(tree, set()))
        return parts, tuple(map(self.node, parts))

    def _known_parts(self, tree: ast.expr, local: set[str]) -> Iterator[ast.expr]:
        """The largest parts of the user's own code that are ours to evaluate."""
        for part, own in syntax.inner_parts(tree):
            if isinstance(tree, ast.Call) and part is tree.func:
                yield from self._known_parts(part, local)
            elif syntax.names_in(part) & (local | own):
                yield from self._known_parts(part, local | own)
            elif _is_ours(node := self.node(part)):
                yield part
            elif not isinstance(node, Constant):
                yield from self._known_parts(part, local | own)

    def program(self, tree: ast.expr) -> Program:
        data, factor = tree, None
        while isinstance(data, ast.Call) and (name := syntax.dotted(data.func)) in ("C", "I"):
            signature = _C if name == "C" else OPERATIONS["I"].signature
            given = _bound(signature, data.args, data.keywords).arguments
            data = given.pop("data" if name == "C" else "x")
            if name == "C":
                options = {key: self.node(value) for key, value in given.items()}
                stated = {k: v for k, v in options.items() if getattr(v, "value", v) is not None}
                factor = stated | (factor or {})
        return Program(tree, data, self.node(data), factor)


def operation_of(node: Node) -> str | None:
    """The operation that a node is, or will be once it has learnt."""
    if isinstance(node, Unlearnt):
        return None if node.learner is None else node.learner.operation
    return node.name if isinstance(node, Call) else None


def _is_ours(node: Node) -> bool:
    """Inside the user's own code, Python's meaning holds for all but what has to be learnt."""
    if isinstance(node, Unlearnt) or "learnt" in getattr(node, "options", ()):
        return True
    return not isinstance(node, Constant) and not any(isinstance(n, Own) for n in walk(node))


def compile_code(
    code: str, columns: tuple[str, ...], constants: Mapping[str, Any], live: bool
) -> Program:
    return _Compiler(columns, constants, live).program(syntax.parse(code))

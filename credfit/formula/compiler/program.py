"""Compiling the code of a formula's expression into a tree of nodes, without running any of it.

`Expression` calls `compile_code` at the fit and on loading a saved model. Every name in the code is
by then a column, a named constant, or a function under its standard spelling, such as ``np.log``.
Each part of Python's syntax tree (``ast``) becomes one of these nodes:

- a `Column` or a `Constant`;
- a `Call` of an operation in the table ``OPERATIONS``, which works row by row;
- a `PendingStatistic`, such as ``x.mean()``, or a `PendingTransform`, such as ``bs(x, df=4)``,
  which the fit has yet to learn from the data;
- `UserCode`, for anything else, which is left to Python.

The last three occur only in *trusted* code, which the user typed in this process. Code from a saved
file is not trusted. A part that fits no known form raises `UnsupportedError`, as ``require`` does
when its condition is false. In trusted code that part becomes `UserCode`; otherwise it is refused.

An *operand* is an argument that may be a column, and an *option* one that must be a constant.
"""

import ast
import inspect
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from credfit.formula.compiler import syntax
from credfit.formula.compiler.folding import ConstantFolder, fold_operation, fold_subscript
from credfit.formula.compiler.functions import STATISTICS
from credfit.formula.compiler.nodes import (
    Call,
    Column,
    Constant,
    Node,
    Pending,
    PendingStatistic,
    PendingTransform,
    Program,
    UserCode,
    operation_name,
    varies_by_row,
    walk,
)
from credfit.formula.operations.constants import UnsupportedError, as_list, as_scalar, require
from credfit.formula.operations.splines import BASES
from credfit.formula.operations.table import OPERATIONS
from credfit.formula.operations.transforms import LEARNERS

# The spelling in OPERATIONS of each operator that credfit evaluates itself.
_OPERATORS: dict[type, str] = {
    ast.Add: "+",
    ast.Sub: "-",
    ast.Mult: "*",
    ast.Div: "/",
    ast.FloorDiv: "//",
    ast.Mod: "%",
    ast.Pow: "**",
    ast.RShift: ">>",
    ast.BitAnd: "&",
    ast.BitOr: "|",
    ast.BitXor: "^",
    ast.USub: "unary-",
    ast.UAdd: "unary+",
    ast.Invert: "unary~",
    ast.Eq: "==",
    ast.NotEq: "!=",
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Gt: ">",
    ast.GtE: ">=",
}
_C_SIGNATURE = inspect.signature(lambda data, contrast=None, levels=None: None)
_SELECT_SIGNATURE = inspect.signature(lambda condlist, choicelist, default=0: None)


@dataclass(frozen=True)
class _Arguments:
    """The syntax of a call's arguments. For a method, the first is the object it is called on."""

    positional: Sequence[ast.expr]
    keywords: Sequence[ast.keyword] = ()

    @property
    def trees(self) -> list[ast.expr]:
        return [*self.positional, *(keyword.value for keyword in self.keywords)]

    def has_keyword(self, name: str) -> bool:
        return any(keyword.arg == name for keyword in self.keywords)

    def by_parameter(self, signature: inspect.Signature) -> dict[str, Any]:
        """Return the given arguments by parameter name. A parameter like ``*x`` gets a tuple."""
        require(not any(isinstance(argument, ast.Starred) for argument in self.positional))
        require(all(keyword.arg for keyword in self.keywords))  # the name of **options is None
        keywords = {str(keyword.arg): keyword.value for keyword in self.keywords}
        try:
            return signature.bind(*self.positional, **keywords).arguments
        except TypeError as error:
            raise UnsupportedError(str(error)) from None


def _split_callee(callee: ast.expr) -> tuple[str, list[ast.expr]]:
    """Return the spelling of a function or attribute, and a list of the object that it belongs to.

    So ``zone.str.upper`` gives ``(".str.upper", [zone])``, and ``np.log`` gives ``("np.log", [])``.
    """
    name = syntax.standard_name(callee) or ""
    is_function_of_str = name.startswith("str.") and name.count(".") == 1
    if isinstance(callee, ast.Name) or name.startswith(("np.", "pd.")) or is_function_of_str:
        return name, []
    match callee:
        case ast.Attribute(value=ast.Attribute(value=owner, attr="str" | "dt" | "cat" as accessor)):
            return f".{accessor}.{callee.attr}", [owner]
        case ast.Attribute(value=owner, attr=method):
            return f".{method}", [owner]
    raise UnsupportedError


def _call_node(name: str, operands: list[Node], options: dict[str, Any]) -> Call:
    """Return a `Call`. A constant operand must be a scalar, or it would pair up with the rows."""
    checked = (Constant(as_scalar(x.value)) if isinstance(x, Constant) else x for x in operands)
    return Call(name, tuple(checked), options)


def _is_interpreted_within_user_code(node: Node) -> bool:
    """Tell whether the interpreter, and not Python, computes this part of the user's own code.

    It computes whatever is learnt at the fit, and any other part that uses a column and contains
    no user code.
    """
    if isinstance(node, Pending) or (isinstance(node, Call) and "learnt" in node.options):
        return True
    has_user_code = any(isinstance(inner, UserCode) for inner in walk(node))
    return not isinstance(node, Constant) and not has_user_code


class _Compiler:
    """The compiler of one expression, which knows the names of its columns and constants."""

    def __init__(
        self, columns: tuple[str, ...], constants: Mapping[str, Any], is_trusted: bool
    ) -> None:
        self._columns = columns
        self._is_trusted = is_trusted
        self._folder = ConstantFolder(constants, is_trusted)
        self._compiled: dict[ast.expr, Node] = {}  # a subtree is often looked at several times

    def program(self, tree: ast.expr) -> Program:
        """Compile a whole expression, after taking off any outer calls of ``C()`` and ``I()``."""
        inner = tree
        factor_options: dict[str, Node] | None = None
        while isinstance(inner, ast.Call) and syntax.dotted(inner.func) in ("C", "I"):
            arguments = _Arguments(inner.args, inner.keywords)
            if syntax.dotted(inner.func) == "I":
                inner = arguments.by_parameter(OPERATIONS["I"].signature)["x"]
                continue
            given = arguments.by_parameter(_C_SIGNATURE)
            inner = given.pop("data")
            options = {}
            for name, value in given.items():
                option = self._node(value)
                if not (isinstance(option, Constant) and option.value is None):
                    options[name] = option
            factor_options = options | (factor_options or {})  # an outer C() overrides an inner one
        return Program(tree, inner, self._node(inner), factor_options)

    def _node(self, tree: ast.expr) -> Node:
        """Compile a subtree. If it has no known form, make it user code, or refuse it."""
        if tree not in self._compiled:
            try:
                self._compiled[tree] = self._known_form(tree)
            except UnsupportedError as error:
                if not self._is_trusted:
                    error.part = error.part or ast.unparse(tree)  # the innermost part is reported
                    raise
                operand_trees = self._interpreted_parts(tree)
                self._compiled[tree] = UserCode(tree, operand_trees, self._nodes(operand_trees))
        return self._compiled[tree]

    def _nodes(self, trees: Sequence[ast.expr]) -> tuple[Node, ...]:
        return tuple(map(self._node, trees))

    def _argument_node(self, argument: Any) -> Node:
        """Compile an argument, which is a subtree or else the value of a parameter's default."""
        return self._node(argument) if isinstance(argument, ast.expr) else Constant(argument)

    def _is_constant(self, tree: ast.expr) -> bool:
        return isinstance(self._node(tree), Constant)

    def _constant_value(self, argument: Any) -> Any:
        """Return the value of an argument that must be a constant."""
        node = self._argument_node(argument)
        if not isinstance(node, Constant):
            raise UnsupportedError
        self._folder.charge_for(node.value)
        return node.value

    def _known_form(self, tree: ast.expr) -> Node:
        """Compile a subtree to anything but user code, or raise `UnsupportedError`."""
        column = self._column_name(tree)
        if column is not None:
            return Column(column)
        match tree:
            case ast.BinOp(left=left, op=operator, right=right):
                return self._operator(operator, [left, right])
            case ast.UnaryOp(op=unary_operator, operand=operand):
                return self._operator(unary_operator, [operand])
            case ast.Compare(left=left, ops=[comparison], comparators=[right]):
                return self._operator(comparison, [left, right])
            case ast.Subscript():
                return self._subscript(tree)
            case ast.Call(func=callee, args=positional, keywords=keywords):
                name, owners = _split_callee(callee)
                return self._function(tree, name, _Arguments([*owners, *positional], keywords))
            case ast.Attribute():
                name, owners = _split_callee(tree)
                if owners:  # otherwise it is a constant of a module, such as np.pi
                    require(name.startswith((".dt.", ".cat.")) or name == ".values")
                    return self._function(tree, name, _Arguments(owners))
        return Constant(self._folder.literal(tree, self._constant_value))

    def _column_name(self, tree: ast.expr) -> str | None:
        """Return the column that a bare name or ``Q("name")`` refers to, if it refers to one."""
        name = tree.id if isinstance(tree, ast.Name) else syntax.quoted_name(tree)
        # Trusted code writes a column called max as Q("max"), so there a bare max is Python's.
        if self._is_trusted and isinstance(tree, ast.Name) and name in syntax.RESERVED_NAMES:
            return None
        return name if name in self._columns else None

    def _operator(self, operator: ast.AST, operands: list[ast.expr]) -> Node:
        require(type(operator) in _OPERATORS)
        return self._operation(_OPERATORS[type(operator)], _Arguments(operands))

    def _function(self, tree: ast.expr, name: str, arguments: _Arguments) -> Node:
        """Compile a call of a function or a method, or an attribute such as ``x.dt.year``."""
        if name == "np.select":
            return self._select(arguments)
        # A transform that has been fitted is written name(x, learnt=...), and is an operation.
        if self._is_trusted and not arguments.has_keyword("learnt"):
            if statistic := self._statistic(tree, name, arguments):
                return statistic
            if transform := self._transform(tree, name, arguments):
                return transform
        must_be_called = not (name.startswith(".dt.") or name == ".values")
        require(isinstance(tree, ast.Call) == must_be_called)
        return self._operation(name, arguments)

    def _operation(self, name: str, arguments: _Arguments) -> Node:
        """Compile a use of ``OPERATIONS[name]``. Constant operands give a constant result."""
        require(name in OPERATIONS)
        operation = OPERATIONS[name]
        given = arguments.by_parameter(operation.signature)
        operands: list[Any] = []
        options = {}
        for parameter in operation.signature.parameters.values():
            argument = given.get(parameter.name, parameter.default)
            if parameter.name not in operation.options:
                operands += argument if isinstance(argument, tuple) else [argument]
            elif parameter.name in given:
                convert = operation.options[parameter.name]
                options[parameter.name] = convert(self._constant_value(argument))
        nodes = [self._argument_node(operand) for operand in operands]
        if all(isinstance(node, Constant) for node in nodes):
            values = [self._constant_value(operand) for operand in operands]
            return Constant(fold_operation(name, values, options))
        return _call_node(name, nodes, options)

    def _select(self, arguments: _Arguments) -> Node:
        """Compile ``np.select`` as nested calls of ``np.where``, the first condition outermost."""
        given = arguments.by_parameter(_SELECT_SIGNATURE)
        conditions = self._list_items(given["condlist"])
        choices = self._list_items(given["choicelist"])
        require(conditions and len(conditions) == len(choices))
        require(varies_by_row(conditions[-1]))  # so that the innermost np.where has a column
        node = self._argument_node(given.get("default", 0))
        for condition, choice in zip(reversed(conditions), reversed(choices), strict=True):
            node = _call_node("np.where", [condition, choice, node], {})
        return node

    def _list_items(self, tree: ast.expr) -> Sequence[Node]:
        """Compile the items of a list that is written out, or is a constant."""
        if isinstance(tree, ast.List | ast.Tuple):
            return self._nodes(tree.elts)
        return [Constant(item) for item in as_list(self._constant_value(tree))]

    def _subscript(self, tree: ast.Subscript) -> Node:
        """Compile ``x.str[key]``, ``constant[key]``, ``matrix[:, key]`` or ``basis[number]``."""
        match tree.value, tree.slice:
            case ast.Attribute(value=owner, attr="str"), key:
                return self._operation(".str[]", _Arguments([owner, key]))
            case owner, key if self._is_constant(owner):
                container = self._constant_value(owner)
                if self._is_constant(key):
                    return Constant(fold_subscript(container, self._constant_value(key)))
                require(not isinstance(container, pd.Series))  # it would look up by label
                return self._operation("constant[]", _Arguments([key, owner]))
            case owner, ast.Tuple(elts=[ast.Slice(lower=None, upper=None, step=None), key]):
                return self._operation("[:,]", _Arguments([owner, key]))
            case owner, ast.Constant(value=int()) if operation_name(self._node(owner)) in BASES:
                # patsy's bases are DataFrames, in which a number selects a column.
                return self._operation("[:,]", _Arguments([owner, tree.slice]))
        raise UnsupportedError

    def _statistic(
        self, tree: ast.expr, name: str, arguments: _Arguments
    ) -> PendingStatistic | None:
        """Compile a call that summarises all rows, or return None if the call is something else."""
        max_positional = 2 if name.endswith(("quantile", "percentile")) else 1
        if name not in STATISTICS or not 1 <= len(arguments.positional) <= max_positional:
            return None
        summarised, *other_arguments = arguments.trees
        if arguments.has_keyword("axis") or isinstance(summarised, ast.List | ast.Tuple):
            return None  # np.max([x, z], axis=0) works within each row
        match summarised:
            case ast.Call(func=ast.Attribute(attr="rolling" | "expanding" | "ewm")):
                return None
            case ast.Call(func=ast.Attribute(attr="groupby")):  # x.groupby(zone).mean()
                operand_trees = self._interpreted_parts(summarised)
            case ast.Subscript(value=owner, slice=rows) if (  # x[zone == "A"].mean()
                varies_by_row(self._node(owner))
                and varies_by_row(self._node(rows))
                and all(map(self._is_constant, other_arguments))
            ):
                operand_trees = self._interpreted_parts(summarised)
            case _:
                unstarred = (x.value if isinstance(x, ast.Starred) else x for x in arguments.trees)
                operand_trees = tuple(x for x in unstarred if not self._is_constant(x))
        return PendingStatistic(tree, operand_trees, self._nodes(operand_trees))

    def _is_conversion_to_text(self, name: str, arguments: _Arguments) -> bool:
        """Recognise ``x.astype(str)``, ``x.astype("str")``, ``x.map(str)`` and ``x.apply(str)``."""
        if name not in (".astype", ".map", ".apply"):
            return False
        if len(arguments.positional) != 2 or arguments.keywords:
            return False
        target = self._node(arguments.positional[1])
        if not isinstance(target, Constant):
            return False
        if isinstance(target.value, str):
            return name == ".astype" and target.value == "str"
        return target.value is str

    def _transform(
        self, tree: ast.expr, name: str, arguments: _Arguments
    ) -> PendingTransform | None:
        """Compile a call of one of the ``LEARNERS``, or return None if the call is something else.

        ``pd.cut`` learns its breaks only if it is given a constant number of bands. Any other call
        of it is left to be compiled as an ordinary operation.
        """
        if self._is_conversion_to_text(name, arguments):
            name = "as_text"
            arguments = _Arguments(arguments.positional[:1])
        if name not in LEARNERS:
            return None
        learner = LEARNERS[name]
        try:
            option_trees = arguments.by_parameter(learner.signature)
        except UnsupportedError as error:
            if name == "pd.cut":
                return None
            raise TypeError(f"{name}() {error}") from None
        x = option_trees.pop("x")
        inputs = x if isinstance(x, tuple) else (x,)  # te() takes several
        # An option such as knots=x.quantile([0.5]) becomes a constant once that has been learnt.
        pending = [option for option in option_trees.values() if not self._is_constant(option)]
        if name == "pd.cut" and (pending or np.ndim(self._constant_value(option_trees["bins"]))):
            return None
        has_column_as_option = any(map(varies_by_row, self._nodes(pending)))
        if has_column_as_option or not all(map(varies_by_row, self._nodes(inputs))):
            raise TypeError(f"{name}() takes a column, and its other arguments must be constants")
        options = {
            keyword: self._constant_value(option)
            for keyword, option in option_trees.items()
            if option not in pending
        }
        operand_trees = (*inputs, *pending)
        return PendingTransform(tree, operand_trees, self._nodes(operand_trees), learner, options)

    def _interpreted_parts(self, tree: ast.expr) -> tuple[ast.expr, ...]:
        """Return the largest subtrees of code for Python that the interpreter should compute.

        In ``f(np.log(x), lambda v: v + z)`` they are ``np.log(x)`` and ``z``.
        """

        def search(parent: ast.expr, outer_variables: set[str]) -> Iterator[ast.expr]:
            for child, declared in syntax.children_with_variables(parent):
                local_variables = outer_variables | declared
                is_callee = isinstance(parent, ast.Call) and child is parent.func
                if is_callee or syntax.names_in(child) & local_variables:
                    yield from search(child, local_variables)
                elif _is_interpreted_within_user_code(self._node(child)):
                    yield child
                elif not self._is_constant(child):
                    yield from search(child, local_variables)

        return tuple(search(tree, set()))


def compile_code(
    code: str, columns: tuple[str, ...], constants: Mapping[str, Any], is_trusted: bool
) -> Program:
    """Compile code whose variables are the names in ``columns`` and the keys of ``constants``."""
    return _Compiler(columns, constants, is_trusted).program(syntax.parse(code))

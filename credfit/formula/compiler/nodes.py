"""The compiled form of a formula's expression: a tree of columns, constants and operations.

For example, ``np.log(x) - 1`` is ``Call("-", (Call("np.log", (Column("x"),)), Constant(1)))``. The
module ``program`` builds this tree from Python's syntax tree, and the interpreter evaluates it on a
table. In this file a *node* belongs to the compiled tree, and an ``ast.expr`` to the syntax tree.

A *pending* node stands for something that must first be learnt from the rows of the fit. The fit
replaces each in turn, so that a fitted expression has none.
"""

import ast
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from credfit.formula.operations.transforms import Learner


@dataclass(frozen=True)
class Column:
    name: str


@dataclass(frozen=True)
class Constant:
    value: Any


@dataclass(frozen=True, eq=False)
class Call:
    """A known operation, which computes each row from that row alone.

    ``name`` is its key in the table of operations. ``options`` are the arguments that must be
    constants, such as the breaks of ``pd.cut``, and ``operands`` are the other arguments.
    """

    name: str
    operands: tuple["Node", ...]
    options: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class UserCode:
    """Code for which credfit has no operation, such as a call of the user's function.

    The interpreter computes the ``operands``. Python then evaluates ``tree``, with their values in
    the places of the subtrees that ``operand_trees`` lists in the same order.
    """

    tree: ast.expr
    operand_trees: tuple[ast.expr, ...]
    operands: tuple["Node", ...]


@dataclass(frozen=True, eq=False)
class PendingStatistic:
    """A summary of all rows, such as ``x.mean()``. The fit replaces it by a constant.

    The fields are those of `UserCode`, but Python evaluates ``tree`` only once, at the fit.
    """

    tree: ast.expr
    operand_trees: tuple[ast.expr, ...]
    operands: tuple["Node", ...]


@dataclass(frozen=True, eq=False)
class PendingTransform:
    """A transform such as ``bs(x, df=4)``. The fit replaces it by a `Call` with what it has learnt.

    ``tree`` is the call as written. ``operands`` are its arguments that are not constants, and
    ``operand_trees`` are their syntax. ``learner`` learns from them and the constant ``options``.
    """

    tree: ast.expr
    operand_trees: tuple[ast.expr, ...]
    operands: tuple["Node", ...]
    learner: Learner
    options: dict[str, Any]


Pending: TypeAlias = PendingStatistic | PendingTransform
Node: TypeAlias = Column | Constant | Call | UserCode | Pending


def _operands_of(node: Node) -> tuple[Node, ...]:
    return () if isinstance(node, Column | Constant) else node.operands


def walk(node: Node) -> Iterator[Node]:
    """Yield a node and all below it, each after its operands."""
    for operand in _operands_of(node):
        yield from walk(operand)
    yield node


def varies_by_row(node: Node) -> bool:
    """Tell whether a node uses a column other than through a statistic."""
    if isinstance(node, PendingStatistic):
        return False
    return isinstance(node, Column) or any(map(varies_by_row, _operands_of(node)))


def operation_name(node: Node) -> str | None:
    """Return the operation that a node applies, or will apply once it is no longer pending."""
    if isinstance(node, PendingTransform):
        return node.learner.operation
    return node.name if isinstance(node, Call) else None


@dataclass(frozen=True)
class Program:
    """A compiled expression.

    Attributes
    ----------
    tree
        The syntax tree of the whole expression.
    inner_tree
        The part of ``tree`` inside any outer calls of patsy's ``C()`` and ``I()``.
    root
        The compiled form of ``inner_tree``.
    factor_options
        The ``contrast`` and ``levels`` that an outer ``C()`` gives. The dictionary is empty for a
        bare ``C(x)``, and is None if there is no ``C()``.
    """

    tree: ast.expr
    inner_tree: ast.expr
    root: Node
    factor_options: dict[str, Node] | None

    @property
    def nodes(self) -> list[Node]:
        """Every node, each after its operands, with those of the factor's options last."""
        roots = [self.root, *(self.factor_options or {}).values()]
        return [node for root in roots for node in walk(root)]

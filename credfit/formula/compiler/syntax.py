"""Helpers for reading and rewriting the Python syntax tree (``ast``) of a formula's expression.

Nothing here evaluates code. In a formula, a column is written by its name, or as ``Q("name")`` if
the name is not a plain identifier. A *local variable* is one that a lambda or a comprehension
declares inside the expression, such as ``v`` in ``x.map(lambda v: v + 1)``.
"""

import ast
import copy
import keyword
from collections.abc import Iterator, Mapping

# The short name of each module that a formula may use without importing it.
MODULES = {"np": "np", "numpy": "np", "pd": "pd", "pandas": "pd"}
# The built-ins of Python that the compiler recognises by name.
BUILTINS = (
    *("int", "float", "str", "bool", "object", "set"),
    *("len", "abs", "round", "min", "max", "sum"),
)
# In compiled code, a column with one of these names is written Q("name").
RESERVED_NAMES = {*MODULES, *BUILTINS}

_COMPREHENSIONS = (ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)


def parse(code: str) -> ast.expr:
    return ast.parse(code, mode="eval").body


def dotted(node: ast.AST) -> str | None:
    """Return the text of a name or of a dotted name such as ``np.log``, and otherwise None."""
    if isinstance(node, ast.Attribute):
        owner = dotted(node.value)
        return None if owner is None else f"{owner}.{node.attr}"
    return node.id if isinstance(node, ast.Name) else None


def standard_name(node: ast.AST) -> str | None:
    """Return a node's dotted name, with a leading numpy or pandas shortened to np or pd."""
    name = dotted(node)
    if name is None or "." not in name:
        return name
    first, _, rest = name.partition(".")
    return f"{MODULES.get(first, first)}.{rest}"


def quoted_name(node: ast.AST) -> str | None:
    """Return the name in ``Q("name")``, and None for any other node."""
    match node:
        case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))], keywords=[]):
            return name
    return None


def column_name(node: ast.AST) -> str | None:
    """Return the column that a bare name or ``Q("name")`` stands for, and None for other nodes."""
    return dotted(node) or quoted_name(node)


def is_plain_name(name: str) -> bool:
    """Tell whether a name can stand for a column or a constant in code, without ``Q()``."""
    # Python normalises other identifiers, so that a column named with the micro sign would be lost.
    is_identifier = name.isascii() and name.isidentifier() and not keyword.iskeyword(name)
    return is_identifier and name not in RESERVED_NAMES


def column_node(name: str) -> ast.expr:
    """Return the node that refers to a column: its bare name if possible, or ``Q("name")``."""
    return ast.Name(name, ast.Load()) if is_plain_name(name) else quoted_node(name)


def quoted_node(name: str) -> ast.expr:
    return ast.Call(ast.Name("Q", ast.Load()), [ast.Constant(name)], [])


def names_in(node: ast.AST) -> set[str]:
    return {part.id for part in ast.walk(node) if isinstance(part, ast.Name)}


def declared_variables(node: ast.AST) -> set[str]:
    """Return the parameters of a lambda or the loop variables of a comprehension, if it is one."""
    if isinstance(node, ast.Lambda):
        return {part.arg for part in ast.walk(node.args) if isinstance(part, ast.arg)}
    if isinstance(node, _COMPREHENSIONS):
        return {name for loop in node.generators for name in names_in(loop.target)}
    return set()


def _child_expressions(node: ast.AST) -> Iterator[ast.expr]:
    """Yield the nearest expressions below a node, looking through keywords and loop clauses."""
    for child in ast.iter_child_nodes(node):
        if isinstance(child, ast.expr):
            yield child
        else:
            yield from _child_expressions(child)


def children_with_variables(node: ast.AST) -> Iterator[tuple[ast.expr, set[str]]]:
    """Yield each child expression, with the local variables of this node that it can see.

    As in Python, a lambda's defaults and a comprehension's first iterable cannot see them.
    """
    outside: list[ast.expr | None] = []
    if isinstance(node, ast.Lambda):
        outside = [*node.args.defaults, *node.args.kw_defaults]
    elif isinstance(node, _COMPREHENSIONS):
        outside = [node.generators[0].iter]
    for child in _child_expressions(node):
        yield child, set() if child in outside else declared_variables(node)


def substitute(tree: ast.expr, replacements: Mapping[ast.expr, ast.expr]) -> ast.expr:
    """Return a copy of a tree, with some of its nodes replaced by others."""
    # deepcopy takes whatever is in its memo for the finished copy of the object with that id.
    return copy.deepcopy(tree, memo={id(old): new for old, new in replacements.items()})


def has_storable_value(node: ast.AST) -> bool:
    """Tell whether a node could be replaced by a variable that holds a copy of its value.

    That is not so for a slice, a starred argument or a field of an f-string, which cannot stand
    alone, nor for a lambda or a generator, which cannot be copied.
    """
    if isinstance(node, ast.Tuple):
        return all(has_storable_value(item) or isinstance(item, ast.Starred) for item in node.elts)
    unstorable = (ast.Slice, ast.Starred, ast.FormattedValue, ast.Lambda, ast.GeneratorExp)
    return not isinstance(node, unstorable)

"""Small questions about a syntax tree."""

import ast
import copy
import keyword
from collections.abc import Iterator, Mapping
from typing import Any

MODULES = {"np": "np", "numpy": "np", "pd": "pd", "pandas": "pd"}
_BUILT_IN = (int, float, str, bool, object, len, abs, round, min, max, sum, set)
BUILT_IN = tuple(function.__name__ for function in _BUILT_IN)
RESERVED = {*MODULES, *BUILT_IN}  # a column with one of these names is written Q("name")
_COMPREHENSIONS = (ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)


def parse(code: str) -> ast.expr:
    return ast.parse(code, mode="eval").body


def dotted(node: ast.AST) -> str | None:
    """The text of a name, or of a chain such as ``np.log``."""
    if isinstance(node, ast.Attribute):
        return (owner := dotted(node.value)) and f"{owner}.{node.attr}"
    return node.id if isinstance(node, ast.Name) else None


def spelling(node: ast.AST) -> str | None:
    """The same, with numpy and pandas under their short names."""
    first, dot, rest = (dotted(node) or "").partition(".")
    return (MODULES.get(first, first) + dot + rest if dot else first) or None


def quoted_name(node: ast.AST) -> str | None:
    """The name in ``Q("name")``."""
    match node:
        case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))], keywords=[]):
            return name
    return None


def column_node(name: str) -> ast.expr:
    is_plain = name.isascii() and name.isidentifier() and not keyword.iskeyword(name)
    if is_plain and name not in RESERVED:
        return ast.Name(name, ast.Load())
    return ast.Call(ast.Name("Q", ast.Load()), [ast.Constant(name)], [])


def children(node: ast.AST) -> Iterator[ast.expr]:
    """The nearest expressions below a node."""
    for child in ast.iter_child_nodes(node):
        if isinstance(child, ast.expr):
            yield child
        else:
            yield from children(child)


def declared(node: ast.AST) -> set[str]:
    """The variables of a lambda or a comprehension."""
    if isinstance(node, ast.Lambda):
        return {part.arg for part in ast.walk(node.args) if isinstance(part, ast.arg)}
    loops = node.generators if isinstance(node, _COMPREHENSIONS) else ()
    return {n.id for loop in loops for n in ast.walk(loop.target) if isinstance(n, ast.Name)}


def inner_parts(node: ast.AST) -> Iterator[tuple[ast.expr, set[str]]]:
    """Each child, with the variables that this node declares for it."""
    outer: list[Any] = []
    if isinstance(node, ast.Lambda):
        outer = [*node.args.defaults, *node.args.kw_defaults]
    elif isinstance(node, _COMPREHENSIONS):
        outer = [node.generators[0].iter]
    return ((child, set() if child in outer else declared(node)) for child in children(node))


def replace_children(node: ast.AST, new: Mapping[ast.expr, ast.expr]) -> None:
    for name, value in ast.iter_fields(node):
        for i, child in enumerate(value if isinstance(value, list) else [value]):
            if isinstance(child, ast.expr) and isinstance(value, list):
                value[i] = new.get(child, child)
            elif isinstance(child, ast.expr):
                setattr(node, name, new.get(child, child))
            elif isinstance(child, ast.AST):
                replace_children(child, new)


def unparse_with(tree: ast.expr, old: ast.expr, new: ast.expr) -> str:
    """The code of a tree with one node in the place of another."""
    return ast.unparse(copy.deepcopy(tree, {id(old): new}))


def names_in(node: ast.AST) -> set[str]:
    return {part.id for part in ast.walk(node) if isinstance(part, ast.Name)}


def is_whole_value(node: ast.AST) -> bool:
    """False for the parts that have no value of their own, or none that can be copied."""
    if isinstance(node, ast.Tuple):
        return all(is_whole_value(part) or isinstance(part, ast.Starred) for part in node.elts)
    parts = (ast.Slice, ast.Starred, ast.Lambda, ast.GeneratorExp, ast.FormattedValue)
    return not isinstance(node, parts)

"""Evaluating a part of a formula with Python itself, as patsy does.

This is the only place where credfit runs code as Python, and it runs whatever it is given. It is
for formulas that the user typed in this process: their constants, their statistics, and any code
for which credfit has no operation of its own. Nothing from a saved file may be passed to it.
"""

import ast
from collections.abc import Mapping
from typing import Any

from credfit.formula.compiler import syntax


def evaluate(
    tree: ast.expr, variables: Mapping[str, Any], known_parts: Mapping[ast.expr, Any] | None = None
) -> Any:
    """Return the value of a syntax tree, whose names are ``variables`` or Python's built-ins.

    ``known_parts`` gives the values of some nodes of the tree, which are then not evaluated.
    """
    # The names must be globals, since lambdas and comprehensions cannot see the locals of eval.
    namespace = {**variables, "__name__": __name__}
    placeholders: dict[ast.expr, ast.expr] = {}
    for number, (part, value) in enumerate((known_parts or {}).items()):
        name = f"<part {number}>"  # it is no identifier, and so cannot clash with a user's name
        namespace[name] = value
        placeholders[part] = ast.Name(name, ast.Load())
    expression = ast.fix_missing_locations(ast.Expression(syntax.substitute(tree, placeholders)))
    return eval(compile(expression, "<formula>", "eval"), namespace)

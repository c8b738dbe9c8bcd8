"""Our spelling of what people bring from R."""

import ast
import difflib
import re
from collections.abc import Iterable

import numpy as np

_FACTOR, _OFFSET = "Write C(x).", "Pass the column as offset=, or the time insured as exposure=."
_FROM_R = {
    **dict.fromkeys(("factor", "as.factor", "ordered", "as.character"), _FACTOR),
    "offset": _OFFSET,
    "relevel": "Write C(x, Treatment('the base level')).",
    "as.numeric": "Write x.astype(float).",
    "as.integer": "Write x.astype(int).",
    "is.na": "Write x.isna().",
    "ifelse": "Write np.where(condition, a, b).",
    "pmin": "Write np.minimum(a, b).",
    "pmax": "Write np.maximum(a, b).",
    "cut": "Write pd.cut(x, breaks).",
    "qcut": "Write pd.qcut(x, 4).",
    "c": "Write a list as [1, 2], and a factor as C(x).",
    "ln": "Write log(x).",
    "sd": "Write x.std().",
    "ceiling": "Write np.ceil(x).",
    "interaction": "Write a:b.",
    "substr": "Write x.str[start:stop].",
    "s": "A smooth is a term of its own, as in y ~ s(x). Inside another, write ns(x, df=4).",
    "TRUE": "Write True.",
    "FALSE": "Write False.",
    "Inf": "Write np.inf.",
    "NA": "Write np.nan.",
}
_SIGNS = {
    r"Boundary\s*\.\s*knots": "For Boundary.knots, write lower_bound= and upper_bound=.",
    r"%\s*in\s*%": "For %in%, write x.isin([...]).",
    r"\^": "For a square, write I(x**2); for all pairs of terms, (a + b + c)**2.",
    r"\w\s*\$\s*\w": "Name a column without its table.",
    r"&\s*&|\|\s*\||!(?!=)": "For and, or and not, write &, | and ~ inside I().",
    r"(^|[~+])\s*\.\s*($|[-+])": "A dot does not stand for the other columns: name them.",
}


def for_name(name: str) -> str | None:
    return _FROM_R.get(name)


def for_function(name: str, known: Iterable[str]) -> str:
    if hint := for_name(name):
        return hint
    if name in np.__all__ and callable(getattr(np, name)):
        return f"For numpy's, write np.{name}."
    near = difflib.get_close_matches(name, list(known), n=1, cutoff=0.75)
    return f"Did you mean {near[0]!r}?" if near else "Define or import it before the formula."


def for_text(code: str) -> str | None:
    """For a formula, or a part of one, that cannot be read."""
    bare = re.sub(r"'[^']*'|\"[^\"]*\"", "''", code)
    called = re.findall(r"\b((?:as|is)\s*\.\s*\w+)\s*\(", bare)
    hints = [for_name(re.sub(r"\s", "", name)) for name in called]
    hints += [hint for sign, hint in _SIGNS.items() if re.search(sign, bare)]
    return next(filter(None, hints), None)


def for_tree(tree: ast.AST) -> str | None:
    """For ``x^2``, which Python reads as an exclusive or."""
    for node in ast.walk(tree):
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor):
            exponent = node.right
            while isinstance(exponent, ast.BinOp | ast.UnaryOp):  # ^ binds less tightly than these
                exponent = exponent.left if isinstance(exponent, ast.BinOp) else exponent.operand
            if type(getattr(exponent, "value", None)) in (int, float):
                return for_text("^")
    return None


def for_failure(code: str, cause: str) -> str:
    """What to say of an expression that raised an error."""
    if re.search(r"\blog\([^(),]*,\s*\d", code):
        return "log takes no base. Write np.log10(x), np.log2(x) or log(x) / log(base)"
    if "truth value" not in cause:
        return cause
    if re.search(r"(?<![.\w])(min|max)\(", code):
        return "min and max take single values. Write np.minimum(a, b) or np.maximum(a, b)"
    if re.search(r"[<>=][^()]*[&|][^()]*[<>=]", code):
        return "& and | bind before a comparison does. Write (a < 1) | (b > 2), with brackets"
    return "and, or, not, if and in take single values. Write &, |, ~, np.where or isin"

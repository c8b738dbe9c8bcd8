"""Advice for the error message when a formula has a habit from R, or a common slip of Python.

Each function returns a sentence that tells the user what to write instead. Those that may return
None do so when they recognise nothing.
"""

import ast
import difflib
import re
from collections.abc import Iterable

import numpy as np

_MIN_SIMILARITY = 0.75  # difflib's ratio, above which a name is taken for a misspelling of another

_POWER_HINT = "For a square, write I(x**2); for all pairs of terms, (a + b + c)**2."
_HINTS_BY_R_NAME = {
    **dict.fromkeys(("factor", "as.factor", "ordered", "as.character"), "Write C(x)."),
    "offset": "Pass the column as offset=, or the time insured as exposure=.",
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
    **dict.fromkeys(("ti", "t2"), "For a surface, write s(x, y), which holds both main effects."),
    "TRUE": "Write True.",
    "FALSE": "Write False.",
    "Inf": "Write np.inf.",
    "NA": "Write np.nan.",
}
# The patterns allow spaces within R's tokens, because patsy inserts some when it splits a formula.
_HINTS_BY_R_PATTERN = {
    r"Boundary\s*\.\s*knots": "For Boundary.knots, write lower_bound= and upper_bound=.",
    r"%\s*in\s*%": "For %in%, write x.isin([...]).",
    r"\^": _POWER_HINT,
    r"\w\s*\$\s*\w": "Name a column without its table.",
    r"&\s*&|\|\s*\||!(?!=)": "For and, or and not, write &, | and ~ inside I().",
    r"(^|[~+])\s*\.\s*($|[-+])": "A dot does not stand for the other columns: name them.",
}

_STRING_LITERAL = re.compile(r"'[^']*'|\"[^\"]*\"")
_DOTTED_R_CALL = re.compile(r"\b((?:as|is)\s*\.\s*\w+)\s*\(")  # as.factor( or is.na(
_LOG_WITH_BASE = re.compile(r"\blog\([^(),]*,\s*\d")  # log(x, 10)
_BUILTIN_MIN_OR_MAX = re.compile(r"(?<![.\w])(min|max)\(")
_UNBRACKETED_COMPARISONS = re.compile(r"[<>=][^()]*[&|][^()]*[<>=]")  # a < 1 | b > 2


def for_r_name(name: str) -> str | None:
    """Return credfit's spelling of a function or a constant of R."""
    return _HINTS_BY_R_NAME.get(name)


def for_unknown_function(name: str, known_functions: Iterable[str]) -> str:
    """Return advice on an undefined function, which may be R's, numpy's or a misspelling."""
    if hint := for_r_name(name):
        return hint
    if name in np.__all__ and callable(getattr(np, name)):
        return f"For numpy's function, write np.{name}."
    similar = difflib.get_close_matches(name, list(known_functions), n=1, cutoff=_MIN_SIMILARITY)
    return f"Did you mean {similar[0]!r}?" if similar else "Define or import it before the formula."


def for_smooth_of_dates(dates: str) -> str:
    """Return advice on a smooth whose input, with the code ``dates``, is a column of dates."""
    return (
        f"A smooth needs numbers. Write s({dates}.dt.year + {dates}.dt.dayofyear / 366) for a "
        f"trend, or s({dates}.dt.dayofyear) for the season."
    )


def for_text(code: str) -> str | None:
    """Return advice on the R syntax in a formula, or a part of one, that could not be parsed."""
    without_strings = _STRING_LITERAL.sub("''", code)
    for function in _DOTTED_R_CALL.findall(without_strings):
        if hint := for_r_name(re.sub(r"\s", "", function)):
            return hint
    for pattern, pattern_hint in _HINTS_BY_R_PATTERN.items():
        if re.search(pattern, without_strings):
            return pattern_hint
    return None


def for_caret_as_power(tree: ast.AST) -> str | None:
    """Return advice if a syntax tree has ``^`` before a number, which Python reads as "xor"."""
    for node in ast.walk(tree):
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor):
            # Python reads x^2 / 10 as x ^ (2 / 10), so the exponent is the leftmost operand.
            exponent = node.right
            while isinstance(exponent, ast.BinOp | ast.UnaryOp):
                exponent = exponent.left if isinstance(exponent, ast.BinOp) else exponent.operand
            if isinstance(exponent, ast.Constant) and type(exponent.value) in (int, float):
                return _POWER_HINT
    return None


def explain_failure(code: str, error_message: str) -> str:
    """Return why evaluating ``code`` failed: a known slip, or else the error's own message.

    The result follows a colon in the caller's sentence, and so has no final full stop.
    """
    if _LOG_WITH_BASE.search(code):
        return "log takes no base. Write np.log10(x), np.log2(x) or log(x) / log(base)"
    # numpy and pandas speak of an ambiguous "truth value" when a column is used as one boolean.
    if "truth value" not in error_message:
        return error_message
    if _BUILTIN_MIN_OR_MAX.search(code):
        return "min and max take single values. Write np.minimum(a, b) or np.maximum(a, b)"
    if _UNBRACKETED_COMPARISONS.search(code):
        return "& and | bind before a comparison does. Write (a < 1) | (b > 2), with brackets"
    return "and, or, not, if and in take single values. Write &, |, ~, np.where or isin"

"""Reading a smooth such as ``s(age, by=sex, k=20)`` from a formula, with mgcv's other spellings.

`credfit.formula.term_syntax` shows each *factor* of a formula, which is one Python expression, to
`parse_smooth`. A smooth in one input is a *curve*, and one in two inputs is a *surface*. As in
mgcv, ``te(x, y)`` is a surface too, and ``s(g, bs="re")`` is the credibility term ``(1 | g)``.

``scope`` maps the names of the user's variables to their values. Of the ``table``, only the column
names and dtypes are used.
"""

import ast
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from credfit.errors import DataError, check_choice, check_integer
from credfit.formula.compiler import hints, python, syntax
from credfit.formula.parsed_terms import ParsedCredibilityTerm, ParsedPenalisedTerm, ParsedSmooth
from credfit.formula.penalised import MAX_BASIS_SIZE, MIN_BASIS_SIZE, SHAPES

_DEFAULT_BASIS_SIZE = 10  # as for a curve in mgcv
_ARGUMENTS = ("k", "by", "shape", "knots")
_STARTS_LIKE_SMOOTH = re.compile(r"(s|te)\s*\(")

# This is what to write in the place of each argument that only mgcv or the R package gam has.
_HINTS_BY_R_ARGUMENT = {
    "df": "Write k= for the number of B-splines, or bs(x, df=5) for a spline without a penalty.",
    "fx": "For a spline without a penalty, write bs(x, df=5) or ns(x, df=5).",
    "sp": "To hold the smoothness, give its variance, as in fit(fixed={'var(s(x))': 0.01}).",
    "m": "Leave it out: every smooth is cubic, with a penalty on second differences.",
    "id": "Leave it out: the curves of s(x, by=factor) always share one variance.",
    "pc": "Leave it out: a smooth is 0 on average over the rows of the fit.",
}
# This is what to write in the place of each value of bs= in mgcv or in the R package scam.
_HINTS_BY_R_BASIS = {
    **dict.fromkeys(("cc", "cp"), "For a cyclic spline, write cc(x, df=5)."),
    **dict.fromkeys(("fs", "sz"), "For a curve in each level of a factor, write s(x, by=factor)."),
    "mrf": "Write (1 | region) for the regions, or s(long, lat) for a surface.",
    "mpi": 'Write s(x, shape="increasing").',
    "mpd": 'Write s(x, shape="decreasing").',
}
_ONLY_BASIS_HINT = "Every smooth is a cubic P-spline, so leave bs= out, as in s(x) or s(x, y)."


def _as_smooth_call(code: str) -> ast.Call | None:
    """Return the syntax tree of code that is one call of ``s`` or ``te``, and otherwise None."""
    if not _STARTS_LIKE_SMOOTH.match(code):
        return None
    try:
        call = syntax.parse(code)
    except SyntaxError:  # The error is reported when the code is parsed as an ordinary factor.
        return None
    return call if isinstance(call, ast.Call) and isinstance(call.func, ast.Name) else None


def _keywords_of(call: ast.Call) -> dict[str, ast.expr]:
    """Return a call's keyword arguments. ``by=None`` is the same as no ``by=``, for example."""
    return {
        keyword.arg or "**": keyword.value
        for keyword in call.keywords
        if not (isinstance(keyword.value, ast.Constant) and keyword.value.value is None)
    }


def _smooth_name(call: ast.Call) -> str:
    arguments = [ast.unparse(argument) for argument in call.args]
    if by := _keywords_of(call).get("by"):
        arguments.append(f"by={ast.unparse(by)}")
    return f"s({', '.join(arguments)})"


def name_of_spelling(code: str) -> str | None:
    """Return the name of the term that a call of ``s`` or ``te`` spells, or None for other code.

    For example, ``s(age, k=20, by=sex)`` has the name "s(age, by=sex)". Nothing is evaluated.
    """
    call = _as_smooth_call(code)
    if call is None:
        return None
    if "bs" in _keywords_of(call):  # The only basis that a formula may name is "re".
        return ParsedCredibilityTerm(tuple(map(ast.unparse, call.args))).name
    return _smooth_name(call)


def _is_mgcv_tensor(call: ast.Call, table: Any) -> bool:
    """Say whether a call of ``te`` is mgcv's, on two columns, and not patsy's, on spline bases."""
    are_columns = all(syntax.column_name(argument) in table.columns for argument in call.args)
    return len(call.args) == 2 and are_columns and "constraints" not in _keywords_of(call)


def parse_smooth(code: str, table: Any, scope: Mapping[str, Any]) -> ParsedPenalisedTerm | None:
    """Parse a factor of the form ``s(...)``, or ``te(x, y)`` on two columns.

    Return None for any other factor, and also if the user has defined a function of that name.
    """
    call = _as_smooth_call(code)
    if call is None:
        return None
    function = ast.unparse(call.func)
    if callable(scope.get(function)) or (function == "te" and not _is_mgcv_tensor(call, table)):
        return None
    inputs = tuple(ast.unparse(argument) for argument in call.args)
    if not 1 <= len(inputs) <= 2:
        raise DataError(f"{code} is not known. Write s(x) for a curve, or s(x, y) for a surface.")
    if len(set(inputs)) < len(inputs):
        raise DataError(f"{code} has the same input twice. Write s({inputs[0]}).")

    keywords = _keywords_of(call)
    if "bs" in keywords:
        return _parse_random_effect(code, inputs, keywords, scope)
    _refuse_unknown_arguments(code, keywords)
    _refuse_time_columns(code, call, table)
    by = ast.unparse(keywords.pop("by")) if "by" in keywords else None
    if by in inputs:
        raise DataError(f"{code} has {by} both as an input and in by=. Leave by= out.")
    values = {name: _evaluate(code, name, argument, scope) for name, argument in keywords.items()}
    shape = _checked_shape(code, values.get("shape"), inputs)
    knots = _checked_knots(code, values.get("knots"), inputs)
    k = _checked_basis_size(code, values.get("k"))
    if k is None and not isinstance(knots, tuple):
        k = _DEFAULT_BASIS_SIZE
    return ParsedSmooth(_smooth_name(call), inputs, k, by, shape, knots)


def _evaluate(code: str, name: str, argument: ast.expr, scope: Mapping[str, Any]) -> Any:
    """Evaluate the argument of this name in the smooth whose text is ``code``."""
    try:
        return python.evaluate(argument, {"np": np, "pd": pd, **scope})
    except Exception as error:  # The user's expression can raise anything.
        advice = ""
        if isinstance(argument, ast.Name) and argument.id in (*SHAPES, "quantile", "re"):
            advice = f' Write {name}="{argument.id}", with quotes.'
        elif isinstance(argument, ast.Call) and syntax.dotted(argument.func) == "c":
            advice = " Write a list as [1, 2]." if name == "knots" else " Give one value."
        raise DataError(f"In {code}, {name} cannot be evaluated: {error}.{advice}") from error


def _parse_random_effect(
    code: str, inputs: tuple[str, ...], keywords: dict[str, ast.expr], scope: Mapping[str, Any]
) -> ParsedCredibilityTerm:
    """Parse a smooth that has ``bs=``. Of mgcv's bases, only "re" on one factor is accepted."""
    basis = str(_evaluate(code, "bs", keywords["bs"], scope))
    if basis != "re":
        raise DataError(f"{code} is not known. {_HINTS_BY_R_BASIS.get(basis, _ONLY_BASIS_HINT)}")
    # In mgcv, a second input or a by= gives random slopes if it is numeric.
    if len(inputs) > 1 or len(keywords) > 1:
        raise DataError(
            f"{code} is not known. Write (1 | g) for the levels of one factor, or (1 | a:b) for "
            "pairs of levels. For random slopes, use Hachemeister."
        )
    return ParsedCredibilityTerm(inputs)


def _refuse_unknown_arguments(code: str, keywords: dict[str, ast.expr]) -> None:
    for name in keywords:
        if name not in _ARGUMENTS:
            advice = _HINTS_BY_R_ARGUMENT.get(name, "A smooth takes k=, by=, shape= and knots=.")
            raise DataError(f"In {code}, the argument {name} is not known. {advice}")


def _refuse_time_columns(code: str, call: ast.Call, table: Any) -> None:
    """Refuse an input that is a column of dates, periods or durations, which are not numbers."""
    for argument in call.args:
        name = syntax.column_name(argument)
        if name not in table.columns:
            continue
        dtype = table.dtypes[name]
        text = ast.unparse(argument)
        if isinstance(dtype, pd.PeriodDtype) or getattr(dtype, "kind", None) == "M":
            raise DataError(f"In {code}, {text} holds dates. {hints.for_smooth_of_dates(text)}")
        if getattr(dtype, "kind", None) == "m":
            raise DataError(f"In {code}, {text} holds durations. Write s({text}.dt.days).")


def _checked_basis_size(code: str, k: Any) -> int | None:
    if k is None:
        return None
    check_integer(f"In {code}, k", k if np.ndim(k) == 0 else list(k), MIN_BASIS_SIZE)
    if k > MAX_BASIS_SIZE:
        raise DataError(
            f"In {code}, k may be {MAX_BASIS_SIZE} at most. The penalty sets the wiggliness."
        )
    return int(k)


def _checked_shape(code: str, shape: Any, inputs: tuple[str, ...]) -> str | None:
    if shape is None:
        return None
    check_choice(f"In {code}, shape", shape, SHAPES)
    if len(inputs) > 1:
        raise DataError(
            f"{code} is a surface, and only a curve takes shape=. Leave it out, or give each input "
            f'a curve of its own, as in s({inputs[0]}, shape="{shape}").'
        )
    return str(shape)


def _checked_knots(
    code: str, knots: Any, inputs: tuple[str, ...]
) -> str | tuple[float, ...] | None:
    """Return None, "quantile", or the distinct numbers of the user's list in increasing order."""
    if knots is None:
        return None
    if len(inputs) > 1:
        raise DataError(
            f"{code} is a surface, and only a curve takes knots=. Leave it out, and take the log "
            "of a skewed input."
        )
    if isinstance(knots, str) and knots == "quantile":
        return "quantile"
    refusal = DataError(
        f'In {code}, knots must be "quantile" or a list of finite numbers. For the number of '
        "B-splines, write k=."
    )
    try:
        numbers = np.asarray(knots, dtype=float)
    except (TypeError, ValueError):
        raise refusal from None
    if numbers.ndim != 1 or not len(numbers) or not np.isfinite(numbers).all():
        raise refusal
    return tuple(np.unique(numbers).tolist())

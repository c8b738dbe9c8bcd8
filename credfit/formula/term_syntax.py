"""Separating the penalised terms of a formula's text from the terms that patsy understands.

credfit adds two kinds of *penalised* term to patsy's formula language: the *credibility term*
``(1 | g)``, which is lme4's random intercept, and the *smooth* ``s(x)`` or ``s(x, y)``, as in mgcv.
`split_formula` is called when a model is made from a formula. It leaves the arguments of a smooth
to `credfit.formula.smooth_syntax`.

A term is a product of *factors*, and a factor is one Python expression, held here as its code.
``scope`` maps the names of the user's variables to their values.
"""

import ast
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from credfit.errors import DataError
from credfit.formula.coding import TermNames, parse
from credfit.formula.compiler import syntax
from credfit.formula.parsed_terms import ParsedCredibilityTerm, ParsedPenalisedTerm, ParsedSmooth
from credfit.formula.smooth_syntax import parse_smooth

_STRING_LITERAL = re.compile(r"'(?:\\.|[^'\\])*'|\"(?:\\.|[^\"\\])*\"")
_BRACKET_OR_BAR = re.compile(r"[][(){}|]")
_ENDS_IN_CALLABLE = re.compile(r"[\w\])]\s*$")  # A "(" after such text opens a function call.


@dataclass
class _OpenBracket:
    """A bracket that has been opened and not yet closed, while the text is scanned.

    It ``is_python`` if it is a call, an index or a literal, or lies within one. Otherwise it groups
    terms. ``bars`` has the positions of the "|" signs that lie directly inside it.
    """

    position: int
    is_python: bool
    bars: list[int] = field(default_factory=list)


def _brackets_with_bar(text: str) -> Iterator[tuple[int, int, int]]:
    """Yield the positions of "(", "|" and ")" for each ``(a | b)`` that is outside Python code."""
    # Signs inside string literals do not count. Blanking them keeps all positions as they are.
    blanked = _STRING_LITERAL.sub(lambda literal: "_" * len(literal[0]), text)
    stack: list[_OpenBracket] = []
    for match in _BRACKET_OR_BAR.finditer(blanked):
        sign = match[0]
        position = match.start()
        if sign in "([{":
            opens_python = sign != "(" or bool(_ENDS_IN_CALLABLE.search(blanked[:position]))
            is_within_python = any(bracket.is_python for bracket in stack)
            stack.append(_OpenBracket(position, opens_python or is_within_python))
        elif sign == "|" and stack:
            stack[-1].bars.append(position)
        elif stack:
            bracket = stack.pop()
            if bracket.bars and not bracket.is_python:
                yield bracket.position, bracket.bars[0], position


def _is_random_slope(left: str, right: str, table: Any) -> bool:
    """Say whether ``(left | right)`` is meant as lme4's random slope, and not as Python's "or".

    It is if the left side has an intercept term, as in ``1 + x`` or ``x + 0``. It is also if the
    left side names a column, and some column named on either side is neither Boolean nor of the
    object dtype (which may hold Booleans).
    """
    if re.match(r"-?[01]\s*($|\+)", left) or re.search(r"\+\s*[01]$", left):
        return True
    names = [name for name in re.split(r"\s*\+\s*", left) if name in table.columns]
    if names and right in table.columns:
        names.append(right)
    dtypes = [table.dtypes[name] for name in names]
    return any(dtype != "object" and not pd.api.types.is_bool_dtype(dtype) for dtype in dtypes)


def _parse_credibility_terms(grouping: str) -> list[ParsedPenalisedTerm]:
    """Parse the text after the bar. A nesting such as ``a/b`` gives two terms, a and a:b."""
    _, terms = parse(f"0 + {grouping}")
    terms = [term for term in terms if term]  # An intercept is the empty term.
    if not terms:
        raise DataError("A credibility term needs a column after its bar, as in (1 | postcode).")
    return [ParsedCredibilityTerm(term) for term in terms]


def _replace_credibility_terms(
    text: str, table: Any
) -> tuple[str, dict[str, list[ParsedPenalisedTerm]]]:
    """Replace each ``(1 | g)`` by a placeholder name that patsy can parse.

    Return the new text, and the credibility terms that each placeholder stands for. Equal brackets
    share a placeholder, so that patsy can remove one with a minus sign like any other term.
    """
    new_text = text
    terms_of_placeholder: dict[str, list[ParsedPenalisedTerm]] = {}
    # Work from the end, so that a replacement does not shift the brackets that are still to come.
    for start, bar, stop in reversed(list(_brackets_with_bar(text))):
        left = text[start + 1 : bar].strip()
        right = text[bar:stop].lstrip("| ").strip()
        if left == "1":
            terms = _parse_credibility_terms(right)
            existing = [name for name, other in terms_of_placeholder.items() if other == terms]
            placeholder = existing[0] if existing else f"credibility_term__{start}"
            terms_of_placeholder[placeholder] = terms
            new_text = f"{new_text[:start]} {placeholder} {new_text[stop + 1 :]}"
        elif _is_random_slope(left, right, table):
            raise DataError(
                f"{text[start : stop + 1]} is a random slope, which no credibility term has. "
                f"Write (1 | {right}), or use Hachemeister. For Python's or, write I(a | b)."
            )
    return new_text, terms_of_placeholder


def _column_of_levels(code: str, table: Any) -> str | None:
    """Return the column that the code names, bare or within ``C()``. Otherwise return None."""
    try:
        tree = syntax.parse(code)
    except SyntaxError:  # The error is reported when the factor is compiled.
        return None
    if isinstance(tree, ast.Call) and syntax.dotted(tree.func) == "C" and tree.args:
        tree = tree.args[0]
    name = syntax.column_name(tree)
    return name if name in table.columns else None


def _is_column_of_numbers(code: str, table: Any) -> bool:
    name = _column_of_levels(code, table)
    if name is None or code.startswith("C("):
        return False
    return getattr(table.dtypes[name], "kind", "O") in "iuf"


def _has_levels_of(code: str, by: str, table: Any) -> bool:
    """Say whether a factor is the one in a smooth's ``by=``, or another spelling of its levels.

    For example, ``C(sex, Treatment('m'))`` has the levels of ``sex``.
    """
    column = _column_of_levels(by, table)
    if column is not None:
        return _column_of_levels(code, table) == column and not _is_column_of_numbers(code, table)
    try:
        return ast.unparse(syntax.parse(code)) == by  # patsy has its own spacing and quotes.
    except SyntaxError:
        return False


def _with_main_effects(
    unpenalised: TermNames, penalised: list[ParsedPenalisedTerm], table: Any
) -> tuple[TermNames, list[ParsedPenalisedTerm]]:
    """Add the main effect of each factor in a ``by=``, unless the formula has it already.

    Every curve is centred, so only the main effect lets the levels differ on average. If the
    formula spells the factor in another way, then the smooth takes over that spelling.
    """
    unpenalised = list(unpenalised)
    completed = []
    for term in penalised:
        if not isinstance(term, ParsedSmooth) or term.by is None:
            completed.append(term)
            continue
        main_effects_first = (code for other in sorted(unpenalised, key=len) for code in other)
        spellings = [code for code in main_effects_first if _has_levels_of(code, term.by, table)]
        by = spellings[0] if spellings else term.by
        if (by,) not in unpenalised:
            unpenalised.append((by,))
        completed.append(replace(term, by=by))
    return unpenalised, completed


def _distinct_with_smooths_last(terms: list[ParsedPenalisedTerm]) -> list[ParsedPenalisedTerm]:
    """Keep the first term of each set of factors, and refuse a smooth in two different forms."""
    first_by_factors: dict[frozenset[str], ParsedPenalisedTerm] = {}
    for term in sorted(terms, key=lambda term: isinstance(term, ParsedSmooth)):
        first = first_by_factors.setdefault(frozenset(term.code_by_factor), term)
        if not isinstance(first, ParsedSmooth) or not isinstance(term, ParsedSmooth):
            continue
        if (first.k, first.shape, first.knots) != (term.k, term.shape, term.knots):
            raise DataError(f"The formula has {term.name} twice. Keep one.")
    return list(first_by_factors.values())


def split_formula(
    text: str, table: Any, scope: Mapping[str, Any]
) -> tuple[str | None, TermNames, list[ParsedPenalisedTerm]]:
    """Parse a formula. Of the table, only the column names and dtypes are used.

    Returns
    -------
    response
        The code of the response, or None if there is none.
    unpenalised
        The ordinary terms, each as the names of its factors. They include the main effect of each
        factor in a smooth's ``by=``.
    penalised
        The credibility terms, followed by the smooths.
    """
    terms_of_placeholder: dict[str, list[ParsedPenalisedTerm]] = {}
    if isinstance(text, str):  # Anything else is refused by parse.
        text, terms_of_placeholder = _replace_credibility_terms(text, table)
    response, terms = parse(text)

    unpenalised = []
    penalised = []
    for term in terms:
        penalised_in_term = []
        for code in term:
            if code in terms_of_placeholder:
                penalised_in_term += terms_of_placeholder[code]
            elif smooth := parse_smooth(code, table, scope):
                penalised_in_term.append(smooth)
        if not penalised_in_term:
            unpenalised.append(term)
        elif len(term) == 1:
            penalised += penalised_in_term
        else:
            raise DataError(
                f"{penalised_in_term[0].name} cannot be part of an interaction. Write (1 | a:b) "
                "for pairs of levels, s(x, y) for a surface, or s(x, by=factor) for a curve in "
                "each level."
            )
    unpenalised, penalised = _with_main_effects(unpenalised, penalised, table)
    return response, unpenalised, _distinct_with_smooths_last(penalised)

"""Separating the penalised terms of a formula's text from the terms that patsy understands.

credfit adds two kinds of *penalised* term to patsy's formula language: the *credibility term*
``(1 | g)``, which is lme4's random intercept, and the *smooth* ``s(x)`` or ``s(x, y)``, as in mgcv.
`split_formula` is called when a model is made from a formula.

A term is a product of *factors*, and a factor is one Python expression, held here as its code.
``scope`` maps the names of the user's variables to their values.
"""

import ast
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from credfit.errors import DataError, check_integer
from credfit.formula.coding import TermNames, parse
from credfit.formula.compiler import python, syntax
from credfit.formula.penalised import MAX_BASIS_SIZE, MIN_BASIS_SIZE

_STRING_LITERAL = re.compile(r"'(?:\\.|[^'\\])*'|\"(?:\\.|[^\"\\])*\"")
_BRACKET_OR_BAR = re.compile(r"[][(){}|]")
_ENDS_IN_CALLABLE = re.compile(r"[\w\])]\s*$")  # A "(" after such text opens a function call.
_DEFAULT_BASIS_SIZE = 10  # as for a curve in mgcv


@dataclass(frozen=True)
class ParsedPenalisedTerm:
    """A credibility term or a smooth as it was written, before it has seen any data.

    ``inputs`` has the code of each factor. ``k`` is a smooth's number of B-splines for each input,
    and is None for a credibility term.
    """

    name: str
    inputs: tuple[str, ...]
    k: int | None = None

    @property
    def is_smooth(self) -> bool:
        return self.k is not None

    @property
    def factor_names(self) -> tuple[str, ...]:
        """The names of the inputs among all the factors of the formula.

        Those of a credibility term have a prefix, because in ``x + (1 | x)`` the same column is two
        factors: a number with a fixed effect, and a level with a random effect.
        """
        if self.is_smooth:
            return self.inputs
        return tuple(f"the level of {code}" for code in self.inputs)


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
    return [ParsedPenalisedTerm(f"1 | {':'.join(term)}", term) for term in terms]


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


def _parse_smooth(code: str, scope: Mapping[str, Any]) -> ParsedPenalisedTerm | None:
    """Parse a factor of the form ``s(...)``.

    Return None for any other factor, and also if the user has defined a function called ``s``.
    """
    if callable(scope.get("s")) or not re.match(r"s\s*\(", code):
        return None
    try:
        call = syntax.parse(code)
    except SyntaxError:  # The error is reported when the code is parsed as an ordinary factor.
        return None
    if not isinstance(call, ast.Call) or syntax.dotted(call.func) != "s":
        return None
    keywords = {keyword.arg: keyword.value for keyword in call.keywords}
    if keywords.keys() - {"k"} or not 1 <= len(call.args) <= 2:
        raise DataError(
            f"{code} is not known. Write s(x), s(x, k=20) or s(x, y). For a curve in each level of "
            "a factor, write factor:bs(x, df=5)."
        )
    k = _basis_size(code, keywords["k"], scope) if "k" in keywords else _DEFAULT_BASIS_SIZE
    inputs = tuple(ast.unparse(argument) for argument in call.args)
    if len(set(inputs)) < len(inputs):
        raise DataError(f"{code} has the same input twice. Write s({inputs[0]}).")
    return ParsedPenalisedTerm(f"s({', '.join(inputs)})", inputs, k)


def _basis_size(code: str, argument: ast.expr, scope: Mapping[str, Any]) -> int:
    """Evaluate and check the argument ``k=`` of the smooth whose text is ``code``."""
    try:
        k = python.evaluate(argument, scope)
    except Exception as error:  # The user's expression can raise anything.
        raise DataError(f"In {code}, k cannot be evaluated: {error}.") from error
    check_integer(f"In {code}, k", k, MIN_BASIS_SIZE)
    if k > MAX_BASIS_SIZE:
        raise DataError(
            f"In {code}, k may be {MAX_BASIS_SIZE} at most. The penalty sets the wiggliness."
        )
    return int(k)


def _distinct_with_smooths_last(terms: list[ParsedPenalisedTerm]) -> list[ParsedPenalisedTerm]:
    """Keep the first term of each set of factors, and refuse a smooth with two values of k."""
    first_by_factors: dict[frozenset[str], ParsedPenalisedTerm] = {}
    for term in sorted(terms, key=lambda term: term.is_smooth):
        first = first_by_factors.setdefault(frozenset(term.factor_names), term)
        if first.k != term.k:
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
        The ordinary terms, each as the names of its factors.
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
            elif smooth := _parse_smooth(code, scope):
                penalised_in_term.append(smooth)
        if not penalised_in_term:
            unpenalised.append(term)
        elif len(term) == 1:
            penalised += penalised_in_term
        else:
            raise DataError(
                f"{penalised_in_term[0].name} cannot be part of an interaction. Write "
                "(1 | a:b) for pairs of levels, s(x, y) for a surface, or factor:bs(x, df=5)."
            )
    return response, unpenalised, _distinct_with_smooths_last(penalised)

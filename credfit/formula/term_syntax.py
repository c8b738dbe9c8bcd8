"""Finding ``(1 | g)`` and ``s(x)`` in a formula, whose other terms are patsy's."""

import ast
import itertools
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from credfit.errors import DataError, check_whole
from credfit.formula import coding
from credfit.formula.compiler import python, syntax
from credfit.formula.penalised import LEAST_K, MOST_K

_QUOTED = re.compile(r"'(?:\\.|[^'\\])*'|\"(?:\\.|[^\"\\])*\"")
_STAND_IN = "credibility_term__{}"


@dataclass(frozen=True)
class Written:
    """A penalised term, with the code of each input. A credibility term has no ``k``."""

    name: str
    inputs: tuple[str, ...]
    k: int | None = None

    @property
    def factors(self) -> tuple[str, ...]:
        """Their names, which keep shrunk levels apart from the same column's free ones."""
        return self.inputs if self.k else tuple(f"the level of {code}" for code in self.inputs)


def _bars(text: str) -> Iterator[tuple[int, int, int]]:
    """Where each bracket with a bar of its own opens, has that bar, and closes. A call has none."""
    bare = _QUOTED.sub(lambda quoted: "_" * len(quoted[0]), text)
    opened: list[tuple[int, bool, list[int]]] = []
    for sign in re.finditer(r"[][(){}|]", bare):
        i = sign.start()
        if sign[0] in "([{":
            is_code = sign[0] != "(" or bool(re.search(r"[\w\])]\s*$", bare[:i]))
            opened.append((i, is_code or any(code for _, code, _ in opened), []))
        elif sign[0] == "|" and opened:
            opened[-1][2].append(i)
        elif opened:
            start, is_code, bars = opened.pop()
            if bars and not is_code:
                yield start, bars[0], i


def _is_slope(left: str, right: str, table: Any) -> bool:
    """Between flags or comparisons, a bar is Python's "or"."""
    if re.match(r"-?[01]\s*($|\+)", left) or re.search(r"\+\s*[01]$", left):
        return True
    kinds = [table.dtypes[name] for name in re.split(r"\s*\+\s*", left) if name in table.columns]
    kinds += [table.dtypes[right]] if kinds and right in table.columns else []
    return any(kind != "object" and not pd.api.types.is_bool_dtype(kind) for kind in kinds)


def _credibility(grouping: str) -> list[Written]:
    terms = [term for term in coding.parse(f"0 + {grouping}")[1] if term]
    if not terms:
        raise DataError("A credibility term needs a column after its bar, as in (1 | postcode).")
    return [Written(f"1 | {':'.join(term)}", term) for term in terms]


def _smooth(code: str, scope: Mapping[str, Any]) -> Written | None:
    if callable(scope.get("s")) or not re.match(r"s\s*\(", code):
        return None
    try:
        call = syntax.parse(code)
    except SyntaxError:
        return None
    if not isinstance(call, ast.Call) or syntax.dotted(call.func) != "s":
        return None
    options = {keyword.arg: keyword.value for keyword in call.keywords}
    if options.keys() - {"k"} or not 1 <= len(call.args) <= 2:
        raise DataError(
            f"{code} is not known. Write s(x), s(x, k=20) or s(x, y). For a curve in each level of "
            "a factor, write factor:bs(x, df=5)."
        )
    try:
        k = python.evaluate(options["k"], scope) if options else 10
    except Exception as error:  # whatever the caller wrote
        raise DataError(f"In {code}, k cannot be evaluated: {error}.") from error
    check_whole(f"In {code}, k", k, LEAST_K)
    if k > MOST_K:
        raise DataError(f"In {code}, k may be {MOST_K} at most. The penalty sets the wiggliness.")
    inputs = tuple(map(ast.unparse, call.args))
    if len(set(inputs)) < len(inputs):
        raise DataError(f"{code} has the same input twice. Write s({inputs[0]}).")
    return Written(f"s({', '.join(inputs)})", inputs, int(k))


def split_formula(
    text: str, table: Any, scope: Mapping[str, Any]
) -> tuple[str | None, coding.TermNames, list[Written]]:
    """The response, patsy's terms, and the penalised ones with the smooths last."""
    groupings, rest = dict[str, list[Written]](), text
    for start, bar, stop in reversed([*_bars(text)] if isinstance(text, str) else []):
        left, right = text[start + 1 : bar].strip(), text[bar:stop].lstrip("| ").strip()
        if left == "1":
            written = _credibility(right)
            name = next((n for n in groupings if groupings[n] == written), _STAND_IN.format(start))
            groupings[name] = written
            rest = f"{rest[:start]} {name} {rest[stop + 1 :]}"
        elif _is_slope(left, right, table):
            raise DataError(
                f"{text[start : stop + 1]} is a random slope, which no credibility term has. "
                f"Write (1 | {right}), or use Hachemeister. For Python's or, write I(a | b)."
            )
    response, terms = coding.parse(rest)
    plain, found = [], list[Written]()
    for term in terms:
        own = [groupings.get(code) or [*filter(None, [_smooth(code, scope)])] for code in term]
        if any(own) and len(term) > 1:
            raise DataError(
                f"{next(filter(None, own))[0].name} cannot be part of an interaction. Write "
                "(1 | a:b) for pairs of levels, s(x, y) for a surface, or factor:bs(x, df=5)."
            )
        found += itertools.chain(*own)
        plain += [] if any(own) else [term]
    distinct: dict[Any, Written] = {}
    for one in sorted(found, key=lambda written: bool(written.k)):
        if distinct.setdefault(frozenset(one.factors), one).k != one.k:
            raise DataError(f"The formula has {one.name} twice. Keep one.")
    return response, plain, list(distinct.values())

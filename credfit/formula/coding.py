"""What patsy does for us: parse the formula, choose the contrasts and name the coefficients.

It is shown one made-up row, never the table.
"""

import functools
import itertools
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
import patsy
from patsy.desc import Evaluator
from patsy.parse_formula import parse_formula
from patsy.util import SortAnythingKey
from scipy import sparse

from credfit.dataframes.labels import as_number, locate
from credfit.errors import DataError, listing, suggestion
from credfit.formula.compiler import hints
from credfit.formula.formula import Factor, Formula, Part, Term
from credfit.formula.operations.transforms import MAX_COLUMNS
from credfit.formula.orthogonal import to_orthogonal
from credfit.numerics.design import WIDE
from credfit.numerics.jet import Array

TermNames = list[tuple[str, ...]]  # each term as the names of its factors


@contextmanager
def _explaining(subject: str, hint: str | None = None) -> Iterator[None]:
    try:
        yield
    except DataError:
        raise
    except Exception as error:  # patsy also lets the tokenizer's and numpy's errors through
        raise DataError(f"{subject} cannot be used: {hint or error}") from error


def parse(text: str) -> tuple[str | None, TermNames]:
    """The response, if there is one, and the terms."""
    if not isinstance(text, str):
        raise DataError(f"A formula is text such as 'claims ~ age', not {type(text).__name__}.")
    with _explaining(f"The formula {text!r}", hints.for_text(text)):
        description = patsy.ModelDesc.from_formula(text)
    left = [factor.code for term in description.lhs_termlist for factor in term.factors]
    if len(left) > 1:
        raise DataError(f"The formula {text!r} has several responses. Wrap arithmetic in I().")
    terms = [tuple(factor.code for factor in term.factors) for term in description.rhs_termlist]
    if any(re.match(r"[01] \|", code) for term in terms for code in term):
        raise DataError(
            "A credibility term stands in brackets, as in (1 | postcode). The policyholder's own "
            "effect is named in groups=."
        )
    return left[0] if left else None, terms


def _only_factor(terms: Sequence[Any]) -> str | None:
    return terms[0].name() if len(terms) == 1 and len(terms[0].factors) == 1 else None


def arithmetic_notes(text: str, factors: Sequence[Factor]) -> list[str]:
    """Where a sign of the formula's grammar was evidently meant as arithmetic."""
    numeric = {factor.name for factor in factors if factor.levels is None}
    notes, waiting = [], [parse_formula(text)]
    while waiting:
        waiting += (node := waiting.pop()).args
        if node.type not in ("**", "*", ":", "/", "-") or len(node.args) != 2:
            continue
        terms = Evaluator().eval(node.args[0]).terms
        others = [] if node.type == "**" else Evaluator().eval(node.args[1]).terms
        left, right, typed = _only_factor(terms), _only_factor(others), node.origin.relevant_code()
        if left and (node.type == "**" or (left == right and node.type != "-")):
            fitted, meant = f"as {left} alone", typed.replace(":", "*")
        elif node.type == "/" and {left, right} <= numeric:
            fitted, meant = f"as {left} + {left}:{right}", typed
        elif node.type == "-" and right and terms and others[0] not in terms:
            fitted, meant = f"without {right}, as a term to remove", f"{terms[-1].name()} - {right}"
        else:
            continue
        notes.append(
            f"{typed} in the formula is fitted {fitted}. For arithmetic, write I({meant})."
        )
    return notes


def linear_constraint(names: Sequence[str], hypothesis: Any) -> tuple[Array, Array]:
    """R and q in R params = q, from a matrix, a pair or text such as "a = 0, b = c"."""
    with _explaining(f"The hypothesis {hypothesis!r}"):
        constraint = patsy.DesignInfo(list(names)).linear_constraint(hypothesis)
    return constraint.coefs, constraint.constants[:, 0]


def sorted_levels(levels: Any) -> list[Any]:
    return sorted(levels, key=SortAnythingKey)


def refuse_width(what: str, columns: int) -> None:
    if columns > MAX_COLUMNS:
        raise DataError(
            f"{what} would take {columns:,} design columns, and the limit is {MAX_COLUMNS:,}. "
            "An id belongs in groups=, a factor with many levels in (1 | factor), and a number "
            "that was read as text must be converted."
        )


def with_reference(
    name: str, contrast: Any, levels: list[Any], declared: list[Any]
) -> tuple[Any, list[str]]:
    """A contrast whose reference is a level that has rows, and a note if it may be another.

    patsy takes a whole number that is no level as a position among the ``declared`` ones.
    """
    if isinstance(contrast, str):
        raise DataError(f"In {name}, write the base level as Treatment({contrast!r}).")
    kind = type(contrast)
    named = getattr(contrast, "reference" if kind is patsy.Treatment else "omit", None)
    if kind not in (patsy.Treatment, patsy.Sum) or named is None or named in levels:
        return contrast, []
    is_position = isinstance(named, int) and -len(declared) <= named < len(declared)
    if is_position and named not in declared and declared[named] in levels:
        is_code = named >= 0 and not all(isinstance(as_number(level), str) for level in levels)
        note = f"{name} has no level {named}, so that is taken as a position, counted from 0: "
        note += f"the reference is {listing([declared[named]])}."
        return kind(declared[named]), [note] * is_code
    if (place := locate(pd.Index([named]), pd.Index(levels, tupleize_cols=False), name)[0]) >= 0:
        return kind(levels[place]), []
    instead = levels[0 if kind is patsy.Treatment else -1]
    note = f"No row has the reference level {listing([named])} of {name}, so the reference is "
    return kind(instead), [f"{note}{listing([instead])}. {suggestion(named, levels)}"]


def treatment_base(levels: list[Any], contrast: Any) -> int | None:
    """The reference level's position, or None under another kind of contrast."""
    if contrast is None or contrast is patsy.Treatment:
        return 0
    if not isinstance(contrast, patsy.Treatment):
        return None
    with _explaining(f"Treatment({contrast.reference!r})"):
        return int(np.argmin(contrast.code_without_intercept(levels).matrix.any(axis=1)))


def _design_info(terms: TermNames, factors: Sequence[Factor], contrasts: Sequence[Any]) -> Any:
    row = {
        f.name: np.zeros((1, f.size)) if f.levels is None else patsy.builtins.C([], c, f.levels)
        for f, c in zip(factors, contrasts, strict=True)
        if not f.is_shrunk
    }
    described = [patsy.Term([patsy.LookupFactor(name) for name in term]) for term in terms]
    with _explaining("The formula"):
        builders = patsy.design_matrix_builders(
            [described], lambda: iter([row]), patsy.EvalEnvironment([{}])
        )
    return builders[0]


def _part_keys(members: list[int], factors: Sequence[Factor]) -> list[tuple[Any, Any]]:
    """The parts that a product of factors needs, with the first numeric column running fastest."""
    categorical = tuple(i for i in members if factors[i].levels is not None)
    choices = [[(i, j) for j in range(factors[i].size)] for i in members if i not in categorical]
    return [(categorical, numeric[::-1]) for numeric in itertools.product(*reversed(choices))]


def _lay_out(keys: list[tuple[Any, Any]], factors: Sequence[Factor]) -> dict[Any, Part]:
    """The column of ones, the other dense columns, the narrow parts, and the wide ones last."""
    sizes = {key: math.prod(factors[i].size for i in key[0]) for key in [((), ()), *keys]}
    parts, start = {}, 0
    for key in sorted(sizes, key=lambda key: (bool(key[0]), sizes[key] > WIDE)):
        is_centred = bool(key[1]) and not key[0]
        centre = math.prod(factors[i].centres[j] for i, j in key[1]) if is_centred else 0.0
        parts[key] = Part(key[0], key[1], start, sizes[key], centre)
        start += sizes[key]
    refuse_width("The formula", start)
    return parts


def _coding_block(
    subterm: Any, members: list[int], factors: Sequence[Factor], parts: dict[Any, Part], width: int
) -> Any:
    """The rows of the coding matrix are design columns, and its columns the subterm's own."""
    lookups = {lookup.name(): lookup for lookup in subterm.factors}

    def matrix(factor: Factor) -> Any:
        if factor.name not in lookups:  # the sum over its levels
            return sparse.coo_array(np.ones((factor.size, 1)))
        contrast = subterm.contrast_matrices.get(lookups[factor.name])
        return (
            sparse.eye_array(factor.size) if contrast is None else sparse.coo_array(contrast.matrix)
        )

    matrices = [matrix(factors[i]) for i in members]
    if not subterm.num_columns:
        return sparse.coo_array((width, 0))
    product = functools.reduce(
        lambda left, right: sparse.kron(right, left, format="coo"),
        matrices or [sparse.eye_array(1)],
    ).tocoo()
    sizes = [factors[i].size for i in members]
    cell, variant = np.zeros((2, product.nnz), dtype=np.intp)
    positions = np.unravel_index(product.row, sizes, order="F") if sizes else ()
    for i, position in reversed(list(zip(members, positions, strict=True))):
        if factors[i].levels is None:
            variant = variant * factors[i].size + position
        else:
            cell = cell * factors[i].size + position
    own = [parts[key] for key in _part_keys(members, factors)]
    starts, centres = np.array([p.start for p in own]), np.array([p.centre for p in own])
    # A centred column gives its centre back through the column of ones.
    entries = np.r_[product.data, product.data * centres[variant]]
    places = np.r_[starts[variant] + cell, np.zeros_like(cell)], np.r_[product.col, product.col]
    return sparse.coo_array((entries, places), shape=(width, subterm.num_columns))


def code_formula(terms: TermNames, factors: Sequence[Factor], contrasts: Sequence[Any]) -> Formula:
    position = {factor.name: i for i, factor in enumerate(factors)}
    for names in terms:
        refuse_width(":".join(names), math.prod(factors[position[name]].size for name in names))
    info = _design_info(terms, factors, contrasts)
    subterms = [
        (subterm, [position[lookup.name()] for lookup in subterm.factors])
        for term in info.terms
        for subterm in info.term_codings[term]
    ]
    parts = _lay_out([k for _, members in subterms for k in _part_keys(members, factors)], factors)
    width = sum(part.size for part in parts.values())
    blocks = [_coding_block(s, members, factors, parts, width) for s, members in subterms]
    coding = sparse.csr_array(sparse.hstack(blocks) if blocks else (width, 0))
    coding.eliminate_zeros()
    described = tuple(
        Term(term.name(), tuple(position[f.name()] for f in term.factors), span.start, span.stop)
        for term, span in info.term_slices.items()
    )
    return Formula(
        tuple(factors), tuple(parts.values()), described, tuple(info.column_names), coding
    )


def recode_terms(
    formula: Formula, contrasts: Sequence[Any], terms: Sequence[Term | None]
) -> tuple[list[str], Array]:
    """Some of a formula's terms, coded as if they stood alone: their names and design columns.

    None is the intercept.
    """
    members = [() if term is None else term.factors for term in terms]
    named = [tuple(formula.factors[i].name for i in own) for own in members]
    info = _design_info(named, formula.factors, contrasts)
    parts = {(part.categorical, part.numeric): part for part in formula.parts}
    names, blocks = [], []
    for own, factor_names in zip(members, named, strict=True):
        term = next(t for t in info.terms if {f.name() for f in t.factors} == set(factor_names))
        names += info.column_names[info.term_slices[term]]
        blocks += [
            _coding_block(subterm, list(own), formula.factors, parts, formula.width)
            for subterm in info.term_codings[term]
        ]
    columns = sparse.hstack(blocks).toarray() if blocks else np.zeros((formula.width, 0))
    return names, to_orthogonal(formula.parts) @ columns

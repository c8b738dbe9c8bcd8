"""What patsy does for us: parse the formula, choose the contrasts and name the coefficients.

It is shown one made-up row, never the table.
"""

import functools
import itertools
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import patsy
from patsy.util import SortAnythingKey
from scipy import sparse

from credfit.data.formula import Factor, Formula, Part, Term
from credfit.errors import DataError
from credfit.numerics.design import WIDE
from credfit.numerics.jet import Array

MAX_COLUMNS = 3_000
TermNames = list[tuple[str, ...]]  # each term as the names of its factors


@contextmanager
def _explaining(subject: str) -> Iterator[None]:
    try:
        yield
    except DataError:
        raise
    except Exception as error:  # patsy also lets the tokenizer's and numpy's errors through
        raise DataError(f"{subject} cannot be used: {error}") from error


def parse(text: str) -> tuple[str | None, TermNames]:
    """The response, if there is one, and the terms."""
    if not isinstance(text, str):
        raise DataError(f"A formula is text such as 'claims ~ age', not {type(text).__name__}.")
    with _explaining(f"The formula {text!r}"):
        description = patsy.ModelDesc.from_formula(text)
    left = [factor.code for term in description.lhs_termlist for factor in term.factors]
    if len(left) > 1:
        raise DataError(f"The formula {text!r} has several responses. Wrap arithmetic in I().")
    terms = [tuple(factor.code for factor in term.factors) for term in description.rhs_termlist]
    if any(re.match(r"[01] \|", code) for term in terms for code in term):
        raise DataError(
            "A random effect is no term of the formula, as in lme4: name it in groups=."
        )
    return left[0] if left else None, terms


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
            "An id belongs in groups=, and a number that was read as text must be converted."
        )


def treatment_base(levels: list[Any], contrast: Any) -> int | None:
    """The reference level's position, or None under another kind of contrast."""
    if contrast is None or contrast is patsy.Treatment:
        return 0
    if not isinstance(contrast, patsy.Treatment):
        return None
    with _explaining(f"Treatment({contrast.reference!r})"):
        return int(np.argmin(contrast.code_without_intercept(levels).matrix.any(axis=1)))


def rebased(factor: Factor) -> tuple[Factor, Any]:
    """The factor with its first level that has a claim as the reference, and that contrast."""
    assert factor.levels is not None
    base = next(i for i in range(factor.size) if i not in factor.claimless)
    return replace(factor, base=base), patsy.Treatment(factor.levels[base])


def _design_info(terms: TermNames, factors: Sequence[Factor], contrasts: Sequence[Any]) -> Any:
    row = {
        f.name: np.zeros((1, f.size)) if f.levels is None else patsy.builtins.C([], c, f.levels)
        for f, c in zip(factors, contrasts, strict=True)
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
    matrices = [
        sparse.coo_array(subterm.contrast_matrices[lookup].matrix)
        if lookup in subterm.contrast_matrices
        else sparse.eye_array(factors[i].size)
        for i, lookup in zip(members, subterm.factors, strict=True)
    ]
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

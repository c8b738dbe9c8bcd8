"""Parsing a formula with patsy, laying out its design, and mapping coefficients onto that design.

As in patsy, a *factor* is one expression of the formula, numeric or categorical, and a *term* is a
product of factors. A `Factor` is categorical if it has ``levels``. Its ``size`` is its number of
levels or of numeric columns. A *cell* is a combination of levels of several factors.

credfit never builds patsy's design matrix X. Its own design D has an indicator column for every
cell, which can be stored as one integer for each row. D is laid out in runs of columns, each
described by a `DesignPart`: the indicators of some factors' cells, times one product of numeric
columns. The contrasts become a sparse *coding matrix* C, with X = D C. So the coefficients keep
patsy's names and meanings, and C turns them into coefficients of the columns of D.

patsy chooses the contrasts and the names. For that it is shown one made-up row, never the table.
"""

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import patsy
from scipy import sparse

from credfit.errors import DataError
from credfit.formula.compiler import hints
from credfit.formula.formula import DesignPart, Factor, Formula, Term
from credfit.formula.orthogonal import orthogonalising_map
from credfit.numerics.design import MAX_COLUMNS, MAX_NARROW_LEVELS
from credfit.numerics.jet import Array

TermNames = list[tuple[str, ...]]  # Each term is its factors' names. The intercept is ().


class _PartKey(NamedTuple):
    """What identifies a `DesignPart`. Factors are given by their positions in the formula."""

    categorical: tuple[int, ...]  # the factors whose cells have an indicator each
    numeric: tuple[tuple[int, int], ...]  # the (factor, column) pairs that are multiplied


_COLUMN_OF_ONES = _PartKey(categorical=(), numeric=())


@contextmanager
def reraise_as_data_error(subject: str, hint: str | None = None) -> Iterator[None]:
    """Turn any error into a DataError about ``subject``. A hint replaces the error's own text."""
    try:
        yield
    except DataError:
        raise
    except Exception as error:  # patsy also lets the tokenizer's and numpy's errors through.
        raise DataError(f"{subject} cannot be used: {hint or error}") from error


def parse(text: str) -> tuple[str | None, TermNames]:
    """Return the code of a formula's response, or None if it has none, and the terms."""
    if not isinstance(text, str):
        raise DataError(f"A formula is text such as 'claims ~ age', not {type(text).__name__}.")
    with reraise_as_data_error(f"The formula {text!r}", hints.for_text(text)):
        description = patsy.ModelDesc.from_formula(text)
    responses = [factor.code for term in description.lhs_termlist for factor in term.factors]
    if len(responses) > 1:
        raise DataError(f"The formula {text!r} has several responses. Wrap arithmetic in I().")
    terms = [tuple(factor.code for factor in term.factors) for term in description.rhs_termlist]
    if any(re.match(r"[01] \|", code) for term in terms for code in term):
        raise DataError(
            "A credibility term stands in brackets, as in (1 | postcode). The policyholder's own "
            "effect is named in groups=."
        )
    response = responses[0] if responses else None
    return response, terms


def linear_constraint(names: Sequence[str], hypothesis: Any) -> tuple[Array, Array]:
    """Return R and q of the linear hypothesis ``R @ params = q``, for parameters of these names.

    The hypothesis is a matrix R, a pair (R, q), or text such as "a = 0, b = c".
    """
    with reraise_as_data_error(f"The hypothesis {hypothesis!r}"):
        constraint = patsy.DesignInfo(list(names)).linear_constraint(hypothesis)
    return constraint.coefs, constraint.constants[:, 0]


def check_design_width(subject: str, n_columns: int) -> None:
    """Refuse a design that is too wide. ``subject`` opens the message."""
    if n_columns > MAX_COLUMNS:
        raise DataError(
            f"{subject} would take {n_columns:,} design columns, and the limit is {MAX_COLUMNS:,}. "
            "An id belongs in groups=, a factor with many levels in (1 | factor), and a number "
            "that was read as text must be converted."
        )


def _design_info(
    terms: TermNames, factors: Sequence[Factor], contrasts: Sequence[Any]
) -> patsy.DesignInfo:
    """Ask patsy for the coefficients' names and each term's contrasts, from made-up data."""
    made_up_data = {}
    for factor, contrast in zip(factors, contrasts, strict=True):
        if factor.is_shrunk:  # It belongs to a credibility term, which has no contrast.
            continue
        if factor.levels is None:
            made_up_data[factor.name] = np.zeros((1, factor.size))
        else:
            made_up_data[factor.name] = patsy.builtins.C([], contrast, factor.levels)
    patsy_terms = [patsy.Term([patsy.LookupFactor(name) for name in term]) for term in terms]
    with reraise_as_data_error("The formula"):
        (design_info,) = patsy.design_matrix_builders(
            [patsy_terms], lambda: iter([made_up_data]), patsy.EvalEnvironment([{}])
        )
    return design_info


def _part_keys(term_factors: Sequence[int], factors: Sequence[Factor]) -> list[_PartKey]:
    """List the parts that the product of the factors at the positions ``term_factors`` needs.

    There is one for each way of choosing a column from every numeric factor. As in patsy, the
    column of the first numeric factor changes fastest.
    """
    categorical = tuple(i for i in term_factors if factors[i].levels is not None)
    numeric = [i for i in term_factors if factors[i].levels is None]
    columns_by_factor = [[(i, column) for column in range(factors[i].size)] for i in numeric]
    # itertools.product changes its last argument fastest, hence the two reversals.
    choices = product(*reversed(columns_by_factor))
    return [_PartKey(categorical, choice[::-1]) for choice in choices]


def _lay_out_parts(keys: list[_PartKey], factors: Sequence[Factor]) -> dict[_PartKey, DesignPart]:
    """Give each distinct part its columns in the design.

    The column of ones comes first, then the other purely numeric columns, then the parts of up to
    `MAX_NARROW_LEVELS` cells, and last the wider ones. A purely numeric column is centred, at the
    product of its factors' means.
    """
    n_cells = {
        key: math.prod(factors[i].size for i in key.categorical) for key in [_COLUMN_OF_ONES, *keys]
    }
    parts = {}
    start = 0
    for key in sorted(
        n_cells, key=lambda key: (bool(key.categorical), n_cells[key] > MAX_NARROW_LEVELS)
    ):
        centre = 0.0
        if key.numeric and not key.categorical:
            centre = math.prod(factors[i].centres[column] for i, column in key.numeric)
        parts[key] = DesignPart(key.categorical, key.numeric, start, n_cells[key], centre)
        start += n_cells[key]
    check_design_width("The formula", start)
    return parts


def _contrast_product(subterm: patsy.SubtermInfo, term_factors: list[Factor]) -> sparse.coo_array:
    """Return the Kronecker product of the factors' contrast matrices in one of patsy's subterms.

    It has a column for each of the subterm's coefficients. It has a row for each combination of a
    level or numeric column from every factor, with the first factor changing fastest.
    """
    patsy_factors = {patsy_factor.name(): patsy_factor for patsy_factor in subterm.factors}
    kronecker = sparse.eye_array(1, format="coo")
    for factor in term_factors:
        if factor.name not in patsy_factors:  # The subterm is the same at all of its levels.
            matrix = sparse.coo_array(np.ones((factor.size, 1)))
        elif patsy_factors[factor.name] in subterm.contrast_matrices:
            matrix = sparse.coo_array(subterm.contrast_matrices[patsy_factors[factor.name]].matrix)
        else:  # The factor is numeric.
            matrix = sparse.eye_array(factor.size)
        kronecker = sparse.kron(matrix, kronecker, format="coo")
    return kronecker


def _coding_columns(
    subterm: patsy.SubtermInfo,
    term_factors: Sequence[int],
    factors: Sequence[Factor],
    parts: dict[_PartKey, DesignPart],
    width: int,
) -> sparse.coo_array:
    """Return one subterm's columns of the coding matrix, of shape (width, its coefficients).

    patsy splits a term into *subterms*, in each of which a factor has one contrast or is left out.
    ``term_factors`` has the positions of the factors whose parts the subterm is written in. It may
    hold more factors than the subterm uses. ``width`` is the number of columns of the design.
    """
    if not subterm.num_columns:
        return sparse.coo_array((width, 0))
    kronecker = _contrast_product(subterm, [factors[i] for i in term_factors])

    # Find the design column of each nonzero entry. The numeric columns in the entry's row choose
    # the part, and the levels choose the cell within that part.
    sizes = [factors[i].size for i in term_factors]
    indices_by_factor = np.unravel_index(kronecker.row, sizes, order="F") if sizes else ()
    part_number = np.zeros(kronecker.nnz, dtype=np.intp)
    cell = np.zeros(kronecker.nnz, dtype=np.intp)
    for i, indices in reversed(list(zip(term_factors, indices_by_factor, strict=True))):
        if factors[i].levels is None:
            part_number = part_number * factors[i].size + indices
        else:
            cell = cell * factors[i].size + indices
    term_parts = [parts[key] for key in _part_keys(term_factors, factors)]
    part_starts = np.array([part.start for part in term_parts])
    part_centres = np.array([part.centre for part in term_parts])

    # The design holds x - centre. So each entry gets a second one in row 0, which stands for the
    # column of ones and adds the centre back.
    values = np.r_[kronecker.data, kronecker.data * part_centres[part_number]]
    rows = np.r_[part_starts[part_number] + cell, np.zeros_like(cell)]
    columns = np.r_[kronecker.col, kronecker.col]
    return sparse.coo_array((values, (rows, columns)), shape=(width, subterm.num_columns))


def code_formula(terms: TermNames, factors: Sequence[Factor], contrasts: Sequence[Any]) -> Formula:
    """Build the `Formula` of these terms: its parts, coefficient names and coding matrix.

    ``contrasts`` has a patsy contrast for each factor, or None for the default.
    """
    position_of = {factor.name: i for i, factor in enumerate(factors)}
    for names in terms:
        n_columns = math.prod(factors[position_of[name]].size for name in names)
        check_design_width(":".join(names), n_columns)
    design_info = _design_info(terms, factors, contrasts)

    def factor_positions(term: patsy.Term | patsy.SubtermInfo) -> tuple[int, ...]:
        return tuple(position_of[factor.name()] for factor in term.factors)

    subterms = [subterm for term in design_info.terms for subterm in design_info.term_codings[term]]
    keys = [key for subterm in subterms for key in _part_keys(factor_positions(subterm), factors)]
    parts = _lay_out_parts(keys, factors)
    width = sum(part.size for part in parts.values())
    blocks = [
        _coding_columns(subterm, factor_positions(subterm), factors, parts, width)
        for subterm in subterms
    ]
    coding = sparse.csr_array(sparse.hstack(blocks)) if blocks else sparse.csr_array((width, 0))
    coding.eliminate_zeros()
    coded_terms = tuple(
        Term(term.name(), factor_positions(term), coefficients.start, coefficients.stop)
        for term, coefficients in design_info.term_slices.items()
    )
    coefficient_names = tuple(design_info.column_names)
    return Formula(tuple(factors), tuple(parts.values()), coded_terms, coefficient_names, coding)


def recode_terms(
    formula: Formula, contrasts: Sequence[Any], terms: Sequence[Term | None]
) -> tuple[list[str], Array]:
    """Code some of a formula's terms as if they were a formula of their own.

    Hachemeister's model needs this for its ``re_formula``: without an intercept, for example, a
    factor has one more coefficient. In ``terms``, None stands for the intercept.

    Returns
    -------
    names
        The names of the new coefficients.
    coding
        Their coding matrix in the design of ``formula``, of shape (formula.width, len(names)).
    """
    factors_by_term = [() if term is None else term.factors for term in terms]
    term_names = [tuple(formula.factors[i].name for i in factors) for factors in factors_by_term]
    design_info = _design_info(term_names, formula.factors, contrasts)
    # patsy may reorder the terms, so each is found again by the names of its factors.
    patsy_terms = {
        frozenset(factor.name() for factor in term.factors): term for term in design_info.terms
    }
    parts = {_PartKey(part.categorical, part.numeric): part for part in formula.parts}
    names = []
    blocks = []
    for term_factors, factor_names in zip(factors_by_term, term_names, strict=True):
        patsy_term = patsy_terms[frozenset(factor_names)]
        names += design_info.column_names[design_info.term_slices[patsy_term]]
        blocks += [
            _coding_columns(subterm, term_factors, formula.factors, parts, formula.width)
            for subterm in design_info.term_codings[patsy_term]
        ]
    coding = sparse.hstack(blocks).toarray() if blocks else np.zeros((formula.width, 0))
    # The design's numeric columns may have been orthogonalised. If not, this is the identity.
    return names, orthogonalising_map(formula.parts) @ coding

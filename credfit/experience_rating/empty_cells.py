"""This module finds the cells of an interaction in which the fit saw no claim.

A *cell* is one combination of the levels of an interaction's categorical factors, such as region A
with cover B. Without a claim the cell is *empty*, and its mean has no estimate. The code that
prices rows asks here whether ``unseen="base"`` can price such a cell, and how to name it in an
error. A `Term` lists its factors by their positions in ``formula.factors``.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from credfit.errors import format_items
from credfit.estimation.solution import Estimates
from credfit.formula.formula import Formula, Term
from credfit.numerics.jet import Array

NO_BASE_REMEDY = (
    "No base level stands for that cell. Merge levels, take the interaction out of the formula, or "
    "pass unseen='nan' to leave such rows unpriced."
)


def find_empty_cells(formula: Formula, estimates: Estimates) -> dict[Term, Array]:
    """Return a mask of the empty cells of each interaction that has an unidentified coefficient.

    A mask has an axis for each factor of its term. A level that has no claim in any cell is not
    marked, because it is reported as a level of its own factor.
    """
    if not estimates.claims.ndim:  # They go by design column, unless the likelihood had no rows.
        return {}
    unidentified = set(estimates.unidentified)
    masks = {}
    for term in formula.terms:
        indicators = formula.cell_part(term)  # the design's columns that indicate the term's cells
        if indicators is None or indicators.categorical != term.factors or len(term.factors) < 2:
            continue
        if unidentified.isdisjoint(formula.names[term.columns]):
            continue
        factors = [formula.factors[i] for i in term.factors]
        claims = estimates.claims[indicators.columns]
        is_empty = claims.reshape([factor.size for factor in factors], order="F") == 0
        for axis, factor in enumerate(factors):
            np.moveaxis(is_empty, axis, 0)[list(factor.claimless)] = False
        masks[term] = is_empty
    return masks


def can_price_at_base(formula: Formula, term: Term, is_empty: Array) -> bool:
    """Say whether the term's empty cells can be priced as if there were no interaction.

    They can if the formula has all the terms with one factor fewer, and no empty cell lies at the
    base level of a factor. Each empty cell then has a coefficient of its own, which is taken as 0.
    """
    if not is_empty.any():
        return True
    terms_in_formula = {frozenset(other.factors) for other in formula.terms}
    lower_order_terms = itertools.combinations(term.factors, len(term.factors) - 1)
    if any(frozenset(factors) not in terms_in_formula for factors in lower_order_terms):
        return False
    return not any(
        is_empty.take(formula.factors[i].base, axis).any() for axis, i in enumerate(term.factors)
    )


def describe_cells(formula: Formula, term: Term, codes: Sequence[Array], rows: Array) -> str:
    """Name the distinct cells of the rows in the mask ``rows``, for an error message.

    ``codes[i]`` has the position of each row's level among the levels of factor i.
    """
    levels_by_factor = [
        np.array(formula.factors[i].levels, dtype=object)[codes[i][rows]] for i in term.factors
    ]
    names = (":".join(map(str, levels)) for levels in zip(*levels_by_factor, strict=True))
    return f"{term.name} has the cell {format_items(dict.fromkeys(names))}"

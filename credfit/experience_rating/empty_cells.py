"""The cells of an interaction for which the fit saw no claim."""

import itertools
from collections.abc import Sequence

import numpy as np

from credfit.errors import listing
from credfit.estimation.solution import Estimates
from credfit.formula.formula import Formula, Term
from credfit.numerics.jet import Array

NO_BASE = (
    "No base level stands for that cell. Merge levels, take the interaction out of the formula, or "
    "pass unseen='nan' to leave such rows unpriced."
)


def empty_cells(formula: Formula, estimates: Estimates) -> dict[Term, Array]:
    """By interaction of factors that lost a coefficient, a mask with an axis for each factor.

    A level that has no claim in any cell is left to its own factor.
    """
    found, lost = {}, set(estimates.unidentified)
    for term in formula.terms:
        part, is_lost = formula.cell_part(term), lost & {*formula.names[term.columns]}
        is_interaction = part and part.categorical == term.factors and len(term.factors) > 1
        if part and is_interaction and is_lost and estimates.claims.ndim:
            factors = [formula.factors[i] for i in term.factors]
            claims = estimates.claims[part.columns]
            empty = claims.reshape([f.size for f in factors], order="F") == 0
            for axis, factor in enumerate(factors):
                np.moveaxis(empty, axis, 0)[list(factor.claimless)] = False
            found[term] = empty
    return found


def has_base(formula: Formula, term: Term, empty: Array) -> bool:
    """Whether an empty cell can be priced by its main effects, as if there were no interaction."""
    present = {frozenset(other.factors) for other in formula.terms}
    margins = itertools.combinations(term.factors, len(term.factors) - 1)
    at_base = (empty.take(formula.factors[i].base, axis) for axis, i in enumerate(term.factors))
    return not empty.any() or (
        all(frozenset(margin) in present for margin in margins) and not any(map(np.any, at_base))
    )


def describe_cells(formula: Formula, term: Term, values: Sequence[Array], rows: Array) -> str:
    labels = [
        np.array(formula.factors[i].levels, dtype=object)[values[i][rows]] for i in term.factors
    ]
    cells = dict.fromkeys(":".join(map(str, cell)) for cell in zip(*labels, strict=True))
    return f"{term.name} has the cell {listing(cells)}"

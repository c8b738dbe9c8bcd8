"""Learning the penalised terms from the fitted table, and refusing those that cannot be fitted.

A *credibility term* ``(1 | g)`` is a random intercept, and learns which levels of g occur. A
*smooth* ``s(x)`` is a penalised spline, which the module `smooths` learns. This is the last step in
building the `Formula` of a fit, whose *factors* (its single expressions) have been learnt by then.
A term refers to its factors by their positions in that formula.

The table may be in several Dask *partitions*, so the rows are reached only through a function
``gather(factors, summarise)``. In each partition that has usable rows, it calls ``summarise`` on a
list with the values of those factors, and it returns the list of results.
"""

import math

import numpy as np
import pandas as pd

from credfit.errors import DataError
from credfit.formula.formula import Formula
from credfit.formula.parsed_terms import ParsedCredibilityTerm, ParsedPenalisedTerm, ParsedSmooth
from credfit.formula.penalised import (
    MAX_LEVELS,
    MAX_POSSIBLE_CELLS,
    CredibilityTerm,
    PenalisedTerm,
    SmoothTerm,
    flat_cell_indices,
)
from credfit.model_frame.smooths import Gather, learn_smooth
from credfit.numerics.design import MAX_COLUMNS

# The fit holds a dense matrix of all levels by all other columns. At this size it takes 1 GB.
_MAX_LEVELS_TIMES_COLUMNS = 120_000_000


def learn_penalised_terms(
    parsed_terms: tuple[ParsedPenalisedTerm, ...],
    formula: Formula,
    effect_column: str | None,
    gather: Gather,
) -> tuple[PenalisedTerm, ...]:
    """Turn the terms as they were written into terms that know their levels or their range.

    ``effect_column`` names the policyholders if the model gives each a random effect, as MVNB does.
    It is None for a GLM.
    """
    position_of = {factor.name: i for i, factor in enumerate(formula.factors)}
    by_factors = {term.by for term in parsed_terms if isinstance(term, ParsedSmooth) and term.by}
    terms: list[PenalisedTerm] = []
    for parsed in parsed_terms:
        factors = tuple(position_of[name] for name in parsed.code_by_factor)
        if isinstance(parsed, ParsedSmooth):
            terms.append(learn_smooth(parsed, factors, formula, gather))
            continue
        variables = _variables_of(factors, formula)
        if variables == {effect_column}:
            raise DataError(
                f"({parsed.name}) repeats groups=, for which this model already has a random "
                "effect. Take the term out."
            )
        _refuse_repeat_of_fixed_term(parsed, variables, formula, by_factors)
        terms.append(_learn_credibility_term(parsed, factors, formula, gather))
    check_penalised_sizes(tuple(terms), formula.width)
    return tuple(terms)


def check_penalised_sizes(terms: tuple[PenalisedTerm, ...], unpenalised_width: int) -> None:
    """Refuse terms that are too large to fit, beside a design of this many unpenalised columns.

    The fit keeps the credibility terms sparse, so they may have far more columns than the rest.
    """
    n_dense = unpenalised_width + sum(term.size for term in terms if isinstance(term, SmoothTerm))
    levels = [term.size for term in terms if isinstance(term, CredibilityTerm)]
    if (
        n_dense > MAX_COLUMNS
        or max(levels, default=0) > MAX_LEVELS
        or sum(levels) * n_dense > _MAX_LEVELS_TIMES_COLUMNS
    ):
        raise DataError(
            f"The smooths and the ordinary terms have {n_dense:,} columns, and the credibility "
            f"terms {sum(levels):,} levels. The limits are {MAX_COLUMNS:,} columns, "
            f"{MAX_LEVELS:,} levels in one term, and {_MAX_LEVELS_TIMES_COLUMNS:,} for the columns "
            "times all levels. Merge levels, or lower k."
        )


def _variables_of(factors: tuple[int, ...], formula: Formula) -> set[str]:
    """Return the factors' code, with ``x`` and ``C(x)`` both reduced to the column's name."""
    expressions = [formula.factors[i].expression for i in factors]
    return {
        expression.columns[0] if expression.is_level else expression.code
        for expression in expressions
    }


def _refuse_repeat_of_fixed_term(
    parsed: ParsedCredibilityTerm, variables: set[str], formula: Formula, by_factors: set[str]
) -> None:
    """Refuse a credibility term in these variables if its levels have fixed effects too.

    ``by_factors`` names the factors in the smooths' ``by=``, which always have a main effect.
    """
    for fixed_term in formula.terms:
        is_categorical = all(formula.factors[i].levels is not None for i in fixed_term.factors)
        if is_categorical and variables <= _variables_of(fixed_term.factors, formula):
            remedy = "Keep one of the two."
            if fixed_term.name in by_factors:
                remedy = "That term comes with by= in a smooth, so take out the credibility term."
            raise DataError(
                f"({parsed.name}) repeats the term {fixed_term.name}, whose free levels leave "
                f"nothing to shrink. {remedy}"
            )


def _learn_credibility_term(
    parsed: ParsedCredibilityTerm, factors: tuple[int, ...], formula: Formula, gather: Gather
) -> CredibilityTerm:
    """Find the term's cells, which are the combinations of its factors' levels that occur."""
    shape = tuple(formula.factors[i].size for i in factors)
    if math.prod(shape) >= MAX_POSSIBLE_CELLS:
        raise DataError(f"({parsed.name}) has too many possible cells. Join its columns into one.")
    if len(factors) == 1:
        cells = np.arange(shape[0])
    else:
        by_partition = gather(factors, lambda levels: pd.unique(flat_cell_indices(levels, shape)))
        cells = np.unique(np.concatenate(by_partition))
    if len(cells) < 2:
        raise DataError(
            f"({parsed.name}) has one level, so there is nothing to compare. Take it out."
        )
    return CredibilityTerm(parsed.name, factors, shape, cells)

"""Learning the penalised terms from the fitted table, and refusing those that cannot be fitted.

A *credibility term* ``(1 | g)`` is a random intercept, and learns which levels of g occur. A
*smooth* ``s(x)`` is a penalised spline, and learns the range of x. This is the last step in
building the `Formula` of a fit, whose *factors* (its single expressions) have been learnt by then.
A term refers to its factors by their positions in that formula.

The table may be in several Dask *partitions*, so the rows are reached only through a function
``gather(factors, summarise)``. In each partition that has usable rows, it calls ``summarise`` on a
list with the values of those factors, and it returns the list of results. The values are level
positions of shape (rows,), or numbers of shape (columns, rows).
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from credfit.errors import DataError
from credfit.formula.formula import Formula
from credfit.formula.operations.transforms import MAX_COLUMNS
from credfit.formula.penalised import (
    MAX_LEVELS,
    MAX_POSSIBLE_CELLS,
    CredibilityTerm,
    PenalisedTerm,
    SmoothTerm,
    flat_cell_indices,
)
from credfit.formula.term_syntax import ParsedPenalisedTerm
from credfit.model_frame.roles import Roles
from credfit.numerics.jet import Array

Gather = Callable[[tuple[int, ...], Callable[[list[Array]], Any]], list[Any]]

_MIN_DISTINCT_VALUES = 5  # With fewer, a smooth's input is better fitted as a factor.
_CROWDED_FRACTION = 0.9  # A warning is given if more of the rows lie between two knots.
_MIN_BASIS_SIZE_FOR_CROWDING = 7  # A smaller basis has at most three intervals between knots.
_MAX_CROSS_PRODUCTS = 100_000_000  # the levels of the largest term, times all the other columns


class _InputSummary(NamedTuple):
    """One input of a smooth, in one partition."""

    some_values: Array  # the two extremes, and up to `_MIN_DISTINCT_VALUES` distinct values
    has_only_whole_numbers: bool


def learn_penalised_terms(
    parsed_terms: tuple[ParsedPenalisedTerm, ...], formula: Formula, roles: Roles, gather: Gather
) -> tuple[PenalisedTerm, ...]:
    """Turn the terms as they were written into terms that know their levels or their range."""
    position_of = {factor.name: i for i, factor in enumerate(formula.factors)}
    terms: list[PenalisedTerm] = []
    for parsed in parsed_terms:
        factors = tuple(position_of[name] for name in parsed.factor_names)
        if parsed.is_smooth:
            terms.append(_learn_smooth(parsed, factors, formula, gather))
        else:
            _refuse_redundant_term(parsed, factors, formula, roles)
            terms.append(_learn_credibility_term(parsed, factors, formula, gather))
    check_penalised_sizes(tuple(terms), formula.width)
    return tuple(terms)


def check_penalised_sizes(terms: tuple[PenalisedTerm, ...], unpenalised_width: int) -> None:
    """Refuse terms that are too large to fit, beside a design of this many unpenalised columns.

    The largest credibility term may have far more columns than all the rest of the formula.
    """
    largest = max((term.size for term in terms if isinstance(term, CredibilityTerm)), default=0)
    rest = unpenalised_width + sum(term.size for term in terms) - largest
    if rest > MAX_COLUMNS or largest > MAX_LEVELS or largest * rest > _MAX_CROSS_PRODUCTS:
        raise DataError(
            f"The largest credibility term has {largest:,} levels, and the rest of the formula "
            f"{rest:,} columns. The limits are {MAX_LEVELS:,} and {MAX_COLUMNS:,}, and "
            f"{_MAX_CROSS_PRODUCTS:,} for their product. Merge levels, or lower k."
        )


def _summarise_inputs(inputs: list[Array]) -> list[_InputSummary]:
    summaries = []
    for numbers in inputs:
        distinct = pd.unique(numbers[0])  # The input of a smooth has one column.
        some_values = np.r_[distinct[:_MIN_DISTINCT_VALUES], distinct.min(), distinct.max()]
        summaries.append(_InputSummary(some_values, bool((distinct % 1 == 0).all())))
    return summaries


def _learn_smooth(
    parsed: ParsedPenalisedTerm, factors: tuple[int, ...], formula: Formula, gather: Gather
) -> SmoothTerm:
    """Find the range of each input, and for a surface also the grid points that have data."""
    for code, i in zip(parsed.inputs, factors, strict=True):
        if formula.factors[i].levels is not None or formula.factors[i].size > 1:
            raise DataError(
                f"{parsed.name} needs {code} to be one column of numbers. For a factor, write "
                f"(1 | {code})."
            )
    by_partition = gather(factors, _summarise_inputs)
    low = []
    high = []
    for j, code in enumerate(parsed.inputs):
        values = np.unique(np.concatenate([summaries[j].some_values for summaries in by_partition]))
        if len(values) < _MIN_DISTINCT_VALUES:
            raise DataError(
                f"{parsed.name} needs {_MIN_DISTINCT_VALUES} distinct values of {code}, but there "
                f"are {len(values)}. Write C({code}) for a factor, or {code} for a straight line."
            )
        low.append(float(values[0]))
        high.append(float(values[-1]))
    is_whole = all(summaries[0].has_only_whole_numbers for summaries in by_partition)
    assert parsed.k is not None
    smooth = SmoothTerm(parsed.name, factors, parsed.k, tuple(low), tuple(high), is_whole)
    if len(factors) == 1:
        return smooth
    occupied = np.unique(np.concatenate(gather(factors, smooth.nearest_grid_points)))
    return replace(smooth, occupied=tuple(occupied.tolist()))


def crowded_knot_notes(
    terms: tuple[PenalisedTerm, ...], formula: Formula, gather: Gather
) -> list[str]:
    """Warn of each input of a smooth that has nearly all its rows between two neighbouring knots.

    The knots are evenly spaced, so an outlier or a long tail leaves most rows with a single cubic.
    """
    notes = []
    for term in terms:
        if not isinstance(term, SmoothTerm) or term.k < _MIN_BASIS_SIZE_FOR_CROWDING:
            continue
        counts_by_input = np.sum(gather(term.factors, term.count_rows_between_knots), axis=0)
        for j, counts in enumerate(counts_by_input):
            fraction = counts.max() / counts.sum()
            if fraction > _CROWDED_FRACTION:
                code = formula.factors[term.factors[j]].name
                notes.append(
                    f"In {term.name}, {code} runs from {term.low[j]:.6g} to {term.high[j]:.6g}, "
                    f"but {fraction:.2%} of the rows lie between two neighbouring knots. The curve "
                    "is coarse there, and may be wild elsewhere. Cap outliers, as in "
                    f"np.minimum({code}, ...), or take the log."
                )
    return notes


def _variables_of(factors: tuple[int, ...], formula: Formula) -> set[str]:
    """Return the factors' code, with ``x`` and ``C(x)`` both reduced to the column's name."""
    expressions = [formula.factors[i].expression for i in factors]
    return {
        expression.columns[0] if expression.is_level else expression.code
        for expression in expressions
    }


def _refuse_redundant_term(
    parsed: ParsedPenalisedTerm, factors: tuple[int, ...], formula: Formula, roles: Roles
) -> None:
    """Refuse a credibility term whose levels are the policyholders, or have fixed effects."""
    variables = _variables_of(factors, formula)
    if variables == {roles.sources.get("groups")}:
        raise DataError(
            f"({parsed.name}) repeats groups=, whose effect the model has exactly or not at all. "
            "Take the term out. In the place of a GLM, use PoissonGLMM or GammaGLMM."
        )
    for fixed_term in formula.terms:
        is_categorical = all(formula.factors[i].levels is not None for i in fixed_term.factors)
        if is_categorical and variables <= _variables_of(fixed_term.factors, formula):
            raise DataError(
                f"({parsed.name}) repeats the term {fixed_term.name}, whose free levels leave "
                "nothing to shrink. Keep one of the two."
            )


def _learn_credibility_term(
    parsed: ParsedPenalisedTerm, factors: tuple[int, ...], formula: Formula, gather: Gather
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

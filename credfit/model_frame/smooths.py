"""Learning a smooth from the fitted table, and warning of a smooth that will not fit as was meant.

A *smooth* ``s(x)`` is a penalised spline: a *curve* in one input, or a *surface* in two. It learns
the range of each input, and its knots. It refers to the *factors* (the single expressions) of the
`Formula` by their positions.

The table may be in several Dask *partitions*, so the rows are reached only through a function
``gather(factors, summarise)``. In each partition that has usable rows, it calls ``summarise`` on a
list with the values of those factors, and it returns the list of results. The values are level
positions of shape (rows,), or numbers of shape (columns, rows).
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from credfit.errors import DataError
from credfit.formula.compiler import hints
from credfit.formula.formula import Factor, Formula
from credfit.formula.operations.splines import FrequencyTable
from credfit.formula.parsed_terms import ParsedSmooth
from credfit.formula.penalised import PenalisedTerm, SmoothTerm
from credfit.model_frame.knots import listed_knots, quantile_knots
from credfit.numerics.jet import Array

Gather = Callable[[tuple[int, ...], Callable[[list[Array]], Any]], list[Any]]

_MIN_DISTINCT_VALUES = 5  # With fewer, a smooth's input is better fitted as a factor.
_TRIAL_ROWS = 1_000  # The first rows nearly always have enough distinct values.
_CROWDED_FRACTION = 0.9  # A warning is given if more of the rows lie between two knots.
_MIN_BASIS_SIZE_FOR_CROWDING = 7  # A smaller basis has at most three intervals between knots.


class _InputSummary(NamedTuple):
    """One input of a smooth, in one partition."""

    some_values: Array  # the two extremes, and up to `_MIN_DISTINCT_VALUES` distinct values
    has_only_whole_numbers: bool


def _summarise_inputs(inputs: list[Array]) -> list[_InputSummary]:
    summaries = []
    for (x,) in inputs:  # The input of a smooth has one column.
        distinct = pd.unique(x[:_TRIAL_ROWS])
        if len(distinct) < _MIN_DISTINCT_VALUES:
            distinct = pd.unique(x)
        some_values = np.r_[distinct[:_MIN_DISTINCT_VALUES], x.min(), x.max()]
        summaries.append(_InputSummary(some_values, bool((x == np.rint(x)).all())))
    return summaries


def _count_values(inputs: list[Array]) -> FrequencyTable:
    return FrequencyTable(*np.unique(inputs[0], return_counts=True))


def _check_input(name: str, factor: Factor) -> None:
    """Refuse an input of the smooth of this name, unless it is one column of numbers."""
    code = factor.name
    if factor.levels is None:
        if factor.size > 1:
            raise DataError(
                f"{name} needs {code} to be one column of numbers. A smooth makes its own basis, "
                "so give it the column itself."
            )
    elif factor.index.inferred_type in ("date", "datetime", "datetime64"):
        advice = hints.for_smooth_of_dates(f"pd.to_datetime({code})")
        raise DataError(f"In {name}, {code} holds dates. {advice}")
    else:
        raise DataError(
            f"{name} needs {code} to be one column of numbers. For a factor, write (1 | {code}), "
            f"or s(x, by={code}) for a curve in each of its levels."
        )


def _count_curves(name: str, by: Factor) -> int:
    """Return the number of levels of the factor in ``by=``, or refuse it if it is numeric."""
    if by.levels is None:
        raise DataError(
            f"{name} has a curve for each level of a factor, but {by.name} holds numbers. Write "
            f"by=C({by.name}) if they are codes, or s(x, {by.name}) for a surface."
        )
    return by.size


def learn_smooth(
    parsed: ParsedSmooth, factors: tuple[int, ...], formula: Formula, gather: Gather
) -> SmoothTerm:
    """Find the range of each input, a curve's knots, and a surface's grid points that have data."""
    input_factors = factors[: len(parsed.inputs)]
    for i in input_factors:
        _check_input(parsed.name, formula.factors[i])
    n_curves = 1 if parsed.by is None else _count_curves(parsed.name, formula.factors[factors[-1]])

    by_partition = gather(input_factors, _summarise_inputs)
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

    knots: tuple[float, ...] = ()
    if parsed.knots == "quantile":
        assert parsed.k is not None
        knots = quantile_knots(FrequencyTable.pool(gather(input_factors, _count_values)), parsed.k)
    elif parsed.knots is not None:
        knots = listed_knots(parsed, low[0], high[0])
    k = len(knots) + 2 if knots else parsed.k
    assert k is not None
    smooth = SmoothTerm(
        parsed.name,
        factors,
        k,
        tuple(low),
        tuple(high),
        is_whole=all(summaries[0].has_only_whole_numbers for summaries in by_partition),
        shape=parsed.shape,
        n_curves=n_curves,
        knots=knots,
    )
    if not smooth.is_surface:
        return smooth
    occupied = np.unique(np.concatenate(gather(factors, smooth.nearest_grid_points)))
    return replace(smooth, occupied=tuple(occupied.tolist()))


def crowded_knot_notes(
    terms: tuple[PenalisedTerm, ...], formula: Formula, gather: Gather
) -> list[str]:
    """Warn of each input of a smooth that has nearly all its rows between two neighbouring knots.

    With evenly spaced knots, an outlier or a long tail leaves most rows with a single cubic.
    """
    notes = []
    for term in terms:
        if not isinstance(term, SmoothTerm) or term.knots or term.k < _MIN_BASIS_SIZE_FOR_CROWDING:
            continue
        counts_by_input = np.sum(gather(term.input_factors, term.count_rows_between_knots), axis=0)
        for j, counts in enumerate(counts_by_input):
            fraction = counts.max() / counts.sum()
            if fraction > _CROWDED_FRACTION:
                code = formula.factors[term.factors[j]].name
                remedy = "Cap" if term.is_surface else 'Add knots="quantile". Or cap'
                notes.append(
                    f"In {term.name}, {code} runs from {term.low[j]:.6g} to {term.high[j]:.6g}, "
                    f"but {fraction:.2%} of the rows lie between two neighbouring knots. The curve "
                    f"is coarse there, and may be wild elsewhere. {remedy} outliers, as in "
                    f"np.minimum({code}, ...), or take the log."
                )
    return notes


def bare_product_notes(formula: Formula) -> list[str]:
    """Warn of each ``te`` that is patsy's product of single columns, and not mgcv's surface."""
    return [
        f"{factor.name} is fitted as one column, the product of its arguments. For a surface, "
        "write s(x, y), which takes any two numeric expressions."
        for factor in formula.factors
        if factor.name.startswith("te(")
        and factor.size == 1
        and not factor.expression.has_user_code
    ]

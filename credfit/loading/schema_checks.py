"""Checking the *schema* of a saved model: its formula, the columns that it reads, and its calendar.

`credfit.load` calls `check_schema` on a file that anyone may have edited. The type of each field is
known to be right by then. These checks make sure that positions point at something, that sizes
agree, and that nothing is so large as to exhaust time or memory. ``expect(condition, subject)``
raises an error if the condition is false, and the user reads that something is wrong with the
subject.

In a `Formula`, a *factor* is one expression, which is categorical if it has ``levels``, and numeric
otherwise. Its ``size`` is its number of levels or of columns. A *term* is a product of factors. A
*part* is a run of design columns: the indicators of the level combinations of its ``categorical``
factors, times the product of its ``numeric`` columns. The *penalised* terms are the credibility
terms ``(1 | g)``, whose factors are marked ``is_shrunk``, and the smooths ``s(x)``. Terms and parts
refer to factors by position.
"""

import math
import re
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from credfit.dataframes.column_types import (
    KINDS,
    MAX_CODE_WIDTH,
    OTHER,
    UNRECORDED,
    UNRECORDED_FLOAT,
    ColumnType,
)
from credfit.dataframes.periods import Calendar
from credfit.formula.expressions.expression import Expression
from credfit.formula.formula import DesignPart, Factor, Formula
from credfit.formula.penalised import (
    MAX_BASIS_SIZE,
    MAX_LEVELS,
    MAX_POSSIBLE_CELLS,
    MIN_BASIS_SIZE,
    SHAPES,
    SURFACE_GRID_POINTS,
    CredibilityTerm,
    SmoothTerm,
)
from credfit.model_frame.penalised_terms import check_penalised_sizes
from credfit.model_frame.schema import Schema
from credfit.numerics.design import MAX_COLUMNS, MAX_NARROW_LEVELS
from credfit.saving.codec import MAX_FREQUENCY_LENGTH, expect

# These limits lie well above what any real fit has.
_MAX_GRID_POINTS = 200  # at which a numeric factor's curve is tabulated
_MAX_FACTORS_IN_A_TERM = 32
_MAX_KNOT = 1e300
_MAX_FACTORS_OR_TERMS = 2 * MAX_COLUMNS
_MAX_UNITS_IN_A_PERIOD = 10_000  # The frequency "6M", for example, has six units.

_TIME_ZONE_NAME = re.compile(r"[A-Za-z][\w+:-]{0,30}(/[\w+-]{1,30}){0,2}")
_COLUMN_KINDS = (*KINDS, OTHER, UNRECORDED, UNRECORDED_FLOAT)
_TIME_RESOLUTIONS = ("s", "ms", "us", "ns")
_UNITS_OF_COLUMN_KIND = {
    "float": ("float16", "float32", "float64"),
    "date": _TIME_RESOLUTIONS,
    "duration": _TIME_RESOLUTIONS,
}


def are_valid_positions(positions: Any, size: int) -> bool:
    """Say whether all the positions lie in ``range(size)``."""
    array = np.asarray(positions)
    return bool(((array >= 0) & (array < size)).all())


def are_distinct(items: Sequence[Any]) -> bool:
    return len(set(items)) == len(items)


def check_schema(schema: Schema) -> None:
    """Check the formula, the response, the columns such as ``groups=``, and the calendar."""
    _check_formula(schema.formula)
    if schema.roles.response is not None:
        _check_expression(schema.roles.response)
    for role, source in schema.roles.sources.items():
        # A hierarchy's groups have a column for each level. None stands for an array.
        names = source if role == "groups" and isinstance(source, list) else [source]
        expect(names and all(isinstance(name, str | None) for name in names), "a column's name")
    for limits in schema.ranges.values():
        is_inside = all(limits.low <= value <= limits.high for value in limits.values)
        expect(limits.low <= limits.high and is_inside, "a column's range")
    expect(("time" in schema.roles) == (schema.calendar is not None), "the calendar")
    if schema.calendar is not None:
        _check_calendar(schema.calendar)
        # A calendar names the time column only if the formula or the common effect uses it.
        allowed = [None, *schema.formula.columns, *schema.roles.names("common")]
        expect(schema.calendar.column in allowed, "the column of the time")


# Times and column types


def _check_calendar(calendar: Calendar) -> None:
    """Check the length of a period. Its unit is "step" for plain numbers, "Y", or a frequency."""
    if calendar.unit not in ("step", "Y"):
        _check_pandas_frequency(calendar.unit)
    _check_time_zone(calendar.zone)
    expect(calendar.phase < calendar.step <= _MAX_UNITS_IN_A_PERIOD, "a period's length")
    if calendar.is_serial:  # The times are a spreadsheet's dates, so they are no plain numbers.
        expect(calendar.unit != "step", "a period's length")


def _check_pandas_frequency(frequency: Any) -> None:
    expect(isinstance(frequency, str), "a period's length")
    expect(len(frequency) <= MAX_FREQUENCY_LENGTH, "a period's length")
    expect(0 < pd.PeriodDtype(frequency).freq.n <= _MAX_UNITS_IN_A_PERIOD, "a period's length")


def _check_time_zone(zone: str | None) -> None:
    if zone is None:
        return
    # For "dateutil/...", pandas would open whatever file the rest of the name points to.
    expect(_TIME_ZONE_NAME.fullmatch(zone) and not zone.startswith("dateutil"), "a time zone")
    pd.DatetimeTZDtype(tz=zone)  # This raises an error if there is no such zone.


def _check_column_type(column_type: ColumnType) -> None:
    """Check the record of the type that a table's column had in the fit."""
    expect(column_type.kind in _COLUMN_KINDS, "a column's type")
    expect(are_distinct(column_type.values), "a column's type")  # These are its categories.
    if column_type.kind == "period":
        _check_pandas_frequency(column_type.unit)
    else:
        allowed_units = _UNITS_OF_COLUMN_KIND.get(column_type.kind, [None])
        expect(column_type.unit in allowed_units, "a column's unit")
    expect((column_type.width or 0) <= MAX_CODE_WIDTH, "a code's width")
    _check_time_zone(column_type.zone)


# The formula


def _check_formula(formula: Formula) -> None:
    expect(len(formula.factors) <= _MAX_FACTORS_OR_TERMS, "the formula's size")
    expect(len(formula.terms) <= _MAX_FACTORS_OR_TERMS, "the formula's size")
    for factor in formula.factors:
        _check_factor(factor)
    _check_parts(formula)
    _check_unpenalised_terms(formula)
    # The coding matrix maps the named coefficients to those of the design's columns.
    expect(formula.coding.shape == (formula.width, len(formula.names)), "the coding's shape")
    expect(np.isfinite(formula.coding.data).all(), "the coding")
    _check_penalised_terms(formula)


def _check_expression(expression: Expression) -> None:
    expect(expression.columns, "an expression without a column")
    for column_type in expression.types.values():
        _check_column_type(column_type)
    expression.checked()  # This compiles the code, and refuses what a saved model may not run.


def _check_factor(factor: Factor) -> None:
    _check_expression(factor.expression)
    max_size = MAX_LEVELS if factor.is_shrunk else MAX_COLUMNS
    expect(1 <= factor.size <= max_size, "a factor's size")
    expect(len(factor.grid) <= _MAX_GRID_POINTS, "a factor's size")
    if factor.is_shrunk:
        expect(factor.levels is not None, "a factor's levels")
    level_positions = [factor.base, *factor.claimless]
    expect(are_valid_positions(level_positions, factor.size), "a factor's base level")
    if factor.levels is not None:
        expect(are_distinct(factor.levels), "a factor's levels")
        # Pricing looks the levels up with pandas, so each must be found at its own position.
        looked_up = factor.index.get_indexer(factor.index).tolist()
        expect(looked_up == list(range(factor.size)), "a factor's levels")
    if factor.grid:  # A grid holds values of the factor's only input column.
        expect(len(factor.expression.columns) == 1, "a factor's grid")


def _check_factor_positions(positions: Sequence[int], formula: Formula, subject: str) -> None:
    """Check that a term or a part refers to a modest number of existing, distinct factors."""
    expect(len(positions) <= _MAX_FACTORS_IN_A_TERM, subject)
    expect(are_valid_positions(positions, len(formula.factors)), subject)
    expect(are_distinct(positions), subject)


def _check_parts(formula: Formula) -> None:
    """Check that the parts tile the design's columns, starting with the column of ones."""
    parts = formula.parts
    expect(parts and not parts[0].categorical and not parts[0].numeric, "the column of ones")
    next_column = 0
    for position, part in enumerate(parts):
        _check_part_factors(part, formula, is_first=position == 0)
        n_columns = math.prod(formula.factors[i].size for i in part.categorical)
        expect(part.start == next_column and part.size == n_columns, "a part's place")
        _check_subtracted_parts(position, parts)
        next_column += n_columns
    expect(next_column <= MAX_COLUMNS, "the design's columns")
    # The purely numeric parts come first, and the parts of over `MAX_NARROW_LEVELS` columns last.
    sort_keys = [(bool(part.categorical), part.size > MAX_NARROW_LEVELS) for part in parts]
    expect(sort_keys == sorted(sort_keys), "the design's columns")


def _check_part_factors(part: DesignPart, formula: Formula, is_first: bool) -> None:
    positions = [*part.categorical, *(i for i, _ in part.numeric)]
    _check_factor_positions(positions, formula, "a part's factors")
    expect(positions or is_first, "a part's factors")  # Only the column of ones has none.
    for i in part.categorical:
        expect(formula.factors[i].levels is not None, "a part's factors")
    for i, column in part.numeric:
        factor = formula.factors[i]
        expect(factor.levels is None and column < factor.size, "a part's columns")


def _check_subtracted_parts(position: int, parts: Sequence[DesignPart]) -> None:
    """Check the pairs (other part, multiple) that are subtracted to orthogonalise one part.

    The other part must have the same categorical factors. If it has numeric columns, it must also
    come earlier, so that they have been computed.
    """
    part = parts[position]
    expect(part.numeric or not part.less, "a part's multiples")
    for other, _ in part.less:
        expect(other < position or not parts[other].numeric, "a part's multiples")
        expect(parts[other].categorical == part.categorical, "a part's multiples")


def _check_unpenalised_terms(formula: Formula) -> None:
    """Check that the terms' ranges ``start:stop`` tile the named coefficients."""
    next_coefficient = 0
    for term in formula.terms:
        _check_factor_positions(term.factors, formula, "a term's factors")
        n_columns = math.prod(formula.factors[i].size for i in term.factors)
        expect(n_columns <= MAX_COLUMNS, "a term's size")
        expect(next_coefficient == term.start <= term.stop, "a term's coefficients")
        if not term.factors:
            expect(term.stop == term.start + 1, "the intercept")
        next_coefficient = term.stop
    expect(next_coefficient == len(formula.names), "the coefficients")
    expect(are_distinct(formula.names), "the coefficients")


def _check_penalised_terms(formula: Formula) -> None:
    """Check the credibility terms and smooths, and that no other term has a shrunk factor."""
    unpenalised_factors = [i for part in formula.parts for i in part.categorical]
    unpenalised_factors += [i for term in formula.terms for i in term.factors]
    expect(not any(formula.factors[i].is_shrunk for i in unpenalised_factors), "a term's factors")
    expect(are_distinct([term.name for term in formula.penalised]), "the terms' names")
    for term in formula.penalised:
        expect(term.factors, "a term's factors")
        _check_factor_positions(term.factors, formula, "a term's factors")
        term_factors = [formula.factors[i] for i in term.factors]
        if isinstance(term, CredibilityTerm):
            _check_credibility_term(term, term_factors)
        else:
            _check_smooth(term, term_factors)
    check_penalised_sizes(formula.penalised, formula.width)


def _check_credibility_term(term: CredibilityTerm, factors: list[Factor]) -> None:
    """Check that the term's cells are increasing flat indices into the table of its levels."""
    expect(all(factor.is_shrunk for factor in factors), "a term's factors")
    expect(term.shape == tuple(factor.size for factor in factors), "a term's levels")
    n_possible_cells = math.prod(term.shape)
    expect(term.size > 0 and n_possible_cells < MAX_POSSIBLE_CELLS, "a term's levels")
    expect(are_valid_positions(term.cells, n_possible_cells), "a term's levels")
    expect((np.diff(term.cells) > 0).all(), "a term's levels")


def _check_smooth(term: SmoothTerm, factors: list[Factor]) -> None:
    """Check that the smooth has one or two numeric inputs, each with a finite range.

    One categorical factor may follow them, with a curve or surface for each of its levels.
    """
    n_inputs = len(term.low)
    expect(1 <= n_inputs == len(term.high) <= 2, "a smooth's inputs")
    expect(len(factors) in (n_inputs, n_inputs + 1), "a smooth's inputs")
    for factor in factors[:n_inputs]:
        expect(factor.levels is None and factor.size == 1, "a smooth's inputs")
    if term.by_factor is None:
        expect(term.n_curves == 1, "a smooth's levels")
    else:
        by = factors[-1]
        expect(by.levels is not None and not by.is_shrunk, "a smooth's levels")
        expect(term.n_curves == by.size, "a smooth's levels")
    widths = np.subtract(term.high, term.low, dtype=float)
    expect(((widths > 0) & np.isfinite(widths)).all(), "a smooth's range")
    expect(MIN_BASIS_SIZE <= term.k <= MAX_BASIS_SIZE, "a smooth's size")
    # These are the points with data, in the square grids on which the surfaces are shown.
    n_grid_points = term.n_curves * SURFACE_GRID_POINTS**2
    expect(are_valid_positions(term.occupied, n_grid_points), "a smooth's grid")
    if term.shape is not None:
        expect(term.shape in SHAPES and not term.is_surface, "a smooth's shape")
    if term.knots:
        _check_knots(term)


def _check_knots(term: SmoothTerm) -> None:
    """Check that a curve's k - 2 knots rise from one end of its range to the other."""
    knots = term.knots
    expect(not term.is_surface and len(knots) == term.k - 2, "a smooth's knots")
    expect((knots[0], knots[-1]) == (term.low[0], term.high[0]), "a smooth's knots")
    expect(all(lower < upper for lower, upper in pairwise(knots)), "a smooth's knots")
    # The basis has further knots beyond each end, whose distances must not overflow.
    expect(max(-knots[0], knots[-1]) < _MAX_KNOT, "a smooth's knots")

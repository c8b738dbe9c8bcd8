"""This module builds the design of a new table, whose rows may have levels without an estimate.

A level has no estimate if the fit never saw it, or never saw a claim in it. The user's ``unseen``
option says what becomes of such rows: its action is "raise", "base" (price them at the base level)
or "nan" (leave them unpriced). `Schema.read` has already dealt with the levels that the fit never
saw. Its result is an `EvaluatedTable`, whose ``values[i]`` has the level codes or the numbers of
the formula's factor i. The levels and the interaction cells without a claim are dealt with here.
"""

import numpy as np

from credfit.dataframes.frames import describe_rows
from credfit.errors import DataError, format_items
from credfit.estimation.estimable import claimless_levels, is_inestimable
from credfit.experience_rating.empty_cells import (
    NO_BASE_REMEDY,
    can_price_at_base,
    describe_cells,
    find_empty_cells,
)
from credfit.experience_rating.fit import Fit
from credfit.formula.unseen import UNSEEN_LEVEL_REMEDY, UnseenLevelRule
from credfit.model_frame.schema import EvaluatedTable
from credfit.numerics.design import Design
from credfit.numerics.jet import Array


def _recode_claimless_levels(
    fit: Fit, reading: EvaluatedTable, has_no_mean: Array, is_reported: Array
) -> list[str]:
    """Replace the levels without a claim in the rows that have no mean, and name those levels.

    The reading is changed in place. The replacement is the factor's base level, or its first level
    with a claim if the base has none. Only the levels of the rows in ``is_reported`` are named.
    """
    formula = fit.schema.formula
    causes = []
    for i, claimless in claimless_levels(formula, list(fit.estimates.unidentified)).items():
        factor = formula.factors[i]
        assert factor.levels is not None
        codes = reading.values[i]
        is_claimless = has_no_mean & np.isin(codes, claimless)
        levels = [factor.levels[code] for code in np.unique(codes[is_claimless & is_reported])]
        if levels:
            causes.append(f"{factor.name} has the level {format_items(levels)}")
        candidates = [factor.base, *range(factor.size)]
        codes[is_claimless] = next((c for c in candidates if c not in claimless), factor.base)
    return causes


def _describe_empty_cells(fit: Fit, reading: EvaluatedTable, rows: Array) -> tuple[list[str], bool]:
    """Name the cells without a claim that these rows are in, and say if "base" can price all."""
    formula = fit.schema.formula
    causes = []
    has_base_price = True
    for term, is_empty in find_empty_cells(formula, fit.estimates).items():
        in_empty_cell = rows & is_empty[tuple(reading.values[i] for i in term.factors)]
        if in_empty_cell.any():
            causes.append(describe_cells(formula, term, reading.values, in_empty_cell))
            has_base_price &= can_price_at_base(formula, term, is_empty)
    return causes, has_base_price


def design_with_base_levels(
    fit: Fit, reading: EvaluatedTable, unseen: UnseenLevelRule
) -> tuple[Design, Array]:
    """Return the design of the table, and a mask of the rows whose mean has no estimate.

    A level without an estimate is replaced, in the design and in ``reading.values``, by the base
    level, or by the first level with a claim if the base has none. An interaction's cell without a
    claim stays as it is: its coefficient is held at 0, so the main effects price it. If a row
    needs a level or a cell without a claim, a DataError is raised under the action "raise", and
    also under "base" where no base level can stand for the cell. Under "nan" it is for the caller
    to leave the masked rows out.
    """
    formula = fit.schema.formula
    screen = reading.screen  # It has the table, and marks the rows without missing values.
    n_rows = len(screen.table)
    design = formula.design(reading.values, slice(None), n_rows)
    has_no_mean = is_inestimable(design, fit.estimates.inestimable) & screen.keep
    if not has_no_mean.any():
        return design, reading.unseen

    # A row that is only added to a policyholder's past experience, with no weight, needs no mean.
    lacks_needed_mean = has_no_mean & screen.rows_needing_levels()
    level_causes = _recode_claimless_levels(fit, reading, has_no_mean, lacks_needed_mean)
    cell_causes, has_base_price = _describe_empty_cells(fit, reading, lacks_needed_mean)
    is_refused = unseen.action == "raise" or (unseen.action == "base" and not has_base_price)
    if is_refused and lacks_needed_mean.any():
        unidentified = [name for name in fit.estimates.unidentified if name in formula.names]
        cause = " and ".join(level_causes + cell_causes)
        cause = cause or f"The premium needs {format_items(unidentified)}"
        rows = describe_rows(screen.table.index, lacks_needed_mean)
        remedy = UNSEEN_LEVEL_REMEDY if has_base_price else NO_BASE_REMEDY
        raise DataError(f"{cause}, for which the fit saw no claim, in {rows}. {remedy}")
    return formula.design(reading.values, slice(None), n_rows), has_no_mean | reading.unseen

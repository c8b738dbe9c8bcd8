"""This module makes the rows that ``predict_premium()`` prices when it is given no table.

There is a row for each policyholder: its latest row, with one unit of exposure and the time moved
on by one period. The table of the fit is not needed. Its `History` keeps each latest row's linear
predictor, ``flags`` that mark the rows that cannot be priced, and the ``inputs`` of the terms that
use the time column. The result is a `Quotes`, which holds the rows to price as arrays.

``unseen.action`` says what to do with a level that has no estimate: "raise", "base" (price it at
the base level) or "nan". With ``unseen.latest``, the user accepts that a later period is priced
like the last fitted one.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from credfit.dataframes.labels import Labels, factorize_ids, locate_labels
from credfit.errors import DataError, format_items
from credfit.estimation.estimable import NEGLIGIBLE
from credfit.experience_rating.empty_cells import (
    NO_BASE_REMEDY,
    can_price_at_base,
    find_empty_cells,
)
from credfit.experience_rating.fit import Fit
from credfit.experience_rating.history import SEVERAL_ROWS, UNSEEN_LEVEL
from credfit.experience_rating.quotes import Quotes
from credfit.formula.unseen import UNSEEN_LEVEL_REMEDY, UnseenLevelRule
from credfit.model_frame.schema import EvaluatedTable, Schema
from credfit.model_frame.screening import ScreenedTable
from credfit.model_frame.time_stand_ins import LEVELS_FOLLOW_PERIOD, NUMBER_FOLLOWS_PERIOD
from credfit.numerics.design import Design


def has_covariates(schema: Schema) -> bool:
    """Say whether the mean for a unit of exposure can differ between rows."""
    return bool(schema.formula.factors) or "offset" in schema.roles


def _check_covariates_that_follow_time(fit: Fit, unseen: UnseenLevelRule) -> list[str]:
    """Check for covariates that change with the period, but are not made from the time column.

    Only the time column is moved on, so they would keep their old values. That is an error for a
    categorical covariate. For a numeric one, a warning is returned.
    """
    if unseen.latest:
        return []
    flags = fit.history.flags
    time = fit.schema.roles.title("time")
    if (flags & LEVELS_FOLLOW_PERIOD).any():
        raise DataError(
            f"A factor of the formula has new levels in every period of {time}, as a region-year "
            "code does, so its next level is not known. Pass the rows to price as data, or write "
            "the term with the time column itself, as in (1 | region:year)."
        )
    if (flags & NUMBER_FOLLOWS_PERIOD).any():
        return [
            f"A number in the formula changes with every period of {time}, as a trend does, but is "
            "priced at its latest value. Pass the rows to price as data, or write the term with "
            "the time column itself, as in I(year - 2020)."
        ]
    return []


def _refuse_cells_without_base(fit: Fit) -> None:
    """Raise an error if "base" may have to price an interaction cell that it cannot price.

    The history does not say which cell a latest row is in, so every row with a level that has no
    estimate is refused once the formula has such a cell.
    """
    formula = fit.schema.formula
    empty_cells = find_empty_cells(formula, fit.estimates)
    if all(can_price_at_base(formula, term, is_empty) for term, is_empty in empty_cells.items()):
        return
    has_unseen_level = (fit.history.flags & UNSEEN_LEVEL) > 0
    if has_unseen_level.any():
        ids = format_items(fit.history.ids[has_unseen_level], 3)
        raise DataError(f"The latest row of {ids} is in a cell without a claim. {NO_BASE_REMEDY}")


def _latest_row_quotes(fit: Fit, unseen: UnseenLevelRule) -> Quotes:
    """Return quotes for the next period that have the latest rows' linear predictors, by id."""
    schema = fit.schema
    history = fit.history
    ids, group = fit.policyholders()
    flags = history.flags[group]

    has_several_rows = (flags & SEVERAL_ROWS) > 0
    if has_several_rows.any() and has_covariates(schema):
        cause = "several rows in the last period" if "time" in schema.roles else "no time column"
        raise DataError(
            f"With {cause}, the latest covariates of {format_items(ids[has_several_rows], 3)} are "
            "not defined. Pass the rows to price as data."
        )
    has_unseen_level = (flags & UNSEEN_LEVEL) > 0
    if has_unseen_level.any() and unseen.action == "raise":
        raise DataError(
            f"The latest row of {format_items(ids[has_unseen_level], 3)} has a level for which the "
            f"fit saw no claim. {UNSEEN_LEVEL_REMEDY}"
        )
    return Quotes(
        index=ids,
        valid=~has_unseen_level if unseen.action == "nan" else np.ones(len(group), dtype=bool),
        predictor=history.latest[group],
        volume=np.ones(len(group)),
        group=group,
        common=history.latest_common[group],
        period=None if schema.calendar is None else history.latest_period[group] + 1,
        groups=Labels(group, history.ids),
        notes=_check_covariates_that_follow_time(fit, unseen),
    )


def _read_time_terms(
    schema: Schema, table: pd.DataFrame, unseen: UnseenLevelRule
) -> tuple[EvaluatedTable, Design]:
    """Evaluate the terms that use the time column, with all other factors at their base or at 0."""
    screen = ScreenedTable(table, schema.roles, {}, [])
    reading = schema.read(screen, unseen, schema.factors_of_time_terms)
    return reading, schema.formula.design(reading.values, slice(None), len(table))


def _advance_time_terms(
    quotes: Quotes,
    fit: Fit,
    latest_table: pd.DataFrame,
    next_table: pd.DataFrame,
    unseen: UnseenLevelRule,
) -> Quotes:
    """Add to the linear predictor the change in the terms that use the time column.

    The two tables have the columns of those terms, in the latest period and in the next one.
    """
    _, latest_design = _read_time_terms(
        fit.schema, latest_table, UnseenLevelRule("base", latest=True)
    )
    next_reading, next_design = _read_time_terms(fit.schema, next_table, unseen)
    is_complete = next_reading.screen.keep  # no value is missing

    # The change is unknown if it has a component in a direction that the fit could not estimate.
    directions = fit.estimates.inestimable
    components = next_design.dot(directions) - latest_design.dot(directions)
    is_inestimable = (np.abs(components) > NEGLIGIBLE).any(axis=0) & is_complete
    if is_inestimable.any() and unseen.action == "raise":
        raise DataError(
            f"The next period of {format_items(quotes.index[is_inestimable], 3)} is in a class for "
            f"which the fit saw no claim. {UNSEEN_LEVEL_REMEDY}"
        )
    valid = quotes.valid & is_complete
    if unseen.action == "nan":
        valid &= ~(is_inestimable | next_reading.unseen)
    change = next_design.dot(fit.coefficients) - latest_design.dot(fit.coefficients)
    return replace(
        quotes,
        valid=valid,
        predictor=np.where(valid, quotes.predictor + change, 0.0),
        notes=quotes.notes + next_reading.all_notes("Not priced (NaN)"),
    )


def next_period_quotes(fit: Fit, unseen: UnseenLevelRule) -> Quotes:
    """Return a row for each policyholder, for one unit of exposure in its next period."""
    history = fit.history
    if unseen.action == "base":
        _refuse_cells_without_base(fit)
    quotes = _latest_row_quotes(fit, unseen)

    # The calendar names the time column only if the formula or the common effect uses it.
    calendar = fit.schema.calendar
    if calendar is None or calendar.column is None:
        return quotes
    time_column = calendar.column
    if history.inputs is None:
        raise DataError(
            f"The formula uses {time_column!r}, and this model was saved without what it takes "
            "to move that on by a period. Pass the rows to price as data."
        )
    # The inputs are stored as Python objects. From a list, pandas infers their dtype again.
    latest_inputs = {
        name: pd.Index(values[quotes.group].tolist()) for name, values in history.inputs.items()
    }
    next_time = calendar.following(latest_inputs[time_column])
    latest_table = pd.DataFrame(latest_inputs, quotes.index)
    next_table = pd.DataFrame(latest_inputs | {time_column: next_time}, quotes.index)

    if history.commons is not None and fit.schema.roles.sources.get("common") == time_column:
        # The random effect that policyholders share is that of the period, so its level moves on.
        levels = factorize_ids(pd.Series(next_time), time_column)
        quotes.common = levels.translate(locate_labels(levels.values, history.commons, time_column))
    return _advance_time_terms(quotes, fit, latest_table, next_table, unseen)

"""This module reads rows whose claims are known, and gives each its out-of-sample experience.

Calibration compares premiums with the claims that followed, so no row may be priced from its own
claims. Each row is therefore given only the experience of its policyholder's earlier periods. In a
model without a time column, it is given that of the policyholder's other rows. Those
periods or rows are the *cells*. If credibility terms were fitted on the row, its claims are taken
out of their coefficients too.

`Experience` is a pair: each row's past number of claims, and a list of its other sufficient
statistics. `Quotes` are rows to price, as arrays. A `MixedRating` is the premium formula of a
frequency, severity or Tweedie model. A `ScreenedTable` reads a table's response, its ``volume``
(exposure, number of claims or weight) and its ``labels`` (policyholder and time), and marks the
rows to ``keep``. A `RowTally` counts the rows that were left out, by reason.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from credfit.dataframes.labels import locate_labels
from credfit.errors import DataError
from credfit.experience_rating.in_sample import Candidates, CandidateTotals
from credfit.experience_rating.leave_out import leave_out_own_claims
from credfit.experience_rating.mixed import Experience, MixedRating
from credfit.experience_rating.period_cells import PeriodCells
from credfit.experience_rating.quotes import Quotes, linear_predictor, not_in_history
from credfit.experience_rating.unseen_levels import design_with_base_levels
from credfit.formula.unseen import UnseenLevelRule
from credfit.model_frame.schema import Schema
from credfit.model_frame.screening import RowTally, ScreenedTable
from credfit.numerics.design import Design
from credfit.numerics.jet import Array
from credfit.numerics.ragged import lookup, mask_to_index, run_starts, sum_by, sums_of_others


@dataclass(frozen=True)
class ObservedRows:
    """A table with its responses, as one model reads it.

    Attributes
    ----------
    quotes
        All rows of the table, ready to be priced from their out-of-sample experience.
    y
        The response of each row.
    unpriced
        The reasons why some rows cannot be priced.
    unpriced_or_unobserved
        Those reasons, and also why some rows that can be priced have no usable response. A severity
        model has such rows where the amount of a claim is missing or not positive.
    """

    quotes: Quotes
    y: Array
    unpriced: RowTally
    unpriced_or_unobserved: RowTally


def _check_has_response(schema: Schema, table: pd.DataFrame, given: dict[str, Any]) -> None:
    response = schema.roles.response  # None for a model that was made from arrays
    if response is None or "endog" in given:
        return
    absent = [name for name in response.columns if name not in table.columns]
    if absent:
        raise DataError(
            f"calibrate learns from what happened, but the table has no column {absent[0]!r} for "
            "the response. Pass rows with their claims, such as those of the fit."
        )


def _experience_before_table(rating: MixedRating, ids: pd.Index, first_period: Array) -> Array:
    """Return the statistics of the fit's history, with a column for each of these policyholders.

    ``first_period`` is each one's first period in the table. A history that does not end before it
    may hold the table's own claims, so it is not used, and the column is zero.
    """
    history = rating.fit.history
    position = locate_labels(ids, history.ids, rating.fit.schema.roles.title("groups"))
    ends_earlier = lookup(history.last, position) < first_period
    claims, sums = rating.experience(np.where(ends_earlier, position, -1), first_period)
    return np.array([claims, *sums])


def _sum_by_cell(
    rating: MixedRating, screen: ScreenedTable, predictor: Array, cells: PeriodCells
) -> Array:
    """Return the sufficient statistics of each cell, with shape (statistics, cells).

    A row without volume adds nothing.
    """
    rows = cells.rows
    with_volume = mask_to_index(screen.volume[rows] > 0)  # an index into the selected rows
    in_table = with_volume if isinstance(rows, slice) else rows[with_volume]
    claims, sums = rating.kernel_sums(
        screen.y[in_table], screen.volume[in_table], predictor[in_table]
    )
    cell = cells.cell[with_volume]
    return np.array([sum_by(cell, values, len(cells)) for values in (claims, *sums)])


def _out_of_sample_experience(
    rating: MixedRating, screen: ScreenedTable, quotes: Quotes, cells: PeriodCells
) -> Experience:
    """Return each row's experience from earlier periods, or without a time from the other rows.

    A row that is not valid is in no cell. It gets no experience, and gives none.
    """
    cell_sums = _sum_by_cell(rating, screen, quotes.predictor, cells)
    if cells.period is None:
        cell_experience = sums_of_others(cells.group, cell_sums)
    else:
        first_period = cells.period[run_starts(cells.group)]
        initial = _experience_before_table(rating, cells.ids, first_period)
        cell_experience = rating.experience_before_each_period(
            cells.group, cells.period, cell_sums, initial
        )

    cell_of_row = np.full(len(quotes.valid), -1)
    cell_of_row[cells.rows] = cells.cell
    claims, *sums = (lookup(statistic, cell_of_row) for statistic in cell_experience)
    return claims, sums


def _read_table(
    rating: MixedRating, data: Any, given: dict[str, Any]
) -> tuple[ScreenedTable, Design, RowTally]:
    """Read a table with its responses. Return it, its design, and why some rows have no price."""
    fit = rating.fit
    schema = fit.schema
    table = schema.table(data)
    _check_has_response(schema, table, given)
    roles = list(schema.roles.sources)
    if not rating.effect.parameters:  # A GLM uses no experience, so it needs neither column.
        roles = [role for role in roles if role not in ("groups", "time")]

    screen = ScreenedTable(table, schema.roles, given, roles)
    leave_unpriced = UnseenLevelRule("nan")
    reading = schema.read(screen, leave_unpriced)
    design, has_unseen_level = design_with_base_levels(fit, reading, leave_unpriced)
    screen.drop(has_unseen_level, "with a level that the fit never saw, or never saw a claim in")

    # A severity model tallies the rows with an unusable response, but keeps them. The other models
    # drop such rows, and dropping replaces the mask.
    unpriced = dict(screen.left_out)
    mask_before_response = screen.keep
    screen.read_response(given)
    if screen.keep is not mask_before_response:
        unpriced = screen.left_out
    return screen, design, unpriced


def read_candidate_totals(rating: MixedRating, data: Any, given: dict[str, Any]) -> CandidateTotals:
    """Add up the table's rows that may be those of the fit, in order to tell whether they are."""
    screen, design, _ = _read_table(rating, data, given)
    return Candidates(rating.fit, screen, given).totals(design)


def read_observed_rows(
    rating: MixedRating, data: Any, given: dict[str, Any], has_fitted_rows: bool
) -> ObservedRows:
    """Read a table with its responses, and give each row its out-of-sample experience.

    ``given`` has the columns that the user passed by keyword, such as ``exposure=``. A row with a
    missing value, or with a level that has no estimate, is marked as not valid. ``has_fitted_rows``
    says that the table is known to have rows on which the model's credibility terms were fitted.
    """
    fit = rating.fit
    screen, design, unpriced = _read_table(rating, data, given)
    valid = screen.keep
    predictor = linear_predictor(fit, design, screen, "exposure" in fit.schema.roles)
    quotes = Quotes(
        index=screen.table.index,
        valid=valid,
        predictor=np.where(valid, predictor, 0.0),
        volume=np.where(valid, screen.volume, 1.0),
        group=not_in_history(len(valid)),
        common=not_in_history(len(valid)),
    )
    cells = None
    if rating.effect.parameters:
        cells = PeriodCells.of(screen, fit.schema.calendar)
        quotes.experience = _out_of_sample_experience(rating, screen, quotes, cells)
    else:  # The model has no random effect.
        quotes.experience = rating.experience(quotes.group)  # all zeros, as for newcomers
    if has_fitted_rows and valid.any():
        if cells is None:
            cells = PeriodCells.of_single_rows(screen)
        is_fitted = Candidates(fit, screen, given).fitted_rows()
        quotes = leave_out_own_claims(rating, quotes, screen.y, design, cells, is_fitted)
    return ObservedRows(quotes, screen.y, unpriced, screen.left_out)

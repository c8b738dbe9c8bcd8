"""Each policyholder's next period: its latest row, with the time moved on by one."""

from dataclasses import replace

import numpy as np
import pandas as pd

from credfit.base.basis import BLIND
from credfit.base.cells import NO_BASE, empty_cells, has_base
from credfit.base.estimates import Estimates
from credfit.base.history import SEVERAL_ROWS, UNSEEN_LEVEL, History
from credfit.base.query import Query, policyholder_index
from credfit.data.labels import Labels, encode_ids, locate
from credfit.data.schema import Schema, held_note
from credfit.data.screening import Screen, describe
from credfit.data.unseen import REMEDY, Unseen
from credfit.errors import DataError, listing
from credfit.numerics.jet import Array


def has_covariates(schema: Schema) -> bool:
    return bool(schema.formula.factors) or "offset" in schema.roles


def _latest_rows(schema: Schema, history: History, unseen: Unseen) -> Query:
    index, who = policyholder_index(schema, history)
    doubt = history.doubt[who]
    several, strangers = doubt & SEVERAL_ROWS > 0, doubt & UNSEEN_LEVEL > 0
    if several.any() and has_covariates(schema):
        cause = "several rows in the last period" if "time" in schema.roles else "no time column"
        raise DataError(
            f"With {cause}, the latest covariates of {listing(index[several], 3)} are not defined. "
            "Pass the rows to price as data."
        )
    if strangers.any() and unseen.action == "raise":
        raise DataError(
            f"The latest row of {listing(index[strangers], 3)} has a level for which the fit saw "
            f"no claim. {REMEDY}"
        )
    valid = ~strangers if unseen.action == "nan" else np.ones(len(who), dtype=bool)
    period = None if schema.calendar is None else history.latest_period[who] + 1
    latest, common = history.latest[who], history.latest_common[who]
    groups = Labels(who, history.ids)
    return Query(index, valid, latest, np.ones(len(who)), who, common, period, groups=groups)


def _with_change(
    query: Query,
    schema: Schema,
    estimates: Estimates,
    coefficients: Array,
    tables: list[pd.DataFrame],
    unseen: Unseen,
) -> Query:
    """With what the terms in time gain from the first table to the second."""
    before, after = (
        schema.read(Screen(table, schema.roles, {}, []), rule, schema.timed_factors)
        for table, rule in zip(tables, (Unseen("base", latest=True), unseen), strict=True)
    )
    directions = np.column_stack([coefficients, estimates.blind])
    old, new = (
        schema.formula.design(reading.values, slice(None), len(query.who)).dot(directions)
        for reading in (before, after)
    )
    blind = (np.abs(new - old)[1:] > BLIND).any(axis=0) & after.screen.keep
    if blind.any() and unseen.action == "raise":
        raise DataError(
            f"The next period of {listing(query.index[blind], 3)} is in a class for which the fit "
            f"saw no claim. {REMEDY}"
        )
    valid = query.valid & after.screen.keep
    if unseen.action == "nan":
        valid &= ~(blind | after.unseen)
    notes = [f"Not priced (NaN): {describe([after.screen.left_out])}."] * bool(
        after.screen.left_out
    )
    notes += held_note([after.screen.remarks]) + after.notes
    predictor = np.where(valid, query.predictor + (new[0] - old[0]), 0.0)
    return replace(query, valid=valid, predictor=predictor, notes=notes)


def next_period_query(
    schema: Schema, estimates: Estimates, coefficients: Array, history: History, unseen: Unseen
) -> Query:
    """One unit of exposure for each policyholder."""
    cells = empty_cells(schema.formula, estimates).items()
    is_baseless = not all(has_base(schema.formula, *cell) for cell in cells)
    if unseen.action == "base" and is_baseless and (lost := history.doubt & UNSEEN_LEVEL > 0).any():
        ids = listing(history.ids[lost], 3)
        raise DataError(f"The latest row of {ids} is in a cell without a claim. {NO_BASE}")
    query, calendar = _latest_rows(schema, history, unseen), schema.calendar
    if calendar is None or calendar.column is None:
        return query
    if history.inputs is None:
        raise DataError(
            f"The formula uses {calendar.column!r}, and this model was saved without what it takes "
            "to move that on by a period. Pass the rows to price as data."
        )
    inputs = {name: pd.Index(v[query.who].tolist()) for name, v in history.inputs.items()}
    later = calendar.following(inputs[calendar.column])
    tables = [pd.DataFrame(t, query.index) for t in (inputs, inputs | {calendar.column: later})]
    if history.commons is not None and schema.roles.sources.get("common") == calendar.column:
        levels = encode_ids(pd.Series(later), calendar.column)
        query.common = levels.translate(locate(levels.values, history.commons, calendar.column))
    return _with_change(query, schema, estimates, coefficients, tables, unseen)

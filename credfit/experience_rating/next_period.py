"""Each policyholder's next period: its latest row, with the time moved on by one."""

from dataclasses import replace

import numpy as np
import pandas as pd

from credfit.dataframes.labels import Labels, encode_ids, locate
from credfit.errors import DataError, listing
from credfit.estimation.estimable import NEGLIGIBLE
from credfit.experience_rating.empty_cells import NO_BASE, empty_cells, has_base
from credfit.experience_rating.fit import Fit
from credfit.experience_rating.history import SEVERAL_ROWS, UNSEEN_LEVEL
from credfit.experience_rating.quotes import Quotes
from credfit.formula.unseen import REMEDY, Unseen
from credfit.model_frame.dated import DATED_LEVEL, DATED_NUMBER
from credfit.model_frame.schema import Schema
from credfit.model_frame.screening import Screen


def has_covariates(schema: Schema) -> bool:
    return bool(schema.formula.factors) or "offset" in schema.roles


def _dated_notes(fit: Fit, unseen: Unseen) -> list[str]:
    """Only the time column moves on, so other columns that follow the period would lag behind."""
    flags, time = fit.history.flags, fit.schema.roles.title("time")
    if unseen.latest:
        return []
    if (flags & DATED_LEVEL).any():
        raise DataError(
            f"A factor of the formula has new levels in every period of {time}, as a region-year "
            "code does, so its next level is not known. Pass the rows to price as data, or write "
            "the term with the time column itself, as in (1 | region:year)."
        )
    note = (
        f"A number in the formula changes with every period of {time}, as a trend does, but is "
        "priced at its latest value. Pass the rows to price as data, or write the term with the "
        "time column itself, as in I(year - 2020)."
    )
    return [note] if (flags & DATED_NUMBER).any() else []


def _latest_rows(fit: Fit, unseen: Unseen) -> Quotes:
    schema, history, (index, group) = fit.schema, fit.history, fit.policyholders()
    flags = history.flags[group]
    several, strangers = flags & SEVERAL_ROWS > 0, flags & UNSEEN_LEVEL > 0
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
    valid = ~strangers if unseen.action == "nan" else np.ones(len(group), dtype=bool)
    period = None if schema.calendar is None else history.latest_period[group] + 1
    latest, common = history.latest[group], history.latest_common[group]
    groups = Labels(group, history.ids)
    quotes = Quotes(index, valid, latest, np.ones(len(group)), group, common, period, groups=groups)
    return replace(quotes, notes=_dated_notes(fit, unseen))


def _with_change(quotes: Quotes, fit: Fit, tables: list[pd.DataFrame], unseen: Unseen) -> Quotes:
    """With what the terms in time gain from the first table to the second."""
    schema = fit.schema
    before, after = (
        schema.read(Screen(table, schema.roles, {}, []), rule, schema.timed_factors)
        for table, rule in zip(tables, (Unseen("base", latest=True), unseen), strict=True)
    )
    old, new = (
        schema.formula.design(reading.values, slice(None), len(quotes.group))
        for reading in (before, after)
    )
    lost = fit.estimates.inestimable
    inestimable = (np.abs(new.dot(lost) - old.dot(lost)) > NEGLIGIBLE).any(axis=0)
    inestimable &= after.screen.keep
    if inestimable.any() and unseen.action == "raise":
        raise DataError(
            f"The next period of {listing(quotes.index[inestimable], 3)} is in a class for which "
            f"the fit saw no claim. {REMEDY}"
        )
    valid = quotes.valid & after.screen.keep
    if unseen.action == "nan":
        valid &= ~(inestimable | after.unseen)
    change = new.dot(fit.coefficients) - old.dot(fit.coefficients)
    predictor = np.where(valid, quotes.predictor + change, 0.0)
    notes = quotes.notes + after.remarks("Not priced (NaN)")
    return replace(quotes, valid=valid, predictor=predictor, notes=notes)


def next_period_quotes(fit: Fit, unseen: Unseen) -> Quotes:
    """One unit of exposure for each policyholder."""
    schema, history = fit.schema, fit.history
    cells = empty_cells(schema.formula, fit.estimates).items()
    is_baseless = not all(has_base(schema.formula, *cell) for cell in cells)
    if unseen.action == "base" and is_baseless and (lost := history.flags & UNSEEN_LEVEL > 0).any():
        ids = listing(history.ids[lost], 3)
        raise DataError(f"The latest row of {ids} is in a cell without a claim. {NO_BASE}")
    quotes, calendar = _latest_rows(fit, unseen), schema.calendar
    if calendar is None or calendar.column is None:
        return quotes
    if history.inputs is None:
        raise DataError(
            f"The formula uses {calendar.column!r}, and this model was saved without what it takes "
            "to move that on by a period. Pass the rows to price as data."
        )
    inputs = {name: pd.Index(v[quotes.group].tolist()) for name, v in history.inputs.items()}
    later = calendar.following(inputs[calendar.column])
    tables = [pd.DataFrame(t, quotes.index) for t in (inputs, inputs | {calendar.column: later})]
    if history.commons is not None and schema.roles.sources.get("common") == calendar.column:
        levels = encode_ids(pd.Series(later), calendar.column)
        quotes.common = levels.translate(locate(levels.values, history.commons, calendar.column))
    return _with_change(quotes, fit, tables, unseen)

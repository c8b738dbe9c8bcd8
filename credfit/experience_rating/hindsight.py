"""Rows whose outcome is known, each with only the experience that could have priced it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from credfit.dataframes.labels import locate
from credfit.errors import DataError
from credfit.experience_rating.mixed import Experience, MixedRating
from credfit.experience_rating.quotes import Quotes, linear_predictor, settle_unseen
from credfit.formula.unseen import Unseen
from credfit.model_frame.rows import panel_order
from credfit.model_frame.screening import Screen, Tally
from credfit.numerics.jet import Array
from credfit.numerics.ragged import lookup, places_of, run_starts, sum_by, sums_of_others


@dataclass(frozen=True)
class Hindsight:
    """A model's reading of a table. ``left_out`` says why rows are not valid.

    ``without_claim`` adds the rows that are valid, but whose claim cannot be used.
    """

    quotes: Quotes
    y: Array
    left_out: Tally
    without_claim: Tally


def _check_response(rating: MixedRating, table: pd.DataFrame, given: dict[str, Any]) -> None:
    response = rating.fit.schema.roles.response
    absent = [name for name in getattr(response, "columns", ()) if name not in table.columns]
    if absent and "endog" not in given:
        raise DataError(
            f"calibrate learns from what happened, but the table has no column {absent[0]!r} for "
            "the response. Pass rows with their claims, such as those of the fit."
        )


def _stored(rating: MixedRating, ids: pd.Index, entry: Array) -> Array:
    """The stored history of each policyholder, where it ends before the entry."""
    history = rating.fit.history
    known = locate(ids, history.ids, rating.fit.schema.roles.title("groups"))
    claims, sums = rating.experience(
        np.where(lookup(history.last, known) < entry, known, -1), entry
    )
    return np.array([claims, *sums])


def _experience(rating: MixedRating, screen: Screen, quotes: Quotes) -> Experience:
    """From earlier periods, or without a time from the policyholder's other rows."""
    rows, calendar = places_of(quotes.valid), rating.fit.schema.calendar
    groups = screen.labels["groups"].take(rows)
    period = None if calendar is None else calendar.periods(screen.labels["time"].take(rows))
    group, family, values = groups.codes, rating.family, rating.values
    if (order := panel_order(group, period)) is not None:
        rows, group = np.flatnonzero(quotes.valid)[order], group[order]
        period = None if period is None else period[order]
    counts = places_of(screen.volume[rows] > 0)
    counted = counts if isinstance(rows, slice) else rows[counts]
    y, volume, eta = (v[counted] for v in (screen.y, screen.volume, quotes.predictor))
    _, claims, sums = family.kernel(y, volume, eta - rating.effect.shift(values), values)
    opens = np.ones(len(group), dtype=bool) if period is None else run_starts(group, period)
    cell, owner = np.cumsum(opens) - 1, group[opens]
    own = np.array([sum_by(cell[counts], v, len(owner)) for v in (claims, *sums)])
    if period is None:
        by_cell = sums_of_others(owner, own)
    else:
        period = period[opens]
        start = _stored(rating, groups.values, period[run_starts(owner)])
        by_cell = rating.running(owner, period, own, start)
    place = np.full(len(quotes.valid), -1)
    place[rows] = cell
    claims, *others = (lookup(values, place) for values in by_cell)
    return claims, others


def with_hindsight(rating: MixedRating, data: Any, given: dict[str, Any]) -> Hindsight:
    fit, schema, is_rated = rating.fit, rating.fit.schema, bool(rating.effect.parameters)
    table, rule = schema.table(data), Unseen("nan")
    _check_response(rating, table, given)
    roles = [r for r in schema.roles.sources if is_rated or r not in ("groups", "time")]
    screen = Screen(table, schema.roles, given, roles)
    reading = schema.read(screen, rule)
    design, is_unseen = settle_unseen(fit, reading, rule)
    screen.drop(is_unseen, "with a level that the fit never saw, or never saw a claim in")
    before, kept = dict(screen.left_out), screen.keep
    screen.read_response(given)
    left_out = before if screen.keep is kept else screen.left_out
    valid, nobody = screen.keep, np.broadcast_to(np.intp(-1), len(table))
    predictor = np.where(valid, linear_predictor(fit, design, screen, "exposure" in roles), 0.0)
    quotes = Quotes(
        table.index, valid, predictor, np.where(valid, screen.volume, 1.0), nobody, nobody
    )
    quotes.experience = (
        _experience(rating, screen, quotes) if is_rated else rating.experience(nobody)
    )
    return Hindsight(quotes, screen.y, left_out, screen.left_out)

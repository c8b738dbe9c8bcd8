"""Several models' premiums beside what happened, on the rows that all of them price."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from credfit.compound.compound import Compound
from credfit.dataframes.frames import as_numbers, as_table, column_or_values, describe_rows
from credfit.dataframes.pairing import pair_by_index
from credfit.errors import DataError, warn_all
from credfit.formula.unseen import Unseen
from credfit.model_frame.outcomes import ANY_AVERAGE, TOTALS, Quantity
from credfit.model_frame.roles import Roles
from credfit.model_frame.screening import Screen, describe
from credfit.numerics.jet import Array
from credfit.numerics.ragged import lookup
from credfit.results.results import Results
from credfit.validation.criteria import check_named

NO_AMOUNT = "where the average claim is missing or not finite, so actual to expected is too low"


@dataclass(frozen=True)
class Target:
    """What a model predicts, on every row. ``y`` is NaN where there is nothing to score."""

    quantity: Quantity
    y: Array
    weight: Array
    volume: Array
    groups: Array | None
    notes: list[str]


@dataclass(frozen=True)
class Holdout:
    """The scored ``rows`` of a table. ``groups`` numbers their policyholders from 0."""

    quantity: Quantity
    y: Array
    weight: Array
    volume: Array
    groups: Array
    premiums: dict[Any, Array]
    rows: Array


def _roles(results: Results) -> Roles:
    return results._pricer.fit.schema.roles


def _screen(results: Results, table: pd.DataFrame, has_actual: bool) -> Screen:
    roles = _roles(results)
    screen = Screen(table, roles, {}, roles.sources.keys() & {roles.outcome.volume_role})
    if not has_actual:
        screen.read_response({})
    return screen


def _groups(fits: tuple[Results, ...], table: pd.DataFrame) -> Array | None:
    roles = [own for own in map(_roles, fits) if own.available("groups", table, {})]
    return roles[0].ids("groups", table, {}).codes if roles else None


def _notes(*screens: Screen) -> list[str]:
    return [f"Not scored: {describe([screen.left_out])}." for screen in screens if screen.left_out]


def target_of(fit: Results | Compound, table: pd.DataFrame, has_actual: bool = False) -> Target:
    ones = np.ones(len(table))
    if isinstance(fit, Compound):
        counts = _screen(fit.frequency, table, has_actual)
        y = counts.y
        if not has_actual:
            # A claim closed at nothing, or with a recovery, is still what happened.
            average = _roles(fit.severity).observed(table, {})
            counts.drop((y > 0) & ~np.isfinite(average), NO_AMOUNT)
            y = y * np.where(y > 0, average, 0.0)
        y = np.where(counts.keep & (counts.volume > 0), y, np.nan)
        groups = _groups((fit.frequency, fit.severity), table)
        return Target(TOTALS, y, ones, counts.volume, groups, _notes(counts))
    screen, quantity = _screen(fit, table, has_actual), _roles(fit).outcome.quantity
    y = np.where(screen.keep & (screen.volume > 0), screen.y, np.nan)
    weight = quantity.weights(screen.volume)
    return Target(quantity, y, weight, screen.volume, _groups((fit,), table), _notes(screen))


def at_observed_counts(target: Target, rows: Array) -> dict[str, Any]:
    return {"counts": target.weight[rows]} if target.quantity.needs_counts else {}


def _shared_target(targets: dict[Any, Target], has_actual: bool, has_weights: bool) -> Target:
    (first_name, first), *others = targets.items()
    for name, other in others:
        both = ~np.isnan(first.y) & ~np.isnan(other.y)
        kinds = {first.quantity, other.quantity} - {ANY_AVERAGE}
        if (
            len(kinds) > 1
            or not (has_actual or np.allclose(first.y[both], other.y[both], rtol=1e-6, atol=0))
            or not (has_weights or np.array_equal(first.weight[both], other.weight[both]))
        ):
            raise DataError(
                f"{first_name!r} and {name!r} do not predict the same quantity with the same "
                f"weights ({first.quantity.name} and {other.quantity.name}). Validate them apart."
            )
    every = list(targets.values())
    return Target(
        next((t.quantity for t in every if t.quantity != ANY_AVERAGE), ANY_AVERAGE),
        np.where(np.any([np.isnan(t.y) for t in every], axis=0), np.nan, first.y),
        first.weight,
        next((t.volume for t in every if (t.volume != 1).any()), first.volume),
        next((t.groups for t in every if t.groups is not None), None),
        [note for t in every for note in t.notes],
    )


def _numbers(table: pd.DataFrame, source: Any, name: str) -> Array:
    return as_numbers(column_or_values(table, source, name), name)


def _premiums(table: pd.DataFrame, source: Any, name: str) -> Array:
    """Given premiums. A Series may lack some rows, as today's tariff lacks the new business."""
    if not isinstance(source, pd.Series) or source.index.equals(table.index):
        return _numbers(table, source, name)
    if source.index.equals(pd.RangeIndex(len(table))):
        # These are row numbers. If only some are labels of the table, that is by chance.
        return _numbers(table, source, name)
    return lookup(as_numbers(source, name), pair_by_index(source.index, table.index, name), np.nan)


def hold_out(
    models: Mapping[Any, Any], data: Any, actual: Any, weights: Any, unseen: str | Unseen
) -> Holdout:
    check_named(models)
    table = as_table(data)
    fits = {name: fit for name, fit in models.items() if isinstance(fit, Results | Compound)}
    for name, model in models.items():
        if name not in fits and hasattr(model, "fit"):
            raise DataError(f"{name!r} is not a fitted model. Did you leave out .fit()?")
    targets = {name: target_of(fit, table, actual is not None) for name, fit in fits.items()}
    if targets:
        target = _shared_target(targets, actual is not None, weights is not None)
    elif actual is None:
        raise DataError("Without a fitted model, say what happened with actual=.")
    else:
        ones = np.ones(len(table))
        target = Target(ANY_AVERAGE, 0.0 * ones, ones, ones, None, [])
    y, weight, volume, notes = target.y, target.weight, target.volume, list(target.notes)
    rows = ~np.isnan(y)
    if weights is not None:
        weight = _numbers(table, weights, "weights")
        if (weight < 0).any():
            raise DataError(f"weights is negative in {describe_rows(table.index, weight < 0)}.")
        rows &= weight != 0
        volume = volume * weight if target.quantity.is_total else weight
    if actual is not None:
        y = _numbers(table, actual, "actual")
    premiums = {name: np.full(len(table), np.nan) for name in models}
    for name, model in models.items():
        if name in fits:
            given = at_observed_counts(targets[name], rows)
            premium, remarks = model._pricer.priced("premium", table[rows], unseen, given)
            premiums[name][rows], notes = premium, notes + remarks
        else:
            premiums[name] = _premiums(table, model, f"the premiums {name!r}")
    if (gaps := rows & ~np.isfinite([y, weight, *premiums.values()]).all(axis=0)).any():
        notes.append(
            f"Not scored for any model: {describe_rows(table.index, gaps)} where a premium, the "
            "actual value or the weight is missing."
        )
        rows &= ~gaps
    if not rows.any():
        raise DataError(" ".join(["No row can be scored.", *dict.fromkeys(notes)]))
    warn_all(notes)
    alone = -1 - np.arange(len(table))  # a row without a policyholder is resampled on its own
    groups = alone if target.groups is None else np.where(target.groups < 0, alone, target.groups)
    premiums = {name: premium[rows] for name, premium in premiums.items()}
    codes = pd.factorize(groups[rows])[0]
    return Holdout(target.quantity, y[rows], weight[rows], volume[rows], codes, premiums, rows)

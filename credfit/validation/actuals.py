"""Read from a table the actual values that a fitted model's premiums are meant to predict.

The hold-out scores, the charts and the report all start here. A `PricingModel` is the results of
a fit, a `Compound` of a frequency and a severity model, the rate table of either, or a sum of
those over several perils.

A model's `Roles` say which columns hold its response, its policyholders (``groups``) and its
*volume*. The volume is the exposure of a count or a total, the number of claims behind an average
claim, or the weight of any other average. A `ScreenedTable` reads the response and the volume from
a table. It marks the usable rows in ``keep``, and records why the others are left out.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from credfit.errors import DataError
from credfit.model_frame.outcomes import TOTAL_LOSS, WEIGHTED_AVERAGE, Quantity
from credfit.model_frame.roles import Roles
from credfit.model_frame.screening import ScreenedTable, describe_tallies
from credfit.numerics.jet import Array
from credfit.perils import for_each_peril
from credfit.validation.models import PricingModel, SeveralPerils, roles_of, rows_for_peril

# The report finds the warning by this phrase.
NO_AMOUNT = "where the average claim is missing or not finite, so actual to expected is too low"
_SAME_VALUE_TOLERANCE = 1e-6  # relative; one response may be a rounded copy of another


@dataclass(frozen=True)
class Actuals:
    """The observed values of a model's response. Each array has an entry for every row of a table.

    Attributes
    ----------
    quantity
        What is predicted, such as counts, claim sizes or totals.
    y
        The actual value, or NaN where the row cannot be scored.
    weight
        The row's weight in a score: 1 for counts and totals, and the volume for averages.
    volume
        The row's exposure, number of claims or weight.
    groups
        An integer code for the row's policyholder, or -1 where it is missing. It is None if the
        model or the table has no policyholders.
    notes
        The warnings about rows that cannot be scored, which the caller is to give.
    """

    quantity: Quantity
    y: Array
    weight: Array
    volume: Array
    groups: Array | None
    notes: list[str]

    def counts_keyword(self, rows: Array) -> dict[str, Any]:
        """Return the keyword that prices claim sizes at the observed claim counts of ``rows``.

        Any other quantity needs no keyword.
        """
        return {"counts": self.weight[rows]} if self.quantity.needs_counts else {}


def _screen_rows(roles: Roles, table: pd.DataFrame, skip_response: bool) -> ScreenedTable:
    """Read the model's volume, and unless it is skipped its response, from the table."""
    required_roles = roles.sources.keys() & {roles.outcome.volume_role}
    screen = ScreenedTable(table, roles, {}, required_roles)
    if not skip_response:
        screen.read_response({})
    return screen


def _policyholder_codes(roles_by_part: list[Roles], table: pd.DataFrame) -> Array | None:
    """Number the rows' policyholders, by the first model whose ``groups`` the table has."""
    for roles in roles_by_part:
        if roles.available("groups", table, {}):
            return roles.ids("groups", table, {}).codes
    return None


def add_up_perils(by_peril: dict[str, Actuals]) -> Actuals:
    """Return the sum of the perils' values, which is NaN in a row that any of them cannot score."""
    actuals = list(by_peril.values())
    return replace(
        actuals[0],
        y=np.sum([a.y for a in actuals], axis=0),
        volume=np.mean([a.volume for a in actuals], axis=0),  # Late reports may make them differ.
        groups=next((a.groups for a in actuals if a.groups is not None), None),
        notes=[f"{peril}: {note}" for peril, a in by_peril.items() for note in a.notes],
    )


def read_actuals(model: PricingModel, table: pd.DataFrame, skip_response: bool = False) -> Actuals:
    """Read the model's response from the table. For a `Compound` it is count times average claim.

    ``skip_response`` is for a user who supplies the actual values. The table then needs no
    response, and ``y`` says only, by NaN, which rows cannot be scored.
    """
    if isinstance(model, SeveralPerils):
        by_peril = for_each_peril(
            model,
            lambda peril, one: read_actuals(one, rows_for_peril(peril, one, table), skip_response),
        )
        return add_up_perils(by_peril)
    roles_by_part = roles_of(model)
    screen = _screen_rows(roles_by_part[0], table, skip_response)
    y = screen.y
    quantity = roles_by_part[0].outcome.quantity
    if len(roles_by_part) > 1:
        quantity = TOTAL_LOSS
        if not skip_response:
            # An average of zero or less cannot be fitted, but it is scored: it did happen.
            average = roles_by_part[1].observed(table, {})
            screen.drop((y > 0) & ~np.isfinite(average), NO_AMOUNT)
            y = y * np.where(y > 0, average, 0.0)
    return Actuals(
        quantity=quantity,
        y=np.where(screen.keep & (screen.volume > 0), y, np.nan),
        weight=quantity.weights(screen.volume),
        volume=screen.volume,
        groups=_policyholder_codes(roles_by_part, table),
        notes=[f"Not scored: {describe_tallies([screen.left_out])}."] if screen.left_out else [],
    )


def _check_same_response(by_model: dict[Any, Actuals], has_actual: bool, has_weights: bool) -> None:
    """Refuse models that differ in their quantity, their actual values or their weights."""
    (first_name, first), *others = by_model.items()
    for name, other in others:
        both = ~np.isnan(first.y) & ~np.isnan(other.y)
        # A linear model's ANY_AVERAGE does not say what is averaged, so it goes with any quantity.
        same_quantity = len({first.quantity, other.quantity} - {WEIGHTED_AVERAGE}) <= 1
        same_values = has_actual or np.allclose(
            first.y[both], other.y[both], rtol=_SAME_VALUE_TOLERANCE, atol=0
        )
        same_weights = has_weights or np.array_equal(first.weight[both], other.weight[both])
        if not (same_quantity and same_values and same_weights):
            raise DataError(
                f"{first_name!r} and {name!r} do not predict the same quantity with the same "
                f"weights ({first.quantity.name} and {other.quantity.name}). Validate them apart."
            )


def merge_actuals(by_model: dict[Any, Actuals], has_actual: bool, has_weights: bool) -> Actuals:
    """Merge several models' actual values into one set, with NaN where any of them has NaN.

    The models must agree on the values unless the user supplies them (``has_actual``), and on the
    weights unless the user supplies those (``has_weights``). The quantity, the volume and the
    policyholders come from the first model that specifies each.
    """
    _check_same_response(by_model, has_actual, has_weights)
    actuals = list(by_model.values())
    first = actuals[0]
    is_missing = np.any([np.isnan(a.y) for a in actuals], axis=0)
    return Actuals(
        quantity=next(
            (a.quantity for a in actuals if a.quantity != WEIGHTED_AVERAGE), WEIGHTED_AVERAGE
        ),
        y=np.where(is_missing, np.nan, first.y),
        weight=first.weight,
        volume=next((a.volume for a in actuals if (a.volume != 1).any()), first.volume),
        groups=next((a.groups for a in actuals if a.groups is not None), None),
        notes=[note for a in actuals for note in a.notes],
    )

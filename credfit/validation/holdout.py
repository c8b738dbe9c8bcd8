"""Price a test table with several models, and keep the rows on which all of them can be scored.

The resulting `Holdout` is the input of the scores, of the tables of actual against expected, and of
the charts. A "model" here is a fitted one or a rate table, or else premiums that the user
supplies as a Series, an array or a column's name. `Actuals` holds the observed response, weight and
volume of every row of the table. ``unseen`` says what to do at a level that a fit never saw.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from credfit.dataframes.frames import as_numbers, as_table, column_or_values, describe_rows
from credfit.dataframes.pairing import pair_by_index
from credfit.errors import DataError, warn_all
from credfit.formula.unseen import UnseenLevelRule
from credfit.model_frame.outcomes import WEIGHTED_AVERAGE, Quantity
from credfit.numerics.jet import Array
from credfit.numerics.ragged import lookup
from credfit.validation.actuals import Actuals, merge_actuals, read_actuals
from credfit.validation.criteria import check_model_mapping, not_fitted_error
from credfit.validation.models import PricingModel, knows_its_response, price_with_warnings


@dataclass(frozen=True)
class Holdout:
    """The actual values and the premiums. Each array but ``rows`` has an entry for each scored row.

    Attributes
    ----------
    quantity
        What is predicted, such as counts, claim sizes or totals.
    y
        The actual values.
    weight
        The weights in a score: by default 1 for counts and totals, and the volume for averages.
    volume
        The exposure of a count or a total, or the number of claims or weight behind an average.
    groups
        The policyholders, numbered from 0.
    premiums
        Each model's premiums, by the model's name.
    rows
        A boolean mask over the whole test table, which is True in the scored rows.
    """

    quantity: Quantity
    y: Array
    weight: Array
    volume: Array
    groups: Array
    premiums: dict[Any, Array]
    rows: Array

    def rate(self, premium: Array) -> Array:
        """Return the premium per unit of volume, by which the risks are ranked."""
        return self.weight * premium / self.volume


def _read_numbers(table: pd.DataFrame, source: Any, name: str) -> Array:
    """Return a column, given by name or by its values, as floats. ``name`` is for messages."""
    return as_numbers(column_or_values(table, source, name), name)


def _read_supplied_premiums(table: pd.DataFrame, source: Any, name: str) -> Array:
    """Return the premiums that the user supplies, in the order of the table's rows.

    A Series may lack some rows, as today's tariff lacks the new business. Those rows get NaN.
    """
    if not isinstance(source, pd.Series) or source.index.equals(table.index):
        return _read_numbers(table, source, name)
    if source.index.equals(pd.RangeIndex(len(table))):
        # This index holds row numbers, so a partial match with the table's labels would be chance.
        return _read_numbers(table, source, name)
    premiums = as_numbers(source, name)
    return lookup(premiums, pair_by_index(source.index, table.index, name), np.nan)


def _fitted_models(models: Mapping[Any, Any]) -> dict[Any, PricingModel]:
    """Return the fitted models without the supplied premiums. Refuse a model that is not fitted."""
    fitted = {}
    for name, model in models.items():
        if isinstance(model, PricingModel):
            fitted[name] = model
        elif hasattr(model, "fit"):
            raise not_fitted_error(name)
    return fitted


def _resampling_units(groups: Array | None, rows: Array) -> Array:
    """Number the policyholders of the ``rows`` from 0. A row without one counts as its own."""
    # Policyholders' codes are not negative, so these collide with none of them.
    units = -np.arange(1, len(rows) + 1)
    if groups is not None:
        units = np.where(groups < 0, units, groups)
    return pd.factorize(units[rows])[0]


def price_holdout(
    models: Mapping[Any, Any], data: Any, actual: Any, weights: Any, unseen: str | UnseenLevelRule
) -> Holdout:
    """Price the table with every model, and warn of the rows that cannot be scored.

    The arguments are those of `credfit.validate`. ``actual`` and ``weights``, unless they are None,
    replace the response and the weights that the fitted models would read from the table.
    """
    check_model_mapping(models)
    table = as_table(data)
    has_actual = actual is not None
    fitted = _fitted_models(models)
    by_model = {
        name: read_actuals(model, table, has_actual)
        for name, model in fitted.items()
        if has_actual or knows_its_response(model)
    }
    if by_model:
        actuals = merge_actuals(by_model, has_actual, has_weights=weights is not None)
    elif has_actual:
        ones = np.ones(len(table))
        placeholder = np.zeros(len(table))
        actuals = Actuals(
            WEIGHTED_AVERAGE, placeholder, weight=ones, volume=ones, groups=None, notes=[]
        )
    else:
        raise DataError("Without a fitted model, say what happened with actual=.")

    rows = ~np.isnan(actuals.y)
    weight = actuals.weight
    volume = actuals.volume
    if weights is not None:
        weight = _read_numbers(table, weights, "weights")
        if (weight < 0).any():
            raise DataError(f"weights is negative in {describe_rows(table.index, weight < 0)}.")
        rows &= weight != 0
        volume = volume * weight if actuals.quantity.is_total else weight
    y = _read_numbers(table, actual, "actual") if has_actual else actuals.y

    notes = list(actuals.notes)
    premiums = {}
    for name, model in models.items():
        if name in fitted:
            counts = by_model.get(name, actuals).counts_keyword(rows)
            premium, pricing_notes = price_with_warnings(model, table[rows], unseen, counts)
            premiums[name] = np.full(len(table), np.nan)
            premiums[name][rows] = premium
            notes += pricing_notes
        else:
            premiums[name] = _read_supplied_premiums(table, model, f"the premiums {name!r}")

    is_incomplete = rows & ~np.isfinite([y, weight, *premiums.values()]).all(axis=0)
    if is_incomplete.any():
        notes.append(
            f"Not scored for any model: {describe_rows(table.index, is_incomplete)} where a "
            "premium, the actual value or the weight is missing."
        )
        rows &= ~is_incomplete
    if not rows.any():
        raise DataError(" ".join(["No row can be scored.", *dict.fromkeys(notes)]))
    warn_all(notes)
    return Holdout(
        quantity=actuals.quantity,
        y=y[rows],
        weight=weight[rows],
        volume=volume[rows],
        groups=_resampling_units(actuals.groups, rows),
        premiums={name: premium[rows] for name, premium in premiums.items()},
        rows=rows,
    )


def check_can_price(
    model: PricingModel, table: pd.DataFrame, unseen: str | UnseenLevelRule, has_actual: bool
) -> list[str]:
    """Price the table with one model as a trial, and return the warnings that pricing would give.

    An error raised here belongs to this model alone, so the caller can go on with the others.
    ``has_actual`` says that the user supplies the actual values, and the table needs no response.
    """
    actuals = read_actuals(model, table, has_actual or not knows_its_response(model))
    rows = ~np.isnan(actuals.y)
    _, notes = price_with_warnings(model, table[rows], unseen, actuals.counts_keyword(rows))
    return notes

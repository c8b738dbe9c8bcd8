"""What validation needs to know of a model that can price: a fitted one, or a rate table.

A model's `Roles` say which columns hold its response, its policyholders and its exposure, count or
weight. A model of totals that is made of a frequency and a severity model has two sets of roles.
"""

from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from credfit.compound.compound import Compound
from credfit.compound.multi_peril import MultiPeril
from credfit.dataframes.column_types import ColumnType
from credfit.errors import DataError
from credfit.formula.expressions.expression import Expression
from credfit.formula.unseen import UnseenLevelRule
from credfit.model_frame.outcomes import OUTCOME_OF_NAME
from credfit.model_frame.roles import Roles
from credfit.numerics.jet import Array
from credfit.peril_exposure import with_exposure_for_rates, with_own_exposure
from credfit.perils import for_each_peril
from credfit.rates.filing import Response
from credfit.rates.rate_book import RateBook
from credfit.rates.rate_table import RateTable
from credfit.results.results import Results

OnePeril: TypeAlias = Results | Compound | RateTable
SeveralPerils: TypeAlias = MultiPeril | RateBook
PricingModel: TypeAlias = OnePeril | SeveralPerils


def _roles_of_response(response: Response) -> Roles:
    """Rebuild a model's roles from what its rate table has kept, which may come from a file."""
    if response.outcome not in OUTCOME_OF_NAME:
        raise DataError(f"The rate table predicts {response.outcome!r}, which is not known.")
    expression = None
    if response.code is not None:
        types = dict.fromkeys(response.columns, ColumnType("float", "float64"))
        # Like an expression of a saved model, this one may use only the known operations.
        expression = Expression(response.code, response.code, response.columns, types=types)
    outcome = OUTCOME_OF_NAME[response.outcome]()
    return Roles(outcome, response.code or "", expression, response.sources)


def roles_of(model: OnePeril) -> list[Roles]:
    """Return the model's roles, or those of its frequency and then of its severity."""
    if isinstance(model, RateTable):
        return [_roles_of_response(response) for response in model._filing.origin.responses]
    return [part.fit.schema.roles for part in model._pricer.parts]


def rows_for_peril(peril: str, model: OnePeril, table: pd.DataFrame) -> pd.DataFrame:
    """Return the table with the peril's exposure in the column that its model reads."""
    if isinstance(model, RateTable):
        table = with_exposure_for_rates(peril, model._filing.tariff.exposure, table)
    return with_own_exposure(peril, roles_of(model)[0].sources.get("exposure"), table)


def knows_its_response(model: PricingModel) -> bool:
    """Say whether the model can read its actual values. A rate table cannot keep every response."""
    if isinstance(model, SeveralPerils):
        return all(map(knows_its_response, model.values()))
    if not isinstance(model, RateTable):
        return True
    return all(response.code is not None for response in model._filing.origin.responses)


def price_with_warnings(
    model: PricingModel, table: pd.DataFrame, unseen: str | UnseenLevelRule, given: dict[str, Any]
) -> tuple[Array, list[str]]:
    """Return the premiums and the warnings about them. ``given`` may have the claim counts."""
    if isinstance(model, SeveralPerils):
        priced = for_each_peril(
            model,
            lambda peril, one: price_with_warnings(
                one, rows_for_peril(peril, one, table), unseen, {}
            ),
        )
        notes = [f"{peril}: {note}" for peril, (_, notes) in priced.items() for note in notes]
        return np.sum([premium for premium, _ in priced.values()], axis=0), notes
    if isinstance(model, RateTable):  # It has no dependence, so the counts make no difference.
        refuses_unlisted = UnseenLevelRule.of(unseen).action != "nan"
        return model._filing.tariff.premium(table, refuses_unlisted)
    premium, notes = model._pricer.price_with_warnings("premium", table, unseen, given)
    return premium.to_numpy(), notes

"""Pricing the *book* with the fitted model. The book is the table that a rate table is made for.

It gives the tables their exposures, and its premiums are what the tables are checked against. A
`Pricer` prices with one fitted model, or with a frequency and a severity model, which are its
``parts``. A *role* is a keyword by which a model was given a column, such as "exposure".
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from credfit.dataframes.frames import as_numbers, column
from credfit.errors import DataError, warn_all
from credfit.experience_rating.fit import Fit
from credfit.experience_rating.pricer import Pricer
from credfit.formula.unseen import UnseenLevelRule
from credfit.numerics.jet import Array
from credfit.rate_building.period import PricedPeriod


@dataclass(frozen=True)
class PricedBook:
    """The rows of the book that the model can price. Each array has an element for each of them.

    Attributes
    ----------
    unpriced_rows
        The other rows of the book.
    exposure
        The exposure or the weight, or 1 in a model that has neither.
    premium
        The model's premium.
    weight
        The weight of the premium in a total. It is 1 unless the premium is per unit of weight.
    weights_column
        The column that ``weight`` comes from, if any.
    """

    table: pd.DataFrame
    unpriced_rows: pd.DataFrame
    exposure: Array
    premium: Array
    weight: Array
    weights_column: str | None

    @property
    def weighted_premium(self) -> Array:
        return self.weight * self.premium


def role_column(fit: Fit, role: str) -> str | None:
    """Return the name of the column that has this role in a fit, or None if it lacks the role."""
    roles = fit.schema.roles
    if role in roles and roles.sources[role] is None:
        raise DataError(
            f"The model was given {role} as an array, and a rate table needs the name of a column. "
            f"Put the values in a column, and fit with {role}='that column'."
        )
    return roles.sources.get(role)


def price_book(
    pricer: Pricer, data: pd.DataFrame, period: PricedPeriod, rule: UnseenLevelRule
) -> PricedBook:
    """Price the book for the period, and give the model's warnings about it."""
    fit = pricer.parts[0].fit
    table = period.assign(data)
    given = {}
    if any(part.fit.schema.roles.sources.get("time", "") is None for part in pricer.parts):
        given = {} if period.value is None else {"time": [period.value] * len(table)}
    premium, notes = pricer.price_with_warnings("premium", table, rule, given)
    warn_all(notes)

    weights_column = fit.schema.roles.sources.get("weights")
    if weights_column not in table.columns:
        weights_column = None
    name = role_column(fit, "exposure") or weights_column
    exposure = np.ones(len(table)) if name is None else as_numbers(column(table, name), repr(name))
    is_priced = np.isfinite(premium.to_numpy()) & np.isfinite(exposure) & (exposure >= 0)
    if not (exposure[is_priced] > 0).any():
        raise DataError("data has no row with an exposure that the model can price.")
    exposure = exposure[is_priced]
    return PricedBook(
        table=table if is_priced.all() else table[is_priced],
        unpriced_rows=table[~is_priced],
        exposure=exposure,
        premium=premium.to_numpy()[is_priced],
        weight=np.ones(len(exposure)) if weights_column is None else exposure,
        weights_column=weights_column,
    )

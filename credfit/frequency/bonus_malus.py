"""The bonus-malus table of a frequency model: its factor by years insured and claims made."""

from typing import Any

import numpy as np
import pandas as pd

from credfit.errors import DataError, check_integer
from credfit.experience_rating.pricer import ModelPricer


def bonus_malus_table(
    pricer: ModelPricer, row: Any, years: int, claims: int, given: dict[str, Any]
) -> pd.DataFrame:
    """Tabulate the experience factor of one risk profile, before any calibration tempers it.

    The table has a row for each of 1 to ``years`` years, and a column for each of 0 to ``claims``
    claims. The claims are spread evenly over the years, which matters only where old claims fade.

    ``pricer`` is the fitted model, and ``row`` has the profile's rating factors. ``given`` has the
    caller's column keywords, such as ``exposure``.
    """
    check_integer("years", years, 1)
    check_integer("claims", claims, 0)
    prior, _ = pricer.price_with_warnings("prior", row, "raise", given)
    if len(prior) != 1 or not prior.iloc[0] > 0:
        raise DataError("bonus_malus takes one row, with an exposure and no missing value.")
    rating = pricer.rating
    expected_each_year = prior.iloc[0] / rating.loaded_level
    claims_each_year = np.arange(claims + 1.0) / np.arange(1.0, years + 1)[:, None]
    # Each history is built up a year at a time. Its actual and expected claims are then discounted
    # by one year, which leaves them as they are in a model whose effect is static.
    actual, expected = np.zeros((2, years, claims + 1))
    for year in range(years):  # It is a year of every history that is longer than ``year``.
        actual[year:], expected[year:] = rating.discount_experience(
            actual[year:] + claims_each_year[year:], expected[year:] + expected_each_year, 1
        )
    return pd.DataFrame(
        rating.posterior_mean((actual.ravel(), [expected.ravel()])).reshape(actual.shape),
        index=pd.RangeIndex(1, years + 1, name="years"),
        columns=pd.RangeIndex(claims + 1, name="claims"),
    )

"""What ``price`` does to the premiums of a renewal list: limits, and the change from today."""

from typing import Any

import numpy as np
import pandas as pd

from credfit.errors import DataError
from credfit.pricing.changes import rate_change
from credfit.pricing.factors import cap_factors
from credfit.report.tables import change_bands, number, with_percentages


def within_limits(priced: pd.DataFrame, prior: pd.Series, lower: float, upper: float) -> Any:
    """The experience factor is the premium over the a priori one. Unpriced rows stay so."""
    if not 0 <= lower <= upper:
        raise DataError(
            f"--limits takes a lower and an upper factor, such as 0.7 2, not {lower:g} {upper:g}."
        )
    premium = priced["premium"]
    factor = (premium / prior.where(prior != 0)).dropna()
    limited = cap_factors(prior[factor.index], factor, lower=lower, upper=upper)
    table = priced.rename(columns={"premium": "premium_before_limits"})
    return table.assign(limited_factor=limited, premium=(prior * limited).fillna(premium))


def with_change(priced: pd.DataFrame, current: pd.Series) -> tuple[pd.DataFrame, str]:
    """With each premium's change as a share of today's, and the table of changes as text."""
    bands = rate_change(current, priced["premium"])
    total = bands.sum().astype(object).to_dict() | {"band": "all"}
    total |= {
        "policies": int(total["policies"]),
        "change": total["new"] / total["old"] - 1.0 if total["old"] else np.nan,
    }
    shown = with_percentages(pd.concat([change_bands(bands), pd.DataFrame([total])]))
    change = priced["premium"] / current.where(current > 0) - 1.0
    return priced.assign(change=change), shown.map(number).to_string(index=False)

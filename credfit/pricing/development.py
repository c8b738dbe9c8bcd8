"""Development factors, which take the claim amounts of each period to their ultimate value.

They come from the user's reserving team, as a mapping from period to factor. Old periods are as a
rule fully developed, so those before the first one in the mapping have the factor 1.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from credfit.dataframes.periods import read_periods
from credfit.errors import DataError, format_items
from credfit.loadings import positive_number
from credfit.numerics.jet import Array


def development_by_row(development: Any, periods: pd.Series) -> Array:
    """Return the factor for each row of the policy table, which has these ``periods``."""
    if not isinstance(development, Mapping | pd.Series) or not len(development):
        raise DataError(
            "development= must map periods to factors, as in {2024: 1.3, 2023: 1.1}, not "
            f"{development!r}."
        )
    labels, values = zip(*development.items(), strict=True)
    factors = [
        positive_number(f"The development factor of {p}", f)
        for p, f in zip(labels, values, strict=True)
    ]
    calendar, ordinals, is_missing = read_periods(periods, str(periods.name))
    given = pd.Index(calendar.ordinals(pd.Index(labels)))
    if not given.is_unique:
        raise DataError(f"development= has a period twice among {format_items(labels)}.")
    present = np.unique(ordinals[~is_missing])
    if not np.isin(given, present).any():
        raise DataError(
            f"development= has the periods {format_items(labels)}, and the policies have none of "
            f"them. They run from {calendar.label(present[0])} to {calendar.label(present[-1])}."
        )
    lacking = np.setdiff1d(present[present > given.min()], given)
    if len(lacking):
        raise DataError(
            f"development= has no factor for {format_items(map(calendar.label, lacking))}, though "
            "it has one for an earlier period. Add it, or give 1 if those claims are final."
        )
    return np.append(factors, 1.0)[given.get_indexer(ordinals)]  # The position -1 picks the 1.

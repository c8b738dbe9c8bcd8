"""Choose between a table's column "exposure" and that of one peril, such as "exposure_theft".

With report dates, `experience_table` gives each peril an exposure of its own. That is the column
"earned_exposure" times the peril's "reported_share", and is the right one for those past rows.
Renewals have no late claims, so "exposure" serves for every peril. A `MultiPeril` and a `RateBook`
must both tell the two kinds of table apart, even if the renewals were made from past rows and still
have their columns.
"""

import numpy as np
import pandas as pd

EXPOSURE = "exposure"
EARNED_EXPOSURE = "earned_exposure"
REPORTED_SHARE = "reported_share"
_ROUNDING = 1e-6  # A table that has been through a file may have lost digits.


def _is_reported_exposure(table: pd.DataFrame, suffix: str) -> bool:
    """Say whether the exposure with this suffix is still as `experience_table` made it."""
    names = [f"{EXPOSURE}{suffix}", EARNED_EXPOSURE, f"{REPORTED_SHARE}{suffix}"]
    if not all(list(table.columns).count(name) == 1 for name in names):
        return False
    exposure, earned, share = (pd.to_numeric(table[name], errors="coerce") for name in names)
    error = (exposure - earned * share).to_numpy(float, na_value=np.nan)
    return not (np.abs(error) > _ROUNDING).any()


def own_exposure(peril: str) -> str:
    """Return the name of the column that has this peril's exposure."""
    return f"{EXPOSURE}_{peril}"


def has_past_exposure(peril: str, table: pd.DataFrame) -> bool:
    """Say whether the table has past rows, with the peril's exposure reduced for late reports."""
    return _is_reported_exposure(table, f"_{peril}") and _is_reported_exposure(table, "")


def lacks_own_exposure(peril: str, table: pd.DataFrame) -> bool:
    """Say whether the peril's own exposure is absent, or left over after "exposure" was changed."""
    if EXPOSURE not in table.columns:
        return False
    if own_exposure(peril) not in table.columns:
        return True
    return _is_reported_exposure(table, f"_{peril}") and not _is_reported_exposure(table, "")


def with_own_exposure(peril: str, column: str | None, table: pd.DataFrame) -> pd.DataFrame:
    """Return the table with the peril's exposure in ``column``, where its tariff reads it."""
    if column == own_exposure(peril) and lacks_own_exposure(peril, table):
        return table.assign(**{own_exposure(peril): table[EXPOSURE]})
    return table


def with_exposure_for_rates(peril: str, column: str | None, table: pd.DataFrame) -> pd.DataFrame:
    """Return the table with the peril's exposure in ``column``, where its rate table reads it.

    A rate table may read "exposure" although its model was fitted with the peril's own column.
    """
    if column == EXPOSURE and has_past_exposure(peril, table):
        return table.assign(**{EXPOSURE: table[own_exposure(peril)]})
    return with_own_exposure(peril, column, table)

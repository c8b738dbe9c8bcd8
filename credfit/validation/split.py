"""Splitting a table by time."""

from typing import Any

import numpy as np
import pandas as pd

from credfit.errors import DataError, check_whole, suggest_keywords, warn
from credfit.numerics.jet import Array
from credfit.tables.frames import as_table, column_or_values, describe_rows
from credfit.tables.periods import Calendar, read_periods


def last_periods(table: pd.DataFrame, time: Any, periods: int) -> tuple[Calendar, Array, Array]:
    """The calendar, each row's period (NaN where missing), and the last so many periods."""
    check_whole("periods", periods, 1)
    name = time if isinstance(time, str) else "time"
    calendar, ordinals, missing = read_periods(column_or_values(table, time, "time"), name)
    seen = np.unique(ordinals[~missing])
    if len(seen) <= periods:
        raise DataError(
            f"{name!r} has {len(seen)} periods, so holding out {periods} leaves none to fit on."
        )
    if missing.any():
        warn(f"Left out: {describe_rows(table.index, missing)} where {name!r} is missing.")
    return calendar, np.where(missing, np.nan, ordinals), seen[-periods:]


@suggest_keywords
def holdout_split(data: Any, time: Any, periods: int = 1) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Split a table into its earlier periods and its last ones.

    Parameters
    ----------
    data : table
    time : str or array
        The period of each row.
    periods : int
        How many periods to hold out.

    Returns
    -------
    train, test : DataFrame
        Copies, with the rows in their order and under their index.

    Raises
    ------
    DataError
        If no period would be left to fit on.

    Warns
    -----
    DataWarning
        If rows have no period, and are left out.

    See Also
    --------
    validate : Scores premiums on the held-out rows.

    Examples
    --------
    >>> import credfit as cf
    >>> train, test = cf.holdout_split(cf.datasets.simulate_portfolio(100, 5), time="year")
    >>> int(train["year"].max()), test["year"].unique().tolist()
    (2019, [2020])
    """
    table = as_table(data)
    _, period, held = last_periods(table, time, periods)
    return table[period < held[0]].copy(), table[period >= held[0]].copy()

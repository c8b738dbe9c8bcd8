"""The public `holdout_split`, which divides a table into training and test rows.

The test rows are those of the last periods, or those of a random sample of the policyholders.
"""

from typing import Any

import numpy as np
import pandas as pd

from credfit.dataframes.frames import as_table, column_or_values, describe_rows
from credfit.dataframes.labels import factorize_ids
from credfit.dataframes.periods import Calendar, read_periods
from credfit.errors import DataError, check_integer, check_proportion, suggest_keywords, warn
from credfit.numerics.jet import Array
from credfit.numerics.ragged import lookup


def last_periods(table: pd.DataFrame, time: Any, periods: int) -> tuple[Calendar, Array, Array]:
    """Read the time column, and find the last ``periods`` periods that occur in it.

    Returns
    -------
    calendar
        It numbers the periods in their order, and its ``label`` turns a number back into a time.
    period
        The number of each row's period. It is NaN, with a warning, where the time is missing.
    test_periods
        The numbers of the last periods, in ascending order.
    """
    check_integer("periods", periods, 1)
    name = time if isinstance(time, str) else "time"
    calendar, period, is_missing = read_periods(column_or_values(table, time, "time"), name)
    distinct = np.unique(period[~is_missing])
    if len(distinct) <= periods:
        raise DataError(
            f"{name!r} has {len(distinct)} periods, so holding out {periods} leaves none to fit on."
        )
    if is_missing.any():
        warn(f"Left out: {describe_rows(table.index, is_missing)} where {name!r} is missing.")
    return calendar, np.where(is_missing, np.nan, period), distinct[-periods:]


def _draw_test_rows(table: pd.DataFrame, groups: Any, share: float, seed: Any) -> Array:
    """Draw a ``share`` of the policyholders at random, or of the rows if ``groups`` is None.

    Return 1 for each test row, 0 for each training row, and NaN where the policyholder is missing.
    """
    check_proportion("share", share)
    if groups is None:
        n_units = len(table)
        unit_of_row = np.arange(n_units)
    else:
        name = repr(groups) if isinstance(groups, str) else "groups"
        ids = factorize_ids(column_or_values(table, groups, "groups"), name)
        if ids.missing.any():
            warn(f"Left out: {describe_rows(table.index, ids.missing)} where {name} is missing.")
        n_units = len(ids.values)
        # The ids are numbered in sorted order, so that the order of the rows does not matter.
        rank_of_id = np.argsort(ids.values.argsort())
        unit_of_row = ids.translate(rank_of_id)
    n_test = round(share * n_units)
    if not 0 < n_test < n_units:
        units = "rows" if groups is None else "policyholders"
        raise DataError(
            f"A share of {share:g} of {n_units:,} {units} leaves one of the tables empty."
        )
    is_test_unit = np.random.default_rng(seed).permutation(n_units) < n_test
    return lookup(is_test_unit.astype(float), unit_of_row, np.nan)


@suggest_keywords
def holdout_split(
    data: Any,
    time: Any = None,
    periods: int = 1,
    *,
    groups: Any = None,
    share: float = 0.2,
    seed: Any = None,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Hold out the last periods of a table, or without ``time`` a share of its policyholders.

    Held-out policyholders have no history, so they test the rating factors alone.

    Parameters
    ----------
    data : table
    time : str or array, optional
        The period of each row. With it, ``groups``, ``share`` and ``seed`` play no part.
    periods : int
        How many periods to hold out.
    groups : str or array, optional
        The policyholder, whose rows stay together. Without it, each row is drawn on its own.
    share : float
        The share of the policyholders to hold out.
    seed : int, optional
        The seed of the random draw of policyholders.

    Returns
    -------
    train, test : DataFrame
        Copies, with the rows in their order and under their index.

    Raises
    ------
    DataError
        If one of the two tables would be empty.

    Warns
    -----
    DataWarning
        If rows have no period or no policyholder, and are left out.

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
    if time is None:
        if periods != 1:
            raise DataError("periods needs time=, the column that says each row's period.")
        in_test = _draw_test_rows(table, groups, share, seed)
        return table[in_test == 0].copy(), table[in_test == 1].copy()
    _, period, test_periods = last_periods(table, time, periods)
    return table[period < test_periods[0]].copy(), table[period >= test_periods[0]].copy()

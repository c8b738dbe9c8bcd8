"""Splitting a table by time, or by policyholder."""

from typing import Any

import numpy as np
import pandas as pd

from credfit.dataframes.frames import as_table, column_or_values, describe_rows
from credfit.dataframes.labels import encode_ids
from credfit.dataframes.periods import Calendar, read_periods
from credfit.errors import DataError, check_share, check_whole, suggest_keywords, warn
from credfit.numerics.jet import Array
from credfit.numerics.ragged import lookup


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


def _drawn(table: pd.DataFrame, groups: Any, share: float, seed: Any) -> Array:
    """1 in the rows that are held out, 0 in the others, and NaN without a policyholder."""
    check_share("share", share)
    codes, size = np.arange(len(table)), len(table)
    if groups is not None:
        name = repr(groups) if isinstance(groups, str) else "groups"
        ids = encode_ids(column_or_values(table, groups, "groups"), name)
        if ids.missing.any():
            warn(f"Left out: {describe_rows(table.index, ids.missing)} where {name} is missing.")
        # By rank, so that the order of the rows does not change the draw
        codes, size = ids.translate(np.argsort(ids.values.argsort())), len(ids.values)
    if not 0 < (held := round(share * size)) < size:
        what = "rows" if groups is None else "policyholders"
        raise DataError(f"A share of {share:g} of {size:,} {what} leaves one of the tables empty.")
    return lookup(1.0 * (np.random.default_rng(seed).permutation(size) < held), codes, np.nan)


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
        For the draw.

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
        side = _drawn(table, groups, share, seed)
        return table[side == 0].copy(), table[side == 1].copy()
    _, period, held = last_periods(table, time, periods)
    return table[period < held[0]].copy(), table[period >= held[0]].copy()

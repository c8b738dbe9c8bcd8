"""Reading the covers of a policy file whose rows say which risk each cover belongs to.

A *cover* is one row of the file: insurance from a start date to an end date. `Covers` holds such
intervals as arrays, each from its ``first_day`` to the day before its ``stop_day``. The *keys* are
the columns that identify a risk, such as the policy and the vehicle. Knowing them, this module can
tell how the file writes its end dates, and find covers that overlap.
"""

import numpy as np
import pandas as pd

from credfit.dataframes.days import DAY, years_of
from credfit.dataframes.frames import describe_rows
from credfit.errors import warn
from credfit.numerics.jet import Array
from credfit.pricing.claims import row_keys
from credfit.pricing.exposure import Covers, read_cover_dates
from credfit.pricing.rules import ClaimRules


def _ends_are_next_starts(risk: Array, first: Array, last: Array) -> bool:
    """Say whether more covers end on the day that the next starts than on the day before."""
    order = np.lexsort((last, first, risk))
    earlier = order[:-1]
    later = order[1:]
    # A cover that starts and ends on one day would fit either convention.
    is_pair = (risk[earlier] == risk[later]) & (risk[later] >= 0) & (first[earlier] < last[earlier])
    gaps = first[later[is_pair]] - last[earlier[is_pair]]
    return bool((gaps == 0 * DAY).sum() > (gaps == DAY).sum())


def _warn_of_overlaps(policies: pd.DataFrame, risk: Array, covers: Covers) -> None:
    """Warn of covers that start before an earlier cover of the same risk has stopped."""
    risk = risk[covers.row]
    comparable = np.flatnonzero((risk >= 0) & (covers.first_day < covers.stop_day))
    order = comparable[np.lexsort((covers.first_day[comparable], risk[comparable]))]
    stops = (
        pd.Series(covers.stop_day[order].view(np.int64)).groupby(risk[order]).cummax().to_numpy()
    )
    is_same_risk = risk[order[1:]] == risk[order[:-1]]
    overlaps = is_same_risk & (covers.first_day[order[1:]].view(np.int64) < stops[:-1])
    if overlaps.any():
        mask = np.zeros(len(policies), dtype=bool)
        mask[covers.row[order[1:][overlaps]]] = True
        warn(
            f"The covers in {describe_rows(policies.index, mask)} overlap or repeat an earlier "
            "cover of the same risk, and each earns its exposure. If a cover replaces another, end "
            "the earlier one. If they are different risks, match on a column that tells them apart "
            "as well."
        )


def read_covers(policies: pd.DataFrame, rules: ClaimRules) -> Covers:
    """Return an interval for each cover that has begun, and warn of any that overlap."""
    risk = row_keys(policies, list(rules.keys)).codes
    first, last = read_cover_dates(policies, rules.start, rules.end, rules.dayfirst)
    end_inclusive = rules.end_inclusive
    if end_inclusive is None and _ends_are_next_starts(risk, first, last):
        end_inclusive = False
    covers = Covers.from_dates(
        policies.index, first, last, end_inclusive, rules.until, rules.dayfirst
    )
    _warn_of_overlaps(policies, risk, covers)
    return covers


def rows_for_covers(policies: pd.DataFrame, covers: Covers) -> pd.DataFrame:
    """Return a policy row for each interval of cover, with its exposure and its starting year.

    Unless a cover was split, the rows keep their index, so that messages name the file's rows.
    """
    table = covers.exposure_table(policies, period=years_of(covers.first_day))
    return table.set_axis(policies.index[covers.row]) if pd.Index(covers.row).is_unique else table

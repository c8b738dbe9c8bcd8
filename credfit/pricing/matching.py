"""Find the row of the policy table that each claim of a claims file belongs to.

`experience_table` calls this. ``keys`` name the columns that identify a risk, such as the policy
and the vehicle, and ``time`` names that of the period. ``days`` has the claims' dates, or NaT where
one is missing. `Covers` has an interval of insured time for each row of the policy table, from
``first_day`` up to but excluding ``stop_day``. The interval lies within one calendar year, and is a
piece of the cover that began on ``inception``, in the policy file's ``row``.

The module also warns where the two files seem not to span the same time, since exposure whose
claims are missing would lower the premiums.
"""

import numpy as np
import pandas as pd

from credfit.dataframes.days import DAY, years_of
from credfit.dataframes.frames import column, describe_rows
from credfit.dataframes.labels import factorize_ids, locate_labels, normalise_labels
from credfit.errors import DataError, format_items, warn
from credfit.numerics.jet import Array
from credfit.pricing.claims import match_policy_rows, row_keys
from credfit.pricing.exposure import Covers

# A stretch without a claim is suspect if more claims than this were expected in it. By chance that
# happens with probability exp(-8), or once in 3,000 times.
_MAX_EXPECTED_CLAIMS = 8.0
_NEGLIGIBLE_EXPOSURE = 0.005  # A smaller proportion of the exposure is not worth a warning.
# Numbers in this range are taken to be calendar years.
_MIN_YEAR = 1800
_MAX_YEAR = 2200


def _warn_of_claimless_periods(table: pd.DataFrame, time: str, matched_rows: Array) -> None:
    """Warn of periods that have no claim, though they have too many policy rows for that."""
    rows_by_period = table.groupby(time).size()
    claimless = rows_by_period[~rows_by_period.index.isin(table[time].iloc[matched_rows])]
    expected_claims = claimless * len(matched_rows) / len(table)
    suspect = claimless[expected_claims > _MAX_EXPECTED_CLAIMS]
    if len(suspect):
        warn(
            f"No claim falls in {format_items(suspect.index)}, where {suspect.sum():,} policy rows "
            "count as free of claims. If the claims do not reach that far, remove these rows."
        )


def match_by_period(
    table: pd.DataFrame, claims: pd.DataFrame, keys: list[str], time: str | None, days: Array | None
) -> Array:
    """Return for each claim the position of the row with its keys and period, or -1.

    If ``days`` is given, a claim's period is the year of its date. If ``time`` is None, claims are
    matched by the keys alone.
    """
    if time is not None and days is not None:
        years = column(table, time).dropna()
        if years.dtype.kind not in "iuf" or not years.between(_MIN_YEAR, _MAX_YEAR).all():
            raise DataError(
                f"claim_date= needs calendar years in {time!r}, which has "
                f"{format_items(years.unique(), 3)}. Give the covers' dates with start= and "
                f"end=, or give the claims a column {time!r} in the place of claim_date=."
            )
        claims = claims.assign(**{time: np.where(np.isnat(days), np.nan, years_of(days))})
    columns = keys if time is None else [*keys, time]
    remedy = "Tell the rows apart with the period, or with start=, end= and claim_date=."
    policy_row = match_policy_rows(claims, table, columns, remedy)
    matched_rows = policy_row[policy_row >= 0]
    if time is not None and len(matched_rows):
        _warn_of_claimless_periods(table, time, matched_rows)
    return policy_row


def match_by_cover(
    table: pd.DataFrame, covers: Covers, claims: pd.DataFrame, keys: list[str], days: Array
) -> Array:
    """Return for each claim the position of its risk's row in force on its date, or -1.

    If several covers are in force, the claim goes to the one that began last, with a warning. Of
    covers that began on the same day, it goes to the last in the file.
    """
    policy_ids = row_keys(table, keys)
    claim_ids = row_keys(claims, keys)
    # This is each claim's risk in the numbering of the policy table, or -1.
    claimant = claim_ids.translate(
        locate_labels(claim_ids.values, policy_ids.values, format_items(keys))
    )

    # Each claim is paired with all its risk's rows in its year, and then filtered by date.
    intervals = pd.DataFrame(
        {
            "risk": policy_ids.codes,
            "year": years_of(covers.first_day),
            "row": np.arange(len(table)),
            "precedence": np.argsort(np.lexsort((covers.row, covers.inception))),
        }
    )
    usable = np.flatnonzero((claimant >= 0) & ~np.isnat(days))
    dated_claims = pd.DataFrame(
        {"risk": claimant[usable], "year": years_of(days[usable]), "claim": usable}
    )
    pairs = intervals.merge(dated_claims, on=["risk", "year"]).sort_values("precedence")
    row = pairs["row"].to_numpy()
    day = days[pairs["claim"].to_numpy()]
    pairs = pairs[(covers.first_day[row] <= day) & (day < covers.stop_day[row])]

    has_several_covers = np.bincount(pairs["claim"], minlength=len(claims)) > 1
    if has_several_covers.any():
        warn(
            "Where covers overlap, the one that started last gets the claim. That is so for the "
            f"claims in {describe_rows(claims.index, has_several_covers)}."
        )
    chosen = pairs.drop_duplicates("claim", keep="last")
    policy_row = np.full(len(claims), -1)
    policy_row[chosen["claim"]] = chosen["row"]
    return policy_row


def warn_of_exposure_outside_claims(covers: Covers, days: Array, report_days: Array | None) -> None:
    """Warn if too much exposure lies before the first of the claims' days, or after the last.

    With report dates the last report counts instead, since a lack of recent claims is allowed for.
    """
    if not len(days):
        return
    all_insured_days = (covers.stop_day - covers.first_day).sum()

    def check(insured_days: Array, when: str, remedy: str) -> None:
        proportion = insured_days.sum() / all_insured_days
        expected_claims = proportion * len(days)
        if expected_claims > _MAX_EXPECTED_CLAIMS and proportion > _NEGLIGIBLE_EXPOSURE:
            warn(
                f"{proportion:.1%} of the exposure lies {when}, and counts as free of claims, "
                f"which lowers the premiums. {remedy}"
            )

    first = days.min()
    check(
        np.minimum(covers.stop_day, first) - np.minimum(covers.first_day, first),
        f"before the first claim, on {first}",
        "If the known claims start there, start the covers there too.",
    )
    known_days = days if report_days is None else np.fmax(days, report_days)
    last = known_days.max()
    check(
        np.maximum(covers.stop_day, last + DAY) - np.maximum(covers.first_day, last + DAY),
        f"after the last {'claim' if report_days is None else 'report'}, on {last}",
        "If the known claims end there, give that day with until=.",
    )


def warn_of_misspelt_ids(policy_ids: pd.Series, unmatched_ids: pd.Series) -> None:
    """Warn of unmatched claims whose id is a policy's, but for leading zeros, case or spaces."""
    known = factorize_ids(policy_ids, repr(policy_ids.name)).values
    unmatched = factorize_ids(unmatched_ids, repr(unmatched_ids.name)).values
    unknown = unmatched[locate_labels(unmatched, known, repr(policy_ids.name)) < 0]
    if not len(unknown):
        return
    misspelt = unknown[normalise_labels(unknown).isin(normalise_labels(known))]
    if len(misspelt):
        warn(
            f"{len(misspelt):,} ids of unmatched claims ({format_items(misspelt, 3)}) differ from "
            "a policy's only in leading zeros, case or spaces. Write them the same way."
        )

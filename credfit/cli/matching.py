"""The row of the policy table that each claim belongs to, or -1."""

import numpy as np
import pandas as pd

from credfit.dataframes.days import DAY, years_of
from credfit.dataframes.frames import column, describe_rows
from credfit.dataframes.labels import encode_ids, locate, loosely
from credfit.errors import DataError, listing, warn
from credfit.numerics.jet import Array
from credfit.pricing.claims import policy_rows
from credfit.pricing.exposure import Covers

_TOO_QUIET = 8.0  # claims expected in a stretch that has none: once in 3,000 by chance


def by_keys(
    table: pd.DataFrame, claims: pd.DataFrame, groups: str, time: str | None, days: Array | None
) -> Array:
    if time is not None and days is not None:
        years = column(table, time).dropna()
        if years.dtype.kind not in "iuf" or not years.between(1800, 2200).all():
            raise DataError(
                f"--claim-date needs calendar years in {time!r}, which has "
                f"{listing(years.unique(), 3)}. Give the covers' dates with --start and --end, or "
                f"give the claims a column {time!r} in the place of --claim-date."
            )
        claims = claims.assign(**{time: np.where(np.isnat(days), np.nan, years_of(days))})
    remedy = "Tell the rows apart with --time, or with --start, --end and --claim-date."
    rows = policy_rows(claims, table, [groups] if time is None else [groups, time], remedy)
    if time is not None and (rows >= 0).any():
        sizes = table.groupby(time).size()
        quiet = sizes[~sizes.index.isin(table[time].iloc[rows[rows >= 0]])]
        if len(quiet := quiet[quiet * (rows >= 0).sum() / len(table) > _TOO_QUIET]):
            warn(
                f"No claim falls in {listing(quiet.index)}, where {quiet.sum():,} policy rows "
                "count as free of claims. If the claims do not reach that far, remove these rows."
            )
    return rows


def by_cover(
    table: pd.DataFrame, covers: Covers, claims: pd.DataFrame, groups: str, days: Array
) -> Array:
    """Of several covers in force on its day, a claim goes to the one that started last."""
    own, theirs = (encode_ids(rows[groups], repr(groups)) for rows in (table, claims))
    owner = theirs.translate(locate(theirs.values, own.values, repr(groups)))
    order = np.lexsort((covers.row, covers.start, own.codes, years_of(covers.first)))
    pieces = {"owner": own.codes[order], "year": years_of(covers.first)[order], "row": order}
    dated = np.flatnonzero((owner >= 0) & ~np.isnat(days))
    pairs = pd.DataFrame({"owner": owner[dated], "year": years_of(days[dated]), "claim": dated})
    pairs = pd.DataFrame(pieces).reset_index().merge(pairs).sort_values("index")
    row, claim = pairs["row"].to_numpy(), pairs["claim"].to_numpy()
    pairs = pairs[(covers.first[row] <= days[claim]) & (days[claim] < covers.stop[row])]
    if (shared := np.bincount(pairs["claim"], minlength=len(claims)) > 1).any():
        warn(
            "Covers of one policyholder overlap, and each earns its exposure. The one that started "
            f"last gets the claims in {describe_rows(claims.index, shared)}. If a cover replaces "
            "another, end the earlier one. If they are different risks, give each its own id."
        )
    chosen, rows = pairs.drop_duplicates("claim", keep="last"), np.full(len(claims), -1)
    rows[chosen["claim"]] = chosen["row"]
    return rows


def check_window(covers: Covers, days: Array) -> None:
    """Exposure at a time that the claims file does not reach would lower the frequency."""
    if not len(days):
        return
    first, last, whole = days.min(), days.max(), (covers.stop - covers.first).sum()
    before = np.minimum(covers.stop, first) - np.minimum(covers.first, first)
    after = np.maximum(covers.stop, last + DAY) - np.maximum(covers.first, last + DAY)
    for outside, place, remedy in (
        (before, f"before the first claim, on {first}", "start there, start the covers there too"),
        (after, f"after the last claim, on {last}", "end there, give that day with --until"),
    ):
        if (share := outside.sum() / whole) * len(days) > _TOO_QUIET and share > 0.005:
            warn(
                f"{share:.1%} of the exposure lies {place}, and counts as free of claims, which "
                f"lowers the premiums. If the known claims {remedy}."
            )


def note_respelt(policies: pd.Series, unmatched: pd.Series) -> None:
    known, ids = (encode_ids(values, repr(values.name)).values for values in (policies, unmatched))
    strangers = ids[locate(ids, known, repr(policies.name)) < 0]
    if len(strangers) and len(respelt := strangers[loosely(strangers).isin(loosely(known))]):
        warn(
            f"{len(respelt):,} ids of unmatched claims ({listing(respelt, 3)}) differ from a "
            "policy's only in leading zeros, case or spaces. Write them the same way."
        )

"""Reading the rows of a claims file, and adding up those that are payments on one claim.

`ClaimRules` names the file's columns. Dates are numpy arrays of type datetime64[D], with NaT where
one is missing.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from credfit.dataframes.days import as_days
from credfit.dataframes.frames import column, describe_rows
from credfit.dataframes.labels import Labels, factorize_ids
from credfit.errors import DataError, format_items, warn
from credfit.numerics.jet import Array
from credfit.pricing.claims import claim_amounts
from credfit.pricing.rules import ClaimRules

_ROUNDING_ERROR = 1e-12  # relative to the sizes of the payments on a claim
# Equal instalments are ordinary, so copies are pointed out only beyond both of these. In a file
# that has been appended to itself, half of the rows are copies.
_MAX_REPEATED_SHARE = 0.4
_MAX_REPEATED_ROWS = 10


@dataclass(frozen=True)
class Claims:
    """The claims of a file. Each array has an element for each claim.

    Attributes
    ----------
    table
        The first row of each claim, with the sum of its payments as the amount.
    days, report_days
        The dates on which the claims happened and were first reported, if the file has them.
    perils
        Each claim's peril, as a code into the distinct ones, if the file has them.
    n_payments
        The number of rows in the file.
    """

    table: pd.DataFrame
    paid: Array
    days: Array | None
    report_days: Array | None
    perils: Labels | None
    n_payments: int


def _read_days(rows: pd.DataFrame, name: str | None, rules: ClaimRules) -> Array | None:
    return None if name is None else as_days(column(rows, name), repr(name), rules.dayfirst)


def _refuse_disagreement(rows: pd.DataFrame, ids: Labels, values: Array, subject: str) -> None:
    """Raise an error if the payments on some claim differ in these integers."""
    value_of_claim = np.zeros(len(ids.values), dtype=values.dtype)
    value_of_claim[ids.codes] = values
    disputed = np.unique(ids.codes[value_of_claim[ids.codes] != values])
    if len(disputed):
        raise DataError(
            f"The claim {format_items(ids.values[disputed], 3)} has more than one {subject}, in "
            f"{describe_rows(rows.index, np.isin(ids.codes, disputed))}. Correct these rows, or if "
            "they are different claims, give each its own id."
        )


def _refuse_partly_dated(
    rows: pd.DataFrame, ids: Labels, lacks_date: Array, rules: ClaimRules
) -> None:
    """Raise an error if a payment has no date of the claim, though another on that claim has."""
    is_blank = lacks_date & np.isin(ids.codes, ids.codes[~lacks_date])
    if is_blank.any():
        raise DataError(
            f"{rules.claim_date!r} is missing in {describe_rows(rows.index, is_blank)}, though "
            "other payments on the same claim have it. Fill it in."
        )


def _number_claims(
    rows: pd.DataFrame, rules: ClaimRules, days: Array | None, perils: Labels | None
) -> Array:
    """Return the number of each row's claim, in order of first appearance.

    One accident can have payments under several perils. They count as a claim under each.
    """
    assert rules.claim_id is not None
    ids = factorize_ids(column(rows, rules.claim_id), repr(rules.claim_id))
    if ids.missing.any():
        raise DataError(
            f"{rules.claim_id!r} is missing in {describe_rows(rows.index, ids.missing)}, so it is "
            "not known which claim was paid. Fill it in."
        )
    shared = [*rules.keys, *([rules.time] if rules.time and days is None else [])]
    for name in shared:
        _refuse_disagreement(
            rows, ids, factorize_ids(column(rows, name), repr(name)).codes, repr(name)
        )
    if days is not None:
        _refuse_partly_dated(rows, ids, np.isnat(days), rules)
        _refuse_disagreement(rows, ids, days.view(np.int64), repr(rules.claim_date))
    if perils is None:
        return pd.factorize(ids.codes)[0]
    return pd.factorize(ids.codes * (len(perils.values) + 1) + perils.codes + 1)[0]


def _warn_of_repeated_rows(rows: pd.DataFrame, paid: Array, rules: ClaimRules) -> None:
    """Warn if so many rows are copies of others that two extracts seem to overlap."""
    if rules.claim_id is None and rules.claim_date is None:
        return  # Nothing would tell two equal claims of one policy apart.
    candidates = np.flatnonzero(pd.Series(paid).duplicated(keep=False) & (paid != 0))
    is_copy = np.zeros(len(rows), dtype=bool)
    if len(candidates) > _MAX_REPEATED_SHARE * len(rows):
        table = rows.iloc[candidates].astype(str).assign(**{" paid": paid[candidates]})
        is_copy[candidates] = table.duplicated()
    if is_copy.sum() > max(_MAX_REPEATED_SHARE * len(rows), _MAX_REPEATED_ROWS):
        warn(
            f"In {rules.claims_name}, {describe_rows(rows.index, is_copy)} repeat an earlier row "
            f"in every column, with {paid[is_copy].sum():,.2f} in all. They are counted. If they "
            "come from extracts that overlap, remove them."
        )


def read_claims(rows: pd.DataFrame, rules: ClaimRules) -> Claims:
    """Return the file's claims. Without a column of claim ids, each row is a claim."""
    paid = claim_amounts(rows, rules.amount)
    _warn_of_repeated_rows(rows, paid, rules)
    days = _read_days(rows, rules.claim_date, rules)
    report_days = _read_days(rows, rules.report_date, rules)
    perils = None
    if rules.peril is not None:
        perils = factorize_ids(column(rows, rules.peril), repr(rules.peril))
    if report_days is not None and (report_days < days).any():
        raise DataError(
            f"{rules.report_date!r} is before {rules.claim_date!r} in "
            f"{describe_rows(rows.index, report_days < days)}, but a claim cannot be reported "
            "before it happens. Correct these dates."
        )
    if rules.claim_id is None:
        return Claims(rows, paid, days, report_days, perils, len(rows))

    claim = _number_claims(rows, rules, days, perils)
    _, first_rows = np.unique(claim, return_index=True)
    totals = np.bincount(claim, paid, len(first_rows))
    # A payment and its reversal leave a rounding error, which must not count as a claim.
    is_reversed = np.abs(totals) <= _ROUNDING_ERROR * np.bincount(
        claim, np.abs(paid), len(first_rows)
    )
    totals[is_reversed] = 0.0
    table = rows.iloc[first_rows].copy()
    if isinstance(rules.amount, str):
        table[rules.amount] = totals
    if report_days is not None:
        report_days = pd.Series(report_days).groupby(claim).min().to_numpy().astype("datetime64[D]")
    return Claims(
        table,
        totals,
        days=None if days is None else days[first_rows],
        report_days=report_days,
        perils=None if perils is None else Labels(perils.codes[first_rows], perils.values),
        n_payments=len(rows),
    )

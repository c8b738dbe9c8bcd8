"""The public `aggregate_claims`, which adds a list of claims to the rows of a policy table.

Its steps are separate functions because `experience_table` uses them too. `Labels` is a column in
the form of ``pandas.factorize``: its distinct ``values``, and ``codes`` with -1 where a value is
missing. Its method ``translate(table)`` returns ``table[codes]``, and keeps the -1.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from credfit.dataframes.frames import as_numbers, as_table, column, column_or_values, describe_rows
from credfit.dataframes.labels import Labels, factorize_ids, factorize_paths, locate_labels
from credfit.errors import DataError, format_items, suggest_keywords, warn
from credfit.numerics.jet import Array
from credfit.numerics.ragged import sum_by

CLAIM_COLUMNS = ("claim_count", "claim_total", "claim_average", "claim_excess")


def row_keys(table: pd.DataFrame, on: list[str]) -> Labels:
    """Return each row's combination of the columns ``on``. It is missing if any of them is."""
    return factorize_paths([factorize_ids(column(table, name), repr(name)) for name in on])


def claim_amounts(claims: pd.DataFrame, amount: Any) -> Array:
    """Return the amounts, given by a column's name or as values. Refuse any that is missing."""
    paid = as_numbers(column_or_values(claims, amount, "amount"), "The claim amount")
    if not np.isfinite(paid).all():
        rows = describe_rows(claims.index, ~np.isfinite(paid))
        raise DataError(
            f"The claim amount is missing in {rows}. Fill it in, or remove these claims."
        )
    return paid


def match_policy_rows(
    claims: pd.DataFrame, policies: pd.DataFrame, on: list[str], remedy: str
) -> Array:
    """Return for each claim the position of the policy row with the same ``on`` columns, or -1.

    Policy rows that those columns do not tell apart are an error, whose message ends in ``remedy``.
    """
    policy_keys = row_keys(policies, on)
    claim_keys = row_keys(claims, on)
    is_repeated = pd.Series(policy_keys.codes).duplicated(keep=False).to_numpy()
    is_repeated = is_repeated & ~policy_keys.missing
    if is_repeated.any():
        raise DataError(
            f"{format_items(on)} is the same in {describe_rows(policies.index, is_repeated)} of "
            f"the policy table, so a claim would be counted twice. {remedy}"
        )
    policy_code = claim_keys.translate(
        locate_labels(claim_keys.values, policy_keys.values, format_items(on))
    )
    # The keys are unique and numbered in order of appearance, so key k is the k-th row with a key.
    row_of_code = np.flatnonzero(~policy_keys.missing)
    return Labels(policy_code, policy_keys.values).translate(row_of_code)


def refuse_existing_columns(policies: pd.DataFrame, new_names: Iterable[str]) -> None:
    existing = [name for name in new_names if name in policies.columns]
    if existing:
        raise DataError(
            f"The policy table already has {format_items(existing)}. Drop or rename them."
        )


def add_claim_columns(
    policies: pd.DataFrame, policy_row: Array, paid: Array, cap: Any, suffix: str = ""
) -> pd.DataFrame:
    """Return the policy table with the `CLAIM_COLUMNS`, which `aggregate_claims` describes.

    Claim i has the amount ``paid[i]``, and belongs to the row at position ``policy_row[i]``.
    ``cap`` is None, one number, or a number for each claim. The columns' names end in ``suffix``.
    """
    names = [name + suffix for name in CLAIM_COLUMNS]
    refuse_existing_columns(policies, names)
    capped = paid if cap is None else np.minimum(paid, cap)
    count = np.bincount(policy_row, minlength=len(policies))
    total = sum_by(policy_row, capped, len(policies))
    average = total / np.where(count > 0, count, np.nan)
    excess = sum_by(policy_row, paid - capped, len(policies))
    return policies.assign(**dict(zip(names, (count, total, average, excess), strict=True)))


@suggest_keywords
def aggregate_claims(
    claims: Any, policies: Any, *, on: str | list[str], amount: Any, cap: float | None = None
) -> pd.DataFrame:
    """Return the policy table with each row's claims counted and added up.

    Every row of ``claims`` is one claim. A claim without a policy row is reported in a warning.

    Parameters
    ----------
    claims, policies : table
    on : str or list of str
        The columns that identify a row of ``policies``, such as the policy and the year.
    amount : str or array
        Each claim's amount.
    cap : float, optional
        The large-loss limit, which applies to each claim.

    Returns
    -------
    DataFrame
        ``policies`` with ``claim_count``, ``claim_total`` and ``claim_average`` (capped, and NaN
        without a claim), and ``claim_excess`` above the cap. ``attrs["unmatched"]`` has the
        ``count``, the ``amount`` and the ``index`` labels of the claims without a policy row, so
        that every claim and every amount is accounted for.

    Raises
    ------
    DataError
        If an amount is missing, or ``on`` does not tell the policy rows apart.

    Warns
    -----
    DataWarning
        If a claim has no policy row.

    Examples
    --------
    >>> import credfit as cf
    >>> policies = {"policy": [1, 2]}
    >>> claims = {"policy": [1, 1], "paid": [400, 5000]}
    >>> cf.pricing.aggregate_claims(claims, policies, on="policy", amount="paid", cap=1000)
       policy  claim_count  claim_total  claim_average  claim_excess
    0       1            2       1400.0          700.0        4000.0
    1       2            0          0.0            NaN           0.0
    """
    claims = as_table(claims)
    policies = as_table(policies)
    on = [on] if isinstance(on, str) else list(on)
    if not on or (cap is not None and not cap > 0):
        raise DataError("on must name at least one column, and cap must be positive.")
    paid = claim_amounts(claims, amount)
    remedy = "Add the columns that tell them apart to on=, or add up such rows first."
    policy_row = match_policy_rows(claims, policies, on, remedy)
    is_unmatched = policy_row < 0
    unmatched_amount = float(paid[is_unmatched].sum())
    if is_unmatched.any():
        keys = claims.loc[is_unmatched, on].drop_duplicates().itertuples(index=False, name=None)
        warn(
            f"Claims of {unmatched_amount:,.2f} in all have no policy row and are left out: "
            f"{describe_rows(claims.index, is_unmatched)}, with {format_items(on)} = "
            f"{format_items(keys, 3)}."
        )
    table = add_claim_columns(policies, policy_row[~is_unmatched], paid[~is_unmatched], cap)
    table.attrs["unmatched"] = {
        "count": int(is_unmatched.sum()),
        "amount": unmatched_amount,
        "index": claims.index[is_unmatched].tolist(),
    }
    return table

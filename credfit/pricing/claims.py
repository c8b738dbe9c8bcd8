"""From a list of claims to counts and amounts by policy row."""

from typing import Any

import numpy as np
import pandas as pd

from credfit.dataframes.frames import as_numbers, as_table, column, column_or_values, describe_rows
from credfit.dataframes.labels import Labels, combine, encode_ids, locate
from credfit.errors import DataError, listing, suggest_keywords, warn
from credfit.numerics.jet import Array
from credfit.numerics.ragged import sum_by

CLAIM_COLUMNS = ("claim_count", "claim_total", "claim_average", "claim_excess")


def _keys(table: pd.DataFrame, on: list[str]) -> Labels:
    return combine([encode_ids(column(table, name), repr(name)) for name in on])


def claim_amounts(claims: pd.DataFrame, amount: Any) -> Array:
    paid = as_numbers(column_or_values(claims, amount, "amount"), "The claim amount")
    if not np.isfinite(paid).all():
        rows = describe_rows(claims.index, ~np.isfinite(paid))
        raise DataError(
            f"The claim amount is missing in {rows}. Fill it in, or remove these claims."
        )
    return paid


def policy_rows(claims: pd.DataFrame, policies: pd.DataFrame, on: list[str], remedy: str) -> Array:
    """The place of each claim's policy row, or -1."""
    own, theirs = _keys(policies, on), _keys(claims, on)
    if (repeated := pd.Series(own.codes).duplicated(keep=False).to_numpy() & ~own.missing).any():
        raise DataError(
            f"{listing(on)} is the same in {describe_rows(policies.index, repeated)} of the policy "
            f"table, so a claim would be counted twice. {remedy}"
        )
    key = Labels(theirs.translate(locate(theirs.values, own.values, listing(on))), own.values)
    return key.translate(np.flatnonzero(~own.missing))


def with_claims(policies: pd.DataFrame, row: Array, paid: Array, cap: float | None) -> pd.DataFrame:
    if taken := [name for name in CLAIM_COLUMNS if name in policies.columns]:
        raise DataError(f"The policy table already has {listing(taken)}. Drop or rename them.")
    capped, n = paid if cap is None else np.minimum(paid, cap), len(policies)
    count = np.bincount(row, minlength=n)
    total, excess = (sum_by(row, values, n) for values in (capped, paid - capped))
    average = total / np.where(count > 0, count, np.nan)
    return policies.assign(**dict(zip(CLAIM_COLUMNS, (count, total, average, excess), strict=True)))


@suggest_keywords
def aggregate_claims(
    claims: Any, policies: Any, *, on: str | list[str], amount: Any, cap: float | None = None
) -> pd.DataFrame:
    """The policy table with each row's claims counted and added up.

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
    claims, policies = as_table(claims), as_table(policies)
    on = [on] if isinstance(on, str) else list(on)
    if not on or (cap is not None and not cap > 0):
        raise DataError("on must name at least one column, and cap must be positive.")
    paid = claim_amounts(claims, amount)
    remedy = "Add the columns that tell them apart to on=, or add up such rows first."
    row = policy_rows(claims, policies, on, remedy)
    if (lost := row < 0).any():
        keys = claims.loc[lost, on].drop_duplicates().itertuples(index=False, name=None)
        warn(
            f"Claims of {paid[lost].sum():,.2f} in all have no policy row and are left out: "
            f"{describe_rows(claims.index, lost)}, with {listing(on)} = {listing(keys, 3)}."
        )
    table = with_claims(policies, row[~lost], paid[~lost], cap)
    table.attrs["unmatched"] = {
        "count": int(lost.sum()),
        "amount": float(paid[lost].sum()),
        "index": claims.index[lost].tolist(),
    }
    return table

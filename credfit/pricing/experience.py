"""The public `experience_table`, which turns a policy file and a claims file into one table.

The command line calls `join_claims`, which does the work. A *cover* is insurance from a start date
to an end date, and `Covers` holds such intervals, one for each row of the table that is made.
`Claims` has the file's claims as arrays, and a `Reconciliation` records what became of each.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from credfit.dataframes.frames import as_table, column, describe_rows
from credfit.dataframes.labels import label_as_text, look_alikes
from credfit.dataframes.periods import read_periods
from credfit.errors import DataError, format_items, suggest_keywords, warn
from credfit.numerics.jet import Array
from credfit.peril_exposure import EARNED_EXPOSURE, EXPOSURE, REPORTED_SHARE
from credfit.pricing.caps import cap_by_row, describe_cap, holds_years
from credfit.pricing.claims import add_claim_columns, refuse_existing_columns
from credfit.pricing.covers import read_covers, rows_for_covers
from credfit.pricing.development import development_by_row
from credfit.pricing.exposure import Covers, read_until
from credfit.pricing.late_reports import reported_shares
from credfit.pricing.matching import (
    match_by_cover,
    match_by_period,
    warn_of_exposure_outside_claims,
    warn_of_misspelt_ids,
)
from credfit.pricing.payments import Claims, read_claims
from credfit.pricing.reconciliation import COUNTED, Reconciliation, excess_loading
from credfit.pricing.rules import ClaimRules

_MAX_PERILS = 100  # A column with more values is more likely a description than a peril.
_EXPLANATIONS = {
    "unmatched": "belong to no policy and period",
    "negative": "are negative, as recoveries are, which the premiums do not allow for",
}


class ExperienceTable:
    """What `experience_table` returns: the table to fit on, and an account of every claim.

    Attributes
    ----------
    table : DataFrame
        The policy table with each row's claims. `experience_table` lists its new columns.
    reconciliation : DataFrame
        The number of ``claims`` and their ``amount`` at each stage, from "Read" to "Counted".
    left_out : DataFrame
        The claims that are not counted, each with its ``reason`` in the first column.
    large_loss_loading : float or Series
        The factor on the premiums that pays for what the cap has cut off. It is 1 without a cap.
        With perils, it is a Series that has the factor of each.
    """

    def __init__(self, table: pd.DataFrame, account: Reconciliation) -> None:
        perils = account.by_peril
        self.table = table
        self.reconciliation = account.table
        self.left_out = account.excluded_claims("reason")
        by_peril = {peril: excess_loading(table, peril_suffix(peril)) for peril in perils}
        self.large_loss_loading = pd.Series(by_peril) if perils else excess_loading(table)

    def __repr__(self) -> str:
        n_claims = self.reconciliation["claims"].iloc[-1]
        return f"<ExperienceTable: {len(self.table):,} rows, {n_claims:,} claims counted>"


def peril_suffix(peril: Any) -> str:
    """Return the ending of the names of a peril's columns."""
    return f"_{label_as_text(peril)}"


def _classify(claims: Claims, policy_row: Array, rules: ClaimRules) -> Array:
    """Return each claim's status: the first reason to leave it out, or that it is counted."""
    reasons = {}
    if rules.until is not None and claims.days is not None:
        last_day = read_until(rules.until, rules.dayfirst)
        reasons["later"] = claims.days > last_day
        if claims.report_days is not None:
            reasons["reported later"] = claims.report_days > last_day
    reasons |= {"unmatched": policy_row < 0, "nil": claims.paid == 0, "negative": claims.paid < 0}
    status = np.select(list(reasons.values()), list(reasons), default=COUNTED)
    for reason, explanation in _EXPLANATIONS.items():
        rows = status == reason
        if rows.any():
            warn(
                f"Claims of {claims.paid[rows].sum():,.2f} in all {explanation}. They are left "
                f"out: {describe_rows(claims.table.index, rows)} of {rules.claims_name}."
            )
    return status


def _refuse_missing(claims: Claims, mask: Array, name: str | None, remedy: str) -> None:
    if mask.any():
        rows = describe_rows(claims.table.index, mask)
        raise DataError(f"{name!r} is missing for the claims in {rows}. {remedy}")


def _claims_by_peril(claims: Claims, is_counted: Array, rules: ClaimRules) -> dict[Any, Array]:
    """Return a mask of the counted claims of each peril that has any, sorted by peril."""
    if claims.perils is None:
        return {}
    remedy = "Fill it in, with a value such as 'other' if it is not known."
    _refuse_missing(claims, claims.perils.missing & is_counted, rules.peril, remedy)
    codes = np.unique(claims.perils.codes[is_counted])
    perils = claims.perils.values[codes]
    if len(perils) > _MAX_PERILS:
        raise DataError(
            f"{rules.peril!r} has {len(perils):,} values. Group them into a few perils."
        )
    if similar := look_alikes(perils):
        warn(
            "Some perils differ only in case or spaces, and stay apart: "
            f"{format_items(similar, 6)}."
        )
    by_peril = dict(zip(perils.tolist(), codes, strict=True))
    return {
        peril: is_counted & (claims.perils.codes == by_peril[peril]) for peril in sorted(by_peril)
    }


def _with_reported_exposure(
    table: pd.DataFrame, covers: Covers, claims: Claims, masks: dict[str, Array], rules: ClaimRules
) -> pd.DataFrame:
    """Reduce the exposure to the part whose claims are reported. ``masks`` are by column suffix."""
    assert claims.days is not None and claims.report_days is not None
    remedy = "Fill it in, since the delay of every claim is needed."
    _refuse_missing(claims, np.isnat(claims.report_days) & masks[""], rules.report_date, remedy)
    last_day = read_until(rules.until, rules.dayfirst)
    earned = table[EXPOSURE].to_numpy()
    columns = {EARNED_EXPOSURE: earned}
    for suffix, rows in masks.items():
        subject = f"the claims of the peril {suffix[1:]!r}" if suffix else "the claims"
        share = reported_shares(
            covers, claims.days[rows], claims.report_days[rows], last_day, subject
        )
        columns[REPORTED_SHARE + suffix] = share
        columns[EXPOSURE + suffix] = earned * share
    refuse_existing_columns(table.drop(columns=EXPOSURE), columns)
    return table.assign(**columns)


def _find_policy_rows(
    policies: pd.DataFrame, claims: Claims, rules: ClaimRules
) -> tuple[pd.DataFrame, Covers | None, Array]:
    """Return the table's rows, their intervals of cover if any, and each claim's row or -1."""
    keys = list(rules.keys)
    if rules.start is None:
        return (
            policies,
            None,
            match_by_period(policies, claims.table, keys, rules.time, claims.days),
        )
    assert claims.days is not None
    covers = read_covers(policies, rules).split(months=12)
    table = rows_for_covers(policies, covers)
    policy_row = match_by_cover(table, covers, claims.table, keys, claims.days)
    is_matched = policy_row >= 0
    report_days = None if claims.report_days is None else claims.report_days[is_matched]
    warn_of_exposure_outside_claims(covers, claims.days[is_matched], report_days)
    return table, covers, policy_row


def join_claims(
    policies: pd.DataFrame, claim_rows: pd.DataFrame, rules: ClaimRules
) -> tuple[pd.DataFrame, Reconciliation]:
    """Return the table that `experience_table` describes, and its reconciliation."""
    rules.check()
    claims = read_claims(claim_rows, rules)
    table, covers, policy_row = _find_policy_rows(policies, claims, rules)
    if not (policy_row >= 0).any():
        raise DataError(
            f"No claim in {rules.claims_name} belongs to a row of the policies. Are the ids and "
            "the dates written the same way in both?"
        )
    status = _classify(claims, policy_row, rules)
    for key in rules.keys:
        warn_of_misspelt_ids(table[key], claims.table.loc[policy_row < 0, key])
    is_counted = status == COUNTED
    if not is_counted.any():
        raise DataError(
            f"No claim in {rules.claims_name} has a positive amount and is known by the last "
            "earned day."
        )

    periods = None if rules.period_column is None else table[rules.period_column]
    ultimate = claims.paid
    if rules.development is not None:
        if periods is None:
            raise DataError(
                "development= needs periods: the covers' dates, or a column of periods."
            )
        ultimate = claims.paid * development_by_row(rules.development, periods)[policy_row]
    caps = cap_by_row(rules, periods, len(table))[policy_row]
    by_peril = _claims_by_peril(claims, is_counted, rules)
    masks = {"": is_counted} | {peril_suffix(peril): rows for peril, rows in by_peril.items()}
    if covers is not None and rules.report_date is not None:
        table = _with_reported_exposure(table, covers, claims, masks, rules)
    for suffix, rows in masks.items():
        table = add_claim_columns(table, policy_row[rows], ultimate[rows], caps[rows], suffix)
    account = Reconciliation(
        claims=claims.table,
        n_payments=claims.n_payments,
        paid=claims.paid,
        ultimate=ultimate,
        policy_row=policy_row,
        status=status,
        caps=caps,
        cap_text=describe_cap(rules, periods),
        by_peril=by_peril,
    )
    return table, account


def _holds_periods(values: pd.Series, periods: list[Any]) -> bool:
    try:
        calendar, ordinals, _ = read_periods(values, str(values.name))
        return bool(np.isin(calendar.ordinals(pd.Index(periods)), ordinals).any())
    except DataError:
        return False


def _column_of_periods(
    policies: pd.DataFrame, claims: pd.DataFrame, rules: ClaimRules
) -> str | None:
    """Return the one of the keys that is the period, where the rules need it and have no covers.

    It is the key that the claims lack, since they have a date instead. Otherwise it is the key that
    has the periods of the development factors, and the fewest values. Without those factors, a
    rising cap needs the one key that holds calendar years.
    """
    if rules.start is not None:
        return None
    lacking = [key for key in rules.keys if key not in claims.columns]
    if rules.claim_date is not None and len(lacking) == 1 and len(rules.keys) > 1:
        return lacking[0]
    if not isinstance(rules.development, Mapping | pd.Series):
        if rules.cap_inflation is None:
            return None
        years = [key for key in rules.keys if holds_years(column(policies, key))]
        return years[0] if len(years) == 1 else None
    periods = list(dict(rules.development))
    candidates = [key for key in rules.keys if _holds_periods(column(policies, key), periods)]
    return min(candidates, key=lambda key: policies[key].nunique(), default=None)


@suggest_keywords
def experience_table(
    policies: Any,
    claims: Any,
    *,
    on: str | list[str],
    amount: Any,
    start: Any = None,
    end: Any = None,
    until: Any = None,
    end_inclusive: bool | None = None,
    claim_date: str | None = None,
    cap: float | None = None,
    claim_id: str | None = None,
    peril: str | None = None,
    report_date: str | None = None,
    development: Any = None,
    cap_inflation: float | None = None,
) -> ExperienceTable:
    """Turn a policy file and a claims file into one table to fit on, and account for every claim.

    A claim is counted if it belongs to a row of the policies and its amount is positive.

    Parameters
    ----------
    policies : table
        A row for each cover with its dates, or else for each policy and period.
    claims : table
        A row for each claim, or with ``claim_id`` for each payment.
    on : str or list of str
        The columns that identify a cover in both tables, such as the policy and the vehicle.
        Without the covers' dates they include the period. The claims may lack a column of calendar
        years if they have a ``claim_date``.
    amount : str or array
        The amount of each claim or payment. Include case reserves, since a claim of 0 is left out.
    start, end, until
        The covers' dates and the last day that is earned, as in `earned_exposure`. Each cover gets
        a row for each calendar year that it touches.
    end_inclusive : bool, optional
        Whether the end date is a day of cover. By default it is not if most covers that are
        followed by another end on the day that the next starts. Otherwise the rule of
        `earned_exposure` applies.
    claim_date : str, optional
        The day on which the claim happened, which finds the cover that was in force.
    cap : float, optional
        The most that one claim counts.
    claim_id : str, optional
        Rows with the same id are payments on one claim, and are added up before it is counted or
        capped. Payments under different perils make a claim under each.
    peril : str, optional
        A column of the claims, each value of which gets its own columns in the table.
    report_date : str, optional
        The day on which the claim was reported. The exposure is then reduced to allow for the
        claims that are not yet reported on the day ``until``.
    development : mapping, optional
        For each period, the factor that takes its amounts to their ultimate value, before the cap.
        Periods before the first in the mapping have the factor 1. With ``report_date``, give
        factors for the growth of the known claims alone, or the unreported ones count twice.
    cap_inflation : float, optional
        The yearly rise of the cap, such as 0.05. ``cap`` then applies in the latest period, and
        earlier periods have a lower one. The amounts are not changed. Give the rate at which claim
        sizes rise: under a fixed cap, their trend and ``large_loss_loading`` both come out too low.

    Returns
    -------
    ExperienceTable
        Its ``table`` has ``claim_count``, ``claim_total``, ``claim_average`` and ``claim_excess``,
        as in `aggregate_claims`. With dates it has ``period`` and ``exposure`` too. With
        ``report_date`` that exposure is the product of the columns ``earned_exposure`` and
        ``reported_share``. Each peril has its own copy of the columns that depend on the claims, as
        ``claim_count_theft``.

    Raises
    ------
    DataError
        If a claim is reported before it happened, one id has several policies or dates, a counted
        claim has no peril or no report date, or ``development`` lacks a later period.

    Warns
    -----
    DataWarning
        If claims are unmatched or negative, covers overlap, or the longest reporting delays that
        can be seen are still common.

    Notes
    -----
    A row's ``reported_share`` is the mean, over its days of cover, of the probability that a claim
    on that day is reported by ``until``. The distribution of the delay is estimated from the
    claims, by the product-limit method for right-truncated data.

    References
    ----------
    - Kalbfleisch, J. D. and Lawless, J. F. (1991). Regression models for right truncated data with
      applications to AIDS incubation times and reporting lags. Statistica Sinica 1.

    Examples
    --------
    >>> import credfit as cf
    >>> policies = {"policy": [1], "from": ["2023-07-01"], "to": ["2024-06-30"]}
    >>> claims = {"policy": [1, 1], "day": ["2023-08-02", "2024-03-01"], "paid": [400, 5000]}
    >>> book = cf.pricing.experience_table(
    ...     policies, claims, on="policy", start="from", end="to", claim_date="day", amount="paid",
    ...     cap=1000,
    ... )
    >>> book.table[["period", "claim_count", "claim_total"]]
       period  claim_count  claim_total
    0    2023            1        400.0
    1    2024            1       1000.0
    >>> round(book.large_loss_loading, 3)
    3.857
    """
    policies = as_table(policies)
    claims = as_table(claims)
    keys = (on,) if isinstance(on, str) else tuple(on)
    if not keys:
        raise DataError("on must name at least one column.")
    rules = ClaimRules(
        keys,
        amount,
        start=start,
        end=end,
        until=until,
        end_inclusive=end_inclusive,
        claim_date=claim_date,
        cap=cap,
        cap_inflation=cap_inflation,
        claim_id=claim_id,
        peril=peril,
        report_date=report_date,
        development=development,
    )
    time = _column_of_periods(policies, claims, rules)
    rules = replace(rules, keys=tuple(key for key in keys if key != time), time=time)
    return ExperienceTable(*join_claims(policies, claims, rules))

"""A policy file and a claims file as one table of policyholders by year."""

from argparse import Namespace
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from credfit.cli.matching import by_cover, by_keys, check_window, note_respelt
from credfit.cli.reading import ids_in, named_in, read_files, typed_with_ids
from credfit.dataframes.days import as_days, years_of
from credfit.dataframes.frames import describe_rows
from credfit.errors import DataError, listing, warn
from credfit.files.cells import RawTable, written_name
from credfit.files.reader import check_columns
from credfit.numerics.jet import Array
from credfit.pricing.claims import CLAIM_COLUMNS, claim_amounts, with_claims
from credfit.pricing.exposure import Covers, last_day
from credfit.report.reconciliation import Reconciliation

PERIOD, EXPOSURE = "period", "exposure"


class Experience(NamedTuple):
    table: pd.DataFrame
    claims: Reconciliation | None = None


def check_dates(a: Namespace) -> None:
    if (a.start is None) != (a.end is None):
        raise DataError("--start and --end go together.")


def _check_claims(a: Namespace) -> None:
    count, size = (str(formula).split("~")[0] for formula in (a.frequency, a.severity))
    if a.amount is None:
        raise DataError("--claims needs --amount, the column of each claim's amount.")
    if "claim_count" not in count:
        raise DataError("With --claims the count is claim_count: --frequency 'claim_count ~ ...'.")
    if a.severity is not None and "claim_average" not in size and "claim_total" not in size:
        raise DataError(
            "With --claims the size is claim_average: --severity 'claim_average ~ ...'."
        )
    if a.start is not None and a.claim_date is None:
        raise DataError("With --start and --end, --claims needs --claim-date to find each cover.")
    if a.claim_date is not None and a.time is None:
        raise DataError("--claim-date needs --start and --end, or --time with calendar years.")
    if a.cap is not None and not 0 < a.cap < np.inf:
        raise DataError(f"--cap must be a positive amount, not {a.cap:g}.")


def settle_options(a: Namespace) -> None:
    """Refuse what does not go together. A cover's dates stand for --time and --exposure."""
    check_dates(a)
    if a.start is not None:
        if a.time not in (None, PERIOD) or a.exposure not in (None, EXPOSURE):
            raise DataError("--start and --end take the place of --time and --exposure.")
        a.time, a.exposure = PERIOD, EXPOSURE
    elif a.until is not None:
        raise DataError("--until needs --start and --end.")
    if a.claims is not None:
        _check_claims(a)
    elif any(option is not None for option in (a.amount, a.claim_date, a.cap)):
        raise DataError("--amount, --claim-date and --cap need --claims, the file of claims.")


def with_covers(policies: pd.DataFrame, covers: Covers) -> pd.DataFrame:
    """Under the policy file's row numbers, where each of its rows is still one row."""
    table = covers.table(policies, years_of(covers.first))
    return table.set_axis(policies.index[covers.row]) if pd.Index(covers.row).is_unique else table


def _reconciled(
    a: Namespace, table: pd.DataFrame, claims: pd.DataFrame, row: Array, days: Any, source: str
) -> Experience:
    """``row`` is each claim's place in the table, or -1."""
    paid, is_matched = claim_amounts(claims, a.amount), row >= 0
    if not is_matched.any():
        raise DataError(
            f"No claim in {source} belongs to a row of {a.file}. Are the ids and the dates "
            "written the same way in both?"
        )
    is_later = np.zeros(len(row), dtype=bool)
    if a.until is not None:
        is_later = days > last_day(a.until, a.dayfirst)
    listed = claims.rename(columns=written_name)
    reconciliation = Reconciliation.of(listed, paid, is_matched, is_later, a.cap)
    for kind, fate in {
        "unmatched": "belong to no policy and period",
        "negative": "are negative, as recoveries are, which the premiums do not allow for",
    }.items():
        if (rows := reconciliation.fates == kind).any():
            warn(
                f"Claims of {paid[rows].sum():,.2f} in all {fate}. They are left out: "
                f"{describe_rows(claims.index, rows)} of {source}."
            )
    note_respelt(table[a.groups], claims.loc[~is_matched, a.groups])
    counted = is_matched & (paid > 0)
    return Experience(with_claims(table, row[counted], paid[counted], a.cap), reconciliation)


def _without_made_columns(a: Namespace, policies: RawTable, named: list[str | None]) -> RawTable:
    """The policy file without its own columns under the names of those that the command makes."""
    made = [] if a.start is None else [PERIOD, EXPOSURE]
    if a.claims is not None:
        made += CLAIM_COLUMNS
    replaced = [name for name in made if name in policies.columns]
    if taken := [name for name in replaced if name in named]:
        raise DataError(
            f"This command makes a column {listing(taken)} of its own, so it cannot use the one "
            f"in {policies.name}. Rename that."
        )
    if used := sorted(named_in([a.frequency, a.severity]).intersection(replaced)):
        warn(
            f"In the formulas, {listing(used)} is what this command makes, and not the column of "
            f"that name in {policies.name}. To use that one, rename it."
        )
    kept = {n: cells for n, cells in policies.columns.items() if written_name(n) not in replaced}
    return replace(policies, columns=kept)


def read_experience(a: Namespace) -> Experience:
    dates = [a.start, a.end, a.claim_date, a.time]
    options, (policies, *others) = read_files(a, a.file, a.claims, ids=[a.groups], dates=dates)
    check_columns(policies, filter(None, [a.groups, a.start, a.end]))
    named = [a.groups, getattr(a, "current", None)]
    named += [a.time, a.exposure] if a.start is None else [a.start, a.end]
    policies = _without_made_columns(a, policies, named)
    table = typed_with_ids(policies, options, [*named, *named_in([a.frequency, a.severity])], {})
    covers = None
    if a.start is not None:
        # A count in the policy file is the whole cover's, so only dated claims allow a split.
        covers = Covers.of(table, a.start, a.end, a.until, a.dayfirst)
        table = with_covers(table, covers := covers.split(12) if others else covers)
    if not others:
        return Experience(table)
    needed = [name for name in (a.groups, a.amount, a.claim_date or a.time) if name]
    check_columns(others[0], needed)
    claims = typed_with_ids(others[0], options, needed, ids_in(table, options))
    days = a.claim_date and as_days(claims[a.claim_date], repr(a.claim_date), a.dayfirst)
    if covers is None:
        row = by_keys(table, claims, a.groups, a.time, days)
    else:
        row = by_cover(table, covers, claims, a.groups, days)
        check_window(covers, days[row >= 0])
    return _reconciled(a, table, claims, row, days, others[0].name)

"""Read the data of ``credfit fit`` and ``credfit validate`` into one table of claims experience.

The policy file has a row for each policyholder and period, or for each *cover*: insurance from the
date in the column --start to that in --end. From covers, the command makes the columns "period" and
"exposure". The claims are in the policy file, or one to a row in the file --claims. From that file
it makes "claim_count", "claim_total", "claim_average" and "claim_excess".

``arguments`` is the parsed command line. A `RawTable` is a file's cells before they have types.
`Covers` holds the dates of each row's insured time, and a `Reconciliation` records which claims
were counted and which were left out.
"""

from argparse import Namespace
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from credfit.cli.matching import (
    match_by_cover,
    match_by_period,
    warn_of_exposure_outside_claims,
    warn_of_misspelt_ids,
)
from credfit.cli.reading import (
    distinct_ids,
    names_in_formulas,
    read_files,
    type_columns,
)
from credfit.dataframes.days import as_days, years_of
from credfit.dataframes.frames import describe_rows
from credfit.errors import DataError, format_items, warn
from credfit.files.cells import RawTable, ReaderOptions, written_name
from credfit.files.reader import check_columns
from credfit.numerics.jet import Array
from credfit.pricing.claims import CLAIM_COLUMNS, add_claim_columns, claim_amounts
from credfit.pricing.exposure import Covers, read_until
from credfit.report.reconciliation import Reconciliation

# The names of the columns that are made from the covers' dates.
PERIOD = "period"
EXPOSURE = "exposure"


class Experience(NamedTuple):
    """The table to fit on, and the reconciliation of the claims file if there is one."""

    table: pd.DataFrame
    reconciliation: Reconciliation | None = None


def check_cover_options(arguments: Namespace) -> None:
    if (arguments.start is None) != (arguments.end is None):
        raise DataError("--start and --end go together.")


def _check_claims_options(arguments: Namespace) -> None:
    """Refuse formulas and options that do not go with a claims file."""
    if arguments.amount is None:
        raise DataError("--claims needs --amount, the column of each claim's amount.")
    if "claim_count" not in arguments.frequency.split("~")[0]:
        raise DataError("With --claims the count is claim_count: --frequency 'claim_count ~ ...'.")
    if arguments.severity is not None:
        response = arguments.severity.split("~")[0]
        if "claim_average" not in response and "claim_total" not in response:
            raise DataError(
                "With --claims the size is claim_average: --severity 'claim_average ~ ...'."
            )
    if arguments.start is not None and arguments.claim_date is None:
        raise DataError("With --start and --end, --claims needs --claim-date to find each cover.")
    if arguments.claim_date is not None and arguments.time is None:
        raise DataError("--claim-date needs --start and --end, or --time with calendar years.")
    if arguments.cap is not None and not 0 < arguments.cap < np.inf:
        raise DataError(f"--cap must be a positive amount, not {arguments.cap:g}.")


def resolve_data_options(arguments: Namespace) -> None:
    """Refuse options that do not go together. With covers, set --time and --exposure in place."""
    check_cover_options(arguments)
    if arguments.start is not None:
        if arguments.time not in (None, PERIOD) or arguments.exposure not in (None, EXPOSURE):
            raise DataError("--start and --end take the place of --time and --exposure.")
        arguments.time = PERIOD
        arguments.exposure = EXPOSURE
    elif arguments.until is not None:
        raise DataError("--until needs --start and --end.")
    claims_options = (arguments.amount, arguments.claim_date, arguments.cap)
    if arguments.claims is not None:
        _check_claims_options(arguments)
    elif any(option is not None for option in claims_options):
        raise DataError("--amount, --claim-date and --cap need --claims, the file of claims.")


def rows_for_covers(policies: pd.DataFrame, covers: Covers) -> pd.DataFrame:
    """Return a policy row for each interval of cover, with its exposure and its starting year.

    Unless a cover was split, the rows keep their index, so that messages name the file's rows.
    """
    table = covers.exposure_table(policies, period=years_of(covers.first_day))
    return table.set_axis(policies.index[covers.row]) if pd.Index(covers.row).is_unique else table


def _add_claims(
    arguments: Namespace,
    table: pd.DataFrame,
    claims: pd.DataFrame,
    policy_row: Array,
    claim_days: Array | None,
    claims_file: str,
) -> Experience:
    """Add the matched claims with a positive amount to the policy table, and account for the rest.

    ``policy_row`` is the position of each claim's row in the table, or -1. ``claim_days`` has the
    claims' dates, if --claim-date is given.
    """
    paid = claim_amounts(claims, arguments.amount)
    is_matched = policy_row >= 0
    if not is_matched.any():
        raise DataError(
            f"No claim in {claims_file} belongs to a row of {arguments.file}. Are the ids and the "
            "dates written the same way in both?"
        )
    is_later = np.zeros(len(claims), dtype=bool)
    if arguments.until is not None and claim_days is not None:
        is_later = claim_days > read_until(arguments.until, arguments.dayfirst)
    reconciliation = Reconciliation.classify(
        claims.rename(columns=written_name), paid, is_matched, is_later, arguments.cap
    )
    explanations = {
        "unmatched": "belong to no policy and period",
        "negative": "are negative, as recoveries are, which the premiums do not allow for",
    }
    for status, explanation in explanations.items():
        rows = reconciliation.status == status
        if rows.any():
            warn(
                f"Claims of {paid[rows].sum():,.2f} in all {explanation}. They are left out: "
                f"{describe_rows(claims.index, rows)} of {claims_file}."
            )
    warn_of_misspelt_ids(table[arguments.groups], claims.loc[~is_matched, arguments.groups])
    is_counted = is_matched & (paid > 0)
    table = add_claim_columns(table, policy_row[is_counted], paid[is_counted], arguments.cap)
    return Experience(table, reconciliation)


def _drop_replaced_columns(
    arguments: Namespace, policies: RawTable, option_columns: list[str | None]
) -> RawTable:
    """Drop the policy file's columns that have the name of one that the command makes.

    It is an error if such a column is among the ``option_columns``, which the options name. If a
    formula uses the name, a warning says that it means the new column.
    """
    generated = [] if arguments.start is None else [PERIOD, EXPOSURE]
    if arguments.claims is not None:
        generated += CLAIM_COLUMNS
    replaced = [name for name in generated if name in policies.columns]
    in_options = [name for name in replaced if name in option_columns]
    if in_options:
        raise DataError(
            f"This command makes a column {format_items(in_options)} of its own, so it cannot use "
            f"the one in {policies.name}. Rename that."
        )
    formula_names = names_in_formulas([arguments.frequency, arguments.severity])
    in_formulas = sorted(formula_names.intersection(replaced))
    if in_formulas:
        warn(
            f"In the formulas, {format_items(in_formulas)} is what this command makes, and not the "
            f"column of that name in {policies.name}. To use that one, rename it."
        )
    # written_name is the name without the mark that the reader adds to a repeated one.
    kept = {
        name: cells
        for name, cells in policies.columns.items()
        if written_name(name) not in replaced
    }
    return replace(policies, columns=kept)


def _read_policies(
    arguments: Namespace, policies: RawTable, options: ReaderOptions
) -> pd.DataFrame:
    """Return the policy file as a typed table. Only the columns in use can raise an error."""
    check_columns(policies, filter(None, [arguments.groups, arguments.start, arguments.end]))
    current = getattr(arguments, "current", None)  # Only validate has this option.
    option_columns = [arguments.groups, current]
    if arguments.start is None:
        option_columns += [arguments.time, arguments.exposure]
    else:
        option_columns += [arguments.start, arguments.end]
    policies = _drop_replaced_columns(arguments, policies, option_columns)
    formula_names = names_in_formulas([arguments.frequency, arguments.severity])
    return type_columns(policies, options, [*option_columns, *formula_names], known_ids={})


def read_experience(arguments: Namespace) -> Experience:
    """Read the policy file, earn its covers' exposure, and add the claims of the claims file."""
    options, raw_policies, raw_claims = read_files(
        arguments,
        arguments.file,
        arguments.claims,
        ids=[arguments.groups],
        dates=[arguments.start, arguments.end, arguments.claim_date, arguments.time],
    )
    table = _read_policies(arguments, raw_policies, options)
    covers = None
    if arguments.start is not None:
        covers = Covers.from_policies(
            table, arguments.start, arguments.end, arguments.until, arguments.dayfirst
        )
        # A count in the policy file is the whole cover's, so only dated claims allow a split.
        if raw_claims is not None:
            covers = covers.split(months=12)
        table = rows_for_covers(table, covers)
    if raw_claims is None:
        return Experience(table)

    date_or_period = arguments.claim_date or arguments.time
    needed = [name for name in (arguments.groups, arguments.amount, date_or_period) if name]
    check_columns(raw_claims, needed)
    claims = type_columns(raw_claims, options, needed, distinct_ids(table, options))
    days: Any = None  # With covers there is always a --claim-date.
    if arguments.claim_date:
        days = as_days(claims[arguments.claim_date], repr(arguments.claim_date), arguments.dayfirst)
    if covers is None:
        policy_row = match_by_period(table, claims, arguments.groups, arguments.time, days)
    else:
        policy_row = match_by_cover(table, covers, claims, arguments.groups, days)
        warn_of_exposure_outside_claims(covers, days[policy_row >= 0])
    return _add_claims(arguments, table, claims, policy_row, days, raw_claims.name)

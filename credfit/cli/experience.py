"""Read the data of ``credfit fit`` and ``credfit validate`` into one table of claims experience.

The policy file has a row for each policyholder and period, or for each *cover*: insurance from the
date in the column --start to that in --end. From covers, the command makes the columns "period" and
"exposure". The claims are in the policy file, or one to a row in the file --claims. From that file
it makes "claim_count", "claim_total", "claim_average" and "claim_excess".

``arguments`` is the parsed command line. A `RawTable` is a file's cells before they have types.
`join_claims` is the work of the public `experience_table`, and its `Reconciliation` records which
claims were counted and which were left out.
"""

from argparse import Namespace
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from credfit.cli.reading import (
    distinct_ids,
    names_in_formulas,
    read_files,
    type_columns,
)
from credfit.dataframes.labels import label_as_text
from credfit.errors import DataError, format_items, warn
from credfit.files.cells import RawTable, ReaderOptions, written_name
from credfit.files.reader import check_columns
from credfit.peril_exposure import EARNED_EXPOSURE, EXPOSURE, REPORTED_SHARE
from credfit.pricing.caps import year_of_cap
from credfit.pricing.claims import CLAIM_COLUMNS
from credfit.pricing.covers import read_covers, rows_for_covers
from credfit.pricing.experience import join_claims
from credfit.pricing.reconciliation import Reconciliation
from credfit.pricing.rules import PERIOD, ClaimRules
from credfit.report.trend import step_per_period

_CLAIMS_OPTIONS = (
    "amount",
    "claim_date",
    "cap",
    "cap_inflation",
    "claim_id",
    "peril",
    "report_date",
    "development",
)


class Experience(NamedTuple):
    """The table to fit on. With a claims file, also its reconciliation and its rules."""

    table: pd.DataFrame
    reconciliation: Reconciliation | None = None
    rules: ClaimRules | None = None

    @property
    def perils(self) -> list[str]:
        """The names of the perils. It is empty if the claims are not split by peril."""
        if self.reconciliation is None:
            return []
        return [label_as_text(peril) for peril in self.reconciliation.by_peril]


def check_cover_options(arguments: Namespace) -> None:
    if (arguments.start is None) != (arguments.end is None):
        raise DataError("--start and --end go together.")
    if arguments.end_exclusive and arguments.end is None:
        raise DataError("--end-exclusive needs --start and --end.")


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
    elif arguments.peril is not None:
        raise DataError("--peril needs --severity, since the perils are added up as amounts.")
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
    if len(dict(arguments.development or ())) < len(arguments.development or ()):
        raise DataError("--development has a period twice.")
    if arguments.claims is None and arguments.claims_sheet is not None:
        arguments.claims = arguments.file  # Both tables are sheets of one workbook.
    given = [name for name in _CLAIMS_OPTIONS if getattr(arguments, name) is not None]
    if arguments.claims is not None:
        _check_claims_options(arguments)
    elif given:
        options = ", ".join("--" + name.replace("_", "-") for name in given)
        raise DataError(f"These options need --claims, the file of claims: {options}.")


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
    if arguments.report_date is not None:
        generated += [EARNED_EXPOSURE, REPORTED_SHARE]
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
    check_columns(
        policies, filter(None, [arguments.groups, *arguments.keys, arguments.start, arguments.end])
    )
    current = getattr(arguments, "current", None)  # Only validate has this option.
    option_columns = [arguments.groups, *arguments.keys, current]
    if arguments.start is None:
        option_columns += [arguments.time, arguments.exposure]
    else:
        option_columns += [arguments.start, arguments.end]
    policies = _drop_replaced_columns(arguments, policies, option_columns)
    formula_names = names_in_formulas([arguments.frequency, arguments.severity])
    return type_columns(policies, options, [*option_columns, *formula_names], known_ids={})


def _claim_rules(arguments: Namespace) -> ClaimRules:
    has_covers = arguments.start is not None
    return ClaimRules(
        keys=tuple(dict.fromkeys([arguments.groups, *arguments.keys])),
        amount=arguments.amount,
        time=None if has_covers else arguments.time,
        start=arguments.start,
        end=arguments.end,
        until=arguments.until,
        end_inclusive=False if arguments.end_exclusive else None,
        claim_date=arguments.claim_date,
        cap=arguments.cap,
        cap_inflation=arguments.cap_inflation,
        claim_id=arguments.claim_id,
        peril=arguments.peril,
        report_date=arguments.report_date,
        development=dict(arguments.development) if arguments.development else None,
        dayfirst=arguments.dayfirst,
        claims_name=str(arguments.claims),
    )


def type_claims(
    claims: RawTable, options: ReaderOptions, rules: ClaimRules, policies: pd.DataFrame
) -> pd.DataFrame:
    """Return the claims file as a typed table, with its ids read as those of the policies were."""
    optional = [rules.claim_date or rules.time, rules.claim_id, rules.peril, rules.report_date]
    needed = [*rules.keys, rules.amount, *filter(None, optional)]
    check_columns(claims, needed)
    return type_columns(claims, options, needed, distinct_ids(policies, options))


def read_experience(arguments: Namespace) -> Experience:
    """Read the policy file, earn its covers' exposure, and add the claims of the claims file."""
    rules = _claim_rules(arguments)
    options, raw_policies, raw_claims = read_files(
        arguments,
        arguments.file,
        arguments.claims,
        ids=[*rules.keys, rules.claim_id],
        dates=[rules.start, rules.end, rules.claim_date, rules.report_date, arguments.time],
        second_sheet=arguments.claims_sheet,
    )
    policies = _read_policies(arguments, raw_policies, options)
    if arguments.trend and rules.time is not None and not step_per_period(policies, rules.time):
        raise DataError(
            f"--trend needs periods that are numbers, such as years, in {rules.time!r}. They must "
            "rise by the same step each period."
        )
    if raw_claims is None:
        if rules.start is None:
            return Experience(policies)
        # A count in the policy file is the whole cover's, so the covers are not split by year.
        return Experience(rows_for_covers(policies, read_covers(policies, rules)))

    claims = type_claims(raw_claims, options, rules, policies)
    table, account = join_claims(policies, claims, rules)
    account = replace(account, claims=account.claims.rename(columns=written_name))
    if rules.cap_inflation is not None:  # The cap of later years is counted from this one.
        rules = replace(rules, cap_year=year_of_cap(rules, table[rules.period_column]))
    return Experience(table, account, rules)

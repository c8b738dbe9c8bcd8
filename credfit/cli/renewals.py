"""The steps of ``credfit price``: read its files, and limit and compare the premiums.

``arguments`` is the parsed command line, and ``results`` is the loaded model. Its ``_pricer.parts``
are its one or two component models. Each has a ``fit``, whose ``schema.roles`` name the columns of
the policyholder ("groups"), the period ("time") and the exposure, and whose ``history`` has each
policyholder's past experience. With --start and --end each row is a *cover* between two dates, from
which the command makes the columns "period" and "exposure". A `RawTable` is a file's untyped cells.
"""

from argparse import Namespace
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from credfit.cli.expected_columns import ExpectedColumns
from credfit.cli.experience import check_cover_options, type_claims
from credfit.cli.reading import (
    columns_for_output,
    read_files,
    type_columns_for_model,
)
from credfit.dataframes.labels import locate_labels
from credfit.errors import DataError, warn
from credfit.files.cells import RawTable, written_name
from credfit.files.reader import read_cells
from credfit.peril_exposure import EXPOSURE
from credfit.pricing.changes import rate_change
from credfit.pricing.covers import rows_for_covers
from credfit.pricing.exposure import Covers, read_cover_dates
from credfit.pricing.factors import cap_factors
from credfit.pricing.rules import PERIOD, ClaimRules
from credfit.rate_building.period import choose_period
from credfit.rates.rate_table import RateTable
from credfit.report.tables import format_number, with_band_labels, with_percentages
from credfit.validation.models import SeveralPerils, roles_of


def _rename_replaced_columns(arguments: Namespace, table: RawTable) -> RawTable:
    """Add "_input" to the names of the file's own "period" and "exposure", until they are unique.

    A column keeps its name if --start, --end or --current refers to it.
    """
    replaced = {PERIOD, EXPOSURE}.difference([arguments.start, arguments.end, arguments.current])
    columns = {}
    for name, cells in table.columns.items():
        # written_name is the name without the mark that the reader adds to a repeated one.
        if written_name(name) in replaced:
            while name in table.columns:
                name = name.replace(written_name(name), f"{written_name(name)}_input", 1)
        columns[name] = cells
    return replace(table, columns=columns)


def read_whole_covers(arguments: Namespace, table: pd.DataFrame) -> Covers:
    first, last = read_cover_dates(table, arguments.start, arguments.end, arguments.dayfirst)
    end_inclusive = False if arguments.end_exclusive else None
    return Covers.from_dates(table.index, first, last, end_inclusive, until=None)


def read_renewals(
    arguments: Namespace,
    expected: ExpectedColumns,
    for_workbook: bool,
    rules: ClaimRules | None = None,
) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame | None, pd.DataFrame | None]:
    """Read the file of renewals, and the files --history and --claims if there are any.

    ``rules`` names the columns of those two, if there is a file of claims.

    Returns
    -------
    renewals
        The rows to price, with the types that the model expects.
    input_columns
        The same rows as they are to be written out, to a workbook if ``for_workbook`` is True.
    history
        The rows to add to the model's history, or None.
    claims
        The claims on those rows, or None.
    """
    check_cover_options(arguments)
    id_columns = expected.id_columns
    more_ids = [] if rules is None else [*rules.keys, rules.claim_id]
    dates = [] if rules is None else [rules.start, rules.end, rules.claim_date, rules.report_date]
    options, raw_renewals, raw_history = read_files(
        arguments,
        arguments.renewals,
        arguments.history,
        ids=dict.fromkeys([*id_columns, *more_ids]),
        dates=[arguments.start, arguments.end, expected.time, *dates],
        keeps_cells=True,
    )
    if arguments.start is not None:
        raw_renewals = _rename_replaced_columns(arguments, raw_renewals)

    pricing_columns = expected.names
    needed = [*pricing_columns, *filter(None, [arguments.start, arguments.end])]
    history = None
    claims = None
    if raw_history is not None:
        history = type_columns_for_model(
            expected, raw_history, options, needed + expected.responses
        )
        if rules is not None:
            sheet = arguments.claims_sheet or options.sheet
            raw_claims = read_cells(arguments.claims, replace(options, sheet=sheet))
            claims = type_claims(raw_claims, options, rules, history)
    current = [] if arguments.current is None else [arguments.current]
    renewals = type_columns_for_model(expected, raw_renewals, options, needed + current, history)

    was_fitted_on_covers = (expected.time, expected.exposure) == (PERIOD, EXPOSURE)
    if arguments.start is not None:
        if not was_fitted_on_covers:
            raise DataError("--start and --end are for a model that was fitted with them.")
        covers = read_whole_covers(arguments, renewals)
        renewals = rows_for_covers(renewals, covers)
        renewals[EXPOSURE] = covers.quoted_years
        # The dates also replace each peril's own exposure, such as "exposure_theft".
        renewals = renewals.drop(columns=expected.peril_exposures, errors="ignore")
    elif was_fitted_on_covers and EXPOSURE not in renewals.columns:
        warn(
            f"{raw_renewals.name} has no column {EXPOSURE!r}, so each row is priced for one year. "
            "Give the covers' dates with --start and --end."
        )
        renewals[EXPOSURE] = 1.0
    keep_typed = [name for name in pricing_columns + current if name not in id_columns]
    return (
        renewals,
        columns_for_output(raw_renewals, renewals, keep_typed, for_workbook),
        history,
        claims,
    )


def add_next_period(results: Any, renewals: pd.DataFrame) -> pd.DataFrame:
    """Give renewals without a period the one after the history, if the model's premiums need one.

    They do with a trend, and where the order of the periods matters, as in DynamicMVNB.
    """
    if isinstance(results, SeveralPerils):
        for tariff in results.values():
            renewals = add_next_period(tariff, renewals)
        return renewals
    fit = results._pricer.parts[0].fit
    (name,) = fit.schema.roles.names("time")
    if name is None or name in renewals.columns:
        return renewals
    fits = [part.fit for part in results._pricer.parts]
    if any(name in one.schema.formula.columns for one in fits):
        period = choose_period(fits, None, renewals).value
    elif fit.requirements.is_ordered:
        period = fit.schema.calendar.label(fit.history.latest_period.max() + 1)
    else:
        period = None
    if period is None:
        return renewals
    warn(f"The renewals have no column {name!r}, so they are priced for the next one, {period}.")
    return renewals.assign(**{name: period})


def _ids_with_history(results: Any) -> pd.Index:
    if isinstance(results, RateTable):
        return results.experience.index
    fit = results._pricer.parts[0].fit
    return pd.Index([]) if fit.history_source is None else fit.history.ids


def describe_known_ids(results: Any, renewals: pd.DataFrame) -> str | None:
    """Say how many of the renewals' ids have a history. Without a history or ids, return None."""
    if isinstance(results, SeveralPerils):
        return next(
            filter(None, (describe_known_ids(one, renewals) for one in results.values())), None
        )
    known_ids = _ids_with_history(results)
    roles = roles_of(results)[0]
    if not len(known_ids) or not roles.available("groups", renewals, {}):
        return None
    ids = roles.ids("groups", renewals, {}).values
    n_known = int((locate_labels(ids, known_ids, roles.title("groups")) >= 0).sum())
    text = f"{n_known:,} of {len(ids):,} ids have a history."
    if n_known < len(ids):
        text += " The others are priced as new customers."
    return text


def apply_limits(
    premiums: pd.DataFrame, prior: pd.Series, lower: float, upper: float
) -> pd.DataFrame:
    """Bring each experience factor within the limits, and keep the total premium.

    The factor is the column "premium" over the a priori premium ``prior``. A row that has no factor
    keeps its premium. The result also has "premium_before_limits" and "limited_factor".
    """
    if not 0 <= lower <= upper:
        raise DataError(
            f"--limits takes a lower and an upper factor, such as 0.7 2, not {lower:g} {upper:g}."
        )
    premium = premiums["premium"]
    factor = (premium / prior.where(prior != 0)).dropna()
    limited = cap_factors(prior[factor.index], factor, lower=lower, upper=upper)
    table = premiums.rename(columns={"premium": "premium_before_limits"})
    return table.assign(limited_factor=limited, premium=(prior * limited).fillna(premium))


def limit_changes(
    premiums: pd.DataFrame, current: pd.Series, down: float, up: float
) -> pd.DataFrame:
    """Keep each premium between 1 - ``down`` and 1 + ``up`` times today's, and keep their total.

    A row without a current premium is not limited. The result also has "premium_before_max_change".
    """
    if not (0 <= down <= 1 and up >= 0):
        raise DataError(
            "--max-change takes the largest fall and the largest rise, such as 0.1 0.2, not "
            f"{down:g} {up:g}."
        )
    premium = premiums["premium"]
    factor = (premium / current.where(current > 0)).dropna()
    old = current[factor.index]
    total_change = premium[factor.index].sum() / old.sum() - 1.0 if len(old) else 0.0
    if not -down <= total_change <= up:
        raise DataError(
            f"The total premium moves by {total_change:+.1%}, so it cannot be kept if every change "
            f"must lie between {-down:+.1%} and {up:+.1%}. Widen --max-change, or phase the change "
            "in with --scale."
        )
    limited = old * cap_factors(old, factor, lower=1.0 - down, upper=1.0 + up) if len(old) else old
    table = premiums.rename(columns={"premium": "premium_before_max_change"})
    return table.assign(premium=limited.reindex(premium.index).fillna(premium))


def add_change(premiums: pd.DataFrame, current: pd.Series) -> tuple[pd.DataFrame, str]:
    """Add the column "change", as a proportion of the current premium.

    Also return, as text, a table of the policies by band of that change, with a line for them all.
    """
    current = current.where(current > 0)  # A premium of 0 stands for one that is not known.
    bands = rate_change(current, premiums["premium"])
    old_total = bands["old"].sum()
    new_total = bands["new"].sum()
    total_line = {
        "band": "all",
        "policies": int(bands["policies"].sum()),
        "old": old_total,
        "new": new_total,
        "change": new_total / old_total - 1.0 if old_total else np.nan,
    }
    summary = with_percentages(pd.concat([with_band_labels(bands), pd.DataFrame([total_line])]))
    change = premiums["premium"] / current - 1.0
    return premiums.assign(change=change), summary.map(format_number).to_string(index=False)

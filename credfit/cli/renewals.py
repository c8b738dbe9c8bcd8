"""The steps of ``credfit price``: read the renewals, add history, limit and compare the premiums.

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
from credfit.cli.experience import check_cover_options
from credfit.cli.reading import (
    columns_for_output,
    read_files,
    type_columns_for_model,
)
from credfit.dataframes.labels import locate_labels
from credfit.errors import DataError, warn
from credfit.files.cells import RawTable, written_name
from credfit.pricing.changes import rate_change
from credfit.pricing.covers import rows_for_covers
from credfit.pricing.exposure import Covers, read_cover_dates
from credfit.pricing.factors import cap_factors
from credfit.pricing.rules import EXPOSURE, PERIOD
from credfit.rates.rate_table import RateTable
from credfit.report.tables import format_number, with_band_labels, with_percentages
from credfit.validation.models import roles_of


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


def _read_covers(arguments: Namespace, table: pd.DataFrame) -> Covers:
    first, last = read_cover_dates(table, arguments.start, arguments.end, arguments.dayfirst)
    end_inclusive = False if arguments.end_exclusive else None
    return Covers.from_dates(table.index, first, last, end_inclusive, until=None)


def read_renewals(
    arguments: Namespace, expected: ExpectedColumns, for_workbook: bool
) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame | None]:
    """Read the file of renewals, and the file --history if there is one.

    Returns
    -------
    renewals
        The rows to price, with the types that the model expects.
    input_columns
        The same rows as they are to be written out, to a workbook if ``for_workbook`` is True.
    history
        The rows to add to the model's history, or None.
    """
    check_cover_options(arguments)
    id_columns = expected.id_columns
    options, raw_renewals, raw_history = read_files(
        arguments,
        arguments.renewals,
        arguments.history,
        ids=id_columns,
        dates=[arguments.start, arguments.end, expected.time],
        keeps_cells=True,
    )
    if arguments.start is not None:
        raw_renewals = _rename_replaced_columns(arguments, raw_renewals)

    pricing_columns = expected.names
    needed = [*pricing_columns, *filter(None, [arguments.start, arguments.end])]
    history = None
    if raw_history is not None:
        history = type_columns_for_model(
            expected, raw_history, options, needed + expected.responses
        )
    current = [] if arguments.current is None else [arguments.current]
    renewals = type_columns_for_model(expected, raw_renewals, options, needed + current, history)

    was_fitted_on_covers = (expected.time, expected.exposure) == (PERIOD, EXPOSURE)
    if arguments.start is not None:
        if not was_fitted_on_covers:
            raise DataError("--start and --end are for a model that was fitted with them.")
        covers = _read_covers(arguments, renewals)
        renewals = rows_for_covers(renewals, covers)
        renewals[EXPOSURE] = covers.quoted_years
    elif was_fitted_on_covers and EXPOSURE not in renewals.columns:
        warn(
            f"{raw_renewals.name} has no column {EXPOSURE!r}, so each row is priced for one year. "
            "Give the covers' dates with --start and --end."
        )
        renewals[EXPOSURE] = 1.0
    keep_typed = [name for name in pricing_columns + current if name not in id_columns]
    return renewals, columns_for_output(raw_renewals, renewals, keep_typed, for_workbook), history


def _has_calendar_years(history: pd.DataFrame) -> bool:
    """Return whether the covers are split into periods already, as by ``earned_exposure``."""
    if PERIOD not in history:
        return False
    return bool(history[PERIOD].astype(str).str.match(r"(19|20)\d\d").any())


def update_with_history(results: Any, history: pd.DataFrame, arguments: Namespace) -> Any:
    """Return the model with the rows of ``history`` added to its policyholders' experience."""
    # The model file does not keep the cap. Only "claim_excess" shows that these claims had one.
    has_claim_amounts = "claim_average" in history or "claim_total" in history
    if has_claim_amounts and "claim_excess" not in history:
        warn(
            f"The claims in {arguments.history} count in full. If the model was fitted with a cap, "
            "limit each of them to it first, and keep what is cut off in a column 'claim_excess'."
        )
    has_cover_dates = arguments.start in history and arguments.end in history
    try:
        if has_cover_dates and not _has_calendar_years(history):
            covers = _read_covers(arguments, history)
            history = history.drop(columns=[PERIOD, EXPOSURE], errors="ignore")
            history = rows_for_covers(history, covers)
        return results.update(history, unseen=arguments.unseen)
    except DataError as error:
        raise DataError(f"In {arguments.history}: {error}") from error


def add_next_period(results: Any, renewals: pd.DataFrame) -> pd.DataFrame:
    """Give renewals without a period the one after the history, if the model's premiums need one.

    They do where the order of the periods matters, as in DynamicMVNB, in which old claims fade.
    """
    fit = results._pricer.parts[0].fit
    (name,) = fit.schema.roles.names("time")
    if not fit.requirements.is_ordered or name is None or name in renewals.columns:
        return renewals
    period = fit.schema.calendar.label(fit.history.latest_period.max() + 1)
    warn(f"The renewals have no column {name!r}, so they are priced for the next one, {period}.")
    return renewals.assign(**{name: period})


def _ids_with_history(results: Any) -> pd.Index:
    if isinstance(results, RateTable):
        return results.experience.index
    fit = results._pricer.parts[0].fit
    return pd.Index([]) if fit.history_source is None else fit.history.ids


def describe_known_ids(results: Any, renewals: pd.DataFrame) -> str | None:
    """Say how many of the renewals' ids have a history. Without a history or ids, return None."""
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


def add_change(premiums: pd.DataFrame, current: pd.Series) -> tuple[pd.DataFrame, str]:
    """Add the column "change", as a proportion of the current premium.

    Also return, as text, a table of the policies by band of that change, with a line for them all.
    """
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
    change = premiums["premium"] / current.where(current > 0) - 1.0
    return premiums.assign(change=change), summary.map(format_number).to_string(index=False)

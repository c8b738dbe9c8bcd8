"""What ``price`` does with a renewal list: its reading, limits, and the change from today."""

from argparse import Namespace
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from credfit.cli.experience import EXPOSURE, PERIOD, check_dates, with_covers
from credfit.cli.reading import handed_back, model_columns, read_files, typed_for
from credfit.dataframes.labels import locate
from credfit.errors import DataError, warn
from credfit.files.cells import RawTable, written_name
from credfit.pricing.changes import rate_change
from credfit.pricing.exposure import Covers
from credfit.pricing.factors import cap_factors
from credfit.report.tables import change_bands, number, with_percentages


def _with_made_columns_aside(a: Namespace, table: RawTable) -> RawTable:
    """The renewals, with the suffix "_input" on the names of the columns that --start makes."""
    made = {PERIOD, EXPOSURE}.difference([a.start, a.end, a.current])
    columns = {}
    for name, cells in table.columns.items():
        if written_name(name) in made:
            while name in table.columns:
                name = name.replace(written_name(name), f"{written_name(name)}_input", 1)
        columns[name] = cells
    return replace(table, columns=columns)


def read_renewals(
    a: Namespace, results: Any, is_sheet: bool
) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame | None]:
    """The rows to price, the same as they will be written, and the history to add."""
    check_dates(a)
    fits = [part.fit for part in results._pricer.parts]
    roles, used = fits[0].schema.roles, model_columns(fits)
    ids, dates = roles.names("groups"), [a.start, a.end, *roles.names("time")]
    options, (cells, *others) = read_files(
        a, a.renewals, a.history, ids=ids, dates=dates, keeps_cells=True
    )
    if a.start is not None:
        cells = _with_made_columns_aside(a, cells)
    needed = [*used, *filter(None, [a.start, a.end])]
    responses = [name for fit in fits for name in getattr(fit.schema.roles.response, "columns", ())]
    history = typed_for(fits, others[0], options, needed + responses) if others else None
    current = [] if a.current is None else [a.current]
    rows = typed_for(fits, cells, options, needed + current, history)
    is_dated = roles.names("time") + roles.names("exposure") == [PERIOD, EXPOSURE]
    if a.start is not None:
        if not is_dated:
            raise DataError("--start and --end are for a model that was fitted with them.")
        covers = Covers.of(rows, a.start, a.end, None, a.dayfirst)
        rows = with_covers(rows, covers).assign(**{EXPOSURE: covers.quoted_years})
    elif is_dated and EXPOSURE not in rows.columns:
        warn(
            f"{cells.name} has no column {EXPOSURE!r}, so each row is priced for one year. Give "
            "the covers' dates with --start and --end."
        )
        rows[EXPOSURE] = 1.0
    as_read = [name for name in used + current if name not in ids]
    return rows, handed_back(cells, rows, as_read, is_sheet), history


def _has_calendar_years(history: pd.DataFrame) -> bool:
    """Whether its covers are split into periods already, as ``earned_exposure`` leaves them."""
    if PERIOD not in history:
        return False
    return bool(history[PERIOD].astype(str).str.match(r"(19|20)\d\d").any())


def with_history(results: Any, history: pd.DataFrame, a: Namespace) -> Any:
    """The model file does not keep the cap. A table from aggregate_claims shows that it had one."""
    if {"claim_average", "claim_total"} & {*history} and "claim_excess" not in history:
        warn(
            f"The claims in {a.history} count in full. If the model was fitted with a cap, limit "
            "each of them to it first, and keep what is cut off in a column 'claim_excess'."
        )
    try:
        if a.start in history and a.end in history and not _has_calendar_years(history):
            covers = Covers.of(history, a.start, a.end, None, a.dayfirst)
            history = with_covers(history.drop(columns=[PERIOD, EXPOSURE], errors="ignore"), covers)
        return results.update(history, unseen=a.unseen)
    except DataError as error:
        raise DataError(f"In {a.history}: {error}") from error


def with_period(results: Any, renewals: pd.DataFrame) -> pd.DataFrame:
    """Add the period after the history, where the model ages its claims and the rows have none."""
    fit = results._pricer.parts[0].fit
    (name,), calendar = fit.schema.roles.names("time"), fit.schema.calendar
    if not fit.requirements.is_ordered or name is None or name in renewals.columns:
        return renewals
    period = calendar.label(fit.history.latest_period.max() + 1)
    warn(f"The renewals have no column {name!r}, so they are priced for the next one, {period}.")
    return renewals.assign(**{name: period})


def ids_with_history(results: Any, renewals: pd.DataFrame) -> str | None:
    fit = results._pricer.parts[0].fit
    if fit.stored is None or not fit.schema.roles.available("groups", renewals, {}):
        return None
    ids = fit.schema.roles.ids("groups", renewals, {}).values
    known = int((locate(ids, fit.history.ids, fit.schema.roles.title("groups")) >= 0).sum())
    rest = " The others are priced as new customers." * (known < len(ids))
    return f"{known:,} of {len(ids):,} ids have a history.{rest}"


def within_limits(priced: pd.DataFrame, prior: pd.Series, lower: float, upper: float) -> Any:
    """The experience factor is the premium over the a priori one. Unpriced rows stay so."""
    if not 0 <= lower <= upper:
        raise DataError(
            f"--limits takes a lower and an upper factor, such as 0.7 2, not {lower:g} {upper:g}."
        )
    premium = priced["premium"]
    factor = (premium / prior.where(prior != 0)).dropna()
    limited = cap_factors(prior[factor.index], factor, lower=lower, upper=upper)
    table = priced.rename(columns={"premium": "premium_before_limits"})
    return table.assign(limited_factor=limited, premium=(prior * limited).fillna(premium))


def with_change(priced: pd.DataFrame, current: pd.Series) -> tuple[pd.DataFrame, str]:
    """With each premium's change as a share of today's, and the table of changes as text."""
    bands = rate_change(current, priced["premium"])
    total = bands.sum().astype(object).to_dict() | {"band": "all"}
    total |= {
        "policies": int(total["policies"]),
        "change": total["new"] / total["old"] - 1.0 if total["old"] else np.nan,
    }
    shown = with_percentages(pd.concat([change_bands(bands), pd.DataFrame([total])]))
    change = priced["premium"] / current.where(current > 0) - 1.0
    return priced.assign(change=change), shown.map(number).to_string(index=False)

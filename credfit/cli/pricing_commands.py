"""The two commands that start from a saved model: `price` and `rates`.

Each takes the options that argparse has parsed, and raises a CredfitError at bad input. The
*renewals* are the rows to be priced. For `price`, a rate table can stand in for the model.
"""

import sys
import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from credfit.cli.expected_columns import expected_columns
from credfit.cli.history import rules_for_new_claims, update_with_history
from credfit.cli.kept_rules import kept_rules
from credfit.cli.outputs import check_output, is_workbook
from credfit.cli.renewals import (
    add_change,
    add_next_period,
    apply_limits,
    describe_known_ids,
    limit_changes,
    read_renewals,
)
from credfit.dataframes.days import DAY
from credfit.dataframes.labels import label_as_text
from credfit.errors import DataError, DataWarning, warn
from credfit.experience_rating.quotes import SEEN_THE_ANSWER
from credfit.files.writing import as_csv, print_csv, write_text, write_workbook
from credfit.loading.load import load
from credfit.loading.read_rates import read_rates
from credfit.loadings import check_loading_name, positive_number
from credfit.peril_exposure import EXPOSURE
from credfit.pricing.exposure import read_cover_dates, read_until
from credfit.pricing.rules import PERIOD, ClaimRules
from credfit.rates.rate_book import RateBook
from credfit.rates.rate_table import RateTable
from credfit.report.review import current_premiums
from credfit.report.trend import terms_with_column

_BYTE_ORDER_MARK = "\ufeff"  # Without it, Excel does not read a CSV file as UTF-8.
_MATERIAL_PROPORTION = 0.1  # of a year's trend; less than this is not pointed out
_WORKBOOK_SUFFIXES = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")


def _open_model(path: str) -> Any:
    """Return a saved model or rate table, or the rate table in a workbook."""
    return read_rates(path) if Path(path).suffix.lower() in _WORKBOOK_SUFFIXES else load(path)


def _write_premiums(table: pd.DataFrame, path: str | None) -> None:
    """Write the table as a workbook or a CSV file, or without a path to standard output."""
    if path is None:
        print_csv(table)
        return
    if is_workbook(path):
        write_workbook(path, {"Premiums": table})
    else:
        text = as_csv(table)
        write_text(path, text if text.isascii() else _BYTE_ORDER_MARK + text)
    print(f"Wrote {path}", file=sys.stderr)


def _scaled(model: Any, factor: float, name: str | None) -> Any:
    """Return the model or rate table with its premiums multiplied. A name makes it a loading."""
    if isinstance(model, RateBook):
        return RateBook({peril: _scaled(one, factor, name) for peril, one in model.items()})
    if isinstance(model, RateTable):
        factor = positive_number("The factor", factor)
        if name is None:
            return RateTable(model._filing.with_base_rate(model.base_rate * factor, "Scaled"))
        check_loading_name(name)
        return RateTable(model._filing.with_loading(name, factor))
    if not hasattr(model, "scaled"):
        raise DataError(
            "--scale and --load are for frequency and severity models, and their compounds."
        )
    return model.scaled(factor, name)


def _a_priori_premiums(model: Any, renewals: pd.DataFrame, unseen: str) -> pd.Series:
    """Return the premiums without experience, and without the warnings that pricing has given."""
    if isinstance(model, RateBook):
        return sum(_a_priori_premiums(one, renewals, unseen) for one in model.values())
    if isinstance(model, RateTable):
        prior, _ = model._filing.tariff.for_new_customers().premium(
            renewals, refuses_unlisted=False
        )
        return pd.Series(prior, renewals.index)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        return model.predict(renewals, unseen=unseen)


def _start_after_the_fit(
    renewals: pd.DataFrame, rules: ClaimRules | None, arguments: Namespace
) -> bool:
    """Say whether all covers start after the last day of experience, even if in the same year."""
    if rules is None or rules.until is None or arguments.start is None:
        return False
    starts, _ = read_cover_dates(renewals, arguments.start, arguments.end, arguments.dayfirst)
    return bool((starts > read_until(rules.until, rules.dayfirst)).all())


def _warn_of_other_periods(rates: Any, renewals: pd.DataFrame, arguments: Namespace) -> None:
    """Warn if dated covers start in another year than the one that a rate table was made for."""
    if arguments.start is None:
        return
    tables = rates.values() if isinstance(rates, RateBook) else [rates]
    periods = {table._filing.origin.period for table in tables if table._filing.origin.period}
    others = sorted(set(map(label_as_text, renewals[PERIOD].dropna().unique())) - periods)
    if periods and others:
        warn(
            f"The rates are for {', '.join(sorted(periods))}, but some covers start in "
            f"{', '.join(others)}. Those are priced without any further trend."
        )


def _warn_of_trend_within_covers(model: Any, renewals: pd.DataFrame, arguments: Namespace) -> None:
    """Warn if the model has a trend, and much of the dated covers' time is in a later year."""
    if arguments.start is None or PERIOD not in terms_with_column(model, PERIOD):
        return
    starts, ends = read_cover_dates(renewals, arguments.start, arguments.end, arguments.dayfirst)
    new_year = (starts.astype("datetime64[Y]") + 1).astype("datetime64[D]")
    later_days = np.maximum((ends - new_year) / DAY, 0.0).sum()
    all_days = ((ends - starts) / DAY + 1.0).sum()
    if later_days > _MATERIAL_PROPORTION * all_days:
        warn(
            f"Each cover is priced at the trend of the year in which it starts, but "
            f"{later_days / all_days:.0%} of their time lies in a later year. Allow for that part "
            "of a year's trend with --scale or --load."
        )


def price(arguments: Namespace) -> None:
    """Price the renewals, and write their rows with the premiums added."""
    output = arguments.output
    inputs = [arguments.model, arguments.renewals, arguments.history, arguments.claims]
    check_output(output, (".csv", ".xlsx"), inputs)
    if arguments.max_change is not None and arguments.current is None:
        raise DataError("--max-change needs --current, the column of today's premiums.")
    model = _open_model(arguments.model)
    has_fixed_experience = isinstance(model, RateTable | RateBook)
    if has_fixed_experience and arguments.history is not None:
        raise DataError("A rate table has fixed experience factors. Give --history to the model.")
    new_rules = rules_for_new_claims(kept_rules(model), arguments)
    rules = new_rules or kept_rules(model)
    renewals, input_columns, history, claims = read_renewals(
        arguments, expected_columns(model), is_workbook(output), new_rules
    )
    if history is not None:
        model, account = update_with_history(model, history, claims, rules, arguments)
        if account is not None:
            print(account, file=sys.stderr)
    if (history is None or claims is not None) and _start_after_the_fit(renewals, rules, arguments):
        warnings.filterwarnings("ignore", f".*{SEEN_THE_ANSWER}")

    if has_fixed_experience:
        _warn_of_other_periods(model, renewals, arguments)
    else:
        _warn_of_trend_within_covers(model, renewals, arguments)
        renewals = add_next_period(model, renewals)
    if arguments.scale is not None:
        model = _scaled(model, arguments.scale, name=None)
    for name, factor in arguments.load:
        model = _scaled(model, factor, name)
    premiums = model.explain_premium(renewals, unseen=arguments.unseen)
    if arguments.limits is not None:
        prior = _a_priori_premiums(model, renewals, arguments.unseen)
        premiums = apply_limits(premiums, prior, *arguments.limits)
    if arguments.current is not None:
        current = current_premiums(renewals, arguments.current)
        if arguments.start is not None:  # With dated covers the column holds annual premiums.
            current = current * renewals[EXPOSURE]
        if arguments.max_change is not None:
            premiums = limit_changes(premiums, current, *arguments.max_change)
        premiums, change_summary = add_change(premiums, current)
        print(change_summary, file=sys.stderr if output is None else sys.stdout)
    known_ids = describe_known_ids(model, renewals)
    if known_ids:
        print(known_ids, file=sys.stderr)

    input_columns = input_columns.rename(columns={name: f"{name}_input" for name in premiums})
    _write_premiums(input_columns.join(premiums), output)


def rates(arguments: Namespace) -> None:
    """Make the rate table of a saved model for the renewals, write it, and print its summary."""
    output = arguments.output
    inputs = [arguments.model, arguments.renewals]
    check_output(output, (".xlsx", ".sql", ".json"), inputs, {".xlsx": ("xlsxwriter", "files")})
    model = _open_model(arguments.model)
    if not hasattr(model, "rate_table"):
        raise DataError(
            f"{arguments.model} is not a frequency, severity or Tweedie model, or a compound of "
            "two, so no rate table can be made from it."
        )
    renewals, *_ = read_renewals(arguments, expected_columns(model), for_workbook=False)
    rate_table = model.rate_table(
        renewals, period=arguments.period, tolerance=arguments.tolerance, unseen=arguments.unseen
    )
    if is_workbook(output):
        rate_table.to_excel(output)
    elif output.lower().endswith(".sql"):
        write_text(output, rate_table.to_sql(arguments.table))
    else:
        rate_table.save(output)
    print(rate_table.summary())
    print(f"Wrote {output}", file=sys.stderr)

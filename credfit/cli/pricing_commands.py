"""The two commands that start from a saved model: `price` and `rates`.

Each takes the options that argparse has parsed, and raises a CredfitError at bad input. The
*renewals* are the rows to be priced. For `price`, a rate table can stand in for the model.
"""

import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

import pandas as pd

from credfit.cli.expected_columns import expected_columns
from credfit.cli.outputs import check_output, is_workbook
from credfit.cli.renewals import (
    add_change,
    add_next_period,
    apply_limits,
    describe_known_ids,
    read_renewals,
    update_with_history,
)
from credfit.errors import DataError
from credfit.files.writing import as_csv, print_csv, write_text, write_workbook
from credfit.loading.load import load
from credfit.loading.read_rates import read_rates
from credfit.loadings import positive_number
from credfit.pricing.rules import EXPOSURE
from credfit.rates.rate_table import RateTable
from credfit.report.review import current_premiums

_BYTE_ORDER_MARK = "\ufeff"  # Without it, Excel does not read a CSV file as UTF-8.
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


def _price_with_model(results: Any, renewals: pd.DataFrame, arguments: Namespace) -> pd.DataFrame:
    """Return the explained premiums under a fitted model, after --scale and --limits."""
    renewals = add_next_period(results, renewals)
    if arguments.scale is not None:
        if not hasattr(results, "scaled"):
            raise DataError("--scale is for frequency and severity models, and their compounds.")
        results = results.scaled(arguments.scale)
    premiums = results.explain_premium(renewals, unseen=arguments.unseen)
    if arguments.limits is None:
        return premiums
    # These are the a priori premiums. Their warnings were given just above, and are dropped.
    prior, _ = results._pricer.price_with_warnings("prior", renewals, arguments.unseen, {})
    return apply_limits(premiums, prior, *arguments.limits)


def _price_with_rates(
    rates: RateTable, renewals: pd.DataFrame, arguments: Namespace
) -> pd.DataFrame:
    """Return the explained premiums under a rate table, after --scale and --limits."""
    if arguments.scale is not None:
        factor = positive_number("--scale", arguments.scale)
        rates = RateTable(rates._filing.with_base_rate(rates.base_rate * factor, "Scaled"))
    premiums = rates.explain_premium(renewals, unseen=arguments.unseen)
    if arguments.limits is None:
        return premiums
    prior, _ = rates._filing.tariff.for_new_customers().premium(renewals, refuses_unlisted=False)
    return apply_limits(premiums, pd.Series(prior, renewals.index), *arguments.limits)


def price(arguments: Namespace) -> None:
    """Price the renewals, and write their rows with the premiums added."""
    output = arguments.output
    inputs = [arguments.model, arguments.renewals, arguments.history]
    check_output(output, (".csv", ".xlsx"), inputs)
    model = _open_model(arguments.model)
    if isinstance(model, RateTable) and arguments.history is not None:
        raise DataError("A rate table has fixed experience factors. Give --history to the model.")
    expected = expected_columns(model)
    renewals, input_columns, history = read_renewals(arguments, expected, is_workbook(output))
    if history is not None:
        model = update_with_history(model, history, arguments)

    price_with = _price_with_rates if isinstance(model, RateTable) else _price_with_model
    premiums = price_with(model, renewals, arguments)
    if arguments.current is not None:
        current = current_premiums(renewals, arguments.current)
        if arguments.start is not None:  # With dated covers the column holds annual premiums.
            current = current * renewals[EXPOSURE]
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
    renewals, _, _ = read_renewals(arguments, expected_columns(model), for_workbook=False)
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

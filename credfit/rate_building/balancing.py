"""Setting each table's base, its totals in the book, and the relativities of the user's own bands.

A `LogTable` has the log relativities of one table, up to a constant. The *book* is the table to be
priced, and each of its rows is a *risk*. A `Variable` is a column that the premium depends on. A
`PricedBook` has the book's table and premiums, and an `IndexedBook` has its risks' rows in each
table.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from credfit.errors import DataError
from credfit.numerics.jet import Array
from credfit.rate_building.book import PricedBook
from credfit.rate_building.tabulate import LogTable
from credfit.rate_building.variables import Variable
from credfit.rates.filing import IndexedBook
from credfit.rates.tariff import Tariff

_BALANCE_TOLERANCE = 1e-13  # in the log of a band's total premium
_MAX_BALANCING_ROUNDS = 500  # It takes many only if two banded columns are nearly the same.


def keep_totals_of_bands(
    tables: list[LogTable], positions: list[int], log_errors: Array, book: IndexedBook
) -> list[LogTable]:
    """Adjust the tables at these ``positions``, so that each of their rows keeps its total premium.

    ``log_errors`` has the log of each risk's premium under the tables, over that under the model.
    One table's rows
    are mended at a time, until all agree with the model. This is iterative proportional fitting
    (Deming and Stephan 1940).
    """
    logs = [table.logs.copy() for table in tables]
    premium = book.weight * book.model_premium
    for _ in range(_MAX_BALANCING_ROUNDS):
        largest_shift = 0.0
        for i in positions:
            rows = book.rows_by_table[i]
            wanted = np.bincount(rows, premium, len(logs[i]))
            actual = np.bincount(rows, premium * np.exp(log_errors), len(logs[i]))
            shift = np.log(np.divide(wanted, actual, out=np.ones(len(wanted)), where=wanted > 0))
            logs[i] += shift
            log_errors = log_errors + shift[rows]
            largest_shift = max(largest_shift, np.abs(shift).max())
        if largest_shift < _BALANCE_TOLERANCE:
            break
    return [replace(table, logs=new) for table, new in zip(tables, logs, strict=True)]


def base_log(table: LogTable, variables: list[Variable], rows: Array, book: PricedBook) -> float:
    """Return the log that is to become the relativity 1. ``rows`` has the row of each risk.

    In a table of one variable it is that of the row with the most exposure, unless the user has
    chosen a base. In a table of several, it is that of their bases together, if those have a row.
    """
    is_chosen = any(variable.is_base_given for variable in variables)
    if is_chosen or len(variables) > 1:
        base_risk = pd.DataFrame({variable.name: [variable.base] for variable in variables})
        row = table.rows_of_risks(base_risk)[0]
        if row >= 0 and not np.isnan(table.logs[row]):
            return float(table.logs[row])
        if len(variables) == 1:
            raise DataError(f"The base {variables[0].base!r} of {table.name!r} has no price.")
    return float(table.logs[np.bincount(rows, book.exposure).argmax()])


def with_totals(
    tariff: Tariff, rows_by_table: list[Array], book: PricedBook, indexed_book: IndexedBook
) -> Tariff:
    """Fill in the book's exposure and premium in each row of each table.

    ``rows_by_table`` has, for each table, the row that prices each risk.
    """
    premium = indexed_book.weight * indexed_book.premium(tariff)
    tables = []
    for i, table in enumerate(tariff.tables):
        n_rows = len(table.cells)
        rows = indexed_book.rows_by_table[i]
        exposure = np.bincount(rows_by_table[i], book.exposure, n_rows)
        premium_at_one = np.bincount(rows, premium / table.relativity[rows], n_rows)
        tables.append(replace(table, exposure=exposure, premium_at_one=premium_at_one))
    experience = tariff.experience
    if experience is not None:
        rows = experience.rows_of_risks(book.table)
        exposure = np.bincount(rows, book.exposure, len(experience.cells))
        experience = replace(experience, exposure=exposure)
    return replace(tariff, tables=tuple(tables), experience=experience)

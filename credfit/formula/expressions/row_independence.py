"""Testing that a user's function in a formula gives each row a value from that row alone.

A function such as ``lambda x: x / x.max()`` would make a premium depend on the other policies that
are quoted with it. credfit cannot see what a function does, so it evaluates the expression again on
subsets of the table, and refuses it if any row's value changes. This is a test, and not a proof.

At the fit, `check_row_by_row` does this, and returns a few *control rows* with their values. At
each prediction, `ControlRows.check` repeats the test on the new table, with the control rows added.

An `Expression` is one part of a formula, such as ``f(x)``. Its value on a table is an
`ExpressionValues`, which marks the ``missing`` rows, and has either ``numbers`` of shape (columns,
rows) or categorical ``labels`` (an integer code for each row, and the distinct values).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from credfit.dataframes.frames import is_missing
from credfit.errors import DataError
from credfit.formula.expressions.evaluated import ExpressionValues
from credfit.formula.expressions.expression import Expression, row_dependence_error
from credfit.numerics.jet import Array

# These sizes keep the number of rows that are evaluated again small, however large the table is.
_MAX_TAIL_ROWS = 300
_MAX_SAMPLE_ROWS = 900
_CONTROLS_PER_ORDERING = 12


def _sort_key(column: pd.Series) -> Array:
    """Return the ranks of numbers or times, and for other values a code that groups equal ones."""
    if column.dtype.kind in "iufmM":
        return column.rank().to_numpy(float, na_value=0.0)
    return pd.factorize(column)[0]


def _orderings(table: pd.DataFrame, result: ExpressionValues) -> Iterator[Array]:
    """Yield the positions of the rows with a result, sorted by that result and by each column."""
    rows = np.flatnonzero(~result.missing)
    if not len(rows):
        return
    values: Any = result.numbers if result.labels is None else result.labels.codes
    first_column = np.atleast_2d(values)[0]
    for key in (first_column, *(_sort_key(table[name]) for name in table)):
        yield rows[np.argsort(key[rows], kind="stable")]


def _test_subsets(table: pd.DataFrame, result: ExpressionValues) -> list[Array]:
    """Return the subsets on which to evaluate again, as arrays of row positions.

    Most are chosen so that their statistics differ from the whole table's: a row with a missing
    input, the lowest row, the highest row, and both tails. The last is a shuffled sample.
    """
    subsets = [np.flatnonzero(is_missing(table[name]))[:1] for name in table]
    for ascending in _orderings(table, result):
        descending = ascending[::-1]
        tail_size = max(min(_MAX_TAIL_ROWS, len(ascending) // 3), 1)
        subsets += [ascending[:1], descending[:1], ascending[:tail_size], descending[:tail_size]]
    subsets.append(np.random.default_rng(0).permutation(len(table))[:_MAX_SAMPLE_ROWS])
    distinct = {rows.tobytes(): rows for rows in subsets if len(rows)}
    return list(distinct.values())


def _row_values(result: ExpressionValues, rows: Array) -> list[Any]:
    """Return an item for each row position: a label, an array of numbers, or None if missing."""
    missing = result.missing[rows]
    present_rows = rows[~missing]
    if result.labels is not None:
        present = result.labels.values.take(result.labels.codes[present_rows]).tolist()
    elif result.numbers is not None:
        present = list(result.numbers.T[present_rows])
    else:
        present = []
    remaining = iter(present)
    return [None if row_is_missing else next(remaining) for row_is_missing in missing]


def _same_values(actual: list[Any], expected: list[Any]) -> bool:
    """Compare two results of `_row_values`: labels exactly, and numbers up to rounding."""
    if [value is None for value in actual] != [value is None for value in expected]:
        return False
    actual = [value for value in actual if value is not None]
    expected = [value for value in expected if value is not None]
    if actual and isinstance(actual[0], np.ndarray):
        return np.shape(actual) == np.shape(expected) and np.allclose(actual, expected)
    return actual == expected


@dataclass(frozen=True, eq=False)
class ControlRows:
    """A few rows of the fit, which a model keeps in order to test a user's function on new tables.

    Attributes
    ----------
    table
        The expression's input columns in those rows.
    values
        The expression's value in each of them at the fit: a label, or an array of numbers.
    """

    table: pd.DataFrame
    values: list[Any]

    def check(self, expression: Expression, table: pd.DataFrame, result: ExpressionValues) -> None:
        """Refuse the expression's ``result`` on a new table if it cannot be relied on.

        The control rows must still get the values of the fit. And subsets of the new table must get
        the same values as in ``result`` when they are evaluated together with the control rows.
        """
        table = table[list(expression.columns)]
        n_controls = len(self.table)
        as_levels = not isinstance(self.values[0], np.ndarray)
        on_controls = expression.evaluate(self.table, as_levels)
        if not _same_values(_row_values(on_controls, np.arange(n_controls)), self.values):
            raise DataError(
                f"{expression.text} no longer gives the values that it gave in the fit: something "
                "that it uses has changed since. Restore that, or fit again."
            )
        # Where the two tables' dtypes differ, joining them as objects leaves every value as it is.
        dtypes = {name: object for name in table if table[name].dtype != self.table[name].dtype}
        for rows in _test_subsets(table, result):
            pieces = [self.table.astype(dtypes), table.iloc[rows].astype(dtypes)]
            try:
                on_both = expression.evaluate(pd.concat(pieces, ignore_index=True), as_levels)
            except DataError:  # it cannot take both tables' types at once, which proves nothing
                continue
            with_controls = _row_values(on_both, n_controls + np.arange(len(rows)))
            if not _same_values(with_controls, _row_values(result, rows)):
                raise row_dependence_error(expression.text)


def check_row_by_row(
    expression: Expression, table: pd.DataFrame, result: ExpressionValues
) -> ControlRows:
    """Refuse an expression if subsets of the table get other values than in its whole ``result``.

    Return control rows that are spread evenly over the ranks of the result and of each input.
    """
    table = table[list(expression.columns)]
    for rows in _test_subsets(table, result):
        try:
            on_subset = expression.evaluate(table.iloc[rows], as_levels=result.labels is not None)
        except DataError as error:
            if any(is_missing(table[name].iloc[rows]).all() for name in table):
                continue  # a column with no value has no type, so the code may rightly fail on it
            raise row_dependence_error(expression.text) from error
        alone = _row_values(on_subset, np.arange(len(rows)))
        if not _same_values(alone, _row_values(result, rows)):
            raise row_dependence_error(expression.text)
    evenly_spaced = [
        ordering[np.linspace(0, len(ordering) - 1, _CONTROLS_PER_ORDERING, dtype=int)]
        for ordering in _orderings(table, result)
    ]
    control_rows = np.unique(evenly_spaced)
    control_table = table.iloc[control_rows].reset_index(drop=True)
    return ControlRows(control_table, _row_values(result, control_rows))

"""How missing values pass through the operations of a formula.

The interpreter holds each intermediate result as a `MaskedColumn`, which stores only the values of
the rows that are not missing. So ``age > 40`` is missing where the age is, although pandas would
say false, and integer codes stay integers beside a missing one. An infinite input is missing too.

A *missing-value rule* is called as ``rule(function, *operands)``, where an operand is a
`MaskedColumn` or a single constant. It calls the function with plain columns, and returns a
`MaskedColumn`. Each operation names its rule: `skip_missing`, `pass_missing`, `choose_branch` or
one from `three_valued_logic`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from credfit.dataframes.frames import is_missing, to_numpy_backed
from credfit.numerics.jet import Array


@dataclass(frozen=True)
class MaskedColumn:
    """The value of a part of an expression in each of a table's n rows, some of them missing.

    Attributes
    ----------
    values
        A Series or an array with an entry for each row that is not missing. For a spline basis it
        is a matrix, with a row for each such row. It is None while the value depends on something
        that has yet to be learnt from the data, such as a mean.
    missing
        A boolean array of shape (n,).
    table_column
        All n rows as the table has them, if this is one of the table's own columns.
    """

    values: Any
    missing: Array
    table_column: pd.Series | None = None

    @classmethod
    def all_missing(cls, n_rows: int) -> "MaskedColumn":
        return cls(pd.Series(dtype=float), np.ones(n_rows, dtype=bool))

    def values_in(self, rows: Array) -> Any:
        """Return the values in the rows that a boolean array of shape (n,) selects.

        A selected row that is missing gets a neighbouring row's value as a placeholder, which
        keeps the dtype. The caller must not let that value reach the result.
        """
        if len(self.values) == len(rows) and rows.all():
            return self.values
        positions = np.maximum(np.cumsum(~self.missing) - 1, 0)[rows]
        if isinstance(self.values, pd.Series):
            return self.values.take(positions).reset_index(drop=True)
        return self.values[positions]

    def values_with_nan(self) -> Any:
        """Return all n rows, with NaN where they are missing.

        A float column of the table keeps its infinities, so that ``x.replace(np.inf, 9)`` works.
        """
        if not self.missing.any():
            return self.values
        original = self.table_column
        if original is not None and original.dtype.kind == self.values.dtype.kind == "f":
            return to_numpy_backed(original).astype(self.values.dtype)
        if self.values.ndim == 2:
            every_row = np.ones_like(self.missing)
            return np.where(self.missing[:, None], np.nan, self.values_in(every_row))
        present = pd.Series(self.values).set_axis(np.flatnonzero(~self.missing))
        return present.reindex(pd.RangeIndex(len(self.missing)))


MissingRule = Callable[..., MaskedColumn]


def as_column(values: Any) -> Any:
    """Return a function's result as an array, or as a Series that is indexed from 0.

    The Series has a numpy dtype if one can hold its values.
    """
    if isinstance(values, pd.DataFrame):
        return values.to_numpy()
    if isinstance(values, np.ndarray) and (values.dtype != object or values.ndim != 1):
        return values
    return to_numpy_backed(pd.Series(values).reset_index(drop=True))


def any_missing(operands: Sequence[Any]) -> Array:
    """Mark the rows in which at least one operand is missing."""
    return np.logical_or.reduce([x.missing for x in operands if isinstance(x, MaskedColumn)])


def _call_on_rows(function: Callable[..., Any], operands: Sequence[Any], rows: Array) -> Any:
    arguments = [x.values_in(rows) if isinstance(x, MaskedColumn) else x for x in operands]
    return as_column(function(*arguments))


def _broadcast(operand: Any, n_rows: int) -> MaskedColumn:
    """Return a column as it is, and a constant as a column that repeats it."""
    if isinstance(operand, MaskedColumn):
        return operand
    return MaskedColumn(np.full(n_rows, operand), np.zeros(n_rows, dtype=bool))


def _is_true(operand: MaskedColumn) -> Array:
    """Mark the rows whose value is present and true."""
    is_true = np.zeros_like(operand.missing)
    is_true[~operand.missing] = np.asarray(operand.values, dtype=bool)
    return is_true


def skip_missing(function: Callable[..., Any], *operands: Any) -> MaskedColumn:
    """Apply the usual rule: the function sees only complete rows, and the others are missing."""
    missing = any_missing(operands)
    if missing.all():
        return MaskedColumn.all_missing(len(missing))
    return MaskedColumn(_call_on_rows(function, operands, ~missing), missing)


def pass_missing(function: Callable[..., Any], *operands: Any) -> MaskedColumn:
    """Give all rows to a function that handles missing values itself, such as ``pd.isna``.

    A row is then missing only if an operand was missing and the result is missing too.
    """
    arguments = [x.values_with_nan() if isinstance(x, MaskedColumn) else x for x in operands]
    values = as_column(function(*arguments))
    entries = pd.Series(values.ravel()) if isinstance(values, np.ndarray) else values
    result_is_missing = is_missing(entries).reshape(len(values), -1).any(axis=1)
    missing = any_missing(operands) & result_is_missing
    return MaskedColumn(as_column(values[~missing]), missing)


def choose_branch(
    function: Callable[..., Any], condition: Any, if_true: Any, if_false: Any
) -> MaskedColumn:
    """Apply a function like ``np.where``, whose unchosen branch may be missing without harm.

    A row is missing if its condition is missing, or the branch that the condition chooses.
    """
    operands = (condition, if_true, if_false)
    incomplete = any_missing(operands)
    if not incomplete.any():
        return skip_missing(function, *operands)
    n_rows = len(incomplete)
    test, true_branch, false_branch = (_broadcast(x, n_rows) for x in operands)
    missing = test.missing | np.where(_is_true(test), true_branch.missing, false_branch.missing)
    if missing.all():
        return MaskedColumn.all_missing(n_rows)
    # A branch without any value has no placeholders to offer, and no remaining row chooses it.
    if true_branch.missing.all():
        return MaskedColumn(false_branch.values_in(~missing), missing)
    if false_branch.missing.all():
        return MaskedColumn(true_branch.values_in(~missing), missing)
    return MaskedColumn(_call_on_rows(function, operands, ~missing), missing)


def three_valued_logic(decisive: bool) -> MissingRule:
    """Return the rule for "and" (``decisive=False``) or for "or" (``decisive=True``).

    This is Kleene's logic, as in R and SQL: "false and missing" is false, and "true or missing" is
    true. Operands that are not boolean, as in the bitwise ``age & 1``, follow `skip_missing`.
    """

    def rule(function: Callable[..., Any], *operands: Any) -> MaskedColumn:
        complete_rows = skip_missing(function, *operands)
        if not complete_rows.missing.any():
            return complete_rows
        sides = [_broadcast(x, len(complete_rows.missing)) for x in operands]
        if any(side.values.dtype != bool and len(side.values) for side in sides):
            return complete_rows
        is_decided = np.logical_or.reduce(
            [~side.missing & (_is_true(side) == decisive) for side in sides]
        )
        missing = complete_rows.missing & ~is_decided
        # A decided row has the decisive value, and any other complete row has the opposite.
        return MaskedColumn(pd.Series(is_decided[~missing] == decisive), missing)

    return rule

"""A value for each row, kept apart from the rows where an input is missing.

``age > 40`` is then missing where the age is, not false, and a column of codes stays whole.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from credfit.dataframes.frames import is_missing, plain_column
from credfit.numerics.jet import Array


@dataclass(frozen=True)
class Masked:
    """``values`` is a Series or an array over the rows that are not ``missing``.

    It is None while something in it has yet to be learnt. ``source`` is the table's own column.
    """

    values: Any
    missing: Array
    source: pd.Series | None = None

    @classmethod
    def nowhere(cls, size: int) -> "Masked":
        return cls(pd.Series(dtype=float), np.ones(size, dtype=bool))

    def on(self, rows: Array) -> Any:
        """The values in some rows. A missing one among them borrows its neighbour's."""
        if len(self.values) == len(rows) and rows.all():
            return self.values
        places = np.maximum(np.cumsum(~self.missing) - 1, 0)[rows]
        if isinstance(self.values, pd.Series):
            return self.values.take(places).reset_index(drop=True)
        return self.values[places]

    def with_gaps(self) -> Any:
        """The values in all rows, with NaN or the column's own infinity where they are missing."""
        if not self.missing.any():
            return self.values
        if self.source is not None and self.source.dtype.kind == self.values.dtype.kind == "f":
            return plain_column(self.source).astype(self.values.dtype)
        if self.values.ndim == 2:
            return np.where(self.missing[:, None], np.nan, self.on(np.ones_like(self.missing)))
        present = pd.Series(self.values).set_axis(np.flatnonzero(~self.missing))
        return present.reindex(pd.RangeIndex(len(self.missing)))


def as_column(values: Any) -> Any:
    """What an operation gave, as an array or as a Series in a numpy dtype where it has one."""
    if isinstance(values, pd.DataFrame):
        return values.to_numpy()
    if isinstance(values, np.ndarray) and (values.dtype != object or values.ndim != 1):
        return values
    return plain_column(pd.Series(values).reset_index(drop=True))


def any_missing(operands: Sequence[Any]) -> Array:
    return np.logical_or.reduce([x.missing for x in operands if isinstance(x, Masked)])


def _on(rows: Array, operands: Sequence[Any]) -> list[Any]:
    return [x.on(rows) if isinstance(x, Masked) else x for x in operands]


def where_present(function: Callable[..., Any], *operands: Any) -> Masked:
    """The usual rule: a row is missing if any operand is."""
    missing = any_missing(operands)
    if missing.all():
        return Masked.nowhere(len(missing))
    return Masked(as_column(function(*_on(~missing, operands))), missing)


def with_gaps(function: Callable[..., Any], *operands: Any) -> Masked:
    """For a function that deals with missing values: a row stays missing only if it is left so."""
    values = as_column(function(*(x.with_gaps() if isinstance(x, Masked) else x for x in operands)))
    unknown = is_missing(pd.Series(values.ravel()) if isinstance(values, np.ndarray) else values)
    missing = any_missing(operands) & unknown.reshape(len(values), -1).any(axis=1)
    return Masked(as_column(values[~missing]), missing)


def _masked(operand: Any, size: int) -> Masked:
    if isinstance(operand, Masked):
        return operand
    return Masked(np.full(size, operand), np.zeros(size, dtype=bool))


def _truth(operand: Masked) -> Array:
    """Where the value is known to be true."""
    true = np.zeros_like(operand.missing)
    true[~operand.missing] = np.asarray(operand.values, dtype=bool)
    return true


def chosen(function: Callable[..., Any], condition: Any, first: Any, second: Any) -> Masked:
    """For a choice between two operands: the one that is not chosen may be missing."""
    branches, missing = (first, second), any_missing([condition, first, second])
    if not missing.any():
        return where_present(function, condition, *branches)
    test, one, other = (_masked(x, len(missing)) for x in (condition, *branches))
    missing = test.missing | np.where(_truth(test), one.missing, other.missing)
    if missing.all():
        return Masked.nowhere(len(missing))
    if one.missing.all() or other.missing.all():
        return Masked((other if one.missing.all() else one).on(~missing), missing)
    return Masked(as_column(function(*_on(~missing, [condition, *branches]))), missing)


def decided_by(outcome: bool) -> Callable[..., Masked]:
    """For "and" and "or": one side with this value settles the row, whatever the other is."""

    def rule(function: Callable[..., Any], *operands: Any) -> Masked:
        usual = where_present(function, *operands)
        if not usual.missing.any():
            return usual
        sides = [_masked(x, len(usual.missing)) for x in operands]
        if any(side.values.dtype != bool and len(side.values) for side in sides):
            return usual
        settled = np.logical_or.reduce([~x.missing & (_truth(x) == outcome) for x in sides])
        missing = usual.missing & ~settled
        return Masked(pd.Series(settled[~missing] == outcome), missing)

    return rule

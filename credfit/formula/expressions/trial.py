"""Trying the user's own functions on parts of the table: what they do cannot be read."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from credfit.dataframes.frames import is_missing
from credfit.errors import DataError
from credfit.formula.expressions.evaluated import Evaluated
from credfit.formula.expressions.expression import Expression, depends_on_other_rows
from credfit.numerics.jet import Array

_PART, _CONTROLS = 300, 12


def _ranks(values: pd.Series) -> Array:
    is_ranked = values.dtype.kind in "iufmM"
    return values.rank().to_numpy(float, na_value=0.0) if is_ranked else pd.factorize(values)[0]


def _orders(table: pd.DataFrame, whole: Evaluated) -> Iterator[Array]:
    """The rows with a value, by that value and by each input."""
    outcome: Any = whole.labels.codes if whole.labels is not None else whole.numbers
    usable = np.flatnonzero(~whole.missing)
    if len(usable):
        for key in (np.atleast_2d(outcome)[0], *(_ranks(table[name]) for name in table)):
            yield usable[np.argsort(key[usable], kind="stable")]


def _parts(table: pd.DataFrame, whole: Evaluated) -> list[Array]:
    """Gaps and extremes, whose statistics are least typical, and a sample."""
    parts = [np.flatnonzero(is_missing(table[name]))[:1] for name in table]
    for order in _orders(table, whole):
        size = max(min(_PART, len(order) // 3), 1)
        parts += [order[:1], order[-1:], order[:size], order[: -size - 1 : -1]]
    parts.append(np.random.default_rng(0).permutation(len(table))[: 3 * _PART])
    return list({part.tobytes(): part for part in parts if len(part)}.values())


def _values(value: Evaluated, rows: Array) -> list[Any]:
    """One item for each row, which is None where it is missing."""
    if value.labels is not None:
        found = value.labels.values.take(value.labels.codes[rows[~value.missing[rows]]]).tolist()
    else:
        found = [] if value.numbers is None else list(value.numbers.T[rows[~value.missing[rows]]])
    present = iter(found)
    return [None if is_gap else next(present) for is_gap in value.missing[rows]]


def _agree(found: list[Any], expected: list[Any]) -> bool:
    if [v is None for v in found] != [v is None for v in expected]:
        return False
    ours, theirs = ([v for v in values if v is not None] for values in (found, expected))
    if ours and isinstance(ours[0], np.ndarray):
        return np.shape(ours) == np.shape(theirs) and np.allclose(ours, theirs)
    return ours == theirs


@dataclass(frozen=True, eq=False)
class Controls:
    """A few rows of the fit with their values, beside which every later table is tried."""

    table: pd.DataFrame
    values: list[Any]

    def check(self, expression: Expression, table: pd.DataFrame, whole: Evaluated) -> None:
        table, count = table[list(expression.columns)], len(self.table)
        as_levels = not isinstance(self.values[0], np.ndarray)
        again = expression.evaluate(self.table, as_levels)
        if not _agree(_values(again, np.arange(count)), self.values):
            raise DataError(
                f"{expression.text} no longer gives the values that it gave in the fit: something "
                "that it uses has changed since. Restore that, or fit again."
            )
        unlike = {n: object for n in table if table[n].dtype != self.table[n].dtype}
        for rows in _parts(table, whole):
            both = [part.astype(unlike) for part in (self.table, table.iloc[rows])]
            try:
                beside = expression.evaluate(pd.concat(both, ignore_index=True), as_levels)
            except DataError:  # it cannot take both tables' types at once, which proves nothing
                continue
            if not _agree(_values(beside, count + np.arange(len(rows))), _values(whole, rows)):
                raise depends_on_other_rows(expression.text)


def check_row_by_row(expression: Expression, table: pd.DataFrame, whole: Evaluated) -> Controls:
    table = table[list(expression.columns)]
    for rows in _parts(table, whole):
        try:
            part = expression.evaluate(table.iloc[rows], as_levels=whole.labels is not None)
        except DataError as error:
            if any(is_missing(table[name].iloc[rows]).all() for name in table):
                continue  # a gap alone has no type
            raise depends_on_other_rows(expression.text) from error
        if not _agree(_values(part, np.arange(len(rows))), _values(whole, rows)):
            raise depends_on_other_rows(expression.text)
    spread = [o[np.linspace(0, len(o) - 1, _CONTROLS, dtype=int)] for o in _orders(table, whole)]
    rows = np.unique(spread)
    return Controls(table.iloc[rows].reset_index(drop=True), _values(whole, rows))

"""Trying the user's own functions on parts of the table: what they do cannot be read."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from credfit.data.expressions.evaluated import Evaluated
from credfit.data.expressions.expression import Expression, depends_on_other_rows
from credfit.errors import DataError
from credfit.numerics.jet import Array
from credfit.numerics.ragged import lookup

_PART = 300


def _ranks(values: pd.Series) -> Array:
    is_ranked = values.dtype.kind in "iufmM"
    return values.rank().to_numpy(float, na_value=0.0) if is_ranked else pd.factorize(values)[0]


def _parts(table: pd.DataFrame, whole: Evaluated) -> Iterator[Array]:
    """The extremes of each input and of the result, whose statistics are least typical."""
    outcome: Any = whole.labels.codes if whole.labels is not None else whole.numbers
    usable = np.flatnonzero(~whole.missing)
    size = max(min(_PART, len(usable) // 3), 1)
    for key in (np.atleast_2d(outcome)[0], *(_ranks(table[name]) for name in table)):
        order = usable[np.argsort(key[usable], kind="stable")]
        yield from (order[:1], order[-1:], order[:size], order[: -size - 1 : -1])
    yield np.random.default_rng(0).permutation(len(table))[: 3 * _PART]


def _values(value: Evaluated, rows: Any) -> Any:
    if value.labels is not None:
        return lookup(value.labels.values.to_numpy(object), value.labels.codes[rows], None)
    return value.missing[rows] if value.numbers is None else value.numbers[:, rows]


def check_row_by_row(expression: Expression, table: pd.DataFrame, whole: Evaluated) -> None:
    table = table[list(expression.columns)]
    for rows in _parts(table, whole):
        try:
            part = expression.evaluate(table.iloc[rows], as_levels=whole.labels is not None)
        except DataError as error:
            raise depends_on_other_rows(expression.text) from error
        found, expected = _values(part, slice(None)), _values(whole, rows)
        if found.shape != expected.shape or found.dtype != expected.dtype:
            raise depends_on_other_rows(expression.text)
        if not (
            np.allclose(found, expected, equal_nan=True)
            if whole.labels is None
            else found.tolist() == expected.tolist()
        ):
            raise depends_on_other_rows(expression.text)

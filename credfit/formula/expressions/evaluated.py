"""The value of a formula's expression on a table, as numbers or as the labels of a factor.

``Expression.evaluate`` returns this form, from which the design matrix is built. `Labels` holds a
categorical column as its distinct ``values`` and an integer code for each row, -1 if it is missing.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from credfit.dataframes.frames import as_numbers, to_numpy_backed
from credfit.dataframes.labels import Labels, factorize_labels
from credfit.numerics.jet import Array


@dataclass(frozen=True)
class ExpressionValues:
    """An expression's value in each of n rows.

    It has either ``numbers`` or ``labels``. It may have neither if every row is missing.

    Attributes
    ----------
    missing
        A boolean array of shape (n,) that marks the rows whose value is unknown or infinite.
    numbers
        The values of a numeric expression, of shape (k, n). k is 1 except for a matrix, such as a
        spline basis with k columns.
    labels
        The values of a categorical expression.
    order
        The categories in their declared order, if the values were a pandas categorical.
    held
        A boolean array of shape (n,) that marks the rows beyond the fitted range of a spline or of
        bands. Their input was held at the boundary of that range. None means that there are none.
    """

    missing: Array
    numbers: Array | None = None
    labels: Labels | None = None
    order: list[Any] | None = None
    held: Array | None = None


def as_numbers_or_labels(values: Any, as_levels: bool | None, name: str) -> ExpressionValues:
    """Convert a column, or a matrix of shape (n, k), to an `ExpressionValues`.

    A matrix always gives numbers. A column gives labels if ``as_levels`` is true, and numbers if it
    is false. If it is None, integers and floats give numbers, and any other dtype gives labels.
    ``name`` is for the error if the column cannot be read as numbers.
    """
    if np.ndim(values) == 2:
        numbers = np.asarray(values, dtype=float).T
        return ExpressionValues(missing=~np.isfinite(numbers).all(axis=0), numbers=numbers)
    column = values if isinstance(values, pd.Series) else pd.Series(values)
    # plain_column gives a numpy dtype, which would make floats of integer levels beside an NA.
    if not (as_levels and column.dtype.kind in "iuf"):
        column = to_numpy_backed(column)
    if as_levels is False or (as_levels is None and column.dtype.kind in "iuf"):
        numbers = as_numbers(column, name)
        return ExpressionValues(missing=~np.isfinite(numbers), numbers=numbers[None])
    labels = factorize_labels(column, is_small=True)
    is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
    order = column.dtype.categories.tolist() if is_categorical else None
    return ExpressionValues(missing=labels.missing, labels=labels, order=order)


def expand_to_all_rows(result: ExpressionValues, is_included: Array) -> ExpressionValues:
    """Expand a result for the rows that ``is_included`` marks, so that the others are missing."""
    if is_included.all():
        return result
    # Each row's position in the result. An excluded row gets a neighbour's, and is masked below.
    positions = np.maximum(np.cumsum(is_included) - 1, 0)
    missing = ~is_included | result.missing[positions]
    numbers = labels = held = None
    if result.numbers is not None:
        numbers = np.where(is_included, result.numbers[:, positions], np.nan)
    if result.labels is not None:
        labels = Labels(np.where(missing, -1, result.labels.codes[positions]), result.labels.values)
    if result.held is not None:
        held = is_included & result.held[positions]
    return ExpressionValues(missing, numbers, labels, result.order, held)

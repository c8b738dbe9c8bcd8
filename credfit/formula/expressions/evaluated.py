"""An expression's value, as numbers or as the labels of a factor."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from credfit.dataframes.frames import as_numbers, plain_column
from credfit.dataframes.labels import Labels, encode
from credfit.numerics.jet import Array


@dataclass(frozen=True)
class Evaluated:
    """The value on each row: ``numbers`` (a row for each column) or ``labels``."""

    missing: Array
    numbers: Array | None = None
    labels: Labels | None = None
    order: list[Any] | None = None  # of the levels, where the data give one
    held: Array | None = None  # rows held at the boundary of what was learnt


def classify(data: Any, as_levels: bool | None, name: str) -> Evaluated:
    if np.ndim(data) == 2:
        numbers = np.asarray(data, dtype=float).T
        return Evaluated(~np.isfinite(numbers).all(axis=0), numbers)
    raw = data if isinstance(data, pd.Series) else pd.Series(data)
    values = raw if as_levels and raw.dtype.kind in "iuf" else plain_column(raw)
    if as_levels is False or (as_levels is None and values.dtype.kind in "iuf"):
        numbers = as_numbers(values, name)
        return Evaluated(~np.isfinite(numbers), numbers[None])
    labels = encode(values, is_small=True)
    is_categorical = isinstance(values.dtype, pd.CategoricalDtype)
    order = values.dtype.categories.tolist() if is_categorical else None
    return Evaluated(labels.missing, None, labels, order)


def spread(result: Evaluated, present: Array) -> Evaluated:
    """A result on the rows that are present, put back among all rows."""
    if present.all():
        return result
    source = np.maximum(np.cumsum(present) - 1, 0)
    missing = ~present | result.missing[source]
    if result.held is not None:
        result = replace(result, held=present & result.held[source])
    if result.labels is not None:
        codes = np.where(missing, -1, result.labels.codes[source])
        return replace(result, missing=missing, labels=Labels(codes, result.labels.values))
    numbers = (
        None if result.numbers is None else np.where(present, result.numbers[:, source], np.nan)
    )
    return replace(result, missing=missing, numbers=numbers)

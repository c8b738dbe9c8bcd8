"""The keys of a table of relativities, which say how the values of one column are looked up.

A key is either `Levels`, which lists the values, or `Bands`, which cuts a number into intervals.
Either gives each value a *code*: the position of its level or its band, counted from 0. Some
formulas, such as ``age.fillna(40)``, give a premium to a missing value too. The key then has
``prices_missing`` set, and a missing value gets the code after the last level or band.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from credfit.dataframes.frames import as_numbers
from credfit.dataframes.labels import (
    Labels,
    factorize_ids,
    factorize_labels,
    locate_labels,
    normalise_labels,
)
from credfit.numerics.jet import Array
from credfit.numerics.search import count_not_above

UNLISTED = -1  # the code of a value that is not among the levels
MISSING = -2  # the code of a missing value, unless the key prices it
_MANY_ROWS = 10_000


class Encoded(NamedTuple):
    """A column in which row i has the code ``codes[positions[i]]``.

    There are few ``codes``, so that whatever depends on the code alone is quick to work out.
    """

    codes: Array
    positions: Array

    @property
    def row_codes(self) -> Array:
        return self.codes.take(self.positions)


def _as_small_whole_numbers(values: pd.Series) -> Labels | None:
    """Factorize a long column of whole numbers from 0 to 255, such as ages, without hashing it.

    Each number is its own position among all such numbers. Any other column gives None.
    """
    is_plain_number = isinstance(values.dtype, np.dtype) and values.dtype.kind in "iuf"
    if not is_plain_number or len(values) < _MANY_ROWS:
        return None
    numbers = values.to_numpy()
    with np.errstate(invalid="ignore"):  # Whatever does not fit then fails the comparison.
        as_bytes = numbers.astype(np.uint8)
    if not np.array_equal(as_bytes, numbers):
        return None
    return Labels(as_bytes, pd.Index(np.arange(int(as_bytes.max()) + 1)))


@dataclass(frozen=True)
class Levels:
    """A key that lists the values of a column.

    Attributes
    ----------
    is_open_below, is_open_above
        Whether a number below the least level, or above the greatest, counts as that level. This is
        set where the model's curve is flat beyond that end.
    is_id
        Whether the levels are the ids of policyholders.
    """

    column: str
    levels: pd.Index
    prices_missing: bool = False
    is_open_below: bool = False
    is_open_above: bool = False
    is_id: bool = False

    @property
    def missing_code(self) -> int:
        return len(self.levels) if self.prices_missing else MISSING

    @property
    def size(self) -> int:
        """The number of codes that have a meaning in a table."""
        return len(self.levels) + self.prices_missing

    @property
    def is_numeric(self) -> bool:
        return self.levels.dtype.kind in "iuf"

    @property
    def limits(self) -> tuple[float, float]:
        """The interval to which a number is clipped before it is looked up."""
        low = self.levels.min() if self.is_open_below else -np.inf
        high = self.levels.max() if self.is_open_above else np.inf
        return float(low), float(high)

    def factorize(self, values: pd.Series) -> Labels:
        """Return the column as codes into its distinct values."""
        if self.is_id:
            return factorize_ids(values, repr(self.column))
        return factorize_labels(values, is_small=True)

    def locate(self, distinct: pd.Index) -> Array:
        """Return the code of each of these distinct values, none of which is missing."""
        codes = locate_labels(distinct, self.levels, repr(self.column))
        if self.is_open_below or self.is_open_above:
            numbers = as_numbers(distinct.to_series(), repr(self.column))
            low, high = self.limits
            codes[numbers < low] = self.levels.argmin()
            codes[numbers > high] = self.levels.argmax()
        return codes

    def encode(self, values: pd.Series) -> Encoded:
        labels = _as_small_whole_numbers(values) if self.is_numeric else None
        labels = labels or self.factorize(values)
        # A missing value has the position -1 among the distinct ones, which picks the last entry.
        return Encoded(np.append(self.locate(labels.values), self.missing_code), labels.codes)

    def codes(self, values: pd.Series) -> Array:
        return self.encode(values).row_codes

    def labels(self, codes: Array) -> list[Any]:
        """Return the level that each code stands for, or NaN for the code of a missing value."""
        levels = [*self.levels.tolist(), np.nan]
        return [levels[code] for code in codes]

    @cached_property
    def normalised_levels(self) -> pd.Index:
        """The distinct levels without their case, outer spaces and leading zeros."""
        return normalise_labels(self.levels).unique()


@dataclass(frozen=True)
class Bands:
    """A key that cuts a number at the ascending ``edges``.

    A band holds its lower edge and not its upper one. The first band has no lower limit and the
    last has no upper limit, so there is one band more than there are edges.
    """

    column: str
    edges: Array
    prices_missing: bool = False

    @property
    def missing_code(self) -> int:
        return len(self.edges) + 1 if self.prices_missing else MISSING

    @property
    def size(self) -> int:
        """The number of codes that have a meaning in a table."""
        return len(self.edges) + 1 + self.prices_missing

    def encode(self, values: pd.Series) -> Encoded:
        """Find each row's band. An infinite value counts as missing."""
        codes = np.append(np.arange(len(self.edges) + 1), self.missing_code)
        numbers = as_numbers(values, repr(self.column))
        is_finite = np.isfinite(numbers)
        if is_finite.all():
            return Encoded(codes, count_not_above(self.edges, numbers))
        positions = np.full(len(numbers), -1)
        positions[is_finite] = count_not_above(self.edges, numbers[is_finite])
        return Encoded(codes, positions)

    def codes(self, values: pd.Series) -> Array:
        return self.encode(values).row_codes

    def labels(self, codes: Array) -> list[float]:
        """Return the lower edge, which names a band, or NaN for the code of a missing value."""
        return np.r_[-np.inf, self.edges, np.nan][codes].tolist()

    def upper_edges(self, codes: Array) -> list[float]:
        return np.r_[self.edges, np.inf, np.nan][codes].tolist()


Key: TypeAlias = Levels | Bands


def is_ordered_by_value(key: Key) -> bool:
    """Say whether the key looks up a number."""
    return isinstance(key, Bands) or key.is_numeric

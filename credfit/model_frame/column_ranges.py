"""Recording the range of each numeric column that a formula reads.

A rate table must cover every value that the fit saw, also when it is made from a saved model and a
small table of renewals. So the fit keeps a `ColumnRange` for each such column. The table of a fit
is held as `Partitions`: one piece, or several for Dask. Each piece has a ``screen``, whose mask
``keep`` marks the usable rows of its ``table``.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from credfit.dataframes.frames import column, to_numpy_backed
from credfit.dataframes.partitions import Partitions
from credfit.formula.formula import Formula
from credfit.model_frame.evaluation import EvaluatedPartition

MAX_LISTED_VALUES = 200  # A column of whole numbers with more values counts as continuous.
_SAMPLED_ROWS = 10_000  # So many rows show whether there are more values than that.


def _if_few(values: np.ndarray) -> tuple[float, ...]:
    """Return the distinct values in ascending order, or none if there are too many."""
    distinct = np.unique(values)
    return tuple(distinct.tolist()) if len(distinct) <= MAX_LISTED_VALUES else ()


@dataclass(frozen=True)
class ColumnRange:
    """The least and the greatest finite value of a numeric column.

    Attributes
    ----------
    is_whole
        Whether all its values are whole numbers.
    values
        Its distinct values in a sample of the rows, with the least and the greatest. This is empty
        unless they are whole numbers, and there are at most `MAX_LISTED_VALUES`.
    """

    low: float
    high: float
    is_whole: bool
    values: tuple[float, ...]

    @classmethod
    def of(cls, values: np.ndarray) -> "ColumnRange | None":
        """Return the range of an array of numbers, or None if it has no finite one."""
        is_float = values.dtype.kind == "f"
        if is_float and not np.isfinite(values).all():
            values = values[np.isfinite(values)]
        if not len(values):
            return None
        sample = pd.unique(values[:: len(values) // _SAMPLED_ROWS + 1])
        # The sample settles it for most columns of fractions, without a pass over all the rows.
        is_whole = not is_float or all(np.array_equal(x, np.rint(x)) for x in (sample, values))
        low = float(values.min())
        high = float(values.max())
        return cls(low, high, is_whole, _if_few(np.r_[sample, low, high]) if is_whole else ())

    def union(self, other: "ColumnRange") -> "ColumnRange":
        return ColumnRange(
            min(self.low, other.low),
            max(self.high, other.high),
            self.is_whole and other.is_whole,
            _if_few(np.r_[self.values, other.values]) if self.values and other.values else (),
        )


def _ranges_in_partition(partition: EvaluatedPartition, names: list[str]) -> dict[str, ColumnRange]:
    screen = partition.screen
    rows = slice(None) if screen.keep.all() else screen.keep
    ranges = {}
    for name in names:
        values = to_numpy_backed(column(screen.table, name))
        if values.dtype.kind in "iuf" and (column_range := ColumnRange.of(values.to_numpy()[rows])):
            ranges[name] = column_range
    return ranges


def learn_column_ranges(formula: Formula, partitions: Partitions) -> dict[str, ColumnRange]:
    """Return the range of each numeric column, unless the formula only takes it as levels."""
    names = [
        name
        for factor in formula.factors
        if factor.levels is None or not factor.expression.is_level
        for name in factor.expression.columns
    ]
    ranges: dict[str, ColumnRange] = {}
    for partition_ranges in partitions.gather(_ranges_in_partition, list(dict.fromkeys(names))):
        for name, column_range in partition_ranges.items():
            ranges[name] = ranges.get(name, column_range).union(column_range)
    return ranges

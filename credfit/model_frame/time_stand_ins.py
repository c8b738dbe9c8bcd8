"""Detecting the factors that are stand-ins for time, although they do not read the time column.

A region-year code and a copy of the year are examples. They matter when next period's premiums are
asked for without a new table. Each policyholder's latest row is then reused with only the time
column moved on, so a stand-in would keep its old value. The flags that are found here, during the
fit, let the pricing code refuse or warn.

A *factor* is one expression of the formula, and an `ExpressionValues` is its value on each row:
either ``labels`` (integer codes into distinct values) or ``numbers`` of shape (columns, rows). The
table may be in several Dask *partitions*. Each is examined by `period_mappings`, and
`stand_in_flags` combines the results.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from credfit.formula.expressions.evaluated import ExpressionValues
from credfit.model_frame.schema import Schema
from credfit.model_frame.screening import ScreenedTable
from credfit.numerics.jet import Array

# These bits are saved among the flags of the policyholders' history, which also uses 1 and 2.
LEVELS_FOLLOW_PERIOD = 4  # Each level of some categorical factor occurs in one period only.
NUMBER_FOLLOWS_PERIOD = (
    8  # Some numeric factor has one value in each period, and another in every other.
)

_TRIAL_ROWS = 2_000  # enough to rule out most factors without a pass over the whole table
_MIN_PERIODS_OF_TREND = 3  # With two periods, the number could be a step that stays in force.

# For a categorical factor, this maps each level to its period. For a numeric factor, it maps each
# period to the factor's numbers. It is None if the rows show that no such function exists.
PeriodMapping = dict[Any, tuple[Any, ...]] | None


def _period_mapping(evaluated: ExpressionValues, rows: Array, period: Array) -> PeriodMapping:
    """Return one factor's mapping in the rows at these positions, whose periods are ``period``."""
    if evaluated.labels is not None:
        keys = evaluated.labels.codes[rows]
        values = period[None]
    else:
        assert evaluated.numbers is not None
        keys = period
        values = evaluated.numbers[:, rows]
    distinct_keys, first_row, key_of_row = np.unique(keys, return_index=True, return_inverse=True)
    if (values[:, first_row[key_of_row]] != values).any():  # Some key has two values.
        return None
    if evaluated.labels is not None:  # Codes differ between partitions, so use the levels.
        distinct_keys = evaluated.labels.values[distinct_keys]
    value_of_key = map(tuple, values[:, first_row].T.tolist())
    return dict(zip(distinct_keys.tolist(), value_of_key, strict=True))


def period_mappings(
    screen: ScreenedTable, evaluated_factors: list[ExpressionValues], schema: Schema
) -> list[PeriodMapping]:
    """Return each factor's mapping in one partition.

    ``screen`` has the partition's time column and the mask ``keep`` of its usable rows. ``schema``
    has the formula and the calendar, which turns times into period numbers. A factor that reads
    the time column itself is no stand-in, and gets None.
    """
    calendar = schema.calendar
    assert calendar is not None
    kept_rows = np.flatnonzero(screen.keep)
    if not len(kept_rows):
        return [{} for _ in evaluated_factors]
    mappings: list[PeriodMapping] = [
        None if calendar.column in factor.expression.columns else {}
        for factor in schema.formula.factors
    ]
    # The first rows span several periods if the table is sorted by policyholder, and evenly spaced
    # rows do if it is sorted by time.
    stride = len(kept_rows) // _TRIAL_ROWS + 1
    trial_rows = np.r_[kept_rows[:_TRIAL_ROWS], kept_rows[::stride]]
    for rows in (trial_rows, kept_rows):
        candidates = [i for i, mapping in enumerate(mappings) if mapping is not None]
        if not candidates:
            break
        period = calendar.periods(screen.labels["time"].take(rows))
        for i in candidates:
            mappings[i] = _period_mapping(evaluated_factors[i], rows, period)
    return mappings


def _merge_mappings(mappings: Sequence[PeriodMapping]) -> dict[Any, tuple[Any, ...]]:
    """Unite the partitions' mappings. The result is empty if one is None or two disagree."""
    merged: dict[Any, tuple[Any, ...]] = {}
    for mapping in mappings:
        if mapping is None:
            return {}
        for key, value in mapping.items():
            if merged.setdefault(key, value) != value:
                return {}
    return merged


def stand_in_flags(schema: Schema, mappings_by_partition: list[list[PeriodMapping]]) -> int:
    """Return the bits `LEVELS_FOLLOW_PERIOD` and `NUMBER_FOLLOWS_PERIOD` of all the factors."""
    flags = 0
    for i, factor in enumerate(schema.formula.factors):
        mapping = _merge_mappings([mappings[i] for mappings in mappings_by_partition])
        n_distinct_values = len(set(mapping.values()))
        if factor.levels is not None:
            if n_distinct_values > 1:  # The levels span more than one period.
                flags |= LEVELS_FOLLOW_PERIOD
        elif n_distinct_values == len(mapping) >= _MIN_PERIODS_OF_TREND:
            flags |= NUMBER_FOLLOWS_PERIOD
    return flags

"""Finding the factors that follow the period, although they do not use the time column.

A region-year code and a copy of the year are such factors. Their next value is not their latest.
"""

from typing import Any

import numpy as np

from credfit.formula.expressions.evaluated import Evaluated
from credfit.model_frame.schema import Schema
from credfit.model_frame.screening import Screen
from credfit.numerics.jet import Array

# Flags, beside those of `History`. Each level of some factor occurs in one period only, or each
# period has its own value of some number.
DATED_LEVEL, DATED_NUMBER = 4, 8
_TRIAL_ROWS = 2_000  # enough to rule out most factors without a pass over the table

# From level to period, or from period to numbers. None where the rows make no such function.
Mapping = dict[Any, Any] | None


def _mapping(value: Evaluated, period: Array, rows: Array) -> Mapping:
    if value.labels is not None:
        keys, values = value.labels.codes[rows], period[None]
    else:
        assert value.numbers is not None
        keys, values = period, value.numbers[:, rows]
    distinct, first, place = np.unique(keys, return_index=True, return_inverse=True)
    if (values[:, first[place]] != values).any():
        return None
    labels = distinct if value.labels is None else value.labels.values[distinct]
    return dict(zip(labels.tolist(), map(tuple, values[:, first].T.tolist()), strict=True))


def period_mappings(screen: Screen, values: list[Any], schema: Schema) -> list[Mapping]:
    """For each factor, how it follows the period in one partition."""
    assert schema.calendar is not None
    calendar, kept = schema.calendar, np.flatnonzero(screen.keep)
    if not len(kept):
        return [{} for _ in values]
    # Neighbours show a policyholder's periods, and rows far apart those of a table sorted by time.
    trial = np.r_[kept[:_TRIAL_ROWS], kept[:: len(kept) // _TRIAL_ROWS + 1]]
    mappings: list[Mapping] = [
        None if calendar.column in factor.expression.columns else {}
        for factor in schema.formula.factors
    ]
    for rows in (trial, kept):
        if candidates := [i for i, mapping in enumerate(mappings) if mapping is not None]:
            period = calendar.periods(screen.labels["time"].take(rows))
            for i in candidates:
                mappings[i] = _mapping(values[i], period, rows)
    return mappings


def _merged(parts: tuple[Mapping, ...]) -> dict[Any, Any]:
    """The function that all partitions agree on, which is empty if there is none."""
    merged: dict[Any, Any] = {}
    for part in parts:
        if part is None or any(merged.setdefault(key, v) != v for key, v in part.items()):
            return {}
    return merged


def dated_flags(schema: Schema, by_partition: list[list[Mapping]]) -> int:
    flags = 0
    for factor, parts in zip(schema.formula.factors, zip(*by_partition, strict=True), strict=True):
        mapping = _merged(parts)
        n_values = len(set(mapping.values()))
        if factor.levels is not None and n_values > 1:
            flags |= DATED_LEVEL
        elif factor.levels is None and n_values == len(mapping) > 2:  # two could be a step
            flags |= DATED_NUMBER
    return flags

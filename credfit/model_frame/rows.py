"""Clean rows, in the order of their policyholders, and blocks of them."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from credfit.dataframes.labels import Labels
from credfit.model_frame.outcomes import Outcome
from credfit.model_frame.schema import Reading, Schema
from credfit.numerics.design import Design
from credfit.numerics.jet import Array
from credfit.numerics.ragged import run_starts, sum_by

BLOCK_ROWS = 32_768  # a block's arrays stay in the cache
_FEW_COLUMNS = 64  # and three times the rows do too, at a third of the overhead
_BY_ROW = ("y", "volume", "offset", "position", "period", "entry")


@functools.cache
def _keep_scratch_memory() -> None:
    """Free one large array, never touched, so that glibc stops handing smaller ones back.

    It would otherwise map each block's temporaries afresh, which can double the time of a fit.
    """
    np.empty(31_000_000, dtype=np.uint8)


def _pick(values: Array, rows: Any, n: int) -> Array:
    """A copy of n rows, so that later changes to the table do not reach a model."""
    if not values.strides[0] and len(values):
        return np.broadcast_to(values[0], n)
    return values[rows].copy() if isinstance(rows, slice) else values[rows]


def _halved(numbers: Array) -> Array:
    """In 32 bits, where their differences fit too."""
    fits = numbers.min(initial=0) > -(2**30) and numbers.max(initial=0) < 2**30
    return numbers.astype(np.int32) if fits else numbers


def log_exposure(volume: Array) -> Array:
    """0 in the rows without any, which no likelihood has."""
    return np.log(volume if volume.all() else np.where(volume > 0, volume, 1.0))


@dataclass(frozen=True)
class Rows:
    """Rows sorted by policyholder and period.

    ``volume`` is the exposure, the number of claims or the weight. ``offset`` includes the log of
    an exposure. ``position`` is each row's place in the caller's table. ``entry`` is the
    first period of its policyholder, where that may be one without weight.

    Two things go by position, for the latest rows: the mask of those with an ``unseen`` level, and
    the ``inputs`` of the terms that change with time. ``dated`` has the flags for factors that
    follow the period without using the time column.
    """

    y: Array
    volume: Array
    offset: Array
    design: Design
    position: Array
    groups: Labels | None = None
    period: Array | None = None
    common: Labels | None = None
    entry: Array | None = None
    unseen: Array | None = None
    inputs: pd.DataFrame | None = None
    dated: int = 0

    @classmethod
    def of(cls, reading: Reading, schema: Schema) -> "Rows":
        screen, calendar = reading.screen, schema.calendar
        kept = screen.kept_or_idle()
        position = _halved(np.arange(len(kept)) if kept.all() else np.flatnonzero(kept))
        n = len(position)
        rows: Any = slice(None) if n == len(kept) else position
        labels = {role: column.take(rows) for role, column in screen.labels.items()}
        period = None if calendar is None else calendar.periods(labels.pop("time"))
        if (
            "groups" in labels
            and (order := panel_order(labels["groups"].codes, period)) is not None
        ):
            rows = position = position[order]
            period = None if period is None else period[order]
            labels = {role: Labels(v.codes[order], v.values) for role, v in labels.items()}
        period = None if period is None else _halved(period)
        y, volume, offset = (
            v[rows] if any(v is own for own in screen.made) else _pick(v, rows, n)
            for v in (screen.y, screen.volume, screen.offset)
        )
        if "exposure" in screen.roles:
            offset = offset + log_exposure(volume)
        entry = None
        if screen.idle is not None and period is not None:
            group = labels["groups"].codes
            entry = period[run_starts(group)][group]
        design = schema.formula.design(reading.values, rows, n)
        inputs = screen.table[schema.timed_columns].copy() if schema.timed_columns else None
        groups, common = labels.get("groups"), labels.get("common")
        unseen = reading.unseen if reading.unseen.any() else None
        return cls(
            y, volume, offset, design, position, groups, period, common, entry, unseen, inputs
        )

    def __len__(self) -> int:
        return len(self.y)

    @property
    def group(self) -> Array:
        """Each row's policyholder. Without groups, each row is its own."""
        return np.arange(len(self)) if self.groups is None else self.groups.codes

    @property
    def n_groups(self) -> int:
        return len(self if self.groups is None else self.groups.values)

    def total(self, values: Any) -> Array:
        """Sums by policyholder."""
        return sum_by(self.group, values, self.n_groups)

    def predictor(self, coefficients: Array) -> Array:
        linear = self.design.dot(coefficients)
        linear += self.offset
        return linear

    def take(self, rows: Any, groups: Labels | None = None) -> "Rows":
        """Some rows, still numbered among all policyholders unless ``groups`` renumbers them."""
        if groups is None and self.groups is not None:
            groups = replace(self.groups, codes=self.groups.codes[rows])
        arrays = {n: v[rows] for n in _BY_ROW if (v := getattr(self, n)) is not None}
        common = self.common and replace(self.common, codes=self.common.codes[rows])
        return replace(self, **arrays, design=self.design.take(rows), groups=groups, common=common)

    def where(self, mask: Array) -> "Rows":
        """Some rows, without the policyholders that have none of them."""
        if mask.all():
            return self
        rows = np.flatnonzero(mask)
        return self.take(rows, None if self.groups is None else self.groups.take(rows))

    def claims(self, outcome: Outcome) -> Array:
        return outcome.claims(self.y, self.volume)

    def weighted(self) -> "Rows":
        """Without the rows that have no weight, as claim-free ones have none in a severity."""
        return self.where(self.volume > 0)

    def blocks(self) -> Iterator["Rows"]:
        """Runs of whole policyholders, each numbered from 0."""
        _keep_scratch_memory()
        design = self.design
        size = BLOCK_ROWS * (3 if design.narrow <= _FEW_COLUMNS and not design.bases else 1)
        size = max(size, 8 * sum(basis.size for basis in design.bases))
        count = max(round(len(self) / size), 1)  # equal ones: a short block costs overhead
        cuts = np.arange(0, len(self), len(self) // count + 1)
        if self.groups is not None:
            cuts = np.unique(np.searchsorted(self.group, self.group[cuts]))
        for start, stop in pairwise([*cuts, len(self)]):
            groups = self.groups
            if groups is not None:
                codes = groups.codes[start:stop]
                groups = Labels(codes - codes[0], groups.values[codes[0] : codes[-1] + 1])
            yield self.take(slice(start, stop), groups)


def panel_order(group: Array, period: Array | None) -> Array | None:
    """The order by policyholder and period, or None if the rows are in it already."""
    key = group
    if period is not None and len(period):
        key = group * (period.max() - period.min() + 1)
        key += period
    return None if (key[1:] >= key[:-1]).all() else np.argsort(key)

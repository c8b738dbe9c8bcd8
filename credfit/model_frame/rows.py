"""`Rows`: the checked arrays that every likelihood is computed from.

They are built from the table of a fit, and from each table that later updates a fit. They are
sorted by policyholder and period, so that each policyholder's history is one run of rows.

A `Design` is the design matrix, with categorical factors stored as integer codes. `Labels` are
integer ``codes`` into an index of distinct ``values``. An `EvaluatedTable` is a table whose factors
have been evaluated. Its ``screen`` holds the response and the other columns as arrays, and knows
which rows are usable. A `Schema` holds the formula, and the calendar that turns times into period
numbers.
"""

import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import pandas as pd

from credfit.dataframes.labels import Labels
from credfit.model_frame.outcomes import Outcome
from credfit.model_frame.schema import EvaluatedTable, Schema
from credfit.numerics.design import Design
from credfit.numerics.jet import Array
from credfit.numerics.ragged import run_starts, sum_by

BLOCK_ROWS = 32_768  # The arrays of a block of this many rows stay in the processor's cache.
_FEW_COLUMNS = 64  # With no more design columns than this,
_FEW_COLUMNS_MULTIPLE = 3  # so many times the rows stay there too, which saves overhead.
_MIN_ROWS_PER_PENALISED_COLUMN = 8  # Each block's sums have an entry for every such column.

_INT32_SAFE_LIMIT = 2**30  # Below this size, the difference of two numbers fits in 32 bits too.
_SCRATCH_BYTES = 31_000_000  # just under 32 MiB, the most to which glibc raises its mmap threshold


@functools.cache
def _keep_scratch_memory() -> None:
    """Allocate and free one large array, once, so that glibc keeps smaller ones for reuse.

    It would otherwise map each block's temporary arrays afresh, which can double the time of a fit.
    The array is never touched, so it costs no real memory.
    """
    np.empty(_SCRATCH_BYTES, dtype=np.uint8)


def _select(values: Array, rows: Array | slice, n_rows: int, is_copy: bool) -> Array:
    """Select ``n_rows`` rows, such that a later change to the user's table cannot reach them.

    ``is_copy`` says that the values already share no memory with that table.
    """
    is_repeated_scalar = len(values) > 0 and values.strides[0] == 0
    if is_repeated_scalar:
        return np.broadcast_to(values[0], n_rows)
    if isinstance(rows, slice) and not is_copy:
        return values[rows].copy()
    return values[rows]  # Indexing by positions makes a copy anyway.


def _as_int32_if_safe(numbers: Array) -> Array:
    """Halve the memory of an integer array, unless its values are too large."""
    lowest = numbers.min(initial=0)
    highest = numbers.max(initial=0)
    if lowest > -_INT32_SAFE_LIMIT and highest < _INT32_SAFE_LIMIT:
        return numbers.astype(np.int32)
    return numbers


def log_exposure(volume: Array) -> Array:
    """Return the log of each exposure. A zero exposure, which no likelihood uses, gives 0."""
    if volume.all():
        return np.log(volume)
    return np.log(np.where(volume > 0, volume, 1.0))


def panel_order(group: Array, period: Array | None) -> Array | None:
    """Return the order that sorts by policyholder and period, or None if the rows are sorted."""
    sort_key = group
    if period is not None and len(period):
        sort_key = group * (period.max() - period.min() + 1)
        sort_key += period
    if (sort_key[1:] >= sort_key[:-1]).all():
        return None
    return np.argsort(sort_key)


@dataclass(frozen=True)
class Rows:
    """The usable rows of a table, sorted by policyholder and period.

    Attributes
    ----------
    y
        The response.
    volume
        The exposure, the number of claims or the weight, according to the model.
    offset
        The user's offset, plus the log of the exposure if there is one.
    position
        Each row's position in the user's table.
    groups
        Each row's policyholder, or None if the model has no ``groups=``.
    period
        Each row's period, as whole numbers that step by one, or None without ``time=``.
    common
        Each row's class of the common effect, or None without ``common=``.
    entry
        The first period of each row's policyholder. It is set only where periods of zero volume
        count as part of a history, so that it is still known after their rows have been dropped.
    unseen
        A mask of the rows that have a level which the fit never saw, or None if there are none.
    inputs
        The table's columns that are needed to recompute the terms in time for a later period, or
        None. Both this and ``unseen`` cover the user's whole table, so index them by ``position``.
    dated
        The bit flags of `credfit.model_frame.time_stand_ins`, which say whether some factor is a
        stand-in for time.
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
    def of(cls, reading: EvaluatedTable, schema: Schema) -> "Rows":
        """Select the usable rows of an evaluated table, sort them, and build their design."""
        screen = reading.screen
        is_used = screen.kept_or_idle()
        uses_all = is_used.all()
        position = np.arange(len(is_used)) if uses_all else np.flatnonzero(is_used)
        position = _as_int32_if_safe(position)
        n_rows = len(position)
        rows: Array | slice = slice(None) if uses_all else position  # A slice is faster.

        labels = {role: column.take(rows) for role, column in screen.labels.items()}
        period = None if schema.calendar is None else schema.calendar.periods(labels.pop("time"))
        order = panel_order(labels["groups"].codes, period) if "groups" in labels else None
        if order is not None:
            position = position[order]
            rows = position
            period = None if period is None else period[order]
            labels = {role: _select_labels(column, order) for role, column in labels.items()}
        if period is not None:
            period = _as_int32_if_safe(period)

        y = _select(screen.y, rows, n_rows, screen.y_is_copy)
        volume = _select(screen.volume, rows, n_rows, screen.volume_is_copy)
        offset = _select(screen.offset, rows, n_rows, is_copy=False)
        if "exposure" in screen.roles:
            offset = offset + log_exposure(volume)
        entry = None
        if screen.idle is not None and period is not None:
            group = labels["groups"].codes
            entry = period[run_starts(group)][group]
        design = schema.formula.design(reading.values, rows, n_rows)
        inputs = (
            screen.table[schema.columns_of_time_terms].copy()
            if schema.columns_of_time_terms
            else None
        )
        unseen = reading.unseen if reading.unseen.any() else None
        groups = labels.get("groups")
        common = labels.get("common")
        return cls(
            y, volume, offset, design, position, groups, period, common, entry, unseen, inputs
        )

    def __len__(self) -> int:
        return len(self.y)

    @property
    def group(self) -> Array:
        """Each row's policyholder, numbered from 0. Without groups, each row is a policyholder."""
        return np.arange(len(self)) if self.groups is None else self.groups.codes

    @property
    def n_groups(self) -> int:
        return len(self) if self.groups is None else len(self.groups.values)

    def total(self, values: Array | float) -> Array:
        """Sum the rows' values by policyholder, into an array of shape (n_groups,)."""
        return sum_by(self.group, values, self.n_groups)

    def predictor(self, coefficients: Array) -> Array:
        """Return the linear predictor with its offset, from coefficients of the design columns."""
        linear_predictor = self.design.dot(coefficients)
        linear_predictor += self.offset
        return linear_predictor

    def claims(self, outcome: Outcome) -> Array:
        """Return each row's claims, as a number or an amount according to the kind of response."""
        return outcome.claims(self.y, self.volume)

    def take(self, rows: Array | slice, groups: Labels | None = None) -> "Rows":
        """Select rows. Policyholders keep their numbers, unless ``groups`` labels the rows anew."""
        if groups is None and self.groups is not None:
            groups = _select_labels(self.groups, rows)
        return replace(
            self,
            y=self.y[rows],
            volume=self.volume[rows],
            offset=self.offset[rows],
            design=self.design.take(rows),
            position=self.position[rows],
            groups=groups,
            period=None if self.period is None else self.period[rows],
            common=None if self.common is None else _select_labels(self.common, rows),
            entry=None if self.entry is None else self.entry[rows],
        )

    def where(self, mask: Array) -> "Rows":
        """Select rows by a mask, and renumber the policyholders that still have a row."""
        if mask.all():
            return self
        rows = np.flatnonzero(mask)
        return self.take(rows, None if self.groups is None else self.groups.take(rows))

    def weighted(self) -> "Rows":
        """Drop the rows of zero volume, such as the claim-free rows of a model of claim sizes."""
        return self.where(self.volume > 0)

    def blocks(self) -> Iterator["Rows"]:
        """Yield the rows in cache-sized blocks of whole policyholders, each numbered from 0."""
        _keep_scratch_memory()
        # The blocks are of about equal size, because a short last block would waste overhead.
        n_blocks = max(round(len(self) / self._target_block_size()), 1)
        starts = np.arange(0, len(self), len(self) // n_blocks + 1)
        if self.groups is not None:  # Move each start back to its policyholder's first row.
            starts = np.unique(np.searchsorted(self.group, self.group[starts]))
        for start, stop in pairwise([*starts, len(self)]):
            groups = None
            if self.groups is not None:
                codes = self.groups.codes[start:stop]
                groups = Labels(codes - codes[0], self.groups.values[codes[0] : codes[-1] + 1])
            yield self.take(slice(start, stop), groups)

    def _target_block_size(self) -> int:
        size = BLOCK_ROWS
        if self.design.narrow <= _FEW_COLUMNS:  # This leaves out factors of very many levels.
            size *= _FEW_COLUMNS_MULTIPLE
        n_penalised_columns = sum(basis.size for basis in self.design.bases)
        return max(size, _MIN_ROWS_PER_PENALISED_COLUMN * n_penalised_columns)


def _select_labels(labels: Labels, rows: Array | slice) -> Labels:
    """Select rows and keep their codes. ``Labels.take`` would drop unused values and renumber."""
    return Labels(labels.codes[rows], labels.values)

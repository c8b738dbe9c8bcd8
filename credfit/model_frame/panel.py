"""Arranging rows into rectangular tables of periods by policyholders.

The dynamic and the regime-switching models step through time, and handle many policyholders at
each step. For that they group the policyholders whose histories are equally long into *panels*.

A policyholder's *span* is the number of periods from the first to the last, with gaps included.
`Rows` are the clean rows of a fit, sorted by policyholder and period, in which periods are whole
numbers that step by one and ``group`` is each row's policyholder, numbered from 0.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from credfit.dataframes.labels import Labels
from credfit.errors import DataError
from credfit.model_frame.rows import Rows
from credfit.numerics.jet import Array
from credfit.numerics.ragged import expand_runs, run_starts, sum_by

_MAX_SPAN = 1_000  # A longer history suggests that the time column does not count periods.


@dataclass(frozen=True)
class Panel:
    """The rows of some policyholders, with their places in a table of periods by policyholders.

    Attributes
    ----------
    rows
        The rows, with the policyholders renumbered from 0 as the table's columns.
    cell
        Each row's index in the flattened table. A cell may have several rows, or none.
    periods
        The number of periods in the table, which starts at each policyholder's own first period.
    entry
        The first period of the first policyholder. All share it if batched with ``by_entry``.
    """

    rows: Rows
    cell: Array
    periods: int
    entry: int

    @property
    def shape(self) -> tuple[int, int]:
        return self.periods, self.rows.n_groups

    @property
    def size(self) -> int:
        return self.periods * self.rows.n_groups

    def table(self, values: Array | float) -> Array:
        """Sum the rows' values by cell, into an array of shape (periods, policyholders)."""
        return sum_by(self.cell, values, self.size).reshape(self.shape)


def check_span(periods: int) -> None:
    if periods > _MAX_SPAN:
        raise DataError(
            f"A history spans {periods:,} periods, and the limit is {_MAX_SPAN:,}. time must "
            "step by one period: give years, period numbers or pandas Periods."
        )


def batches_of_equal_span(
    first: Array, span: Array, by_entry: bool, capacity: Callable[[int], int]
) -> list[Array]:
    """Split the policyholders into batches of equal span, and return the positions in each batch.

    Parameters
    ----------
    first, span
        Each policyholder's first period and span.
    by_entry
        Whether the members of a batch must also share their first period.
    capacity
        Given a span, this returns the largest number of policyholders in a batch.
    """
    check_span(span.max(initial=0))
    if by_entry:
        order = np.lexsort((first, span))
        starts_run = run_starts(span[order], first[order])
    else:
        order = np.argsort(span.astype(np.int16), kind="stable")  # 16 bits get a radix sort.
        starts_run = run_starts(span[order])
    batches = []
    for start, stop in pairwise([*np.flatnonzero(starts_run), len(order)]):
        members = order[start:stop]
        batch_size = max(1, capacity(int(span[members[0]])))
        batches += np.array_split(members, math.ceil(len(members) / batch_size))
    return batches


def panels_of(
    rows: Rows,
    capacity: Callable[[int], int],
    adjust_ends: Callable[[Array, Array], tuple[Array, Array]] | None = None,
    by_entry: bool = False,
) -> list[Panel]:
    """Split the rows into panels, each of which has policyholders of one span.

    Parameters
    ----------
    capacity
        Given a span, this returns the largest number of policyholders in a panel.
    adjust_ends
        Given each policyholder's first and last period, this returns those that the table is to
        have. It may pad the histories, or shorten them. A row beyond an end counts in the cell at
        that end.
    by_entry
        Whether the policyholders of a panel must also share their first period.
    """
    assert rows.groups is not None and rows.period is not None
    row_counts = np.bincount(rows.group, minlength=rows.n_groups)
    first_rows = np.cumsum(row_counts) - row_counts
    # A history may begin before its first row here, with periods of zero weight.
    first_period = rows.period[first_rows] if rows.entry is None else rows.entry[first_rows]
    last_period = rows.period[first_rows + row_counts - 1]
    if adjust_ends is not None:
        first_period, last_period = adjust_ends(first_period, last_period)
    span = last_period - first_period + 1

    panels = []
    for batch in batches_of_equal_span(first_period, span, by_entry, capacity):
        n_periods = int(span[batch[0]])
        # For each row of the batch: its policyholder's column, and its rank among that one's rows.
        table_column, rank = expand_runs(row_counts[batch])
        row_positions = first_rows[batch][table_column] + rank
        elapsed = rows.period[row_positions] - first_period[batch][table_column]
        table_row = np.clip(elapsed, 0, n_periods - 1)
        batch_rows = rows.take(row_positions, Labels(table_column, rows.groups.values[batch]))
        cell = table_row * len(batch) + table_column
        panels.append(Panel(batch_rows, cell, n_periods, int(first_period[batch[0]])))
    return panels

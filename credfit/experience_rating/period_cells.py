"""This module sorts the rows of a table that is calibrated on into *cells*.

A cell is the unit that calibration holds out: the rows of one policyholder in one period. In a
model without a time column, each row is a cell. A `ScreenedTable` has the table's columns of
policyholders and times as ``labels``, and a `Calendar` turns times into period numbers.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from credfit.dataframes.periods import Calendar
from credfit.model_frame.rows import panel_order
from credfit.model_frame.screening import ScreenedTable
from credfit.numerics.jet import Array
from credfit.numerics.ragged import mask_to_index, run_starts


@dataclass(frozen=True)
class PeriodCells:
    """The cells of a table's usable rows, sorted by policyholder and period.

    Attributes
    ----------
    rows
        The positions of those rows in the table, in the order of their cells. It is the slice of
        all rows if every row is usable and the table is sorted.
    cell
        The cell of each of those rows.
    ids
        The ids of the policyholders.
    group
        Each cell's policyholder, as a position in ``ids``.
    period
        Each cell's period, or None without a time column.
    """

    rows: Array | slice
    cell: Array
    ids: pd.Index
    group: Array
    period: Array | None

    @classmethod
    def of(cls, screen: ScreenedTable, calendar: Calendar | None) -> "PeriodCells":
        """Sort the rows that the screen has kept into cells."""
        rows = mask_to_index(screen.keep)
        policyholders = screen.labels["groups"].take(rows)
        group = policyholders.codes
        period = None if calendar is None else calendar.periods(screen.labels["time"].take(rows))
        order = panel_order(group, period)
        if order is not None:  # The rows are not yet sorted by policyholder and period.
            rows = np.flatnonzero(screen.keep)[order]
            group = group[order]
            period = None if period is None else period[order]
        if period is None:
            return cls(rows, np.arange(len(group)), policyholders.values, group, None)
        starts_cell = run_starts(group, period)
        cell = np.cumsum(starts_cell) - 1
        return cls(rows, cell, policyholders.values, group[starts_cell], period[starts_cell])

    @classmethod
    def of_single_rows(cls, screen: ScreenedTable) -> "PeriodCells":
        """Make each kept row a policyholder of its own, as it is in the likelihood of a GLM."""
        numbers = np.arange(np.count_nonzero(screen.keep))
        return cls(mask_to_index(screen.keep), numbers, pd.RangeIndex(len(numbers)), numbers, None)

    def __len__(self) -> int:
        return len(self.group)

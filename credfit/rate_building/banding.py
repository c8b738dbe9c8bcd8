"""Cutting a number into bands with round edges, so that a curve varies little within each band.

The curve is the log of a multiplier, and may have jumps. There are two steps.

1. The range is covered by small decimal *intervals*, such as [2.3, 2.4). An interval in which the
   curve moves too far is split into ten by one more digit, such as [2.30, 2.31). So a jump is found
   exactly if it lies at a round number, and otherwise to ten significant digits.
2. From the left, each band takes as many intervals as it can. That gives the fewest bands. Its edge
   is then moved back a little if a rounder number is near.

Several curves are banded at once if the number interacts with other columns.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from credfit.errors import DataError
from credfit.model_frame.column_ranges import ColumnRange
from credfit.numerics.jet import Array

# A function from n points to an array of shape (n, curves). It is NaN where there is no premium.
Curves: TypeAlias = Callable[[Array], Array]

MAX_EVALUATIONS = 20_000_000  # points times curves, to bound the time and the memory
_FIRST_INTERVALS = 100  # The range starts with between this many intervals and ten times as many.
_INTERVALS_IN_BAND = 20  # An interval is split until the curve moves by this fraction of a band's.
_MAX_DIGITS = 10  # significant ones in an edge; a spreadsheet keeps 15
_MAX_SPLITS = 12  # This ends the search for a jump at 0, where no digit is significant.
_MIN_FILL = 0.85  # A band may shrink to this fraction of its width, for a rounder edge.
_NO_PREMIUM = 1e6  # This stands in for NaN, and is so far from any log that it gets its own band.


class Banding(NamedTuple):
    """The edges of the bands, and sorted points at which the curves take all their values."""

    edges: Array
    points: Array


def _decimal(digits: Array, exponent: Array) -> Array:
    """Return the float that is nearest to digits times 10 to the exponent."""
    scale = 10.0 ** np.abs(exponent)
    return np.where(exponent < 0, digits / scale, digits * scale)


@dataclass(frozen=True)
class _Intervals:
    """Sorted intervals. Each runs from ``digits`` to ``digits + 1``, times 10 to its ``exponent``.

    ``least_exponent`` is that of the finest interval there can be: 0 for whole numbers.
    """

    digits: Array
    exponent: Array
    least_exponent: int

    @property
    def starts(self) -> Array:
        return _decimal(self.digits, self.exponent)

    @property
    def splits_left(self) -> Array:
        """How many more times each interval can be split."""
        n_digits = np.floor(np.log10(np.maximum(np.abs(self.digits), 1))).astype(int) + 1
        return np.minimum(_MAX_DIGITS - n_digits, self.exponent - self.least_exponent).clip(0)

    @property
    def ends(self) -> Array:
        """The last number in each interval that could be an edge."""
        splits = self.splits_left
        return _decimal((self.digits + 1) * 10**splits - 1, self.exponent - splits)

    @property
    def roundness(self) -> Array:
        """The exponent of the last digit of each start that is not 0. It is infinite for 0."""
        zeros = sum((self.digits % 10**power == 0).astype(int) for power in range(1, 19))
        return np.where(self.digits == 0, np.inf, self.exponent + zeros)

    def split(self, mask: Array) -> "_Intervals":
        counts = np.where(mask, 10, 1)
        last_digit = np.arange(counts.sum()) - np.repeat(counts.cumsum() - counts, counts)
        digits = np.repeat(self.digits * counts, counts) + last_digit
        return _Intervals(digits, np.repeat(self.exponent - mask, counts), self.least_exponent)

    def within(self, low: float, high: float) -> "_Intervals":
        is_kept = (_decimal(self.digits + 1, self.exponent) > low) & (self.starts <= high)
        return _Intervals(self.digits[is_kept], self.exponent[is_kept], self.least_exponent)


def _first_intervals(column_range: ColumnRange) -> _Intervals:
    low = column_range.low
    high = column_range.high
    size = max(abs(low), abs(high)) or 1.0
    width = max((high - low) / _FIRST_INTERVALS, size * 10.0 ** (1 - _MAX_DIGITS))
    exponent = math.floor(math.log10(width))
    least_exponent = 0 if column_range.is_whole else exponent - _MAX_SPLITS
    exponent = max(exponent, least_exponent)
    step = 10.0**exponent
    digits = np.arange(math.floor(low / step) - 1, math.floor(high / step) + 2)
    return _Intervals(digits, np.full(len(digits), exponent), least_exponent).within(low, high)


class _Extremes(NamedTuple):
    """The least and the greatest value of each curve in each interval, as (intervals, curves)."""

    least: Array
    greatest: Array


def _find_extremes(
    curves: Curves, intervals: _Intervals, column_range: ColumnRange, probes: Array
) -> tuple[_Extremes, Array]:
    """Evaluate the curves at the intervals' ends and at the probes. Return those points too."""
    starts = intervals.starts.clip(column_range.low, column_range.high)
    ends = intervals.ends.clip(column_range.low, column_range.high)
    points = np.unique(np.r_[starts, ends, probes])
    values = np.nan_to_num(curves(points), nan=_NO_PREMIUM)
    firsts = np.searchsorted(points, starts)
    extremes = _Extremes(np.minimum.reduceat(values, firsts), np.maximum.reduceat(values, firsts))
    return extremes, points


def _end_of_widest_band(extremes: _Extremes, start: int, allowed_rise: float) -> int:
    """Return the first interval that the band which begins with interval ``start`` cannot take."""
    n_intervals = len(extremes.least)
    length = _INTERVALS_IN_BAND
    while True:
        window = slice(start, start + length)
        greatest = np.maximum.accumulate(extremes.greatest[window])
        least = np.minimum.accumulate(extremes.least[window])
        is_too_wide = (greatest - least).max(axis=1) > allowed_rise
        if is_too_wide.any():
            return start + max(int(is_too_wide.argmax()), 1)
        if start + length >= n_intervals:
            return n_intervals
        length *= 4


def _choose_edges(intervals: _Intervals, extremes: _Extremes, allowed_rise: float) -> Array:
    starts = intervals.starts
    roundness = intervals.roundness
    rises = np.abs(np.diff(extremes.least, axis=0)).max(axis=1)  # from each interval to the next
    edges = []
    start = 0
    while (end := _end_of_widest_band(extremes, start, allowed_rise)) < len(starts):
        is_jump = rises[end - 1] > allowed_rise / 2  # The edge must then be exactly there.
        if not is_jump:
            earliest = starts[start] + _MIN_FILL * (starts[end] - starts[start])
            candidates = np.arange(end, max(np.searchsorted(starts, earliest) - 1, start), -1)
            end = int(candidates[roundness[candidates].argmax()])
        edges.append(starts[end])
        start = end
    return np.array(edges, dtype=float)


def find_bands(
    curves: Curves, column_range: ColumnRange, probes: Array, allowed_rise: float
) -> Banding:
    """Cut the range so that no curve varies by more than ``allowed_rise`` within a band.

    ``probes`` are values that the column really takes. They show up a feature that is too narrow to
    be seen from the ends of an interval, such as a special price at exactly one value.
    """
    intervals = _first_intervals(column_range)
    while True:
        extremes, points = _find_extremes(curves, intervals, column_range, probes)
        rise = (extremes.greatest - extremes.least).max(axis=1)
        needs_split = (rise > allowed_rise / _INTERVALS_IN_BAND) & (intervals.splits_left > 0)
        if not needs_split.any():
            return Banding(_choose_edges(intervals, extremes, allowed_rise), points)
        intervals = intervals.split(needs_split).within(column_range.low, column_range.high)
        check_table_size(2 * len(intervals.digits) * extremes.least.shape[1], MAX_EVALUATIONS)


class TooManyCellsError(DataError):
    """A table would be too large. The caller knows its name, and words the message."""


def check_table_size(size: int, limit: int) -> None:
    if size > limit:
        raise TooManyCellsError

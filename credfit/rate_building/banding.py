"""Cutting a numeric column into bands with round edges, within which a curve varies little.

The curve is the log of a premium's multiplier, and may have jumps. Its *range* over some values is
its greatest value there less its least. If the column interacts with others, there is a curve for
each combination of their values, and the same bands must serve all. There are two steps.

1. The column's values are covered by small decimal *intervals*, such as [2.3, 2.4). An interval
   over which the range is not small is split into ten by one more digit, such as [2.30, 2.31). This
   finds a jump to ten significant digits: that of x >= 2.5 at 2.5, and of x > 2.5 at 2.500000001.
2. From the left, each band takes as many intervals as it can, which would give the fewest bands.
   Its edge then moves back a little if a rounder number is near, at the price of a few more bands.

The curve is seen only at the two ends of each interval, and at some values of the data. A bump that
lies between all of those is missed, so the caller checks the finished bands against the data.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from credfit.model_frame.column_ranges import ColumnRange
from credfit.numerics.jet import Array

# A function from n points to an array of shape (n, curves). It is NaN where the model cannot price.
Curves: TypeAlias = Callable[[Array], Array]

_FIRST_INTERVALS = 100  # The range starts with between this many intervals and ten times as many.
_SMALL_RANGE = 0.05  # An interval is split until its range is this fraction of a band's, or less.
# A step between neighbouring intervals is a jump if it is over this fraction of a band's range. A
# continuous curve makes steps of at most twice _SMALL_RANGE.
_JUMP = 0.5
_FIRST_WINDOW = 32  # The search for the end of a band starts with so many intervals.
_MAX_DIGITS = 10  # significant ones in an edge; a spreadsheet keeps 15
_MAX_SPLITS = 12  # This ends the search for a jump at 0, where no digit is significant.
_MIN_FILL = 0.85  # A band may shrink to this fraction of its width, for a rounder edge.
_UNPRICED = 1e6  # This stands in for NaN, and is so far from any log that it gets its own band.


class Banding(NamedTuple):
    """The result of `find_bands`.

    Attributes
    ----------
    edges
        The numbers at which one band ends and the next begins. A band holds its lower edge.
    points
        The sorted values at which the curves were evaluated. The caller can find each band's least
        and greatest multiplier among them.
    """

    edges: Array
    points: Array


def _decimal(mantissa: Array, exponent: Array) -> Array:
    """Return the float that is nearest to the mantissa times 10 to the exponent."""
    scale = 10.0 ** np.abs(exponent)
    return np.where(exponent < 0, mantissa / scale, mantissa * scale)


@dataclass(frozen=True)
class _Intervals:
    """Sorted intervals [m, m + 1) times 10^e, with the integer ``mantissa`` m and ``exponent`` e.

    ``least_exponent`` is that of the finest interval there can be: 0 for whole numbers.
    """

    mantissa: Array
    exponent: Array
    least_exponent: int

    @property
    def starts(self) -> Array:
        return _decimal(self.mantissa, self.exponent)

    @property
    def splits_left(self) -> Array:
        """How many more times each interval can be split."""
        n_digits = np.floor(np.log10(np.maximum(np.abs(self.mantissa), 1))).astype(int) + 1
        return np.minimum(_MAX_DIGITS - n_digits, self.exponent - self.least_exponent).clip(0)

    @property
    def lasts(self) -> Array:
        """The start of the last of the finest intervals that each could be split into."""
        splits = self.splits_left
        return _decimal((self.mantissa + 1) * 10**splits - 1, self.exponent - splits)

    @property
    def roundness(self) -> Array:
        """The exponent of the last digit of each start that is not 0. It is infinite for 0."""
        zeros = sum((self.mantissa % 10**power == 0).astype(int) for power in range(1, 19))
        return np.where(self.mantissa == 0, np.inf, self.exponent + zeros)

    def split(self, mask: Array) -> "_Intervals":
        counts = np.where(mask, 10, 1)
        last_digit = np.arange(counts.sum()) - np.repeat(counts.cumsum() - counts, counts)
        mantissa = np.repeat(self.mantissa * counts, counts) + last_digit
        return _Intervals(mantissa, np.repeat(self.exponent - mask, counts), self.least_exponent)

    def within(self, low: float, high: float) -> "_Intervals":
        is_kept = (_decimal(self.mantissa + 1, self.exponent) > low) & (self.starts <= high)
        return _Intervals(self.mantissa[is_kept], self.exponent[is_kept], self.least_exponent)


def _first_intervals(column_range: ColumnRange) -> _Intervals:
    low = column_range.low
    high = column_range.high
    size = max(abs(low), abs(high)) or 1.0
    width = max((high - low) / _FIRST_INTERVALS, size * 10.0 ** (1 - _MAX_DIGITS))
    exponent = math.floor(math.log10(width))
    least_exponent = 0 if column_range.is_whole else exponent - _MAX_SPLITS
    exponent = max(exponent, least_exponent)
    step = 10.0**exponent
    mantissa = np.arange(math.floor(low / step) - 1, math.floor(high / step) + 2)
    return _Intervals(mantissa, np.full(len(mantissa), exponent), least_exponent).within(low, high)


class _Extremes(NamedTuple):
    """The least and the greatest value of each curve in each interval, as (intervals, curves)."""

    least: Array
    greatest: Array


def _find_extremes(
    curves: Curves, intervals: _Intervals, column_range: ColumnRange, probes: Array
) -> tuple[_Extremes, Array]:
    """Evaluate the curves at the intervals' ends and at the probes. Return those points too."""
    starts = intervals.starts.clip(column_range.low, column_range.high)
    lasts = intervals.lasts.clip(column_range.low, column_range.high)
    points = np.unique(np.r_[starts, lasts, probes])
    values = np.nan_to_num(curves(points), nan=_UNPRICED)
    firsts = np.searchsorted(points, starts)
    extremes = _Extremes(np.minimum.reduceat(values, firsts), np.maximum.reduceat(values, firsts))
    return extremes, points


def _first_interval_beyond_band(extremes: _Extremes, start: int, allowed_range: float) -> int:
    """Return the first interval that the band which begins with interval ``start`` cannot take."""
    n_intervals = len(extremes.least)
    length = _FIRST_WINDOW
    while True:
        window = slice(start, start + length)
        greatest = np.maximum.accumulate(extremes.greatest[window])
        least = np.minimum.accumulate(extremes.least[window])
        varies_too_much = (greatest - least).max(axis=1) > allowed_range
        if varies_too_much.any():
            return start + max(int(varies_too_much.argmax()), 1)
        if start + length >= n_intervals:
            return n_intervals
        length *= 4


def _choose_edges(intervals: _Intervals, extremes: _Extremes, allowed_range: float) -> Array:
    starts = intervals.starts
    roundness = intervals.roundness
    steps = np.abs(np.diff(extremes.least, axis=0)).max(axis=1)  # from each interval to the next
    edges = []
    start = 0
    while (stop := _first_interval_beyond_band(extremes, start, allowed_range)) < len(starts):
        is_jump = steps[stop - 1] > _JUMP * allowed_range  # The edge must then be exactly there.
        if not is_jump:
            earliest = starts[start] + _MIN_FILL * (starts[stop] - starts[start])
            candidates = np.arange(stop, max(np.searchsorted(starts, earliest) - 1, start), -1)
            stop = int(candidates[roundness[candidates].argmax()])
        edges.append(starts[stop])
        start = stop
    return np.array(edges, dtype=float)


def find_bands(
    curves: Curves, column_range: ColumnRange, probes: Array, allowed_range: float
) -> Banding:
    """Cut the column so that no curve has a range above ``allowed_range`` within a band.

    ``probes`` are values between the column's limits which the column really takes. They show up a
    feature that is too narrow to be seen from the ends of an interval, such as a special price at
    exactly one value.
    """
    intervals = _first_intervals(column_range)
    while True:
        extremes, points = _find_extremes(curves, intervals, column_range, probes)
        largest_range = (extremes.greatest - extremes.least).max(axis=1)
        needs_split = (largest_range > _SMALL_RANGE * allowed_range) & (intervals.splits_left > 0)
        if not needs_split.any():
            return Banding(_choose_edges(intervals, extremes, allowed_range), points)
        intervals = intervals.split(needs_split).within(column_range.low, column_range.high)

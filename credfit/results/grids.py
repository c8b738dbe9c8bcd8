"""This module chooses the points at which a curve of multipliers, such as a spline, is tabulated.

``relativities`` and ``term_effects`` promise that linear interpolation in their tables is within 1%
of the fitted curve. So they start from a coarse *grid*, which is a sorted array of values of one
covariate, and bisect its intervals until each is fine enough.
"""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from credfit.errors import warn
from credfit.numerics.jet import Array

# A function from n points to an array with n rows, and a column for each curve or basis function.
Curves: TypeAlias = Callable[[Array], Array]

MOST_ROWS = 100_000  # the limit on the rows of one term's table

# This is a tenth of the 1% that is promised, since a premium combines the errors of several terms.
_TOLERANCE = 0.001
# A curve is compared with its chord at these fractions of an interval. They are uneven, because a
# staircase could meet its chord at all of a set of even ones.
_CHECKED_FRACTIONS = np.array([0.0, 0.22, 0.5, 0.73, 1.0])
# If a basis function changes by more than this fraction of its height, an interval may hide knots.
_LARGEST_BASIS_STEP = 0.5
_LARGEST_LOG = 750.0  # Beyond it, a multiplier is 0 or infinite in floating point.
_MOST_BISECTIONS = 40  # An interval that holds a jump would never become fine enough.


def spanning_grid(grids: Sequence[Array]) -> Array:
    """Return the first grid, extended by the points of the others that lie outside its range."""
    grid = np.asarray(grids[0], dtype=float)
    for other in map(np.asarray, grids[1:]):
        grid = np.union1d(grid, other[(other < grid[0]) | (other > grid[-1])])
    return grid


def _bisect_intervals(
    grid: Array, is_coarse: Callable[[Array, Array], Array], most_points: int
) -> tuple[Array, bool]:
    """Split the intervals that ``is_coarse(lower ends, upper ends)`` marks, until it marks none.

    Return the finer grid, and False if the work had to stop for lack of room in ``most_points``.
    """
    lower = grid[:-1]
    upper = grid[1:]
    for _ in range(_MOST_BISECTIONS):
        if not len(lower):
            break
        needs_split = is_coarse(lower, upper)
        if not needs_split.any():
            break
        lower = lower[needs_split]
        upper = upper[needs_split]
        middle = 0.5 * (lower + upper)
        # A whole number is easier to read, and is where a step in the curve is likely to lie.
        rounded = np.rint(middle)
        middle = np.where((lower < rounded) & (rounded < upper), rounded, middle)
        if len(grid) + len(middle) > most_points:
            return grid, False
        grid = np.union1d(grid, middle)
        lower = np.r_[lower, middle]
        upper = np.r_[middle, upper]
    return grid, True


def refine_near_knots(grid: Array, basis: Curves, most_points: int) -> Array:
    """Add points where the knots of a spline crowd, so that no bend hides between two points.

    An interval is split while some basis function changes over it by over half of its height.
    """
    heights = np.abs(np.nan_to_num(basis(grid))).max(axis=0)
    # A narrow basis function that lies between two points seems to have no height. It is taken to
    # have half that of the tallest one, and is found through the change in its neighbours.
    heights = np.maximum(heights, 0.5 * heights.max())
    largest_steps = _LARGEST_BASIS_STEP * heights

    def is_coarse(lower: Array, upper: Array) -> Array:
        return (np.abs(basis(upper) - basis(lower)) > largest_steps).any(axis=1)

    finer_grid, _ = _bisect_intervals(grid, is_coarse, most_points)
    return finer_grid


def refine_for_interpolation(
    grid: Array, terms: Sequence[Curves], name: str, most_points: int = MOST_ROWS
) -> Array:
    """Add points until the multipliers of the terms, and their products, can be interpolated.

    Each of the ``terms`` gives log multipliers. If the log of a multiplier rises by r over an
    interval, and departs from its chord by d, then linear interpolation of the multiplier has a
    relative error of at most about d + r^2 / 8. For a product, each term's largest r and d are
    summed. If ``most_points`` are too few, a warning is given about the curve of this ``name``.
    """

    def is_coarse(lower: Array, upper: Array) -> Array:
        points = lower[:, None] + _CHECKED_FRACTIONS * (upper - lower)[:, None]
        total_rise = np.zeros(len(lower))
        total_departure = np.zeros(len(lower))
        for log_multipliers in terms:
            logs = log_multipliers(points.ravel()).clip(-_LARGEST_LOG, _LARGEST_LOG)
            logs = logs.reshape(*points.shape, -1)  # by interval, point and curve
            rises = logs[:, -1:] - logs[:, :1]
            chords = logs[:, :1] + _CHECKED_FRACTIONS[:, None] * rises
            total_rise += np.nan_to_num(np.abs(rises)).max(axis=(1, 2))
            total_departure += np.nan_to_num(np.abs(logs - chords)).max(axis=(1, 2))
        return total_departure + total_rise**2 / 8.0 > _TOLERANCE

    grid, had_room = _bisect_intervals(grid, is_coarse, most_points)
    if not had_room:
        warn(
            f"The table has room for only {len(grid):,} points of {name}, and interpolating them "
            "may be more than 1% off. Price with predict, or fit a simpler term."
        )
    return grid

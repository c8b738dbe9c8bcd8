"""Grids on which linear interpolation reproduces a curve of multipliers."""

from collections.abc import Callable, Sequence

import numpy as np

from credfit.errors import warn
from credfit.numerics.jet import Array

# A function from n points to an array with n rows, and a column for each curve or basis function.
Curves = Callable[[Array], Array]

# A tenth of the 1% that is promised, since a premium multiplies the errors of several terms.
_TOLERANCE = 0.001
# Shares of an interval. They are uneven, or a staircase could meet its chord at all of them.
_CHECKED_AT = np.array([0.0, 0.22, 0.5, 0.73, 1.0])
_BASIS_STEP = 0.5  # of a basis function's height: a larger change may hide knots
_LARGEST_LOG = 750.0  # beyond it a multiplier is 0 or infinite in floating point
_MOST_HALVINGS = 40  # an interval that holds a jump never becomes fine enough
MOST_ROWS = 100_000  # of one term's table


def spanning(grids: Sequence[Array]) -> Array:
    """The first grid, extended by the points of the others that lie outside its range."""
    grid = np.asarray(grids[0], dtype=float)
    for other in map(np.asarray, grids[1:]):
        grid = np.union1d(grid, other[(other < grid[0]) | (other > grid[-1])])
    return grid


def _bisected(
    grid: Array, is_coarse: Callable[[Array, Array], Array], most: int
) -> tuple[Array, bool]:
    """Halve the intervals until ``is_coarse(lower ends, upper ends)`` marks none of them.

    The flag says whether that succeeded within the ``most`` points that the grid may have.
    """
    lower, upper = grid[:-1], grid[1:]
    for _ in range(_MOST_HALVINGS):
        if not len(lower) or not (coarse := is_coarse(lower, upper)).any():
            break
        lower, upper = lower[coarse], upper[coarse]
        middle = 0.5 * (lower + upper)
        whole = np.rint(middle)  # easier to read, and where a step in the column would lie
        middle = np.where((lower < whole) & (whole < upper), whole, middle)
        if len(grid) + len(middle) > most:
            return grid, False
        grid = np.union1d(grid, middle)
        lower, upper = np.r_[lower, middle], np.r_[middle, upper]
    return grid, True


def resolving_basis(grid: Array, basis: Curves, most: int) -> Array:
    """Add points where the knots of a spline crowd, so that no bend is overlooked between two."""
    values = np.nan_to_num(basis(grid))
    heights = np.abs(values).max(axis=0)
    # A basis function that lies between two points has no height yet. Its neighbours reveal it.
    steps = _BASIS_STEP * np.maximum(heights, _BASIS_STEP * heights.max())

    def is_coarse(lower: Array, upper: Array) -> Array:
        return (np.abs(basis(upper) - basis(lower)) > steps).any(axis=1)

    return _bisected(grid, is_coarse, most)[0]


def refined(grid: Array, terms: Sequence[Curves], name: str, most: int = MOST_ROWS) -> Array:
    """Add points until the multipliers of the terms, and their products, can be interpolated.

    Each term gives log multipliers. If the log of a multiplier rises by r over an interval, and
    departs from its chord by d, the relative error of interpolation is about d + r^2 / 8 at most.
    """

    def is_coarse(lower: Array, upper: Array) -> Array:
        points = lower[:, None] + _CHECKED_AT * (upper - lower)[:, None]
        rise, departure = np.zeros((2, len(lower)))
        for term in terms:
            logs = term(points.ravel()).clip(-_LARGEST_LOG, _LARGEST_LOG).reshape(*points.shape, -1)
            rises = logs[:, -1:] - logs[:, :1]
            chords = logs[:, :1] + _CHECKED_AT[:, None] * rises
            rise += np.nan_to_num(np.abs(rises)).max(axis=(1, 2))
            departure += np.nan_to_num(np.abs(logs - chords)).max(axis=(1, 2))
        return departure + rise**2 / 8.0 > _TOLERANCE

    grid, is_fine = _bisected(grid, is_coarse, most)
    if not is_fine:
        warn(
            f"The table has room for only {len(grid):,} points of {name}, and interpolating them "
            "may be more than 1% off. Price with predict, or fit a simpler term."
        )
    return grid

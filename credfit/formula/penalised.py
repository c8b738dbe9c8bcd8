"""The two kinds of penalised term: credibility terms ``(1 | g)`` and smooths ``s(x)``.

The coefficients of such a term are shrunk by a quadratic penalty, which is the same as treating
them as normal random effects. The classes here hold what was learnt about a term from the fitted
table, and build its design columns for any table. They hold no estimates.

A term's ``factors`` are the positions of its input expressions among those of the formula. The
argument ``inputs`` always has one array for each of those factors, with a value for each row. A
`Basis` is a matrix of design columns in compressed form: each row is an integer code, which picks
either one indicator column or one row of a small matrix.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from credfit.numerics.b_splines import CUBIC, splines_on_knots, uniform_splines
from credfit.numerics.basis import MAX_SHARED_CELLS, Basis
from credfit.numerics.jet import Array

MAX_LEVELS = 2_000_000  # of a credibility term
MAX_POSSIBLE_CELLS = 2**62  # Combinations of levels are numbered in 64-bit integers.
MIN_BASIS_SIZE = 4  # A cubic needs four B-splines.
MAX_BASIS_SIZE = 50  # A surface has the square of this many coefficients.
SURFACE_GRID_POINTS = 41  # A surface is shown on a grid with this many points along each side.
SHAPES = ("increasing", "decreasing")  # of a curve that is held monotone

_CURVE_POINTS = 101  # The grid on which a curve is shown has this many points,
_MAX_WHOLE_NUMBER_RANGE = 1_000  # unless its input takes whole numbers in a range up to this wide.
_SAMPLE_ROWS = 16_384  # The first so many rows show whether an input is continuous.


@dataclass(frozen=True)
class CredibilityTerm:
    """A random intercept for each level, or for each combination of levels as in ``(1 | a:b)``.

    Attributes
    ----------
    shape
        The number of levels of each factor.
    cells
        The combinations that occurred in the fit, as sorted flat indices into an array of that
        shape. Each has one coefficient.
    """

    name: str
    factors: tuple[int, ...]
    shape: tuple[int, ...]
    cells: Array

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return len(self.cells)

    def basis(self, inputs: Sequence[Array]) -> Basis:
        """Return the indicators of the cells, from each row's level positions.

        A level that the fit never saw has the position -1. A row with such a level, or with a new
        combination, gets the code ``size``, which a `Basis` takes as a row of zeros.
        """
        if len(inputs) == 1 and self.size == self.shape[0]:  # The cells are the levels.
            codes = np.where(inputs[0] < 0, np.intp(self.size), inputs[0])
            return Basis(codes, self.size)
        row_cells = flat_cell_indices(inputs, self.shape)
        positions = np.minimum(np.searchsorted(self.cells, row_cells), self.size - 1)
        codes = np.where(self.cells[positions] == row_cells, positions, self.size)
        return Basis(codes, self.size)


def flat_cell_indices(level_positions: Sequence[Array], shape: tuple[int, ...]) -> Array:
    """Return each row's flat index into an array of this shape, or -1 if any position is -1."""
    cells = np.ravel_multi_index(tuple(level_positions), shape, mode="clip")
    return np.where(np.min(level_positions, axis=0) < 0, -1, cells)


@dataclass(frozen=True)
class SmoothTerm:
    """A P-spline (Eilers and Marx 1996): a *curve* in one input, or a *surface* in two.

    A curve is a sum of cubic B-splines, with a penalty on the second differences of their
    coefficients. A surface is the tensor product of two such bases.

    Attributes
    ----------
    factors
        The one or two numeric inputs, followed by the factor in ``by=`` if there is one.
    k
        The number of B-splines for each input.
    low, high
        The minimum and the maximum of each input in the fit.
    is_whole
        Whether the first input took only whole numbers in the fit.
    occupied
        For a surface, the flat indices of those points of `grid` that are the nearest point to some
        fitted row. They show where the surface rests on data. With ``by=``, the grid of each level
        follows that of the level before.
    shape
        "increasing" or "decreasing" for a curve that is held monotone, and otherwise None.
    n_curves
        The number of levels of the factor in ``by=``, or 1 without one. Each level has its own
        curve or surface, and the coefficients of one level are adjacent.
    knots
        A curve's k - 2 knots from ``low`` to ``high``. It is empty if they are evenly spaced.
    """

    name: str
    factors: tuple[int, ...]
    k: int
    low: tuple[float, ...]
    high: tuple[float, ...]
    is_whole: bool
    occupied: tuple[int, ...] = ()
    shape: str | None = None
    n_curves: int = 1
    knots: tuple[float, ...] = ()

    @property
    def is_surface(self) -> bool:
        return len(self.low) == 2

    @property
    def input_factors(self) -> tuple[int, ...]:
        """The positions of the numeric inputs."""
        return self.factors[: len(self.low)]

    @property
    def by_factor(self) -> int | None:
        """The position of the factor in ``by=``, or None without one."""
        return self.factors[-1] if len(self.factors) > len(self.low) else None

    @property
    def curve_size(self) -> int:
        """The number of coefficients of one curve or surface."""
        return self.k ** len(self.low)

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return self.n_curves * self.curve_size

    def columns_of_curve(self, level: int) -> slice:
        """Return the columns of the level at this position, which is 0 without ``by=``."""
        return slice(level * self.curve_size, (level + 1) * self.curve_size)

    def basis(self, inputs: Sequence[Array]) -> Basis:
        """Evaluate the B-splines, once for each distinct point among the rows.

        An input beyond the fitted range is moved to the nearer end of that range. With ``by=``, a
        row is zero outside the columns of its own level.
        """
        codes, distinct_points = _distinct_points(inputs[: len(self.low)])
        columns, values = self._nonzero_splines(distinct_points)
        if self.by_factor is not None:
            codes, distinct_pairs = pd.factorize(codes * self.n_curves + inputs[-1])
            point, level = np.divmod(distinct_pairs, self.n_curves)
            columns = columns[point] + self.curve_size * level[:, None]
            values = values[point]
        return Basis(codes, self.size, _sparse_rows(columns, values, self.size))

    def curve_matrix(self, points: Sequence[Array]) -> sparse.csr_array:
        """Return the B-splines of one curve or surface, with a row for each point.

        ``points`` has a vector for each numeric input.
        """
        return _sparse_rows(*self._nonzero_splines(points), self.curve_size)

    def _nonzero_splines(self, points: Sequence[Array]) -> tuple[Array, Array]:
        """Return the columns and the values of one curve's B-splines that overlap at each point.

        There are four for a curve, and sixteen for a surface.
        """
        if self.knots:
            return splines_on_knots(points[0], self.knots)
        columns, values = uniform_splines(points[0], self.low[0], self.high[0], self.k)
        if not self.is_surface:
            return columns, values
        y_columns, y_values = uniform_splines(points[1], self.low[1], self.high[1], self.k)
        shape = (len(columns), (CUBIC + 1) ** 2)
        columns = (self.k * columns[:, :, None] + y_columns[:, None]).reshape(shape)
        values = (values[:, :, None] * y_values[:, None]).reshape(shape)
        return columns, values

    def directions(self) -> tuple[Array, Array]:
        """Split the coefficients of one curve into fixed and random effects, as in a mixed model.

        The penalty is b' S b, where S = D' D and D takes second differences. A surface has the sum
        of such penalties along its two axes. The constant is in neither of the results.

        Returns
        -------
        unpenalised
            Columns of coefficients that have no penalty: the straight line in x, or for a surface
            x, y and x y. The shape is (curve_size, 1) or (curve_size, 3). With uneven ``knots``,
            the line rises about equally from each knot to the next.
        penalised
            A matrix Z such that the coefficients b = Z u have the penalty u' u. Its columns are the
            eigenvectors of S that have positive eigenvalues, over the roots of those eigenvalues.
        """
        identity = np.eye(self.k)
        second_differences = np.diff(identity, 2, axis=0)
        penalty = second_differences.T @ second_differences
        line = np.linspace(-1.0, 1.0, self.k)
        unpenalised: list[Array] = [line]
        if self.is_surface:
            penalty = np.kron(penalty, identity) + np.kron(identity, penalty)
            constant = np.ones(self.k)
            unpenalised = [np.kron(line, constant), np.kron(constant, line), np.kron(line, line)]
        eigenvalues, eigenvectors = np.linalg.eigh(penalty)  # in ascending order
        n_zero = len(unpenalised) + 1  # The constant has no penalty either.
        penalised = eigenvectors[:, n_zero:] / np.sqrt(eigenvalues[n_zero:])
        return np.transpose(unpenalised), penalised

    def is_out_of_range(self, inputs: Sequence[Array]) -> Array:
        """Return a mask of the rows in which some input lies beyond its fitted range."""
        ranges = zip(inputs[: len(self.low)], self.low, self.high, strict=True)
        return np.ravel(np.any([(x < low) | (x > high) for x, low, high in ranges], axis=0))

    def count_rows_between_knots(self, inputs: Sequence[Array]) -> Array:
        """Count the rows between evenly spaced knots, in an array of shape (inputs, k - 3).

        Here ``inputs`` has only the numeric inputs, which must lie within the fitted range.
        """
        n_intervals = self.k - CUBIC
        counts = []
        for x, low, high in zip(inputs, self.low, self.high, strict=True):
            interval = ((np.ravel(x) - low) / (high - low) * n_intervals).astype(np.intp)
            counts.append(np.bincount(np.minimum(interval, n_intervals - 1), minlength=n_intervals))
        return np.array(counts)

    def nearest_grid_points(self, inputs: Sequence[Array]) -> Array:
        """Return the distinct flat indices of the surface's grid points nearest to the rows."""
        x_index, y_index = (
            np.rint((np.ravel(x) - low) / (high - low) * (SURFACE_GRID_POINTS - 1))
            for x, low, high in zip(inputs[:2], self.low, self.high, strict=True)
        )
        indices = (x_index * SURFACE_GRID_POINTS + y_index).astype(np.intp)
        if self.by_factor is not None:
            indices += inputs[-1].astype(np.intp) * SURFACE_GRID_POINTS**2
        return pd.unique(indices)

    @property
    def lists_whole_numbers(self) -> bool:
        """Whether a curve's grid is all the whole numbers in its range, as for an age in years."""
        return self.is_whole and self.high[0] - self.low[0] <= _MAX_WHOLE_NUMBER_RANGE

    def grid(self) -> pd.Index:
        """Return the points at which to tabulate one curve. A surface has a MultiIndex."""
        if self.is_surface:
            ranges = zip(self.low, self.high, strict=True)
            axes = [np.linspace(low, high, SURFACE_GRID_POINTS) for low, high in ranges]
            return pd.MultiIndex.from_product(axes)
        if self.lists_whole_numbers:
            return pd.Index(np.arange(self.low[0], self.high[0] + 1.0))
        if self.knots:  # Each interval between knots gets the same number of points.
            n_intervals = len(self.knots) - 1
            n_steps = n_intervals * (_CURVE_POINTS // n_intervals)
            positions = np.arange(n_steps + 1) * n_intervals / n_steps
            return pd.Index(np.unique(np.interp(positions, range(n_intervals + 1), self.knots)))
        return pd.Index(np.linspace(self.low[0], self.high[0], _CURVE_POINTS))


def _sparse_rows(columns: Array, values: Array, n_columns: int) -> sparse.csr_array:
    """Return the matrix that has, in each row, the entries in that row of the two arrays."""
    n_rows, entries_per_row = columns.shape
    # With one type for both kinds of index, scipy neither copies nor widens them.
    index_type = np.int32 if columns.size <= np.iinfo(np.int32).max else np.int64
    row_starts = np.arange(0, columns.size + 1, entries_per_row, dtype=index_type)
    columns = columns.astype(index_type, copy=False)
    return sparse.csr_array(
        (values.ravel(), columns.ravel(), row_starts), shape=(n_rows, n_columns)
    )


def _distinct_points(inputs: Sequence[Array]) -> tuple[Array, list[Array]]:
    """Return the number of each row's point, and each input's value at the distinct points."""
    if len(inputs) == 1:
        x = np.ravel(inputs[0])
        if len(pd.unique(x[:_SAMPLE_ROWS])) > MAX_SHARED_CELLS:  # Too few rows share a point.
            return np.arange(len(x)), [x]
        codes, distinct = pd.factorize(x)
        return codes, [distinct]
    # As complex numbers, pairs can be hashed in one pass.
    codes, distinct = pd.factorize(np.ravel(inputs[0]) + 1j * np.ravel(inputs[1]))
    return codes, [distinct.real, distinct.imag]


PenalisedTerm: TypeAlias = CredibilityTerm | SmoothTerm


def variance_name(term: PenalisedTerm) -> str:
    """Return the name of the parameter that is the variance of the term's random effects."""
    return f"var({term.name})"

"""The design matrix X of a model, with its factors stored as integer codes instead of dummies.

A formula builds a `Design` from the data, and the likelihoods use it for the products X b, X' v and
X' diag(w) X. The last is called the *Gram matrix*. The columns of X are, in this order:

1. the *dense* columns: a column of ones, and then the numeric covariates;
2. an indicator for every level of each *narrow* factor, which has at most `MAX_NARROW_LEVELS`
levels; 3. an indicator for every level of each *wide* factor, which has more.

An interaction of factors counts as one factor. No reference level is left out: contrasts are a
linear map on the coefficients, which the formula applies, and they never touch the rows.

Products keep the columns of wide factors sparse. They are returned as a `SplitSquare` (symmetric)
or a `SplitMatrix` (rectangular), each of which holds a dense and a sparse part.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy import sparse

from credfit.numerics.basis import Basis
from credfit.numerics.jet import Array
from credfit.numerics.ragged import sum_by
from credfit.numerics.split import SplitMatrix, SplitSquare, Triplets, inner_products

MAX_COLUMNS = 3_000  # of a design matrix, and so of any one term
MAX_NARROW_LEVELS = 64  # A factor with more levels than this is wide.
_MAX_PACKED_CELLS = 2_048  # This keeps tables by cell small, and their codes within 16 bits.


def _add_at(table: Array, positions: Array, values: Array) -> None:
    """Add the values to a flat table in place. A position may occur many times."""
    # An unpickled dtype, as on a Dask worker, is only a copy of float64, and misses the fast path.
    np.add.at(table, positions, np.asarray(values, dtype=float).view(np.float64))


@lru_cache(maxsize=64)
def _columns_of_cells(sizes: tuple[int, ...]) -> Array:
    """Return the indicator column that each cell has in each factor, with shape (factors, cells).

    The factors have these numbers of levels. Their columns are numbered consecutively from 0.
    """
    levels = np.array(np.unravel_index(np.arange(math.prod(sizes)), sizes))
    first_columns = np.cumsum(sizes) - sizes
    return levels + first_columns[:, None]


@lru_cache(maxsize=64)
def _indicators_of_cells(sizes: tuple[int, ...]) -> Array:
    """Return the matrix of shape (columns, cells) that is 1 where a cell has a column's level."""
    n_cells = math.prod(sizes)
    indicators = np.zeros((sum(sizes), n_cells))
    indicators[_columns_of_cells(sizes), np.arange(n_cells)] = 1.0
    return indicators


@dataclass(frozen=True)
class CodedFactors:
    """The indicator columns of one factor, or of several narrow factors side by side.

    A *cell* is a combination of one level of each factor. Each row stores only its cell, so one
    pass over the rows serves all the factors.

    Attributes
    ----------
    codes
        The cell of each row. The level of the last factor varies fastest in this numbering.
    sizes
        The number of levels of each factor.
    values
        For the interaction of a factor with a numeric covariate, the number that multiplies the
        indicators in each row. It is None for plain indicators.
    """

    codes: Array
    sizes: tuple[int, ...]
    values: Array | None = None

    @property
    def size(self) -> int:
        """The number of columns."""
        return sum(self.sizes)

    @property
    def cells(self) -> int:
        """The number of cells."""
        return math.prod(self.sizes)

    @property
    def is_wide(self) -> bool:
        return self.sizes[0] > MAX_NARROW_LEVELS

    def take(self, rows: Array | slice) -> "CodedFactors":
        """Select rows. A slice is a block to compute on, so its codes get numpy's index type."""
        codes = self.codes[rows]
        if isinstance(rows, slice):
            codes = codes.astype(np.intp)
        return CodedFactors(codes, self.sizes, None if self.values is None else self.values[rows])

    def times_values(self, vector: Array) -> Array:
        """Multiply a vector by the numeric covariate, if there is one."""
        return vector if self.values is None else vector * self.values

    def sum_by_cell(self, vector: Array) -> Array:
        """Add up a vector, times the numeric covariate, over the rows of each cell."""
        return np.bincount(self.codes, self.times_values(vector), self.cells)

    def cells_to_columns(self, sums_by_cell: Array) -> Array:
        """Add up sums by cell (along the first axis) to sums by indicator column."""
        if len(self.sizes) == 1:
            return sums_by_cell
        return _indicators_of_cells(self.sizes) @ sums_by_cell

    def gram_from_cells(self, weight_by_cell: Array) -> Array:
        """Return the Gram matrix of the indicators, given the total weight of each cell."""
        columns = _columns_of_cells(self.sizes)
        positions = columns[:, None] * self.size + columns
        weights = np.broadcast_to(weight_by_cell, positions.shape).ravel()
        return np.bincount(positions.ravel(), weights, self.size**2).reshape(self.size, self.size)


def _can_pack(earlier: CodedFactors, later: CodedFactors) -> bool:
    are_plain_indicators = earlier.values is None and later.values is None
    has_few_cells = earlier.cells * later.cells <= _MAX_PACKED_CELLS
    return are_plain_indicators and not later.is_wide and has_few_cells


def pack_factors(factors: list[CodedFactors]) -> tuple[CodedFactors, ...]:
    """Merge neighbouring narrow factors into one code, which saves passes over the rows.

    The wide factors must come last. The columns and their order stay as they are.
    """
    packs: list[CodedFactors] = []
    for factor in factors:
        if packs and _can_pack(packs[-1], factor):
            last = packs[-1]
            codes = last.codes.astype(np.int16) * np.int16(factor.cells) + factor.codes
            packs[-1] = CodedFactors(codes, last.sizes + factor.sizes)
        else:
            packs.append(factor)
    return tuple(packs)


def _with_columns(
    factors: Sequence[CodedFactors], start: int = 0
) -> Iterator[tuple[slice, CodedFactors]]:
    """Pair each factor with the slice of its columns, if the first begins at column ``start``."""
    for factor in factors:
        yield slice(start, start + factor.size), factor
        start += factor.size


def _count_narrow_columns(factors: Sequence[CodedFactors]) -> int:
    return sum(factor.size for factor in factors if not factor.is_wide)


@dataclass(frozen=True)
class Deviations:
    """The rows of a design, each less a reference row.

    Attributes
    ----------
    numeric_columns
        The positions of the dense columns in which some row differs from its reference.
    numeric
        The differences in those columns, with a row for each column.
    changed_rows
        The rows that differ from their reference in the columns of the factors' levels.
    levels
        The differences in those rows and columns.
    """

    numeric_columns: Array
    numeric: Array
    changed_rows: Array
    levels: sparse.csr_array


@dataclass(frozen=True)
class Design:
    """The design matrix X. Its length is its number of rows.

    Attributes
    ----------
    dense
        The dense columns, transposed: the shape is (columns, rows).
    coded
        The factors, with the wide ones last.
    bases
        The model matrices of the penalised terms (smooths and random intercepts). They are carried
        along with the rows, but are no part of X. Among the products, only `dot` uses them.
    """

    dense: Array
    coded: tuple[CodedFactors, ...] = ()
    bases: tuple[Basis, ...] = ()

    def __len__(self) -> int:
        return self.dense.shape[1]

    @property
    def width(self) -> int:
        """The number of columns of X."""
        return len(self.dense) + sum(factor.size for factor in self.coded)

    @property
    def narrow(self) -> int:
        """The number of columns before those of the wide factors."""
        return len(self.dense) + _count_narrow_columns(self.coded)

    def take(self, rows: Array | slice) -> "Design":
        """Select rows by a slice or by their positions."""
        dense = self.dense[:, rows] if isinstance(rows, slice) else self.dense.take(rows, axis=1)
        coded = tuple(factor.take(rows) for factor in self.coded)
        return Design(dense, coded, tuple(basis.take(rows) for basis in self.bases))

    def with_leading(self, column: Array) -> "Design":
        """Return X with another dense column in front, and without the bases."""
        return Design(np.vstack([column, self.dense]), self.coded)

    def _map_entries(self, function: Callable[[Array], Array]) -> "Design":
        """Apply to each entry of X a function that leaves 0 and 1 as they are."""
        coded = tuple(
            factor if factor.values is None else replace(factor, values=function(factor.values))
            for factor in self.coded
        )
        return Design(function(self.dense), coded)

    def absolute(self) -> "Design":
        """Return the absolute values of the entries of X."""
        return self._map_entries(np.abs)

    def squared(self) -> "Design":
        """Return the squares of the entries of X."""
        return self._map_entries(np.square)

    def _level_matrix(self, rows: Array) -> sparse.csr_array:
        """Return the columns of the factors' levels in these rows, as a sparse matrix."""
        matrix = sparse.csr_array((len(rows), self.width - len(self.dense)))
        for columns, factor in _with_columns(self.coded):
            entries_per_row = len(factor.sizes)
            values = np.ones(len(rows)) if factor.values is None else factor.values[rows]
            data = np.repeat(values, entries_per_row)
            indices = _columns_of_cells(factor.sizes).T[factor.codes[rows]] + columns.start
            row_starts = np.arange(len(rows) + 1) * entries_per_row
            matrix = matrix + sparse.csr_array((data, indices.ravel(), row_starts), matrix.shape)
        return matrix

    def deviations_from(self, reference: Array) -> Deviations:
        """Subtract from each row i the row ``reference[i]``."""
        numeric = self.dense - self.dense.take(reference, axis=1)
        numeric_columns = np.flatnonzero(numeric.any(axis=1))
        differs = np.zeros(len(self), dtype=bool)
        for factor in self.coded:
            differs |= factor.codes != factor.codes.take(reference)
            if factor.values is not None:
                differs |= factor.values != factor.values.take(reference)
        rows = np.flatnonzero(differs)
        levels = self._level_matrix(rows) - self._level_matrix(reference[rows])
        return Deviations(numeric_columns, numeric[numeric_columns], rows, levels)

    def squared_scales(self) -> Array:
        """Return the square of the usual size of each column's entries.

        That is the mean square of a dense column, and 1 for an indicator, however rare its level.
        For an indicator times a covariate, it is the mean square of the covariate over all rows.
        """
        n_rows = max(len(self), 1)
        scales = [(self.dense**2).sum(axis=1) / n_rows]
        for factor in self.coded:
            mean_square = 1.0 if factor.values is None else factor.values @ factor.values / n_rows
            scales.append(np.full(factor.size, mean_square))
        return np.concatenate(scales)

    def dot(self, coefficients: Array) -> Array:
        """Return X @ coefficients, transposed if the coefficients are a matrix.

        Coefficients of shape (width, m) thus give a result of shape (m, rows). A vector may be
        longer than the width. It then goes on with the coefficients of the penalised terms, whose
        contributions are added.
        """
        total = coefficients[: len(self.dense)].T @ self.dense
        for columns, factor in _with_columns(self.coded, len(self.dense)):
            by_cell = coefficients[columns][_columns_of_cells(factor.sizes)].sum(axis=0)
            total += factor.times_values(by_cell.T.take(factor.codes, axis=-1))
        start = self.width
        if len(coefficients) > start:
            for basis in self.bases:
                total += basis.dot(coefficients[start : start + basis.size])
                start += basis.size
        return total

    def transposed_dot(self, vector: Array | float) -> Array:
        """Return X' vector. A scalar stands for the same value in every row."""
        vector = np.ascontiguousarray(np.broadcast_to(vector, len(self)))
        by_level = [factor.cells_to_columns(factor.sum_by_cell(vector)) for factor in self.coded]
        return np.concatenate([self.dense @ vector, *by_level])

    def split_gram(self, weights: Array | float) -> SplitSquare:
        """Return X' diag(weights) X. The first dense column must be the column of ones."""
        weighted = self.dense * weights
        dense_rows = [inner_products(weighted, self.dense)]
        weights_by_cell = []
        for factor in self.coded:
            sums = np.column_stack([factor.sum_by_cell(column) for column in weighted])
            dense_rows.append(factor.cells_to_columns(sums).T)
            weights_by_cell.append(sums[:, 0])
        among_factors = gram_of_factors(self.coded, weighted[0], weights_by_cell)
        return among_factors.with_leading(np.hstack(dense_rows))

    def gram(self, weights: Array | float) -> Array:
        """Return X' diag(weights) X as a dense array."""
        return self.split_gram(weights).toarray()

    def sums_by(
        self, group: Array, weights: Array | float, n_groups: int, spare: int = 0
    ) -> SplitMatrix:
        """Add up the weighted rows of X within groups, given the group number of each row.

        The result has a row for each group. It begins with ``spare`` columns of zeros for the
        caller to fill, which the columns of X follow.
        """
        weights = np.broadcast_to(weights, len(self))
        narrow = np.zeros((spare + self.narrow, n_groups))
        for j, column in enumerate(self.dense, start=spare):
            narrow[j] = np.bincount(group, column * weights, n_groups)
        wide = []
        for columns, factor in _with_columns(self.coded, spare + len(self.dense)):
            entries = np.ascontiguousarray(factor.times_values(weights))
            if factor.is_wide:
                shape = (n_groups, factor.size)
                wide.append(sparse.csr_array((entries, (group, factor.codes)), shape=shape))
                continue
            for column_of_cell in _columns_of_cells(factor.sizes) + columns.start:
                positions = (column_of_cell * n_groups).take(factor.codes) + group
                _add_at(narrow.ravel(), positions, entries)
        return SplitMatrix(narrow, sparse.hstack(wide, format="csr") if wide else None)


def _cross_tabulate(first: CodedFactors, second: CodedFactors, weights: Array) -> Array:
    """Return the total weight of the rows that have each level of the first and of the second."""
    table = np.zeros(first.size * second.size)
    for table_row_of_cell in _columns_of_cells(first.sizes):
        row_starts = (table_row_of_cell * second.size).take(first.codes)
        for table_column_of_cell in _columns_of_cells(second.sizes):
            _add_at(table, row_starts + table_column_of_cell.take(second.codes), weights)
    return table.reshape(first.size, second.size)


def gram_of_factors(
    factors: Sequence[CodedFactors], weights: Array, weights_by_cell: list[Array]
) -> SplitSquare:
    """Return the weighted Gram matrix of the factors' columns alone.

    ``weights_by_cell`` holds ``factor.sum_by_cell(weights)`` for each factor, which the caller has
    already computed. The rows of the narrow columns are filled in as a dense array. The products of
    two wide columns are listed as sparse entries, numbered from the first wide column.
    """
    placed = list(_with_columns(factors))
    n_narrow = _count_narrow_columns(factors)
    narrow_rows = np.empty((n_narrow, sum(factor.size for factor in factors)))
    wide_entries: list[Triplets] = []
    for i, (columns, factor) in enumerate(placed):
        weighted = factor.times_values(weights)

        # The products with the columns of each earlier factor
        for earlier_columns, earlier in placed[:i]:
            products = earlier.times_values(weighted)
            if earlier.is_wide:
                first = earlier.codes.astype(np.intp) + (earlier_columns.start - n_narrow)
                second = factor.codes.astype(np.intp) + (columns.start - n_narrow)
                wide_entries += [(products, first, second), (products, second, first)]
            else:
                narrow_rows[earlier_columns, columns] = _cross_tabulate(earlier, factor, products)

        # The products of the factor's columns with one another
        squares = weights_by_cell[i] if factor.values is None else factor.sum_by_cell(weighted)
        if factor.is_wide:
            diagonal = np.arange(columns.start, columns.stop) - n_narrow
            wide_entries.append((squares, diagonal, diagonal))
        else:
            narrow_rows[columns, columns] = factor.gram_from_cells(squares)
            narrow_rows[columns, : columns.start] = narrow_rows[: columns.start, columns].T
    return SplitSquare(narrow_rows, tuple(wide_entries))


def gram_of_row_pairs(
    factors: Sequence[CodedFactors], first: Array, second: Array, weights: Array
) -> SplitSquare:
    """Return the weighted sum of z_a z_b' + z_b z_a' over the pairs of rows a and b.

    Here z is a row of the factors' indicators, which must be plain ones. Pair k has the rows
    ``first[k]`` and ``second[k]``.
    """
    n_narrow = _count_narrow_columns(factors)
    width = sum(factor.size for factor in factors)
    # Each pair is listed both ways. These tables hold, by factor and pair, the column of a level.
    rows = np.concatenate([first, second])
    weights = np.tile(weights, 2)
    left = np.vstack(
        [
            _columns_of_cells(factor.sizes).take(factor.codes[rows], axis=1) + columns.start
            for columns, factor in _with_columns(factors)
        ]
    )
    right = np.roll(left, len(first), axis=1)
    first_wide = len(left) - sum(factor.is_wide for factor in factors)
    positions = (left[:first_wide, None] * width + right).ravel()
    narrow_rows = sum_by(positions, np.tile(weights, first_wide * len(right)), n_narrow * width)
    wide_entries = tuple(
        (weights, a - n_narrow, b - n_narrow) for a in left[first_wide:] for b in right[first_wide:]
    )
    return SplitSquare(narrow_rows.reshape(n_narrow, width), wide_entries)

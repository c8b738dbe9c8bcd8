"""The model matrix of one penalised term, stored without a dense array of rows by columns.

A penalised term is a smooth, such as ``s(age)``, or a random intercept, such as ``(1 | postcode)``.
The formula builds a `Basis` for each such term, and the fit needs only the products that the
class offers. Rows with the same input (the same age, the same postcode) are equal. They are said to
be in one *cell*, and the products are computed once for each cell.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from credfit.numerics.jet import Array

MAX_SHARED_CELLS = 1_024  # With more, a table of two terms' cells costs more than their rows do.


@dataclass(frozen=True)
class Basis:
    """The matrix Z of a penalised term, with one row for each row of the data.

    Attributes
    ----------
    codes
        The cell of each row.
    size
        The number of columns of Z.
    matrix
        For a smooth, the sparse matrix of the splines' values in each cell, so that row i of Z is
        ``matrix[codes[i]]``. For a random intercept it is None: row i is then the indicator of the
        level ``codes[i]``, and the extra code ``size`` stands for a row of zeros.
    """

    codes: Array
    size: int
    matrix: Any = None

    @property
    def cells(self) -> int:
        """The number of cells."""
        return self.size + 1 if self.matrix is None else self.matrix.shape[0]

    @property
    def is_smooth(self) -> bool:
        return self.matrix is not None

    def take(self, rows: Array | slice) -> "Basis":
        """Select rows. Where a smooth has very many cells, each row becomes its own cell."""
        codes = self.codes[rows]
        if not self.is_smooth or self.cells <= min(len(codes), MAX_SHARED_CELLS):
            return Basis(codes, self.size, self.matrix)
        if self.has_cell_per_row and isinstance(rows, slice):
            matrix = _slice_of_rows(self.matrix, rows)
        else:
            matrix = self.matrix[codes]
        return Basis(np.arange(len(codes)), self.size, matrix)

    @cached_property
    def has_cell_per_row(self) -> bool:
        """Whether this is a smooth in which row i is cell i, so that ``matrix`` is Z itself."""
        if not self.is_smooth or self.cells != len(self.codes):
            return False
        return bool((self.codes[1:] > self.codes[:-1]).all())

    def dot(self, coefficients: Array) -> Array:
        """Return Z @ coefficients."""
        if self.matrix is None:
            by_cell = np.append(coefficients, 0.0)
        else:
            by_cell = self.matrix @ coefficients
        return by_cell if self.has_cell_per_row else by_cell.take(self.codes)

    def cells_to_columns(self, sums_by_cell: Array | sparse.csr_array) -> Array | sparse.csr_array:
        """Return Z' V, given the sums of the rows of a vector or matrix V within each cell."""
        if self.matrix is None:
            return sums_by_cell[: self.size]
        return self.matrix.T @ sums_by_cell

    def transposed_dot(self, vector: Array | float) -> Array:
        """Return Z' vector. A scalar stands for the same value in every row."""
        vector = np.broadcast_to(vector, self.codes.shape)
        if self.has_cell_per_row:
            return self.cells_to_columns(vector)
        return self.cells_to_columns(np.bincount(self.codes, vector, self.cells))

    def sums_by(self, group: Array, weights: Array | float, n_groups: int) -> sparse.csr_array:
        """Add up the weighted rows of Z within groups, given the group number of each row.

        The result has the shape (n_groups, size).
        """
        weights = np.broadcast_to(weights, self.codes.shape)
        sums = sparse.csr_array((weights, (group, self.codes)), shape=(n_groups, self.cells))
        return sums[:, : self.size] if self.matrix is None else sums @ self.matrix


def _slice_of_rows(matrix: sparse.csr_array, rows: slice) -> sparse.csr_array:
    """Return consecutive rows of a sparse matrix, without copying their entries as scipy would."""
    start, stop, step = rows.indices(matrix.shape[0])
    assert step == 1
    row_starts = matrix.indptr[start : stop + 1]
    entries = slice(row_starts[0], row_starts[-1])
    # The arrays are set afterwards, because the constructor copies a small view of a large array.
    selected = sparse.csr_array((stop - start, matrix.shape[1]))
    selected.data = matrix.data[entries]
    selected.indices = matrix.indices[entries]
    selected.indptr = row_starts - row_starts[0]
    return selected

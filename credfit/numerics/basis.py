"""The model matrix of one penalised term, stored without a dense array of rows by columns.

A penalised term is a smooth, such as ``s(age)``, or a random intercept, such as ``(1 | postcode)``.
The formula builds a `Basis` for each such term, and the fit needs only the products that the
class offers. Rows with the same input (the same age, the same postcode) are equal. They are said to
be in one *cell*, and the products are computed once for each cell.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from credfit.numerics.jet import Array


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

    def take(self, rows: Array | slice) -> "Basis":
        """Select rows. If they are fewer than a smooth's cells, each row becomes its own cell."""
        codes = self.codes[rows]
        if self.matrix is None or self.cells <= len(codes):
            return Basis(codes, self.size, self.matrix)
        return Basis(np.arange(len(codes)), self.size, self.matrix[codes])

    def dot(self, coefficients: Array) -> Array:
        """Return Z @ coefficients."""
        if self.matrix is None:
            by_cell = np.append(coefficients, 0.0)
        else:
            by_cell = self.matrix @ coefficients
        return by_cell.take(self.codes)

    def cells_to_columns(self, sums_by_cell: Array | sparse.csr_array) -> Array | sparse.csr_array:
        """Return Z' V, given the sums of the rows of a vector or matrix V within each cell."""
        if self.matrix is None:
            return sums_by_cell[: self.size]
        return self.matrix.T @ sums_by_cell

    def transposed_dot(self, vector: Array | float) -> Array:
        """Return Z' vector. A scalar stands for the same value in every row."""
        vector = np.broadcast_to(vector, self.codes.shape)
        return self.cells_to_columns(np.bincount(self.codes, vector, self.cells))

    def sums_by(self, group: Array, weights: Array | float, n_groups: int) -> sparse.csr_array:
        """Add up the weighted rows of Z within groups, given the group number of each row.

        The result has the shape (n_groups, size).
        """
        weights = np.broadcast_to(weights, self.codes.shape)
        sums = sparse.csr_array((weights, (group, self.codes)), shape=(n_groups, self.cells))
        return sums[:, : self.size] if self.matrix is None else sums @ self.matrix

    def cross(self, other: "Basis", weights: Array) -> sparse.csr_array:
        """Return Z' diag(weights) Y, where Y is the matrix of the other basis."""
        if other is not self:
            return self.cells_to_columns(other.sums_by(self.codes, weights, self.cells))
        weight_by_cell = np.bincount(self.codes, weights, self.cells)
        if self.matrix is None:
            return sparse.diags_array(weight_by_cell[: self.size], format="csr")
        return self.matrix.T @ sparse.diags_array(weight_by_cell) @ self.matrix

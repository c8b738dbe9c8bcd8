"""The columns of a penalised term, which never become a dense matrix of rows by columns."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from credfit.numerics.jet import Array


@dataclass(frozen=True)
class Basis:
    """Row i is ``matrix[codes[i]]``: a spline is evaluated once for each distinct value.

    Without a matrix it is the indicator of a level, and the code ``size`` is a row of zeros.
    """

    codes: Array
    size: int
    matrix: Any = None

    @property
    def cells(self) -> int:
        return self.size + 1 if self.matrix is None else self.matrix.shape[0]

    def take(self, rows: Any) -> "Basis":
        codes = self.codes[rows]
        if self.matrix is None or self.cells <= len(codes):
            return Basis(codes, self.size, self.matrix)
        return Basis(np.arange(len(codes)), self.size, self.matrix[codes])

    def dot(self, coefficients: Array) -> Array:
        by_cell = (
            np.append(coefficients, 0.0) if self.matrix is None else self.matrix @ coefficients
        )
        return by_cell.take(self.codes)

    def by_column(self, by_cell: Any) -> Any:
        """From a vector or a matrix with a row for each cell, to one with a row for each column."""
        return by_cell[: self.size] if self.matrix is None else self.matrix.T @ by_cell

    def transposed_dot(self, vector: Any) -> Array:
        vector = np.broadcast_to(vector, self.codes.shape)
        return self.by_column(np.bincount(self.codes, vector, self.cells))

    def sums_by(self, owner: Array, weights: Any, size: int) -> Any:
        """The weighted sum of the rows of each owner, as a sparse matrix."""
        weights = np.broadcast_to(weights, self.codes.shape)
        sums = sparse.csr_array((weights, (owner, self.codes)), shape=(size, self.cells))
        return sums[:, : self.size] if self.matrix is None else sums @ self.matrix

    def cross(self, other: "Basis", weights: Array) -> Any:
        """self' diag(weights) other, as a sparse matrix."""
        if other is not self:
            return self.by_column(other.sums_by(self.codes, weights, self.cells))
        by_cell = np.bincount(self.codes, weights, self.cells)
        if self.matrix is None:
            return sparse.diags_array(by_cell[: self.size], format="csr")
        return self.matrix.T @ sparse.diags_array(by_cell) @ self.matrix


def uniform_splines(x: Array, low: float, high: float, k: int) -> tuple[Array, Array]:
    """Of k cubic B-splines on even knots: the four that are not 0 at each x, and their values."""
    position = (np.clip(x, low, high) - low) / (high - low) * (k - 3)
    first = np.minimum(position.astype(np.intp), k - 4)
    t, s = position - first, 1.0 - (position - first)
    values = [s**3, 4.0 + t * t * (3.0 * t - 6.0), 4.0 + s * s * (3.0 * s - 6.0), t**3]
    return first[:, None] + np.arange(4), np.column_stack(values) / 6.0

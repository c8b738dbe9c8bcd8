"""Solving with a positive definite matrix. A wide factor's diagonal block is eliminated first."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from credfit.numerics.jet import Array

_LARGE = 200


def submatrix(square: Array, kept: Array) -> Array:
    """The rows and columns of a mask. It is no copy if that is all of them."""
    return square if kept.all() else square[kept].compress(kept, axis=1)


def _diagonal_block(matrix: Array) -> Array:
    """A mask of columns that have no product with one another."""
    if len(matrix) < _LARGE:
        return np.zeros(len(matrix), dtype=bool)
    is_linked = matrix != 0
    is_thin = is_linked.sum(axis=1, dtype=np.int32) < len(matrix) // 2
    return is_thin & ((is_linked & is_thin).sum(axis=1, dtype=np.int32) == 1)


@dataclass(frozen=True)
class Cholesky:
    """``factor`` is that of the other columns, less their ``regression`` on the ``lone`` ones."""

    lone: Array
    diagonal: Array
    regression: Array
    factor: Array

    @classmethod
    def of(cls, matrix: Array) -> "Cholesky | None":
        """None if the matrix is not positive definite."""
        lone = _diagonal_block(matrix)
        diagonal, rest = np.diag(matrix)[lone], submatrix(matrix, ~lone)
        if not (diagonal > 0).all():
            return None
        side = matrix[np.ix_(lone, ~lone)]
        regression = side / diagonal[:, None]
        rest = rest - side.T @ regression if lone.any() else rest
        factor, failed = linalg.lapack.dpotrf(rest.T, lower=True) if rest.size else (rest, False)
        return None if failed else cls(lone, diagonal, regression, factor)

    @property
    def pivots(self) -> Array:
        """What is left of each diagonal entry at its turn."""
        pivots = np.empty(len(self.lone))
        pivots[self.lone], pivots[~self.lone] = self.diagonal, np.diag(self.factor) ** 2
        return pivots

    def solve(self, vector: Array) -> Array:
        lone, x = self.lone, np.empty(len(vector))
        rest = vector[~lone] - vector[lone] @ self.regression
        if rest.size:
            x[~lone] = linalg.cho_solve((self.factor, True), rest, check_finite=False)
        x[lone] = vector[lone] / self.diagonal - self.regression @ x[~lone]
        return x

    def inverse(self) -> Array:
        half = linalg.lapack.dpotri(self.factor, lower=True)[0] if self.factor.size else self.factor
        rest = half + half.T
        rest[np.diag_indices_from(rest)] /= 2.0
        if not (lone := self.lone).any():
            return rest
        lift = np.empty((len(lone), len(rest)))
        lift[lone], lift[~lone] = -self.regression, np.eye(len(rest))
        whole = lift @ rest @ lift.T
        whole[lone, lone] += 1.0 / self.diagonal
        return whole

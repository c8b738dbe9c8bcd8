"""The Cholesky factorisation of an information matrix, for Newton steps and covariances.

The indicators of a factor's levels are orthogonal, so in a GLM a factor with many levels gives the
matrix a large diagonal block. With its columns put first, the matrix is

    [[D,  B],
     [B', A]]

for a diagonal D. That block is eliminated at little cost, and only the Schur complement
A - B' D^-1 B is factorised as a dense matrix.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from credfit.numerics.jet import Array

_MIN_SIZE_TO_ELIMINATE = 200  # A smaller matrix is quick to factorise whole.


def submatrix(square: Array, kept: Array) -> Array:
    """Select the rows and columns in a boolean mask. If that is all of them, nothing is copied."""
    return square if kept.all() else square[kept].compress(kept, axis=1)


def _find_diagonal_block(matrix: Array) -> Array:
    """Return a mask of columns whose submatrix is diagonal.

    The candidates are the columns that are more than half zeros. A candidate is chosen if it has no
    cross-product with another candidate. In a small matrix, nothing is chosen.
    """
    if len(matrix) < _MIN_SIZE_TO_ELIMINATE:
        return np.zeros(len(matrix), dtype=bool)
    is_nonzero = matrix != 0
    is_candidate = is_nonzero.sum(axis=1, dtype=np.int32) < len(matrix) // 2
    entries_among_candidates = (is_nonzero & is_candidate).sum(axis=1, dtype=np.int32)
    return is_candidate & (entries_among_candidates == 1)


@dataclass(frozen=True)
class Cholesky:
    """A factorised positive definite matrix, in the notation of the module's docstring.

    Attributes
    ----------
    is_eliminated
        The mask of the columns of D. They may stand anywhere in the matrix, and there may be none.
    diagonal
        The diagonal of D.
    regression
        The matrix D^-1 B.
    factor
        The lower Cholesky factor of the Schur complement.
    """

    is_eliminated: Array
    diagonal: Array
    regression: Array
    factor: Array

    @classmethod
    def of(cls, matrix: Array) -> "Cholesky | None":
        """Factorise a symmetric matrix, or return None if it is not positive definite."""
        is_eliminated = _find_diagonal_block(matrix)
        diagonal = np.diag(matrix)[is_eliminated]
        if not (diagonal > 0).all():
            return None
        side = matrix[np.ix_(is_eliminated, ~is_eliminated)]
        regression = side / diagonal[:, None]
        schur = submatrix(matrix, ~is_eliminated)
        if is_eliminated.any():
            schur = schur - side.T @ regression
        if not schur.size:
            return cls(is_eliminated, diagonal, regression, schur)
        # The transpose is the same matrix, in the column order that LAPACK uses.
        factor, has_failed = linalg.lapack.dpotrf(schur.T, lower=True)
        return None if has_failed else cls(is_eliminated, diagonal, regression, factor)

    @property
    def pivots(self) -> Array:
        """The pivot of each column in the elimination. Their product is the determinant."""
        pivots = np.empty(len(self.is_eliminated))
        pivots[self.is_eliminated] = self.diagonal
        pivots[~self.is_eliminated] = np.diag(self.factor) ** 2
        return pivots

    def solve(self, vector: Array) -> Array:
        """Return the x for which matrix @ x equals the vector."""
        eliminated = self.is_eliminated
        x = np.empty(len(vector))
        reduced = vector[~eliminated] - vector[eliminated] @ self.regression
        if reduced.size:
            x[~eliminated] = linalg.cho_solve((self.factor, True), reduced, check_finite=False)
        x[eliminated] = vector[eliminated] / self.diagonal - self.regression @ x[~eliminated]
        return x

    def _schur_inverse(self) -> Array:
        if not self.factor.size:
            return self.factor
        lower_triangle = linalg.lapack.dpotri(self.factor, lower=True)[0]
        inverse = lower_triangle + lower_triangle.T
        inverse[np.diag_indices_from(inverse)] /= 2.0
        return inverse

    def inverse(self) -> Array:
        """Return the inverse of the whole matrix, by the formula for a partitioned inverse."""
        eliminated = self.is_eliminated
        schur_inverse = self._schur_inverse()
        if not eliminated.any():
            return schur_inverse
        to_all_columns = np.empty((len(eliminated), len(schur_inverse)))
        to_all_columns[eliminated] = -self.regression
        to_all_columns[~eliminated] = np.eye(len(schur_inverse))
        inverse = to_all_columns @ schur_inverse @ to_all_columns.T
        inverse[eliminated, eliminated] += 1.0 / self.diagonal  # on the diagonal alone
        return inverse

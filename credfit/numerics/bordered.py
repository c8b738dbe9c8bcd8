"""Linear algebra for a symmetric matrix with a small dense block and a large sparse block.

The penalised information matrix of a model with a random intercept for each of many levels has
this form. The sparse block belongs to those levels, and the dense block to all other coefficients:

    M = [[A, B'],
         [B, C ]]        with C = diag(d) + L.

L holds the few entries of C off its diagonal, which arise where a policyholder has rows in two
levels. C is eliminated by block Gaussian elimination, which leaves the Schur complement
A - B' C^-1 B, small enough to invert.
"""

import numpy as np
from scipy import linalg, sparse

from credfit.numerics.jet import Array

_RELATIVE_RESIDUAL = 1e-10  # at which conjugate gradients stop
_MAX_ITERATIONS = 2_000  # of conjugate gradients; a nearly diagonal C needs far fewer
_MIN_EIGENVALUE = 1e-10  # of a matrix with a unit diagonal, which keeps its inverse finite
_MAX_CORRECTION = 0.99  # as a fraction of an entry of d, which keeps the corrected entry positive


def _positive_definite_inverse(matrix: Array) -> Array:
    """Invert a symmetric matrix, after making its eigenvalues positive if they are not.

    An information matrix can be indefinite while the search is still far from the maximum.
    """
    scale = np.sqrt(np.abs(np.diag(matrix)))
    scale[scale == 0] = 1.0
    scaled = matrix / scale / scale[:, None]
    try:
        inverse = linalg.cho_solve(linalg.cho_factor(scaled), np.eye(len(scaled)))
    except linalg.LinAlgError:
        eigenvalues, eigenvectors = np.linalg.eigh(scaled)
        inverse = eigenvectors / np.maximum(np.abs(eigenvalues), _MIN_EIGENVALUE) @ eigenvectors.T
    return inverse / scale / scale[:, None]


def _column_dots(left: Array, right: Array) -> Array:
    """Return the inner product of each column of one matrix with the same column of the other."""
    return np.einsum("ij,ij->j", left, right)


def _divide_or_zero(numerator: Array, denominator: Array, is_active: Array) -> Array:
    """Divide where the mask is set and the denominator is positive, and give zero elsewhere."""
    is_defined = is_active & (denominator > 0)
    return np.divide(numerator, denominator, out=np.zeros_like(numerator), where=is_defined)


class BorderedMatrix:
    """The matrix M of the module's docstring, factorised for solving and inverting.

    Parameters
    ----------
    head
        The dense block A, of shape (p, p).
    side
        The block B, of shape (q, p).
    diagonal
        The diagonal d of the sparse block, of length q. Its absolute values are used.
    off_diagonal
        The rest L of the sparse block, of shape (q, q).

    Attributes
    ----------
    regression
        The matrix C^-1 B.
    head_inverse
        The inverse of the Schur complement, which is the leading (p, p) block of M^-1.
    """

    def __init__(
        self, head: Array, side: Array, diagonal: Array, off_diagonal: sparse.csr_array
    ) -> None:
        self._diagonal = np.abs(diagonal)[:, None]
        self._off_diagonal = off_diagonal
        self.regression = self._solve_sparse_block(side)
        self.head_inverse = _positive_definite_inverse(head - side.T @ self.regression)

    def _solve_sparse_block(self, right: Array) -> Array:
        """Return C^-1 right, by conjugate gradients (Hestenes and Stiefel 1952).

        The preconditioner is the diagonal d. All columns of ``right`` are iterated together, and a
        column that has converged takes steps of length zero.
        """
        solution = right / self._diagonal
        if not self._off_diagonal.nnz:
            return solution
        threshold = _RELATIVE_RESIDUAL**2 * _column_dots(right, solution)
        residual = -(self._off_diagonal @ solution)
        direction = np.zeros_like(solution)
        previous_squared_norm = np.ones_like(threshold)
        for _ in range(_MAX_ITERATIONS):
            preconditioned = residual / self._diagonal
            squared_norm = _column_dots(residual, preconditioned)
            is_active = squared_norm > threshold
            if not is_active.any():
                break
            direction *= _divide_or_zero(squared_norm, previous_squared_norm, is_active)
            direction += preconditioned
            product = self._off_diagonal @ direction + self._diagonal * direction
            step = _divide_or_zero(squared_norm, _column_dots(direction, product), is_active)
            solution += step * direction
            residual -= step * product
            previous_squared_norm = squared_norm
        return solution

    def solve(self, right: Array) -> Array:
        """Return M^-1 right, for a matrix ``right`` with p + q rows."""
        top, bottom = np.split(right, [len(self.head_inverse)])
        head = self.head_inverse @ (top - self.regression.T @ bottom)
        return np.vstack([head, self._solve_sparse_block(bottom) - self.regression @ head])

    def _sparse_inverse_diagonal(self) -> Array:
        """Approximate the diagonal of C^-1 by 1 / (d_i - sum over j of L_ij^2 / d_j).

        This is exact if L is zero or joins the levels only in separate pairs.
        """
        diagonal = self._diagonal[:, 0]
        correction = self._off_diagonal.power(2) @ (1.0 / diagonal)
        return 1.0 / (diagonal - np.minimum(correction, _MAX_CORRECTION * diagonal))

    def inverse_diagonal(self) -> Array:
        """Return the diagonal of M^-1, with that of C^-1 approximated."""
        through_head = np.einsum("ij,ij->i", self.regression @ self.head_inverse, self.regression)
        return np.r_[np.diag(self.head_inverse), self._sparse_inverse_diagonal() + through_head]

    def inverse_quadratic_forms(self, rows: sparse.csr_array) -> Array:
        """Return z' M^-1 z for each row z of a matrix with p + q columns.

        A row may have only one entry among its last q, since only the diagonal of C^-1 is at hand.
        """
        n_head = len(self.head_inverse)
        in_head = rows[:, :n_head]
        in_sparse_block = rows[:, n_head:]
        adjusted = in_head.toarray() - in_sparse_block @ self.regression
        through_head = np.einsum("ij,ij->i", adjusted @ self.head_inverse, adjusted)
        return through_head + in_sparse_block.power(2) @ self._sparse_inverse_diagonal()

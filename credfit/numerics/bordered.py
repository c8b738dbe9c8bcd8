"""A symmetric matrix with a few dense columns and a large sparse block.

The penalised information of a model with credibility terms has this form. The sparse block C
belongs to their levels, and the dense block A to all other coefficients:

    M = [[A, B'],
         [B, C ]].

A `SymmetricSolver` factorises C, and a second one the Schur complement A - B' C^-1 B. This module
adds the two cases in which C cannot simply be handed to the solver.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from credfit.numerics.elimination import SymmetricSolver
from credfit.numerics.jet import Array

_RELATIVE_RESIDUAL = 1e-11  # at which conjugate gradients stop
_MAX_ITERATIONS = 500  # of conjugate gradients; a good preconditioner needs about ten
_MAX_CORRECTION = 0.5  # as a fraction of a diagonal entry, which keeps the entry positive


@dataclass(frozen=True)
class SparseBlock:
    """The matrix C = ``entries`` + ``weak_links`` - U' diag(``signs``) U, with U = ``updates``.

    Attributes
    ----------
    entries
        The entries that are factorised.
    weak_links
        Entries off the diagonal that would fill the factorisation, or None. Solutions allow for
        them exactly, and the determinant and the diagonal of the inverse to second order.
    updates, signs
        Rank-one updates, one to a row, each with the sign 1 or -1. An update with n entries would
        add n^2 entries to C. It gets one more column instead: C is the Schur complement that is
        left when the second block of [[entries, U'], [U, diag(signs)]] is eliminated.
    """

    entries: sparse.csr_array
    weak_links: sparse.csr_array | None
    updates: sparse.csr_array
    signs: Array


class SparseBlockSolver:
    """The factorisation of a `SparseBlock`, whose results are those for its matrix C."""

    def __init__(self, block: SparseBlock) -> None:
        self._block = block
        self._size = block.entries.shape[0]
        matrix = block.entries
        if block.weak_links is not None:
            # Eliminating a weakly linked neighbour j would take L_ij^2 / d_j from the diagonal d_i.
            diagonal = matrix.diagonal()
            correction = block.weak_links.power(2) @ (1.0 / diagonal)
            matrix = matrix - sparse.diags_array(np.minimum(correction, _MAX_CORRECTION * diagonal))
        if len(block.signs):
            signs = sparse.diags_array(block.signs)
            matrix = sparse.block_array([[matrix, block.updates.T], [block.updates, signs]])
        self._solver = SymmetricSolver(matrix)

    @property
    def log_determinant(self) -> float:
        if self._block.weak_links is None:
            return self._solver.log_determinant
        # The corrected diagonal counts each weak link at both its ends, which is once too often.
        reciprocals = 1.0 / self._block.entries.diagonal()
        counted_twice = reciprocals @ (self._block.weak_links.power(2) @ reciprocals)
        return self._solver.log_determinant + counted_twice / 2

    def _solve_without_weak_links(self, right: Array) -> Array:
        if not len(self._block.signs):
            return self._solver.solve(right)
        padded = np.pad(right, ((0, len(self._block.signs)), (0, 0)))
        return self._solver.solve(padded)[: self._size]

    def _dot(self, matrix: Array) -> Array:
        block = self._block
        assert block.weak_links is not None
        updated = block.updates.T @ (block.signs[:, None] * (block.updates @ matrix))
        return block.entries @ matrix + block.weak_links @ matrix - updated

    def solve(self, right: Array) -> Array:
        """Return C^-1 right, for a matrix ``right``."""
        if self._block.weak_links is None or not right.size:
            return self._solve_without_weak_links(right)
        # Conjugate gradients (Hestenes and Stiefel 1952) solve for all columns as one long vector.
        # The columns are scaled to length 1, so that each is solved as accurately as the others.
        lengths = np.maximum(np.linalg.norm(right, axis=0), np.finfo(float).tiny)
        product, preconditioner = (
            LinearOperator(
                (right.size, right.size),
                lambda vector, apply=apply: apply(vector.reshape(right.shape)).ravel(),
                dtype=float,
            )
            for apply in (self._dot, self._solve_without_weak_links)
        )
        solution, _ = cg(
            product,
            (right / lengths).ravel(),
            rtol=_RELATIVE_RESIDUAL,
            maxiter=_MAX_ITERATIONS,
            M=preconditioner,
        )
        return solution.reshape(right.shape) * lengths

    def inverse_diagonal(self) -> Array:
        return self._solver.inverse_diagonal()[: self._size]

    def inverse_quadratic_forms(self, rows: sparse.csr_array) -> Array:
        """Return z' C^-1 z for each row z of a sparse matrix."""
        shape = rows.shape[0], self._solver.size
        padded = sparse.csr_array((rows.data, rows.indices, rows.indptr), shape)
        return self._solver.inverse_quadratic_forms(padded)


class BorderedMatrix:
    """The matrix M of the module's docstring, factorised.

    Parameters
    ----------
    head
        The dense block A, of shape (p, p).
    side
        The block B, of shape (q, p).
    levels
        The factorisation of C.
    """

    def __init__(self, head: Array, side: Array, levels: SparseBlockSolver) -> None:
        self.n_dense = len(head)
        self.levels = levels
        self._regression = levels.solve(side)
        self._schur = SymmetricSolver(head - side.T @ self._regression)

    @cached_property
    def head_inverse(self) -> Array:
        """The leading (p, p) block of M^-1, which is the inverse of the Schur complement."""
        return self._schur.inverse()

    @property
    def log_determinant(self) -> float:
        return self.levels.log_determinant + self._schur.log_determinant

    def solve(self, right: Array) -> Array:
        """Return M^-1 right, for a matrix ``right`` with p + q rows."""
        top, bottom = np.split(right, [self.n_dense])
        head = self._schur.solve(top - self._regression.T @ bottom)
        return np.vstack([head, self.levels.solve(bottom) - self._regression @ head])

    def _through_head(self, rows: Array) -> Array:
        return np.einsum("ij,ij->i", rows @ self.head_inverse, rows)

    def inverse_diagonal(self) -> Array:
        """Return the diagonal of M^-1."""
        of_levels = self.levels.inverse_diagonal() + self._through_head(self._regression)
        return np.r_[np.diag(self.head_inverse), of_levels]

    def inverse_quadratic_forms(self, rows: sparse.csr_array) -> Array:
        """Return z' M^-1 z for each row z of a sparse matrix with p + q columns."""
        in_levels = rows[:, self.n_dense :]
        adjusted = rows[:, : self.n_dense].toarray() - in_levels @ self._regression
        return self._through_head(adjusted) + self.levels.inverse_quadratic_forms(in_levels)

"""The one solver for symmetric systems, dense or sparse: Gaussian elimination in rounds.

The indicators of a factor's levels are orthogonal, so a factor with many levels gives an
information matrix a large diagonal block D. With its columns put first, the matrix is

    [[D,  B],
     [B', A]].

One *round* eliminates that block, and leaves the Schur complement A - B' D^-1 B. In a sparse matrix
the rounds go on, each with a new set of columns that have few neighbours and no entries among
themselves. This is the multiple minimum degree method (Liu 1985). When another round would save no
time, the *remainder* is factorised as a dense matrix. No entry is dropped on the way.

The solver is for information matrices, which are positive definite or nearly so. It does not choose
its pivots by their size, and does not detect aliased columns: `credfit.numerics.rank` does that.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from credfit.errors import DataError
from credfit.numerics.jet import Array
from credfit.numerics.split import DenseOrSparse, quadratic_forms, scale_rows

MAX_REMAINDER = 10_000  # columns of a sparse matrix's remainder, which then takes 800 MB

_MIN_SIZE_TO_ELIMINATE = 200  # A smaller matrix is quick to factorise whole.
_MAX_DIRECT_INVERSE = 64  # LAPACK inverts a triangle of this size without threads.
_MAX_NEW_ENTRIES = 100_000_000  # that one round may create, to bound the memory
# The time of a sparse round, in dense multiplications: a fixed part, and a part for each entry
_COST_OF_ROUND = 5_000_000
_COST_OF_ENTRY = 1_000
_MIN_EIGENVALUE = 1e-10  # in size, of a matrix with a unit diagonal; this keeps its inverse finite
_GOLDEN_RATIO = 1.618033988749895  # The fractional parts of its multiples are evenly scattered.


def submatrix(square: Array, is_kept: Array) -> Array:
    """Select the rows and columns in a boolean mask. If that is all of them, nothing is copied."""
    return square if is_kept.all() else square[is_kept].compress(is_kept, axis=1)


@dataclass(frozen=True)
class _Round:
    """The elimination of one diagonal block D.

    Attributes
    ----------
    eliminated, kept
        The positions of the columns of D and of A, in the matrix that the round started from.
    pivots
        The diagonal of D.
    regression
        The matrix D^-1 B.
    """

    eliminated: Array
    kept: Array
    pivots: Array
    regression: DenseOrSparse


def _diagonal_block_of_dense(matrix: Array) -> Array:
    """Return a mask of the columns that are mostly zeros, and orthogonal to all other such ones."""
    is_nonzero = matrix != 0
    is_candidate = is_nonzero.sum(axis=1, dtype=np.int32) < len(matrix) // 2
    entries_among_candidates = (is_nonzero & is_candidate).sum(axis=1, dtype=np.int32)
    return is_candidate & (entries_among_candidates == 1) & (np.diag(matrix) != 0)


def _diagonal_block_of_sparse(matrix: sparse.csr_array) -> Array:
    """Return a mask of the columns that have the fewest entries among their neighbours.

    Two columns are neighbours if an entry between them is stored. Nothing is chosen if eliminating
    the columns would take more time than it saves or too much memory, or if the diagonal has a
    zero, which a penalised information never has.
    """
    size = matrix.shape[0]
    n_entries = np.diff(matrix.indptr)
    if not matrix.diagonal().all():
        return np.zeros(size, dtype=bool)
    # Ties are broken in a scattered order. In the columns' own order, a chain of neighbours would
    # lose only one column in each round.
    priority = n_entries + np.arange(size) * _GOLDEN_RATIO % 1.0
    is_chosen = priority == np.minimum.reduceat(priority[matrix.indices], matrix.indptr[:-1])
    saving = is_chosen.sum() * float(size) ** 2  # in dense multiplications
    n_new_entries = min(np.square(n_entries[is_chosen], dtype=float).sum(), float(size) ** 2)
    is_worthwhile = saving > _COST_OF_ROUND + _COST_OF_ENTRY * matrix.nnz
    return is_chosen & is_worthwhile & (n_new_entries < _MAX_NEW_ENTRIES)


def _eliminate(matrix: DenseOrSparse, is_eliminated: Array) -> tuple[_Round, DenseOrSparse]:
    """Eliminate a diagonal block, and return the round with the Schur complement."""
    eliminated = np.flatnonzero(is_eliminated)
    kept = np.flatnonzero(~is_eliminated)
    pivots = matrix.diagonal()[eliminated]
    if not len(kept):
        return _Round(eliminated, kept, pivots, np.zeros((len(pivots), 0))), np.zeros((0, 0))
    kept_rows = matrix[kept]
    transposed_side = kept_rows[:, eliminated]
    regression = scale_rows(transposed_side.T, 1.0 / pivots)
    schur = kept_rows[:, kept] - transposed_side @ regression
    return _Round(eliminated, kept, pivots, regression), schur


def _invert_lower_triangle(triangle: Array) -> Array:
    """Invert a lower triangular matrix by halves, which numpy has no routine for."""
    if len(triangle) <= _MAX_DIRECT_INVERSE:
        return np.tril(linalg.lapack.dtrtri(triangle, lower=True)[0])
    half = len(triangle) // 2
    inverse = np.zeros_like(triangle)
    inverse[:half, :half] = _invert_lower_triangle(triangle[:half, :half])
    inverse[half:, half:] = _invert_lower_triangle(triangle[half:, half:])
    inverse[half:, :half] = -inverse[half:, half:] @ triangle[half:, :half] @ inverse[:half, :half]
    return inverse


class _DenseRemainder:
    """A dense symmetric matrix with its Cholesky factor, or else with its eigenvalues.

    All large products are left to numpy. scipy has its own pool of BLAS threads, and where the two
    pools take turns on few cores, a call can take a hundred times as long.
    """

    def __init__(self, matrix: Array) -> None:
        self._matrix = matrix
        try:
            self._factor = np.linalg.cholesky(matrix)
            self.is_positive_definite = bool(np.isfinite(np.diag(self._factor)).all())
        except np.linalg.LinAlgError:
            self.is_positive_definite = False

    @cached_property
    def _inverse_factor(self) -> Array:
        return _invert_lower_triangle(self._factor)

    @cached_property
    def _eigenvalues_and_vectors(self) -> tuple[Array, Array, Array]:
        """The decomposition of the matrix scaled to a unit diagonal, followed by the scales."""
        scale = np.sqrt(np.abs(np.diag(self._matrix)))
        scale[~(scale > 0)] = 1.0
        values, vectors = np.linalg.eigh(np.nan_to_num(self._matrix / scale / scale[:, None]))
        return np.where(np.abs(values) < _MIN_EIGENVALUE, _MIN_EIGENVALUE, values), vectors, scale

    @property
    def pivots(self) -> Array:
        """Numbers whose product is the determinant."""
        if self.is_positive_definite:
            return np.diag(self._factor) ** 2
        values, _, scale = self._eigenvalues_and_vectors
        return values * scale**2

    @cached_property
    def inverse(self) -> Array:
        if not self._matrix.size:
            return self._matrix
        if not self.is_positive_definite:
            values, vectors, scale = self._eigenvalues_and_vectors
            return (vectors / values) @ vectors.T / scale / scale[:, None]
        return self._inverse_factor.T @ self._inverse_factor

    def solve(self, right: Array) -> Array:
        if not right.size:
            return right
        if not self.is_positive_definite:
            return self.inverse @ right
        if right.ndim == 1:  # The transposed factor is in the column order that LAPACK uses.
            return linalg.lapack.dpotrs(self._factor.T, right, lower=False)[0]
        return self._inverse_factor.T @ (self._inverse_factor @ right)


class SymmetricSolver:
    """The factorisation of a symmetric matrix M, given as a numpy array or a scipy sparse array.

    A matrix that is not positive definite is factorised too, so that a search can go on from a
    poor point. Eigenvalues of its remainder that are nearly zero are then made slightly positive.
    A caller that needs a true inverse checks `is_positive_definite`.
    """

    def __init__(self, matrix: DenseOrSparse) -> None:
        self.size = matrix.shape[0]
        self._rounds: list[_Round] = []
        if sparse.issparse(matrix):
            matrix = self._eliminate_sparse_blocks(sparse.csr_array(matrix))
        elif self.size >= _MIN_SIZE_TO_ELIMINATE:
            is_eliminated = _diagonal_block_of_dense(matrix)
            if is_eliminated.any():
                only_round, matrix = _eliminate(matrix, is_eliminated)
                self._rounds.append(only_round)
        self._remainder = _DenseRemainder(matrix)

    def _eliminate_sparse_blocks(self, matrix: DenseOrSparse) -> Array:
        """Run the rounds, and return the remainder as a dense array."""
        while matrix.shape[0] >= _MIN_SIZE_TO_ELIMINATE:
            is_eliminated = _diagonal_block_of_sparse(matrix)
            if not is_eliminated.any():
                break
            next_round, matrix = _eliminate(matrix, is_eliminated)
            self._rounds.append(next_round)
        if matrix.shape[0] > MAX_REMAINDER:
            raise DataError(
                f"The levels cross one another so much that {matrix.shape[0]:,} of them would have "
                f"to be solved for together, and the limit is {MAX_REMAINDER:,}. Merge levels, or "
                "take one of the large terms out."
            )
        return matrix.toarray() if sparse.issparse(matrix) else matrix

    @property
    def is_positive_definite(self) -> bool:
        has_positive_pivots = all((one.pivots > 0).all() for one in self._rounds)
        return has_positive_pivots and self._remainder.is_positive_definite

    @property
    def pivots(self) -> Array:
        """The pivot of each column, if M is positive definite. Their product is the determinant."""
        pivots = self._remainder.pivots
        for one in reversed(self._rounds):
            pivots = _merge_rows(one, one.pivots, pivots)
        return pivots

    @property
    def log_determinant(self) -> float:
        """The log of the absolute value of the determinant."""
        return float(np.log(np.abs(self.pivots)).sum())

    def solve(self, right: Array) -> Array:
        """Return M^-1 right, for a vector or a matrix ``right``."""
        eliminated_parts = []
        for one in self._rounds:
            eliminated_parts.append(right[one.eliminated])
            right = right[one.kept] - one.regression.T @ eliminated_parts[-1]
        solution = self._remainder.solve(right)
        for one, part in zip(reversed(self._rounds), reversed(eliminated_parts), strict=True):
            of_eliminated = (part.T / one.pivots).T
            if len(one.kept):
                of_eliminated -= one.regression @ solution
            solution = _merge_rows(one, of_eliminated, solution)
        return solution

    def inverse(self) -> Array:
        """Return M^-1 as a dense array."""
        return self.solve(np.eye(self.size)) if self._rounds else self._remainder.inverse.copy()

    def inverse_quadratic_forms(self, rows: sparse.csr_array) -> Array:
        """Return z' M^-1 z for each row z of a sparse matrix, without forming M^-1."""
        forms = np.zeros(rows.shape[0])
        for one in self._rounds:
            in_block = rows[:, one.eliminated]
            forms += in_block.multiply(in_block) @ (1.0 / one.pivots)
            rows = rows[:, one.kept] - in_block @ sparse.csr_array(one.regression)
        return forms + quadratic_forms(rows, self._remainder.inverse)

    def inverse_diagonal(self) -> Array:
        """Return the diagonal of M^-1."""
        if not self._rounds:
            return np.diag(self._remainder.inverse)
        if not len(self._rounds[0].kept):  # M is diagonal.
            return 1.0 / self._rounds[0].pivots
        return self.inverse_quadratic_forms(sparse.eye_array(self.size, format="csr"))


def _merge_rows(one: _Round, of_eliminated: Array, of_kept: Array) -> Array:
    """Put the rows for a round's two sets of columns back into their order before the round."""
    if not len(one.kept):
        return of_eliminated
    merged = np.empty((len(of_eliminated) + len(of_kept), *of_kept.shape[1:]))
    merged[one.eliminated] = of_eliminated
    merged[one.kept] = of_kept
    return merged

"""Matrices that are split into dense and sparse columns, and some fast products.

A factor with very many levels, such as a postcode, is called *wide*. Its indicator columns come
last in a design matrix, and are kept sparse. All columns before them are called *narrow*, and are
kept dense. The likelihoods build their Hessians (`SplitSquare`) and their gradients by policyholder
(`SplitMatrix`) in this form, one block of rows at a time.
"""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from credfit.numerics.jet import Array
from credfit.numerics.ragged import batches, expand_runs, sum_by

_MULTIPLICATIONS_PER_PIECE = 250_000  # BLAS does a product of this size in the cache, unthreaded.
_MIN_PIECE_LENGTH = 32  # Shorter pieces would cost more in overhead than they save.
_MAX_TRIPLETS = 1_000_000  # Past this many, duplicate entries are added up to bound the memory.
_ENTRIES_PER_BATCH = 500_000  # of the temporary arrays in `quadratic_forms`
_COST_OF_PAIR = 20  # Looking up one entry of a matrix takes as long as this many multiplications.

DenseOrSparse: TypeAlias = Any  # a numpy array or a scipy sparse array
# Entries of a sparse matrix: their values, their rows and their columns. Duplicates add up.
Triplets = tuple[Array, Array, Array]


def dot(left: Array, right: Array) -> float:
    """Return the inner product of two vectors without BLAS, whose threads are slow to wake."""
    return np.einsum("i,i", left, right)


def inner_products(left: Array, right: Array) -> Array:
    """Return left @ right.T, for two matrices with a few very long rows.

    The rows are cut into pieces that BLAS multiplies quickly, and the products are added up.
    """
    piece_length = _MULTIPLICATIONS_PER_PIECE // max(len(left) * len(right), 1)
    if not _MIN_PIECE_LENGTH <= piece_length <= left.shape[1]:
        return left @ right.T
    end_of_pieces = left.shape[1] // piece_length * piece_length
    left_pieces = left[:, :end_of_pieces].reshape(len(left), -1, piece_length)
    right_pieces = right[:, :end_of_pieces].reshape(len(right), -1, piece_length)
    by_piece = left_pieces.transpose(1, 0, 2) @ right_pieces.transpose(1, 2, 0)
    remainder = left[:, end_of_pieces:] @ right[:, end_of_pieces:].T
    return remainder + by_piece.sum(axis=0)


def scale_rows(matrix: DenseOrSparse, weights: Array) -> DenseOrSparse:
    """Return diag(weights) @ matrix, without the cost of a sparse product."""
    if not sparse.issparse(matrix):
        return matrix * weights[:, None]
    matrix = matrix.tocsr()
    if not matrix.has_canonical_format:  # scipy may sort the indices in place, so none are shared.
        matrix = matrix.copy()
    data = matrix.data * np.repeat(weights, np.diff(matrix.indptr))
    return sparse.csr_array((data, matrix.indices, matrix.indptr), matrix.shape)


def to_array(matrix: DenseOrSparse) -> Array:
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def quadratic_forms(rows: sparse.csr_array, matrix: Array) -> Array:
    """Return z' matrix z for each row z of a sparse matrix, and a symmetric ``matrix``.

    Short rows look up the entries for their pairs of columns. Long rows are multiplied out.
    """
    lengths = np.diff(rows.indptr).astype(np.intp)
    forms = np.zeros(len(lengths))
    if _COST_OF_PAIR * (lengths @ lengths) > rows.nnz * len(matrix):
        for batch in batches(np.full(len(lengths), len(matrix)), _ENTRIES_PER_BATCH):
            some_rows = rows[batch]
            forms[batch] = np.einsum("ij,ij->i", some_rows @ matrix, some_rows.toarray())
        return forms
    flat_matrix = matrix.ravel()
    for batch in batches(lengths * lengths, _ENTRIES_PER_BATCH):
        entries = slice(rows.indptr[batch.start], rows.indptr[batch.stop])
        columns = rows.indices[entries].astype(np.intp)
        values = rows.data[entries]
        row, place = expand_runs(lengths[batch])
        # Each entry is paired with those before it in its row. The matrix is symmetric, so these
        # pairs count twice.
        entry, earlier = expand_runs(place)
        earlier += (np.arange(len(row)) - place).take(entry)
        positions = (columns * len(matrix)).take(entry) + columns.take(earlier)
        with_earlier = sum_by(entry, values.take(earlier) * flat_matrix.take(positions), len(row))
        by_entry = values * (2.0 * with_earlier + values * matrix[columns, columns])
        forms[batch] = sum_by(row, by_entry, len(lengths[batch]))
    return forms


def _to_triplets(matrix: Array | sparse.sparray) -> Triplets:
    entries = sparse.coo_array(matrix)
    return entries.data, entries.row, entries.col


@dataclass(frozen=True)
class SplitSquare:
    """A symmetric matrix [[A, B], [B', C]], in which C belongs to the wide columns.

    A row of data has one level of a factor, and a policyholder has few, so C is very sparse.

    Attributes
    ----------
    narrow
        The dense rows [A, B], of shape (narrow columns, all columns).
    corner
        The block C, as sets of entries that are yet to be added up. Their rows and columns are
        numbered within C.
    """

    narrow: Array
    corner: tuple[Triplets, ...] = ()

    @classmethod
    def of(cls, square: Any, n_narrow: int) -> "SplitSquare":
        """Split a dense or sparse symmetric matrix after its first ``n_narrow`` columns."""
        narrow = square[:n_narrow].toarray() if sparse.issparse(square) else square[:n_narrow]
        if n_narrow >= square.shape[0]:
            return cls(narrow)
        return cls(narrow, (_to_triplets(square[n_narrow:, n_narrow:]),))

    @property
    def _n_wide(self) -> int:
        return self.narrow.shape[1] - len(self.narrow)

    def __add__(self, other: "SplitSquare") -> "SplitSquare":
        total = SplitSquare(self.narrow + other.narrow, self.corner + other.corner)
        # The first set of entries is not counted, because it may be the result of earlier merging.
        n_unmerged = sum(len(values) for values, _, _ in total.corner[1:])
        if n_unmerged > _MAX_TRIPLETS:
            return SplitSquare(total.narrow, (_to_triplets(total._corner_matrix()),))
        return total

    def with_leading(self, new_rows: Array) -> "SplitSquare":
        """Enlarge the matrix by new first rows, and by their transpose as new first columns.

        ``new_rows`` has the full width of the enlarged matrix.
        """
        n_new = len(new_rows)
        new_columns = new_rows[:, n_new : n_new + len(self.narrow)].T
        old_rows = np.hstack([new_columns, self.narrow])
        return SplitSquare(np.vstack([new_rows, old_rows]), self.corner)

    def add_to_row_and_column(self, i: int, vector: Array) -> None:
        """Add a vector in place to the narrow row i and to column i, so twice to entry (i, i)."""
        self.narrow[i] += vector
        self.narrow[:, i] += vector[: len(self.narrow)]

    def _corner_matrix(self) -> sparse.csr_array:
        shape = (self._n_wide, self._n_wide)
        if not self.corner:
            return sparse.csr_array(shape)
        values, rows, columns = map(np.concatenate, zip(*self.corner, strict=True))
        return sparse.csr_array((values, (rows, columns)), shape)

    def _to_sparse(self) -> sparse.csr_array:
        head, side = np.split(self.narrow, [len(self.narrow)], axis=1)
        return sparse.block_array([[head, side], [side.T, self._corner_matrix()]], format="csr")

    def toarray(self) -> Array:
        return self._to_sparse().toarray() if self._n_wide else self.narrow

    def transformed(self, transform: sparse.csr_array) -> Array:
        """Return transform @ self @ transform.T as a dense array."""
        if not self._n_wide:
            return transform @ (transform @ self.narrow).T
        return (transform @ self._to_sparse() @ transform.T).toarray()


@dataclass(frozen=True)
class SplitMatrix:
    """A matrix G with a row for each group, such as the gradient of each policyholder's term.

    Attributes
    ----------
    narrow
        The narrow columns, transposed: the shape is (narrow columns, groups).
    wide
        The wide columns as a sparse matrix of shape (groups, wide columns), or None without any.
    """

    narrow: Array
    wide: Any = None

    def scaled(self, weights: Array) -> "SplitMatrix":
        """Return diag(weights) @ G."""
        wide = None if self.wide is None else sparse.diags_array(weights) @ self.wide
        return SplitMatrix(self.narrow * weights, wide)

    def __add__(self, other: "SplitMatrix") -> "SplitMatrix":
        wide = None if self.wide is None else self.wide + other.wide
        return SplitMatrix(self.narrow + other.narrow, wide)

    def cross(self, other: "SplitMatrix") -> SplitSquare:
        """Return G' @ other, which must be symmetric or be one term of a symmetric sum.

        The block of wide rows and narrow columns is not computed, since symmetry implies it.
        """
        head = inner_products(self.narrow, other.narrow)
        if self.wide is None:
            return SplitSquare(head)
        side = (other.wide.T @ self.narrow.T).T
        return SplitSquare(np.hstack([head, side]), (_to_triplets(self.wide.T @ other.wide),))

    def split_gram(self, weights: Array) -> SplitSquare:
        """Return G' diag(weights) G."""
        if (weights < 0).any():
            return self.cross(self.scaled(weights))
        # BLAS multiplies a matrix by its own transpose at half the cost.
        root = self.scaled(np.sqrt(weights))
        return root.cross(root)

    def gram(self, weights: Array) -> Array:
        """Return G' diag(weights) G as a dense array."""
        return self.split_gram(weights).toarray()

    def premultiplied(self, matrix: Any) -> "SplitMatrix":
        """Return matrix @ G, for a dense or sparse matrix."""
        wide = None if self.wide is None else sparse.csr_array(matrix) @ self.wide
        return SplitMatrix((matrix @ self.narrow.T).T, wide)

    def transposed_dot(self, vector: Array) -> Array:
        """Return G' vector."""
        head = self.narrow @ vector
        return head if self.wide is None else np.concatenate([head, self.wide.T @ vector])

    def toarray(self) -> Array:
        if self.wide is None:
            return self.narrow.T
        return np.hstack([self.narrow.T, self.wide.toarray()])

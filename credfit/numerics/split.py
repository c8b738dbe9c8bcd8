"""Matrices whose narrow columns are dense, and whose columns for wide factors are sparse."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from credfit.numerics.jet import Array

_SMALL_PRODUCT = 250_000
_MOST_ENTRIES = 1_000_000  # past which those in one place are added up

Entries = tuple[Array, Array, Array]


def dot(left: Array, right: Array) -> float:
    """Of two vectors, without BLAS, whose threads take longer to wake than the product does."""
    return np.einsum("i,i", left, right)


def inner_products(left: Array, right: Array) -> Array:
    """left @ right.T for few long rows, in pieces that BLAS multiplies in the cache, unthreaded."""
    piece = _SMALL_PRODUCT // max(len(left) * len(right), 1)
    whole = left.shape[1] // piece * piece if piece >= 32 else 0
    product = left[:, whole:] @ right[:, whole:].T
    if whole:
        a, b = (m[:, :whole].reshape(len(m), -1, piece) for m in (left, right))
        product += (a.transpose(1, 0, 2) @ b.transpose(1, 2, 0)).sum(axis=0)
    return product


def scale_rows(matrix: sparse.csr_array, weights: Array) -> sparse.csr_array:
    """Return diag(weights) @ matrix, without the cost of a sparse product."""
    data = matrix.data * np.repeat(weights, np.diff(matrix.indptr))
    return sparse.csr_array((data, matrix.indices, matrix.indptr), matrix.shape)


def _entries(matrix: Any) -> tuple[Entries]:
    found = sparse.coo_array(matrix)
    return ((found.data, found.row, found.col),)


@dataclass(frozen=True)
class SplitSquare:
    """A symmetric matrix, as the rows of its narrow columns and the ``corner`` of the wide ones.

    A row has one level of a factor, and a policyholder few, so the corner is all but diagonal. It
    is the sum of runs of entries: values, with their rows and columns in the corner.
    """

    narrow: Array
    corner: tuple[Entries, ...] = ()

    @classmethod
    def of(cls, square: Any, narrow: int) -> "SplitSquare":
        """Split a dense or sparse symmetric matrix after its first ``narrow`` columns."""
        rows = square[:narrow].toarray() if sparse.issparse(square) else square[:narrow]
        return cls(rows, _entries(square[narrow:, narrow:]) if narrow < square.shape[0] else ())

    def __add__(self, other: "SplitSquare") -> "SplitSquare":
        total = SplitSquare(self.narrow + other.narrow, self.corner + other.corner)
        if len(total.corner) > 1 and sum(len(run[0]) for run in total.corner[1:]) > _MOST_ENTRIES:
            return SplitSquare(total.narrow, _entries(total._corner()))
        return total

    def led_by(self, top: Array) -> "SplitSquare":
        """With these rows above it, and their transpose to its left."""
        left = top[:, len(top) : len(top) + len(self.narrow)].T
        return SplitSquare(np.vstack([top, np.hstack([left, self.narrow])]), self.corner)

    def add_both_ways(self, i: int, line: Array) -> None:
        """To the row and to the column of a narrow index."""
        self.narrow[i] += line
        self.narrow[:, i] += line[: len(self.narrow)]

    def _corner(self) -> Any:
        shape = (self.narrow.shape[1] - len(self.narrow),) * 2
        if not self.corner:
            return sparse.csr_array(shape)
        values, rows, columns = map(np.concatenate, zip(*self.corner, strict=True))
        return sparse.csr_array((values, (rows, columns)), shape)

    def _as_sparse(self) -> Any:
        head, side = np.split(self.narrow, [len(self.narrow)], axis=1)
        return sparse.block_array([[head, side], [side.T, self._corner()]], format="csr")

    def toarray(self) -> Array:
        is_dense = len(self.narrow) == self.narrow.shape[1]
        return self.narrow if is_dense else self._as_sparse().toarray()

    def between(self, rows: Any) -> Array:
        """rows @ self @ rows.T for a sparse matrix, as a dense one."""
        if len(self.narrow) == self.narrow.shape[1]:
            return rows @ (rows @ self.narrow).T
        return (rows @ self._as_sparse() @ rows.T).toarray()


@dataclass(frozen=True)
class SplitMatrix:
    """A matrix with a row for each group: narrow columns, stored transposed, then sparse ones."""

    narrow: Array
    wide: Any = None

    def scaled(self, weights: Array) -> "SplitMatrix":
        wide = None if self.wide is None else sparse.diags_array(weights) @ self.wide
        return SplitMatrix(self.narrow * weights, wide)

    def __add__(self, other: "SplitMatrix") -> "SplitMatrix":
        wide = None if self.wide is None else self.wide + other.wide
        return SplitMatrix(self.narrow + other.narrow, wide)

    def cross(self, other: "SplitMatrix") -> SplitSquare:
        """self' other, where that is symmetric or is a term of a symmetric sum."""
        head = inner_products(self.narrow, other.narrow)
        if self.wide is None:
            return SplitSquare(head)
        side = (other.wide.T @ self.narrow.T).T
        return SplitSquare(np.hstack([head, side]), _entries(self.wide.T @ other.wide))

    def split_gram(self, weights: Array) -> SplitSquare:
        """self' diag(weights) self, at half the cost where the weights are not negative."""
        if (weights < 0).any():
            return self.cross(self.scaled(weights))
        root = self.scaled(np.sqrt(weights))
        return root.cross(root)

    def gram(self, weights: Array) -> Array:
        return self.split_gram(weights).toarray()

    def premultiplied(self, matrix: Any) -> "SplitMatrix":
        """matrix @ self, for a dense or sparse matrix."""
        wide = None if self.wide is None else sparse.csr_array(matrix) @ self.wide
        return SplitMatrix((matrix @ self.narrow.T).T, wide)

    def transposed_dot(self, vector: Array) -> Array:
        head = self.narrow @ vector
        return head if self.wide is None else np.concatenate([head, self.wide.T @ vector])

    def toarray(self) -> Array:
        if self.wide is None:
            return self.narrow.T
        return np.hstack([self.narrow.T, self.wide.toarray()])

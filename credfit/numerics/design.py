"""A design matrix whose factors stay integer codes.

Its columns are the dense ones, led by a column of ones, and then one indicator for every level
of every coded part. Contrasts are a linear map on the coefficients and never touch the rows.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from credfit.numerics.jet import Array

WIDE = 64  # past this many levels a part's sums by policyholder are kept sparse


@dataclass(frozen=True)
class Coded:
    """Indicators of ``size`` levels, each times ``values`` if there are any."""

    codes: Array
    size: int
    values: Array | None = None

    def scaled(self, weights: Array) -> Array:
        return weights if self.values is None else weights * self.values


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

    def cross(self, other: "SplitMatrix") -> Array:
        """self' other, as a dense matrix."""
        corner = self.narrow @ other.narrow.T
        if self.wide is None:
            return corner
        return np.block(
            [
                [corner, (other.wide.T @ self.narrow.T).T],
                [self.wide.T @ other.narrow.T, (self.wide.T @ other.wide).toarray()],
            ]
        )

    def gram(self, weights: Array) -> Array:
        """self' diag(weights) self, at half the cost where the weights are not negative."""
        if (weights < 0).any():
            return self.cross(self.scaled(weights))
        root = self.scaled(np.sqrt(weights))
        return root.cross(root)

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


@dataclass(frozen=True)
class Design:
    """``dense`` has a row for each column. Wide parts come last in ``coded``."""

    dense: Array
    coded: tuple[Coded, ...] = ()

    def __len__(self) -> int:
        return self.dense.shape[1]

    @property
    def width(self) -> int:
        return len(self.dense) + sum(part.size for part in self.coded)

    def _placed(self) -> Iterator[tuple[slice, Coded]]:
        start = len(self.dense)
        for part in self.coded:
            yield slice(start, start + part.size), part
            start += part.size

    def take(self, rows: Any) -> "Design":
        """Some of the rows. A slice is a block to compute on, so its codes are made indexable."""
        is_block = isinstance(rows, slice)
        coded = tuple(
            Coded(
                part.codes[rows].astype(np.intp) if is_block else part.codes[rows],
                part.size,
                None if part.values is None else part.values[rows],
            )
            for part in self.coded
        )
        return Design(self.dense[:, rows], coded)

    def led_by(self, column: Array) -> "Design":
        return Design(np.vstack([column, self.dense]), self.coded)

    def typical_squares(self) -> Array:
        """The mean square of each column, over the rows on which it is in force."""
        n = max(len(self), 1)
        coded = [
            np.full(part.size, 1.0 if part.values is None else part.values @ part.values / n)
            for part in self.coded
        ]
        return np.concatenate([(self.dense**2).sum(axis=1) / n, *coded])

    def dot(self, coefficients: Array) -> Array:
        """The matrix times a vector, or times a matrix (a row for each of its columns)."""
        total = coefficients[: len(self.dense)].T @ self.dense
        for columns, part in self._placed():
            total += part.scaled(coefficients[columns].T.take(part.codes, axis=-1))
        return total

    def transposed_dot(self, vector: Any) -> Array:
        vector = np.broadcast_to(vector, len(self))
        sums = [np.bincount(part.codes, part.scaled(vector), part.size) for part in self.coded]
        return np.concatenate([self.dense @ vector, *sums])

    def gram(self, weights: Any) -> Array:
        """The matrix's transpose times diag(weights) times the matrix."""
        weights = np.broadcast_to(weights, len(self))
        weighted = self.dense * weights
        k = len(weighted)
        lower = np.zeros((self.width, self.width))
        lower[:k, :k] = weighted @ self.dense.T
        placed = list(self._placed())
        for i, (columns, part) in enumerate(placed):
            codes = part.codes.astype(np.intp, copy=False)
            for j in range(k):
                lower[columns, j] = np.bincount(codes, part.scaled(weighted[j]), part.size)
            own = part.scaled(weights)
            np.fill_diagonal(
                lower[columns, columns], np.bincount(codes, part.scaled(own), part.size)
            )
            for earlier, other in placed[:i]:
                pairs = codes * other.size + other.codes
                table = np.bincount(pairs, other.scaled(own), part.size * other.size)
                lower[columns, earlier] = table.reshape(part.size, other.size)
                lower[earlier, columns] = lower[columns, earlier].T
        lower[:k, k:] = lower[k:, :k].T
        return lower

    def sums_by(self, owner: Array, weights: Any, size: int, spare: int = 0) -> SplitMatrix:
        """The weighted sum of the rows of each owner, after ``spare`` columns left to fill."""
        weights = np.broadcast_to(weights, len(self))
        narrow = [part for part in self.coded if part.size <= WIDE]
        whole = np.empty((spare + len(self.dense) + sum(part.size for part in narrow), size))
        sums = whole[spare:]
        for j, column in enumerate(self.dense):
            sums[j] = np.bincount(owner, column * weights, size)
        wide = []
        for columns, part in self._placed():
            if part.size <= WIDE:
                cells = part.codes.astype(np.intp, copy=False) * size + owner
                table = np.bincount(cells, part.scaled(weights), part.size * size)
                sums[columns] = table.reshape(part.size, size)
            else:
                entries = (part.scaled(weights), (owner, part.codes))
                wide.append(sparse.csr_array(entries, shape=(size, part.size)))
        return SplitMatrix(whole, sparse.hstack(wide, format="csr") if wide else None)

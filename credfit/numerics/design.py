"""A design matrix whose factors stay integer codes.

Its columns are the dense ones, led by a column of ones, and then one indicator for every level
of every coded part. Contrasts are a linear map on the coefficients and never touch the rows.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import sparse

from credfit.numerics.basis import Basis
from credfit.numerics.jet import Array
from credfit.numerics.ragged import sum_by
from credfit.numerics.split import SplitMatrix, SplitSquare, inner_products

WIDE = 64  # past this many levels a part's sums by policyholder are kept sparse
_MOST_CELLS = 2_048


def _add_at(table: Array, places: Array, values: Array) -> None:
    # An unpickled dtype, as on a Dask worker, is only a copy of float64, and misses the fast path.
    np.add.at(table, places, np.asarray(values, dtype=float).view(np.float64))


@lru_cache(maxsize=64)
def _levels_of_cells(sizes: tuple[int, ...]) -> tuple[Array, Any]:
    """Each cell's column in each factor, and the matrix from cells to all those columns."""
    cells = np.arange(math.prod(sizes))
    columns = np.array(np.unravel_index(cells, sizes)) + (np.cumsum(sizes) - sizes)[:, None]
    if len(sizes) == 1:
        return columns, None
    indicators = np.zeros((sum(sizes), len(cells)))
    indicators[columns, cells] = 1.0
    return columns, indicators


@dataclass(frozen=True)
class Coded:
    """The indicators of one or more factors, each times ``values`` if there are any.

    A code stands for a cell of all these factors, so that one pass over the rows serves them all.
    """

    codes: Array
    sizes: tuple[int, ...]
    values: Array | None = None

    @property
    def size(self) -> int:
        return sum(self.sizes)

    @property
    def cells(self) -> int:
        return math.prod(self.sizes)

    @property
    def is_wide(self) -> bool:
        return self.sizes[0] > WIDE

    def take(self, rows: Any, is_block: bool) -> "Coded":
        codes = self.codes[rows].astype(np.intp) if is_block else self.codes[rows]
        return Coded(codes, self.sizes, None if self.values is None else self.values[rows])

    def scaled(self, weights: Array) -> Array:
        return weights if self.values is None else weights * self.values

    def by_cell(self, weights: Array) -> Array:
        return np.bincount(self.codes, self.scaled(weights), self.cells)

    def by_level(self, by_cell: Array) -> Array:
        indicators = _levels_of_cells(self.sizes)[1]
        return by_cell if indicators is None else indicators @ by_cell

    def square(self, by_cell: Array) -> Array:
        columns = _levels_of_cells(self.sizes)[0]
        pairs = columns[:, None] * self.size + columns
        weights = np.broadcast_to(by_cell, pairs.shape).ravel()
        return np.bincount(pairs.ravel(), weights, self.size**2).reshape(self.size, self.size)


def packed(parts: list[Coded]) -> tuple[Coded, ...]:
    """With neighbouring narrow factors sharing one code."""
    packs: list[Coded] = []
    for part in parts:
        last = packs[-1] if packs else None
        is_plain = last is not None and last.values is None and part.values is None
        if (
            last is not None
            and is_plain
            and not part.is_wide
            and last.cells * part.cells <= _MOST_CELLS
        ):
            codes = last.codes.astype(np.int16) * np.int16(part.cells) + part.codes
            packs[-1] = Coded(codes, last.sizes + part.sizes)
        else:
            packs.append(part)
    return tuple(packs)


def _placed(parts: Sequence[Coded], start: int = 0) -> Iterator[tuple[slice, Coded]]:
    for part in parts:
        yield slice(start, start + part.size), part
        start += part.size


def _narrow(parts: Sequence[Coded]) -> int:
    return sum(part.size for part in parts if not part.is_wide)


@dataclass(frozen=True)
class Deviations:
    """The rows of a design, each less a reference row.

    Attributes
    ----------
    numeric_columns
        The positions of the dense columns in which some row differs from its reference.
    numeric
        The differences in those columns, with a row for each column.
    changed_rows
        The rows that differ from their reference in the columns of the factors' levels.
    levels
        The differences in those rows and columns.
    """

    numeric_columns: Array
    numeric: Array
    changed_rows: Array
    levels: sparse.csr_array


@dataclass(frozen=True)
class Design:
    """``dense`` has a row for each column. Wide parts come last in ``coded``.

    The columns of the penalised terms' ``bases`` stand apart, and are not in its ``width``.
    """

    dense: Array
    coded: tuple[Coded, ...] = ()
    bases: tuple[Basis, ...] = ()

    def __len__(self) -> int:
        return self.dense.shape[1]

    @property
    def width(self) -> int:
        return len(self.dense) + sum(part.size for part in self.coded)

    @property
    def narrow(self) -> int:
        """The number of columns before those of the wide parts."""
        return len(self.dense) + _narrow(self.coded)

    def _placed(self) -> Iterator[tuple[slice, Coded]]:
        return _placed(self.coded, len(self.dense))

    def take(self, rows: Any) -> "Design":
        """Some of the rows. A slice is a block to compute on, so its codes are made indexable."""
        is_block = isinstance(rows, slice)
        coded = tuple(part.take(rows, is_block) for part in self.coded)
        dense = self.dense[:, rows] if is_block else self.dense.take(rows, axis=1)
        return Design(dense, coded, tuple(basis.take(rows) for basis in self.bases))

    def led_by(self, column: Array) -> "Design":
        return Design(np.vstack([column, self.dense]), self.coded)

    def absolute(self) -> "Design":
        coded = (p if p.values is None else replace(p, values=np.abs(p.values)) for p in self.coded)
        return Design(np.abs(self.dense), tuple(coded))

    def squared(self) -> "Design":
        coded = (p if p.values is None else replace(p, values=p.values**2) for p in self.coded)
        return Design(self.dense**2, tuple(coded))

    def _level_matrix(self, rows: Array) -> sparse.csr_array:
        """Return the columns of the factors' levels in these rows, as a sparse matrix."""
        matrix = sparse.csr_array((len(rows), self.width - len(self.dense)))
        for place, part in _placed(self.coded):
            columns = _levels_of_cells(part.sizes)[0].T[part.codes[rows]] + place.start
            values = np.ones(len(rows)) if part.values is None else part.values[rows]
            starts = np.arange(len(rows) + 1) * len(part.sizes)
            entries = np.repeat(values, len(part.sizes)), columns.ravel(), starts
            matrix = matrix + sparse.csr_array(entries, matrix.shape)
        return matrix

    def deviations_from(self, reference: Array) -> Deviations:
        """Subtract from each row i the row ``reference[i]``."""
        numeric = self.dense - self.dense.take(reference, axis=1)
        numeric_columns = np.flatnonzero(numeric.any(axis=1))
        differs = np.zeros(len(self), dtype=bool)
        for part in self.coded:
            differs |= part.codes != part.codes.take(reference)
            if part.values is not None:
                differs |= part.values != part.values.take(reference)
        rows = np.flatnonzero(differs)
        levels = self._level_matrix(rows) - self._level_matrix(reference[rows])
        return Deviations(numeric_columns, numeric[numeric_columns], rows, levels)

    def typical_squares(self) -> Array:
        """The mean square of each column, over the rows on which it is in force."""
        n = max(len(self), 1)
        coded = [
            np.full(part.size, 1.0 if part.values is None else part.values @ part.values / n)
            for part in self.coded
        ]
        return np.concatenate([(self.dense**2).sum(axis=1) / n, *coded])

    def dot(self, coefficients: Array) -> Array:
        """The matrix times a vector, or times a matrix (a row for each of its columns).

        A vector that is longer than the width goes on with the coefficients of the bases.
        """
        total = coefficients[: len(self.dense)].T @ self.dense
        for columns, part in self._placed():
            by_cell = coefficients[columns][_levels_of_cells(part.sizes)[0]].sum(axis=0)
            total += part.scaled(by_cell.T.take(part.codes, axis=-1))
        start = self.width
        for basis in self.bases if len(coefficients) > start else ():
            total += basis.dot(coefficients[start : (start := start + basis.size)])
        return total

    def transposed_dot(self, vector: Any) -> Array:
        vector = np.ascontiguousarray(np.broadcast_to(vector, len(self)))
        sums = [part.by_level(part.by_cell(vector)) for part in self.coded]
        return np.concatenate([self.dense @ vector, *sums])

    def split_gram(self, weights: Any) -> SplitSquare:
        """X' diag(weights) X. The first dense column must be the ones."""
        weighted = self.dense * weights
        by_cell = [np.column_stack([p.by_cell(column) for column in weighted]) for p in self.coded]
        side = [part.by_level(sums).T for part, sums in zip(self.coded, by_cell, strict=True)]
        levels = level_gram(self.coded, weighted[0], [sums[:, 0] for sums in by_cell])
        return levels.led_by(np.hstack([inner_products(weighted, self.dense), *side]))

    def gram(self, weights: Any) -> Array:
        return self.split_gram(weights).toarray()

    def sums_by(self, owner: Array, weights: Any, size: int, spare: int = 0) -> SplitMatrix:
        """The weighted sum of the rows of each owner, after ``spare`` columns left to fill."""
        weights = np.broadcast_to(weights, len(self))
        whole, wide = np.zeros((spare + self.narrow, size)), []
        for j, column in enumerate(self.dense, start=spare):
            whole[j] = np.bincount(owner, column * weights, size)
        for columns, part in self._placed():
            scaled = np.ascontiguousarray(part.scaled(weights))
            if part.is_wide:
                wide.append(
                    sparse.csr_array((scaled, (owner, part.codes)), shape=(size, part.size))
                )
                continue
            for levels in _levels_of_cells(part.sizes)[0] + spare + columns.start:
                _add_at(whole.ravel(), (levels * size).take(part.codes) + owner, scaled)
        return SplitMatrix(whole, sparse.hstack(wide, format="csr") if wide else None)


def _cross(one: Coded, other: Coded, weights: Array) -> Array:
    """The weighted count of each pair of levels."""
    table = np.zeros(one.size * other.size)
    for rows in _levels_of_cells(one.sizes)[0]:
        starts = (rows * other.size).take(one.codes)
        for columns in _levels_of_cells(other.sizes)[0]:
            _add_at(table, starts + columns.take(other.codes), weights)
    return table.reshape(one.size, other.size)


def level_gram(parts: Sequence[Coded], weights: Array, by_cell: list[Array]) -> SplitSquare:
    """The weighted products of the parts' columns, given each part's `by_cell` of the weights."""
    placed, narrow = list(_placed(parts)), _narrow(parts)
    gram, entries = np.empty((narrow, sum(part.size for part in parts))), []
    for i, (columns, part) in enumerate(placed):
        own = part.scaled(weights)
        squares = by_cell[i] if part.values is None else part.by_cell(own)
        for earlier, other in placed[:i]:
            if other.is_wide:
                a, b = (
                    p.codes.astype(np.intp) + c.start - narrow
                    for c, p in ((earlier, other), placed[i])
                )
                entries += [(other.scaled(own), *pair) for pair in ((a, b), (b, a))]
            else:
                gram[earlier, columns] = _cross(other, part, other.scaled(own))
        if part.is_wide:
            levels = np.arange(columns.start, columns.stop) - narrow
            entries.append((squares, levels, levels))
        else:
            gram[columns, columns] = part.square(squares)
            gram[columns, : columns.start] = gram[: columns.start, columns].T
    return SplitSquare(gram, tuple(entries))


def pair_gram(parts: Sequence[Coded], one: Array, other: Array, weights: Array) -> SplitSquare:
    """The weighted products of the indicators in pairs of rows, taken both ways."""
    narrow, width = _narrow(parts), sum(part.size for part in parts)
    rows = np.concatenate([one, other])
    own = (_levels_of_cells(p.sizes)[0].take(p.codes[rows], 1) + c.start for c, p in _placed(parts))
    right = np.roll(left := np.vstack([*own]), len(one), axis=1)
    wide, weights = len(left) - sum(part.is_wide for part in parts), np.tile(weights, 2)
    places = (left[:wide, None] * width + right).ravel()
    gram = sum_by(places, np.tile(weights, wide * len(right)), narrow * width)
    corner = tuple((weights, a - narrow, b - narrow) for a in left[wide:] for b in right[wide:])
    return SplitSquare(gram.reshape(narrow, width), corner)

"""Credibility terms and smooths, once they have seen the data."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from credfit.numerics.basis import Basis, uniform_splines
from credfit.numerics.jet import Array

MAX_LEVELS = 2_000_000
LEAST_K, MOST_K = 4, 50
MAP_POINTS = 41  # along each side of a surface


@dataclass(frozen=True)
class Credibility:
    """A coefficient for each combination of levels that the fit saw.

    Those are the sorted ``cells``: places in a table whose ``shape`` has an axis for each factor.
    """

    name: str
    factors: tuple[int, ...]
    shape: tuple[int, ...]
    cells: Array

    @property
    def size(self) -> int:
        return len(self.cells)

    def basis(self, inputs: Sequence[Array]) -> Basis:
        """A level that the fit never saw has the code -1, and a row of zeros."""
        if len(inputs) == 1 and self.size == self.shape[0]:
            return Basis(np.where(inputs[0] < 0, np.intp(self.size), inputs[0]), self.size)
        cell = cells_of(inputs, self.shape)
        place = np.minimum(np.searchsorted(self.cells, cell), self.size - 1)
        return Basis(np.where(self.cells[place] == cell, place, self.size), self.size)


def cells_of(codes: Sequence[Array], shape: tuple[int, ...]) -> Array:
    cells = np.ravel_multi_index(tuple(codes), shape, mode="clip")
    return np.where(np.min(codes, axis=0) < 0, -1, cells)


@dataclass(frozen=True)
class Smooth:
    """The products of k cubic B-splines over the range of each factor (Eilers and Marx 1996).

    ``occupied`` are the points of a surface's grid that are nearest to some row of the fit.
    """

    name: str
    factors: tuple[int, ...]
    k: int
    low: tuple[float, ...]
    high: tuple[float, ...]
    is_whole: bool  # whether its inputs are whole numbers
    occupied: tuple[int, ...] = ()

    @property
    def size(self) -> int:
        return self.k ** len(self.factors)

    def basis(self, inputs: Sequence[Array]) -> Basis:
        """Beyond the range it stays as at the boundary."""
        inputs = [np.ravel(x) for x in inputs]
        codes, distinct = pd.factorize(
            inputs[0] if len(inputs) == 1 else inputs[0] + 1j * inputs[1]
        )
        n, size = len(distinct), 4 ** len(inputs)
        columns, values = np.zeros((n, 1), dtype=np.intp), np.ones((n, 1))
        for x, low, high in zip((distinct.real, distinct.imag), self.low, self.high, strict=False):
            places, heights = uniform_splines(x, low, high, self.k)
            shape = n, 4 * columns.shape[1]
            columns = (self.k * columns[:, :, None] + places[:, None]).reshape(shape)
            values = (values[:, :, None] * heights[:, None]).reshape(shape)
        entries = values.ravel(), columns.ravel(), size * np.arange(n + 1)
        return Basis(codes, self.size, sparse.csr_array(entries, shape=(n, self.size)))

    def is_beyond(self, inputs: Sequence[Array]) -> Array:
        ends = zip(inputs, self.low, self.high, strict=True)
        return np.ravel(np.any([(x < low) | (x > high) for x, low, high in ends], axis=0))

    def directions(self) -> tuple[Array, Array]:
        """The straight ones that are free, and others in which the penalty is a sum of squares."""
        bends, one = np.diff(np.eye(self.k), 2, axis=0), np.ones(self.k)
        penalty, line = bends.T @ bends, np.linspace(-1.0, 1.0, self.k)
        free: list[Array] = [line]
        if len(self.factors) == 2:
            penalty = np.kron(penalty, np.eye(self.k)) + np.kron(np.eye(self.k), penalty)
            free = [np.kron(line, one), np.kron(one, line), np.kron(line, line)]
        values, vectors = np.linalg.eigh(penalty)
        null = len(free) + 1
        return np.transpose(free), vectors[:, null:] / np.sqrt(values[null:])

    def rows_between_knots(self, inputs: Sequence[Array]) -> Array:
        ends = zip(inputs, self.low, self.high, strict=True)
        return np.array([np.histogram(x, self.k - 3, (low, high))[0] for x, low, high in ends])

    def nearest_points(self, inputs: Sequence[Array]) -> Array:
        ends = zip(inputs, self.low, self.high, strict=True)
        x, y = (np.rint((np.ravel(v) - a) / (b - a) * (MAP_POINTS - 1)) for v, a, b in ends)
        return pd.unique((x * MAP_POINTS + y).astype(np.intp))

    @property
    def lists_whole_numbers(self) -> bool:
        """Whether the grid of a curve has every value that its input can take."""
        return self.is_whole and self.high[0] - self.low[0] <= 1_000

    def grid(self) -> pd.Index:
        """Even steps over the range, or every whole number of a curve that has few."""
        points = 101 if len(self.factors) == 1 else MAP_POINTS
        axes: list[Any] = [
            np.linspace(a, b, points) for a, b in zip(self.low, self.high, strict=True)
        ]
        if len(axes) > 1:
            return pd.MultiIndex.from_product(axes)
        if self.lists_whole_numbers:
            return pd.Index(np.arange(self.low[0], self.high[0] + 1.0))
        return pd.Index(axes[0])


Penalised: TypeAlias = Credibility | Smooth


def variance_name(term: Penalised) -> str:
    return f"var({term.name})"

"""Coefficients that vary by risk: their likelihood, and Hachemeister's iteration.

The varying columns Z are whitened, so that the average risk's Z' W Z is the identity.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from credfit.linear.algebra.risks import Columns
from credfit.numerics.jet import Array, Value
from credfit.numerics.parameters import Parameter, Signed, StructuralParameters, Values

_MOST_ROUNDS = 20_000


def transposed(matrices: Array) -> Array:
    return np.swapaxes(matrices, -1, -2)


def _ridge(axes: Array) -> Array:
    """The symmetric matrices that vanish on every risk's own axes, and so escape the likelihood."""
    size = axes.shape[1]
    projections = (axes @ transposed(axes)).reshape(len(axes), -1)
    products = (projections.T @ projections).reshape((size,) * 4)
    units = np.eye(size * size).reshape(-1, size, size)[np.flatnonzero(np.tri(size))]
    units = units + transposed(units)
    squares, vectors = np.linalg.eigh(np.einsum("aij,ikjl,bkl->ab", units, products, units))
    return np.einsum("an,aij->nij", vectors[:, squares < 1e-10 * squares[-1]], units)


class Regression:
    """Each risk's rows, reduced to as many as it has varying coefficients.

    ``whitening`` takes whitened coefficients to those of ``varying``, given by design column.
    ``ridge`` has the changes of their covariance that the likelihood cannot see.
    """

    def __init__(self, columns: Columns, varying: Array) -> None:
        rows = columns.rows
        gram = varying.T @ columns.gram[1:, 1:] @ varying / rows.n_groups
        ridge = 1e-9 * np.diag(gram) + (np.diag(gram) == 0)  # one row may be priced as it stands
        self.whitening = np.linalg.inv(np.linalg.cholesky(gram + np.diag(ridge))).T
        varying = varying @ self.whitening
        sums = [columns.sums(rows.volume * z).toarray() for z in rows.design.dot(varying)]
        cross = np.stack(sums, axis=1)
        squares, axes = np.linalg.eigh(cross[:, :, 1:] @ varying)
        is_seen = squares > 1e-10 * squares[:, -1:]
        self.is_full = is_seen.all(axis=1)
        self.ridge = axes[:0] if self.is_full.any() else _ridge(axes * is_seen[:, None])
        length = np.sqrt(np.where(is_seen, squares, 1.0))[:, :, None]
        self._roots = transposed(axes) * length * is_seen[:, :, None]
        self._reduced = transposed(axes) @ cross / length * is_seen[:, :, None]
        flat = self._reduced.reshape(-1, cross.shape[2])
        self._within = columns.gram - flat.T @ flat
        self.within_variance = self._within[0, 0] / max(len(rows) - is_seen.sum(), 1)
        self.freedom = len(rows) - is_seen.sum()

    def reduce(self, ratios: tuple[float, ...]) -> tuple[Array, float]:
        """``ratios`` is the whitened covariance over sigma2, row by row."""
        size = len(self.whitening)
        spread = self._roots @ np.reshape(ratios, (size, size)) @ transposed(self._roots)
        root = np.linalg.cholesky(spread + np.eye(size))
        matrix = self._within
        solved: list[Array] = []
        for j in range(size):  # forward substitution, for all risks at once
            known = sum(root[:, j, i, None] * solved[i] for i in range(j))
            solved.append((self._reduced[:, j] - known) / root[:, j, j, None])
            matrix = matrix + solved[j].T @ solved[j]
        return matrix, 2.0 * np.log(np.diagonal(root, axis1=1, axis2=2)).sum()

    @cached_property
    def own_noise(self) -> Array:
        """Over sigma2, the covariance of the own fit of each risk that has one."""
        inverse = np.linalg.inv(self._roots[self.is_full])
        return inverse @ transposed(inverse)

    def iterate(self, sigma2: float) -> tuple[Array, bool]:
        """The whitened covariance, from the risks with a fit of their own, and if it settled."""
        own = np.linalg.solve(self._roots[self.is_full], self._reduced[self.is_full][:, :, :1])
        noise, count = sigma2 * self.own_noise, len(own)
        between = np.atleast_2d(np.cov(own[:, :, 0].T))
        for _ in range(_MOST_ROUNDS):
            precision = np.linalg.inv(between + noise)
            gap = own - np.linalg.solve(precision.sum(axis=0), (precision @ own).sum(axis=0))
            update = between @ (precision @ gap)[:, :, 0].T @ gap[:, :, 0] / (count - 1)
            change, between = np.abs(update + update.T - 2 * between).max(), (update + update.T) / 2
            if change < 1e-10 * (sigma2 + np.abs(between).max()):
                return between, True
        return between, False


def entry_name(first: str, second: str) -> str:
    return f"cov_re[{first}, {second}]"


def entries(names: list[str]) -> dict[str, tuple[int, int]]:
    """The lower triangle of ``cov_re``, by parameter name."""
    return {entry_name(names[j], names[i]): (i, j) for i in range(len(names)) for j in range(i + 1)}


def as_matrix(values: Values, names: list[str]) -> Array:
    matrix = np.zeros((len(names),) * 2)
    for name, (i, j) in entries(names).items():
        matrix[i, j] = matrix[j, i] = values[name]
    return matrix


class CholeskyParameters(StructuralParameters):
    """The coordinates are the Cholesky factor of the whitened covariance over sigma2.

    Their signs are free, so a singular covariance is an ordinary optimum. The working values
    also hold that whitened matrix, as "whitened".
    """

    def __init__(
        self,
        parameters: list[Parameter],
        held: dict[str, float],
        names: list[str],
        colouring: Array,
        ridge: Array,
    ) -> None:
        first, *others = parameters
        super().__init__([first, *(replace(p, scale=Signed(-1e9, 1e9)) for p in others)], held)
        self._names, self._entries, self._colouring = names, entries(names), colouring
        self.ridge = colouring @ ridge @ colouring.T

    def settled(self, values: Values) -> dict[str, float]:
        """The entries that move along the ridge, at its point with the least covariances."""
        scale = np.linalg.norm(self._colouring, axis=1)
        units, found = np.outer(scale, scale), as_matrix(values, self._names)
        ridge = self.ridge / units
        moves = np.abs(ridge).max(axis=0) > 1e-6
        weights = np.where(np.eye(len(scale)), 1e-6, 1.0)  # the variances decide only what is left
        system = (ridge * weights).reshape(len(ridge), -1).T
        steps = np.linalg.lstsq(system, -(found / units * weights).ravel(), None)[0]
        change, low, high = np.tensordot(steps, self.ridge, 1), 0.0, 2.0
        for _ in range(50):  # as far as the matrix stays a covariance
            share = min((low + high) / 2, 1.0)
            is_valid = np.linalg.eigvalsh((found + share * change) / units)[0] >= 0
            low, high = (share, high) if is_valid else (low, share)
        matrix = found + low * change
        return {name: matrix[place] for name, place in self._entries.items() if moves[place]}

    def whitened(self, values: Values) -> Array:
        whitening = np.linalg.inv(self._colouring)
        return whitening @ as_matrix(values, self._names) @ whitening.T / values["sigma2"]

    def linked(self, values: Values) -> Values:
        if self._entries.keys() <= self.held.keys():
            return values | {"whitened": self.whitened(values)}
        root = np.full(self._colouring.shape, 0.0, dtype=object)
        for name, place in self._entries.items():
            root[place] = values[name]
        coloured = self._colouring.astype(object) @ root
        natural: Array = coloured @ coloured.T
        scaled: dict[str, Value] = {
            n: natural[at] * values["sigma2"] for n, at in self._entries.items()
        }
        return values | scaled | {"whitened": root @ root.T}

    def unlinked(self, values: Values) -> Values:
        squares, axes = np.linalg.eigh(self.whitened(values))
        root = np.linalg.qr((axes * np.sqrt(np.maximum(squares, 0.0))).T, mode="reduced")[1].T
        return values | {name: root[place] for name, place in self._entries.items()}

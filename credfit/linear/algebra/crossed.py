"""Risks with correlated errors, and a common effect that is nested above them or crosses them."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from credfit.errors import DataError
from credfit.linear.algebra.risks import Errors, reliability
from credfit.numerics.design import WIDE
from credfit.numerics.jet import Array
from credfit.numerics.split import SplitMatrix

MAX_CROSSED_LEVELS = 10_000


def _scaled(matrix: Any, by: Array) -> Any:
    return sparse.diags_array(by) @ matrix if sparse.issparse(matrix) else matrix * by[:, None]


def by_risk_and_level(risk: Array, level: Array, values: Array, shape: tuple[int, int]) -> Any:
    """A table of sums, which is sparse where there are many levels."""
    if shape[1] <= WIDE:
        return np.bincount(risk * shape[1] + level, values, shape[0] * shape[1]).reshape(shape)
    table = sparse.csr_array((values, (risk, level)), shape=shape)
    if shape[1] > MAX_CROSSED_LEVELS and table.nnz > shape[0]:
        raise DataError(
            f"common has {shape[1]:,} levels that cross the risks, and the limit is "
            f"{MAX_CROSSED_LEVELS:,}. Merge levels, or keep each risk in one."
        )
    return table


class LevelSystem:
    """I + ratio L' C^-1 L, factorised: the common effects' posterior precision, relative."""

    def __init__(self, information: Any, ratio: float) -> None:
        self.size = information.shape[0]
        if sparse.issparse(information) and information.nnz < 0.02 * self.size**2:
            matrix = sparse.csc_array(ratio * information + sparse.eye_array(self.size))
            factor = splu(matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
            self.solve, self.is_diagonal = factor.solve, matrix.nnz == self.size
            self.log_determinant = np.log(factor.U.diagonal()).sum()
        else:
            matrix = ratio * (
                information.toarray() if sparse.issparse(information) else information
            )
            matrix[np.diag_indices(self.size)] += 1.0
            root = linalg.cho_factor(matrix, overwrite_a=True, check_finite=False)
            self.solve = partial(linalg.cho_solve, root, check_finite=False)
            self.is_diagonal = False
            self.log_determinant = 2.0 * np.log(np.diag(root[0])).sum()


@dataclass
class Crossed:
    """Sums by risk of the columns E and of the level indicators L.

    ``tilts`` sums root(w) times the deviations from the risk's mean, and matters only with rho.
    """

    rows: Array
    weight: Array
    root: Array
    means: SplitMatrix
    tilts: SplitMatrix | None
    within: Array
    level_weights: Any
    level_roots: Any
    level_sums: Array  # L' W E
    _reduced: dict[tuple[float, float], Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._level_means = _scaled(self.level_weights, 1.0 / self.weight)
        self._within_le = self.level_sums - self.means.premultiplied(self.level_weights.T).toarray()
        totals = sparse.diags_array(self.level_weights.sum(axis=0))
        self._within_ll = -(self.level_weights.T @ self._level_means) + totals
        if self.tilts is not None:
            self._level_tilts = self.level_roots - _scaled(self._level_means, self.root)

    def without_common(self, ratio: float, rho: float) -> tuple[Array, Array, Any, float]:
        """E' C^-1 E, L' C^-1 E, L' C^-1 L and log det C, where C leaves out the common effect."""
        if (ratio, rho) in self._reduced:
            return self._reduced[ratio, rho]
        errors = Errors(self.rows, self.weight, self.root, rho)
        means, level_means = self.means, self._level_means
        ee, le, ll = self.within, self._within_le, self._within_ll
        if rho:
            assert self.tilts is not None
            pull = -errors.overlap * self.root / errors.net_weight
            means = means + self.tilts.scaled(pull)
            level_means = level_means + _scaled(self._level_tilts, pull)
            share = abs(errors.overlap) * self.weight / errors.net_weight
            tilted = np.sign(rho) * _scaled(self._level_tilts, share).T
            ee = (ee - np.sign(rho) * self.tilts.gram(share)) / (1.0 - rho)
            le = (le - self.tilts.premultiplied(tilted).toarray()) / (1.0 - rho)
            ll = (ll - tilted @ self._level_tilts) / (1.0 - rho)
        precision = reliability(errors.volume, ratio)
        weighted = _scaled(level_means, precision).T
        log_determinant = np.log1p(ratio * errors.volume).sum() + (rho and errors.log_determinant)
        if len(self._reduced) > 8:  # enough for the points of one difference stencil
            del self._reduced[next(iter(self._reduced))]
        ee, le = ee + means.gram(precision), le + means.premultiplied(weighted).toarray()
        self._reduced[ratio, rho] = ee, le, ll + weighted @ level_means, log_determinant
        return self._reduced[ratio, rho]

    def reduce(self, ratios: tuple[float, ...]) -> tuple[Array, float]:
        """``ratios`` has the variance ratios of the risk and of the common effect, and rho."""
        own, common, rho = ratios
        ee, le, ll, log_determinant = self.without_common(own, rho)
        if not common:
            return ee, log_determinant
        system = LevelSystem(ll, common)
        return ee - common * (le.T @ system.solve(le)), log_determinant + system.log_determinant

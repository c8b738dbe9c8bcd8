"""The algebra of `CommonEffects`: a risk's effect, correlated errors, and a common effect.

Each row belongs to a risk and to a *level* of the common effect. The risks may be nested in the
levels, as in regions, or crossed with them, as with years. A *ratio* is a variance divided by
sigma2. The matrices, which all have a row for each row of the data, are:

    E   the columns to be weighted: the residual of the response, and then the design
    L   the indicators of the levels
    W   the diagonal matrix of the weights w
    C   the covariance of the risks' effects and the errors over sigma2, with a block for each risk
    V   the whole covariance over sigma2, which is C + common_ratio L L'

Products with C^-1 follow from sums by risk. The Woodbury identity then gives those with V^-1, from
one linear system with an equation for each level. No matrix of rows by rows is formed.

A `SplitMatrix` has a row for each risk. Its ``scaled(v)`` is diag(v) M, its ``gram(v)`` is
M' diag(v) M, and its ``premultiplied(A)`` is A M.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from credfit.errors import DataError
from credfit.linear.algebra.risks import EquicorrelatedErrors, marginal_volume
from credfit.numerics.design import MAX_NARROW_LEVELS
from credfit.numerics.elimination import MAX_REMAINDER, SymmetricSolver
from credfit.numerics.jet import Array
from credfit.numerics.split import DenseOrSparse, SplitMatrix, scale_rows

MAX_CROSSED_LEVELS = MAX_REMAINDER  # The system of crossed levels may be dense.
_CACHE_SIZE = 9  # A finite-difference stencil has at most 3 x 3 pairs of risk_ratio and rho.


def sum_by_risk_and_level(
    risk: Array, level: Array, values: Array, shape: tuple[int, int]
) -> DenseOrSparse:
    """Sum the values into a table of risks by levels, which is sparse if there are many levels."""
    n_risks, n_levels = shape
    if n_levels <= MAX_NARROW_LEVELS:
        return np.bincount(risk * n_levels + level, values, n_risks * n_levels).reshape(shape)
    table = sparse.csr_array((values, (risk, level)), shape=shape)
    is_crossed = table.nnz > n_risks
    if is_crossed and n_levels > MAX_CROSSED_LEVELS:
        raise DataError(
            f"common has {n_levels:,} levels that cross the risks, and the limit is "
            f"{MAX_CROSSED_LEVELS:,}. Merge levels, or keep each risk in one level."
        )
    return table


def factorise_levels(information: DenseOrSparse, common_ratio: float) -> SymmetricSolver:
    """Factorise P = I + common_ratio L' C^-1 L, where ``information`` is L' C^-1 L.

    The posterior covariance of the common effects is their prior variance times P^-1. It raises
    ``LinAlgError`` if rounding has left P not positive definite.
    """
    identity = sparse.eye_array if sparse.issparse(information) else np.eye
    solver = SymmetricSolver(common_ratio * information + identity(information.shape[0]))
    if not solver.is_positive_definite:
        raise np.linalg.LinAlgError("The system of the common effects is not positive definite.")
    return solver


@dataclass(frozen=True)
class CrossedSums:
    """The sums of the data that the model needs. The two optional ones are needed if rho is not 0.

    Attributes
    ----------
    n_rows, total_weight, total_sqrt_weight
        For each risk: its number of rows, its sum of w, and its sum of sqrt(w).
    means
        Each risk's weighted mean of E.
    deviation_sums
        Each risk's sum of sqrt(w) times the deviations of E from that mean.
    within_products
        The weighted cross-products of those deviations, over all rows.
    cell_weight, cell_sqrt_weight
        The sums of w and of sqrt(w), in tables of risks by levels.
    level_sums
        L' W E.
    """

    n_rows: Array
    total_weight: Array
    total_sqrt_weight: Array
    means: SplitMatrix
    deviation_sums: SplitMatrix | None
    within_products: Array
    cell_weight: DenseOrSparse
    cell_sqrt_weight: DenseOrSparse | None
    level_sums: Array


class BlockProducts(NamedTuple):
    """The blocks E'ME, L'ME and L'ML of the cross-products of E and L, for some matrix M."""

    ee: Array
    le: Array
    ll: DenseOrSparse


class CrossedSolver:
    """Computes products with C^-1 and V^-1 at any parameter values, from one set of sums."""

    def __init__(self, sums: CrossedSums) -> None:
        self._sums = sums
        self._cache: dict[tuple[float, float], tuple[BlockProducts, float]] = {}
        # L needs the same means, deviation sums and within-risk products that `sums` has for E.
        self._indicator_means = scale_rows(sums.cell_weight, 1.0 / sums.total_weight)
        level_weight = sparse.diags_array(sums.cell_weight.sum(axis=0))
        self._within = BlockProducts(
            ee=sums.within_products,
            le=sums.level_sums - sums.means.premultiplied(sums.cell_weight.T).toarray(),
            ll=-(sums.cell_weight.T @ self._indicator_means) + level_weight,
        )
        if sums.cell_sqrt_weight is not None:
            at_means = scale_rows(self._indicator_means, sums.total_sqrt_weight)
            self._indicator_deviation_sums = sums.cell_sqrt_weight - at_means

    def _gls_means_and_within(
        self, errors: EquicorrelatedErrors
    ) -> tuple[SplitMatrix, DenseOrSparse, BlockProducts]:
        """Return each risk's GLS means of E and of L, and the cross-products around those means.

        A risk's errors have the precision (W - c s s') / (1 - rho), where s is sqrt(w). Let t be
        its deviation sum, and net = sum(w) - c sum(s)^2. Then the generalised least-squares mean is
        the weighted mean less t c sum(s) / net. The risk's cross-products lose t t' c sum(w) / net,
        and are divided by 1 - rho.
        """
        sums = self._sums
        rho = errors.rho
        if rho == 0:
            return sums.means, self._indicator_means, self._within
        assert sums.deviation_sums is not None
        t_of_e = sums.deviation_sums
        t_of_l = self._indicator_deviation_sums
        c = errors.rank_one_coefficient

        mean_coefficient = -c * sums.total_sqrt_weight / errors.net_weight
        means = sums.means + t_of_e.scaled(mean_coefficient)
        indicator_means = self._indicator_means + scale_rows(t_of_l, mean_coefficient)

        # c has the sign of rho. The sign is kept apart because gram is faster on positive weights.
        sign = np.sign(rho)
        magnitude = abs(c) * sums.total_weight / errors.net_weight
        weighted_t_of_l = sign * scale_rows(t_of_l, magnitude).T
        within = BlockProducts(
            ee=(self._within.ee - sign * t_of_e.gram(magnitude)) / (1.0 - rho),
            le=(self._within.le - t_of_e.premultiplied(weighted_t_of_l).toarray()) / (1.0 - rho),
            ll=(self._within.ll - weighted_t_of_l @ t_of_l) / (1.0 - rho),
        )
        return means, indicator_means, within

    def products_without_common(self, risk_ratio: float, rho: float) -> tuple[BlockProducts, float]:
        """Return the cross-products of E and L weighted by C^-1, and log det(W C).

        They are the cross-products within risks, plus those of the risks' means. Each mean is
        weighted by the inverse of its variance, which includes the variance of the risk's effect.
        """
        if (risk_ratio, rho) in self._cache:
            return self._cache[risk_ratio, rho]
        sums = self._sums
        errors = EquicorrelatedErrors(sums.n_rows, sums.total_weight, sums.total_sqrt_weight, rho)
        means, indicator_means, within = self._gls_means_and_within(errors)
        precision = marginal_volume(errors.gls_volume, risk_ratio)
        weighted_indicators = scale_rows(indicator_means, precision).T
        products = BlockProducts(
            ee=within.ee + means.gram(precision),
            le=within.le + means.premultiplied(weighted_indicators).toarray(),
            ll=within.ll + weighted_indicators @ indicator_means,
        )
        log_determinant = np.log1p(risk_ratio * errors.gls_volume).sum()
        if rho != 0:
            log_determinant += errors.log_determinant

        if len(self._cache) >= _CACHE_SIZE:
            oldest = next(iter(self._cache))
            del self._cache[oldest]
        self._cache[risk_ratio, rho] = products, log_determinant
        return products, log_determinant

    def gls_products(self, ratios: tuple[float, ...]) -> tuple[Array, float]:
        """Return E' V^-1 E and log det(W V), by the Woodbury identity and the determinant lemma.

        ``ratios`` has the ratio of the risk's effect, that of the common effect, and rho.
        """
        risk_ratio, common_ratio, rho = ratios
        products, log_determinant = self.products_without_common(risk_ratio, rho)
        if common_ratio == 0:
            return products.ee, log_determinant
        system = factorise_levels(products.ll, common_ratio)
        explained = common_ratio * (products.le.T @ system.solve(products.le))
        return products.ee - explained, log_determinant + system.log_determinant

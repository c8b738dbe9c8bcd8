"""The sums by risk from which the linear credibility models are computed.

A *risk* is a policyholder. Its rows have weights w, and errors with variance sigma2 / w. Apart from
`RiskSums.within_variance`, variances here are divided by sigma2, and are then called *ratios*. The
*volume* of a mean is sigma2 over its error variance, so a weighted mean has the volume sum(w).

The matrix E has a row for each row of the data. Its first column is the residual of the response
from a least-squares fit, and the others are the design. W is the diagonal matrix of the weights.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from credfit.model_frame.rows import Rows
from credfit.numerics.design import Design
from credfit.numerics.jet import Array
from credfit.numerics.split import SplitMatrix


def marginal_volume(volume: Array, ratio: float) -> Array:
    """Return the volume of a risk's mean once the risk's random effect counts as error too.

    It is 1 / (1 / volume + ratio), where ``ratio`` is the variance ratio of the effect. The
    Bühlmann credibility factor is ``ratio`` times the result.
    """
    return volume / (1.0 + ratio * volume)


@dataclass(frozen=True)
class RiskSums:
    """The matrix E, with its weighted sums by risk.

    A `SplitMatrix` has a row for each risk and a column for each column of E. It keeps the columns
    of factors with many levels sparse.

    Attributes
    ----------
    rows
        The data. ``rows.group`` numbers each row's risk, ``rows.volume`` is its weight w, and
        ``rows.total`` sums an array by risk.
    matrix
        E.
    cross_products
        E' W E.
    """

    rows: Rows
    matrix: Design
    cross_products: Array

    @property
    def residual_sum_of_squares(self) -> float:
        return self.cross_products[0, 0]

    @cached_property
    def total_weight(self) -> Array:
        """The sum of the weights of each risk."""
        return self.rows.total(self.rows.volume)

    def weighted_sums(self, weights: Array) -> SplitMatrix:
        """Return each risk's sum of the rows of E, with these weights."""
        return self.matrix.sums_by(self.rows.group, weights, self.rows.n_groups)

    @cached_property
    def means(self) -> SplitMatrix:
        """Each risk's weighted mean of the rows of E."""
        return self.weighted_sums(self.rows.volume).scaled(1.0 / self.total_weight)

    @property
    def mean_residual(self) -> Array:
        """Each risk's weighted mean of the first column of E."""
        return self.means.narrow[0]

    @cached_property
    def within_products(self) -> Array:
        """The weighted cross-products of the deviations of E from the risks' means."""
        return self.cross_products - self.means.gram(self.total_weight)

    @property
    def within_variance(self) -> float:
        """The Bühlmann-Straub estimate of sigma2, which is the mean square within risks."""
        return self.within_products[0, 0] / max(len(self.rows) - self.rows.n_groups, 1)


@dataclass(frozen=True)
class EquicorrelatedErrors:
    """Errors with the correlation rho between any two rows of one risk.

    Let s be the vector of sqrt(w) on a risk's n rows. By the Sherman-Morrison formula, the inverse
    of the errors' covariance matrix over sigma2 is

        (W - c s s') / (1 - rho),    with c = rho / (1 + (n - 1) rho).

    Attributes
    ----------
    n_rows, total_weight, total_sqrt_weight
        For each risk: n, the sum of w, and the sum of sqrt(w).
    """

    n_rows: Array
    total_weight: Array
    total_sqrt_weight: Array
    rho: float

    @cached_property
    def _design_effect(self) -> Array:
        return 1.0 + (self.n_rows - 1.0) * self.rho

    @cached_property
    def rank_one_coefficient(self) -> Array:
        """Each risk's c."""
        return self.rho / self._design_effect

    @cached_property
    def net_weight(self) -> Array:
        """The sum of the elements of W - c s s'."""
        return self.total_weight - self.rank_one_coefficient * self.total_sqrt_weight**2

    @property
    def gls_volume(self) -> Array:
        """The volume of each risk's generalised least-squares mean."""
        return self.net_weight / (1.0 - self.rho)

    @property
    def log_determinant(self) -> float:
        """The log determinant of the correlation matrix of all the errors."""
        return (self.n_rows - 1.0).sum() * np.log1p(-self.rho) + np.log(self._design_effect).sum()

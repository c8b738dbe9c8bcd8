"""The algebra of one risk: every linear model sees it through a mean and a volume.

Variances are in units of sigma2. The columns E are the response and then the design, and each
structure reduces them to E' V^-1 E and log det V without forming V.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from credfit.model_frame.rows import Rows
from credfit.numerics.design import Design
from credfit.numerics.jet import Array
from credfit.numerics.split import SplitMatrix


@dataclass(frozen=True)
class Errors:
    """Equally correlated errors, for risks with these numbers of rows and sums of w and root w.

    Their precision is (diag(w) - ``overlap`` root(w) root(w)') / (1 - rho).
    """

    rows: Array
    weight: Array
    root: Array
    rho: float

    @cached_property
    def inflation(self) -> Array:
        return 1.0 + (self.rows - 1.0) * self.rho

    @cached_property
    def overlap(self) -> Array:
        return self.rho / self.inflation

    @cached_property
    def net_weight(self) -> Array:
        return self.weight - self.overlap * self.root**2

    @property
    def volume(self) -> Array:
        """The precision of the risk's best mean."""
        return self.net_weight / (1.0 - self.rho)

    @property
    def log_determinant(self) -> float:
        return (self.rows - 1.0).sum() * np.log1p(-self.rho) + np.log(self.inflation).sum()


def reliability(volume: Array, ratio: float) -> Array:
    """The precision of a mean once its own effect, with this variance ratio, counts as noise."""
    return volume / (1.0 + ratio * volume)


@dataclass(frozen=True)
class Columns:
    """The columns E on the rows, and their sums by risk."""

    rows: Rows
    design: Design
    gram: Array

    @cached_property
    def weight(self) -> Array:
        return self.rows.total(self.rows.volume)

    def sums(self, weights: Array) -> SplitMatrix:
        return self.design.sums_by(self.rows.group, weights, self.rows.n_groups)

    @cached_property
    def means(self) -> SplitMatrix:
        return self.sums(self.rows.volume).scaled(1.0 / self.weight)

    @cached_property
    def within(self) -> Array:
        return self.gram - self.means.gram(self.weight)

    @property
    def within_variance(self) -> float:
        return self.within[0, 0] / max(len(self.rows) - self.rows.n_groups, 1)

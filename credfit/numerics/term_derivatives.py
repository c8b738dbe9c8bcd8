"""The derivatives of a log-likelihood in the coefficients of its penalised terms.

The penalised terms are the credibility terms, which have a coefficient for each of their *levels*,
and the smooths, which have one for each *spline*. In every array here the q levels of all terms
come first, and the s splines follow. There can be very many levels, so these derivatives are kept
apart from those in the other parameters x, as a border of their Hessian.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from credfit.numerics.jet import Array


@dataclass(frozen=True)
class Border:
    """The gradient in the terms' coefficients, and their rows of the Hessian.

    Attributes
    ----------
    gradient
        The first derivatives, of length q + s.
    side
        The second derivatives with the other parameters, with a column for each entry of x.
    with_splines
        The second derivatives with the splines, of shape (q + s, s).
    among_levels
        The second derivatives in two levels, of shape (q, q), without the part in ``updates``.
    updates, update_weights
        The rest of that block is U' diag(update_weights) U, where U is ``updates``. It has a row
        for each policyholder who spans so many levels that all their pairs would not fit in memory.
    """

    gradient: Array
    side: Array
    with_splines: Array
    among_levels: sparse.csr_array
    updates: sparse.csr_array
    update_weights: Array

    @property
    def n_levels(self) -> int:
        return self.among_levels.shape[0]

    def __add__(self, other: "Border") -> "Border":
        updates = self.updates
        if len(other.update_weights):
            updates = sparse.vstack([updates, other.updates], format="csr")
        return Border(
            self.gradient + other.gradient,
            self.side + other.side,
            self.with_splines + other.with_splines,
            self.among_levels + other.among_levels,
            updates,
            np.r_[self.update_weights, other.update_weights],
        )

    def scaled(self, factor: float) -> "Border":
        """Return the derivatives of this multiple of the log-likelihood."""
        return Border(
            factor * self.gradient,
            factor * self.side,
            factor * self.with_splines,
            factor * self.among_levels,
            self.updates,
            factor * self.update_weights,
        )

    def level_diagonal(self) -> Array:
        """Return the second derivative in each level."""
        return self.among_levels.diagonal() + self.update_weights @ self.updates.power(2)

    def hessian_dot(self, coefficients: Array) -> Array:
        """Multiply the Hessian in the terms' coefficients by a vector or a matrix."""
        of_levels, of_splines = np.split(coefficients, [self.n_levels])
        weighted_updates = (self.update_weights * (self.updates @ of_levels).T).T
        from_levels = [
            self.among_levels @ of_levels + self.updates.T @ weighted_updates,
            self.with_splines[: self.n_levels].T @ of_levels,
        ]
        return self.with_splines @ of_splines + np.concatenate(from_levels)

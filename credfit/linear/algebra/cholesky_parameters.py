"""The coordinates in which the optimiser moves the covariance matrix of Hachemeister's model.

``cov_re`` is the covariance of the k coefficients that vary by risk, and its entries are parameters
of the model. To keep it positive semi-definite, it is written as in lme4 (Bates et al. 2015):

    cov_re = sigma2 T L L' T'.

L is lower triangular, and the optimiser moves its entries. T is fixed. It turns *whitened*
coefficients, whose columns are orthonormal for the average risk, into the user's coefficients. The
diagonal of L may have either sign, so a singular ``cov_re`` is an ordinary stationary point.

`StructuralParameters` divides the parameters into ``held`` and ``free`` ones, and gives each free
one a coordinate. It calls ``linked`` to turn the separately moved values into the model's
parameters, and ``unlinked`` for the inverse. ``Values`` is a dict of values by parameter name.
"""

from dataclasses import replace

import numpy as np

from credfit.linear.algebra.regression import cov_re_entries, cov_re_matrix
from credfit.numerics.jet import Array
from credfit.numerics.parameters import ArcsinhScale, Parameter, StructuralParameters, Values

WHITENED_RATIO = "whitened_ratio"  # the key under which `linked` adds the matrix L L' to the values

_ENTRY_SCALE = ArcsinhScale(
    -1e9, 1e9
)  # An entry of L moves as its arcsinh, within very wide limits.
_NEGLIGIBLE_CHANGE = 1e-6  # A flat direction with a smaller scaled entry leaves that entry alone.
_VARIANCE_WEIGHT = 1e-6  # So small a weight lets the variances only break ties.
_BISECTION_STEPS = 49  # enough to reach the precision of a float


class CholeskyParameters(StructuralParameters):
    """sigma2 and the entries of ``cov_re``, with the entries moved through L.

    Parameters
    ----------
    parameters
        sigma2, followed by the lower triangle of ``cov_re``.
    held
        The values of the fixed parameters. They include all of ``cov_re`` or none of it.
    names
        The names of the varying coefficients.
    unwhitening
        T.
    flat_directions
        The changes to L L' that leave the likelihood unchanged, as an array (directions, k, k).
    """

    def __init__(
        self,
        parameters: list[Parameter],
        held: dict[str, float],
        names: list[str],
        unwhitening: Array,
        flat_directions: Array,
    ) -> None:
        sigma2, *entries = parameters
        super().__init__([sigma2, *(replace(entry, scale=_ENTRY_SCALE) for entry in entries)], held)
        self._names = names
        self._positions = cov_re_entries(names)
        self.unwhitening = unwhitening
        self._flat_directions = unwhitening @ flat_directions @ unwhitening.T

    @property
    def is_cov_re_held(self) -> bool:
        return self._positions.keys() <= self.held.keys()

    def whitened_ratio(self, values: Values) -> Array:
        """Return L L', given sigma2 and the entries of ``cov_re``."""
        whitening = np.linalg.inv(self.unwhitening)
        return whitening @ cov_re_matrix(values, self._names) @ whitening.T / values["sigma2"]

    def linked(self, values: Values) -> Values:
        """Replace the entries of L by those of ``cov_re``, and add L L' for the likelihood."""
        if self.is_cov_re_held:
            return values | {WHITENED_RATIO: self.whitened_ratio(values)}
        # The arrays hold objects because a value may carry its derivatives with it.
        cholesky = np.full(self.unwhitening.shape, 0.0, dtype=object)
        for name, position in self._positions.items():
            cholesky[position] = values[name]
        factor = self.unwhitening.astype(object) @ cholesky
        ratio = factor @ factor.T
        cov_re = {
            name: ratio[position] * values["sigma2"] for name, position in self._positions.items()
        }
        return values | cov_re | {WHITENED_RATIO: cholesky @ cholesky.T}

    def unlinked(self, values: Values) -> Values:
        """Replace the entries of ``cov_re`` by those of L."""
        # numpy's Cholesky refuses a singular matrix, so L comes from the QR of a square root.
        eigenvalues, eigenvectors = np.linalg.eigh(self.whitened_ratio(values))
        square_root = eigenvectors * np.sqrt(np.maximum(eigenvalues, 0.0))
        _, upper = np.linalg.qr(square_root.T)
        return values | {name: upper.T[position] for name, position in self._positions.items()}

    def choose_unidentified_entries(self, values: Values) -> dict[str, float]:
        """Return reproducible values for the entries of ``cov_re`` that the data do not determine.

        The optimiser stops at an arbitrary one of many equally likely matrices. This moves along
        the flat directions towards the matrix whose off-diagonal entries have the least sum of
        squares, as far as the matrix stays positive semi-definite. The result has only the entries
        that the flat directions change.
        """
        cov_re = cov_re_matrix(values, self._names)
        scale = np.linalg.norm(self.unwhitening, axis=1)
        units = np.outer(scale, scale)  # Dividing by these removes the covariates' units.
        directions = self._flat_directions / units
        is_unidentified = np.abs(directions).max(axis=0) > _NEGLIGIBLE_CHANGE

        weights = np.where(np.eye(len(scale)), _VARIANCE_WEIGHT, 1.0)
        regressors = (directions * weights).reshape(len(directions), -1).T
        steps, *_ = np.linalg.lstsq(regressors, -(cov_re / units * weights).ravel(), rcond=None)
        change = np.tensordot(steps, self._flat_directions, 1)
        chosen = cov_re + _largest_valid_fraction(cov_re, change, units) * change
        return {
            name: chosen[position]
            for name, position in self._positions.items()
            if is_unidentified[position]
        }


def _largest_valid_fraction(cov_re: Array, change: Array, units: Array) -> float:
    """Find by bisection how much of the change, up to all, keeps cov_re positive semi-definite."""

    def is_valid(fraction: float) -> bool:
        return np.linalg.eigvalsh((cov_re + fraction * change) / units)[0] >= 0

    if is_valid(1.0):
        return 1.0
    low, high = 0.0, 1.0
    for _ in range(_BISECTION_STEPS):
        middle = (low + high) / 2
        if is_valid(middle):
            low = middle
        else:
            high = middle
    return low

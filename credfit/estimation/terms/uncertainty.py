"""How uncertain the estimated variances of the penalised terms are, and what AIC pays for that.

A `Mode` is the solution of the working model, a linear mixed model, at given variances. Its ``edf``
are each term's effective degrees of freedom. With the variances known, AIC would count those alone.
But estimating a variance lets a term follow noise a little further, and AIC would then prefer a
term of pure noise more often than not. Wood, Pya and Säfken (2016) add the *allowance*

    trace(V' I) + trace(V'' I).

I is the information in the coefficients. V' is the covariance of the coefficients that the error in
the log variances causes by moving their mode, and V'' is what it causes by moving the square root
of their posterior covariance. As in their paper, the total may not exceed trace(2 F - F F), where F
is the matrix whose trace is the edf. Here that limit applies to each term.
"""

from dataclasses import dataclass

import numpy as np

from credfit.estimation.terms.working_model import Mode
from credfit.numerics.elimination import SymmetricSolver
from credfit.numerics.jet import Array

_STEP = 1e-2  # in a log variance; a central difference has a relative error of about its square


@dataclass(frozen=True)
class VarianceUncertainty:
    """The uncertainty of the variances that were estimated and are above zero.

    Attributes
    ----------
    is_interior
        The mask of those terms. The two arrays below cover them alone.
    cov
        The covariance of their log variances, if the structural parameters are taken as known.
    allowance
        The degrees of freedom that AIC adds for each.
    """

    is_interior: Array
    cov: Array
    allowance: Array


def _edf_derivatives(mode: Mode, terms: Array) -> tuple[Array, Array]:
    """Differentiate the edf in the log variances of some terms, by central differences.

    The first result has the slopes of every term's edf, with a row for each of these ``terms``. The
    second has the second derivative of each one's edf in its own log variance.
    """
    slopes = np.empty((len(terms), len(mode.edf)))
    curvatures = np.empty(len(terms))
    for row, j in enumerate(terms):
        ratios = np.where(np.arange(len(mode.edf)) == j, np.exp(_STEP), 1.0)
        above = Mode(mode.model, mode.variances * ratios).edf
        below = Mode(mode.model, mode.variances / ratios).edf
        slopes[row] = (above - below) / (2 * _STEP)
        curvatures[row] = (above[j] - 2 * mode.edf[j] + below[j]) / _STEP**2
    return slopes, curvatures


def variance_uncertainty(mode: Mode, is_free: Array) -> VarianceUncertainty:
    """Return the covariance of the log variances, and their allowance in AIC."""
    is_interior = is_free & (mode.variances > 0) & (mode.edf > 0)
    among_interior = np.ix_(is_interior, is_interior)
    slopes, curvatures = _edf_derivatives(mode, np.flatnonzero(is_interior))
    own_slopes = slopes[:, is_interior]

    # The score in a log variance is (sum of squares - edf) / 2, and this is minus its derivative.
    moved_squares = (mode.by_term.T @ mode.variance_sensitivity)[among_interior]
    observed = (own_slopes + own_slopes.T) / 4 + np.diag(mode.sums_of_squares[is_interior]) / 2
    information = SymmetricSolver(observed - moved_squares)
    if not information.is_positive_definite:  # The variances are short of a maximum.
        information = SymmetricSolver(mode.average_information[among_interior])
    cov = information.inverse()

    # The information I is the penalised information less the identity in the penalised coordinates.
    is_penalised = np.r_[np.zeros(mode.model.n_fixed, bool), mode.model.coordinates.is_penalised]
    movement = mode.variance_sensitivity[is_penalised][:, is_interior]
    through_mode = np.diag(cov @ (moved_squares - movement.T @ movement))
    # Let z run over the eigenvalues of F. With the symmetric square root, trace(V'' I) is the sum
    # of z (1 - z)^2 / 4 times the variance, and that sum follows from the edf's two derivatives.
    through_root = np.diag(cov) * (np.diag(own_slopes) + curvatures) / 8
    limit = slopes.sum(axis=1).clip(0.0)  # This is each term's part of trace(F - F F).
    return VarianceUncertainty(is_interior, cov, np.clip(through_mode + through_root, 0.0, limit))

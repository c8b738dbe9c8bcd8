"""Gram-Schmidt orthogonalisation, for covariates that are nearly collinear.

The powers of a calendar year are the usual example. `credfit.formula.orthogonal` orthogonalises
such columns of a design matrix, and `credfit.estimation.estimable` the optimiser's coordinates.
"""

from typing import NamedTuple

import numpy as np

from credfit.numerics.jet import Array

# A residual that is shorter than this fraction of its column is taken to be rounding error.
_MIN_RELATIVE_LENGTH = 1e-12
# A second projection removes what rounding left of the first (Giraud, Langou and Rozloznik 2005).
PROJECTION_PASSES = 2


class Orthogonalisation(NamedTuple):
    """The decomposition ``columns = residuals + residuals @ multiples``.

    Attributes
    ----------
    residuals
        Each column less its projection on the earlier independent columns. They are not normalised.
    multiples
        A strictly upper triangular matrix. Entry (i, j) is the multiple of residual i that was
        subtracted from column j.
    is_independent
        The mask of the columns whose residual is more than rounding error.
    """

    residuals: Array
    multiples: Array
    is_independent: Array


def gram_schmidt(
    columns: Array, uncentred: Array, metric: Array | None = None
) -> Orthogonalisation:
    """Orthogonalise the columns of a matrix from left to right, by classical Gram-Schmidt.

    The inner product of u and v is u' metric v, or u' v if there is no ``metric``.

    ``uncentred`` holds the same columns as they were before the caller subtracted a mean or any
    other projection. Their lengths set the size of the rounding errors, and so decide whether a
    column counts as independent of the earlier ones.
    """

    def times_metric(vector: Array) -> Array:
        return vector if metric is None else vector @ metric

    n_columns = columns.shape[1]
    residuals = columns.astype(float)
    weighted_residuals = np.empty((n_columns, len(columns)))
    squared_lengths = np.empty(n_columns)
    multiples = np.zeros((n_columns, n_columns))
    is_independent = np.zeros(n_columns, dtype=bool)
    for j in range(n_columns):
        earlier = np.flatnonzero(is_independent)
        for _ in range(PROJECTION_PASSES):
            projection = weighted_residuals[earlier] @ residuals[:, j] / squared_lengths[earlier]
            residuals[:, j] -= residuals[:, earlier] @ projection
            multiples[earlier, j] += projection
        weighted_residuals[j] = times_metric(residuals[:, j])
        squared_lengths[j] = weighted_residuals[j] @ residuals[:, j]
        uncentred_square = times_metric(uncentred[:, j]) @ uncentred[:, j]
        is_independent[j] = squared_lengths[j] > _MIN_RELATIVE_LENGTH**2 * uncentred_square
    return Orthogonalisation(residuals, multiples, is_independent)

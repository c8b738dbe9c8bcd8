"""Well-conditioned coordinates in which the optimiser can move the regression coefficients.

A covariate far from zero, such as a calendar year, is nearly collinear with the intercept, and its
powers with one another. So `credfit.estimation.estimable` has the optimiser work with centred or
orthogonalised covariates, which is a linear change of coordinates and leaves the model the same.

The design matrix X has a column of ones first, then the numeric covariates less their means, and an
indicator for every level of each factor. The sparse matrix ``coding`` has a row for each column of
X and a column for each of the formula's coefficients, so that ``X @ coding`` is the model matrix as
patsy would build it. Its first row thus holds the multiple of the ones in each column of that
matrix, such as a covariate's mean. ``gram`` is X'X, and stands in for the rows.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from credfit.formula.formula import Formula
from credfit.numerics.gram_schmidt import PROJECTION_PASSES, gram_schmidt
from credfit.numerics.jet import Array
from credfit.numerics.rank import dependent_columns, null_space, solve_scaled

# A column is collinear with others if they leave less than this fraction of its sum of squares.
_COLLINEAR = 1e-10
_MIN_CONTRIBUTION = 1e-7  # A column that adds less to the constant 1 does so by rounding error.
_MAX_DENSE_COLUMNS = 400  # A wider design consists mostly of indicators, so its X'X is sparse.


class Coordinates(NamedTuple):
    """A linear map from the optimiser's coordinates u, as two sparse matrices.

    Attributes
    ----------
    directions
        The formula's coefficients are ``directions @ u``.
    columns
        The coefficients of the columns of X are ``columns @ u``. That gives the same linear
        predictor as ``coding @ directions @ u``, but without its cancellation.
    """

    directions: sparse.csr_array
    columns: sparse.csr_array


def gram_and_dependent(gram: Array, columns: sparse.csr_array) -> tuple[Array, Array]:
    """Return M'M for M = X @ columns, and a mask of M's columns that depend on earlier ones."""
    if len(gram) > _MAX_DENSE_COLUMNS:
        gram = sparse.csr_array(gram)
    # These would be the sums of squares if nothing cancelled. They set the size of the rounding.
    magnitudes = abs(columns).multiply(abs(gram) @ abs(columns)).sum(axis=0)
    product = columns.T @ gram @ columns
    if sparse.issparse(product):
        product = product.toarray()
    return product, dependent_columns(product, _COLLINEAR * magnitudes)


def _multiples_of_ones(coding: sparse.csr_array) -> Array:
    return coding[[0]].toarray()[0]


def find_intercept(gram: Array, coding: sparse.csr_array) -> Array | None:
    """Return coefficients that give 1 in every row from one constant column, if there is one."""
    multiples_of_ones = _multiples_of_ones(coding)
    varies = np.diag(gram)[1:] @ abs(coding[1:]) > 0
    constant_columns = np.flatnonzero((multiples_of_ones != 0) & ~varies)
    if not len(constant_columns):
        return None
    first = constant_columns[0]
    coefficients = np.zeros(coding.shape[1])
    coefficients[first] = 1.0 / multiples_of_ones[first]
    return coefficients


def _regress_ones(gram: Array, coding: sparse.csr_array, candidates: Array) -> Array | None:
    """Return coefficients that give 1 in every row from these columns, or None if they cannot."""
    n_rows = gram[0, 0]
    products, is_dependent = gram_and_dependent(gram, coding[:, candidates])
    regressors = candidates[~is_dependent]
    products = products[np.ix_(~is_dependent, ~is_dependent)]
    column_sums = coding[:, regressors].T @ gram[0]
    solution = solve_scaled(products, column_sums)
    residual_sum_of_squares = n_rows - column_sums @ solution
    if not (len(regressors) and residual_sum_of_squares < _COLLINEAR * n_rows):
        return None
    contributions = np.abs(solution) * np.sqrt(np.diag(products) / n_rows)
    coefficients = np.zeros(coding.shape[1])
    coefficients[regressors] = np.where(contributions > _MIN_CONTRIBUTION, solution, 0.0)
    return coefficients


def find_constant(gram: Array, coding: sparse.csr_array) -> Array | None:
    """Return coefficients that give 1 in every row, or None if the model spans no constant.

    The first choice is an intercept, the second a set of dummies that add up to one, and the last
    any combination of columns, such as a full basis of splines.
    """
    constant = find_intercept(gram, coding)
    if constant is None:
        dummies = np.flatnonzero(_multiples_of_ones(coding) == 0)
        constant = _regress_ones(gram, coding, dummies)
    if constant is None:
        constant = _regress_ones(gram, coding, np.arange(coding.shape[1]))
    return constant


def centred_coordinates(coding: sparse.csr_array, constant: Array | None) -> Coordinates:
    """Return coordinates in which each numeric covariate has its mean subtracted.

    ``constant`` is the result of `find_constant`, and absorbs the means. Without one, nothing can
    be centred, and the coordinates are the coefficients themselves.
    """
    identity = sparse.eye_array(coding.shape[1], format="csr")
    if constant is None:
        return Coordinates(identity, coding)
    means = sparse.csr_array(coding[[0]].toarray() * (constant == 0))
    directions = identity - sparse.csr_array(constant[:, None]) @ means
    column_of_ones = sparse.eye_array(coding.shape[0], 1)
    return Coordinates(directions.tocsr(), (coding - column_of_ones @ means).tocsr())


def _onto_independent_columns(gram: Array) -> Array:
    """Return the matrix that rewrites coefficients of X so that they use only independent columns.

    The linear predictor stays the same. X has dependent columns because every level has an
    indicator, and large coefficients that cancel on those would cost digits.
    """
    is_dependent = dependent_columns(gram, _COLLINEAR * np.diag(gram))
    is_independent = ~is_dependent
    matrix = np.diag(is_independent.astype(float))
    matrix[np.ix_(is_independent, is_dependent)] = -null_space(gram, is_dependent)[is_independent]
    return matrix


def orthogonal_coordinates(
    formula: Formula, gram: Array, coding: sparse.csr_array, constant: Array | None
) -> Coordinates:
    """Return coordinates in which the numeric columns of the model matrix are orthogonal.

    Each column that involves a numeric covariate is replaced by its residual from a regression on
    the dummies, the constant and the earlier numeric columns. A column that those explain entirely
    stays as it was, so that the check for collinearity can name it.
    """
    is_numeric_in_x = np.concatenate(
        [np.full(part.size, bool(part.numeric)) for part in formula.parts]
    )
    is_numeric = is_numeric_in_x @ abs(coding) > 0
    if constant is not None:
        is_numeric &= constant == 0
    numeric = np.flatnonzero(is_numeric)
    dummies = np.flatnonzero(~is_numeric)  # These include the columns of the constant.
    _, is_dependent = gram_and_dependent(gram, coding[:, dummies])
    dummies = dummies[~is_dependent]

    # Regress the numeric columns on all the dummies at once, since those may be very many.
    columns = coding.toarray()
    identity = np.eye(coding.shape[1])
    onto_independent = _onto_independent_columns(gram)
    residuals = onto_independent @ columns[:, numeric]
    residual_directions = identity[:, numeric]
    weighted_dummies = columns[:, dummies].T @ gram
    for _ in range(PROJECTION_PASSES):
        slopes = solve_scaled(weighted_dummies @ columns[:, dummies], weighted_dummies @ residuals)
        residuals -= onto_independent @ columns[:, dummies] @ slopes
        residual_directions[dummies] -= slopes

    # Orthogonalise them among themselves, and apply the same subtractions to the directions.
    orthogonal = gram_schmidt(residuals, uncentred=columns[:, numeric], metric=gram)
    directions = identity
    for j in np.flatnonzero(orthogonal.is_independent):
        projection = directions[:, numeric] @ orthogonal.multiples[:, j]
        directions[:, numeric[j]] = residual_directions[:, j] - projection
        columns[:, numeric[j]] = orthogonal.residuals[:, j]
    return Coordinates(sparse.csr_array(directions), sparse.csr_array(columns))

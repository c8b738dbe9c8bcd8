"""Linear algebra for deciding which coefficients the data can determine.

Most functions here take the *Gram matrix* X' W X of a design matrix X, or an information matrix,
and so need no pass over the rows. They find collinear columns, the combinations of coefficients
that are not estimable, and separation among counts.
"""

import numpy as np
from scipy import linalg, optimize, sparse

from credfit.numerics.elimination import submatrix
from credfit.numerics.jet import Array

# A variance below this fraction of the terms that cancel in it is mostly rounding error.
_MIN_RELATIVE_VARIANCE = 1e-12


def _has_full_rank(gram: Array, thresholds: Array) -> bool:
    """Say whether every pivot of the Cholesky factorisation is above its threshold."""
    try:
        factor, _ = linalg.cho_factor(gram.T, lower=True, check_finite=False)
    except linalg.LinAlgError:
        return False
    return bool((np.diag(factor) ** 2 > thresholds).all())


def dependent_columns(gram: Array, thresholds: Array) -> Array:
    """Return a mask of the columns of X that are linear combinations of earlier columns.

    Column j is dependent if its residual sum of squares, regressed on the earlier independent
    columns, is at most ``thresholds[j]``. Those sums are the pivots of a Cholesky factorisation
    that skips the dependent columns.
    """
    # Usually the only dependent columns are zero, as that of a level without claims is. LAPACK
    # confirms that much faster than the loop below.
    is_dependent = ~(np.diag(gram) > thresholds)
    if _has_full_rank(submatrix(gram, ~is_dependent), thresholds[~is_dependent]):
        return is_dependent
    factor = np.zeros_like(gram)
    for j in range(len(gram)):
        residual_products = gram[j:, j] - factor[j:, :j] @ factor[j, :j]
        pivot = residual_products[0]
        if pivot > thresholds[j]:
            factor[j:, j] = residual_products / np.sqrt(pivot)
        else:
            is_dependent[j] = True
    return is_dependent


def solve_scaled(gram: Array, right: Array) -> Array:
    """Return gram^-1 right, for a positive definite matrix and a vector or matrix ``right``.

    The matrix is first scaled to a unit diagonal, since covariates may be in very different units.
    """
    scale = np.sqrt(np.diag(gram))
    solution = np.linalg.solve(gram / scale / scale[:, None], (right.T / scale).T)
    return (solution.T / scale).T


def contrast_variances(contrasts: Array, cov: Array) -> Array:
    """Return the variance c' cov c of the linear combination in each row c of ``contrasts``.

    NaN on the diagonal of ``cov`` marks a parameter of unknown variance. The result is NaN for a
    combination that involves one, and also where cancellation leaves only rounding error.
    """
    is_unknown = np.isnan(np.diag(cov))
    cov = np.nan_to_num(cov)
    variances = np.einsum("ij,ij->i", contrasts @ cov, contrasts)
    upper_bounds = (np.abs(contrasts) @ np.sqrt(np.abs(np.diag(cov)))) ** 2
    involves_unknown = contrasts[:, is_unknown].any(axis=1)
    is_rounding_error = variances < _MIN_RELATIVE_VARIANCE * upper_bounds
    return np.where(involves_unknown | is_rounding_error, np.nan, variances)


def null_space(gram: Array, is_dependent: Array) -> Array:
    """Return a basis of the vectors v with X v = 0, given the mask from `dependent_columns`.

    The basis has a column for each dependent column of X. It holds 1 for that column, and minus its
    regression coefficients for the independent ones.
    """
    is_independent = ~is_dependent
    basis = np.zeros((len(gram), is_dependent.sum()))
    basis[is_dependent] = np.eye(basis.shape[1])
    products = gram[np.ix_(is_independent, is_dependent)]
    if products.any():
        basis[is_independent] = -solve_scaled(submatrix(gram, is_independent), products)
    return basis


def separating_direction(rows: Array) -> Array:
    """Return a v for which ``rows @ v`` is nowhere positive, and at most -1 wherever it can be.

    This detects separation in a model of counts. The caller passes the covariates of rows without
    claims, in directions that leave all rows with claims unchanged. The likelihood then rises
    forever along v, and the rows that v lowers have a maximum likelihood mean of zero.

    The linear programme maximises the sum of slacks s, subject to rows @ v + s <= 0 and
    0 <= s <= 1. If the solver fails, the result is zero.
    """
    n_rows, n_columns = rows.shape
    solution = optimize.linprog(
        np.r_[np.zeros(n_columns), -np.ones(n_rows)],
        A_ub=sparse.hstack([sparse.csr_array(rows), sparse.eye_array(n_rows)]),
        b_ub=np.zeros(n_rows),
        bounds=[(None, None)] * n_columns + [(0.0, 1.0)] * n_rows,
    )
    return solution.x[:n_columns] if solution.success else np.zeros(n_columns)

"""Which columns of a design the rows can tell apart."""

import numpy as np
from scipy import linalg, optimize, sparse

from credfit.numerics.cholesky import submatrix
from credfit.numerics.jet import Array


def dependent_columns(gram: Array, floor: Array) -> Array:
    """A mask of the columns that earlier ones explain, to within a squared length of ``floor``."""
    dependent = ~(np.diag(gram) > floor)  # as that of a level without claims is
    try:
        root = linalg.cho_factor(submatrix(gram, ~dependent).T, True, check_finite=False)[0]
        if (np.diag(root) ** 2 > floor[~dependent]).all():
            return dependent
    except linalg.LinAlgError:
        pass
    factor = np.zeros_like(gram)
    for j in range(len(gram)):
        rest = gram[j:, j] - factor[j:, :j] @ factor[j, :j]
        if rest[0] > floor[j]:
            factor[j:, j] = rest / np.sqrt(rest[0])
        else:
            dependent[j] = True
    return dependent


def solve_scaled(gram: Array, right: Array) -> Array:
    """Solve with a positive definite matrix whose columns may be in very different units."""
    scale = np.sqrt(np.diag(gram))
    solution = np.linalg.solve(gram / scale / scale[:, None], (right.T / scale).T)
    return (solution.T / scale).T


def variances_along(slopes: Array, cov: Array) -> Array:
    """Of each row's combination. It is NaN where it needs an unknown, or cancels to rounding."""
    is_unknown, cov = np.isnan(np.diag(cov)), np.nan_to_num(cov)
    variances = np.einsum("ij,ij->i", slopes @ cov, slopes)
    most = (np.abs(slopes) @ np.sqrt(np.abs(np.diag(cov)))) ** 2
    return np.where(
        slopes[:, is_unknown].any(axis=1) | (variances < 1e-12 * most), np.nan, variances
    )


def null_space(gram: Array, dependent: Array) -> Array:
    """For each dependent column, the combination of columns that is zero on every row."""
    kept, null = ~dependent, np.zeros((len(gram), dependent.sum()))
    null[dependent] = np.eye(null.shape[1])
    if (products := gram[np.ix_(kept, dependent)]).any():
        null[kept] = -solve_scaled(submatrix(gram, kept), products)
    return null


def separating_direction(patterns: Array) -> Array:
    """A direction that lowers as many rows as possible by at least 1, and raises none.

    Among rows without claims, those are the rows whose maximum likelihood mean is zero.
    """
    n, width = patterns.shape
    solution = optimize.linprog(
        np.r_[np.zeros(width), -np.ones(n)],
        A_ub=sparse.hstack([sparse.csr_array(patterns), sparse.eye_array(n)]),
        b_ub=np.zeros(n),
        bounds=[(None, None)] * width + [(0.0, 1.0)] * n,
    )
    return solution.x[:width] if solution.success else np.zeros(width)

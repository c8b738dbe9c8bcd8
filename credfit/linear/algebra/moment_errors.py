"""The sampling covariance of the classical credibility estimators, for normal data.

Each moment estimator of the structural parameters sets some quadratic forms Q of the responses
equal to their expected values. So its covariance is the sandwich D^-1 Var(Q) D^-T, where the
Jacobian D has the derivatives of those expected values in the parameters. The weights inside Q are
treated as known. The fit of a linear model reports its standard errors from these matrices.

sigma2 is the error variance of a row of unit weight. Its estimator is the mean square within risks,
which is independent of the other quadratic forms.
"""

import numpy as np
from scipy import linalg

from credfit.linear.algebra.risks import RiskSums
from credfit.numerics.jet import Array
from credfit.numerics.parameters import Values


def variance_of_mean_square(sigma2: float, df: int) -> float:
    """Return the variance of the estimator of sigma2, a multiple of a chi-squared on ``df``."""
    return 2.0 * sigma2**2 / max(df, 1)


def _moments_of_sum_of_squares(
    parent: Array, weight: Array, variance: Array, averages_parents: bool
) -> tuple[Array, float]:
    """Return the derivative of E[Q] in each node's variance, and Var(Q), for one level.

    The nodes' means x are independent around their parent's effect, with these variances. Q adds
    up, over the parents with several children, sum(weight (x - m)^2), where m is the parent's
    weighted mean. With ``averages_parents``, each parent's sum is first scaled so that its
    derivatives add up to one, as in the Bühlmann-Gisler estimator.
    """

    def sum_by_parent(values: Array) -> Array:
        return np.bincount(parent, values)

    total_weight = sum_by_parent(weight)
    leverage = weight / total_weight[parent]
    derivative = weight * (1.0 - leverage)

    # A quadratic form x' A x of normal x with covariance S has the variance 2 trace((A S)^2).
    weighted_variance = weight * variance
    trace = sum_by_parent(weighted_variance**2 * (1.0 - 2.0 * leverage))
    trace += (sum_by_parent(weight * weighted_variance) / total_weight) ** 2

    has_several_children = np.bincount(parent) > 1
    multiplier = has_several_children.astype(float)
    if averages_parents:
        multiplier /= np.where(has_several_children, sum_by_parent(derivative), 1.0)
    return multiplier[parent] * derivative, 2.0 * float(multiplier**2 @ trace)


def nested_moment_covariance(
    sums: RiskSums,
    parents: list[Array],
    estimates: Values,
    names: list[str],
    held: Values,
    method: str,
) -> Array:
    """Return the covariance of the estimates of sigma2 and of each level's variance in a hierarchy.

    Each level has one quadratic form, and the forms are independent. Under "moments" the estimate
    of a level with several parents averages values that are cut off at zero. That biases it and
    the levels outside it, so their rows and columns are NaN.

    Parameters
    ----------
    sums
        The rows, and each risk's total weight.
    parents
        For each level, outermost first, the parent of each of its nodes. The innermost nodes are
        the risks.
    estimates, held
        The values of all the parameters, and of those that were not estimated, by name.
    names
        The name of each level's variance, outermost first.
    method
        The estimator: "moments" (Bühlmann-Gisler), "ohlsson" or "iterative" (Bichsel-Straub).
    """
    n_parameters = len(names) + 1
    jacobian = np.eye(n_parameters)
    variance_of_q = np.zeros(n_parameters)
    is_biased = np.zeros(n_parameters, dtype=bool)
    sigma2 = estimates["sigma2"]
    if "sigma2" not in held:
        variance_of_q[0] = variance_of_mean_square(sigma2, len(sums.rows) - sums.rows.n_groups)

    # A node's mean has the `error_variance` around the node's effect, and the `variance` around its
    # parent's. `gradient` has a column for each node, with the derivatives of the latest of them.
    error_variance = sigma2 / sums.total_weight
    gradient = np.eye(n_parameters)[:, :1] / sums.total_weight
    for level in reversed(range(len(names))):
        parent = parents[level]
        i = level + 1  # the position of this level's variance among the parameters
        variance = error_variance + estimates[names[level]]
        gradient[i] += 1.0
        n_parents = parent.max() + 1
        if names[level] not in held and len(parent) > n_parents:
            weight = 1.0 / (variance if method == "iterative" else error_variance)
            derivative, q_variance = _moments_of_sum_of_squares(
                parent, weight, variance, averages_parents=method == "moments"
            )
            # Q is rescaled so that the Jacobian has ones on its diagonal.
            jacobian[i] = gradient @ derivative / derivative.sum()
            variance_of_q[i] = q_variance / derivative.sum() ** 2
            if method == "moments" and n_parents > 1:
                is_biased[1 : i + 1] = True
        if level > 0:  # A parent's mean weights its children by their inverse variances.
            error_variance = 1.0 / np.bincount(parent, 1.0 / variance)
            pooled = [np.bincount(parent, row / variance**2) for row in gradient]
            gradient = np.array(pooled) * error_variance**2

    inverse = np.linalg.inv(jacobian)
    covariance = (inverse * variance_of_q) @ inverse.T
    covariance[is_biased, :] = np.nan
    covariance[:, is_biased] = np.nan
    return covariance


def regression_moment_covariance(
    unscaled_covariances: Array,
    between: Array,
    sigma2: float,
    variance_of_sigma2: float,
    unwhitening: Array,
) -> Array:
    """Return the covariance of Hachemeister's estimates of sigma2 and of cov_re's lower triangle.

    Risk i's own k least-squares coefficients deviate from the portfolio's by d_i, which has the
    covariance S_i = A + sigma2 V_i. Its credibility matrix is Z_i = A S_i^-1. Q is the lower
    triangle of the symmetric part of the sum of Z_i d_i d_i'.

    Parameters
    ----------
    unscaled_covariances
        The V_i, as an array (risks, k, k).
    between
        The estimate of A.
    sigma2, variance_of_sigma2
        The estimate of sigma2, and its variance, which is zero if it was fixed.
    unwhitening
        The matrix T for which cov_re = T A T'. A and the V_i belong to rescaled coefficients.
    """
    n_risks = len(unscaled_covariances)
    k = len(between)
    df_correction = 1.0 - 1.0 / n_risks  # The portfolio's coefficients take one degree of freedom.
    total = between + sigma2 * unscaled_covariances
    credibility = between @ np.linalg.inv(total)

    # `basis[p]` is the derivative of a symmetric matrix in entry p of its lower triangle. The inner
    # product of any matrix with `selector[p]` is entry p of its symmetric part.
    rows, columns = np.tril_indices(k)
    basis = np.eye(k)[rows, :, None] * np.eye(k)[columns, None]
    basis = np.maximum(basis, basis.transpose(0, 2, 1))
    selector = basis / basis.sum(axis=(1, 2), keepdims=True)

    # By Isserlis' theorem, entries (a, b) and (c, e) of Z d d' have the covariance
    # (Z A)[a, c] S[b, e] + A[a, e] A[c, b].
    by_entry = np.einsum("nac,nbe->abce", credibility @ between, total, optimize=True)
    by_entry += n_risks * np.einsum("ae,cb->abce", between, between)
    covariance_of_q = df_correction * np.einsum(
        "pab,abce,qce->pq", selector, by_entry, selector, optimize=True
    )

    derivative_in_sigma2 = (credibility @ unscaled_covariances).sum(axis=0)
    derivatives_in_between = credibility.sum(axis=0) @ basis
    jacobian = np.eye(len(basis) + 1)
    jacobian[1:, 0] = df_correction * np.einsum("pab,ab->p", selector, derivative_in_sigma2)
    jacobian[1:, 1:] = df_correction * np.einsum("pab,qab->pq", selector, derivatives_in_between)

    # The Jacobian is singular where A is, and so it takes a pseudo-inverse.
    to_cov_re = (unwhitening @ basis @ unwhitening.T)[:, rows, columns].T
    bread = linalg.block_diag(1.0, to_cov_re) @ np.linalg.pinv(jacobian)
    return bread @ linalg.block_diag(variance_of_sigma2, covariance_of_q) @ bread.T

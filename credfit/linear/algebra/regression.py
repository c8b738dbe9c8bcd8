"""The algebra of regression credibility: its likelihood, and the iteration of Hachemeister (1975).

Risk i has the rows y = X beta + Z b + error. Z has the k columns whose coefficients vary by risk,
and b has the covariance matrix ``cov_re``. A row of weight w has the error variance sigma2 / w, and
W is the diagonal matrix of the weights. E is the least-squares residual of y followed by X.

Z is *whitened*: its columns are combined so that Z' W Z is the identity for the average risk. That
makes the tolerances independent of the covariates' units. A three-dimensional array is a stack of
matrices, one for each risk.

The module also names the entries of ``cov_re``, which are the model's parameters.
"""

from functools import cached_property

import numpy as np

from credfit.linear.algebra.risks import RiskSums
from credfit.numerics.jet import Array
from credfit.numerics.parameters import Values

_RANK_TOLERANCE = 1e-10  # An eigenvalue below this fraction of the largest counts as zero.
_JITTER = 1e-9  # The diagonal is raised by this fraction, so that collinear Z can be whitened.
_ITERATION_TOLERANCE = 1e-10  # the relative change at which Hachemeister's iteration stops
_MAX_ITERATIONS = 20_000  # It converges slowly when the limit is a singular matrix.


def cov_re_entry_name(first: str, second: str) -> str:
    """Return the parameter name of the covariance between two varying coefficients."""
    return f"cov_re[{first}, {second}]"


def cov_re_entries(names: list[str]) -> dict[str, tuple[int, int]]:
    """Map each parameter's name to its row and column in the lower triangle of ``cov_re``."""
    return {
        cov_re_entry_name(names[j], names[i]): (i, j)
        for i in range(len(names))
        for j in range(i + 1)
    }


def cov_re_matrix(values: Values, names: list[str]) -> Array:
    """Assemble ``cov_re`` from the parameter values, given the varying coefficients' names."""
    matrix = np.zeros((len(names), len(names)))
    for name, (i, j) in cov_re_entries(names).items():
        matrix[i, j] = matrix[j, i] = values[name]
    return matrix


def transposed(matrices: Array) -> Array:
    """Transpose each matrix of a stack."""
    return np.swapaxes(matrices, -1, -2)


def _unidentified_directions(bases: Array) -> Array:
    """Return a basis of the changes to the covariance of b that leave the likelihood unchanged.

    The nonzero columns of ``bases[i]`` are an orthonormal basis of the rows of risk i's Z. With P
    the projection on them, the risk's likelihood sees a symmetric change S only through P S P. So
    the result spans the null space of the quadratic form sum over risks of |P S P|^2. Its shape is
    (number of directions, k, k).
    """
    k = bases.shape[1]
    projections = (bases @ transposed(bases)).reshape(len(bases), -1)
    projection_products = (projections.T @ projections).reshape(k, k, k, k)
    lower_triangle = np.flatnonzero(np.tri(k))
    unit_matrices = np.eye(k * k).reshape(-1, k, k)[lower_triangle]
    symmetric = unit_matrices + transposed(unit_matrices)
    quadratic_form = np.einsum("aij,ikjl,bkl->ab", symmetric, projection_products, symmetric)
    eigenvalues, eigenvectors = np.linalg.eigh(quadratic_form)
    null_vectors = eigenvectors[:, eigenvalues < _RANK_TOLERANCE * eigenvalues[-1]]
    return np.einsum("an,aij->nij", null_vectors, symmetric)


def _whitening_matrix(sums: RiskSums, z_coding: Array) -> Array:
    """Return the matrix T for which Z T is whitened, where Z is the design times ``z_coding``."""
    average = z_coding.T @ sums.cross_products[1:, 1:] @ z_coding / sums.rows.n_groups
    # A column of zeros gets a one. That happens when a single row is priced at fixed parameters.
    jitter = _JITTER * np.diag(average) + (np.diag(average) == 0)
    return np.linalg.inv(np.linalg.cholesky(average + np.diag(jitter))).T


class RegressionSolver:
    """Computes the likelihood and the moment estimates from k summary rows for each risk.

    For each risk, an eigendecomposition gives k-by-k R with R' R = Z' W Z, and k rows F with
    R' F = Z' W E. They stand for the risk's rows of Z and of E, and have unit weights. Where Z has
    a rank below k, the surplus rows are zero. The rest of E does not involve b.

    ``sums`` has the rows and E' W E. Before whitening, Z is the design times ``z_coding``.

    Attributes
    ----------
    whitening
        The matrix that turns coefficients of the whitened Z into those of the given Z.
    has_full_rank
        Whether each risk's own rows determine all k coefficients.
    flat_directions
        The changes to the whitened covariance that leave the likelihood unchanged. There are none
        if any risk has full rank.
    within_variance, within_df
        The pooled residual variance of the risks' own regressions, and its degrees of freedom.
    """

    def __init__(self, sums: RiskSums, z_coding: Array) -> None:
        rows = sums.rows
        self.whitening = _whitening_matrix(sums, z_coding)
        whitened_coding = z_coding @ self.whitening
        z_columns = rows.design.dot(whitened_coding)
        zwe = np.stack([sums.weighted_sums(rows.volume * z).toarray() for z in z_columns], axis=1)
        zwz = zwe[:, :, 1:] @ whitened_coding

        eigenvalues, eigenvectors = np.linalg.eigh(zwz)
        is_nonzero = eigenvalues > _RANK_TOLERANCE * eigenvalues[:, -1:]
        self.has_full_rank = is_nonzero.all(axis=1)
        if self.has_full_rank.any():
            self.flat_directions = np.empty((0, *self.whitening.shape))
        else:
            self.flat_directions = _unidentified_directions(eigenvectors * is_nonzero[:, None])

        singular_values = np.sqrt(np.where(is_nonzero, eigenvalues, 1.0))[:, :, None]
        self._r = transposed(eigenvectors) * singular_values * is_nonzero[:, :, None]
        self._f = transposed(eigenvectors) @ zwe / singular_values * is_nonzero[:, :, None]

        all_f = self._f.reshape(-1, zwe.shape[2])
        self._within_products = sums.cross_products - all_f.T @ all_f
        self.within_df = len(rows) - is_nonzero.sum()
        self.within_variance = self._within_products[0, 0] / max(self.within_df, 1)

    def gls_products(self, ratios: tuple[float, ...]) -> tuple[Array, float]:
        """Return E' V^-1 E and log det(W V), where V is the covariance of the rows over sigma2.

        ``ratios`` is the flattened matrix G, the whitened covariance of b over sigma2. Each risk
        adds F' (I + R G R')^-1 F to the cross-products of the residuals of the risks' own fits.
        """
        k = len(self.whitening)
        effect_covariance = self._r @ np.reshape(ratios, (k, k)) @ transposed(self._r)
        cholesky = np.linalg.cholesky(effect_covariance + np.eye(k))
        products = self._within_products
        solved: list[Array] = []
        for j in range(k):  # Solve cholesky @ solved = F by forward substitution, for all risks.
            earlier_terms = sum(cholesky[:, j, i, None] * solved[i] for i in range(j))
            solved.append((self._f[:, j] - earlier_terms) / cholesky[:, j, j, None])
            products = products + solved[j].T @ solved[j]
        return products, 2.0 * np.log(np.diagonal(cholesky, axis1=1, axis2=2)).sum()

    @cached_property
    def unscaled_covariances(self) -> Array:
        """(Z' W Z)^-1 for each risk of full rank: the covariance of its own fit, over sigma2."""
        inverse = np.linalg.inv(self._r[self.has_full_rank])
        return inverse @ transposed(inverse)

    def hachemeister_iteration(self, sigma2: float) -> tuple[Array, bool]:
        """Estimate the whitened covariance A of b, and say whether the iteration converged.

        It uses the n risks of full rank. Each has its own least-squares coefficients b_i, with the
        error covariance sigma2 V_i. Starting from the sample covariance of the b_i, it repeats

            P_i = (A + sigma2 V_i)^-1
            beta = (sum P_i)^-1 sum P_i b_i
            A = the symmetric part of sum A P_i (b_i - beta) (b_i - beta)' / (n - 1).

        A often tends to a singular matrix, so it is never inverted.
        """
        full = self.has_full_rank
        coefficients = np.linalg.solve(self._r[full], self._f[full][:, :, :1])
        n_risks = len(coefficients)
        error_covariances = sigma2 * self.unscaled_covariances
        between = np.atleast_2d(np.cov(coefficients[:, :, 0].T))
        for _ in range(_MAX_ITERATIONS):
            precisions = np.linalg.inv(between + error_covariances)
            beta = np.linalg.solve(precisions.sum(axis=0), (precisions @ coefficients).sum(axis=0))
            deviations = coefficients - beta
            weighted = precisions @ deviations
            update = between @ weighted[:, :, 0].T @ deviations[:, :, 0] / (n_risks - 1)
            change = np.abs(update + update.T - 2 * between).max()
            between = (update + update.T) / 2
            if change < _ITERATION_TOLERANCE * (sigma2 + np.abs(between).max()):
                return between, True
        return between, False

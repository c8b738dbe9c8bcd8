"""The joint covariance of all estimates, from which the standard error of a predicted mean follows.

The covariance matrix that the results report is not enough for that in two cases. It leaves out the
coefficients of penalised terms (smooths and random intercepts). And with nearly collinear columns,
such as the powers of a calendar year, the variance of a prediction cancels to rounding error in it.
So the fit keeps the covariance of the optimiser's well-conditioned coordinates u, together with the
linear maps from u to everything on which a prediction depends.

*Structural* parameters are those other than the regression coefficients, such as variances.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, sparse

from credfit.numerics.bordered import BorderedMatrix
from credfit.numerics.design import Design
from credfit.numerics.jet import Array
from credfit.numerics.rank import contrast_variances

_ENTRIES_PER_BATCH = 2_000_000  # of the dense arrays of rows by coordinates, to bound the memory


@dataclass(frozen=True)
class ConditionalTerms:
    """The normal approximation to the penalised terms' coefficients, given the coordinates u.

    Those coefficients are ``columns @ b``. The error of b is ``sensitivity`` times the error of u,
    plus an independent normal error.

    Attributes
    ----------
    columns
        The map from the terms' own coordinates b to their coefficients.
    sensitivity
        The derivative of the conditional mode of b with respect to u.
    precision
        The inverse covariance of the independent error, as a factorised matrix.
    """

    columns: sparse.csr_array
    sensitivity: Array
    precision: BorderedMatrix

    def model_matrix(self, design: Design) -> sparse.csr_array:
        """Return the matrix that maps b to the terms' part of each row's linear predictor."""
        n_rows = len(design)
        # With each row as a group of its own, the sums by group are the rows themselves.
        by_term = [basis.sums_by(np.arange(n_rows), 1.0, n_rows) for basis in design.bases]
        return sparse.hstack(by_term, format="csr") @ self.columns


@dataclass(frozen=True)
class JointCovariance:
    """The covariance of the coordinates u, with the maps from u to the parameters.

    Attributes
    ----------
    jacobian
        The derivatives with respect to u of the coefficients of the design's columns, and then of
        the structural parameters. It has a row for each of those.
    cov
        The covariance of u. NaN on its diagonal marks a coordinate of unknown variance.
    terms
        The distribution of the penalised terms' coefficients given u, if there are such terms.
    """

    jacobian: sparse.csr_array
    cov: Array
    terms: ConditionalTerms | None = None

    def widened(self, jacobian: Array, cov: Array) -> "JointCovariance":
        """Add an independent source of error, as further coordinates with this Jacobian and cov."""
        terms = self.terms
        if terms is not None:
            sensitivity = np.pad(terms.sensitivity, ((0, 0), (0, len(cov))))
            terms = replace(terms, sensitivity=sensitivity)
        joint_jacobian = sparse.hstack([self.jacobian, jacobian], format="csr")
        return JointCovariance(joint_jacobian, linalg.block_diag(self.cov, cov), terms)

    def variances(self, design: Design, structural_slopes: Array) -> Array:
        """Return the variance of each row's prediction on the link scale, by the delta method.

        The prediction is the row's linear predictor plus a function of the structural parameters.
        ``structural_slopes`` holds that function's derivatives, with a row for each row of the
        design. Its leading columns belong to the structural parameters, and any others are ignored.
        """
        of_coefficients, of_structural = np.split(self.jacobian.toarray(), [design.width])
        n_dense_term_columns = self.terms.precision.n_dense if self.terms else 1
        batch_size = _ENTRIES_PER_BATCH // (len(self.cov) + n_dense_term_columns)
        variances = [np.zeros(0)]
        for start in range(0, len(design), batch_size):
            rows = slice(start, start + batch_size)
            batch = design.take(rows)
            slopes = structural_slopes[rows, : len(of_structural)]
            gradients = batch.dot(of_coefficients).T + slopes @ of_structural
            conditional_variances: Array | float = 0.0
            if self.terms is not None:
                term_matrix = self.terms.model_matrix(batch)
                gradients = gradients + term_matrix @ self.terms.sensitivity
                conditional_variances = self.terms.precision.inverse_quadratic_forms(term_matrix)
            variances.append(contrast_variances(gradients, self.cov) + conditional_variances)
        return np.concatenate(variances)

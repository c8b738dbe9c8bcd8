"""The covariance of the reported parameters of a fit with penalised terms.

The reported parameters are the *fixed* coefficients and the *structural* parameters, which together
make up the optimiser's vector x, and the variances of the terms. The terms' own coefficients are
integrated out: the information in x is a Schur complement of the penalised information. The
structural parameters also get the curvature of the Laplace term, and lose the information that they
share with the variances.

A `PenalisedFit` is the end of the iteration. Its ``mode`` is the solution of its last working
model, whose log-likelihood is the plain one divided by ``fit.pearson_ratio``.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from credfit.estimation.joint import ConditionalTerms
from credfit.estimation.solution import Solution
from credfit.estimation.summed import SummedLikelihood
from credfit.estimation.terms.information import Information
from credfit.estimation.terms.iteration import PenalisedFit
from credfit.estimation.terms.step import StructuralProfile
from credfit.estimation.terms.uncertainty import VarianceUncertainty
from credfit.numerics.elimination import SymmetricSolver
from credfit.numerics.jet import Array
from credfit.numerics.newton import Derivatives, Optimum


def _terms_given_x(fit: PenalisedFit) -> ConditionalTerms:
    """Return the normal approximation to the terms' scaled coordinates, given all of x."""
    mode, model = fit.mode, fit.mode.model
    coordinates = model.coordinates
    information = Information(np.zeros((0, 0)), model.border, coordinates, model.information.levels)
    precision = information.factorise(mode.variances, mode.system.levels)
    scales = coordinates.scales(mode.variances)
    sensitivity = precision.solve(scales[:, None] * coordinates.project(model.border.side))
    columns = coordinates.as_matrix() @ sparse.diags_array(scales)
    return ConditionalTerms(columns, sensitivity, precision)


def _meat(likelihood: SummedLikelihood, fit: PenalisedFit, terms: ConditionalTerms) -> Array | None:
    """Return the meat of the sandwich covariance of x, or None if ``cov_type`` is "nonrobust".

    Each score in x includes its effect through the terms' mode. The penalty adds its own variance,
    as it does in the model's covariance (Wood 2017, section 6.10).
    """
    sandwich = likelihood.meat(fit.x, fit.coefficients)
    if sandwich is None:
        return None
    correction, outer_products = sandwich
    border = outer_products.border
    assert border is not None
    sensitivity = terms.columns @ terms.sensitivity
    mixed = sensitivity.T @ border.side
    of_scores = outer_products.hessian + mixed + mixed.T
    of_scores += sensitivity.T @ border.hessian_dot(sensitivity)
    of_penalty = terms.sensitivity[fit.mode.model.coordinates.is_penalised]
    return correction * of_scores / fit.pearson_ratio**2 + of_penalty.T @ of_penalty


def variance_slopes(fit: PenalisedFit, uncertainty: VarianceUncertainty) -> tuple[Array, Array]:
    """Return how the best log variances move with the structural parameters' coordinates.

    The second result is the curvature that the structural parameters lose by that. Both are zero in
    a GLM, whose variances are estimated under Pearson's dispersion and not under its own.
    """
    mixed = fit.laplace.with_variances[uncertainty.is_interior]
    if mixed.any():
        mixed = StructuralProfile(fit.mode, fit.laplace).with_variances[uncertainty.is_interior]
    slopes = uncertainty.cov @ mixed
    return slopes, mixed.T @ slopes


def solution_in_x(
    likelihood: SummedLikelihood, fit: PenalisedFit, uncertainty: VarianceUncertainty
) -> Solution:
    """Return the estimates of x with their covariance, and the joint one for predictions."""
    model = fit.mode.model
    structural = slice(model.n_fixed, None)
    terms = _terms_given_x(fit)
    hessian = model.derivatives.hessian + model.border.side.T @ (terms.columns @ terms.sensitivity)
    laplace_hessian = np.zeros_like(hessian)
    laplace_hessian[structural, structural] = fit.laplace.hessian
    laplace_hessian[structural, structural] += variance_slopes(fit, uncertainty)[1]
    hessian += laplace_hessian
    gradient = model.derivatives.gradient * fit.pearson_ratio
    gradient[structural] += fit.laplace.gradient

    # A GLM's structural parameters maximise the plain likelihood, so the division is undone there.
    factors = np.ones(len(hessian))
    factors[structural] = np.sqrt(fit.pearson_ratio)
    undo_division = np.outer(factors, factors)
    meat = _meat(likelihood, fit, terms)
    if meat is not None:
        # The Laplace term has no scores by policyholder, so its variance is taken from the model.
        if SymmetricSolver(meat - laplace_hessian).is_positive_definite:
            meat -= laplace_hessian
        meat *= undo_division
    derivatives = Derivatives(fit.log_likelihood, gradient, hessian * undo_division)
    optimum = Optimum(fit.x, derivatives, fit.converged, fit.iterations)
    solution = likelihood.solution_with_meat(optimum, meat)

    assert solution.joint is not None
    has_error = np.r_[np.ones(model.n_fixed, bool), _has_error(likelihood, solution)]
    terms = replace(terms, sensitivity=terms.sensitivity[:, has_error])
    return replace(solution, joint=replace(solution.joint, terms=terms))


def _has_error(likelihood: SummedLikelihood, solution: Solution) -> Array:
    """Return a mask of the free structural parameters that are identified and off any bound."""
    names = [parameter.name for parameter in likelihood.structural.free]
    return ~np.isin(names, solution.boundary + solution.unidentified)


def covariance_with_variances(
    likelihood: SummedLikelihood,
    solution: Solution,
    fit: PenalisedFit,
    uncertainty: VarianceUncertainty,
) -> Array:
    """Extend the solution's covariance by the terms' variances, with NaN where there is no error.

    The error of a log variance is its own, plus that of the structural parameters times its slopes.
    """
    n_known = len(solution.cov)
    n_terms = len(fit.is_free)
    cov = np.pad(solution.cov, (0, n_terms), constant_values=np.nan)
    if not uncertainty.is_interior.any():
        return cov
    assert solution.joint is not None
    # The slopes are in the optimiser's coordinates, and the covariance is of the values users see.
    n_structural = len(likelihood.structural.parameters)
    jacobian = solution.joint.jacobian.toarray()
    to_values = jacobian[len(jacobian) - n_structural :, fit.mode.model.n_fixed :]
    slopes = variance_slopes(fit, uncertainty)[0][:, _has_error(likelihood, solution)]
    slopes = slopes @ np.linalg.pinv(to_values)

    structural = slice(n_known - n_structural, n_known)
    with_others = slopes @ np.nan_to_num(solution.cov[structural])
    among_variances = uncertainty.cov + with_others[:, structural] @ slopes.T
    with_others[:, np.isnan(np.diag(solution.cov))] = np.nan
    variances = fit.mode.variances[uncertainty.is_interior]
    positions = n_known + np.flatnonzero(uncertainty.is_interior)
    cov[positions, :n_known] = variances[:, None] * with_others
    cov[:n_known, positions] = cov[positions, :n_known].T
    cov[np.ix_(positions, positions)] = among_variances * np.outer(variances, variances)
    return cov

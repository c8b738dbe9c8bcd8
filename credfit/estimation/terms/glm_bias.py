"""Widening the standard errors of a gamma or Tweedie GLM's dispersion and variances by their bias.

Such a GLM has two kinds of estimate that are too low where its penalised terms have thin levels,
even if the model is true:

- The dispersion phi maximises the likelihood at the fitted terms, which have absorbed some of the
  residuals. The Laplace term -log det(H) / 2 would allow for that, where H is the terms' penalised
  information. One Newton step on it measures the bias, which the Tweedie power shares.
- The terms' variances are found under Pearson's phi from leave-one-out residuals. Those include the
  error of the terms themselves, so the terms are shrunk a little too much.

Both choices keep large claims from distorting the premiums, so the estimates stay as they are. Each
standard error is widened until its 95% interval covers the truth 95% of the time despite the bias
(Armstrong and Kolesár 2020).

A `PenalisedFit` is the end of the iteration, and its ``mode`` has the terms' variances and their
effective degrees of freedom (edf). The parameters are measured on a log scale or one like it.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from credfit.estimation.dispersion import dispersion_ratio
from credfit.estimation.solution import Solution
from credfit.estimation.summed import SummedLikelihood
from credfit.estimation.terms.information import Information
from credfit.estimation.terms.iteration import PenalisedFit
from credfit.estimation.terms.uncertainty import VarianceUncertainty
from credfit.families.family import Family
from credfit.numerics.jet import Array

_COVERAGE = 0.95
_STEP = 1e-5  # of the forward differences of the Laplace term
_NEGLIGIBLE_BIAS = 0.1  # standard errors; it would widen an interval by half a percent


def _widening(bias_in_errors: Array) -> Array:
    """Return the 95% quantile of |Z + bias| over that of |Z|, for a standard normal Z."""
    quantile = special.chndtrix(_COVERAGE, 1, np.square(bias_in_errors))
    return np.sqrt(quantile / special.chdtri(1, 1 - _COVERAGE))


def _laplace_gradient(likelihood: SummedLikelihood, fit: PenalisedFit, positions: Array) -> Array:
    """Return the slopes of the Laplace term in the parameters at these positions of ``fit.x``."""

    def laplace_term(x: Array) -> float:
        border = likelihood.term_derivatives(x, fit.coefficients).scaled(1.0 / fit.pearson_ratio)
        information = Information(np.zeros((0, 0)), border, fit.mode.model.coordinates)
        matrix = information.factorise(fit.mode.variances, holds_straight_parts=True)
        return -matrix.log_determinant / 2

    at_x = laplace_term(fit.x)
    moves = _STEP * (np.arange(len(fit.x)) == positions[:, None])
    return np.array([laplace_term(fit.x + move) - at_x for move in moves]) / _STEP


def _structural_biases(
    likelihood: SummedLikelihood, fit: PenalisedFit, solution: Solution
) -> dict[str, float]:
    """Return the bias in standard errors of each structural parameter that has one, by name."""
    # The Laplace term's slope in log(phi) is edf / 2, whose standard error is about sqrt(2 / n).
    rough_bias = fit.mode.edf.sum() / np.sqrt(2 * likelihood.problem.totals.with_claims)
    names = np.array([parameter.name for parameter in likelihood.structural.free])
    # The dependence on the claim count is a slope of the mean, and has no such bias.
    is_biased = np.isin(names, ["phi", "power"])
    is_biased &= ~np.isin(names, solution.boundary + solution.unidentified)
    if rough_bias < _NEGLIGIBLE_BIAS or not is_biased.any():
        return {}
    structural = likelihood.n_coefficients + np.flatnonzero(is_biased)
    hessian = fit.pearson_ratio * fit.mode.model.derivatives.hessian[np.ix_(structural, structural)]
    cov = np.linalg.pinv(-hessian)
    biases = cov @ _laplace_gradient(likelihood, fit, structural) / np.sqrt(np.diag(cov))
    return dict(zip(names[is_biased], biases, strict=True))


def widen_errors_by_bias(
    likelihood: SummedLikelihood,
    family: Family,
    fit: PenalisedFit,
    uncertainty: VarianceUncertainty,
    solution: Solution,
) -> Solution:
    """Return the solution of a converged fit with the wider standard errors."""
    problem = likelihood.problem
    biases = np.zeros(len(solution.cov))
    names = [parameter.name for parameter in solution.structural.parameters]
    for name, bias in _structural_biases(likelihood, fit, solution).items():
        biases[len(biases) - len(names) + names.index(name)] = bias

    # Pearson's usual estimate, from the ordinary residuals, is taken to be free of bias. Raising
    # the dispersion by a small fraction changes the log variances by these multiples of it.
    usual_ratio = dispersion_ratio(
        problem, family, *solution.at(problem.estimable), solution.k_params
    )
    sums_of_squares = fit.mode.sums_of_squares[uncertainty.is_interior]
    multiples = 1.0 - uncertainty.cov @ sums_of_squares / 2
    log_biases = multiples * np.log(fit.pearson_ratio / usual_ratio)
    positions = len(biases) - len(fit.is_free) + np.flatnonzero(uncertainty.is_interior)
    biases[positions] = log_biases / np.sqrt(np.diag(uncertainty.cov))

    factors = np.where(np.abs(biases) > 0, _widening(np.nan_to_num(biases)), 1.0)
    return replace(solution, cov=solution.cov * np.outer(factors, factors))

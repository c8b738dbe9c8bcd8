"""Pearson's dispersion from leave-one-out residuals, under which a GLM's terms are shrunk.

Real claims have a heavier tail than the gamma or the Tweedie distribution. The maximum likelihood
dispersion phi is then too small, and penalised terms that are estimated under it follow single
large claims. So the log-likelihood is divided by the ratio of Pearson's phi to that one.

An ordinary residual would not do, because a large claim raises the mean of its own level and so
hides itself. Each residual is taken from the mean that its row would have had if the terms had been
fitted without it. To first order, leaving a row out changes term j's part of its predictor by

    (p_j - v_j s) / (1 - v_j w).

Here s and w are the slope and the information of the row's log-likelihood in its predictor. With
all else held, v_j is the posterior variance of that part, and p_j is its Newton step, which is zero
once the fit has converged.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from credfit.estimation.dispersion import pearson_chi2
from credfit.estimation.summed import SummedLikelihood
from credfit.estimation.terms.coordinates import TermCoordinates
from credfit.families.family import Family
from credfit.model_frame.rows import Rows
from credfit.numerics.basis import Basis
from credfit.numerics.damping import Damping
from credfit.numerics.jet import Array
from credfit.numerics.parameters import Values
from credfit.numerics.split import quadratic_forms
from credfit.numerics.term_derivatives import Border


@dataclass(frozen=True)
class _ConditionalTerm:
    """The Newton step of one term's coefficients and their covariance, with all else held.

    For a credibility term, ``cov`` has only the diagonal.
    """

    step: Array
    cov: Array

    def variances(self, basis: Basis) -> Array:
        """Return v_j for each row."""
        if basis.is_smooth:
            return quadratic_forms(basis.matrix, self.cov).take(basis.codes)
        return basis.dot(self.cov)


def _conditional_terms(
    border: Border, coefficients: Array, coordinates: TermCoordinates, variances: Array
) -> list[_ConditionalTerm]:
    """Return the step and the covariance of each term. A smooth's straight part is held too."""
    level_gradient, spline_gradient = np.split(border.gradient, [border.n_levels])
    level_coefficients, spline_coefficients = np.split(coefficients, [border.n_levels])
    level_information = -border.level_diagonal()
    spline_information = -border.with_splines[border.n_levels :]
    terms = []
    for j, variance in enumerate(variances):
        is_own = coordinates.term_of_level == j
        if is_own.any():
            shrinkage = 1.0 / (1.0 + variance * level_information[is_own])
            step = shrinkage * (variance * level_gradient[is_own] - level_coefficients[is_own])
            terms.append(_ConditionalTerm(step, variance * shrinkage))
            continue
        steps = []
        covs = []
        for curve in (curve for curve in coordinates.curves if curve.term == j):
            own, bent = curve.splines, curve.bent
            current = np.linalg.lstsq(curve.directions, spline_coefficients[own], rcond=None)[0]
            information = bent.T @ spline_information[own, own] @ bent
            shrunk = bent @ np.linalg.inv(np.eye(len(information)) + variance * information)
            gradient = variance * spline_gradient[own] @ bent - current[curve.straight.shape[1] :]
            steps.append(shrunk @ gradient)
            covs.append(variance * shrunk @ bent.T)
        terms.append(_ConditionalTerm(np.concatenate(steps), linalg.block_diag(*covs)))
    return terms


def _leave_one_out_chi2(
    rows: Rows, family: Family, coefficients: Array, values: Values, terms: list[_ConditionalTerm]
) -> float:
    """Return Pearson's statistic of some rows, with each residual from its leave-one-out mean."""
    mean = family.mean(rows.volume, rows.predictor(coefficients), values)
    expected_information = mean * mean / family.variance(rows.volume, mean, values)
    relative_residual = rows.y / mean - 1.0
    slope = expected_information * relative_residual
    information = expected_information + (family.variance_power(values) - 1.0) * slope
    change = np.zeros(len(rows))
    for term, basis in zip(terms, rows.design.bases, strict=True):
        variance = term.variances(basis)
        change += (basis.dot(term.step) - variance * slope) / (1.0 - variance * information)
    mean_without_row = mean * np.exp(change)
    return pearson_chi2(
        rows.y, mean_without_row, family.variance(rows.volume, mean_without_row, values)
    )


def _chi2_of_partition(
    rows: Rows, family: Family, coefficients: Array, values: Values, terms: list[_ConditionalTerm]
) -> float:
    with np.errstate(all="ignore"):  # A Dask worker does not inherit the caller's settings.
        return sum(
            _leave_one_out_chi2(block, family, coefficients, values, terms)
            for block in rows.blocks()
        )


class PearsonDispersion:
    """Follows Pearson's phi through the iterations of a fit.

    ``family`` is that of a gamma or Tweedie GLM. It is None for any other model, whose
    log-likelihood is left as it is.

    Attributes
    ----------
    last_change
        The log of the ratio of the latest estimate to the value before it.
    """

    def __init__(
        self, likelihood: SummedLikelihood, coordinates: TermCoordinates, family: Family | None
    ) -> None:
        self._likelihood = likelihood
        self._coordinates = coordinates
        self._family = family
        self._phi: float | None = None
        # A larger phi lowers the variances, which lowers phi. So the estimates can swing.
        self._damping = Damping(1)
        self.last_change = 0.0

    def update(self, x: Array, coefficients: Array, border: Border, variances: Array) -> float:
        """Estimate Pearson's phi anew, and return it as a multiple of the likelihood's phi.

        The model is at the parameters x and the terms' ``coefficients``, where its plain
        log-likelihood has the derivatives ``border``. The ``variances`` of the terms are those that
        were estimated under the last result.
        """
        family = self._family
        if family is None:
            return 1.0
        problem = self._likelihood.problem
        values = self._likelihood.values(x)
        # Dividing the variances shrinks the terms as much as dividing the log-likelihood does.
        ratio = 1.0 if self._phi is None else self._phi / values["phi"]
        terms = _conditional_terms(border, coefficients, self._coordinates, variances / ratio)
        of_design = problem.estimable.design_coefficients(x[: self._likelihood.n_coefficients])
        all_coefficients = np.r_[of_design, coefficients]
        chi2 = problem.rows.total(_chi2_of_partition, family, all_coefficients, values, terms)
        estimate = values["phi"] * chi2 / problem.rows.total(len)
        if self._phi is not None:
            self.last_change = np.log(estimate / self._phi)
            factor = self._damping.factors(np.array([self.last_change])).item()
            estimate = self._phi * np.exp(factor * self.last_change)
        self._phi = estimate
        return estimate / values["phi"]

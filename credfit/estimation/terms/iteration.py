"""The iteration that estimates a model with penalised terms (credibility terms and smooths).

The estimate is the fixed point of three conditions:

1. the coefficients maximise the penalised log-likelihood;
2. the terms' variances maximise the restricted likelihood of the working model, which is the
   quadratic approximation of the log-likelihood at those coefficients (Schall 1991);
3. the *structural* parameters, such as the variance of the policyholder's effect, maximise the
   Laplace approximation of the likelihood with the terms integrated out.

A gamma or Tweedie GLM meets the first two under Pearson's dispersion. Its own dispersion and power
maximise the plain likelihood. The vector x has the ordinary or *fixed* coefficients, and then the
structural parameters, both in the optimiser's coordinates.
"""

import os
from dataclasses import dataclass, replace
from itertools import compress

DEBUG = os.environ.get("DEBUG")

import numpy as np

from credfit.errors import DataError, format_items
from credfit.estimation.summed import SummedLikelihood
from credfit.estimation.terms.coordinates import TermCoordinates
from credfit.estimation.terms.laplace import LaplaceDifferences, LaplaceTerm
from credfit.estimation.terms.monotone import estimate_with_shapes
from credfit.estimation.terms.pearson import leave_one_out_dispersion
from credfit.estimation.terms.step import Step, StructuralProfile, foresee_variances, take_step
from credfit.estimation.terms.variances import starting_variances
from credfit.estimation.terms.working_model import Mode, WorkingModel
from credfit.families.family import Family
from credfit.formula.penalised import variance_name
from credfit.numerics.jet import Array
from credfit.numerics.newton import Derivatives

# These are squared lengths of a step, in standard errors.
_TOLERANCE = 1e-7  # of the error that remains after the last step
_MAX_LAST_STEP = 1e-5  # The standard errors are those from before the last step.
_ROUGH_LAST_STEP = 30.0  # Such a step leaves less error than a subsample has anyway.
_NEAR_CONVERGENCE = 1e-2  # of the step before it, so that the variances were solved for accurately
_FIRST_STEP = 1e4  # is assumed before there has been a step
_VARIANCE_ACCURACY = 1e-4  # The variances are solved for to this fraction of the last such length.

_MAX_HALVINGS = 20  # of one step
_ROUNDING = 1e-7, 1e-12  # the absolute and the relative error of a log-likelihood
_MIN_EDF = 1e-6  # A term with fewer degrees of freedom at its starting variance has none.
_MAX_CURVATURE_ERROR = 5e-3  # as a fraction, from keeping the Laplace term's second derivatives


@dataclass(frozen=True)
class Point:
    """The parameters x and the terms' coefficients, with the log-likelihood's derivatives there."""

    x: Array
    coefficients: Array
    derivatives: Derivatives

    @classmethod
    def at(cls, likelihood: SummedLikelihood, x: Array, coefficients: Array) -> "Point":
        """Evaluate the likelihood, which takes one pass over the rows."""
        likelihood.problem.options.tick()  # This advances the progress bar.
        derivatives = likelihood.derivatives(x, terms=coefficients)
        if likelihood.problem.penalty is not None:  # A subsample has a weak ridge penalty.
            derivatives += likelihood.problem.penalty.derivatives(x)
        return cls(x, coefficients, derivatives)


@dataclass(frozen=True)
class PenalisedFit:
    """The end of the iteration.

    Attributes
    ----------
    x, coefficients
        The estimates of the parameters and of the terms' coefficients.
    log_likelihood
        The plain log-likelihood there, without the penalty.
    mode
        The last working model, solved at the estimated variances.
    laplace
        The derivatives of the Laplace term, which are zero in a GLM.
    dispersion
        The number by which the working model has divided the log-likelihood.
    is_free
        A mask of the terms whose variance was estimated.
    converged, iterations
        Whether the fixed point was reached, and the number of steps.
    """

    x: Array
    coefficients: Array
    log_likelihood: float
    mode: Mode
    laplace: LaplaceTerm
    dispersion: float
    is_free: Array
    converged: bool
    iterations: int


def _divide(derivatives: Derivatives, dispersion: float) -> Derivatives:
    """Return the derivatives of the log-likelihood divided by a dispersion."""
    if dispersion == 1.0:
        return derivatives
    assert derivatives.border is not None
    return Derivatives(
        derivatives.value / dispersion,
        derivatives.gradient / dispersion,
        derivatives.hessian / dispersion,
        derivatives.border.scaled(1.0 / dispersion),
    )


def _is_last_step(squared_length: float, last_length: float, is_rough: bool) -> bool:
    """Say whether the error that remains after this step is negligible, given the step before it.

    The next step would be shorter than this one by about as much as this one is than the last.
    """
    if is_rough:
        return squared_length < _ROUGH_LAST_STEP
    is_short = squared_length < _MAX_LAST_STEP and last_length < _NEAR_CONVERGENCE
    return is_short and squared_length**2 <= _TOLERANCE * max(last_length, squared_length)


class _LaplaceTracker:
    """Differentiates the Laplace term in each iteration, and keeps its costly second derivatives.

    They are kept while their share of the whole curvature, times the distance that the parameters
    have moved on a log scale, is negligible.
    """

    def __init__(self, likelihood: SummedLikelihood) -> None:
        self._likelihood = likelihood
        self._kept: LaplaceTerm | None = None
        self._position = np.zeros(0)
        self._share = 1.0

    def derivatives(self, x: Array, mode: Mode) -> LaplaceTerm:
        differences = LaplaceDifferences(self._likelihood, x, mode)
        position = np.r_[x[mode.model.n_fixed :], np.log1p(mode.edf.clip(0.0))]
        if self._kept is not None:
            distance = np.abs(position - self._position).max()
            if self._share * distance < _MAX_CURVATURE_ERROR:
                return differences.with_new_gradient(self._kept)
        self._kept = differences.derivatives()
        self._position = position
        curvature = np.abs(np.diag(StructuralProfile(mode, self._kept).hessian))
        own_curvature = np.abs(np.diag(self._kept.hessian))
        own_curvature += np.abs(self._kept.with_variances).sum(axis=0)
        self._share = np.fmin(own_curvature / curvature, 1.0).max()
        return self._kept


@dataclass(frozen=True)
class Iteration:
    """What stays the same throughout the iteration.

    Attributes
    ----------
    likelihood
        The model's log-likelihood, with the rows and the options of the fit.
    coordinates
        The coordinates of the penalised terms.
    has_laplace_term
        Whether the structural parameters allow for the terms, as they do in a mixed model.
    pearson_family
        The family of a GLM whose terms are shrunk under Pearson's dispersion, or None.
    """

    likelihood: SummedLikelihood
    coordinates: TermCoordinates
    has_laplace_term: bool = False
    pearson_family: Family | None = None

    def _working_model(self, point: Point, dispersion: float) -> WorkingModel:
        derivatives = _divide(point.derivatives, dispersion)
        n_fixed = self.likelihood.n_coefficients
        return WorkingModel(derivatives, point.coefficients, n_fixed, self.coordinates)

    def _dispersion(self, point: Point, variances: Array) -> float:
        """Return the number that divides the log-likelihood.

        ``variances`` are those that give the present shrinkage with the plain log-likelihood.
        """
        if self.pearson_family is None:
            return 1.0
        assert point.derivatives.border is not None
        problem = self.likelihood.problem
        of_design = problem.estimable.design_coefficients(point.x[: self.likelihood.n_coefficients])
        return leave_one_out_dispersion(
            problem,
            self.pearson_family,
            (of_design, point.coefficients),
            self.likelihood.values(point.x),
            point.derivatives.border,
            self.coordinates,
            variances,
        )

    def _start(self, point: Point) -> tuple[Array, Array, float]:
        """Return the starting variances, a mask of the free ones, and the starting dispersion."""
        problem = self.likelihood.problem
        terms = problem.estimable.formula.penalised
        dispersion = self._dispersion(point, np.zeros(len(terms)))
        model = self._working_model(point, dispersion)
        variances = starting_variances(model)
        is_idle = Mode(model, variances).edf < _MIN_EDF
        if is_idle.any():
            names = format_items(term.name for term in compress(terms, is_idle))
            raise DataError(
                f"The rest of the formula determines all of {names}, so there is nothing to "
                "shrink. Take the term out, or the factor that repeats it."
            )
        held = np.array([problem.options.fixed.get(variance_name(term), np.nan) for term in terms])
        is_free = np.isnan(held)
        return np.where(is_free, variances, held), is_free, dispersion

    def _halve_step(self, point: Point, step: Step, dispersion: float) -> Point | None:
        """Return the end of the step, or of the first of its halves that does well enough.

        The log-likelihood may fall short of the quadratic approximation by half the step's squared
        length. For a plain Newton step, that means that the objective has not fallen.
        """
        value = point.derivatives.value / dispersion
        rounding = _ROUNDING[0] + _ROUNDING[1] * abs(value)
        x, coefficients = step.x, step.coefficients
        for fraction in 0.5 ** np.arange(_MAX_HALVINGS):
            trial = Point.at(self.likelihood, x, coefficients)
            shortfall = step.gain(fraction) - (trial.derivatives.value / dispersion - value)
            if (
                trial.derivatives.finite
                and shortfall < fraction * step.squared_length / 2 + rounding
            ):
                return trial
            x = (point.x + x) / 2
            coefficients = (point.coefficients + coefficients) / 2
        return None

    def run(self, point: Point, is_rough: bool = False) -> PenalisedFit:
        """Alternate an update of the variances with one Newton step, until the step is small.

        With ``is_rough`` the result is only good enough to start from.
        """
        likelihood = self.likelihood
        box = likelihood.structural.box
        maxiter = likelihood.problem.options.maxiter
        variances, is_free, dispersion = self._start(point)
        tracker = _LaplaceTracker(likelihood)
        last_length = _FIRST_STEP
        for iteration in range(maxiter + 1):
            if iteration:
                dispersion = self._dispersion(point, variances / dispersion)
            model = self._working_model(point, dispersion)
            accuracy = max(_VARIANCE_ACCURACY * last_length, _TOLERANCE / 10)
            mode = estimate_with_shapes(model, variances, is_free, accuracy)

            structural = point.x[likelihood.n_coefficients :]
            laplace = LaplaceTerm.zero(len(structural), len(variances))
            if self.has_laplace_term and len(structural) and mode.variances.any():
                laplace = tracker.derivatives(point.x, mode)
                mode, laplace = foresee_variances(mode, laplace, structural, box, is_free)
            step = take_step(mode, laplace, point.x, box)
            variances = mode.variances
            if DEBUG:
                print(iteration, step.squared_length, structural, variances, dispersion)

            fit = PenalisedFit(
                point.x,
                point.coefficients,
                point.derivatives.value,
                mode,
                laplace,
                dispersion,
                is_free,
                converged=False,
                iterations=iteration,
            )
            if _is_last_step(step.squared_length, last_length, is_rough):
                # So short a step is taken without another pass over the rows.
                return replace(
                    fit,
                    x=step.x,
                    coefficients=step.coefficients,
                    log_likelihood=fit.log_likelihood + dispersion * step.gain(),
                    converged=True,
                )
            moved = self._halve_step(point, step, dispersion) if iteration < maxiter else None
            if moved is None:
                break
            point = moved
            last_length = step.squared_length
        return fit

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

from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from credfit.errors import DataError, format_items
from credfit.estimation.solution import refuse_vanishing_dispersion
from credfit.estimation.summed import SummedLikelihood
from credfit.estimation.terms.coordinates import TermCoordinates
from credfit.estimation.terms.laplace import LaplaceTerm, LaplaceTracker
from credfit.estimation.terms.monotone import estimate_with_shapes
from credfit.estimation.terms.pearson import PearsonDispersion
from credfit.estimation.terms.step import Step, foresee_variances, take_step
from credfit.estimation.terms.variances import starting_variances
from credfit.estimation.terms.working_model import Mode, WorkingModel
from credfit.families.family import Family
from credfit.formula.penalised import variance_name
from credfit.numerics.damping import Damping
from credfit.numerics.jet import Array
from credfit.numerics.newton import Derivatives
from credfit.numerics.term_derivatives import Border

# These are squared lengths of a step, in standard errors.
_TOLERANCE = 1e-7  # of the error that remains after the last step
_MAX_LAST_STEP = 1e-5  # The standard errors are those from before the last step.
_ROUGH_LAST_STEP = 30.0  # Such a step leaves less error than a subsample has anyway.
_NEAR_CONVERGENCE = 1e-2  # of the step before it, so that the variances were solved for accurately
_FIRST_STEP = 1e4  # is assumed before there has been a step
_VARIANCE_ACCURACY = 1e-4  # The variances are solved for to this fraction of the last such length.

_MAX_HALVINGS = 20  # of one step
_PATIENCE = 25  # iterations without progress, after which the fit is given up
_MIN_TRAVEL = 0.5  # of a structural coordinate in that many iterations, to count as progress
_ABSOLUTE_ROUNDING = 1e-7  # The error of a log-likelihood is at most this,
_RELATIVE_ROUNDING = 1e-12  # plus this fraction of its size.
_MIN_EDF = 1e-6  # A term with fewer degrees of freedom at its starting variance has none.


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

    @property
    def border(self) -> Border:
        """The derivatives in the terms' coefficients."""
        assert self.derivatives.border is not None
        return self.derivatives.border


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
    iterations, converged
        The number of steps, and whether they reached the fixed point.
    """

    x: Array
    coefficients: Array
    log_likelihood: float
    mode: Mode
    laplace: LaplaceTerm
    dispersion: float
    is_free: Array
    iterations: int
    converged: bool = False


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


def _is_last_step(lengths: list[float], is_rough: bool) -> bool:
    """Say whether the error after the latest step is negligible, given all squared lengths so far.

    The next step would be shorter than the latest by about as much as that is than the one before.
    """
    previous, latest = lengths[-2:]
    if is_rough:
        return latest < _ROUGH_LAST_STEP
    is_short = latest < _MAX_LAST_STEP and previous < _NEAR_CONVERGENCE
    return is_short and latest**2 <= _TOLERANCE * max(previous, latest)


def _has_stalled(lengths: list[float], structural_path: list[Array]) -> bool:
    """Say whether the latest step is not finite, or the iteration has long made no progress.

    Progress is either that the steps get shorter, or that a structural parameter travels on, as one
    does on the way to the end of its range. ``structural_path`` has their values so far.
    """
    if not np.isfinite(lengths[-1]):
        return True
    earlier, recent = lengths[1:-_PATIENCE], lengths[-_PATIENCE:]
    if not earlier or min(recent) < min(earlier) / 2:
        return False
    moves = np.diff(structural_path[-_PATIENCE:], axis=0)
    is_travelling = np.abs(moves.sum(axis=0)) > np.abs(moves).sum(axis=0) / 2 + _MIN_TRAVEL
    return not is_travelling.any()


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

    def _starting_variances(self, point: Point, dispersion: float) -> tuple[Array, Array]:
        """Return the variances to start from, and a mask of those that are not held."""
        problem = self.likelihood.problem
        terms = problem.estimable.formula.penalised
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
        return np.where(is_free, variances, held), is_free

    def _halve_step(
        self, point: Point, step: Step, fraction: float, dispersion: float
    ) -> Point | None:
        """Take this fraction of the step, or the first of its halves that does well enough.

        The log-likelihood may fall short of the quadratic approximation by half the step's squared
        length. For a plain Newton step, that means that the objective has not fallen.
        """
        value = point.derivatives.value / dispersion
        rounding = _ABSOLUTE_ROUNDING + _RELATIVE_ROUNDING * abs(value)
        for _ in range(_MAX_HALVINGS):
            # Measuring from the step's end leaves a whole step exactly on any bound that it meets.
            x = step.x + (1.0 - fraction) * (point.x - step.x)
            coefficients = fraction * step.coefficients + (1.0 - fraction) * point.coefficients
            trial = Point.at(self.likelihood, x, coefficients)
            shortfall = step.gain(fraction) - (trial.derivatives.value / dispersion - value)
            allowed_shortfall = fraction * step.squared_length / 2 + rounding
            if trial.derivatives.finite and shortfall < allowed_shortfall:
                return trial
            fraction /= 2
        return None

    def _propose(
        self, point: Point, mode: Mode, is_free: Array, tracker: LaplaceTracker, is_near_end: bool
    ) -> tuple[Mode, LaplaceTerm, Step]:
        """Return the Newton step from the point, after the mode and Laplace term that it uses."""
        box = self.likelihood.structural.box
        structural = point.x[self.likelihood.n_coefficients :]
        laplace = LaplaceTerm.zero(len(structural), len(is_free))
        if self.has_laplace_term and len(structural) and mode.variances.any():
            laplace = tracker.derivatives(point.x, mode, is_near_end)
            mode, laplace = foresee_variances(mode, laplace, structural, box, is_free)
        return mode, laplace, take_step(mode, laplace, point.x, box)

    def run(self, point: Point, is_rough: bool = False) -> PenalisedFit:
        """Alternate an update of the variances with one Newton step, until the step is small.

        With ``is_rough`` the result is only good enough to start from.
        """
        likelihood = self.likelihood
        maxiter = likelihood.problem.options.maxiter
        structural = slice(likelihood.n_coefficients, None)
        pearson = PearsonDispersion(likelihood, self.coordinates, self.pearson_family)
        no_variances = np.zeros(self.coordinates.n_terms)
        dispersion = pearson.update(point.x, point.coefficients, point.border, no_variances)
        variances, is_free = self._starting_variances(point, dispersion)
        tracker = LaplaceTracker(likelihood)
        # The three conditions feed back on one another, so their updates can swing to and fro.
        step_damping = Damping(len(point.x[structural]) if self.has_laplace_term else 0)
        lengths = [_FIRST_STEP]
        structural_path = []
        for iteration in range(maxiter + 1):
            if iteration:
                dispersion = pearson.update(point.x, point.coefficients, point.border, variances)
            model = self._working_model(point, dispersion)
            accuracy = max(_VARIANCE_ACCURACY * lengths[-1], _TOLERANCE / 10)
            mode = estimate_with_shapes(model, variances, is_free, accuracy)
            is_near_end = lengths[-1] < _NEAR_CONVERGENCE
            mode, laplace, step = self._propose(point, mode, is_free, tracker, is_near_end)
            variances = mode.variances
            structural_path.append(point.x[structural])
            structural_step = (step.x - point.x)[structural]
            lengths.append(
                step.squared_length + structural_step @ structural_step + pearson.last_change**2
            )

            value = point.derivatives.value
            fit = PenalisedFit(
                point.x, point.coefficients, value, mode, laplace, dispersion, is_free, iteration
            )
            if _is_last_step(lengths, is_rough):  # It is taken without another pass over the rows.
                return replace(
                    fit,
                    x=step.x,
                    coefficients=step.coefficients,
                    log_likelihood=value + dispersion * step.gain(),
                    converged=True,
                )
            if iteration == maxiter or _has_stalled(lengths, structural_path):
                break
            fraction = 1.0
            if self.has_laplace_term:
                fraction = step_damping.factors(structural_step).min(initial=1.0)
            moved = self._halve_step(point, step, fraction, dispersion)
            if moved is None:
                break
            point = moved
            refuse_vanishing_dispersion(point.x[structural], likelihood.structural)
        return fit

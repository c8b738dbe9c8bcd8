"""The iteration that estimates a model with penalised terms (credibility terms and smooths).

The log-likelihood has the policyholder's effect integrated out already. The estimate meets three
conditions at once:

1. The ordinary coefficients and those of the terms maximise the penalised log-likelihood.
2. The terms' variances maximise the restricted likelihood of the *working model*, which is the
   quadratic approximation of the log-likelihood at those coefficients (Schall 1991).
3. The *structural* parameters, such as the variance of the policyholder's effect, maximise the
   Laplace approximation of the likelihood with the penalised terms integrated out too.

A gamma or Tweedie GLM meets the first two with its log-likelihood divided by the *Pearson ratio*,
which is Pearson's dispersion over the likelihood's. Its structural parameters, the dispersion and
the power, maximise the plain likelihood. In any other model that ratio is 1.

The vector x has the ordinary coefficients, and then the structural parameters. Those are on scales
such as the logarithm, and a ``box`` has their bounds. Here ``coefficients`` are always the terms'.
A `Mode` is a working model together with its penalised maximum at some variances.
"""

from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from credfit.errors import DataError, format_items
from credfit.estimation.solution import refuse_vanishing_dispersion
from credfit.estimation.summed import SummedLikelihood
from credfit.estimation.terms.coordinates import TermCoordinates
from credfit.estimation.terms.laplace import LaplaceTerm, LaplaceTracker
from credfit.estimation.terms.monotone import VarianceSearch
from credfit.estimation.terms.pearson import PearsonDispersion
from credfit.estimation.terms.progress import Progress
from credfit.estimation.terms.step import Step, foresee_variances, take_step
from credfit.estimation.terms.variances import starting_variances
from credfit.estimation.terms.working_model import Mode, WorkingModel
from credfit.families.family import Family
from credfit.formula.penalised import variance_name
from credfit.numerics.damping import Damping
from credfit.numerics.jet import Array
from credfit.numerics.newton import Derivatives
from credfit.numerics.term_derivatives import Border

_MAX_TRIALS = 20  # of one step, each half as long as the one before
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
        # A fit to a subsample, for starting values, has a weak ridge on the ordinary coefficients.
        if likelihood.problem.penalty is not None:
            derivatives += likelihood.problem.penalty.derivatives(x)
        return cls(x, coefficients, derivatives)

    @property
    def border(self) -> Border:
        """The gradient in the terms' coefficients, and their rows of the Hessian."""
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
        The derivatives of what the Laplace approximation adds to the penalised log-likelihood. They
        are zero in a GLM.
    pearson_ratio
        The number by which the working model has divided the log-likelihood.
    is_free
        A mask of the terms whose variance was estimated.
    iterations, converged
        The number of steps without a last, tiny one, and whether they met the three conditions.
    """

    x: Array
    coefficients: Array
    log_likelihood: float
    mode: Mode
    laplace: LaplaceTerm
    pearson_ratio: float
    is_free: Array
    iterations: int
    converged: bool = False


def _divide(derivatives: Derivatives, pearson_ratio: float) -> Derivatives:
    """Return the derivatives of the log-likelihood divided by the Pearson ratio."""
    if pearson_ratio == 1.0:
        return derivatives
    assert derivatives.border is not None
    return Derivatives(
        derivatives.value / pearson_ratio,
        derivatives.gradient / pearson_ratio,
        derivatives.hessian / pearson_ratio,
        derivatives.border.scaled(1.0 / pearson_ratio),
    )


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

    def _working_model(self, point: Point, pearson_ratio: float) -> WorkingModel:
        derivatives = _divide(point.derivatives, pearson_ratio)
        n_fixed = self.likelihood.n_coefficients
        return WorkingModel(derivatives, point.coefficients, n_fixed, self.coordinates)

    def _starting_variances(self, point: Point, pearson_ratio: float) -> tuple[Array, Array]:
        """Return the variances to start from, and a mask of those that are not held."""
        problem = self.likelihood.problem
        terms = problem.estimable.formula.penalised
        model = self._working_model(point, pearson_ratio)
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
        self, point: Point, step: Step, fraction: float, pearson_ratio: float
    ) -> Point | None:
        """Take this fraction of the step, or the first of its halves that does well enough.

        The log-likelihood may fall short of the quadratic approximation by half the step's squared
        length. For a whole Newton step, that means that the objective has not fallen.
        """
        value = point.derivatives.value / pearson_ratio
        rounding = _ABSOLUTE_ROUNDING + _RELATIVE_ROUNDING * abs(value)
        for _ in range(_MAX_TRIALS):
            # Measuring from the step's end leaves a whole step exactly on any bound that it meets.
            x = step.x + (1.0 - fraction) * (point.x - step.x)
            coefficients = fraction * step.coefficients + (1.0 - fraction) * point.coefficients
            trial = Point.at(self.likelihood, x, coefficients)
            shortfall = step.gain(fraction) - (trial.derivatives.value / pearson_ratio - value)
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
            # The variances move now to where the step in the structural parameters will put them.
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
        # The terms have not been fitted yet, so the first residuals are ordinary ones.
        no_variances = np.zeros(self.coordinates.n_terms)
        ratio = pearson.update(point.x, point.coefficients, point.border, no_variances)
        variances, is_free = self._starting_variances(point, ratio)
        search = VarianceSearch(self.coordinates, is_free)
        tracker = LaplaceTracker(likelihood)
        progress = Progress(is_rough)
        # The three conditions feed back on one another, so the steps can swing to and fro.
        coefficient_damping = Damping(1)
        structural_damping = Damping(len(point.x[structural]))

        for n_steps in range(maxiter + 1):
            model = self._working_model(point, ratio)
            mode = search.estimate(model, variances, progress.variance_tolerance)
            mode, laplace, step = self._propose(
                point, mode, search.is_moving, tracker, progress.is_near_end
            )
            variances = mode.variances
            structural_step = (step.x - point.x)[structural]
            size = step.squared_length + structural_step @ structural_step + pearson.last_change**2
            progress.record(size, point.x[structural])

            value = point.derivatives.value
            fit = PenalisedFit(
                point.x, point.coefficients, value, mode, laplace, ratio, is_free, n_steps
            )
            if progress.has_converged:  # The last step is taken without a pass over the rows.
                return replace(
                    fit,
                    x=step.x,
                    coefficients=step.coefficients,
                    log_likelihood=value + ratio * step.gain(),
                    converged=True,
                )
            if n_steps == maxiter or progress.has_stalled:
                break
            fraction = coefficient_damping.factors(step.coefficients - point.coefficients).item()
            if self.has_laplace_term:
                fraction = structural_damping.factors(structural_step).min(initial=fraction)
            moved = self._halve_step(point, step, fraction, ratio)
            if moved is None:
                break
            point = moved
            refuse_vanishing_dispersion(point.x[structural], likelihood.structural)
            ratio = pearson.update(point.x, point.coefficients, point.border, variances)
        return fit

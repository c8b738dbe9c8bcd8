"""The Laplace term, by which the structural parameters allow for the terms being estimated.

The structural parameters, such as the variance of the policyholder's effect, maximise the Laplace
approximation of the likelihood with the penalised terms integrated out. That is the penalised
log-likelihood plus the *Laplace term*,

    -log det(H) / 2,

where H is the penalised information in the coefficients of the credibility terms and smooths, each
divided by its prior standard deviation. The ordinary coefficients and the smooths' straight parts
have no prior, so they are maximised over and are no part of H. Without the Laplace term the other
coefficients would count as known too. A level with few policyholders would then absorb their own
effects, and the variance of those effects would come out too low.

The derivatives of the Laplace term involve third and fourth derivatives of the log-likelihood. They
are taken by finite differences, each of which costs a pass over the rows. The coefficients follow
their mode along a straight line. That makes the gradient exact. The second derivatives leave out
that the mode's path is bent, and that it moves with the variances of the penalised terms.

The vector x has the ordinary coefficients, and then the structural parameters on scales such as the
logarithm. There must be at least one of those. A `Mode` has the penalised maximum of a quadratic
approximation of the log-likelihood, and each penalised term's effective degrees of freedom (edf).
"""

from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np

from credfit.estimation.summed import SummedLikelihood
from credfit.estimation.terms.information import Information
from credfit.estimation.terms.working_model import Mode
from credfit.numerics.bordered import BorderedMatrix
from credfit.numerics.jet import Array

# The step of the differences in a structural parameter. A second difference is off by about this
# fraction, plus the rounding error of the log determinant over the square of the step.
_STEP = 1e-3
_MAX_STALENESS = 5e-3  # of second derivatives that are kept, as a fraction of the curvature
_MAX_AGE = 2  # iterations for which they are kept in any case, early in the fit
_NO_FIXED_COEFFICIENTS = np.zeros((0, 0))


@dataclass(frozen=True)
class LaplaceTerm:
    """The derivatives of the Laplace term in the coordinates of the structural parameters.

    Attributes
    ----------
    gradient, hessian
        The first and second derivatives.
    with_variances
        The mixed second derivatives, with a row for the log variance of each penalised term.
    """

    gradient: Array
    hessian: Array
    with_variances: Array

    @classmethod
    def zero(cls, n_structural: int, n_terms: int) -> "LaplaceTerm":
        """Return the derivatives for a model that does without the term."""
        square = np.zeros((n_structural, n_structural))
        return cls(np.zeros(n_structural), square, np.zeros((n_terms, n_structural)))


class _LaplaceDifferences:
    """The Laplace term near the parameters x, at the variances of a working model's ``mode``."""

    def __init__(self, likelihood: SummedLikelihood, x: Array, mode: Mode) -> None:
        self._likelihood = likelihood
        self._x = x
        self._mode = mode
        model = mode.model
        # The differences are one-sided, so that a parameter may lie on a bound of its range.
        has_room_above = x[model.n_fixed :] + 2 * _STEP < likelihood.structural.box.upper
        self._steps = np.where(has_room_above, _STEP, -_STEP)
        # At x itself, the block of H for the credibility terms' levels is factorised already.
        information = Information(
            _NO_FIXED_COEFFICIENTS, model.border, model.coordinates, model.information.levels
        )
        self._at_x = information.factorise(
            mode.variances, mode.system.levels, holds_straight_parts=True
        )
        self._one_step_away = [self._factorise(change) for change in np.diag(self._steps)]

    def _factorise(self, structural_change: Array) -> BorderedMatrix:
        """Return H after this change of the structural parameters, which moves the mode too."""
        mode, model = self._mode, self._mode.model
        ordinary_change, change_of_terms = mode.unscale(
            mode.structural_sensitivity @ structural_change
        )
        x = self._x + np.r_[ordinary_change, structural_change]
        self._likelihood.problem.options.tick()  # This advances the progress bar.
        border = self._likelihood.term_derivatives(x, model.coefficients + change_of_terms)
        information = Information(_NO_FIXED_COEFFICIENTS, border, model.coordinates)
        return information.factorise(mode.variances, holds_straight_parts=True)

    def _rise(self, matrix: BorderedMatrix) -> float:
        """Return the Laplace term of this H, less that at x."""
        return (self._at_x.log_determinant - matrix.log_determinant) / 2

    def _in_log_variances(self, matrix: BorderedMatrix) -> Array:
        """Return the Laplace term's slopes in the log variances, which are minus half the edf."""
        return self._mode.model.coordinates.sum_by_term(matrix.inverse_diagonal() - 1.0) / 2

    def with_new_gradient(self, earlier: LaplaceTerm) -> LaplaceTerm:
        """Return the gradient at x, together with second derivatives from an earlier point."""
        rises = np.array([self._rise(matrix) for matrix in self._one_step_away])
        gradient = rises / self._steps - self._steps * np.diag(earlier.hessian) / 2
        return replace(earlier, gradient=gradient)

    def derivatives(self) -> LaplaceTerm:
        """Return all the derivatives at x."""
        steps = self._steps
        moves = np.diag(steps)
        rises = [self._rise(matrix) for matrix in self._one_step_away]
        hessian = np.empty((len(steps), len(steps)))
        for i, j in combinations_with_replacement(range(len(steps)), 2):
            rise = self._rise(self._factorise(moves[i] + moves[j]))
            hessian[i, j] = (rise - rises[i] - rises[j]) / (steps[i] * steps[j])
            hessian[j, i] = hessian[i, j]
        slopes = np.column_stack([self._in_log_variances(matrix) for matrix in self._one_step_away])
        with_variances = (slopes - self._in_log_variances(self._at_x)[:, None]) / steps
        return self.with_new_gradient(LaplaceTerm(np.zeros(len(steps)), hessian, with_variances))


class LaplaceTracker:
    """Differentiates the Laplace term in each iteration, and keeps its costly second derivatives.

    Their staleness is their share of the whole curvature, times the most that a structural
    parameter or the log of an edf has moved since. Near the end of the fit it must be negligible,
    because they enter the standard errors. Before then, they may be a few iterations old.
    """

    def __init__(self, likelihood: SummedLikelihood) -> None:
        self._likelihood = likelihood
        self._kept: LaplaceTerm | None = None
        self._position = np.zeros(0)
        self._share = 1.0
        self._age = 0

    def derivatives(self, x: Array, mode: Mode, is_near_end: bool) -> LaplaceTerm:
        """Return the derivatives at x, and at the variances of the ``mode``.

        ``is_near_end`` says that the fit's last step was under a tenth of a standard error.
        """
        differences = _LaplaceDifferences(self._likelihood, x, mode)
        position = np.r_[x[mode.model.n_fixed :], np.log1p(mode.edf.clip(0.0))]
        self._age += 1
        if self._kept is not None:
            staleness = self._share * np.abs(position - self._position).max()
            if staleness < _MAX_STALENESS or (self._age <= _MAX_AGE and not is_near_end):
                return differences.with_new_gradient(self._kept)
        self._kept = differences.derivatives()
        self._position = position
        self._age = 0
        curvature = np.abs(np.diag(mode.structural_hessian + self._kept.hessian))
        own_curvature = np.abs(np.diag(self._kept.hessian))
        own_curvature += np.abs(self._kept.with_variances).sum(axis=0)
        self._share = np.fmin(own_curvature / curvature, 1.0).max()
        return self._kept

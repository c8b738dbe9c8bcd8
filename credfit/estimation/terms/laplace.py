"""The Laplace term, by which the structural parameters allow for the terms being estimated.

The structural parameters, such as the variance of the policyholder's effect, maximise the Laplace
approximation of the likelihood with the penalised terms integrated out. That is the penalised
log-likelihood plus the *Laplace term*,

    -log det(H) / 2,

where H is the penalised information in the terms' penalised coordinates. Without it the terms would
count as known, and levels with few policyholders each would take over those policyholders' effects.

The term's derivatives involve third and fourth derivatives of the log-likelihood. They are taken by
finite differences, each of which costs a pass over the rows.
"""

from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np

from credfit.estimation.summed import SummedLikelihood
from credfit.estimation.terms.information import Information
from credfit.estimation.terms.working_model import Mode
from credfit.numerics.bordered import BorderedMatrix
from credfit.numerics.jet import Array

# The step of the differences, in a parameter's coordinate, which is mostly a logarithm. A second
# difference has a relative error of about this size, and rounding adds 1e-16 over its square.
_STEP = 1e-3
_MAX_CURVATURE_ERROR = 5e-3  # as a fraction, from keeping the Laplace term's second derivatives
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
        fixed_change, change = mode.unscale(mode.structural_sensitivity @ structural_change)
        x = self._x + np.r_[fixed_change, structural_change]
        self._likelihood.problem.options.tick()  # This advances the progress bar.
        border = self._likelihood.term_derivatives(x, model.coefficients + change)
        information = Information(_NO_FIXED_COEFFICIENTS, border, model.coordinates)
        return information.factorise(mode.variances, holds_straight_parts=True)

    def _change(self, matrix: BorderedMatrix) -> float:
        """Return the Laplace term of this H, less that at x."""
        return (self._at_x.log_determinant - matrix.log_determinant) / 2

    def _in_log_variances(self, matrix: BorderedMatrix) -> Array:
        """Return the Laplace term's slopes in the log variances, which are minus half the edf."""
        return self._mode.model.coordinates.sum_by_term(matrix.inverse_diagonal() - 1.0) / 2

    def with_new_gradient(self, earlier: LaplaceTerm) -> LaplaceTerm:
        """Return the gradient at x, together with second derivatives from an earlier point."""
        changes = np.array([self._change(matrix) for matrix in self._one_step_away])
        gradient = changes / self._steps - self._steps * np.diag(earlier.hessian) / 2
        return replace(earlier, gradient=gradient)

    def derivatives(self) -> LaplaceTerm:
        """Return all the derivatives at x."""
        steps = self._steps
        moves = np.diag(steps)
        changes = [self._change(matrix) for matrix in self._one_step_away]
        hessian = np.empty((len(steps), len(steps)))
        for i, j in combinations_with_replacement(range(len(steps)), 2):
            change = self._change(self._factorise(moves[i] + moves[j]))
            hessian[i, j] = (change - changes[i] - changes[j]) / (steps[i] * steps[j])
            hessian[j, i] = hessian[i, j]
        slopes = np.column_stack([self._in_log_variances(matrix) for matrix in self._one_step_away])
        with_variances = (slopes - self._in_log_variances(self._at_x)[:, None]) / steps
        return self.with_new_gradient(LaplaceTerm(np.zeros(len(steps)), hessian, with_variances))


class LaplaceTracker:
    """Differentiates the Laplace term in each iteration, and keeps its costly second derivatives.

    Their error is taken to be their share of the whole curvature, times the distance on a log scale
    that the parameters have moved since. Near the end of the fit, that error must be negligible,
    because it enters the standard errors. Before then, they may be a few iterations old.
    """

    def __init__(self, likelihood: SummedLikelihood) -> None:
        self._likelihood = likelihood
        self._kept: LaplaceTerm | None = None
        self._position = np.zeros(0)
        self._share = 1.0
        self._age = 0

    def derivatives(self, x: Array, mode: Mode, is_near_end: bool) -> LaplaceTerm:
        """Return the derivatives at the parameters x, and at the variances of the ``mode``."""
        differences = _LaplaceDifferences(self._likelihood, x, mode)
        position = np.r_[x[mode.model.n_fixed :], np.log1p(mode.edf.clip(0.0))]
        self._age += 1
        if self._kept is not None:
            error = self._share * np.abs(position - self._position).max()
            if error < _MAX_CURVATURE_ERROR or (self._age <= _MAX_AGE and not is_near_end):
                return differences.with_new_gradient(self._kept)
        self._kept = differences.derivatives()
        self._position = position
        self._age = 0
        curvature = np.abs(np.diag(mode.structural_hessian + self._kept.hessian))
        own_curvature = np.abs(np.diag(self._kept.hessian))
        own_curvature += np.abs(self._kept.with_variances).sum(axis=0)
        self._share = np.fmin(own_curvature / curvature, 1.0).max()
        return self._kept

"""One Newton step in all the parameters of a model with penalised terms.

The parameters x are the *fixed* coefficients followed by the *structural* parameters, such as the
variance of the policyholder's effect. The penalised terms have their own coefficients and
variances. A `Mode` has the best coefficients of both kinds under a quadratic approximation of the
log-likelihood, the `WorkingModel`, with the structural parameters held. This module moves those
parameters too. They maximise that approximation plus the `LaplaceTerm`.
"""

from dataclasses import dataclass, replace

import numpy as np

from credfit.estimation.terms.laplace import LaplaceTerm
from credfit.estimation.terms.variances import solve_with_information
from credfit.estimation.terms.working_model import Mode
from credfit.numerics.jet import Array
from credfit.numerics.newton import Box, Derivatives, newton_step

_AT_MAXIMUM = 0.1  # A variance whose score is more than this fraction of its edf is at a limit.
_MAX_FORESEEN_CHANGE = 0.7  # as a fraction of a variance; a linear forecast holds no further


class StructuralProfile:
    """The objective as a function of the structural parameters, with the coefficients at the mode.

    Attributes
    ----------
    gradient, hessian
        The derivatives of the objective, at the mode's variances.
    with_variances
        Its mixed second derivatives, with a row for the log variance of each term.
    """

    def __init__(self, mode: Mode, laplace: LaplaceTerm) -> None:
        model = mode.model
        through_unknowns = (mode.scales * mode.scaled) @ model.with_structural
        self.gradient = model.structural_gradient + through_unknowns + laplace.gradient
        self.hessian = mode.structural_hessian + laplace.hessian
        self.with_variances = mode.by_term.T @ mode.structural_sensitivity + laplace.with_variances


def _move(structural: Array, gradient: Array, hessian: Array, box: Box) -> Array:
    """Return the structural parameters after a Newton step that stays within their ranges."""
    derivatives = Derivatives(0.0, gradient, hessian)
    if not derivatives.finite:  # The step's length is then not finite either, which ends the fit.
        return np.full(len(structural), np.nan)
    step, _ = newton_step(structural, derivatives, box)
    # Where the objective is nearly linear, that step has been damped by more than it had to be.
    rises_further = gradient @ step + 1.5 * step @ hessian @ step > 0
    if rises_further and (2 * np.abs(step) <= box.max_step).all():
        step = 2 * step
    return box.move(structural, step)


def foresee_variances(
    mode: Mode, laplace: LaplaceTerm, structural: Array, box: Box, is_free: Array
) -> tuple[Mode, LaplaceTerm]:
    """Return the mode and the Laplace term at the variances that suit the next structural step.

    Thin levels and their policyholders explain much the same variation. Updating the terms'
    variances and the structural parameters in turn would then crawl along a ridge. So one Newton
    step is taken in both together, and its part for the variances is applied here.
    """
    is_moving = (
        is_free & (mode.variances > 0) & (np.abs(mode.variance_score) < _AT_MAXIMUM * mode.edf)
    )
    if not is_moving.any():
        return mode, laplace
    profile = StructuralProfile(mode, laplace)
    mixed = profile.with_variances[is_moving]
    information = mode.average_information[np.ix_(is_moving, is_moving)]
    variance_slopes = solve_with_information(information, mixed)
    moved = _move(structural, profile.gradient, profile.hessian + mixed.T @ variance_slopes, box)
    if not np.isfinite(moved).all():
        return mode, laplace
    changes = np.zeros(len(is_free))
    changes[is_moving] = variance_slopes @ (moved - structural)
    changes /= max(1.0, np.abs(changes).max() / _MAX_FORESEEN_CHANGE)
    gradient = laplace.gradient + np.log1p(changes) @ laplace.with_variances
    return Mode(mode.model, mode.variances * (1.0 + changes)), replace(laplace, gradient=gradient)


@dataclass(frozen=True)
class Step:
    """A Newton step, with what the quadratic approximation says of it.

    Attributes
    ----------
    x, coefficients
        The parameters and the terms' coefficients at its end.
    slope, curvature
        The first and second derivative of the log-likelihood along it, without any penalty.
    squared_length
        Its squared length, measured in standard errors.
    """

    x: Array
    coefficients: Array
    slope: float
    curvature: float
    squared_length: float

    def gain(self, fraction: float = 1.0) -> float:
        """Return the rise of the log-likelihood that is expected of this fraction of the step."""
        return fraction * self.slope + fraction**2 * self.curvature / 2


def take_step(mode: Mode, laplace: LaplaceTerm, x: Array, box: Box) -> Step:
    """Return the Newton step from x, and from the coefficients of the mode's working model."""
    model = mode.model
    fixed, structural = np.split(x, [model.n_fixed])
    profile = StructuralProfile(mode, laplace)
    moved = _move(structural, profile.gradient, profile.hessian, box)
    structural_change = moved - structural
    scaled = mode.scaled + mode.structural_sensitivity @ structural_change
    fixed_change, coefficients = mode.unscale(scaled)

    derivatives, border = model.derivatives, model.border
    x_change = np.r_[fixed_change, structural_change]
    change = coefficients - model.coefficients
    curvature = x_change @ derivatives.hessian @ x_change
    curvature += change @ (2.0 * border.side @ x_change + border.hessian_dot(change))
    return Step(
        x=np.r_[fixed + fixed_change, moved],
        coefficients=coefficients,
        slope=derivatives.gradient @ x_change + border.gradient @ change,
        curvature=curvature,
        squared_length=abs(curvature) + abs(profile.gradient @ structural_change),
    )

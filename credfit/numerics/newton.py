"""Newton's method for a local maximum within bounds, which fits the models by likelihood.

The entry point is `maximize`. Its objective function returns the value, the gradient g and the
Hessian at a point x. Minus the Hessian is called the *information* I, as for a log-likelihood.

The method is a projected Newton method: coordinates that press against a bound are held there, and
the others take the step I^-1 g. That step is damped if it is too long, made to point uphill if I is
not positive definite, and shortened by a backtracking line search (Nocedal and Wright 2006).

Convergence is judged by the *Newton decrement* g' I^-1 g. For a log-likelihood, that is the squared
distance to the maximum, measured in standard errors.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from credfit.numerics.elimination import SymmetricSolver, submatrix
from credfit.numerics.jet import Array
from credfit.numerics.term_derivatives import Border

# Thresholds for the Newton decrement
TOLERANCE = 1e-10  # the default: the estimates are within 1e-5 standard errors of the maximum
_STALLED_TOLERANCE = 1e-6  # counts as convergence if rounding hides any further gain
_QUADRATIC_REGION = 1e-3  # below it, one more step is trusted to square the error
_MAX_UNCHECKED_STEP = 1e-3  # in any coordinate, of a last step that is taken without an evaluation

# Thresholds for the information, when it is scaled to a unit diagonal
_MIN_PIVOT = 1e-13  # Below it, the Cholesky factor is mostly rounding error.
_MIN_EIGENVALUE = 1e-10  # This keeps the step along a flat direction finite.
_SADDLE_EIGENVALUE = -1e-6  # An eigenvalue below it is negative by more than rounding.

_NEGLIGIBLE_DERIVATIVE = 1e-9  # A smaller slope and curvature count as no dependence.
_NEGLIGIBLE_GAIN = 1e-7  # Values that are closer than this count as equal.
_RELATIVE_ROUNDING = 1e-13  # the error in a value that is a sum over many rows

# The damping of a step that is too long
_MIN_DAMPING = 1e-9
_DAMPING_PER_GRADIENT = 0.1  # The first damping that is tried is in proportion to the gradient.
_DAMPING_GROWTH = 4.0

# The line search
_MAX_BACKTRACKS = 40  # Each at least halves the step, which ends below 1e-12 of its length.
_SUFFICIENT_GAIN = 1e-4  # the constant of Armijo's condition
_SUFFICIENT_FLATTENING = 0.9  # the constant of Wolfe's curvature condition
_NEGLIGIBLE_SLOPE = 1e-12  # too small for the curvature condition to be tested
_SHRINKAGE_LIMITS = (0.1, 0.5)  # of the factor by which one backtrack multiplies the step
_ESCAPE_LENGTHS = (1.0, -1.0, 0.1, -0.1)  # the multiples of a direction tried at a saddle point


@dataclass(frozen=True)
class Derivatives:
    """A function's value, gradient and Hessian at one point. Adding two adds the functions.

    The optimiser needs the Hessian as a dense array. While a likelihood is being added up over
    blocks of rows, it is a partly sparse `SplitSquare` instead. The ``border`` has the derivatives
    in the coefficients of any penalised terms, which `maximize` does not use.
    """

    value: float
    gradient: Array
    hessian: Any
    border: Border | None = None

    def __add__(self, other: "Derivatives") -> "Derivatives":
        if self.border is not None and other.border is not None:
            border: Border | None = self.border + other.border
        else:
            border = self.border or other.border
        return Derivatives(
            self.value + other.value,
            self.gradient + other.gradient,
            self.hessian + other.hessian,
            border,
        )

    @property
    def finite(self) -> bool:
        """Whether the value, the gradient and the Hessian are all finite."""
        return all(np.isfinite(part).all() for part in (self.value, self.gradient, self.hessian))

    def is_flat(self) -> Array:
        """Return a mask of the coordinates in which both slope and curvature are negligible."""
        return np.abs(self.gradient) + np.abs(np.diag(self.hessian)) < _NEGLIGIBLE_DERIVATIVE


@dataclass(frozen=True)
class Box:
    """The bounds of each coordinate, and the longest step that it may take. Any may be infinite."""

    lower: Array
    upper: Array
    max_step: Array

    def with_unbounded_first(self, n_unbounded: int) -> "Box":
        """Return the box with this many unrestricted coordinates put in front."""
        infinite = np.full(n_unbounded, np.inf)
        return Box(
            np.r_[-infinite, self.lower],
            np.r_[infinite, self.upper],
            np.r_[infinite, self.max_step],
        )

    def is_on_bound(self, x: Array) -> Array:
        return (x <= self.lower) | (x >= self.upper)

    def is_blocked(self, x: Array, step: Array) -> Array:
        """Return a mask of the coordinates that are on a bound, and that the step keeps there."""
        return ((x <= self.lower) & (step <= 0)) | ((x >= self.upper) & (step >= 0))

    def move(self, x: Array, step: Array) -> Array:
        """Return x + step, or the point at which the step first meets a bound, exactly on it."""
        bound = np.where(step < 0, self.lower, self.upper)
        fraction_to_bound = np.divide(bound - x, step, out=np.full_like(x, np.inf), where=step != 0)
        fraction = min(1.0, fraction_to_bound.min(initial=np.inf))
        moved = np.clip(x + fraction * step, self.lower, self.upper)
        return np.where(fraction_to_bound <= fraction, bound, moved)


@dataclass(frozen=True)
class Optimum:
    """The end of a search.

    Attributes
    ----------
    x
        The last point.
    at
        The value and derivatives there. After convergence, the gradient and Hessian may be those
        from before a last, tiny step.
    converged
        Whether the point is a local maximum, to within the tolerance.
    iterations
        The number of steps taken, without that last one.
    """

    x: Array
    at: Derivatives
    converged: bool
    iterations: int


Objective = Callable[[Array], Derivatives]


def _ascent_step(information: Array, gradient: Array) -> tuple[Array, Array | None]:
    """Return a Newton step that points uphill, and a direction of upward curvature or None.

    If the information is not safely positive definite, it is scaled to a unit diagonal, and its
    eigenvalues are replaced by their absolute values. The direction is then the eigenvector of the
    lowest one, if that is negative.
    """
    scale = np.sqrt(np.abs(np.diag(information)))
    scale[scale == 0] = 1.0
    solver = SymmetricSolver(information)
    if solver.is_positive_definite and (solver.pivots > _MIN_PIVOT * scale**2).all():
        return solver.solve(gradient), None
    eigenvalues, eigenvectors = np.linalg.eigh(information / scale / scale[:, None])
    positive_eigenvalues = np.maximum(np.abs(eigenvalues), _MIN_EIGENVALUE)
    step = eigenvectors @ (eigenvectors.T @ (gradient / scale) / positive_eigenvalues) / scale
    if eigenvalues[0] < _SADDLE_EIGENVALUE:
        return step, eigenvectors[:, 0] / scale
    return step, None


def newton_step(x: Array, derivatives: Derivatives, box: Box) -> tuple[Array, Array | None]:
    """Return the Newton step from x, and a direction in which to leave a saddle point or None.

    A coordinate on a bound is held if the gradient or the step points out of the box. While the
    step exceeds ``box.max_step``, a growing multiple of 1 / max_step^2 is added to the diagonal of
    the information, as in the Levenberg-Marquardt method.
    """
    gradient = derivatives.gradient
    is_held = box.is_blocked(x, gradient)
    # A coordinate that does not affect the value would otherwise wander on rounding errors.
    is_held |= np.isfinite(box.max_step) & derivatives.is_flat()
    damping = 0.0
    while True:
        is_free = ~is_held
        information = -submatrix(derivatives.hessian, is_free)
        information[np.diag_indices_from(information)] += damping / box.max_step[is_free] ** 2
        step = np.zeros_like(x)
        step[is_free], upward = _ascent_step(information, gradient[is_free])

        leaves_box = is_free & box.is_blocked(x, step) & (step != 0)
        is_too_long = np.abs(step) > box.max_step
        can_damp_more = np.isfinite(_DAMPING_GROWTH * damping)
        if leaves_box.any():
            is_held |= leaves_box
        elif is_too_long.any() and can_damp_more:
            first_guess = _DAMPING_PER_GRADIENT * np.abs(gradient[is_too_long]).max()
            damping = max(_DAMPING_GROWTH * damping, first_guess, _MIN_DAMPING)
        else:
            break
    if upward is None:
        return step, None
    escape = np.zeros_like(x)
    escape[is_free] = upward
    return step, escape / max(1.0, (np.abs(escape) / box.max_step).max())


def _rounding_error(value: float) -> float:
    """Return the largest change in the objective's value that may be due to rounding."""
    return _NEGLIGIBLE_GAIN + _RELATIVE_ROUNDING * abs(value)


def _line_search(
    objective: Objective, x: Array, current: Derivatives, step: Array, box: Box
) -> tuple[Array, Derivatives] | None:
    """Shorten the step until the objective rises, and return the new point with its derivatives.

    The step must meet Armijo's condition. A gain that rounding hides still shows in the slope, so a
    step that loses no more than rounding may meet Wolfe's curvature condition instead. The result
    is None if no step is accepted.
    """
    for _ in range(_MAX_BACKTRACKS):
        trial = box.move(x, step)
        step = trial - x
        if not step.any():
            break
        at_trial = objective(trial)
        slope = current.gradient @ step
        gain = at_trial.value - current.value if at_trial.finite else -np.inf
        if gain > max(_SUFFICIENT_GAIN * slope, 0.0):
            return trial, at_trial
        if gain > -_rounding_error(current.value):
            has_flattened = abs(at_trial.gradient @ step) < _SUFFICIENT_FLATTENING * slope
            if has_flattened or slope < _NEGLIGIBLE_SLOPE:
                return trial, at_trial
        if slope > 0:
            peak_of_parabola = 0.5 * slope / (slope - gain)
            step = step * np.clip(peak_of_parabola, *_SHRINKAGE_LIMITS)
        else:
            step = step / 2
    return None


def _leave_saddle(
    objective: Objective, x: Array, current: Derivatives, escape: Array, box: Box
) -> tuple[Array, Derivatives] | None:
    """Return a higher point along a direction of upward curvature, or None if none is found."""
    for length in _ESCAPE_LENGTHS:
        trial = np.clip(x + length * escape, box.lower, box.upper)
        at_trial = objective(trial)
        if at_trial.finite and at_trial.value > current.value + _rounding_error(current.value):
            return trial, at_trial
    return None


def _take_last_step(
    x: Array, current: Derivatives, step: Array, box: Box, iterations: int
) -> Optimum:
    """End a search that has converged, and take the step in hand if it is tiny.

    Convergence is quadratic, so that step doubles the correct digits without another evaluation.
    The value at its end comes from the quadratic approximation.
    """
    last = box.move(x, step) if np.abs(step).max(initial=0) < _MAX_UNCHECKED_STEP else x
    value = current.value + 0.5 * current.gradient @ (last - x)
    return Optimum(last, Derivatives(value, current.gradient, current.hessian), True, iterations)


def maximize(
    objective: Objective,
    start: Array,
    box: Box,
    maxiter: int,
    tolerance: float = TOLERANCE,
    resolution: Array | float = 0.0,
) -> Optimum:
    """Find a local maximum inside the box, in at most ``maxiter`` steps from ``start``.

    The search has converged when the Newton decrement is below ``tolerance`` and the point is no
    saddle. Close to the maximum it also stops when no coordinate of the step exceeds its
    ``resolution``, a small length in x, since the error after that step is of the order of its
    square. A search that rounding stalls counts as converged below `_STALLED_TOLERANCE`.

    If the objective is not finite at the start, the result has the value minus infinity.
    """
    x = np.clip(start, box.lower, box.upper)
    current = objective(x)
    if not current.finite:
        return Optimum(x, Derivatives(-np.inf, current.gradient, current.hessian), False, 0)
    for iteration in range(maxiter + 1):
        step, escape = newton_step(x, current, box)
        decrement = current.gradient @ step
        is_within_resolution = decrement < _QUADRATIC_REGION and (np.abs(step) <= resolution).all()
        if decrement < tolerance or is_within_resolution:
            moved = None if escape is None else _leave_saddle(objective, x, current, escape, box)
            if moved is None:
                return _take_last_step(x, current, step, box, iteration)
        elif iteration == maxiter:
            break
        else:
            moved = _line_search(objective, x, current, step, box)
            if moved is None:
                return Optimum(x, current, bool(decrement < _STALLED_TOLERANCE), iteration)
        x, current = moved
    return Optimum(x, current, False, maxiter)


def best_optimum(optima: list[Optimum]) -> Optimum:
    """Return the highest optimum. A tie goes to one that converged, and then to the earliest."""
    highest = max(optimum.at.value for optimum in optima)
    tied = [optimum for optimum in optima if optimum.at.value >= highest - _NEGLIGIBLE_GAIN]
    return max(tied, key=lambda optimum: optimum.converged)

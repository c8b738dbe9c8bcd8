"""Newton's method for a maximum, with bounds."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from credfit.numerics.cholesky import Cholesky, submatrix
from credfit.numerics.jet import Array

# The Newton decrement is the squared distance to the optimum, in standard errors.
TOLERANCE = 1e-10
_STALLED_TOLERANCE = 1e-6  # where rounding hides any further gain
_FLAT = 1e-10


@dataclass(frozen=True)
class Border:
    """The derivatives in a further block of coordinates, whose own Hessian ``corner`` is sparse.

    ``side`` has a row for each of them, and a column for each of the others.
    """

    gradient: Array
    side: Array
    corner: Any

    def __add__(self, other: "Border") -> "Border":
        return Border(
            self.gradient + other.gradient, self.side + other.side, self.corner + other.corner
        )


@dataclass(frozen=True)
class Derivatives:
    """A function's value, gradient and Hessian at one point. A block's Hessian is split."""

    value: float
    gradient: Array
    hessian: Any
    border: Border | None = None

    def __add__(self, other: "Derivatives") -> "Derivatives":
        a, b = self.border, other.border
        sums = (
            self.value + other.value,
            self.gradient + other.gradient,
            self.hessian + other.hessian,
        )
        return Derivatives(*sums, a + b if a and b else a or b)

    @property
    def finite(self) -> bool:
        return all(np.isfinite(part).all() for part in (self.value, self.gradient, self.hessian))


@dataclass(frozen=True)
class Box:
    """Bounds on each coordinate, and the longest step that each may take."""

    lower: Array
    upper: Array
    reach: Array

    def after(self, unbounded: int) -> "Box":
        free = np.full(unbounded, np.inf)
        return Box(np.r_[-free, self.lower], np.r_[free, self.upper], np.r_[free, self.reach])

    def on_edge(self, x: Array) -> Array:
        return (x <= self.lower) | (x >= self.upper)

    def outward(self, x: Array, direction: Array) -> Array:
        return ((x <= self.lower) & (direction <= 0)) | ((x >= self.upper) & (direction >= 0))

    def move(self, x: Array, step: Array) -> Array:
        """Step, but no further than the first bound, and land on that bound exactly."""
        bound = np.where(step < 0, self.lower, self.upper)
        room = np.divide(bound - x, step, out=np.full_like(x, np.inf), where=step != 0)
        share = min(1.0, room.min(initial=np.inf))
        return np.where(room <= share, bound, np.clip(x + share * step, self.lower, self.upper))


@dataclass(frozen=True)
class Optimum:
    """Where a search ended. The derivatives may be those from before a last, tiny step."""

    x: Array
    at: Derivatives
    converged: bool
    iterations: int


Objective = Callable[[Array], Derivatives]


def _solve_ascent(information: Array, gradient: Array) -> tuple[Array, Array | None]:
    """A Newton step made to point uphill, and a direction of upward curvature if there is one."""
    scale = np.sqrt(np.abs(np.diag(information)))
    scale[scale == 0] = 1.0
    factor = Cholesky.of(information)
    if factor is not None and (factor.pivots > 1e-13 * scale**2).all():
        return factor.solve(gradient), None
    values, vectors = np.linalg.eigh(information / scale / scale[:, None])
    step = vectors @ (vectors.T @ (gradient / scale) / np.maximum(np.abs(values), _FLAT)) / scale
    return step, vectors[:, 0] / scale if values[0] < -1e-6 else None


def direction(x: Array, at: Derivatives, box: Box) -> tuple[Array, Array | None]:
    """The step in the coordinates that no bound holds, damped until it is within reach."""
    held = box.outward(x, at.gradient)
    # A coordinate with no say in the value would otherwise wander on rounding errors.
    held |= np.isfinite(box.reach) & (np.abs(at.gradient) + np.abs(np.diag(at.hessian)) < 1e-9)
    damping = 0.0
    while True:
        free, step = ~held, np.zeros_like(x)
        information = -submatrix(at.hessian, free)
        information[np.diag_indices_from(information)] += damping / box.reach[free] ** 2
        step[free], rising = _solve_ascent(information, at.gradient[free])
        blocked = free & box.outward(x, step) & (step != 0)
        if blocked.any():
            held |= blocked
        elif (np.abs(step) > box.reach).any() and np.isfinite(10.0 * damping):
            too_far = np.abs(step) > box.reach
            damping = max(4.0 * damping, 0.1 * np.abs(at.gradient[too_far]).max(), 1e-9)
        elif rising is None:
            return step, None
        else:
            escape = np.zeros_like(x)
            escape[free] = rising
            return step, escape / max(1.0, (np.abs(escape) / box.reach).max())


def _search(
    objective: Objective, x: Array, at: Derivatives, step: Array, box: Box
) -> tuple[Array, Derivatives] | None:
    """Shorten the step until it gains."""
    rounding = 1e-7 + 1e-13 * abs(at.value)
    for _ in range(40):
        trial = box.move(x, step)
        step = trial - x
        if not step.any():
            break
        new, slope = objective(trial), at.gradient @ step
        gain = new.value - at.value if new.finite else -np.inf
        if gain > max(1e-4 * slope, 0.0):
            return trial, new
        # A gain too small for the value to show still shows in the slope.
        if gain > -rounding and (abs(new.gradient @ step) < 0.9 * slope or slope < 1e-12):
            return trial, new
        step = step * np.clip(0.5 * slope / (slope - gain), 0.1, 0.5) if slope > 0 else step / 2
    return None


def _leave_saddle(
    objective: Objective, x: Array, at: Derivatives, escape: Array, box: Box
) -> tuple[Array, Derivatives] | None:
    for length in (1.0, -1.0, 0.1, -0.1):
        trial = np.clip(x + length * escape, box.lower, box.upper)
        new = objective(trial)
        if new.finite and new.value > at.value + 1e-7 + 1e-13 * abs(at.value):
            return trial, new
    return None


def maximize(
    objective: Objective,
    start: Array,
    box: Box,
    maxiter: int,
    tolerance: float = TOLERANCE,
    resolution: Array | float = 0.0,
) -> Optimum:
    """Climb from ``start`` to a local maximum inside the box.

    Close to the top, a step within ``resolution`` is the last: it leaves an error of its square.
    """
    at = objective(x := np.clip(start, box.lower, box.upper))
    if not at.finite:
        return Optimum(x, Derivatives(-np.inf, at.gradient, at.hessian), False, 0)
    for iteration in range(maxiter + 1):
        step, escape = direction(x, at, box)
        decrement = at.gradient @ step
        if decrement < tolerance or (decrement < 1e-3 and (np.abs(step) <= resolution).all()):
            moved = None if escape is None else _leave_saddle(objective, x, at, escape, box)
            if moved is None:
                # Convergence is quadratic, so the step in hand doubles the digits for free.
                last = box.move(x, step) if np.abs(step).max(initial=0) < 1e-3 else x
                value = at.value + 0.5 * at.gradient @ (last - x)
                return Optimum(last, Derivatives(value, at.gradient, at.hessian), True, iteration)
        elif iteration == maxiter:
            break
        else:
            moved = _search(objective, x, at, step, box)
            if moved is None:
                return Optimum(x, at, bool(decrement < _STALLED_TOLERANCE), iteration)
        x, at = moved
    return Optimum(x, at, False, maxiter)


def best_of(optima: list[Optimum]) -> Optimum:
    """The highest optimum. A tie goes to one that converged, and then to the earliest."""
    top = max(optimum.at.value for optimum in optima)
    tied = [optimum for optimum in optima if optimum.at.value >= top - 1e-7]
    return max(tied, key=lambda optimum: optimum.converged)

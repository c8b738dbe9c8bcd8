"""Derivatives by central differences, for likelihoods that cost a few small matrix products."""

from collections.abc import Callable

import numpy as np

from credfit.numerics.jet import Array
from credfit.numerics.newton import Box, Derivatives

_STEP = 5e-4  # coordinates are logarithmic, so this is a relative step


def central_differences(function: Callable[[Array], float], x: Array, box: Box) -> Derivatives:
    """Near a bound the stencil moves inside, and the result is carried back to x."""
    centre = np.clip(x, box.lower + _STEP, box.upper - _STEP)
    steps = _STEP * np.eye(len(x))
    middle = function(centre)
    up = np.array([function(centre + step) for step in steps])
    down = np.array([function(centre - step) for step in steps])
    with np.errstate(invalid="ignore"):
        bend = up + down - 2.0 * middle
        hessian = np.diag(bend)
        for i, j in zip(*np.triu_indices(len(x), 1), strict=True):
            both = function(centre + steps[i] + steps[j]) + function(centre - steps[i] - steps[j])
            hessian[i, j] = hessian[j, i] = (both - 2.0 * middle - bend[i] - bend[j]) / 2.0
        hessian /= _STEP**2
        gradient = (up - down) / (2.0 * _STEP) + hessian @ (x - centre)
    return Derivatives(middle if np.array_equal(x, centre) else function(x), gradient, hessian)

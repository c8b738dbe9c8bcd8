"""The gradient and Hessian of a function by central differences.

The linear credibility models use this for their profile likelihoods, which have few parameters and
cost only a few small matrix products to evaluate.
"""

from collections.abc import Callable
from itertools import combinations

import numpy as np

from credfit.numerics.jet import Array
from credfit.numerics.newton import Box, Derivatives

_STEP = 5e-4  # The optimiser's coordinates are mostly logarithms, so this is a relative step.


def central_differences(function: Callable[[Array], float], x: Array, box: Box) -> Derivatives:
    """Return the value, gradient and Hessian of a function at x, evaluating it only within bounds.

    If x is within one step of a bound of the ``box``, the differences are taken around a centre
    that is one step inside. The Hessian is then that at the centre, and the gradient is
    extrapolated linearly from there to x.
    """
    centre = np.clip(x, box.lower + _STEP, box.upper - _STEP)
    steps = _STEP * np.eye(len(x))
    at_centre = function(centre)
    above = np.array([function(centre + step) for step in steps])
    below = np.array([function(centre - step) for step in steps])
    with np.errstate(invalid="ignore"):  # An infinite value gives NaN, which the optimiser rejects.
        along_axes = above + below - 2.0 * at_centre
        hessian = np.diag(along_axes)
        for i, j in combinations(range(len(x)), 2):
            both_above = function(centre + steps[i] + steps[j])
            both_below = function(centre - steps[i] - steps[j])
            along_diagonal = both_above + both_below - 2.0 * at_centre
            hessian[i, j] = hessian[j, i] = (along_diagonal - along_axes[i] - along_axes[j]) / 2.0
        hessian /= _STEP**2
        gradient = (above - below) / (2.0 * _STEP) + hessian @ (x - centre)
    value = at_centre if np.array_equal(x, centre) else function(x)
    return Derivatives(value, gradient, hessian)

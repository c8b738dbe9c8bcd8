"""The values of the cubic B-splines from which a smooth, such as ``s(age)``, is built.

As in P-splines (Eilers and Marx 1996), k splines have k - 2 knots from one end of the range to the
other, and three more knots beyond each end. An x outside the range is moved to the nearer end.

Only four splines can differ from zero at any x, and their values add up to 1. So each function
returns two arrays of shape (len(x), 4): the numbers of those splines, and their values.
"""

from collections.abc import Sequence

import numpy as np
from scipy.interpolate import BSpline

from credfit.numerics.jet import Array

CUBIC = 3  # the degree of the splines


def uniform_splines(x: Array, low: float, high: float, k: int) -> tuple[Array, Array]:
    """Evaluate k splines whose knots divide the range into k - 3 equal intervals."""
    n_intervals = k - CUBIC
    position = (np.clip(x, low, high) - low) / (high - low) * n_intervals
    return _nonzero_splines(position, np.arange(-CUBIC, k + 1.0))


def splines_on_knots(x: Array, knots: Sequence[float]) -> tuple[Array, Array]:
    """Evaluate the splines on increasing knots, of which the first and the last end the range.

    Beyond each end, the knots go on at the spacing of the interval at that end.
    """
    steps = np.arange(1.0, CUBIC + 1)
    below = knots[0] - (knots[1] - knots[0]) * steps[::-1]
    above = knots[-1] + (knots[-1] - knots[-2]) * steps
    return _nonzero_splines(np.clip(x, knots[0], knots[-1]), np.r_[below, knots, above])


def _nonzero_splines(x: Array, all_knots: Array) -> tuple[Array, Array]:
    # Nothing is extrapolated, but the option skips scipy's slow check of the range.
    splines = BSpline.design_matrix(x, all_knots, CUBIC, extrapolate=True)
    shape = (len(x), CUBIC + 1)
    return splines.indices.reshape(shape), splines.data.reshape(shape)

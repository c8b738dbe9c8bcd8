"""Damping for a fixed-point iteration whose steps may swing to and fro."""

import numpy as np

from credfit.numerics.jet import Array

_RECOVERY = 1.3  # A factor that was halved grows back by this much in each later step.


class Damping:
    """The factors by which to shorten the steps of an iteration, one for each coordinate.

    A factor is halved whenever a step reverses more than half of the step before it. An iteration
    that converges without swinging keeps factors of 1.
    """

    def __init__(self, size: int) -> None:
        self._factors = np.ones(size)
        self._last_step = np.zeros(size)

    def factors(self, step: Array) -> Array:
        """Take note of the next undamped step, and return the factors for it."""
        has_swung_back = step * self._last_step < -(self._last_step**2) / 2
        recovered = np.minimum(_RECOVERY * self._factors, 1.0)
        self._factors = np.where(has_swung_back, self._factors / 2, recovered)
        self._last_step = step
        return self._factors

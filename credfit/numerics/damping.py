"""Damping for a fixed-point iteration whose steps may swing to and fro."""

import numpy as np

from credfit.numerics.jet import Array

_RECOVERY = 1.3  # A factor that was halved grows back by this much in each later step.


class Damping:
    """The factors by which to shorten the steps of an iteration, one for each part of a step.

    A factor is halved whenever a step reverses more than half of the step before it. An iteration
    that converges without swinging keeps factors of 1.
    """

    def __init__(self, size: int) -> None:
        self._factors = np.ones(size)
        self._last_step = np.zeros((size, 1))

    def factors(self, step: Array) -> Array:
        """Take note of the next undamped step, and return the factors for it.

        The step has an equal number of entries for each factor, which are judged as one vector.
        """
        step = np.reshape(step, (len(self._factors), len(step) // max(len(self._factors), 1)))
        reversal = -(step * self._last_step).sum(axis=1)
        has_swung_back = reversal > np.square(self._last_step).sum(axis=1) / 2
        recovered = np.minimum(_RECOVERY * self._factors, 1.0)
        self._factors = np.where(has_swung_back, self._factors / 2, recovered)
        self._last_step = step
        return self._factors

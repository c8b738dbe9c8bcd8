"""Deciding when the iteration for penalised terms has converged, and when it has stalled.

Each iteration proposes a step. Its *size* is its squared length in standard errors, plus the
squared changes in the structural parameters and in Pearson's dispersion, which are on a log scale
or one like it. Those changes matter where a parameter is so poorly determined that a long step is
short in standard errors. A change in the terms' variances shows in the step that it causes.
"""

import numpy as np

from credfit.numerics.jet import Array

# These are sizes of steps.
_TOLERANCE = 1e-7  # of the step that would follow the last one
_MAX_LAST_STEP = 1e-5  # The standard errors are those from before the last step.
_ROUGH_LAST_STEP = 30.0  # Such a step leaves less error than a fit to a subsample has anyway.
_NEAR_END = 1e-2  # After a step this small, every part of an iteration is computed accurately.
_BEFORE_FIRST_STEP = 1e4  # is assumed while there has been no step

_VARIANCE_ACCURACY = 1e-4  # The variances are solved for to this fraction of the latest size.
_PATIENCE = 25  # iterations without progress, after which the fit is given up
_MIN_TRAVEL = 1.0  # of a structural parameter in that many iterations, to count as progress


class Progress:
    """The steps of one fit so far. A fit that ``is_rough`` only has to give starting values."""

    def __init__(self, is_rough: bool) -> None:
        self._is_rough = is_rough
        self._sizes = [_BEFORE_FIRST_STEP]
        self._structural_path: list[Array] = []

    def record(self, size: float, structural: Array) -> None:
        """Take note of a proposed step, and of the structural parameters at its start."""
        self._sizes.append(size)
        self._structural_path.append(structural)

    @property
    def is_near_end(self) -> bool:
        return self._sizes[-1] < _NEAR_END

    @property
    def variance_tolerance(self) -> float:
        """The squared error, in standard errors, that the next update of the variances may have."""
        return max(_VARIANCE_ACCURACY * self._sizes[-1], _TOLERANCE / 10)

    @property
    def has_converged(self) -> bool:
        """Whether the latest step is the last one needed.

        The next would be smaller than the latest by about as much as that is than the one before.
        """
        previous, latest = self._sizes[-2:]
        if self._is_rough:
            return latest < _ROUGH_LAST_STEP
        is_small = latest < _MAX_LAST_STEP and previous < _NEAR_END
        return is_small and latest**2 <= _TOLERANCE * max(previous, latest)

    @property
    def has_stalled(self) -> bool:
        """Whether the latest step is not finite, or the iteration has long made no progress.

        Progress is either that the steps get smaller, or that a structural parameter travels mostly
        one way, as it does towards the end of its range.
        """
        if not np.isfinite(self._sizes[-1]):
            return True
        earlier, recent = self._sizes[1:-_PATIENCE], self._sizes[-_PATIENCE:]
        if not earlier or min(recent) < min(earlier) / 2:
            return False
        moves = np.diff(self._structural_path[-_PATIENCE:], axis=0)
        net_travel = np.abs(moves.sum(axis=0))
        wasted_travel = np.abs(moves).sum(axis=0) - net_travel
        return not (net_travel > wasted_travel + _MIN_TRAVEL).any()

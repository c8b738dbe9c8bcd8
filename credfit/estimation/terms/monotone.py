"""Keeping curves monotone, by an active set of constraints.

A sum of B-splines is monotone if their coefficients are (de Boor 1978). So ``shape=`` bounds the
differences of neighbouring coefficients at zero. A difference at its bound is a *tie*, and the
curve is flat where several ties follow one another.

A `WorkingModel` is a quadratic approximation of the log-likelihood, and a `Mode` is its penalised
maximum at given variances. The maximum within the bounds is a quadratic programme, whose solution
says where the ties are. The variances are then estimated in the model that has those ties, so its
degrees of freedom are those of the other differences.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import optimize

from credfit.estimation.terms.coordinates import TermCoordinates
from credfit.estimation.terms.variances import estimate_variances, negligible_variances
from credfit.estimation.terms.working_model import Mode, WorkingModel
from credfit.numerics.jet import Array

_MAX_CHANGES_OF_TIES = 20  # in one working model; two or three are usual
_VISITS_OF_A_CYCLE = 3  # Working models that come back to the same ties this often are in a cycle.
# Ties can leave a curve free only in a tail that the rows hardly reach, where its variance would
# grow without bound. This limit still lets a second difference be a factor of a million.
_MAX_VARIANCE = 200.0
_MIN_RELATIVE_EIGENVALUE = 1e-14  # of the differences' correlation matrix; less is rounding error
_NNLS_STEPS_PER_BOUND = 30  # scipy's default of 3 is too few for strongly correlated differences


def _signed_differences(coordinates: TermCoordinates) -> Array:
    """Return the matrix from the smooths' coordinates to the differences that are bounded.

    The differences of a decreasing curve have their sign changed, so none may be negative.
    """
    return np.vstack(
        [
            curve.sign * np.diff(coordinates.to_splines[curve.splines], axis=0)
            for curve in coordinates.curves
            if curve.sign
        ]
    )


def _find_ties(model: WorkingModel, variances: Array) -> Array:
    """Return a mask of the bounded differences that are zero at the maximum within the bounds.

    Without the bounds, let the differences have the posterior mean d and covariance V. Their
    Lagrange multipliers m >= 0 minimise m' V m / 2 + d' m, which is a problem of non-negative least
    squares (Lawson and Hanson 1974). A tie is a difference with a positive multiplier.
    """
    mode = Mode(model, np.maximum(variances, negligible_variances(model)))
    of_smooths = slice(model.n_fixed, mode.system.n_dense)
    to_differences = _signed_differences(model.coordinates) * mode.scales[of_smooths]
    cov = to_differences @ mode.system.head_inverse[of_smooths, of_smooths] @ to_differences.T
    sd = np.sqrt(np.abs(np.diag(cov)))
    z_scores = to_differences @ mode.scaled[of_smooths] / sd
    if not (z_scores < 0).any() or not np.isfinite(z_scores).all():
        return np.zeros(len(sd), dtype=bool)
    eigenvalues, eigenvectors = np.linalg.eigh(cov / np.outer(sd, sd))
    roots = np.sqrt(np.maximum(eigenvalues, _MIN_RELATIVE_EIGENVALUE * eigenvalues.max()))
    multipliers, _ = optimize.nnls(
        (eigenvectors * roots).T,
        -(z_scores @ eigenvectors) / roots,
        maxiter=_NNLS_STEPS_PER_BOUND * len(sd),
    )
    return multipliers > 0


def _with_ties(model: WorkingModel, is_tied: Array) -> WorkingModel:
    """Return the working model in which these differences are held at zero."""
    curves = []
    for curve in model.coordinates.curves:
        if curve.sign:
            own_ties, is_tied = np.split(is_tied, [len(curve.bent) - 1])
            curve = curve.with_ties(own_ties)
        curves.append(curve)
    return model.in_coordinates(replace(model.coordinates, curves=tuple(curves)))


class _Outcome(NamedTuple):
    """A mask of ties as bytes, their number, and the variances that were estimated with them."""

    ties: bytes
    n_ties: int
    variances: Array


def _visits(outcomes: list[_Outcome], ties: bytes) -> list[int]:
    """Return the positions of the outcomes that have these ties."""
    return [i for i, outcome in enumerate(outcomes) if outcome.ties == ties]


def _most_tied(outcomes: list[_Outcome]) -> _Outcome:
    return max(outcomes, key=lambda outcome: (outcome.n_ties, outcome.ties))


class VarianceSearch:
    """Estimates the variances in each working model of a fit, and keeps every curve to its shape.

    The ties and the variances are found in turn. They may never agree, since a tie that appears
    changes the degrees of freedom by a jump. The variances are then those of the most tied model in
    the cycle, and the mode is the exact maximum within the bounds at those variances.

    Attributes
    ----------
    is_moving
        A mask of the variances that are still being estimated. It starts as ``is_free``.
    """

    def __init__(self, coordinates: TermCoordinates, is_free: Array) -> None:
        self.is_moving = is_free
        shaped_terms = [curve.term for curve in coordinates.curves if curve.sign]
        self._is_shaped = np.isin(np.arange(coordinates.n_terms), shaped_terms)
        self._outcomes: list[_Outcome] = []  # of each working model whose ties differ from the last

    def estimate(self, model: WorkingModel, start: Array, tolerance: float) -> Mode:
        """Return the mode at the best variances, to a ``tolerance`` in squared standard errors."""
        limits = negligible_variances(model), np.where(self._is_shaped, _MAX_VARIANCE, np.inf)
        if not self._is_shaped.any():
            return estimate_variances(model, start, self.is_moving, limits, tolerance)
        ties = _find_ties(model, start)
        tried: list[_Outcome] = []
        for _ in range(_MAX_CHANGES_OF_TIES):
            mode = estimate_variances(
                _with_ties(model, ties), start, self.is_moving, limits, tolerance
            )
            start = mode.variances
            tried.append(_Outcome(ties.tobytes(), int(ties.sum()), mode.variances))
            ties = _find_ties(model, mode.variances)
            if _visits(tried, ties.tobytes()):
                break
        cycle = tried[max(_visits(tried, ties.tobytes()), default=-1) :]
        outcome = self._settle(_most_tied(cycle))
        if outcome is tried[-1] and outcome.ties == ties.tobytes():
            return mode
        return Mode(_with_ties(model, _find_ties(model, outcome.variances)), outcome.variances)

    def _settle(self, outcome: _Outcome) -> _Outcome:
        """Hold the variances of the monotone curves, once the working models form a cycle."""
        if self._outcomes and self._outcomes[-1].ties == outcome.ties:
            self._outcomes.pop()
        self._outcomes.append(outcome)
        visits = _visits(self._outcomes, outcome.ties)
        if len(visits) < _VISITS_OF_A_CYCLE or not (self.is_moving & self._is_shaped).any():
            return outcome
        self.is_moving = self.is_moving & ~self._is_shaped
        most_tied = _most_tied(self._outcomes[visits[-2] + 1 :])
        variances = np.where(self._is_shaped, most_tied.variances, outcome.variances)
        return outcome._replace(variances=variances)

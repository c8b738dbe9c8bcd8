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

import numpy as np
from scipy import optimize

from credfit.estimation.terms.coordinates import TermCoordinates
from credfit.estimation.terms.variances import estimate_variances, negligible_variances
from credfit.estimation.terms.working_model import Mode, WorkingModel
from credfit.numerics.jet import Array

_MAX_CHANGES_OF_TIES = 20  # in one working model; two or three are usual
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


def estimate_with_shapes(
    model: WorkingModel, start: Array, is_free: Array, tolerance: float
) -> Mode:
    """Do as `estimate_variances` does, but keep every curve to its shape.

    The ties and the variances are found in turn. They may never agree, since a tie that appears
    changes the degrees of freedom by a jump. The variances are then those of the most tied model in
    the cycle, and the mode is the exact maximum within the bounds at those variances.
    """
    if not any(curve.sign for curve in model.coordinates.curves):
        return estimate_variances(model, start, is_free, tolerance)
    ties = _find_ties(model, start)
    variances = start
    tried: list[tuple[Array, Array]] = []  # each set of ties, with the variances that it gave
    for _ in range(_MAX_CHANGES_OF_TIES):
        mode = estimate_variances(_with_ties(model, ties), variances, is_free, tolerance)
        variances = mode.variances
        tried.append((ties, variances))
        ties = _find_ties(model, variances)
        repeats = [i for i, (earlier, _) in enumerate(tried) if np.array_equal(earlier, ties)]
        if repeats == [len(tried) - 1]:
            return mode
        if repeats:
            cycle = tried[repeats[0] :]
            _, variances = max(cycle, key=lambda pair: (pair[0].sum(), pair[0].tobytes()))
            ties = _find_ties(model, variances)
            break
    return Mode(_with_ties(model, ties), variances)

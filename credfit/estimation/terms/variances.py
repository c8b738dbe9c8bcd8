"""The variances of the penalised terms that maximise a working model's restricted likelihood.

A `WorkingModel` is a linear mixed model, and a `Mode` is its solution at given variances. At the
maximum, each variance is its term's sum of squares over its effective degrees of freedom (Schall
1991; Wood and Fasiolo 2017). Iterating that equation is slow, above all where a variance tends to
zero. So the steps here are Newton's, with the average information in place of the Hessian.
"""

import numpy as np

from credfit.estimation.terms.working_model import Mode, WorkingModel
from credfit.numerics.damping import Damping
from credfit.numerics.elimination import SymmetricSolver
from credfit.numerics.jet import Array

_NEGLIGIBLE_EDF = 1e-4  # A variance that is still falling at so few degrees of freedom is zero.
_MAX_RATIO = 20.0  # by which one step may multiply or divide a variance
_MAX_JOINT_CHANGE = 0.9  # as a fraction of a variance, in a step that several variances share
_MAX_STEPS = 60  # The next working model takes over from where this one has stopped.
_RIDGE = 1e-3  # as a fraction of the information's diagonal, for terms that are nearly the same
_ROUNDING = 1e-12  # A smaller fraction of a term's information is rounding error.
_TINY = 1e-300  # stands for zero in a denominator


def starting_variances(model: WorkingModel) -> Array:
    """Return the variances at which an average coordinate has a credibility of one half."""
    sizes = model.coordinates.sum_by_term(np.ones(len(model.coordinates.term)))
    return sizes / np.maximum(model.total_information, _TINY)


def negligible_variances(model: WorkingModel) -> Array:
    """Return for each term a variance that is too small to matter."""
    has_information = model.total_information > 0
    return _NEGLIGIBLE_EDF / np.where(has_information, model.total_information, 1.0)


def solve_with_information(information: Array, right: Array) -> Array:
    """Multiply by the inverse of an information matrix of variances, which may be singular."""
    diagonal = np.maximum(np.diag(information), _TINY)
    return SymmetricSolver(information + _RIDGE * np.diag(diagonal)).solve(right)


def _newton_step(mode: Mode, is_moving: Array) -> Array:
    """Return the step in the log variances.

    It is Newton's step in the variances themselves, in which the likelihood is closer to quadratic
    near zero. A variance that would move too far goes to its limit, apart from the others.
    """
    score = mode.variance_score
    information = mode.average_information
    lowest, highest = 1.0 / _MAX_RATIO - 1.0, _MAX_RATIO - 1.0
    separate_changes = score / np.maximum(np.diag(information), _TINY)
    relative_changes = np.where(is_moving, np.clip(separate_changes, lowest, highest), 0.0)
    is_joint = is_moving & (lowest < separate_changes) & (separate_changes < highest)
    if is_joint.sum() > 1:
        changes = solve_with_information(information[np.ix_(is_joint, is_joint)], score[is_joint])
        relative_changes[is_joint] = changes / max(1.0, np.abs(changes).max() / _MAX_JOINT_CHANGE)
    return np.log1p(relative_changes)


def estimate_variances(
    model: WorkingModel, start: Array, is_free: Array, limits: tuple[Array, Array], tolerance: float
) -> Mode:
    """Return the mode at the best variances. Those that are not free stay as in ``start``.

    ``limits`` has the lowest and the highest value of each. One that falls to its lowest value is
    returned as zero. The search stops when each squared step, times the term's degrees of freedom,
    is below the tolerance. That product is about the squared step in standard errors.
    """
    floor, ceiling = limits
    # A curve with ties may have lost every direction that the rows say something about.
    has_no_information = ~(model.total_information * floor > _NEGLIGIBLE_EDF * _ROUNDING)
    variances = np.where(has_no_information, floor, np.clip(start, floor, ceiling))
    variances = np.where(is_free, variances, start)
    damping = Damping(len(start))  # The average information can be too small.
    for _ in range(_MAX_STEPS):
        mode = Mode(model, variances)
        is_falling = (mode.variance_score <= 0) | has_no_information
        has_vanished = is_free & is_falling & (variances <= floor)
        is_at_ceiling = ~is_falling & (variances >= ceiling)
        step = _newton_step(mode, is_free & ~has_vanished & ~is_at_ceiling)
        if not (step**2 * np.maximum(mode.edf, 1.0) > tolerance).any():
            break
        moved = variances * np.exp(damping.factors(step) * step)
        variances = np.where(is_free, np.clip(moved, floor, ceiling), start)
    if has_vanished.any():
        return Mode(model, np.where(has_vanished, 0.0, mode.variances))
    return mode

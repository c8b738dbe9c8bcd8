"""The fit of `RegimeSwitching`, from the search to the estimates as they are reported.

In regime j, a contract's risk level has a prior with the mean ``mean_j`` and the weight
``kappa_j``. The regime means take the place of the intercept, so they are reported at covariates of
zero. The search is better conditioned if they refer to the covariates' centres. It therefore runs
on centred covariates, and the intercept that this implies is then moved into the regime means.

A `Problem` has the rows and options of a fit. Its `EstimableCoefficients` map the optimiser's
coordinates linearly to the coefficients (``directions``) and to the columns of the design
(``columns``), and centre the numeric covariates. A `Solution` has the ``values`` and the ``cov`` of
the coefficients and then of the other, *structural*, parameters. A `Note` is a text for the
summary, paired with the class of the warning that repeats it, or with None.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from credfit.errors import DataError, FitError, IdentificationWarning, format_items
from credfit.estimation.engine import Problem
from credfit.estimation.estimable import EstimableCoefficients
from credfit.estimation.solution import Note, Solution
from credfit.estimation.summed import SummedLikelihood
from credfit.numerics.newton import TOLERANCE
from credfit.switching.likelihood import SwitchingLikelihood
from credfit.switching.parameters import SwitchingParameters
from credfit.switching.search import subsample_strides

_MAX_LOG_MEAN = 330.0  # The square of such a mean, which a variance needs, still fits in a float.
_MIN_TAIL_INDEX = 1.002  # An estimate below this is on its way to 1, where the mean is infinite.
_PROBABILITY_DECIMALS = 9  # The search stops just short of 0 and 1, and this rounds the gap away.


def estimate_regimes(
    model: SwitchingLikelihood, absorbing_names: tuple[str, ...], problem: Problem
) -> Solution:
    """Fit a switching model by maximum likelihood.

    ``absorbing_names`` are the parameters that absorb the intercept: the regime means, and for
    counts the kappas too. If the user fixes any of them, or gives starting values, those refer to
    covariates of zero. The intercept is then held at 0 already, and nothing is centred.
    """
    estimable = problem.estimable
    intercept_position = None
    coefficients_span_constant = estimable.constant is not None
    if coefficients_span_constant and not problem.options.has_user_values_for(absorbing_names):
        intercept_position = _find_intercept(problem)
        estimable = _remove_intercept_coordinate(problem, intercept_position)
    problem = replace(problem, estimable=replace(estimable, constant=None))

    solution = _maximise_and_order_regimes(SummedLikelihood(model, problem))
    structural_names = [parameter.name for parameter in solution.structural.parameters]
    names = [*estimable.formula.names, *structural_names]
    for name in set(solution.boundary).intersection(model.law.parameter_names):
        position = names.index(name)
        solution.values[position] = round(solution.values[position], _PROBABILITY_DECIMALS)
    if model.pair.has_heavy_tail:
        _refuse_infinite_means(solution, names, model.law.n_regimes)
    if intercept_position is not None:
        has_log_link = model.pair.outcome.has_log_link
        _absorb_intercept(solution, names, intercept_position, absorbing_names, has_log_link)
    solution.notes += _identification_notes(model, problem)
    return solution


def _find_intercept(problem: Problem) -> int:
    """Return the intercept's position among the coefficients, and refuse a formula without one."""
    intercept = problem.sample.schema.intercept
    if intercept is None:
        raise DataError(
            "The regime means take the intercept's place: keep the intercept in the formula."
        )
    return problem.estimable.formula.names.index(intercept)


def _remove_intercept_coordinate(problem: Problem, position: int) -> EstimableCoefficients:
    """Return coordinates for the coefficients other than the intercept, which is at ``position``.

    The intercept still moves with them: it is minus the sum of each coefficient times the centre
    of its covariate.

    A search that starts on subsamples centres the factors' indicators too, at their means by
    exposure. A subsample says little of a rare base level, and regime means that refer to that
    level would lie in a long, curved valley of the likelihood.
    """
    estimable = problem.estimable
    is_intercept = np.flatnonzero(estimable.estimated) == position
    intercept_coordinate = np.flatnonzero(is_intercept)
    other_coordinates = np.flatnonzero(~is_intercept)
    directions = estimable.directions[:, other_coordinates]
    columns = estimable.columns[:, other_coordinates]
    if subsample_strides(problem):
        # The first column of the design is all ones, so its exposure is the total.
        exposure_by_column = np.asarray(problem.totals.exposure)
        centres = sparse.csr_array((exposure_by_column @ columns / exposure_by_column[0])[None])
        directions = directions - estimable.directions[:, intercept_coordinate] @ centres
        columns = columns - estimable.columns[:, intercept_coordinate] @ centres
    estimated = estimable.estimated.copy()
    estimated[position] = False
    return replace(estimable, estimated=estimated, directions=directions, columns=columns)


def _maximise_and_order_regimes(likelihood: SummedLikelihood) -> Solution:
    """Find the maximum, with interchangeable regimes labelled in the order of their means."""
    assert isinstance(likelihood.structural, SwitchingParameters)
    optimum = likelihood.optimum()
    reordered = likelihood.structural.order_regimes_by_mean(likelihood.values(optimum.x))
    if reordered is not None:
        # This starts at the maximum, and gives the Hessian under the new labels.
        relabelled = likelihood.maximize(likelihood.at(reordered, optimum.x), TOLERANCE)
        optimum = replace(relabelled, iterations=optimum.iterations + relabelled.iterations)
    return likelihood.solution(optimum)


def _refuse_infinite_means(solution: Solution, names: list[str], n_regimes: int) -> None:
    """Raise if an estimated kappa takes a regime's tail index, 1 + kappa / phi, down to 1."""
    estimates = dict(zip(names, solution.values, strict=True))
    for number in range(1, n_regimes + 1):
        kappa_name = f"kappa_{number}"
        if kappa_name in solution.structural.held or kappa_name in solution.unidentified:
            continue
        tail_index = 1.0 + estimates[kappa_name] / estimates.get(f"phi_{number}", 1.0)
        if tail_index < _MIN_TAIL_INDEX:
            raise FitError(
                f"No premium exists: the best fit has an infinite mean in regime {number}, whose "
                f"tail index tends to 1. Cap the large losses, or fix {kappa_name}."
            )


def _absorb_intercept(
    solution: Solution,
    names: list[str],
    intercept_position: int,
    absorbing_names: tuple[str, ...],
    has_log_link: bool,
) -> None:
    """Move the intercept that centring implies into the regimes' parameters, in place.

    With the identity link, it is added to each mean. With the log link, each mean is multiplied by
    exp(intercept), and each kappa among ``absorbing_names`` is divided by it. The covariance
    follows by the delta method. ``names`` are those of ``solution.values``.
    """
    intercept = solution.values[intercept_position]
    if has_log_link and abs(intercept) > _MAX_LOG_MEAN:
        raise FitError(
            "The regime means are those at covariates of zero, which lie too far from the data "
            "for floating point. Centre the covariates, as in center(x) or I(year - 2020)."
        )
    jacobian = np.eye(len(names))
    for name in absorbing_names:
        i = names.index(name)
        if not has_log_link:
            solution.values[i] += intercept
            jacobian[i, intercept_position] = 1.0
        elif np.isfinite(solution.values[i]):  # An infinite kappa stays infinite.
            sign = 1.0 if name.startswith("mean") else -1.0
            multiplier = np.exp(sign * intercept)
            solution.values[i] *= multiplier
            jacobian[i, i] = multiplier
            jacobian[i, intercept_position] = sign * solution.values[i]
    cov = jacobian @ np.nan_to_num(solution.cov) @ jacobian.T
    solution.cov = np.where(np.isnan(solution.cov), np.nan, cov)


def _identification_notes(model: SwitchingLikelihood, problem: Problem) -> list[Note]:
    """Say which parameters cannot be learnt from one row for each contract, or from one path."""
    law = model.law
    fixed = problem.options.fixed
    has_single_rows = not problem.totals.repeated
    notes: list[Note] = []
    if has_single_rows and model.pair.has_phi and {"phi_1", "kappa_1"}.isdisjoint(fixed):
        text = (
            "No contract has two rows, so phi and kappa can hardly be told apart. Add periods, or "
            "hold one of them with fixed=."
        )
        notes.append((text, IdentificationWarning))
    free_transitions = [
        name for name in law.parameter_names if name not in law.initial_names and name not in fixed
    ]
    if has_single_rows and free_transitions and not model.is_shared:
        text = (
            "No contract has two rows, so the data cannot show which regime follows which, and the "
            f"premiums rest on that. Add periods, hold {format_items(free_transitions)}, or use "
            "switch='mixture'."
        )
        notes.append((text, IdentificationWarning))
    if model.is_shared and law.parameter_names:
        text = "One shared path cannot determine the switching law, so its parameters are held."
        notes.append((text, None))
    return notes

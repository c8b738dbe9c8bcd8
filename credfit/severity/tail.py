"""A safeguard that keeps credibility terms and smooths from inflating a severity model's mean.

On real claims, the policyholder's random effect partly stands in for a heavy tail, and the fitted
mean is sensitive to the effect's parameters, such as the k of `MVGP`. Penalised terms (credibility
terms and smooths) improve the fit of the ordinary claims. That can make the fitted tail heavier,
and so raise every premium. The remedy has two steps: estimate the effect's parameters without the
terms, and hold them while the terms are fitted.

A `Problem` has the rows and options of a fit. In a `Solution`, ``values`` and ``cov`` list the
coefficients, then the structural parameters (those of the family and the effect), and last one
variance for each penalised term. A parameter that was held has NaN in ``cov``.
"""

from dataclasses import replace

import numpy as np

from credfit.errors import FitError
from credfit.estimation.balance import BALANCE_TOLERANCE
from credfit.estimation.engine import Problem
from credfit.estimation.mixed import MixedLikelihood
from credfit.estimation.solution import Solution

# If the total is too high even without the terms, they may raise it by this factor without a refit.
_HARMLESS_INFLATION = 1.01


def _expected_to_actual(solution: Solution) -> float:
    """Return the total of the a priori means over the observed total.

    It is NaN for a fit that cannot be relied on, so that every comparison with it is false.
    """
    if solution.balance is None or solution.unidentified or not solution.optimum.converged:
        return np.nan
    ratio = solution.balance.actual_to_expected
    return 1.0 / ratio if ratio else np.inf  # Fixed parameters can make the means overflow.


def _add_first_step_uncertainty(
    second_step: Solution, first_step: Solution, held_positions: list[int], problem: Problem
) -> Solution:
    """Widen the second step's covariance by the error of the parameters that it held.

    In the first step, let V be the covariance of those parameters, whose places in ``cov`` are
    ``held_positions``, and C the covariance of all the estimates with them. The second step's
    covariance is conditional on them, and the law of total variance adds C V^-1 C' to it.
    """
    # The first step has no variances of penalised terms, so their rows of C are zero.
    zero_rows = ((0, len(second_step.terms)), (0, 0))
    cross_cov = np.nan_to_num(np.pad(first_step.cov[:, held_positions], zero_rows))
    precision = np.linalg.pinv(cross_cov[held_positions])
    cov = np.nan_to_num(second_step.cov) + cross_cov @ precision @ cross_cov.T
    has_no_error = np.diag(cov) == 0
    cov[has_no_error] = np.nan
    cov[:, has_no_error] = np.nan

    # The errors of predicted means come from a second form of the covariance, which goes by
    # column of the design. ``formula.coding`` maps the coefficients to those columns.
    joint = second_step.joint
    if joint is not None:
        formula = problem.estimable.formula
        n_coefficients = len(formula.names)
        of_design_columns = formula.coding @ cross_cov[:n_coefficients]
        of_structural = cross_cov[n_coefficients : len(first_step.cov)]
        joint = joint.widened(np.vstack([of_design_columns, of_structural]), precision)
    k_params = second_step.k_params + len(held_positions)
    return replace(second_step, cov=cov, joint=joint, k_params=k_params)


def refit_if_terms_inflate_mean(
    likelihood: MixedLikelihood, problem: Problem, solution: Solution
) -> Solution:
    """Return the two-step fit where it is called for, and otherwise the given ``solution``.

    It is called for if the a priori means overshoot the observed total, the penalised terms add to
    the excess, and the two-step fit has a lower total.
    """
    free = [p for p in likelihood.effect.parameters if p in solution.structural.free]
    ratio_with_terms = _expected_to_actual(solution)
    if not (solution.terms and free and ratio_with_terms > 1.0 + BALANCE_TOLERANCE):
        return solution

    try:
        first_step = likelihood.solve(problem, with_terms=False)
    except FitError:
        return solution
    ratio_without_terms = _expected_to_actual(first_step)
    terms_inflate = ratio_with_terms > _HARMLESS_INFLATION * max(ratio_without_terms, 1.0)
    if first_step.boundary or not terms_inflate:
        return solution

    n_coefficients = len(problem.estimable.formula.names)
    positions = [n_coefficients + first_step.structural.parameters.index(p) for p in free]
    held_values = {p.name: first_step.values[i] for p, i in zip(free, positions, strict=True)}
    options = replace(problem.options, fixed=problem.options.fixed | held_values)
    second_step = likelihood.solve(replace(problem, options=options), with_terms=True)
    if not _expected_to_actual(second_step) < ratio_with_terms:
        return solution

    refit = _add_first_step_uncertainty(second_step, first_step, positions, problem)
    text = (
        f"The estimate of {' and '.join(held_values)} is that of the model without its terms. "
        "Estimated together with the terms, it would take the a priori means from "
        f"{ratio_without_terms:.0%} to {ratio_with_terms:.0%} of the observed total."
    )
    return replace(refit, notes=[*refit.notes, (text, None)])

"""The check, after a fit, that the a priori means add up to the observed total.

Actuaries call this the balance property. A Poisson GLM with an intercept has it, but other
likelihoods need not. `MixedLikelihood` runs the check on every frequency, severity and Tweedie fit.
The *a priori* mean of a row is its mean before any experience rating.

A `Problem` has the rows and options of a fit, and a `Solution` has its estimates and notes. A note
is a text for the summary, paired with the class of the warning that repeats it, or with None.
"""

from typing import NamedTuple

import numpy as np

from credfit.advice import CALIBRATE
from credfit.errors import DataWarning
from credfit.estimation.dispersion import overdispersed_count_notes, pearson_chi2
from credfit.estimation.engine import Problem
from credfit.estimation.solution import Balance, Note, Solution
from credfit.families.family import Family
from credfit.model_frame.rows import Rows
from credfit.numerics.split import dot

# The a priori means may miss the observed total by this fraction of it without a note.
BALANCE_TOLERANCE = 0.1


class _Totals(NamedTuple):
    """The weighted totals of the responses and of the a priori means, and the means' range.

    ``squared_residuals`` is the sum of (y - mean)^2 in a Poisson GLM, and 0 in other models.
    """

    actual: float
    expected: float
    lowest_mean: float
    highest_mean: float
    squared_residuals: float


def _sum_rows(solution: Solution, problem: Problem, family: Family, is_poisson: bool) -> _Totals:
    """Compute the totals in one pass, block by block within each partition of the rows."""
    coefficients, values = solution.at(problem.estimable)
    weights_of = problem.sample.schema.roles.outcome.quantity.weights

    def sum_block(rows: Rows) -> _Totals:
        mean = family.mean(rows.volume, rows.predictor(coefficients), values)
        weights = weights_of(rows.volume)
        return _Totals(
            actual=dot(weights, rows.y),
            expected=dot(weights, mean),
            lowest_mean=mean.min(),
            highest_mean=mean.max(),
            squared_residuals=pearson_chi2(rows.y, mean, variance=1.0) if is_poisson else 0.0,
        )

    partitions = problem.rows.gather(lambda rows: [sum_block(block) for block in rows.blocks()])
    blocks = [block for partition in partitions for block in partition]
    actual, expected, lowest, highest, squares = np.reshape(blocks, (-1, len(_Totals._fields))).T
    return _Totals(
        actual=actual.sum(),
        expected=expected.sum(),
        lowest_mean=float(lowest.min(initial=np.inf)),
        highest_mean=float(highest.max(initial=-np.inf)),
        squared_residuals=squares.sum(),
    )


def _imbalance_notes(expected_to_actual: float, solution: Solution, cov_type: str) -> list[Note]:
    """Say that the total is missed. If the user fixed every parameter, there is no warning."""
    has_estimates = bool(solution.k_params)
    text = (
        f"The a priori means come to {expected_to_actual:.0%} of the observed total, so the "
        f"premiums of the plain fit do not add up to the claims. {CALIBRATE}"
    )
    notes: list[Note] = [(text, DataWarning if has_estimates else None)]
    if has_estimates and cov_type == "nonrobust":
        text = (
            "A model that misses the total has standard errors that are too small, as a rule. "
            "Use cov_type='cluster'."
        )
        notes.append((text, None))
    return notes


def check_balance(
    solution: Solution, problem: Problem, family: Family, is_poisson: bool
) -> Solution:
    """Record the ratio of actual to expected claims in ``solution``, and return that solution.

    It gets a note if it has converged and misses the total. If the model ``is_poisson``, which
    means a Poisson GLM, the same pass over the rows also checks the counts for overdispersion.
    Nothing is recorded unless the observed total is positive.
    """
    with np.errstate(all="ignore"):  # A fit that has not converged may overflow.
        totals = _sum_rows(solution, problem, family, is_poisson)
        if not totals.actual > 0:
            return solution
        expected_to_actual = totals.expected / totals.actual
        actual_to_expected = float(1.0 / expected_to_actual)
    solution.balance = Balance(actual_to_expected, totals.lowest_mean, totals.highest_mean)
    if abs(expected_to_actual - 1.0) > BALANCE_TOLERANCE and solution.optimum.converged:
        solution.notes += _imbalance_notes(expected_to_actual, solution, problem.options.cov_type)
    if is_poisson:
        # The squares are divided by the Poisson variances after summing, and not row by row. One
        # claim on a tiny exposure would otherwise dominate the estimate.
        dispersion = totals.squared_residuals / totals.expected
        solution.notes += overdispersed_count_notes(problem, solution, dispersion)
    return solution

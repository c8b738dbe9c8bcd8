"""The check, after a fit, that the a priori means add up to the observed total."""

import numpy as np

from credfit.advice import CALIBRATE
from credfit.errors import DataWarning
from credfit.estimation.engine import Problem
from credfit.estimation.solution import Balance, Solution
from credfit.estimation.terms.cautions import overdispersed_counts
from credfit.families.family import Family
from credfit.model_frame.rows import Rows
from credfit.numerics.jet import Array
from credfit.numerics.split import dot

TOLERATED = 0.1  # the share of the observed total by which the a priori means may miss it


def with_balance(
    solution: Solution, problem: Problem, family: Family, is_poisson: bool
) -> Solution:
    """With the actual total over the expected one, the range of the means, and a note if off."""
    coefficients, values = solution.at(problem.estimable)
    weights = problem.sample.schema.roles.outcome.quantity.weights

    def totals(rows: Rows) -> Array:
        mean = family.mean(rows.volume, rows.predictor(coefficients), values)
        w, gap = weights(rows.volume), rows.y - mean
        return np.array([dot(w, rows.y), dot(w, mean), mean.min(), mean.max(), dot(gap, gap)])

    with np.errstate(all="ignore"):  # a fit that has not converged may overflow
        parts = problem.rows.gather(lambda rows: [*map(totals, rows.blocks())])
        actual, expected, lows, highs, squares = np.reshape(
            [t for p in parts for t in p], (-1, 5)
        ).T
        if not actual.sum() > 0:
            return solution
        share = expected.sum() / actual.sum()
        solution.balance = Balance(float(1.0 / share), float(lows.min()), float(highs.max()))
    if abs(share - 1.0) > TOLERATED and solution.optimum.converged:
        text = (
            f"The a priori means come to {share:.0%} of the observed total, so the premiums of the "
            f"plain fit do not add up to the claims. {CALIBRATE}"
        )
        solution.notes.append((text, DataWarning if solution.k_params else None))
        if solution.k_params and problem.options.cov_type == "nonrobust":
            text = (
                "A model that misses the total has standard errors that are too small, as a rule."
            )
            solution.notes.append((f"{text} Use cov_type='cluster'.", None))
    if is_poisson:
        solution.notes += overdispersed_counts(problem, solution, squares.sum() / expected.sum())
    return solution

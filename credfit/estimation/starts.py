"""Starting values for the regression coefficients of a frequency or severity model.

The optimiser moves the coefficients in coordinates u, which ``problem.estimable`` defines. The
coefficients of the design matrix's columns are ``origin + columns @ u``, and a step along
``constant`` adds one to every row's linear predictor. The functions here return such coordinates.
The `Family` is the distribution of the response given the random effect, and has a log link.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr

from credfit.estimation.engine import Problem
from credfit.families.family import Family
from credfit.model_frame.rows import Rows
from credfit.numerics.design import MAX_NARROW_LEVELS
from credfit.numerics.jet import Array
from credfit.numerics.parameters import Values
from credfit.numerics.rank import solve_scaled

_RELATIVE_RIDGE = 1e-9  # This keeps the normal equations solvable if a subsample is collinear.
_PRIOR_CLAIMS = 0.5  # added to a level's actual and expected total, so that their ratio is positive
_LSQR_ITERATIONS = 20  # A starting value need not solve its equations exactly.


def _normal_equations_of_logs(rows: Rows, origin: Array) -> Array:
    """Return X'X with X'r as a last row, where r is log y less the predictor at ``origin``."""
    residual = np.log(rows.y) - rows.predictor(origin)
    return np.vstack([rows.design.gram(1.0), rows.design.transposed_dot(residual)])


def _least_squares_on_logs(problem: Problem) -> Array:
    """Regress the log of the response on the design by ordinary least squares."""
    columns = problem.estimable.columns
    equations = problem.rows.total(_normal_equations_of_logs, problem.estimable.origin)
    gram = columns.T @ equations[:-1] @ columns
    is_empty = np.diag(gram) == 0  # A subsample may lack a level, whose coordinate then stays 0.
    ridge = np.where(is_empty, 1.0, _RELATIVE_RIDGE * np.diag(gram))
    return solve_scaled(gram + np.diag(ridge), columns.T @ equations[-1])


def starting_coefficients(problem: Problem, family: Family) -> Array:
    """Return the coordinates from which the search starts.

    They come from least squares on log y if the family allows that, and are zero otherwise. If the
    model has a constant, it is then moved so that the actual and expected totals agree.
    """
    estimable = problem.estimable
    u = _least_squares_on_logs(problem) if family.starts_on_logs else np.zeros(estimable.size)
    if estimable.constant is None:
        return u
    coefficients = estimable.design_coefficients(u)

    def actual_and_expected(rows: Rows) -> Array:
        return np.array(family.balance(rows.y, rows.predictor(coefficients)))

    with np.errstate(all="ignore"):  # If the totals overflow, the constant is left as it is.
        actual, expected = problem.rows.total(actual_and_expected)
        log_ratio = np.nan_to_num(np.log(actual / expected), posinf=0, neginf=0)
    return u + log_ratio * estimable.constant


def match_marginal_totals(problem: Problem, family: Family, u: Array, values: Values) -> Array:
    """Improve the estimates u from a subsample for the factor with the most levels.

    A subsample has few claims in each level of a factor with more than `MAX_NARROW_LEVELS` levels.
    So each level's mean is multiplied by its ratio of actual to expected claims on all the rows,
    which is one step of the method of marginal totals (Bailey 1963). ``values`` are the structural
    parameters from the subsample.

    Nothing changes without such a factor, without a constant, or if the family starts from least
    squares on log y.
    """
    estimable = problem.estimable
    wide_factors = [
        p for p in estimable.formula.parts if p.size > MAX_NARROW_LEVELS and not p.numeric
    ]
    if not wide_factors or family.starts_on_logs or estimable.constant is None:
        return u
    coefficients = estimable.design_coefficients(u)
    quantity = problem.sample.schema.roles.outcome.quantity

    @np.errstate(all="ignore")  # A start that overflows is left as it is.
    def totals_by_column(rows: Rows) -> Array:
        weights = quantity.weights(rows.volume)
        mean = family.mean(rows.volume, rows.predictor(coefficients), values)
        actual = rows.design.transposed_dot(weights * rows.y)
        expected = rows.design.transposed_dot(weights * mean)
        return np.array([actual, expected])

    totals = problem.rows.total(lambda rows: sum(map(totals_by_column, rows.blocks())))
    if not np.isfinite(totals).all():
        return u
    factor = max(wide_factors, key=lambda part: part.size)
    overall_actual = totals[0, 0]  # The design's first column is the column of ones.
    prior = _PRIOR_CLAIMS * overall_actual / problem.totals.with_claims
    actual, expected = totals[:, factor.columns] + prior

    # Find the step in u that changes each level's coefficient by its log ratio. The extra column of
    # ones gives what the levels have in common to the constant.
    effect_on_levels = sparse.hstack([estimable.columns[factor.columns], np.ones((factor.size, 1))])
    step = lsqr(effect_on_levels, np.log(actual / expected), iter_lim=_LSQR_ITERATIONS)[0]
    return u + step[:-1] + step[-1] * estimable.constant

"""Starting values for the coefficients of a frequency or severity model."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr

from credfit.estimation.engine import Problem
from credfit.families.family import Family
from credfit.model_frame.rows import Rows
from credfit.numerics.design import WIDE
from credfit.numerics.jet import Array
from credfit.numerics.parameters import Values
from credfit.numerics.rank import solve_scaled


def _log_normal_equations(rows: Rows, origin: Array) -> Array:
    residual = np.log(rows.y) - rows.predictor(origin)
    return np.vstack([rows.design.gram(1.0), rows.design.transposed_dot(residual)])


def first_coefficients(problem: Problem, family: Family) -> Array:
    rows, estimable, u = problem.rows, problem.estimable, np.zeros(problem.estimable.size)
    if family.starts_on_logs:
        equations = rows.total(_log_normal_equations, estimable.origin)
        gram = estimable.columns.T @ equations[:-1] @ estimable.columns
        ridge = 1e-9 * np.diag(gram) + (np.diag(gram) == 0)  # a subsample may lack a level
        u = solve_scaled(gram + np.diag(ridge), estimable.columns.T @ equations[-1])
    if estimable.constant is None:
        return u
    balance, at = family.balance, estimable.design_coefficients(u)
    with np.errstate(all="ignore"):
        actual, expected = rows.total(lambda r: np.array(balance(r.y, r.predictor(at))))
        level = np.nan_to_num(np.log(actual / expected), posinf=0, neginf=0)
    return u + level * estimable.constant


def at_marginal_totals(problem: Problem, family: Family, u: Array, values: Values) -> Array:
    """With each level of a wide factor at its marginal total, as a subsample has few claims."""
    estimable = problem.estimable
    wide = [p for p in estimable.formula.parts if p.size > WIDE and not p.numeric]
    if not wide or family.starts_on_logs or estimable.constant is None:
        return u
    at, outcome = estimable.design_coefficients(u), problem.sample.schema.roles.outcome

    @np.errstate(all="ignore")  # a start that overflows is left as it is
    def totals(rows: Rows) -> Array:
        w, eta = outcome.quantity.weights(rows.volume), rows.predictor(at)
        mean = family.mean(rows.volume, eta, values)
        return np.array([rows.design.transposed_dot(w * v) for v in (rows.y, mean)])

    sums = problem.rows.total(lambda rows: sum(map(totals, rows.blocks())))
    if not np.isfinite(sums).all():
        return u
    half_a_claim = 0.5 * sums[0, 0] / problem.totals.with_claims
    actual, expected = sums[:, (part := max(wide, key=lambda p: p.size)).columns] + half_a_claim
    # What the levels have in common goes to the constant.
    levels = sparse.hstack([estimable.columns[part.columns], np.ones((part.size, 1))])
    step = lsqr(levels, np.log(actual / expected), iter_lim=20)[0]
    return u + step[:-1] + step[-1] * estimable.constant

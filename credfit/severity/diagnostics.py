"""Signs that real claims are not what a severity model takes them for."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from credfit.advice import CALIBRATE
from credfit.effects.effect import Effect
from credfit.errors import DataWarning
from credfit.estimation.engine import Problem
from credfit.estimation.solution import Note, Solution
from credfit.families.gamma import Gamma
from credfit.model_frame.rows import Rows
from credfit.numerics.jet import Array
from credfit.numerics.parameters import Values
from credfit.numerics.ragged import sums_of_others
from credfit.numerics.split import dot

_A_TOTAL = (
    "so it looks like a total and not an average. If it is one, write I(total / count): each claim "
    "would otherwise be charged several times."
)


def average_beside(rows: Rows, table: pd.DataFrame, response: str) -> list[str]:
    """On a column that is the response over the count. Real totals need not grow with the count."""
    some = np.flatnonzero(rows.volume > 1)[:50]
    average = rows.y[some] / rows.volume[some]
    if len(np.unique(average)) < 5:
        return []
    for name, column in table.iloc[rows.position[some]].select_dtypes("number").items():
        if np.allclose(column.to_numpy(float, na_value=np.nan), average, rtol=1e-2, atol=0.0):
            return [f"The response {response} is the count times the column {name!r}, {_A_TOTAL}"]
    return []


def pearson_total(rows: Rows, family: Gamma, coefficients: Array, values: Values) -> float:
    ratio = rows.y / family.mean(rows.volume, rows.predictor(coefficients), values)
    return float(rows.volume @ (ratio - 1.0) ** 2)


def _harm(rows: Rows, family: Gamma, effect: Effect, coefficients: Array, values: Values) -> Array:
    """What the factors from their other rows add to the gamma deviance of each policyholder.

    It gives the number of policyholders, the sum, and the sum of squares.
    """
    rows = rows.where((np.bincount(rows.group) > 1)[rows.group])
    eta = rows.predictor(coefficients)
    _, claims, sums = family.kernel(rows.y, rows.volume, eta - effect.shift(values), values)
    claims, *others = sums_of_others(rows.group, np.array([claims, *sums]))
    factor = effect.moment(claims, others, values, 1)
    ratio = rows.y / family.mean(rows.volume, eta, values)
    added = rows.total(2.0 * rows.volume * (ratio / factor - ratio + np.log(factor)))
    return np.array([len(added), added.sum(), dot(added, added)])


def _by_count(rows: Rows, coefficients: Array, cut: float) -> Array:
    """For the rows with few claims and those with many: sums of 1, n, y / mean and its square."""
    ratio, has_many = np.exp(np.log(rows.y) - rows.predictor(coefficients)), rows.volume > cut
    terms = np.array([np.ones(len(rows)), rows.volume, ratio, ratio * ratio])
    return terms @ np.column_stack([~has_many, has_many])


def _growth(problem: Problem, coefficients: Array) -> tuple[float, float]:
    """The slope of the log response in the log count, which is 1 for a total, and its error."""
    cut = np.ravel(problem.totals.claims)[0] / problem.totals.nobs
    size, counts, ratios, squares = problem.rows.total(_by_count, coefficients, cut)
    if size.min() < 10:
        return 0.0, np.inf
    rise, run = (np.diff(np.log(total / size)).item() for total in (ratios, counts))
    return rise / run, np.sqrt(np.sum(squares / ratios**2 - 1.0 / size)) / run


def diagnose_sizes(
    problem: Problem, solution: Solution, family: Gamma, effect: Effect
) -> Iterator[Note]:
    if not solution.k_params or not solution.optimum.converged:
        return
    (coefficients, values), rows = solution.at(problem.estimable), problem.rows
    with np.errstate(all="ignore"):
        slope, error = _growth(problem, coefficients)
    is_said = any(note.endswith(_A_TOTAL) for note in problem.sample.notes)
    if slope > max(0.5, 0.2 + 2.5 * error) and not is_said:
        text = (
            f"The response {problem.sample.schema.roles.response_name} grows in step with the "
            f"count, like its power {slope:.1f}, {_A_TOTAL}"
        )
        yield text, DataWarning
    if effect.parameters and problem.totals.repeated:
        size, harm, squares = rows.total(_harm, family, effect, coefficients, values)
        if size > 1 and harm > 2.0 * np.sqrt(max(squares - harm * harm / size, 0.0)) + 1e-6:
            text = (
                "The severity factors are spurious: a policyholder's other rows predict its claims "
                "worse than a factor of 1 does. They reflect a heavy tail, not policyholders that "
                f"differ. {CALIBRATE}"
            )
            yield text, DataWarning
    options = problem.options
    is_plain = not effect.parameters and not any(t.edf or t.n_free for t in solution.terms)
    if is_plain and "phi" not in options.fixed and options.cov_type == "nonrobust":
        total, phi = rows.total(pearson_total, family, coefficients, values), values["phi"]
        if (pearson := total / max(problem.totals.nobs - problem.estimable.size, 1)) > 1.5 * phi:
            text = (
                f"Pearson's estimate of phi is {pearson:.4g}, against {phi:.4g} by likelihood: the "
                "tail is heavier than the gamma's, and the standard errors are about "
                f"{np.sqrt(pearson / phi):.1f} times too small. Use cov_type='cluster'."
            )
            yield text, None

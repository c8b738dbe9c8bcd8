"""The fit of a severity model, with the checks that only claim sizes need."""

from collections.abc import Iterator

import numpy as np

from credfit.errors import DataError, DataWarning, IdentificationWarning
from credfit.estimation.engine import Problem
from credfit.estimation.mixed import MixedLikelihood
from credfit.estimation.solution import Note, Solution
from credfit.families.gamma import Gamma
from credfit.numerics.jet import Array
from credfit.portfolio.rows import Rows


def _count_range(rows: Rows) -> Array:
    return np.array([rows.volume.min(initial=np.inf), -rows.volume.max(initial=0.0)])


def _split_periods(rows: Rows) -> int:
    if rows.period is None or rows.groups is None:
        return 0
    return int(((np.diff(rows.group) == 0) & (np.diff(rows.period) == 0)).sum())


def _pearson_total(rows: Rows, coefficients: Array, gamma: float) -> float:
    ratio = np.exp(np.log(rows.y) - rows.predictor(coefficients) - gamma * rows.volume)
    return rows.volume @ (ratio - 1.0) ** 2


def _heavy_tail_notes(problem: Problem, solution: Solution, family: Gamma) -> Iterator[Note]:
    if "phi" in problem.options.fixed or problem.options.cov_type == "cluster":
        return
    estimable, p, phi = problem.estimable, len(problem.estimable.held), solution.values[-1]
    gamma = solution.values[p] if family.dependence else 0.0
    total = problem.rows.total(
        _pearson_total, estimable.formula.coding @ solution.values[:p], gamma
    )
    if (pearson := total / max(problem.totals.nobs - estimable.size, 1)) > 1.5 * phi:
        text = (
            f"Pearson's estimate of phi is {pearson:.4g}, against {phi:.4g} by likelihood: the "
            "tail is heavier than the gamma's, and the standard errors are about "
            f"{np.sqrt(pearson / phi):.1f} times too small. Use cov_type='cluster'."
        )
        yield text, None


class SizeLikelihood(MixedLikelihood):
    family: Gamma

    def estimate(self, problem: Problem) -> Solution:
        family = self.family
        has_slope = family.dependence and "gamma" not in problem.options.fixed
        if has_slope and problem.estimable.constant is not None:
            least, most = np.abs(np.min(problem.rows.gather(_count_range), axis=0))
            if least == most:
                raise DataError(
                    f"Every row with claims has {least:g} of them, so gamma cannot be told from "
                    "the intercept. Fit without dependence."
                )
        solution = super().estimate(problem)
        if family.dependence and (split := problem.sample.rows.total(_split_periods)):
            text = (
                f"{split:,} rows share their policyholder and period with another. With "
                "dependence=True the count is taken row by row, not over the period."
            )
            solution.notes.append((text, DataWarning))
        free = [p.name for p in solution.structural.free if p.name != "gamma"][:2]
        if len(free) == 2 and free[0] == family.dispersion.name and not problem.totals.repeated:
            text = (
                f"No policyholder has claims in two rows, so {free[0]} and {free[1]} are told "
                "apart only by the shape of the distribution, and the experience factors rest on "
                "that. Add periods, or hold one of them with fixed=."
            )
            solution.notes.append((text, IdentificationWarning))
        if not self.effect.parameters:
            solution.notes += _heavy_tail_notes(problem, solution, family)
        return solution

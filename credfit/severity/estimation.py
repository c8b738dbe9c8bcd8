"""The fit of a severity model, with the checks that only claim sizes need."""

from dataclasses import dataclass, replace

import numpy as np

from credfit.errors import DataError, DataWarning, IdentificationWarning
from credfit.estimation.engine import Problem
from credfit.estimation.mixed import MixedLikelihood
from credfit.estimation.solution import Solution
from credfit.estimation.terms.cautions import is_very_thin
from credfit.families.gamma import Gamma
from credfit.model_frame.rows import Rows
from credfit.numerics.jet import Array
from credfit.numerics.parameters import Values
from credfit.severity.diagnostics import diagnose_sizes, pearson_total
from credfit.severity.tail import with_steady_tail


def _count_range(rows: Rows) -> Array:
    return np.array([rows.volume.min(initial=np.inf), -rows.volume.max(initial=0.0)])


def _split_periods(rows: Rows) -> int:
    if rows.period is None or rows.groups is None:
        return 0
    return int(((np.diff(rows.group) == 0) & (np.diff(rows.period) == 0)).sum())


@dataclass(frozen=True)
class SizeLikelihood(MixedLikelihood):
    """A GLM's terms are shrunk under ``pearson``, or else under Pearson's phi beside them."""

    family: Gamma
    pearson: float | None = None

    def _pearson(self, problem: Problem, at: Array, values: Values) -> float:
        return problem.rows.total(pearson_total, self.family, at, values) / problem.totals.nobs

    def overdispersion(self, problem: Problem, at: Array, values: Values) -> float:
        """Real claims have a heavier tail than the gamma, so Pearson's phi is the safer."""
        if self.effect.parameters:
            return 1.0
        return (self.pearson or self._pearson(problem, at, values)) / values["phi"]

    def _without_collapse(self, problem: Problem, found: Solution) -> Solution:
        """Thin levels follow their claims, which lowers phi, which shrinks them less, and so on."""
        if not is_very_thin(problem, sum(term.edf for term in found.terms)):
            return found
        plain = self.solve(problem, with_terms=False).at(problem.estimable)
        solution = replace(self, pearson=self._pearson(problem, *plain)).solve(problem, True)
        text = (
            "The levels are too thin to tell their spread from that of single claims, so they are "
            "shrunk under the dispersion of the model without terms. That errs toward a multiplier "
            "of 1. GammaGLMM, with those levels as its groups=, is exact."
        )
        return replace(solution, notes=[*solution.notes, (text, DataWarning)])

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
        if self.effect.parameters:
            solution = with_steady_tail(self, problem, solution)
        else:
            solution = self._without_collapse(problem, solution)
        if family.dependence and (split := problem.sample.rows.total(_split_periods)):
            text = (
                f"{split:,} rows share their policyholder and period with another. With "
                "dependence=True the count is taken row by row, not over the period."
            )
            solution.notes.append((text, DataWarning))
        free = [p.name for p in self.structural(problem).free if p.name != "gamma"][:2]
        if len(free) == 2 and free[0] == family.dispersion.name and not problem.totals.repeated:
            text = (
                f"No policyholder has claims in two rows, so {free[0]} and {free[1]} are told "
                "apart only by the shape of the distribution, and the experience factors rest on "
                "that. Add periods, or hold one of them with fixed=."
            )
            solution.notes.append((text, IdentificationWarning))
        solution.notes += diagnose_sizes(problem, solution, family, self.effect)
        return solution

"""The fit of a severity model, with the safeguards that only claim sizes need.

The parent class `MixedLikelihood` maximises the likelihood of a ``family`` and an ``effect``. The
effect is the distribution of the policyholder's random effect, and has no parameters in a GLM.
*Penalised terms* are the formula's credibility terms and smooths, and ``solve`` fits the model
with or without them. The *structural* parameters are those other than the coefficients.

A `Problem` has the rows and options of a fit. In `Rows`, which are sorted by policyholder and
period, ``volume`` is the number of claims. A `Solution` has the estimates and notes. A `Note` is
a text for the summary, paired with the class of the warning that repeats it, or with None.
"""

from dataclasses import dataclass

import numpy as np

from credfit.errors import DataError, DataWarning, IdentificationWarning
from credfit.estimation.engine import Problem
from credfit.estimation.mixed import MixedLikelihood
from credfit.estimation.solution import Note, Solution
from credfit.families.gamma import Gamma
from credfit.model_frame.rows import Rows
from credfit.severity.diagnostics import diagnose_severity_fit
from credfit.severity.tail import refit_if_terms_inflate_mean


def _claim_count_range(rows: Rows) -> tuple[float, float]:
    return rows.volume.min(initial=np.inf), rows.volume.max(initial=0.0)


def _refuse_constant_claim_count(problem: Problem) -> None:
    """Raise if the claim count never varies, since its slope gamma is then aliased."""
    lowest, highest = np.transpose(problem.rows.gather(_claim_count_range))
    if lowest.min() == highest.max():
        raise DataError(
            f"Every row with claims has {lowest.min():g} of them, so gamma cannot be told from "
            "the intercept. Fit without dependence."
        )


def _count_repeated_periods(rows: Rows) -> int:
    """Count the rows that have the same policyholder and period as the row before."""
    if rows.period is None or rows.groups is None:
        return 0
    return int(((np.diff(rows.group) == 0) & (np.diff(rows.period) == 0)).sum())


def _repeated_period_notes(problem: Problem) -> list[Note]:
    """Warn if periods are split into rows, which changes the meaning of the dependence."""
    n_repeated = problem.sample.rows.total(_count_repeated_periods)
    if not n_repeated:
        return []
    text = (
        f"{n_repeated:,} rows share their policyholder and period with another. With "
        "dependence=True the count is taken row by row, not over the period."
    )
    return [(text, DataWarning)]


@dataclass(frozen=True)
class SeverityLikelihood(MixedLikelihood):
    """The likelihood of average claim sizes."""

    family: Gamma

    def estimate(self, problem: Problem) -> Solution:
        """Fit the model, refit it if penalised terms have distorted it, and add the diagnostics."""
        estimates_gamma = self.family.dependence and "gamma" not in problem.options.fixed
        estimates_intercept = problem.estimable.constant is not None
        if estimates_gamma and estimates_intercept:
            _refuse_constant_claim_count(problem)
        solution = super().estimate(problem)
        if self.effect.parameters:
            solution = refit_if_terms_inflate_mean(self, problem, solution)
        if self.family.dependence:
            solution.notes += _repeated_period_notes(problem)
        solution.notes += self._weak_identification_notes(problem)
        solution.notes += diagnose_severity_fit(problem, solution, self.family, self.effect)
        return solution

    def _weak_identification_notes(self, problem: Problem) -> list[Note]:
        """Warn if two variances are estimated although no policyholder has claims in two rows."""
        if problem.totals.repeated:
            return []
        free = [p.name for p in self.structural(problem).free if p.name != "gamma"]
        # The family's parameters come before those of the effect.
        if len(free) < 2 or free[0] != self.family.dispersion.name:
            return []
        text = (
            f"No policyholder has claims in two rows, so {free[0]} and {free[1]} are told apart "
            "only by the shape of the distribution, and the experience factors rest on that. Add "
            "periods, or hold one of them with fixed=."
        )
        return [(text, IdentificationWarning)]

"""The search for a Tweedie fit: first at a power in the middle, and then with the power free."""

import numpy as np

from credfit.errors import DataWarning
from credfit.estimation.engine import ROUGH, Problem
from credfit.estimation.mixed import MixedLikelihood
from credfit.estimation.solution import Solution
from credfit.estimation.summed import SummedLikelihood
from credfit.estimation.terms.cautions import TOO_LITTLE
from credfit.families.tweedie import Tweedie
from credfit.model_frame.rows import Rows
from credfit.numerics.jet import Array
from credfit.numerics.newton import Optimum
from credfit.numerics.parameters import Values


def _deviance(rows: Rows, family: Tweedie, coefficients: Array, power: float) -> Array:
    """With the number of rows that have a claim. Their ratio is the saddlepoint estimate of phi."""
    eta, rest = rows.predictor(coefficients), 2.0 - power
    ratio, rate = rows.y * np.exp(-eta), family.rate(rows.volume, eta, {"phi": 1.0, "power": power})
    deviance = 2.0 * rate @ (1.0 + (ratio**rest - rest * ratio) / (1.0 - power))
    return np.array([deviance, np.count_nonzero(rows.y)])


def _pearson(rows: Rows, family: Tweedie, coefficients: Array, values: Values) -> float:
    mean = np.exp(rows.predictor(coefficients))
    return float(np.sum((rows.y - mean) ** 2 / family.variance(rows.volume, mean, values)))


class TweedieLikelihood(MixedLikelihood):
    family: Tweedie

    def estimate(self, problem: Problem) -> Solution:
        """With a word where the claims' tail is heavier than the likelihood takes it to be."""
        solution, options = super().estimate(problem), problem.options
        if "phi" in options.fixed or not solution.optimum.converged:
            return solution
        coefficients, values = solution.at(problem.estimable)
        total = problem.rows.total(_pearson, self.family, coefficients, values)
        if not (ratio := total / max(problem.totals.nobs - solution.k_params, 1)) > 1.5:
            return solution
        phi, power = values["phi"], values["power"]
        text = f"Pearson's estimate of phi is {ratio * phi:.4g}, against {phi:.4g} by likelihood: "
        text += "the tail is heavier than the Tweedie's, and "
        remedy = f"fixed={{'phi': {ratio * phi:.4g}, 'power': {power:.4g}}}"
        if any(term.edf for term in solution.terms):
            text += f"the terms {TOO_LITTLE}, so they follow large claims. For premiums, fit "
            text += f"with {remedy}. For get_distribution keep this fit: that phi distorts the law."
            solution.notes.append((text, DataWarning if ratio > 2.0 else None))
        elif options.cov_type == "nonrobust":
            text += f"the standard errors are about {np.sqrt(ratio):.1f} times too small. "
            solution.notes.append((f"{text}Use cov_type='cluster' or 'HC1'.", None))
        return solution

    def search(self, likelihood: SummedLikelihood, u: Array, tolerance: float) -> Optimum:
        problem, held = likelihood.problem, likelihood.structural.held
        if "power" not in held:
            middle = likelihood.of_submodel(self, held | {"power": 1.5})
            x = self.search(middle, u, max(tolerance, ROUGH)).x
            return likelihood.maximize(likelihood.at(middle.values(x), x), tolerance)
        coefficients = problem.estimable.design_coefficients(u)
        with np.errstate(all="ignore"):  # the search says so, if the start is not finite
            deviance, paid = problem.rows.total(_deviance, self.family, coefficients, held["power"])
        phi = np.nan_to_num(deviance / max(paid, 1.0), nan=1.0, posinf=1.0)
        return likelihood.maximize(likelihood.at({"phi": phi}, u), tolerance)

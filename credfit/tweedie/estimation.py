"""Maximum likelihood for `TweedieGLM`: its starting values, and a check of its dispersion.

The parent class `MixedLikelihood` computes the likelihood and runs the fit. A `Problem` has the
rows and options of a fit, and a `Solution` has its estimates and notes. A note is a text for the
summary, paired with the class of the warning that repeats it, or with None. *Penalised terms* are
the formula's credibility terms and smooths.
"""

import numpy as np

from credfit.estimation.dispersion import NOTABLE_DISPERSION_RATIO, dispersion_ratio
from credfit.estimation.engine import ROUGH_TOLERANCE, Problem
from credfit.estimation.mixed import MixedLikelihood
from credfit.estimation.solution import Note, Solution
from credfit.estimation.summed import SummedLikelihood
from credfit.families.deviance import unit_deviance
from credfit.families.tweedie import Tweedie
from credfit.model_frame.rows import Rows
from credfit.numerics.jet import Array
from credfit.numerics.newton import Optimum

_STARTING_POWER = 1.5  # This is the middle of the power's range.


def _deviance_and_positive_rows(
    rows: Rows, family: Tweedie, coefficients: Array, power: float
) -> Array:
    """Return the deviance and the number of positive responses, which add up over partitions."""
    mean = np.exp(rows.predictor(coefficients))
    deviances = family.prior_weight(rows.volume, power) * unit_deviance(rows.y, mean, power)
    return np.array([deviances.sum(), np.count_nonzero(rows.y)])


class TweedieLikelihood(MixedLikelihood):
    """The likelihood of a Tweedie GLM, in the coefficients, the dispersion phi and the power."""

    family: Tweedie

    def estimate(self, problem: Problem) -> Solution:
        """Fit the model, and add a note if the claims vary more than the fitted phi says."""
        solution = super().estimate(problem)
        # With penalised terms, the standard errors are already those under Pearson's phi.
        uses_pearson = any(term.edf or term.n_free for term in solution.terms)
        has_plain_errors = problem.options.cov_type == "nonrobust" and not uses_pearson
        if has_plain_errors and "phi" not in problem.options.fixed and solution.optimum.converged:
            solution.notes += self._heavy_tail_notes(problem, solution)
        return solution

    def _heavy_tail_notes(self, problem: Problem, solution: Solution) -> list[Note]:
        """Return a note if Pearson's phi is well above the maximum likelihood estimate."""
        coefficients, values = solution.at(problem.estimable)
        ratio = dispersion_ratio(problem, self.family, coefficients, values, solution.k_params)
        if not ratio > NOTABLE_DISPERSION_RATIO:
            return []
        pearson_phi = ratio * values["phi"]
        text = (
            f"Pearson's estimate of phi is {pearson_phi:.4g}, against {values['phi']:.4g} by "
            "likelihood: the tail is heavier than the Tweedie's, and the standard errors are "
            f"about {np.sqrt(ratio):.1f} times too small. Use cov_type='cluster' or 'HC1'."
        )
        return [(text, None)]

    def search(self, likelihood: SummedLikelihood, start: Array, tolerance: float) -> Optimum:
        """Maximise the likelihood, from the coefficients ``start`` in the optimiser's coordinates.

        If the power is free, a rough fit with the power held at 1.5 gives the starting point.
        """
        problem = likelihood.problem
        fixed = likelihood.structural.held
        if "power" in fixed:
            phi = self._starting_phi(problem, start, fixed["power"])
            return likelihood.maximize(likelihood.at({"phi": phi}, start), tolerance)
        with_power_held = likelihood.of_submodel(self, fixed | {"power": _STARTING_POWER})
        rough_point = self.search(with_power_held, start, max(tolerance, ROUGH_TOLERANCE)).x
        rough_values = with_power_held.values(rough_point)
        return likelihood.maximize(likelihood.at(rough_values, rough_point), tolerance)

    def _starting_phi(self, problem: Problem, start: Array, power: float) -> float:
        """Return the saddlepoint estimate of phi: the deviance per positive response.

        If that is not finite it returns 1, and leaves it to the search to report the bad start.
        """
        coefficients = problem.estimable.design_coefficients(start)
        with np.errstate(all="ignore"):
            deviance, n_positive = problem.rows.total(
                _deviance_and_positive_rows, self.family, coefficients, power
            )
        return np.nan_to_num(deviance / max(n_positive, 1.0), nan=1.0, posinf=1.0)

"""Pearson's estimate of the dispersion (McCullagh and Nelder 1989).

The models estimate their dispersion by maximum likelihood, or for counts take it to be 1. Real
claims often vary more than that. The gamma, Tweedie and Poisson GLMs compare the two with the
functions here, and say so when their standard errors are too small.

A `Problem` has the rows of a fit, which may lie in several partitions, and a `Family` gives the
mean and variance of a row.
"""

from credfit.errors import DataWarning
from credfit.estimation.engine import Problem
from credfit.estimation.solution import Note, Solution
from credfit.families.family import Family
from credfit.model_frame.rows import Rows
from credfit.numerics.jet import Array
from credfit.numerics.parameters import Values
from credfit.numerics.split import dot

# Above this `dispersion_ratio`, standard errors are too small by over a fifth, and a note says so.
NOTABLE_DISPERSION_RATIO = 1.5
_HARMFUL_TO_TERMS = 3.0  # Above this ratio, a Poisson GLM's penalised terms follow noise.


def pearson_chi2(y: Array, mean: Array, variance: Array | float) -> float:
    """Return Pearson's statistic, the sum of (y - mean)^2 / variance."""
    residual = y - mean
    return float(dot(residual, residual / variance))


def _chi2_of_partition(rows: Rows, family: Family, coefficients: Array, values: Values) -> float:
    mean = family.mean(rows.volume, rows.predictor(coefficients), values)
    return pearson_chi2(rows.y, mean, family.variance(rows.volume, mean, values))


def dispersion_ratio(
    problem: Problem, family: Family, coefficients: Array, values: Values, n_params: float
) -> float:
    """Return Pearson's estimate of the dispersion phi, as a multiple of the phi in ``values``.

    It is Pearson's statistic over the residual degrees of freedom. Those are the number of rows
    less ``n_params``, but at least 1. ``coefficients`` has one for each column of the design, and
    ``values`` has the family's parameters.
    """
    chi2 = problem.rows.total(_chi2_of_partition, family, coefficients, values)
    return chi2 / max(problem.totals.nobs - n_params, 1)


def overdispersed_count_notes(problem: Problem, solution: Solution, ratio: float) -> list[Note]:
    """Return a note if the counts of a Poisson GLM vary ``ratio`` times as much as it assumes."""
    if not solution.optimum.converged or not solution.k_params:
        return []
    finding = f"Pearson's estimate of the counts' variance is {ratio:.3g} times Poisson's"
    if ratio > _HARMFUL_TO_TERMS and any(term.edf > 1 for term in solution.terms):
        text = (
            f"{finding}, so the terms are shrunk too little, and may be wild where the data is "
            "thin. Use MVNB, with each row as its own group if there are no policyholders."
        )
        return [(text, DataWarning)]
    if ratio > NOTABLE_DISPERSION_RATIO and problem.options.cov_type == "nonrobust":
        text = (
            f"{finding}, so the standard errors are too small. Use cov_type='cluster' or 'HC1', "
            "or MVNB."
        )
        return [(text, None)]
    return []

"""Where estimates at the terms' mode are not to be trusted."""

import numpy as np

from credfit.errors import DataWarning, listing
from credfit.estimation.engine import Problem
from credfit.estimation.solution import Note, Solution
from credfit.numerics.jet import Array
from credfit.portfolio.rows import Rows

_THIN = 0.1  # degrees of freedom for each policyholder
_VERY_THIN = 0.2  # for each row with a claim
TOO_LITTLE = "are shrunk too little"


def is_very_thin(problem: Problem, edf: float) -> bool:
    return edf > max(_VERY_THIN * problem.totals.with_claims, 20.0)


def thinness_notes(problem: Problem, solution: Solution, edf: float) -> list[Note]:
    """Structural parameters are biased by about edf / sqrt(2 policyholders) standard errors."""
    free, groups = solution.structural.free, problem.totals.n_groups
    effect = [p.name for p in free if p.null is not None]
    if effect and edf > max(_THIN * groups, 2.0 * groups**0.5):
        text = (
            f"The terms have {edf:,.0f} degrees of freedom beside {groups:,} policyholders, and so "
            f"take over part of their effect. {effect[0]} then gives a policyholder's own "
            "experience too little weight. Hold it with fixed= at a value that does well on "
            "held-out periods, or use coarser levels."
        )
        return [(text, DataWarning)]
    if free and is_very_thin(problem, edf):
        text = (
            f"The terms have {edf:,.0f} degrees of freedom for {problem.totals.with_claims:,} rows "
            "with claims. Such thin levels follow single claims, and may get too much credibility. "
            "Check them on held-out rows, or make them the groups= of a mixed model."
        )
        return [(text, DataWarning)]
    if not free or edf**2 <= groups / 4:
        return []
    text = (
        f"The estimate of {listing(p.name for p in free)} takes the terms as known. Their "
        f"{edf:,.0f} degrees of freedom absorb some of the spread, so it shows too little, and its "
        "interval covers less often than it says."
    )
    return [(text, None)]


def _pearson(rows: Rows, coefficients: Array) -> Array:
    mean = np.exp(rows.predictor(coefficients))
    return np.array([np.sum((rows.y - mean) ** 2), mean.sum()])


def overdispersed_counts(problem: Problem, solution: Solution) -> list[Note]:
    """For a Poisson GLM. The ratio of sums is not swayed by a claim on a tiny exposure."""
    if not any(term.edf > 1 for term in solution.terms) or not solution.optimum.converged:
        return []
    squares, expected = problem.rows.total(_pearson, solution.at(problem.estimable)[0])
    text = (
        f"The counts vary {squares / expected:.3g} times as much as Poisson counts, so the terms "
        f"{TOO_LITTLE}, and may be wild where the data is thin. Use MVNB, with each row as its own "
        "group if there are no policyholders."
    )
    return [(text, DataWarning)] if squares > 3.0 * expected else []

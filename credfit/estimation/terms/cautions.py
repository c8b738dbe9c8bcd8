"""Where estimates at the terms' mode are not to be trusted."""

from credfit.errors import DataWarning, format_items
from credfit.estimation.engine import Problem
from credfit.estimation.solution import Note, Solution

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
        f"The estimate of {format_items(p.name for p in free)} takes the terms as known. Their "
        f"{edf:,.0f} degrees of freedom absorb some of the spread, so it shows too little, and its "
        "interval covers less often than it says."
    )
    return [(text, None)]


def overdispersed_counts(problem: Problem, solution: Solution, ratio: float) -> list[Note]:
    """``ratio`` is of a Poisson GLM's summed squares to its means, which no tiny exposure sways."""
    text = f"Pearson's estimate of the counts' variance is {ratio:.3g} times Poisson's, so the "
    if not solution.optimum.converged or not solution.k_params:
        return []
    if ratio > 3.0 and any(term.edf > 1 for term in solution.terms):
        text += f"terms {TOO_LITTLE}, and may be wild where the data is thin. Use MVNB, with each "
        return [(f"{text}row as its own group if there are no policyholders.", DataWarning)]
    text += "standard errors are too small. Use cov_type='cluster' or 'HC1', or MVNB."
    return [(text, None)] if ratio > 1.5 and problem.options.cov_type == "nonrobust" else []

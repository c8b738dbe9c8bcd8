"""Keeping credibility terms and smooths from inflating the mean of a heavy tail.

Where the effect stands in for the tail of real claims, the mean hangs on its parameters. Whatever
sharpens the fit of the ordinary claims then makes the tail heavier, and raises every premium.
"""

from dataclasses import replace

import numpy as np

from credfit.errors import FitError
from credfit.estimation.balance import TOLERATED
from credfit.estimation.engine import Problem
from credfit.estimation.mixed import MixedLikelihood
from credfit.estimation.solution import Solution

_HARMLESS = 1.01  # the factor by which terms may raise a total that is too high already


def _share(solution: Solution) -> float:
    """The a priori total over the observed one, for a fit that can be relied on."""
    if solution.balance is None or solution.unidentified or not solution.optimum.converged:
        return np.nan
    return 1.0 / solution.balance.actual_to_expected


def with_steady_tail(likelihood: MixedLikelihood, problem: Problem, found: Solution) -> Solution:
    """``found``, or the fit in which the effect is as it is without the terms."""
    free = [p for p in likelihood.effect.parameters if p in found.structural.free]
    if not (found.terms and free and _share(found) > 1.0 + TOLERATED):
        return found
    try:
        plain = likelihood.solve(problem, with_terms=False)
    except FitError:
        return found
    if plain.boundary or not _share(found) > _HARMLESS * max(_share(plain), 1.0):
        return found
    places = [len(problem.estimable.held) + plain.structural.parameters.index(p) for p in free]
    values = {p.name: plain.values[i] for p, i in zip(free, places, strict=True)}
    options = replace(problem.options, fixed=problem.options.fixed | values)
    held = likelihood.solve(replace(problem, options=options), with_terms=True)
    if not _share(held) < _share(found):
        return found
    # What the held parameters add to the covariance is taken from the fit that they come from.
    shared = np.nan_to_num(np.pad(plain.cov[:, places], ((0, len(held.terms)), (0, 0))))
    precision, formula = np.linalg.pinv(shared[places]), problem.estimable.formula
    cov = np.nan_to_num(held.cov) + shared @ precision @ shared.T
    coefficients, others = np.split(shared[: len(plain.cov)], [len(formula.names)])
    joint = held.joint and held.joint.widened(
        np.r_[formula.coding @ coefficients, others], precision
    )
    silent = np.diag(cov) == 0
    cov[silent], cov[:, silent] = np.nan, np.nan
    text = (
        f"The estimate of {' and '.join(values)} is that of the model without its terms. Estimated "
        f"beside them, it would take the a priori means from {_share(plain):.0%} to "
        f"{_share(found):.0%} of the observed total."
    )
    notes = [*held.notes, (text, None)]
    return replace(held, cov=cov, joint=joint, k_params=held.k_params + len(free), notes=notes)

"""The fit of a switching model: the regimes' order, and their means in the intercept's place."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from credfit.errors import DataError, FitError, IdentificationWarning, listing
from credfit.estimation.engine import Problem
from credfit.estimation.estimable import EstimableCoefficients
from credfit.estimation.solution import Solution
from credfit.estimation.summed import SummedLikelihood
from credfit.model_frame.outcomes import Outcome
from credfit.numerics.newton import TOLERANCE
from credfit.switching.likelihood import SwitchingLikelihood
from credfit.switching.parameters import SwitchingParameters
from credfit.switching.search import strides

_LARGEST_LOG_LEVEL = 330.0  # its square, in a variance, still fits a float


def _in_order(likelihood: SummedLikelihood) -> Solution:
    assert isinstance(likelihood.structural, SwitchingParameters)
    values = likelihood.values((found := likelihood.optimum()).x)
    if (renamed := likelihood.structural.in_order(values)) is not values:
        ordered = likelihood.maximize(likelihood.at(renamed, found.x), TOLERANCE)
        found = replace(ordered, iterations=found.iterations + ordered.iterations)
    return likelihood.solution(found)


def _check_means(solution: Solution, values: dict[str, float], regimes: int) -> None:
    for j in range(1, regimes + 1):
        name, tail = f"kappa_{j}", 1.0 + values[f"kappa_{j}"] / values.get(f"phi_{j}", 1.0)
        if tail < 1.002 and name not in (*solution.structural.held, *solution.unidentified):
            raise FitError(
                f"No premium exists: the best fit has an infinite mean in regime {j}, whose tail "
                f"index tends to 1. Cap the large losses, or fix {name}."
            )


def estimate_regimes(
    blocks: SwitchingLikelihood, levels: tuple[str, ...], problem: Problem
) -> Solution:
    """Unless the caller gives the ``levels``, they are found at the covariates' centres."""
    family, law, estimable = blocks.family, blocks.law, problem.estimable
    is_centred = not problem.options.gives(levels) and estimable.constant is not None
    if is_centred:
        if (intercept := problem.sample.schema.intercept) is None:
            raise DataError(
                "The regime means take the intercept's place: keep the intercept in the formula."
            )
        estimable = _without_intercept(problem, place := estimable.formula.names.index(intercept))
    problem = replace(problem, estimable=replace(estimable, constant=None))
    solution = _in_order(SummedLikelihood(blocks, problem))
    names = [*estimable.formula.names, *(p.name for p in solution.structural.parameters)]
    for name in set(solution.boundary) & law.defaults.keys():
        solution.values[names.index(name)] = round(solution.values[names.index(name)], 9)
    if family.has_heavy_tail:
        _check_means(solution, dict(zip(names, solution.values, strict=True)), law.regimes)
    if is_centred:
        _absorb_intercept(solution, names, place, levels, family.outcome)
    is_open = family.has_phi and {"phi_1", "kappa_1"}.isdisjoint(problem.options.fixed)
    if is_open and not problem.totals.repeated:
        text = "No contract has two rows, so phi and kappa can hardly be told apart."
        solution.notes.append((text, IdentificationWarning))
    moves = [
        name for name in law.defaults if name not in (*law.start_names, *problem.options.fixed)
    ]
    if moves and not blocks.is_shared and not problem.totals.repeated:
        text = (
            "No contract has two rows, so the data cannot show which regime follows which, and the "
            f"premiums rest on that. Add periods, hold {listing(moves)}, or use switch='mixture'."
        )
        solution.notes.append((text, IdentificationWarning))
    if blocks.is_shared and law.defaults:
        text = "One shared path cannot determine the switching law, so it is held."
        solution.notes.append((text, None))
    return solution


def _without_intercept(problem: Problem, place: int) -> EstimableCoefficients:
    """The other coefficients still move it, by minus their covariates' centres.

    A search in stages centres the factors too. Its subsamples say little of a rare base level, and
    regime means that are tied to one lie in a long, bent valley.
    """
    estimable, volumes = problem.estimable, np.asarray(problem.totals.exposure)
    is_own = np.flatnonzero(estimable.estimated) == place
    own, others = np.flatnonzero(is_own), np.flatnonzero(~is_own)
    directions, columns = estimable.directions[:, others], estimable.columns[:, others]
    if strides(problem):
        means = sparse.csr_array((volumes @ columns / volumes[0])[None])
        directions = directions - estimable.directions[:, own] @ means
        columns = columns - estimable.columns[:, own] @ means
    estimated = estimable.estimated & (np.arange(len(estimable.held)) != place)
    return replace(estimable, estimated=estimated, directions=directions, columns=columns)


def _absorb_intercept(
    solution: Solution, names: list[str], place: int, levels: tuple[str, ...], outcome: Outcome
) -> None:
    """Move the intercept that centring left into the regime means."""
    intercept, jacobian = solution.values[place], np.eye(len(names))
    if outcome.has_log_link and abs(intercept) > _LARGEST_LOG_LEVEL:
        raise FitError(
            "The regime means are those at covariates of zero, which lie too far from the data "
            "for floating point. Centre the covariates, as in center(x) or I(year - 2020)."
        )
    for name in levels:
        i, sign = names.index(name), 1.0 if name.startswith("mean") else -1.0
        if not outcome.has_log_link:
            solution.values[i] += intercept
            jacobian[i, place] = 1.0
        elif np.isfinite(solution.values[i]):
            jacobian[i, i] = np.exp(sign * intercept)
            solution.values[i] *= jacobian[i, i]
            jacobian[i, place] = sign * solution.values[i]
    cov = jacobian @ np.nan_to_num(solution.cov) @ jacobian.T
    solution.cov = np.where(np.isnan(solution.cov), np.nan, cov)

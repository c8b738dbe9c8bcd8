"""Finding the best of a switching likelihood's several optima.

The starts are tried on a small share of the contracts. Every distinct optimum that this share
cannot rule out goes on to a larger one, and at last to the whole portfolio.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from credfit.base.likelihood import ROUGH, Problem
from credfit.numerics.jet import Array
from credfit.numerics.newton import Optimum, best_of
from credfit.portfolio.sample import claims_of
from credfit.switching.families import Regime

_LOOSE = 10 * ROUGH
_RULED_OUT = 5.0  # chance puts the better optimum this far behind in about one sample in e^5
_GROWTH = 5  # of the share, from one stage to the next


def _strides(problem: Problem) -> list[int]:
    rows = problem.rows.parts[0]
    claims = int(np.count_nonzero(claims_of(problem.model._outcome, rows.y, rows.volume)))
    stride, strides = (
        min(rows.n_groups // 2_500, claims // (10 * problem.estimable.size + 1_500)),
        [],
    )
    while stride >= 3:
        strides.append(stride)
        stride //= _GROWTH
    return strides


def _from_scratch(problem: Problem, u: Array) -> list[Optimum]:
    """The optima from starts around the fit with one regime."""
    model: Any = problem.model
    options = model._options | {"switch": "mixture", "regimes": 1, "shared": False}
    request = replace(problem.request, fixed={})
    single: Any = Problem.of(
        model._without_rows(model._schema, options),
        problem.rows,
        problem.estimable,
        request,
        problem.prior,
    )
    submodel = single.maximize(single.at(u, single.structural.first_start()), ROUGH)
    u, one = submodel.x[: len(u)], Regime.of(single.values(submodel.x), 0)
    structural: Any = problem.structural
    alike = structural.with_regimes([one.mean] * structural.law.regimes, one.spread, one.phi)
    starts = structural.starts(one) + [alike] * model._options["shared"]
    optima = [problem.maximize(problem.at(u, start), _LOOSE) for start in starts]
    if max(optimum.at.value for optimum in optima) < submodel.at.value + 0.1:
        never = dict.fromkeys(structural.law.defaults, 0.0)
        optima.append(problem.maximize(problem.at(u, alike | never), ROUGH))
    return optima


def _sound(problem: Problem, optima: list[Optimum]) -> list[Optimum]:
    """A regime that shrinks onto one observation has an unbounded likelihood, and means nothing."""
    structural, size = problem.structural, problem.estimable.size
    is_phi = np.array([p.name.startswith("phi") for p in structural.free], dtype=bool)
    return [o for o in optima if not (o.x[size:] <= structural.box.lower)[is_phi].any()] or optima


def _contenders(optima: list[Optimum]) -> list[Optimum]:
    best, *others = sorted(optima, key=lambda optimum: -optimum.at.value)
    kept = [best]
    for optimum in others:
        if best.at.value - _RULED_OUT < optimum.at.value < kept[-1].at.value - 2 * _LOOSE:
            kept.append(optimum)
    return kept


def search(problem: Problem, u: Array, tolerance: float) -> Optimum:
    earlier, optima = None, []
    for stride in [*_strides(problem), 1]:
        stage = problem if stride == 1 else problem.thinned(stride, u)[0]
        if earlier is None:
            optima = _from_scratch(stage, u)
        else:
            starts = [stage.carried(optimum.x, earlier) for optimum in _contenders(optima)]
            if stride == 1 and len(starts) == 1:
                return problem.maximize(starts[0], tolerance)
            optima = [stage.maximize(start, _LOOSE) for start in starts]
        earlier, optima = stage, _sound(stage, optima)
        u = best_of(optima).x[: len(u)]
    return problem.maximize(best_of(optima).x, tolerance)

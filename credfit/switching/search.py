"""Finding the best of a switching likelihood's several optima.

The starts are tried on a small share of the contracts. Every distinct optimum that this share
cannot rule out goes on to a larger one, and at last to the whole portfolio.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from credfit.estimation.engine import ROUGH, Problem
from credfit.estimation.summed import SummedLikelihood
from credfit.numerics.jet import Array
from credfit.numerics.newton import Optimum, best_of
from credfit.switching.families import Regime
from credfit.switching.laws import SwitchingLaw

_LOOSE = 10 * ROUGH
_RULED_OUT = 5.0  # chance puts the better optimum this far behind in about one sample in e^5
_GROWTH = 5  # of the share, from one stage to the next


def strides(problem: Problem) -> list[int]:
    """Each stage before the last takes every so many contracts."""
    rows = problem.rows.parts[0]
    claims = int(np.count_nonzero(rows.claims(problem.sample.schema.roles.outcome)))
    stride = min(rows.n_groups // 2_500, claims // (10 * problem.estimable.size + 1_500))
    found = []
    while stride >= 3:
        found.append(stride)
        stride //= _GROWTH
    return found


def _from_scratch(likelihood: Any, u: Array) -> list[Optimum]:
    """The optima from starts around the fit with one regime."""
    blocks, own = likelihood.blocks, likelihood.structural
    one_regime = replace(blocks, law=SwitchingLaw("mixture", 1, {}), is_shared=False)
    single = likelihood.of_submodel(one_regime, {})
    found = single.maximize(single.at(single.structural.first_start(), u), ROUGH)
    one = Regime.of(single.values(found.x), 0)
    alike = own.with_regimes([one.mean] * own.law.regimes, one.spread, one.phi)
    starts = own.starts(one) + [alike] * blocks.is_shared
    optima = [likelihood.maximize(likelihood.at(start, found.x), _LOOSE) for start in starts]
    if max(optimum.at.value for optimum in optima) < found.at.value + 0.1:
        never = dict.fromkeys(own.law.defaults, 0.0)
        optima.append(likelihood.maximize(likelihood.at(alike | never, found.x), ROUGH))
    return optima


def _sound(likelihood: SummedLikelihood, optima: list[Optimum]) -> list[Optimum]:
    """A regime that shrinks onto one observation has an unbounded likelihood, and means nothing."""
    own, size = likelihood.structural, likelihood.n_coefficients
    is_phi = np.array([p.name.startswith("phi") for p in own.free], dtype=bool)
    return [o for o in optima if not (o.x[size:] <= own.box.lower)[is_phi].any()] or optima


def _contenders(optima: list[Optimum]) -> list[Optimum]:
    best, *others = sorted(optima, key=lambda optimum: -optimum.at.value)
    kept = [best]
    for optimum in others:
        if best.at.value - _RULED_OUT < optimum.at.value < kept[-1].at.value - 2 * _LOOSE:
            kept.append(optimum)
    return kept


def search_in_stages(whole: SummedLikelihood, u: Array, tolerance: float) -> Optimum:
    earlier, optima = None, []
    for stride in [*strides(whole.problem), 1]:
        stage = whole if stride == 1 else whole.thinned(stride, u)
        if earlier is None:
            optima = _from_scratch(stage, u)
        else:
            starts = [stage.at(earlier.values(o.x), o.x) for o in _contenders(optima)]
            if stride == 1 and len(starts) == 1:
                return whole.maximize(starts[0], tolerance)
            optima = [stage.maximize(start, _LOOSE) for start in starts]
        earlier, optima = stage, _sound(stage, optima)
        u = best_of(optima).x[: len(u)]
    return whole.maximize(best_of(optima).x, tolerance)

"""The multi-start search for the best of the local optima of a `RegimeSwitching` likelihood.

In a large portfolio it runs in stages. The starts are tried on a small subsample of the contracts.
Every distinct optimum that this subsample cannot rule out goes on to a larger one, and at last to
the whole portfolio.

A `SummedLikelihood` is a model (its ``blocks``) together with its data. It is a function of a point
x, which has the coordinates of the coefficients and then those of the other, *structural*,
parameters. ``values(x)`` gives the structural parameters by name, and ``at(values, x)`` gives the
point with those values and with the coefficients of x. An `Optimum` has its point in ``x`` and its
log-likelihood in ``at.value``. Tolerances are in units of log-likelihood.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from credfit.estimation.engine import ROUGH_TOLERANCE, Problem
from credfit.estimation.summed import SummedLikelihood
from credfit.numerics.jet import Array
from credfit.numerics.newton import Optimum, best_optimum
from credfit.switching.conjugate_pairs import Regime
from credfit.switching.laws import SwitchingLaw
from credfit.switching.parameters import SwitchingParameters

_SCREENING_TOLERANCE = 10 * ROUGH_TOLERANCE  # This is exact enough to rank the optima.
_SAME_OPTIMUM = 2 * _SCREENING_TOLERANCE  # Optima this close in log-likelihood are taken as one.
_RULED_OUT = 5.0  # Chance puts the better optimum this far behind in about one subsample in e^5.
_NEGLIGIBLE_GAIN = 0.1  # Several regimes that gain less than this over one have explained nothing.

# The first subsample must be large enough to show the regimes and to estimate the coefficients.
_MIN_CONTRACTS = 2_500
_MIN_ROWS_WITH_CLAIMS = 1_500
_ROWS_WITH_CLAIMS_PER_COEFFICIENT = 10
_SUBSAMPLE_GROWTH = 5  # Each subsample is about this many times as large as the one before.
_MIN_STRIDE = 3  # A subsample of more than a third of the contracts saves too little time.


def subsample_strides(problem: Problem) -> list[int]:
    """Return the stride s of each stage before the last, which takes every s-th contract.

    The list is empty for a portfolio that is small enough to be searched whole.
    """
    rows = problem.rows.parts[0]
    rows_with_claims = int(np.count_nonzero(rows.claims(problem.sample.schema.roles.outcome)))
    rows_needed = _MIN_ROWS_WITH_CLAIMS + _ROWS_WITH_CLAIMS_PER_COEFFICIENT * problem.estimable.size
    stride = min(rows.n_groups // _MIN_CONTRACTS, rows_with_claims // rows_needed)
    strides = []
    while stride >= _MIN_STRIDE:
        strides.append(stride)
        stride //= _SUBSAMPLE_GROWTH
    return strides


def _fit_single_regime(likelihood: SummedLikelihood, coefficients: Array) -> tuple[Optimum, Regime]:
    """Fit the same data roughly with one regime, and return the optimum and that regime."""
    model: Any = likelihood.blocks  # It is a SwitchingLikelihood, whose module imports this one.
    one_regime = replace(model, law=SwitchingLaw("mixture", 1, {}), is_shared=False)
    submodel = likelihood.of_submodel(one_regime, {})
    assert isinstance(submodel.structural, SwitchingParameters)
    start = submodel.at(submodel.structural.single_regime_start(), coefficients)
    optimum = submodel.maximize(start, ROUGH_TOLERANCE)
    return optimum, Regime.from_values(submodel.values(optimum.x), 1)


def _search_from_all_starts(
    likelihood: SummedLikelihood, coefficients: Array, is_shared: bool
) -> list[Optimum]:
    """Return the optima that are reached from starts around the fit with one regime.

    A path that ``is_shared`` by all contracts also gets a start with equal regimes.
    """
    structural = likelihood.structural
    assert isinstance(structural, SwitchingParameters)
    single_fit, regime = _fit_single_regime(likelihood, coefficients)
    equal_means = [regime.mean] * structural.law.n_regimes
    equal_regimes = structural.starting_values(equal_means, regime.inverse_kappa, regime.phi)
    starts = structural.separated_starts(regime)
    if is_shared:
        starts.append(equal_regimes)
    optima = [
        likelihood.maximize(likelihood.at(start, single_fit.x), _SCREENING_TOLERANCE)
        for start in starts
    ]
    if max(optimum.at.value for optimum in optima) < single_fit.at.value + _NEGLIGIBLE_GAIN:
        # The best fit may be the one-regime model itself, with every probability of the law at 0.
        no_switch = equal_regimes | dict.fromkeys(structural.law.parameter_names, 0.0)
        optima.append(likelihood.maximize(likelihood.at(no_switch, single_fit.x), ROUGH_TOLERANCE))
    return optima


def _drop_degenerate(likelihood: SummedLikelihood, optima: list[Optimum]) -> list[Optimum]:
    """Drop the optima with a dispersion phi at its lower limit, unless they all have one.

    A regime that collapses onto one observation has an unbounded likelihood, and means nothing.
    """
    structural = likelihood.structural
    is_phi = np.array([free.name.startswith("phi") for free in structural.free], dtype=bool)

    def is_degenerate(optimum: Optimum) -> bool:
        is_at_lower_limit = optimum.x[likelihood.n_coefficients :] <= structural.box.lower
        return bool(is_at_lower_limit[is_phi].any())

    return [optimum for optimum in optima if not is_degenerate(optimum)] or optima


def _select_candidates(optima: list[Optimum]) -> list[Optimum]:
    """Return the best optimum, and the distinct ones that might overtake it on more data."""
    best, *others = sorted(optima, key=lambda optimum: -optimum.at.value)
    candidates = [best]
    for optimum in others:
        is_close_to_best = optimum.at.value > best.at.value - _RULED_OUT
        is_distinct = optimum.at.value < candidates[-1].at.value - _SAME_OPTIMUM
        if is_close_to_best and is_distinct:
            candidates.append(optimum)
    return candidates


def search_in_stages(
    likelihood: SummedLikelihood, coefficients: Array, tolerance: float, is_shared: bool
) -> Optimum:
    """Return the best optimum that is found, refined to ``tolerance`` on the whole portfolio.

    ``coefficients`` are the starting coordinates of the coefficients. ``is_shared`` says whether
    all contracts follow one path through the regimes.
    """
    previous_stage = None
    optima: list[Optimum] = []
    for stride in [*subsample_strides(likelihood.problem), 1]:
        # A subsample pulls weakly towards the coefficients so far, to keep a rare level finite.
        stage = likelihood if stride == 1 else likelihood.on_subsample(stride, coefficients)
        if previous_stage is None:
            optima = _search_from_all_starts(stage, coefficients, is_shared)
        else:
            # Each stage scales the structural parameters to its own data, so they go by value.
            starts = [
                stage.at(previous_stage.values(candidate.x), candidate.x)
                for candidate in _select_candidates(optima)
            ]
            if stride == 1 and len(starts) == 1:
                return likelihood.maximize(starts[0], tolerance)
            optima = [stage.maximize(start, _SCREENING_TOLERANCE) for start in starts]
        optima = _drop_degenerate(stage, optima)
        coefficients = best_optimum(optima).x[: len(coefficients)]
        previous_stage = stage
    return likelihood.maximize(best_optimum(optima).x, tolerance)

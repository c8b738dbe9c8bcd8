"""The estimation of `RegimeSwitching`: recovery of parameters, label order, and the clock.

``SWITCHING[name]`` simulates a portfolio, builds its model, and has the ``truth``. Its tables have
the contract id, the year, a covariate x, the exposure or weight v, and the response y.
``close(actual, expected, rtol, atol)`` asserts that two arrays agree.
"""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import credfit as cf
from benchmarks.simulators import SWITCHING, panel
from tests.helpers import caught, close, for_models, recovers


@for_models(SWITCHING)
def test_known_parameters_are_recovered(name):
    case = SWITCHING[name]
    recovers(case.build(case.simulate(1000, 6, seed=11)).fit(), case.truth)


@for_models(["poisson", "gamma", "exponential", "normal", "binomial"])
def test_a_shared_switch_is_dated(name):
    case, rng = SWITCHING[name], np.random.default_rng(4)
    table = panel(rng, 300, 8)
    table = case.draw(rng, table, case.truth, paths=(table["year"] >= 2020).to_numpy(int))
    results = case.build(table, shared=True).fit()
    assert results.switch_probabilities()[2020] > 0.999
    assert np.isnan(results.bse["hazard"]) and "cannot determine" in str(results.summary())


def test_interchangeable_regimes_are_ordered_by_mean():
    case = SWITCHING["mixture"]
    table = case.simulate(400, 5, seed=1, mean_1=14.0, mean_2=10.0)
    results = case.build(table).fit()
    assert results.params["mean_1"] < results.params["mean_2"]
    close(results.params["pi"], 0.7, 0.15)


def test_a_covariate_far_from_zero_is_refused_with_its_remedy():
    case = SWITCHING["poisson"]
    table = case.simulate(200, 5, seed=1)
    with pytest.raises(cf.FitError, match=r"center\(x\)"):
        case.build(table.assign(x=table["x"] + 1e4)).fit()


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    "fixed", [{"kappa_1": np.inf, "kappa_2": np.inf}, {"kappa_1": 9, "kappa_2": 9, "pi": 0.5}]
)
def test_regimes_with_equal_fixed_parameters_are_ordered_by_mean(seed, fixed):
    rng = np.random.default_rng(seed)
    contract, period = np.divmod(np.arange(800), 4)
    rate = np.where(rng.random(200) < 0.7, 3, 0.5)
    table = {"id": contract, "t": period, "n": rng.poisson(rate[contract])}
    model = cf.RegimeSwitching.from_formula(
        "n ~ 1", table, groups="id", time="t", family="poisson", switch="mixture"
    )
    results = model.fit(fixed=fixed)
    close(results.params[["mean_1", "mean_2"]], [0.5, 3], 0.35)


@for_models(["poisson", "gamma", "normal", "binomial"])
def test_time_passes_in_periods_without_weight(name):
    """Under equal regimes the data say nothing of the path.

    The probability of regime 2 in a contract's n-th period is then the prior's 1 - 0.8^n, which
    shows how many periods have been counted.
    """
    case = SWITCHING[name]
    equal_regimes = {"hazard": 0.2}
    for stem in ("mean", "kappa", "phi"):
        if f"{stem}_1" in case.truth:
            equal_regimes[f"{stem}_1"] = equal_regimes[f"{stem}_2"] = case.truth[f"{stem}_1"]
    weights = {1: [0, 0, 0, 0, 2], 2: [0, 2, 0, 0, 0], 3: [0, 0, 0, 0, 0]}
    table = pd.DataFrame(
        [(i, t, v, v / 2) for i, row in weights.items() for t, v in enumerate(row, 1)],
        columns=["id", "year", "v", "y"],
    )
    with caught():
        results = case.build(table, "y ~ 1").fit(fixed=equal_regimes)
        updated = case.build(table[table["year"] < 3], "y ~ 1").fit(fixed=equal_regimes)
        updated = updated.update(table[table["year"] >= 3])
    results.save("model.json")
    for fit in (results, updated, cf.load("model.json")):
        close(fit.explain_premium()["prob_2"], [1 - 0.8**6] * 3)
        close(fit.explain_premium({"id": [2, 3], "year": [3, 1], "v": 1})["prob_2"], [0.488, 0.2])
        close(fit.switch_probabilities().loc[1, 1], 0.2)


def test_the_likelihood_counts_time_from_the_entry():
    table = {"id": 1, "year": [1, 2, 3], "v": [0, 0, 1], "y": [0, 0, 2]}
    held = {"mean_1": 1, "mean_2": 3, "kappa_1": np.inf, "kappa_2": np.inf, "hazard": 0.2}
    with pytest.warns(cf.DataWarning, match="2 rows"):
        results = SWITCHING["poisson"].build(table, "y ~ 1").fit(fixed=held)
    close(np.exp(results.llf), stats.poisson.pmf(2, [1, 3]) @ [0.8**3, 1 - 0.8**3])


def test_a_predicted_proportion_lies_between_zero_and_one():
    case = SWITCHING["binomial"]
    results = case.build(case.simulate(5)).fit(fixed=case.truth)
    law = results.get_distribution({"id": 1, "year": 2020, "v": 4})
    assert (law.ppf(1), law.tvar(1), law.ppf(0)) == (1, 1, 0)

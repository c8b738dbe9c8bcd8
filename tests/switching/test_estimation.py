import numpy as np
import pytest

import credfit as cf
from benchmarks.simulators import SWITCHING, panel
from tests.helpers import close, for_models, recovers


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

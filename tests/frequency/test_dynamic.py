"""`DynamicMVNB`, against a plainly written filter and against its special cases.

The tables have the policyholder id, the year, rating factors, the exposure v and the claim count y.
``tables(name)`` gives five simulated years to fit on, and a sixth to price. ``fitted(name)`` is the
fit to the first table, and ``filed(name)`` is one with every parameter held at its true value.
``close(actual, expected, rtol, atol)`` asserts that two arrays agree.
"""

import numpy as np
import pytest
from scipy import stats

import credfit as cf
from benchmarks.simulators import MODELS, predictor
from tests.helpers import (
    caught,
    check_derivatives,
    close,
    filed,
    likelihood_of,
    matches_draws,
    tables,
)

CASE = MODELS["DynamicMVNB"]


def reference_filter(rows, until, r=0.8, delta=0.7):
    """Return one policyholder's log-likelihood, and its effect's shape and rate in year ``until``.

    The defaults are the true parameters of the simulated portfolio.
    """
    shape = rate = r
    llf = 0.0
    means = rows["v"] * np.exp(predictor(rows, CASE.truth))
    gaps = np.diff([*rows["year"], until])
    for claims, mean, gap in zip(rows["y"], means, gaps, strict=True):
        llf += stats.nbinom.logpmf(claims, shape, rate / (rate + mean))
        shape += claims
        rate += mean
        decay = delta**gap
        later_mean = decay * shape / rate + 1 - decay
        rate = 1 / (decay**2 / rate + (1 - decay**2) / r)
        shape = rate * later_mean
    return llf, shape, rate


@pytest.mark.parametrize("year", [2020, 2023])
def test_against_the_reference_filter_with_gaps_and_late_entry(year):
    train, test = tables("DynamicMVNB")
    train = train.sample(frac=0.6, random_state=1).sort_index().query("id <= 40")
    test = test[test["id"].isin(train["id"])].assign(year=year)
    histories = [rows for _, rows in train.groupby("id")]
    llf, shape, rate = np.transpose([reference_filter(rows, year) for rows in histories])
    results = filed("DynamicMVNB", train)
    close(results.llf, llf.sum(), 1e-12)
    close(results.explain_premium(test)["factor"], shape / rate, 1e-12)

    # The random effects are those of the year after each history.
    _, next_shape, next_rate = np.transpose(
        [reference_filter(rows, rows["year"].max() + 1) for rows in histories]
    )
    mean_and_sd = np.c_[next_shape / next_rate, np.sqrt(next_shape) / next_rate]
    close(results.random_effects, mean_and_sd, 1e-10)

    rng = np.random.default_rng(0)
    prior_mean = results.predict(test).to_numpy()[:3]
    draws = rng.poisson(prior_mean * rng.gamma(shape[:3], 1 / rate[:3], (200_000, 3)))
    matches_draws(results.get_distribution(test.head(3)), draws)


def test_delta_one_is_mvnb():
    train, test = tables("DynamicMVNB")
    dynamic = CASE.build(train).fit(fixed={"delta": 1})
    static = MODELS["MVNB"].build(train).fit()
    close(dynamic.llf, static.llf, 1e-12)
    close(dynamic.bse.drop("delta"), static.bse, 1e-5)
    close(dynamic.predict_premium(test), static.predict_premium(test), 1e-7)


def test_delta_zero_is_the_independent_negative_binomial():
    train, test = tables("DynamicMVNB")
    results = CASE.build(train).fit(fixed={"delta": 0})
    r, mean = results.params["r"], results.predict(train)
    close(results.llf, stats.nbinom.logpmf(train["y"], r, r / (r + mean)).sum(), 1e-12)
    close(results.predict_premium(test), results.predict(test), 1e-12)


def test_updating_period_by_period_equals_a_fit_to_the_whole_history():
    train, test = tables("DynamicMVNB")
    train = train.sample(frac=0.8, random_state=2)
    results = filed("DynamicMVNB", train.query("year == 2015"))
    for _, rows in train.query("year > 2015").groupby("year"):
        results = results.update(rows)
    close(results.predict_premium(test), filed("DynamicMVNB", train).predict_premium(test), 1e-12)


def test_two_hundred_periods_and_exposures_in_the_millions():
    rows = CASE.simulate(12, 200, seed=1)
    rows = rows.assign(v=rows["v"] * 3e6, y=(rows["y"] + 1) * 10**6)
    histories = [history for _, history in rows.groupby("id")]
    llf, shape, rate = np.transpose([reference_filter(history, 2215) for history in histories])
    results = filed("DynamicMVNB", rows)
    close(results.llf, llf.sum(), 1e-7)
    close(results.explain_premium()["factor"], shape / rate, 1e-8)


def test_one_period_cannot_show_the_drift_and_is_priced_as_mvnb():
    table = MODELS["MVNB"].simulate(3000, 1)
    with pytest.warns(cf.IdentificationWarning, match="delta"):
        results = MODELS["DynamicMVNB"].build(table).fit(start_params={"delta": 0.2})
    assert results.unidentified == ["delta"] and "it takes delta = 1" in str(results.summary())
    close(results.predict_premium(), MODELS["MVNB"].build(table).fit().predict_premium(), 1e-5)


def test_a_short_lived_effect_is_found_where_mvnb_finds_none():
    """Each policyholder's counts alternate, so the totals are alike and the years are not."""
    table = CASE.simulate(200, 4, seed=1).assign(v=1.0)
    table["y"] = 4 * ((table["id"] + table["year"]) % 2)
    with caught():
        results = CASE.build(table, "y ~ 1").fit()
    # The best fit is an independent negative binomial, for 400 counts of 0 and 400 counts of 4.
    r = np.exp(np.linspace(-2, 3, 5001))
    close(results.llf, 400 * stats.nbinom.logpmf([[0], [4]], r, r / (r + 2)).sum(axis=0).max())


@pytest.mark.parametrize("terms", ["1", "x + zone", "x:zone + C(year)", "zone + C(street)"])
def test_exact_derivatives_with_gaps_moves_and_several_rows_in_a_period(terms):
    rng = np.random.default_rng(0)
    table = CASE.simulate(300, 4, seed=3).sample(frac=1.2, replace=True, random_state=0)
    table["street"] = (table["id"] + (rng.random(len(table)) < 0.2)) % 70  # It is kept sparse.
    table["zone"] = np.where(rng.random(len(table)) < 0.2, "a", table["zone"])
    table["x"] += rng.normal(0, 0.3, len(table))
    table["y"] += table["id"] < 70
    check_derivatives(likelihood_of(CASE.build(table, f"y ~ {terms}")), CASE.truth)

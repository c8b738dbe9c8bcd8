"""These tests cover `Compound`, which prices the total claim amount with two fitted models.

Given n claims, the mean claim size has the factor exp(gamma n). ``motor()`` returns a simulated
portfolio as a table to fit on (2016 to 2019) and a table of 2020. ``motor_fit(name, **fixed)`` is
the named model fitted on the first. ``close(actual, expected, rtol)`` asserts equality within a
tolerance, and ``matches_draws`` asserts that a distribution agrees with a sample from it.
"""

import itertools
from itertools import cycle

import numpy as np
import pandas as pd
import pytest
from scipy import integrate

import credfit as cf
from tests.helpers import (
    FREQUENCY,
    SEVERITY,
    close,
    for_models,
    matches_draws,
    motor,
    motor_fit,
    relativities,
)

for_all_pairs = pytest.mark.parametrize(
    ("count_model", "size_model"), list(itertools.product(FREQUENCY, SEVERITY))
)


def make_tariff(count_model, size_model, gamma=-0.1):
    """Return the Compound of the two named models, with gamma fixed."""
    return cf.Compound(motor_fit(count_model), motor_fit(size_model, gamma=gamma))


@for_all_pairs
def test_the_premium_is_the_sum_over_next_years_count(count_model, size_model):
    tariff = make_tariff(count_model, size_model)
    rows = motor()[1].iloc[::150]
    n = np.arange(1, 150)[:, None]
    counts = tariff.frequency.get_distribution(rows)
    probability = counts.sf(n - 1) - counts.sf(n)
    # The severity model's own premium is for n = 1.
    mean_size = tariff.severity.predict_premium(rows).to_numpy() * np.exp(-0.1 * (n - 1))
    table = tariff.explain_premium(rows)
    close(table["premium"], (probability * n * mean_size).sum(axis=0), 1e-9)
    close(table.drop(columns="premium").prod(axis=1), tariff.predict_premium(rows), 1e-13)
    close(tariff.get_distribution(rows).mean(), table["premium"], 1e-13)


@for_all_pairs
def test_the_fit_statistics_combine_those_of_the_two_models(count_model, size_model):
    tariff = make_tariff(count_model, size_model)
    close(tariff.llf, tariff.frequency.llf + tariff.severity.llf)
    close(tariff.aic, tariff.frequency.aic + tariff.severity.aic)
    n_estimated = tariff.frequency.bse.count() + tariff.severity.bse.count()
    close(tariff.bic, n_estimated * np.log(len(motor()[0])) - 2 * tariff.llf)
    assert tariff.nobs == tariff.frequency.nobs
    assert f"{count_model} x {size_model}" in str(tariff.summary())


@pytest.mark.parametrize(("count_model", "size_model"), list(zip(FREQUENCY, cycle(SEVERITY[::-1]))))
def test_the_distribution_against_simulation(count_model, size_model):
    """Totals are simulated by drawing a count, and then the average of that many claims."""
    tariff = make_tariff(count_model, size_model)
    rng = np.random.default_rng(0)
    row = motor()[1].iloc[[7]].assign(exposure=5.0)
    counts = tariff.frequency.get_distribution(row).rvs(200_000, rng)[:, 0]
    totals = np.zeros((len(counts), 1))
    for n in np.unique(counts[counts > 0]):
        average = tariff.severity.get_distribution(row, counts=n)
        totals[counts == n] = n * average.rvs((counts == n).sum(), rng)

    distribution = tariff.get_distribution(row)
    matches_draws(distribution, totals)
    matches_draws(distribution, distribution.rvs(50_000, random_state=1))
    close(distribution.cdf(0), tariff.frequency.get_distribution(row).cdf(0), 1e-10)
    close(distribution.cdf(distribution.ppf(0.97)), 0.97)
    assert distribution.ppf(distribution.cdf(0) / 2) == 0
    # E[S^2] is the integral of 2 x P(S > x), which is taken here over log x.
    x = np.geomspace(1e-2, 1e9, 3000)[:, None]
    second_moment = integrate.trapezoid(2 * x * x * distribution.sf(x), np.log(x), axis=0)
    close(distribution.var() + distribution.mean() ** 2, second_moment, 1e-3)


def test_ninety_percent_of_held_out_totals_are_covered():
    train, test = cf.holdout_split(cf.datasets.simulate_portfolio(8000, 5, seed=5), "year")
    rating = train.attrs["rating"]  # the right-hand side of the true formula
    panel = {"groups": "policy", "time": "year"}
    frequency = cf.MVNB.from_formula(f"claims ~ {rating}", train, **panel, exposure="exposure")
    severity = cf.MVGP.from_formula(
        f"average ~ {rating}", train, **panel, counts="claims", dependence=True
    )
    distribution = cf.Compound(frequency.fit(), severity.fit()).get_distribution(test)
    # The probability integral transform is uniform, once it is randomised within the mass at zero.
    within_zero = np.random.default_rng(0).random(len(test)) * distribution.cdf(0)
    uniform = np.where(test["total"] > 0, distribution.cdf(test["total"]), within_zero)
    assert abs(((uniform > 0.05) & (uniform < 0.95)).mean() - 0.9) < 0.015
    assert abs((uniform > 0.95).mean() - 0.05) < 0.01


@for_models(FREQUENCY)
def test_the_a_priori_mean_is_a_newcomers_premium(name):
    tariff = make_tariff(name, "MVGP")
    rows = motor()[1].head(20)
    # The first id stays, because a table without any known id is warned of.
    newcomers = rows.assign(policy=np.r_[rows["policy"].iloc[0], -np.arange(1, 20)])
    close(tariff.predict(rows).iloc[1:], tariff.predict_premium(newcomers).iloc[1:], 1e-10)


def test_the_dependence_factor_of_a_negative_binomial_count_has_a_closed_form():
    tariff = make_tariff("MVNB", "MVGP", gamma=0.2)
    rows = motor()[1].head(9)
    components = tariff.frequency.explain_premium(rows)
    posterior_shape = tariff.frequency.params["r"] + components["actual"]
    posterior_rate = tariff.frequency.params["r"] + components["expected"]
    base = 1 - components["prior"] * np.expm1(0.2) / posterior_rate
    expected = np.exp(0.2) * base ** -(posterior_shape + 1)
    close(tariff.explain_premium(rows)["dependence_factor"], expected)


def test_a_lognormal_effect_allows_a_small_positive_gamma_only_with_a_history():
    tariff = make_tariff("PoissonGLMM", "MVGP", gamma=0.1)
    rows = motor()[1]
    rows = rows[tariff.frequency.explain_premium(rows)["periods"] == 4].head(5)
    n = np.arange(1, 200)[:, None]
    counts = tariff.frequency.get_distribution(rows)
    probability = counts.sf(n - 1) - counts.sf(n)
    expected = (probability * n * np.exp(0.1 * n)).sum(axis=0) / counts.mean()
    close(tariff.explain_premium(rows)["dependence_factor"], expected, 1e-6)
    with pytest.raises(cf.DataError, match=r"infinite in 5 rows.*its limit there is 0"):
        tariff.predict(rows)


def test_an_infinite_dependence_factor_names_rows_and_limit():
    rows = motor()[1].head(3).assign(exposure=[1.0, 500.0, 1.0])
    with pytest.raises(cf.DataError, match=rf"infinite in 1 row \(index {rows.index[1]}\).*limit"):
        make_tariff("MVNB", "MVGP", gamma=0.2).predict_premium(rows)


def test_more_claims_lowering_the_premium_is_warned_of():
    with pytest.warns(cf.DataWarning, match="more claims lower the premium"):
        make_tariff("MVNB", "MVGP").predict_premium(motor()[1].head(3).assign(exposure=500.0))


def test_models_that_do_not_belong_together_are_refused():
    frequency = motor_fit("MVNB")
    severity = motor_fit("MVGP")
    with pytest.raises(cf.DataError, match="swapped"):
        cf.Compound(severity, frequency)
    train = motor()[0].assign(household=lambda t: t["policy"] // 2)
    model_by_household = cf.MVNB.from_formula("claims ~ 1", train, groups="household")
    with pytest.raises(cf.DataError, match="same groups"):
        cf.Compound(model_by_household.fit(), severity)
    with pytest.raises(cf.DataError, match="must be a fitted"):
        cf.Compound(model_by_household, severity)
    for fit, wrong_argument in ((frequency, "severity"), (severity, "frequency")):
        with pytest.raises(cf.DataError, match=f"{wrong_argument} must be a fitted"):
            cf.Compound(fit, fit)


def test_a_frequency_that_lacks_the_latest_period_is_pointed_out():
    train, test = motor()
    renewals = test[test["policy"].isin(train.query("year == 2019")["policy"])]
    severity = motor_fit("MVGP").update(renewals)
    with pytest.warns(cf.DataWarning, match="frequency model lacks the latest row"):
        cf.Compound(motor_fit("MVNB"), severity).predict_premium()


def test_update_reaches_both_parts_and_no_exposure_costs_nothing():
    tariff = make_tariff("DynamicMVNB", "MVGB2")
    test = motor()[1]
    later = test.assign(year=2021, exposure=np.r_[0.0, np.ones(len(test) - 1)])
    updated_separately = cf.Compound(tariff.frequency.update(test), tariff.severity.update(test))
    premiums = tariff.update(test).predict_premium(later)
    close(premiums, updated_separately.predict_premium(later), 0)
    assert premiums.iloc[0] == 0
    assert (premiums != tariff.predict_premium(later)).iloc[1:].all()


def test_relativities_multiply_to_the_two_priors():
    tariff = make_tariff("MVNB", "MVGP")
    rows = motor()[1]
    table = relativities(tariff).set_index(["term", "level"])["relativity"]
    product = table["base rate", ""] * rows["exposure"] * rows["cover"].map(table["cover"])
    product *= table["ncd", "per unit"] ** rows["ncd"]
    product *= table["capacity", "per unit"] ** rows["capacity"]
    components = tariff.explain_premium(rows)
    close(product, components["frequency_prior"] * components["severity_prior"], 1e-12)


def test_the_limits_of_a_relativity_add_the_variances_of_both_models():
    tariff = make_tariff("MVNB", "MVGP")
    names = ["Intercept", "cover[T.third_party]", "ncd", "capacity"]
    table = relativities(tariff, 0.1).iloc[[0, 3, 4, 5]]  # the rows of those coefficients
    fits = (tariff.frequency, tariff.severity)
    variance = sum(fit.bse.reindex(names).fillna(0) ** 2 for fit in fits)
    margin = 1.6448536 * np.sqrt(variance)  # the normal quantile at 95%
    close(table["upper"] / table["relativity"], np.exp(margin))
    close(table["lower"] / table["relativity"], np.exp(-margin))
    totals = ["exposure", "claims"]
    close(table[totals].iloc[0].astype(float), motor()[0][totals].sum())


def test_a_spline_is_tabulated_and_a_surface_refused():
    train = motor()[0]
    results = cf.PoissonGLM.from_formula("claims ~ bs(driver_age, df=4)", train).fit()
    table = relativities(results)
    ages = pd.DataFrame({"driver_age": table["level"].iloc[1:].astype(float)})
    close(table["relativity"].iloc[0] * table["relativity"].iloc[1:], results.predict(ages), 1e-12)
    surface = "te(cr(driver_age, df=3), cr(ncd, df=3), constraints='center')"
    with pytest.raises(cf.DataError, match=r"The term te\(cr"):
        cf.PoissonGLM.from_formula(f"claims ~ {surface}", train).fit().relativities()


def test_without_data_the_severity_is_that_of_the_latest_row():
    table = pd.DataFrame(
        {"id": [1, 1, 2, 2], "t": [1, 2] * 2, "big": [0, 1] * 2, "n": [1, 0, 1, 1], "avg": 90.0}
    )
    table["avg"] *= table["n"]
    true_values = {"Intercept": np.log(100), "big": np.log(2), "t": np.log(3), "phi": 1}

    def premiums(formula, rows, time="t"):
        """Price the next period at one expected claim, with a severity model on these rows."""
        panel = {"groups": "id", "time": time}
        counts = cf.PoissonGLM.from_formula("n ~ 1", table, **panel).fit(fixed=[0])
        model = cf.GammaGLM.from_formula(formula, rows, counts="n", **panel)
        sizes = model.fit(fixed={name: true_values[name] for name in model.data.param_names})
        return cf.Compound(counts, sizes).predict_premium()

    close(premiums("avg ~ big", table), [200, 200])
    close(premiums("avg ~ t", table), [2700, 2700])
    close(premiums("avg ~ 1", table.tail(1)), [100, 100])
    with pytest.raises(cf.DataError, match="lacks the latest row of 1,"):
        premiums("avg ~ big", table[table["n"] > 0])
    with pytest.raises(cf.DataError, match="do not share a time column"):
        premiums("avg ~ big", table.iloc[[0, 2]], time=None)


@for_all_pairs
def test_without_data_the_next_period_is_priced(count_model, size_model):
    tariff = make_tariff(count_model, size_model)
    latest = motor()[0].groupby("policy").tail(1)
    expected = tariff.explain_premium(latest.assign(exposure=1.0, year=latest["year"] + 1))
    close(tariff.explain_premium(), expected, 1e-12)

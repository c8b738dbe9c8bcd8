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

PAIRS = pytest.mark.parametrize(("count", "size"), [(a, b) for a in FREQUENCY for b in SEVERITY])


def tariff(count, size, gamma=-0.1):
    return cf.Compound(motor_fit(count), motor_fit(size, gamma=gamma))


@PAIRS
def test_the_premium_is_the_sum_over_next_years_count(count, size):
    both, rows = tariff(count, size), motor()[1].iloc[::150]
    n = np.arange(1, 150)
    counts = both.frequency.get_distribution(rows)
    mass = counts.sf(n[:, None] - 1) - counts.sf(n[:, None])
    sizes = both.severity.predict_premium(rows).to_numpy() * np.exp(-0.1 * (n[:, None] - 1))
    table = both.explain_premium(rows)
    close(table["premium"], (mass * n[:, None] * sizes).sum(axis=0), 1e-9)
    close(table.drop(columns="premium").prod(axis=1), both.predict_premium(rows), 1e-13)
    close(both.get_distribution(rows).mean(), table["premium"], 1e-13)
    close(both.llf, both.frequency.llf + both.severity.llf)
    close(both.aic, both.frequency.aic + both.severity.aic)
    k = both.frequency.bse.count() + both.severity.bse.count()
    close(both.bic, k * np.log(len(motor()[0])) - 2 * both.llf)
    assert both.nobs == both.frequency.nobs and f"{count} x {size}" in str(both.summary())


@pytest.mark.parametrize(("count", "size"), [*zip(FREQUENCY, SEVERITY[::-1], strict=True)])
def test_the_distribution_against_simulation(count, size):
    both, rng = tariff(count, size), np.random.default_rng(0)
    row = motor()[1].iloc[[7]].assign(exposure=5.0)
    n = both.frequency.get_distribution(row).rvs(200_000, rng)[:, 0]
    draws = np.zeros((len(n), 1))
    for k in np.unique(n[n > 0]):
        draws[n == k] = k * both.severity.get_distribution(row, counts=k).rvs((n == k).sum(), rng)
    law = both.get_distribution(row)
    matches_draws(law, draws)
    matches_draws(law, law.rvs(50_000, random_state=1))
    close(law.cdf(0), both.frequency.get_distribution(row).cdf(0), 1e-10)
    close(law.cdf(law.ppf(0.97)), 0.97)
    assert law.ppf(law.cdf(0) / 2) == 0
    x = np.geomspace(1e-2, 1e9, 3000)[:, None]
    close(
        law.var() + law.mean() ** 2,
        integrate.trapezoid(2 * x * x * law.sf(x), np.log(x), axis=0),
        1e-3,
    )


def test_ninety_percent_of_held_out_totals_are_covered():
    train, test = cf.holdout_split(cf.datasets.simulate_portfolio(8000, 5, seed=5), "year")
    rating, panel = train.attrs["rating"], {"groups": "policy", "time": "year"}
    frequency = cf.MVNB.from_formula(f"claims ~ {rating}", train, **panel, exposure="exposure")
    severity = cf.MVGP.from_formula(
        f"average ~ {rating}", train, **panel, counts="claims", dependence=True
    )
    law = cf.Compound(frequency.fit(), severity.fit()).get_distribution(test)
    level = np.where(
        test["total"] > 0,
        law.cdf(test["total"]),
        np.random.default_rng(0).random(len(test)) * law.cdf(0),
    )
    assert abs(((level > 0.05) & (level < 0.95)).mean() - 0.9) < 0.015
    assert abs((level > 0.95).mean() - 0.05) < 0.01


@for_models(FREQUENCY)
def test_the_a_priori_mean_is_a_newcomers_premium(name):
    both, rows = tariff(name, "MVGP"), motor()[1].head(20)
    newcomers = rows.assign(policy=np.r_[rows["policy"].iloc[0], -np.arange(1, 20)])
    close(both.predict(rows).iloc[1:], both.predict_premium(newcomers).iloc[1:], 1e-10)


def test_a_positive_gamma_within_its_limit():
    both, rows = tariff("MVNB", "MVGP", gamma=0.2), motor()[1].head(9)
    e, r = both.frequency.explain_premium(rows), both.frequency.params["r"]
    base = 1 - e["prior"] * np.expm1(0.2) / (r + e["expected"])
    close(
        both.explain_premium(rows)["dependence_factor"],
        np.exp(0.2) * base ** -(r + e["actual"] + 1),
    )


def test_a_lognormal_effect_with_a_history_bears_a_small_positive_gamma():
    both = tariff("PoissonGLMM", "MVGP", gamma=0.1)
    rows = motor()[1]
    rows = rows[both.frequency.explain_premium(rows)["periods"] == 4].head(5)
    n, counts = np.arange(1, 200)[:, None], both.frequency.get_distribution(rows)
    mass = counts.sf(n - 1) - counts.sf(n)
    exact = (mass * n * np.exp(0.1 * n)).sum(axis=0) / counts.mean()
    close(both.explain_premium(rows)["dependence_factor"], exact, 1e-6)
    with pytest.raises(cf.DataError, match=r"infinite in 5 rows.*its limit there is 0"):
        both.predict(rows)


def test_an_infinite_dependence_factor_names_rows_and_limit():
    rows = motor()[1].head(3).assign(exposure=[1.0, 500.0, 1.0])
    with pytest.raises(cf.DataError, match=rf"infinite in 1 row \(index {rows.index[1]}\).*limit"):
        tariff("MVNB", "MVGP", gamma=0.2).predict_premium(rows)


def test_more_claims_lowering_the_premium_is_warned_of():
    with pytest.warns(cf.DataWarning, match="more claims lower the premium"):
        tariff("MVNB", "MVGP").predict_premium(motor()[1].head(3).assign(exposure=500.0))


def test_parts_that_do_not_belong_together():
    frequency, severity = motor_fit("MVNB"), motor_fit("MVGP")
    with pytest.raises(cf.DataError, match="swapped"):
        cf.Compound(severity, frequency)
    train = motor()[0].assign(household=lambda t: t["policy"] // 2)
    other = cf.MVNB.from_formula("claims ~ 1", train, groups="household")
    with pytest.raises(cf.DataError, match="same groups"):
        cf.Compound(other.fit(), severity)
    with pytest.raises(cf.DataError, match="must be a fitted"):
        cf.Compound(other, severity)
    for twice, part in ((frequency, "severity"), (severity, "frequency")):
        with pytest.raises(cf.DataError, match=f"{part} must be a fitted"):
            cf.Compound(twice, twice)


def test_a_frequency_that_lacks_the_latest_period_is_pointed_out():
    severity = motor_fit("MVGP").update(
        motor()[1][motor()[1]["policy"].isin(motor()[0].query("year == 2019")["policy"])]
    )
    with pytest.warns(cf.DataWarning, match="frequency model lacks the latest row"):
        cf.Compound(motor_fit("MVNB"), severity).predict_premium()


def test_update_reaches_both_parts_and_no_exposure_costs_nothing():
    both, test = tariff("DynamicMVNB", "MVGB2"), motor()[1]
    later = test.assign(year=2021, exposure=np.r_[0.0, np.ones(len(test) - 1)])
    parts = cf.Compound(both.frequency.update(test), both.severity.update(test))
    premiums = both.update(test).predict_premium(later)
    close(premiums, parts.predict_premium(later), 0)
    assert premiums.iloc[0] == 0 and (premiums != both.predict_premium(later)).iloc[1:].all()


def test_relativities_multiply_to_the_two_priors():
    both, rows = tariff("MVNB", "MVGP"), motor()[1]
    table = relativities(both).set_index(["term", "level"])["relativity"]
    product = table["base rate", ""] * rows["exposure"] * rows["cover"].map(table["cover"])
    product *= (
        table["ncd", "per unit"] ** rows["ncd"] * table["capacity", "per unit"] ** rows["capacity"]
    )
    parts = both.explain_premium(rows)
    close(product, parts["frequency_prior"] * parts["severity_prior"], 1e-12)
    names = ["Intercept", "cover[T.third_party]", "ncd", "capacity"]
    fits, table = (both.frequency, both.severity), relativities(both, 0.1).iloc[[0, 3, 4, 5]]
    half = 1.6448536 * np.sqrt(sum(fit.bse.reindex(names).fillna(0) ** 2 for fit in fits))
    close(table["upper"] / table["relativity"], np.exp(half))
    close(table["lower"] / table["relativity"], np.exp(-half))
    close(table.iloc[0, -2:].astype(float), motor()[0][["exposure", "claims"]].sum())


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
    held = {"Intercept": np.log(100), "big": np.log(2), "t": np.log(3), "phi": 1}

    def premiums(formula, rows, time="t"):
        panel = {"groups": "id", "time": time}
        counts = cf.PoissonGLM.from_formula("n ~ 1", table, **panel).fit(fixed=[0])
        model = cf.GammaGLM.from_formula(formula, rows, counts="n", **panel)
        sizes = model.fit(fixed={name: held[name] for name in model.data.param_names})
        return cf.Compound(counts, sizes).predict_premium()

    close(premiums("avg ~ big", table), [200, 200])
    close(premiums("avg ~ t", table), [2700, 2700])
    close(premiums("avg ~ 1", table.tail(1)), [100, 100])
    with pytest.raises(cf.DataError, match="lacks the latest row of 1,"):
        premiums("avg ~ big", table[table["n"] > 0])
    with pytest.raises(cf.DataError, match="do not share a time column"):
        premiums("avg ~ big", table.iloc[[0, 2]], time=None)


@PAIRS
def test_without_data_the_next_period_is_priced(count, size):
    both, latest = tariff(count, size), motor()[0].groupby("policy").tail(1)
    by_hand = both.explain_premium(latest.assign(exposure=1.0, year=latest["year"] + 1))
    close(both.explain_premium(), by_hand, 1e-12)

"""Check that the linear models recover known parameters, and report those they cannot determine.

Each entry of `MODELS` simulates one model. ``simulate(risks, years)`` draws a table at the
parameters ``truth``, with the columns id, year, region, the response y and the weight v. ``build``
makes the model for a table, and its keywords replace the usual arguments.

``tables(name)`` is a simulated table of five years, and a sixth year to price. ``filed(name)`` is a
fit with every parameter fixed at the truth, or at the value in ``extra``. ``recovers`` asserts that
estimates are near the truth, and ``close(actual, expected, rtol, atol)`` that numbers are close.
"""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

import credfit as cf
from benchmarks.simulators import MODELS
from tests.helpers import caught, close, filed, recovers, tables

COMMON_EFFECTS = MODELS["CommonEffects"]


@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize("rho", [-0.1, 0.0, 0.7])
def test_common_effects_recovers_all_four_structural_parameters(rho, method):
    table = COMMON_EFFECTS.simulate(3000, 5, seed=7, rho=rho)
    results = COMMON_EFFECTS.build(table).fit(method=method)
    recovers(results, COMMON_EFFECTS.truth | {"rho": rho})
    assert results.bse["rho"] < 0.03


def test_one_portfolio_cannot_determine_a1():
    train, test = tables("CommonEffects")
    model = COMMON_EFFECTS.build(train, common=None)
    with pytest.warns(cf.IdentificationWarning, match="several draws of the common effect"):
        results = model.fit()
    assert results.unidentified == ["a1"]
    assert np.isnan(results.params["a1"])
    assert cf.compare({"": results})["k_params"].item() == 7

    with_arbitrary_a1 = model.fit(fixed=results.structural_params.fillna(5.0))
    close(results.predict_premium(test), with_arbitrary_a1.predict_premium(test), 1e-8)

    with_manual_rate = model.fit(fixed={"Intercept": 8})
    assert with_manual_rate.params["a1"] > 0
    assert "one degree of freedom" in str(with_manual_rate.summary())


def test_equal_weights_cannot_determine_rho():
    train, test = tables("CommonEffects")
    with pytest.warns(cf.IdentificationWarning, match=r"weights that vary.*target='next'.*fixed="):
        results = COMMON_EFFECTS.build(train, weights=None).fit()
    assert np.isnan(results.params["rho"])
    assert "tau2 (given rho = 0)" in str(results.summary())

    model = COMMON_EFFECTS.build(train, weights=None, target="next")
    with_arbitrary_rho = model.fit(fixed={"rho": 0.15})
    close(with_arbitrary_rho.llf, results.llf, 1e-10)
    close(results.predict_premium(test), with_arbitrary_rho.predict_premium(test), 1e-5)


def test_rho_is_checked_against_the_longest_history():
    # rho must exceed -1 / 5 with five years of history, and -1 / 6 once a sixth is added.
    train, test = tables("CommonEffects")
    with pytest.raises(cf.DataError, match=r"rho lies between -0.2 and 1"):
        filed("CommonEffects", extra={"rho": -0.21})
    with pytest.raises(cf.DataError, match="no valid correlation"):
        filed("CommonEffects", train, extra={"rho": -0.19}).update(test)


def test_the_lognormal_family_takes_no_weights():
    train, _ = tables("CommonEffects")
    with pytest.raises(cf.DataError, match="takes no weights"):
        COMMON_EFFECTS.build(train, family="lognormal")


def test_a_reml_fit_is_compared_only_with_other_reml_fits():
    train, _ = tables("CommonEffects")
    model = COMMON_EFFECTS.build(train)
    reml = model.fit(method="reml")
    with pytest.raises(cf.DataError, match="REML"):
        cf.compare({"reml": reml, "ml": model.fit()})
    fits = {"full": reml, "without rho": model.fit(method="reml", fixed={"rho": 0})}
    assert cf.compare(fits)["k_params"].tolist() == [8, 7]


@pytest.mark.parametrize("common", ["year", "region"])
def test_a_million_rows_take_less_than_a_gigabyte(common):
    table = COMMON_EFFECTS.simulate(200_000, 5, seed=1)
    table["region"] //= 4
    table["y"] += table["year"] % 3  # This gives the years a common effect too.
    tracemalloc.start()
    try:
        with caught() as warnings:
            results = COMMON_EFFECTS.build(table, common=common).fit()
        _, peak_bytes = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert results.converged
    assert not warnings
    assert results.n_groups == 200_000
    assert peak_bytes < 1e9


@pytest.mark.parametrize(
    ("formula", "re_formula", "names"),
    [
        ("y ~ z", "~ 0 + z", ["z[a]", "z[b]"]),
        ("y ~ 0 + z", "~ z", ["Intercept", "z[T.b]"]),
    ],
)
def test_re_formula_has_its_own_contrasts(formula, re_formula, names):
    # Each of 100 risks has four rows in each level of z, and an effect for each level.
    rng = np.random.default_rng(0)
    risk = np.arange(800) // 8
    level = np.arange(800) % 2
    effects = 3 * rng.normal(size=(100, 2))
    y = 10 + level + effects[risk, level] + rng.normal(size=800)
    table = pd.DataFrame({"id": risk, "z": np.array(["a", "b"])[level], "y": y})

    model = cf.Hachemeister.from_formula(formula, table, groups="id", re_formula=re_formula)
    model.fit().save("model.json")
    results = cf.load("model.json")
    assert list(results.cov_re.index) == names

    # The same model, with re_formula's contrasts in the main formula too.
    expected = cf.Hachemeister.from_formula(f"y {re_formula}", table, groups="id").fit(method="ml")
    close(results.cov_re, expected.cov_re, 1e-4)
    close(results.explain_premium(table), expected.explain_premium(table), 1e-4, 1e-6)

    # In a balanced design, the estimate of level a's variance has a closed form.
    cells = table.groupby(["id", "z"])["y"]
    within_variance = ((table["y"] - cells.transform("mean")) ** 2).sum() / 600
    means_of_a = cells.mean().unstack()["a"]
    close(results.cov_re.iloc[0, 0], means_of_a.var(ddof=0) - within_variance / 4, 1e-4)


@pytest.mark.parametrize("sd_ratio", [2.0, 0.5])
def test_a_random_slope_on_a_covariate_that_is_constant_within_risks(sd_ratio):
    """The data give the variance of the risks with b = 0 and with b = 1, but not three entries."""
    rng = np.random.default_rng(0)
    risk = np.repeat(np.arange(200), 6)
    table = pd.DataFrame({"id": risk, "b": risk % 2})
    table["y"] = 10 + rng.normal(size=200)[risk] * sd_ratio ** table["b"] + rng.normal(size=1200)
    model = cf.Hachemeister.from_formula("y ~ b", table, groups="id")
    with pytest.warns(cf.IdentificationWarning, match="vary within a risk"):
        results = model.fit(method="ml")
        from_other_start = model.fit(method="ml", start_params={"cov_re": [[1, 0.9], [0.9, 1]]})
    assert results.unidentified == ["cov_re[Intercept, b]", "cov_re[b, b]"]
    assert results.aic == pytest.approx(2 * 5 - 2 * results.llf)

    variance_of_means = table.groupby(["b", "id"])["y"].mean().groupby("b").var(ddof=0)
    (intercept_variance, covariance), (_, slope_variance) = results.cov_re.to_numpy()
    effect_variances = [intercept_variance, intercept_variance + 2 * covariance + slope_variance]
    close(effect_variances, variance_of_means - results.params["sigma2"] / 6, 1e-4)
    intercept_error = results.bse["cov_re[Intercept, Intercept]"]
    close(intercept_error, variance_of_means[0] * np.sqrt(2 / 100), 0.01)

    # The covariance is zero if the data allow it. Otherwise the correlation is -1.
    chosen_covariance = 0 if sd_ratio > 1 else -np.sqrt(intercept_variance * slope_variance)
    close(covariance, chosen_covariance, 1e-6, 1e-9)
    with_b_changed = {"id": [0, 1], "b": [1, 0]}
    premiums = results.predict_premium(with_b_changed)
    close(from_other_start.predict_premium(with_b_changed), premiums, 1e-9)


def test_the_next_period_has_the_common_effect_of_the_next_year():
    # Risks 1 to 9 lapse early, so their next year is one whose effect the other risks reveal.
    train = COMMON_EFFECTS.simulate(60, 4).query("id > 9 or year < 2017")
    results = filed("CommonEffects", train, common="year")
    renewals = train.groupby("id").tail(1).assign(v=1, year=lambda rows: rows["year"] + 1)
    close(results.explain_premium(), results.explain_premium(renewals), 1e-12, 1e-14)
    assert (results.explain_premium()["portfolio_effect"] != 0).sum() == 9

    # Under another label, a year's level is known only if some risk has its last row in that year.
    train = train.assign(label=train["year"] + 100)
    renewals = renewals.assign(label=renewals["year"] + 100)
    with pytest.raises(cf.DataError, match="next period of 1, 2, 3 and 6 more is not known"):
        filed("CommonEffects", train, common="label").predict_premium()
    results = filed("CommonEffects", train.query("id != 10 or year < 2018"), common="label")
    close(results.predict_premium()[:9], results.predict_premium(renewals)[:9], 1e-12)


@pytest.mark.parametrize("method", ["moments", "iterative", "ml"])
@pytest.mark.parametrize("unit", [1e-15, 1e-4, 1e15])
def test_the_estimates_scale_with_the_unit_of_money(method, unit):
    build = MODELS["BuhlmannStraub"].build
    train, _ = tables("BuhlmannStraub")
    original = build(train, "y ~ 1").fit(method=method)
    scaled = build(train.assign(y=train["y"] * unit), "y ~ 1").fit(method=method)
    close(scaled.params, original.params * [unit, unit**2, unit**2], 1e-6)


def test_a_fixed_cov_re_that_is_slightly_indefinite_is_refused():
    train, _ = tables("Hachemeister")
    model = MODELS["Hachemeister"].build(train, "y ~ x", re_formula=None)
    with pytest.raises(cf.DataError, match="not a covariance matrix"):
        model.fit(method="ml", fixed={"cov_re": [[1, 1.01], [1.01, 1]]})


def hierarchy_with_a_duplicate_level():
    """Return a model whose two levels are both the risk, and the tau2 of the one-level model."""
    train, _ = tables("BuhlmannStraub")
    train["twin"] = train["id"]
    one_level = cf.BuhlmannStraub.from_formula("y ~ 1", train, groups="id").fit(method="ml")
    model = cf.Hierarchical.from_formula("y ~ 1", train, groups=["twin", "id"])
    return model, one_level.params["tau2"]


def test_a_level_that_duplicates_a_fixed_one_takes_the_rest_of_the_variance():
    model, tau2 = hierarchy_with_a_duplicate_level()
    results = model.fit(method="ml", fixed={"tau2_twin": 0.25 * tau2})
    close(results.params["tau2_id"], 0.75 * tau2, 1e-5)


def test_a_level_that_duplicates_a_free_one_is_unidentified():
    model, tau2 = hierarchy_with_a_duplicate_level()
    with pytest.warns(cf.IdentificationWarning, match="tau2_id cannot be told from tau2_twin"):
        results = model.fit(method="ml")
    close(results.params["tau2_twin"], tau2, 1e-5)


def test_an_intercept_that_varies_but_is_not_in_the_formula_has_the_collective_value_0():
    train, test = tables("Hachemeister")
    columns = {"groups": "id", "weights": "v", "re_formula": "~ x"}
    without, at_zero = (
        cf.Hachemeister.from_formula(formula, train, **columns).fit(method="ml", fixed=fixed)
        for formula, fixed in {"y ~ 0 + x": None, "y ~ x": {"Intercept": 0}}.items()
    )
    close(without.explain_premium(test), at_zero.explain_premium(test), 1e-5, 1e-6)

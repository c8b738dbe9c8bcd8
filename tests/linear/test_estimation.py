import tracemalloc

import numpy as np
import pandas as pd
import pytest

import credfit as cf
from benchmarks.simulators import MODELS
from tests.helpers import caught, close, filed, recovers, tables

CASE = MODELS["CommonEffects"]


@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize("rho", [-0.1, 0.0, 0.7])
def test_all_four_parameters_are_recovered(rho, method):
    results = CASE.build(CASE.simulate(3000, 5, seed=7, rho=rho)).fit(method=method)
    recovers(results, CASE.truth | {"rho": rho})
    assert results.bse["rho"] < 0.03


def test_one_portfolio_cannot_determine_a1():
    train, test = tables("CommonEffects")
    with pytest.warns(cf.IdentificationWarning, match="several draws of the common effect"):
        results = CASE.build(train, common=None).fit()
    assert results.unidentified == ["a1"] and np.isnan(results.params["a1"])
    assert cf.compare({"": results})["k_params"].item() == 7
    chosen = CASE.build(train, common=None).fit(fixed=results.structural_params.fillna(5.0))
    close(results.predict_premium(test), chosen.predict_premium(test), 1e-8)
    manual = CASE.build(train, common=None).fit(fixed={"Intercept": 8})
    assert manual.params["a1"] > 0 and "one degree of freedom" in str(manual.summary())


def test_equal_weights_cannot_determine_rho():
    train, test = tables("CommonEffects")
    with pytest.warns(cf.IdentificationWarning, match=r"weights that vary.*target='next'.*fixed="):
        results = CASE.build(train, weights=None).fit()
    assert np.isnan(results.params["rho"]) and "tau2 (given rho = 0)" in str(results.summary())
    chosen = CASE.build(train, weights=None, target="next").fit(fixed={"rho": 0.15})
    close(chosen.llf, results.llf, 1e-10)
    close(results.predict_premium(test), chosen.predict_premium(test), 1e-5)


def test_rho_is_checked_against_the_longest_history():
    train, test = tables("CommonEffects")
    with pytest.raises(cf.DataError, match=r"rho lies between -0.2 and 1"):
        filed("CommonEffects", extra={"rho": -0.21})
    with pytest.raises(cf.DataError, match="no valid correlation"):
        filed("CommonEffects", train, extra={"rho": -0.19}).update(test)


def test_the_lognormal_family_takes_no_weights():
    with pytest.raises(cf.DataError, match="takes no weights"):
        CASE.build(tables("CommonEffects")[0], family="lognormal")


def test_reml_is_compared_only_with_its_like():
    model = CASE.build(tables("CommonEffects")[0])
    with pytest.raises(cf.DataError, match="REML"):
        cf.compare({"a": model.fit(method="reml"), "b": model.fit()})
    fits = {"a": model.fit(method="reml"), "b": model.fit(method="reml", fixed={"rho": 0})}
    assert cf.compare(fits)["k_params"].tolist() == [8, 7]


@pytest.mark.parametrize("common", ["year", "region"])
def test_a_million_rows_take_less_than_a_gigabyte(common):
    rows = CASE.simulate(200_000, 5, seed=1)
    rows["region"] //= 4
    rows["y"] += rows["year"] % 3
    tracemalloc.start()
    try:
        with caught() as raised:
            results = CASE.build(rows, common=common).fit()
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert results.converged and not raised and results.n_groups == 200_000
    assert peak < 1e9


@pytest.mark.parametrize(
    ("formula", "varying", "names"),
    [
        ("y ~ z", "~ 0 + z", ["z[a]", "z[b]"]),
        ("y ~ 0 + z", "~ z", ["Intercept", "z[T.b]"]),
    ],
)
def test_re_formula_has_its_own_coding(formula, varying, names):
    rng, (risk, t) = np.random.default_rng(0), np.divmod(np.arange(800), 8)
    table = pd.DataFrame({"id": risk, "z": np.array(["a", "b"])[t % 2]})
    table["y"] = 10 + t % 2 + 3 * rng.normal(size=(100, 2))[risk, t % 2] + rng.normal(size=800)
    cf.Hachemeister.from_formula(formula, table, groups="id", re_formula=varying).fit().save("m")
    results = cf.load("m")
    alike = cf.Hachemeister.from_formula(f"y {varying}", table, groups="id").fit(method="ml")
    assert list(results.cov_re.index) == names
    close(results.cov_re, alike.cov_re, 1e-4)
    close(results.explain_premium(table), alike.explain_premium(table), 1e-4, 1e-6)
    means = table.groupby(["id", "z"])["y"].mean().unstack()  # the design is balanced
    within = ((table["y"] - table.groupby(["id", "z"])["y"].transform("mean")) ** 2).sum() / 600
    close(results.cov_re.iloc[0, 0], means["a"].var(ddof=0) - within / 4, 1e-4)


@pytest.mark.parametrize("ratio", [2.0, 0.5])
def test_a_slope_on_what_never_varies_within_a_risk(ratio):
    rng, risk = np.random.default_rng(0), np.repeat(np.arange(200), 6)
    table = pd.DataFrame({"id": risk, "b": risk % 2})
    table["y"] = 10 + rng.normal(size=200)[risk] * ratio ** table["b"] + rng.normal(size=1200)
    model = cf.Hachemeister.from_formula("y ~ b", table, groups="id")
    with pytest.warns(cf.IdentificationWarning, match="vary within a risk"):
        results = model.fit(method="ml")
        other = model.fit(method="ml", start_params={"cov_re": [[1, 0.9], [0.9, 1]]})
    assert results.unidentified == ["cov_re[Intercept, b]", "cov_re[b, b]"]
    assert results.aic == pytest.approx(2 * 5 - 2 * results.llf)
    means = table.groupby(["b", "id"])["y"].mean().groupby("b").var(ddof=0)
    (a, c), (_, v) = results.cov_re.to_numpy()
    close([a, a + 2 * c + v], means - results.params["sigma2"] / 6, 1e-4)
    close(c, 0 if ratio > 1 else -np.sqrt(a * v), 1e-6, 1e-9)
    close(results.bse["cov_re[Intercept, Intercept]"], means[0] * np.sqrt(2 / 100), 0.01)
    rows = {"id": [0, 1], "b": [1, 0]}
    close(other.predict_premium(rows), results.predict_premium(rows), 1e-9)


def test_a_common_effect_of_the_year_moves_on():
    train = MODELS["CommonEffects"].simulate(60, 4).query("id > 9 or year < 2017")
    results = filed("CommonEffects", train, common="year")
    latest = train.groupby("id").tail(1).assign(v=1, year=lambda t: t["year"] + 1)
    close(results.explain_premium(), results.explain_premium(latest), 1e-12, 1e-14)
    assert (results.explain_premium()["portfolio_effect"] != 0).sum() == 9
    train, latest = (t.assign(label=t["year"] + 100) for t in (train, latest))
    with pytest.raises(cf.DataError, match="next period of 1, 2, 3 and 6 more is not known"):
        filed("CommonEffects", train, common="label").predict_premium()
    results = filed("CommonEffects", train.query("id != 10 or year < 2018"), common="label")
    close(results.predict_premium()[:9], results.predict_premium(latest)[:9], 1e-12)


@pytest.mark.parametrize("method", ["moments", "iterative", "ml"])
@pytest.mark.parametrize("unit", [1e-15, 1e-4, 1e15])
def test_the_estimates_follow_the_unit_of_money(method, unit):
    case, train = MODELS["BuhlmannStraub"], tables("BuhlmannStraub")[0]
    usual = case.build(train, "y ~ 1").fit(method=method)
    scaled = case.build(train.assign(y=train["y"] * unit), "y ~ 1").fit(method=method)
    close(scaled.params, usual.params * [unit, unit**2, unit**2], 1e-6)


def test_a_given_cov_re_that_is_slightly_indefinite():
    model = MODELS["Hachemeister"].build(tables("Hachemeister")[0], "y ~ x", re_formula=None)
    with pytest.raises(cf.DataError, match="not a covariance matrix"):
        model.fit(method="ml", fixed={"cov_re": [[1, 1.01], [1.01, 1]]})


def test_a_level_that_repeats_a_fixed_one_takes_the_rest_of_the_variance():
    train = tables("BuhlmannStraub")[0].assign(twin=lambda t: t["id"])
    whole = cf.BuhlmannStraub.from_formula("y ~ 1", train, groups="id").fit(method="ml")
    part = whole.params["tau2"] / 4
    model = cf.Hierarchical.from_formula("y ~ 1", train, groups=["twin", "id"])
    close(model.fit(method="ml", fixed={"tau2_twin": part}).params["tau2_id"], 3 * part, 1e-5)


def test_a_level_that_repeats_a_free_one_is_unidentified():
    train = tables("BuhlmannStraub")[0].assign(twin=lambda t: t["id"])
    whole = cf.BuhlmannStraub.from_formula("y ~ 1", train, groups="id").fit(method="ml")
    with pytest.warns(cf.IdentificationWarning, match="tau2_id cannot be told from tau2_twin"):
        both = cf.Hierarchical.from_formula("y ~ 1", train, groups=["twin", "id"]).fit(method="ml")
    close(both.params["tau2_twin"], whole.params["tau2"], 1e-5)

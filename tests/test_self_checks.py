"""A tariff notices when its own premiums are wrong, and says each thing once."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import credfit as cf
from benchmarks import alarms
from credfit.cli import main
from tests.helpers import caught, close, for_models, motor, motor_fit

PANEL = {"groups": "policy", "time": "year"}


def with_warnings(work):
    with caught() as raised:
        result = work()
    return result, [str(warning.message) for warning in raised]


def poisson_glm(table):
    return sm.GLM(table["claims"], sm.add_constant(table["age"]), sm.families.Poisson()).fit()


@pytest.fixture(scope="module")
def spells():
    return alarms.spells(2000, 0)


@for_models(["MVNB", "PoissonGLMM"])
def test_a_coefficient_that_spells_of_claims_have_driven_is_named(spells, name):
    results, (text,) = with_warnings(
        getattr(cf, name).from_formula("claims ~ age", spells, **PANEL).fit
    )
    own, glm = results.params["age"], poisson_glm(spells).params["age"]
    assert f"coefficient of age is {own:.3g}, far from the GLM's {glm:.3g}." in text
    assert "DynamicMVNB" in text and "add 'year' to the formula" in text
    assert "calibrate" not in text + str(results.summary())


def test_it_is_noticed_in_a_table_so_large_that_a_sample_is_screened_first(monkeypatch):
    # About 2,000 first periods have a claim, so the sample is every fourth policyholder.
    monkeypatch.setattr("credfit.estimation.hausman._ENOUGH_CLAIMS", 500)
    model = cf.MVNB.from_formula("claims ~ age", alarms.spells(60_000, 0), **PANEL)
    _, (text,) = with_warnings(model.fit)
    assert "coefficient of age" in text


def test_it_is_noticed_in_a_smooth_and_without_a_time(spells):
    for formula, panel in (("claims ~ s(age)", PANEL), ("claims ~ age", {"groups": "policy"})):
        _, texts = with_warnings(cf.MVNB.from_formula(formula, spells, **panel).fit)
        assert sum("far from the GLM's" in text for text in texts) == 1


@pytest.mark.parametrize(
    ("name", "formula"), [("DynamicMVNB", "claims ~ age"), ("MVNB", "claims ~ age + year")]
)
def test_each_remedy_brings_the_coefficient_back_to_the_truth(spells, name, formula):
    model = getattr(cf, name).from_formula(formula, spells, **PANEL)
    results, texts = with_warnings(lambda: model.fit().calibrate(spells))
    assert abs(results.params["age"]) < 0.02
    assert not any("GLM's" in text or "flat rate" in text for text in texts)


def test_inflation_that_a_severity_reads_as_age_points_to_the_trend_alone():
    rng = np.random.default_rng(0)
    policy, year = np.divmod(np.arange(6000), 6)
    table = pd.DataFrame({"policy": policy, "year": year})
    table["age"] = rng.integers(20, 50, 1000)[policy] + year
    table["size"] = rng.gamma(20, 50, 6000) * 1.15**year * rng.lognormal(0, 0.8, 1000)[policy]
    _, (text,) = with_warnings(cf.GammaGLMM.from_formula("size ~ age", table, **PANEL).fit)
    assert "coefficient of age" in text and "'year'" in text and "Dynamic" not in text
    cured = cf.GammaGLMM.from_formula("size ~ age + year", table, **PANEL).fit()
    close(cured.params[["age", "year"]], [0, np.log(1.15)], atol=0.01)


def test_a_trend_of_five_percent_that_the_dynamic_model_reads_as_age():
    rng = np.random.default_rng(0)
    policy, year = np.divmod(np.arange(48_000), 6)
    table = pd.DataFrame({"policy": policy, "year": year})
    table["age"] = rng.integers(18, 70, 8000)[policy] + year
    table["claims"] = rng.poisson(1.5 * 1.05**year * rng.gamma(0.5, 2, 8000)[policy])
    _, texts = with_warnings(cf.DynamicMVNB.from_formula("claims ~ age", table, **PANEL).fit)
    (text,) = (text for text in texts if "boundary" not in text)
    assert "coefficient of age" in text and "'year'" in text and "Dynamic" not in text


def test_a_no_claims_discount_misleads_the_glm_and_not_the_mixed_model():
    table = cf.datasets.simulate_portfolio(8000, 6, seed=1, r=0.5)
    formula = f"claims ~ {table.attrs['rating']}"
    mixed = cf.MVNB.from_formula(formula, table, **PANEL, exposure="exposure").fit()
    glm = cf.PoissonGLM.from_formula(formula, table, exposure="exposure").fit()
    assert (mixed.params["ncd"] - glm.params["ncd"]) * table["ncd"].std() > 0.3


def test_calibrated_premiums_that_lose_to_a_flat_rate_say_by_how_much(spells):
    table = spells.assign(years=np.where(spells["policy"] % 3, 1.0, 0.5))
    model = cf.MVNB.from_formula("claims ~ age", table, **PANEL, exposure="years")
    results, _ = with_warnings(model.fit)
    tariff, (text,) = with_warnings(lambda: results.calibrate(table))
    prior, r = results.predict(table), results.params["r"]
    actual, expected = (v.groupby(table["policy"]).cumsum() - v for v in (table["claims"], prior))
    exponent, level = tariff.calibration
    premium = level * prior * ((r + actual) / (r + expected)) ** exponent
    flat = table["years"] * table["claims"].sum() / table["years"].sum()
    own, other = (sm.families.Poisson().deviance(table["claims"], m) for m in (premium, flat))
    assert f"is {own / other:.2f} times as large" in text and "Use DynamicMVNB" in text


def test_a_remedy_that_has_been_applied_is_not_offered(spells):
    model = cf.DynamicMVNB.from_formula("claims ~ age + year", spells, **PANEL)
    results, _ = with_warnings(lambda: model.fit(fixed={"age": 0.3, "delta": 0}))
    _, (text,) = with_warnings(lambda: results.calibrate(spells))
    assert "flat rate" in text and "Dynamic" not in text and "to the formula" not in text


def test_a_loading_in_the_level_is_no_reason_to_lose_to_a_flat_rate():
    tariff = motor_fit("MVNB").calibrate(motor()[0], fixed={"level": 3.0})
    assert tariff.calibration["level"] == 3


def test_a_drift_that_leaves_no_experience_is_calibrated_by_its_level():
    results = motor_fit("DynamicMVNB", delta=0.0)
    level = motor()[0]["claims"].sum() / results.predict(motor()[0]).sum()
    close(results.calibrate(motor()[0]).calibration, [1.0, level])


@pytest.fixture(scope="module")
def book():
    """Covers of a quarter, a half and a whole year, with every wrong column beside the right."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"policy": np.arange(9000) // 3, "e": rng.choice([0.25, 0.5, 1], 9000)})
    table["tariff"] = rng.choice([0.3, 0.6, 0.9], 3000).repeat(3)
    table["n"] = rng.poisson(table["e"] * table["tariff"] * rng.gamma(4, 0.25, 3000).repeat(3))
    table["loss"] = rng.gamma(2.0 * table["n"], 500)
    return table.eval("rate = loss / e\nfrequency = n / e\nlog_e = log(e)\nmonths = 12 * e").assign(
        log_rate=np.log(table["tariff"]), log_premium=np.log(table["tariff"] * table["e"])
    )


@pytest.mark.parametrize(
    ("name", "response", "columns", "phrase"),
    [
        ("TweedieGLM", "I(loss / e)", {"exposure": "e"}, "give weights= in place of exposure="),
        ("TweedieGLM", "rate", {"exposure": "e"}, "give weights= in place of exposure="),
        ("PoissonGLM", "frequency", {"exposure": "e"}, "Give the total as the response."),
        ("TweedieGLM", "loss", {"weights": "e"}, "give exposure= in place of weights="),
        ("BuhlmannStraub", "loss", {"weights": "e"}, "Divide the response by the weights."),
        ("BuhlmannStraub", "I(rate * e)", {"weights": "e"}, "Divide the response"),
        ("MVNB", "n", {"exposure": "e", "offset": "log_e"}, "includes the log of the exposure"),
        ("MVNB", "n", {"exposure": "e", "offset": "log_premium"}, "includes the log"),
        ("TweedieGLM", "rate", {"weights": "e", "offset": "log_e"}, "includes the log"),
        ("MVNB", "n", {"exposure": "e", "offset": "tariff"}, "on the log scale"),
        ("PoissonGLM", "n", {"offset": "e"}, "on the log scale"),
        ("PoissonGLM", "n", {"offset": "months"}, "on the log scale"),
        ("TweedieGLM", "rate", {"offset": "log_e"}, "give the exposure as weights="),
        ("TweedieGLM", "loss", {"offset": "log_e"}, None),
        ("TweedieGLM", "loss", {"exposure": "e"}, None),
        ("TweedieGLM", "rate", {"weights": "e"}, None),
        ("BuhlmannStraub", "rate", {"weights": "e"}, None),
        ("MVNB", "n", {"exposure": "e", "offset": "log_rate"}, None),
        ("MVNB", "n", {"offset": "log_premium"}, None),
    ],
)
def test_the_exposure_counts_once_or_a_warning_gives_the_call(
    book, name, response, columns, phrase
):
    model = getattr(cf, name).from_formula(f"{response} ~ 1", book, groups="policy", **columns)
    _, texts = with_warnings(model.fit)
    assert [phrase in text for text in texts] == [True] * bool(phrase), texts


def test_log_relativities_above_a_base_of_one_are_no_unlogged_rates(book):
    table = book.assign(log_relativity=np.log(book["tariff"] / 0.3))
    columns = {"exposure": "e", "offset": "log_relativity"}
    results = cf.PoissonGLM.from_formula("n ~ 1", table, **columns).fit()
    close(np.exp(results.params["Intercept"]), 0.3, 0.05)


def test_totals_that_end_a_cover_early_are_no_rates(book):
    """A total loss makes the short covers the costly ones, as in real motor portfolios."""
    table = book.assign(loss=book["loss"].sample(frac=1, random_state=0).to_numpy() / book["e"])
    assert not with_warnings(cf.TweedieGLM.from_formula("loss ~ 1", table, exposure="e").fit)[1]


def test_several_variances_of_zero_are_one_warning():
    table = pd.DataFrame({"policy": np.arange(600) // 3, "n": 1, "x": np.arange(600) % 20})
    table = table.assign(a=np.arange(600) % 4, b=np.arange(600) % 5)
    model = cf.MVNB.from_formula("n ~ (1 | a) + (1 | b) + s(x)", table, groups="policy")
    with caught() as raised:
        results = model.fit()
    (warning,) = raised
    assert warning.category is cf.BoundaryWarning and len(results.boundary) == 4
    assert all(str(warning.message).count(f"{name} = ") == 1 for name in results.boundary)
    assert str(warning.message).count("whose levels differ") == 1


def test_the_advice_to_calibrate_is_given_once_and_only_until_it_is_taken(tmp_path):
    table = alarms.lognormal(3000, 0, sigma=1.7)
    model = cf.MVGP.from_formula("average ~ 1", table, **PANEL, counts="claims")
    severity, (text,) = with_warnings(model.fit)
    assert "do not add up" in text and "spurious" in text and text.count("calibrate") == 1
    frequency = cf.MVNB.from_formula("claims ~ 1", table, **PANEL).fit()
    for plain in (severity, cf.Compound(frequency, severity)):
        assert "results.calibrate" in str(plain.summary())
        plain.calibrate(table).scaled(1.25).save(tmp_path / "model.json")
        summary = " ".join(str(cf.load(tmp_path / "model.json").summary()).split())
        assert "results.calibrate" not in summary and "do not add up" in summary


@for_models(["MVNB", "DynamicMVNB"])
def test_a_compound_has_the_bonus_and_malus_that_it_charges(name):
    plain = cf.Compound(motor_fit(name), motor_fit("MVGP"))
    tariff = plain.calibrate(motor()[0], fixed={"frequency_exponent": 0.3}).scaled(1.4)
    row = motor()[0].iloc[[0]].assign(policy=-1, exposure=1.0)
    history = pd.concat([row.assign(year=y, claims=1, average=900.0) for y in (2020, 2021)])
    charged = tariff.update(history).explain_premium(row.assign(year=2022))["frequency_factor"]
    close(tariff.bonus_malus(row).loc[2, 2], charged.item())


def opening_of_the_report(table, capsys, *options):
    table.to_csv("book.csv", index=False)
    assert main(["validate", "book.csv", "--groups", "policy", *options]) == 0
    printed = capsys.readouterr()
    return " ".join(printed.out.split("\n\n")[0].split()), printed.err


def test_the_report_opens_with_the_failed_checks_of_its_own_tariff(spells, capsys):
    text, _ = opening_of_the_report(spells, capsys, "--frequency", "claims ~ age")
    assert "Caution: The coefficient of age" in text and "Use DynamicMVNB" in text
    text, warned = opening_of_the_report(
        spells, capsys, "--frequency", "claims ~ age", "--time", "year"
    )
    assert "The tariff: DynamicMVNB" in text and "Caution" not in text
    assert "coefficient of age" in warned
    assert "Use DynamicMVNB" not in warned and "--calibrate" not in warned


def test_the_report_opens_with_premiums_that_lose_to_a_flat_rate(spells, capsys):
    options = "--frequency", "claims ~ age", "--exponents", "0", "0"
    text, _ = opening_of_the_report(spells, capsys, *options)
    assert "Caution: The calibrated premiums fit these rows worse than one flat rate" in text


def test_the_report_says_when_a_claim_lowers_the_premium(capsys):
    """A tenth have huge claims, so an ordinary claim shows that its policyholder is not one."""
    table = cf.datasets.simulate_portfolio(1500, 5, seed=0, k=np.inf, gamma=0.0)
    table["average"] *= np.where(table["policy"] % 10, 1.0, 300.0)
    options = "--frequency", "claims ~ 1", "--severity", "average ~ 1", "--time", "year"
    text, _ = opening_of_the_report(table, capsys, *options, "--exponents", "0", "1")
    assert "x GammaGLMM, which has the lowest AIC" in text
    train, test = cf.holdout_split(table, "year")
    model = cf.GammaGLMM.from_formula("average ~ 1", train, **PANEL, counts="claims")
    factor = with_warnings(model.fit)[0].explain_premium(test)["factor"]
    median = factor[test["policy"].isin(train.query("claims > 0")["policy"])].median()
    assert f"those without: their median experience factor is {median:.2f}, against 1.00" in text
    text, _ = opening_of_the_report(table, capsys, *options, "--exponents", "1", "0")
    assert "would pay less than" not in text


def test_the_report_says_when_the_rating_factors_outweigh_a_claim(capsys):
    """After a claim, policyholders move to the cover that is cheapest by far."""
    rng = np.random.default_rng(0)
    policy, year = np.divmod(np.arange(6000), 3)
    has_claimed = (policy % 2 == 0) & (year > 0)
    claims = np.where(year == 0, 2 * (policy % 2 == 0), 0)
    claims = np.where(year == 2, rng.poisson(0.5, 6000), claims)
    table = pd.DataFrame({"policy": policy, "year": year, "claims": claims, "moved": has_claimed})
    table.loc[table.index[1:120:6], "claims"] = 1
    options = "--frequency", "claims ~ moved", "--time", "year", "--exponents", "0", "0"
    text, _ = opening_of_the_report(table, capsys, *options)
    assert "would pay less than those without" in text and "rating factors outweigh" in text


def test_the_check_of_a_coefficient_does_not_depend_on_its_columns_unit(spells):
    for age in (spells["age"] / 100, spells["age"] + 1000):
        model = cf.MVNB.from_formula("claims ~ age", spells.assign(age=age), **PANEL)
        _, (text,) = with_warnings(model.fit)
        assert "coefficient of age" in text

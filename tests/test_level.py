"""A plain fit tells the truth about its level, and about what its tables leave out."""

import re

import numpy as np
import pandas as pd
import pytest

import credfit as cf
from benchmarks import alarms
from tests.helpers import FREQUENCY, SEVERITY, caught, close, for_models, motor, motor_fit


def said(build):
    with caught() as raised:
        build()
    return " ".join(str(warning.message) for warning in raised)


@for_models([*FREQUENCY, *SEVERITY])
def test_the_summary_shows_actual_to_expected(name):
    results, train = motor_fit(name), motor()[0]
    if name in FREQUENCY:
        ratio = train["claims"].sum() / results.predict(train).sum()
    else:
        ratio = train["total"].sum() / (results.predict(train, counts="claims") @ train["claims"])
    assert re.search(rf"Actual / Expected: +{ratio:.3f}", str(results.summary()))


@pytest.mark.parametrize("share", [0.89, 0.91, 1.09, 1.11])
def test_means_that_miss_the_total_by_a_tenth_are_warned_of(share):
    train = motor()[0]
    model = cf.MVNB.from_formula("claims ~ 1", train, groups="policy")
    with caught() as raised:
        results = model.fit(fixed={"Intercept": np.log(share * train["claims"].mean())})
    assert len(raised) == (abs(share - 1) > 0.1)
    for warning in raised:
        assert f"come to {share:.0%} of" in str(warning.message)
        assert "calibrate" in str(results.summary())


@pytest.mark.parametrize("size", [100, 200, 400, 800, 1600, 3200])
def test_factors_are_spurious_where_they_add_two_standard_errors_of_deviance(size):
    data = alarms.lognormal(size, 3).query("claims > 0")
    model = cf.MVGP.from_formula("average ~ 1", data, groups="policy", counts="claims")
    with caught() as raised:
        b, phi, k = model.fit(fixed={"k": 4.0}).params
    n, ratio = data["claims"], data["average"] / np.exp(b)
    claims, total = (v.groupby(data["policy"]).transform("sum") - v for v in (n, n * ratio))
    factor = (k * phi + total) / (k * phi + claims)
    added = (
        (n * (ratio / factor - ratio + np.log(factor)))[claims > 0].groupby(data["policy"]).sum()
    )
    z = added.sum() / (added.std(ddof=0) * np.sqrt(len(added)))
    assert any("spurious" in str(warning.message) for warning in raised) == (z > 2), z


@pytest.mark.parametrize(("power", "is_total"), [(0, False), (0.45, False), (0.6, True), (1, True)])
def test_a_response_that_grows_with_the_count_looks_like_a_total(power, is_total):
    rng = np.random.default_rng(0)
    n = rng.choice([1, 4], 20_000)
    table = {"n": n, "y": n**power * rng.gamma(4 * n, 250 / n)}
    text = said(cf.GammaGLM.from_formula("y ~ 1", table, counts="n").fit)
    assert (
        (f"like its power {power:.1f}, so it looks like a total" in text) == is_total == bool(text)
    )


def test_a_total_is_also_known_by_the_average_beside_it():
    def fit():
        cf.GammaGLM.from_formula("total ~ 1", motor()[0].round(0), counts="claims").fit()

    text = said(fit)
    assert "the count times the column 'average'" in text and text.count("like a total") == 1


@pytest.mark.parametrize("case", list(alarms.SOUND))
def test_sound_portfolios_raise_no_alarm(case):
    assert not np.any([alarms.alarms(case, 2_000, seed) for seed in range(5)])


def test_relativities_give_the_range_of_the_dependence_that_they_leave_out():
    tariff, train = cf.Compound(motor_fit("MVNB"), motor_fit("MVGP")), motor()[0]
    newcomers = train.assign(policy=-1)
    with caught():
        factor = tariff.explain_premium(newcomers)["dependence_factor"]
    with pytest.warns(cf.DataWarning, match=f"from {factor.max():.3g} to {factor.min():.3g}"):
        tariff.relativities()
    one, five = np.exp(tariff.severity.params["gamma"] * np.array([1, 5]))
    with pytest.warns(
        cf.DataWarning, match=f"{one:.4g} for a single claim and {five:.4g} for five"
    ):
        tariff.severity.relativities()


@pytest.mark.parametrize("formula", ["{0} + {1} + ncd", "{0} * {1}", "{0} * ncd + {1}"])
def test_another_base_is_the_fit_with_that_reference_level(formula):
    def fit(*factors):
        text = f"claims ~ {formula.format(*factors)}"
        return cf.PoissonGLM.from_formula(text, motor()[0], exposure="exposure").fit()

    expected = fit("C(cover, Treatment('third_party'))", "C(sex, Treatment('male'))").relativities()
    found = fit("cover", "sex").relativities(base={"cover": "third_party", "sex": "male"})
    columns = ["relativity", "lower", "upper", "exposure", "claims"]
    close(found[columns], expected[columns], 1e-6)


def test_the_largest_level_is_the_base():
    table = motor()[0].assign(
        exposure=lambda t: t["exposure"] * (1 + 9 * (t["cover"] == "fire_theft"))
    )
    frequency = cf.PoissonGLM.from_formula("claims ~ cover + sex", table, exposure="exposure").fit()
    severity = cf.GammaGLM.from_formula("average ~ cover", table, counts="claims").fit()
    for results in (frequency, cf.Compound(frequency, severity)):
        found = results.relativities(base="largest").set_index("level")["relativity"]
        row = pd.DataFrame({"cover": ["fire_theft"], "sex": "male", "exposure": 1.0})
        close(found[["", "fire_theft", "male"]], [results.predict(row).item(), 1, 1])
    for base, cause in (
        ({"covr": "a"}, "'cover'"),
        ({"sex": "mail"}, "'male'"),
        ("big", "largest"),
    ):
        with pytest.raises(cf.DataError, match=cause):
            frequency.relativities(base=base)


def test_a_cell_that_no_row_had_has_no_relativity_and_no_base_without_main_effects():
    table = motor()[0].query("not (cover == 'third_party' and sex == 'male')")
    with pytest.warns(cf.IdentificationWarning):
        results = cf.PoissonGLM.from_formula("claims ~ cover + cover:sex", table).fit()
    lacking = results.relativities().set_index("level")["relativity"].isna()
    assert list(lacking.index[lacking]) == ["third_party:male"]
    with pytest.raises(cf.DataError, match="No base level stands for that cell"):
        results.predict({"cover": ["third_party"], "sex": ["male"]}, unseen="base")

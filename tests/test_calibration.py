"""These tests compare ``calibrate`` with its definition, worked out by refits and with scipy.

A calibrated premium is level * prior * f^a * s^b, where f and s are the frequency and severity
experience factors. The exponents minimise the Tweedie deviance of premiums that use earlier years
only, and the level makes those premiums add up to the claims.

``motor()`` returns a simulated portfolio as a table to fit on (2016 to 2019) and a table of 2020.
``motor_fit(name)`` is the named model fitted on the first. ``close(actual, expected, rtol, atol)``
asserts equality within tolerances, ``caught()`` collects warnings, and ``for_models`` runs a test
for each name. A name such as "MVNB x MVGP" stands for a Compound.
"""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import credfit as cf
from benchmarks.alarms import lognormal
from credfit.severity.results import SeverityResults
from tests.helpers import (
    FREQUENCY,
    SEVERITY,
    WISCONSIN_RATING,
    caught,
    close,
    for_models,
    motor,
    motor_fit,
)

PAIRS = ["MVNB x MVGP", "DynamicMVNB x MVGB2", "PoissonGLMM x GammaGLMM", "MVNB x GammaGLM"]
ALL_TARIFFS = [*FREQUENCY, *SEVERITY, *PAIRS]
FIXED_CALIBRATION = {"frequency_exponent": 0.6, "severity_exponent": 0.3, "level": 1.2}
PANEL = {"groups": "policy", "time": "year"}
# explain_premium has the first of these columns for one model, and the other two for a Compound.
FACTOR_COLUMNS = ["factor", "frequency_factor", "severity_factor"]


def tariff(name):
    """Return the uncalibrated fit of one model, or the Compound of two."""
    parts = [motor_fit(part) for part in name.split(" x ")]
    return cf.Compound(*parts) if len(parts) == 2 else parts[0]


def with_fixed_calibration(name):
    """Return the tariff with its exponents and level set to those of FIXED_CALIBRATION."""
    plain = tariff(name)
    fixed = {key: FIXED_CALIBRATION[key] for key in plain.calibration.index}
    return plain.calibrate(motor()[0], fixed=fixed)


def with_history(results, rows, panel=PANEL):
    """Return results with the same parameters, whose history is these rows."""
    if isinstance(results, cf.Compound):
        frequency = with_history(results.frequency, rows, panel)
        severity = with_history(results.severity, rows, panel)
        return cf.Compound(frequency, severity)
    model_class = type(results.model)
    if model_class.__name__ in FREQUENCY:
        keywords = {"exposure": "exposure"}
    else:
        keywords = {"counts": "claims", "dependence": True}
    model = model_class.from_formula(results.model.formula, rows, **panel, **keywords)
    return model.fit(fixed=results.params)


def noisy_portfolio():
    """Return a portfolio whose best exponents lie well between 0 and 1.

    Four policyholders in five get another's rows in the odd years, and the claim sizes get noise.
    All ids are new, so that the history of a fit does not apply.
    """
    rows = motor()[0].reset_index(drop=True)
    is_reassigned = (rows["year"] % 2 == 1) & (rows["policy"] % 5 > 0)
    noise = np.random.default_rng(0).lognormal(-0.25, 0.7, len(rows))
    rows = rows.assign(average=rows["average"] * noise, total=rows["total"] * noise)
    return rows.assign(policy=rows["policy"] + 5 * is_reassigned + 10_000)


def explain(results, rows):
    """Return the premiums' components. A severity model prices at the observed claim counts."""
    counts = {"counts": "claims"} if isinstance(results, SeverityResults) else {}
    with caught():  # All the policyholders may be new, which is warned of.
        return results.explain_premium(rows, **counts)


def explain_from_earlier_years(results, rows):
    """Return the components of each row's premium, with only the earlier years as the history."""
    # The first year has no earlier rows, so unrelated policyholders give the model a table.
    unrelated = motor()[0].assign(policy=lambda t: -t["policy"], year=lambda t: t["year"] - 50)
    tables = []
    for year, rows_of_year in rows.groupby("year"):
        history = pd.concat([unrelated, rows[rows["year"] < year]])
        tables.append(explain(with_history(results, history), rows_of_year))
    return pd.concat(tables).loc[rows.index]


def calibration_by_definition(components, y, weight, power):
    """Return the exponents that minimise the Tweedie deviance, followed by the level.

    ``components`` is a table from explain_premium. A factor that is 1 throughout has exponent 1.
    """
    factors = components.filter(FACTOR_COLUMNS)
    prior = components["premium"] / factors.prod(axis=1)

    def premium_at(exponents):
        return prior * (factors**exponents).prod(axis=1)

    def deviance(exponents):
        """Return half the deviance at the best scale, without the terms in y alone."""
        mean = premium_at(exponents)
        mean = mean * (weight @ (y * mean ** (1 - power))) / (weight @ mean ** (2 - power))
        if power == 1:
            return weight @ (mean - y * np.log(mean))
        if power == 2:
            return weight @ (y / mean + np.log(mean))
        return weight @ (mean ** (2 - power) / (2 - power) - y * mean ** (1 - power) / (1 - power))

    n_factors = factors.shape[1]
    optimum = optimize.minimize(
        deviance,
        np.full(n_factors, 0.5),
        jac="3-point",
        bounds=[(0, 1)] * n_factors,
        options={"ftol": 1e-15, "gtol": 0},
    )
    exponents = np.where((factors != 1).any(), optimum.x, 1.0)
    return [*exponents, weight @ y / (weight @ premium_at(exponents))]


def response_weight_power(name, rows):
    """Return the response, the weights and the Tweedie power that the tariff is calibrated with."""
    if name in SEVERITY:
        return rows["average"].fillna(0.0), rows["claims"].to_numpy(float), 2
    if name in PAIRS:
        return rows["total"], np.ones(len(rows)), 1.5
    return rows["claims"], np.ones(len(rows)), 1


@for_models(ALL_TARIFFS)
def test_the_values_minimise_the_deviance_of_premiums_from_earlier_years(name):
    rows = noisy_portfolio()
    plain = tariff(name)
    components = explain_from_earlier_years(plain, rows)
    expected = calibration_by_definition(components, *response_weight_power(name, rows))
    close(plain.calibrate(rows.sample(frac=1, random_state=0)).calibration, expected, 2e-5)
    assert name.endswith("GLM") or 0.05 < min(expected[:-1]) < 0.95


@pytest.mark.parametrize("power", [0, 1, 1.8])
def test_the_values_minimise_the_deviance_of_a_given_power(power):
    rows = noisy_portfolio()
    plain = tariff(PAIRS[0])
    components = explain_from_earlier_years(plain, rows)
    expected = calibration_by_definition(components, rows["total"], np.ones(len(rows)), power)
    close(plain.calibrate(rows, power=power).calibration, expected, 2e-5)


@for_models(["MVNB", "DynamicMVNB", "MVGB2", PAIRS[1]])
def test_the_stored_history_counts_where_it_ends_before_the_rows(name):
    plain = tariff(name)
    test = motor()[1]
    expected = calibration_by_definition(explain(plain, test), *response_weight_power(name, test))
    close(plain.calibrate(test).calibration, expected, 2e-5, 1e-6)


def test_without_time_each_row_is_predicted_from_the_others():
    rows = noisy_portfolio()
    plain = with_history(motor_fit("MVNB"), rows, {"groups": "policy"})
    r = plain.params["r"]
    prior = plain.predict(rows)

    def sum_of_other_rows(values):
        return values.groupby(rows["policy"]).transform("sum") - values

    factor = (r + sum_of_other_rows(rows["claims"])) / (r + sum_of_other_rows(prior))
    components = pd.DataFrame({"factor": factor, "premium": prior * factor})
    expected = calibration_by_definition(components, *response_weight_power("MVNB", rows))
    close(plain.calibrate(rows).calibration, expected, 2e-5)


@for_models(["MVNB", "MVGB2", *PAIRS[:3]])
def test_a_rows_factors_never_depend_on_its_own_or_later_claims(name):
    # The year 2018 is there twice, so that a row could also learn from another of its own period.
    rows = pd.concat([motor()[0], motor()[0].query("year == 2018")], ignore_index=True)
    rows = rows[rows["claims"] > 0] if name in SEVERITY else rows
    pricer = tariff(name)._pricer
    later = (rows["year"] >= 2018).to_numpy()
    changed = rows.assign(
        claims=rows["claims"] + 3 * later, average=rows["average"].mask(later, 9e5)
    )
    before, after = (pricer.calibration_rows(table, {}) for table in (rows, changed))
    unaffected = (rows["year"] <= 2018).to_numpy()
    assert np.array_equal(before.log_factors[:, unaffected], after.log_factors[:, unaffected])
    assert name in SEVERITY or np.array_equal(
        before.log_prior[unaffected], after.log_prior[unaffected]
    )
    assert (before.log_factors[:, ~unaffected] != after.log_factors[:, ~unaffected]).mean() > 0.3


@for_models(ALL_TARIFFS)
def test_premiums_relativities_and_the_summary_follow_the_calibration(name):
    plain = tariff(name)
    calibrated = with_fixed_calibration(name)
    test = motor()[1]
    expected = plain.explain_premium(test)
    exponent_names = plain.calibration.index.drop("level")
    for column, exponent_name in zip(expected.filter(FACTOR_COLUMNS), exponent_names, strict=True):
        exponent = FIXED_CALIBRATION[exponent_name]
        expected["premium"] *= expected[column] ** (exponent - 1)
        expected[column] **= exponent
    expected.insert(expected.shape[1] - 1, "level", 1.2)
    expected["premium"] *= 1.2
    pd.testing.assert_frame_equal(calibrated.explain_premium(test), expected, rtol=1e-12)
    close(calibrated.predict_premium(test), expected["premium"], 1e-12)
    close(calibrated.predict(test), 1.2 * plain.predict(test), 1e-12)
    close(calibrated.scaled(1.1).predict_premium(test), 1.1 * expected["premium"], 1e-12)
    with caught():  # The relativities leave out the dependence, which is warned of.
        ratios = calibrated.relativities()["relativity"] / plain.relativities()["relativity"]
    close(ratios, [1.2] + [1.0] * (len(ratios) - 1))
    assert calibrated.llf == plain.llf and (plain.calibration == 1).all()
    assert "level = 1.2" in " ".join(str(calibrated.summary()).split())


@for_models(ALL_TARIFFS)
def test_the_distribution_has_the_premium_as_its_mean(name):
    calibrated = with_fixed_calibration(name)
    rows = motor()[1].iloc[:6]
    distribution = calibrated.get_distribution(rows)
    premium = calibrated.predict_premium(rows)
    close(distribution.mean(), premium, 1e-9)
    # mean() may simply return the premium, but a limited mean is computed from the distribution.
    close(distribution.limited_mean(1e7 * premium.to_numpy()), premium, 1e-6)


def test_the_count_follows_its_calibrated_factor_and_a_compounds_sizes_take_the_level():
    rows = motor()[1].iloc[:20]
    frequency = motor_fit("MVNB")
    components = frequency.explain_premium(rows)
    shape = frequency.params["r"] + components["actual"]
    mean = components["prior"] * components["factor"] ** 0.6
    for name, level in (("MVNB", 1.2), (PAIRS[0], 1.0)):
        expected = stats.nbinom.pmf(0, shape, shape / (shape + level * mean))
        close(with_fixed_calibration(name).get_distribution(rows).cdf(0), expected)


@for_models(ALL_TARIFFS)
def test_a_saved_loaded_and_updated_tariff_prices_as_the_live_one(name):
    live = with_fixed_calibration(name).scaled(1.05)
    live.save("model.json")
    test = motor()[1]
    later = test.assign(year=2021)
    components = tariff(name).update(test).explain_premium(later)
    exponents = live.calibration.drop("level").to_numpy()
    change_in_factors = (components.filter(FACTOR_COLUMNS) ** (exponents - 1)).prod(axis=1)
    expected = 1.2 * 1.05 * components["premium"] * change_in_factors
    for results in (live, cf.load("model.json"), pickle.loads(pickle.dumps(live))):
        close(results.update(test).predict_premium(later), expected, 1e-12)
        close(results.predict_premium(), live.predict_premium(), 1e-12)
    close(
        cf.load("model.json").calibrate(test).calibration, tariff(name).calibrate(test).calibration
    )


def test_a_compound_of_calibrated_parts_multiplies_their_levels():
    compound = cf.Compound(with_fixed_calibration("MVNB"), with_fixed_calibration("MVGP"))
    test = motor()[1]
    close(compound.calibration, [0.6, 0.3, 1.44])
    close(
        compound.predict_premium(test), 1.2 * with_fixed_calibration(PAIRS[0]).predict_premium(test)
    )
    close(compound.calibrate(test).calibration, tariff(PAIRS[0]).calibrate(test).calibration)


@for_models(["MVNB", "DynamicMVNB"])
def test_the_bonus_malus_table_is_raised_to_the_exponent(name):
    row = {"cover": "comprehensive", "ncd": 10, "exposure": 1.0}
    close(with_fixed_calibration(name).bonus_malus(row), tariff(name).bonus_malus(row) ** 0.6)


def test_a_true_model_is_left_nearly_as_it_is():
    data = cf.datasets.simulate_portfolio(30_000, 5, seed=1)
    rating = data.attrs["rating"]
    frequency = cf.MVNB.from_formula(f"claims ~ {rating}", data, **PANEL, exposure="exposure")
    severity = cf.MVGP.from_formula(
        f"average ~ {rating}", data, **PANEL, counts="claims", dependence=True
    )
    *exponents, level = cf.Compound(frequency.fit(), severity.fit()).calibrate(data).calibration
    assert min(exponents) > 0.9 and abs(level - 1) < 0.03


def test_factors_that_only_reflect_a_heavy_tail_are_warned_of_and_get_an_exponent_near_zero():
    data = lognormal(20_000, 0)  # independent lognormal claims, so every true factor is 1
    with pytest.warns(cf.DataWarning, match=r"spurious.*calibrate"):
        plain = cf.MVGP.from_formula("average ~ 1", data, **PANEL, counts="claims").fit()
    assert plain.explain_premium()["factor"].max() > 5
    assert plain.calibrate(data).calibration["severity_exponent"] < 0.05


def test_a_fit_without_heterogeneity_reports_an_exponent_of_one():
    first = motor()[0].query("year == 2016")
    plain = motor_fit("MVNB", r=np.inf)
    close(
        plain.calibrate(first).calibration, [1, first["claims"].sum() / plain.predict(first).sum()]
    )


@for_models(["MVNB", "MVGP", PAIRS[0]])
def test_unusable_rows_are_left_out_with_one_warning(name):
    rows = noisy_portfolio()
    bad = rows.index[rows["claims"] > 0][:3]
    spoilt = rows.copy()
    spoilt.loc[bad[0], "cover"] = "new"
    spoilt.loc[bad[1:], "policy"] = np.nan
    with pytest.warns(cf.DataWarning, match=r"2 rows.*missing.*1 row.*never saw") as raised:
        actual = tariff(name).calibrate(spoilt).calibration
    assert len(raised) == 1
    close(actual, tariff(name).calibrate(rows.drop(bad)).calibration)


@for_models(["MVNB", "MVGP", PAIRS[0]])
@pytest.mark.parametrize(
    ("change", "options", "cause"),
    [
        (lambda t: t.drop(columns=["claims", "average"]), {}, "no column '(claims|average)'"),
        (lambda t: t[t["claims"] == 0], {}, "learns from claims"),
        (lambda t: t[:0], {}, "learns from claims"),
        (lambda t: t[t["year"] == 2016], {}, r"earlier period.*fixed=\{"),
        (lambda t: t, {"fixed": {"levle": 1}}, "Did you mean 'level'"),
        (lambda t: t, {"fixed": {"level": 0}}, "is positive"),
        (lambda t: t, {"power": 0.5}, "power must be"),
    ],
)
def test_bad_input_says_what_is_needed(name, change, options, cause):
    with pytest.raises(cf.DataError, match=cause):
        tariff(name).calibrate(change(motor()[0]), **options)


def test_values_out_of_range_are_refused():
    for value in (-0.01, 1.01):
        with pytest.raises(cf.DataError, match="between 0 and 1"):
            tariff("MVNB").calibrate(motor()[0], fixed={"frequency_exponent": value})
    for factor in (0, -1, np.nan, np.inf, "2", True):
        with pytest.raises(cf.DataError, match="positive number"):
            tariff("MVNB").scaled(factor)
    held = {"frequency_exponent": 0, "level": 0.5}
    close(tariff("MVNB").calibrate(motor()[0], fixed=held).scaled(0.5).calibration, [0, 0.25])


@pytest.mark.parametrize("dependence", [None, False, True])
def test_the_wisconsin_portfolio_against_stored_reference_values(lgpif, reference, dependence):
    """With ``dependence`` None, the frequency model is calibrated alone."""
    train, test = cf.holdout_split(lgpif, "Year")
    panel = {"groups": "PolicyNum", "time": "Year"}
    name = "MVNB"
    with caught():
        plain = cf.MVNB.from_formula(f"Freq ~ {WISCONSIN_RATING}", train, **panel).fit()
        if dependence is not None:
            sizes = cf.MVGP.from_formula(
                f"yAvg ~ {WISCONSIN_RATING}", train, **panel, counts="Freq", dependence=dependence
            )
            plain = cf.Compound(plain, sizes.fit())
            name = f"MVNB x MVGP, {dependence=}"
        calibrated = plain.calibrate(train)
        expected = reference("calibration")[name]
        close(calibrated.calibration, [expected[n] for n in plain.calibration.index], 1e-4)
        close(cf.validate({"": calibrated}, test)["deviance"], expected["deviance"], 1e-4)
        if dependence is not None:
            close(calibrated.predict_premium(test)[:5], expected["first"], 1e-4)


def test_claims_without_an_amount_count_at_their_expected_size():
    rows = motor()[0]
    plain = tariff(PAIRS[0])
    is_open = rows["policy"] % 4 == 0  # These rows' claims have no amount yet.
    size = plain.severity.predict(rows, counts="claims")
    size *= rows["total"].sum() / (size @ rows["claims"])  # the fit's actual-to-expected ratio

    def calibration(average):
        table = rows.assign(average=rows["average"].mask(is_open, average))
        return plain.calibrate(table, fixed={"severity_exponent": 0}).calibration

    with pytest.warns(cf.DataWarning, match="count at the expected size"):
        actual = calibration(np.nan)
    close(actual, calibration(size))
    close(actual["level"], calibration(rows["average"])["level"], 0.05)

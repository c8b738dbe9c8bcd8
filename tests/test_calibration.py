"""Calibration against its definition, which is worked here by refits and a general optimiser."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import credfit as cf
from benchmarks.alarms import lognormal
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
EVERY = [*FREQUENCY, *SEVERITY, *PAIRS]
HELD = {"frequency_exponent": 0.6, "severity_exponent": 0.3, "level": 1.2}
PANEL = {"groups": "policy", "time": "year"}


def tariff(name):
    parts = [*map(motor_fit, name.split(" x "))]
    return cf.Compound(*parts) if len(parts) == 2 else parts[0]


def tempered(name):
    plain = tariff(name)
    return plain.calibrate(motor()[0], fixed={n: HELD[n] for n in plain.calibration.index})


def refitted(results, rows, **panel):
    """The same parameters, with these rows as the history."""
    if isinstance(results, cf.Compound):
        return cf.Compound(
            *(refitted(p, rows, **panel) for p in (results.frequency, results.severity))
        )
    model = type(results.model)
    roles = {"counts": "claims", "dependence": True}
    roles = {"exposure": "exposure"} if model.__name__ in FREQUENCY else roles
    model = model.from_formula(results.model.formula, rows, **(panel or PANEL), **roles)
    return model.fit(fixed=results.params)


def blurred():
    """Most policyholders have another's odd years, so that the factors deserve part belief."""
    rows = motor()[0].reset_index(drop=True)
    moves = (rows["year"] % 2 == 1) & (rows["policy"] % 5 > 0)
    noise = np.random.default_rng(0).lognormal(-0.25, 0.7, len(rows))
    rows = rows.assign(average=rows["average"] * noise, total=rows["total"] * noise)
    return rows.assign(policy=rows["policy"] + 5 * moves + 10_000)


def explained(results, rows):
    counts = {"counts": "claims"} if type(getattr(results, "model", 0)).__name__ in SEVERITY else {}
    with caught():  # of newcomers
        return results.explain_premium(rows, **counts)


def year_by_year(results, rows):
    nobody = motor()[0].assign(policy=lambda t: -t["policy"], year=lambda t: t["year"] - 50)
    return pd.concat(
        explained(refitted(results, pd.concat([nobody, rows[rows["year"] < year]])), own)
        for year, own in rows.groupby("year")
    ).loc[rows.index]


def by_definition(parts, y, w, power):
    factors = parts.filter(["factor", "frequency_factor", "severity_factor"])
    prior, is_free = parts["premium"] / factors.prod(axis=1), (factors != 1).any().to_numpy()

    def deviance(x):
        m = prior * (factors**x).prod(axis=1)
        m = m * (w @ (y * m ** (1 - power))) / (w @ m ** (2 - power))
        if power in (1, 2):
            return w @ (m - y * np.log(m) if power == 1 else y / m + np.log(m))
        return w @ (m ** (2 - power) / (2 - power) - y * m ** (1 - power) / (1 - power))

    start, options = np.full(len(is_free), 0.5), {"ftol": 1e-15, "gtol": 0}
    bounds = [(0, 1)] * len(start)
    x = optimize.minimize(deviance, start, jac="3-point", bounds=bounds, options=options).x
    x = np.where(is_free, x, 1.0)
    return [*x, w @ y / (w @ (prior * (factors**x).prod(axis=1)))]


def outcome(name, rows):
    if name in SEVERITY:
        return rows["average"].fillna(0.0), rows["claims"].to_numpy(float), 2
    return (
        rows["total" if " x " in name else "claims"],
        np.ones(len(rows)),
        1 + 0.5 * (" x " in name),
    )


@for_models(EVERY)
def test_the_values_minimise_the_deviance_of_premiums_from_earlier_years(name):
    rows, plain = blurred(), tariff(name)
    expected = by_definition(year_by_year(plain, rows), *outcome(name, rows))
    close(plain.calibrate(rows.sample(frac=1, random_state=0)).calibration, expected, 2e-5)
    assert name.endswith("GLM") or 0.05 < min(expected[:-1]) < 0.95


@pytest.mark.parametrize("power", [0, 1, 1.8])
def test_another_power(power):
    rows, plain = blurred(), tariff(PAIRS[0])
    expected = by_definition(year_by_year(plain, rows), rows["total"], np.ones(len(rows)), power)
    close(plain.calibrate(rows, power=power).calibration, expected, 2e-5)


@for_models(["MVNB", "DynamicMVNB", "MVGB2", PAIRS[1]])
def test_the_stored_history_counts_where_it_ends_before_the_rows(name):
    plain, test = tariff(name), motor()[1]
    expected = by_definition(explained(plain, test), *outcome(name, test))
    close(plain.calibrate(test).calibration, expected, 2e-5, 1e-6)


def test_without_time_each_row_is_predicted_from_the_others():
    rows = blurred()
    plain = refitted(motor_fit("MVNB"), rows, groups="policy")
    r, prior, sums = plain.params["r"], plain.predict(rows), lambda v: v.groupby(rows["policy"])
    claims, expected = (sums(v).transform("sum") - v for v in (rows["claims"], prior))
    parts = pd.DataFrame({"factor": (r + claims) / (r + expected)})
    parts["premium"] = prior * parts["factor"]
    close(plain.calibrate(rows).calibration, by_definition(parts, *outcome("MVNB", rows)), 2e-5)


@for_models(["MVNB", "MVGB2", *PAIRS[:3]])
def test_a_rows_factors_never_depend_on_its_own_or_later_claims(name):
    rows = pd.concat([motor()[0], motor()[0].query("year == 2018")], ignore_index=True)
    rows = rows[rows["claims"] > 0] if name in SEVERITY else rows
    later, pricer = (rows["year"] >= 2018).to_numpy(), tariff(name)._pricer
    changed = rows.assign(
        claims=rows["claims"] + 3 * later, average=rows["average"].mask(later, 9e5)
    )
    before, after = (pricer.calibration_rows(table, {}) for table in (rows, changed))
    known = (rows["year"] <= 2018).to_numpy()
    assert np.array_equal(before.log_factors[:, known], after.log_factors[:, known])
    assert name in SEVERITY or np.array_equal(before.log_prior[known], after.log_prior[known])
    assert (before.log_factors[:, ~known] != after.log_factors[:, ~known]).mean() > 0.3


@for_models(EVERY)
def test_everything_that_prices_follows(name):
    plain, calibrated, test = tariff(name), tempered(name), motor()[1]
    expected = plain.explain_premium(test)
    for column in expected.filter(["factor", "frequency_factor", "severity_factor"]):
        part = column.split("_")[0] if "_" in column else plain.calibration.index[0].split("_")[0]
        expected["premium"] *= expected[column] ** (HELD[f"{part}_exponent"] - 1)
        expected[column] **= HELD[f"{part}_exponent"]
    expected.insert(expected.shape[1] - 1, "level", 1.2)
    expected["premium"] *= 1.2
    pd.testing.assert_frame_equal(calibrated.explain_premium(test), expected, rtol=1e-12)
    close(calibrated.predict_premium(test), expected["premium"], 1e-12)
    close(calibrated.predict(test), 1.2 * plain.predict(test), 1e-12)
    close(calibrated.scaled(1.1).predict_premium(test), 1.1 * expected["premium"], 1e-12)
    with caught():  # of the dependence
        ratios = calibrated.relativities()["relativity"] / plain.relativities()["relativity"]
    close(ratios, [1.2] + [1.0] * (len(ratios) - 1))
    assert calibrated.llf == plain.llf and (plain.calibration == 1).all()
    assert "level = 1.2" in " ".join(str(calibrated.summary()).split())


@for_models(EVERY)
def test_the_distribution_has_the_premium_as_its_mean(name):
    calibrated, rows = tempered(name), motor()[1].iloc[:6]
    law, premium = calibrated.get_distribution(rows), calibrated.predict_premium(rows)
    close(law.mean(), premium, 1e-9)
    close(law.limited_mean(1e7 * premium.to_numpy()), premium, 1e-6)  # from the law's own parts


def test_the_count_follows_its_tempered_factor_and_the_sizes_take_the_level():
    rows, frequency = motor()[1].iloc[:20], motor_fit("MVNB")
    parts = frequency.explain_premium(rows)
    shape, mean = frequency.params["r"] + parts["actual"], parts["prior"] * parts["factor"] ** 0.6
    for name, level in (("MVNB", 1.2), (PAIRS[0], 1.0)):
        expected = stats.nbinom.pmf(0, shape, shape / (shape + level * mean))
        close(tempered(name).get_distribution(rows).cdf(0), expected)


@for_models(EVERY)
def test_a_saved_loaded_and_updated_tariff_prices_as_the_live_one(name):
    live, test = tempered(name).scaled(1.05), motor()[1]
    live.save("model.json")
    later = test.assign(year=2021)
    parts = tariff(name).update(test).explain_premium(later)
    factors = parts.filter(["factor", "frequency_factor", "severity_factor"])
    expected = (
        1.26 * parts["premium"] * (factors ** (live.calibration.to_numpy()[:-1] - 1)).prod(axis=1)
    )
    for results in (live, cf.load("model.json"), pickle.loads(pickle.dumps(live))):
        close(results.update(test).predict_premium(later), expected, 1e-12)
        close(results.predict_premium(), live.predict_premium(), 1e-12)
    close(
        cf.load("model.json").calibrate(test).calibration, tariff(name).calibrate(test).calibration
    )


def test_a_compound_of_calibrated_parts_multiplies_their_levels():
    joined, test = cf.Compound(tempered("MVNB"), tempered("MVGP")), motor()[1]
    close(joined.calibration, [0.6, 0.3, 1.44])
    close(joined.predict_premium(test), 1.2 * tempered(PAIRS[0]).predict_premium(test))
    close(joined.calibrate(test).calibration, tariff(PAIRS[0]).calibrate(test).calibration)


@for_models(["MVNB", "DynamicMVNB"])
def test_the_bonus_malus_table_is_tempered(name):
    row = {"cover": "comprehensive", "ncd": 10, "exposure": 1.0}
    close(tempered(name).bonus_malus(row), tariff(name).bonus_malus(row) ** 0.6)


def test_a_true_model_is_left_nearly_as_it_is():
    data = cf.datasets.simulate_portfolio(30_000, 5, seed=1)
    rating = data.attrs["rating"]
    frequency = cf.MVNB.from_formula(f"claims ~ {rating}", data, **PANEL, exposure="exposure")
    severity = cf.MVGP.from_formula(
        f"average ~ {rating}", data, **PANEL, counts="claims", dependence=True
    )
    *exponents, level = cf.Compound(frequency.fit(), severity.fit()).calibrate(data).calibration
    assert min(exponents) > 0.9 and abs(level - 1) < 0.03


def test_factors_that_only_reflect_a_heavy_tail_are_warned_of_and_tempered_away():
    data = lognormal(20_000, 0)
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
    rows = blurred()
    bad = rows.index[rows["claims"] > 0][:3]
    spoilt = rows.copy()
    spoilt.loc[bad[0], "cover"], spoilt.loc[bad[1:], "policy"] = "new", np.nan
    with pytest.warns(cf.DataWarning, match=r"2 rows.*missing.*1 row.*never saw") as raised:
        found = tariff(name).calibrate(spoilt).calibration
    assert len(raised) == 1
    close(found, tariff(name).calibrate(rows.drop(bad)).calibration)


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
def test_the_wisconsin_reference(lgpif, reference, dependence):
    train, test = cf.holdout_split(lgpif, "Year")
    panel, name = {"groups": "PolicyNum", "time": "Year"}, "MVNB"
    with caught():
        plain = cf.MVNB.from_formula(f"Freq ~ {WISCONSIN_RATING}", train, **panel).fit()
        if dependence is not None:
            sizes = cf.MVGP.from_formula(
                f"yAvg ~ {WISCONSIN_RATING}", train, **panel, counts="Freq", dependence=dependence
            )
            plain, name = cf.Compound(plain, sizes.fit()), f"MVNB x MVGP, {dependence=}"
        calibrated, expected = plain.calibrate(train), reference("calibration")[name]
        close(calibrated.calibration, [expected[n] for n in plain.calibration.index], 1e-4)
        close(cf.validate({"": calibrated}, test)["deviance"], expected["deviance"], 1e-4)
        if dependence is not None:
            close(calibrated.predict_premium(test)[:5], expected["first"], 1e-4)


def test_claims_without_an_amount_count_at_their_expected_size():
    rows, plain = motor()[0], tariff(PAIRS[0])
    is_open, size = rows["policy"] % 4 == 0, plain.severity.predict(rows, counts="claims")
    size *= rows["total"].sum() / (size @ rows["claims"])

    def calibration(average):
        table = rows.assign(average=rows["average"].mask(is_open, average))
        return plain.calibrate(table, fixed={"severity_exponent": 0}).calibration

    with pytest.warns(cf.DataWarning, match="count at the expected size"):
        found = calibration(np.nan)
    close(found, calibration(size))
    close(found["level"], calibration(rows["average"])["level"], 0.05)

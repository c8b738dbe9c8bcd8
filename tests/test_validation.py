"""The hold-out scores of ``validate``, with ``compare``, ``holdout_split`` and ``backtest``.

``motor()`` gives the training and the test rows of a simulated motor portfolio, and ``motor_fit``
the named model fitted on the first. ``close`` asserts that numbers agree, within a relative and
an absolute tolerance if these are given.
``tables(name)`` and ``fitted(name)`` give rows drawn from the named model, and its fit to them.
"""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st

import credfit as cf
from benchmarks.simulators import MODELS
from tests.helpers import close, fitted, motor, motor_fit, tables


def scores(actual, premium, **options):
    """Return the scores of these premiums against these actual values."""
    table = pd.DataFrame({"y": actual, "m": premium})
    return cf.validate({"m": table["m"]}, table, actual="y", **options).loc["m"]


def test_the_scores_by_hand():
    result = scores([0, 2, 6], [1, 2, 3], weights=[1, 1, 2])
    close(result[["nobs", "rmse", "mae", "actual_to_expected"]], [3, 4.75**0.5, 1.75, 14 / 9])
    close(result["gini"], 1 - 2 * (0.25 * (1 / 7) / 2 + 0.5 * (1 / 7 + 1) / 2))


@pytest.mark.parametrize("power", [0, 1, 1.5, 2])
def test_the_deviance_is_that_of_statsmodels(power):
    y, m, w = np.random.default_rng(0).lognormal(size=(3, 50))
    family = sm.families.Tweedie(var_power=power) if power else sm.families.Gaussian()
    expected = family.deviance(y, m, w) / w.sum()
    close(scores(y, m, weights=w, power=power)["deviance"], expected)


@given(st.lists(st.tuples(st.integers(1, 9), st.integers(1, 3)), min_size=2), st.randoms())
def test_gini_pools_ties_in_any_row_order(rows, random):
    random.shuffle(rows)
    y, m = np.array(rows).T
    # The index by pairs: each loss counts the rows with a lower premium, less those with a higher.
    expected = np.sign(m[:, None] - m).sum(axis=1) @ y / (len(y) * y.sum())
    close(scores(y, m)["gini"], expected, 0, 1e-12)
    assert scores(y, 7.0)["gini"] == 0


def test_one_rate_for_all_has_no_gini_whatever_the_exposures():
    train, test = motor()
    flat = cf.PoissonGLM.from_formula("claims ~ 1", train, exposure="exposure").fit()
    assert cf.validate({"flat": flat}, test).loc["flat", "gini"] == 0


def test_sizes_are_scored_on_claims_at_their_counts():
    results = motor_fit("MVGP")
    test = motor()[1]
    rows = test[test["claims"] > 0]
    premium = results.predict_premium(rows, counts="claims")
    expected = scores(rows["average"], premium, weights=rows["claims"], power=2)
    close(cf.validate({"m": results}, test).loc["m"], expected)


def test_a_series_takes_its_settings_from_the_models():
    tariff = cf.Compound(motor_fit("MVNB"), motor_fit("MVGP"))
    test = motor()[1]
    table = cf.validate({"today": tariff.predict_premium(test).iloc[::-1], "model": tariff}, test)
    close(table.loc["today"], table.loc["model"], 1e-12)
    close(table["actual_to_expected"], test["total"].sum() / tariff.predict_premium(test).sum())


def test_all_models_are_scored_on_the_same_rows():
    results = motor_fit("MVNB")
    test = motor()[1]
    today = results.predict(test).mask(np.arange(len(test)) < 5)
    with pytest.warns(cf.DataWarning, match="Not scored for any model: 5 rows"):
        table = cf.validate({"today": today, "model": results}, test)
    close(table.loc["model"], cf.validate({"": results}, test.iloc[5:]).iloc[0])


def test_unlike_models_are_refused():
    models = {"counts": motor_fit("MVNB"), "sizes": motor_fit("MVGP")}
    with pytest.raises(cf.DataError, match="same quantity"):
        cf.validate(models, motor()[1])
    with pytest.raises(cf.DataError, match="different rows or responses"):
        cf.compare(models)
    fewer = MODELS["MVNB"].build(tables("MVNB")[0].iloc[1:]).fit()
    with pytest.raises(cf.DataError, match="different rows"):
        cf.compare({"all": fitted("MVNB"), "fewer": fewer})


def test_the_bootstrap_resamples_policyholders():
    """The interval must agree with the normal approximation, and depend on the seed."""
    results = fitted("MVNB")
    test = tables("MVNB")[1]

    def interval(rows, seed=1):
        """Return the lower limit, the estimate and the upper limit of the difference in MAE."""
        models = {"prior": results.predict(rows), "model": results}
        table = cf.validate(models, rows, bootstrap=2000, seed=seed)
        return table.loc["model", ["mae_diff_lower", "mae_diff", "mae_diff_upper"]].to_numpy(float)

    model_error = (test["y"] - results.predict_premium(test)).abs()
    prior_error = (test["y"] - results.predict(test)).abs()
    difference = model_error - prior_error
    normal_interval = difference.mean() + difference.sem() * np.array([-1.96, 0, 1.96])
    close(interval(test), normal_interval, 0, 0.25 * difference.sem())
    # Copies of a policyholder's rows add no information, so they must not narrow the interval.
    close(interval(pd.concat([test] * 4, ignore_index=True)), interval(test), 1e-9)
    assert interval(test, seed=2)[0] != interval(test)[0]


def test_holdout_split():
    table = tables("MVNB")[0].sample(frac=1, random_state=0)
    train, test = cf.holdout_split(table, time="year", periods=2)
    assert train.equals(table[table["year"] < 2018])
    assert test.equals(table[table["year"] >= 2018])
    with pytest.raises(cf.DataError, match="leaves none to fit on"):
        cf.holdout_split(table, time="year", periods=5)


def test_backtest_fits_on_earlier_periods_and_survives_a_failure(capsys):
    """Each period must have the scores of validate, and a failure must cost only its own row."""
    table = tables("MVNB")[0]

    def sound(train):
        return MODELS["MVNB"].build(train).fit()

    def fragile(train):
        """Fail, on a column that does not exist, unless the training rows go beyond 2017."""
        return MODELS["MVNB"].build(train, "y ~ x" if train["year"].max() > 2017 else "y ~ z").fit()

    with pytest.warns(cf.CredfitWarning, match="'fragile' failed for 2018"):
        result = cf.backtest(
            {"sound": sound, "fragile": fragile}, table, time="year", periods=2, progress=True
        )
    for year in (2018, 2019):
        expected = cf.validate(
            {"": sound(table[table["year"] < year])}, table[table["year"] == year]
        )
        close(result.loc[("sound", year), expected.columns].astype(float), expected.iloc[0])
    assert "no column 'z'" in result.loc[("fragile", 2018), "error"]
    assert result["rmse"].isna().tolist() == [False, False, True, False]
    assert "4/4" in capsys.readouterr().err


def test_a_weight_just_below_zero_is_refused():
    with pytest.raises(cf.DataError, match="weights is negative in 1 row"):
        scores([0, 2, 6], [1, 2, 3], weights=[1, -0.5, 2])

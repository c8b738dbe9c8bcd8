"""A standard error that cannot be estimated must give NaN or an error, and never a zero width.

``MODELS[name]`` simulates tables for the named model, and its ``build(table, formula)`` makes the
model. Such a table has the response y, the covariates x and zone, the policyholder id, the year,
and v, which is the exposure, the number of claims or the weight. ``tables(name)`` returns one to
fit on and one to price, and ``fitted(name)`` is the fit on the first. ``caught()`` collects
warnings.
"""

import numpy as np
import pytest

import credfit as cf
from benchmarks.simulators import MODELS, WITH_TERMS
from tests.helpers import caught, close, fitted, for_models, tables


@for_models(WITH_TERMS)
def test_a_cluster_covariance_from_one_policyholder_is_refused(name):
    fixed = fitted(name).structural_params
    with pytest.raises(cf.DataError, match="there is only one"), caught():
        MODELS[name].build(tables(name)[0].assign(id=1)).fit(fixed=fixed, cov_type="cluster")


@pytest.mark.parametrize("cov_type", ["cluster", "HC1"])
def test_a_level_that_is_one_cluster_has_no_robust_standard_error(cov_type):
    """The level ``alone`` is one policyholder, or for the sandwich by row a single row."""
    train = tables("PoissonGLM")[0]
    alone = train["id"] == 7 if cov_type == "cluster" else train.index == train["y"].idxmax()
    model = MODELS["PoissonGLM"].build(train.assign(alone=alone), "y ~ alone + x")
    with pytest.warns(cf.IdentificationWarning, match=r"for 'alone\[T.True\]', because"):
        results = model.fit(cov_type=cov_type)
    assert results.bse.isna().tolist() == [False, True, False]
    assert results.relativities()["lower"].isna().tolist() == [False, False, True, False]
    assert np.isnan(results.relativities(base={"alone": True}).loc[0, "lower"])
    with pytest.warns(cf.DataWarning, match="no standard error"):
        errors = results.get_prediction({"alone": [False, True], "x": 0, "v": 1}).se_mean
        table = results.wald_test_terms().table
    assert np.isnan(errors).tolist() == [False, True]
    assert np.isnan(table.loc["alone", "pvalue"])


def test_three_clusters_give_no_standard_errors_and_eight_give_a_warning():
    train = tables("PoissonGLM")[0]

    def fit_with_clusters(n_clusters):
        table = train.assign(id=train["id"] % n_clusters)
        return MODELS["PoissonGLM"].build(table, "y ~ x + C(year)").fit(cov_type="cluster")

    with caught() as raised:
        assert fit_with_clusters(3).bse.isna().all()
        assert fit_with_clusters(8).bse.notna().all()
    assert "from 8 policyholders are too small" in str(raised[-1].message)


def test_restrictions_that_repeat_contradict_or_name_a_held_value():
    results = fitted("MVNB")
    close(results.wald_test("x = 0, 2 * x = 0").statistic, results.tvalues["x"] ** 2)
    with pytest.raises(cf.DataError, match="contradict"):
        results.wald_test("x = 0, x = 1")
    with pytest.raises(cf.DataError, match="says nothing"):
        results.t_test(np.zeros(5))
    held = results.model.fit(fixed={"x": 0.25})
    close(held.t_test("zone[T.b] = x").pvalue, held.t_test("zone[T.b] = 0.25").pvalue)


def test_a_fit_without_a_covariance_has_no_limits():
    """The fit stops at a start so far from the optimum that no covariance can be computed."""
    with caught():
        start = {"r": 1e-3, "Intercept": 5}
        results = MODELS["MVNB"].build(tables("MVNB")[0]).fit(maxiter=0, start_params=start)
        errors = results.get_prediction(tables("MVNB")[1]).se_mean
    assert results.bse.isna().all()
    assert np.isnan(errors).all()
    # Only the base level of zone, whose multiplier is exactly 1, has limits.
    assert results.relativities()["lower"].isna().tolist() == [True, False, True, True, True]


def test_a_held_coefficient_is_exact():
    results = MODELS["MVNB"].build(tables("MVNB")[0]).fit(fixed={"x": 0.25})
    close(results.relativities().iloc[-1][["lower", "upper"]].astype(float), np.exp(0.25))
    row = {"zone": "a", "x": 2.0, "v": 1}
    close(results.get_prediction(row).se_mean, results.predict(row) * results.bse["Intercept"])


def test_an_unidentified_variance_has_no_effect_interval():
    """With a coefficient for every policyholder, nothing is left for the random effect."""
    table = tables("BuhlmannStraub")[0].head(50)
    with caught():
        results = MODELS["BuhlmannStraub"].build(table, "y ~ C(id)").fit()
    assert results.unidentified == ["tau2"]
    assert np.isnan(results.effect_interval()).all()


def test_one_policyholder_cannot_be_resampled():
    rows = tables("MVNB")[1].assign(id=1)
    with pytest.warns(cf.DataWarning, match="two policyholders"):
        scores = cf.validate({"a": fitted("MVNB"), "b": rows["v"]}, rows, bootstrap=20)
    assert scores.filter(like="_lower").isna().all(axis=None)

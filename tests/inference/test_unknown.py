"""What is unknown is NaN or an error, and never an interval without width."""

import numpy as np
import pytest

import credfit as cf
from benchmarks.simulators import MODELS, WITH_TERMS
from tests.helpers import caught, close, fitted, for_models, tables


@for_models(WITH_TERMS)
def test_one_cluster(name):
    held = fitted(name).structural_params
    with pytest.raises(cf.DataError, match="there is only one"), caught():
        MODELS[name].build(tables(name)[0].assign(id=1)).fit(fixed=held, cov_type="cluster")


def test_a_class_that_is_one_cluster():
    train = tables("PoissonGLM")[0].assign(
        id=lambda t: t["id"].where(t["zone"] == "c", t["zone"].map({"a": -1, "b": -2}))
    )
    with pytest.warns(cf.IdentificationWarning, match=r"'Intercept', 'zone\[T.b\]', because"):
        results = MODELS["PoissonGLM"].build(train, "y ~ zone").fit(cov_type="cluster")
    assert results.bse.isna().tolist() == [True, True, False]
    assert results.relativities()["lower"].isna().tolist() == [True, False, True, False]
    results = (
        MODELS["PoissonGLM"].build(train, "y ~ C(zone, Treatment('c'))").fit(cov_type="cluster")
    )
    with pytest.warns(cf.DataWarning, match="no standard error"):
        errors = results.get_prediction({"zone": [*"abc"], "v": 1}).se_mean
    assert np.isnan(errors).tolist() == [True, True, False]
    assert np.isnan(results.relativities(base={"zone": "a"}).loc[0, "lower"])
    with pytest.raises(cf.DataError, match="says nothing of this hypothesis"):
        results.t_test([1, 1, 0])


def test_fewer_clusters_than_restrictions():
    train = tables("PoissonGLM")[0].assign(id=lambda t: t["id"] % 3)
    results = MODELS["PoissonGLM"].build(train, "y ~ x + C(year)").fit(cov_type="cluster")
    assert "from 3 policyholders are too small" in str(results.summary())
    with pytest.warns(cf.DataWarning, match="fewer clusters than restrictions"):
        table = results.wald_test_terms().table
    assert table["pvalue"].isna().to_dict() == {"Intercept": False, "C(year)": True, "x": False}
    close(results.wald_test("x = 0, 2 * x = 0").statistic, results.tvalues["x"] ** 2)


def test_a_fit_without_a_covariance():
    with caught():
        start = {"r": 1e-3, "Intercept": 5}
        results = MODELS["MVNB"].build(tables("MVNB")[0]).fit(maxiter=0, start_params=start)
        errors = results.get_prediction(tables("MVNB")[1]).se_mean
    assert results.bse.isna().all() and np.isnan(errors).all()
    assert results.relativities()["lower"].isna().tolist() == [True, False, True, True, True]


def test_a_held_coefficient_is_exact():
    results = MODELS["MVNB"].build(tables("MVNB")[0]).fit(fixed={"x": 0.25})
    close(results.relativities().iloc[-1][["lower", "upper"]].astype(float), np.exp(0.25))
    row = {"zone": "a", "x": 2.0, "v": 1}
    close(results.get_prediction(row).se_mean, results.predict(row) * results.bse["Intercept"])


def test_an_unidentified_variance_has_no_range():
    with caught():
        results = (
            MODELS["BuhlmannStraub"].build(tables("BuhlmannStraub")[0].head(50), "y ~ C(id)").fit()
        )
    assert results.unidentified == ["tau2"] and np.isnan(results.effect_interval()).all()


def test_one_policyholder_cannot_be_resampled():
    rows = tables("MVNB")[1].assign(id=1)
    with pytest.warns(cf.DataWarning, match="two policyholders"):
        scores = cf.validate({"a": fitted("MVNB"), "b": rows["v"]}, rows, bootstrap=20)
    assert scores.filter(like="_lower").isna().all(axis=None)

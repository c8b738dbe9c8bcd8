"""Curves that are held to a shape, against a general constrained optimiser."""

import functools
import itertools

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import linalg, optimize

import credfit as cf
from benchmarks.simulators import MODELS, WITH_TERMS
from credfit.estimation.terms import monotone
from tests.helpers import allowing, caught, close, for_models
from tests.terms.dense import bends, negative_binomial, splines

K = 10
AGES = np.arange(18, 81)
DECREASING = "y ~ s(age, shape='decreasing')"


@functools.cache
def portfolio(seed=0):
    """The true curve falls, has a hump at 48, and rises again in old age."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"id": np.arange(3000) // 6, "year": np.arange(3000) % 6, "v": 1.0})
    table["age"] = np.resize(AGES, 3000)[rng.permutation(3000)]
    table["sex"] = rng.choice(["f", "m"], 3000)
    age = table["age"]
    curve = np.exp((18 - age) / 10) + 0.4 * np.exp(-(((age - 48) / 6) ** 2)) + 0.3 * (age > 72)
    return table.assign(y=rng.poisson(np.exp(curve) * rng.gamma(4.0, 0.25, 500)[table["id"]]))


def constrained_mode(derivatives, variance, sign):
    """The spline coefficients, constant included, by sequential quadratic programming."""
    penalty, differences = bends(K) / variance, sign * np.diff(np.eye(K), axis=0)

    def objective(b):
        llf, score, _ = derivatives(b)
        return (b @ penalty @ b / 2 - llf) / 1e3, (penalty @ b - score) / 1e3

    constraint = optimize.LinearConstraint(differences, 0.0, np.inf)
    options = {"ftol": 1e-15, "maxiter": 500}
    found = optimize.minimize(
        objective, np.zeros(K), jac=True, method="SLSQP", constraints=constraint, options=options
    )
    return found.x


def poisson(columns, y, b):
    mean = np.exp(columns @ b)
    return y @ columns @ b - mean.sum(), (y - mean) @ columns, (columns.T * mean) @ columns


@pytest.mark.parametrize("name", ["PoissonGLM", "MVNB"])
def test_a_decreasing_curve_is_the_constrained_optimum(name):
    table = portfolio()
    columns = splines(table["age"], K)
    model = getattr(cf, name).from_formula(DECREASING, table, groups="id")
    with allowing("times Poisson's"):
        results = model.fit(fixed={"r": 4.0} if name == "MVNB" else None)

    def derivatives(b):
        if name == "PoissonGLM":
            return poisson(columns, table["y"].to_numpy(), b)
        llf, scores, information = negative_binomial(columns, table, b, 4.0)
        return llf, scores.sum(axis=0), information

    (variance,) = results.terms["variance"]
    b = constrained_mode(derivatives, variance, -1)
    close(results.predict(table), np.exp(columns @ b), 1e-5)

    # The edf and the errors are those of the model in which the tied coefficients are equal.
    is_tied = np.abs(np.diff(b)) < 1e-7
    assert 2 <= is_tied.sum() <= K - 3
    allowed = linalg.null_space(np.diff(np.eye(K), axis=0)[is_tied])
    penalty = allowed.T @ bends(K) @ allowed / variance
    cov = np.linalg.inv(allowed.T @ derivatives(b)[2] @ allowed + penalty)
    edf = np.linalg.matrix_rank(penalty) - np.trace(cov @ penalty)
    close([results.terms["edf"].item(), results.df_model], edf, 1e-3)
    close(variance, b @ bends(K) @ b / edf, 1e-3)
    centred = (splines(table["age"], K, AGES) - columns.mean(axis=0)) @ allowed
    close(results.term_effects("age")["sd"], np.diag(centred @ cov @ centred.T) ** 0.5, 1e-3)


def test_an_increasing_curve_at_a_held_variance_and_on_each_level():
    table = portfolio().assign(age=lambda table: 98 - table["age"])
    formula = "y ~ s(age, by=sex, shape='increasing')"
    results = cf.PoissonGLM.from_formula(formula, table).fit(fixed={"var(s(age, by=sex))": 0.5})
    for _, rows in table.groupby("sex"):
        columns = splines(table["age"], K, rows["age"])
        b = constrained_mode(functools.partial(poisson, columns, rows["y"].to_numpy()), 0.5, 1)
        close(results.predict(rows), np.exp(columns @ b), 1e-5)


@pytest.mark.parametrize("period", [4.0, 7.0, 11.0])
def test_a_wavy_truth_is_flattened_beyond_where_it_rises(period):
    table = pd.DataFrame(
        {"age": AGES, "y": np.rint(200 * np.exp(np.cos(AGES / period) - AGES / 50))}
    )
    with allowing("times Poisson's"):
        results = cf.PoissonGLM.from_formula(DECREASING, table).fit(fixed={"var(s(age))": 0.3})
    columns = splines(table["age"], K)
    b = constrained_mode(functools.partial(poisson, columns, table["y"].to_numpy()), 0.3, -1)
    close(results.predict(table), np.exp(columns @ b), 1e-5)


def test_a_shape_that_the_data_have_anyway_changes_nothing():
    table = portfolio().assign(y=lambda t: np.rint(20 * np.exp(np.exp((18 - t["age"]) / 40))))
    free, held = (cf.PoissonGLM.from_formula(f, table).fit() for f in ("y ~ s(age)", DECREASING))
    close([held.params, held.bse], [free.params, free.bse], 1e-9)
    close(held.aic, free.aic, 1e-12)


def test_a_shape_against_the_data_leaves_a_flat_curve():
    table = portfolio().assign(y=lambda t: t["age"] // 20)
    with allowing("boundary"):
        results = cf.PoissonGLM.from_formula(DECREASING, table).fit()
    close(results.predict(table), table["y"].mean(), 1e-9)
    close(results.aic, cf.PoissonGLM.from_formula("y ~ 1", table).fit().aic, 1e-9)
    assert results.converged and results.boundary == ["var(s(age))"]


@for_models(WITH_TERMS)
def test_every_model_keeps_the_shape(name):
    table = MODELS[name].simulate_terms(400, 4, seed=2)
    formula = "y ~ x + (1 | postcode) + s(age, shape='decreasing')"
    with allowing("boundary"):
        results = MODELS[name].build(table, formula).fit()
    steps = np.diff(results.term_effects("age")["effect"])
    assert results.converged and steps.max() < 1e-12


def test_a_monotone_tariff_is_saved_tabulated_drawn_and_fitted_on_dask():
    table = portfolio()
    panel = {"groups": "id", "time": "year"}
    results = cf.MVNB.from_formula(DECREASING, table, **panel).fit()
    results.calibrate(table).save("model.json")
    tariff = cf.load("model.json")
    rates = tariff.relativities().set_index(["term", "level"])["relativity"]
    close(rates["base rate", ""] * rates["s(age)"][table["age"]], tariff.predict(table))
    drawn = cf.plots.term(tariff, "age", ax=Figure().subplots()).lines[-1].get_ydata()
    assert np.diff(drawn).max() < 1e-12 < -np.diff(drawn).min()
    with dask.config.set(scheduler="synchronous"):
        on_dask = cf.MVNB.from_formula(DECREASING, dd.from_pandas(table, 3), **panel).fit()
    close(on_dask.params, results.params, 1e-5)


def test_a_line_beside_a_monotone_curve_is_refused():
    with pytest.raises(cf.DataError, match=r"straight part of s\(age\), so their sum"):
        cf.PoissonGLM.from_formula(f"{DECREASING} + age", portfolio()).fit()


def test_a_tail_without_claims_cannot_blow_up_the_variance():
    """The claims rise with a skewed column, whose last B-spline none of them reaches."""
    rng = np.random.default_rng(1)
    table = pd.DataFrame(
        {"value": rng.lognormal(9.5, 0.8, 1000), "sex": rng.choice(["f", "m"], 1000)}
    )
    table["y"] = rng.gamma(1.5, (table["value"] / 1e4) ** 0.3)
    with caught():
        results = cf.GammaGLM.from_formula("y ~ s(value, by=sex, shape='decreasing')", table).fit()
    assert results.converged
    close(results.predict(table), table.groupby("sex")["y"].transform("mean"), 1e-6)


def test_ties_that_come_and_go_do_not_keep_a_fit_from_converging(monkeypatch):
    """Each working model is made to find another set of ties than the one before it did."""
    find_ties, calls = monotone._find_ties, itertools.count()
    search = monotone.VarianceSearch.estimate

    def alternate(self, model, start, tolerance):
        extra = np.arange(K - 1) == (0 if next(calls) % 2 and self.is_moving.any() else -1)
        monkeypatch.setattr(monotone, "_find_ties", lambda *args: find_ties(*args) | extra)
        return search(self, model, start, tolerance)

    monkeypatch.setattr(monotone.VarianceSearch, "estimate", alternate)
    table = portfolio()
    results = cf.PoissonGLM.from_formula(DECREASING, table).fit()
    columns = splines(table["age"], K)
    derivatives = functools.partial(poisson, columns, table["y"].to_numpy())
    b = constrained_mode(derivatives, results.terms["variance"].item(), -1)
    close(results.predict(table), np.exp(columns @ b), 1e-5)

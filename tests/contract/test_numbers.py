"""Every model's errors, intervals, residuals and printed figures, each against its definition."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import credfit as cf
from benchmarks.simulators import MODELS, SWITCHING, WITH_TERMS, predictor
from tests.helpers import (
    LINEAR,
    SEVERITY,
    close,
    filed,
    fitted,
    for_models,
    relativities,
    tables,
)

Z = stats.norm.ppf(0.95)


def differences(model, at, steps):
    """Steps in pairs of parameters, and the likelihood there."""
    return lambda *moves: (
        model.fit(fixed=at + sum(sign * steps * (at.index == n) for n, sign in moves)).llf
    )


@for_models([*MODELS, "gamma", "mixture", "markov"])
def test_the_covariance_is_the_inverse_curvature_of_the_likelihood(name):
    case = MODELS.get(name) or SWITCHING[name]
    model = case.build(case.simulate(250, 5, seed=1), "y ~ x")
    results = model.fit(method="ml") if name in LINEAR else model.fit()
    steps, names = 0.01 * results.bse, results.params.index
    llf, hessian = differences(model, results.params, steps), np.zeros((len(names),) * 2)
    for (i, a), (j, b) in itertools.combinations_with_replacement(enumerate(names), 2):
        both = llf((a, 1), (b, 1)) + llf((a, -1), (b, -1)) - 2 * results.llf
        hessian[i, j] = hessian[j, i] = both
    own = np.diag(hessian) / 4
    hessian = (hessian - own - own[:, None]) / 2 / 0.01**2
    expected = np.linalg.inv(-hessian)  # in units of the standard errors
    if name in LINEAR:  # as in lme4, the coefficients' errors are given the variances
        expected[:2], expected[:, :2] = 0, 0
        expected[:2, :2] = np.linalg.inv(-hessian[:2, :2])
    close(results.cov_params() / np.outer(results.bse, results.bse), expected, 0, 4e-3)
    close([llf((n, 1)) - llf((n, -1)) for n in names], 0, 0, 2e-5)


@for_models(WITH_TERMS)
def test_the_sandwich_against_differences_by_policyholder(name):
    rows = tables(name)[0].query("35 < id <= 60 and v > 0")
    held = {
        key: MODELS[name].truth[key] for key in ("delta", "p", "gamma") if key in MODELS[name].truth
    }
    model = MODELS[name].build(rows, "y ~ x")
    results, robust = (model.fit(fixed=held, cov_type=kind) for kind in ("nonrobust", "cluster"))
    assert not results.boundary  # so that every estimated parameter has a score
    free, scores = results.bse.dropna().index, []
    for _, own in rows.groupby("id"):
        llf = differences(MODELS[name].build(own, "y ~ x"), results.params, 1e-5)
        scores.append([(llf((p, 1)) - llf((p, -1))) / 2e-5 for p in free])
    half = np.array(scores) @ results.cov_params().loc[free, free].to_numpy()
    correction = len(half) / (len(half) - 1) * (len(rows) - 1) / (len(rows) - 2)
    close(robust.cov_params().loc[free, free], correction * half.T @ half, 1e-5, 1e-9)


@for_models()
def test_intervals_are_walds_on_the_scale_that_keeps_them_in_range(name):
    results = fitted(name)
    limits = {"delta": (0, 1), "hazard": (0, 1), "rho": (-0.2, 1), "power": (1, 2)}
    signed = {*results.fe_params.index, "gamma", "p", "cov_re[Intercept, x]"}
    for key, found in results.conf_int(0.1).iterrows():
        value, half = results.params[key], np.array([-Z, Z]) * results.bse[key]
        if key in signed:
            close(found, value + half)
            close(results.pvalues[key], 2 * stats.norm.sf(abs(value) / results.bse[key]))
        elif key in limits:
            low, high = limits[key]
            slope = 1 / (value - low) + 1 / (high - value)
            odds = np.log((value - low) / (high - value))
            close(found, low + (high - low) * special.expit(odds + half * slope))
        else:
            close(found, value * np.exp(half / value))


@for_models()
def test_the_summary_prints_the_results(name):
    results, train = fitted(name), tables(name)[0].query("v > 0")
    facts, estimates = (
        [[str(cell.data).strip() for cell in row] for row in table]
        for table in results.summary(alpha=0.1).tables
    )
    facts = {label: value for row in facts for label, value in (row[:2], row[2:])}
    counts = len(train), train["id"].nunique(), len(MODELS[name].truth)
    assert [int(facts[f"No. {what}:"]) for what in ("Observations", "Groups", "Parameters")] == [
        *counts
    ]
    assert (results.nobs, results.n_groups) == counts[:2]
    shown = [float(facts[label]) for label in ("Log-Likelihood:", "AIC:", "BIC:")]
    close(shown, [results.llf, results.aic, results.bic], 0, 0.005)
    assert estimates[0][-2:] == ["[0.05", "0.95]"]
    printed = [[float(cell or "nan") for cell in row[1:]] for row in estimates[1:]]
    members = results.params, results.bse, results.tvalues, results.pvalues, results.conf_int(0.1)
    close(printed[: counts[2]], pd.concat(members, axis=1), 0, 5.1e-4)
    close(
        [row[0] for row in printed[counts[2] :]], getattr(results, "derived_params", []), 0, 5.1e-5
    )


@for_models()
def test_fitted_values_and_residuals(name):
    truth, rows = MODELS[name].truth, tables(name)[0].query("v > 0")
    mean, v = predictor(rows, truth), rows["v"]
    if name in LINEAR:
        variance = truth["sigma2"] / v
    elif name in SEVERITY:
        mean = np.exp(mean + truth["gamma"] * v)
        variance = truth.get("phi", truth.get("s2")) * mean**2 / v
    elif name == "TweedieGLM":
        mean, variance = v * np.exp(mean), truth["phi"] * v * np.exp(truth["power"] * mean)
    else:
        staying = (1 - truth.get("hazard", 0)) ** (rows["year"] - 2014)
        level = staying * truth.get("mean_1", 1) + (1 - staying) * truth.get("mean_2", 1)
        mean = variance = v * np.exp(mean) * level
    results = filed(name)
    close(results.fittedvalues, mean, 1e-12)
    close(results.resid_pearson, (rows["y"] - mean) / np.sqrt(variance), 1e-9, 1e-12)


@for_models(WITH_TERMS)
def test_the_experience_behind_a_factor(name):
    results, rows = filed(name), tables(name)[0]
    weight = rows["v"] if name in SEVERITY else 1
    sums = pd.DataFrame(
        {
            "periods": rows["v"] > 0,
            "actual": weight * rows["y"],
            "expected": weight * results.fittedvalues,
        }
    )
    close(results.explain_premium()[list(sums)], sums.groupby(rows["id"]).sum(), 1e-12)


@for_models(WITH_TERMS)
def test_the_tariffs_intervals_and_totals(name):
    results, rows = fitted(name), tables(name)[0]
    table, limits = relativities(results, 0.1), np.exp(results.conf_int(0.1))
    close(table[["lower", "upper"]].iloc[[0, 2, 3, 4]], limits.iloc[:4])
    totals = rows.assign(one=1)[["one", "v"] if name in SEVERITY else ["v", "y"]]
    expected = [totals.sum(), *totals.groupby(rows["zone"]).sum().to_numpy(), [np.nan] * 2]
    close(table[["exposure", "claims"]], expected)


@pytest.mark.parametrize(
    ("name", "variance"), [("BuhlmannStraub", 1.0), ("CommonEffects", 1.0), ("Hierarchical", 1.8)]
)
def test_the_interval_of_a_normal_effect(name, variance):
    close(filed(name).effect_interval(0.1), stats.norm(0, variance**0.5).interval(0.9))
    slopes = stats.norm(0, np.sqrt([1.0, 0.3])).interval(0.9)
    close(filed("Hachemeister").effect_interval(0.1), np.transpose(slopes))


@pytest.mark.parametrize(
    ("name", "held", "edges"),
    [
        ("Hierarchical", {"tau2_region": 0, "tau2_id": 0}, 2),
        ("Hierarchical", {"tau2_region": 0, "tau2_id": 0, "x": 0.25}, 2),
        ("Hierarchical", {"tau2_id": 0, "x": 0.25}, 1),
    ],
)
def test_several_nulls_on_the_boundary_mix_chi_squares(name, held, edges):
    table = MODELS[name].simulate(60, 4, seed=3, tau2_region=0.05, tau2_id=0.08)
    model = MODELS[name].build(table, "y ~ x")
    statistic, pvalue, df = model.fit().compare_lr_test(model.fit(fixed=held))
    close(statistic, 2 * (model.fit().llf - model.fit(fixed=held).llf))
    tails = [stats.chi2.sf(statistic, k) if k else 0 for k in range(df - edges, df + 1)]
    assert df == len(held) and 1e-4 < pvalue < 0.5
    close(pvalue, stats.binom.pmf(range(edges + 1), edges, 0.5) @ tails)


def test_the_lognormal_familys_tariff_and_residuals():
    table = tables("CommonEffects")[0].assign(y=lambda t: np.exp(t["y"] / 4))
    model = MODELS["CommonEffects"].build(table, "y ~ x", weights=None, family="lognormal")
    results = model.fit(fixed={"rho": 0})
    slope = pd.Series({"Intercept": 1, "sigma2": 0.5, "tau2": 0.5, "a1": 0.5})
    log_rate = slope @ results.params[slope.index]
    error = np.sqrt(slope @ results.cov_params().loc[slope.index, slope.index] @ slope)
    base = relativities(results, 0.1).loc[0, ["relativity", "lower", "upper"]]
    close(base.astype(float), np.exp(log_rate + error * np.array([0, -Z, Z])))
    mean = np.exp(log_rate + results.params["x"] * table["x"])
    close(results.predict(table), mean)
    spread = stats.lognorm(np.sqrt(results.params["sigma2"]))
    close(results.resid_pearson, (table["y"] / mean - 1) * spread.mean() / spread.std())
    assert cf.compare({"": results})["k_params"].item() == 5

"""The frequency models without drift, against numerical integration and statsmodels.

The tables have the policyholder id, the year, rating factors, the exposure v and the claim count y.
``tables(name)`` gives five simulated years to fit on, and a sixth to price. ``fitted(name)`` is the
fit to the first table, and ``filed(name)`` is one with every parameter held at its true value.
``close(actual, expected, rtol, atol)`` asserts that two arrays agree.
"""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import credfit as cf
from benchmarks.simulators import MODELS, predictor
from tests.helpers import (
    FREQUENCY,
    check_derivatives,
    close,
    filed,
    fitted,
    for_models,
    likelihood_of,
    matches_draws,
    over_log_scale,
    tables,
)

# The true distribution of the policyholder's random effect
EFFECTS = {
    "MVNB": stats.gamma(1.5, scale=1 / 1.5),
    "PoissonGLMM": stats.lognorm(np.sqrt(0.6), scale=np.exp(-0.3)),
}


def true_prior_means(name, rows):
    return rows["v"].to_numpy() * np.exp(predictor(rows, MODELS[name].truth))


def log_integral(name, rows, order=0):
    """Return log E[effect^order times the likelihood] of one policyholder's rows.

    The integral is over z, the log of the effect.
    """
    y = rows["y"].to_numpy()[:, None]
    rate = true_prior_means(name, rows)[:, None]
    return over_log_scale(
        lambda z: (
            stats.poisson.logpmf(y, rate * np.exp(z)).sum(axis=0)
            + EFFECTS[name].logpdf(np.exp(z))
            + (1 + order) * z
        )
    )


@for_models(EFFECTS)
def test_likelihood_and_premium_against_integration(name):
    rows = tables(name)[0].query("id <= 6").copy()
    rows.loc[rows["id"] == 1, "y"] = 0
    rows.loc[rows["id"] == 2, "y"] += 60
    histories = [history for _, history in rows.groupby("id")]
    logs = np.array([[log_integral(name, history, j) for j in range(3)] for history in histories])
    mean, square = np.exp(logs[:, 1:] - logs[:, :1]).T
    results = filed(name, rows)
    close(results.llf, logs[:, 0].sum(), 1e-10)
    close(results.explain_premium()["factor"], mean, 1e-8)
    close(results.random_effects, np.c_[mean, np.sqrt(square - mean**2)], 1e-6)
    renewals = tables(name)[1].head(6)
    rate = true_prior_means(name, renewals)
    law = results.get_distribution(renewals)
    close(law.std() ** 2, rate * mean + rate**2 * (square - mean**2), 1e-6)
    # The shortest interval has the same density at both ends.
    low, high = results.effect_interval(0.1)
    close(EFFECTS[name].cdf(high) - EFFECTS[name].cdf(low), 0.9)
    close(EFFECTS[name].pdf(low), EFFECTS[name].pdf(high), 1e-4)


@for_models(FREQUENCY)
def test_derivatives(name):
    rows = tables(name)[0].sample(frac=0.7, random_state=0)
    check_derivatives(likelihood_of(MODELS[name].build(rows)), MODELS[name].truth)


@pytest.mark.parametrize(
    ("name", "near"), [("MVNB", {"r": 2e3}), ("PoissonGLMM", {"sigma2": 5e-4})]
)
def test_derivatives_near_the_boundary(name, near):
    likelihood = likelihood_of(MODELS[name].build(tables(name)[0]))
    check_derivatives(likelihood, MODELS[name].truth | near)


@pytest.mark.parametrize("cov_type", ["nonrobust", "cluster"])
def test_the_glm_is_that_of_statsmodels(cov_type):
    rows = tables("MVNB")[0].astype({"zone": object})
    ours = MODELS["PoissonGLM"].build(rows).fit(cov_type=cov_type)
    model = sm.GLM.from_formula(
        "y ~ zone + x", rows, family=sm.families.Poisson(), exposure=rows["v"]
    )
    options = {"groups": rows["id"]} if cov_type == "cluster" else None
    theirs = model.fit(tol=1e-12, cov_type=cov_type, cov_kwds=options)
    members = ["params", "bse", "pvalues", "llf", "aic", "df_model", "df_resid"]
    for member in [*members, "fittedvalues", "resid_pearson"]:
        close(getattr(ours, member), getattr(theirs, member), 1e-6, 1e-12)
    close(ours.bic, theirs.bic_llf)
    close(ours.conf_int(0.1), theirs.conf_int(0.1), 1e-6)
    close(ours.t_test("x = 0.2").pvalue, theirs.t_test("x = 0.2").pvalue, 1e-5)
    terms = theirs.wald_test_terms(scalar=True).table
    close(ours.wald_test_terms().table["statistic"], terms["statistic"].astype(float), 1e-6)


@for_models(["MVNB", "PoissonGLMM"])
def test_an_under_dispersed_portfolio_is_the_glm(name):
    rows = tables(name)[0].assign(v=1.0, y=lambda t: t["year"] % 2 + (t["x"] > 1))
    with pytest.warns(cf.BoundaryWarning):
        results = MODELS[name].build(rows).fit()
    glm = MODELS["PoissonGLM"].build(rows).fit()
    close(results.llf, glm.llf, 1e-12)
    close(results.fe_params, glm.params, 1e-7, 1e-10)
    close(results.bse[glm.bse.index], glm.bse, 1e-5)
    assert results.compare_lr_test(glm)[:2] == (0.0, 1.0)


def test_a_null_on_the_boundary_halves_the_p_value():
    rows = MODELS["MVNB"].simulate(80, 4, seed=2, r=4.0)
    mixed, glm = (MODELS[name].build(rows).fit() for name in ("MVNB", "PoissonGLM"))
    statistic, pvalue, df = mixed.compare_lr_test(glm)
    assert df == 1 and statistic > 0
    close(pvalue, stats.chi2.sf(2 * (mixed.llf - glm.llf), 1) / 2)
    statistic, pvalue, df = mixed.compare_lr_test(MODELS["MVNB"].build(rows, "y ~ x").fit())
    close(pvalue, stats.chi2.sf(statistic, 2))


@for_models(FREQUENCY)
def test_splitting_a_rows_exposure_changes_no_premium(name):
    train, test = tables(name)
    first = train.assign(v=0.3 * train["v"], y=train["y"] // 2)
    rest = train.assign(v=0.7 * train["v"], y=train["y"] - first["y"])
    split = MODELS[name].build(pd.concat([first, rest])).fit()
    close(split.predict_premium(test), fitted(name).predict_premium(test), 1e-6)


@for_models(FREQUENCY)
def test_the_bonus_malus_table_is_the_premium_of_such_a_history(name):
    row = {"zone": "b", "x": 0.5, "v": 1.0}
    history = pd.DataFrame({"id": 0, "year": [2015, 2016, 2017], "y": 1, **row})
    results = filed(name)
    table = results.bonus_malus(row)
    assert list(table.index) == [1, 2, 3, 4, 5] and list(table) == [0, 1, 2, 3, 4]
    close(table.loc[3, 3], results.update(history).explain_premium().loc[0, "factor"], 1e-10)


@for_models(EFFECTS)
def test_the_distribution_against_simulated_histories(name):
    rng = np.random.default_rng(0)
    train, test = (t.query("id == 3") for t in tables(name))
    effect = EFFECTS[name].rvs(1_500_000, random_state=rng)
    # The draws that reproduce the observed number of claims are a sample from the posterior.
    effect = effect[rng.poisson(true_prior_means(name, train).sum() * effect) == train["y"].sum()]
    draws = rng.poisson(6 * true_prior_means(name, test) * effect[:, None])
    matches_draws(filed(name).get_distribution(test.assign(v=6 * test["v"])), draws)


def test_a_large_portfolio_in_blocks_has_the_likelihood_of_its_parts():
    rows = MODELS["MVNB"].simulate(16_000, 5, seed=4)
    results = MODELS["MVNB"].build(rows).fit()
    parts = [MODELS["MVNB"].build(part) for _, part in rows.groupby(rows["id"] % 4)]
    close(results.llf, sum(part.fit(fixed=results.params).llf for part in parts), 1e-12)
    again = MODELS["MVNB"].build(rows).fit(start_params=results.params * 0.9)
    close(again.params, results.params, 1e-7)


@pytest.mark.parametrize("exposure", [1e6, 1e8])
def test_so_many_claims_that_each_effect_is_known(exposure):
    rng = np.random.default_rng(0)
    risk = np.repeat(np.arange(50), 5)
    effect = rng.normal(0, 0.4, 50)
    x = rng.normal(size=250)
    table = {"id": risk, "x": x, "n": rng.poisson(exposure * np.exp(effect[risk] + 0.2 * x))}
    results = cf.PoissonGLMM.from_formula("n ~ x", table, groups="id", exposure=exposure).fit()
    assert results.converged
    close(results.params[["x", "sigma2"]], [0.2, effect.var()], 2e-3)

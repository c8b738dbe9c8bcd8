"""The severity models, against numerical integration, simulation and statsmodels.

The tables have the policyholder id, the year, rating factors, the claim count v and the average
claim y. ``MODELS[name]`` simulates them, builds the model, and has the ``truth``.
``tables(name)`` gives five simulated years to fit on, and a sixth to price. ``fitted(name)`` is the
fit to the first table, and ``filed(name)`` is one with every parameter held at its true value.
``close(actual, expected, rtol, atol)`` asserts that two arrays agree.
"""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special, stats

import credfit as cf
from benchmarks.simulators import MODELS, predictor
from tests.helpers import (
    SEVERITY,
    check_derivatives,
    close,
    filed,
    fitted,
    for_models,
    likelihood_of,
    matches_draws,
    over_log_scale,
    recovers,
    tables,
)

POWERS = [1.0, 0.3, 0.0, -0.3]
# Each model with a random effect, and the changes to its true parameters
CASES = [("GammaGLMM", {}), ("MVGP", {}), *(("MVGB2", {"p": p}) for p in [2.0, *POWERS])]


def mean_one_gengamma(dispersion, p):
    """Return the generalized gamma with mean one, power p and shape 1 / (dispersion p^2).

    At p = 0 it is the lognormal whose log has the variance ``dispersion``.
    """
    if p == 0:
        return stats.lognorm(np.sqrt(dispersion), scale=np.exp(-dispersion / 2))
    shape = 1 / (dispersion * p * p)
    return stats.gengamma(shape, p, scale=1 / special.poch(shape, 1 / p))


def effect_prior(truth):
    """Return the prior of the random effect of MVGP, MVGB2 or GammaGLMM, told by its parameters."""
    if "k" in truth:
        return stats.invgamma(truth["k"] + 1, scale=truth["k"])
    if "p" in truth:
        return mean_one_gengamma(truth["t2"], -truth["p"])
    return mean_one_gengamma(truth["sigma2"], 0)


def relative_claim_distribution(truth, n):
    """Return the distribution of an average of n claims over its mean, given the effect."""
    dispersion = truth["phi"] if "phi" in truth else truth["s2"]
    return mean_one_gengamma(dispersion / n, truth.get("p", 1))


def log_likelihood(truth, rows):
    """Return the log-likelihood of one policyholder's rows, as a function of its effect."""
    n = rows["v"].to_numpy()[:, None]
    y = rows["y"].to_numpy()[:, None]
    prior_mean = np.exp(predictor(rows, truth)[:, None] + truth["gamma"] * n)
    relative_claim = relative_claim_distribution(truth, n)

    def at(effect):
        mean = prior_mean * effect
        return (relative_claim.logpdf(y / mean) - np.log(mean)).sum(axis=0)

    return at


@pytest.mark.parametrize(("name", "changes"), CASES)
def test_likelihood_and_premium_against_integration(name, changes):
    truth = MODELS[name].truth | changes
    rows = tables(name)[0].query("id <= 5 and v > 0")
    prior = effect_prior(truth)

    def log_integral(history, order):
        """Return log E[effect^order times the likelihood], by integrating over z = log(effect)."""
        log_density = log_likelihood(truth, history)

        def log_integrand(z):
            effect = np.exp(z)
            return log_density(effect) + prior.logpdf(effect) + (1 + order) * z

        return over_log_scale(log_integrand)

    histories = [history for _, history in rows.groupby("id")]
    logs = np.array([[log_integral(history, j) for j in range(3)] for history in histories])
    results = filed(name, rows, extra=changes)
    close(results.llf, logs[:, 0].sum(), 1e-10)
    mean, square = np.exp(logs[:, 1:] - logs[:, :1]).T
    close(results.explain_premium()["factor"], mean, 1e-8)
    close(results.random_effects, np.c_[mean, np.sqrt(square - mean**2)], 1e-6)
    renewals = rows.drop_duplicates("id").assign(year=2020)
    size = np.exp(predictor(renewals, truth) + 2 * truth["gamma"])
    variance = size**2 * (square * (1 + relative_claim_distribution(truth, 2).var()) - mean**2)
    close(results.get_distribution(renewals, counts=2).var(), variance, 1e-6)
    # The shortest interval has the same density at both ends.
    low, high = results.effect_interval(0.1)
    close(prior.cdf(high) - prior.cdf(low), 0.9)
    close(prior.pdf(low), prior.pdf(high), 1e-4)


@pytest.mark.parametrize(("name", "changes"), CASES)
def test_the_distribution_against_draws_from_the_posterior(name, changes):
    truth = MODELS[name].truth | changes
    rng = np.random.default_rng(1)
    train, test = (t.query("id == 2") for t in tables(name))
    effect = effect_prior(truth).rvs(400_000, random_state=rng)
    logs = log_likelihood(truth, train.query("v > 0"))(effect)
    # Rejection sampling turns the draws from the prior into draws from the posterior.
    effect = effect[np.log(rng.random(len(logs))) < logs - logs.max()]
    noise = relative_claim_distribution(truth, 2).rvs(len(effect), random_state=rng)
    draws = np.exp(predictor(test, truth) + 2 * truth["gamma"]) * (effect * noise)[:, None]
    matches_draws(filed(name, extra=changes).get_distribution(test, counts=2), draws)


@pytest.mark.parametrize("dependence", [False, True])
@pytest.mark.parametrize(("name", "changes"), [("GammaGLM", {}), ("MVGB2", {"p": 0.02}), *CASES])
def test_derivatives(name, changes, dependence):
    model = MODELS[name].build(tables(name)[0], dependence=dependence)
    check_derivatives(likelihood_of(model), MODELS[name].truth | changes)


@for_models(SEVERITY)
def test_derivatives_with_a_fixed_intercept(name):
    likelihood = likelihood_of(MODELS[name].build(tables(name)[0]), {"Intercept": 7.0})
    check_derivatives(likelihood, MODELS[name].truth)


@pytest.mark.parametrize("dependence", [False, True])
def test_the_glm_is_that_of_statsmodels(dependence):
    rows = tables("MVGP")[0].query("v > 0").astype({"zone": object})
    ours = MODELS["GammaGLM"].build(rows, dependence=dependence).fit()
    family = sm.families.Gamma(sm.families.links.Log())
    formula = "y ~ zone + x + v" if dependence else "y ~ zone + x"
    theirs = sm.GLM.from_formula(formula, rows, family=family, var_weights=rows["v"]).fit(tol=1e-13)
    phi = ours.params["phi"]
    close(ours.params.drop("phi"), theirs.params, 1e-6)
    close(ours.llf, theirs.llf_scaled(phi), 1e-12)
    information = -theirs.model.hessian(theirs.params, scale=phi, observed=True)
    close(ours.bse.drop("phi"), np.sqrt(np.diag(np.linalg.inv(information))), 1e-5)


@pytest.mark.parametrize("p", POWERS)
def test_mvgb2_converges_through_zero_and_is_never_below_mvgp(p):
    rows = MODELS["MVGB2"].simulate(2000, 5, seed=3, p=p)
    results = MODELS["MVGB2"].build(rows).fit()
    recovers(results, MODELS["MVGB2"].truth | {"p": p})
    assert results.llf >= MODELS["MVGP"].build(rows).fit().llf


@for_models(SEVERITY)
def test_a_large_portfolio_with_rare_claims_has_the_derivatives_of_its_parts(name):
    rows = MODELS[name].simulate(30_000, 3, seed=1).sample(frac=0.65, random_state=0)
    held = {"Intercept": 7.0, "x": 0.25}
    whole, *halves = (
        likelihood_of(MODELS[name].build(table), held)
        for table in (rows, rows[rows["id"] % 2 == 0], rows[rows["id"] % 2 == 1])
    )
    # Only the whole table is large enough for its policyholders with one row to be set apart.
    assert [len(likelihood.parts.parts[0]) for likelihood in (whole, *halves)] == [2, 1, 1]
    x = np.full(whole.n_coefficients + len(whole.structural.free), 0.1)
    actual = whole.derivatives(x)
    expected = halves[0].derivatives(x) + halves[1].derivatives(x)
    for member in ("value", "gradient", "hessian"):
        close(getattr(actual, member), getattr(expected, member), 1e-9)


def test_mvgb2_at_one_is_mvgp():
    train, test = tables("MVGP")
    results = MODELS["MVGB2"].build(train).fit(fixed={"p": 1})
    close(results.llf, fitted("MVGP").llf, 1e-11)
    close(results.derived_params, fitted("MVGP").params[["phi", "k"]], 1e-6)
    close(results.predict_premium(test), fitted("MVGP").predict_premium(test), 1e-6)


@pytest.mark.parametrize("held", [["phi"], ["k"], ["phi", "k"]])
def test_the_papers_parameters_can_be_fixed(held):
    free = fitted("MVGB2")
    model = MODELS["MVGB2"].build(tables("MVGB2")[0])
    close(model.fit(fixed=free.derived_params[held]).params, free.params, 1e-5)
    moved = model.fit(fixed=1.5 * free.derived_params[held])
    close(moved.derived_params[held], 1.5 * free.derived_params[held])
    assert moved.llf < free.llf


def test_equal_amounts_stop_p_at_its_limit():
    rows = tables("MVGB2")[0].assign(v=1, y=lambda t: np.clip(t["y"], 50, 400))
    with pytest.warns(cf.BoundaryWarning) as raised:
        results = cf.MVGB2.from_formula("y ~ 1", rows.query("y > 50"), groups="id").fit()
    assert results.params["p"] == 25 and "p" in results.boundary
    assert any("equal amounts" in str(w.message) for w in raised)
    assert np.isfinite(results.predict_premium()).all()


@for_models(["GammaGLMM", "MVGP"])
def test_an_under_dispersed_portfolio_is_the_glm(name):
    rows = tables(name)[0].assign(v=1, y=lambda t: 100.0 * (1 + (t["year"] + t["id"]) % 5))
    with pytest.warns(cf.BoundaryWarning):
        results = MODELS[name].build(rows, dependence=False).fit()
    glm = MODELS["GammaGLM"].build(rows, dependence=False).fit()
    close(results.llf, glm.llf, 1e-12)
    close(results.params[glm.params.index], glm.params, 1e-6, 1e-9)
    close(results.predict_premium(), glm.predict_premium(), 1e-7)


def test_an_infinite_mean_in_real_claims_is_refused(data_folder):
    claims = pd.read_csv(data_folder / "lgpif_claims.csv").query("Year == 2010")
    model = cf.MVGP.from_formula("Claim ~ 1", claims, groups=np.arange(len(claims)))
    with pytest.raises(cf.FitError, match=r"k \+ 1 is 0.847.*Cap the large losses.*fix k"):
        model.fit()


@for_models(["MVGP", "MVGB2"])
def test_an_infinite_mean_in_a_simulated_portfolio(name):
    rows = tables(name)[0]
    rng = np.random.default_rng(0)
    rows["y"] = rng.exponential(size=len(rows)) / rng.gamma(0.6, size=301)[rows["id"]]
    with pytest.raises(cf.FitError, match="infinite mean"):
        MODELS[name].build(rows.assign(v=1), dependence=False).fit()


def test_an_infinite_variance_is_reported():
    newcomer = tables("MVGP")[1].head(2).assign(id=[1, 9999])
    law = filed("MVGP", extra={"k": 0.9}).get_distribution(newcomer)
    assert np.isfinite(law.var()).tolist() == [True, False] and np.isfinite(law.tvar(0.99)).all()


@for_models(SEVERITY)
def test_the_future_count_is_never_read(name):
    results, test = fitted(name), tables(name)[1]
    single = results.predict_premium(test.drop(columns="v"))
    close(results.predict_premium(test.assign(v=7)), single, 0)
    close(results.predict_premium(test, counts=3), single * np.exp(2 * results.params["gamma"]))


def test_the_summary_recommends_cluster_errors_for_a_heavy_tail():
    results = MODELS["GammaGLM"].build(MODELS["MVGP"].simulate(500, seed=1, k=1.0)).fit()
    text = " ".join(str(results.summary()).split())
    phi = results.params["phi"]
    pearson = phi * (results.resid_pearson**2).sum() / results.df_resid
    assert f"is {pearson:.4g}, against {phi:.4g}" in text and "cov_type='cluster'" in text
    assert f"about {np.sqrt(pearson / phi):.1f} times" in text
    assert "cluster" not in str(fitted("GammaGLM").summary())


@pytest.mark.parametrize("p", [1e-7, 1.2e-6, -2e-5, 9e-5, -1.1e-4, 1e-3])
def test_the_distribution_is_smooth_through_the_lognormal(p):
    model = cf.MVGB2.from_formula("a ~ 1", {"id": [1, 1], "a": [100.0, 200.0]}, groups="id")

    def figures(power):
        results = model.fit(fixed={"Intercept": 5, "s2": 0.07, "t2": 0.03, "p": power})
        law = results.get_distribution({"id": [1, 9]})
        return np.r_[law.ppf(0.99), law.limited_mean(200), results.effect_interval()]

    close(figures(0)[1], np.exp(4.95 + stats.norm.ppf(0.99) * 0.1**0.5))
    # Near p = 0 the figures must be linear in p, with the slope of a central difference.
    expected = figures(0) + p * (figures(0.002) - figures(-0.002)) / 0.004
    close(figures(p)[:4], expected[:4], 1e-7)
    close(np.diff(figures(p)[4:]), np.diff(expected[4:]), 1e-7)  # the length is what is minimised


def test_a_start_at_an_infinite_mean_is_not_the_best_fit():
    results = MODELS["MVGB2"].build(tables("MVGB2")[0]).fit(start_params={"p": -3})
    close(results.params, fitted("MVGB2").params, 1e-6)


def test_the_average_of_many_claims_under_a_lognormal_effect():
    """Given the effect, that average is far narrower than the effect's own law."""
    table = {"y": [1.0, 2.0], "n": 1, "id": 1}
    model = cf.GammaGLMM.from_formula("y ~ 1", table, groups="id", counts="n")
    results = model.fit(fixed={"Intercept": 0, "phi": 1, "sigma2": 0.5})
    law = results.get_distribution({"id": [2, 1]}, counts=2000)
    effect = mean_one_gengamma(
        0.5, 0
    )  # The first id is a new customer, so its effect has the prior.
    averages = stats.gamma(2000, scale=1 / 2000)
    expected = averages.expect(lambda a: effect.cdf(1.3 / a), lb=0.8, ub=1.2)
    close(law.cdf(1.3)[0], expected, 1e-7)

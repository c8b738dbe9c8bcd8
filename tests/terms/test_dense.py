"""Penalised fits against the dense algebra of their definition."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import credfit as cf
from benchmarks.simulators import MODELS, TERMS, WITH_TERMS
from credfit.estimation.terms import glm_bias
from credfit.estimation.terms import information as level_information
from credfit.estimation.terms.pearson import PearsonDispersion
from tests.helpers import allowing, caught, close, for_models
from tests.terms.dense import Dense, bends, in_mvnb, mode, negative_binomial, splines

MIXED = [name for name in WITH_TERMS if not name.endswith("GLM")]


def test_crossed_and_nested_terms_and_a_curve():
    table = MODELS["MVNB"].simulate_terms(500, 5, levels=8, variance=0.2)
    table["pair"] = table["zone"] + table["postcode"].astype(str)
    formula = "y ~ s(age, k=7) + x + (1 | zone/postcode)"
    results, dense, b, cov = in_mvnb(table, formula, ["zone", "pair", (7, "age")], fixed={"r": 2})
    terms = results.terms
    assert terms["levels"].to_dict() == {"1 | zone": 3, "1 | zone:postcode": 24, "s(age)": 7}
    close(dense.schall(b, cov, terms["variance"]), terms[["edf", "variance"]].T, 1e-3)
    close([results.fe_params, results.bse.iloc[:2]], [b[:2], np.diag(cov)[:2] ** 0.5], 1e-4)
    close(results.predict(table), table["v"] * np.exp(dense.x @ b), 1e-6)
    close(results.llf, negative_binomial(dense.x, table, b, 2)[0], 1e-8)
    errors = results.predict(table) * np.sqrt(np.sum(dense.x @ cov * dense.x, axis=1))
    close(results.get_prediction(table).se_mean, errors, 1e-4)
    k = 2 + 1 + terms["edf"].sum()
    close([results.df_model, results.df_resid], [k - 1, 2500 - k])
    held = results.model.fit(fixed=results.structural_params)
    close(held.aic, 2 * (k - results.llf))  # Only an estimated variance has an allowance.
    pairs, j = results.term_effects("(1|zone:postcode)"), dense.places[1]
    totals, variance = table.groupby(["zone", "postcode"])[["v", "y"]].sum(), np.diag(cov)[j]
    z = 1 - variance / terms["variance"].iloc[1]
    assert pairs.index.equals(totals.index) and pairs.index.names == ["zone", "postcode"]
    close(pairs, np.c_[b[j], variance**0.5, np.exp(b[j]), z, totals], 1e-4, 1e-6)
    ages, j = results.term_effects("s(age, k=7)"), dense.places[2]
    rows = splines(table["age"], 7, ages.index) @ dense.bases[2]
    assert ages.index.tolist() == sorted(set(table["age"]))
    close(
        ages[["effect", "sd"]].T, [rows @ b[j], np.diag(rows @ cov[j, j] @ rows.T) ** 0.5], 0, 1e-5
    )


def test_a_surface_and_the_sandwich():
    table = MODELS["MVNB"].simulate_terms(500, 5, levels=8)
    table = table.assign(u=np.sin(table["id"]), terms=0.0)
    table["y"] = np.random.default_rng(0).poisson(np.exp(np.sin(table["age"] / 9 + 2 * table["u"])))
    options = {"fixed": {"r": 5}, "cov_type": "cluster"}
    results, dense, b, cov = in_mvnb(table, "y ~ x + s(age, u, k=5)", [(5, "age", "u")], **options)
    close(
        dense.schall(b, cov, results.terms["variance"]), results.terms[["edf", "variance"]].T, 1e-3
    )
    close(results.predict(table), table["v"] * np.exp(dense.x @ b), 1e-6)
    scores = negative_binomial(dense.x, table, b, 5)[1]
    meat = 500 / 499 * 2499 / 2498 * scores.T @ scores + dense.penalty(results.terms["variance"])
    close(results.cov_params().iloc[:2, :2], (cov @ meat @ cov)[:2, :2], 1e-3)
    grid = results.term_effects("s(age, u)")["relativity"].iloc[::97].reset_index()
    base = np.exp(results.params["Intercept"])
    close(results.predict(grid.assign(x=0, v=1)), base * grid["relativity"])


def test_a_large_term_is_eliminated_exactly_with_its_movers():
    table = MODELS["MVNB"].simulate_terms(700, 3, levels=400, variance=0.3)
    results, dense, b, cov = in_mvnb(table, "y ~ x + (1 | postcode)", ["postcode"], fixed={"r": 2})
    levels = results.term_effects("postcode")
    assert len(levels) > 200 and table.groupby("id")["postcode"].nunique().max() > 1
    close(levels["effect"], b[2:], 0, 1e-5)
    close(levels["sd"], np.diag(cov)[2:] ** 0.5, 1e-4)
    close(
        dense.schall(b, cov, results.terms["variance"]), results.terms[["edf", "variance"]].T, 1e-3
    )
    rows = table.head(50).assign(postcode=lambda t: t["postcode"].where(t.index > 4, -1))
    x = dense.x[:50] * ((rows["postcode"].to_numpy()[:, None] >= 0) | (np.arange(len(b)) < 2))
    new = (rows["postcode"] < 0) * results.params.iloc[-1]
    errors = results.predict(rows) * np.sqrt(np.sum(x @ cov * x, axis=1) + new)
    close(results.get_prediction(rows).se_mean, errors, 1e-4)


def test_a_fleet_over_many_levels_is_exact():
    table = MODELS["MVNB"].simulate_terms(300, 3, levels=90, variance=0.3)
    table["id"] = table["id"].where(table["id"] >= 200, table["id"] % 2)
    assert table.groupby("id")["postcode"].nunique().max() > 40
    formula, options = "y ~ x + (1 | postcode) + s(age, k=5)", {"fixed": {"r": 2}}
    options["fixed"]["var(s(age))"] = 0.1
    results, dense, b, cov = in_mvnb(table, formula, ["postcode", (5, "age")], **options)
    levels = dense.places[0]
    expected = np.c_[b[levels], np.diag(cov)[levels] ** 0.5]
    close(results.term_effects("postcode")[["effect", "sd"]], expected, 1e-4, 1e-6)
    close(dense.schall(b, cov, results.terms["variance"])[0], results.terms["edf"], 1e-4)


@for_models(["DynamicMVNB", "MVGB2"])
def test_a_fleet_gives_the_same_fit_as_an_update_and_as_pairs(name, monkeypatch):
    """These two models have several sums for a policyholder, and so updates of a higher rank."""
    table = MODELS[name].simulate_terms(300, 4, levels=90, variance=0.3)
    table["id"] = table["id"].where(table["id"] >= 200, table["id"] % 2)
    model = MODELS[name].build(table, "y ~ x + (1 | postcode)")
    held = {key: value for key, value in MODELS[name].truth.items() if key in ("r", "delta", "p")}
    with caught():
        as_update = model.fit(fixed=held, cov_type="cluster")
        monkeypatch.setattr("credfit.numerics.term_products._MAX_LEVELS_TO_PAIR", 10_000)
        as_pairs = model.fit(fixed=held, cov_type="cluster")
    assert len(as_update._fit.estimates.joint.terms.precision.levels._block.signs) >= 2
    close([as_update.params, as_update.bse], [as_pairs.params, as_pairs.bse], 1e-5)
    close(as_update.term_effects("postcode"), as_pairs.term_effects("postcode"), 1e-5, 1e-7)


def test_levels_that_movers_tangle_keep_their_mode(monkeypatch):
    table = MODELS["MVNB"].simulate_terms(1500, 4, levels=60, variance=0.3)
    model = MODELS["MVNB"].build(table, "y ~ x + (1 | postcode)")
    exact = model.fit()
    monkeypatch.setattr(level_information, "_MAX_TANGLE", 10)
    monkeypatch.setattr(level_information, "_SMALL_DENSE_PART", 10)
    tangled = model.fit()
    assert tangled._fit.estimates.joint.terms.precision.levels._block.weak_links is not None
    close([tangled.params, tangled.bse], [exact.params, exact.bse], 1e-3)
    close(tangled.term_effects("postcode"), exact.term_effects("postcode"), 1e-3, 1e-5)


def test_r_maximises_the_laplace_approximation_beside_thin_levels():
    table = MODELS["MVNB"].simulate_terms(240, 5, levels=120, variance=0.3)
    held = {"var(1 | postcode)": 0.3}
    results, dense, b, _ = in_mvnb(table, "y ~ x + (1 | postcode)", ["postcode"], fixed=held)
    penalty = dense.penalty([0.3])

    def laplace(log_r):
        def derivatives(b):
            _, scores, information = negative_binomial(dense.x, table, b, np.exp(log_r))
            return scores.sum(axis=0), information

        b = mode(dense, derivatives, [0.3], results.fe_params)[0]
        llf, _, information = negative_binomial(dense.x, table, b, np.exp(log_r))
        log_determinant = np.linalg.slogdet((information + penalty)[2:, 2:])[1]
        return llf - b @ penalty @ b / 2 - log_determinant / 2

    r = results.params["r"]
    below, top, above = (laplace(np.log(r) + step) for step in (-0.01, 0.0, 0.01))
    error = 0.01 / np.sqrt(2 * top - below - above)
    assert abs(above - below) / 0.02 * error < 2e-3  # the distance to the top, in standard errors
    # The fit's curvature leaves out that the path of the mode is bent.
    close(results.bse["r"] / r, error, 0.03)
    close(results.llf, negative_binomial(dense.x, table, b, r)[0], 1e-8)


def test_the_allowance_of_aic_is_that_of_wood_pya_and_saefken():
    table = MODELS["PoissonGLM"].simulate_terms(400, 5, levels=25, variance=0.1)
    results = MODELS["PoissonGLM"].build(table, "y ~ x + (1 | postcode)").fit()
    dense, (variance,) = Dense(table, ["postcode"]), results.terms["variance"]
    b = np.r_[results.fe_params, results.term_effects("postcode")["effect"]]
    information = (dense.x.T * results.predict(table).to_numpy()) @ dense.x
    right = information @ b + dense.penalty([variance]) @ b
    # These are the information and the score of the levels, with the other columns taken out.
    regression = np.linalg.solve(information[:2, :2], information[:2, 2:]).T
    information = information[2:, 2:] - regression @ information[:2, 2:]
    right = right[2:] - regression @ right[:2]

    def at(log_ratio):
        """The restricted log-likelihood, the mode, and the root of the posterior covariance."""
        scaled_variance = variance * np.exp(log_ratio)
        cov = np.linalg.inv(information + np.eye(len(right)) / scaled_variance)
        restricted = right @ cov @ right + np.linalg.slogdet(cov / scaled_variance)[1]
        return restricted / 2, cov @ right, linalg.sqrtm(cov)

    below, top, above = at(-1e-3), at(0.0), at(1e-3)
    of_log_variance = 1e-6 / (2 * top[0] - below[0] - above[0])
    mode_slope, root_slope = ((above[i] - below[i]) / 2e-3 for i in (1, 2))
    added = np.outer(mode_slope, mode_slope) + root_slope @ root_slope
    allowance = of_log_variance * np.trace(added @ information)
    close(results.aic / 2 + results.llf - 2 - results.terms["edf"].item(), allowance, 1e-3)
    close(results.bse.iloc[-1], variance * of_log_variance**0.5, 1e-3)


def test_the_allowance_vanishes_with_a_term_of_noise():
    """It may not exceed trace(F - F F), which for m equal levels is edf (1 - edf / (m - 1))."""
    counts = np.r_[np.full(13, 90), np.full(13, 110)]
    table = pd.DataFrame({"y": counts, "zone": range(26)})
    results = cf.PoissonGLM.from_formula("y ~ (1 | zone)", table).fit()
    edf = results.terms["edf"].item()
    assert 0.5 < edf < 1.5
    close(results.aic / 2 + results.llf - 1 - edf, edf * (1 - edf / 25), 1e-3)


@pytest.mark.parametrize("name", ["GammaGLM", "TweedieGLM"])
def test_a_glm_shrinks_under_the_leave_one_out_pearson_phi(name):
    table = MODELS[name].simulate_terms(600, 5, levels=40, variance=0.3).query("v > 0")
    table["y"] *= np.random.default_rng(0).lognormal(0.0, 0.7, len(table))
    volume = "counts" if name == "GammaGLM" else "weights"
    if volume == "weights":  # The simulated response is a total.
        table["y"] /= table["v"]
    build = getattr(cf, name).from_formula
    with allowing("do not add up"):
        results = build("y ~ x + (1 | postcode)", table, **{volume: "v"}).fit()
    dense, weights, y = Dense(table, ["postcode"]), table["v"].to_numpy(), table["y"].to_numpy()
    power, (variance,) = results.params.get("power", 2.0), results.terms["variance"]

    def slopes_and_information(b):
        mean = np.exp(dense.x @ b)
        actual, expected = weights * y * mean ** (1 - power), weights * mean ** (2 - power)
        return actual - expected, (power - 1) * actual + (2 - power) * expected

    def derivatives(b):
        slopes, information = slopes_and_information(b)
        return dense.x.T @ slopes / pearson, (dense.x.T * information) @ dense.x / pearson

    pearson = results.params["phi"]
    for _ in range(12):
        b, cov = mode(dense, derivatives, [variance], results.fe_params)
        slopes, information = slopes_and_information(b)
        of_level = pd.Series(information).groupby(table["postcode"].to_numpy()).transform("sum")
        without_row = np.exp(dense.x @ b - slopes / (of_level - information + pearson / variance))
        pearson = np.mean(weights * (y - without_row) ** 2 / without_row**power)
    close(dense.schall(b, cov, [variance]), results.terms[["edf", "variance"]].T, 1e-3)
    close(results.fe_params, b[:2], 1e-4)
    # The error of the power adds a little to that of the coefficients.
    close(results.bse.iloc[:2], np.diag(cov)[:2] ** 0.5, 1e-3 if name == "GammaGLM" else 1e-2)
    with allowing("do not add up"):
        at_mode = build("y ~ 0", table.assign(eta=dense.x @ b), offset="eta", **{volume: "v"}).fit()
    close(results.llf, at_mode.llf, 1e-6)
    close(results.structural_params.iloc[:-1], at_mode.params, 1e-4)
    if name == "GammaGLM":
        # The Laplace term's slope in log(phi) is half the edf with the coefficients held.
        edf = np.sum(variance * of_level / (pearson + variance * of_level) * information / of_level)
        error = at_mode.bse["phi"] / at_mode.params["phi"]
        widening = stats.foldnorm(edf / 2 * error).ppf(0.95) / stats.norm.ppf(0.975)
        assert widening > 1.05
        close(results.bse["phi"], widening * at_mode.bse["phi"], 1e-2)
    text = " ".join(str(results.summary()).split())
    assert f"{pearson / at_mode.params['phi']:.3g} times phi" in text and "Method: PQL " in text


def test_the_error_of_a_glms_variance_allows_for_its_bias(monkeypatch):
    """The bias is the change of the variance in a refit under Pearson's usual phi."""
    table = MODELS["GammaGLM"].simulate_terms(1500, 4, levels=500).query("v > 0")
    model = cf.GammaGLM.from_formula("y ~ x + (1 | postcode)", table, counts="v")
    results = model.fit()
    monkeypatch.setattr(glm_bias, "_widening", np.ones_like)
    variance, error = results.params.iloc[-1], model.fit().bse.iloc[-1]
    usual = (results.resid_pearson**2).sum() / (len(table) - (results.aic / 2 + results.llf))
    monkeypatch.setattr(PearsonDispersion, "update", lambda *_: usual)
    bias = (variance - model.fit().params.iloc[-1]) / error
    widening = stats.foldnorm(abs(bias)).ppf(0.95) / stats.norm.ppf(0.975)
    assert widening > 1.2
    close(results.bse.iloc[-1], widening * error, 0.05)  # The fit has the bias to first order.


@for_models(MIXED)
def test_every_mixed_model_against_itself_with_the_terms_as_plain_columns(name):
    case, table = MODELS[name], MODELS[name].simulate_terms(600, 5, seed=4, levels=6, variance=0.3)
    table["y"] *= 1 if case.role == "exposure" else np.exp(np.sin(table["age"] / 8) / 2)
    results = case.build(table, "y ~ x + (1 | postcode) + s(age, k=5)").fit()
    dense, structural = Dense(table, ["postcode", (5, "age")]), results.structural_params.iloc[:-2]
    assert "Method: PQL, Laplace" in " ".join(str(results.summary()).split())
    known = np.r_[results.fe_params, results.term_effects("postcode")["effect"]]
    curve = np.log(results.predict(table.assign(v=1))) - dense.x[:, :8] @ known
    curve -= structural.get("gamma", 0.0)
    b = np.r_[known, np.linalg.lstsq(dense.x[:, 8:], curve, rcond=None)[0], structural]
    # In the model with plain columns, the first level goes into the intercept.
    merged = np.delete(np.eye(len(b)), 2, axis=0)
    merged[0, 2], merged[2:7, 2] = 1, -1
    columns = {f"c{j}": column for j, column in enumerate(np.delete(dense.x, [0, 2], axis=1).T)}
    model = case.build(table.assign(**columns), f"y ~ {'+'.join(columns)}")
    penalty = dense.penalty(results.terms["variance"], len(structural))

    def plain_fit_at(b):
        with caught():
            return model.fit(start_params=merged @ b, maxiter=0)

    def information_at(b):
        return merged.T @ np.linalg.inv(plain_fit_at(b).cov_params()) @ merged + penalty

    def llf_at(b):
        with caught():
            return model.fit(fixed=merged @ b).llf

    information = information_at(b)
    score = np.array([(llf_at(b + h) - llf_at(b - h)) / 2e-4 for h in 1e-4 * np.eye(len(b))])
    # The Laplace term has the levels and the bent part of the curve, and follows the mode.
    bent = np.linalg.eigh(bends(5))[1][:, 2:]
    bent -= splines(table["age"], 5)[table["v"] > 0].mean(axis=0) @ bent
    penalised = linalg.block_diag(np.eye(6), dense.bases[1].T @ bent)
    for i in range(12, len(b)):
        path = np.eye(len(b))[i]
        path[:12] = -np.linalg.solve(information[:12, :12], information[:12, i])
        below, above = (information_at(b + h * path)[2:12, 2:12] for h in (-1e-3, 1e-3))
        below, above = (np.linalg.slogdet(penalised.T @ h @ penalised)[1] for h in (below, above))
        score[i] -= (above - below) / 2e-3 / 2

    cov, shown = np.linalg.inv(information), np.r_[:2, 12 : len(b)]
    close(llf_at(b), results.llf, 1e-9)
    close(cov @ (score - penalty @ b) / np.diag(cov) ** 0.5, 0, 0, 1e-3)
    # With six levels, the Laplace term and the variances add little to the standard errors.
    close(results.bse.iloc[:-2], np.diag(cov)[shown] ** 0.5, 2e-2)
    given = np.linalg.inv(information[:12, :12])
    close(
        dense.schall(b, given, results.terms["variance"]),
        results.terms[["edf", "variance"]].T,
        2e-3,
    )
    renewals = table.assign(year=2020, **columns)
    close(results.predict_premium(renewals), plain_fit_at(b).predict_premium(renewals), 1e-7)


@pytest.mark.parametrize("name", ["PoissonGLM", "GammaGLM"])
def test_a_large_table_with_continuous_inputs_ends_at_the_dense_mode(name):
    """Such a fit starts from a subsample, and has a row of splines for each row of the table."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.random((70_000, 3)), columns=["x", "a", "b"]).assign(v=1.0)
    mean = np.exp(np.sin(5 * table["a"]) + np.cos(4 * table["b"]))
    table["y"] = rng.poisson(mean) if name == "PoissonGLM" else rng.gamma(2.0, mean / 2)
    results = getattr(cf, name).from_formula("y ~ x + s(a, k=6) + s(b, k=5)", table).fit()
    dense, y = Dense(table, [(6, "a"), (5, "b")]), table["y"].to_numpy()
    # With so many rows, leaving one out hardly changes Pearson's phi.
    phi = 1.0 if name == "PoissonGLM" else np.mean((y / results.fittedvalues - 1) ** 2)

    def derivatives(b):
        fitted = np.exp(dense.x @ b)
        slopes, weights = (y - fitted, fitted) if phi == 1 else (y / fitted - 1, y / fitted)
        return dense.x.T @ slopes / phi, (dense.x.T * weights) @ dense.x / phi

    variances = results.terms["variance"]
    b, cov = mode(dense, derivatives, variances, results.fe_params)
    close(results.fittedvalues, np.exp(dense.x @ b), 1e-5)
    close(dense.schall(b, cov, variances), results.terms[["edf", "variance"]].T, 1e-3)
    close(results.bse.iloc[:2], np.diag(cov)[:2] ** 0.5, 1e-3)


def test_the_interval_of_a_variance_is_that_of_a_sum_of_squares():
    """Equal levels make a one-way analysis of variance, whose sum of squares is chi-squared."""
    counts = np.resize([880, 950, 1000, 1050, 1120], 200) // 10
    table = pd.DataFrame({"y": counts + np.resize([8, -8], 200), "zone": range(200)})
    results = cf.PoissonGLM.from_formula("y ~ (1 | zone)", table).fit()
    noise = 1 / table["y"].mean()
    total = results.params.iloc[-1] + noise
    assert 0.2 < 1 - noise / total < 0.4
    exact = total * 199 / stats.chi2(199).ppf([0.975, 0.025]) - noise
    close(results.conf_int().iloc[-1], exact, 0, 0.02 * noise)


def test_the_error_of_a_variance_is_that_of_a_sample_of_well_known_levels():
    table = MODELS["PoissonGLM"].simulate_terms(400, 5, levels=40, Intercept=8.0)
    results = MODELS["PoissonGLM"].build(table, TERMS).fit(fixed={"var(s(age))": 0.1})
    effects = results.term_effects("postcode")["effect"]
    close(results.params.iloc[-2], effects.var(), 1e-3)
    close(results.bse.iloc[-2], effects.var() * np.sqrt(2 / (len(effects) - 1)), 1e-3)


@for_models(WITH_TERMS)
@pytest.mark.parametrize("fixed", [{}, {"var(1 | twin)": 0.0, "var(s(u))": 0.0}])
def test_terms_that_explain_nothing_leave_the_fit_without_them(name, fixed):
    half = MODELS[name].simulate(150, 5, seed=1)
    table = pd.concat([half.assign(id=half["id"] + 150 * j, twin=j, u=j) for j in range(5)])
    with allowing("boundary"):
        results = MODELS[name].build(table, "y ~ x + (1 | twin) + s(u)").fit(fixed=fixed)
    expected = MODELS[name].build(table, "y ~ x + u").fit()
    assert results.boundary == ([] if fixed else ["var(1 | twin)", "var(s(u))"])
    assert results.converged and not results.terms[["variance", "edf"]].any(axis=None)
    close([results.llf, results.aic], [expected.llf, expected.aic], 1e-9)
    close(
        results.predict_premium(table.assign(year=2020)),
        expected.predict_premium(table.assign(year=2020)),
        1e-5,
    )
    assert results.term_effects("twin")[["effect", "sd", "z"]].eq(0).all(axis=None)

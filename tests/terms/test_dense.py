"""Penalised fits against the dense algebra of their definition."""

import numpy as np
import pandas as pd
import pytest
from scipy import interpolate, linalg, special, stats

import credfit as cf
from benchmarks.simulators import MODELS, TERMS, WITH_TERMS
from tests.helpers import allowing, caught, close, for_models


def splines(x, k, at=None):
    knots = x.min() + np.arange(-3, k + 1) * (x.max() - x.min()) / (k - 3)
    return interpolate.BSpline(knots, np.eye(k), 3)(np.asarray(x if at is None else at, float))


def bends(k):
    return np.diff(np.eye(k), 2, axis=0).T @ np.diff(np.eye(k), 2, axis=0)


class Dense:
    """The columns of ``y ~ x`` and of some terms. A smooth's columns add up to zero."""

    def __init__(self, table, terms):
        blocks, self.penalties, self.bases = [np.c_[np.ones(len(table)), table["x"]]], [], []
        for term in terms:
            if isinstance(term, str):
                columns = pd.get_dummies(table[term], dtype=float).to_numpy()
                penalty = basis = np.eye(columns.shape[1])
            else:
                k, *names = term
                columns, penalty = splines(table[names[0]], k), bends(k)
                if len(names) == 2:
                    other = splines(table[names[1]], k)
                    columns = (columns[:, :, None] * other[:, None]).reshape(len(table), -1)
                    penalty = np.kron(penalty, np.eye(k)) + np.kron(np.eye(k), penalty)
                basis = linalg.null_space(columns[table["v"] > 0].mean(axis=0)[None])
            blocks.append(columns @ basis)
            self.penalties.append(basis.T @ penalty @ basis)
            self.bases.append(basis)
        ends = np.cumsum([block.shape[1] for block in blocks])
        self.x, self.places = np.hstack(blocks), [*map(slice, ends[:-1], ends[1:])]

    def penalty(self, variances, structural=0):
        parts = [s / v for s, v in zip(self.penalties, variances, strict=True)]
        return linalg.block_diag(np.zeros((2, 2)), *parts, np.zeros((structural,) * 2))

    def schall(self, b, cov, variances):
        """Each term's degrees of freedom, and its variance after one update."""
        terms = list(zip(self.penalties, self.places, variances, strict=True))
        edf = [np.linalg.matrix_rank(s) - np.trace(cov[j, j] @ s) / v for s, j, v in terms]
        return np.array(edf), np.array([b[j] @ s @ b[j] for s, j, _ in terms]) / edf


def negative_binomial(x, table, b, r):
    """MVNB's log-likelihood, each policyholder's score in b, and the information."""
    nu, group = table["v"].to_numpy() * np.exp(x @ b), pd.get_dummies(table["id"], dtype=float).T
    y, group = table["y"].to_numpy(), group.to_numpy()
    n, total, slopes = group @ y, group @ nu, group @ (nu[:, None] * x)
    mixing = (
        special.gammaln(r + n) - special.gammaln(r) + r * np.log(r) - (r + n) * np.log(r + total)
    )
    llf, factor = (stats.poisson.logpmf(y, nu) + nu).sum() + mixing.sum(), (r + n) / (r + total)
    within = (x.T * nu * (factor @ group)) @ x - (slopes.T * factor / (r + total)) @ slopes
    return llf, group @ (y[:, None] * x) - factor[:, None] * slopes, within


def mode(dense, derivatives, variances, start):
    b, penalty = np.r_[start, np.zeros(dense.x.shape[1] - 2)], dense.penalty(variances)
    for _ in range(25):
        score, information = derivatives(b)
        b = b + np.linalg.solve(information + penalty, score - penalty @ b)
    return b, np.linalg.inv(information + penalty)


def in_mvnb(table, formula, terms, **options):
    results = MODELS["MVNB"].build(table, formula).fit(**options)
    dense, r, variances = Dense(table, terms), results.params["r"], results.terms["variance"]

    def derivatives(b):
        _, scores, information = negative_binomial(dense.x, table, b, r)
        return scores.sum(axis=0), information

    return results, dense, *mode(dense, derivatives, variances, results.fe_params)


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
    close(
        [results.aic, results.df_model, results.df_resid], [2 * (k - results.llf), k - 1, 2500 - k]
    )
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


def test_a_large_term_is_eliminated_and_movers_are_in_its_mode():
    table = MODELS["MVNB"].simulate_terms(1000, 4, levels=130, variance=0.3)
    results, dense, b, cov = in_mvnb(table, "y ~ x + (1 | postcode)", ["postcode"])
    levels, (llf, *_) = results.term_effects("postcode"), negative_binomial(dense.x, table, b, 1)
    close(levels["effect"], b[2:], 0, 1e-5)
    close(levels["sd"], np.diag(cov)[2:] ** 0.5, 2e-3)
    close(
        dense.schall(b, cov, results.terms["variance"]), results.terms[["edf", "variance"]].T, 1e-3
    )
    rows = table.head(50).assign(postcode=lambda t: t["postcode"].where(t.index > 4, -1))
    x = dense.x[:50] * ((rows["postcode"].to_numpy()[:, None] >= 0) | (np.arange(len(b)) < 2))
    new = (rows["postcode"] < 0) * results.params.iloc[-1]
    errors = results.predict(rows) * np.sqrt(np.sum(x @ cov * x, axis=1) + new)
    close(results.get_prediction(rows).se_mean, errors, 5e-3)
    r = results.params["r"] * np.array([0.999, 1, 1.001])
    below, llf, above = (negative_binomial(dense.x, table, b, value)[0] for value in r)
    close(llf, results.llf, 1e-8)
    assert abs(above - below) < 1e-6 < llf - above


def test_the_gamma_glm_shrinks_under_pearsons_phi():
    table = MODELS["GammaGLMM"].simulate_terms(600, 5, levels=10, sigma2=1.0).query("v > 0")
    results = cf.GammaGLM.from_formula("y ~ x + (1 | postcode)", table, counts="v").fit()
    dense, n, y = Dense(table, ["postcode"]), table["v"].to_numpy(), table["y"].to_numpy()
    pearson = np.mean(n * (y / results.fittedvalues - 1) ** 2)

    def derivatives(b):
        ratio = y / np.exp(dense.x @ b)
        return dense.x.T @ (n * (ratio - 1)) / pearson, (dense.x.T * n * ratio) @ dense.x / pearson

    b, cov = mode(dense, derivatives, results.terms["variance"], results.fe_params)
    close(
        dense.schall(b, cov, results.terms["variance"]), results.terms[["edf", "variance"]].T, 1e-3
    )
    close([results.fe_params, results.bse.iloc[:2]], [b[:2], np.diag(cov)[:2] ** 0.5], 1e-4)
    at_mode = table.assign(eta=dense.x @ b)
    expected = cf.GammaGLM.from_formula("y ~ 0", at_mode, counts="v", offset="eta").fit()
    close([results.llf, results.params["phi"]], [expected.llf, expected.params["phi"]], 1e-6)
    close(results.bse["phi"], expected.bse["phi"], 1e-2)
    assert f"{pearson / expected.params['phi']:.3g} times" in str(results.summary())


@for_models([name for name in WITH_TERMS if name != "GammaGLM"])
def test_every_model_against_itself_with_the_terms_as_plain_columns(name):
    case, table = MODELS[name], MODELS[name].simulate_terms(600, 5, seed=4, levels=6, variance=0.3)
    table["y"] *= 1 if name in WITH_TERMS[:4] else np.exp(np.sin(table["age"] / 8) / 2)
    results = case.build(table, "y ~ x + (1 | postcode) + s(age, k=5)").fit()
    dense, own = Dense(table, ["postcode", (5, "age")]), results.structural_params.iloc[:-2]
    levels = results.term_effects("postcode")["effect"]
    rest = np.log(results.predict(table.assign(v=1))) - dense.x[:, :8] @ [
        *results.fe_params,
        *levels,
    ]
    rest -= own.get("gamma", 0.0)
    b = np.r_[results.fe_params, levels, np.linalg.lstsq(dense.x[:, 8:], rest, rcond=None)[0], own]
    # The first level goes into the intercept.
    merged = np.delete(np.eye(len(b)), 2, axis=0)
    merged[0, 2], merged[2:7, 2] = 1, -1
    columns = {f"c{j}": column for j, column in enumerate(np.delete(dense.x, [0, 2], axis=1).T)}
    model, at = case.build(table.assign(**columns), f"y ~ {'+'.join(columns)}"), merged @ b
    with caught():
        there = model.fit(start_params=at, maxiter=0)
        moves = [1e-4 * merged @ step for step in np.eye(len(b))]
        score = [(model.fit(fixed=at + m).llf - model.fit(fixed=at - m).llf) / 2e-4 for m in moves]
    penalty = dense.penalty(results.terms["variance"], len(own))
    information = merged.T @ np.linalg.inv(there.cov_params()) @ merged + penalty
    cov, shown = np.linalg.inv(information), np.r_[:2, len(b) - len(own) : len(b)]
    close(there.llf, results.llf, 1e-9)
    close(cov @ (score - penalty @ b) / np.diag(cov) ** 0.5, 0, 0, 1e-3)
    close(results.bse.iloc[:-2], np.diag(cov)[shown] ** 0.5, 1e-3)
    given = np.linalg.inv(information[:12, :12])
    close(
        dense.schall(b, given, results.terms["variance"]),
        results.terms[["edf", "variance"]].T,
        2e-3,
    )
    renewals = table.assign(year=2020, **columns)
    close(results.predict_premium(renewals), there.predict_premium(renewals), 1e-7)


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

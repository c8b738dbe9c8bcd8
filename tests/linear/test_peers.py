"""Compare fits of a small simulated table with the stored results of R's actuar and lme4.

The script fixtures/peers/linear.R wrote the table and the results. The table has the risk id, its
region, the year, a covariate x, the weight v, the response y and a count n.
``close(actual, expected, rtol, atol)`` asserts closeness, and ``caught()`` collects warnings.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import credfit as cf
from tests.helpers import caught, close

STORED = json.loads((Path(__file__).parents[1] / "fixtures" / "peers" / "linear.json").read_text())
BALANCED = pd.DataFrame(STORED["table"])
UNBALANCED = BALANCED[BALANCED["id"] * BALANCED["year"] % 7 != 3]

ACTUAR_MODELS = {
    "one_level": (cf.BuhlmannStraub, "id"),
    "two_levels": (cf.Hierarchical, ["region", "id"]),
}


@pytest.mark.parametrize(
    ("name", "method"), [(name, method) for name in ACTUAR_MODELS for method in STORED[name]]
)
def test_the_classical_estimators_are_those_of_actuar(name, method):
    model_class, groups = ACTUAR_MODELS[name]
    model = model_class.from_formula("y ~ 1", UNBALANCED, groups=groups, weights="v")
    results = model.fit(method=method)
    expected = STORED[name][method]
    *between, within = expected["variances"]
    close(results.params, [expected["collective"], within, *between], 1e-8)
    explained = results.explain_premium()
    close(explained["z_own"], expected["z"], 1e-8)
    close(explained["premium"], expected["premiums"], 1e-8)


def test_hachemeisters_iteration_is_that_of_actuar():
    results = cf.Hachemeister.from_formula("y ~ year", BALANCED, groups="id", weights="v").fit()
    expected = STORED["trend"]
    close(results.fe_params, expected["collective"], 1e-7)
    close(results.cov_re, expected["between"], 1e-6)
    close(results.params["sigma2"], expected["within"], 1e-9)
    explained = results.explain_premium({"id": range(1, 25), "year": 7})
    close(explained["premium"], expected["premiums"], 1e-7)
    close(explained["coef_Intercept"] + 7 * explained["coef_year"], expected["premiums"], 1e-7)


# For each fit by lme4: the model's class, its formula and its further keywords.
LME4_MODELS = {
    "one": (cf.BuhlmannStraub, "y ~ x", {"groups": "id"}),
    "nested": (cf.Hierarchical, "y ~ x", {"groups": ["region", "id"]}),
    "crossed": (cf.CommonEffects, "y ~ x", {"groups": "id", "common": "year"}),
    "slopes": (cf.Hachemeister, "y ~ x + year", {"groups": "id", "re_formula": "~ year"}),
}
# The structural parameters, in the order in which lme4 lists its variances.
LME4_VARIANCES = {
    "one": ["tau2", "sigma2"],
    "nested": ["tau2_id", "tau2_region", "sigma2"],
    "crossed": ["tau2", "a1", "sigma2"],
    "slopes": [
        "cov_re[Intercept, Intercept]",
        "cov_re[year, year]",
        "cov_re[Intercept, year]",
        "sigma2",
    ],
}


@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize("name", LME4_MODELS)
def test_likelihood_estimates_are_those_of_lme4(name, method):
    model_class, formula, keywords = LME4_MODELS[name]
    model = model_class.from_formula(formula, UNBALANCED, weights="v", **keywords)
    fixed = {"rho": 0} if name == "crossed" else {}  # lme4 has independent errors.
    results = model.fit(method=method, fixed=fixed)
    expected = STORED[method][name]
    close(results.llf, expected["llf"], 0, 1e-7)
    close(results.fe_params, expected["coefficients"], 1e-5)
    close(results.bse[results.fe_params.index], expected["errors"], 1e-5)
    close(results.params[LME4_VARIANCES[name]], expected["variances"], 1e-4)
    with caught():
        close(results.predict_premium(UNBALANCED.head(20)), expected["fitted"], 1e-6)
    if name != "nested":  # Hierarchical reports the sum of the levels' effects, and lme4 does not.
        effects = results.random_effects
        close(np.ravel(effects["mean"], order="F"), expected["effects"], 0, 1e-4)
        close(np.ravel(effects["sd"], order="F"), expected["spreads"], 1e-4)


def test_the_poisson_glmm_is_that_of_lme4():
    with pytest.warns(cf.DataWarning, match="121% of the observed"):
        results = cf.PoissonGLMM.from_formula("n ~ x", UNBALANCED, groups="id", exposure="v").fit()
    expected = STORED["counts"]
    intercept, slope = expected["coefficients"]
    variance = expected["variance"]
    # The effect has mean one in credfit and median one in lme4, which shifts the intercept.
    close(results.params, [intercept + variance / 2, slope, variance], 1e-4)
    close(results.bse["x"], expected["errors"][1], 1e-4)

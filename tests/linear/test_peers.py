"""Stored results of actuar and lme4 on a small simulated table, from fixtures/peers/linear.R."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import credfit as cf
from tests.helpers import caught, close

STORED = json.loads((Path(__file__).parents[1] / "fixtures" / "peers" / "linear.json").read_text())
FULL = pd.DataFrame(STORED["table"])
RAGGED = FULL[FULL["id"] * FULL["year"] % 7 != 3]


@pytest.mark.parametrize(
    ("levels", "method"), [(key, m) for key in ("one_level", "two_levels") for m in STORED[key]]
)
def test_the_classical_estimators_are_those_of_actuar(levels, method):
    model, groups = cf.BuhlmannStraub, "id"
    if levels == "two_levels":
        model, groups = cf.Hierarchical, ["region", "id"]
    results = model.from_formula("y ~ 1", RAGGED, groups=groups, weights="v").fit(method=method)
    expected, explained = STORED[levels][method], results.explain_premium()
    *between, within = expected["variances"]
    close(results.params, [expected["collective"], within, *between], 1e-8)
    close(explained["z_own"], expected["z"], 1e-8)
    close(explained["premium"], expected["premiums"], 1e-8)


def test_hachemeisters_iteration_is_that_of_actuar():
    results = cf.Hachemeister.from_formula("y ~ year", FULL, groups="id", weights="v").fit()
    expected = STORED["trend"]
    close(results.fe_params, expected["collective"], 1e-7)
    close(results.cov_re, expected["between"], 1e-6)
    close(results.params["sigma2"], expected["within"], 1e-9)
    explained = results.explain_premium({"id": range(1, 25), "year": 7})
    close(explained["premium"], expected["premiums"], 1e-7)
    close(explained["coef_Intercept"] + 7 * explained["coef_year"], expected["premiums"], 1e-7)


# The class, its keywords, and our parameters in the order of lme4's variances
MIXED = {
    "one": (cf.BuhlmannStraub, {"groups": "id"}, [3, 2]),
    "nested": (cf.Hierarchical, {"groups": ["region", "id"]}, [4, 3, 2]),
    "crossed": (cf.CommonEffects, {"groups": "id", "common": "year"}, [3, 4, 2]),
    "slopes": (cf.Hachemeister, {"groups": "id", "re_formula": "~ year"}, [4, 6, 5, 3]),
}


@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize("name", MIXED)
def test_likelihood_estimates_are_those_of_lme4(name, method):
    (model, keywords, order), expected = MIXED[name], STORED[method][name]
    formula, held = (
        "y ~ x" + " + year" * (name == "slopes"),
        {"rho": 0} if name == "crossed" else {},
    )
    results = model.from_formula(formula, RAGGED, weights="v", **keywords).fit(
        method=method, fixed=held
    )
    close(results.llf, expected["llf"], 0, 1e-7)
    close(results.fe_params, expected["coefficients"], 1e-5)
    close(results.bse[results.fe_params.index], expected["errors"], 1e-5)
    close(results.params.iloc[order], expected["variances"], 1e-4)
    with caught():
        close(results.predict_premium(RAGGED.head(20)), expected["fitted"], 1e-6)
    if name != "nested":  # there ours is the sum of the two levels' effects
        close(np.ravel(results.random_effects["mean"], "F"), expected["effects"], 0, 1e-4)
        close(np.ravel(results.random_effects["sd"], "F"), expected["spreads"], 1e-4)


def test_the_poisson_glmm_is_that_of_lme4():
    with pytest.warns(cf.DataWarning, match="121% of the observed"):
        results = cf.PoissonGLMM.from_formula("n ~ x", RAGGED, groups="id", exposure="v").fit()
    (intercept, slope), variance = STORED["counts"]["coefficients"], STORED["counts"]["variance"]
    close(results.params, [intercept + variance / 2, slope, variance], 1e-4)
    close(results.bse["x"], STORED["counts"]["errors"][1], 1e-4)

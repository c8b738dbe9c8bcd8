"""Compare fits of public data with stored results of actuar, lme4 and dense matrix algebra.

The data are Hachemeister's average claims by state and quarter, and US workers' compensation losses
by occupation class (CL) and year (YR), with the payroll (PR). They lie in ``data_folder``, without
which these tests are skipped. ``reference(name)`` reads a file of stored results, and
``close(actual, expected, rtol, atol)`` asserts that numbers are close.
"""

import numpy as np
import pandas as pd
import pytest

import credfit as cf
from tests.helpers import close


@pytest.fixture(scope="module")
def hachemeister(data_folder):
    table = pd.read_csv(data_folder / "hachemeister.csv")
    return table.assign(y=table["ratio"], cohort=np.where(table["state"].isin([1, 3]), 1, 2))


@pytest.fixture(scope="module")
def workers(data_folder):
    table = pd.read_csv(data_folder / "usworkcomp.csv").query("PR > 0")
    return table.assign(y=100 * table["LOSS"] / table["PR"], weight=table["PR"] / 1e6)


def assert_agrees_with_actuar(results, expected, method):
    """Check the collective mean, the variances and the first five premiums."""
    collective, within, *between = results.params
    tolerance = 1e-4 if method == "iterative" else 1e-8
    close(collective, expected["collective"], tolerance)
    close([*between, within], expected["variances_outermost_first"], tolerance)
    close(results.predict_premium().iloc[:5], expected["premiums"], tolerance)


def test_buhlmann_matches_actuar(hachemeister, reference):
    results = cf.BuhlmannStraub.from_formula("y ~ 1", hachemeister, groups="state").fit()
    assert_agrees_with_actuar(results, reference("linear")["hachemeister"]["buhlmann"], "moments")


@pytest.mark.parametrize("method", ["moments", "iterative"])
def test_buhlmann_straub_matches_actuar(hachemeister, workers, reference, method):
    for name, table, risk in [
        ("hachemeister", hachemeister, "state"),
        ("usworkcomp", workers, "CL"),
    ]:
        model = cf.BuhlmannStraub.from_formula("y ~ 1", table, groups=risk, weights="weight")
        expected = reference("linear")[name][f"buhlmann_straub_{method}"]
        assert_agrees_with_actuar(model.fit(method=method), expected, method)


@pytest.mark.parametrize("method", ["moments", "ohlsson", "iterative"])
def test_hierarchical_matches_actuar(hachemeister, reference, method):
    model = cf.Hierarchical.from_formula(
        "y ~ 1", hachemeister, groups=["cohort", "state"], weights="weight"
    )
    expected = reference("linear")["hachemeister"][f"hierarchical_{method}"]
    assert_agrees_with_actuar(model.fit(method=method), expected, method)


def test_hachemeister_matches_actuar(hachemeister, reference):
    model = cf.Hachemeister.from_formula(
        "y ~ quarter", hachemeister, groups="state", weights="weight"
    )
    with pytest.warns(cf.BoundaryWarning, match="singular"):
        results = model.fit()
    expected = reference("linear")["hachemeister"]["regression_iterative"]
    close(results.fe_params, expected["collective"], 1e-4)
    close(results.cov_re, expected["between"], 1e-4)
    close(results.params["sigma2"], expected["within"], 1e-4)
    premiums = results.predict_premium({"state": [1, 2, 3, 4, 5], "quarter": 13})
    close(premiums, expected["premiums_at_quarter_13"], 1e-4)


@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize("case", ["buhlmann_straub", "common_year_rho_0"])
def test_likelihood_fits_match_lme4(workers, reference, case, method):
    columns = {"groups": "CL", "weights": "weight", "time": "YR"}
    if case == "buhlmann_straub":
        results = cf.BuhlmannStraub.from_formula("y ~ 1", workers, **columns).fit(method=method)
    else:
        model = cf.CommonEffects.from_formula("y ~ 1", workers, **columns, common="YR")
        results = model.fit(method=method, fixed={"rho": 0})
    actual = {
        "a1": 0,  # BuhlmannStraub has no common effect. The params of CommonEffects replace this.
        **results.params,
        "llf": results.llf,
        "Intercept_bse": results.bse["Intercept"],
        "premiums": results.predict_premium().iloc[:5],
    }
    for key, expected in reference("linear")["usworkcomp"][f"{case}_{method}"].items():
        close(actual[key], expected, 1e-4)


@pytest.mark.parametrize("target", ["risk", "next"])
@pytest.mark.parametrize("common", [None, "common"])
def test_common_effects_at_fixed_parameters_matches_dense_algebra(reference, common, target):
    case = reference("common_effects")["small"]
    results = cf.CommonEffects.from_formula(
        "y ~ 1", case["rows"], groups="risk", weights="weight", common=common, target=target
    ).fit(fixed=case["fixed"])
    expected = case[f"common={common!r}"]
    close(results.llf, expected["llf"], 1e-8)
    close(results.predict_premium(case["new"]), expected[f"target={target!r}"], 1e-8)
    close(results.get_distribution(case["new"]).var(), expected["variance_of_next"], 1e-8)


def assert_agrees_with_dense_fit(results, expected):
    """Compare with a fit that maximised the likelihood of the whole covariance matrix."""
    close(results.llf, expected["llf"], 0, 1e-4)
    close(results.params["rho"], expected["rho"], 0, 0.002)
    others = results.params.drop("rho")
    close(others, [expected[name] for name in others.index], 0.002)


def test_common_effects_with_all_parameters_free_matches_a_dense_fit(workers, reference):
    model = cf.CommonEffects.from_formula(
        "y ~ 1", workers, groups="CL", weights="weight", common="YR"
    )
    assert_agrees_with_dense_fit(model.fit(), reference("common_effects")["family='normal'"])


def test_the_lognormal_family_matches_a_dense_fit(workers, reference):
    (expected,) = (fit for name, fit in reference("common_effects").items() if "lognormal" in name)
    rows = workers.query("LOSS > 0 and YR < 7")
    model = cf.CommonEffects.from_formula(
        "y ~ 1", rows, groups="CL", common="YR", family="lognormal"
    )
    results = model.fit(fixed={"rho": 0})
    assert_agrees_with_dense_fit(results, expected)
    premiums = results.predict_premium(workers.query("YR == 7").head(5))
    close(premiums, expected["premiums_of_first_five_in_year_7"], 0.002)

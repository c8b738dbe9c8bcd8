"""A moment estimate has the standard error of its own estimator."""

import numpy as np
import pytest

import credfit as cf
from benchmarks.simulators import MODELS
from tests.helpers import close

FLAT = {"zone[T.b]": 0, "zone[T.c]": 0}


def test_buhlmann_straubs_are_quadratic_forms_in_the_responses():
    table = MODELS["BuhlmannStraub"].simulate_payrolls(40, 4, x=0, **FLAT)
    results = MODELS["BuhlmannStraub"].build(table, "y ~ 1").fit()
    w, same = table["v"].to_numpy(), np.equal.outer(*[table["id"].to_numpy()] * 2)
    by_risk = same * np.outer(w, w) / (same @ w)
    within = (np.diag(w) - by_risk) / (160 - 40)
    between = (by_risk - np.outer(w, w) / w.sum() - 39 * within) / (
        w.sum() - w @ same @ w / w.sum()
    )
    forms, (_, sigma2, tau2) = np.array([within, between]), results.params
    close(table["y"].to_numpy() @ forms @ table["y"], [sigma2, tau2])
    cov = np.diag(sigma2 / w) + tau2 * same
    close(results.cov_params().iloc[1:, 1:], 2 * np.einsum("aij,bji->ab", forms @ cov, forms @ cov))
    close(results.bse["Intercept"], np.linalg.inv(cov).sum() ** -0.5)


@pytest.mark.parametrize(
    ("name", "method", "formula"),
    [
        ("BuhlmannStraub", "iterative", "y ~ 1"),
        ("Hierarchical", "ohlsson", "y ~ 1"),
        ("Hierarchical", "iterative", "y ~ 1"),
        ("Hachemeister", "iterative", "y ~ x"),
    ],
)
def test_the_covariance_is_that_of_the_estimates_under_resampling(name, method, formula):
    case, rng = MODELS[name], np.random.default_rng(0)
    truth = case.truth | FLAT | {"x": 0.0}
    table = case.simulate(600, 5, **truth)
    table["v"] *= rng.lognormal(0, 1, 600)[table["id"] - 1]
    fits = [
        case.build(case.draw(rng, table, truth), formula).fit(method=method) for _ in range(250)
    ]
    names = fits[0].structural_params.index
    expected = np.cov([fit.structural_params for fit in fits], rowvar=False)
    found = np.mean([fit.cov_params().loc[names, names] for fit in fits], axis=0)
    scale = np.outer(*[np.diag(found) ** 0.5] * 2)
    close(found / scale, expected / scale, 0, 0.25)


@pytest.mark.parametrize("name", ["BuhlmannStraub", "Hierarchical", "Hachemeister"])
def test_on_a_balanced_table_they_are_remls(name):
    case, truth = MODELS[name], MODELS[name].truth | FLAT | {"x": 0.0}
    table = case.simulate(200, 5).assign(v=2.0, x=lambda t: t["year"] - 2015.0)
    formula = "y ~ x" if name == "Hachemeister" else "y ~ 1"
    model = case.build(case.draw(np.random.default_rng(0), table, truth), formula)
    expected = model.fit(method="reml").cov_params()
    for method in {"Hierarchical": ["ohlsson", "iterative"]}.get(name, ["iterative"]):
        close(model.fit(method=method).cov_params(), expected, 1e-3, 1e-7)


def test_an_average_of_estimates_cut_off_at_zero_has_none():
    table = MODELS["Hierarchical"].simulate(200, 5)
    results = MODELS["Hierarchical"].build(table, "y ~ 1").fit()
    assert results.bse.isna().tolist() == [False, False, True, True]
    assert "no standard error for 'tau2_region', 'tau2_id'" in str(results.summary())
    held = MODELS["Hierarchical"].build(table, "y ~ 1").fit(fixed={"tau2_id": 1.0})
    assert held.bse["tau2_region"] > 0
    with pytest.raises(cf.DataError, match="no standard error"):
        results.t_test("tau2_id = 1")

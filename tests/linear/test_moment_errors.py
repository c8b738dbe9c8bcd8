"""Check the standard errors of the classical moment estimators of the structural parameters.

Each entry of `MODELS` simulates one model. ``simulate(risks, years)`` draws a table at the
parameters ``truth``, with the risk id, the response y and the weight v. ``draw`` gives a table new
responses at other parameters, and ``build`` makes the model for a table.
``close(actual, expected, rtol, atol)`` asserts that numbers are close.
"""

import numpy as np
import pytest

import credfit as cf
from benchmarks.simulators import MODELS
from tests.helpers import close

# The moment methods fit no fixed covariates, so the simulations set those coefficients to zero.
NO_COVARIATES = {"x": 0.0, "zone[T.b]": 0, "zone[T.c]": 0}

for_moment_methods = pytest.mark.parametrize(
    ("name", "formula", "methods"),
    [
        ("BuhlmannStraub", "y ~ 1", ["iterative"]),
        ("Hierarchical", "y ~ 1", ["ohlsson", "iterative"]),
        ("Hachemeister", "y ~ x", ["iterative"]),
    ],
)


def test_buhlmann_straub_has_the_covariance_of_its_quadratic_forms():
    """For normal y with covariance V, cov(y' A y, y' B y) is 2 trace(A V B V)."""
    n_risks = 40
    table = MODELS["BuhlmannStraub"].simulate_payrolls(n_risks, 4, **NO_COVARIATES)
    results = MODELS["BuhlmannStraub"].build(table, "y ~ 1").fit()
    _, sigma2, tau2 = results.params
    y = table["y"].to_numpy()
    w = table["v"].to_numpy()
    risk = table["id"].to_numpy()
    same_risk = np.equal.outer(risk, risk)

    # These are the matrices of the sums of w times the squared risk means and grand mean.
    risk_means_form = same_risk * np.outer(w, w) / (same_risk @ w)
    grand_mean_form = np.outer(w, w) / w.sum()
    sigma2_form = (np.diag(w) - risk_means_form) / (4 * n_risks - n_risks)
    excess_form = risk_means_form - grand_mean_form - (n_risks - 1) * sigma2_form
    tau2_form = excess_form / (w.sum() - w @ same_risk @ w / w.sum())
    forms = np.array([sigma2_form, tau2_form])
    close(y @ forms @ y, [sigma2, tau2])

    cov_of_y = np.diag(sigma2 / w) + tau2 * same_risk
    expected = 2 * np.einsum("aij,bji->ab", forms @ cov_of_y, forms @ cov_of_y)
    close(results.cov_params().iloc[1:, 1:], expected)
    close(results.bse["Intercept"], np.linalg.inv(cov_of_y).sum() ** -0.5)


@for_moment_methods
def test_the_reported_covariance_matches_that_of_simulated_estimates(name, formula, methods):
    simulator = MODELS[name]
    rng = np.random.default_rng(0)
    truth = simulator.truth | NO_COVARIATES
    table = simulator.simulate(600, 5, **truth)
    table["v"] *= rng.lognormal(0, 1, 600)[table["id"] - 1]  # The risks differ widely in size.
    models = [simulator.build(simulator.draw(rng, table, truth), formula) for _ in range(250)]

    for method in methods:
        fits = [model.fit(method=method) for model in models]
        names = fits[0].structural_params.index
        simulated = np.cov([fit.structural_params for fit in fits], rowvar=False)
        reported = np.mean([fit.cov_params().loc[names, names] for fit in fits], axis=0)
        errors = np.sqrt(np.diag(reported))
        scale = np.outer(errors, errors)
        close(reported / scale, simulated / scale, 0, 0.25)


@for_moment_methods
def test_on_a_balanced_table_the_covariance_is_that_of_reml(name, formula, methods):
    simulator = MODELS[name]
    table = simulator.simulate(200, 5)
    table = table.assign(v=2.0, x=table["year"] - 2015.0)
    table = simulator.draw(np.random.default_rng(0), table, simulator.truth | NO_COVARIATES)
    model = simulator.build(table, formula)
    expected = model.fit(method="reml").cov_params()
    for method in methods:
        close(model.fit(method=method).cov_params(), expected, 1e-3, 1e-7)


def test_an_average_of_estimates_cut_off_at_zero_has_no_standard_error():
    """The default method of `Hierarchical` estimates tau2_id so, and tau2_region depends on it."""
    simulator = MODELS["Hierarchical"]
    model = simulator.build(simulator.simulate(200, 5), "y ~ 1")
    results = model.fit()
    assert results.bse.isna().tolist() == [False, False, True, True]
    assert "no standard error for 'tau2_region', 'tau2_id'" in str(results.summary())
    with pytest.raises(cf.DataError, match="no standard error"):
        results.t_test("tau2_id = 1")
    assert model.fit(fixed={"tau2_id": 1.0}).bse["tau2_region"] > 0

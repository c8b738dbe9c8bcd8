"""Check `CommonEffects` against the figures and formulas of the three papers that it implements.

The papers take all parameters as known, and have one common effect for the whole portfolio.
``close(actual, expected, rtol, atol)`` asserts that numbers are close.
"""

import numpy as np
import pandas as pd
import pytest

import credfit as cf
from tests.helpers import close

PRIOR_MEAN = 300


def balanced_portfolio(n_risks=10, n_years=10):
    y = np.random.default_rng(0).lognormal(5.5, 0.4, n_risks * n_years)
    return pd.DataFrame({"risk": np.repeat(np.arange(n_risks), n_years), "y": y})


def fit_with_known_parameters(table, family="normal", **parameters):
    model = cf.CommonEffects.from_formula("y ~ 1", table, groups="risk", family=family)
    return model.fit(fixed={"Intercept": PRIOR_MEAN, "rho": 0} | parameters)


def test_the_example_of_yeo_and_valdez():
    """Yeo and Valdez (2004) weight the risk's mean, the other nine risks' mean and the prior."""
    table = balanced_portfolio()
    results = fit_with_known_parameters(table, sigma2=6084, tau2=1024, a1=4096)
    first_risk = results.explain_premium().iloc[0]
    # z_portfolio is on the mean of all ten risks, so a tenth of it falls on the risk itself.
    weights = [
        first_risk["z_own"] + first_risk["z_portfolio"] / 10,
        0.9 * first_risk["z_portfolio"],
        first_risk["z_prior"],
    ]
    close(weights, [0.663139, 0.322577, 0.014284], 0, 5e-7)
    means = [table["y"][:10].mean(), table["y"][10:].mean(), PRIOR_MEAN]
    close(first_risk["premium"], np.dot(weights, means))
    close(results.get_distribution({"risk": 0}).var(), 6487.4538, 0, 5e-5)


@pytest.mark.parametrize(("rho", "z1", "z2"), [(0.7, 0.1858736, 0.7176081), (0, 0.625, 0.3605769)])
def test_the_example_of_ebrahimzadeh_and_others(rho, z1, z2):
    """In Theorem 1 of Ebrahimzadeh et al. (2013), z1 weights the risk and z2 the portfolio."""
    table = balanced_portfolio()
    results = fit_with_known_parameters(table, sigma2=6000, tau2=1000, a1=4000, rho=rho)
    explained = results.explain_premium()
    close(explained[["z_own", "z_portfolio"]].iloc[0], [z1, z2], 0, 5e-8)
    risk_means = table.groupby("risk")["y"].mean()
    expected = z1 * risk_means + z2 * table["y"].mean() + (1 - z1 - z2) * PRIOR_MEAN
    close(explained["premium"], expected, 1e-6)


def test_the_normal_premium_of_pongsart_and_others():
    """Theorem 3.2 of Pongsart et al. (2016) has a common effect and no effect of the risk."""
    table = balanced_portfolio(4, 5)
    sigma2 = 900
    a1 = 250
    credibility = a1 * len(table) / (sigma2 + a1 * len(table))
    expected = credibility * table["y"].mean() + (1 - credibility) * PRIOR_MEAN
    results = fit_with_known_parameters(table, sigma2=sigma2, tau2=0, a1=a1)
    close(results.predict_premium(), expected, 1e-12)


def test_the_lognormal_premium_of_pongsart_and_others():
    """Theorem 3.1 of Pongsart et al. (2016) has a common effect on the log of the claims."""
    table = balanced_portfolio(4, 5)
    mu = 5.2
    sigma2 = 0.3
    a1 = 0.08
    denominator = sigma2 + a1 * len(table)
    common_effect = a1 * (np.log(table["y"]) - mu).sum() / denominator
    predictive_variance = sigma2 * (sigma2 + a1 * (len(table) + 1)) / denominator
    expected = np.exp(mu + common_effect + predictive_variance / 2)
    results = fit_with_known_parameters(
        table, "lognormal", Intercept=mu, sigma2=sigma2, tau2=0, a1=a1
    )
    close(results.predict_premium(), expected, 1e-12)

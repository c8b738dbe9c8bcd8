import numpy as np
import pandas as pd
import pytest

import credfit as cf
from tests.helpers import close


def portfolio(risks=10, years=10):
    y = np.random.default_rng(0).lognormal(5.5, 0.4, risks * years)
    return pd.DataFrame({"risk": np.repeat(np.arange(risks), years), "y": y})


def known(table, family="normal", **parameters):
    model = cf.CommonEffects.from_formula("y ~ 1", table, groups="risk", family=family)
    return model.fit(fixed={"Intercept": 300, "rho": 0} | parameters)


def test_yeo_and_valdez():
    table = portfolio()
    results = known(table, sigma2=6084, tau2=1024, a1=4096)
    z = results.explain_premium().iloc[0]
    weights = [z["z_own"] + z["z_portfolio"] / 10, 0.9 * z["z_portfolio"], z["z_prior"]]
    close(weights, [0.663139, 0.322577, 0.014284], 0, 5e-7)
    close(z["premium"], np.dot(weights, [table["y"][:10].mean(), table["y"][10:].mean(), 300]))
    close(results.get_distribution({"risk": 0}).var(), 6487.4538, 0, 5e-5)


@pytest.mark.parametrize(("rho", "z1", "z2"), [(0.7, 0.1858736, 0.7176081), (0, 0.625, 0.3605769)])
def test_ebrahimzadeh_and_others(rho, z1, z2):
    table = portfolio()
    z = known(table, sigma2=6000, tau2=1000, a1=4000, rho=rho).explain_premium()
    close(z[["z_own", "z_portfolio"]].iloc[0], [z1, z2], 0, 5e-8)
    own = table.groupby("risk")["y"].mean()
    close(z["premium"], z1 * own + z2 * table["y"].mean() + (1 - z1 - z2) * 300, 1e-6)


def test_pongsart_and_others_normal():
    table, within, common = portfolio(4, 5), 900, 250
    weight = common * 20 / (within + common * 20)
    premiums = known(table, sigma2=within, tau2=0, a1=common).predict_premium()
    close(premiums, weight * table["y"].mean() + (1 - weight) * 300, 1e-12)


def test_pongsart_and_others_lognormal():
    table, mu, within, common = portfolio(4, 5), 5.2, 0.3, 0.08
    total = within + common * 20
    level = common * (np.log(table["y"]) - mu).sum() / total
    variance = within * (within + common * 21) / total
    results = known(table, "lognormal", Intercept=mu, sigma2=within, tau2=0, a1=common)
    close(results.predict_premium(), np.exp(mu + level + variance / 2), 1e-12)

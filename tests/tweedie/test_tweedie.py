"""`TweedieGLM`, against its definition as a Poisson sum of gammas, and against statsmodels.

The tables have the policyholder id, the year, rating factors, the exposure v and the total y.
``tables(name)`` gives five simulated years to fit on, and a sixth to price. ``fitted(name)`` is the
fit to the first table, and ``filed(name)`` is one with every parameter held at its true value.
``close(actual, expected, rtol, atol)`` asserts that two arrays agree.
"""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import special, stats

import credfit as cf
from benchmarks.simulators import MODELS
from tests.helpers import (
    allowing,
    caught,
    check_derivatives,
    close,
    filed,
    fitted,
    likelihood_of,
    matches_draws,
    tables,
)

CASE = MODELS["TweedieGLM"]


def compound_poisson_parameters(mean, weight, phi, power):
    """Return the expected number of claims, and the shape and the scale of one gamma claim."""
    rate = weight * mean ** (2 - power) / (phi * (2 - power))
    shape = (2 - power) / (power - 1)
    scale = phi * (power - 1) * mean ** (power - 1) / weight
    return rate, shape, scale


def log_density(y, mean, weight, phi, power):
    """Return the Tweedie log-likelihood of y, by summing over the number of claims."""
    rate, shape, scale = compound_poisson_parameters(mean, weight, phi, power)
    if y == 0:
        return -rate
    n = np.arange(1, 40_000)
    terms = stats.poisson.logpmf(n, rate) + stats.gamma.logpdf(y, n * shape, scale=scale)
    return special.logsumexp(terms)


@pytest.mark.parametrize("power", [1.01, 1.3, 1.7, 1.99])
@pytest.mark.parametrize("phi", [0.02, 1.0, 300.0])
def test_the_density_is_a_poisson_number_of_gammas(power, phi):
    for y, w in [(0.0, 0.5), (0.01, 1.0), (3.0, 0.2), (4.0, 3.0), (25.0, 1.5)]:
        held = {"Intercept": np.log(4.0), "phi": phi, "power": power}
        expected = log_density(y, 4.0, w, phi, power)
        table = {"y": [y], "w": [w]}
        average = cf.TweedieGLM.from_formula("y ~ 1", table, weights="w").fit(fixed=held)
        total = cf.TweedieGLM.from_formula("I(y * w) ~ 1", table, exposure="w").fit(fixed=held)
        # The density of a positive total has the Jacobian 1 / w.
        close([average.llf, total.llf], [expected, expected - np.log(w) * (y > 0)], 1e-11, 1e-9)


@pytest.mark.parametrize("role", ["exposure", "weights"])
@pytest.mark.parametrize("phi", [20.0, 0.05])
def test_the_derivatives(role, phi):
    formula = "y ~ x" if role == "exposure" else "I(y / v) ~ x"
    model = cf.TweedieGLM.from_formula(formula, CASE.simulate(20, 3, phi=phi), **{role: "v"})
    check_derivatives(likelihood_of(model), CASE.truth | {"phi": phi, "power": 1.4})


def test_the_coefficients_are_statsmodels_and_a_total_is_its_rate_times_its_exposure():
    """The fit ``total`` is to totals with an exposure, and ``rate`` to rates with weights."""
    train, test = tables("TweedieGLM")
    total = fitted("TweedieGLM")
    family = sm.families.Tweedie(var_power=total.params["power"])
    peer = smf.glm("I(y / v) ~ zone + x", train, family=family, var_weights=train["v"]).fit(
        tol=1e-12
    )
    rate = cf.TweedieGLM.from_formula("I(y / v) ~ zone + x", train, weights="v").fit()
    close(total.fe_params, peer.params, 1e-7)
    close([rate.params, rate.bse], [total.params, total.bse], 1e-6)
    close(rate.predict_premium(test.drop(columns="v")) * test["v"], total.predict_premium(test))
    close(rate.resid_pearson, peer.resid_pearson / np.sqrt(rate.params["phi"]), 1e-5)
    close(rate.relativities()[["exposure", "claims"]], total.relativities()[["exposure", "claims"]])
    deviance = cf.validate({"": rate}, test)["deviance"].item()
    scoring_family = sm.families.Tweedie(var_power=1.5)  # validate scores at this power.
    expected = scoring_family.deviance(test["y"] / test["v"], rate.predict(test), test["v"])
    close(deviance, expected / test["v"].sum())
    laws = [fit.get_distribution(test) for fit in (rate, total)]
    close(laws[0].ppf(0.9) * test["v"], laws[1].ppf(0.9), 1e-6)


def test_the_distribution_and_its_level():
    """The true phi is 20 and the true power 1.5. A level of 1.25 scales the claims' sizes."""
    rows = tables("TweedieGLM")[1].head(3)
    results = filed("TweedieGLM")
    mean = results.predict(rows).to_numpy()
    v = rows["v"].to_numpy()
    rng = np.random.default_rng(0)
    rate, shape, scale = compound_poisson_parameters(mean / v, v, 20.0, 1.5)
    draws = v * rng.gamma(shape * rng.poisson(rate, (100_000, 3)), scale)
    law = results.scaled(1.25).get_distribution(rows)
    matches_draws(law, 1.25 * draws)
    close([law.mean(), law.cdf(0)], [1.25 * mean, np.exp(-rate)])
    close(law.var(), 1.25**2 * 20.0 * v * (mean / v) ** 1.5, 1e-9)
    assert results.get_distribution(rows.assign(v=0)).cdf(0).tolist() == [1, 1, 1]


def test_calibration_is_the_level_alone():
    train = tables("TweedieGLM")[0]
    tariff = filed("TweedieGLM").calibrate(train.assign(y=2 * train["y"]))
    level = 2 * train["y"].sum() / filed("TweedieGLM").predict(train).sum()
    assert tariff.calibration.to_dict() == {"level": pytest.approx(level)}
    tariff.save("model.json")
    close(cf.load("model.json").predict_premium(train).sum(), 2 * train["y"].sum())
    with pytest.raises(cf.DataError, match="not calibrated"):
        tariff.calibrate(train, fixed={"frequency_exponent": 1})


@pytest.mark.parametrize(("name", "power"), [("PoissonGLM", 1.01), ("GammaGLM", 1.99)])
def test_counts_and_sizes_send_the_power_to_its_limit(name, power):
    table = MODELS[name].simulate(1000, phi=1.5).query("v > 0")
    with caught() as raised:
        results = cf.TweedieGLM.from_formula("y ~ x", table).fit()
    assert results.params["power"] == power and results.boundary == ["power"]
    assert any(name in str(warning.message) for warning in raised)


def test_a_heavy_tail_is_named_with_pearsons_phi():
    table = CASE.simulate_terms(1000)
    table["y"] *= np.random.default_rng(0).lognormal(0, 1.3, len(table))
    with allowing("do not add up"):
        without_terms = CASE.build(table).fit()
    pearson = (
        without_terms.params["phi"] * (without_terms.resid_pearson**2).sum() / (len(table) - 6)
    )
    assert f"phi is {pearson:.4g}" in " ".join(str(without_terms.summary()).split())


def test_terms_do_not_follow_large_claims():
    rng = np.random.default_rng(3)
    zone = rng.integers(80, size=12_000)
    counts = rng.poisson(0.15, len(zone))
    sizes = rng.lognormal(0.0, 1.6, counts.sum())
    table = {
        "zone": zone,
        "y": np.bincount(np.repeat(np.arange(len(zone)), counts), sizes, len(zone)),
    }
    with allowing("boundary"):
        results = cf.TweedieGLM.from_formula("y ~ (1 | zone)", pd.DataFrame(table)).fit()
    # The zones are all alike. Their own averages are far apart, but their premiums are not.
    averages = pd.DataFrame(table).groupby("zone")["y"].mean()
    assert np.log(averages).std() > 0.4 and results.term_effects("zone")["effect"].std() < 0.03


def test_impossible_rows_and_arguments():
    train = tables("TweedieGLM")[0]
    with pytest.raises(cf.DataError, match="but not both"):
        CASE.build(train, weights="v")
    with pytest.raises(cf.DataError, match="is 0 although there is a claim"):
        CASE.build(train.assign(v=train["v"] * (train["id"] > 9)))
    with pytest.warns(cf.DataWarning, match="5 rows.*is negative"):
        assert CASE.build(train.assign(y=train["y"].where(train["id"] > 1, -5))).fit().nobs == 1495
    with pytest.raises(cf.DataError, match="between 1 and 2"):
        CASE.build(train).fit(fixed={"power": 2})
    with caught():
        normal = cf.BuhlmannStraub.from_formula("y ~ 1", train, groups="id").fit()
    with pytest.raises(cf.DataError, match="gives zero a probability"):
        cf.compare({"a": fitted("TweedieGLM"), "b": normal})

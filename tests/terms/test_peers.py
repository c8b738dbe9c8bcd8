"""Compare credibility terms and smooths with the stored results of R's mgcv and glmmTMB.

fixtures/peers/terms_tables.py simulates the tables, and fixtures/peers/terms.R fitted them. Where
both programs solve the same equations, they must agree to the accuracy of their iterations. Where
the estimators differ, the tolerance is a fraction of the peer's standard error, and the test says
how they differ. ``close(actual, expected, rtol, atol)`` asserts closeness.
"""

import functools
import json

import numpy as np
import pandas as pd
import pytest

import credfit as cf
from credfit.estimation.terms.pearson import PearsonDispersion
from tests.fixtures.peers.terms_tables import STORED_RESULTS, tables
from tests.helpers import close

STORED = json.loads(STORED_RESULTS.read_text())
TARIFF = tables()["tariff"]
PRICED = TARIFF.head(20)

SAME_EQUATIONS = 1e-5  # relative; what is left when both programs' Newton steps have stopped
SAME_FIXED_POINT = 1e-3  # relative; the iterations on the variances stop sooner

# The terms are in the order of the stored variances and edf.
POISSON_TERMS = {
    "smooth": "(1 | broker) + s(age)",
    "crossed": "(1 | region) + (1 | broker)",
    "nested": "(1 | region/district)",
    "by": "s(age, by=sex)",
    "knots": "s(age, knots=[22, 26, 32, 40, 55, 70])",
}
for_poisson_cases = pytest.mark.parametrize("case", list(POISSON_TERMS))


@functools.cache
def poisson_fit(case):
    formula = f"count ~ x + {POISSON_TERMS[case]}"
    return cf.PoissonGLM.from_formula(formula, TARIFF, exposure="exposure").fit()


def within_standard_errors(actual, expected, errors, fraction):
    close((np.asarray(actual) - expected) / errors, 0.0, atol=fraction)


@for_poisson_cases
def test_at_the_variances_of_mgcv_a_poisson_fit_is_that_of_mgcv(case):
    expected = STORED["poisson"][case]
    names = [f"var({term})" for term in poisson_fit(case).terms.index]
    held = dict(zip(names, expected["variances"], strict=True))
    results = poisson_fit(case).model.fit(fixed=held)
    prediction = results.get_prediction(PRICED).summary_frame()
    close(results.predict_premium(PRICED), expected["premiums"], SAME_EQUATIONS)
    close(prediction["mean_se"], expected["premium_errors"], SAME_EQUATIONS)
    close(results.terms["edf"], expected["edf"], SAME_EQUATIONS)
    close(results.llf, expected["llf"], SAME_EQUATIONS)
    # A variance that is held was not estimated, so AIC makes no allowance for it.
    close(cf.compare({case: results})["k_params"], expected["total_edf"], SAME_EQUATIONS)


@for_poisson_cases
def test_the_estimated_variances_are_those_of_bam(case):
    """mgcv's bam iterates REML on the working model, which has Schall's fixed point."""
    close(
        poisson_fit(case).terms["variance"],
        STORED["poisson"][case]["bam_variances"],
        SAME_FIXED_POINT,
    )


@for_poisson_cases
def test_the_estimated_variances_and_premiums_are_near_those_of_gam(case):
    """mgcv's gam lets the weights move with the variances, which Schall's update does not.

    With dozens of claims to a level, gam and bam differ by under a tenth of a standard error.
    """
    results, expected = poisson_fit(case), STORED["poisson"][case]
    log_variances = np.log(results.terms["variance"])
    within_standard_errors(
        log_variances, np.log(expected["variances"]), expected["log_variance_errors"], 0.1
    )
    within_standard_errors(
        results.predict_premium(PRICED), expected["premiums"], expected["premium_errors"], 0.1
    )
    # The edf and the standard errors move less than in proportion to the variances.
    prediction = results.get_prediction(PRICED).summary_frame()
    close(prediction["mean_se"], expected["premium_errors"], 0.01)
    close(results.terms["edf"], expected["edf"], 0.01)


@for_poisson_cases
def test_the_allowance_of_aic_for_estimated_variances_is_near_that_of_mgcv(case):
    """Both add to the edf as Wood, Pya and Säfken (2016) do.

    One part of their allowance differentiates a square root of the covariance, which is Cholesky's
    in mgcv and the symmetric one here. And mgcv caps the total, where credfit caps each term. So
    the allowances agree only roughly, but a third tells one from none, or from twice as much.
    """
    expected = STORED["poisson"][case]
    k_params = cf.compare({case: poisson_fit(case)})["k_params"].item()
    allowance = k_params - expected["total_edf"]
    close(allowance, expected["corrected_edf"] - expected["total_edf"], 1 / 3)


@pytest.mark.parametrize(
    ("family", "model_class", "response", "columns", "also_held"),
    [
        ("gamma", cf.GammaGLM, "average", {"counts": "claims"}, {}),
        ("tweedie", cf.TweedieGLM, "total", {}, {"power": 1.5}),
    ],
)
def test_at_held_variances_and_dispersion_the_premiums_are_those_of_mgcv(
    family, model_class, response, columns, also_held, monkeypatch
):
    """The standard errors are not compared: mgcv's are from the expected information.

    mgcv was given a dispersion, which here takes the place of Pearson's.
    """
    expected = STORED[family]
    monkeypatch.setattr(PearsonDispersion, "update", lambda *_: 1.0)
    model = model_class.from_formula(f"{response} ~ x + (1 | broker) + s(age)", TARIFF, **columns)
    variances = dict(zip(["var(1 | broker)", "var(s(age))"], expected["variances"], strict=True))
    results = model.fit(fixed={"phi": expected["phi"]} | variances | also_held)
    close(results.predict_premium(PRICED), expected["premiums"], SAME_EQUATIONS)


# For each model: its table, its response and its other columns.
THIN_LEVELS = {
    "PoissonGLMM": ("panel", "count", {}),
    "GammaGLMM": ("panel", "average", {"counts": "claims"}),
    "MVNB": ("one_year", "count", {}),
}
for_thin_levels = pytest.mark.parametrize(
    ("name", "per_level"), [(name, per_level) for name in THIN_LEVELS for per_level in (2, 10)]
)


@functools.cache
def thin_fit(name, per_level):
    """Fit postcodes with so many policyholders each."""
    kind, response, columns = THIN_LEVELS[name]
    table = tables()[f"{kind}_{per_level}"]
    formula = f"{response} ~ x + (1 | postcode)"
    return getattr(cf, name).from_formula(formula, table, groups="policy", **columns).fit()


def glmmtmb_fit(name, per_level):
    """A row for the slope and for each structural parameter, with `params` and `bse`."""
    return pd.DataFrame(STORED["thin_levels"][str(per_level)][name])


@for_thin_levels
def test_with_thin_levels_the_estimates_are_near_those_of_glmmtmb(name, per_level):
    """glmmTMB maximises one Laplace approximation over the postcodes and the policyholders.

    credfit integrates the policyholder's effect exactly, and takes the postcodes' variance from
    Schall's update. Neither is the exact maximum likelihood. A gap of half a standard error would
    lower the coverage of a 95% interval only to 92%. With one row for each policyholder, MVNB is
    glmmTMB's negative binomial.
    """
    results, expected = thin_fit(name, per_level), glmmtmb_fit(name, per_level)
    assert results.converged
    within_standard_errors(results.params[expected.index], expected["params"], expected["bse"], 0.5)


@for_thin_levels
def test_with_thin_levels_the_standard_errors_are_near_those_of_glmmtmb(name, per_level):
    """Each is the curvature of its own approximation, at its own estimate.

    A standard error that is 15% too small would lower the coverage of a 95% interval to 90%.
    """
    results, expected = thin_fit(name, per_level), glmmtmb_fit(name, per_level)
    close(results.bse[expected.index], expected["bse"], 0.15)

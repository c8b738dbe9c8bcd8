"""Fits, premiums and scores on two public portfolios, against an independent implementation."""

import functools

import pandas as pd
import pytest

import credfit as cf
from tests.helpers import (
    FREQUENCY,
    SEVERITY,
    WISCONSIN_RATING,
    allowing,
    caught,
    close,
    for_models,
    meets,
)

HELD = {"MVNB, r fixed at 3.8": {"r": 3.8}, "MVGP, k fixed at 11": {"k": 11}}


@pytest.fixture(scope="module")
def wisconsin(lgpif):
    train, panel = cf.holdout_split(lgpif, time="Year")[0], {"groups": "PolicyNum", "time": "Year"}

    @functools.cache
    def fit(name, dependence=None):
        response = "Freq" if dependence is None else "yAvg"
        options = {} if dependence is None else {"counts": "Freq", "dependence": dependence}
        model = getattr(cf, name.split(",")[0])
        formula = f"{response} ~ {WISCONSIN_RATING}"
        with allowing("do not add up"):
            return model.from_formula(formula, train, **panel, **options).fit(fixed=HELD.get(name))

    return fit


@for_models([*FREQUENCY, "MVNB, r fixed at 3.8"])
def test_wisconsin_frequency(wisconsin, reference, name):
    meets(wisconsin(name), reference("lgpif")["frequency"][name])


@pytest.mark.parametrize("dependence", [False, True])
@for_models([*SEVERITY, "MVGP, k fixed at 11"])
def test_wisconsin_severity(wisconsin, reference, name, dependence):
    results = wisconsin(name, dependence)
    expected = reference("lgpif")[f"severity, dependence={dependence}"][name]
    meets(results, expected)
    for derived, value in results.derived_params.items():
        close(value, expected["params"][derived], 0.01)


@pytest.mark.parametrize("dependence", [False, True])
def test_wisconsin_premiums_and_scores(wisconsin, lgpif, reference, dependence):
    test = lgpif[lgpif["Year"] == 2010]
    for name, expected in reference("lgpif")[f"holdout, dependence={dependence}"].items():
        count, size = name.split(" x ")
        tariff = cf.Compound(wisconsin(count), wisconsin(size, dependence))
        with caught() as raised:
            found = cf.validate({name: tariff}, test).loc[name].to_dict()
            table = tariff.explain_premium(test).set_axis(test["PolicyNum"])
        assert all("more claims lower" in str(warning.message) for warning in raised)
        found |= table.loc[expected.pop("PolicyNum", [])].to_dict("list")
        for key, value in expected.items():
            close(found[key], value, 1e-4)


@for_models(["PoissonGLM", "MVNB", "DynamicMVNB"])
def test_french_motor(fremotor, reference, name):
    train, test = cf.holdout_split(fremotor, time="Year")
    columns = {"groups": "IDpol", "time": "Year", "exposure": "Expo"}
    results = getattr(cf, name).from_formula("NbClaim ~ VehPower", train, **columns).fit()
    expected = reference("fremotor2")[name]
    meets(results, expected)
    deviance = cf.validate({name: results}, test).loc[name, "deviance"]
    close(deviance, expected["holdout_mean_poisson_deviance"], 1e-4)


def test_switching_finds_the_better_of_two_optima(fremotor):
    columns = {"groups": "IDpol", "time": "Year", "exposure": "Expo", "family": "poisson"}
    model = cf.RegimeSwitching.from_formula("NbClaim ~ VehPower", fremotor, **columns)
    best = model.fit()
    lesser = {"mean_1": 0.034, "kappa_1": 23, "mean_2": 0.015, "kappa_2": 100, "hazard": 0.042}
    other = model.fit(start_params=best.fe_params.to_dict() | lesser)
    near = model.fit(fixed=lesser)  # at the other optimum
    assert best.converged and best.llf > near.llf + 40
    close(other.params, best.params, 1e-5)


def test_every_wisconsin_claim_and_dollar_is_accounted_for(lgpif, data_folder):
    claims = pd.read_csv(data_folder / "lgpif_claims.csv")
    with pytest.warns(cf.DataWarning, match="no policy row and are left out: 1 row"):
        table = cf.pricing.aggregate_claims(
            claims, lgpif, on=["PolicyNum", "Year"], amount="Claim", cap=250_000
        )
    unmatched = table.attrs["unmatched"]
    assert table["claim_count"].sum() + unmatched["count"] == len(claims) == 6258
    total = table["claim_total"].sum() + table["claim_excess"].sum() + unmatched["amount"]
    close(total, claims["Claim"].sum(), 1e-13)
    close(table["claim_excess"].sum(), (claims["Claim"] - 250_000).clip(lower=0).sum(), 1e-13)

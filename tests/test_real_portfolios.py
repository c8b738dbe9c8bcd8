"""Fits, premiums and scores on two public portfolios, against an independent implementation."""

import functools

import pandas as pd
import pytest

import credfit as cf
from benchmarks.terms import held_out_deviances
from credfit.report.recipe import ModelOptions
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


def _with_terms(name, data_folder, lgpif):
    """A reference case's results, and its held-out rows."""
    model, formula = getattr(cf, name.split(":")[0].split(",")[0]), name.split(": ")[1]
    if "CL" in formula:
        table = pd.read_csv(data_folder / "usworkcomp.csv").query("PR > 0")
        train, test = cf.holdout_split(table.eval("y = 100 * LOSS / PR\nw = PR / 1e6"), "YR")
        return model.from_formula(formula, train, weights="w").fit(fixed={"power": 1.5}), test
    if "LnCoverage" in formula:
        train, test = cf.holdout_split(lgpif, "Year")
        return model.from_formula(formula, train, groups="PolicyNum").fit(), test
    table = pd.read_csv(data_folder / "bemtpl97.csv.gz")
    columns = {"counts": "nclaims"} if model is cf.GammaGLM else {"exposure": "expo"}
    results = model.from_formula(formula, table.query("id % 5 != 0"), **columns).fit()
    return results, table.query("id % 5 == 0")


def test_the_laplace_term_moves_r_little_beside_four_years(data_folder, lgpif, reference):
    """The stored fit has no Laplace term, and prices a new year at a multiplier of 1."""
    name, expected = list(reference("terms").items())[5]
    with allowing("do not add up"):
        results, test = _with_terms(name, data_folder, lgpif)
    assert abs(results.params["r"] - expected["r"]) < 0.05 * results.bse["r"]
    close(results.terms[["variance", "edf"]].T, [expected["variances"], expected["edf"]], 1e-2)
    new_year = results.term_effects("Year")["relativity"].mean()
    close(results.predict_premium(test.head()) / new_year, expected["first"], 2e-3)


def test_pearsons_phi_costs_little_where_the_classes_really_differ(data_folder, lgpif, reference):
    """The stored fit shrinks the classes under the likelihood's phi."""
    name, expected = list(reference("terms").items())[6]
    results, test = _with_terms(name, data_folder, lgpif)
    assert 1.0 < cf.validate({"": results}, test)["deviance"].item() / expected["deviance"] < 1.02


def test_terms_improve_the_tweedie_glm_on_held_out_belgian_policies(data_folder):
    table = pd.read_csv(data_folder / "bemtpl97.csv.gz")
    train, test = table.query("id % 5 != 1"), table.query("id % 5 == 1")
    with allowing("boundary"):
        assert held_out_deviances("TweedieGLM", train, test)["terms"] < 0.997


def test_calibration_keeps_the_total_of_stacked_lines(data_folder):
    table = pd.read_csv(data_folder / "rand_hie.csv.gz")
    lines = ["outpatient_count", "inpatient_count", "mental_count"]
    table = table.melt(["id", "year", "exposure"], lines, "line", "n")
    table["cover"] = table["id"].astype(str) + table["line"]
    train, test = table.query("year < 3"), table.query("year == 3")
    model = cf.MVNB.from_formula(
        "n ~ line + (1 | id)", train, groups="cover", time="year", exposure="exposure"
    )
    results = model.fit()
    plain, calibrated = (r.predict_premium(test).sum() for r in (results, results.calibrate(train)))
    close(calibrated, plain, 0.1)


@pytest.mark.parametrize("place", [1, 2, 3, 4, 7])
def test_terms_and_tweedie(data_folder, lgpif, reference, place):
    name, expected = list(reference("terms").items())[place]
    with allowing("do not add up"):
        results, test = _with_terms(name, data_folder, lgpif)
    is_plain = results.terms.empty
    close(results.llf, expected.get("llf", results.llf), 0, 5e-3 if is_plain else 0.5)
    for key in expected.keys() & {*results.params.index}:
        close(results.params[key], expected[key], 1e-5 if is_plain else 1e-3)
    if is_plain:
        close(results.fe_params, expected["coefficients"], 0, 1e-5)
        return
    close(results.terms[["variance", "edf"]].T, [expected["variances"], expected["edf"]], 1e-2)
    with allowing("beyond the range"):
        close(results.predict_premium(test.head()), expected["first"], 1e-3)
        close(cf.validate({"": results}, test)["deviance"], expected["deviance"], 1e-4)
    if "bm_bse" in expected:
        close(results.bse["bm"], expected["bm_bse"], 5e-3)
    if "pearson" in expected:
        close(results.params["phi"] * (results.resid_pearson**2).mean(), expected["pearson"], 1e-3)


@pytest.mark.parametrize("line", ["outpatient", "inpatient", "mental"])
def test_the_recommended_pair_beats_the_glm_where_the_static_one_warns(data_folder, line):
    table = pd.read_csv(data_folder / "rand_hie.csv.gz")
    rating = " + ".join(table.loc[:, "logc":"black"].columns)
    formulas = f"{line}_count ~ {rating}", f"I({line}_cost / {line}_count) ~ {rating}"
    recipe = ModelOptions("id", "year", *formulas, "exposure")
    train, test = table.query("year < 3"), table.query("year == 3")

    def tariff(frequency, severity):
        counts = recipe.fit_frequency(frequency, train)
        return cf.Compound(counts, recipe.fit_severity(severity, train, counts))

    with caught() as raised:
        models = {"GLM": tariff("PoissonGLM", "GammaGLM")}
        models["recommended"] = tariff("DynamicMVNB", "MVGP").calibrate(train)
        deviance = cf.validate(models, test)["deviance"]
    assert deviance["recommended"] < deviance["GLM"]
    assert not any("GLM's" in str(w.message) or "flat rate" in str(w.message) for w in raised)
    with caught():
        static = tariff("MVNB", "MVGP")
    with caught() as raised:
        static.calibrate(train)
    assert any("DynamicMVNB" in str(w.message) for w in raised) == (line == "mental")

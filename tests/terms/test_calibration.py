"""Calibration prices a fitted row without its own claims in the credibility terms."""

import functools
import pickle

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import credfit as cf
from credfit.dataframes.partitions import Partitions
from credfit.experience_rating import leave_out
from tests.helpers import allowing, close

PANEL = {"groups": "id", "time": "year"}
SIZES = {"counts": "n"}
VARIANCE = {"var(1 | zone)": 0.3}
# By model: the response, the keywords beside the panel's, and the parameters of the simulation.
CASES = {
    "PoissonGLM": ("n", {}, {}),
    "MVNB": ("n", {}, {"r": 2.0}),
    "PoissonGLMM": ("n", {}, {"sigma2": 0.45}),
    "DynamicMVNB": ("n", {}, {"r": 2.0, "delta": 0.7}),
    "GammaGLM": ("average", SIZES, {"phi": 0.8}),
    "GammaGLMM": ("average", SIZES, {"phi": 0.8, "sigma2": 0.2}),
    "MVGP": ("average", SIZES, {"phi": 0.8, "k": 4.0}),
    "MVGB2": ("average", SIZES, {"s2": 0.8, "t2": 0.2, "p": 0.6}),
    "TweedieGLM": ("total", {}, {"phi": 2.0, "power": 1.5}),
}


@functools.cache
def portfolio(n_policyholders=300, per_zone=3, rate=1.0, seed=0):
    """Five years of MVNB counts and MVGP sizes. One policyholder in five moves in year 2."""
    rng = np.random.default_rng(seed)
    n_zones = n_policyholders // per_zone
    who = np.repeat(np.arange(n_policyholders), 5)
    year = np.tile(np.arange(5), n_policyholders)
    zone = (who // per_zone + ((who % 5 == 0) & (year >= 2))) % n_zones
    count_effects, size_effects = np.exp(rng.normal(0.0, 0.3**0.5, (2, n_zones)))
    n = rng.poisson(rate * count_effects[zone] * rng.gamma(2.0, 0.5, n_policyholders)[who])
    mean = size_effects[zone] * (4.0 / rng.gamma(5.0, 1.0, n_policyholders))[who]
    total = rng.gamma(n / 0.8, 0.8 * mean)
    columns = {"id": who, "year": year, "zone": zone, "broker": who % (n_zones + 1), "n": n}
    return pd.DataFrame(columns | {"total": total, "average": total / np.maximum(n, 1)})


def years(first, last, table=None):
    table = portfolio() if table is None else table
    return table[table["year"].between(first, last)]


def fit(name, table, panel=PANEL, terms="(1 | zone)", held=VARIANCE):
    response, keywords, truth = CASES[name]
    model = getattr(cf, name).from_formula(f"{response} ~ {terms}", table, **panel, **keywords)
    with allowing("Price with results.calibrate"):  # With thin levels a fit may not balance.
        return model.fit(fixed=truth | held)


@functools.cache
def fitted(name, roles=("groups", "time")):
    return fit(name, years(0, 3), {role: PANEL[role] for role in roles})


def log_premiums(results, table, fitted_parts):
    rows = results._pricer.calibration_rows(table, {}, fitted_parts)
    return rows.log_prior + rows.log_factors.sum(axis=0)


def level(results, table):
    """The calibrated level, with the exponents held at 1.

    A GLM's rows are corrected only in a Compound with a mixed model, so here that is done directly.
    """
    pricer = results._pricer
    if pricer.name.endswith("GLM") and len(pricer.parts) == 1:
        parts = pricer._parts_fitted_on(Partitions([table]), pricer, {})
        rows = pricer.calibration_rows(table, {}, parts)
        return rows.weight @ rows.y / (rows.weight @ np.exp(rows.log_prior))
    exponents = dict.fromkeys(results.calibration.index.drop("level"), 1.0)
    with allowing("worse than one flat rate"):
        return results.calibrate(table, fixed=exponents).calibration["level"]


def uncorrected_level(results, table):
    rows = results._pricer.calibration_rows(table, {})
    return rows.weight @ rows.y / (rows.weight @ np.exp(log_premiums(results, table, [])))


def refitted_log_premium(name, table, row, panel, terms, held):
    """The premium from a fit without the row, and with time= without its later rows too."""
    is_out = table.index == row.name
    if "time" in panel:
        is_out = (table["id"] == row["id"]) & (table["year"] >= row["year"])
    refit = fit(name, table[~is_out], panel, terms, held)
    with allowing("priced as a new customer"):
        return np.log(refit.predict_premium(table.loc[[row.name]], **CASES[name][1]).item())


@pytest.mark.parametrize(
    ("name", "panel", "terms"),
    [
        *((name, {} if name.endswith("GLM") else PANEL, "(1 | zone)") for name in CASES),
        ("MVNB", {"groups": "id"}, "(1 | zone)"),
        ("MVGP", {"groups": "id"}, "(1 | zone)"),
        ("MVNB", PANEL, "(1 | zone) + (1 | broker)"),
    ],
)
def test_the_premiums_are_those_of_refits_to_first_order(name, panel, terms, monkeypatch):
    # A refit prices at the mode. The allowance for the mean is tested on its own below.
    monkeypatch.setattr(leave_out, "_extra_shortfall", lambda *_: 0.0)
    table = portfolio(60, 3, 2.0).sample(frac=1.0, random_state=0)
    if name in ("GammaGLM", "GammaGLMM", "MVGP", "MVGB2"):
        table = table[table["n"] > 0]
    held = VARIANCE | {"Intercept": 0.7 if CASES[name][0] != "average" else 0.0}
    if "broker" in terms:
        held |= {"var(1 | broker)": 0.1}
    results = fit(name, table, panel, terms, held)
    # Policyholder 10 moves to another zone, and the others stay.
    ids = [7, 10]
    if list(panel) == ["groups"]:  # Without time=, the other levels of one who moves are held.
        ids = [11, 12]
    chosen = np.flatnonzero(table["id"].isin(ids) & table["year"].isin([0, 3]))
    expected = [
        refitted_log_premium(name, table, table.iloc[i], panel, terms, held) for i in chosen
    ]
    leak = np.linalg.norm(log_premiums(results, table, [])[chosen] - expected)
    error = np.linalg.norm(log_premiums(results, table, [0])[chosen] - expected)
    assert len(chosen) >= 3 and error < 0.15 * leak


def test_the_level_of_a_poisson_glm_follows_from_one_newton_step():
    table = years(0, 3)
    results = fitted("PoissonGLM", ())
    mean = results.predict(table)
    information_of_others = mean.groupby(table["zone"]).transform("sum") - mean + 1 / 0.3
    left_out = mean * np.exp(-(table["n"] - mean) / information_of_others)
    close(level(results, table), table["n"].sum() / left_out.sum(), 1e-5)


@pytest.mark.parametrize("name", ["TweedieGLM", "MVNB"])
def test_premiums_without_experience_add_up_to_the_fitted_claims(name):
    table, results = years(0, 3), fitted(name)
    exponents = dict.fromkeys(results.calibration.index.drop("level"), 0.0)
    premiums = results.calibrate(table, fixed=exponents).predict(table)
    close(premiums.sum(), table[CASES[name][0]].sum(), 1e-12)


def test_a_premium_falls_as_far_short_of_its_posterior_mean_as_a_renewal(monkeypatch):
    """In MVNB, P'' / P is (1 - Z) (1 - 2 Z), for the credibility Z of the policyholder's past."""
    table = years(0, 3).query("id % 5 > 0")  # Nobody moves.
    results = fit("MVNB", table)
    with_allowance = log_premiums(results, table, [0])
    monkeypatch.setattr(leave_out, "_extra_shortfall", lambda *_: 0.0)
    allowance = with_allowance - log_premiums(results, table, [0])

    sums = table.assign(mean=results.predict(table))[["n", "mean"]]
    whole = sums.groupby(table["id"]).transform("sum")
    earlier = sums.groupby(table["id"]).cumsum() - sums

    def information(past):
        return 2.0 * (2.0 + past["n"]) * past["mean"] / (2.0 + past["mean"]) ** 2

    def curvature(past):
        credibility = past["mean"] / (2.0 + past["mean"])
        return (1 - credibility) * (1 - 2 * credibility)

    precision = (information(whole) / 4).groupby(table["zone"]).transform("sum") + 1 / 0.3
    remaining = np.maximum(precision - information(whole) + information(earlier), 1 / 0.3)
    expected = (curvature(earlier) / remaining - curvature(whole) / precision) / 2
    shown = np.log(sums["n"].sum() / sums["mean"].sum()) / (0.5 / precision).mean()
    assert shown > 0.1
    close(allowance, min(shown, 1.0) * expected, 0, 1e-4)


def test_a_true_model_keeps_its_experience_factors():
    table = years(0, 3, portfolio(4000, 2))
    frequency = fit("MVNB", table)
    severity = fit("MVGP", table)
    exponent, level = frequency.calibrate(table).calibration
    assert exponent > 0.95 and abs(level - 1) < 0.015
    assert severity.calibrate(table).calibration["severity_exponent"] > 0.9
    exponents = cf.Compound(frequency, severity).calibrate(table).calibration.drop("level")
    assert (exponents > 0.85).all()


ROLES = [("groups", "time"), ("groups",), ("time",), ()]


@pytest.mark.parametrize("roles", ROLES)
@pytest.mark.parametrize("name", ["PoissonGLM", "GammaGLM", "TweedieGLM"])
def test_fitted_rows_are_corrected_and_no_others(name, roles):
    results = fitted(name, roles)
    train = years(0, 3)
    for table in (train, train.iloc[::-1], train[train["zone"] < 10], train[train["id"] % 4 > 0]):
        assert abs(level(results, table) / uncorrected_level(results, table) - 1) > 1e-5
    lookalike = years(0, 3, portfolio(seed=1))
    for table in (years(4, 4), lookalike, lookalike.assign(id=lookalike["id"] + 300).head(200)):
        close(level(results, table), uncorrected_level(results, table), 1e-12)


def test_held_out_rows_of_well_filled_levels_are_not_corrected():
    table = portfolio(300, 60)
    is_held_out = np.random.default_rng(0).random(len(table)) < 0.2
    for panel in (PANEL, {"groups": "id"}, {}):
        results = fit("PoissonGLM", table[~is_held_out], panel)
        held_out = table[is_held_out]
        close(level(results, held_out), uncorrected_level(results, held_out), 1e-12)


@pytest.mark.parametrize(("name", "roles"), [("MVNB", ROLES[0]), ("PoissonGLM", ("time",))])
def test_a_later_year_beside_the_fitted_ones_is_priced_as_fitted(name, roles, monkeypatch):
    results = fitted(name, roles)
    table = portfolio()
    premiums = np.exp(log_premiums(results, table, [0]))
    close(premiums[table["year"] == 4], results.predict_premium(years(4, 4)), 1e-10)
    close(level(results, table), table["n"].sum() / premiums.sum())
    # The later year changes the earlier ones only by being part of the renewal's experience.
    monkeypatch.setattr(leave_out, "_extra_shortfall", lambda *_: 0.0)
    earlier = log_premiums(results, table, [0])[table["year"] < 4]
    close(earlier, log_premiums(results, years(0, 3), [0]), 0, 1e-7)


@pytest.mark.parametrize("name", ["DynamicMVNB", "MVGP"])
def test_rows_that_update_adds_were_not_fitted(name):
    table = portfolio()
    # The update brings new policyholders, and years that the fit had only for other ones.
    is_fitted = (table["id"] % 3 > 0) & (table["year"] < 3 + table["id"] % 2)
    results = fit(name, table[is_fitted])
    updated = results.update(table[~is_fitted & (table["year"] < 4)]).update(years(4, 4))
    updated.save("model.json")
    expected = level(results, table)
    assert abs(expected / uncorrected_level(results, table) - 1) > 1e-4
    for other in (updated, cf.load("model.json"), pickle.loads(pickle.dumps(updated))):
        close(level(other, table), expected, 1e-12)


def test_a_revised_claim_leaves_only_its_own_policyholder_uncorrected():
    results = fitted("MVGP")
    train = years(0, 3)
    claims = train[train["n"] > 0]
    is_revised = claims["id"] == claims["id"].iloc[0]
    revised = claims.assign(average=claims["average"].where(~is_revised, 500.0))
    premiums = np.where(
        is_revised, log_premiums(results, revised, []), log_premiums(results, claims, [0])
    )
    expected = claims["n"] @ revised["average"] / (claims["n"] @ np.exp(premiums))
    close(level(results, revised), expected, 1e-10)


def test_indexed_amounts_are_not_taken_for_the_fitted_ones():
    results = fitted("GammaGLM", ())
    indexed = years(0, 3).assign(average=lambda table: 1.2 * table["average"])
    close(level(results, indexed), uncorrected_level(results, indexed), 1e-12)


def test_a_compound_corrects_each_part_that_was_fitted_on_the_rows():
    train = years(0, 3)
    frequency = fitted("MVNB")
    severity = fitted("MVGP")
    has_claim = train["n"] > 0
    joint = log_premiums(cf.Compound(frequency, severity), train, [0, 1])
    of_counts = log_premiums(frequency, train, [0])
    close(joint[has_claim], of_counts[has_claim] + log_premiums(severity, train, [0]), 1e-9, 1e-12)

    tariff = cf.Compound(frequency, fit("MVGP", years(0, 3, portfolio(seed=1))))
    expected = train["total"].sum() / np.exp(log_premiums(tariff, train, [0])).sum()
    close(level(tariff, train), expected)


def test_a_loaded_model_and_a_dask_table_calibrate_alike():
    train = years(0, 3)
    tariff = cf.Compound(fitted("MVNB"), fitted("GammaGLM", ()))
    expected = tariff.calibrate(train).calibration
    tariff.save("model.json")
    with dask.config.set(scheduler="synchronous"):
        on_dask = cf.load("model.json").calibrate(dd.from_pandas(train, npartitions=3))
    close(on_dask.calibration, expected, 1e-7)

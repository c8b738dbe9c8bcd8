"""A portfolio with every kind of column, and fits on it that several test files share."""

import functools

import numpy as np
import pandas as pd

import credfit as cf
from tests.helpers import caught

AWKWARD_LEVELS = ["O'Brien", "=1+1", "007", "7", "*", "?", "Case", "case", 'a "b"', " x ", "é~"]
PANEL = {"groups": "policy", "time": "year"}


@functools.cache
def _portfolio():
    rng = np.random.default_rng(5)
    n = 700
    postcode = rng.integers(30, size=n)
    policies = pd.DataFrame(
        {
            "policy": [f"P{i:03}" for i in range(n)],
            "cover": rng.choice(["basic", "fire", "full"], n, p=[0.2, 0.3, 0.5]),
            "broker": rng.choice(AWKWARD_LEVELS, n),
            "is_fleet": rng.random(n) < 0.3,
            "age": rng.integers(18, 70, n),
            "discount": 10 * rng.integers(6, size=n),
            "value": rng.lognormal(3.0, 0.5, n),
            "mileage": np.where(rng.random(n) < 0.1, np.nan, rng.uniform(1, 30, n)),
            "postcode": 1000 + 10 * postcode,
            "region": np.array(["north", "east", "south"])[postcode % 3],
            "long": rng.uniform(2, 6, 30)[postcode],
            "lat": rng.uniform(49, 52, 30)[postcode],
            "level": rng.lognormal(0, 0.4, 30)[postcode] * rng.gamma(2.0, 0.5, n),
        }
    )
    data = policies.merge(pd.DataFrame({"year": [2021, 2022, 2023]}), how="cross")
    data["exposure"] = rng.uniform(0.3, 1.0, len(data))
    data["log_rate"] = rng.normal(0, 0.1, len(data))
    log_mean = ((data["age"] - 45) / 35) ** 2 + 0.3 * np.log(data["value"]) - 1.3
    log_mean += 0.1 * (data["year"] - 2021) + 0.2 * (data["cover"] == "fire") + 0.1 * data["long"]
    data["claims"] = rng.poisson(data["exposure"] * data.pop("level") * np.exp(log_mean))
    size = rng.gamma(4.0, 250.0, len(data)) * rng.lognormal(0, 0.3, n).repeat(3)
    data["average"] = np.where(data["claims"] > 0, size, np.nan)
    data["total"] = data["claims"] * data["average"].fillna(0.0)
    return data


def portfolio():
    return _portfolio().copy()


def renewals():
    """The last year's policies as next year's book, without claims."""
    book = _portfolio().query("year == 2023").assign(year=2024)
    return book.drop(columns=["claims", "average", "total"])


@functools.cache
def counts(rating, model="PoissonGLM", **keywords):
    """Fit the claim counts. A fit's own warnings, such as those of a boundary, are not at issue."""
    with caught():
        formula = f"claims ~ {rating}"
        model_class = getattr(cf, model)
        return model_class.from_formula(
            formula, _portfolio(), **PANEL, exposure="exposure", **keywords
        ).fit()


@functools.cache
def sizes(rating, model="GammaGLM", **keywords):
    with caught():
        formula = f"average ~ {rating}"
        model_class = getattr(cf, model)
        return model_class.from_formula(
            formula, _portfolio(), **PANEL, counts="claims", **keywords
        ).fit()


@functools.cache
def full_tariff():
    """A tariff with levels, whole numbers, bands, credibility, a trend, experience and loadings."""
    frequency = counts(
        "cover + broker + s(age) + np.log(value) + (1 | postcode) + year", "DynamicMVNB"
    )
    tariff = cf.Compound(frequency, sizes("cover * is_fleet + discount", "MVGP"))
    fixed = {"frequency_exponent": 0.7, "severity_exponent": 0.4}
    with caught():
        tariff = tariff.calibrate(_portfolio(), fixed=fixed)
    return tariff.scaled(1.1, name="large losses").scaled(1.25, name="expenses")


@functools.cache
def full_rates():
    return full_tariff().rate_table(renewals())


def relativities(rates, name):
    """A table's relativities, indexed by its first column."""
    table = rates.tables[name]
    return table.set_index(table.columns[0])["relativity"]

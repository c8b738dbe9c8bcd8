"""A new level of a credibility term has the mean multiplier, and exclude= makes all levels new."""

import functools

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import credfit as cf
from tests.helpers import close

PANEL = {"groups": "id", "time": "year"}
NEW = 999  # no level of any fit


@functools.cache
def split():
    """Three years to fit and a fourth to price, with effects of zone, broker and region-year."""
    rng = np.random.default_rng(0)
    who = np.repeat(np.arange(400), 4)
    year = np.tile(np.arange(4), 400)
    table = pd.DataFrame({"id": who, "year": year, "zone": who % 20, "broker": who % 13})
    table["age"] = 20.0 + who % 41
    effect = rng.normal(0, 0.5, 20)[table["zone"]] + rng.normal(0, 0.5, 13)[table["broker"]]
    effect += rng.normal(0, 0.3, (20, 4))[table["zone"], year]
    table["n"] = rng.poisson(np.exp(effect) * rng.gamma(3.0, 1 / 3, 400)[who])
    table["average"] = rng.gamma(2.0, 0.5 * np.exp(effect)) * (table["n"] > 0)
    return cf.holdout_split(table, time="year")


@functools.cache
def frequency(terms="(1 | zone) + (1 | broker)"):
    return cf.MVNB.from_formula(f"n ~ {terms}", split()[0], **PANEL).fit(fixed={"r": 3.0})


@functools.cache
def tariff():
    model = cf.GammaGLM.from_formula("average ~ (1 | broker)", split()[0], **PANEL, counts="n")
    return cf.Compound(frequency(), model.fit())


def multipliers(results, term):
    return results.term_effects(term)["relativity"]


def new_broker_prior(results, rows):
    zone = rows["zone"].map(multipliers(results, "zone"))
    return np.exp(results.params["Intercept"]) * zone * multipliers(results, "broker").mean()


def test_everything_that_prices_gives_a_new_level_the_mean_multiplier():
    results = frequency()
    rows = split()[1].assign(broker=NEW)
    prior = new_broker_prior(results, rows)
    assert multipliers(results, "broker").mean() > 1.05
    factor = results.explain_premium(split()[1])["factor"]
    close(results.predict(rows), prior)
    close(results.get_prediction(rows).predicted_mean, prior)
    close(results.predict_premium(rows), prior * factor)
    close(results.get_distribution(rows).mean(), prior * factor)
    close(results.bonus_malus(rows.iloc[[0]]).loc[2, 1], (3 + 1) / (3 + 2 * prior.iloc[0]))
    level = results.calibrate(rows, fixed={"frequency_exponent": 1}).calibration["level"]
    close(level, rows["n"].sum() / (prior * factor).sum())
    results.save("model.json")
    close(cf.load("model.json").predict(rows), prior)


def test_update_expects_the_mean_multiplier_of_a_new_level():
    results = frequency()
    rows = split()[1].assign(broker=NEW)
    prior = new_broker_prior(results, rows).to_numpy()
    after = results.update(rows).explain_premium()
    close(after["expected"] - results.explain_premium()["expected"], prior)
    close(after["prior"], prior)


def test_the_next_period_is_a_new_level_of_a_term_in_time():
    results = frequency("(1 | zone:year)")
    expected = np.exp(results.params["Intercept"]) * multipliers(results, "zone:year").mean()
    close(results.explain_premium()["prior"], expected)


@pytest.mark.parametrize("exclude", ["broker", "(1|broker)", ["1 | broker"], ("broker", "broker")])
def test_an_excluded_term_needs_no_column(exclude):
    rows = split()[1].drop(columns="broker")
    close(frequency().predict(rows, exclude=exclude), new_broker_prior(frequency(), rows))


@pytest.mark.parametrize("results", [frequency, tariff])
@pytest.mark.parametrize("terms", [["broker"], ["zone"], ["zone", "broker"]])
def test_excluded_levels_are_priced_as_new_ones(results, terms):
    results = results().scaled(1.1)
    rows = split()[1]
    as_new = rows.assign(**dict.fromkeys(terms, NEW))
    before = results.predict_premium(rows)
    for table in (rows, rows.drop(columns=terms), rows.assign(**dict.fromkeys(terms))):
        for method in (results.predict, results.predict_premium, results.explain_premium):
            close(method(table, exclude=terms), method(as_new), 1e-12)
    close(
        results.get_distribution(rows, exclude=terms).var(), results.get_distribution(as_new).var()
    )
    assert results.predict_premium(rows, exclude=[]).equals(before)


def test_an_excluded_term_adds_its_variance_to_the_error_of_the_mean():
    rows = split()[1].head(30)
    expected = frequency().get_prediction(rows.assign(broker=NEW)).summary_frame()
    close(frequency().get_prediction(rows, exclude="broker").summary_frame(), expected)


def test_a_term_that_shares_a_column_with_an_excluded_one_stays():
    results = frequency("(1 | zone/broker)")
    rows = split()[1]
    zone = multipliers(results, "zone")
    expected = results.predict(rows) / rows["zone"].map(zone) * zone.mean()
    close(results.predict(rows, exclude="zone"), expected)
    without_pairs = results.predict(rows.drop(columns="broker"), exclude="zone:broker")
    close(without_pairs, results.predict(rows.assign(broker=NEW)))


def test_a_dask_table_is_priced_without_the_term():
    rows = split()[1]
    table = dd.from_pandas(rows.drop(columns="broker"), npartitions=2)
    with dask.config.set(scheduler="synchronous"):
        premiums = tariff().predict_premium(table, exclude="broker").compute()
    close(premiums, tariff().predict_premium(rows.assign(broker=NEW)))


@pytest.mark.parametrize(
    ("terms", "exclude", "message"),
    [
        ("(1 | broker) + s(age)", "age", r"the smooth s\(age\)"),
        ("(1 | broker) + s(age)", ["brokr"], r"'brokr', which is no .* terms are '1 \| broker'"),
        ("(1 | broker) + s(age)", True, "takes the names of credibility terms"),
        ("C(broker)", "broker", "has no credibility term"),
    ],
)
def test_only_credibility_terms_can_be_excluded(terms, exclude, message):
    variances = {"var(s(age))": 0.01} if "age" in terms else {}
    model = cf.MVNB.from_formula(f"n ~ {terms}", split()[0], **PANEL)
    with pytest.raises(cf.DataError, match=message):
        model.fit(fixed=variances).predict(split()[1], exclude=exclude)


def test_exclude_asks_for_the_rows():
    for method in (frequency().predict, frequency().get_prediction, tariff().predict_premium):
        with pytest.raises(cf.DataError, match="pass the rows to price"):
            method(exclude="broker")


def test_exclude_warns_if_it_moves_the_total():
    table = pd.DataFrame({"broker": np.repeat(range(5), [2000, 50, 50, 50, 50])})
    table["y"] = np.where(table["broker"] == 0, 1, 3)
    results = cf.PoissonGLM.from_formula("y ~ (1 | broker)", table).fit()
    with pytest.warns(cf.DataWarning, match="would pay about") as raised:
        ratio = results.predict(table, exclude="broker").sum() / table["y"].sum()
    assert f"about {ratio:.0%} of" in str(raised[0].message)
    assert f"scaled({1 / ratio:.3g})" in str(raised[0].message)

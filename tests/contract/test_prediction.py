"""What every model's premiums, updates and distributions promise."""

import numpy as np
import pandas as pd
import pytest

import credfit as cf
from benchmarks.simulators import MODELS
from tests.helpers import (
    COUNTS,
    FREQUENCY,
    LINEAR,
    MIXED,
    SEVERITY,
    caught,
    close,
    filed,
    fitted,
    for_models,
    matches_draws,
    relativities,
    tables,
)


def next_observation(name, table=None):
    return filed(name, table, **({"target": "next"} if name == "CommonEffects" else {}))


@for_models()
def test_the_explanation_gives_the_premium(name):
    test = tables(name)[1]
    parts, premium = fitted(name).explain_premium(test), fitted(name).predict_premium(test)
    close(parts["premium"], premium, 1e-14)
    if name in LINEAR:
        close(parts["prior"] + parts["portfolio_effect"] + parts["own_effect"], premium)
        close(parts[["z_own", "z_portfolio", "z_prior"]].sum(axis=1), 1.0)
        train = tables(name)[0]
        close(
            parts["experience"],
            (train["y"] * train["v"]).groupby(train["id"]).sum() / parts["weight"].to_numpy(),
        )
    elif name == "RegimeSwitching":
        close(parts["prob_1"] * parts["premium_1"] + parts["prob_2"] * parts["premium_2"], premium)
        close(parts["prob_1"] + parts["prob_2"], 1.0)
    else:
        close(parts["prior"] * parts["factor"], premium)
        close(parts["prior"], fitted(name).predict(test))


@for_models()
def test_needed_and_unneeded_columns(name):
    test, results = tables(name)[1], fitted(name)
    close(results.predict_premium(test.drop(columns="y")), results.predict_premium(test), 0)
    if name in COUNTS:
        with pytest.raises(cf.DataError, match="no column 'v', which is the model's exposure"):
            results.predict_premium(test.drop(columns="v"))
    if name in SEVERITY:
        single = results.predict_premium(test.drop(columns="v"))
        close(results.predict_premium(test), single, 0)
        close(
            results.predict_premium(test, counts="v"),
            single * np.exp(results.params["gamma"] * (test["v"] - 1)),
        )


@for_models()
def test_one_row_is_priced_as_in_a_batch(name):
    test, results = tables(name)[1], fitted(name)
    for row in (test.iloc[[5]], test.iloc[5], test.iloc[5].to_dict()):
        close(results.predict_premium(row), results.predict_premium(test).iloc[5], 1e-11)
    many = pd.concat([test] * 3)
    close(results.predict_premium(many).iloc[: len(test)], results.predict_premium(test), 1e-11)
    assert results.predict_premium(test.iloc[:0]).empty


@for_models()
def test_a_newcomer_has_no_experience(name):
    test = tables(name)[1]
    test.loc[test.index[0], ["id", "region"]] = 9999
    close(fitted(name).predict_premium(test).iloc[0], fitted(name).predict(test).iloc[0], 1e-12)


@for_models()
def test_an_unseen_level(name):
    test, results = tables(name)[1], fitted(name)
    odd = test.assign(zone=test["zone"].replace("a", "new"))
    with pytest.raises(cf.DataError, match="zone has the level 'new'"):
        results.predict_premium(odd)
    close(results.predict_premium(odd, unseen="base"), results.predict_premium(test), 0)
    assert results.predict(odd, unseen="nan").isna().equals(test["zone"] == "a")
    assert (
        np.isnan(results.get_distribution(odd, unseen="nan").cdf(1.0)).sum()
        == (test["zone"] == "a").sum()
    )


@for_models()
def test_a_spline_is_held_at_its_boundary(name):
    train, test = (t.assign(age=t["x"]) for t in tables(name))
    results = filed(name, train, "y ~ x + bs(age, df=4)")
    with pytest.warns(cf.DataWarning, match="Held at the boundary"):
        beyond = results.predict(test.assign(age=99.0))
    close(beyond, results.predict(test.assign(age=train["age"].max())), 1e-13)


@for_models(MIXED)
def test_a_premium_that_has_seen_the_answer(name):
    with pytest.warns(cf.DataWarning, match="seen the answer"):
        fitted(name).predict_premium(tables(name)[0].tail(3))


@for_models([name for name in MODELS if name != "Hachemeister"])
def test_without_data_the_next_period_is_priced(name):
    train = tables(name)[0].sample(frac=0.8, random_state=0)
    results, latest = (
        filed(name, train),
        train.sort_values("year").groupby("id").tail(1).sort_values("id"),
    )
    premiums = results.predict_premium()
    assert premiums.index.tolist() == latest["id"].tolist() and premiums.index.name == "id"
    close(premiums, results.predict_premium(latest.assign(v=1, year=latest["year"] + 1)), 1e-10)
    assert results.random_effects.index.equals(premiums.index)
    doubled = pd.concat([train, latest.head(1)])
    with pytest.raises(cf.DataError, match="Pass the rows"):
        filed(
            name, doubled, **({"dependence": False} if name in SEVERITY else {})
        ).predict_premium()
    if name not in ("DynamicMVNB", "RegimeSwitching"):
        with pytest.raises(cf.DataError, match="Pass the rows"):
            filed(name, time=None).predict_premium()


def next_rows(train, step=lambda year: year + 1):
    latest = train.sort_values("year").groupby("id").tail(1).sort_values("id")
    return latest.assign(v=1, year=step(latest["year"]))


@for_models([name for name in MODELS if name != "Hachemeister"])
@pytest.mark.parametrize(
    "terms", ["year", "C(year)", "zone * I(year - born) + bs(year, df=2, degree=1)"]
)
def test_the_next_period_is_that_of_rows_built_by_hand(name, terms):
    table = pd.concat(tables(name)).sample(frac=0.8, random_state=0)
    table["born"] = 2005 + table["id"] % 7
    train, later = table[table["year"] < 2020], table[table["year"] == 2020]
    with caught():
        results = filed(name, train, f"y ~ x + {terms}", {"year": 1e-4})
        results.save("model.json")
        for fit in (results, cf.load("model.json")):
            for model, rows in ((fit, train), (fit.update(later, unseen="latest"), table)):
                by_hand = model.explain_premium(next_rows(rows), unseen="latest")
                close(model.explain_premium(unseen="latest"), by_hand, 1e-10, 1e-12)


@for_models()
def test_a_later_period_under_a_factor_of_time(name):
    train, test = tables(name)
    results = filed(name, train, "y ~ x + zone + C(year)", {"C(year)[T.2019]": 0.5})
    with pytest.raises(cf.DataError, match=r"level 2020.*unseen='latest'"):
        results.predict_premium(test)
    with pytest.warns(cf.DataWarning, match="priced as 2015, its base level"):
        oldest = results.predict_premium(test, unseen="base")
    latest = results.predict_premium(test, unseen="latest")
    close(latest, oldest + 0.5 if name in LINEAR else oldest * np.exp(0.5), 1e-12)
    for other in ({"zone": "new"}, {"year": 2010}):
        with pytest.raises(cf.DataError, match=r"the fit never saw.*Merge"):
            results.predict_premium(test.assign(**other), unseen="latest")


@for_models()
def test_no_premium_depends_on_the_start(name):
    """Also on a single period, which leaves some parameters open."""
    train, test = tables(name)
    case, truth = MODELS[name], pd.Series(MODELS[name].truth)
    for rows in [train] + [train[train["year"] == 2019]] * (name not in LINEAR):
        with caught():
            model = case.build(rows)
            expected = model.fit().predict_premium(test)
            for start in (truth * 0.3, truth.tail(1) * 1.4, truth.tail(2) * 0.05):
                start = start.mask(start.index == "power", start.clip(1.05, 1.95))
                close(model.fit(start_params=start).predict_premium(test), expected, 2e-4)


@for_models(MIXED)
def test_ids_that_are_new_only_in_their_spelling(name):
    train, test = (t.assign(id=t["id"].map("P{:03}".format)) for t in tables(name))
    results, respelt = filed(name, train), test.replace({"P001": "P1", "P002": "p002 "})
    for call in (results.predict_premium, results.update):
        with pytest.warns(cf.DataWarning, match="2 values of groups.*leading zeros"):
            call(respelt)
    results.predict_premium(test.replace({"P001": "P999"}))


@for_models(LINEAR)
def test_a_negative_premium_for_a_response_that_never_is(name):
    train, test = tables(name)
    test.loc[test.index[:2], "x"] = -99.0
    assert (filed(name, train.assign(y=train["y"] - 9)).predict_premium(test) < 0).any()
    filed(name, train.assign(y=train["y"].abs())).save("model.json")
    with pytest.warns(cf.DataWarning, match=r"negative in \d rows? \(index 5.*multiplicative"):
        cf.load("model.json").predict_premium(test)


@for_models()
def test_update_equals_a_fit_on_the_joined_rows(name):
    train, test = tables(name)
    is_early = (train["year"] < 2018) & (train["id"] > 25)
    start = MODELS[name].build(train[is_early]).fit(fixed=fitted(name).params)
    updated = start.update(train[~is_early & (train["year"] < 2019)]).update(
        train[train["year"] == 2019]
    )
    close(updated.explain_premium(test), fitted(name).explain_premium(test), 1e-8, 1e-10)
    close(updated.random_effects, fitted(name).random_effects, 1e-7, 1e-10)
    assert (updated.llf, updated.nobs) == (start.llf, start.nobs)
    assert len(start.random_effects) == 275


@for_models()
def test_update_counts_nothing_twice(name):
    train, test = tables(name)
    with pytest.raises(cf.DataError, match="already covers"):
        fitted(name).update(pd.concat([test, train.tail(1)]))
    with pytest.raises(cf.DataError, match="already covers"):
        fitted(name).update(test).update(test.assign(y=0, v=int(name not in SEVERITY)))
    if name not in ("DynamicMVNB", "RegimeSwitching"):
        with pytest.raises(cf.DataError, match="time="):
            filed(name, time=None).update(test)
        backfilled = filed(name, train[train["year"] > 2016]).update(train[train["year"] <= 2016])
        close(backfilled.predict_premium(test), filed(name).predict_premium(test), 1e-9)


@for_models()
def test_the_distribution_is_coherent(name):
    test, results = tables(name)[1].head(6).assign(v=2), next_observation(name)
    law = results.get_distribution(test)
    close(law.mean(), results.predict_premium(test), 1e-10)
    draws = law.rvs(100_000, random_state=1)
    matches_draws(law, draws)
    close(law.var(), draws.var(axis=0), 0.25)
    assert np.array_equal(law.rvs(3, random_state=2), law.rvs(3, random_state=2))
    risk = law.ppf(0.95)
    assert (law.cdf(risk) >= 0.95 - 1e-9).all() and (
        law.cdf(risk - 1e-6 * np.abs(risk)) < 0.95
    ).all()
    close(law.tvar(0.95), np.sort(draws, axis=0)[95_000:].mean(axis=0), 0.06)
    close(law.limited_mean(np.inf), law.mean())
    assert law.cdf([[-np.inf], [np.inf]]).tolist() == [[0.0] * 6, [1.0] * 6]


@for_models()
def test_the_distribution_is_calibrated_on_held_out_years(name):
    """The data come from the model's definition, so the transformed outcomes must be uniform."""
    train, test = cf.holdout_split(MODELS[name].simulate(20_000, 4, seed=3), time="year")
    test = test[test["v"] > 0]
    law = next_observation(name, train).get_distribution(
        test, **({"counts": "v"} if name in SEVERITY else {})
    )
    y, share = test["y"].to_numpy(), np.random.default_rng(0).random(len(test))
    uniform = share * law.cdf(y) + (1 - share) * law.cdf(y - (1 if name in COUNTS else 1e-9))
    assert np.abs(np.sort(uniform) - np.linspace(0, 1, len(y))).max() < 1.8 / np.sqrt(len(y))
    low, high = law.interval(0.9)
    inside = np.mean((low <= y) & (y <= high))
    expected = np.mean(law.cdf(high) - law.cdf(low - (1 if name in COUNTS else 1e-9)))
    assert expected > 0.9 - 1e-9 and abs(inside - expected) < 0.009


@for_models([*FREQUENCY, *SEVERITY, "TweedieGLM"])
def test_relativities_multiply_back(name):
    train, test = (
        t.assign(big=t["x"] > 0, v=t["v"] if i == 0 else 1) for i, t in enumerate(tables(name))
    )
    results = (
        MODELS[name].build(train, "y ~ C(zone, Treatment('b')) * big + x + zone:I(x**2)").fit()
    )
    table = relativities(results)
    rate = table.set_index(["term", "level"])["relativity"].to_dict()
    zone = "C(zone, Treatment('b'))"
    products = [
        rate["base rate", ""]
        * rate[zone, r.zone]
        * rate["big", r.big]
        * rate[f"{zone}:big", f"{r.zone}:{r.big}"]
        * rate["x", "per unit"] ** r.x
        * rate["zone:I(x ** 2)", f"{r.zone}:per unit"] ** (r.x**2)
        for r in test.itertuples()
    ]
    close(products, results.predict(test, **({"counts": 0} if name in SEVERITY else {})), 1e-11)
    assert rate[zone, "b"] == 1.0
    claims = train["v" if name in SEVERITY else "y"].groupby(train["zone"]).sum()
    close(table.loc[table["term"] == zone, "claims"], claims)
    close(
        table.loc[table["term"] == "x", ["lower", "upper"]].iloc[0],
        np.exp(results.conf_int().loc["x"]),
    )


@for_models([*FREQUENCY, *SEVERITY])
@pytest.mark.parametrize("empty", [("a", False), ("b", True), ("c", True)])
def test_relativities_multiply_back_beside_an_empty_cell(name, empty):
    train = tables(name)[0].assign(big=lambda t: t["x"] > 0)
    train = train[(train["zone"] != empty[0]) | (train["big"] != empty[1])]
    with caught():
        results = MODELS[name].build(train, "y ~ zone * big").fit()
    rate = relativities(results).set_index(["term", "level"])["relativity"]
    assert rate.index[rate.isna()].tolist() == [("zone:big", "{}:{}".format(*empty))]
    hole = {"zone": empty[0], "big": empty[1], "v": 1}
    with pytest.raises(cf.DataError, match="zone:big has the cell '{}:{}'".format(*empty)):
        results.predict(hole, unseen="raise" if empty[1] else "base")
    if empty[1]:
        single = np.exp(results.params.get("gamma", 0.0))
        main = rate.iloc[0] * rate["zone", empty[0]] * rate["big", True] * single
        close(results.predict(hole, unseen="base"), main, 1e-11)
    cells, rate = train.drop_duplicates(["zone", "big"]).assign(v=1), rate.to_dict()
    products = [
        rate["base rate", ""] * rate["zone", z] * rate["big", b] * rate["zone:big", f"{z}:{b}"]
        for z, b in zip(cells["zone"], cells["big"], strict=True)
    ]
    close(products, results.predict(cells, **({"counts": 0} if name in SEVERITY else {})), 1e-11)


@for_models()
def test_every_model_is_compared_and_validated(name):
    models = {"fitted": fitted(name), "true": filed(name)}
    assert cf.compare(models)["k_params"].tolist() == [len(MODELS[name].truth), 0]
    scores = cf.validate(models, tables(name)[1])
    assert (
        np.isfinite(scores).all(axis=None) and scores["actual_to_expected"].between(0.7, 1.3).all()
    )
    ends = np.array(fitted(name).effect_interval())
    assert (ends[..., 0] <= ends[..., 1]).all()


@for_models()
def test_a_newcomer_in_a_table_with_more_rows_than_policyholders(name):
    test = tables(name)[1]
    newcomer = test.head(1).assign(id=10**6)
    with caught():
        alone = filed(name).predict_premium(newcomer)
        among = filed(name).predict_premium(pd.concat([test, test, newcomer], ignore_index=True))
    close(among.iloc[-1], alone.item(), 1e-12)


@for_models()
def test_the_ends_of_a_distribution(name):
    law = filed(name).get_distribution(tables(name)[1].assign(n=1, w=1).head(2))
    close(law.ppf([[0], [1]]).T, [[-np.inf if name in LINEAR else 0, np.inf]] * 2)


def test_a_keyword_without_rows_is_not_ignored():
    with pytest.raises(cf.DataError, match="Pass the rows"):
        filed("MVNB").predict_premium(exposure=0.5)
    with pytest.raises(cf.DataError, match="Pass the rows"):
        filed("PoissonGLM", groups=None, time=None).predict_premium()


def test_next_year_in_an_empty_cell_that_has_no_base():
    train = tables("MVNB")[0].assign(big=lambda t: t["x"] > 0)
    train.loc[(train["zone"] == "a") & ~train["big"], "y"] = 0
    with caught():
        results = MODELS["MVNB"].build(train, "y ~ zone * big").fit()
        with pytest.raises(cf.DataError, match="in a cell without a claim"):
            results.predict_premium(unseen="base")
        assert results.predict_premium(unseen="nan").isna().any()

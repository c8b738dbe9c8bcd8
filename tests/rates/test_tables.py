"""The tables that `rate_table` makes, against the model and against the coefficients by hand."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import credfit as cf
from tests.fixtures import write_saved_models
from tests.helpers import FREQUENCY, SEVERITY, caught, close
from tests.rates.portfolios import (
    PANEL,
    counts,
    full_rates,
    full_tariff,
    portfolio,
    relativities,
    renewals,
    sizes,
)


def gives_the_models_premium(results, book=None, **options):
    book = renewals() if book is None else book
    rates = results.rate_table(book, **options)
    close(rates.predict_premium(book), results.predict_premium(book), 1e-11)
    return rates


@pytest.mark.parametrize("name", FREQUENCY + SEVERITY)
def test_every_model_without_bands(name):
    fit = counts if name in FREQUENCY else sizes
    rates = gives_the_models_premium(fit("cover + age + year", name))
    assert list(rates.tables) == ["cover", "age"]
    assert len(rates.experience) == (0 if name.endswith("GLM") else 700)


@pytest.mark.parametrize("volume", ["exposure", "weights"])
def test_tweedie(volume):
    model = cf.TweedieGLM.from_formula("total ~ cover", portfolio(), **{volume: "exposure"})
    with caught():
        rates = gives_the_models_premium(model.fit(fixed={"power": 1.5}))
    close(rates.tables["cover"]["exposure"], renewals().groupby("cover")["exposure"].sum())


def test_the_numbers_by_hand():
    results = counts("cover + discount + year").scaled(1.2).scaled(1.5, name="expenses")
    rates = results.rate_table(renewals(), period=2026)
    b = results.params
    commonest = renewals().groupby("discount")["exposure"].sum().idxmax()
    log_base = b["Intercept"] + b["cover[T.full]"] + b["discount"] * commonest + b["year"] * 2026
    close(rates.base_rate, 1.2 * np.exp(log_base), 1e-10)
    assert rates.loadings.to_dict() == {"expenses": 1.5}
    cover = np.array([0.0, b["cover[T.fire]"], b["cover[T.full]"]]) - b["cover[T.full]"]
    close(relativities(rates, "cover"), np.exp(cover), 1e-12)
    table = rates.tables["discount"]
    assert list(table) == ["discount", "relativity", "exposure"]
    assert table["discount"].tolist() == [0, 10, 20, 30, 40, 50]
    close(table["relativity"], np.exp(b["discount"] * (table["discount"] - commonest)), 1e-12)
    close(table["exposure"], renewals().groupby("discount")["exposure"].sum())


def test_the_experience_factor_is_the_models_for_the_period():
    for period in (2024, 2027):
        book = renewals().assign(year=period)
        parts = full_tariff().explain_premium(book)
        experience = full_tariff().rate_table(renewals(), period=period).experience
        close(
            experience[book["policy"]], parts["frequency_factor"] * parts["severity_factor"], 1e-12
        )
    assert experience.index.name == "policy"


def test_a_book_of_a_later_period_is_pointed_out():
    with pytest.warns(cf.DataWarning, match="tables are for 2024.*goes up to 2026"):
        counts("cover + year").rate_table(renewals().assign(year=2026))


@pytest.mark.parametrize("trend", ["year", "C(year)"])
def test_a_period_cannot_move_a_trend_without_time(trend):
    results = cf.PoissonGLM.from_formula(f"claims ~ {trend}", portfolio()).fit()
    with pytest.raises(cf.DataError, match="Fit with time='year'"):
        results.rate_table(portfolio(), period=2030)


def test_a_small_book_has_all_the_whole_numbers_of_the_fit():
    rates = counts("age + discount").rate_table(renewals().head(2).assign(age=[20, 30], discount=0))
    assert rates.tables["age"]["age"].tolist() == list(range(18, 70))
    assert rates.tables["discount"]["discount"].tolist() == [0, 10, 20, 30, 40, 50]


def test_a_risk_of_the_book_that_is_in_no_class_of_the_model_has_no_price():
    results = counts("pd.cut(value, [10, 20, 30])")
    with caught():
        rates = results.rate_table(renewals())
        expected = results.predict_premium(renewals())
        close(rates.predict_premium(renewals(), unseen="nan"), expected, 1e-12)
        balanced = rates.rounded(1).rebalance(renewals())
        close(balanced.predict_premium(renewals(), unseen="nan").sum(), expected.sum(), 1e-12)
    assert expected.isna().sum() > 100


def test_the_default_period_follows_an_update():
    updated = counts("cover + year", "DynamicMVNB").update(renewals().assign(claims=1))
    gives_the_models_premium(updated, renewals().assign(year=2025))


@pytest.mark.parametrize(
    ("as_time", "rating"),
    [
        (lambda year: pd.to_datetime(year.astype(str) + "-07-01"), "I(year.dt.year - 2020)"),
        (lambda year: pd.PeriodIndex(year.astype(str), freq="Y"), "I(year.dt.year - 2020)"),
        (lambda year: year.astype(str), "I(year.astype(float))"),
    ],
)
def test_a_trend_in_another_type_of_time(as_time, rating):
    data, book = (table.assign(year=as_time(table["year"])) for table in (portfolio(), renewals()))
    results = cf.PoissonGLM.from_formula(f"claims ~ cover + {rating}", data, time="year").fit()
    gives_the_models_premium(results, book)
    gives_the_models_premium(results, book, period=2024)


def test_the_columns_of_the_explanation_multiply_to_the_premium():
    explained = full_rates().explain_premium(renewals())
    names = ["cover", "broker", "value", "postcode", "age", "is_fleet", "discount"]
    assert sorted(explained.columns[2:9]) == sorted(names)
    last = ["cover, is_fleet", "experience", "large losses", "expenses", "premium"]
    assert list(explained.columns.delete(range(2, 9))) == ["exposure", "base_rate", *last]
    close(explained.drop(columns="premium").prod(axis=1), explained["premium"], 1e-14)
    close(explained["premium"], full_rates().predict_premium(renewals()), 1e-14)
    close(explained["cover"], relativities(full_rates(), "cover")[renewals()["cover"]], 0)


def test_an_interaction_is_one_at_the_base_levels():
    results = counts("cover * age")
    rates = gives_the_models_premium(results, base={"cover": "fire", "age": 40})
    table = rates.tables["cover, age"]
    close(table.query("cover == 'fire' or age == 40")["relativity"], 1.0, 1e-12)
    base_risk = {"cover": "fire", "age": 40, "exposure": 1.0}
    close(rates.base_rate, results.predict(base_risk).item(), 1e-12)
    assert relativities(results.rate_table(renewals(), base=None), "cover")["basic"] == 1


def test_a_new_level_of_a_credibility_term_has_the_models_premium():
    results = counts("cover + (1 | region/postcode)")
    rates = gives_the_models_premium(results)
    assert rates.tables["region, postcode"].iloc[-1, :2].tolist() == ["(not listed)"] * 2
    new = renewals().head(3).assign(postcode=[5, 1000, 1000], region=["north", "west", "south"])
    close(rates.predict_premium(new), results.predict_premium(new), 1e-12)


def test_a_column_inside_a_credibility_term_is_never_priced_as_new():
    rates = gives_the_models_premium(counts("(1 | I(postcode // 100))"))
    with pytest.raises(cf.DataError, match="no relativity for 1005"):
        rates.predict_premium(renewals().assign(postcode=1005))


def test_a_large_table_is_priced_like_its_parts():
    premiums = full_rates().predict_premium(pd.concat([renewals()] * 100))
    close(premiums, np.tile(full_rates().predict_premium(renewals()), 100), 0)


def test_a_premium_that_overflows_is_refused():
    rates = full_rates().override("cover", {"fire": 1e300})
    for price in (rates.predict_premium, rates.explain_premium):
        with pytest.raises(cf.DataError, match="overflows"):
            price(renewals().assign(exposure=1e100))


def test_a_value_that_is_not_listed():
    rates = counts("cover + s(age) + discount").rate_table(renewals())
    risk = renewals().head(1)
    for change in ({"cover": "theft"}, {"discount": 60}, {"discount": 15}, {"age": 30.5}):
        with pytest.raises(cf.DataError, match=f"'{next(iter(change))}' has no relativity for"):
            rates.predict_premium(risk.assign(**change))
    with pytest.warns(cf.DataWarning, match="no relativity for 'theft'"):
        assert rates.predict_premium(risk.assign(cover="theft"), unseen="nan").isna().all()
    # The model holds a smooth at its boundary, so the ends of that table are open.
    for beyond, end in ((99, 69), (3, 18)):
        close(
            rates.predict_premium(risk.assign(age=beyond)),
            rates.predict_premium(risk.assign(age=end)),
            0,
        )


@pytest.mark.parametrize("name", ["cover", "value", "postcode", "policy", "exposure"])
def test_a_missing_value_has_no_premium(name):
    book = renewals().head(3)
    book[name] = book[name].where([True, False, True])
    with pytest.warns(cf.DataWarning, match=f"'{name}'.* is missing"):
        assert full_rates().predict_premium(book).isna().tolist() == [False, True, False]


def test_a_missing_value_that_the_formula_fills_has_a_row():
    results = counts("pd.cut(mileage.fillna(12), [0, 10, 20, 30]) + I(mileage.isna())")
    table = gives_the_models_premium(results).tables["mileage"]
    assert table["lower"].tolist()[:3] == [-np.inf, 10.00000001, 20.00000001]
    assert table["lower"].isna().tolist() == [False, False, False, True]


def test_ids_and_levels_in_another_spelling_are_pointed_out():
    with pytest.warns(cf.DataWarning, match="'p001' of 'policy' differ from listed ones"):
        full_rates().predict_premium(renewals().head(1).assign(policy="p001"))
    with pytest.warns(cf.DataWarning, match="No value of 'postcode' is listed"):
        full_rates().predict_premium(renewals().assign(postcode=renewals()["postcode"] + 1))


def test_an_offset_is_passed_through():
    rates = gives_the_models_premium(counts("cover", offset="log_rate"))
    close(rates.explain_premium(renewals())["offset"], np.exp(renewals()["log_rate"]))
    with pytest.raises(cf.DataError, match="on the log scale"):
        rates.predict_premium(renewals().assign(log_rate=400.0))
    with pytest.raises(cf.DataError, match="exposure 'exposure' is negative"):
        rates.predict_premium(renewals().assign(exposure=-1.0))


def test_a_surface_is_folded_into_the_postcode():
    results = counts("s(long, lat, k=5) + cover + (1 | postcode)")
    rates = gives_the_models_premium(results)
    assert list(rates.tables) == ["cover", "postcode"]
    # A new postcode pays the exposure-weighted mean of what it would pay at the known places.
    anywhere = renewals().assign(postcode=1, cover="fire")
    close(rates.predict_premium(anywhere).sum(), results.predict_premium(anywhere).sum(), 1e-12)
    with pytest.warns(cf.DataWarning, match="The place of postcode 1000 on the surface"):
        results.rate_table(renewals().query("postcode > 1000"))


@pytest.mark.parametrize(
    ("rating", "claimless", "table"),
    [
        ("cover + region", "cover == 'basic'", "cover"),
        ("cover * region", "cover == 'fire' and region == 'north'", "cover, region"),
        ("pd.cut(value, [0, 10, 20, 200]) + region", "10 < value <= 20", "value"),
        ("I(1 * is_fleet) + region", "is_fleet", "is_fleet"),
    ],
)
def test_a_class_without_a_claim_has_no_price(rating, claimless, table):
    data = portfolio()
    data.loc[data.query(claimless).index, "claims"] = 0
    with caught():
        results = cf.PoissonGLM.from_formula(f"claims ~ {rating}", data).fit()
    with pytest.raises(cf.DataError, match="no claim"):
        results.rate_table(renewals())
    rates = gives_the_models_premium(results, renewals().query(f"not ({claimless})"))
    for row in range(3):
        with pytest.raises(cf.DataError, match=f"'{table}' has no relativity"):
            rates.predict_premium(renewals().query(claimless)[row : row + 1])
    at_base = results.rate_table(renewals(), unseen="base").predict_premium(renewals())
    close(at_base, results.predict_premium(renewals(), unseen="base"), 1e-11)


def test_a_factor_of_years_needs_a_choice():
    results = counts("cover + C(year)")
    with pytest.raises(cf.DataError, match="unseen='latest'"):
        results.rate_table(renewals())
    premiums = results.rate_table(renewals(), unseen="latest").predict_premium(renewals())
    close(premiums, results.predict(renewals().assign(year=2023)), 1e-12)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bands": {"agee": [30]}}, "Did you mean 'age'"),
        ({"bands": {"cover": [1]}}, "not a numeric column"),
        ({"bands": {"age": [40, 30]}}, "ascending"),
        ({"bands": {"age": 5}}, "a list of ascending"),
        ({"bands": [30]}, "a mapping"),
        ({"base": {"cover": "ful"}}, "Did you mean 'full'"),
        ({"base": "first"}, "unless it is 'largest'"),
        ({"tolerance": 0}, "tolerance must be"),
        ({"tolerance": 5}, "between 0 and 1"),
        ({"period": "soon"}, "time column"),
        ({"periods": 2024}, "Did you mean 'period'"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(cf.DataError, match=message):
        counts("cover + age + year").rate_table(renewals(), **options)


def test_what_a_rate_table_cannot_hold():
    with pytest.raises(cf.DataError, match="without dependence"):
        cf.Compound(counts("cover"), sizes("cover", dependence=True)).rate_table(renewals())
    data = portfolio()
    results = cf.PoissonGLM.from_formula("claims ~ cover", data, exposure=data["exposure"]).fit()
    with pytest.raises(cf.DataError, match="given exposure as an array"):
        results.rate_table(data)
    with pytest.raises(cf.DataError, match="no row with an exposure"):
        counts("cover").rate_table(renewals().assign(exposure=0.0))


unit = np.float64(1.0)  # A rate table cannot keep a response that has a constant of the caller.


@pytest.mark.parametrize("response", ["average", "I(total / claims)", "I(total / claims / unit)"])
def test_validation_scores_a_rate_table_like_its_model(response):
    train, test = cf.holdout_split(portfolio(), time="year")
    with caught():
        frequency = cf.MVNB.from_formula(
            "claims ~ cover", train, **PANEL, exposure="exposure"
        ).fit()
        severity = cf.GammaGLM.from_formula(f"{response} ~ age", train, counts="claims").fit()
    for model in (frequency, severity, cf.Compound(frequency, severity)):
        model.rate_table(test).save("rates.json")
        rates = cf.load("rates.json")
        expected = cf.validate({"a": model}, test)
        close(cf.validate({"a": model, "b": rates}, test).loc["b"], expected.loc["a"], 1e-9)
        if "unit" in response and model is not frequency:
            with pytest.raises(cf.DataError, match="actual="):
                cf.validate({"a": rates}, test)
            continue
        close(cf.validate({"a": rates}, test), expected, 1e-9)
        by_cover = [cf.actual_vs_expected({"a": m}, test, by="cover") for m in (rates, model)]
        close(*by_cover, 1e-9)


@pytest.mark.parametrize("name", write_saved_models.FORMULAS)
@pytest.mark.parametrize("folder", ["format_1/kinds", "format_2"])
def test_every_kind_of_formula_in_a_file_of_an_earlier_format(folder, name):
    results = cf.load(Path(__file__).parents[1] / "fixtures" / folder / f"{name}.json")
    _, book = write_saved_models.tables(name)
    book = book[book["year"] == book["year"].max()]
    with caught():
        rates = results.rate_table(book, period=book["year"].max(), tolerance=0.1)
        is_banded = any(table.filter(like="lower").size for table in rates.tables.values())
        expected = results.predict_premium(book)
        close(rates.predict_premium(book), expected, 0.1 if is_banded else 1e-10)

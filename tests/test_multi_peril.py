"""Several perils as one tariff, and their rate tables as one book."""

import functools
import pickle

import numpy as np
import pandas as pd
import pytest

import credfit as cf
from tests.helpers import caught, close
from tests.rates.engines import check_all_engines, check_databases

PANEL = {"groups": "policy", "time": "period"}


@functools.cache
def files():
    covers, payments, renewals = cf.datasets.simulate_files(4000, 4, seed=3)
    dates = {"claim_date": "occurred", "report_date": "reported", "until": "2024-12-31"}
    claims = {"amount": "paid", "claim_id": "claim", "peril": "peril", "cap": 20_000}
    book = cf.pricing.experience_table(
        covers, payments, on="policy", start="from", end="to", **dates, **claims
    )
    return book, *cf.holdout_split(book.table, time="period"), renewals


@functools.cache
def fits():
    _, train, _, _ = files()
    counts = cf.MVNB.from_formula(
        "claim_count_damage ~ cover + period", train, **PANEL, exposure="exposure_damage"
    )
    sizes = cf.GammaGLM.from_formula(
        "claim_average_damage ~ 1", train, **PANEL, counts="claim_count_damage"
    )
    injury = cf.TweedieGLM.from_formula(
        "claim_total_injury ~ age", train, exposure="exposure_injury"
    )
    return {"damage": cf.Compound(counts.fit(), sizes.fit()), "injury": injury.fit()}


def test_everything_that_prices_is_the_sum_over_the_perils():
    book, train, test, _ = files()
    tariff = cf.MultiPeril(fits()).calibrate(train, fixed={"frequency_exponent": 0.5})
    tariff = tariff.scaled(book.large_loss_loading, name="large losses").scaled(1.5, "expenses")
    damage = fits()["damage"].calibrate(train, fixed={"frequency_exponent": 0.5})
    parts = {"damage": damage, "injury": fits()["injury"].calibrate(train)}
    loadings = 1.5 * book.large_loss_loading
    tariff.save("tariff.json")
    for copy in (tariff, cf.load("tariff.json"), pickle.loads(pickle.dumps(tariff))):
        explained = copy.explain_premium(test)
        for name, part in parts.items():
            close(explained[name], loadings[name] * part.predict_premium(test), 1e-12)
        close(copy.predict_premium(test), explained["damage"] + explained["injury"], 1e-14)
        close(
            copy.predict(test), sum(loadings[n] * p.predict(test) for n, p in parts.items()), 1e-12
        )
        close(copy.loadings.prod(), loadings)
        assert copy.calibration.loc["frequency_exponent", "damage"] == 0.5
    summary = str(tariff.summary())
    assert "injury: TweedieGLM Results" in summary and f"{damage.llf:.2f}" in summary


def test_an_update_and_renewals_with_one_exposure():
    _, _, test, renewals = files()
    explained = cf.MultiPeril(fits()).update(test).explain_premium(renewals.assign(exposure=0.5))
    expected = fits()["damage"].update(test).predict_premium(renewals.assign(exposure_damage=0.5))
    close(explained["damage"], expected, 1e-14)


def test_validation_takes_the_sum_of_the_totals():
    _, _, test, _ = files()
    tariff = cf.MultiPeril(fits())
    premium = tariff.predict_premium(test)
    scores = cf.validate({"model": tariff, "tables": tariff.rate_table(test)}, test)
    close(scores["actual_to_expected"], test["claim_total"].sum() / premium.sum(), 1e-10)
    close(scores["rmse"], np.sqrt(((test["claim_total"] - premium) ** 2).mean()), 1e-10)
    by_cover = cf.actual_vs_expected({"model": tariff}, test, by="cover")
    close(by_cover["actual"], test.groupby("cover")["claim_total"].sum(), 1e-12)
    assert len(cf.plots.lorenz(tariff, test).lines) == 2  # the diagonal, and one curve for the sum


def test_every_warning_and_error_names_its_peril():
    _, _, test, _ = files()
    tariff = cf.MultiPeril(fits())
    with pytest.warns(cf.DataWarning, match="^injury: Not priced"):
        assert tariff.predict_premium(test[:2].assign(age=[np.nan, 30])).isna().tolist() == [
            True,
            False,
        ]
    with pytest.warns(cf.DataWarning, match="^a, b: Not priced"):
        cf.MultiPeril(dict.fromkeys("ab", fits()["injury"])).predict(test[:1].assign(age=np.nan))
    with pytest.raises(cf.DataError, match=r"^damage: cover has the level 'new'"):
        tariff.predict_premium(test.assign(cover="new"))
    assert "fire" not in tariff


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cf.MultiPeril({}), "dictionary by name"),
        (lambda: cf.MultiPeril({"premium": fits()["injury"]}), "text other than 'premium'"),
        (lambda: cf.MultiPeril({"a": fits()["damage"].frequency}), "tariff for total claims"),
        (lambda: cf.MultiPeril(fits())["injuries"], "Did you mean 'injury'"),
        (lambda: cf.MultiPeril(fits()).scaled({"damage": 1.1}), "one factor for each"),
        (lambda: cf.MultiPeril(fits()).rate_table(files()[2], bands={"x": [1]}), "names 'x'"),
        (lambda: cf.RateBook(fits()), "must have a rate table"),
        (lambda: cf.compare({"a": cf.MultiPeril(fits())}), "no single likelihood"),
        (lambda: cf.validate(cf.MultiPeril(fits()), files()[2]), "dictionary from names"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(cf.DataError, match=message):
        call()


def test_a_rate_book_prices_exports_and_saves_as_one():
    renewals = files()[3]
    tariff = cf.MultiPeril(fits()).scaled({"damage": 1.1, "injury": 1.4}, name="large losses")
    rates = tariff.rate_table(renewals, period=2025, base={"age": 40, "cover": "basic"})
    close(rates.explain_premium(renewals), tariff.explain_premium(renewals), 1e-10)
    with pytest.raises(cf.DataError, match="periods 2025 and 2026"):
        cf.RateBook({"a": rates["damage"], "b": tariff.rate_table(renewals, period=2026)["damage"]})

    rates = cf.RateBook({**rates, "damage": rates["damage"].override("cover", {"full": 2.0})})
    rates.save("rates.json")
    rates.to_excel("rates.xlsx")
    for copy in (cf.load("rates.json"), cf.read_rates("rates.xlsx")):
        close(copy.explain_premium(renewals), rates.explain_premium(renewals), 1e-14)
        assert str(copy.summary()) == str(rates.summary())
    risks = renewals[["policy", "cover", "age", "exposure"]][:4].assign(age=[20, 30, 40, 500])
    check_all_engines([(rates, risks)])


def test_the_sql_of_many_perils_is_within_sqlites_limit_on_joins():
    renewals = files()[3][:50].assign(exposure_injury=1.0)
    rates = fits()["injury"].rate_table(renewals)
    check_databases(cf.RateBook({str(i): rates for i in range(70)}), renewals)


def test_the_three_rand_lines(data_folder):
    data = pd.read_csv(data_folder / "rand_hie.csv.gz")
    train, test = cf.holdout_split(data[data["year"] <= 3], time="year")
    panel = {"groups": "id", "time": "year"}
    tariffs = {}
    with caught():
        for line in ("outpatient", "inpatient", "mental"):
            counts = cf.DynamicMVNB.from_formula(
                f"{line}_count ~ female + site + logc", train, **panel, exposure="exposure"
            )
            sizes = cf.MVGP.from_formula(
                f"I({line}_cost / {line}_count) ~ female", train, **panel, counts=f"{line}_count"
            )
            tariffs[line] = cf.Compound(counts.fit(), sizes.fit())
        cf.MultiPeril(tariffs).calibrate(train).save("rand.json")
        tariff = cf.load("rand.json")
        tariff.rate_table(test).to_excel("rand.xlsx")
        rates = cf.read_rates("rand.xlsx")
        scores = cf.validate(
            {"prior": tariff.predict(test), "model": tariff, "tables": rates}, test
        )
    close(rates.predict_premium(test), tariff.predict_premium(test), 0.01)
    assert scores.loc["model", "deviance"] < scores.loc["prior", "deviance"]
    close(scores.loc["tables", "deviance"], scores.loc["model", "deviance"], 0.005)


def test_renewals_made_from_past_rows_are_priced_with_their_new_exposure():
    _, _, test, _ = files()
    tariff = cf.MultiPeril(fits())
    renewals = test.assign(period=2025, exposure=1.0)
    clean = renewals[["policy", "cover", "age", "period", "exposure"]]
    expected = fits()["injury"].predict(clean.assign(exposure_injury=1.0))
    for model in (tariff, *(tariff.rate_table(book, period=2025) for book in (clean, test))):
        for rows in (renewals, clean):
            close(model.explain_premium(rows)["injury"], expected, 1e-10)
    # Past rows keep each peril's own exposure, whichever rows the tables were made from.
    rates = tariff.rate_table(clean, period=2024)
    close(rates.explain_premium(test)["injury"], fits()["injury"].predict(test), 1e-10)
    own = renewals.assign(exposure_injury=0.5)
    close(tariff.explain_premium(own)["injury"], 0.5 * expected, 1e-12)

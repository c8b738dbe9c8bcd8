"""The report's indicated rate change and trends, against calculations by hand."""

import shlex

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import credfit as cf
from credfit.cli import main
from credfit.report.findings import _percentage
from credfit.report.recipe import FREQUENCY, SEVERITY
from tests.helpers import close

PANEL = "validate panel.csv --groups policy --time year --frequency claims~cover --bootstrap 0"
TOTALS = f"{PANEL} --severity average~1 --current premium"
FILES = """validate covers.csv --claims payments.csv --groups policy --start from --end to
    --until 2024-12-31 --amount paid --claim-date occurred --report-date reported --claim-id claim
    --cap 8000 --frequency claim_count~1 --severity claim_average~1 --current premium
    --bootstrap 0"""


@pytest.fixture(autouse=True)
def glms_alone(monkeypatch):
    """The exhibits rest on the two GLMs, so the study is spared the fits of the other models."""
    for models in (FREQUENCY, SEVERITY):
        for name in list(models)[1:]:
            monkeypatch.delitem(models, name)


def report(command):
    """Return the sheets of the command's report, each indexed by its first column."""
    assert main([*shlex.split(command), "--report", "report.xlsx"]) == 0
    return pd.read_excel("report.xlsx", sheet_name=None, index_col=0, engine="openpyxl")


@pytest.fixture
def panel():
    """Three years in which full cover spreads, and claim sizes rise by 20% a year."""
    random = np.random.default_rng(5)
    table = pd.DataFrame(
        {"policy": np.tile(range(500), 3), "year": np.repeat([2022, 2023, 2024], 500)}
    )
    is_full = table["policy"] < 100 * (table["year"] - 2021)
    table["cover"] = np.where(is_full, "full", "basic")
    table["claims"] = random.poisson(np.where(is_full, 0.8, 0.3))
    sizes = random.gamma(8, 100, len(table)) * 1.2 ** (table["year"] - 2022)
    table["average"] = sizes.where(table["claims"] > 0)
    table["premium"] = np.where(table["year"] < 2024, 111.0, 700.0)  # Only the latest counts.
    table.loc[table["policy"] == 0, "premium"] = np.nan
    table.to_csv("panel.csv", index=False)
    return table


def test_the_needed_premium_is_for_the_latest_mix_of_business(panel):
    sheets = report(f"{TOTALS} --load expenses=1.25 --load profit=1.1")
    today = panel[(panel["year"] == 2024) & panel["premium"].notna()]
    frequency = panel.groupby("cover")["claims"].mean()
    total = (panel["claims"] * panel["average"]).sum()
    needed = today["cover"].map(frequency).sum() * total / panel["claims"].sum() * 1.25 * 1.1
    lines = sheets["Indicated rate change"]
    close(lines["amount"].iloc[0], total, 1e-12)
    close(lines.loc[["Premium needed", "Today's premium"], "amount"], [needed, 499 * 700], 1e-8)
    close(lines.loc[["Late reports", "Development", "Large losses"], "factor"], 1, 1e-12)
    answer = sheets["Answer"]["answer"]
    assert answer.iloc[0] == (
        f"{needed / (499 * 700) - 1:+.1%}. The latest period's rows pay 349,300 today, and would "
        f"need {needed:,.0f} in the next period. No trend is allowed for."
    )
    plain = report(TOTALS)
    assert "claims alone" in plain["Answer"]["answer"].iloc[0]
    close(sheets["Rate change"]["new"].sum(), 1.375 * plain["Rate change"]["new"].sum(), 1e-12)


def test_claims_without_an_amount_count_at_the_average(panel):
    lacks_amount = (panel["claims"] > 0) & (panel["policy"] % 10 == 3)
    panel.assign(average=panel["average"].mask(lacks_amount)).to_csv("panel.csv", index=False)
    lines = report(TOTALS)["Indicated rate change"]
    factor = panel["claims"].sum() / panel.loc[~lacks_amount, "claims"].sum()
    close(lines.loc["Claims without an amount", "factor"], factor, 1e-8)


def test_the_trends_are_those_of_statsmodels(panel):
    sheets = report(TOTALS)
    panel = panel.assign(year=panel["year"] - 2024, total=panel["claims"] * panel["average"])
    counts = smf.glm("claims ~ cover + year", panel, family=sm.families.Poisson()).fit(tol=1e-12)
    limits = [counts.params["year"], *counts.conf_int().loc["year"]]
    close(sheets["Trend"].loc["frequency"], np.expm1(limits), 1e-5)
    rows = panel.dropna(subset="average")
    gamma = sm.families.Gamma(sm.families.links.Log())
    sizes = smf.glm("average ~ year", rows, family=gamma, var_weights=rows["claims"]).fit(tol=1e-12)
    change = np.expm1(sizes.params["year"])
    close(sheets["Trend"].loc["severity", "change"], change, 1e-6)
    finding = sheets["Answer"].loc["Trend", "answer"]
    assert f"Claim severity changes by {change:+.1%} a period" in finding
    assert "The drift in severity is more than noise" in finding and "--trend" in finding
    sums = panel.groupby("year")[["claims", "total"]].sum()
    close(sheets["Claims by period"]["frequency"], sums["claims"] / 500, 1e-12)
    close(sheets["Claims by period"]["severity"], sums["total"] / sums["claims"], 1e-12)

    sheets = report(f"{TOTALS} --trend")
    assert "--trend" not in sheets["Answer"].loc["Trend", "answer"]
    growth = np.exp(counts.params["year"] + sizes.params["year"])
    factors = sheets["Indication by period"]["Trend to the next period"]
    close(factors, growth ** np.array([3, 2, 1]), 1e-6)
    level, base_rate = sheets["Relativities"].loc["base rate", ["level", "relativity"]]
    assert level == "year 2024" and 200 < base_rate < 1000


def test_the_build_up_from_two_files():
    covers, payments, _ = cf.datasets.simulate_files(800, 3, seed=4, delay=40)
    covers.assign(premium=500).to_csv("covers.csv", index=False)
    payments.to_csv("payments.csv", index=False)
    lines = report(f"{FILES} --development 2024=1.5")["Indicated rate change"]

    known = payments[payments["reported"] <= "2024-12-31"]
    claims = known.groupby("claim").agg(paid=("paid", "sum"), day=("occurred", "first"))
    year = pd.to_datetime(claims["day"]).dt.year
    ultimate = claims["paid"] * np.where(year == 2024, 1.5, 1)
    rules = {"claim_date": "occurred", "report_date": "reported", "until": "2024-12-31"}
    table = cf.pricing.experience_table(
        covers,
        payments,
        on="policy",
        start="from",
        end="to",
        amount="paid",
        claim_id="claim",
        **rules,
    ).table
    exposure = table.groupby("period")[["earned_exposure", "exposure"]].sum()
    late = year.map(exposure["earned_exposure"] / exposure["exposure"])
    capped = claims["paid"].clip(upper=8000)
    developed = (ultimate.clip(upper=8000) * late).sum()
    today = developed * exposure["earned_exposure"][2024] / exposure["earned_exposure"].sum()
    needed = today * ultimate.sum() / ultimate.clip(upper=8000).sum()
    amounts = [capped.sum(), (capped * late).sum(), developed, developed, today, needed, needed]
    assert late.max() > 1.05 and needed > 1.05 * today
    close(lines["amount"][:7], amounts, 1e-9)
    close(lines["factor"][1:6], np.divide(amounts[1:6], amounts[:5]), 1e-9)
    close(lines.loc["Today's premium", "amount"], 500 * exposure["earned_exposure"][2024], 1e-12)


def test_bad_loadings_are_refused(panel, capsys):
    for options, cause in {"a=1 --load a=2": "twice", "a=-1": "positive"}.items():
        assert main(shlex.split(f"{TOTALS} --load {options}")) == 1
        assert cause in capsys.readouterr().err


def test_a_numeric_base_is_the_origin_of_its_column(panel):
    def table(formula, data, **base):
        fit = cf.PoissonGLM.from_formula(formula, data).fit()
        return fit.relativities(base={"cover": "full", **base})[["relativity", "lower", "upper"]]

    shifted = panel.assign(year=panel["year"] - 2025)
    for formula in ("claims ~ cover + year", "claims ~ cover * year"):
        close(table(formula, panel, year=2025), table(formula, shifted), 1e-6)
    with pytest.raises(cf.DataError, match="must be a number"):
        table("claims ~ cover + year", panel, year="next")
    with pytest.raises(cf.DataError, match="needs the term cover"):
        table("claims ~ cover:year", panel, year=2025)
    with pytest.raises(cf.DataError, match="base names 'year'"):
        table("claims ~ cover + np.log(year - 2020)", panel, year=2025)


@pytest.mark.parametrize("periods", [["2023Q3", "2023Q4", "2024Q1"], ["8", "9", "10"]])
def test_todays_book_is_the_latest_period_however_it_is_written(panel, periods):
    expected = report(TOTALS)["Indicated rate change"]
    labels = dict(zip([2022, 2023, 2024], periods, strict=True))
    panel.assign(year=panel["year"].map(labels)).to_csv("panel.csv", index=False)
    sheets = report(f"{TOTALS} --text year")
    close(sheets["Indicated rate change"], expected, 1e-10)
    assert sheets["Claims by period"].index.astype(str).tolist() == periods


@pytest.mark.parametrize(
    ("change", "text"), [(0.1234, "+12.3%"), (-0.00042, "-0.04%"), (1e-12, "0.0%")]
)
def test_a_small_change_keeps_its_first_digit(change, text):
    assert _percentage(change) == text


def test_a_trend_is_per_period_however_that_is_written(panel, capsys):
    def write(*periods):
        labels = dict(zip([2022, 2023, 2024], periods, strict=True))
        panel.assign(year=panel["year"].map(labels)).to_csv("panel.csv", index=False)

    expected = report(TOTALS)["Trend"]
    write("2022-01-01", "2023-01-01", "2024-01-01")
    close(report(TOTALS)["Trend"], expected, 1e-6)
    write(202201, 202301, 202401)
    close(report(f"{TOTALS} --trend")["Trend"], expected, 1e-6)
    write(202411, 202412, 202501)
    assert main(shlex.split(f"{TOTALS} --trend")) == 1
    assert "the same step each period" in capsys.readouterr().err


def test_a_current_premium_of_zero_is_a_missing_one(panel):
    expected = report(TOTALS)["Rate change"]
    panel.fillna({"premium": 0}).to_csv("panel.csv", index=False)
    close(report(TOTALS)["Rate change"], expected, 1e-12)


@pytest.mark.parametrize("term", ["C(year)", "(1|year)"])
def test_a_factor_of_periods_is_pointed_out(panel, term):
    answer = report(TOTALS.replace("average~1", f"average~{term}"))["Answer"]["answer"]
    assert "the latest period's claims may set the level alone" in answer.iloc[0]

"""The report's indicated rate change and trends, against calculations by hand."""

import shlex

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats

import credfit as cf
from credfit.cli import main
from credfit.report.findings import _percentage
from credfit.report.recipe import FREQUENCY, SEVERITY
from credfit.report.study import ModelComparison
from tests.helpers import caught, close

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


def test_perils_are_added_up_line_by_line():
    """Without rating factors, each peril's premium is its average cost, which pandas can give."""
    covers, payments, _ = cf.datasets.simulate_files(1500, 3, seed=4, delay=20)
    is_injury = payments["peril"] == "injury"
    payments["reported"] += (payments["reported"] - payments["occurred"]) * (3 * is_injury)
    payments = payments[payments["reported"] < "2025"]
    covers.to_csv("covers.csv", index=False)
    payments.to_csv("payments.csv", index=False)
    sheets = report(f"{FILES} --peril peril --load expenses=1.25")
    table = cf.pricing.experience_table(
        covers, payments, on="policy", start="from", end="to", until="2024-12-31", amount="paid",
        claim_date="occurred", report_date="reported", claim_id="claim", peril="peril",
    ).table  # fmt: skip
    exposure = table.groupby("period")[["exposure_damage", "exposure_injury"]].sum()
    exposure.columns = ["damage", "injury"]
    claims = payments.groupby(["peril", payments["occurred"].dt.year, "claim"])["paid"].sum()
    whole = claims.groupby(level=[1, 0]).sum().unstack()
    capped = claims.clip(upper=8000).groupby(level=[1, 0]).sum().unstack()
    assert exposure.loc[2024, "injury"] < 0.9 * exposure.loc[2024, "damage"]

    needed = 1.25 * (capped * 1500 / exposure).mean() * whole.sum() / capped.sum()
    close(sheets["Indication by peril"].iloc[[0, -1]], [capped.sum(), needed], 1e-9)
    close(sheets["Indicated rate change"].loc["Premium needed", "amount"], needed.sum(), 1e-9)
    late = (capped * 1500 / exposure).sum(axis=1) / capped.sum(axis=1)
    close(sheets["Indication by period"]["Late reports"], late, 1e-9)

    # The tariff is fitted on 2022 and 2023, and the renewals pay for their whole earned exposure.
    fitted_rate = whole.loc[:2023].sum() / exposure.loc[:2023].sum()
    renewals = sheets["Rate change"][["old", "new"]].sum()
    close(renewals, [1500 * 600, 1500 * 1.25 * fitted_rate.sum()], 1e-7)
    expected = capped.loc[:2023].sum() / exposure.loc[:2023].sum() @ exposure.loc[2024]
    balance = sheets["Tariff held out"].loc[["GLM", "calibrated"], "actual_to_expected"]
    close(balance, capped.loc[2024].sum() / expected, 1e-7)
    rate = whole.sum() / exposure.sum()
    loss_ratio = whole.loc[2024].sum() / (600 * exposure.loc[2024] @ rate / rate.sum())
    close(
        sheets["Tariff held out"].loc["current", "actual_to_expected"],
        loss_ratio * 1.25 * capped.loc[2024].sum() / whole.loc[2024].sum()
        * whole.loc[:2023].sum().sum() / capped.loc[:2023].sum().sum(),
        1e-7,
    )  # fmt: skip
    loadings = whole.loc[:2023].sum() / capped.loc[:2023].sum() - 1
    text = f"{loadings['damage']:.1%} for damage and {loadings['injury']:.1%} for injury"
    assert text in sheets["Answer"].loc["The claims file", "answer"]
    fits = [sheets[f"{quantity} fit"]["aic"].sum() for quantity in ("Frequency", "Severity")]
    close(sheets["Total fit"]["aic"], sum(fits), 1e-12)
    assert sheets["Trend"].index.tolist() == ["damage", "damage", "injury", "injury"]


def test_a_rising_cap_is_advised_and_enters_the_build_up():
    covers, payments, _ = cf.datasets.simulate_files(1500, 3, seed=4, delay=0, inflation=0.3)
    covers.to_csv("covers.csv", index=False)
    payments.to_csv("payments.csv", index=False)
    sheets = report(f"{FILES} --trend")
    advice = f"Add --cap-inflation {sheets['Trend'].loc['severity', 'change']:.2g}."
    assert sheets["Answer"].loc["Trend", "answer"].endswith(advice)

    sheets = report(f"{FILES} --trend --cap-inflation 0.3")
    assert "--cap-inflation" not in sheets["Answer"].loc["Trend", "answer"]
    claims = payments.groupby("claim").agg(paid=("paid", "sum"), day=("occurred", "first"))
    capped = np.minimum(claims["paid"], 8000 * 1.3 ** (claims["day"].dt.year - 2024))
    lines = sheets["Indicated rate change"]
    close(lines["amount"].iloc[0], capped.sum(), 1e-12)
    close(lines.loc["Large losses", "factor"], claims["paid"].sum() / capped.sum(), 1e-12)
    assert "8,000 in 2024 (+30% a year)" in sheets["Answer"].loc["The claims file", "answer"]


def test_every_figure_of_the_findings_by_hand(panel):
    """The GLM of this panel is a rate for each cover, so its scores need no model."""
    panel = panel.assign(total=(panel["claims"] * panel["average"]).fillna(0))
    panel.loc[1499, ["claims", "average", "total"]] = [1, 90_000, 90_000]
    panel["premium"] = np.where(panel["policy"] % 2, 900, 1000 - 1.9 * panel["policy"])
    panel.to_csv("panel.csv", index=False)
    answer = report(TOTALS)["Answer"]["answer"]
    train, test = panel[panel["year"] < 2024], panel[panel["year"] == 2024]
    rates = train.groupby("cover")["claims"].mean() * train["total"].sum() / train["claims"].sum()
    new, old, y = test["cover"].map(rates), test["premium"], test["total"]

    def gini(premium):
        pooled = y.groupby(premium).agg(["size", "sum"])
        rows, losses = np.vstack([[0, 0], pooled.cumsum() / pooled.sum()]).T
        return 1 - np.diff(rows) @ (losses[1:] + losses[:-1])

    def deviance(premium):  # This is Tweedie's with the power 1.5, without its constant factor.
        return ((np.sqrt(y) - np.sqrt(premium)) ** 2 / np.sqrt(premium)).sum()

    assert answer["The tariff"].endswith("alone: level 1.00.")
    assert answer["Against the GLM"] == "Its premiums are the same."
    change = deviance(new) / deviance(old) - 1
    assert answer["Against the current premiums"] == (
        f"Its held-out deviance is {abs(change):.1%} {'higher' if change > 0 else 'lower'}. "
        f"Without resamples, that cannot be told from noise. Its Gini index is {gini(new):.3f}, "
        f"against {gini(old):.3f}."
    )
    ratio = y.sum() / new.sum()
    log_error = np.sqrt(500 / 499 * ((y - ratio * new) ** 2).sum()) / y.sum()
    low, high = ratio * np.exp(stats.t.ppf([0.025, 0.975], 499) * log_error)
    assert answer["Balance"] == (
        f"It is off balance, but by no more than noise. The held-out claims came to "
        f"{ratio:.0%} of its premiums (95% interval: {low:.0%} to {high:.0%}), {ratio:.0%} of the "
        f"plain fit's and {ratio:.0%} of the GLM's. One row alone has {90_000 / y.sum():.0%} of "
        "them."
    )
    assert answer["Who would pay more"].startswith(
        f"Against the current premiums, {(new > 1.1 * old).mean():.0%} of the held-out rows would "
        f"pay over 10% more, and {(new <= 0.9 * old).mean():.0%} at least 10% less. The total "
        f"moves by {new.sum() / old.sum() - 1:+.1%}."
    )


def test_the_claims_that_the_findings_leave_out():
    covers, payments, _ = cf.datasets.simulate_files(800, 3, seed=4, delay=0)
    payments = payments.drop_duplicates("claim", ignore_index=True)
    payments.loc[:2, "paid"] = [700, 0, -200]
    payments.loc[0, "policy"] = 9999
    payments.loc[3, "paid"] = 400_000
    covers.to_csv("covers.csv", index=False)
    payments.to_csv("payments.csv", index=False)
    answer = report(FILES)["Answer"]["answer"]
    proportion = 400_000 / payments["paid"][3:].sum()
    assert f"One claim of 400,000 is {proportion:.0%} of the claims" in answer.iloc[0]
    fitted = payments[3:].query("occurred < '2024'")["paid"]
    assert answer["The claims file"].startswith(
        f"Of {len(payments):,} claims and {payments['paid'].sum():,.0f} in all, the tariff "
        "leaves out 3 with 500 as unmatched, too late, nil, negative or on a row that cannot "
        "be used. Each of the others counts up to 8,000. The excess on the fitted rows is "
        "spread over all premiums, as a loading of "
        f"{fitted.sum() / fitted.clip(upper=8000).sum() - 1:.1%}."
    )


def test_a_sound_fit_is_chosen_over_one_with_an_unidentified_parameter(panel):
    sound = cf.PoissonGLM.from_formula("claims ~ 1", panel).fit()
    with caught():  # One period for each policyholder cannot tell how fast claims fade.
        flawed = cf.DynamicMVNB.from_formula(
            "claims ~ cover", panel.assign(policy=panel.index), groups="policy", time="year"
        ).fit()
    fits = {"sound": sound, "flawed": flawed}
    criteria = cf.compare(fits)
    assert flawed.unidentified and criteria["aic"].idxmin() == "flawed"
    assert ModelComparison("Frequency", "", fits, criteria, None, None).chosen == "sound"


def test_a_power_that_has_run_to_its_limit_is_not_chosen(panel):
    capped = panel.dropna(subset="average").assign(average=lambda t: t["average"].clip(upper=900))
    with caught():
        fits = {
            model.__name__: model.from_formula("average ~ 1", capped, groups="policy").fit()
            for model in (cf.GammaGLM, cf.MVGB2)
        }
    criteria = cf.compare(fits)
    assert fits["MVGB2"].converged and criteria["aic"].idxmin() == "MVGB2"
    assert ModelComparison("Severity", "", fits, criteria, None, None).chosen == "GammaGLM"


def test_the_summary_gives_the_trend_as_a_percentage(panel):
    def summary(terms):
        fit = cf.PoissonGLM.from_formula(f"claims ~ {terms}", panel, groups="policy", time="year")
        return " ".join(str(fit.fit().summary(alpha=0.1)).split())

    centred = panel.assign(year=panel["year"] - 2024)
    peer = smf.glm("claims ~ year", centred, family=sm.families.Poisson()).fit()
    change, lower, upper = np.expm1([peer.params["year"], *peer.conf_int(0.1).loc["year"]])
    text = f"{change:+.1%} for each unit of year (90% interval: {lower:+.1%} to {upper:+.1%})"
    assert text in summary("year")
    assert not any("trend" in summary(terms) for terms in ("C(year)", "cover * year", "cover"))


def test_a_peril_without_held_out_claims_is_named(capsys):
    covers, payments, _ = cf.datasets.simulate_files(800, 3, seed=4, delay=0)
    covers.to_csv("covers.csv", index=False)
    payments.query("peril == 'damage' or occurred < '2024'").to_csv("payments.csv", index=False)
    assert main(shlex.split(f"{FILES} --peril peril")) == 1
    assert "error: injury: The held-out rows have no claim" in capsys.readouterr().err

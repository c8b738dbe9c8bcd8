"""The commands give the library's numbers, and end bad input with one clear message.

Each test runs in an empty folder of its own. ``caught()`` collects the warnings of a block.

``motor()`` gives the training and the test rows of a simulated motor portfolio, and ``motor_fit``
the named model fitted on the first. ``close`` asserts that numbers agree, within a relative and
an absolute tolerance if these are given.
"""

import io
import subprocess
import sys
from pathlib import Path

import openpyxl
import pandas as pd
import pytest

import credfit as cf
from credfit.cli import main
from tests.helpers import caught, close, motor, motor_fit

PANEL = ["--groups", "policy", "--time", "year", "--exposure", "exposure"]
FREQUENCY_FORMULA = "claims ~ cover + ncd"
SEVERITY_FORMULA = "average ~ cover + capacity"
FORMULAS = ["--frequency", FREQUENCY_FORMULA, "--severity", SEVERITY_FORMULA]
MODEL = [*PANEL, *FORMULAS]
MODEL_WITHOUT_TIME = ["--groups", "policy", "--exposure", "exposure", *FORMULAS]
MODEL_WITHOUT_SEVERITY = [*PANEL, "--frequency", FREQUENCY_FORMULA]
FEW_RESAMPLES = ["--bootstrap", 20]  # The default takes a quarter of the command's time.

WISCONSIN_FREQUENCY = "Freq ~ LnCoverage + lnDeduct"
WISCONSIN_SEVERITY = "yAvg ~ LnCoverage + lnDeduct"
WISCONSIN = ["--groups", "PolicyNum", "--time", "Year", "--dependence"]
WISCONSIN += ["--frequency", WISCONSIN_FREQUENCY, "--severity", WISCONSIN_SEVERITY]


@pytest.fixture
def run(capsys):
    """Give a function that runs a command, checks its exit status, and returns its output."""

    def command(*arguments, status=0):
        assert main([str(argument) for argument in arguments]) == status
        return capsys.readouterr()

    return command


@pytest.fixture
def portfolio():
    """Write a small motor portfolio to motor.csv, and give its table."""
    table = pd.concat(motor()).query("policy <= 900")
    table.to_csv("motor.csv", index=False)
    return table


def wisconsin_tariff(rows):
    """Fit with the library the tariff that the options in WISCONSIN describe."""
    panel = {"groups": "PolicyNum", "time": "Year"}
    frequency = cf.MVNB.from_formula(WISCONSIN_FREQUENCY, rows, **panel)
    severity = cf.MVGP.from_formula(
        WISCONSIN_SEVERITY, rows, **panel, counts="Freq", dependence=True
    )
    with caught():  # The tariff warns about its level.
        return cf.Compound(frequency.fit(), severity.fit())


def test_the_demo(run):
    out = run("demo").out
    assert "simulated" in out.splitlines()[0]
    assert all(text in out for text in ("MVNB Results", "AIC", "gini", "dependence_factor"))


def test_the_package_runs_as_a_program_and_gives_its_version():
    out = subprocess.check_output([sys.executable, "-m", "credfit", "--version"], text=True)
    assert out == f"credfit {cf.__version__}\n"


def test_the_help_lists_the_options_for_files(capsys):
    with pytest.raises(SystemExit) as stop:
        main(["validate", "--help"])
    assert stop.value.code == 0
    assert "--decimal" in capsys.readouterr().out


def test_validate_gives_the_librarys_numbers(run, data_folder, lgpif):
    out = run(
        "validate", data_folder / "lgpif.csv", *WISCONSIN, *FEW_RESAMPLES, "--report", "out.xlsx"
    ).out
    train, test = cf.holdout_split(lgpif, time="Year")
    models = {"MVNB x MVGP": wisconsin_tariff(train)}
    sheets = pd.read_excel("out.xlsx", None, index_col=0, engine="openpyxl")
    with caught():
        scores = cf.validate(models, test)
    close(sheets["Total held out"].loc[scores.index, scores.columns], scores, 1e-9)
    close(sheets["Total fit"].loc[scores.index], cf.compare(models), 1e-9)
    assert f"{sheets['Tariff held out'].loc['calibrated', 'rmse']:.7g}" in out
    assert "MVNB x MVGP" not in out  # The sixteen pairs are in the report alone.


def test_fit_and_price_give_the_librarys_premiums(run, lgpif):
    for name, rows in {"old": "Year < 2009", "new": "Year == 2009", "next": "Year == 2010"}.items():
        lgpif.query(rows).to_csv(f"{name}.csv", index=False)
    assert "MVGP Results" in run("fit", "old.csv", *WISCONSIN, "--output", "model.json").out
    out = run("price", "model.json", "next.csv", "--history", "new.csv").out
    tariff = wisconsin_tariff(lgpif.query("Year < 2009")).update(lgpif.query("Year == 2009"))
    with caught():
        expected = tariff.predict_premium(lgpif.query("Year == 2010"))
    close(pd.read_csv(io.StringIO(out))["premium"], expected, 1e-9)


def test_frequency_alone_on_the_french_portfolio(run, data_folder, reference):
    columns = ["--groups", "IDpol", "--time", "Year", "--exposure", "Expo"]
    options = [*columns, "--frequency", "NbClaim ~ VehPower", *FEW_RESAMPLES]
    run("validate", data_folder / "fremotor2.csv.gz", *options, "--report", "out.xlsx")
    scores = pd.read_excel("out.xlsx", "Frequency held out", index_col=0, engine="openpyxl")
    deviance = scores.loc["MVNB", "deviance"]
    close(deviance, reference("fremotor2")["MVNB"]["holdout_mean_poisson_deviance"], 1e-5)


def test_the_same_scores_however_the_file_was_saved(run, portfolio):
    table = portfolio.replace({"fire_theft": "fire_théft"}).round(6)
    table.to_csv("motor.csv", index=False)
    expected = run("validate", "motor.csv", *MODEL, *FEW_RESAMPLES).out
    for name, thousands in {"german.csv": ".", "french.csv": "\xa0"}.items():
        marks = str.maketrans(",.", f"{thousands},")
        average = table["average"].map(lambda v, m=marks: f"{v:,.2f} €".translate(m), "ignore")
        text = table.assign(average=average).to_csv(
            index=False, sep=";", decimal=",", lineterminator="\r\n"
        )
        Path(name).write_bytes(f"Übersicht année 2020\r\n\r\n{text}".encode("cp1252"))
    table.to_csv("wide.txt", index=False, sep="\t", encoding="utf-16")
    table.to_excel("book.xlsx", index=False, startrow=2)
    for name in ("german.csv", "french.csv", "wide.txt", "book.xlsx"):
        assert run("validate", name, *MODEL, *FEW_RESAMPLES).out == expected


def test_text_from_the_data_stays_text(run, portfolio):
    """A level or an id must become neither HTML in a page nor a formula in a spreadsheet."""
    script = "<script>x</script>"
    table = portfolio.replace({"fire_theft": script, "third_party": "=2+2"})
    table["policy"] = table["policy"].map("={}+1".format)
    table.to_csv("motor.csv", index=False)
    for report in ("out.html", "out.xlsx"):
        run("validate", "motor.csv", *MODEL, "--report", report, *FEW_RESAMPLES)
    page = Path("out.html").read_text(encoding="utf-8")
    assert "<script" not in page
    assert "&lt;script&gt;x&lt;/script&gt;" in page
    assert "://" not in page
    assert page.count("src=") == page.count('src="data:')
    run("fit", "motor.csv", *MODEL, "--output", "model.json")
    assert "<script" not in cf.load("model.json").summary().as_html()
    for output in ("premiums.csv", "premiums.xlsx"):
        run("price", "model.json", "motor.csv", "--output", output)
    assert pd.read_csv("premiums.csv")["policy"][0] == "'=1+1"
    for book, texts in {"out.xlsx": {script, "=2+2"}, "premiums.xlsx": {script, "=1+1"}}.items():
        cells = [cell for sheet in openpyxl.load_workbook(book) for row in sheet for cell in row]
        assert texts <= {cell.value for cell in cells}
        assert "f" not in {cell.data_type for cell in cells}


def test_the_report_lists_what_was_left_out_and_goes_on(run, portfolio):
    portfolio.loc[portfolio.index[:3], "ncd"] = None
    # Each policy gets a nearly uniform number, whose power gives the sizes an infinite mean.
    portfolio["average"] *= 1 / (portfolio["policy"] * 0.618034 % 1) ** 2.5
    portfolio.to_csv("motor.csv", index=False)
    options = [*MODEL, *FEW_RESAMPLES, "--report", "out.html", "--progress"]
    out, err = run("validate", "motor.csv", *options)
    page = Path("out.html").read_text(encoding="utf-8")
    assert "MVGP is left out: No premium exists" in out
    assert "MVNB x GammaGLMM" in out
    assert "Left out: 3 rows" in page
    assert "infinite mean" in page
    assert page.count("<img") == 13
    assert "Left out: 3 rows" in err
    assert "4/4" in err
    assert "4/4" not in out


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["validate", "absent.csv", *MODEL], "absent.csv cannot be read"),
        (["validate", "motor.csv", *PANEL, "--frequency", "claim ~ 1"], "Did you mean 'claims'"),
        (["validate", "motor.csv", *PANEL, "--frequency", "claims ~ ("], "cannot be used"),
        (["validate", "motor.csv", *MODEL, "--report", "out.pdf"], "must end in .html or .xlsx"),
        (["validate", "motor.csv", *MODEL, "--report", "no/out.html"], "folder does not exist"),
        (["fit", "motor.csv", *MODEL, "--output", "./motor.csv"], "also an input"),
        (["fit", "motor.csv", *MODEL, "--decimal", ",", "--output", "m.json"], "--decimal ','"),
        (["validate", "motor.csv", *MODEL, "--current", "now"], "no column 'now'"),
        (["validate", "motor.csv", *MODEL, "--exponents", "1", "2"], "from 0 to 1"),
        (["validate", "motor.csv", *MODEL_WITHOUT_TIME, "--periods", "2"], "needs --time"),
        (["price", "motor.csv", "motor.csv", "--output", "out.csv"], "not a saved credfit model"),
    ],
)
def test_bad_input_ends_in_one_message(run, portfolio, arguments, cause):
    before = Path("motor.csv").read_bytes()
    out, err = run(*arguments, status=1)
    assert not out
    assert cause in err
    assert err.count("credfit: ") == 1
    assert "Traceback" not in err
    assert {path.name: path.read_bytes() for path in Path().iterdir()} == {"motor.csv": before}


def test_a_factor_of_the_year_is_validated_at_the_last_fitted_one(capsys):
    table = cf.datasets.simulate_portfolio(600, 5, seed=1)
    table.to_csv("years.csv", index=False)
    options = ["--groups", "policy", "--time", "year", "--frequency", "claims ~ C(year)"]
    assert main(["validate", "years.csv", *options]) == 0
    means = table.groupby("year")["claims"].mean()
    row = capsys.readouterr().out.split("\nGLM ")[1].split()
    actual_to_expected = float(row[3])
    assert actual_to_expected == pytest.approx(means[2020] / means[2019])


def chosen_tariff(name, train, panel):
    """Fit with the library a pair of models that the report names, such as "MVNB x MVGP"."""
    counts, sizes = (getattr(cf, part) for part in name.split(" x "))
    frequency = counts.from_formula(FREQUENCY_FORMULA, train, **panel, exposure="exposure")
    with caught():
        severity = sizes.from_formula(SEVERITY_FORMULA, train, **panel, counts="claims")
        return cf.Compound(frequency.fit(), severity.fit())


def test_the_report_answers_with_the_librarys_numbers(run, portfolio):
    """Rebuild the workbook's tables and the figures in its findings with public functions."""
    portfolio.assign(now=1500 * portfolio["exposure"]).to_csv("motor.csv", index=False)
    run(
        "validate",
        "motor.csv",
        *MODEL,
        "--current",
        "now",
        "--report",
        "out.xlsx",
        "--bootstrap",
        50,
    )
    sheets = pd.read_excel("out.xlsx", None, index_col=0, engine="openpyxl")
    panel = {"groups": "policy", "time": "year"}
    train, test = cf.holdout_split(pd.read_csv("motor.csv"), "year")
    name = sheets["Total fit"]["aic"].idxmin()
    answer = sheets["Answer"]["answer"]
    plain = chosen_tariff(name, train, panel)
    tariff = plain.calibrate(train)
    glm = chosen_tariff("PoissonGLM x GammaGLM", train, panel)
    tweedie = cf.TweedieGLM.from_formula(
        "total ~ cover + ncd + capacity", train, exposure="exposure"
    ).fit()
    models = {"GLM": glm, "TweedieGLM": tweedie, "plain": plain, "calibrated": tariff}
    models["current"] = test["now"]
    scores = cf.validate(models, test, bootstrap=50, seed=0)
    close(sheets["Tariff held out"], scores)
    close(sheets["Calibration"]["value"], tariff.calibration)
    assert answer["The tariff"].startswith(name)
    calibrated = scores.loc["calibrated"]
    glm_deviance = scores.loc["GLM", "deviance"]
    low, high = calibrated[["deviance_diff_lower", "deviance_diff_upper"]] / glm_deviance
    assert f"{low:+.1%} to {high:+.1%}" in answer["Against the GLM"]
    assert answer["Against the GLM"].startswith("It beats") == (high < 0)
    change = calibrated["deviance"] / scores.loc["TweedieGLM", "deviance"] - 1
    assert f"deviance is {abs(change):.1%}" in answer["Against the Tweedie GLM"]
    gain = 1 - calibrated["deviance"] / scores.loc["current", "deviance"]
    assert f"{gain:.1%} lower" in answer["Against the current premiums"]
    assert f"{calibrated['actual_to_expected']:.0%} of its premiums" in answer["Balance"]
    premium = tariff.predict_premium(test)
    factor = premium / tariff.predict(test)
    extremes = f"bonus is {1 - factor.min():.0%} and the largest malus {factor.max() - 1:.0%}"
    assert extremes in answer["Bonus and malus"]
    assert f"{(premium > 1.1 * test['now']).mean():.0%} of the" in answer["Who would pay more"]
    close(sheets["Rate change"], cf.pricing.rate_change(test["now"], premium))
    close(sheets["Largest rises"]["change"], (premium / test["now"] - 1).nlargest(10))
    by_cover = cf.pricing.rate_change(test["now"], premium, by=test["cover"])
    close(sheets["Rate change by factor"].loc["cover", by_cover.columns], by_cover)
    for column in ("cover", "ncd", "capacity"):
        expected = cf.actual_vs_expected(models, test, by=column)
        close(sheets["Actual against expected"].loc[column, expected.columns], expected)


def test_without_time_policyholders_are_held_out_and_the_level_alone_is_learnt(run, portfolio):
    table = portfolio.assign(policy=range(len(portfolio)))
    table.to_csv("motor.csv", index=False)
    err = run(
        "validate", "motor.csv", *MODEL_WITHOUT_TIME, *FEW_RESAMPLES, "--report", "out.xlsx"
    ).err
    sheets = pd.read_excel("out.xlsx", None, index_col=0, engine="openpyxl")
    answer = " ".join(sheets["Answer"]["answer"])
    assert "rating factors alone" in answer
    assert "with the level alone" in answer
    assert "the data cannot determine a parameter" in answer
    assert "new customer" not in err
    train = cf.holdout_split(table, groups="policy", seed=0)[0]
    plain = chosen_tariff(sheets["Total fit"]["aic"].idxmin(), train, {"groups": "policy"})
    close(sheets["Calibration"]["value"], [1, 1, train["total"].sum() / plain.predict(train).sum()])


def test_a_fit_that_did_not_converge_is_passed_over_or_reported(run, portfolio, monkeypatch):
    def stop_short(*models):
        """Limit these models to one iteration, and return the report's findings as one line."""
        for model in models:
            monkeypatch.setattr(model, "fit", lambda m, fit=model.fit, **_: fit(m, maxiter=1))
        return " ".join(
            run("validate", "motor.csv", *MODEL_WITHOUT_SEVERITY).out.split("\n\n")[0].split()
        )

    answer = stop_short(cf.MVNB, cf.PoissonGLMM, cf.DynamicMVNB)
    assert "PoissonGLM, which has the lowest AIC of the fits that converged" in answer
    assert "the search did not converge" in stop_short(cf.PoissonGLM)


def test_warnings_that_differ_only_in_their_figures_appear_once(run, portfolio):
    last = portfolio.query("year == 2020 and claims > 0").index[0]
    portfolio.loc[last, "average"] = -50.0
    portfolio.assign(claims=portfolio["claims"] ** 3).to_csv("motor.csv", index=False)
    out, err = run("validate", "motor.csv", *MODEL, *FEW_RESAMPLES)
    assert err.count("The total is negative in 1 row") == err.count("do not add up") == 1
    assert "NaN" not in out + err
    assert all(len(line) > 60 for line in err.splitlines())


def test_fit_calibrates_and_price_scales_limits_and_compares(run, portfolio):
    """Each option of fit and price must give what the matching library call gives."""
    train, test = cf.holdout_split(portfolio, "year")
    test = test.assign(now=1500 * test["exposure"]).reset_index(drop=True)
    train.to_csv("old.csv", index=False)
    test.to_csv("next.csv", index=False)
    plain = chosen_tariff("MVNB x MVGP", train, {"groups": "policy", "time": "year"})
    held = {"frequency_exponent": 0.9, "severity_exponent": 0.2}
    for options, fixed in ((["--calibrate"], None), (["--exponents", 0.9, 0.2], held)):
        run("fit", "old.csv", *MODEL, *options, "--expo", "exposure", "--output", "model.json")
        tariff = plain.calibrate(train, fixed=fixed)
        close(cf.load("model.json").calibration, tariff.calibration)
    options = ["--scale", 1.1, "--limits", 0.8, 1.5, "--current", "now", "--output", "out.csv"]
    out = run("price", "model.json", "next.csv", *options).out
    priced = pd.read_csv("out.csv")
    prior = 1.1 * tariff.predict(test)
    premium = 1.1 * tariff.predict_premium(test)
    factor = cf.pricing.cap_factors(prior, premium / prior, lower=0.8, upper=1.5)
    expected = [premium, factor, prior * factor, prior * factor / test["now"] - 1]
    close(priced[["premium_before_limits", "limited_factor", "premium", "change"]].T, expected)
    assert out.split()[-4:] == [
        str(len(test)),
        f"{test['now'].sum():,.0f}",
        f"{premium.sum():,.0f}",
        f"{premium.sum() / test['now'].sum() - 1:+.1%}",
    ]
    assert (
        "Widen the limits."
        in run("price", "model.json", "next.csv", "--limits", 2, 3, status=1).err
    )
    train.query("year == 2016").to_csv("old.csv", index=False)
    err = run("fit", "old.csv", *MODEL, "--calibrate", "--output", "new.json", status=1).err
    assert "with --exponents 1 1." in err
    assert not Path("new.json").exists()


def test_the_answer_says_which_rows_it_rests_on(run, portfolio):
    """Rows with a new level, no amount or no current premium must be counted in the findings."""

    def answer(table, *options):
        """Validate the table, and return the list of findings and the standard error."""
        table.to_csv("motor.csv", index=False)
        out, err = run("validate", "motor.csv", *MODEL, *FEW_RESAMPLES, *options)
        return [" ".join(part.split()) for part in out.split("\n\n")[0].split("\n- ")], err

    is_last = portfolio["year"] == 2020
    policy = portfolio["policy"]
    portfolio["now"] = 1500.0 * (policy % 3 == 0)
    portfolio["cover"] = portfolio["cover"].mask(is_last & (policy % 2 == 0), "new")
    portfolio["average"] = portfolio["average"].mask(policy % 5 == 0)
    (alone, err) = answer(portfolio)
    (beside, _) = answer(portfolio, "--current", "now")
    scored = is_last & (policy % 2 > 0) & ((policy % 5 > 0) | (portfolio["claims"] == 0))
    assert f"Only {scored.sum()} of {is_last.sum()} held-out" in " ".join(alone)
    assert "the balance reads too low" in " ".join(alone)
    assert "cover has the level 'new'" in err
    assert beside[0].startswith("- Indicated rate change")
    (added_finding,) = [part for part in beside[2:-1] if part not in alone]
    assert f"on the {(scored & (policy % 3 == 0)).sum()} rows that have a current" in added_finding
    assert (
        "another unit"
        in run("validate", "motor.csv", *MODEL_WITHOUT_SEVERITY, "--current", "now", status=1).err
    )


def test_renewals_without_a_period_are_priced_for_the_one_after_the_history(run):
    (train, test) = motor()
    results = motor_fit("DynamicMVNB")
    results.save("model.json")
    test.to_csv("history.csv", index=False)
    train.query("year == 2019").drop(columns="year").to_csv("renewals.csv", index=False)
    out, err = run("price", "model.json", "renewals.csv", "--history", "history.csv")
    expected = results.update(test).predict_premium(train.query("year == 2019").assign(year=2021))
    close(pd.read_csv(io.StringIO(out))["premium"], expected)
    assert "priced for the next one, 2021" in err

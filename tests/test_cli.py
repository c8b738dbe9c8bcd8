import io
import subprocess
import sys
from pathlib import Path

import openpyxl
import pandas as pd
import pytest

import credfit as cf
from credfit.cli import main
from tests.helpers import caught, close, motor

PANEL = ["--groups", "policy", "--time", "year", "--exposure", "exposure"]
MODEL = [*PANEL, "--frequency", "claims ~ cover + ncd", "--severity", "average ~ cover + capacity"]
WISCONSIN = ["--groups", "PolicyNum", "--time", "Year", "--dependence"]
WISCONSIN += [
    "--frequency",
    "Freq ~ LnCoverage + lnDeduct",
    "--severity",
    "yAvg ~ LnCoverage + lnDeduct",
]


@pytest.fixture
def run(capsys):
    def command(*arguments, status=0):
        assert main([str(argument) for argument in arguments]) == status
        return capsys.readouterr()

    return command


@pytest.fixture
def portfolio():
    table = pd.concat(motor()).query("policy <= 900")
    table.to_csv("motor.csv", index=False)
    return table


def wisconsin_tariff(rows):
    panel = {"groups": "PolicyNum", "time": "Year"}
    frequency = cf.MVNB.from_formula(WISCONSIN[-3], rows, **panel)
    severity = cf.MVGP.from_formula(WISCONSIN[-1], rows, **panel, counts="Freq", dependence=True)
    return cf.Compound(frequency.fit(), severity.fit())


def test_the_demo(run):
    out = run("demo").out
    assert "simulated" in out.splitlines()[0]
    assert all(
        text in out for text in ("MVNB Results", "aic", "gini", "MVGB2", "dependence_factor")
    )


def test_version_and_help():
    module = [sys.executable, "-m", "credfit"]
    assert (
        subprocess.check_output([*module, "--version"], text=True) == f"credfit {cf.__version__}\n"
    )
    assert "--decimal" in subprocess.check_output([*module, "validate", "--help"], text=True)


def test_validate_gives_the_librarys_numbers(run, data_folder, lgpif):
    out = run("validate", data_folder / "lgpif.csv", *WISCONSIN, "--report", "out.xlsx").out
    train, test = cf.holdout_split(lgpif, time="Year")
    models, sheets = (
        {"MVNB x MVGP": wisconsin_tariff(train)},
        pd.read_excel("out.xlsx", None, index_col=0),
    )
    with caught():
        scores = cf.validate(models, test)
    close(sheets["Total held out"].loc[scores.index, scores.columns], scores, 1e-9)
    close(sheets["Total fit"].loc[scores.index], cf.compare(models), 1e-9)
    assert f"{scores['rmse'].item():.7g}" in out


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
    out = run(
        "validate", data_folder / "fremotor2.csv.gz", *columns, "--frequency", "NbClaim ~ VehPower"
    ).out
    scores = next(line for line in out.splitlines()[::-1] if line.startswith("MVNB")).split()
    close(float(scores[5]), reference("fremotor2")["MVNB"]["holdout_mean_poisson_deviance"], 1e-5)


def test_the_same_scores_however_the_file_was_saved(run, portfolio):
    table = portfolio.replace({"fire_theft": "fire_théft"}).round(6)
    table.to_csv("motor.csv", index=False)
    expected = run("validate", "motor.csv", *MODEL).out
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
        assert run("validate", name, *MODEL).out == expected


def test_text_from_the_data_stays_text(run, portfolio):
    script = "<script>x</script>"
    table = portfolio.replace({"fire_theft": script, "third_party": "=2+2"})
    table["policy"] = table["policy"].map("={}+1".format)
    table.to_csv("motor.csv", index=False)
    for report in ("out.html", "out.xlsx"):
        run("validate", "motor.csv", *MODEL, "--report", report, "--bootstrap", 20)
    page = Path("out.html").read_text(encoding="utf-8")
    assert "<script" not in page and "&lt;script&gt;x&lt;/script&gt;" in page
    assert "://" not in page and page.count("src=") == page.count('src="data:')
    run("fit", "motor.csv", *MODEL, "--output", "model.json")
    assert "<script" not in cf.load("model.json").summary().as_html()
    for output in ("premiums.csv", "premiums.xlsx"):
        run("price", "model.json", "motor.csv", "--output", output)
    assert pd.read_csv("premiums.csv")["policy"][0] == "'=1+1"
    for book, texts in {"out.xlsx": {script, "=2+2"}, "premiums.xlsx": {script, "=1+1"}}.items():
        cells = [cell for sheet in openpyxl.load_workbook(book) for row in sheet for cell in row]
        assert texts <= {cell.value for cell in cells} and "f" not in {
            cell.data_type for cell in cells
        }


def test_the_report_lists_what_was_left_out_and_goes_on(run, portfolio):
    portfolio.loc[portfolio.index[:3], "ncd"] = None
    portfolio["average"] *= 1 / (portfolio["policy"] * 0.618034 % 1) ** 2.5
    portfolio.to_csv("motor.csv", index=False)
    out, err = run("validate", "motor.csv", *MODEL, "--report", "out.html", "--progress")
    page = Path("out.html").read_text(encoding="utf-8")
    assert "MVGP is left out: No premium exists" in out and "MVNB x GammaGLMM" in out
    assert "Left out: 3 rows" in page and "infinite mean" in page and page.count("<img") == 7
    assert "Left out: 3 rows" in err and "4/4" in err and "4/4" not in out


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
        (["price", "motor.csv", "motor.csv", "--output", "out.csv"], "not a saved credfit model"),
    ],
)
def test_bad_input_ends_in_one_message(run, portfolio, arguments, cause):
    before = Path("motor.csv").read_bytes()
    out, err = run(*arguments, status=1)
    assert not out and cause in err and err.count("credfit: ") == 1 and "Traceback" not in err
    assert {path.name: path.read_bytes() for path in Path().iterdir()} == {"motor.csv": before}


def test_a_factor_of_the_year_is_validated_at_the_last_fitted_one(capsys):
    table = cf.datasets.simulate_portfolio(600, 5, seed=1)
    table.to_csv("years.csv", index=False)
    options = ["--groups", "policy", "--time", "year", "--frequency", "claims ~ C(year)"]
    assert main(["validate", "years.csv", *options]) == 0
    means = table.groupby("year")["claims"].mean()
    row = capsys.readouterr().out.split("held out")[-1].split("PoissonGLM ")[1].split()
    assert float(row[3]) == pytest.approx(means[2020] / means[2019])

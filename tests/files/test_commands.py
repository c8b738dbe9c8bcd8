"""The command line goes from a policy file and a claims file to a priced renewal list.

``main`` runs a command and returns its exit status. Each test works in an empty folder, where a.csv
has the policies, c.csv the claims, h.csv a history by period, r.csv the renewals, and m.json the
saved model.
"""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import openpyxl
import pandas as pd
import pytest

import credfit as cf
from credfit.cli import main
from credfit.cli.messages import reworded

SAMPLES = Path(__file__).parents[1] / "fixtures" / "two_files"  # simulated
COLUMN_OPTIONS = shlex.split(
    "--groups policy --start from --end to --amount paid --claim-date occurred"
)
COLUMN_OPTIONS += ["--frequency", "claim_count ~ 1", "--severity", "claim_average ~ 1"]
GLM_OPTIONS = shlex.split("--frequency-model PoissonGLM --severity-model GammaGLM --output m.json")
POLICIES = """policy,from,to
01,2020-01-01,2020-12-31
02,2020-07-01,2021-07-01
03,2020-01-01,2020-03-31
04,2021-01-01,2021-12-31
04,2021-12-01,2021-12-31
"""
CLAIMS = """policy,occurred,paid
01,2020-02-29,100
01,2020-12-31,5000
02,2021-06-30,300
04,2021-12-05,600
02,2021-07-01,1
03,2020-04-01,2
09,2020-05-05,4
01,,8
03,2020-03-31,0
03,2020-02-02,-50
"""


def fit(history, formula, *extra_options):
    """Fit a frequency model to this CSV text, and save it as m.json."""
    Path("h.csv").write_text(history, encoding="utf-8")
    arguments = ["fit", "h.csv", "--groups", "id", "--frequency", formula, "--output", "m.json"]
    assert main([*arguments, *extra_options]) == 0


def price(renewals, *extra_options):
    """Price this CSV text with m.json, and return the output, as text but for the premium."""
    Path("r.csv").write_text(renewals, encoding="utf-8")
    assert main(["price", "m.json", "r.csv", "--output", "p.csv", *extra_options]) == 0
    return pd.read_csv("p.csv", dtype=str, keep_default_na=False).astype({"premium": float})


def test_every_claim_is_accounted_for_and_the_premium_adds_up(capsys):
    Path("a.csv").write_text(POLICIES)
    Path("c.csv").write_text(CLAIMS)
    assert (
        main(["fit", "a.csv", "--claims", "c.csv", "--cap", "1000", *COLUMN_OPTIONS, *GLM_OPTIONS])
        == 0
    )
    out, err = capsys.readouterr()
    # Each line of the reconciliation has a label, a number of claims, and their amount.
    lines = re.findall(
        r"^([A-Z][a-z]+).* (\d+) +(-?[\d,]+\.\d\d)$", out.split("claims file")[1], re.M
    )
    assert lines == [
        ("Read", "10", "5,965.00"),
        ("Unmatched", "4", "15.00"),
        ("Matched", "6", "5,950.00"),
        ("Nil", "1", "0.00"),
        ("Negative", "1", "-50.00"),
        ("Capped", "1", "4,000.00"),
        ("Counted", "4", "2,000.00"),
    ]
    assert "4 rows (index 4, 5, 6" in err
    assert re.search(r"overlap.*1 row \(index 3\)", err)
    # The premium is the 6,000 of positive matched claims over the years of cover in 2020 and 2021.
    years = (366 + 184 + 91) / 366 + (181 + 365 + 31) / 365
    assert price("policy\n01\n")["premium"][0] == pytest.approx(6000 / years)
    half = price("policy,a,b\n01,2022-01-01,2022-06-30\n", "--start", "a", "--end", "b")
    assert half["premium"][0] == pytest.approx(6000 / years * 181 / 365)
    leap = price("policy,a,b\n01,2027-07-01,2028-06-30\n", "--start", "a", "--end", "b")
    assert leap["premium"][0] == pytest.approx(6000 / years)
    Path("h.csv").write_text("policy,period,exposure,claim_count,claim_average\n01,2022,1,1,9000\n")
    price("policy\n01\n", "--history", "h.csv")
    assert "The model was fitted with a cap of 1,000" in capsys.readouterr().err


def test_later_claims_and_ids_that_lost_their_zeros_are_reported(capsys):
    Path("a.csv").write_text(POLICIES)
    Path("c.csv").write_text(CLAIMS + "2,2020-08-01,16\n")
    assert (
        main(
            [
                "fit",
                "a.csv",
                "--claims",
                "c.csv",
                "--until",
                "2021-06-30",
                *COLUMN_OPTIONS,
                *GLM_OPTIONS,
            ]
        )
        == 0
    )
    out, err = capsys.readouterr()
    assert re.search(r"earned day, left out +2 +601.00\nUnmatched, left out +4 +30.00", out)
    assert "('2') differ from a policy's only in leading zeros" in err


def test_without_a_claims_file_a_cover_is_not_split_by_year():
    rows = "id,a,b,n\n1,2020-07-01,2021-06-30,3\n2,2021-01-01,2021-12-31,1\n"
    fit(rows, "n ~ 1", "--start", "a", "--end", "b", "--frequency-model", "PoissonGLM")
    assert price("id\n1\n")["premium"][0] == pytest.approx(4 / (184 / 366 + 181 / 365 + 1))


def test_the_report_reconciles_and_loads_the_excess(capsys):
    files = [
        str(SAMPLES / "policies.csv"),
        "--claims",
        str(SAMPLES / "claims.csv"),
        *COLUMN_OPTIONS,
    ]
    extra_options = shlex.split("--until 2024-12-31 --cap 5000 --bootstrap 0 --report r.xlsx")
    assert main(["validate", *files, *extra_options]) == 0
    sheets = pd.read_excel("r.xlsx", sheet_name=None, engine="openpyxl")
    claims = pd.read_csv(SAMPLES / "claims.csv")
    paid = claims["paid"]
    fitted = claims.query("occurred < '2024'")["paid"]  # The year 2024 is held out.
    assert sheets["Claims reconciled"].iloc[-1].tolist() == pytest.approx(
        ["Counted", (paid > 0).sum(), paid.clip(upper=5000).sum()]
    )
    assert len(sheets["Claims left out"]) == (paid == 0).sum()
    loading = fitted.sum() / fitted.clip(upper=5000).sum() - 1
    assert f"loading of {loading:.1%}" in " ".join(capsys.readouterr().out.split())
    exposure = sheets["Data"].set_index("count").loc["Exposure"]
    glm_premium = fitted.sum() * exposure["Held out"] / exposure["Fitted"]
    assert sheets["Rate change"]["old"].sum() == pytest.approx(glm_premium)
    assert main(["fit", *files, *GLM_OPTIONS]) == 0
    assert re.search("exposure lies after the last claim.*--until", capsys.readouterr().err)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--start from", "--start and --end go together"),
        ("--until 2020-01-01", "--until needs --start"),
        ("--cap 5", "need --claims"),
        ("--claims c.csv", "needs --amount"),
        ("--claims c.csv --amount paid", "counted twice. Tell the rows apart with --time"),
        ("--claims c.csv --amount paid --start from --end to", "needs --claim-date"),
        ("--claims c.csv --amount paid --severity paid~1", "the size is claim_average"),
        ("--start from --end to --time year", "take the place of --time"),
        ("--start from --end to --until soon", "--until has 'soon'"),
    ],
)
def test_options_that_do_not_go_together_are_refused(options, cause, capsys):
    Path("a.csv").write_text(POLICIES)
    Path("c.csv").write_text(CLAIMS)
    command = "fit a.csv --groups policy --frequency claim_count~1 --output m.json "
    assert main((command + options).split()) == 1
    assert cause in capsys.readouterr().err


def test_price_uses_the_types_of_the_fit_and_copies_other_columns_unchanged(capsys):
    levels = ["10%", "20%", "None", "Protected"]
    rows = (f"{i:03},{levels[i % 4]},{(i + y) % 3}\n" for i in range(40) for y in (1, 2))
    fit("id,ncd,n\n" + "".join(rows), "n ~ ncd")
    unused_cells = "12345678901234567,12E3,01/02/2020,1.50"
    renewals = f"id,ncd,quote,ref,day,fee\n7,10%,{unused_cells}\n8,20%,,13E3,,2\n99,None,,,,\n"
    table = price(renewals)
    assert ",".join(table.iloc[0, 2:6]) == unused_cells
    as_fitted = {"id": ["007", "008", "099"], "ncd": levels[:3]}
    assert table["premium"].tolist() == pytest.approx(
        [*cf.load("m.json").predict_premium(as_fitted)]
    )
    assert "2 of 3 ids have a history" in capsys.readouterr().err
    assert main(["price", "m.json", "r.csv", "--output", "p.xlsx"]) == 0
    cells = [cell.value for cell in openpyxl.load_workbook("p.xlsx").active[2]]
    assert cells[2:6] == ["12345678901234567", "12E3", "01/02/2020", 1.5]


def test_the_output_switches_to_utf8_if_its_encoding_lacks_a_letter(monkeypatch):
    fit("id,n\n" + "".join(f"{i // 2},{i % 3}\n" for i in range(40)), "n ~ 1")
    Path("r.csv").write_text("id,name\n1,Łucja\n", encoding="utf-8")
    monkeypatch.setenv("PYTHONIOENCODING", "cp1252")
    out = subprocess.check_output([sys.executable, "-m", "credfit", "price", "m.json", "r.csv"])
    assert "1,Łucja," in out.decode("utf-8-sig")


def test_a_failed_validation_shows_the_warnings_of_the_reader(capsys):
    rows = (f"{i // 3},{i % 3},{i % 4 if i else 'tbc'}\n" for i in range(60))
    Path("h.csv").write_text("id,y,n\n" + "".join(rows))
    assert main(shlex.split("validate h.csv --groups id --time y --frequency n~1")) == 1
    assert "--na-values" in capsys.readouterr().err


def test_zero_padded_numbers_become_a_factor_with_a_warning():
    table = {"age": [f"{20 + i % 12:03}" for i in range(48)], "n": [1, 2, 1, 3, 1, 1] * 8}
    with pytest.warns(cf.DataWarning, match="factor with 12 levels"):
        cf.PoissonGLM.from_formula("n ~ age", table).fit()
    assert len(cf.PoissonGLM.from_formula("n ~ I(age.astype(float))", table).fit().params) == 2


@pytest.mark.parametrize(
    ("message", "shown"),
    [
        ("No 'e'. Add it, or pass exposure=. Is it 'E'?", "No 'e'. Add it. Is it 'E'?"),
        ("Errors are too small. Use cov_type='cluster'.", "Errors are too small."),
        ("Pass decimal='.' or decimal=','.", "Pass --decimal '.' or --decimal ','."),
        (
            "Bad. Write bs(x, df=5), or pass unseen='nan'.",
            "Bad. Write bs(x, df=5), or pass --unseen 'nan'.",
        ),
    ],
)
def test_a_message_names_only_options_that_the_command_has(message, shown):
    """``reworded`` turns a keyword into an option, and drops advice that the command lacks."""
    assert reworded(message, {"decimal", "unseen"}) == shown

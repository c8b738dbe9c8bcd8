"""The command line from one year's files to the next: kept rules, perils and limits."""

import io
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import credfit as cf
from credfit.cli import main
from tests.helpers import caught, close

RULES = {"on": "policy", "start": "from", "end": "to", "claim_date": "occurred", "amount": "paid"}
RULES |= {"claim_id": "claim", "cap": 5000}
FIT = """fit old.csv --claims old_claims.csv --groups policy --start from --end to --amount paid
    --claim-date occurred --claim-id claim --cap 5000 --frequency claim_count~cover
    --severity claim_average~1 --output model.json"""


def run(command, status=0):
    assert main(shlex.split(command)) == status


def price(options="", model="model.json"):
    run(f"price {model} renewals.csv --output out.csv {options}")
    return pd.read_csv("out.csv")


@pytest.fixture
def files():
    """Three years to fit on, a fourth that comes in a year later, and the renewals after that."""
    covers, payments, renewals = cf.datasets.simulate_files(1500, 4, seed=2, delay=10)
    is_old = covers["from"] < "2024"
    is_old_claim = payments["occurred"] < "2024"
    tables = {
        "old": covers[is_old],
        "old_claims": payments[is_old_claim],
        "new": covers[~is_old],
        "new_claims": payments[~is_old_claim],
        "renewals": renewals,
    }
    for name, table in tables.items():
        table.to_csv(f"{name}.csv", index=False)
    return tables


@pytest.mark.parametrize("peril", [None, "peril"])
def test_new_claims_are_treated_as_those_of_the_fit(files, peril, capsys):
    run(FIT + " --peril peril" * bool(peril))
    new = cf.pricing.experience_table(
        files["new"], files["new_claims"], **RULES, peril=peril, development={2024: 1.2}
    )
    assert new.table["claim_excess"].any()
    expected = cf.load("model.json").update(new.table).predict_premium(files["renewals"])
    premiums = price("--history new.csv --claims new_claims.csv --development 2024=1.2")
    close(premiums["premium"], expected, 1e-12)
    assert "Capped at 5,000" in capsys.readouterr().err


def test_perils_with_a_trend_and_a_loading_go_from_two_files_to_a_workbook(files):
    options = "--peril peril --trend --load expenses=1.3 --report-date reported --until 2023-12-31"
    run(f"{FIT} {options} --frequency-model PoissonGLM --severity-model GammaGLM")
    late = {"peril": "peril", "report_date": "reported", "until": "2023-12-31"}
    book = cf.pricing.experience_table(files["old"], files["old_claims"], **RULES, **late)
    expected = {}
    for peril, loading in book.large_loss_loading.items():
        count = f"claim_count_{peril}"
        counts = cf.PoissonGLM.from_formula(
            f"{count} ~ cover + period", book.table, exposure=f"exposure_{peril}"
        )
        sizes = cf.GammaGLM.from_formula(
            f"claim_average_{peril} ~ period", book.table, counts=count
        )
        with caught():
            tariff = cf.Compound(counts.fit(), sizes.fit())
        expected[peril] = 1.3 * loading * tariff.predict(files["renewals"], exposure="exposure")
    run("rates model.json renewals.csv --period 2025 --output tariff.xlsx")
    for model in ("model.json", "tariff.xlsx"):
        premiums = price("--load tax=2 --scale 1.5 --limits 0.5 2", model)
        for peril, premium in expected.items():
            close(premiums[peril], 3 * premium, 1e-7)
        close(premiums["premium"], 3 * sum(expected.values()), 1e-7)


def test_max_change_limits_each_change_and_keeps_the_total(files, capsys):
    run(FIT)
    plain = price()["premium"]
    current = np.r_[np.nan, np.full(len(plain) - 1, plain[1:].mean() / 1.05)]
    files["renewals"].assign(today=current).to_csv("renewals.csv", index=False)
    limited = price("--current today --max-change 0.1 0.2")
    close([limited["change"].min(), limited["change"].max()], [-0.1, 0.2], 1e-9)
    close(limited["premium"].sum(), plain.sum(), 1e-9)
    close(limited["premium_before_max_change"], plain, 1e-14)
    close(limited["premium"][0], plain[0], 1e-14)
    run("price model.json renewals.csv --current today --max-change 0.1 0.02", status=1)
    assert "The total premium moves by +5.0%, so it cannot be kept" in capsys.readouterr().err


def test_a_history_of_unpaid_claims_brings_no_malus(files):
    run(FIT)
    history = "policy,period,exposure,cover,claim_count,claim_average,claim_excess\n"
    history += "9001,2024,1,full,0,,0\n9002,2024,1,full,1,0,0\n9003,2024,1,full,1,-300,0\n"
    Path("h.csv").write_text(history)
    Path("renewals.csv").write_text(
        "policy,exposure,cover\n9001,1,full\n9002,1,full\n9003,1,full\n"
    )
    assert price("--history h.csv")["premium"].nunique() == 1


@pytest.mark.parametrize(("start", "has_seen"), [("2023-07-01", False), ("2023-06-30", True)])
def test_a_renewal_after_the_last_known_day_has_not_seen_the_answer(files, start, has_seen, capsys):
    run(f"{FIT} --until 2023-06-30")
    Path("renewals.csv").write_text(f"policy,from,to,cover\n1,{start},2024-06-29,full\n")
    price("--start from --end to")
    assert ("seen the answer" in capsys.readouterr().err) == has_seen


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--claims new_claims.csv", "--claims needs --history"),
        ("--until 2024-12-31", "need --claims"),
        ("--max-change 0.1 0.2", "needs --current"),
        ("--current premium --max-change -0.1 0.2", "the largest fall and the largest rise"),
        ("--load premium=2", "another name"),
    ],
)
def test_options_of_price_that_do_not_go_together(files, options, message, capsys):
    run(f"{FIT} --frequency-model PoissonGLM --severity-model GammaGLM")
    run(f"price model.json renewals.csv {options}", status=1)
    assert message in capsys.readouterr().err


def test_a_peril_with_too_few_claims_is_named(files, capsys):
    claims = files["old_claims"].drop_duplicates("claim")
    claims.assign(peril=["flood", *claims["peril"][1:]]).to_csv("old_claims.csv", index=False)
    run(f"{FIT} --peril peril", status=1)
    error = capsys.readouterr().err
    assert "credfit: error: flood: " in error and "few claims (1), so merge it" in error


def test_next_years_cap_has_risen_and_the_fitted_years_are_not_added_again(files, capsys):
    run(f"{FIT} --cap-inflation 0.25 --until 2023-12-31 --development 2023=1.1")
    rules = RULES | {"cap": 5000 * 1.25}
    new = cf.pricing.experience_table(files["new"], files["new_claims"], **rules)
    expected = cf.load("model.json").update(new.table).predict_premium(files["renewals"])
    pd.concat([files["old"], files["new"]]).to_csv("all.csv", index=False)
    pd.concat([files["old_claims"], files["new_claims"]]).to_csv("all_claims.csv", index=False)
    close(price("--history all.csv --claims all_claims.csv")["premium"], expected, 1e-12)
    err = " ".join(capsys.readouterr().err.split())
    assert f"has already, left out {files['old_claims']['claim'].nunique()} " in err
    assert "The model has the experience up to 2023-12-31 already" in err
    assert "The claims of the fit were developed, and the new ones are not" in err


def test_the_report_has_the_loss_ratio_of_the_whole_claims_and_readable_relativities(files, capsys):
    covers = files["old"].assign(
        zone=lambda table: "P" + (table["policy"] % 12).clip(upper=10).astype(str)
    )
    covers.to_csv("old.csv", index=False)
    command = FIT.replace("fit", "validate", 1).replace("--output model.json", "--report r.xlsx")
    run(command.replace("~cover", "~zone") + " --current premium --bootstrap 20")
    out = " ".join(capsys.readouterr().out.split())
    held_out = files["old_claims"].query("occurred >= '2023'")["paid"].sum()
    assert f"The claims came to {held_out / (1500 * 600):.0%} of the current premiums" in out
    zones = pd.read_excel("r.xlsx", "Relativities", engine="openpyxl").query("term == 'zone'")
    assert zones["level"].tolist() == [f"P{i}" for i in range(11)]
    assert zones["relativity"].iloc[-1] == 1  # P10 is twice as large as the others.


def test_wisconsin_goes_from_its_two_files_to_a_workbook(data_folder):
    policies = pd.read_csv(data_folder / "lgpif.csv")
    policies.query("Year == 2010").assign(Year=2011).to_csv("renewals.csv", index=False)
    rating = "LnCoverage+lnDeduct+TypeCity+TypeSchool"
    run(
        f"fit {data_folder}/lgpif.csv --claims {data_folder}/lgpif_claims.csv --groups PolicyNum "
        f"--time Year --amount Claim --cap 250000 --frequency claim_count~{rating} "
        "--severity claim_average~LnCoverage --frequency-model DynamicMVNB --calibrate "
        "--output model.json"
    )
    run("rates model.json renewals.csv --output tariff.xlsx")
    close(price(model="tariff.xlsx")["premium"], price()["premium"], 0.01)


def test_what_price_assumes_about_perils_and_periods_is_said(files, capsys):
    late = "--peril peril --trend --report-date reported --until 2023-12-31"
    run(f"{FIT} {late} --frequency-model MVNB --severity-model GammaGLM")
    dated = "--start from --end to"
    expected = price(dated)["premium"]
    files["renewals"].assign(exposure_injury=0.1).to_csv("renewals.csv", index=False)
    close(price(dated)["premium"], expected, 1e-12)

    files["renewals"].assign(**{"from": "2025-10-01", "to": "2026-09-30"}).to_csv("renewals.csv")
    price(dated)
    assert "but 75% of their time lies in a later year" in capsys.readouterr().err

    run("rates model.json renewals.csv --period 2024 --output rates.json " + dated)
    capsys.readouterr()
    price(dated, "rates.json")
    assert "The rates are for 2024, but some covers start in 2025" in capsys.readouterr().err

    files["renewals"].drop(columns="period").to_csv("renewals.csv", index=False)
    next_year = cf.load("model.json").predict_premium(files["renewals"].assign(period=2024))
    close(price()["premium"], next_year, 1e-12)
    assert "priced for the next one, 2024" in capsys.readouterr().err

    files["new_claims"].query("peril == 'damage'").to_csv("new_claims.csv", index=False)
    price("--history new.csv --claims new_claims.csv --until 2024-12-31")
    assert "has no claim of the peril 'injury'" in capsys.readouterr().err


def test_a_peril_that_an_ascii_terminal_cannot_show_is_escaped(files, monkeypatch):
    files["old_claims"].replace("damage", "dégât").to_csv("old_claims.csv", index=False)
    terminal = io.TextIOWrapper(io.BytesIO(), encoding="ascii", errors="surrogateescape")
    monkeypatch.setattr("sys.stdout", terminal)
    run(f"{FIT} --peril peril --frequency-model PoissonGLM --severity-model GammaGLM")
    assert rb"d\xe9g\xe2t: Compound Results" in terminal.buffer.getvalue()

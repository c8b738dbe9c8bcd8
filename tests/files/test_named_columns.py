"""The command line reads the columns that it is told hold ids or dates, and ignores unused ones.

The fixture ``run`` runs a command after writing its files: ``p="..."`` becomes p.csv. The files are
p (policies), c (claims), t (a table to fit), h (a later history), and r and s (renewals to price).
A model is saved as m.json, and premiums as out.csv. Numbers such as 44958 are a spreadsheet's
serial numbers for dates, here 1 February 2023.
"""

import shlex
from pathlib import Path

import pandas as pd
import pytest

import credfit as cf
from credfit.cli import main

FIT = (
    "fit p.csv --groups id --start from --end to --claims c.csv --amount paid --claim-date day "
    "--frequency claim_count~1 --frequency-model PoissonGLM --output m.json"
)
CLAIMS = "id;day;paid\n1;2023-06-20;500\n"


@pytest.fixture
def run(capsys):
    """Return a function that runs a command, checks its exit status, and returns its stderr."""

    def command(line, status=0, **files):
        for name, text in files.items():
            Path(f"{name}.csv").write_text(text, encoding="utf-8")
        exit_status = main(shlex.split(line))
        messages = capsys.readouterr().err
        assert exit_status == status, messages
        return messages

    return command


def fitted_frequency():
    """Return the saved model's expected number of claims in a year."""
    return cf.load("m.json").predict({"id": [0], "exposure": [1.0]}).item()


@pytest.fixture
def fit_panel(run):
    """Return a function that fits two years of these ids, of which the first has many claims."""

    def fit(*ids):
        counts = [6, *[0, 1] * len(ids)]
        rows = "".join(
            f"{policy};{year};{count}\n"
            for policy, count in zip(ids, counts, strict=False)
            for year in (1, 2)
        )
        run("fit t.csv --groups id --time y --frequency n~1 --output m.json", t=f"id;y;n\n{rows}")

    return fit


def premiums():
    return pd.read_csv("out.csv", dtype={"id": str}).set_index("id")["premium"]


@pytest.mark.parametrize(
    ("start", "end", "day", "options"),
    [
        ("1-Feb-23", "2-Apr-23", "2-Mar-23", ""),
        ("1/2/23", "2/4/23", "2/3/23", "--dayfirst"),
        ("2/1/23", "4/2/23", "3/2/23", "--no-dayfirst"),
        ("44958", "45018", "44987,75", ""),
        ("44958", "2958465", "2-Mar-23", "--dayfirst --until 2/4/23"),
    ],
)
def test_covers_and_claims_as_a_spreadsheet_dates_them(run, start, end, day, options):
    """There is one claim in covers of 61 and 31 days, and the renewal is a cover of 23 days."""
    policies = f"id;from;to\n1;{start};{end}\n2;2023-01-01;2023-01-31\n"
    messages = run(f"{FIT} {options}", p=policies, c=f"id;day;paid\n1;{day};500\n")
    assert "warning" not in messages
    assert fitted_frequency() == pytest.approx(365 / (61 + 31))
    price_options = options.partition("--until")[0]  # Only the fit takes --until.
    line = f"price m.json r.csv --start from --end to --output out.csv {price_options}"
    run(line, r=f"id;from;to\n1;{start};2023-02-23\n")
    assert premiums().item() == pytest.approx(23 / (61 + 31))


def test_a_history_may_have_serial_numbers_where_the_fit_had_dates(run):
    rows = "".join(f"{i};1-Jul-{y};{i % 2 * 4}\n" for i in range(4) for y in (21, 22))
    run("fit t.csv --groups id --time t --frequency n~1 --output m.json", t=f"id;t;n\n{rows}")
    line = "price m.json r.csv --history h.csv --output out.csv"
    run(line, h="id;t;n\n0;45108;7\n", r="id;t\n0;45474\n")
    # The policy has had 7 claims in 3 years, and its Poisson-gamma premium has the shape r.
    mean = 2
    r = cf.load("m.json").params["r"]
    assert premiums().item() == pytest.approx(mean * (r + 7) / (r + 3 * mean))
    assert "h.csv" in run(line, status=1, h="id;t;n\n0;44743;7\n")  # 1 July 2022 is fitted already


def test_a_named_date_in_an_unclear_order_names_the_option(run):
    assert "--dayfirst or --no-dayfirst" in run(
        FIT, status=1, p="id;from;to\n1;1/2/23;1/2/24\n", c=CLAIMS
    )


@pytest.mark.parametrize(
    ("policies", "claim"),
    [
        (["123 456", "023 456"], "123 456"),
        (["123 456", "A7"], "123456"),
        (["123456", "7"], "123 456"),
        (["1.10", "1.1"], "1.10"),
        (["1.234", "5.678"], "1.234"),
        (["7", "007"], "7"),
        (["007", "008"], "7"),
        (["1E5", "100000"], "1E5"),
        (["12000", "12E3"], "12000"),
        (["1e+05", "7"], "100000"),
        (["1-Mar-21", "X"], "1-Mar-21"),
        (["(12)", "-12"], "(12)"),
    ],
)
def test_a_claim_finds_its_own_policy_however_the_ids_are_written(run, policies, claim):
    # Only the first policy is in force on the claim's day.
    rows = f"{policies[0]};2023-01-01;2023-12-31\n{policies[1]};2022-01-01;2022-12-31\n"
    messages = run(FIT, p=f"id;from;to\n{rows}", c=f"id;day;paid\n{claim};2023-06-20;500\n")
    assert "warning" not in messages
    assert fitted_frequency() == pytest.approx(1 / 2)


def test_price_reads_ids_as_the_fit_did_and_hands_them_back(run, fit_panel):
    fit_panel("123 456", "234 567", "345 678", "456 789")
    messages = run("price m.json r.csv --output out.csv", r="id;x\n123 456;1\n023 456;1\n")
    assert "1 of 2 ids" in messages
    assert premiums()["123 456"] > 2 * premiums()["023 456"]
    fit_panel(12000, 2, 3, 4)
    files = {"h": "id;y;n\n007;3;9\nA1;3;0\n", "r": "id;x\n007;1\n12E3;1\nnew;1\n"}
    messages = run("price m.json r.csv --history h.csv --output out.csv", **files)
    assert "1 of 3 ids" in messages
    assert premiums()["007"] > premiums()["12E3"] == premiums()["new"]


def test_a_mark_for_a_missing_id_is_no_policyholder(run, fit_panel):
    fit_panel("A1", "A2", "A3", "n/a")
    assert len(cf.load("m.json").predict_premium()) == 3


@pytest.mark.parametrize("rounded", ["4.10002E+11", "4,10002E+11", "1.23E+08", "4.10002e+11"])
def test_rounded_ids_are_refused_in_every_file(run, fit_panel, rounded):
    fit_panel(1, 2, 3, 4)
    sound = "id;y;n;from;to\n1;3;0;2023-01-01;2023-12-31\n"
    damaged = sound + sound.split("\n")[1].replace("1;", f"{rounded};", 1)
    for line, files in [
        ("price m.json r.csv", {"r": damaged}),
        ("price m.json s.csv --history h.csv", {"h": damaged, "s": sound}),
        ("validate t.csv --groups id --frequency n~1 --text id", {"t": damaged}),
        (FIT, {"p": damaged, "c": CLAIMS}),
        (FIT, {"c": f"{CLAIMS}{rounded};2023-01-05;1\n", "p": sound}),
    ]:
        damaged_file = next(iter(files))  # It is listed first in each case.
        cause = f"'id' in {damaged_file}.csv has ids that a spreadsheet has rounded"
        assert cause in run(line, status=1, **files)


def test_rounded_ids_far_down_in_a_workbook_or_written_out(run):
    line = "fit {} --groups id --frequency n~1 --frequency-model PoissonGLM --output m.json"
    assert "rounded" in run(
        line.format("t.csv"), status=1, t="id,n\n" + "7,1\n" * 3000 + ",1\n4.1e+11,1\n"
    )
    pd.DataFrame({"id": [4100020000000010, 4100020000000020], "n": 1}).to_excel("t.xlsx")
    assert "rounded to 15 digits" in run(line.format("t.xlsx"), status=1)
    written_out = "id,n\n410002000000,1\n410003000000,0\n410007000000,2\n"
    assert "only zeros after their first 6" in run(line.format("t.csv"), t=written_out)


def test_the_library_refuses_rounded_ids_too():
    Path("t.csv").write_text("id,n,insured\n4.10002E+11,1,5000\n4.10003E+11,0,1.23457E+11\n")
    with pytest.warns(cf.DataWarning, match="a spreadsheet has rounded"):
        table = cf.read_portfolio("t.csv")
    assert table["insured"].tolist() == [5000, 123_457_000_000]
    with pytest.raises(cf.DataError, match="a spreadsheet has rounded"):
        cf.MVNB.from_formula("n ~ 1", table, groups="id")


@pytest.mark.parametrize(
    "names", ["exposure;period", "claim_total;claim_excess", "note;note", "driver's day;I"]
)
def test_an_unused_column_stops_no_command(run, names):
    """The two extra columns have ambiguous values, and names that are repeated or reserved."""
    policies = f"id;from;to;{names}\n1;2023-01-01;2023-12-31;01/02/2020;1.234\n"
    claims = f"id;day;paid;{names}\n1;2023-06-20;500;01/02/2020;1.234\n"
    messages = run(FIT.replace("claim_count~1", "I(claim_count)~1"), p=policies, c=claims)
    assert "warning" not in messages
    assert fitted_frequency() == pytest.approx(1)
    history = f"id;from;to;claim_count;{names}\n1;2024-01-01;2024-12-31;0;1;2\n"
    line = "price m.json r.csv --start from --end to --history h.csv --output out.csv"
    run(line, r=policies.replace("2023", "2025"), h=history)
    heading, row = (text.split(",") for text in Path("out.csv").read_text().splitlines())
    assert [name.removesuffix("_input") for name in heading[3:5]] == names.split(";")
    assert row[3:5] == ["01/02/2020", "1.234"]
    assert premiums().item() == pytest.approx(1)


def test_a_used_column_may_not_be_repeated_or_replaced_silently(run):
    policies = "id;from;to;{}\n1;2023-01-01;2023-12-31;1\n"
    assert "several columns named 'id'" in run(FIT, status=1, p=policies.format("id"), c=CLAIMS)
    assert "'claim_count' is what this command makes" in run(FIT, p=policies.format("claim_count"))
    assert fitted_frequency() == pytest.approx(1)

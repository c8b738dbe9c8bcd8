"""Rate tables in files: a workbook that is changed by hand and read back, and a saved one."""

import base64
import json
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import credfit as cf
from credfit.cli import main
from credfit.saving.document import write_document
from tests.helpers import close
from tests.rates.engines import calculated_premiums, saved_by_libreoffice, type_in_risks
from tests.rates.portfolios import counts, full_rates, full_tariff, relativities, renewals


def banded_rates():
    results = counts("cover + age + (1 | postcode)", "MVNB").scaled(1.25, name="expenses")
    return results.rate_table(renewals(), bands={"age": [25, 35, 60]})


def changed_by_hand(change, rates=None):
    (rates or banded_rates()).to_excel("rates.xlsx")
    book = openpyxl.load_workbook("rates.xlsx")
    change(book)
    book.save("rates.xlsx")
    return "rates.xlsx"


def setting(title, **cells):
    def change(book):
        for address, value in cells.items():
            book[title][address] = value

    return change


def edits(rates):
    rows = rates.summary().tables[1].data[1:]
    return " ".join(cell.strip() for column in zip(*rows, strict=True) for cell in column if cell)


def same_rates(first, second, rtol=0.0):
    close(first.predict_premium(renewals()), second.predict_premium(renewals()), rtol)
    assert str(first.summary()) == str(second.summary())


def test_what_the_workbook_shows():
    rates = banded_rates().override("cover", {"fire": 1.1})
    rates.to_excel("rates.xlsx")
    book = openpyxl.load_workbook("rates.xlsx", data_only=True)
    visible = [sheet.title for sheet in book if sheet.sheet_state == "visible"]
    assert visible == ["Summary", "Calculator", "cover", "age", "postcode", "Experience"]
    summary = {row[0]: row[1] for row in book["Summary"].values}
    close([summary["Base rate"], summary["expenses"]], [rates.base_rate, 1.25], 1e-15)
    assert summary["Period"] == "2024"
    totals = [r.predict_premium(renewals()).sum() for r in (rates, banded_rates())]
    assert f"{totals[0] / totals[1] - 1:+.2%}" in summary.values()
    ages = list(book["age"].values)
    assert [row[:2] for row in ages[:3]] == [("lower", "upper"), ("no limit", 25), (25, 35)]
    close([row[2:] for row in ages[1:]], rates.tables["age"].iloc[:, 2:], 1e-15)
    experience = list(book["Experience"].values)[1:-1]
    assert [row[0] for row in experience] == renewals()["policy"].tolist()
    close([row[1:] for row in experience], np.c_[rates.experience, renewals()["exposure"]], 1e-15)
    assert [len(book[title]._charts) for title in visible] == [0, 0, 1, 1, 1, 0]
    assert len(book["Calculator"].data_validations.dataValidation) == 3

    # The values that are stored for a preview are those of the risk that is filled in.
    shown = {row[0]: row[1] for row in book["Calculator"].values}
    risk = {name: shown[name] for name in ("cover", "age", "postcode", "exposure")}
    close(shown["Premium"], rates.predict_premium(risk | {"policy": "new"}).item(), 1e-14)
    lookup = next(row for row in book["Calculator"].values if row[0] == "Relativity for cover")
    assert book["cover"].cell(lookup[2], 1).value == shown["cover"]
    hidden = base64.b64decode("".join(row[0] for row in list(book["credfit"].values)[1:]))
    assert b"P001" not in hidden and b"postcode" in hidden


def test_an_unchanged_workbook_and_a_saved_file_are_the_same_rate_table():
    rates = full_rates().override("broker", {"=1+1": 1.5}).rounded(3)
    rates.to_excel("rates.xlsx")
    rates.save("rates.json")
    same_rates(cf.load("rates.json"), rates)
    same_rates(cf.read_rates("rates.xlsx"), rates, 1e-15)
    for copy in (cf.load("rates.json"), cf.read_rates("rates.xlsx")):
        close(copy.rebalance(renewals()).base_rate, rates.rebalance(renewals()).base_rate, 1e-14)


def sort_and_comment(book):
    for sheet in book.worksheets[2:-1]:
        rows = [
            [(cell.value, cell.data_type) for cell in row] for row in sheet.iter_rows(min_row=2)
        ]
        for cells, contents in zip(sheet.iter_rows(min_row=2), reversed(rows), strict=True):
            for cell, (value, data_type) in zip(cells, contents, strict=True):
                cell.value, cell.data_type = value, data_type
        sheet.cell(1, sheet.max_column + 1, "comment")
        sheet.cell(2, sheet.max_column, "agreed with sales")


def test_libreoffice_and_read_rates_see_the_same_changes():
    def change(book):
        sort_and_comment(book)
        setting("Summary", B5=2.5, A13="tax", B13=1.21)(book)
        book["postcode"].append([9999, 4.0])
        setting("age", B3=45, A6=45, B6=60, C6=7.0)(book)  # The band from 35 to 60 is split.

    risks = renewals()[["cover", "age", "postcode", "policy", "exposure"]][:6]
    risks = risks.assign(age=[20, 35, 44, 45, 59, 60], postcode=[9999, 1, 1000] * 2)
    type_in_risks(changed_by_hand(change), risks)
    Path("rates.xlsx").rename("edited.xlsx")
    for name, fault in {"base.xlsx": {"B5": "100"}, "loading.xlsx": {"B12": "1.5"}}.items():
        type_in_risks(changed_by_hand(setting("Summary", **fault)), risks[:1])
        Path("rates.xlsx").rename(name)
    edited, sorted_only, *with_text = saved_by_libreoffice(
        "edited.xlsx", changed_by_hand(sort_and_comment, full_rates()), "base.xlsx", "loading.xlsx"
    )
    assert np.isnan([calculated_premiums(path) for path in with_text]).all()
    same_rates(cf.read_rates(sorted_only), full_rates(), 1e-13)
    returned = cf.read_rates(edited)
    close(calculated_premiums(edited), returned.predict_premium(risks), 1e-12)
    assert returned.base_rate == 2.5
    assert relativities(returned, "age")[45] == 7.0
    assert "9999 added at 4" in edits(returned)


def test_changes_by_hand_are_listed_as_edits():
    def change(book):
        book["cover"].insert_cols(1)
        book["cover"].insert_rows(1)
        setting("cover", C2=" relativity ", C4=1.5)(book)
        setting("Summary", A5="Base rate ")(book)
        loading = next(row for row in book["Summary"].iter_rows() if row[0].value == "expenses")
        loading[1].value = 1.5
        setting("Experience", B2=3.0)(book)

    returned = cf.read_rates(changed_by_hand(change))
    expected = banded_rates().override("cover", {"fire": 1.5})
    book = renewals()[1:]
    close(returned.predict_premium(book), 1.2 * expected.predict_premium(book), 1e-14)
    assert returned.experience["P000"] == 3.0
    effect = edits(expected).split()[-1]
    for phrase in ("expenses was 1.25 and is 1.5", "+20.00%", f"about {effect}", "the experience"):
        assert phrase in edits(returned)
    total = banded_rates().predict_premium(book).sum()
    close(returned.rebalance(book).predict_premium(book).sum(), total, 1e-13)


def test_a_copy_without_policyholders():
    with pytest.warns(cf.DataWarning, match="lists no policyholder"):
        returned = cf.read_rates(
            changed_by_hand(lambda book: book["Experience"].delete_rows(2, 700))
        )
    expected = banded_rates().predict_premium(renewals().assign(policy="new"))
    close(returned.predict_premium(renewals()), expected, 1e-14)


def test_a_removed_level_is_pointed_out():
    with pytest.warns(
        cf.DataWarning, match="'1000' have been removed, so such risks now are priced"
    ):
        returned = cf.read_rates(changed_by_hand(lambda book: book["postcode"].delete_rows(2)))
    assert 1000 not in relativities(returned, "postcode")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            setting("age", A4=36),
            "'age', cell B3: The bands leave a gap: no row has age 35 to below 36",
        ),
        (
            setting("age", A4=33),
            "'age', cell A4: The bands overlap: age 33 to below 35 is also in row 3",
        ),
        (setting("age", A2=18), "'age', cell A2: The bands leave a gap.*must be 'no limit'"),
        (setting("age", B3=25), "'age', cell B3: The band ends at 25"),
        (setting("age", B3="35 years"), "'age', cell B3: .*holds the text '35 years'"),
        (lambda book: book["age"].delete_rows(3), "'age', cell B2: The bands leave a gap"),
        (
            setting("cover", A4="fire"),
            "'cover', cell A4: A level is repeated: cover fire is also in row 3",
        ),
        (setting("cover", A3="(not listed)"), "'cover', cell A3: This table cannot have a row"),
        (setting("postcode", A3="1010 "), "'postcode', cell A3: A level of 'postcode' must be"),
        (setting("cover", A3=None), "'cover', cell A3: The row has no level"),
        (setting("cover", B3="1,1"), "'cover', cell B3: The relativity must be a number.*'1,1'"),
        (setting("cover", B3="=1.1*2"), "'cover', cell B3: .*formula that has not been calculated"),
        (setting("cover", B3=True), "'cover', cell B3: The relativity must be a number"),
        (setting("cover", B3=-1), "'cover', cell B3: The relativity must be positive"),
        (setting("cover", B1="rel"), "'cover': The heading 'relativity' is missing"),
        (
            setting("cover", D1="relativity"),
            "'cover', cell D1: The heading 'relativity' is repeated",
        ),
        (
            setting("postcode", A3="Gent"),
            "'postcode', cell A3: A level of 'postcode' must be a number",
        ),
        (setting("postcode", A3="(not listed)"), "'postcode', cell A32: A level is repeated"),
        (setting("Experience", A3="P000"), "'Experience', cell A3: A level is repeated"),
        (setting("Summary", B5="high"), "'Summary', cell B5: The base rate must be a number"),
        (setting("Summary", A5=None), "'Summary': The line 'Base rate' is missing"),
        (lambda book: book.remove(book["age"]), "lacks the sheet 'age'"),
        (lambda book: book.remove(book["credfit"]), "lacks the hidden sheet"),
        (setting("credfit", A2="e30="), "hidden sheet 'credfit' of rates.xlsx is not a saved"),
        (setting("credfit", A2=5), "hidden sheet 'credfit' of rates.xlsx is damaged"),
    ],
)
def test_a_fault_is_named_with_its_sheet_and_cell(change, message):
    with pytest.raises(cf.DataError, match=message):
        cf.read_rates(changed_by_hand(change))


def test_a_file_of_the_wrong_kind():
    banded_rates().to_excel("rates.xlsx")
    banded_rates().save("rates.json")
    Path("cut.xlsx").write_bytes(Path("rates.xlsx").read_bytes()[:2000])
    Path("a.csv").write_text("a,b\n1,2\n")
    for call, message in [
        (lambda: cf.load("rates.xlsx"), "use read_rates"),
        (lambda: cf.read_rates("rates.json"), "use credfit.load"),
        (lambda: cf.read_rates("a.csv"), "is not a workbook"),
        (lambda: cf.read_rates("cut.xlsx"), "cannot be read"),
        (lambda: banded_rates().to_excel("rates.csv"), "must end in .xlsx"),
        (lambda: banded_rates().to_excel("nowhere/rates.xlsx"), "cannot be written"),
    ]:
        with pytest.raises(cf.DataError, match=message):
            call()


@pytest.mark.parametrize(
    ("path", "value"),
    [
        (["base_rate"], -1.0),
        (["tables", "values", 0, "relativity", "values", 0], 0.0),
        (["tables", "values", 0, "relativity", "values", 0], "nan"),
        (["tables", "values", 0, "cells", "values", 0], 1),
        (["tables", "values", 0, "cells", "values", 0], 3),
        (["tables", "values", 0, "keys", "values", 0, "levels", "values", 0], "fire"),
        (["tables", "values", 0, "keys", "values", 0, "is_open_above"], True),
        (["tables", "values", 1, "keys", "values", 0, "edges", "values", 0], 99.0),
        (["tables", "values", 1, "name"], "cover"),
    ],
)
def test_a_saved_rate_table_is_checked(path, value):
    banded_rates().save("rates.json")
    content = json.loads(Path("rates.json").read_text())["model"]
    part = content["tariff"]
    for step in path[:-1]:
        part = part[step]
    part[path[-1]] = value
    write_document("rates.json", content)
    with pytest.raises(cf.DataError, match="is damaged or has been edited: something is wrong"):
        cf.load("rates.json")


def test_the_commands(capsys):
    full_tariff().save("model.json")
    book = renewals().assign(broker=lambda table: table["broker"].replace({" x ": "007"}))
    book.drop(columns="year").to_csv("book.csv", index=False)
    rates = full_tariff().rate_table(book, period=2026, tolerance=0.03)
    options = ["--period", "2026", "--tolerance", "0.03", "--table", "book"]
    for output in ("rates.xlsx", "rates.json", "rates.sql"):
        assert main(["rates", "model.json", "book.csv", "--output", output, *options]) == 0
        assert capsys.readouterr().out == f"{rates.summary()}\n"
    assert 'FROM "book" AS' in Path("rates.sql").read_text()

    def price(*arguments):
        assert main(["price", *arguments, "book.csv", "--output", "out.csv"]) == 0
        return pd.read_csv("out.csv")

    expected = rates.explain_premium(book)
    close(price("rates.xlsx")["premium"], expected["premium"], 1e-12)
    assert "700 of 700 ids have a history" in capsys.readouterr().err
    limited = price("--scale", "2", "--limits", "0.8", "1.5", "rates.json")
    close(limited["premium"].sum(), 2 * expected["premium"].sum(), 1e-9)
    factor = limited["premium"] / (2 * expected["premium"] / expected["experience"]).to_numpy()
    close([factor.min(), factor.max()], [0.8, 1.5], 1e-9)
    assert main(["price", "rates.json", "book.csv", "--history", "book.csv"]) == 1
    assert main(["rates", "rates.json", "book.csv", "--output", "again.json"]) == 1
    assert "no rate table can be made" in capsys.readouterr().err

"""SAS files, folders of Parquet files, and workbooks that are built in unusual ways."""

import io
import subprocess
import zipfile
from pathlib import Path

import openpyxl
import pandas as pd
import pytest

import credfit as cf
from tests.files.sas_savers import sas7bdat, transport
from tests.files.savers import zipped


def read(content, **options):
    Path("file").write_bytes(content)
    return cf.read_portfolio("file", **options)


@pytest.mark.parametrize(
    "save",
    [sas7bdat, lambda own: transport({"A": own}), lambda own: transport({"A": own}, version=8)],
)
def test_a_sas_format_says_which_numbers_are_dates(save):
    days = [21974, -1, 2936547, None]  # the last day of 9999, as SAS counts
    seconds = [21974 * 86400 + 3661.5, 0, 1, None]
    of_days = ["DATE", "DDMMYY", "YYMMDDN", "E8601DA", "IS8601DA", "NLDATE", "EURDFDD"]
    of_seconds = ["DATETIME", "E8601DT", "NLDATM"]
    columns = [(name, name, days) for name in [*of_days, "BEST", "TIME", "DOLLAR"]]
    table = read(save(columns + [(name, name, seconds) for name in of_seconds]))
    for name in of_days:
        assert [str(day)[:10] for day in table[name]] == [
            "2020-02-29",
            "1959-12-31",
            "9999-12-31",
            "NaT",
        ]
    for name in of_seconds:
        assert table[name][0] == pd.Timestamp("2020-02-29 01:01:01.5") and pd.isna(table[name][3])
    assert table.loc[0, ["BEST", "TIME", "DOLLAR"]].tolist() == [21974] * 3


def test_sas_transport_keeps_long_names_and_rows_that_end_in_blanks():
    paid, towns = [0, -1234.56, 1e-3], ["Zürich", "", ""]
    columns = [("amount_paid_in_all", "", paid), ("town", "", towns)]
    table = read(transport({"A": columns}, version=8))
    assert table.fillna("").to_dict("list") == {"amount_paid_in_all": paid, "town": towns}
    assert table["town"].isna().sum() == 2


def test_sas_transport_with_two_data_sets_or_cut_short():
    content = transport({"POLICIES": [("n", "", [1, 2])], "CLAIMS": [("paid", "", [500])]})
    assert read(content, sheet="claims").to_dict("list") == {"paid": [500]}
    assert read(content, sheet="policies").to_dict("list") == {"n": [1, 2]}
    for own, cause in {
        content: "'POLICIES', 'CLAIMS'. Choose one with sheet=",
        content[:-3]: "damaged SAS transport file: it is cut short",
        b"**COMPRESSED** " * 5: "is a SAS CPORT file",
    }.items():
        with pytest.raises(cf.DataError, match=cause):
            read(own)


def test_the_limit_on_cells_holds_for_a_folder_and_for_feather(monkeypatch):
    table = pd.DataFrame({"year": [2020, 2021] * 300, "n": 0})
    table.to_parquet("folder", partition_cols="year")
    table.to_parquet("one.parquet")
    table.to_feather("one.feather")
    for path in ("folder", "one.parquet", "one.feather"):
        monkeypatch.setattr("credfit.files.formats.declared._MOST_CELLS", (1200, 0))
        assert cf.read_portfolio(path).shape == (600, 2)
        monkeypatch.setattr("credfit.files.formats.declared._MOST_CELLS", (1199, 0))
        with pytest.raises(cf.DataError, match="declares 1,200 cells"):
            cf.read_portfolio(path)


def small_workbook(**more_cells):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for row in [["id", "town"], [7, "Bern"], [12, "Graz"]]:
        book.active.append(row)
    book.active["A2"].number_format = "000"
    for place, value in more_cells.items():
        book.active[place] = value
    book.save(file)
    return file.getvalue()


@pytest.mark.parametrize(
    ("old", "new"),
    [("xl/", ""), ("xl/", "book/"), ("workbook.xml", "main.xml"), ("styles.xml", "looks.xml")],
)
def test_a_workbooks_parts_may_lie_anywhere(old, new):
    file = io.BytesIO()
    with (
        zipfile.ZipFile(io.BytesIO(small_workbook())) as usual,
        zipfile.ZipFile(file, "w") as moved,
    ):
        for name in usual.namelist():
            moved.writestr(name.replace(old, new), usual.read(name).decode().replace(old, new))
    assert read(file.getvalue()).to_dict("list") == {"id": ["007", "12"], "town": ["Bern", "Graz"]}


def test_another_office_document_is_refused_by_name():
    link = b'<Relationship Type="x/officeDocument" Target="word/document.xml"/>'
    with pytest.raises(cf.DataError, match="Office document, but no workbook"):
        read(zipped(b"", **{"[Content_Types].xml": b"<Types/>", "_rels/.rels": link}))


def test_a_workbooks_reader_prints_no_backtrace_and_has_a_deadline(monkeypatch):
    def never_ends(command, env, timeout, **_):
        assert env["RUST_BACKTRACE"] == "0"
        raise subprocess.TimeoutExpired(command, timeout)

    monkeypatch.setenv("RUST_BACKTRACE", "full")
    monkeypatch.setattr(subprocess, "run", never_ends)
    with pytest.raises(cf.DataError, match="Delete any stray value"):
        read(small_workbook(Z1048576="x"))

"""``read_portfolio`` reads SAS files, folders of Parquet files, and workbooks of unusual build.

``read`` writes its bytes to a file and reads that. The SAS files are made from columns that are
given as (name, display format, values). An xlsx file is a zip archive, whose files are its *parts*.
"""

import io
import subprocess
import zipfile

import openpyxl
import pandas as pd
import pytest

import credfit as cf
from tests.files.sas_savers import sas7bdat_file, transport_file
from tests.files.savers import read, zipped


@pytest.mark.parametrize(
    "save",
    [
        sas7bdat_file,
        lambda columns: transport_file({"A": columns}),
        lambda columns: transport_file({"A": columns}, version=8),
    ],
)
def test_a_sas_format_says_which_numbers_are_dates(save):
    days = [21974, -1, 2936547, None]  # SAS counts from 1960. The third is the end of 9999.
    seconds = [21974 * 86400 + 3661.5, 0, 1, None]
    day_formats = ["DATE", "DDMMYY", "YYMMDDN", "E8601DA", "IS8601DA", "NLDATE", "EURDFDD"]
    second_formats = ["DATETIME", "E8601DT", "NLDATM"]
    columns = [(name, name, days) for name in [*day_formats, "BEST", "TIME", "DOLLAR"]]
    table = read(save(columns + [(name, name, seconds) for name in second_formats]))
    for name in day_formats:
        assert [str(day)[:10] for day in table[name]] == [
            "2020-02-29",
            "1959-12-31",
            "9999-12-31",
            "NaT",
        ]
    for name in second_formats:
        assert table[name][0] == pd.Timestamp("2020-02-29 01:01:01.5")
        assert pd.isna(table[name][3])
    assert table.loc[0, ["BEST", "TIME", "DOLLAR"]].tolist() == [21974] * 3


def test_sas_transport_keeps_long_names_and_rows_that_end_in_blanks():
    paid = [0, -1234.56, 1e-3]
    towns = ["Zürich", "", ""]
    columns = [("amount_paid_in_all", "", paid), ("town", "", towns)]
    table = read(transport_file({"A": columns}, version=8))
    assert table.fillna("").to_dict("list") == {"amount_paid_in_all": paid, "town": towns}
    assert table["town"].isna().sum() == 2


def test_sas_transport_needs_a_choice_of_data_set_and_a_whole_file():
    content = transport_file({"POLICIES": [("n", "", [1, 2])], "CLAIMS": [("paid", "", [500])]})
    assert read(content, sheet="claims").to_dict("list") == {"paid": [500]}
    assert read(content, sheet="policies").to_dict("list") == {"n": [1, 2]}
    for refused, cause in {
        content: "'POLICIES', 'CLAIMS'. Choose one with sheet=",
        content[:-3]: "damaged SAS transport file: it is cut short",
        b"**COMPRESSED** " * 5: "is a SAS CPORT file",
    }.items():
        with pytest.raises(cf.DataError, match=cause):
            read(refused)


def test_the_limit_on_cells_holds_for_a_folder_and_for_feather(monkeypatch):
    table = pd.DataFrame({"year": [2020, 2021] * 300, "n": 0})
    table.to_parquet("folder", partition_cols="year")
    table.to_parquet("one.parquet")
    table.to_feather("one.feather")
    monkeypatch.setattr("credfit.files.formats.typed_formats._MAX_CELLS_PER_BYTE", 0)
    for path in ("folder", "one.parquet", "one.feather"):
        monkeypatch.setattr("credfit.files.formats.typed_formats._CELLS_ALWAYS_ALLOWED", 1200)
        assert cf.read_portfolio(path).shape == (600, 2)
        monkeypatch.setattr("credfit.files.formats.typed_formats._CELLS_ALWAYS_ALLOWED", 1199)
        with pytest.raises(cf.DataError, match="declares 1,200 cells"):
            cf.read_portfolio(path)


def small_workbook(**more_cells):
    """Return an xlsx file whose first id is shown as 007, with more cells by address, like Z9."""
    book = openpyxl.Workbook()
    file = io.BytesIO()
    for row in [["id", "town"], [7, "Bern"], [12, "Graz"]]:
        book.active.append(row)
    book.active["A2"].number_format = "000"
    for address, value in more_cells.items():
        book.active[address] = value
    book.save(file)
    return file.getvalue()


@pytest.mark.parametrize(
    ("old", "new"),
    [("xl/", ""), ("xl/", "book/"), ("workbook.xml", "main.xml"), ("styles.xml", "looks.xml")],
)
def test_a_workbooks_parts_may_lie_anywhere(old, new):
    """Parts are renamed, and so is every reference to them. The padded id needs the styles."""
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
    with pytest.raises(cf.DataError, match="Office document, but not a workbook"):
        read(zipped(b"", **{"[Content_Types].xml": b"<Types/>", "_rels/.rels": link}))


def test_the_workbook_process_prints_no_backtrace_and_has_a_deadline(monkeypatch):
    """The workbook is read in a child process, in which a backtrace of Rust could hang."""

    def never_ends(command, env, timeout, **_):
        assert env["RUST_BACKTRACE"] == "0"
        raise subprocess.TimeoutExpired(command, timeout)

    monkeypatch.setenv("RUST_BACKTRACE", "full")
    monkeypatch.setattr(subprocess, "run", never_ends)
    with pytest.raises(cf.DataError, match="Delete any stray value"):
        read(small_workbook(Z1048576="x"))

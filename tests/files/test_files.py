"""``read_portfolio`` reads files as people write them, and names the cause where it cannot.

``read`` writes its text or bytes to a file and reads that. Many tests write the table ``CLEAN`` in
some awkward way, and expect it back. ``caught`` collects credfit's warnings, which would otherwise
fail a test. ``damaged`` draws a copy of some bytes with random cuts and insertions.
"""

import datetime
import gzip
import io
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import credfit as cf
from tests.files.savers import read, zipped
from tests.helpers import caught, damaged

CLEAN = pd.DataFrame(
    {
        "id": ["007", "012", "130"],
        "year": [2019, 2020, 2020],
        "town": ["Zürich", "Besançon, Doubs", "Köln"],
        "paid": [1234.5, -80.0, 1250000.25],
    }
)


def assert_equals_clean(table):
    assert table.to_dict("list") == CLEAN.to_dict("list")
    assert (table["year"].dtype.kind, table["paid"].dtype.kind) == ("i", "f")


def workbook(sheets):
    """Return the bytes of an xlsx file, given the rows of each sheet by its title."""
    book = openpyxl.Workbook(write_only=True)
    file = io.BytesIO()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


CLEAN_ROWS = [list(CLEAN), *CLEAN.to_numpy().tolist()]


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]
)
@pytest.mark.parametrize(
    ("sep", "decimal"), [(",", "."), (";", ","), ("\t", "."), ("\t", ","), (",", ",")]
)
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_encodings_separators_and_line_ends(encoding, sep, decimal, newline):
    text = CLEAN.to_csv(index=False, sep=sep, decimal=decimal, lineterminator=newline)
    assert_equals_clean(read(text.encode(encoding)))


@pytest.mark.parametrize(
    "paid",
    [
        ["1,234.50", "-80.00", "1,250,000.25"],
        ["1.234,50 €", "-80,00 €", "1.250.000,25 €"],
        ["1\xa0234,50", "\u221280", "1 250 000,25"],
        ["$1,234.50", "($80.00)", "$1,250,000.25"],
        ["CHF 1'234.50", "80.00-", "CHF 1'250'000.25"],
        ["1.2345E3", " -80 ", "12,50,000.25"],
    ],
)
def test_amounts_as_people_write_them(paid):
    assert_equals_clean(read(CLEAN.assign(paid=paid).to_csv(index=False, sep=";")))


@pytest.mark.parametrize(
    "change",
    [
        lambda text: "Motor portfolio\nAs of 31 December\n\n" + text,
        lambda text: "Motor portfolio;;;\n;;;\n" + text + ";;;\n\n",
        lambda text: "sep=;\n" + text,
        lambda text: text.replace("\n", "\n\n"),
        lambda text: text.replace("\n", ";\n"),
        lambda text: text.replace("\n", ";" * 16_380 + "\r\n"),
        lambda text: text.replace("id;year", " id ; year "),
        lambda text: text.replace("007", '="007"'),
        lambda text: gzip.compress(text.encode()),
    ],
)
def test_titles_blank_rows_padding_and_compression_do_not_matter(change):
    assert_equals_clean(read(change(CLEAN.to_csv(index=False, sep=";"))))


def test_a_repeated_header_is_left_out_with_a_warning():
    with pytest.warns(cf.DataWarning, match="repeats its column names in 1 more"):
        assert_equals_clean(
            read(CLEAN.to_csv(index=False).replace("012", "id,year,town,paid\n012"))
        )


def test_xlsx_and_parquet():
    assert_equals_clean(
        read(workbook({"Notes": [["Read me"]], "Data": [["Title"], [], *CLEAN_ROWS]}), "file.xlsx")
    )
    assert_equals_clean(read(CLEAN.to_parquet(), "file.parquet"))


def test_dates_times_and_durations_in_a_long_sheet():
    """The rows after the first 200 take another way from the process that reads the workbook."""
    day = datetime.datetime(2020, 2, 29, 8, 30)
    clock = datetime.time(8)
    span = datetime.timedelta(2)
    table = read(workbook({"Data": [["a", "b", "c", "d"], *[[1.5, day, clock, span]] * 300]}))
    assert table.iloc[-1].tolist() == [1.5, day, "08:00:00", str(span)]


def test_the_user_must_choose_between_two_sheets_with_tables():
    content = workbook({"2019": CLEAN_ROWS[:2], "2020": CLEAN_ROWS})
    with pytest.raises(cf.DataError, match="Choose one with sheet="):
        read(content, "file.xlsx")
    assert_equals_clean(read(content, "file.xlsx", sheet="2020"))


def test_a_long_text_column_stays_text_where_its_codes_look_like_numbers():
    table = read("id,n\nA7,1\n" + "A8,1\n" * 300_000 + "1.50,1\n" * 900_000, text="id")
    assert table["id"].iloc[[0, -1]].tolist() == ["A7", "1.50"]


def test_a_leading_zero_in_the_last_row_keeps_the_column_as_text():
    table = read("id,n\n" + "".join(f"{i},1\n" for i in range(1, 5000)) + "007,2\n")
    assert table["id"].iloc[[6, -1]].tolist() == ["7", "007"]
    assert table["n"].dtype.kind == "i"


@pytest.mark.parametrize(
    ("text", "argument", "readings"),
    [
        ("a;b\n1;1.234\n2;5.678\n", "decimal", {".": 1.234, ",": 1234}),
        ('a,b\n1,"1,234"\n2,"5,678"\n', "decimal", {".": 1234, ",": 1.234}),
        (
            "a,b\n1,01/02/2020\n2,03/04/2020\n",
            "dayfirst",
            {True: pd.Timestamp("2020-02-01"), False: pd.Timestamp("2020-01-02")},
        ),
    ],
)
def test_an_ambiguous_file_names_the_argument_that_settles_it(text, argument, readings):
    with pytest.raises(cf.DataError, match=f"'b' has.*{argument}="):
        read(text)
    for choice, value in readings.items():
        assert read(text, **{argument: choice})["b"][0] == value


def test_another_column_or_row_settles_an_ambiguous_value():
    with pytest.warns(cf.DataWarning, match="decimal=',', as other columns"):
        assert read("a;b\n0,5;1.234\n2;5.678\n")["b"][0] == 1234
    assert read("a,b\n1,01/02/2020\n2,13/04/2020\n")["b"][0] == pd.Timestamp("2020-02-01")


def test_a_code_page_that_is_not_western_is_not_guessed_silently():
    content = "town;n\nŁódź;1\nGdańsk;2\nBiałystok;3\n".encode("cp1250")
    with pytest.warns(cf.DataWarning, match="encoding="):
        read(content)
    assert read(content, encoding="cp1250")["town"][0] == "Łódź"


def test_markers_among_numbers_are_missing_and_other_words_get_a_warning():
    with pytest.warns(cf.DataWarning, match=r"'n/a', '-' in 2 rows.*missing"):
        table = read("a,b\n1,2.5\n2,n/a\n3,-\n4,7\n5,\n")
    np.testing.assert_array_equal(table["b"], [2.5, np.nan, np.nan, 7, np.nan])
    text = "a,b\n1,2.5\n2,unknown\n3,4\n4,7\n"
    with pytest.warns(cf.DataWarning, match=r"mostly numbers.*'unknown'.*na_values="):
        read(text)
    assert read(text, na_values="unknown")["b"].sum() == 13.5
    assert read(text, text="b")["b"][0] == "2.5"


def test_a_level_named_na_stays_a_level():
    with pytest.warns(cf.DataWarning, match="read as a level.*na_values='NA'"):
        assert read("a,zone\n1,NA\n2,EU\n3,None\n")["zone"].tolist() == ["NA", "EU", "None"]
    assert read('"a","zone"\n1,NA\n2,"EU"\n')["zone"].isna().tolist() == [True, False]  # as R does
    assert read("a,extra\n1,None\n2,None\n")["extra"].tolist() == ["None", "None"]


def test_levels_that_differ_only_in_case_or_spaces_get_a_warning():
    with pytest.warns(cf.DataWarning, match="only in case or in surrounding spaces"):
        assert read("a,b\n1,Van\n2,van\n3,Van \n")["b"].tolist() == ["Van", "van", "Van"]


def test_a_total_row_is_left_out_with_a_warning():
    with pytest.warns(cf.DataWarning, match="A total"):
        assert_equals_clean(read(CLEAN.to_csv(index=False) + "Total,,,1251154.75\n"))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "is empty"),
        ("a,b\n", "no rows"),
        ("1,2\n3,4\n", "no column names"),
        ("a,a\n1,2\n", "several columns named 'a'"),
        ("a,b\n1,2\n3,4\n5,6,7\n", "3 fields and not 2"),
        ('a,b\n1,"2\n3,4,5\n', "not a table"),
        ("a;b\n1;1.5\n2;2,5\n", "mixes decimal marks"),
        ("a,b\n1,Zürich\n2,Köln\n3,Genève".encode() + b"\xff\n", "UTF-8, but line 4"),
        (b"\xd0\xcf\x11\xe0", "damaged|cannot be read"),
        ("a" + "," * 2000 + "b\n1" + "," * 2000 + "2\n", "1,000 columns without a name"),
        (b"%PDF-1.7", "is a PDF"),
        (b'[{"a": 1}]', "is JSON"),
        (zipped(b"a,b\n1,2\n", **{"more.csv": b"a,b\n3,4\n"}), "Choose one with sheet="),
        (gzip.compress(b"a,b\n1,2\n", mtime=0)[:-6], "cannot be read"),
    ],
)
def test_a_broken_file_names_the_cause(content, cause):
    with pytest.raises(cf.DataError, match=cause):
        read(content)


@pytest.mark.parametrize("end", ["9", "9,8"])
def test_a_short_last_row_gets_a_warning(end):
    with pytest.warns(cf.DataWarning, match="cut short"):
        read(f"a,b,c\n1,2,3\n4,5,6\n{end}")


def test_a_stray_quotation_mark_joins_no_rows():
    with pytest.warns(cf.DataWarning, match="enclose no field"):
        assert read('a,b\n1,"x\n2,y\n3,z"\n')["b"].tolist() == ['"x', "y", 'z"']


@pytest.mark.parametrize("repeats", [1, 1500])
@pytest.mark.parametrize(
    "codes", [["12E3", "13E3"], ["+4912345", "+4955555"], ["1" * 20, "2" * 20], ["7", "007"]]
)
def test_codes_stay_as_they_are(codes, repeats):
    cells = codes[:1] * repeats + codes[1:]
    assert read("n,code\n" + "".join(f"1,{c}\n" for c in cells))["code"].tolist() == cells


@pytest.mark.parametrize("odd", ["12.5", "0.125", "1.2345"])
def test_a_misplaced_thousands_mark_far_down_is_not_dropped(odd):
    with pytest.raises(cf.DataError, match="mixes decimal marks"):
        read("id;paid\n" + "1;1.234,5\n" * 3000 + f"2;{odd}\n")


def test_section_numbers_that_would_be_one_number_stay_text():
    with pytest.warns(cf.DataWarning, match="'1.1' and '1.10' would be one"):
        assert read("n,class\n1,1.1\n2,1.10\n")["class"].tolist() == ["1.1", "1.10"]


def test_subtotals_are_left_out_only_if_they_add_up():
    rows = "zone,id,paid\nN,a,10\nN,b,20\nSubtotal,,30\nS,c,5\nS,d,6\nSubtotal,,11\nTotal,,41\n"
    with pytest.warns(cf.DataWarning, match="A total.*2 more"):
        assert read(rows)["paid"].tolist() == [10, 20, 5, 6]
    assert len(read("cover,id,paid\nBasic,a,10\nTotal,b,10\nBasic,c,7\n")) == 3
    with pytest.warns(cf.DataWarning, match="was kept"):
        assert len(read("zone,id,paid\nN,a,10\nN,b,20\nTotal,,31\n")) == 3


def test_the_notations_of_accountants_and_sql_clients_are_read():
    assert read("a;b\n1;12,-\n2;1.200,-- €\n3;5,50-\n4;\\N\n")["b"][:3].tolist() == [12, 1200, -5.5]
    assert read("a;b\n1;Fr. 12.\u2013\n2;-7.-\n")["b"].tolist() == [12, -7]
    assert read("a,b\n1, $ -   \n2,$5.50\n")["b"].tolist() == [0, 5.5]
    with pytest.warns(cf.DataWarning, match="mixes the units 'EUR', 'USD'"):
        read("a,b\n1,$5\n2,6 €\n")
    with pytest.warns(cf.DataWarning, match="2 rows affected"):
        table = read("a|b\n-|---\n1|NULL\n2|01JAN2020\n\n(2 rows affected)\n")
    assert table["b"].tolist() == [pd.NaT, pd.Timestamp("2020-01-01")]


def test_parquet_and_stata_columns_keep_their_stored_types():
    table = pd.DataFrame({"code": ["1", "2"], "id": pd.array([2**60 + 1, None]), "x": [0.5, 0.0]})
    from_parquet = read(table.to_parquet())
    assert from_parquet["code"].tolist() == ["1", "2"]
    assert from_parquet["id"][0] == 2**60 + 1
    table[["code", "x"]].to_stata("a.dta", write_index=False)
    assert cf.read_portfolio("a.dta").to_dict("list") == {"code": ["1", "2"], "x": [0.5, 0.0]}


def test_an_archive_may_not_expand_without_end(monkeypatch):
    monkeypatch.setattr("credfit.files.formats.containers._BYTES_ALWAYS_ALLOWED", 2**20)
    for pack in (gzip.compress, zipped):
        with pytest.raises(cf.DataError, match="expands to over 1 MB"):
            read(pack(b"a,b\n" + b"1,2\n" * 2**19))


def test_a_missing_file_is_named_in_the_error():
    with pytest.raises(cf.DataError, match=r"nowhere\.csv cannot be read"):
        cf.read_portfolio("nowhere.csv")


def with_fixed_time_stamps(book):
    """Fix the time stamps in an xlsx file, so that every run damages the same bytes."""
    file = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(book)) as old, zipfile.ZipFile(file, "w") as new:
        for name in old.namelist():
            content = re.sub(rb"\d{4}-\d\d-\d\dT[\d:]+", b"2020-01-01T00:00:00", old.read(name))
            new.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    return file.getvalue()


GERMAN_CSV = "Bestand\n" + CLEAN.assign(start="31.01.2020").to_csv(
    index=False, sep=";", decimal=","
)
# These sound files are damaged at random, below and in the benchmark that fuzzes the reader.
SAMPLES = [
    CLEAN.to_csv(index=False).encode(),
    GERMAN_CSV.encode("cp1252"),
    GERMAN_CSV.encode("utf-16"),
    gzip.compress(GERMAN_CSV.encode(), mtime=0),
    with_fixed_time_stamps(workbook({"Data": CLEAN_ROWS})),
    CLEAN.to_parquet(),
    zipped(GERMAN_CSV.encode()),
    b'"a" "b"\n"1" NA "x y"\n"2" 2.5 "z"\n',
    b"id|day|paid\n--|---|----\n1|01JAN2020|(1,200.50)\n2|NULL|$ -\nTotal||-1200.5\n(2 rows)\n",
]


@settings(max_examples=600)
@given(st.sampled_from(SAMPLES).flatmap(damaged))
def test_a_damaged_file_gives_a_table_or_a_data_error(content):
    with caught():
        try:
            table = read(content)
        except cf.DataError:
            return
    assert len(table) > 0
    assert table.columns.is_unique


@given(
    st.lists(st.integers(-(10**11), 10**11), min_size=1, max_size=8),
    st.sampled_from([",.", ".,", " ,", "'."]),
    st.integers(0, 4),
)
def test_a_number_is_read_rightly_or_refused(units, marks, digits):
    """``marks`` has the thousands mark and then the decimal mark. ``digits`` counts decimals."""
    amounts = [unit / 10**digits for unit in units]
    cells = [f"{amount:,.{digits}f}".translate(str.maketrans(",.", marks)) for amount in amounts]
    try:
        table = read("id;paid\n" + "".join(f"x;{cell}\n" for cell in cells))
    except cf.DataError as error:
        assert "decimal=" in str(error)
    else:
        assert table["paid"].tolist() == amounts

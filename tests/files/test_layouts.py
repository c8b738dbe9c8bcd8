"""``read_portfolio`` finds the row of column names, the rows of data, and the cells that are dates.

``read`` writes its text to file.csv and reads that. ``caught`` collects credfit's warnings, which
would otherwise fail a test.
"""

import pandas as pd
import pytest

import credfit as cf
from tests.files.savers import read
from tests.helpers import caught


@pytest.mark.parametrize("title", ["", "Motor,,,\n\n"])
@pytest.mark.parametrize("names", ["id,day,paid,", "id,,paid,zone", ",day,,zone"])
@pytest.mark.parametrize("first_row", ["A-1,3-Jan-21,$5,North", "A-1,3-Jan-21,NA,North"])
def test_a_header_with_blank_names_is_found_and_no_row_is_lost(title, names, first_row):
    table = read(f"{title}{names}\n{first_row}\nA-2,4-Jan-21,$6,South\nA-13,5-Jan-21,$7,East\n")
    assert list(table) == [name or f"Unnamed: {j}" for j, name in enumerate(names.split(","))]
    assert table.iloc[:, 0].tolist() == ["A-1", "A-2", "A-13"]


def test_a_header_is_told_from_rows_of_words_and_codes():
    with pytest.warns(cf.DataWarning, match="taken from line 1.*header="):
        table = read("make,,fuel\nFiat,red,gas\nOpel,blue,oil\n")
    assert table["make"].tolist() == ["Fiat", "Opel"]
    with pytest.warns(cf.DataWarning, match="taken from line 1"):
        assert read("id,\nP1,North\nP2,South\n")["id"].tolist() == ["P1", "P2"]
    assert list(read("Q1,Q2,n\nQ1,Q3,1\nQ2,Q4,5\n")) == ["Q1", "Q2", "n"]
    with pytest.raises(cf.DataError, match="no column names: line 1"):
        read("P1,2021-01-01,North\nP2,2021-02-01,South\n")
    assert list(read("Motor,March,\nid,x1,paid\nP1,1,5\nP2,2,6\n")) == ["id", "x1", "paid"]


@pytest.mark.parametrize("rows_before", [2, 3000])
@pytest.mark.parametrize("line_end", ["", ","])
@pytest.mark.parametrize("paid", ["2,500.75", "80,50", "$12,000"])
def test_a_number_that_its_comma_has_split_is_refused(rows_before, line_end, paid):
    """The amount's second half moves into the empty last column, so no value is left over."""
    rows = ["a,10.25,", *["b,3.50,late"] * (rows_before - 1), f"c,{paid},", "d,4.00,"]
    with pytest.raises(cf.DataError, match=rf"Line {rows_before + 3:,} of file.csv has \d fields"):
        read("Claims\nid,paid,note\n" + "".join(f"{row}{line_end}\n" for row in rows))


def test_any_other_surplus_field_is_warned_of_unless_every_row_has_it():
    with pytest.warns(cf.DataWarning, match="Line 3 of file.csv has 4 fields and not 3"):
        read("n;name;note\n1;Lee;\n2;Smith; J;\n3;Roy;x\n")
    assert read("n,paid\n1,200,\n2,300,\n")["paid"].tolist() == [200, 300]


@pytest.mark.parametrize(
    "last_row",
    [
        "B,Total loss,2,9000,",  # the count alone adds up
        "B,Total,2,9000,",
        "B,Total loss,2,300,",  # the amount is that of the row above
        "B,Total theft,2,250,",  # the amount could be an average
        "B,Sum insured,1,400,",
    ],
)
def test_a_row_is_a_total_only_if_all_its_numbers_add_up(last_row):
    with caught():
        table = read(f"id,kind,n,paid,note\nA,Part,1,100,x\nB,Part,1,300,\n{last_row}\n")
    assert table["paid"].tolist() == [100, 300, int(last_row.split(",")[3])]


def test_a_total_may_have_an_average_and_the_year_of_its_rows():
    with pytest.warns(cf.DataWarning, match="A total"):
        table = read(
            "id,year,n,paid,mean\nA,2020,1,100,100\nB,2020,3,900,300\nTotal,2020,4,1000,250\n"
        )
    assert table["paid"].tolist() == [100, 900]


@pytest.mark.parametrize(
    "cells",
    [
        ["15-Feb-23", "1-Mar-50"],
        ["15FEB23", "01MAR50"],
        ["15/2/23", "1/3/50"],
        ["2/15/23 0:00", "3/1/50 12:00 AM"],
        ["15.02.23", "01.03.50"],
        ["Wednesday, February 15, 2023", "1 Mar 1950"],
    ],
)
def test_dates_as_a_spreadsheet_saves_them(cells):
    table = read("n;day\n" + "".join(f"1;{cell}\n" for cell in cells))
    assert table["day"].tolist() == [pd.Timestamp("2023-02-15"), pd.Timestamp("1950-03-01")]


def test_a_doubtful_century_gets_a_warning():
    with pytest.warns(cf.DataWarning, match="'9-May-49' was read as 2049-05-09"):
        assert read("n,born\n1,9-May-80\n2,9-May-49\n")["born"].dt.year.tolist() == [1980, 2049]


@pytest.mark.parametrize(
    "cells",
    [
        ["1/2/23", "3/4/23"],
        ["1.2.10", "1.3.10"],
        ["23-02-15", "23-03-01"],
        ["23/02/28", "23/03/01"],
    ],
)
def test_short_dates_in_an_unclear_order_stay_text_until_it_is_given(cells):
    text = "n,day\n" + "".join(f"1,{cell}\n" for cell in cells)
    with pytest.warns(cf.DataWarning, match="stays text.*dayfirst="):
        assert read(text)["day"].tolist() == cells
    assert read(text, dayfirst=True)["day"].dt.month[0] == 2

"""Helpers for the tests of the reader: random tables, and the ways in which people save them.

A table here is a dict of lists, with None for a missing value. A *saver* is called with a table and
returns the bytes of a file. Its ``arguments`` are the keywords of ``read_portfolio`` that describe
that file. ``tables``, ``SAVERS`` and ``PACKERS`` are strategies for Hypothesis.
"""

import csv
import datetime
import gzip
import io
import zipfile
from dataclasses import dataclass
from pathlib import Path

import openpyxl
import pandas as pd
import xlwt
from hypothesis import strategies as st

import credfit as cf

WORDS = ["Zürich", "Besançon, Doubs", "a;b", 'the "Old" Mill', "Total", "New York", "x|y", "None"]
# A column's name begins with its kind, from which a saver knows how to write it.
VALUES_BY_KIND = {
    "whole": st.integers(-(10**7), 10**7),
    "long id": st.integers(10**17, 9 * 10**17),
    "amount": st.integers(-(10**9), 10**9).map(lambda cents: cents / 100),
    "share": st.integers(1, 2000).map(lambda thousandths: thousandths / 1000),
    "code": st.integers(0, 9999).map(lambda number: f"{number:05}"),
    "word": st.sampled_from(WORDS),
    "day": st.dates(datetime.date(1950, 1, 1), datetime.date(2049, 12, 31)).map(pd.Timestamp),
}
DECIMALS_BY_KIND = {"whole": 0, "amount": 2, "share": 3}
DAYFIRST_BY_DATE_FORMAT = {
    "%Y-%m-%d": None,
    "%d.%m.%Y": True,
    "%d/%m/%Y": True,
    "%m/%d/%Y": False,
    "%d%b%Y": None,
}
TITLE_ROWS = [[], [["Motor portfolio"]], [["Motor portfolio"], ["As at the end of December"], []]]
ROWS_OF_A_LONG_TABLE = 2500  # enough for the reader to let pandas parse the numbers


def read(content, name="file.csv", **options):
    """Write text or bytes to a file in the test's own folder, and read it as a portfolio."""
    Path(name).write_bytes(content.encode() if isinstance(content, str) else content)
    return cf.read_portfolio(name, **options)


@st.composite
def tables(draw):
    """Draw a table of a few rows. In one case of twenty, the rows are repeated to make it long."""
    row_count = draw(st.integers(1, 7))
    kinds = draw(st.lists(st.sampled_from(list(VALUES_BY_KIND)), min_size=1, max_size=5))
    repeats = draw(st.sampled_from([1] * 19 + [ROWS_OF_A_LONG_TABLE // row_count]))
    table = {"policy": list(range(1, row_count * repeats + 1))}
    for kind, letter in zip(kinds, "abcde", strict=False):
        values = VALUES_BY_KIND[kind]
        later_values = st.lists(values | st.none(), min_size=row_count - 1, max_size=row_count - 1)
        table[f"{kind} {letter}"] = [draw(values), *draw(later_values)] * repeats
    return table


def _header_and_rows(table):
    return [list(table), *zip(*table.values(), strict=True)]


@dataclass
class TextSaver:
    """Save a table as delimited text, below some rows of titles."""

    encoding: str
    sep: str
    decimal: str
    groups_thousands: bool
    quoting: int
    date_format: str
    title_rows: list
    newline: str

    @property
    def arguments(self):
        return {
            "encoding": self.encoding,
            "sep": self.sep,
            "decimal": self.decimal,
            "header": len(self.title_rows),
            "dayfirst": DAYFIRST_BY_DATE_FORMAT[self.date_format],
        }

    def _format_cell(self, value, column_name):
        """Write a date or a number in this saver's style. Text and ids are left as they are."""
        if isinstance(value, pd.Timestamp):
            return value.strftime(self.date_format).upper()
        if isinstance(value, str | None) or column_name.startswith(("policy", "long")):
            return value
        decimals = DECIMALS_BY_KIND[column_name.split()[0]]
        grouping = "," if self.groups_thousands else ""
        text = f"{value:{grouping}.{decimals}f}"
        return text if self.decimal == "." else text.translate(str.maketrans(",.", ".,"))

    def __call__(self, table):
        formatted = {
            name: [self._format_cell(value, name) for value in column]
            for name, column in table.items()
        }
        file = io.StringIO()
        writer = csv.writer(
            file, delimiter=self.sep, quoting=self.quoting, lineterminator=self.newline
        )
        writer.writerows(self.title_rows + _header_and_rows(formatted))
        return file.getvalue().encode(self.encoding)


def _write_ods(rows, file):
    width = max(map(len, rows))
    padded = [list(row) + [None] * (width - len(row)) for row in rows]
    pd.DataFrame(padded, dtype=object).to_excel(file, engine="odf", header=False, index=False)


def _write_xlsx(rows, file):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(file)


def _write_xls(rows, file):
    book = xlwt.Workbook()
    sheet = book.add_sheet("Data")
    date_style = xlwt.easyxf(num_format_str="YYYY-MM-DD")
    for i, row in enumerate(rows):
        for j, value in enumerate(row):
            if isinstance(value, pd.Timestamp):
                sheet.write(i, j, value, date_style)
            else:
                sheet.write(i, j, value)
    book.save(file)


WORKBOOK_WRITERS = {"xlsx": _write_xlsx, "xls": _write_xls, "ods": _write_ods}


@dataclass
class WorkbookSaver:
    """Save a table as a workbook, below some rows of titles."""

    file_format: str
    title_rows: list

    @property
    def arguments(self):
        return {"header": len(self.title_rows)}

    def __call__(self, table):
        columns = dict(table)
        for name, values in table.items():
            if name.startswith("long id"):  # A sheet keeps only 15 digits of a number.
                columns[name] = [None if value is None else str(value) for value in values]
        file = io.BytesIO()
        WORKBOOK_WRITERS[self.file_format](self.title_rows + _header_and_rows(columns), file)
        return file.getvalue()


@dataclass
class ArrowSaver:
    """Save a table as Parquet or Feather, which store their types and so need no arguments."""

    file_format: str
    arguments = ()

    def __call__(self, table):
        columns = {
            name: pd.array(values, "Int64") if name.startswith("long id") else values
            for name, values in table.items()
        }
        file = io.BytesIO()
        getattr(pd.DataFrame(columns), f"to_{self.file_format}")(file)
        return file.getvalue()


def zipped(content, **other_members):
    """Return a zip archive that has the content as export.csv, and other members by their names."""
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, member in {"export.csv": content, **other_members}.items():
            archive.writestr(zipfile.ZipInfo(name), member, zipfile.ZIP_DEFLATED)
    return file.getvalue()


_TEXT_SAVERS = st.builds(
    TextSaver,
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    sep=st.sampled_from(",;\t| "),
    decimal=st.sampled_from(".,"),
    groups_thousands=st.booleans(),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    date_format=st.sampled_from(list(DAYFIRST_BY_DATE_FORMAT)),
    title_rows=st.sampled_from(TITLE_ROWS),
    newline=st.sampled_from(["\n", "\r\n"]),
)
_WORKBOOK_SAVERS = st.builds(
    WorkbookSaver, st.sampled_from(list(WORKBOOK_WRITERS)), st.sampled_from(TITLE_ROWS)
)
_ARROW_SAVERS = st.builds(ArrowSaver, st.sampled_from(["parquet", "feather"]))
# Five of six savers write text, which has the most ways to go wrong.
_WEIGHTED_STRATEGIES = [_TEXT_SAVERS] * 5 + [_WORKBOOK_SAVERS | _ARROW_SAVERS]
SAVERS = st.sampled_from(_WEIGHTED_STRATEGIES).flatmap(lambda strategy: strategy)
# A packer compresses a file's bytes. ``bytes`` leaves them as they are.
PACKERS = st.sampled_from([bytes, bytes, gzip.compress, zipped])

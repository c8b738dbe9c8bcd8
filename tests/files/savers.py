"""Tables, and the ways in which people save them."""

import csv
import datetime
import gzip
import io
import zipfile
from dataclasses import dataclass

import openpyxl
import pandas as pd
import xlwt
from hypothesis import strategies as st

WORDS = ["Zürich", "Besançon, Doubs", "a;b", 'the "Old" Mill', "Total", "New York", "x|y", "None"]
VALUES = {
    "whole": st.integers(-(10**7), 10**7),
    "long id": st.integers(10**17, 9 * 10**17),
    "amount": st.integers(-(10**9), 10**9).map(lambda cents: cents / 100),
    "share": st.integers(1, 2000).map(lambda thousandths: thousandths / 1000),
    "code": st.integers(0, 9999).map(lambda number: f"{number:05}"),
    "word": st.sampled_from(WORDS),
    "day": st.dates(datetime.date(1950, 1, 1), datetime.date(2049, 12, 31)).map(pd.Timestamp),
}
DATES = {"%Y-%m-%d": None, "%d.%m.%Y": True, "%d/%m/%Y": True, "%m/%d/%Y": False, "%d%b%Y": None}
TITLES = [[], [["Motor portfolio"]], [["Motor portfolio"], ["As at the end of December"], []]]


@st.composite
def tables(draw):
    """Columns as lists, with None for a gap. Some are long enough for the reader's quick way."""
    size, kinds = (
        draw(st.integers(1, 7)),
        draw(st.lists(st.sampled_from([*VALUES]), min_size=1, max_size=5)),
    )
    times = draw(st.sampled_from([1] * 19 + [2500 // size]))
    table = {"policy": list(range(1, size * times + 1))}
    for j, kind in enumerate(kinds):
        rest = st.lists(VALUES[kind] | st.none(), min_size=size - 1, max_size=size - 1)
        table[f"{kind} {'abcde'[j]}"] = [draw(VALUES[kind]), *draw(rest)] * times
    return table


def _rows(table):
    return [list(table), *zip(*table.values(), strict=True)]


@dataclass
class Text:
    encoding: str
    sep: str
    decimal: str
    is_grouped: bool
    quoting: int
    dates: str
    titles: list
    newline: str

    @property
    def arguments(self):
        named = {"encoding": self.encoding, "sep": self.sep, "decimal": self.decimal}
        return named | {"header": len(self.titles), "dayfirst": DATES[self.dates]}

    def _cell(self, value, name):
        if isinstance(value, pd.Timestamp):
            return value.strftime(self.dates).upper()
        if isinstance(value, str | None) or name.startswith(("policy", "long")):
            return value
        digits = {"whole": 0, "amount": 2, "share": 3}[name.split()[0]]
        text = f"{value:{',' * self.is_grouped}.{digits}f}"
        return text if self.decimal == "." else text.translate(str.maketrans(",.", ".,"))

    def __call__(self, table):
        written = {name: [self._cell(v, name) for v in column] for name, column in table.items()}
        file = io.StringIO()
        writer = csv.writer(
            file, delimiter=self.sep, quoting=self.quoting, lineterminator=self.newline
        )
        writer.writerows(self.titles + _rows(written))
        return file.getvalue().encode(self.encoding)


@dataclass
class Workbook:
    kind: str
    titles: list

    @property
    def arguments(self):
        return {"header": len(self.titles)}

    def __call__(self, table):
        """A sheet keeps 15 digits, so a long id goes in as text."""
        own = {n: [v and str(v) for v in c] if "long" in n else c for n, c in table.items()}
        rows, file = self.titles + _rows(own), io.BytesIO()
        if self.kind == "ods":
            rows = [[*row, *[None] * (len(table) - len(row))] for row in rows]
            pd.DataFrame(rows, dtype=object).to_excel(file, engine="odf", header=False, index=False)
        elif self.kind == "xlsx":
            book = openpyxl.Workbook()
            for row in rows:
                book.active.append(row)
            book.save(file)
        else:
            book, day = xlwt.Workbook(), xlwt.easyxf(num_format_str="YYYY-MM-DD")
            sheet = book.add_sheet("Data")
            for i, row in enumerate(rows):
                for j, value in enumerate(row):
                    sheet.write(i, j, value, *[day] * isinstance(value, pd.Timestamp))
            book.save(file)
        return file.getvalue()


@dataclass
class Declared:
    kind: str
    arguments = ()

    def __call__(self, table):
        file = io.BytesIO()
        columns = {n: pd.array(c, "Int64") if "long" in n else c for n, c in table.items()}
        getattr(pd.DataFrame(columns), f"to_{self.kind}")(file)
        return file.getvalue()


def zipped(content, **others):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, own in {"export.csv": content, **others}.items():
            archive.writestr(zipfile.ZipInfo(name), own, zipfile.ZIP_DEFLATED)
    return file.getvalue()


one_of = st.sampled_from
_TEXT = st.builds(
    Text,
    one_of(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    one_of(",;\t| "),
    one_of(".,"),
    st.booleans(),
    one_of([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    one_of([*DATES]),
    one_of(TITLES),
    one_of(["\n", "\r\n"]),
)
_OTHERS = st.builds(Workbook, one_of(["xlsx", "xls", "ods"]), one_of(TITLES)) | st.builds(
    Declared, one_of(["parquet", "feather"])
)
SAVERS = one_of([_TEXT] * 5 + [_OTHERS]).flatmap(lambda savers: savers)
PACKERS = one_of([bytes, bytes, gzip.compress, zipped])

"""Excel workbooks and Parquet files."""

import io
import re
import warnings
from typing import Any

import pandas as pd

from credfit.errors import DataError, import_extra, listing, suggestion
from credfit.files.columns import Conventions, as_distinct, typed_table
from credfit.files.layout import column_names, data_rows, find_header


def _value(cell: Any) -> Any:
    value = cell.value
    if type(value) is int and re.fullmatch("00+", cell.number_format or ""):
        return f"{value:0{len(cell.number_format)}}"  # an id whose zeros are in its format
    return str(value) if isinstance(value, bool) else value  # True must stay apart from 1


def _sheets(raw: bytes, name: str) -> dict[str, list[list[Any]]]:
    openpyxl = import_extra("openpyxl", "files")
    try:
        with warnings.catch_warnings():
            # It warns of styles and extensions that it skips, and only values are read here.
            warnings.filterwarnings("ignore", category=UserWarning, module="openpyxl")
            book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # some programs write wrong ones
            return {
                s.title: [[_value(cell) for cell in row] for row in s.rows] for s in book.worksheets
            }
    except Exception as error:  # zip, XML and openpyxl each have their own
        raise DataError(f"{name} is not an xlsx workbook, or is damaged: {error}") from error


def _choose(sheets: dict[str, list[list[Any]]], sheet: str | int | None, name: str) -> str:
    titles = list(sheets)
    if sheet is None:
        full_rows = {
            t: sum(sum(c is not None for c in r) > 1 for r in sheets[t][:99]) for t in titles
        }
        tables = [title for title in titles if full_rows[title] > 1]
        if len(tables) > 1:
            raise DataError(
                f"{name} has tables on the sheets {listing(tables)}. Choose one with sheet=."
            )
        return (tables or titles)[0]
    if sheet in sheets:
        return str(sheet)
    if str(sheet).isdigit() and int(sheet) < len(titles):
        return titles[int(sheet)]
    raise DataError(f"{name} has no sheet {sheet!r}. {suggestion(sheet, titles)}")


def read_workbook(
    raw: bytes, sheet: str | int | None, header: int | None, conventions: Conventions, name: str
) -> pd.DataFrame:
    sheets = _sheets(raw, name)
    rows = sheets[_choose(sheets, sheet, name)]
    top = find_header(rows[: 200 + (header or 0)], header, name)
    names = column_names(rows[top], max(map(len, rows[top:])), name)
    cells = {
        column: as_distinct(
            pd.Series([row[j] if j < len(row) else None for row in rows[top + 1 :]], dtype=object)
        )
        for j, column in enumerate(names)
    }
    table = data_rows(pd.DataFrame(cells), name)
    return typed_table(table, conventions, list(table.columns), set())


def read_parquet(raw: bytes, conventions: Conventions, name: str) -> pd.DataFrame:
    import_extra("pyarrow", "files")
    try:
        table = pd.read_parquet(io.BytesIO(raw))
        table = table.reset_index(drop=not any(table.index.names))
    except Exception as error:  # Arrow has many
        raise DataError(f"{name} is a damaged Parquet file: {error}") from error
    table.columns = column_names(list(table.columns), table.shape[1], name)
    kinds = {name: pd.api.types.infer_dtype(table[name]) for name in table.columns}
    texts = [name for name, kind in kinds.items() if kind == "string" or name in conventions.text]
    for column in texts:
        table[column] = as_distinct(table[column].astype(object))
    return typed_table(table, conventions, texts, set())

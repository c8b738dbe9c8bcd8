"""Find where the table lies among the rows of a text file or a worksheet.

People put titles above a table, and notes and totals below it. The readers of text files and
workbooks call ``find_header`` on their first rows, each a list of cells, to find the *header*,
which is the row of column names. Once the file is read, ``keep_data_rows`` drops the rows that hold
no data.

A ``RawTable`` holds the columns before they have types, each as ``Cells`` (its distinct cells) or
as a Series if its numbers are parsed already. ``clean_cell`` strips a cell's spaces. A *divider* is
a row of dashes, such as SQL clients print under the header.
"""

import re
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from credfit.dataframes.dates import date_format_of
from credfit.dataframes.shapes import shapes_of
from credfit.errors import DataError, format_items, warn
from credfit.files.cells import (
    REPEAT_MARK,
    Cells,
    RawTable,
    clean_cell,
    is_missing_marker,
    written_name,
)
from credfit.files.numbers import number_format_of
from credfit.files.totals import find_total_rows
from credfit.numerics.jet import Array

SAMPLE_ROWS = 200  # The layout of a file is inferred from this many of its first rows.
UNNAMED_PREFIX = "Unnamed: "  # A column without a name gets this and its number, as in pandas.
_MAX_COLUMNS = 20_000
_COMPARED_ROWS = 20  # enough to show what kind of value a column has
_MAX_FINAL_NOTES = 5  # the rows at the end of a table that may be dropped as notes

_PLAIN_NUMBER = re.compile(r"[-+]?[\d.,]+")
_NUMERIC_NAME = re.compile(r"(19|20)\d\d(\.0)?|\d\d?")  # A year or a small number may be a name.
_DIVIDER_CELL = re.compile(r"[-=+|:]*[-=]{2}[-=+|: ]*|-")
_SQL_ROW_COUNT = re.compile(r"\(\d+ .*\)")  # such as "(25 rows affected)"

Row = list[Any]


def _is_plain_value(cell: Any) -> bool:
    """Return whether a cell is a workbook's number or date, or a text of digits and marks only."""
    return not isinstance(cell, str) or bool(_PLAIN_NUMBER.fullmatch(cell))


def _kind_of_cell(cell: Any) -> str:
    """Return "number", "date", "word", or the pattern of a code, such as "P9" for P123."""
    if not isinstance(cell, str):
        return "number" if isinstance(cell, int | float) else "date"
    shape = shapes_of([cell])[0]  # the text with 9 or 0 in place of its digits
    if number_format_of(shape):
        return "number"
    if date_format_of(shape):
        return "date"
    return re.sub(r"\d+", "9", shape) if re.search(r"\d", shape) else "word"


def _filled_cells(row: Row) -> list[Any]:
    """Return the cleaned cells that are not empty."""
    return [cell for cell in map(clean_cell, row) if cell != ""]


def _present_cells(row: Row) -> dict[int, Any]:
    """Return the cleaned cells by column number, without empty ones and markers like "n/a"."""
    cells = enumerate(map(clean_cell, row))
    return {j: cell for j, cell in cells if cell != "" and not is_missing_marker(str(cell))}


class _Resemblance(NamedTuple):
    """How many of a row's cells look like column names, and how many look like data."""

    to_names: float
    to_data: float


def _compare_with_rows_below(row: Row, rows_below: list[Row]) -> _Resemblance:
    """Compare the kind of each cell with the kinds of the cells below it.

    A cell looks like a name if its kind is new in a column without words. It looks like data if its
    kind occurs below, unless it is a word. Plain numbers count as neither, since a column may be
    named 2019. A code counts as half a cell of data, since a column may be named Q1.
    """
    others = [_present_cells(other) for other in rows_below[:_COMPARED_ROWS] if other != row]
    to_names = 0.0
    to_data = 0.0
    for j, cell in _present_cells(row).items():
        kinds_below = {_kind_of_cell(other[j]) for other in others if j in other}
        is_plain_number = isinstance(cell, int | float) or _PLAIN_NUMBER.fullmatch(str(cell))
        if not kinds_below or is_plain_number:
            continue
        kind = _kind_of_cell(cell)
        if kind not in kinds_below and "word" not in kinds_below:
            to_names += 1
        elif kind in kinds_below and kind != "word":
            to_data += 1 if kind in ("number", "date") else 0.5
    return _Resemblance(to_names, to_data)


def _looks_like_data(row: Row, rows_below: list[Row]) -> bool:
    """Return whether a candidate for the header is more likely a row of data.

    It is if half of its cells are plain values, or if it resembles the rows below. A few years or
    small numbers may be names, provided that they do not occur again in their columns.
    """
    cells = _present_cells(row)
    value_columns = [j for j, cell in cells.items() if _is_plain_value(cell)]
    if value_columns and 2 * len(value_columns) >= len(cells):
        return True
    resemblance = _compare_with_rows_below(row, rows_below)
    if resemblance.to_data > resemblance.to_names:
        return True
    if not value_columns:
        return False
    below = {j: [clean_cell(other[j]) for other in rows_below if j < len(other)] for j in cells}
    word_columns = [j for j in cells if j not in value_columns]
    if any(any(map(_is_plain_value, below[j])) for j in word_columns):
        return False  # A word above numbers is a name.
    if not all(_NUMERIC_NAME.fullmatch(str(cells[j])) for j in value_columns):
        return True
    return any(cells[j] in below[j] for j in cells)


def _first_full_row(filled_columns: list[set[int]]) -> int:
    """Return the first row that has as many filled cells as the median row.

    ``filled_columns`` has, for each row, the column numbers of its filled cells. The row needs at
    least two cells if any row has two, so that a title is not taken for the header.
    """
    sizes = sorted(len(columns) for columns in filled_columns if columns)
    median_size = sizes[len(sizes) // 2]
    required_size = max(median_size, min(sizes[-1], 2))

    def is_full(columns: set[int]) -> bool:
        # The first name may be blank, as it is above the row numbers that pandas and R write.
        lacks_only_first = len(columns) == median_size - 1 and 0 not in columns
        return len(columns) >= required_size or (lacks_only_first and len(columns) > 1)

    return next(i for i, columns in enumerate(filled_columns) if is_full(columns))


def find_header(rows: list[Row], header: int | None, file_name: str) -> int:
    """Return the number of the row of column names, counting from 0.

    ``header`` is the user's choice, if there is one. Otherwise the header is the first row that is
    about as full as the table, or a row of words above it, since a header with blank names is less
    full than the data. DataError is raised if the file seems to have no header.
    """
    filled_columns = [{j for j, cell in enumerate(row) if clean_cell(cell) != ""} for row in rows]
    if not any(filled_columns):
        raise DataError(f"{file_name} is empty.")
    if header is not None:
        if header >= len(rows) or not filled_columns[header]:
            raise DataError(
                f"{file_name} has no column names in row {header}, counting from 0. Check header=."
            )
        return header

    candidate = _first_full_row(filled_columns)
    row = rows[candidate]
    rows_below = rows[candidate + 1 :]
    is_data = is_divider(row) or _looks_like_data(row, rows_below)
    above = next((i for i in reversed(range(candidate)) if filled_columns[i]), None)
    if above is not None and not any(map(_is_plain_value, _filled_cells(rows[above]))):
        word_count = len(filled_columns[above])
        if is_data and word_count >= max(2, len(filled_columns[candidate]) / 2):
            return above
        is_in_same_table = above == candidate - 1 and len(rows[above]) == len(row)
        has_no_evident_name = not _compare_with_rows_below(row, rows_below).to_names
        if is_in_same_table and (is_data or (word_count > 1 and has_no_evident_name)):
            warn(
                f"The column names of {file_name} were taken from line {above + 1}, where some are "
                "blank. If that is a title, give the row of the names, counting from 0, with "
                "header=."
            )
            return above
    if is_data:
        raise DataError(
            f"{file_name} seems to have no column names: line {candidate + 1} has "
            f"{format_items(_filled_cells(row))}. Add them, or give their row, counting from 0, "
            "with header=."
        )
    return candidate


def is_divider(row: Row) -> bool:
    """Return whether the row is a line of dashes. Single dashes alone are missing values."""
    cells = [str(cell) for cell in _filled_cells(row)]
    return any(len(cell) > 1 for cell in cells) and all(map(_DIVIDER_CELL.fullmatch, cells))


def first_data_row(rows: list[Row], header: int) -> int:
    """Return the number of the row after the header, or after a divider that follows the header."""
    has_divider = header + 1 < len(rows) and is_divider(rows[header + 1])
    return header + 2 if has_divider else header + 1


def column_names(header_cells: Row, column_count: int, file_name: str) -> list[str]:
    """Return a distinct name for each column, of which there may be more than header cells.

    A repeated name gets ``REPEAT_MARK`` and its column number as a suffix. It is refused only
    later, and only if that column is used.
    """
    if column_count > _MAX_COLUMNS:
        raise DataError(
            f"{file_name} has {column_count:,} columns, and the limit is {_MAX_COLUMNS:,}."
        )
    written = [re.sub(r"\s+", " ", str(clean_cell(cell))) for cell in header_cells]
    written += [""] * (column_count - len(header_cells))
    names = []
    seen = set()
    for j, text in enumerate(written):
        name = text or f"{UNNAMED_PREFIX}{j}"
        names.append(f"{name}{REPEAT_MARK}{j}" if name in seen else name)
        seen.add(name)
    return names


def _rows_with_text(column: Cells | pd.Series, text: str) -> Array:
    """Return a mask of the rows that hold this text. A parsed column can match only ""."""
    if isinstance(column, Cells):
        return column.rows_holding(column.positions_of_texts([text]))
    return column.isna().to_numpy() & (text == "")


def _rows_equal_to(table: RawTable, texts: list[str]) -> Array:
    """Return a mask of the rows that hold these texts, which are one for each column."""

    def search_cost(pair: tuple[Cells | pd.Series, str]) -> int:
        return len(pair[0].distinct) if isinstance(pair[0], Cells) else 0

    is_equal = np.ones(len(table), dtype=bool)
    for column, text in sorted(zip(table.columns.values(), texts, strict=True), key=search_cost):
        is_equal &= _rows_with_text(column, text)
        if not is_equal.any():
            break
    return is_equal


def is_note(row: Row, column_count: int) -> bool:
    """Return whether a row is a divider, or a single cell with prose or an SQL row count."""
    cells = _filled_cells(row)
    if len(cells) != 1 or not isinstance(cells[0], str):
        return column_count > 1 and is_divider(row)
    return bool(_SQL_ROW_COUNT.fullmatch(cells[0])) or (column_count > 2 and " " in cells[0])


def _drop_blank_columns(table: RawTable) -> RawTable:
    """Drop the columns that have neither a name nor a value."""
    columns = {
        name: column
        for name, column in table.columns.items()
        if not (name.startswith(UNNAMED_PREFIX) and _rows_with_text(column, "").all())
    }
    return replace(table, columns=columns)


def keep_data_rows(table: RawTable) -> RawTable:
    """Drop blank rows and columns, and with a warning also repeated headers, notes and totals."""
    table = _drop_blank_columns(table)
    header = [
        "" if name.startswith(UNNAMED_PREFIX) else written_name(name) for name in table.columns
    ]
    is_kept = ~_rows_equal_to(table, [""] * len(header))

    is_repeated_header = is_kept & _rows_equal_to(table, header)
    if is_repeated_header.any():
        is_kept &= ~is_repeated_header
        warn(
            f"{table.name} repeats its column names in {is_repeated_header.sum():,} more rows, "
            "which were left out."
        )

    for i in reversed(np.flatnonzero(is_kept)[-_MAX_FINAL_NOTES:]):
        row = table.row(i)
        if not is_note(row, len(header)):
            break
        is_kept[i] = False
        warn(f"A note at the end of {table.name} was left out: {format_items(_filled_cells(row))}.")

    if not is_kept.any():
        raise DataError(f"{table.name} has column names but no rows.")
    if not is_kept.all():
        table = table.take(is_kept)
    is_total = find_total_rows(table)
    return table.take(~is_total) if is_total.any() else table

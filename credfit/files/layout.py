"""Where the table lies among a file's rows, and what its columns are called."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from credfit.dataframes.dates import date_form
from credfit.dataframes.shapes import shapes_of
from credfit.errors import DataError, listing, warn
from credfit.files.cells import REPEAT, Cells, RawTable, is_blank_mark, tidy, written_name
from credfit.files.numbers import form_of
from credfit.files.totals import total_rows
from credfit.numerics.jet import Array

MOST_COLUMNS = 20_000
SAMPLE_ROWS = 200
_COMPARED_ROWS = 20  # enough to show what kind of value a column has
_DIGITS = re.compile(r"[-+]?[\d.,]+")
_YEAR = re.compile(r"(19|20)\d\d(\.0)?|\d\d?")
_RULE = re.compile(r"[-=+|:]*[-=]{2}[-=+|: ]*|-")
_ROW_COUNT = re.compile(r"\(\d+ .*\)")  # as SQL clients end


def _is_value(cell: Any) -> bool:
    return not isinstance(cell, str) or bool(_DIGITS.fullmatch(cell))


def _kind(cell: Any) -> str:
    """ "number", "date", "word", or the pattern of a code, such as "P9" for P123."""
    if not isinstance(cell, str):
        return "number" if isinstance(cell, int | float) else "date"
    shape = shapes_of([cell])[0]
    if form_of(shape) or date_form(shape):
        return "number" if form_of(shape) else "date"
    return re.sub(r"\d+", "9", shape) if re.search(r"\d", shape) else "word"


def _filled(row: list[Any]) -> dict[int, Any]:
    cells = enumerate(map(tidy, row))
    return {j: cell for j, cell in cells if cell != "" and not is_blank_mark(str(cell))}


def _compare(row: list[Any], below: list[list[Any]]) -> tuple[float, float]:
    """How many cells look like the names of their columns, and how many like the data there.

    Plain numbers count as neither, since a column may be named 2019. A code counts half, since a
    column may be named Q1.
    """
    others = [_filled(other) for other in below[:_COMPARED_ROWS] if other != row]
    names = data = 0.0
    for j, cell in _filled(row).items():
        kinds = {_kind(other[j]) for other in others if j in other}
        if kinds and not (isinstance(cell, int | float) or _DIGITS.fullmatch(str(cell))):
            names += _kind(cell) not in kinds and "word" not in kinds
            if _kind(cell) in kinds - {"word"}:
                data += 1 if _kind(cell) in ("number", "date") else 0.5
    return names, data


def _is_data(row: list[Any], below: list[list[Any]]) -> bool:
    """Names may be years or small numbers, if they are unlike the values below them."""
    cells = _filled(row)
    values = [j for j, cell in cells.items() if _is_value(cell)]
    if values and 2 * len(values) >= len(cells):
        return True
    like_names, like_data = _compare(row, below)
    if like_data > like_names or not values:
        return like_data > like_names
    columns = {j: [tidy(other[j]) for other in below if j < len(other)] for j in cells}
    if any(j not in values and any(map(_is_value, column)) for j, column in columns.items()):
        return False  # a word above numbers
    is_odd = any(not _YEAR.fullmatch(str(cells[j])) for j in values)
    return is_odd or any(cells[j] in column for j, column in columns.items())


def _has_only_words(row: list[Any]) -> bool:
    return not any(_is_value(cell) for cell in map(tidy, row) if cell != "")


def find_header(rows: list[list[Any]], header: int | None, name: str) -> int:
    """The position of the row of column names: the first that is about as full as the table."""
    filled = [{j for j, cell in enumerate(row) if tidy(cell) != ""} for row in rows]
    if not any(filled):
        raise DataError(f"{name} is empty.")
    if header is not None:
        if header >= len(rows) or not filled[header]:
            raise DataError(
                f"{name} has no column names in row {header}, counting from 0. Check header=."
            )
        return header
    sizes = sorted(len(cells) for cells in filled if cells)
    usual, most = sizes[len(sizes) // 2], sizes[-1]
    # The first name may be blank, as above the row numbers that pandas and R write.
    found = next(
        i
        for i, cells in enumerate(filled)
        if len(cells) >= max(usual, min(most, 2))
        or (len(cells) == usual - 1 > 1 and 0 not in cells)
    )
    row, below = rows[found], rows[found + 1 :]
    # A row of names with blanks among them is less full than the data, and so lies above.
    above = next((i for i in reversed(range(found)) if filled[i]), None)
    is_data = is_rule(row) or _is_data(row, below)
    if above is not None and _has_only_words(rows[above]):
        if is_data and len(filled[above]) >= max(2, len(filled[found]) / 2):
            return above
        is_like_names = len(filled[above]) > 1 and not _compare(row, below)[0]
        if above == found - 1 and len(rows[above]) == len(row) and (is_data or is_like_names):
            warn(
                f"The column names of {name} were taken from line {above + 1}, where some are "
                "blank. If that is a title, give the row of the names, counting from 0, with "
                "header=."
            )
            return above
    if is_data:
        raise DataError(
            f"{name} seems to have no column names: line {found + 1} has "
            f"{listing(tidy(row[j]) for j in sorted(filled[found]))}. Add them, or give their "
            "row, counting from 0, with header=."
        )
    return found


def is_rule(row: list[Any]) -> bool:
    """Whether it is a line of dashes."""
    cells = [str(tidy(cell)) for cell in row if tidy(cell) != ""]
    return any(len(cell) > 1 for cell in cells) and all(map(_RULE.fullmatch, cells))


def column_names(cells: list[Any], width: int, name: str) -> list[str]:
    """Distinct names. A repeated one is marked, and is refused only where its column is used."""
    if width > MOST_COLUMNS:
        raise DataError(f"{name} has {width:,} columns, and the limit is {MOST_COLUMNS:,}.")
    names = [re.sub(r"\s+", " ", str(tidy(cell))) for cell in cells] + [""] * (width - len(cells))
    distinct: dict[str, None] = {}
    for j, text in enumerate(names):
        text = text or f"Unnamed: {j}"
        distinct[f"{text}{REPEAT}{j}" if text in distinct else text] = None
    return list(distinct)


def _equals(column: Any, text: str) -> Array:
    if isinstance(column, Cells):
        return column.rows_at(column.places_of([text]))
    return column.isna().to_numpy() & (text == "")


def _rows_like(table: RawTable, texts: list[str]) -> Array:
    found = np.ones(len(table), dtype=bool)
    pairs = zip(table.columns.values(), texts, strict=True)
    for column, text in sorted(pairs, key=lambda pair: len(getattr(pair[0], "written", ()))):
        if not (found := found & _equals(column, text)).any():
            break
    return found


def is_note(cells: list[Any], width: int) -> bool:
    """Whether it is a line of prose, or of dashes."""
    filled = [cell for cell in map(tidy, cells) if cell != ""]
    if len(filled) != 1 or not isinstance(filled[0], str):
        return width > 1 and is_rule(cells)
    return bool(_ROW_COUNT.fullmatch(filled[0])) or (width > 2 and " " in filled[0])


def data_rows(table: RawTable) -> RawTable:
    """Without blank rows and columns. Repeated headings, totals and last notes go with a word."""
    name, columns = table.name, table.columns
    blank = [c for c in columns if c.startswith("Unnamed: ") and _equals(columns[c], "").all()]
    table = replace(table, columns={c: cells for c, cells in columns.items() if c not in blank})
    headings = ["" if c.startswith("Unnamed: ") else written_name(c) for c in table.columns]
    keep = ~_rows_like(table, [""] * len(headings))
    if (again := keep & _rows_like(table, headings)).any():
        keep &= ~again
        warn(f"{name} repeats its column names in {again.sum():,} more rows, which were left out.")
    for row in np.flatnonzero(keep)[:-6:-1]:
        if not is_note(cells := table.row(row), len(headings)):
            break
        keep[row] = False
        warn(f"A note at the end of {name} was left out: {listing(c for c in cells if c != '')}.")
    if not keep.any():
        raise DataError(f"{name} has column names but no rows.")
    table = table if keep.all() else table.take(keep)
    return table.take(~totals) if (totals := total_rows(table)).any() else table

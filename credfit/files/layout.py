"""Where the table lies among a file's rows, and what its columns are called."""

import re
from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np

from credfit.errors import DataError, listing, warn
from credfit.files.cells import Cells, RawTable, tidy
from credfit.files.totals import total_rows
from credfit.numerics.jet import Array

MOST_COLUMNS = 20_000
SAMPLE_ROWS = 200
_DIGITS = re.compile(r"[-+]?[\d.,]+")
_YEAR = re.compile(r"(19|20)\d\d(\.0)?|\d\d?")
_RULE = re.compile(r"[-=+|:]*[-=]{2}[-=+|: ]*|-")
_ROW_COUNT = re.compile(r"\(\d+ .*\)")  # as SQL clients end


def _is_value(cell: Any) -> bool:
    return not isinstance(cell, str) or bool(_DIGITS.fullmatch(cell))


def _is_data(row: list[Any], below: list[list[Any]]) -> bool:
    """Names may be years or small numbers, if they are unlike the values below them."""
    cells = {j: tidy(cell) for j, cell in enumerate(row) if tidy(cell) != ""}
    values = [j for j, cell in cells.items() if _is_value(cell)]
    if not values or 2 * len(values) >= len(cells):
        return bool(values)
    columns = {j: [tidy(other[j]) for other in below if j < len(other)] for j in cells}
    if any(j not in values and any(map(_is_value, column)) for j, column in columns.items()):
        return False  # a word above numbers
    is_odd = any(not _YEAR.fullmatch(str(cells[j])) for j in values)
    return is_odd or any(cells[j] in column for j, column in columns.items())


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
    if not is_rule(rows[found]) and not _is_data(rows[found], rows[found + 1 :]):
        return found
    above = next((i for i in reversed(range(found)) if filled[i]), None)
    is_named = above is not None and not any(_is_value(tidy(cell)) for cell in rows[above])
    if above is not None and is_named and 2 * len(filled[above]) > len(filled[found]):
        return above
    raise DataError(
        f"{name} seems to have no column names: row {found} has "
        f"{listing(tidy(rows[found][j]) for j in sorted(filled[found]))}. Add them, or give their "
        "row, counting from 0, with header=."
    )


def is_rule(row: list[Any]) -> bool:
    """Whether it is a line of dashes."""
    cells = [str(tidy(cell)) for cell in row if tidy(cell) != ""]
    return any(len(cell) > 1 for cell in cells) and all(map(_RULE.fullmatch, cells))


def column_names(cells: list[Any], width: int, name: str) -> list[str]:
    if width > MOST_COLUMNS:
        raise DataError(f"{name} has {width:,} columns, and the limit is {MOST_COLUMNS:,}.")
    names = [re.sub(r"\s+", " ", str(tidy(cell))) for cell in cells] + [""] * (width - len(cells))
    names = [text or f"Unnamed: {j}" for j, text in enumerate(names)]
    if twice := [text for text, count in Counter(names).items() if count > 1]:
        raise DataError(
            f"{name} has several columns named {listing(twice)}. Rename or remove them."
        )
    return names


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
    headings = ["" if c.startswith("Unnamed: ") else c for c in table.columns]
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

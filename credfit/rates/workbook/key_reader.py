"""Reading the levels or the bands of one key back from the sheet of a table.

The sheet may have been changed by hand, so the key is built anew from its cells. The ``exported``
key is the one that was written. It says what type the levels have, and gives back the digits that a
spreadsheet drops. ``rows`` are the positions of the table's rows on the sheet, counted from 0.

A *code* is the position of a level or a band in its key. Each function returns the new key, and the
range of codes that each row covers. A row of bands covers several codes if other rows cut the same
number more finely.
"""

import datetime
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from credfit.dataframes.labels import as_number, label_as_text
from credfit.numerics.jet import Array
from credfit.rates.keys import Bands, Levels
from credfit.rates.relativity_table import NOT_LISTED
from credfit.rates.workbook.cells import (
    NO_LIMIT,
    Sheet,
    is_number,
    is_same_number,
    level_cells,
    missing_cell,
)

_INT64_LIMIT = 2**63


def _restore_digits(number: float, exported: Array) -> float:
    """Return the one of these sorted numbers that a spreadsheet would show alike, or the number."""
    position = np.searchsorted(exported, number)
    neighbours = exported[max(position - 1, 0) : position + 1].tolist()
    if number in neighbours:
        return number
    return next((known for known in neighbours if is_same_number(known, number)), number)


def _cell_as_text(cell: Any) -> str:
    if isinstance(cell, bool):
        return str(cell).upper()
    if isinstance(cell, datetime.datetime):
        return str(cell).removesuffix(" 00:00:00")
    return label_as_text(cell)


def _read_level(
    sheet: Sheet, row: int, column: int, exported: Levels, by_text: dict[str, Any], floats: Array
) -> Any:
    """Return the level in a cell: one of the exported ones, or else a new text or number.

    ``by_text`` has the exported levels by their text, and ``floats`` those that are fractions.
    """
    cell = sheet.cell(row, column)
    text = _cell_as_text(cell)
    if text in by_text:
        return by_text[text]
    if not text:
        raise sheet.error(f"The row has no level of {exported.column!r}.", row, column)
    if text == NOT_LISTED:
        raise sheet.error("This table cannot have a row for unlisted values.", row, column)
    if exported.levels.inferred_type == "string":
        return text
    if not exported.is_numeric:
        raise sheet.error(f"{text!r} is no level of {exported.column!r}.", row, column)
    number = as_number(text)  # An id that is too long for a spreadsheet is written as text.
    if not is_number(cell) and not (isinstance(number, int) and str(number) == text):
        sheet.number(row, column, f"A level of {exported.column!r}")
    if abs(number) >= _INT64_LIMIT:
        raise sheet.error(f"The level {text} is too large.", row, column)
    return number if isinstance(number, int) else _restore_digits(number, floats)


def read_levels(
    sheet: Sheet, rows: list[int], column: int, exported: Levels
) -> tuple[Levels, list[range]]:
    """Read a column of levels. They keep their exported order, and new ones follow."""
    exported_levels = exported.levels.tolist()
    by_text = dict(zip(map(_cell_as_text, level_cells(exported)), exported_levels, strict=True))
    if exported.prices_missing:
        by_text[missing_cell(exported)] = None
    floats = np.sort(exported.levels) if exported.levels.dtype.kind == "f" else np.zeros(0)
    level_of_row = [_read_level(sheet, row, column, exported, by_text, floats) for row in rows]

    present = dict.fromkeys(level for level in level_of_row if level is not None)
    levels = list(dict.fromkeys(level for level in exported_levels if level in present) | present)
    if not levels:
        raise sheet.error(f"The table has no level of {exported.column!r}.")
    if exported.is_numeric and exported.levels.is_monotonic_increasing:
        levels.sort()
    index = pd.Index(
        levels, object if exported.levels.dtype == object else None, tupleize_cols=False
    )
    code_of = {level: code for code, level in enumerate([*levels, None])}
    key = replace(exported, levels=index, prices_missing=None in level_of_row)
    return key, [range(code_of[level], code_of[level] + 1) for level in level_of_row]


def _read_edge(sheet: Sheet, row: int, column: int, exported: Bands, open_end: float) -> float:
    if sheet.cell(row, column) == NO_LIMIT:
        return open_end
    number = sheet.number(row, column, f"The edge of a band, unless it is {NO_LIMIT!r},")
    return _restore_digits(number, exported.edges)


def read_bands(
    sheet: Sheet, rows: list[int], columns: list[int], exported: Bands
) -> tuple[Bands, list[range]]:
    """Read the two columns of the lower and the upper edges."""
    lower_column, upper_column = columns
    limits_of_row = {}
    for row in rows:
        if exported.prices_missing and sheet.cell(row, lower_column) == missing_cell(exported):
            continue
        lower = _read_edge(sheet, row, lower_column, exported, -np.inf)
        upper = _read_edge(sheet, row, upper_column, exported, np.inf)
        if upper <= lower:
            problem = f"The band ends at {upper:,.12g}, which is not above its lower edge."
            raise sheet.error(problem, row, upper_column)
        limits_of_row[row] = lower, upper

    limits = sorted({-np.inf, np.inf}.union(*limits_of_row.values()))
    position = {limit: i for i, limit in enumerate(limits)}
    key = Bands(exported.column, np.array(limits[1:-1]), len(limits_of_row) < len(rows))
    codes_of_row = {
        row: range(position[lower], position[upper])
        for row, (lower, upper) in limits_of_row.items()
    }
    missing = range(key.missing_code, key.missing_code + 1)
    return key, [codes_of_row.get(row, missing) for row in rows]

"""Reading one table of relativities back from its sheet, which may have been changed by hand.

Columns are found by their headings, and rows may come in any order. Other columns and blank rows
are ignored. The ``exported`` table is the one that was written.

A *key* of the table is either `Levels` or `Bands`, and a *code* is the position of a level or a
band in its key. A *cell* of the table is a combination of one code from each key. Every cell must
be covered by at most one row of the sheet, and bands must leave no gap.
"""

import itertools
import math
from typing import TypeAlias

import numpy as np

from credfit.rates.keys import UNLISTED, Bands, Key
from credfit.rates.relativity_table import MAX_CELLS, RelativityTable, describe_code
from credfit.rates.wording import NO_PRICE
from credfit.rates.workbook.cells import NO_LIMIT, Sheet, is_number
from credfit.rates.workbook.key_reader import read_bands, read_levels

_Cell: TypeAlias = tuple[int, ...]
_ROWS_SEARCHED_FOR_HEADINGS = 50
_MAX_COVERED_CELLS = 2_000_000  # A few rows of bands could otherwise stand for a huge grid.


def _find_columns(sheet: Sheet, headings: list[str]) -> tuple[int, dict[str, int]]:
    """Return the row of the headings, and the position of each, with "exposure" if it is there."""
    n_rows = min(len(sheet.rows), _ROWS_SEARCHED_FOR_HEADINGS)
    candidates = [sheet.texts(row) for row in range(n_rows)] or [[]]
    n_found = [sum(heading.strip() in texts for heading in headings) for texts in candidates]
    row = int(np.argmax(n_found))
    column_of = {}
    for heading in [*headings, "exposure"]:
        columns = [j for j, text in enumerate(candidates[row]) if text == heading.strip()]
        if len(columns) > 1:
            raise sheet.error(f"The heading {heading!r} is repeated.", row, columns[1])
        if columns:
            column_of[heading] = columns[0]
        elif heading in headings:
            raise sheet.error(f"The heading {heading!r} is missing from row {row + 1}. Restore it.")
    return row, column_of


def _describe(keys: list[Key], cell: _Cell) -> str:
    if cell[0] == UNLISTED:
        return "the row for unlisted values"
    return ", ".join(
        f"{key.column} {describe_code(key, code)}" for key, code in zip(keys, cell, strict=True)
    )


def _cover_cells(
    sheet: Sheet, keys: list[Key], codes_of_rows: dict[int, tuple[range, ...]], column: int
) -> dict[_Cell, int]:
    """Return the sheet's row that covers each cell. An error names a row's cell in ``column``."""
    n_covered = sum(math.prod(map(len, ranges)) for ranges in codes_of_rows.values())
    if n_covered > _MAX_COVERED_CELLS or math.prod(key.size for key in keys) >= MAX_CELLS:
        raise sheet.error("The bands overlap, or the table has too many combinations of levels.")
    has_bands = any(isinstance(key, Bands) for key in keys)
    row_of_cell: dict[_Cell, int] = {}
    for row, ranges in codes_of_rows.items():
        for cell in itertools.product(*ranges):
            other_row = row_of_cell.setdefault(cell, row)
            if other_row != row:
                fault = "The bands overlap" if has_bands else "A level is repeated"
                problem = f"{fault}: {_describe(keys, cell)} is also in row {other_row + 1}."
                raise sheet.error(problem, row, column)
    return row_of_cell


def _refuse_gaps(
    sheet: Sheet, keys: list[Key], row_of_cell: dict[_Cell, int], columns_by_key: list[list[int]]
) -> None:
    """Raise an error if the band below or above that of some covered cell is not covered."""
    for axis, key in enumerate(keys):
        if not isinstance(key, Bands):
            continue
        for cell, row in row_of_cell.items():
            if cell[axis] == key.missing_code:
                continue
            for step, column in zip((-1, 1), columns_by_key[axis], strict=True):
                code = cell[axis] + step
                neighbour = (*cell[:axis], code, *cell[axis + 1 :])
                if 0 <= code <= len(key.edges) and neighbour not in row_of_cell:
                    problem = f"The bands leave a gap: no row has {_describe(keys, neighbour)}."
                    if code in (0, len(key.edges)):
                        problem += f" The outermost edges must be {NO_LIMIT!r}."
                    raise sheet.error(problem, row, column)


def _filled_rows(sheet: Sheet, exported: RelativityTable) -> tuple[list[int], dict[str, int]]:
    """Return the rows below the headings that are not blank, and the position of each column."""
    headings = [*itertools.chain(*exported.key_headings), exported.value_heading]
    heading_row, column_of = _find_columns(sheet, headings)
    rows = [
        row
        for row in range(heading_row + 1, len(sheet.rows))
        if any(sheet.cell(row, column_of[heading]) != "" for heading in headings)
    ]
    return rows, column_of


def gives_everyone_one(sheet: Sheet, exported: RelativityTable) -> bool:
    """Say whether nothing is left of a table of one key but its unlisted row, with the value 1."""
    rows, column_of = _filled_rows(sheet, exported)
    columns = [column_of[exported.key_headings[0][0]], column_of[exported.value_heading]]
    return [[sheet.cell(row, j) for j in columns] for row in rows] == [[exported.unlisted_label, 1]]


def read_table(sheet: Sheet, exported: RelativityTable) -> RelativityTable:
    """Return the table that the sheet now holds. Its totals of premium are NaN."""
    rows, column_of = _filled_rows(sheet, exported)
    columns_by_key = [[column_of[name] for name in names] for names in exported.key_headings]
    first_column = columns_by_key[0][0]
    codes_of_rows = {}
    if exported.has_unlisted_row:
        unlisted = (range(UNLISTED, UNLISTED + 1),) * len(exported.keys)
        label = exported.unlisted_label
        codes_of_rows = {row: unlisted for row in rows if sheet.cell(row, first_column) == label}
    listed_rows = [row for row in rows if row not in codes_of_rows]
    if not listed_rows:
        raise sheet.error("The table has no rows.")

    keys: list[Key] = []
    codes_by_key = []
    for exported_key, columns in zip(exported.keys, columns_by_key, strict=True):
        key: Key
        if isinstance(exported_key, Bands):
            key, codes = read_bands(sheet, listed_rows, columns, exported_key)
        else:
            key, codes = read_levels(sheet, listed_rows, columns[0], exported_key)
        keys.append(key)
        codes_by_key.append(codes)
    codes_of_rows |= dict(zip(listed_rows, zip(*codes_by_key, strict=True), strict=True))
    row_of_cell = _cover_cells(sheet, keys, codes_of_rows, first_column)
    _refuse_gaps(sheet, keys, row_of_cell, columns_by_key)

    value_column = column_of[exported.value_heading]

    def relativity(row: int) -> float:
        if exported.has_bands and sheet.cell(row, value_column) == NO_PRICE:
            return math.nan
        return sheet.positive_number(row, value_column, f"The {exported.value_heading}")

    def exposure_of_each_cell(row: int) -> float:
        """The exposure does not affect a premium, so anything but a number counts as none."""
        exposure = sheet.cell(row, column_of["exposure"]) if "exposure" in column_of else 0
        n_cells = math.prod(map(len, codes_of_rows[row]))
        return max(exposure, 0.0) / n_cells if is_number(exposure) else 0.0

    cells = sorted(row_of_cell, key=lambda cell: (cell[0] == UNLISTED, cell))
    return RelativityTable(
        exported.name,
        tuple(keys),
        cells=np.array(cells),
        relativity=np.array([relativity(row_of_cell[cell]) for cell in cells]),
        exposure=np.array([exposure_of_each_cell(row_of_cell[cell]) for cell in cells]),
        premium_at_one=np.full(len(cells), np.nan),
    )

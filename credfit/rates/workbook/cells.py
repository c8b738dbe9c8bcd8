"""How the levels and the bands of a table are written in cells, and how cells are read back.

A *key* of a table is either `Levels`, which lists the values of a column, or `Bands`, which cuts a
number into intervals. A *code* is the position of a level or a band in its key.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from credfit.errors import DataError
from credfit.files.writing import SHEET_NUMBER_LIMIT
from credfit.rates.keys import Key, Levels
from credfit.rates.level_text import level_texts
from credfit.rates.relativity_table import unused_name

NO_LIMIT = "no limit"  # stands for the open end of the first and of the last band
SAME_NUMBER_TOLERANCE = 1e-13  # relative; a spreadsheet keeps 15 digits of a number
_MISSING = "(missing)"
_EMPTY_TEXT = "(empty text)"
_ALPHABET_SIZE = 26


def is_written_as_numbers(key: Levels) -> bool:
    """Say whether a key's levels are numbers that a spreadsheet can hold without rounding them."""
    return key.is_numeric and bool((np.abs(key.levels) < SHEET_NUMBER_LIMIT).all())


def level_cells(key: Levels) -> list[Any]:
    """Return the number or the text that stands for each level. No cell is blank."""
    if is_written_as_numbers(key):
        return key.levels.tolist()
    texts = level_texts(key.levels)
    return [text or unused_name(_EMPTY_TEXT, texts) for text in texts]


def missing_cell(key: Key) -> str:
    """Return the text that marks the row for missing values. It is no level of the key."""
    return unused_name(_MISSING, level_cells(key)) if isinstance(key, Levels) else _MISSING


def column_letters(column: int) -> str:
    """Return the letters of the column at this position, which is 0 for A and 26 for AA."""
    higher_places, last_place = divmod(column, _ALPHABET_SIZE)
    prefix = column_letters(higher_places - 1) if higher_places else ""
    return prefix + chr(ord("A") + last_place)


def address(row: int, column: int) -> str:
    """Return an address such as "B7", from positions that count from 0."""
    return f"{column_letters(column)}{row + 1}"


def is_number(cell: Any) -> bool:
    return isinstance(cell, int | float) and not isinstance(cell, bool) and math.isfinite(cell)


def is_same_number(first: float, second: float) -> bool:
    """Say whether two numbers are equal as far as a spreadsheet can tell, or are both NaN."""
    are_nan = math.isnan(first) and math.isnan(second)
    return are_nan or math.isclose(first, second, rel_tol=SAME_NUMBER_TOLERANCE)


@dataclass(frozen=True)
class Sheet:
    """The values on one sheet of a workbook that is being read.

    ``rows`` are equally long, and begin at the cell A1. A blank cell is "", and so is an error.
    """

    file_name: str
    title: str
    rows: list[list[Any]]

    def cell(self, row: int, column: int) -> Any:
        return self.rows[row][column] if column < len(self.rows[row]) else ""

    def texts(self, row: int) -> list[str]:
        """Return a row's cells as text without outer spaces, in which to look for a label."""
        return [str(cell).strip() for cell in self.rows[row]]

    def error(self, problem: str, row: int | None = None, column: int = 0) -> DataError:
        """Return an error that names the sheet, and the cell if there is a ``row``."""
        place = "" if row is None else f", cell {address(row, column)}"
        return DataError(f"{self.file_name}, sheet {self.title!r}{place}: {problem}")

    def number(self, row: int, column: int, subject: str) -> float:
        """Return the number in a cell, or raise an error that calls it ``subject``."""
        cell = self.cell(row, column)
        if is_number(cell):
            return float(cell)
        found = f"holds {cell!r}"
        if cell == "":
            found = "is blank, or holds an error or a formula that has not been calculated"
        elif isinstance(cell, str):
            found = f"holds the text {cell!r}"
        raise self.error(f"{subject} must be a number, but the cell {found}.", row, column)

    def positive_number(self, row: int, column: int, subject: str) -> float:
        number = self.number(row, column, subject)
        if number <= 0:
            raise self.error(f"{subject} must be positive, not {number:g}.", row, column)
        return number

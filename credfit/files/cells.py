"""The classes that hold a file's table after it is split into cells, and before it has types.

Each format's reader returns a ``RawTable``, whose columns are ``Cells``. ``credfit.files.columns``
then decides whether a column holds numbers, dates or text. ``ReaderOptions`` carries the user's
keywords through both stages.

A column is stored factorized, so that each distinct cell is examined once. A *position* is an index
into a column's distinct cells, and is not a row number. The *shape* of a cell is its text with 9 in
place of each digit, except for a leading zero: "1,234.50" has the shape "9,999.99".
"""

import datetime
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from credfit.dataframes.frames import describe_rows
from credfit.dataframes.labels import factorize
from credfit.dataframes.shapes import positions_by_shape, shapes_of
from credfit.numerics.jet import Array

# A workbook stores numbers and dates as such, and not as text. Those cells get these shapes.
WORKBOOK_NUMBER = "\x01"
WORKBOOK_DATE = "\x02"
TEXT_DTYPE = pd.Series([""]).dtype  # object before pandas 3, and str from then on
# The second column of a name is called "paid\n7", with its column number. No real name has this.
REPEAT_MARK = "\n"

# These markers of a missing value, in lower case, are so common that they get no warning.
USUAL_MISSING_MARKERS = {"na", "nan", "null", "\\n"}
_OTHER_MISSING_MARKERS = {"n/a", "n.a.", "none", "k.a.", "n/d", "-", "--", "\u2013", "—", ".", "?"}
_MISSING_MARKERS = USUAL_MISSING_MARKERS | _OTHER_MISSING_MARKERS
_SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]?")  # such as #N/A or #DIV/0!, in any language
_PROTECTED_TEXT = re.compile(r"""="(.*)"|'(\d+)""")
_ZERO_WIDTH_SPACES = "\u200b\ufeff"


def is_missing_marker(text: str) -> bool:
    """Return whether the text is a word or sign that stands for a missing number, such as "n/a"."""
    is_listed = text.lower().strip("$€£ ") in _MISSING_MARKERS
    return is_listed or bool(_SPREADSHEET_ERROR.fullmatch(text))


def clean_cell(cell: Any) -> Any:
    """Strip a text, and compose its accents. None becomes "", and other cells are unchanged."""
    if not isinstance(cell, str):
        return "" if cell is None else cell
    if not cell.isascii():
        cell = unicodedata.normalize("NFC", cell).strip(_ZERO_WIDTH_SPACES)
    return cell.strip()


def _remove_protection(text: str) -> str:
    """Return 007 for ="007" or '007, the notations that make a spreadsheet keep leading zeros."""
    match = _PROTECTED_TEXT.fullmatch(text)
    if match is None:
        return text
    return match[1] or match[2] or ""


def written_name(name: str) -> str:
    """Return a column's name as the file has it, without the suffix of a repeated name."""
    return name.partition(REPEAT_MARK)[0]


@dataclass(frozen=True)
class Cells:
    """One column of a file, in which row i holds the cell ``distinct[codes[i]]``.

    Attributes
    ----------
    codes : array of int, shape (rows,)
    distinct : list
        The distinct cells, exactly as the file has them: text, or a workbook's numbers and dates.
        An empty cell is "".
    text_column : Series or None
        The whole column as text, if pandas has read it so. It saves building that column again.
    """

    codes: Array
    distinct: list[Any]
    text_column: pd.Series | None = None

    @classmethod
    def from_text_column(cls, column: pd.Series) -> "Cells":
        if column.hasnans:
            column = column.fillna("")
        codes, distinct = factorize(column)
        return cls(codes, np.asarray(distinct, dtype=object).tolist(), column)

    def __len__(self) -> int:
        return len(self.codes)

    def take(self, row_mask: Array) -> "Cells":
        """Keep the masked rows, and drop the distinct cells that no longer occur."""
        codes, used_positions = pd.factorize(self.codes[row_mask])
        distinct = [self.distinct[i] for i in used_positions]
        if self.text_column is None:
            return Cells(codes, distinct)
        return Cells(codes, distinct, self.text_column[row_mask].reset_index(drop=True))

    @cached_property
    def is_all_text(self) -> bool:
        """Whether no cell is a workbook's number or date."""
        return self.text_column is not None or set(map(type, self.distinct)) <= {str}

    def _as_strings(self) -> Iterable[str]:
        return self.distinct if self.is_all_text else map(str, self.distinct)

    @cached_property
    def joined(self) -> str:
        """The distinct cells as one text with NUL between them, which can be searched quickly."""
        return "\0".join(self._as_strings())

    @cached_property
    def texts(self) -> list[str]:
        """The text of each distinct cell, without spaces around it or the notation ="007"."""
        clean = str.strip if self.joined.isascii() else clean_cell  # The first is faster.
        texts = list(map(clean, self._as_strings()))
        may_be_protected = '="' in self.joined or "'" in self.joined
        return list(map(_remove_protection, texts)) if may_be_protected else texts

    @cached_property
    def by_shape(self) -> dict[str, Array]:
        """The positions of the distinct cells of each shape."""
        shapes = shapes_of(self.texts)
        if not self.is_all_text:
            for i, cell in enumerate(self.distinct):
                if isinstance(cell, datetime.date):
                    shapes[i] = WORKBOOK_DATE
                elif isinstance(cell, int | float):
                    shapes[i] = WORKBOOK_NUMBER
        return positions_by_shape(shapes)

    @cached_property
    def row_counts(self) -> Array:
        """The number of rows that hold each distinct cell."""
        return np.bincount(self.codes, minlength=len(self.distinct))

    def positions_of_texts(self, texts: Iterable[str]) -> list[int]:
        """Return the positions of the distinct cells whose text is one of these."""
        present = set(texts).intersection(self.texts)
        return [i for i, text in enumerate(self.texts) if text in present] if present else []

    def rows_holding(self, positions: Array | list[int]) -> Array:
        """Return a mask of the rows that hold one of the distinct cells at these positions."""
        is_chosen = np.zeros(len(self.distinct), dtype=bool)
        is_chosen[positions] = True
        return is_chosen[self.codes]

    def describe_rows_holding(self, positions: Array | list[int]) -> str:
        """Return a phrase such as "2 rows (index 3, 7)" for the rows that hold these cells."""
        return describe_rows(pd.RangeIndex(len(self)), self.rows_holding(positions))

    def to_column(self, positions: Array | list[int], values: Array | pd.Series) -> pd.Series:
        """Build the full column from the converted values of the distinct cells.

        The rows that hold the cell at ``positions[k]`` get ``values[k]``, and the rest are missing.
        """
        value_numbers = np.full(len(self.distinct), -1)
        value_numbers[positions] = np.arange(len(values))
        by_row = value_numbers[self.codes]
        if isinstance(values, np.ndarray):
            return pd.Series(pd.api.extensions.take(values, by_row, allow_fill=True))
        return pd.Series(values.array.take(by_row, allow_fill=True))


@dataclass(frozen=True)
class RawTable:
    """The table of a file, before its columns have been given types.

    Attributes
    ----------
    name : str
        The file's name, for messages.
    columns : dict
        Each column by name. It is a Series if it has its type already, as in a Parquet file.
    proven_decimals : frozenset of str
        The decimal mark that the columns which have their type already were shown to use, if any.
    usual_decimal : str or None
        The decimal mark that the format suggests, which is "." for comma-separated text.
    quoted_columns : frozenset of str
        The columns whose text is in quotation marks, in a file that never quotes NA or NULL. R
        writes such files, and an unquoted NA in them is a missing value.
    """

    name: str
    columns: dict[str, Cells | pd.Series]
    proven_decimals: frozenset[str] = frozenset()
    usual_decimal: str | None = None
    quoted_columns: frozenset[str] = frozenset()

    def __len__(self) -> int:
        return len(next(iter(self.columns.values()), ()))

    def take(self, row_mask: Array) -> "RawTable":
        """Keep the masked rows, and number them from 0 again."""
        columns: dict[str, Cells | pd.Series] = {}
        for name, column in self.columns.items():
            if isinstance(column, Cells):
                columns[name] = column.take(row_mask)
            else:
                columns[name] = column[row_mask].reset_index(drop=True)
        return replace(self, columns=columns)

    def row(self, i: int) -> list[Any]:
        """Return the cleaned cells of row i, with "" for an empty one."""
        cells = []
        for column in self.columns.values():
            if isinstance(column, Cells):
                cells.append(clean_cell(column.distinct[column.codes[i]]))
            else:
                cells.append("" if pd.isna(column[i]) else column[i])
        return cells


@dataclass(frozen=True)
class ReaderOptions:
    """The user's instructions for reading a file.

    The attributes from ``sep`` to ``na_values`` are the keywords of ``read_portfolio``, and None
    means that the setting is to be inferred. The others are set only by the command line.

    Attributes
    ----------
    text : tuple of str
        The columns to keep as text, in which NULL is a text like any other.
    labels : tuple of str
        More columns to keep as text, but in which NULL, or R's NA, is still a missing value.
    ids, dates : tuple of str
        The columns that a command names as policyholder ids, and as dates or times.
    keeps_cells : bool
        Whether every column of a text file must be read as ``Cells``, so that a command can write
        it out again unchanged. Otherwise pandas parses the plain numbers of a long file at once.
    """

    sep: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: int | None = None
    sheet: str | int | None = None
    dayfirst: bool | None = None
    text: tuple[str, ...] = ()
    na_values: tuple[str, ...] = ()
    labels: tuple[str, ...] = ()
    ids: tuple[str, ...] = ()
    dates: tuple[str, ...] = ()
    keeps_cells: bool = False

    def is_text(self, name: str) -> bool:
        """Return whether the column of this name must stay text."""
        return name in self.text or name in self.labels

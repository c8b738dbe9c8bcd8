"""Write text, CSV files and workbooks safely.

Saved models, reports and the command line's output are all written here, with two guarantees. A
failure leaves no half-written file, because the content goes to a temporary file that is renamed
once it is complete. And text from a portfolio, such as "=1+1", is never run as a formula when a
spreadsheet opens the result.
"""

import datetime
import io
import os
import re
import stat
import sys
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from credfit.errors import DataError, import_extra

PathLike = str | os.PathLike[str]

_FORMULA_START = re.compile(r"[\t\r]|\s*[=+@-]")
_NEGATIVE_NUMBER_OR_DASH = re.compile(r" *-[\d.,]*([eE][-+]?\d+)? *")
_ILLEGAL_IN_XML = re.compile("[\0-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_BYTE_ORDER_MARK = "\ufeff"

MAX_SHEET_ROWS = 1_048_575  # Excel's limit, less the row of column names
SHEET_NUMBER_LIMIT = 1e15  # A sheet keeps 15 digits, so a larger number is written as text.
# A column's width, in characters, fits its name and the texts in its first rows.
_ROWS_MEASURED = 200
_MIN_TEXT_WIDTH = 12
_COLUMN_PADDING = 2
_MAX_COLUMN_WIDTH = 100

_UNCHANGED_OWNER = -1  # for os.chown


def _create_temporary(temporary: Path, target: Path) -> None:
    """Create an empty file that will replace the target.

    If the target exists, the new file is private for now, and gets the target's owner and group as
    far as this process may give them.
    """
    flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL
    if not target.exists():
        os.close(os.open(temporary, flags, 0o666))
        return
    old = target.stat()
    os.close(os.open(temporary, flags, 0o600))
    if hasattr(os, "chown"):
        for owner in (old.st_uid, _UNCHANGED_OWNER):  # Only root may give a file away.
            with suppress(OSError):
                os.chown(temporary, owner, old.st_gid)
                break


def _copy_permissions(temporary: Path, target: Path) -> None:
    """Give the new file the target's permissions, but none for its group if that is another one."""
    if not target.exists():
        return
    old = target.stat()
    mode = stat.S_IMODE(old.st_mode)
    if temporary.stat().st_gid != old.st_gid:
        mode &= ~stat.S_IRWXG
    temporary.chmod(mode)


@contextmanager
def atomic_write(path: PathLike) -> Iterator[Path]:
    """Yield a temporary file, which replaces ``path`` if the block ends without an error.

    A symbolic link is followed. A pipe or a device cannot be replaced, so its own path is yielded.
    An OSError, also from inside the block, is raised as DataError.
    """
    given = Path(path).expanduser()
    target = Path(os.path.realpath(given))
    temporary = target.parent / f".{uuid.uuid4().hex[:12]}{target.suffix}"
    try:
        if given.exists() and not given.is_file():
            yield given
            return
        _create_temporary(temporary, target)
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        _copy_permissions(temporary, target)
        temporary.replace(target)
    except OSError as error:
        raise DataError(f"{path} cannot be written: {error.strerror or error}.") from error
    finally:
        with suppress(OSError):
            temporary.unlink()


def write_text(path: PathLike, text: str) -> None:
    with atomic_write(path) as temporary:
        temporary.write_text(text, encoding="utf-8", newline="")


def _escape_formula(cell: Any) -> Any:
    """Put an apostrophe before a text that a spreadsheet would run as a formula."""
    if not isinstance(cell, str):
        return cell
    is_formula = _FORMULA_START.match(cell) and not _NEGATIVE_NUMBER_OR_DASH.fullmatch(cell)
    return f"'{cell}" if is_formula else cell


def as_csv(table: pd.DataFrame) -> str:
    """Return the table as CSV text without its index, with formulas escaped."""
    escaped = table.rename(columns=_escape_formula)
    for j, dtype in enumerate(table.dtypes):
        if dtype.kind in "OU":
            escaped.isetitem(j, table.iloc[:, j].astype(object).map(_escape_formula))
    # The csv module quotes a carriage return only if it is part of the line ending. So the lines
    # end in CR LF at first, and that is shortened to LF outside the quotation marks.
    segments = escaped.to_csv(index=False, lineterminator="\r\n").split('"')
    segments[::2] = [unquoted.replace("\r\n", "\n") for unquoted in segments[::2]]
    return '"'.join(segments)


def print_csv(table: pd.DataFrame) -> None:
    """Write the table as CSV to standard output.

    If the output's encoding lacks one of the characters, it is switched to UTF-8, with the byte
    order mark by which Excel recognises that.
    """
    text = as_csv(table)
    if isinstance(sys.stdout, io.TextIOWrapper):
        try:
            text.encode(sys.stdout.encoding)
        except UnicodeEncodeError:
            sys.stdout.reconfigure(encoding="utf-8")
            text = _BYTE_ORDER_MARK + text
    sys.stdout.write(text)


class _SheetWriter:
    """Write one table to a new worksheet of an openpyxl workbook that is in write-only mode."""

    def __init__(self, book: Any, title: str) -> None:
        self._openpyxl = import_extra("openpyxl", "files")
        self._sheet = book.create_sheet(title)

    def write(self, table: pd.DataFrame) -> None:
        self._sheet.freeze_panes = "A2"  # The row of names stays in view.
        self._set_column_widths(table)
        self._sheet.append([self._heading_cell(name) for name in table.columns])
        for row in table.itertuples(index=False):
            self._sheet.append([self._data_cell(value) for value in row])

    def _set_column_widths(self, table: pd.DataFrame) -> None:
        for j, name in enumerate(table.columns):
            texts = [value for value in table.iloc[:_ROWS_MEASURED, j] if isinstance(value, str)]
            width = max(_MIN_TEXT_WIDTH, len(str(name)), *map(len, texts)) + _COLUMN_PADDING
            letter = self._openpyxl.utils.get_column_letter(j + 1)
            self._sheet.column_dimensions[letter].width = min(width, _MAX_COLUMN_WIDTH)

    def _text_cell(self, value: Any) -> Any:
        """Return a cell that holds the value as text, and is never a formula."""
        text = _ILLEGAL_IN_XML.sub("\N{REPLACEMENT CHARACTER}", str(value))
        cell = self._openpyxl.cell.WriteOnlyCell(self._sheet, text)
        cell.data_type = "s"
        return cell

    def _heading_cell(self, name: Any) -> Any:
        if _is_missing_scalar(name):
            return None
        cell = self._text_cell(name)
        cell.font = self._openpyxl.styles.Font(bold=True)
        return cell

    def _data_cell(self, value: Any) -> Any:
        """Return the value itself if a sheet can hold it, None if it is missing, and else text."""
        if _is_missing_scalar(value):
            return None
        if not _sheet_can_hold(value):
            return self._text_cell(value)
        is_midnight = isinstance(value, datetime.datetime) and value.time() == datetime.time()
        return value.date() if is_midnight else value


def _is_missing_scalar(value: Any) -> bool:
    return pd.api.types.is_scalar(value) and pd.isna(value)


def _sheet_can_hold(value: Any) -> bool:
    """Return whether this is a boolean, a number of up to 15 digits, or a time without a zone."""
    if isinstance(value, int | float | np.number | Decimal):
        return abs(float(value)) < SHEET_NUMBER_LIMIT
    if isinstance(value, datetime.date | datetime.time):
        return getattr(value, "tzinfo", None) is None
    return isinstance(value, np.bool_)


def write_workbook(path: PathLike, sheets: dict[str, pd.DataFrame]) -> None:
    """Write an xlsx file with a worksheet for each table, by title. The index is left out."""
    book = import_extra("openpyxl", "files").Workbook(write_only=True)
    if any(len(table) > MAX_SHEET_ROWS for table in sheets.values()):
        raise DataError(f"A sheet holds at most {MAX_SHEET_ROWS:,} rows. Write a .csv file.")
    with atomic_write(path) as temporary, temporary.open("wb") as file:
        for title, table in sheets.items():
            _SheetWriter(book, title).write(table)
        book.save(file)

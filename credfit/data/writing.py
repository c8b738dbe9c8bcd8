"""Writing files so that a failure leaves nothing half written, and text stays text."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from credfit.errors import DataError, import_extra

PathLike = str | os.PathLike[str]
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_MOST_SHEET_ROWS = 1_048_575


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """A scratch file that takes the place of ``path`` once it is complete."""
    target = Path(os.path.realpath(Path(path).expanduser()))
    scratch = target.with_name(f".{uuid.uuid4().hex[:12]}{target.suffix}")
    try:
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        if target.is_file():
            scratch.chmod(target.stat().st_mode)
        scratch.replace(target)
    except OSError as error:
        raise DataError(f"{path} cannot be written: {error.strerror or error}.") from error
    finally:
        if scratch.exists():
            scratch.unlink()


def write_text(path: PathLike, text: str) -> None:
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="")


def inert(cell: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS) else cell


def as_csv(table: pd.DataFrame) -> str:
    safe = table.rename(columns=inert)
    for i, dtype in enumerate(table.dtypes):
        if dtype.kind == "O":
            safe.isetitem(i, table.iloc[:, i].astype(object).map(inert))
    return safe.to_csv(index=False, lineterminator="\n")


def write_workbook(path: PathLike, sheets: dict[str, pd.DataFrame]) -> None:
    openpyxl = import_extra("openpyxl", "files")
    book = openpyxl.Workbook(write_only=True)
    illegal = openpyxl.cell.cell.ILLEGAL_CHARACTERS_RE

    def cell(sheet: Any, value: Any, is_heading: bool = False) -> Any:
        if pd.isna(value):
            return None
        is_number = isinstance(value, int | float | np.number) and abs(float(value)) < 1e15
        if not is_heading and (is_number or isinstance(value, pd.Timestamp | np.bool_)):
            return value
        text = openpyxl.cell.WriteOnlyCell(sheet, illegal.sub("\ufffd", str(value)))
        text.data_type = "s"  # never a formula, whatever it starts with
        if is_heading:
            text.font = openpyxl.styles.Font(bold=True)
        return text

    if any(len(table) > _MOST_SHEET_ROWS for table in sheets.values()):
        raise DataError(f"A sheet holds at most {_MOST_SHEET_ROWS:,} rows. Write a .csv file.")
    with replacing(path) as scratch, scratch.open("wb") as file:
        for title, table in sheets.items():
            sheet = book.create_sheet(title)
            sheet.freeze_panes = "A2"
            for i, name in enumerate(table.columns):
                texts = [v for v in table.iloc[:200, i] if isinstance(v, str)]
                width = max(len(str(text)) for text in [name, *texts, "x" * 12]) + 2
                letter = openpyxl.utils.get_column_letter(i + 1)
                sheet.column_dimensions[letter].width = min(width, 100)
            sheet.append([cell(sheet, name, is_heading=True) for name in table.columns])
            for row in table.itertuples(index=False):
                sheet.append([cell(sheet, value) for value in row])
        book.save(file)

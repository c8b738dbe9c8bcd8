"""Writing files so that a failure leaves nothing half written, and text stays text."""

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
_SIGNED = re.compile(r" *-[\d.,]*([eE][-+]?\d+)? *")  # a negative number, or a dash
_NOT_XML = re.compile("[\0-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_MOST_SHEET_ROWS = 1_048_575


def _create(scratch: Path, replaced: Path) -> None:
    """An empty file that nobody may read who could not read the one that it will replace."""
    old = replaced.stat() if replaced.exists() else None
    flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL
    os.close(os.open(scratch, flags, 0o666 if old is None else 0o600))
    if old is not None and hasattr(os, "chown"):
        for owner in (old.st_uid, -1):  # only root may give a file away
            with suppress(OSError):
                os.chown(scratch, owner, old.st_gid)
                break


def _inherit_mode(scratch: Path, replaced: Path) -> None:
    if replaced.exists():
        old = replaced.stat()
        lost = 0 if scratch.stat().st_gid == old.st_gid else stat.S_IRWXG
        scratch.chmod(stat.S_IMODE(old.st_mode) & ~lost)


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """A scratch file that takes the place of ``path`` once it is complete.

    A pipe or a device is written to as it is.
    """
    named = Path(path).expanduser()
    target = Path(os.path.realpath(named))
    scratch = target.parent / f".{uuid.uuid4().hex[:12]}{target.suffix}"
    try:
        if named.exists() and not named.is_file():
            yield named
            return
        _create(scratch, target)
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        _inherit_mode(scratch, target)
        scratch.replace(target)
    except OSError as error:
        raise DataError(f"{path} cannot be written: {error.strerror or error}.") from error
    finally:
        with suppress(OSError):
            scratch.unlink()


def write_text(path: PathLike, text: str) -> None:
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="")


def inert(cell: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    is_live = isinstance(cell, str) and _FORMULA_START.match(cell) and not _SIGNED.fullmatch(cell)
    return f"'{cell}" if is_live else cell


def as_csv(table: pd.DataFrame) -> str:
    safe = table.rename(columns=inert)
    for i, dtype in enumerate(table.dtypes):
        if dtype.kind in "OU":
            safe.isetitem(i, table.iloc[:, i].astype(object).map(inert))
    # The csv module quotes a carriage return only if it is part of the line ending.
    stretches = safe.to_csv(index=False, lineterminator="\r\n").split('"')
    stretches[::2] = [unquoted.replace("\r\n", "\n") for unquoted in stretches[::2]]
    return '"'.join(stretches)


def print_csv(table: pd.DataFrame) -> None:
    """In UTF-8, with the mark that Excel needs, if the output's own encoding lacks a letter."""
    text = as_csv(table)
    if isinstance(sys.stdout, io.TextIOWrapper):
        try:
            text.encode(sys.stdout.encoding)
        except UnicodeEncodeError:
            sys.stdout.reconfigure(encoding="utf-8")
            text = "\ufeff" + text
    sys.stdout.write(text)


def write_workbook(path: PathLike, sheets: dict[str, pd.DataFrame]) -> None:
    openpyxl = import_extra("openpyxl", "files")
    book = openpyxl.Workbook(write_only=True)

    def cell(sheet: Any, value: Any, is_heading: bool = False) -> Any:
        if pd.api.types.is_scalar(value) and pd.isna(value):
            return None
        is_number = (
            isinstance(value, int | float | np.number | Decimal) and abs(float(value)) < 1e15
        )
        is_time = (
            isinstance(value, datetime.date | datetime.time)
            and getattr(value, "tzinfo", None) is None
        )
        if not is_heading and (is_number or is_time or isinstance(value, np.bool_)):
            return (
                value.date()
                if isinstance(value, datetime.datetime) and value.time() == datetime.time()
                else value
            )
        text = openpyxl.cell.WriteOnlyCell(sheet, _NOT_XML.sub("\ufffd", str(value)))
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

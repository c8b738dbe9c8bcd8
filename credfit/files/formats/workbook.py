"""xlsx, xls, xlsb and ods, which python-calamine reads."""

import io
import json
import os
import re
import subprocess
import sys
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from credfit.errors import DataError, import_extra, listing, suggestion
from credfit.files.cells import Cells, Options, RawTable
from credfit.files.formats.parts import attributes, in_usual_places
from credfit.files.formats.sheets import untagged
from credfit.files.layout import SAMPLE_ROWS, column_names, find_header, is_rule

_MEMORY = 2**30, 2_000  # bytes, and more for each byte of the file
_SECONDS = 60, 1e-4  # likewise, and far more than a sound workbook takes
_CELL = rb'<(?:\w+:)?c\b(?=[^>]*\br="([A-Z]+)(\d+)")(?=[^>]*\b%s)[^>]*(?<!/)>'
_VALUE = rb"(?:<(?:\w+:)?f\b[^>]*?(?:/>|>[^<]*</(?:\w+:)?f>))?<(?:\w+:)?v>([^<]*)"


def _sheet(raw: bytes, options: Options, name: str) -> dict[str, Any]:
    home = Path(str(import_extra("python_calamine", "files").__file__)).parents[1]
    command = [sys.executable, "-P", "-S", str(Path(__file__).with_name("sheets.py"))]
    most, head = _MEMORY[0] + _MEMORY[1] * len(raw), SAMPLE_ROWS + (options.header or 0)
    command.append(json.dumps([most, options.sheet, head], default=int))
    # Rust needs memory to print a backtrace, and at the cap it then waits on its own lock for ever.
    settings = os.environ | {"PYTHONPATH": str(home), "RUST_BACKTRACE": "0"}
    seconds = _SECONDS[0] + _SECONDS[1] * len(raw)
    try:
        done = subprocess.run(
            command, input=raw, capture_output=True, env=settings, timeout=seconds
        )
        answer = '{"error": "MemoryError"}' if done.returncode else done.stdout
    except subprocess.TimeoutExpired:
        answer = '{"error": "TimeoutError"}'
    found = json.loads(answer, object_hook=untagged)
    if found.get("error", "").startswith(("MemoryError", "TimeoutError")):
        raise DataError(
            f"{name} needs far more memory or time than a workbook of its size. Delete any stray "
            "value far from the table, or save the sheet as CSV."
        )
    if "error" in found:
        raise DataError(f"{name} is no workbook, is damaged, or has a password: {found['error']}")
    if len(found["chosen"]) > 1:
        tables = listing(found["chosen"])
        raise DataError(f"{name} has tables on the sheets {tables}. Choose one with sheet=.")
    if not found["chosen"]:
        hint = suggestion(options.sheet, found["titles"])
        raise DataError(f"{name} has no sheet {options.sheet!r}. {hint}")
    return found


def _unreported(raw: bytes, title: str) -> dict[tuple[int, int], str]:
    """By row and column, what calamine loses of an xlsx: errors, and zeros that a format adds."""
    book = zipfile.ZipFile(io.BytesIO(raw))

    def part(path: str) -> bytes:
        return book.read(path) if path in book.namelist() else b""

    ids = [
        s.get("id") for s in attributes("sheet", part("xl/workbook.xml")) if s.get("name") == title
    ]
    links = attributes("Relationship", part("xl/_rels/workbook.xml.rels"))
    targets = [link.get("Target", "") for link in links if link.get("Id") in ids]
    xml = b"".join(part("xl/" + t.removeprefix("/").removeprefix("xl/")) for t in targets[:1])
    styles = part("xl/styles.xml")
    codes = {f.get("numFmtId"): f.get("formatCode", "") for f in attributes("numFmt", styles)}
    wanted = {b't="e"': 0}
    for i, style in enumerate(attributes("xf", b"".join(styles.split(b"cellXfs")[1:2]))):
        if re.fullmatch("0{2,100}", code := codes.get(style.get("numFmtId"), "")):
            wanted[b's="%d"(?![^>]*\\bt="[^n])' % i] = len(code)
    found = {}
    for mark, width in wanted.items():
        cells = re.findall(_CELL % mark + _VALUE, xml) if mark.split(b"(")[0] in xml else []
        for letters, row, value in cells:
            column = sum((c - ord("@")) * 26**i for i, c in enumerate(reversed(letters)))
            if not width or value.isdigit():
                found[int(row) - 1, column - 1] = value.decode(errors="replace").zfill(width)
    return found


def _whole(cell: Any) -> Any:
    """A workbook keeps every number as a float."""
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < 2**63:
        return int(cell)
    return str(cell) if isinstance(cell, bool) else cell  # True must stay apart from 1


def _column(first: list[Any], rest: Any, changes: dict[int, str], is_text: bool) -> Any:
    """From its first cells, and the rest as the script packed them."""
    if not isinstance(rest, tuple):
        if not is_text and not changes and set(map(type, first)) == {float}:
            values = np.concatenate([first, rest])
            is_whole = (np.abs(values) < 2**63).all() and (np.rint(values) == values).all()
            return pd.Series(values.astype(np.int64) if is_whole else values)
        codes, distinct = pd.factorize(np.asarray(rest, dtype=float), use_na_sentinel=False)
        rest = codes, distinct.tolist()
    codes = np.r_[np.arange(len(first)), np.asarray(rest[0], dtype=np.intp) + len(first)]
    cells = [*map(_whole, [*first, *rest[1]]), *changes.values()]
    codes[list(changes)] = np.arange(len(cells) - len(changes), len(cells))
    places: dict[Any, int] = {}
    merged = np.array([places.setdefault(cell, len(places)) for cell in cells], dtype=np.intp)
    found = Cells(merged[codes], list(places))
    return found.take(np.ones(len(found), dtype=bool)) if changes else found


def read_workbook(raw: bytes, kind: str, options: Options, name: str) -> RawTable:
    if kind in ("xlsx", "xlsb"):
        raw = in_usual_places(raw, kind)
    found = _sheet(raw, options, name)
    rows, rest = found["head"], found["columns"]
    shown = [[*map(_whole, row)] for row in rows]
    top = find_header(shown, options.header, name)
    start = top + 1 + (top + 1 < len(rows) and is_rule(shown[top + 1]))
    names, size = column_names(shown[top], len(rows[top]), name), len(rows) - start
    size += len(rest[0][0] if isinstance(rest[0], tuple) else rest[0]) if rest else 0
    changes: dict[int, dict[int, str]] = {j: {} for j in range(len(names))}
    for (i, j), cell in (_unreported(raw, found["chosen"][0]) if kind == "xlsx" else {}).items():
        if j in changes and 0 <= i - start < size:
            changes[j][i - start] = cell
    columns = {}
    for j, own in enumerate(names):
        is_text = options.is_text(own) or own in options.ids or bool(options.na_values)
        first = [row[j] for row in rows[start:]]
        columns[own] = _column(first, rest[j] if rest else [], changes[j], is_text)
    return RawTable(name, columns)

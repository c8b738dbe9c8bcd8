"""Read the sheets of an xlsx, xls, xlsb or ods workbook.

The library python-calamine does the parsing. It can end its process on a damaged file, so it runs
in a child process, the script ``workbook_process.py``, with limits on memory and time. The script
sends back the sheet's first rows as lists of cells, in which the column names are sought, and the
later rows as *packed columns*. A packed column is an array of floats, or a tuple (codes, distinct
cells).

The result is a ``RawTable``. A column that has only numbers is a Series. Any other is ``Cells``, in
which row i holds ``distinct[codes[i]]``, and whose type is inferred later. ``ReaderOptions`` has
the keywords of ``read_portfolio``.
"""

import io
import json
import os
import re
import subprocess
import sys
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from credfit.errors import DataError, format_items, import_extra, suggest_name
from credfit.files.cells import Cells, RawTable, ReaderOptions
from credfit.files.formats.workbook_parts import move_parts_to_usual_paths, xml_attributes
from credfit.files.formats.workbook_process import decode_tagged
from credfit.files.layout import SAMPLE_ROWS, column_names, find_header, first_data_row

# The limits of the child process grow with the file, and are far more than a sound workbook takes.
_BASE_MEMORY_BYTES = 2**30
_MEMORY_PER_FILE_BYTE = 2_000
_BASE_SECONDS = 60
_SECONDS_PER_FILE_BYTE = 1e-4

_INT64_LIMIT = 2**63

# This matches a cell in a sheet's XML, such as <c r="B7" t="e"><f>1/0</f><v>#DIV/0!</v>. The %s is
# a condition on its attributes. The groups are the column's letters, the row and the stored value.
_CELL_XML = (
    rb'<(?:\w+:)?c\b(?=[^>]*\br="([A-Z]+)(\d+)")(?=[^>]*\b%s)[^>]*(?<!/)>'
    rb"(?:<(?:\w+:)?f\b[^>]*?(?:/>|>[^<]*</(?:\w+:)?f>))?"  # the formula, if there is one
    rb"<(?:\w+:)?v>([^<]*)"
)
_ERROR_ATTRIBUTE = b't="e"'
_HOLDS_NUMBER = rb'(?![^>]*\bt="[^n])'  # No type but "n" follows among the cell's attributes.
_ZERO_PADDED_FORMAT = re.compile("0{2,100}")  # The number format 000 shows 7 as 007.

PackedColumn = Sequence[Any]


def _run_child_process(content: bytes, request: list[Any]) -> dict[str, Any]:
    """Run the script on the workbook, and return its result. A crash counts as a lack of memory."""
    script = Path(__file__).with_name("workbook_process.py")
    max_bytes = _BASE_MEMORY_BYTES + _MEMORY_PER_FILE_BYTE * len(content)
    arguments = json.dumps([max_bytes, *request], default=int)
    # With -P and -S, the child imports only the standard library and what PYTHONPATH leads to.
    command = [sys.executable, "-P", "-S", str(script), arguments]
    calamine_folder = Path(str(import_extra("python_calamine", "files").__file__)).parents[1]
    # Rust needs memory to print a backtrace, and at the memory limit it then hangs for ever.
    environment = os.environ | {"PYTHONPATH": str(calamine_folder), "RUST_BACKTRACE": "0"}
    timeout = _BASE_SECONDS + _SECONDS_PER_FILE_BYTE * len(content)
    try:
        process = subprocess.run(
            command, input=content, capture_output=True, env=environment, timeout=timeout
        )
    except subprocess.TimeoutExpired:
        return {"error": "TimeoutError"}
    if process.returncode:
        return {"error": "MemoryError"}
    return json.loads(process.stdout, object_hook=decode_tagged)


def _read_in_child_process(content: bytes, request: list[Any], file_name: str) -> dict[str, Any]:
    """Return the script's result, or raise DataError if it could not read the workbook."""
    result = _run_child_process(content, request)
    if result.get("error", "").startswith(("MemoryError", "TimeoutError")):
        raise DataError(
            f"{file_name} needs far more memory or time than a workbook of its size. Delete any "
            "stray value far from the table, or save the sheet as CSV."
        )
    if "error" in result:
        raise DataError(
            f"{file_name} is not a workbook, is damaged, or has a password: {result['error']}"
        )
    return result


def read_all_sheets(content: bytes, file_format: str, file_name: str) -> dict[str, list[list[Any]]]:
    """Return each sheet's rows from A1 on, by its title. A blank cell is an empty text."""
    if file_format in ("xlsx", "xlsb"):
        content = move_parts_to_usual_paths(content, file_format)
    return dict(_read_in_child_process(content, [], file_name)["sheets"])


def _load_sheet(
    content: bytes, options: ReaderOptions, file_name: str
) -> tuple[str, list[list[Any]], list[PackedColumn]]:
    """Return the sheet's title, its first rows, and the packed columns of its later rows.

    DataError is raised if the workbook cannot be read, or if it is not clear which sheet is meant.
    """
    first_row_count = SAMPLE_ROWS + (options.header or 0)
    result = _read_in_child_process(content, [options.sheet, first_row_count], file_name)
    chosen = result["chosen"]
    if len(chosen) > 1:
        raise DataError(
            f"{file_name} has tables on the sheets {format_items(chosen)}. Choose one with sheet=."
        )
    if not chosen:
        hint = suggest_name(options.sheet, result["titles"])
        raise DataError(f"{file_name} has no sheet {options.sheet!r}. {hint}")
    return chosen[0], result["first_rows"], result["later_columns"]


def _read_member(archive: zipfile.ZipFile, path: str) -> bytes:
    return archive.read(path) if path in archive.namelist() else b""


def _sheet_xml(archive: zipfile.ZipFile, title: str) -> bytes:
    """Return the XML of the sheet of an xlsx that has this title, or b"" if it is not found."""
    sheets = xml_attributes("sheet", _read_member(archive, "xl/workbook.xml"))
    ids = [sheet.get("id") for sheet in sheets if sheet.get("name") == title]
    relationships_xml = _read_member(archive, "xl/_rels/workbook.xml.rels")
    for relationship in xml_attributes("Relationship", relationships_xml):
        if relationship.get("Id") in ids:
            path_in_xl = relationship.get("Target", "").removeprefix("/").removeprefix("xl/")
            return _read_member(archive, f"xl/{path_in_xl}")
    return b""


def _zero_padded_styles(archive: zipfile.ZipFile) -> dict[int, int]:
    """Return the width to which a cell style pads numbers with zeros, by the style's number."""
    xml = _read_member(archive, "xl/styles.xml")
    format_codes = {
        number_format.get("numFmtId"): number_format.get("formatCode", "")
        for number_format in xml_attributes("numFmt", xml)
    }
    # The styles of cells are the xf elements between <cellXfs> and </cellXfs>.
    sections = xml.split(b"cellXfs")
    styles = xml_attributes("xf", sections[1]) if len(sections) > 1 else []
    widths = {}
    for number, style in enumerate(styles):
        format_code = format_codes.get(style.get("numFmtId"), "")
        if _ZERO_PADDED_FORMAT.fullmatch(format_code):
            widths[number] = len(format_code)
    return widths


def _cells_with_attribute(
    xml: bytes, attribute: bytes, condition: bytes = b""
) -> dict[tuple[int, int], bytes]:
    """Return the stored values of the cells with this attribute, by row and column from 0.

    ``condition`` is a pattern that must also match directly after the attribute.
    """
    if attribute not in xml:  # This is much faster than the search.
        return {}
    values = {}
    for letters, row, value in re.findall(_CELL_XML % (attribute + condition), xml):
        column = 0
        for letter in letters:  # A is 1, Z is 26, and AA is 27.
            column = 26 * column + (letter - ord("A") + 1)
        values[int(row) - 1, column - 1] = value
    return values


def _texts_lost_by_calamine(content: bytes, title: str) -> dict[tuple[int, int], str]:
    """Return, by row and column, the texts that Excel shows in an xlsx and calamine does not give.

    These are errors such as #DIV/0!, and whole numbers that a format pads with zeros, such as 007.
    """
    archive = zipfile.ZipFile(io.BytesIO(content))
    xml = _sheet_xml(archive, title)
    errors = _cells_with_attribute(xml, _ERROR_ATTRIBUTE)
    texts = {address: value.decode(errors="replace") for address, value in errors.items()}
    for style, width in _zero_padded_styles(archive).items():
        for address, value in _cells_with_attribute(xml, b's="%d"' % style, _HOLDS_NUMBER).items():
            if value.isdigit():
                texts[address] = value.decode().zfill(width)
    return texts


def _normalise_cell(cell: Any) -> Any:
    """Convert a whole float to an integer (workbooks have only floats), and a boolean to text."""
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < _INT64_LIMIT:
        return int(cell)
    return str(cell) if isinstance(cell, bool) else cell  # True must stay apart from 1.


def _is_factorized(packed: PackedColumn) -> bool:
    return isinstance(packed, tuple)


def _as_number_column(first_cells: list[float], later_cells: PackedColumn) -> pd.Series:
    """Join the two parts of a column of floats, and convert it to integers if all are whole."""
    numbers = np.concatenate([first_cells, later_cells])
    are_whole = (np.abs(numbers) < _INT64_LIMIT).all() and (np.rint(numbers) == numbers).all()
    return pd.Series(numbers.astype(np.int64) if are_whole else numbers)


def _as_cells(first_cells: list[Any], packed: PackedColumn, corrections: dict[int, str]) -> Cells:
    """Join the two parts of a column as ``Cells``, with the corrected text in some rows."""
    if _is_factorized(packed):
        later_codes, later_distinct = packed
    else:
        later_codes, floats = pd.factorize(np.asarray(packed, dtype=float), use_na_sentinel=False)
        later_distinct = floats.tolist()
    # At first ``cells`` may have the same cell several times, and ``codes`` points into it.
    cells = [_normalise_cell(cell) for cell in [*first_cells, *later_distinct]]
    later_codes = np.asarray(later_codes, dtype=np.intp) + len(first_cells)
    codes = np.r_[np.arange(len(first_cells)), later_codes]
    for row, text in corrections.items():
        codes[row] = len(cells)
        cells.append(text)
    code_of: dict[Any, int] = {}
    merged_codes = np.array([code_of.setdefault(cell, len(code_of)) for cell in cells], np.intp)
    column = Cells(merged_codes[codes], list(code_of))
    if corrections:  # Taking every row drops the distinct cells that were replaced everywhere.
        return column.take(np.ones(len(column), dtype=bool))
    return column


def read_workbook(
    content: bytes, file_format: str, options: ReaderOptions, file_name: str
) -> RawTable:
    """Return the rows below the column names on the workbook's chosen sheet."""
    if file_format in ("xlsx", "xlsb"):
        content = move_parts_to_usual_paths(content, file_format)
    title, first_rows, packed_columns = _load_sheet(content, options, file_name)
    normalised_rows = [[_normalise_cell(cell) for cell in row] for row in first_rows]
    header_row = find_header(normalised_rows, options.header, file_name)
    header = normalised_rows[header_row]
    names = column_names(header, len(header), file_name)
    start = first_data_row(normalised_rows, header_row)
    lost_texts = _texts_lost_by_calamine(content, title) if file_format == "xlsx" else {}
    lost_by_column: dict[int, dict[int, str]] = {}
    for (row, column), text in lost_texts.items():
        lost_by_column.setdefault(column, {})[row - start] = text

    columns: dict[str, Cells | pd.Series] = {}
    for j, name in enumerate(names):
        first_cells = [row[j] for row in first_rows[start:]]
        packed = packed_columns[j] if packed_columns else []
        row_count = len(first_cells) + len(packed[0] if _is_factorized(packed) else packed)
        corrections = {
            row: text for row, text in lost_by_column.get(j, {}).items() if 0 <= row < row_count
        }
        has_only_floats = set(map(type, first_cells)) == {float} and not _is_factorized(packed)
        needs_cells = options.is_text(name) or name in options.ids or bool(options.na_values)
        if has_only_floats and not needs_cells and not corrections:
            columns[name] = _as_number_column(first_cells, packed)
        else:
            columns[name] = _as_cells(first_cells, packed, corrections)
    return RawTable(file_name, columns)

"""A script that reads the sheets of a workbook with python-calamine, in a process of its own.

calamine allocates the whole rectangle around a sheet's values, and ends the process if it cannot.
One stray value far from the table could so end the user's Python session. Therefore
``credfit.files.formats.workbook`` runs this file as a script, which limits its own memory and
imports nothing from credfit.

The script's one argument is a JSON list of the memory limit in bytes, and of ``sheet`` and
``first_row_count`` for ``read_sheet``. With the limit alone, it calls ``read_all_sheets``. The
workbook's bytes come on standard input. The result, or {"error": text}, goes to standard output as
JSON. A value that JSON lacks is written as {tag: value}, and the parent process restores it with
``decode_tagged``.
"""

import base64
import datetime
import gc
import io
import json
import sys
from array import array
from collections.abc import Callable
from typing import Any

_ROWS_SEARCHED_FOR_TABLE = 99

_DECODERS: dict[str, Callable[[Any], Any]] = {
    "factorized": tuple,  # (codes, distinct cells)
    "array": lambda value: array(value[0], base64.b64decode(value[1])),  # [type code, bytes]
    "timedelta": lambda seconds: datetime.timedelta(seconds=seconds),
    "datetime": datetime.datetime.fromisoformat,
    "date": datetime.date.fromisoformat,
    "time": datetime.time.fromisoformat,
}


def _encode_tagged(value: Any) -> dict[str, Any]:
    """Return an array, a duration, a date or a time as {tag: value}, which JSON can hold."""
    if isinstance(value, array):
        return {"array": [value.typecode, base64.b64encode(value).decode()]}
    if isinstance(value, datetime.timedelta):
        return {"timedelta": value.total_seconds()}
    return {type(value).__name__: value.isoformat()}


def decode_tagged(json_object: dict[str, Any]) -> Any:
    """As the ``object_hook`` of ``json.loads``, restore a value written as {tag: value}."""
    tag, value = next(iter(json_object.items()))
    return _DECODERS[tag](value) if tag in _DECODERS else json_object


def _limit_memory(max_bytes: int) -> None:
    """Limit this process's memory, and turn off core dumps, if the operating system allows it."""
    try:
        import resource

        existing_limits = [limit for limit in resource.getrlimit(resource.RLIMIT_AS) if limit > 0]
        limit = min([max_bytes, *existing_limits])
        resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    except (ImportError, ValueError, OSError):  # Only Linux is sure to have these limits.
        pass


def _pack_column(column: tuple[Any, ...]) -> Any:
    """Return a column of floats as an array, and any other as its codes and its distinct cells.

    The second form has the tag "factorized", and has True and False as text.
    """
    cell_types = set(map(type, column))
    if cell_types == {float}:
        return array("d", column)
    if bool in cell_types:  # As the key of a dict, True would be the same as 1.
        column = tuple(str(cell) if isinstance(cell, bool) else cell for cell in column)
    code_of = {cell: code for code, cell in enumerate(dict.fromkeys(column))}
    codes = array("q", map(code_of.__getitem__, column))
    return {"factorized": [codes, list(code_of)]}


def _has_table(sheet: Any) -> bool:
    """Return whether at least two of the sheet's first rows have two or more filled cells."""
    if not sheet.height:
        return False
    rows = sheet.to_python(nrows=_ROWS_SEARCHED_FOR_TABLE)
    filled_counts = [sum(cell != "" for cell in row) for row in rows]
    return sum(count > 1 for count in filled_counts) > 1


def _titles_with_tables(sheets: dict[str, Any]) -> list[str]:
    """Return the titles of the sheets that have a table.

    If none has, the first sheet with a value is taken, or else the first sheet.
    """
    with_table = [title for title, sheet in sheets.items() if _has_table(sheet)]
    with_values = [title for title, sheet in sheets.items() if sheet.height]
    return with_table or with_values[:1] or list(sheets)[:1]


def _titles_matching(sheet: str | int, titles: list[str]) -> list[str]:
    """Return a list of the title that the user gave by name or by its position from 0, if any."""
    if sheet in titles:
        return [str(sheet)]
    if str(sheet).isdigit() and int(sheet) < len(titles):
        return [titles[int(sheet)]]
    return []


def _open(content: bytes) -> tuple[Any, list[Any]]:
    """Return the workbook, and the descriptions of those of its sheets that have cells."""
    import python_calamine as calamine

    book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
    worksheet = calamine.SheetTypeEnum.WorkSheet
    return book, [entry for entry in book.sheets_metadata if entry.typ == worksheet]


def _rows_from_a1(sheet: Any) -> list[list[Any]]:
    return sheet.to_python(skip_empty_area=False) if sheet.height else []


def read_sheet(content: bytes, sheet: str | int | None, first_row_count: int) -> dict[str, Any]:
    """Read the sheet that the user has named, or else the only one that has a table.

    Hidden sheets are considered only if none is visible.

    The result has "titles", those of all the worksheets, and "chosen", those that qualify. If
    exactly one qualifies, the result also has its "first_rows" as lists of cells, in which the
    caller looks for the column names, and the "later_columns" below those, from ``_pack_column``.
    """
    import python_calamine as calamine

    book, worksheets = _open(content)
    titles = [entry.name for entry in worksheets]
    if sheet is None:
        visible = [
            entry.name for entry in worksheets if entry.visible == calamine.SheetVisibleEnum.Visible
        ]
        opened = {title: book.get_sheet_by_name(title) for title in visible or titles}
        chosen = _titles_with_tables(opened)
    else:
        chosen = _titles_matching(sheet, titles)
        opened = {title: book.get_sheet_by_name(title) for title in chosen}
    if len(chosen) != 1:
        return {"titles": titles, "chosen": chosen}
    rows = _rows_from_a1(opened[chosen[0]])
    later_columns = zip(*rows[first_row_count:], strict=True)
    return {
        "titles": titles,
        "chosen": chosen,
        "first_rows": rows[:first_row_count],
        "later_columns": [_pack_column(column) for column in later_columns],
    }


def read_all_sheets(content: bytes) -> dict[str, Any]:
    """Return, under "sheets", the title and the rows of each worksheet, from its cell A1 on."""
    book, worksheets = _open(content)
    sheets = [book.get_sheet_by_name(entry.name) for entry in worksheets]
    return {"sheets": [[sheet.name, _rows_from_a1(sheet)] for sheet in sheets]}


def _main() -> None:
    max_bytes, *arguments = json.loads(sys.argv[1])
    read: Callable[..., dict[str, Any]] = read_sheet if arguments else read_all_sheets
    _limit_memory(max_bytes)
    gc.disable()  # The garbage collector would walk through the rows again and again.
    try:
        result = read(sys.stdin.buffer.read(), *arguments)
    except BaseException as error:  # A panic in calamine's Rust code is not an Exception.
        result = {"error": f"{type(error).__name__}: {error}"}
    sys.stdout.write(json.dumps(result, default=_encode_tagged))


if __name__ == "__main__":
    _main()

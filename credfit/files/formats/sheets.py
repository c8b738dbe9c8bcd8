"""Reads a workbook in a process of its own, and hands back one sheet by column.

calamine allocates the whole rectangle around a sheet's values, and ends the process where it
cannot. So this runs as a script, under a cap on memory, and imports nothing of ours.
"""

import base64
import datetime
import gc
import io
import json
import sys
from array import array
from typing import Any

_KINDS: dict[str, Any] = {
    "coded": tuple,
    "array": lambda value: array(value[0], base64.b64decode(value[1])),
    "timedelta": lambda seconds: datetime.timedelta(seconds=seconds),
    "datetime": datetime.datetime.fromisoformat,
    "date": datetime.date.fromisoformat,
    "time": datetime.time.fromisoformat,
}


def _cap_memory(most: int) -> None:
    try:
        import resource

        limits = [limit for limit in resource.getrlimit(resource.RLIMIT_AS) if limit > 0]
        resource.setrlimit(resource.RLIMIT_AS, (min([most, *limits]),) * 2)
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    except (ImportError, ValueError, OSError):  # only Linux is sure to have it
        pass


def _packed(column: tuple[Any, ...]) -> Any:
    """Floats as they are, and anything else as codes with the distinct cells."""
    kinds = set(map(type, column))
    if kinds == {float}:
        return array("d", column)
    cells = [str(c) if isinstance(c, bool) else c for c in column] if bool in kinds else column
    places = {cell: i for i, cell in enumerate(dict.fromkeys(cells))}
    return {"coded": [array("q", map(places.__getitem__, cells)), list(places)]}


def _tagged(value: Any) -> dict[str, Any]:
    """What JSON lacks, under the name of its kind."""
    if isinstance(value, array):
        return {"array": [value.typecode, base64.b64encode(value).decode()]}
    if isinstance(value, datetime.timedelta):
        return {"timedelta": value.total_seconds()}
    return {type(value).__name__: value.isoformat()}


def untagged(found: dict[str, Any]) -> Any:
    kind, value = next(iter(found.items()))
    return _KINDS[kind](value) if kind in _KINDS else found


def _is_table(rows: list[list[Any]]) -> bool:
    return sum(sum(cell != "" for cell in row) > 1 for row in rows) > 1


def read(raw: bytes, sheet: str | int | None, head: int) -> dict[str, Any]:
    """The titles, those with tables, and the chosen sheet's first rows and then its columns."""
    import python_calamine as calamine

    book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(raw))
    sheets = [s for s in book.sheets_metadata if s.typ == calamine.SheetTypeEnum.WorkSheet]
    titles = [s.name for s in sheets]
    if sheet is None:
        shown = [s.name for s in sheets if s.visible == calamine.SheetVisibleEnum.Visible] or titles
        opened = {title: book.get_sheet_by_name(title) for title in shown}
        tables = [t for t, s in opened.items() if s.height and _is_table(s.to_python(nrows=99))]
        chosen = tables or [t for t, s in opened.items() if s.height][:1] or shown[:1]
    else:
        is_place = str(sheet).isdigit() and int(sheet) < len(titles)
        opened, chosen = (
            {},
            [str(sheet)] if sheet in titles else [titles[int(sheet)]] if is_place else [],
        )
    if len(chosen) != 1:
        return {"titles": titles, "chosen": chosen}
    own = opened.get(chosen[0]) or book.get_sheet_by_name(chosen[0])
    rows = own.to_python(skip_empty_area=False) if own.height else []
    columns = [*map(_packed, zip(*rows[head:], strict=True))]
    return {"titles": titles, "chosen": chosen, "head": rows[:head], "columns": columns}


if __name__ == "__main__":
    most, *arguments = json.loads(sys.argv[1])
    _cap_memory(most)
    gc.disable()  # it would walk the rows again and again
    try:
        found = read(sys.stdin.buffer.read(), *arguments)
    except BaseException as error:  # a panic in Rust is no Exception
        found = {"error": f"{type(error).__name__}: {error}"}
    sys.stdout.write(json.dumps(found, default=_tagged))

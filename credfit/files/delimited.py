"""CSV and its kin. pandas reads plain number columns itself, and all others as distinct texts."""

import csv
import io
import itertools
import re
import warnings
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from credfit.errors import DataError, warn
from credfit.files.columns import Conventions, as_distinct, typed_table
from credfit.files.layout import column_names, data_rows, find_header

_SEPARATORS = "\t;|,"  # on a tie, a comma is more likely a decimal mark
_SAMPLE_ROWS = 200
_WHOLE = re.compile(r"-?(0|[1-9]\d{0,14})")
_DECIMAL = re.compile(r"-?(0|[1-9]\d{0,14})(\.\d+)?([eE][-+]?\d+)?")
_UNCLEAR = re.compile(r"-?[1-9]\d{0,2}\.\d{3}")


@dataclass(frozen=True)
class _Body:
    """The rows from ``start`` on. pandas reads a ``path`` with these same bytes in parallel."""

    raw: bytes
    start: int
    sep: str
    name: str
    path: Path | None


def _records(raw: bytes, sep: str) -> Iterator[tuple[list[str], int]]:
    """Each row, and how many bytes have been read by its end."""
    read = 0

    def lines() -> Iterator[str]:
        nonlocal read
        for line in io.TextIOWrapper(io.BytesIO(raw), encoding="utf-8", newline=""):
            read += len(line.encode())
            yield line

    try:
        for row in csv.reader(lines(), delimiter=sep, skipinitialspace=sep != " "):
            yield row, read
    except csv.Error:  # an open quote, which pandas reports below
        return


def _separator(raw: bytes) -> str:
    def evenness(sep: str) -> int:
        lengths = Counter(len(row) for row, _ in itertools.islice(_records(raw, sep), _SAMPLE_ROWS))
        return max((count for length, count in lengths.items() if length > 1), default=0)

    best = max(_SEPARATORS, key=evenness)
    return best if evenness(best) else ","


def _plain_kind(cells: list[str]) -> str | None:
    """The dtype's kind, if these first cells are numbers that can be read in one way only."""
    if cells and all(map(_WHOLE.fullmatch, cells)):
        return "i"
    filled = [cell for cell in cells if cell]
    is_clear = any("." in cell and not _UNCLEAR.fullmatch(cell) for cell in filled)
    return "f" if is_clear and all(map(_DECIMAL.fullmatch, filled)) else None


def _has_leading_zero(body: _Body) -> bool:
    data, sep = np.frombuffer(body.raw, np.uint8)[body.start - 1 :], body.sep
    starts = np.zeros(256, dtype=bool)
    starts[list(f'{sep[0]}\n\r" '.encode())] = True
    for start in range(0, len(data), 1 << 18):
        chunk = data[start : start + (1 << 18) + 2]
        zeros = np.flatnonzero(
            (chunk[1:-1] == ord("0")) & (chunk[2:] - ord("0") < 10) & (chunk[:-2] - ord(".") > 11)
        )
        if starts[chunk[zeros]].any():
            return True
    return False


def _parse(body: _Body, names: list[str], texts: list[str], forced: list[str]) -> pd.DataFrame:
    """The texts are categorical. pandas reads those that are not ``forced`` faster, but may err."""
    stream = io.BytesIO(body.raw)
    stream.seek(body.start)
    try:
        with warnings.catch_warnings():
            # A column of mixed types is read again, as text.
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            table = pd.read_csv(
                body.path or stream,
                sep=body.sep,
                header=0 if body.path else None,
                names=names,
                compression=None,
                dtype=dict.fromkeys(forced, object) or None,
                keep_default_na=False,
                na_values={column: [""] for column in names if column not in texts},
                skipinitialspace=body.sep != " " and b' "' in body.raw[: body.start + 65536],
            )
    except pd.errors.EmptyDataError:
        raise DataError(f"{body.name} has column names but no rows.") from None
    except ValueError as error:
        if body.path:  # so that lines are counted in one way
            return _parse(replace(body, path=None), names, texts, forced)
        raise DataError(
            f"{body.name} is not a table with sep={body.sep!r}: {str(error).strip()} (counting "
            "from the line after the column names). Put quotes around text that has the "
            "separator, or set sep=."
        ) from error
    if any(pd.api.types.infer_dtype(table[c]) != "string" for c in texts if c not in forced):
        return _parse(body, names, texts, texts)
    for column in texts:
        table[column] = as_distinct(table[column])
    return table


def _check_lengths(body: _Body, width: int) -> None:
    sep, name = body.sep, body.name
    for number, (row, _) in enumerate(_records(body.raw[body.start :], sep), start=1):
        if any(row[width:]):
            raise DataError(
                f"Row {number} below the column names of {name} has {len(row)} fields and not "
                f"{width}: {sep.join(row)[:60]!r}. Put quotes around values that have {sep!r}."
            )
        is_note = len(row) == 1 and " " in row[0]  # it is reported with the totals
        if 0 < len(row) < width and not is_note:
            warn(
                f"Row {number} below the column names of {name} has only {len(row)} of {width} "
                "fields. Is the file cut short?"
            )
            return


def read_delimited(
    raw: bytes,
    sep: str | None,
    header: int | None,
    conventions: Conventions,
    name: str,
    path: Path | None,
) -> pd.DataFrame:
    """``path`` is a file whose bytes are exactly ``raw``, if there is one."""
    if declared := re.match(rb'"?sep=([\x09 -~])"?\r?\n', raw):  # Excel's hint
        sep, raw = sep or declared[1].decode(), b"\n" + raw[declared.end() :]
    sep = sep or _separator(raw)
    sample = list(itertools.islice(_records(raw, sep), _SAMPLE_ROWS + (header or 0)))
    rows = [row for row, _ in sample]
    top = find_header(rows, header, name)
    width, below = len(rows[top]), [row for row in rows[top + 1 :] if row]
    names = column_names(rows[top], max([width, *map(len, below)]), name)
    body = _Body(raw, sample[top][1], sep, name, path if top == 0 and len(names) == width else None)
    is_plain = conventions.decimal != "," and not conventions.na_values
    kinds = {
        column: _plain_kind([row[j] if j < len(row) else "" for row in below])
        for j, column in enumerate(names)
        if is_plain and column not in conventions.text
    }
    texts = [column for column in names if kinds.get(column) is None]
    worded = [
        c for c, cell in zip(names, next(iter(below), ()), strict=False) if cell[:1].isalpha()
    ]
    table = _parse(body, names, texts, [column for column in texts if column not in worded])
    again = [c for c in names if c not in texts and table[c].dtype.kind != kinds[c]]
    if "i" in kinds.values() and _has_leading_zero(body):
        again = [c for c in names if c in again or kinds.get(c) == "i"]
    if again:
        texts += again
        table = _parse(body, names, texts, texts)
    last = table[names[width - 1]]
    may_be_short = last.isna().any() or (last.name in texts and "" in last.cat.categories)
    if len(names) > width or (
        may_be_short and raw.count(sep.encode(), body.start) != len(table) * (width - 1)
    ):
        _check_lengths(body, width)
    table = data_rows(table, name)
    marks = {"."} if any(kinds.get(c) == "f" and c not in texts for c in names) else set()
    conventions = replace(conventions, usual_decimal="." if sep == "," else None)
    return typed_table(table, conventions, [c for c in table.columns if c in texts], marks)

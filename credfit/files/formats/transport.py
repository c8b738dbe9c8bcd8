"""SAS transport files of versions 5 and 8, which pandas reads only in part.

Such a file is a run of 80-byte records. For each data set it has headers, a description of each
column, and then the rows end to end, padded with spaces to a whole record.
"""

import re
import struct
from typing import NamedTuple

import numpy as np
import pandas as pd

from credfit.errors import DataError, listing, suggestion
from credfit.files.cells import TEXT, Options
from credfit.files.formats.decoding import as_utf8
from credfit.numerics.jet import Array

_RECORD = 80
_MEMBER = re.compile(rb"HEADER RECORD\*{7}MEMB(?:ER|V8)  HEADER RECORD!{7}")
_ROWS = re.compile(rb"HEADER RECORD\*{7}OBS(?:  |V8)   HEADER RECORD!{7}")
_DESCRIPTION = struct.Struct(">h2xH2x8s40x8s24x32s")  # type, length, name, format, long name
_MISSING = np.frombuffer(b"._ABCDEFGHIJKLMNOPQRSTUVWXYZ", np.uint8)  # the first byte of a gap


class _Column(NamedTuple):
    name: str
    is_number: bool
    length: int
    format_name: str


def _text(field: bytes) -> str:
    return field.decode("latin-1").strip("\0 ")


def _is_version_8(member: bytes) -> bool:
    return member[20:26] == b"MEMBV8"


def _members(raw: bytes) -> dict[str, bytes]:
    """The data sets by name."""
    starts = [found.start() for found in _MEMBER.finditer(raw) if found.start() % _RECORD == 0]
    if not starts or len(raw) % _RECORD:
        raise ValueError("it is cut short")
    members = [raw[start:stop] for start, stop in zip(starts, [*starts[1:], None], strict=True)]
    return {
        _text(own[2 * _RECORD + 8 :][: 32 if _is_version_8(own) else 8]): own for own in members
    }


def _chosen(members: dict[str, bytes], sheet: str | int | None, name: str) -> bytes:
    if len(members) == 1:
        return next(iter(members.values()))
    if sheet is None:
        raise DataError(f"{name} holds the data sets {listing(members)}. Choose one with sheet=.")
    for title, member in members.items():
        if title.upper() == str(sheet).upper():
            return member
    raise DataError(f"{name} has no data set {sheet!r}. {suggestion(sheet, members)}")


def _columns(member: bytes) -> list[_Column]:
    size = int(member[74:78])  # of one description
    count = int(member[4 * _RECORD + 48 : 4 * _RECORD + 58])
    columns = []
    for start in range(5 * _RECORD, 5 * _RECORD + count * size, size):
        kind, length, short, format_name, long = _DESCRIPTION.unpack_from(member, start)
        if kind not in (1, 2) or not length or (kind == 1 and length > 8):
            raise ValueError(f"the column {_text(short)!r} has no valid type")
        title = (_is_version_8(member) and _text(long)) or _text(short)
        columns.append(_Column(title, kind == 1, length, _text(format_name)))
    return columns


def _rows(member: bytes, width: int) -> Array:
    """A row of bytes for each row of the data set."""
    header = _ROWS.search(member)
    if header is None or not width:
        raise ValueError("its rows cannot be found")
    body = member[header.start() + _RECORD :]
    filled = max(len(body.rstrip(b" ")), len(body) - _RECORD + 1)  # the rest is padding
    count = -(-filled // width)
    if count * width > len(body):
        raise ValueError("it is cut short")
    return np.frombuffer(body, np.uint8, count * width).reshape(count, width)


def _numbers(fields: Array) -> Array:
    """IBM's floats: a sign bit, a power of 16 plus 64 in seven bits, and a fraction in 56 bits."""
    padded = np.zeros((len(fields), 8), np.uint8)
    padded[:, 1 : fields.shape[1]] = fields[:, 1:]
    first, fraction = fields[:, 0].astype(np.int32), padded.view(">u8")[:, 0]
    sizes = np.ldexp(fraction.astype(float), 4 * (first % 128 - 64) - 56)
    is_missing = (fraction == 0) & np.isin(first, _MISSING)
    return np.where(is_missing, np.nan, np.where(first >= 128, -sizes, sizes))


def _texts(fields: Array, encoding: str | None, name: str) -> pd.Series:
    """The file does not say its encoding, so that is found as for a text file."""
    written = np.ascontiguousarray(fields).view(f"S{fields.shape[1]}")[:, 0]
    distinct, codes = np.unique(written, return_inverse=True)
    joined = b"\x1f".join(text.rstrip(b" \0") for text in distinct.tolist())
    texts = as_utf8(joined, encoding, name).decode().split("\x1f")
    if len(texts) != len(distinct):
        raise ValueError("a text has control characters")
    return pd.Series(np.array(texts, dtype=object)[codes], dtype=TEXT)


def read_transport(raw: bytes, options: Options, name: str) -> tuple[pd.DataFrame, list[str]]:
    """The table, and the name of each column's format. A damaged file raises ValueError."""
    member = _chosen(_members(raw), options.sheet, name)
    columns = _columns(member)
    ends = np.cumsum([column.length for column in columns], dtype=int)
    rows = _rows(member, sum(column.length for column in columns))
    if not len(rows):
        raise DataError(f"{name} has no rows.")
    values = [
        _numbers(fields) if column.is_number else _texts(fields, options.encoding, name)
        for column, fields in zip(columns, np.split(rows, ends[:-1], axis=1), strict=True)
    ]
    table = pd.DataFrame(dict(enumerate(values))).set_axis([c.name for c in columns], axis=1)
    return table, [column.format_name for column in columns]

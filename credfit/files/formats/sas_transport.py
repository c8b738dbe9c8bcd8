"""Read SAS transport (.xpt) files of versions 5 and 8, which pandas reads only in part.

Such a file is a run of 80-byte *records*, and holds one or more data sets, which SAS calls members.
A data set has five records of headers, then a description of each column, and then its rows end to
end, padded with spaces to a whole record. Every field has a fixed length in bytes.

A damaged file raises ValueError with a clause that the caller puts into its own message.
"""

import math
import re
import struct
from typing import NamedTuple

import numpy as np
import pandas as pd

from credfit.errors import DataError, format_items, suggest_name
from credfit.files.cells import TEXT_DTYPE, ReaderOptions
from credfit.files.formats.decoding import as_utf8
from credfit.numerics.jet import Array

_RECORD_BYTES = 80
_DATA_SET_HEADER = re.compile(rb"HEADER RECORD\*{7}MEMB(?:ER|V8)  HEADER RECORD!{7}")
_ROWS_HEADER = re.compile(rb"HEADER RECORD\*{7}OBS(?:  |V8)   HEADER RECORD!{7}")

# These say where the fields of the headers lie, in bytes from the start of the data set.
_HEADER_KIND = slice(20, 26)
_DESCRIPTION_SIZE = slice(74, 78)
_NAME_START = 2 * _RECORD_BYTES + 8
_COLUMN_COUNT = slice(4 * _RECORD_BYTES + 48, 4 * _RECORD_BYTES + 58)
_DESCRIPTIONS_START = 5 * _RECORD_BYTES

# A column's description has its type, length, name, display format, and long name in version 8.
_DESCRIPTION = struct.Struct(">h2xH2x8s40x8s24x32s")
_NUMBER_TYPE = 1
_TEXT_TYPE = 2
_FLOAT_BYTES = 8
_MISSING_CODES = np.frombuffer(b"._ABCDEFGHIJKLMNOPQRSTUVWXYZ", np.uint8)
_TEXT_SEPARATOR = "\x1f"  # a control character, which joins texts so that they decode together


class _Column(NamedTuple):
    name: str
    is_number: bool
    length: int  # in bytes
    format_name: str  # the display format, such as DATE


def _header_text(field: bytes) -> str:
    return field.decode("latin-1").strip("\0 ")


def _is_version_8(data_set: bytes) -> bool:
    return data_set[_HEADER_KIND] == b"MEMBV8"


def _split_data_sets(content: bytes) -> dict[str, bytes]:
    """Return the bytes of each data set, by its name."""
    matches = _DATA_SET_HEADER.finditer(content)
    starts = [match.start() for match in matches if match.start() % _RECORD_BYTES == 0]
    if not starts or len(content) % _RECORD_BYTES:
        raise ValueError("it is cut short")
    data_sets = {}
    for start, end in zip(starts, [*starts[1:], len(content)], strict=True):
        data_set = content[start:end]
        name_length = 32 if _is_version_8(data_set) else 8
        data_sets[_header_text(data_set[_NAME_START : _NAME_START + name_length])] = data_set
    return data_sets


def _choose_data_set(data_sets: dict[str, bytes], sheet: str | int | None, file_name: str) -> bytes:
    """Return the only data set, or else the one that ``sheet`` names, in upper or lower case."""
    if len(data_sets) == 1:
        return next(iter(data_sets.values()))
    if sheet is None:
        raise DataError(
            f"{file_name} holds the data sets {format_items(data_sets)}. Choose one with sheet=."
        )
    for name, data_set in data_sets.items():
        if name.upper() == str(sheet).upper():
            return data_set
    raise DataError(f"{file_name} has no data set {sheet!r}. {suggest_name(sheet, data_sets)}")


def _read_descriptions(data_set: bytes) -> list[_Column]:
    size = int(data_set[_DESCRIPTION_SIZE])
    end = _DESCRIPTIONS_START + int(data_set[_COLUMN_COUNT]) * size
    columns = []
    for start in range(_DESCRIPTIONS_START, end, size):
        type_code, length, name, format_name, long_name = _DESCRIPTION.unpack_from(data_set, start)
        is_number = type_code == _NUMBER_TYPE
        is_valid_type = type_code == _TEXT_TYPE or (is_number and length <= _FLOAT_BYTES)
        if not is_valid_type or not length:
            raise ValueError(f"the column {_header_text(name)!r} has no valid type")
        if _is_version_8(data_set) and _header_text(long_name):
            name = long_name
        columns.append(_Column(_header_text(name), is_number, length, _header_text(format_name)))
    return columns


def _read_row_bytes(data_set: bytes, row_length: int) -> Array:
    """Return the rows as an array of bytes, with shape (rows, row_length).

    The file does not state the number of rows. Spaces at its end count as padding only within the
    last record, since a row may also end in blank text.
    """
    header = _ROWS_HEADER.search(data_set)
    if header is None or not row_length:
        raise ValueError("its rows cannot be found")
    body = data_set[header.start() + _RECORD_BYTES :]
    bytes_before_padding = max(len(body.rstrip(b" ")), len(body) - _RECORD_BYTES + 1)
    row_count = math.ceil(bytes_before_padding / row_length)
    if row_count * row_length > len(body):
        raise ValueError("it is cut short")
    return np.frombuffer(body, np.uint8, row_count * row_length).reshape(row_count, row_length)


def _decode_ibm_floats(fields: Array) -> Array:
    """Convert IBM hexadecimal floats, given as bytes of shape (rows, up to 8), to float64.

    The first byte has the sign bit and a 7-bit exponent, and the others a 56-bit fraction, which
    may be cut short. The magnitude is ``fraction / 2**56 * 16**(exponent - 64)``. A missing value
    has a fraction of zero, after a first byte that is ".", "_" or a capital letter.
    """
    first_byte = fields[:, 0].astype(np.int32)
    fraction_bytes = np.zeros((len(fields), _FLOAT_BYTES), np.uint8)
    fraction_bytes[:, 1 : fields.shape[1]] = fields[:, 1:]
    fraction = fraction_bytes.view(">u8")[:, 0]
    is_negative = first_byte >= 128
    exponent = first_byte % 128
    magnitude = np.ldexp(fraction.astype(float), 4 * (exponent - 64) - 56)
    is_missing = (fraction == 0) & np.isin(first_byte, _MISSING_CODES)
    return np.where(is_missing, np.nan, np.where(is_negative, -magnitude, magnitude))


def _decode_texts(fields: Array, encoding: str | None, file_name: str) -> pd.Series:
    """Convert padded texts, given as bytes of shape (rows, length), to a column of text.

    The file does not state its encoding, so that is inferred as for a text file, unless it is
    given.
    """
    byte_strings = np.ascontiguousarray(fields).view(f"S{fields.shape[1]}")[:, 0]
    distinct, codes = np.unique(byte_strings, return_inverse=True)
    joined = _TEXT_SEPARATOR.encode().join(text.rstrip(b" \0") for text in distinct.tolist())
    texts = as_utf8(joined, encoding, file_name).decode().split(_TEXT_SEPARATOR)
    if len(texts) != len(distinct):
        raise ValueError("a text has control characters")
    return pd.Series(np.array(texts, dtype=object)[codes], dtype=TEXT_DTYPE)


def read_transport(
    content: bytes, options: ReaderOptions, file_name: str
) -> tuple[pd.DataFrame, list[str]]:
    """Return the table of one data set, and the name of each column's display format.

    ``options`` has the user's keywords of ``read_portfolio``. Dates are still numbers here.
    """
    data_set = _choose_data_set(_split_data_sets(content), options.sheet, file_name)
    columns = _read_descriptions(data_set)
    row_bytes = _read_row_bytes(data_set, sum(column.length for column in columns))
    if not len(row_bytes):
        raise DataError(f"{file_name} has no rows.")
    values_by_number = {}  # Names may repeat, so they are set afterwards.
    offset = 0
    for j, column in enumerate(columns):
        fields = row_bytes[:, offset : offset + column.length]
        offset += column.length
        if column.is_number:
            values_by_number[j] = _decode_ibm_floats(fields)
        else:
            values_by_number[j] = _decode_texts(fields, options.encoding, file_name)
    table = pd.DataFrame(values_by_number).set_axis([column.name for column in columns], axis=1)
    return table, [column.format_name for column in columns]
